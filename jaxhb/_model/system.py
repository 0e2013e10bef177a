"""The delay system: the one form in which every solver sees a model.

A system has `nodes` states of size `dim`, and a list of *taps*. Tap e reads node `sources[e]`,
`delays()[e]` ago, for node `targets[e]`. Work and memory go per tap.

A symmetric state of a ring is a system of one node that stands for `copies` of itself. Its tap e
really reads the copy `offsets[e]` places along, which on wave k is itself, a fraction
`offsets[e] * k / copies` of a period ahead. Any other system is its own only copy.
"""

import abc
import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .equations import Node
from .parameters import Parameter

State = Float[Array, "nodes dim"]
Tapped = Float[Array, "taps dim"]


class Wiring(eqx.Module):
    """Who reads whom. With `mirrored`, a tap stands for the pair at `offset` and `-offset`."""

    targets: Any
    sources: Any
    offsets: Any
    own: int = eqx.field(static=True)  # each node's taps on its own past; these come first
    nodes: int = eqx.field(static=True, default=1)
    copies: int = eqx.field(static=True, default=1)
    wave: int = eqx.field(static=True, default=0)
    mirrored: bool = eqx.field(static=True, default=True)

    @property
    def advances(self) -> Float[Array, " taps"]:
        """How far ahead each tap reads, in periods."""
        return (self.offsets * self.wave % self.copies) / self.copies

    def gains(self, modes: Any) -> Array:
        """The factor on each tap for a perturbation of each ring mode; real if it can be."""
        angles = 2 * jnp.pi * (modes[:, None] * self.offsets % self.copies) / self.copies
        return jnp.cos(angles) if self.mirrored else jnp.exp(1j * angles)

    @property
    def local(self) -> int:
        """How many taps of each node are known to read that same node."""
        return len(self.sources) if self.nodes == 1 else self.own

    def by_node(self, values: Array) -> Array:
        """The rows of the local taps, as (nodes, local, ...)."""
        return values[: self.nodes * self.local].reshape(self.nodes, self.local, *values.shape[1:])

    @property
    def remote(self) -> slice:
        """The taps that are not local."""
        return slice(self.nodes * self.local, None)

    def only(self, taps: slice) -> "Wiring":
        """With no taps but these."""
        targets, sources, offsets = self.targets[taps], self.sources[taps], self.offsets[taps]
        return dataclasses.replace(self, targets=targets, sources=sources, offsets=offsets)

    def read(self, values: Array) -> Array:
        """From one row per node to one row per tap."""
        if self.nodes == 1:
            return jnp.broadcast_to(values, (len(self.sources), *values.shape[1:]))
        return jnp.asarray(values).at[self.sources].get(mode="promise_in_bounds")

    def deliver(self, values: Array) -> Array:
        """From one row per tap to their sum for each node."""
        if self.nodes == 1:
            return values.sum(axis=0, keepdims=True)
        return jax.ops.segment_sum(values, self.targets, self.nodes, mode="promise_in_bounds")


class DelaySystem(eqx.Module):
    model: Any
    wiring: Wiring
    dim: int = eqx.field(static=True)

    @abc.abstractmethod
    def delays(self) -> Float[Array, " taps"]: ...

    @abc.abstractmethod
    def rhs(self, x: State, tapped: Tapped) -> State:
        """Row i depends only on `x[i]` and on the taps whose target is i."""

    def pool(self, tapped: Array) -> Array:
        """Sums the taps that `rhs` uses only through their sum. This is linear, so harmonic balance
        can do it to amplitudes, and then transform one signal for each node instead of each edge.
        """
        return tapped

    def pooled_rhs(self, x: State, pooled: Array) -> State:
        """`rhs`, from the result of `pool`."""
        return self.rhs(x, pooled)

    def pooled_weights(self) -> Float[Array, " edges"] | None:
        """If `pool` sums the first component of the edges into each node, the weight of each."""
        return None

    def unpool(self, blocks: Array) -> Array:
        """From derivatives in the rows that `pool` gives to derivatives in each tap."""
        return blocks

    def floor(self) -> Any:
        """The real part below which exponents depend on taps that were left out as negligible."""
        return -jnp.inf

    def longest_possible_delay(self) -> Array:
        """The longest delay, counting taps that were left out."""
        return self.delays().max(initial=0)

    @property
    def shape(self) -> tuple[int, int]:
        return self.wiring.nodes, self.dim

    def at(self, parameter: Parameter, value: Any) -> Self:
        return dataclasses.replace(self, model=parameter.set(self.model, value))

    def jacobians(
        self, x: State, pooled: Array
    ) -> tuple[Float[Array, "nodes dim dim"], Float[Array, "rows dim dim"]]:
        """The derivative of each node in its own state, and in its rows of `pooled`."""
        # No two nodes share an input, so `dim` pullbacks give every block at once.
        _, pullback = jax.vjp(self.pooled_rhs, x, pooled)
        rows = jnp.broadcast_to(jnp.eye(self.dim)[:, None, :], (self.dim, *self.shape))
        return jax.vmap(pullback, out_axes=1)(rows)


def own_delays(equation: Any) -> Float[Array, " delays"]:
    return jnp.ravel(jnp.asarray(equation.delays(), float))


def evaluate(equation: Any, t: Array, x: Array, delayed: Array, drive: Array | None) -> Array:
    """One equation's right-hand side; a node without a `drive` gets zero."""
    if not isinstance(equation, Node):
        return jnp.asarray(equation.rhs(t, x, delayed))
    if drive is None:
        drive = jnp.zeros(jnp.shape(jnp.asarray(equation.coupling(x, x))))
    return jnp.asarray(equation.rhs(t, x, delayed, drive))


class LoneSystem(DelaySystem):
    """A `DDE`, or a `Node` with no drive."""

    def delays(self) -> Float[Array, " taps"]:
        return own_delays(self.model)

    def rhs(self, x: State, tapped: Tapped) -> State:
        return evaluate(self.model, jnp.zeros(()), x[0], tapped, None).astype(float)[None]


class CoupledSystem(DelaySystem):
    """Nodes and edges. Each node's own taps come first, node by node, and then the edges."""

    varying: tuple[bool, ...] = eqx.field(static=True)  # which leaves of the node are per node

    @abc.abstractmethod
    def edges(self) -> tuple[Float[Array, " edges"], Float[Array, " edges"]]:
        """The weight and the delay of each edge."""

    @property
    def first_edge(self) -> int:
        return self.wiring.nodes * self.wiring.own

    def _node(self, index: Array) -> Node:
        leaves, structure = jax.tree.flatten(self.model.node)
        pairs = zip(leaves, self.varying, strict=True)
        return jax.tree.unflatten(
            structure, [jnp.asarray(v)[index] if each else v for v, each in pairs]
        )

    def delays(self) -> Float[Array, " taps"]:
        own = jax.vmap(lambda i: own_delays(self._node(i)))(jnp.arange(self.wiring.nodes))
        return jnp.concatenate([own.ravel(), self.edges()[1]])

    @property
    def _additive(self) -> bool:
        return type(self.model.node).coupling is Node.coupling

    def _into_nodes(self, carried: Array) -> Array:
        weights = self.edges()[0].reshape(-1, *[1] * (carried.ndim - 1))
        return self.wiring.only(slice(self.first_edge, None)).deliver(weights * carried)

    def _rates(self, x: State, own_taps: Array, drive: Array) -> State:
        def rate(index: Array, own: Array, delayed: Array, drive: Array) -> Array:
            return evaluate(self._node(index), jnp.zeros(()), own, delayed, drive).astype(float)

        delayed = own_taps.reshape(self.wiring.nodes, self.wiring.own, self.dim)
        return jax.vmap(rate)(jnp.arange(self.wiring.nodes), x, delayed, drive)

    def rhs(self, x: State, tapped: Tapped) -> State:
        def carry(target: Array, other: Array) -> Array:
            own = x[0] if self.wiring.nodes == 1 else x[target]
            return jnp.asarray(self._node(target).coupling(own, other))

        first = self.first_edge
        carried = jax.vmap(carry)(self.wiring.targets[first:], tapped[first:])
        return self._rates(x, tapped[:first], self._into_nodes(carried))

    def pool(self, tapped: Array) -> Array:
        if not self._additive:
            return tapped
        drive = self._into_nodes(tapped[self.first_edge :, :1])
        rows = jnp.broadcast_to(drive, (len(drive), *tapped.shape[1:]))
        return jnp.concatenate([tapped[: self.first_edge], rows])

    def pooled_rhs(self, x: State, pooled: Array) -> State:
        if not self._additive:
            return self.rhs(x, pooled)
        return self._rates(x, pooled[: self.first_edge], pooled[self.first_edge :, 0])

    def pooled_weights(self) -> Array | None:
        return self.edges()[0] if self._additive else None

    def unpool(self, blocks: Array) -> Array:
        if (weights := self.pooled_weights()) is None:
            return blocks
        first, weights = self.first_edge, weights.reshape(-1, *[1] * (blocks.ndim - 1))
        into = dataclasses.replace(self.wiring, sources=self.wiring.targets[first:])
        return jnp.concatenate([blocks[:first], weights * into.read(blocks[first:])])


class RingSystem(CoupledSystem):
    """A ring: one node that stands for all of them, or written out node by node."""

    entries: Any  # the entry of `weights` that each edge uses
    repeats: Any  # 2 for an edge that also stands for its mirror image

    def edges(self) -> tuple[Array, Array]:
        weights, delays = jnp.asarray(self.model.weights), jnp.asarray(self.model.delay_row())
        return self.repeats * weights[self.entries], delays[self.entries]

    def longest_possible_delay(self) -> Array:
        return jnp.maximum(self.delays().max(initial=0), jnp.max(self.model.delay_row()))

    def floor(self) -> Any:
        # An edge left out acts on exp(lambda t) with weight w exp(-lambda tau), which grows as
        # lambda falls. The floor is where that reaches 1e-9 of the strongest weight.
        sizes = jnp.abs(jnp.asarray(self.model.weights))
        kept = jnp.zeros(self.model.n, bool).at[self.entries].set(True)
        if self.wiring.mirrored:
            kept |= kept[-np.arange(self.model.n)]
        limits = jnp.log(1e9 * sizes / sizes.max()) / self.model.delay_row()
        return jnp.where(kept | (sizes == 0), -jnp.inf, limits).max()


class NetworkSystem(CoupledSystem):
    def edges(self) -> tuple[Array, Array]:
        model, first = self.model, self.first_edge
        pairs = self.wiring.targets[first:], self.wiring.sources[first:]
        weights, delays = jnp.asarray(model.weights)[pairs], jnp.asarray(model.delays)[pairs]
        return model.strength * weights, delays / model.speed

    def longest_possible_delay(self) -> Array:
        longest_edge = jnp.max(self.model.delays) / self.model.speed
        return jnp.maximum(self.delays().max(initial=0), longest_edge)
