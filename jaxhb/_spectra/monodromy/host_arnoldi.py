"""Block Arnoldi iteration in NumPy, on several monodromy operators in step.

    M V = V H + (next block) B,   so an eigenpair (r, y) of H has the residual |B y|

The operators are stacked along the first axis of every array, so that Python's cost is paid once
for all. They come in pairs: the main operator, and then the less accurate one that checks it.
"""

import dataclasses
import math
from collections.abc import Callable
from operator import itemgetter
from typing import Protocol

import jax
import numpy as np

from ..._discretisation.equations import Variational
from ..._model.terms import Graph
from ..._numerics.arrays import NDArray
from ..._numerics.batching import joined, taken
from ..._numerics.host_batch import rows_of
from ..._numerics.krylov import DEPENDENT
from ..exponents import Sizes
from . import ranking
from .advance import roots_of_power
from .arnoldi import FEWEST_STEPS_BETWEEN_CHECKS, ROUNDING, Ritz, combine, largest_dimension
from .cells import POINTS, Scheme
from .ranking import Criterion, Iterations

_SHARED_CHECK = 3  # tests of convergence that fall due within so many steps are made together
# These fields of a criterion may differ from one operator to another.
_OF_EACH_OPERATOR = "period", "tol", "floor", "trivial"


class Operators(Protocol):
    """A stack of operators has a pair for every point of a batch, in each of its subspaces."""

    graph: Graph  # unfolded
    schemes: list[Scheme]  # of the main and of the check operator
    shape: tuple[int, ...]  # the numbers of cells, nodes and components in a subperiod
    subspaces: np.ndarray  # for each operator, its invariant subspace
    points: np.ndarray  # for each operator, its point of the batch

    def selected(self, operators: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function that applies each of these operators to its own row of states."""

    def start_states(self, block: int) -> np.ndarray:
        """Return the states from which the iteration starts, as (operators, block, size)."""

    def histories(self, states: np.ndarray) -> np.ndarray:
        """Turn the states of all operators into whole histories, in units of the orbit's scale."""


def main_and_check(equations: Variational) -> list[Variational]:
    """Unstack the main and the check equation."""
    return [jax.tree.map(itemgetter(index), equations) for index in range(2)]


class Krylov:
    """Each of several operators M has a Krylov basis V, and the matrix H = V* M V."""

    def __init__(self, start_states: np.ndarray, capacity: int) -> None:
        operators, block, size = start_states.shape
        self.block = block
        self.filled = 0  # the vectors in each basis
        # The rows that are still unused lie last in memory, where they cost nothing.
        self.basis = np.empty((capacity, operators, size), start_states.dtype).swapaxes(0, 1)
        self.hessenberg = np.zeros((operators, capacity, capacity), start_states.dtype)
        for offset in range(block):
            self._add(start_states[:, offset].copy())

    def _add(self, vectors: np.ndarray) -> np.ndarray:
        """Add a vector to each basis by Gram-Schmidt, twice, and return its coordinates.

        The vectors are overwritten. One that adds no new direction leaves a zero row in its basis.
        """
        known = self.basis[:, : self.filled]
        remainders = vectors[:, None]  # a view, so `vectors` changes too
        coordinates = np.zeros((len(remainders), 1, self.filled + 1), remainders.dtype)
        first_norms = np.vecdot(remainders, remainders).real ** 0.5
        for _ in range(2):
            overlaps = (remainders.conj() @ known.mT).conj()
            remainders -= overlaps @ known
            coordinates[..., :-1] += overlaps
        norms = np.vecdot(remainders, remainders).real ** 0.5
        is_new = ~(norms <= DEPENDENT * first_norms)  # NaN counts as new, and so reaches H
        factors = is_new / (norms + ~is_new)  # 1 / norm, or 0 without dividing by zero
        np.multiply(vectors, factors, out=self.basis[:, self.filled])
        coordinates[..., -1] = is_new * norms
        self.filled += 1
        return coordinates[:, 0]

    def extend(self, apply: Callable[[np.ndarray], np.ndarray], steps: int) -> None:
        """Grow the bases until H has `steps` columns."""
        for source in range(self.filled - self.block, steps):
            column = self._add(apply(self.basis[:, source]))
            self.hessenberg[:, : self.filled, source] = column

    def keep(self, selected: np.ndarray) -> None:
        """Drop all but the selected operators."""
        count = len(selected)
        for array in (self.basis, self.hessenberg):
            array[:count, : self.filled] = array[selected, : self.filled]
        self.basis = self.basis[:count]
        self.hessenberg = self.hessenberg[:count]

    def vectors(self, selected: np.ndarray, coordinates: NDArray) -> NDArray:
        """Combine each selected basis by its own rows of coordinates."""
        basis = self.basis[:, : coordinates.shape[-1]]
        return combine(coordinates, basis if len(selected) == len(basis) else basis[selected])

    def ritz(self, selected: np.ndarray, steps: int) -> Ritz:
        """Return the selected operators' Ritz pairs, with NaN values where H is not finite."""
        matrices = self.hessenberg[selected, : steps + self.block, :steps]
        is_finite = np.asarray(np.isfinite(matrices).all(axis=(1, 2)))
        matrices[~is_finite] = 0
        square = matrices[:, :steps]
        below = matrices[:, steps:]
        values, vectors = np.linalg.eig(square)
        order = np.arange(len(selected))[:, None], np.argsort(-abs(values), stable=True)
        return Ritz(
            values=np.where(is_finite[:, None], values[order], np.nan + 0j),
            residuals=np.linalg.norm(below @ vectors, axis=1)[order],
            coordinates=vectors.mT[order],
            rounding=ROUNDING * abs(square).max(axis=(1, 2)),
        )


class _Run:
    """A run of Arnoldi's method lets each pair of operators go as soon as it has finished.

    Attributes:
        active: The operators that are still in `krylov`. Elsewhere in this class, operators are
            given by their places in this list.
    """

    def __init__(
        self, operators: Operators, criterion: Criterion, sizes: Sizes, *, with_vectors: bool
    ) -> None:
        self.operators = operators
        self.sizes = sizes
        self.with_vectors = with_vectors
        self.phases = operators.graph.symmetry.phases
        self.krylov = Krylov(operators.start_states(sizes.block), sizes.capacity)
        self.active = np.arange(len(operators.subspaces))
        point_count = operators.points.max() + 1
        self._criterion = dataclasses.replace(
            criterion,
            period=rows_of(criterion.period, point_count)[operators.points],
            tol=rows_of(criterion.tol, point_count)[operators.points],
            floor=rows_of(criterion.floor, point_count)[operators.points],
            trivial=criterion.trivial * (operators.subspaces == 0),
        )

    def iterate(self, first_checks: np.ndarray) -> Iterations:
        """Extend and test the bases until each pair of operators has converged, failed or is full.

        `first_checks` gives, for each operator, the Krylov dimension of its first test.
        """
        block = self.sizes.block
        largest = largest_dimension(self.sizes.capacity, block)
        due = first_checks.clip(max=largest)  # the dimension at which each is next tested
        apply = self.operators.selected(self.active)
        finished: list[np.ndarray] = []
        results: list[Iterations] = []
        while True:
            # A test costs as much as a few steps, so those that fall due about now are shared.
            tested = np.flatnonzero(due <= due.min() + _SHARED_CHECK)
            steps = math.ceil(due[tested].max() / block) * block
            self.krylov.extend(apply, steps)
            ritz = self._ritz(tested, steps)
            converged = ranking.has_converged(ritz, self._criterion_of(tested), self.phases)
            due[tested] = min(steps + max(steps // 4, FEWEST_STEPS_BETWEEN_CHECKS), largest)

            # The check operator must find all that the main one finds, so the two stop together.
            is_pending = ~converged & np.isfinite(ritz.values[:, 0]) & (steps < largest)
            stops = ~is_pending.reshape(-1, 2).any(axis=1).repeat(2)
            if not stops.any():
                continue
            final_ritz = Ritz(*(field[stops] for field in ritz))
            finished.append(self.active[tested[stops]])
            results.append(self._results(tested[stops], final_ritz, converged[stops]))
            remaining = np.delete(np.arange(len(due)), tested[stops])
            if not len(remaining):
                return taken(joined(results), np.argsort(np.concatenate(finished)))
            self.krylov.keep(remaining)
            self.active = self.active[remaining]
            due = due[remaining]
            apply = self.operators.selected(self.active)

    def _criterion_of(self, selected: np.ndarray) -> Criterion:
        """Return the criterion with a row for each selected operator."""
        operators = self.active[selected]
        rows = {name: getattr(self._criterion, name)[operators] for name in _OF_EACH_OPERATOR}
        return dataclasses.replace(self._criterion, **rows)

    def _ritz(self, selected: np.ndarray, steps: int) -> Ritz:
        """Return the selected operators' Ritz pairs, with the values of one subperiod."""
        ritz = self.krylov.ritz(selected, steps)
        if self.phases == 1:
            return ritz
        basis = self.krylov.basis[selected, :steps]
        return roots_of_power(ritz, basis, self.operators.graph, self.operators.shape)

    def _results(self, selected: np.ndarray, ritz: Ritz, converged: NDArray) -> Iterations:
        """Make the results of operators that have finished. The vectors are still states."""
        count, steps = ritz.values.shape
        no_pairs = np.zeros((count, self.sizes.capacity - steps))
        padded = ritz._replace(
            values=np.concatenate([ritz.values, no_pairs], axis=1),
            residuals=np.concatenate([ritz.residuals, no_pairs], axis=1),
        )
        criterion = self._criterion_of(selected)
        candidates = ranking.candidates(padded, criterion, self.phases, self.sizes.count)
        vectors = None
        if self.with_vectors:
            indices = candidates.indices.reshape(count, -1).clip(max=steps - 1)
            coordinates = ritz.coordinates[np.arange(count)[:, None], indices]
            vectors = self.krylov.vectors(selected, coordinates)
            vectors = vectors.reshape(*candidates.indices.shape, -1)
        trivial_vectors = self._trivial_vectors(selected, ritz)
        return Iterations(candidates, vectors, trivial_vectors, converged, np.full(count, steps))

    def _trivial_vectors(self, selected: np.ndarray, ritz: Ritz) -> np.ndarray:
        """Return the eigenvectors of the values nearest to 1, at the ends of the cells.

        Only the first subspace has a trivial eigenvector, so the others get zeros.
        """
        cell_count = self.krylov.basis.shape[-1] // POINTS
        _, nodes, dim = self.operators.shape
        # The rows have room for the whole history, so that all the parts of a batch are alike.
        at_cell_ends = np.zeros((len(selected), self.sizes.mesh.history * nodes * dim), complex)
        rows = np.flatnonzero(self.operators.subspaces[self.active[selected]] == 0)
        nearest_to_one = np.abs(ritz.values[rows] - 1).argmin(axis=1)
        vectors = self.krylov.vectors(selected[rows], ritz.coordinates[rows, nearest_to_one, None])
        # A row of the inflow evaluates a cell at its end, up to a constant factor.
        at_end = np.array([scheme.inflow[0] for scheme in self.operators.schemes])[rows % 2]
        by_cell = vectors.reshape(len(rows), cell_count, POINTS)
        at_cell_ends[rows, :cell_count] = (by_cell @ at_end[..., None])[..., 0]
        return at_cell_ends


def iterate_operators(
    operators: Operators,
    criterion: Criterion,
    sizes: Sizes,
    first_checks: np.ndarray,
    *,
    with_vectors: bool,
) -> Iterations:
    """Run Arnoldi's method on a stack of operators. Each array of the result has a row for each.

    `first_checks` gives, for each pair of operators, the Krylov dimension of its first test.
    """
    run = _Run(operators, criterion, sizes, with_vectors=with_vectors)
    iterations = run.iterate(first_checks.repeat(2))
    if iterations.vectors is None:
        return iterations
    return iterations._replace(vectors=operators.histories(np.asarray(iterations.vectors)))
