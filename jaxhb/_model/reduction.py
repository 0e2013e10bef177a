"""From a model to its delay system. This is the only place that asks what kind a model is."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._status import is_traced, require_float64
from .checks import check_delays, check_parameters, count_delays
from .equations import Equation, Model, declared_float
from .graphs import Network, Ring
from .parameters import Parameter, traceable
from .system import DelaySystem, LoneSystem, NetworkSystem, RingSystem, Wiring


def state_shape(model: Any) -> tuple[int, ...]:
    """The shape of the model's state as users see it: `([node,] dim)`."""
    return (model.n, model.node.dim) if isinstance(model, Ring | Network) else (model.dim,)


def as_system(model: Any, wave: int | None = 0, *, varied: Sequence[Parameter] = ()) -> DelaySystem:
    """Checks a model and gives its delay system.

    Args:
        model: Any model.
        wave: On a ring, the wave to reduce to; 0 is synchrony. `None` keeps every node.
        varied: Parameters that will be changed with `system.at`. Edges of zero weight are left
            out and mirror images are merged, unless changing these could undo that.
    """
    require_float64()
    if not isinstance(model, Model):
        hint = f" Call it: {model.__name__}()." if hasattr(model, "__name__") else ""
        raise TypeError(f"Expected a DDE, Node, Ring or Network, not {model!r}.{hint}")
    if not isinstance(wave, numbers.Integral | None):
        raise ValueError(f"`wave` must be an integer, not {wave!r}.")
    if wave and not isinstance(model, Ring):
        raise ValueError(
            f"wave={wave} needs a Ring, and {type(model).__name__} is not one. Leave `wave` out."
        )
    check_parameters(model)
    generic = model
    for count, parameter in enumerate(varied):
        old = parameter.get(model)
        model = parameter.set(model, old * 1.0)
        # Any value that is neither zero nor equal to its mirror image shows the general pattern.
        generic = parameter.set(generic, _generic_like(old, count))
    model = traceable(model)
    system: DelaySystem
    if isinstance(model, Ring):
        system = _ring(model, generic, wave)
    elif isinstance(model, Network):
        system = _network(model, generic)
    else:
        system = _lone(model)
    check_delays(system)
    return system


def _generic_like(value: Any, seed: int) -> Any:
    return np.random.default_rng(seed).uniform(1, 2, np.shape(value)) * (1 + abs(value))


def _lone(model: Any) -> DelaySystem:
    taps = np.zeros(count_delays(model), int)
    return LoneSystem(model, Wiring(taps, taps, taps, len(taps)), int(model.dim))


def _wiring(nodes: int, own: int, edges: tuple[Any, Any, Any], **symmetry: Any) -> Wiring:
    selves = np.repeat(np.arange(nodes), own)
    taps = zip((selves, selves, 0 * selves), edges, strict=True)
    targets, sources, offsets = (np.concatenate(pair) for pair in taps)
    return Wiring(targets, sources, offsets, own, nodes, **symmetry)


def _is_mirrored(row: Any) -> bool:
    if row is None:
        return True
    return not is_traced(row) and np.array_equal(np.asarray(row)[1:], np.asarray(row)[:0:-1])


def _ring(ring: Ring, generic: Any, wave: int | None) -> DelaySystem:
    n, own = ring.n, count_delays(ring.node)
    entries = np.arange(n)
    if not is_traced(generic.weights):
        # A weight below the rounding error of the largest cannot change the drive.
        sizes = np.abs(np.asarray(generic.weights))
        largest = sizes.max() if is_traced(ring.weights) else np.abs(np.asarray(ring.weights)).max()
        entries = np.flatnonzero(sizes > largest * np.finfo(float).eps)
    repeats = np.ones(len(entries))
    if wave is None:
        targets = np.repeat(np.arange(n), len(entries))
        entries, repeats = np.tile(entries, n), np.tile(repeats, n)
        wiring = _wiring(n, own, (targets, (targets + entries) % n, 0 * targets))
    else:
        wave = int(wave) % n
        mirrored = not wave and _is_mirrored(generic.weights) and _is_mirrored(generic.delays)
        if mirrored:
            entries = entries[2 * entries <= n]
            repeats = np.where(2 * entries % n == 0, 1.0, 2.0)
        edges = 0 * entries, 0 * entries, entries
        wiring = _wiring(1, own, edges, copies=n, wave=wave, mirrored=mirrored)
    varying = (False,) * len(jax.tree.leaves(ring.node))
    return RingSystem(ring, wiring, int(ring.node.dim), varying, entries, repeats)


def _network(network: Network, generic: Any) -> DelaySystem:
    n = network.n
    if not is_traced(network.speed) and not network.speed > 0:
        raise ValueError(f"A Network's speed must be positive, not {network.speed}.")
    present = np.ones((n, n)) if is_traced(generic.weights) else np.asarray(generic.weights)
    targets, sources = np.nonzero(present)
    varying, own = _per_node_leaves(network)
    wiring = _wiring(n, own, (targets, sources, 0 * targets))
    return NetworkSystem(network, wiring, int(network.node.dim), varying)


def _per_node_leaves(network: Network) -> tuple[tuple[bool, ...], int]:
    """Which leaves of the node hold a value for each node, and the node's number of delays."""
    node, n = network.node, network.n
    leaves, structure = jax.tree.flatten(node)

    def checked(varying: Sequence[bool]) -> tuple[tuple[bool, ...], int]:
        first = [leaf[0] if each else leaf for leaf, each in zip(leaves, varying, strict=True)]
        return tuple(varying), count_delays(traceable(jax.tree.unflatten(structure, first)))

    fits = [np.shape(leaf)[:1] == (n,) and leaf.dtype.kind == "f" for leaf in leaves]
    if network._stacked:
        return checked(fits)
    try:
        return checked(_declared_per_node(node, n))
    except (TypeError, ValueError):
        if not any(fits):
            raise
        # The node makes no sense with these arrays whole, so they hold one row for each node.
        return checked(fits)


def _declared_per_node(node: Equation, n: int) -> list[bool]:
    scalars = {field.name for field in dataclasses.fields(node) if declared_float(field)}
    varying = []
    for path, leaf in jax.tree.leaves_with_path(node):
        varying.append(len(path) == 1 and path[0].name in scalars and np.ndim(leaf) > 0)
        if varying[-1] and np.shape(leaf) != (n,):
            raise ValueError(
                f"node.{path[0].name} has shape {np.shape(leaf)}. Give one value, or one for "
                f"each of the {n} nodes."
            )
    return varying
