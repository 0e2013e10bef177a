"""The monodromy operator takes a perturbation's history to its history one period later.

This is what all families of perturbations share: the equations linearised and put on a mesh.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._balance import fourier
from .._balance.equations import Cycle, Jacobians, jacobians, pooled_jacobians
from .._model.system import DelaySystem, Wiring
from . import lumping
from .cells import POINTS, Scheme, make_scheme, projections
from .lumping import Lump
from .symmetry import Symmetry, unfold


@dataclasses.dataclass(frozen=True)
class Mesh:
    cells: int  # in a period; a multiple of the number of phases
    history: int  # in cells


def _on_cells(samples: Float[Array, "... count"], filters: Array, cells: int) -> Array:
    """A periodic function's projection onto the cells, with shape (cells, ..., POINTS)."""
    amplitudes = fourier.coefficients(samples)
    laps, rest = filters.shape[0], amplitudes.shape[:-1]
    padding = [(0, 0)] * len(rest) + [(0, laps * cells - amplitudes.shape[-1])]
    # Harmonics that differ by the number of cells look alike from cell to cell.
    folded = jnp.sum(jnp.pad(amplitudes, padding).reshape(*rest, laps, 1, cells) * filters, axis=-3)
    return jnp.moveaxis(cells * jnp.fft.ifft(folded).real, -1, 0)


class Taps(NamedTuple):
    lags: Array  # whole cells in each delay
    projections: Float[Array, "taps 2 from to"]
    # Times the width of a cell. Pooled edges have a row for each node, and read one component.
    jacobians: Float[Array, "cells rows dim read POINTS"]

    @property
    def inside(self) -> Float[Array, "taps from to"]:
        """What a tap shorter than a cell reads of the cell that is being solved."""
        return jnp.where((self.lags == 0)[:, None, None], self.projections[:, 1], 0)


class Monodromy(eqx.Module):
    """States are flat; unflattened, they have shape (history, nodes, dim, POINTS)."""

    wiring: Wiring
    scheme: Scheme
    instant: Float[Array, "cells nodes dim dim POINTS"]  # times the width of a cell
    local: Taps
    remote: Taps
    lump: Lump | None  # if there is one, the last local tap reads the drive that it gives
    remembered: Array  # 0 on the part of the history that nothing reads
    importance: Array  # a state holds the history times this
    accuracy: Array  # of the iteration within a cell
    mesh: Mesh = eqx.field(static=True)
    pooled: bool = eqx.field(static=True)

    @classmethod
    def build(
        cls, system: DelaySystem, cycle: Cycle, scale: Array, lower: Any, tol: Any, mesh: Mesh
    ) -> "Monodromy":
        """With `lower` 1 in place of 0, the polynomials are of one degree less."""
        harmonics = fourier.harmonics_of(cycle.samples)
        schemes = [make_scheme(points, harmonics, mesh.cells) for points in (POINTS, POINTS - 1)]
        scheme = jax.tree.map(lambda *pair: jnp.asarray(np.stack(pair))[lower], *schemes)
        width = cycle.period / mesh.cells
        factor = width * (scale / scale[:, None])[..., None]
        lumped = lumping.pays(system, mesh.history)
        phases = Symmetry.of(system.wiring).phases
        weights = system.pooled_weights() if lumped or system.wiring.nodes * phases > 1 else None
        sampled = (jacobians if weights is None else pooled_jacobians)(system, cycle)
        projected = (_on_cells(factor * part, scheme.filters, mesh.cells) for part in sampled)
        wiring, (instant, tapped) = unfold(system.wiring, Jacobians(*projected))
        delays = system.delays() / width
        if phases > 1:
            both = delays[: wiring.own], delays[wiring.own :]
            delays = jnp.concatenate([jnp.tile(part, phases) for part in both])
        lags = jnp.clip(jnp.floor(delays).astype(int), 0, mesh.history - 1)
        shifts, first = projections(scheme, delays - lags), wiring.remote.start
        local = Taps(lags[:first], shifts[:first], tapped[:, :first])
        remote = Taps(lags[first:], shifts[first:], tapped[:, first:])
        lump = None
        if weights is not None and lumped:
            edges, kept = slice(wiring.own, None), slice(wiring.own + 1)
            lump = Lump(
                wiring.only(edges), lags[edges], weights[:, None, None, None] * shifts[edges]
            )
            wiring = wiring.only(kept)
            local = Taps(lags[kept].at[-1].set(0), shifts[kept].at[-1].set(0), tapped)
        elif weights is not None:
            weighted = jnp.tile(weights, phases)[:, None, None, None] * remote.projections
            remote = Taps(remote.lags, weighted, remote.jacobians[..., :1, :])
        # A wave's eigenvalue is read from two strides of its eigenvector.
        least = 2 * len(instant) - 1 if Symmetry.of(wiring).power > 1 else 0
        needed = np.arange(mesh.history)[::-1] <= lags.max(initial=least)
        remembered = needed[:, None, None, None] * scheme.used
        accuracy = lax.stop_gradient(jnp.clip(0.1 * tol * width, 1e-14, 1e-5))
        pooled = weights is not None and not lumped
        importance = jnp.ones((mesh.history, 1, 1, 1))
        return cls(
            wiring,
            scheme,
            instant,
            local,
            remote,
            lump,
            remembered,
            importance,
            accuracy,
            mesh,
            pooled,
        )

    def balanced(self) -> "Monodromy":
        """The same eigenvalues, with the history that only weak taps read scaled down.

        A decaying perturbation was huge long ago, and that part of it would swamp the rest. Its
        eigenvectors are then poor there, so this does not serve for derivatives.
        """
        local, remote = (
            jnp.abs(taps.jacobians).max(axis=(0, 2, 3, 4)) for taps in (self.local, self.remote)
        )
        if self.pooled:
            remote = remote.max() * jnp.abs(self.remote.projections).max(axis=(1, 2, 3))
        lags = jnp.concatenate([self.local.lags, self.remote.lags])
        by_age = jnp.zeros(self.mesh.history).at[lags].add(jnp.concatenate([local, remote]))
        if self.lump is not None:
            weights = jnp.abs(self.lump.projections).max(axis=(1, 2, 3))
            by_age = by_age.at[self.lump.lags].add(local[-1] * weights)
        influence = self.mesh.cells * jnp.cumsum(by_age[::-1])
        importance = jnp.clip(100 * influence, 1e-30, 1).at[-2 * len(self.instant) :].set(1)
        return dataclasses.replace(self, importance=importance[:, None, None, None])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mesh.history, *self.instant.shape[1:3], POINTS
