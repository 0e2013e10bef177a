"""Arnoldi's method on a stack of monodromy operators, whatever their form.

The iteration stops by the rules of `ranking.py`, and its Ritz pairs are then made into candidates
for the exponents. A form of the operator takes part by implementing `Operators`.
"""

import dataclasses
import math
from operator import itemgetter
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float, Inexact, Int

from ..._discretisation.equations import Variational
from ..._model.terms import Graph
from ..._numerics import arnoldi
from ..._numerics.arnoldi import ROUNDING_MARGIN, Progress, Ritz, combine
from ..._numerics.arrays import NDArray, backend
from ..._numerics.batching import joined, taken
from ..exponents import Sizes
from . import ranking
from .cells import POINTS
from .operator import operator_power
from .ranking import Criterion, Iterations

Places = np.ndarray | slice  # of some operators within a run


class Operators(Protocol):
    """A stack of operators shares one mesh. Each is an equation in one invariant subspace.

    A *state* is a flat history, or the part of it that will be read, in the form's own units.
    """

    graph: Graph  # unfolded
    shape: tuple[int, ...]  # the numbers of cells, nodes and components in a subperiod
    subspaces: Int[NDArray, " operators"]
    may_be_first: np.ndarray  # whether each operator may be in the first subspace; never traced
    # These weights evaluate a cell at its end, up to a constant factor.
    at_cell_end: Float[NDArray, "operators POINTS"]
    # A check operator must find all that the main one finds. Where it follows the main one in the
    # stack, this is 2, and they stop together.
    together: int

    def selected(self, operators: np.ndarray) -> arnoldi.Stack:
        """Return the function that applies these operators. A program selects all of them."""

    def start_states(self, block: int) -> Inexact[NDArray, "operators block size"]:
        """Return the states from which the iteration starts."""

    def histories(self, states: NDArray) -> NDArray:
        """Turn the states of all operators into whole histories, in units of the orbit's scale."""


def main_and_check(equations: Variational) -> list[Variational]:
    """Unstack the main and the check equation."""
    return [jax.tree.map(itemgetter(index), equations) for index in range(2)]


def _roots_of_power(
    ritz: Ritz, basis: NDArray, graph: Graph, subperiod_shape: tuple[int, ...]
) -> Ritz:
    """Turn Ritz values of the operator's power into those of the operator of one subperiod.

    Each value has several roots. Its eigenvector ends with two subperiods, whose ratio is a rough
    copy of the right root. If that ratio is near no root, the residual is as large as the value.

    Args:
        ritz: The Ritz pairs, with a first axis for the operators.
        basis: The Krylov basis of each operator.
        graph: The unfolded graph.
        subperiod_shape: The numbers of cells, nodes and components in a subperiod.
    """
    power = operator_power(graph)
    if power == 1:
        return ritz
    xp = backend(basis)
    tail_shape = (2, *subperiod_shape, POINTS)
    tails = combine(ritz.coordinates, basis[..., -math.prod(tail_shape) :])
    tails = tails.reshape(*ritz.values.shape, *tail_shape)
    earlier = tails[:, :, 0]
    later = xp.roll(tails[:, :, 1], 1, axis=3)  # with the nodes renumbered

    def overlap_with_earlier(other: NDArray) -> NDArray:
        return (earlier.conj() * other).sum(axis=(2, 3, 4, 5))

    ratios = xp.nan_to_num(xp.divide(overlap_with_earlier(later), overlap_with_earlier(earlier)))

    angles = xp.angle(ritz.values)
    moduli = xp.abs(ritz.values)
    turns = xp.round((power * xp.angle(ratios) - angles) / (2 * np.pi))
    roots = moduli ** (1 / power) * xp.exp(1j * (angles + 2 * np.pi * turns) / power)

    relative_errors = ritz.residuals + ROUNDING_MARGIN * ritz.rounding[:, None]
    relative_errors /= power * xp.where(moduli == 0, 1, moduli)
    is_clear = abs(ratios - roots) <= abs(roots) / power
    residuals = abs(roots) * xp.where(is_clear, relative_errors, 1)
    return ritz._replace(values=roots, residuals=residuals)


def _padded(array: NDArray, length: int) -> NDArray:
    """Pad each row with zeros, so that operators which finish at different sizes can be joined."""
    xp = backend(array)
    return xp.concatenate([array, xp.zeros((len(array), length - array.shape[1]))], axis=1)


def _moving_fewest(is_kept: np.ndarray) -> np.ndarray:
    """List the marked indices so that most stay in their places, and the last fill the gaps."""
    count = np.count_nonzero(is_kept)
    indices = np.arange(count)
    indices[~is_kept[:count]] = count + np.flatnonzero(is_kept[count:])
    return indices


class _Run(NamedTuple):
    """A run of Arnoldi's method works on some operators of a stack, given by their indices."""

    operators: Operators
    indices: np.ndarray
    criterion: Criterion  # each of its arrays has a row for each index
    sizes: Sizes

    @property
    def phases(self) -> int:
        return self.operators.graph.symmetry.phases

    def only(self, places: Places) -> "_Run":
        criterion = jax.tree.map(
            lambda field: field[places] if np.ndim(field) else field, self.criterion
        )
        return self._replace(indices=self.indices[places], criterion=criterion)

    def has_converged(self, ritz: Ritz) -> NDArray:
        return ranking.has_converged(ritz, self.criterion, self.phases)

    def iterate(self, progress: Progress) -> Progress:
        """Go on until the operators have finished or, on the host, until any of them has."""
        operators = self.operators
        return arnoldi.iterate(
            operators.selected(self.indices),
            self.has_converged,
            progress,
            convert=lambda ritz, basis: _roots_of_power(
                arnoldi.conditioned(ritz), basis, operators.graph, operators.shape
            ),
            together=operators.together,
        )

    def results(self, progress: Progress, finished: Places, *, with_vectors: bool) -> Iterations:
        """Make the results of the operators that have finished. The vectors are still states."""
        run = self.only(finished)
        ritz = Ritz(*(field[finished] for field in progress.ritz))
        count, pairs = ritz.values.shape
        basis = progress.factorisation.basis[:, :pairs]
        padded = ritz._replace(
            values=_padded(ritz.values, self.sizes.capacity),
            residuals=_padded(ritz.residuals, self.sizes.capacity),
        )
        candidates = ranking.candidates(padded, run.criterion, self.phases, self.sizes.count)
        vectors = None
        if with_vectors:
            chosen = candidates.indices.reshape(count, -1).clip(max=pairs - 1)
            vectors = combine(ritz.coordinates[np.arange(count)[:, None], chosen], basis[finished])
            vectors = vectors.reshape(*candidates.indices.shape, -1)
        return Iterations(
            candidates=candidates,
            vectors=vectors,
            trivial_vectors=self._trivial_vectors(progress.ritz, basis, finished),
            converged=run.has_converged(ritz),
            steps=progress.steps[finished],
        )

    def _trivial_vectors(self, ritz: Ritz, basis: NDArray, finished: Places) -> NDArray:
        """Return the eigenvectors of the values nearest to 1, at the ends of the cells.

        Only the first subspace has a trivial eigenvector, so the other operators get zeros.
        """
        xp = backend(basis)
        is_first = self.operators.may_be_first[self.indices[finished]]
        places = np.arange(len(basis))[finished][is_first]
        nearest_to_one = xp.abs(ritz.values[places] - 1).argmin(axis=1)
        vectors = combine(ritz.coordinates[places, nearest_to_one, None], basis[places])
        by_cell = vectors.reshape(len(places), basis.shape[-1] // POINTS, POINTS)
        weights = self.operators.at_cell_end[self.indices[places]]
        _, nodes, dim = self.operators.shape
        length = self.sizes.mesh.history * nodes * dim
        at_cell_ends = _padded((by_cell @ weights[..., None])[..., 0], length)
        zeros_first = xp.concatenate([xp.zeros((1, length)), at_cell_ends])
        return zeros_first[is_first * is_first.cumsum()]


def iterate_operators(
    operators: Operators,
    criterion: Criterion,
    sizes: Sizes,
    first_checks: Int[NDArray, " operators"],
    *,
    with_vectors: bool,
) -> Iterations:
    """Run Arnoldi's method on a stack of operators. Each array of the result has a row for each.

    A field of the `criterion` is a scalar, or has a row for each operator. `first_checks` gives the
    least Krylov dimension at which to test each. In a program, a zero there skips the operator.
    """
    has_trivial = (operators.subspaces == 0) & (first_checks > 0)
    criterion = dataclasses.replace(criterion, trivial=criterion.trivial * has_trivial)
    run = _Run(operators, np.arange(len(first_checks)), criterion, sizes)
    start = operators.start_states(sizes.block)
    progress = run.iterate(Progress.starting_from(start, sizes.capacity, first_checks))

    # The host lets go of the operators that have finished, and goes on with the others.
    results = []
    order = []
    while backend(start) is np and progress.is_pending.any():
        finished = np.flatnonzero(~progress.is_pending)
        pending = _moving_fewest(np.asarray(progress.is_pending))
        order.append(run.indices[finished])
        results.append(run.results(progress, finished, with_vectors=with_vectors))
        run = run.only(pending)
        progress = run.iterate(progress.only(pending))
    iterations = run.results(progress, slice(None), with_vectors=with_vectors)
    if results:
        places = np.argsort(np.concatenate([*order, run.indices]))
        iterations = taken(joined([*results, iterations]), places)

    if iterations.vectors is None:
        return iterations
    return iterations._replace(vectors=operators.histories(iterations.vectors))
