"""Real functions along a curve of bifurcations, whose zeros are points of codimension 2.

Besides the real parts of the other exponents, which a branch has too, a curve has these:

- `Coefficient`, for a cusp, a generalized Hopf point and the like;
- `Slope`, for a double real exponent or multiplier;
- `Resonance`, for a strong resonance on a curve of tori.

Source: Kuznetsov, Elements of Applied Bifurcation Theory (2004).
"""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._bifurcation.normal_form import DEGENERACIES, ROUNDING
from .._continuation.locating import NoZero
from .._continuation.spectra import AnalysedPoint, Spectra
from .._continuation.test_functions import Description, RealPart, TestFunction, Zero
from .._continuation.zeros import Brackets
from .._model.symmetry import Symmetry
from .._newton.solution import Solution
from .._numerics.arrays import Scalar
from .._reporting.status import RESULTS
from .._spectra.exponents import Exponents
from .spectra import CurveSpectra, bounds_stability
from .task import CurveTask

# A coefficient has a pole in a step if it grows to so many times its size at both ends.
_POLE_GROWTH = 10
# The angles of two real multipliers may seem to differ by this many turns in a period.
_SAME_ANGLE = 1e-4
# A test function has at least this relative error, even at a steady state that is exact.
_STEADY_ROUNDING = ROUNDING / 1000
_STRONG_RESONANCES = range(1, 5)  # the orders m of the resonances 1:m


class Measurement(NamedTuple):
    """A measurement is a test function's value, with the size to which its error is relative."""

    value: float
    size: float


@dataclasses.dataclass(eq=False)
class CurveTest(abc.ABC):
    """A curve test is a `TestFunction` that needs no spectrum.

    A subclass gives `kind` and `measure`, and the methods of a `TestFunction` follow from those.
    """

    task: CurveTask

    @abc.abstractmethod
    def kind(self, point: AnalysedPoint) -> str:
        """Name the point of codimension 2 at a zero of this function."""

    @abc.abstractmethod
    def measure(self, point: AnalysedPoint) -> Measurement:
        """Compute the function at a point."""

    def evaluate(self, spectra: Spectra, solution: Solution) -> AnalysedPoint:
        """Compute the terms of the normal form at a solution, and leave its spectrum blank."""
        assert isinstance(spectra, CurveSpectra)
        blank = Exponents.blank(self.task.symmetry.modes, 1, RESULTS.successful)
        return spectra.completed(AnalysedPoint(solution, blank))

    def value(self, point: AnalysedPoint) -> float:
        return self.measure(point).value if self.may_vanish(point) else 0.0

    def error(self, point: AnalysedPoint) -> float:
        if not self.may_vanish(point):
            return np.inf
        return float((_STEADY_ROUNDING + point.solution.error) * self.measure(point).size)

    def sign(self, point: AnalysedPoint) -> int:
        """Return the sign of the value, or 0 if the error leaves it open."""
        value = self.value(point)
        return int(np.sign(value)) if abs(value) > self.error(point) else 0

    def may_vanish(self, point: AnalysedPoint) -> bool:
        """Tell whether the function is defined and finite at a point."""
        return point.critical is not None and bool(np.isfinite(self.measure(point)).all())

    def coincides(self, other: TestFunction, point: AnalysedPoint) -> bool:
        return False

    def describe(
        self, zero: Zero, points: Sequence[AnalysedPoint], zeros: Sequence[Zero], symmetry: Symmetry
    ) -> Description:
        bracket = points[zero.first : zero.last + 1]
        return self.task.describe(
            zero.point.solution.point,
            self.kind(zero.point),
            changes_stability=any(map(bounds_stability, bracket)),
        )


class Coefficient(CurveTest):
    """The coefficient of the normal form vanishes where the bifurcation is degenerate.

    That of a real critical multiplier is not divided by the `Slope`, so it has no pole where the
    slope vanishes.
    """

    def kind(self, point: AnalysedPoint) -> str:
        return DEGENERACIES[self.task.kind]

    def measure(self, point: AnalysedPoint) -> Measurement:
        assert point.critical
        terms = self.task.coefficient_terms
        crossing = self.task.crossing
        slope = point.critical.slope if crossing.half_turns is None else 1
        divisor = slope / crossing.time
        numerator = point.critical.numerators[terms].sum()
        size = point.critical.sizes[terms].sum()
        return Measurement(float((numerator / divisor).real), float(size / np.abs(divisor)))

    def evaluate(self, spectra: Spectra, solution: Solution) -> AnalysedPoint:
        """Compute the terms within a step, and raise `NoZero` if the search is nearing a pole."""
        assert isinstance(spectra, CurveSpectra)
        point = super().evaluate(spectra, solution)
        size_at_ends = max(self.measure(end).size for end in spectra.neighbours if end.critical)
        if not self.may_vanish(point) or abs(self.value(point)) > _POLE_GROWTH * size_at_ends:
            raise NoZero
        return point


class Slope(CurveTest):
    """The slope of the characteristic function vanishes where a real critical root is double."""

    def kind(self, point: AnalysedPoint) -> str:
        return double_exponent_kind(
            steady=point.solution.point.is_steady, half_turns=self.task.crossing.half_turns or 0
        )

    def measure(self, point: AnalysedPoint) -> Measurement:
        assert point.critical
        return Measurement(float(point.critical.slope.real), 1.0)


@dataclasses.dataclass(eq=False)
class Resonance(CurveTest):
    """A resonance test is the critical multiplier's angle, less 2 pi `turns` / `order`."""

    turns: int
    order: int

    def kind(self, point: AnalysedPoint) -> str:
        return f"resonance-1:{self.order}"

    def may_vanish(self, point: AnalysedPoint) -> bool:
        return True

    def measure(self, point: AnalysedPoint) -> Measurement:
        angle = float(point.solution.point.parameter_values[0])
        return Measurement(angle - 2 * np.pi * self.turns / self.order, 1.0)


def curve_tests(task: CurveTask, points: Sequence[AnalysedPoint]) -> list[TestFunction]:
    """List the test functions of this module that apply to a curve through these points."""
    tests: list[TestFunction] = [Coefficient(task), *_resonances(task, points)]
    has_real_multiplier = task.crossing.half_turns is not None
    return [Slope(task), *tests] if has_real_multiplier else tests


def _resonances(task: CurveTask, points: Sequence[AnalysedPoint]) -> list[Resonance]:
    """List the strong resonances that lie within the range of the curve's angle."""
    if task.kind != "torus":
        return []
    rotations = [point.solution.point.parameter_values[0] / (2 * np.pi) for point in points]
    by_rotation: dict[float, Resonance] = {}  # so that 2/4 stays the resonance 1:2
    for order in _STRONG_RESONANCES:
        fewest_turns = math.ceil(order * min(rotations))
        most_turns = math.floor(order * max(rotations))
        for turns in range(fewest_turns, most_turns + 1):
            # On a ring, that power of the eigenfunction resonates only if it is of mode 0.
            if not task.symmetry.aliased(order * int(task.crossing.mode), turns):
                by_rotation.setdefault(turns / order, Resonance(task, turns, order))
    return list(by_rotation.values())


def without_duplicates(
    task: CurveTask, points: Sequence[AnalysedPoint], brackets: Brackets
) -> Brackets:
    """Drop from the brackets each real part that has the same zero as a `Slope`.

    Where the slope vanishes, a second exponent crosses the axis too. The slope is the better test
    function, since a double exponent is ill-conditioned.
    """
    slope_brackets = [
        ends for ends, tests in brackets.items() if any(isinstance(test, Slope) for test in tests)
    ]
    kept = {}
    for (first, last), tests in brackets.items():
        overlaps_slope = any(first < stop and start < last for start, stop in slope_brackets)
        duplicates = [
            test
            for test in tests
            if overlaps_slope and any(_meets_critical(task, test, points[i]) for i in (first, last))
        ]
        kept[first, last] = [test for test in tests if test not in duplicates]
    return kept


def _meets_critical(task: CurveTask, test: TestFunction, point: AnalysedPoint) -> bool:
    """Tell whether a test follows an exponent with the critical one's mode and imaginary part."""
    if not isinstance(test, RealPart):
        return False
    subspace = point.subspaces[test.subspace]
    if test.rank >= len(subspace.modes):
        return False
    gap = (subspace.exponents[test.rank] - task.exponent(point.solution.point).value).imag
    turns = gap * point.solution.time_scale / (2 * np.pi)
    whole_turns = 0 if point.solution.point.is_steady else round(turns)
    mode = task.symmetry.aliased(subspace.modes[test.rank], whole_turns)
    return bool(mode == task.crossing.mode and abs(turns - whole_turns) < _SAME_ANGLE)


def steps_with_poles(task: CurveTask, points: Sequence[AnalysedPoint]) -> list[int]:
    """List the steps in which the coefficient may pass a pole.

    A pole's change of sign would hide that of a zero in the same step. There is a pole at each
    1:3 resonance, and where the determinant of the solve for the mean, whose sign is the point's
    `orientation`, passes through zero.
    """
    threefold = [resonance for resonance in _resonances(task, points) if resonance.order == 3]

    def signs_at(point: AnalysedPoint) -> list[Scalar]:
        orientation = point.critical.orientation if point.critical else 0
        return [orientation, *(resonance.sign(point) for resonance in threefold)]

    signs = np.array([signs_at(point) for point in points])
    return np.flatnonzero((signs[:-1] * signs[1:] < 0).any(axis=1)).tolist()


def double_exponent_kind(*, steady: bool, half_turns: int) -> str:
    """Name the point at which a critical exponent is double, at the angle pi `half_turns`."""
    return "bogdanov-takens" if steady else f"resonance-1:{1 + half_turns % 2}"


def interaction_kind(task: CurveTask, other: Description, *, steady: bool) -> str:
    """Name the point at which an `other` exponent crosses the axis, beside the critical one."""
    kinds = task.kind, other.kind
    if steady:
        by_hopf_count = {0: "mode-interaction", 1: "zero-hopf", 2: "hopf-hopf"}
        return by_hopf_count[kinds.count("hopf")]
    modes = int(task.crossing.mode), other.mode
    has_fold = any(
        kind in ("fold", "branch-point") and not mode
        for kind, mode in zip(kinds, modes, strict=True)
    )
    return "fold-flip" if has_fold and "period-doubling" in kinds else "mode-interaction"
