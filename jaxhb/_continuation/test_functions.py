"""Test functions: real functions along a branch, whose zeros are its bifurcations.

Here they are the real parts of the exponents, sorted within each invariant subspace. Unlike a
determinant, they show which exponent crosses, and they change sign at a double crossing too.

Source: Kuznetsov, Elements of Applied Bifurcation Theory (2004), section 10.2.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._discretisation.point import Point
from .._model.symmetry import Symmetry
from .._newton.solution import Solution
from .._numerics.arrays import Scalar
from .spectra import AnalysedPoint, Spectra

_DEEP = 3.0  # real parts below minus this, per period, all count as the same
_REAL = 1 - 1e-12  # a multiplier is real if the cosine of its angle is larger than this in size
_ON_AXIS = 1e-7  # radians: a multiplier within this, and ten times its error, of the axis is real
_BROKEN_SYMMETRY = 1e-9  # per period: how far rounding in the solution splits a repeated exponent


class Zero(NamedTuple):
    """A zero is where a test function changes sign, between the points `first` and `last`."""

    test: "TestFunction"
    point: AnalysedPoint  # at the zero
    first: int
    last: int
    place: float  # the index of the point before the zero, plus a fraction
    errors: np.ndarray  # of each parameter
    turning: bool  # whether the parameter turns round there
    regular_under_constraint: bool  # whether the branch has a constraint, and keeps its orientation
    tangent: Point  # interpolated, since at a branch point the computed one is arbitrary
    resolved: bool  # false if the zero is located only roughly
    copies: int = 1  # how many test functions vanish together


class Description(NamedTuple):
    """A description holds the fields of a `Bifurcation` that depend on its test function."""

    kind: str
    mode: int
    exponent: complex
    change: int
    multiplicity: int
    changes_stability: bool


class TestFunction(Protocol):
    """A test function is a real function along a branch, which changes sign at a bifurcation."""

    def evaluate(self, spectra: Spectra, solution: Solution) -> AnalysedPoint:
        """Give a solution as much of its spectrum as this function needs."""

    def value(self, point: AnalysedPoint) -> float:
        """Return the function's value, or a finite stand-in where it is not resolved."""

    def error(self, point: AnalysedPoint) -> float:
        """Return the error of `value`, which is infinite for a stand-in."""

    def sign(self, point: AnalysedPoint) -> int:
        """Return the function's sign, or 0 if the error leaves it open."""

    def may_vanish(self, point: AnalysedPoint) -> bool:
        """Tell whether this function could vanish nearby, with no other having to vanish first."""

    def coincides(self, other: "TestFunction", point: AnalysedPoint) -> bool:
        """Tell whether the other function shares the zero that this one has at `point`."""

    def describe(
        self, zero: Zero, points: Sequence[AnalysedPoint], zeros: Sequence[Zero], symmetry: Symmetry
    ) -> Description:
        """Name the bifurcation at a zero. `points` and `zeros` are all those of its piece."""


@dataclasses.dataclass(frozen=True)
class RealPart:
    """The real part of one exponent is a `TestFunction`. Rank 0 is a subspace's rightmost."""

    subspace: int
    rank: int

    def _real(self, point: AnalysedPoint) -> float:
        """Return the real part, or minus infinity if no exponent of this rank was computed."""
        exponents = point.subspaces[self.subspace].exponents
        return float(exponents[self.rank].real) if self.rank < len(exponents) else -np.inf

    def evaluate(self, spectra: Spectra, solution: Solution) -> AnalysedPoint:
        return spectra(solution, self.subspace)

    def value(self, point: AnalysedPoint) -> float:
        return max(self._real(point), -_DEEP / float(point.solution.time_scale))

    def error(self, point: AnalysedPoint) -> float:
        is_resolved = self._real(point) == self.value(point)
        return float(point.subspaces[self.subspace].errors[self.rank]) if is_resolved else np.inf

    def sign(self, point: AnalysedPoint) -> int:
        real = self._real(point)
        ranked = point.subspaces[self.subspace]
        if real == -np.inf:
            return -1 if ranked.complete else 0
        return int(np.sign(real)) if abs(real) > ranked.errors[self.rank] else 0

    def may_vanish(self, point: AnalysedPoint) -> bool:
        return self.rank <= len(point.subspaces[self.subspace].unstable)

    def coincides(self, other: TestFunction, point: AnalysedPoint) -> bool:
        if not isinstance(other, RealPart) or other.subspace != self.subspace:
            return False
        error = point.subspaces[self.subspace].errors[self.rank]
        slack = 2 * error + _BROKEN_SYMMETRY / point.solution.time_scale
        return bool(abs(other._real(point) - self._real(point)) <= slack)

    def describe(
        self, zero: Zero, points: Sequence[AnalysedPoint], zeros: Sequence[Zero], symmetry: Symmetry
    ) -> Description:
        ranked = zero.point.subspaces[self.subspace]
        exponent = complex(ranked.exponents[self.rank])
        mode = int(ranked.modes[self.rank])
        conjugate_mode = int(symmetry.conjugate(np.array(mode)))
        if conjugate_mode < mode:
            exponent = exponent.conjugate()
            mode = conjugate_mode
        kind = _kind_of_crossing(zero, exponent, ranked.errors[self.rank], mode)

        # A subspace that is not its own conjugate also stands for a second, which is not computed.
        is_own_conjugate = self.subspace in symmetry.conjugate(symmetry.modes_in(self.subspace))
        crossing_count = zero.copies if is_own_conjugate else 2 * zero.copies
        # A subspace whose equations are real holds the conjugate of each of its exponents.
        holds_conjugates = is_own_conjugate or symmetry.real
        may_be_complex = kind in ("hopf", "torus") or symmetry.phases > 1
        is_paired = holds_conjugates and may_be_complex and zero.copies % 2 == 0
        return Description(
            kind=kind,
            mode=mode,
            exponent=exponent,
            change=self.sign(points[zero.last]) * crossing_count,
            multiplicity=zero.copies // 2 if is_paired else zero.copies,
            changes_stability=self.rank == 0 and self._others_are_stable(zero, points, zeros),
        )

    def _others_are_stable(
        self, zero: Zero, points: Sequence[AnalysedPoint], zeros: Sequence[Zero]
    ) -> bool:
        """Tell whether the leading exponent of every other subspace is stable at this zero."""
        before = points[zero.first]
        # Each zero between that point and this zero has changed the sign of its test function.
        passed = [other.test for other in zeros if zero.first < other.place < zero.place]
        leading = (RealPart(subspace, 0) for subspace in range(len(before.subspaces)))
        others = (test for test in leading if test != self)
        return all(test.sign(before) * (-1) ** passed.count(test) < 0 for test in others)


def are_independent(first: TestFunction, second: TestFunction) -> bool:
    """Tell whether two test functions surely never coincide, as those of two subspaces do not."""
    if isinstance(first, RealPart) and isinstance(second, RealPart):
        return first.subspace != second.subspace
    return False


def _kind_of_crossing(zero: Zero, exponent: complex, error: Scalar, mode: int) -> str:
    """Name the bifurcation at which this exponent, which has this error, crosses the axis."""
    solution = zero.point.solution
    angle = abs(exponent.imag) * solution.time_scale  # of the multiplier
    slack = _ON_AXIS + 10 * error * solution.time_scale
    if angle < slack:
        # Under a condition the branch need not turn at a fold, but it is regular there.
        is_fold = mode == 0 and (zero.turning or zero.regular_under_constraint)
        return "fold" if is_fold else "branch-point"
    if solution.point.is_steady:
        return "hopf"
    return "period-doubling" if np.pi - angle < slack else "torus"


def _most_unstable(points: Sequence[AnalysedPoint], subspace: int) -> int:
    """Return the largest number of unstable exponents that a subspace has at any of the points."""
    return max(len(point.subspaces[subspace].unstable) for point in points)


def test_functions(points: Sequence[AnalysedPoint]) -> list[TestFunction]:
    """List the real parts to watch: in each subspace, all that are ever unstable, and one more."""
    return [
        RealPart(subspace, rank)
        for subspace in range(len(points[0].subspaces))
        for rank in range(1 + _most_unstable(points, subspace))
    ]


def crosses(spectra: Spectra, first: Solution, second: Solution) -> bool:
    """Tell whether an exponent that keeps the symmetry changes sign between two solutions."""
    before = spectra(first, 0)
    after = spectra(second, 0)
    tests = [RealPart(0, rank) for rank in range(_most_unstable([before, after], 0))]
    return any(test.sign(before) * test.sign(after) < 0 for test in tests)


def flipped_intervals(points: Sequence[AnalysedPoint]) -> list[int]:
    """List the steps in which two crossings may cancel in the count of unstable exponents.

    Either a real multiplier has changed sign, and so has passed both 1 and -1. Or a real one has
    crossed one way and a complex pair the other, as beside a zero-Hopf point.
    """
    changes = np.diff([_multiplier_counts(point) for point in points], axis=0)
    total_change = changes[..., 0]  # shape (step, subspace)
    changes_by_sign = changes[..., 1:]
    real_change = changes_by_sign.sum(axis=-1)
    complex_change = total_change - real_change
    has_changed_sign = (total_change == 0) & (changes_by_sign % 2).all(axis=-1)
    has_opposed_pair = (real_change % 2 == 1) & (real_change * complex_change < 0)
    return np.flatnonzero((has_changed_sign | has_opposed_pair).any(axis=1)).tolist()


def _multiplier_counts(point: AnalysedPoint) -> list[list[int]]:
    """Count the unstable multipliers of each subspace: all, those above 1, and those below -1."""
    counts = []
    for ranked in point.subspaces:
        cosines = np.cos(ranked.unstable.imag * point.solution.time_scale)
        counts.append([len(cosines), int(np.sum(cosines > _REAL)), int(np.sum(cosines < -_REAL))])
    return counts
