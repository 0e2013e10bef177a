"""Floquet exponents of a rough orbit, from the monodromy operator on cells of unequal width.

    slope y_n - width (A y_n + sum over terms of B_e y(t - lag_e)) = inflow y_(n-1)

Here y_n holds the values at the Gauss points of cell n. The scheme is that of `cells`, but each
Gauss point reads the cell that its delayed time falls in. The equations of a period are one sparse
matrix, which is factorised once. Arnoldi's method then finds the multipliers.

They are found twice, and the difference is the error. The *main* operator is about the orbit plus
its Newton correction. The *check* operator is about the orbit as it is, with one degree less.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ..._discretisation.breaks import breaks_of
from ..._discretisation.point import Point
from ..._model.system import DelaySystem
from ..._newton.solution import Approximation
from ..._numerics import arnoldi
from ..._numerics.arnoldi import Progress, Ritz, for_blocks, start_vectors
from ..._numerics.arrays import Scalar
from ..._numerics.intervals import locate
from ..._reporting.status import RESULTS
from ..exponents import Exponents
from . import cells, grading, ranking
from .cells import POINTS
from .grading import Coefficients, Linearisation
from .ordinary import Finer
from .ranking import Candidates, Criterion
from .refinement import with_small_as_bounds

_SMOOTH_HARMONICS = 67  # an orbit with varying lags and more harmonics counts as having fronts
_PIVOT = 1e-3  # a diagonal entry of this share of its column is the pivot, so that nothing fills in


class _Entries(NamedTuple):
    """The entries of a sparse matrix are given by three arrays that broadcast together."""

    values: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


def _period_entries(coefficients: Coefficients, edges: np.ndarray) -> _Entries:
    """List the entries of the equations of one period, in flat arrays.

    The unknowns are in order of cell, Gauss point and component. The past has negative columns.
    """
    dim, cell_count, points = coefficients.flow.shape
    scheme = cells.cell_matrices(points)
    widths = np.diff(edges)
    cell_size = points * dim
    unknowns = np.arange(cell_count * cell_size).reshape(cell_count, points, dim)
    unknowns = unknowns.transpose(2, 0, 1)  # (dim, cells, points), like the coefficients
    rows = unknowns[..., None]
    columns = unknowns[..., None, :]
    slope = _Entries(scheme.slope, rows, columns)
    inflow = _Entries(-scheme.inflow, rows, columns - cell_size)
    instant = _Entries(-widths[:, None] * coefficients.instant, unknowns[:, None], unknowns)

    # Axes: term, to component, from component, cell, to point, point of the cell that is read.
    phases = grading.gauss_phases(edges[:-1], widths, points)
    periods, cell_read, positions = locate(edges, phases - coefficients.lags.clip(min=0))
    first_column = (periods.astype(int) * cell_count + cell_read) * cell_size
    within_cell = unknowns[:, :1, None]
    interpolation = cells.basis(points, positions)[:, None, None]
    delayed = _Entries(
        values=-((widths[:, None] * coefficients.delayed)[..., None] * interpolation),
        rows=unknowns[:, None, ..., None],
        columns=first_column[:, None, None, ..., None] + within_cell,
    )

    parts = [np.broadcast_arrays(*part) for part in (slope, inflow, instant, delayed)]
    fields = zip(*parts, strict=True)
    return _Entries(*(np.concatenate([array.ravel() for array in field]) for field in fields))


class _Operator:
    """The operator takes the part of the history that is read to the same part a period later."""

    def __init__(self, coefficients: Coefficients, edges: np.ndarray) -> None:
        from scipy.sparse import csc_matrix
        from scipy.sparse.linalg import splu

        entries = _period_entries(coefficients, edges)
        is_nonzero = entries.values != 0
        values, rows, columns = (field[is_nonzero] for field in entries)
        self.size = -int(columns.min())  # of a state
        unknowns = coefficients.flow.size
        matrix = csc_matrix((values, (rows, columns + self.size)), (unknowns, self.size + unknowns))
        self._on_history = matrix[:, : self.size].tocsr()
        self._factors = splu(matrix[:, self.size :], "NATURAL", diag_pivot_thresh=_PIVOT)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """Apply the operator in the form that `Krylov` expects, as a stack of one."""
        (history,) = states
        period = self._factors.solve(-(self._on_history @ history))
        return np.append(history, period)[None, -self.size :]


def _linearisation(system: DelaySystem, solution: Approximation, share: float) -> Linearisation:
    """Linearise about the orbit plus a share of its profile's correction, and all its period's."""
    alone = solution.alone()
    correction = alone.correction
    point = alone.point + correction.like(share * correction.samples, correction.scalars)
    return Linearisation.about(system, point, np.asarray(solution.scale))


def _exponents(
    main: Candidates, check: Candidates, unseen: float, criterion: Criterion
) -> Exponents:
    """Turn the eigenvalues of the two operators into exponents with errors.

    `unseen` is how far an exponent could be moved by forcing that falls between the Gauss points.
    """
    period = criterion.period
    defect = max(criterion.thresholds.defect_margin * main.defect, check.defect) + unseen * period
    errors, listed, bound, negligible = ranking.assess(main, check, defect, criterion)
    raw = ranking.exponents_of(main.values, period, phases=1)
    is_resolved = (listed[0, 0] or negligible[0]) and unseen <= criterion.tol
    return Exponents(
        values=np.where(listed, raw, -np.inf if negligible[0] else np.nan),
        raw=np.where(errors == np.inf, -np.inf, raw),
        errors=errors,
        bound=bound,
        code=np.int64(RESULTS.successful if is_resolved else RESULTS.spectrum_unresolved),
        defect=main.defect / period,
        converged=True,
        unseen=unseen,
    )


@dataclasses.dataclass(frozen=True)
class GradedSolver:
    """A graded solver refines the cells and the orbit until the exponents meet a tolerance.

    Attributes:
        count: How many exponents are wanted.
        tol: The absolute error allowed in an exponent.
        past_axis: If true, all exponents near or right of the imaginary axis are found too, and
            only those and the leading one must meet `tol`.
        critical: A multiplier this near to the unit circle may be about to cross, so is resolved.
        capacity: The most vectors in the Krylov basis.
        first_check: The Krylov steps, for each vector of the block, before the first test.
        truncation: What a cell's polynomials may miss, as a multiple of `tol` times the period. It
            can exceed 1 because such errors mostly cancel.
        most_truncation: The most that they may miss, whatever the tolerance.
        rough_orbit: An orbit whose error exceeds this share of `tol` times the period is refined
            before any try.
        most_amplification: The greatest factor by which an orbit's error may grow in a multiplier.
        progress: The factor by which a try must lower the error, or else count as a *stall*.
        most_stalls: The search ends after so many stalls in a row.
        most_tries: The search also ends after so many tries in all.
        vague_error: A failure with a larger error in the leading exponent, times the period, is
            dropped, so that equal cells get a try.
    """

    count: int
    tol: float
    past_axis: bool
    critical: float = 0.05
    capacity: int = 400
    first_check: int = 9
    truncation: float = 3.0
    most_truncation: float = 1e-4
    rough_orbit: float = 0.3
    most_amplification: float = 1e4
    progress: float = 3
    most_stalls: int = 2
    most_tries: int = 8
    vague_error: float = 1e-2

    def solve(
        self, system: DelaySystem, solution: Approximation, breaks: np.ndarray, finer: Finer | None
    ) -> Exponents | None:
        """Find the exponents on cells that end at the `breaks`, or return `None` if that fails."""
        period = float(solution.time_scale)
        with np.errstate(all="ignore"):
            exponents = self._best_try(system, solution, breaks, finer)
        if exponents is None:
            return None
        exponents = with_small_as_bounds(exponents, period)
        if exponents.unseen <= self.tol and not np.isnan(exponents.values[0, 0]):
            exponents = exponents._replace(code=np.int64(RESULTS.successful))
        is_vague = exponents.code and not exponents.errors[0, 0] * period < self.vague_error
        return None if is_vague and not solution.point.basis.has_breaks else exponents

    def _best_try(
        self, system: DelaySystem, solution: Approximation, breaks: np.ndarray, finer: Finer | None
    ) -> Exponents | None:
        """Refine the orbit for as long as that helps, then the cells, and so on in turn."""
        period = float(solution.time_scale)
        if finer and solution.profile_error > self.rough_orbit * self.tol * period:
            system, solution = finer(solution) or (system, solution)
        most_cells = grading.most_cells(system)
        accuracy = min(self.truncation * self.tol * period, self.most_truncation)
        equation = _linearisation(system, solution, share=1.0)
        edges = grading.graded_edges(equation, breaks, accuracy, most_cells)

        best = None
        least_shortfall = np.inf, np.inf
        stalls = 0
        blames_orbit = True
        for _ in range(self.most_tries):
            if edges is None or len(edges) > most_cells:
                break
            exponents = self._on_cells(system, solution, edges)
            if exponents is None:
                break
            missing, error = self._shortfall(exponents, period)
            has_helped = best is None or (missing, self.progress * error) < least_shortfall
            stalls = 0 if has_helped else stalls + 1
            if best is None or (missing, error) < least_shortfall:
                best = exponents
                least_shortfall = missing, error
            if not missing or stalls >= self.most_stalls:
                break

            if not has_helped:
                blames_orbit = not blames_orbit
            most_due_to_orbit = self.most_amplification * float(solution.profile_error)
            blames_orbit = blames_orbit and most_due_to_orbit > min(error * period, 1)
            refined = finer(solution) if blames_orbit and finer else None
            if refined:
                system, solution = refined
            else:
                blames_orbit = False
                edges = grading.halved(edges)
        return best

    def _shortfall(self, exponents: Exponents, period: float) -> tuple[int, float]:
        """Return how many needed exponents are missing, and the error of the first of those."""
        ranks = np.arange(exponents.values.shape[1])
        if self.past_axis:
            is_needed = (ranks == 0) | (exponents.raw[0].real * period > -self.critical)
        else:
            is_needed = ranks < self.count
        is_missing = np.isnan(exponents.values[0]) & is_needed
        is_missing[0] |= bool(exponents.code)  # after a failure, not even the first is trusted
        error = exponents.errors[0, is_missing.argmax()] + exponents.unseen
        return int(is_missing.sum()), float(error)

    def _on_cells(
        self, system: DelaySystem, solution: Approximation, edges: np.ndarray
    ) -> Exponents | None:
        """Find the exponents on the cells with these edges, or `None` if Arnoldi's method fails."""
        main_equation = _linearisation(system, solution, share=1.0)
        criterion = Criterion(
            period=main_equation.period,
            tol=self.tol,
            need=self.count,
            trivial=solution.point.trivial_exponents,
            floor=-np.inf,
            margin=self.critical,
        )
        main = self._ritz_pairs(main_equation, edges, POINTS, criterion)
        if main is None:
            return None
        count = self.count
        if self.past_axis:
            critical_count = int((np.abs(main.values) > 1 - self.critical).sum())
            count = max(count, critical_count + 1)
        unseen = grading.unseen_rate(system, main_equation, edges)

        check_equation = _linearisation(system, solution, share=0.0)
        check = self._ritz_pairs(check_equation, edges, POINTS - 1, criterion)
        if check is None:
            return None
        main_candidates = ranking.candidates(main, criterion, phases=1, count=count)
        check_candidates = ranking.candidates(check, criterion, phases=1, count=count)
        return _exponents(main_candidates, check_candidates, unseen, criterion)

    def _ritz_pairs(
        self, equation: Linearisation, edges: np.ndarray, points: int, criterion: Criterion
    ) -> Ritz | None:
        """Run Arnoldi's method until the criterion is met, or return `None` if it never is."""
        coefficients = equation.at(grading.gauss_phases(edges[:-1], np.diff(edges), points))
        if not all(np.isfinite(field).all() for field in coefficients):
            return None
        try:
            operator = _Operator(coefficients, edges)
        except RuntimeError:  # a cell's equations are singular
            return None
        # A block finds as many copies of a multiplier as it has vectors.
        most_copies = min(len(equation.scale), criterion.need + criterion.trivial)
        block = int(max(most_copies, 1 + criterion.trivial))
        seed = POINTS - points  # so the check starts from other vectors
        start = start_vectors(block, operator.size, seed, np)[None]  # there is only one operator
        first_test = np.array([self.first_check * block])
        progress = Progress.starting_from(start, self.capacity, first_test)
        has_converged = functools.partial(ranking.has_converged, criterion=criterion, phases=1)
        progress = arnoldi.iterate(
            for_blocks(operator),
            has_converged,
            progress,
            convert=lambda ritz, _: arnoldi.conditioned(ritz),
        )
        ritz = Ritz(*(field[0] for field in progress.ritz))
        return ritz if has_converged(ritz) else None


def has_fronts(system: DelaySystem, point: Point) -> bool:
    """Tell whether an orbit is sharp enough to repay cells of unequal width.

    It is if it needed an uneven basis. It also is if it has many harmonics and its lags vary, since
    such lags make the coefficients A and B sharper than the orbit.
    """
    has_varying_lags = bool(system.layout.depth)
    basis = point.basis
    return not basis.is_even or (has_varying_lags and basis.harmonics > _SMOOTH_HARMONICS)


def graded_exponents(
    system: DelaySystem,
    solution: Approximation,
    count: int,
    tol: Scalar,
    *,
    past_axis: bool = False,
    finer: Finer | None = None,
) -> Exponents | None:
    """Find the exponents to within `tol`, or return `None` if equal cells are as likely to serve.

    `GradedSolver` explains `count` and `past_axis`. `finer` solves the orbit again with more
    harmonics, in case its own error is too large.
    """
    breaks = breaks_of(system, solution.point)
    if not (len(breaks) or has_fronts(system, solution.point)):
        return None
    return GradedSolver(count, float(tol), past_axis).solve(system, solution, breaks, finer)
