"""The monodromy operator takes a perturbation's history to its history one period later.

Its eigenvalues are the multipliers exp(lambda T). For a steady state any T will do. This module
holds what all forms of the operator share: the mesh of cells onto which they project the
variational equation y' = A y + sum of B_e y(t - tau_e), and the weights of the history.

A wave repeats L times a period up to a renumbering of its nodes, where L is `symmetry.phases`. A
frame that moved with the wave would read the future. The operator instead advances L nodes by
T / L, a *subperiod*, and renumbers them. The L-th power of its eigenvalue is the multiplier, and
the sector of the complex plane in which the eigenvalue lies tells the mode.

Source: Hale and Verduyn Lunel, Introduction to Functional Differential Equations (1993).
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact, Int

from ..._discretisation.basis import Fourier
from ..._discretisation.equations import Variational
from ..._model.terms import Graph
from ..._numerics.arrays import NDArray, backend
from .cells import Scheme

_SUFFICIENT_POWER = 9  # every mode takes Krylov steps of its own, so a higher power saves few
_LEAST_SCALING = 1e-30  # keeps the scaling of the history invertible
_STRONG_INFLUENCE = 0.01  # history that acts at least this strongly in a period is not scaled down


@dataclasses.dataclass(frozen=True)
class Mesh:
    """A mesh cuts the period, and the history before it, into cells of one width."""

    cells: int  # in a period; a multiple of the number of phases
    history: int  # in cells


def operator_power(graph: Graph) -> int:
    """Return the power of a subperiod's operator to which Arnoldi's method is applied.

    For a wave, the operator's own eigenvalues crowd the unit circle, and a power spreads them. The
    power shares no factor with L, so modes with one multiplier stay apart. It is 1 if L is 1.
    """
    phases = graph.symmetry.phases
    least = min(max(phases - 1, 1), _SUFFICIENT_POWER)
    return next(power for power in itertools.count(least) if math.gcd(power, phases) == 1)


def on_cells(samples: NDArray, scheme: Scheme, mesh: Mesh) -> NDArray:
    """Project a periodic function onto the cells, from (..., samples) to (cells, ..., POINTS)."""
    xp = backend(samples, scheme.filters)
    amplitudes = Fourier.holding(samples).amplitudes(samples)
    leading_shape = amplitudes.shape[:-1]
    aliases = scheme.filters.shape[0]
    padding = xp.zeros((*leading_shape, aliases * mesh.cells - amplitudes.shape[-1]))
    amplitudes = xp.concatenate([amplitudes, padding], axis=-1)
    # Harmonics that differ by the number of cells look alike from cell to cell, so they are summed.
    by_alias = amplitudes.reshape(*leading_shape, aliases, 1, mesh.cells)
    summed = (by_alias * scheme.filters).sum(axis=-3)
    return xp.moveaxis(mesh.cells * xp.fft.ifft(summed).real, -1, 0)


def scaling_by_influence(strengths: NDArray, graph: Graph, mesh: Mesh) -> NDArray:
    """Return a weight for each cell of the history, given how strongly the terms read that cell.

    A decaying perturbation was huge long ago, and that part of it would swamp the rest. So a cell
    is scaled down if only weak terms have yet to read it. Both arrays have the oldest cell first.
    """
    xp = backend(strengths)
    ages = np.arange(len(strengths))[::-1]
    influence = mesh.cells * xp.cumsum(strengths, axis=0) / _STRONG_INFLUENCE
    is_recent = ages < 2 * mesh.cells // graph.symmetry.phases
    return xp.where(is_recent, 1, xp.clip(influence.T, _LEAST_SCALING, 1)).T


def scaling_by_age(equation: Variational, mesh: Mesh) -> NDArray:
    """Return a weight for each cell of the history, oldest first, that fades as a kernel does.

    The weight is 1 for the longest delay or for two subperiods, whichever is longer. Before that
    it falls at the rate of the least exponent that can be trusted.
    """
    xp = backend(equation.instant)
    period = equation.time_unit
    elapsed = period / mesh.cells * np.arange(mesh.history)[::-1]
    recent = xp.maximum(equation.past.longest(), 2 * period / equation.graph.symmetry.phases)
    rate = xp.maximum(equation.least_exponent, -1 / _LEAST_SCALING)  # -inf * 0 would be NaN
    weights = xp.exp(rate * xp.maximum(elapsed - recent, 0))
    return xp.maximum(weights, _LEAST_SCALING)


class UnfoldedWave(NamedTuple):
    """An unfolded wave has one node for each phase, and each node holds one subperiod.

    Any other solution unfolds to itself.
    """

    graph: Graph
    subperiods: np.ndarray  # for each term, the subperiod that its target holds
    terms: np.ndarray  # for each term, the term of the original graph that it copies

    def by_subperiod(self, array: NDArray, subperiods: np.ndarray, rows: np.ndarray) -> NDArray:
        """Rearrange (cells of a period, rows, ...) as (cells of a subperiod, new rows, ...).

        New row i is row `rows[i]` during subperiod `subperiods[i]`. An array with a single cell
        stands for all cells, and keeps that form.
        """
        phases = self.graph.symmetry.phases
        if phases == 1:
            return array
        if len(array) == 1:
            return array[:, rows]
        split = array.reshape(phases, -1, *array.shape[1:])
        return split.swapaxes(0, 1)[:, subperiods, rows]

    def by_node(self, array: NDArray) -> NDArray:
        """Rearrange (cells of a period, nodes, ...) as (cells of a subperiod, new nodes, ...)."""
        subperiods = np.arange(self.graph.symmetry.phases)
        return self.by_subperiod(array, subperiods, np.zeros_like(subperiods))


def unfolded_rows(graph: Graph, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Copy `count` rows for every subperiod, and return each copy's subperiod and original row.

    The copies are in the order of a `Graph`: the nodes' own terms come first, and then the edges.
    """
    row_length = count or 1
    copies = np.arange(graph.symmetry.phases * count).reshape(-1, row_length)
    ordered = np.append(copies[:, : graph.own], copies[:, graph.own :])
    return np.divmod(ordered, row_length)


def unfold(graph: Graph) -> UnfoldedWave:
    """Turn the one node of a wave into a node for each subperiod, so that none reads the future."""
    subperiods, terms = unfolded_rows(graph, len(graph))
    phases = graph.symmetry.phases
    if phases > 1:
        xp = backend(graph.elements)
        elements = graph.elements[terms]
        subperiods_ahead = xp.round(graph.symmetry.advances(elements) * phases).astype(int)
        graph = dataclasses.replace(
            graph,
            targets=xp.asarray(subperiods),
            sources=(subperiods + subperiods_ahead) % phases,
            elements=elements,
            nodes=phases,
        )
    return UnfoldedWave(graph, subperiods, terms)


def characters_of(
    graph: Graph, subspaces: Int[NDArray, " columns"]
) -> Inexact[NDArray, "terms columns"]:
    """Return the factor by which the symmetry multiplies each term in each invariant subspace."""
    characters = graph.symmetry.characters(subspaces, graph.elements).T
    return characters.real if len(graph.symmetry.subspaces) == 1 else characters
