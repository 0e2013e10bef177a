"""Floquet exponents with no delay, when the monodromy operator is a small matrix.

The period is cut into equal cells, with the scheme of `cells`. Each cell's transfer matrix F_c maps
the flow f_c at its start to f_(c+1). In frames Q_c orthogonal to the flow,

    the other multipliers are the eigenvalues of the product of Q_(c+1)' F_c Q_c.

Taking the trivial direction out cell by cell matters along a canard, where the whole product is so
large that its rounding would swamp every multiplier.

The error has two parts: the change with one degree less, and the change without the orbit's Newton
correction. More cells cure the first, and more harmonics the second.

Sources: Fairgrieve and Jepson, SIAM J. Numer. Anal. 28 (1991), 1446; Lust, Int. J. Bifurcation
Chaos 11 (2001), 2389.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._discretisation import chain_rule
from ..._discretisation.basis import Fourier
from ..._model.system import DelaySystem
from ..._newton.solution import Approximation
from ..._numerics.arnoldi import ROUNDING_MARGIN
from ..._numerics.arrays import Scalar
from ..._numerics.gauss import gauss
from ..._reporting.status import RESULTS
from ..exponents import Exponents
from . import cells
from .ranking import NEGLIGIBLE, NEUTRAL

_ROUNDING = 1e-14  # the rounding error of a multiplier, relative to the product's largest entry

# A function that solves an orbit again with more harmonics, and returns it with its system. It
# returns `None` if it cannot.
Finer = Callable[[Approximation], tuple[DelaySystem, Approximation] | None]


class _Linearisation(NamedTuple):
    """A linearisation is sampled evenly in the profile's coordinate, which runs from 0 to 1.

    Each component is in units of its scale.
    """

    flow: np.ndarray  # (dim, samples)
    jacobians: np.ndarray  # (dim, dim, samples), as rates in that coordinate

    @classmethod
    def of(
        cls, evaluation: chain_rule.Evaluation, scale: np.ndarray, period: float
    ) -> "_Linearisation":
        scale = scale[:, None]
        flow = np.asarray(evaluation.derivatives.rates[0])
        jacobians = np.asarray(evaluation.derivatives.instant[0])
        time_per_coordinate = np.multiply(period, evaluation.point.stretch)
        return cls(flow / scale, jacobians * scale / scale[:, None] * time_per_coordinate)

    def fastest_rate(self) -> float:
        """Return the greatest rate of growth or of turning among the Jacobians' eigenvalues."""
        matrices = np.nan_to_num(np.moveaxis(self.jacobians, -1, 0), posinf=0, neginf=0)
        eigenvalues = np.linalg.eigvals(matrices)
        return np.maximum(eigenvalues.real, eigenvalues.imag).max()


class _Multipliers(NamedTuple):
    """The multipliers are held by their logarithms, since they themselves might overflow."""

    logs: np.ndarray  # complex, by decreasing real part, without the trivial one
    rounding: float  # the logarithm of the modulus below which they are rounding error
    defect: float  # the size of the trivial one's logarithm, which should be 0

    def distances(self, other: "_Multipliers") -> np.ndarray:
        """Return each logarithm's distance from the nearest of the others, modulo 2 pi i.

        The distance in real part from the one of equal rank is returned instead, if it is larger.
        """
        gaps = self.logs[:, None] - other.logs
        wrapped_angles = np.angle(np.exp(1j * gaps.imag))
        to_nearest = np.abs(gaps.real + 1j * wrapped_angles).min(axis=1)
        to_equal_rank = np.abs(self.logs.real - other.logs.real)
        return np.maximum(to_nearest, to_equal_rank)


def _transfer_matrices(linearisation: _Linearisation, cell_count: int, points: int) -> np.ndarray:
    """Return each cell's transfer matrix, in orthonormal frames whose first vector is the flow."""
    flow, jacobians = linearisation
    dim = len(flow)
    identity = np.eye(dim)
    nodes, _ = gauss(points)
    scheme = cells.cell_matrices(points)
    at_cell_starts = Fourier(cell_count)
    distances = nodes[:, None, None, None] / cell_count
    by_point = at_cell_starts.resample(Fourier.holding(flow).advanced(jacobians, distances))

    # Solve (slope - A) y = lift y_start for the values at the Gauss points, in all cells at once.
    matrices = np.tile(np.kron(scheme.slope, identity), (cell_count, 1, 1))
    for point, jacobian in enumerate(by_point):
        block = slice(point * dim, (point + 1) * dim)
        matrices[:, block, block] -= np.moveaxis(jacobian, -1, 0) / cell_count
    stages = np.linalg.solve(matrices, np.kron(scheme.lift[:, None], identity))

    flow_at_starts = at_cell_starts.resample(flow).T[..., None]
    frames, _ = np.linalg.qr(flow_at_starts, mode="complete")
    next_frames = np.roll(frames, -1, axis=0)
    return next_frames.mT @ np.kron(scheme.at_end, identity) @ stages @ frames


def _multipliers(linearisation: _Linearisation, cell_count: int, points: int) -> _Multipliers:
    """Find the multipliers on a number of cells that is a power of two, with `points` in each."""
    transfers = _transfer_matrices(linearisation, cell_count, points)
    # Neighbours are multiplied in pairs, and each product is normalised so that none overflows.
    factors = transfers[:, 1:, 1:]
    log_size = 0.0
    while len(factors) > 1:
        factors = factors[1::2] @ factors[::2]
        largest = np.abs(factors).max(axis=(1, 2), keepdims=True) + np.finfo(float).tiny
        factors = factors / largest
        log_size = log_size + np.log(largest).sum()
    values = np.linalg.eigvals(np.nan_to_num(factors[0])).astype(complex)
    nonzero_values = values + _ROUNDING**2 * (values == 0)
    along_flow = transfers[:, 0, 0]
    return _Multipliers(
        logs=np.sort(np.log(nonzero_values))[::-1] + log_size,
        rounding=log_size + np.log(_ROUNDING),
        defect=abs(np.log(abs(along_flow)).sum()),
    )


def _exponents(
    main: _Multipliers, changes: np.ndarray, period: float, count: int, tol: float
) -> Exponents:
    """Turn multipliers into `count` exponents, given how far the checks moved their logarithms."""
    log_moduli = main.logs.real
    relative_rounding = np.exp(np.minimum(main.rounding - log_moduli, 10))  # capped, to stay finite
    errors = 2 * changes + main.defect + relative_rounding
    # A neutral multiplier's error must reach the circle, so that it is not called stable.
    errors += np.where(np.abs(log_moduli) < NEUTRAL, np.abs(log_moduli), 0)

    # Beside a larger one, or where a stiff cell damps less than it should, only a bound is known.
    most_possible = log_moduli + np.minimum(errors, abs(log_moduli) / 2 + 2)
    ceilings = np.logaddexp(most_possible, main.rounding + np.log(ROUNDING_MARGIN))
    is_negligible = ceilings < np.log(NEGLIGIBLE) + max(log_moduli[0], 0)
    is_listed = np.cumsum(is_negligible | ~(errors <= tol * period)) == 0
    bound = np.where(is_listed, -np.inf, ceilings + is_negligible * np.log(2)).max()
    unlisted = -np.inf if is_negligible[~is_listed].all() else np.nan
    is_resolved = is_listed[0] or is_negligible[0]

    def as_one_mode(row: np.ndarray, padding: float) -> np.ndarray:
        return np.pad(row, (0, count), constant_values=padding)[None]

    exponents = main.logs / period
    padded = Exponents(
        values=as_one_mode(np.where(is_listed, exponents, unlisted), unlisted),
        raw=as_one_mode(np.where(is_negligible, -np.inf, exponents), -np.inf),
        errors=as_one_mode(np.where(is_negligible, np.inf, errors / period), np.inf),
        bound=np.array([bound / period]),
        code=np.int64(RESULTS.successful if is_resolved else RESULTS.spectrum_unresolved),
        defect=main.defect / period,
        converged=True,
    )
    return padded.first(count)


def _worst_error(exponents: Exponents) -> float:
    """Return the largest finite error of an exponent that misses the tolerance, or else 0."""
    is_missing = np.isnan(exponents.values) & (exponents.errors < np.inf)
    return float(exponents.errors[is_missing].max(initial=0))


class TransferMatrixSolver(NamedTuple):
    """A transfer matrix solver refines the cells and the orbit until the exponents are accurate.

    Attributes:
        points: The number of Gauss points in a cell.
        growth_per_cell: The most by which a perturbation's logarithm may grow or turn in a cell.
            Any more, and the scheme could damp the perturbation out of sight.
        most_entries: The limit on the entries in the matrices of all cells.
        progress: The factor by which a refinement must lower the error to count as helping.
        most_refinements: The limit on refinements of the orbit.
    """

    points: int = 5
    growth_per_cell: float = 2.0
    most_entries: int = 2**24
    progress: float = 3
    most_refinements: int = 3

    def solve(
        self,
        system: DelaySystem,
        solution: Approximation,
        count: int,
        tol: float,
        finer: Finer | None,
    ) -> Exponents:
        """Find the exponents, and refine the orbit for as long as that is needed and helps."""
        best = self._on_fine_cells(system, solution.alone(), count, tol)
        for _ in range(self.most_refinements):
            if not _worst_error(best) or not finer:
                break
            refined = finer(solution)
            if not refined:
                break
            system, solution = refined
            new = self._on_fine_cells(system, solution.alone(), count, tol)
            if self.progress * _worst_error(new) > _worst_error(best):
                break
            best = new
        return best

    def _on_fine_cells(
        self, system: DelaySystem, solution: Approximation, count: int, tol: float
    ) -> Exponents:
        """Find the exponents of this orbit, doubling the cells until they are fine enough."""
        scale = np.asarray(solution.scale)
        corrected = solution.point + solution.correction
        uncorrected = solution.point.on(corrected.basis)
        period = float(corrected.time_unit)
        main_equation, check_equation = (
            _Linearisation.of(evaluation, scale, period)
            for evaluation in chain_rule.evaluate(system, [corrected, uncorrected])
        )
        samples = corrected.basis.size
        fewest_cells = max(samples, main_equation.fastest_rate() / self.growth_per_cell)
        cell_count = 2 ** math.ceil(math.log2(fewest_cells))
        most_cells = self.most_entries / (self.points * system.dim) ** 2
        is_finite = np.isfinite(main_equation.jacobians).all()
        if fewest_cells > max(most_cells, samples) or not is_finite:
            return Exponents.blank(1, count, RESULTS.spectrum_unresolved)

        previous_error = np.inf
        while True:
            main = _multipliers(main_equation, cell_count, self.points)
            changes = main.distances(_multipliers(main_equation, cell_count, self.points - 1))
            # Half of the tolerance is left for the orbit's own error.
            error = _worst_error(_exponents(main, changes, period, count, tol / 2))
            due_to_cells = 2 * changes.max() + main.defect
            more_cells_may_help = due_to_cells > error * period / self.progress > 0
            has_stalled = previous_error < 1 / period and self.progress * error > previous_error
            if not more_cells_may_help or has_stalled or 2 * cell_count > most_cells:
                break
            cell_count *= 2
            previous_error = error
        changes += main.distances(_multipliers(check_equation, cell_count, self.points))
        return _exponents(main, changes, period, count, tol)


def ordinary_exponents(
    system: DelaySystem,
    solution: Approximation,
    count: int,
    tol: Scalar,
    finer: Finer | None = None,
) -> Exponents:
    """Find `count` exponents of an orbit with no delay, each to within the absolute error `tol`.

    `finer` solves the orbit again with more harmonics, in case its own error is too large.
    """
    with np.errstate(all="ignore"):
        return TransferMatrixSolver().solve(system, solution, count, float(tol), finer)
