"""Each delayed term on the mesh, as a stencil: a sum over earlier cells of a matrix times the cell.

An *entry* of a stencil is one such matrix, with its *age*: how many cells back it reads. Age 0 is
the cell that is being solved. A matrix takes the Gauss points of the cell read (`from`) to those of
the cell solved (`to`). Each kind of term has its own entries:

    a constant lag   projects two cells
    a varying lag    takes each Gauss point from the cell that it falls in
    an average       sums the projections of all lags, with the density's moments in each cell
    a derivative     composes any of these with the scheme's own slope, jumps included
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..._discretisation.equations import Variational
from ..._model.densities import DEEP, Density, quadrature
from ..._numerics.arrays import Integer, NDArray, Scalar, backend, to_host
from ..._numerics.compile import compiled
from . import cells
from .cells import POINTS, Scheme
from .operator import Mesh, on_cells, unfold


class _Entries(NamedTuple):
    """The entries say how some terms read the past. One row serves if all cells read alike."""

    ages: Int[NDArray, "cells terms entries"]
    matrices: Float[NDArray, "cells terms entries from to"]


class Stencil(NamedTuple):
    """A stencil says how some terms of one kind read the past, and how they act on their targets.

    An array that is the same in every cell has one row for all.
    """

    terms: NDArray  # their indices in the unfolded graph
    ages: Int[NDArray, "cells terms entries"]
    matrices: Float[NDArray, "cells terms entries from to"]
    jacobians: Float[NDArray, "cells terms dim dim POINTS"]  # B, times the width of a cell
    # C in every cell of the whole period, if the terms average the past of C(t) y and not of y.
    inner: Float[NDArray, "period terms dim dim POINTS"] | None

    def in_cells(self, cells: slice) -> "Stencil":
        """Keep the rows of these cells."""
        return self._replace(
            ages=self.ages[cells], matrices=self.matrices[cells], jacobians=self.jacobians[cells]
        )

    def inner_at(self, sources: NDArray, phases: int, cell: NDArray) -> NDArray:
        """Look up C for each term's source, at cells given in the shape (..., terms, entries).

        The cells are counted from the start of the subperiod, so they may be negative.
        """
        assert self.inner is not None
        cells_in_period = len(self.inner)
        # Node i of an unfolded wave holds the i-th subperiod.
        cells_per_node = cells_in_period // phases if phases > 1 else 0
        first_cell = sources[:, None] * cells_per_node
        terms = np.arange(len(self.terms))[:, None]
        return self.inner[(first_cell + cell) % cells_in_period, terms]


def _shifted(scheme: Scheme, lags: Float[NDArray, " terms"]) -> _Entries:
    """Return two entries for each constant lag, which is measured in cells."""
    whole_cells = backend(lags).floor(lags)
    ages = whole_cells.astype(int)[:, None] + np.array([1, 0])
    return _Entries(ages[None], cells.projections(scheme, lags - whole_cells)[None])


def _collocated(degree_drop: Integer, lags: Float[NDArray, "cells terms POINTS"]) -> _Entries:
    """Return an entry for each Gauss point of each varying lag, which is measured in cells."""
    xp = backend(lags)
    nodes, series = (xp.asarray(table)[degree_drop] for table in cells.lagrange_tables())
    ages = -xp.floor(nodes - lags)
    positions = 2 * (nodes - lags + ages)[..., None] - 1  # in the cell that is read, from -1 to 1
    lagrange = xp.zeros(())
    for coefficients in series:  # Horner's rule
        lagrange = lagrange * positions + coefficients
    # Entry k writes only to point k. A point that pads a lower degree has its node at zero.
    own_point = np.eye(POINTS)[:, None] * (nodes > 0)
    return _Entries(ages.astype(int), lagrange[..., None] * own_point)


@compiled
def _averaged(scheme: Scheme, density: Density, width: Scalar, history: int) -> _Entries:
    """Return an entry for every age from 0 to `history`, for the terms of one density.

    A projection is a polynomial in the shift, so its integral over the delays in one cell needs
    only the density's Chebyshev moments there.
    """
    cell_edges = width * np.arange(history + 1)
    delays, weights = quadrature(density, cell_edges, DEEP, 2 * POINTS)  # (terms, panels, points)
    panel_ages = jnp.floor(delays.mean(axis=-1) / width).astype(int)
    panel_ages = jnp.clip(panel_ages, 0, history - 1)
    shifts = jnp.clip(delays / width - panel_ages[..., None], -1, 2)
    panel_moments = jnp.moveaxis((cells.chebyshev_terms(shifts) * weights).sum(axis=-1), 0, -1)
    sum_by_age = functools.partial(jax.ops.segment_sum, num_segments=history)
    moments = jax.vmap(sum_by_age)(panel_moments, panel_ages)
    # The delays of between k and k + 1 cells read the ages k + 1 (earlier) and k (later).
    earlier, later = jnp.unstack(jnp.tensordot(moments, scheme.projection, 1), axis=2)
    zeros = jnp.zeros_like(later[:, :1])
    matrices = jnp.concatenate([zeros, earlier], 1) + jnp.concatenate([later, zeros], 1)
    ages = jnp.broadcast_to(jnp.arange(history + 1), (1, *matrices.shape[:2]))
    return _Entries(ages, matrices[None])


def _differentiated(scheme: Scheme, entries: _Entries, width: Scalar) -> _Entries:
    """Make the entries read the derivative (slope y_n - inflow y_(n-1)) / width in place of y_n."""
    ages, matrices = entries
    xp = backend(matrices)
    on_cell = scheme.slope.T @ matrices
    on_predecessor = -scheme.inflow.T @ matrices
    return _Entries(
        ages=xp.concatenate([ages, ages + 1], 2),
        matrices=xp.concatenate([on_cell, on_predecessor], 2) / width,
    )


def _entries_by_kind(
    equation: Variational, scheme: Scheme, degree_drop: Integer, mesh: Mesh, among: np.ndarray
) -> list[tuple[np.ndarray, _Entries]]:
    """Group some terms, with their entries: those of each density, the derivatives, the rest."""
    past = equation.past
    width = equation.time_unit / mesh.cells

    def discrete_delays(terms: np.ndarray) -> _Entries:
        if past.swings is None:
            return _shifted(scheme, past.lags[terms] / width)
        return _collocated(degree_drop, on_cells(past.sampled_lags[terms], scheme, mesh) / width)

    groups = [
        (np.array(terms), to_host(_averaged(scheme, density, width, mesh.history)))
        for terms, density in zip(past.averages, past.densities, strict=True)
        if terms[0] in among
    ]
    slopes = np.array(past.slopes, int)
    if slopes.size and slopes[0] in among:
        groups.append((slopes, _differentiated(scheme, discrete_delays(slopes), width)))
    grouped = [term for terms, _ in groups for term in terms]
    others = np.setdiff1d(among, grouped)
    if others.size:
        groups.append((others, discrete_delays(others)))
    return groups


def stencils_of(
    equation: Variational, scheme: Scheme, degree_drop: Integer, mesh: Mesh, among: np.ndarray
) -> list[Stencil]:
    """Build a stencil for each kind of term in a scaled equation, over the cells of a subperiod.

    `among` lists the terms to take: the nodes' own, the edges, or both. `degree_drop` is 1 if the
    scheme has one degree less than the full one, and otherwise 0.
    """
    unfolded = unfold(equation.graph)
    delayed = on_cells(equation.delayed, scheme, mesh)
    if (among >= equation.graph.edges.start).any():
        delayed = equation.by_term(delayed.swapaxes(0, 1)).swapaxes(0, 1)
    inner = None if equation.inner is None else on_cells(equation.inner, scheme, mesh)
    stencils = []
    for terms, entries in _entries_by_kind(equation, scheme, degree_drop, mesh, among):
        row_of_term = np.full(len(equation.graph), -1)  # -1 for a term of another kind
        row_of_term[terms] = np.arange(len(terms))
        copies = np.flatnonzero(row_of_term[unfolded.terms] >= 0)  # in the unfolded graph
        subperiods = unfolded.subperiods[copies]
        rows = row_of_term[unfolded.terms[copies]]
        ages, matrices, jacobians = (
            unfolded.by_subperiod(array, subperiods, rows)
            for array in (entries.ages.clip(0, mesh.history), entries.matrices, delayed[:, terms])
        )
        is_average = any(terms[0] in averaged for averaged in equation.past.averages)
        inner_of_terms = inner[:, terms[rows]] if inner is not None and is_average else None
        stencils.append(Stencil(copies, ages, matrices, jacobians, inner_of_terms))
    return stencils
