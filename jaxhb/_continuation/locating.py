"""Locating the zero of a test function within one step.

The zero is sought along the step's cubic arc, solving at every trial *place*: a share of the step,
from 0 to 1. The first places are the zeros of polynomials through the nearest values, which mostly
suffice. Those of all the crossings on a branch are solved together. Then Brent's method runs.

Source: Brent, Algorithms for Minimization without Derivatives (1973), chapter 4.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from .._discretisation.metric import Metric
from .._newton.solution import Solution
from .._numerics.batching import grouped
from .._reporting.status import RESULTS
from .._spectra.exponents import absolute_tolerance
from .arc import Arc, take_together, takes_batches
from .spectra import AnalysedPoint, Spectra, Wanted, spectra_together
from .test_functions import RealPart, TestFunction

_INTERPOLATIONS = 4  # places from interpolation, before Brent's method takes over
_MOST_NODES = 5  # of an interpolant: the four points round a step, and the first trial
_BRENT_ITERATIONS = 40  # at most
_BRENT_TOL = 1e-11  # of a step
_CLOSED = 1e-6  # of a step: a bracket this narrow has closed
_LEFT_OVER = 1e-2  # of a function's values at the ends: one that stays larger has no zero
_BESIDE = np.array([-0.04, -0.02, 0.02, 0.04])  # shares of a step, around a singular point


class SearchTuning(NamedTuple):
    """The tuning says when a search has reached its zero, and when it has met a singular point."""

    # A test function below this share of `tol` is zero, if its own error is no smaller.
    small_enough: float = 0.03
    # A slope between places that are nearer than this would be noise.
    distinct_places: float = 1e-3
    # A solution is singular if its error is over so many times that at the ends of the step.
    degraded: float = 100
    # A further error of this share of `tol` is allowed, since it needs no explanation.
    harmless: float = 1e-3


DEFAULT_TUNING = SearchTuning()


class NoZero(Exception):
    """A test function changes sign through a pole or a jump."""


class _Unsolved(Exception):
    """There is no solution at a trial place. The nearest so far must do, and its error says so."""


class Location(NamedTuple):
    """A location says where a zero lies in its step. Both numbers are shares of that step."""

    point: AnalysedPoint
    place: float
    error: float


class ZeroSearch:
    """A search finds the zero of a test function that changes sign between two points.

    `run` does all the work. A caller that batches several searches may first ask each for its
    `next_place`, and put the point that it has solved there into `prepared`.
    """

    def __init__(
        self,
        test: TestFunction,
        before: AnalysedPoint,
        after: AnalysedPoint,
        beside: Sequence[AnalysedPoint | None],
        metric: Metric,
        spectra: Spectra,
        tuning: SearchTuning = DEFAULT_TUNING,
    ) -> None:
        """Set up the search in the step from `before` to `after`.

        `beside` holds the point that precedes the step and the one that follows, or `None` for each
        that does not exist.
        """
        self.test = test
        self.tuning = tuning
        self.arc = Arc.local(metric, before.solution, after.solution)
        self.spectra = spectra.between(before, after)
        self.family = spectra.family
        self.tried = {0.0: before, 1.0: after}  # by place
        self.prepared: dict[float, AnalysedPoint] = {}  # by a batch, and not yet tried
        self.singular: set[float] = set()  # the places at which Newton's method lost accuracy
        usual_error = max(before.solution.error, after.solution.error)
        self.largest_error = tuning.degraded * usual_error + tuning.harmless * self.family.tol
        # A spectrum of one subspace lacks the check on the trivial exponent, so the error that this
        # check found at the ends is added.
        defect = before.exponents.defect + after.exponents.defect
        self.defect = float(defect) if isinstance(test, RealPart) else 0.0
        self._places = _approach_zero(self._value, self._values_beside(beside))

    def _values_beside(self, beside: Sequence[AnalysedPoint | None]) -> dict[float, float]:
        """Return the test function outside the step, keyed by places below 0 and above 1."""
        test_values = {}
        for end, side, point in zip((0.0, 1.0), (-1, 1), beside, strict=True):
            if point and self.test.error(point) < np.inf:
                chord = point.solution.point - self.tried[end].solution.point
                place = end + side * float(self.arc.metric.norm(chord) / self.arc.length)
                test_values[place] = self.test.value(point)
        return test_values

    def next_place(self) -> float | None:
        """Advance to the next place from interpolation, or finish the search and return `None`."""
        try:
            return next(self._places, None)
        except _Unsolved:
            return None

    @property
    def takes_batches(self) -> bool:
        """A search for a crossing can have its trials solved in batches, if its system is small."""
        return isinstance(self.test, RealPart) and takes_batches(self.family, self.arc.start)

    def is_regular(self, solution: Solution, place: float) -> bool:
        """Tell whether a solution lies on the arc, and is about as accurate as the arc's ends."""
        return self.arc.holds(solution, place) and bool(solution.error <= self.largest_error)

    def run(self) -> Location:
        """Take the search to its end, from wherever it has got to.

        Raises:
            NoZero: If the test function jumps, unless it is the real part of an exponent.
        """
        while self.next_place() is not None:
            pass
        best = self._best_trial()
        test_values = {place: self.test.value(point) for place, point in self.tried.items()}
        is_zero = abs(test_values[best.place]) <= self.test.error(best.point) < np.inf
        if not is_zero and _jumps(test_values):
            if not isinstance(self.test, RealPart):
                raise NoZero
            return best._replace(error=1.0)  # stability changes, but no exponent is seen to cross
        if best.place in self.singular:
            with contextlib.suppress(_Unsolved):
                return self._checked_from_beside(best)
        return best

    def _point(self, place: float) -> AnalysedPoint:
        """Return the point at a place, solving for it unless it is known or prepared."""
        if place in self.prepared:
            self.tried[place] = self.prepared.pop(place)
        if place not in self.tried:
            solution = self.arc.solve(self.family, place)
            if solution is None or solution.error > self.largest_error:
                self.singular.add(place)
            if solution is None:
                solution = self.arc.solve_singular(self.family, place)
            if solution is None:
                raise _Unsolved
            self.tried[place] = self.test.evaluate(self.spectra, solution)
        return self.tried[place]

    def _value(self, place: float) -> float:
        """Return the test function at a place, or exactly zero if a new trial is near enough."""
        if place in self.tried:
            return self.test.value(self.tried[place])
        point = self._point(place)
        negligible = np.nan_to_num(self.test.error(point), posinf=0)
        if point.exponents.code == RESULTS.successful:
            tol = absolute_tolerance(self.family.tol, point.solution)
            negligible = min(negligible, self.tuning.small_enough * tol)
        value = self.test.value(point)
        return value if abs(value) > negligible else 0.0

    def _best_trial(self) -> Location:
        """Pick the trial with the smallest test function, and estimate its error from a secant."""
        test = self.test
        tried = self.tried

        def badness(place: float) -> tuple[bool, float]:
            is_unresolved = test.error(tried[place]) == np.inf
            return is_unresolved, abs(test.value(tried[place]))

        best = min(tried, key=badness)
        point = tried[best]
        distinct = (place for place in tried if abs(place - best) > self.tuning.distinct_places)
        neighbour = min(distinct, key=lambda place: abs(place - best))
        slope = abs(test.value(tried[neighbour]) - test.value(point)) / abs(neighbour - best)
        miss = abs(test.value(point)) + test.error(point) + self.defect
        error = float(miss / slope) if miss < slope else 1.0
        return Location(point, best, error)

    def _checked_from_beside(self, location: Location) -> Location:
        """Check a singular location against the regular points beside it, and move it if need be.

        At a singular point a test function can magnify the error of the solution, as a double root
        does by its square root. The zero of a cubic through the points beside it may then be
        better.
        """
        places = (location.place + _BESIDE).tolist()
        _prepare([(self, place) for place in places])
        points = [self._point(place) for place in places]
        test_values = [self.test.value(point) for point in points]
        cubic = np.polynomial.Polynomial.fit(_BESIDE, test_values, 3).convert()
        slope = cubic.deriv()(0.0)
        if not slope:
            return location
        shift = -cubic(0.0) / slope
        inner_offset, outer_offset = _BESIDE[-2:]
        # The cubic's highest term stands for those that it lacks.
        truncation = abs(cubic.deriv(3)(0.0)) / 6 * outer_offset * inner_offset**2
        noise = 2 * max(map(self.test.error, points)) + self.defect
        error = float((truncation + noise) / abs(slope) + shift**2)
        is_accurate = location.point.solution.error <= self.largest_error
        if is_accurate and abs(shift) <= error + location.error:
            return location
        if abs(shift) > inner_offset:
            return location._replace(error=1.0)
        place = location.place + float(shift)
        solution = self.arc.solve_singular(self.family, place)
        if solution is None:
            return location._replace(error=abs(float(shift)) + error)
        return Location(self.test.evaluate(self.spectra, solution), place, error)


def approach_together(searches: Sequence[ZeroSearch]) -> None:
    """Take the first trials of the searches for crossings in rounds, with a batch for each round.

    A trial that is not regular is left for its own search to repeat.
    """
    active = [search for search in searches if search.takes_batches]
    while len(active) > 1:
        next_places = [(search, search.next_place()) for search in active]
        active = _prepare([(search, place) for search, place in next_places if place is not None])


def _prepare(trials: Sequence[tuple[ZeroSearch, float]]) -> list[ZeroSearch]:
    """Prepare the point of each search at its place, in batches, and list the searches so served.

    A search that takes no batches is passed over, and so is a solution that is not regular.
    """
    regular = []
    batched = [(search, place) for search, place in trials if search.takes_batches]
    for group in grouped(batched, lambda trial: trial[0].arc.start.basis):
        family = group[0][0].family
        solutions = take_together(family, [search.arc.trial(place) for search, place in group])
        for (search, place), solution in zip(group, solutions, strict=True):
            if search.is_regular(solution, place):
                regular.append((search, place, solution))
    wanted = [
        Wanted(search.spectra, solution, cast(RealPart, search.test).subspace)
        for search, _, solution in regular
    ]
    for (search, place, _), point in zip(regular, spectra_together(wanted), strict=True):
        search.prepared[place] = point
        search.spectra.steps = point.exponents.steps
    return [search for search, _, _ in regular]


def _approach_zero(
    function: Callable[[float], float], beside: Mapping[float, float]
) -> Iterator[float]:
    """Call a function that changes sign between 0 and 1, until it gives exactly zero.

    Brent's method also stops once its bracket has closed. `beside` holds values that are known
    outside the interval. Each place that comes from interpolation is yielded before it is tried.
    """
    known = {**beside, 0.0: function(0.0), 1.0: function(1.0)}
    lo, hi = 0.0, 1.0
    place = 0.5
    for _ in range(_INTERPOLATIONS):
        roots = _roots_of_interpolant(known, place)
        inside = roots.real[(roots.imag == 0) & (lo < roots.real) & (roots.real < hi)]
        if len(inside) != 1:
            break
        place = float(inside[0])
        yield place
        value = function(place)
        if not value:
            return
        known[place] = value
        if np.sign(value) == np.sign(known[0.0]):
            lo = place
        else:
            hi = place
    from scipy.optimize import brentq  # slow to import

    brentq(function, lo, hi, xtol=_BRENT_TOL, maxiter=_BRENT_ITERATIONS, disp=False)


def _roots_of_interpolant(known: Mapping[float, float], centre: float) -> np.ndarray:
    """Return the roots of the polynomial through the known values nearest to `centre`."""
    nearest = sorted(known, key=lambda place: abs(place - centre))[:_MOST_NODES]
    offsets = np.array(nearest) - centre
    coefficients, *_ = np.linalg.lstsq(np.vander(offsets), [known[place] for place in nearest])
    return centre + np.roots(np.nan_to_num(coefficients))


def _jumps(test_values: Mapping[float, float]) -> bool:
    """Tell whether a function stays far from zero on both sides of a bracket that has closed."""
    near_zero = _LEFT_OVER * min(abs(test_values[0.0]), abs(test_values[1.0]))
    if min(map(abs, test_values.values())) <= near_zero:
        return False
    return any(
        test_values[lo] * test_values[hi] < 0 and hi - lo < _CLOSED
        for lo, hi in itertools.pairwise(sorted(test_values))
    )
