"""The linear solver for an orbit with many harmonics, on the host.

Only the low harmonics are factorised, and the others are divided by their frequency. That gives an
approximate inverse P of the Jacobian J, and each solve iterates

    x <- x + P (b - J x).

Where this contracts, P J has a positive determinant, so the small matrix also gives the
orientation. Where it does not, as beside a singular point, all of J is factorised after all.
In a batch, that is done only for the points that need it.

Source: Atkinson, The Numerical Solution of Integral Equations of the Second Kind (1997).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._discretisation import assembly
from .._discretisation.basis import Fourier
from .._discretisation.equations import Variational
from .._numerics.arrays import Integer, NDArray, Scalar
from .._numerics.host_batch import Batch, at_point, count_of, rows_of
from .dense import BorderedLU, Dense
from .evaluators import Evaluator


class TwoLevelThresholds(NamedTuple):
    """The thresholds say what `TwoLevel` factorises, and when it gives way to a whole LU."""

    # This share of the harmonics is factorised, rounded up to one of the usual bases.
    low_share: float = 0.3
    # If a number is given here, exactly so many harmonics are factorised instead.
    low_harmonics: int | None = None
    # The LU of so many unknowns costs as much as transforming one row for all the products.
    unknowns_of_a_row: float = 150
    # A solve makes at most so many sweeps of the iteration.
    most_sweeps: int = 10
    # The iteration is too slow if a change exceeds this share of the one before.
    slowest_contraction: float = 0.4


_THRESHOLDS = TwoLevelThresholds()


@dataclasses.dataclass(frozen=True)
class _WholeFactors:
    """The whole factors are those of J, for each point that has needed them so far."""

    of_points: list[Any]  # each is a `BorderedLU`, or `None`

    def subset(self, points: np.ndarray) -> "_WholeFactors":
        return _WholeFactors([self.of_points[point] for point in points])

    @property
    def exist(self) -> np.ndarray:
        return np.array([factors is not None for factors in self.of_points])


class TwoLevel(Dense):
    """A two-level Jacobian iterates on its low harmonics, or else behaves as a `Dense` one.

    Attributes:
        coarse: The basis of the low harmonics, or `None` if the equation does not suit two levels.
        factors: The factors for that basis, or else those of the whole matrix.
    """

    def __init__(
        self, evaluator: Evaluator, vector: NDArray, thresholds: TwoLevelThresholds = _THRESHOLDS
    ) -> None:
        self.thresholds = thresholds
        super().__init__(evaluator, vector)

    def factorise(self, equation: Variational) -> None:
        self.equation = equation
        self.coarse = self._coarse_basis() if self._suits_two_levels() else None
        if self.coarse is None:
            super().factorise(equation)
            return
        self._whole = _WholeFactors([None] * max(count_of(self.vector), 1))
        self.profile_product = assembly.JacobianProduct.of(equation, self.point.basis)
        columns, rows = self.coarse_borders(self.coarse)
        self.factors = BorderedLU.of(
            equation.resampled(self.coarse.size), self.coarse, columns.T, rows
        )

    @property
    def is_whole(self) -> bool:
        """The Jacobian is whole if every one of its points solves with all of J."""
        return self.coarse is None or bool(self._whole.exist.all())

    def _suits_two_levels(self) -> bool:
        """Tell whether the derivative dominates the high harmonics, and a product is cheap."""
        equation = self.equation
        nodes, dim, _, count = equation.instant.shape
        is_convolution = equation.reads is None and equation.inner is None
        transformed_rows = len(equation.delayed) * dim
        unknowns = nodes * dim * count
        is_cheap = transformed_rows <= (unknowns / self.thresholds.unknowns_of_a_row) ** 2
        is_neutral = bool(equation.past.slopes)
        return is_convolution and is_cheap and not is_neutral and count % 2 == 1

    def _coarse_basis(self) -> Fourier:
        """Choose the basis of the low harmonics."""
        if self.thresholds.low_harmonics is not None:
            return Fourier.of(self.thresholds.low_harmonics)
        return Fourier.at_least(self.thresholds.low_share * self.point.basis.harmonics)

    def _approximate_inverse(self, sides: NDArray) -> NDArray:
        """Apply P to each row."""
        assert self.coarse
        basis = self.point.basis
        side = self.point.unflatten(sides)
        low_side = side.on(self.coarse)
        low = low_side.unflatten(self.factors.solve(low_side.flatten()))
        high = self.solve_high_harmonics(side.samples, basis, self.coarse)
        return side.like(basis.resample(low.samples) + high, low.scalars).flatten()

    def _product(self, vectors: NDArray) -> NDArray:
        """Apply J to each row."""
        point = self.point.unflatten(vectors)
        from_samples = self.profile_product(point.samples).reshape(len(vectors), -1)
        balance = from_samples + point.scalars @ self.columns.T
        return np.concatenate([balance, vectors @ self.rows.T], 1)

    def _iterate(self, sides: NDArray, rtol: float | NDArray) -> tuple[NDArray, np.ndarray]:
        """Solve for each row by the iteration, and mark the points at which that has failed."""
        slowest_contraction = self.thresholds.slowest_contraction
        steps = self._approximate_inverse(sides)
        last_sizes = np.abs(steps).max(axis=1)
        has_failed = self._whole.exist
        count = len(has_failed)
        is_pending = np.zeros(count, bool)
        for _ in range(self.thresholds.most_sweeps):
            changes = self._approximate_inverse(sides - self._product(steps))
            steps = steps + changes
            sizes = np.abs(changes).max(axis=1)
            allowed = rtol * np.abs(steps).max(axis=1)
            # A side that is zero, or not finite, fails both tests, and so holds nothing up.
            is_slow = (sizes > slowest_contraction * last_sizes) & (sizes > allowed)
            # The next change would be sizes^2 / last_sizes.
            needs_more = sizes * sizes > allowed * last_sizes
            has_failed = has_failed | rows_of(is_slow.any(), count)
            is_pending = rows_of(needs_more.any(), count) & ~has_failed
            if not is_pending.any():
                break
            last_sizes = sizes
        return steps, has_failed | is_pending

    def _whole_factors(self, point: int) -> BorderedLU:
        """Return the factors of all of J at one point of the batch, computing them if need be."""
        if self._whole.of_points[point] is None:
            equation, columns, rows = at_point((self.equation, self.columns, self.rows), point)
            factors = BorderedLU.of(equation, self.point.basis, columns, rows)
            self._whole.of_points[point] = factors
        return self._whole.of_points[point]

    def _with_points_replaced(
        self, values: NDArray, points: np.ndarray, new: Callable[[int], NDArray]
    ) -> Any:
        """Copy an array or a batch, with the values `new(point)` at the marked points."""
        if not points.any():
            return values
        rows = rows_of(values, len(points)).copy()
        for point in np.flatnonzero(points).tolist():
            rows[point] = new(point)
        return Batch(rows) if isinstance(self.vector, Batch) else rows[0]

    def solve_scaled(
        self, sides: NDArray, rtol: float | NDArray, transposed: bool
    ) -> tuple[NDArray, Integer]:
        if self.coarse is None:
            return super().solve_scaled(sides, rtol, transposed)
        if transposed or self.is_whole:
            steps = sides
            needs_whole = np.ones_like(self._whole.exist)
        else:
            steps, needs_whole = self._iterate(sides, rtol)

        def with_whole_matrix(point: int) -> NDArray:
            return self._whole_factors(point).solve(at_point(sides, point), transposed)

        return self._with_points_replaced(steps, needs_whole, with_whole_matrix), 0

    def orientation(self) -> Scalar:
        if self.coarse is None:
            return super().orientation()
        return self._with_points_replaced(
            self.factors.sign, self._whole.exist, lambda point: self._whole_factors(point).sign
        )
