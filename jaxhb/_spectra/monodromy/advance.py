"""The compiled monodromy operator: perturbations are advanced through the cells, one by one.

    (slope - A - B_short) y_n = inflow y_(n-1) + sum over terms of B_e (earlier cells, projected)

A delay is *short* if it is less than a cell, so that it reads y_n itself. Where a node reads its
own past, that part is in the matrix on the left. Between nodes, it is found by iteration.

Several perturbations advance side by side, along a last axis of *columns*. A cell is so little work
that XLA's CPU code takes hardly longer for four columns than for one.
"""

import functools
from collections.abc import Callable
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from ..._discretisation.equations import Variational
from ..._model.terms import Graph
from ..._numerics.arrays import Integer, NDArray, Scalar, record, static
from ..._numerics.dense import invert
from .cells import POINTS, Scheme, make_scheme
from .lumping import Lump
from .operator import (
    Mesh,
    characters_of,
    on_cells,
    operator_power,
    scaling_by_age,
    scaling_by_influence,
    unfold,
)
from .staged_terms import Terms, terms_of

_FINEST_CELL_ACCURACY = 1e-14  # rounding keeps the iteration within a cell from doing better
_COARSEST_CELL_ACCURACY = 1e-5  # a larger error in that iteration would show in the exponents
_MOST_ITERATIONS = 60  # within a cell; by then 1 / k! has beaten any coupling that a cell resolves

_PartialSum = tuple[Array, Array, Array | int]  # the total, its last term and that term's number


def _neumann_series(operator: Callable[[Array], Array], target: Array, accuracy: Array) -> Array:
    """Solve `operator(y) = target` by summing the powers of I - operator, or else return NaN.

    The operator is near the identity, and causality makes the terms shrink like 1 / k!.
    """
    column_sizes = jnp.abs(target).max(axis=(0, 1, 2))

    def is_large(term: Array) -> Array:
        return jnp.any(jnp.abs(term) > accuracy * column_sizes)

    def goes_on(state: _PartialSum) -> Array:
        _, term, count = state
        return is_large(term) & (count < _MOST_ITERATIONS)

    def add_term(state: _PartialSum) -> _PartialSum:
        total, term, count = state
        term = term - operator(term)
        return total + term, term, count + 1

    start: _PartialSum = target, target, 0
    total, last_term, _ = lax.while_loop(goes_on, add_term, start)
    return jnp.where(is_large(last_term), jnp.nan, total)


def _with_short_edges(
    response: Callable[[Array], Array],
    uncoupled: Inexact[Array, "nodes dim POINTS columns"],
    accuracy: Array,
) -> Array:
    """Solve y = uncoupled + response(y) in one cell, where short delays join different nodes."""
    solve = functools.partial(_neumann_series, accuracy=accuracy)
    return lax.custom_linear_solve(lambda y: y - response(y), uncoupled, solve, solve)


@record
class Monodromy:
    """A monodromy holds the part of a compiled operator that all invariant subspaces share.

    The operator acts on flat states. Unflattened, they have the shape (history, nodes, dim,
    POINTS), with the oldest cell first.
    """

    graph: Graph  # unfolded
    scheme: Scheme
    instant: Float[NDArray, "cells nodes dim dim POINTS"]  # A, times the width of a cell
    terms: tuple[Terms, ...]
    history_mask: NDArray  # 0 on the part of the history that nothing reads, and otherwise 1
    scaling: NDArray  # a state holds the history times these weights
    accuracy: Array  # of the iteration within a cell
    mesh: Mesh = static()

    @classmethod
    def of(
        cls,
        equation: Variational,
        scale: NDArray,
        degree_drop: Integer,
        tol: Scalar,
        mesh: Mesh,
        *,
        balanced: bool = False,
    ) -> Self:
        """Discretise the equation over its `time_unit`, with components in units of `scale`.

        `degree_drop` is 0 for polynomials of the full degree, or 1 for one degree less. A
        `balanced` operator scales down the history that only weak terms read. That conditions the
        eigenvalues better, but the eigenvectors no longer serve for derivatives.
        """
        width = equation.time_unit / mesh.cells
        equation = equation.scaled(scale, width)
        unfolded = unfold(equation.graph)
        scheme = _scheme_for(equation, degree_drop, mesh)
        terms = terms_of(equation, scheme, degree_drop, mesh)
        scaling: NDArray = jnp.ones(mesh.history)
        if not equation.past.is_plain:
            scaling = scaling_by_age(equation, mesh)
        elif balanced:
            strengths = sum((kind.strengths_by_age() for kind in terms), 0 * scaling)
            scaling = scaling_by_influence(strengths[::-1], unfolded.graph, mesh)
        accuracy = jnp.clip(tol * width / 10, _FINEST_CELL_ACCURACY, _COARSEST_CELL_ACCURACY)
        if terms:  # an infinite accuracy ends the iteration before its first step
            accuracy = jnp.where((terms[-1].stencil.ages == 0).any(), accuracy, np.inf)
        return cls(
            graph=unfolded.graph,
            scheme=scheme,
            instant=unfolded.by_node(on_cells(equation.instant, scheme, mesh)),
            terms=terms,
            history_mask=_is_needed(equation, mesh)[:, None, None, None] * scheme.used,
            scaling=lax.stop_gradient(scaling)[:, None, None, None],
            accuracy=lax.stop_gradient(accuracy),
            mesh=mesh,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape is that of an unflattened state: (history, nodes, dim, POINTS)."""
        nodes, dim = self.instant.shape[1:3]
        return self.mesh.history, nodes, dim, POINTS

    def advance(self, subspaces: Int[Array, " columns"]) -> "Advance":
        """Return the operator for a subspace in each column of states, or for one in them all."""
        local = tuple(kind.in_subspaces(subspaces) for kind in self.terms if kind.is_local)
        remote = tuple(kind.in_subspaces(subspaces) for kind in self.terms if not kind.is_local)
        dtype = characters_of(self.graph, subspaces).dtype
        return Advance(
            monodromy=self,
            subspaces=subspaces,
            terms=local + remote,
            has_remote_terms=bool(remote),
            inverses=self._cell_inverses(local).astype(dtype),
        )

    def _cell_inverses(self, local: tuple[Terms | Lump, ...]) -> Array:
        """Invert slope - A - B_short for each node in each cell, as `Advance.inverses`."""
        cells, nodes, dim = self.instant.shape[:3]
        size = dim * POINTS
        # Axes: cell, node, to component, to point, from component, from point, column.
        instant = self.instant.swapaxes(3, 4)[..., None] * np.eye(POINTS)[:, None]
        slope = np.eye(dim)[:, None, :, None] * self.scheme.slope[:, None]
        matrices = jnp.asarray(slope - instant)[..., None]
        matrices -= sum(kind.short_blocks() for kind in local)
        # `invert` takes the rows and columns of its matrices first. It is given the transposes.
        inverses = invert(matrices.reshape(cells, nodes, size, size, -1).transpose(3, 2, 0, 1, 4))
        return inverses.transpose(2, 3, 0, 1, 4)


def _scheme_for(equation: Variational, degree_drop: Integer, mesh: Mesh) -> Scheme:
    """Select the scheme of the full degree or of one less, by an index that may be traced."""
    harmonics = equation.basis.harmonics
    schemes = [make_scheme(points, harmonics, mesh.cells) for points in (POINTS, POINTS - 1)]
    return jax.tree.map(lambda *pair: jnp.asarray(np.stack(pair))[degree_drop], *schemes)


def _is_needed(equation: Variational, mesh: Mesh) -> NDArray:
    """Mark the cells of the history that a state must hold, oldest first."""
    graph = equation.graph
    extra_cells = 1 if equation.past.slopes else 0  # a derivative reads the cell before too
    oldest = equation.past.span() / equation.time_unit * mesh.cells + extra_cells
    always_kept = 0
    if operator_power(graph) > 1:
        # The eigenvalue of one subperiod is read from two subperiods of its eigenvector.
        always_kept = 2 * mesh.cells // graph.symmetry.phases - 1
    return np.arange(mesh.history)[::-1] <= jnp.maximum(oldest, always_kept)


@record
class Advance:
    """An advance is the monodromy operator on chosen invariant subspaces, as a linear function."""

    monodromy: Monodromy
    subspaces: Int[Array, " columns"]
    terms: tuple[Terms | Lump, ...]  # in those subspaces, with any remote ones last
    has_remote_terms: bool = static()
    # These solve each node's equations in a cell. One column may serve for all.
    inverses: Inexact[Array, "cells nodes from to columns"]

    def __call__(self, states: Inexact[Array, "columns size"]) -> Inexact[Array, "columns size"]:
        """Apply the operator of a subperiod, raised to its `operator_power`, to flat states."""
        monodromy = self.monodromy
        symmetry = monodromy.graph.symmetry
        mask = monodromy.history_mask[..., None]
        scaling = monodromy.scaling[..., None]

        def one_subperiod(past: Array, _: None) -> tuple[Array, None]:
            later = self.evolve(past)[-len(past) :]
            # Each subperiod renumbers the nodes of a wave.
            return jnp.roll(later, 1, axis=1) if symmetry.phases > 1 else later, None

        states = states.astype(jnp.result_type(states, self.inverses))
        past = states.T.reshape(*monodromy.shape, len(states)) * (mask * (1 / scaling))
        later, _ = lax.scan(one_subperiod, past, length=operator_power(monodromy.graph))
        by_node = symmetry.project(self.subspaces, later.swapaxes(0, 1))
        return (jnp.swapaxes(by_node, 0, 1) * (mask * scaling)).reshape(-1, len(states)).T

    def evolve(self, past: Inexact[Array, "history nodes dim POINTS columns"]) -> Array:
        """Return the cells of the history, followed by those of the next subperiod."""
        history, nodes, _, _ = self.monodromy.shape
        cells = len(self.inverses)

        def step(carry: tuple[Array, Array], cell: Array) -> tuple[tuple[Array, Array], None]:
            trajectory, previous = carry
            current = self._solve_cell(trajectory, previous, cell)
            first_row = (history + cell) * nodes
            trajectory = lax.dynamic_update_slice_in_dim(trajectory, current, first_row, 0)
            return (trajectory, current), None

        # The trajectory has a row for each node in each cell: the history, then zeros to be filled.
        rows = past.reshape(-1, *past.shape[2:])
        trajectory = jnp.pad(rows, [(0, cells * nodes), (0, 0), (0, 0), (0, 0)])
        (trajectory, _), _ = lax.scan(step, (trajectory, past[-1]), jnp.arange(cells))
        return trajectory.reshape(history + cells, *past.shape[1:])

    def _solve_cell(
        self, trajectory: Array, previous: Array, cell: Array
    ) -> Inexact[Array, "nodes dim POINTS columns"]:
        """Return y in a cell, given the trajectory so far and y in the `previous` cell."""
        monodromy = self.monodromy
        nodes, dim, _, columns = previous.shape

        def solve(side: NDArray) -> Array:
            flat = side.reshape(nodes, dim * POINTS, 1, columns)
            return (self.inverses[cell] * flat).sum(axis=1).reshape(previous.shape)

        inflow = (monodromy.scheme.inflow[..., None] * previous[:, :, None]).sum(axis=3)
        uncoupled = solve(sum((kind.rates(trajectory, cell) for kind in self.terms), inflow))
        if not self.has_remote_terms:
            return uncoupled
        edges = cast(Terms, self.terms[-1])

        def response(current: Array) -> Array:
            return solve(edges.short_rates(current, cell))

        return _with_short_edges(response, uncoupled, monodromy.accuracy)
