"""The harmonic balance equations, their Jacobians along a cycle, and their dense matrix.

With x(t) = X(t / T), the samples of X satisfy X' - T f(X, shifted copies of X) = 0. A steady state
is a cycle of one sample; its T is only a unit of time.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._model.system import DelaySystem, Wiring
from . import fourier


class Cycle(NamedTuple):
    samples: Any  # (nodes, dim, count)
    period: Any

    @property
    def steady(self) -> bool:
        return self.samples.shape[-1] == 1


class Jacobians(NamedTuple):
    instant: Float[Array, "nodes dim dim count"]
    tapped: Float[Array, "taps dim dim count"]


def tap_phases(system: DelaySystem, period: Array) -> Float[Array, " taps"]:
    """How far ahead on the cycle each tap reads; a delay is negative."""
    return system.wiring.advances - system.delays() / period


def _pooled(system: DelaySystem, cycle: Cycle) -> Float[Array, "rows dim count"]:
    phases = tap_phases(system, cycle.period)[:, None, None]
    shifts = jnp.exp(phases * fourier.frequencies(cycle.samples))
    amplitudes = system.wiring.read(fourier.coefficients(cycle.samples)) * shifts
    return fourier.synthesise(system.pool(amplitudes), cycle.samples.shape[-1])


def residual(system: DelaySystem, cycle: Cycle) -> Float[Array, "nodes dim count"]:
    rates = jax.vmap(system.pooled_rhs, -1, -1)(cycle.samples, _pooled(system, cycle))
    return fourier.derivative(cycle.samples) - cycle.period * rates


def pooled_jacobians(system: DelaySystem, cycle: Cycle) -> Jacobians:
    """With a row of `tapped` for each row that `system.pool` gives, and not for each tap."""
    return Jacobians(*jax.vmap(system.jacobians, -1, -1)(cycle.samples, _pooled(system, cycle)))


def jacobians(system: DelaySystem, cycle: Cycle) -> Jacobians:
    instant, pooled = pooled_jacobians(system, cycle)
    return Jacobians(instant, system.unpool(pooled))


def interaction(wiring: Wiring, parts: Jacobians) -> Float[Array, "dim dim"]:
    """How strongly each component acts on each other, on average, in the node where it is most.

    Instant self-damping is left out: it makes nothing oscillate or grow.
    """
    instant = jnp.where(np.eye(parts.instant.shape[1])[..., None], 0, jnp.abs(parts.instant))
    growth = jnp.maximum(instant, parts.instant).mean(-1)
    return (growth + wiring.deliver(jnp.abs(parts.tapped).mean(-1))).max(axis=0)


def damping(parts: Jacobians) -> Float[Array, "nodes dim"]:
    return jnp.maximum(0, -jnp.diagonal(parts.instant.mean(-1), axis1=1, axis2=2))


def fastest_rate(wiring: Wiring, parts: Jacobians) -> Float[Array, ""]:
    """About the highest frequency at which a perturbation can persist.

    This is the spectral radius of `interaction`, so the units of the components do not matter.
    """
    power, radius = interaction(wiring, parts), jnp.ones(())
    for squarings in range(7):
        size = power.max()
        radius *= size ** (0.5**squarings)
        power /= jnp.where(size == 0, 1, size)
        power = jnp.sum(power[:, :, None] * power, axis=1)
    return radius


def kernels(symbols: Inexact[Array, "... count"]) -> Inexact[Array, "... count"]:
    """The first row of the circulant matrix that multiplies each harmonic by its symbol."""
    return jnp.fft.fft(symbols) / symbols.shape[-1]


def signed_frequencies(count: int) -> np.ndarray:
    return 2j * np.pi * np.fft.fftfreq(count, 1 / count)


def _weighted_circulants(
    weights: Inexact[Array, "... terms dim dim count"], rows: Inexact[Array, "... terms count"]
) -> Inexact[Array, "... dim count dim count"]:
    """The sum over terms of diag(weights) @ circulant(rows), with no matrix for each term."""
    count = rows.shape[-1]
    wide = jnp.einsum("...eabi,...ed->...abid", weights, jnp.tile(rows, 2))
    # Row i must turn by i places, which is what reading it with a row length one short does.
    flat = wide.reshape(*wide.shape[:-2], 2 * count * count)[..., count:]
    turned = flat.reshape(*wide.shape[:-1], 2 * count - 1)[..., :count]
    return jnp.swapaxes(turned, -3, -2)


def node_blocks(
    wiring: Wiring, parts: Jacobians, own: Inexact[Array, " count"], taps: Array
) -> Inexact[Array, "nodes size size"]:
    """Each node's block of `harmonic_matrix`, with its local taps only."""
    nodes, dim, _, count = parts.instant.shape
    identity = jnp.broadcast_to(jnp.eye(dim)[..., None], parts.instant.shape)
    first = jnp.stack([identity, -parts.instant], axis=1)
    rows = jnp.broadcast_to(jnp.stack([own, jnp.eye(1, count)[0]]), (nodes, 2, count))
    blocks = _weighted_circulants(
        jnp.concatenate([first, -wiring.by_node(parts.tapped)], axis=1),
        jnp.concatenate([rows, wiring.by_node(taps)], axis=1),
    )
    return blocks.reshape(nodes, dim * count, dim * count)


def harmonic_matrix(
    wiring: Wiring, parts: Jacobians, own: Inexact[Array, " count"], taps: Array
) -> Inexact[Array, "size size"]:
    """circulant(own) - instant - the sum of tapped[e] @ circulant(taps[e]), on samples."""
    blocks = node_blocks(wiring, parts, own, taps)
    nodes, size, _ = blocks.shape
    if nodes == 1:
        return blocks[0]
    remote = wiring.remote
    edges = _weighted_circulants(parts.tapped[remote, None], taps[remote, None])
    matrix = jnp.zeros((nodes, nodes, size, size), blocks.dtype)
    matrix = matrix.at[np.arange(nodes), np.arange(nodes)].set(blocks)
    matrix = matrix.at[wiring.targets[remote], wiring.sources[remote]].add(
        -edges.reshape(-1, size, size)
    )
    return matrix.swapaxes(1, 2).reshape(nodes * size, nodes * size)
