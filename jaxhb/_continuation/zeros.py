"""The zeros of test functions: making sure that none hides in a step, and bracketing each."""

import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._discretisation.metric import Metric
from .._reporting.status import RESULTS
from .arc import COINCIDENT, FLAT_SLOPE
from .locating import NoZero, ZeroSearch, approach_together
from .spectra import AnalysedPoint, Spectra
from .test_functions import TestFunction, Zero, are_independent

if TYPE_CHECKING:
    from concurrent.futures import Executor

_ABOVE_NOISE = 8  # times its error, by which a test function must sag to be looked into
_LEVEL = 0.1  # of its change across a zero: a smaller slope of the parameter counts as a turn
_ROUNDING = 1e-13  # of its range: the least error of a parameter
_SOLUTION_SHARE = 1e-2  # of the solution's error, which adds to a parameter's relative error
_WITHIN_TOL = 10  # times `tol`: a zero with a smaller error is resolved
_NARROWED = 0.1  # of its step: a search that leaves more has not narrowed the step

# The test functions that change sign between two points are keyed by the indices of those points.
Brackets = dict[tuple[int, int], list[TestFunction]]


def suspicious_intervals(
    points: Sequence[AnalysedPoint], tests: Sequence[TestFunction], metric: Metric
) -> list[int]:
    """List the steps in which a test function could reach zero and come back unseen.

    The function's change of slope at either end of a step bounds how far it can bulge within. Two
    exponents that cross in opposite directions show as a kink, which is a change of slope too.
    """
    if len(points) < 3:
        return list(range(len(points) - 1))
    # Each array has a row for each point or each step, and a column for each test function.
    steps = itertools.pairwise(point.solution.point for point in points)
    lengths = np.array([[metric.norm(last - first)] for first, last in steps])
    test_values = np.array([[_watched_value(test, point) for test in tests] for point in points])
    errors = np.array([[test.error(point) for test in tests] for point in points])
    at_first = test_values[:-1]
    at_last = test_values[1:]

    # Within each step the function is modelled by a parabola, which is sampled for its lowest size.
    sag = _sag(test_values, lengths)
    places = np.linspace(0, 1, 11)[1:-1, None, None]
    chord = np.abs(at_first) * (1 - places) + np.abs(at_last) * places
    lowest = (chord - 2 * sag * places * (1 - places)).min(axis=0)

    noise = np.nan_to_num(errors, posinf=0)
    is_visible = sag > _ABOVE_NOISE * np.maximum(noise[:-1], noise[1:])
    is_visible &= np.minimum(errors[:-1], errors[1:]) < np.inf  # two stand-ins have no shape
    may_hide_zero = (at_first * at_last > 0) & (lowest < 0) & is_visible
    is_solved = np.array([point.exponents.code == RESULTS.successful for point in points])
    return np.flatnonzero(may_hide_zero.any(axis=1) & is_solved[:-1] & is_solved[1:]).tolist()


def _watched_value(test: TestFunction, point: AnalysedPoint) -> float:
    return test.value(point) if test.may_vanish(point) else np.nan


def _sag(test_values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Estimate how far each function may sag towards zero within each step.

    The estimate is the larger second derivative at the two ends, times the square of the length.
    """
    slopes = np.diff(test_values, axis=0) / lengths
    curvatures = 2 * np.diff(slopes, axis=0) / (lengths[1:] + lengths[:-1])
    curvatures = np.pad(curvatures, ((1, 1), (0, 0)), mode="edge")
    # Only a bend away from the axis makes the curve sag towards the axis between the ends.
    signs = np.sign(test_values[:-1])
    away_from_axis = np.fmax(signs * curvatures[:-1], signs * curvatures[1:])
    return np.fmax(away_from_axis, 0) * lengths**2


def brackets(points: Sequence[AnalysedPoint], tests: Sequence[TestFunction]) -> Brackets:
    """Find the pairs of points where a test function has opposite signs, and no sign between."""
    by_ends: Brackets = {}
    for test in tests:
        signs = [test.sign(point) for point in points]
        decided = [index for index, sign in enumerate(signs) if sign]
        for first, last in itertools.pairwise(decided):
            if signs[first] != signs[last]:
                by_ends.setdefault((first, last), []).append(test)
    return dict(sorted(by_ends.items()))


def locate(
    points: Sequence[AnalysedPoint],
    waiting: Brackets,
    metric: Metric,
    spectra: Spectra,
    executor: "Executor",
) -> Iterator[tuple[Zero | None, bool]]:
    """Yield the zeros in all brackets as they are found, each with whether it finishes its bracket.

    Zeros that coincide are one, so a test function waits for any before it in its bracket that
    could share its zero. `None` stands for a change of sign that is no zero.
    """
    waiting = {ends: list(tests) for ends, tests in waiting.items() if tests}
    while waiting:
        changes = [
            _SignChange(points, first, last, test, metric, spectra)
            for (first, last), tests in waiting.items()
            for index, test in enumerate(tests)
            if all(are_independent(earlier, test) for earlier in tests[:index])
        ]
        approach_together([change.search for change in changes if change.search])
        for change, zero in zip(changes, executor.map(_SignChange.zero, changes), strict=True):
            ends = change.first, change.last
            tests = waiting[ends]
            others = [test for test in tests if test is not change.test]
            if zero:
                others = [test for test in others if not zero.test.coincides(test, zero.point)]
                zero = zero._replace(copies=len(tests) - len(others))
            waiting[ends] = others
            yield zero, not others
        waiting = {ends: tests for ends, tests in waiting.items() if tests}


class _SignChange:
    """A sign change is that of one test function, between the points `first` and `last`.

    Attributes:
        index: The function's value changes sign in the step from this point to the next.
        search: The search in that step, or `None` if the function is unresolved within the bracket.
    """

    def __init__(
        self,
        points: Sequence[AnalysedPoint],
        first: int,
        last: int,
        test: TestFunction,
        metric: Metric,
        spectra: Spectra,
    ) -> None:
        self.points = points
        self.first = first
        self.last = last
        self.test = test
        self.metric = metric
        self.family = spectra.family
        self.index = next(
            index
            for index in range(first, last)
            if test.value(points[index]) * test.value(points[index + 1]) <= 0
        )
        self.search = None
        if all(test.error(point) < np.inf for point in points[first + 1 : last]):
            before, after = points[self.index : self.index + 2]
            outer = self.index - 1, self.index + 2
            beside = [points[index] if 0 <= index < len(points) else None for index in outer]
            self.search = ZeroSearch(test, before, after, beside, metric, spectra)

    def zero(self) -> Zero | None:
        """Locate the zero. Return `None` if the sign changes through a pole or a jump."""
        if self.search is None:
            return self._somewhere_within()
        try:
            return self._located(self.search)
        except NoZero:
            return None

    def _located(self, search: ZeroSearch) -> Zero:
        """Run the search to its end, and turn its location into a zero."""
        arc = search.arc
        point, place, place_error = search.run()
        solution = point.solution
        moves = [arc(place + offset) - arc(place) for offset in (-place_error, place_error)]
        errors = np.max([np.abs(move.parameter_values) for move in moves], axis=0)
        errors += self.metric.unit * (_ROUNDING + _SOLUTION_SHARE * solution.error)
        # Truncation moves the branch itself.
        errors += 2 * np.abs(solution.correction.parameter_values)
        return Zero(
            test=self.test,
            point=point,
            first=self.first,
            last=self.last,
            place=self.index + place,
            errors=errors,
            turning=self._turns_at(point, place_error, arc.metric),
            regular_under_constraint=self._is_regular_under_constraint(),
            tangent=arc.tangent(place),
            resolved=self._is_resolved(errors, place_error),
        )

    def _somewhere_within(self) -> Zero:
        """Make a zero from the bracket alone, where rounding hides the function, as in a canard."""
        first = self.points[self.first]
        last = self.points[self.last]
        bracket = self.points[self.first : self.last + 1]
        parameter_values = [point.solution.point.parameter_values for point in bracket]
        errors = np.ptp(parameter_values, axis=0) + COINCIDENT * self.metric.unit
        positive_end = max(first, last, key=self.test.value)
        first_slope = first.solution.tangent.last_parameter
        last_slope = last.solution.tangent.last_parameter
        return Zero(
            test=self.test,
            point=positive_end,
            first=self.first,
            last=self.last,
            place=(self.first + self.last) / 2,
            errors=errors,
            turning=first_slope * last_slope < 0,
            regular_under_constraint=self._is_regular_under_constraint(),
            tangent=positive_end.solution.tangent,
            resolved=self._is_resolved(errors, place_error=1.0),
        )

    def _turns_at(self, point: AnalysedPoint, place_error: float, local_metric: Metric) -> bool:
        """Tell whether the parameter is level at the point of the zero, and turns round there."""

        def slope_at(point: AnalysedPoint) -> float:
            direction = local_metric.direction(point.solution.tangent)
            return float((direction.parameter_values / self.metric.unit)[-1])

        def first_clear_slope(outwards: Sequence[AnalysedPoint]) -> float:
            # Along a canard the parameter stands still, and only further out does it show its way.
            slopes = map(slope_at, outwards)
            return next((slope for slope in slopes if abs(slope) > FLAT_SLOPE), 0.0)

        before = first_clear_slope(self.points[self.first :: -1])
        at_zero = slope_at(point)
        after = first_clear_slope(self.points[self.last :])
        largest_level_slope = (_LEVEL + place_error) * np.ptp([before, at_zero, after])
        return bool(before * after < 0 and abs(at_zero) < largest_level_slope)

    def _is_regular_under_constraint(self) -> bool:
        """Tell whether the branch has a constraint, and one orientation on both sides of the zero.

        The orientation is the sign of the bordered Jacobian's determinant. It changes where two
        branches cross.
        """
        before = self.points[self.first].solution.orientation
        after = self.points[self.last].solution.orientation
        return bool(self.family.constraint and before * after > 0)

    def _is_resolved(self, errors: np.ndarray, place_error: float) -> bool:
        """Tell whether a zero is well located, given the errors of its parameters and of its place.

        A slow crossing cannot meet `tol`. It counts if the search has narrowed its step, and has
        found at least half of the digits.
        """
        tol = self.family.tol
        share_of_range = (errors / self.metric.unit)[self.family.in_model].max()
        is_narrowed = place_error < _NARROWED and share_of_range <= tol**0.5
        return bool(is_narrowed or share_of_range <= _WITHIN_TOL * tol)
