"""The ways in which a branch can end before it reaches a bound.

Distances are in the branch's metric, and changes of the parameter are shares of its range.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._discretisation import phase_conditions
from .._discretisation.metric import Metric
from .._discretisation.point import Point
from .._newton.problem import Family
from .._newton.solution import Solution
from .._reporting.status import FAULTS_OF_THE_MODEL, RESULTS
from .arc import COINCIDENT, Arc

JUNCTIONS = "hopf", "joined-branch"  # the reasons of the ends that lie on another branch
# Beyond these ends there is no solution, so the status that they give is no failure of the method.
_NATURAL_ENDS = {RESULTS.unbounded_period: "unbounded-period", RESULTS.invalid_delay: "zero-delay"}
_GAUSS_NEWTON_ITERATIONS = 4  # towards the place on a step that is nearest to the start


class End(NamedTuple):
    """An end says why a branch stops, at which value of its parameter, and with which status."""

    reason: str
    value: float
    result: RESULTS = RESULTS.successful

    @classmethod
    def because(cls, result: RESULTS, last: Solution) -> "End":
        """Make the end of a branch that goes no further than `last`, with this status."""
        return cls(_NATURAL_ENDS.get(result, "failure"), last.point.last_parameter, result)


Ending = tuple[list[Solution], End]  # the last solutions of a branch, and why there are no more


def is_complete(reasons: Sequence[str]) -> bool:
    """Tell whether a branch whose ends have these reasons was followed as far as it goes."""
    return "failure" not in reasons and "interrupted" not in reasons


def has_failed(result: RESULTS, reasons: Sequence[str]) -> bool:
    """Tell whether a branch's status says more than that it ends where its solutions do."""
    ends_naturally = _NATURAL_ENDS.get(result) in reasons and is_complete(reasons)
    return result != RESULTS.successful and not ends_naturally


def status_lines(result: RESULTS, reasons: Sequence[str]) -> list[str]:
    """Write what a table says of the status of a branch whose ends have these reasons."""
    if has_failed(result, reasons):
        return [f"Incomplete: {result.message}"]
    if result == RESULTS.invalid_delay:
        return ["A delay falls to zero, and beyond that the equations would read the future."]
    return [result.message] if result else []


class EndCriteria(NamedTuple):
    """The criteria say when a branch counts as tangled, unbounded or closed."""

    # A branch is tangled after so many folds that reach no new value of the parameter.
    most_idle_folds: int = 12
    # A value is new this far beyond those so far. Less may be only a step that lands nearer a fold.
    new_value: float = 1e-3

    # The state diverges if its scale grows by a factor while no step moves the parameter.
    still: float = 1e-10  # a smaller change of the parameter is no move
    steady_growth: float = 2
    orbit_growth: float = 1000  # which is beyond any canard
    # The same test explains a branch that has been lost, with these numbers.
    nearly_still: float = 1e-3
    lost_steady_growth: float = 100
    lost_orbit_growth: float = 1e4

    # The period T diverges if the parameter changes by less than a slope times the change in log T.
    stalled_slope: float = 1e-3  # which suffices once T has grown by `stalled_period`
    stalled_period: float = 100
    homoclinic_slope: float = 1e-7  # which suffices if the orbit also nears a saddle
    # The least speed on an orbit, over the greatest, shows how near it is to a saddle.
    speed_at_rest: float = 1e-5
    speed_slowing: float = 1e-2

    # A step closes a loop if it passes within these shares of its length from the start.
    arc_near_start: float = 0.05
    solution_at_start: float = 2e-3


DEFAULT_CRITERIA = EndCriteria()


class EndDetector:
    """An end detector watches the steps from `start`, and says when the branch has ended.

    A subclass knows the junctions, where the branch meets another. In every method, `here` is the
    last solution on the branch, and `new` is the one that a step from there has found.
    """

    def __init__(
        self,
        family: Family,
        metric: Metric,
        start: Solution,
        criteria: EndCriteria = DEFAULT_CRITERIA,
    ) -> None:
        self.family = family
        self.metric = metric  # the follower widens it as the branch grows
        self.start = start
        self._criteria = criteria
        # The parameters have covered this interval, and have folded so often since it last grew.
        self._lowest = self._highest = self._place(start.point)
        self._idle_folds = 0
        self._scales = [(start, metric.scale)]  # each solution so far, with the metric's scale then
        self._scale_at_last_move = metric.scale

    def junction(self, here: Solution, new: Solution) -> Ending | None:
        """End the branch if this step passes a point beyond which it would only retrace itself."""
        return None

    def junction_ahead(self, here: Solution) -> Ending | None:
        """End the branch if a junction that is too singular to step across lies just ahead."""
        return None

    def within(self, here: Solution, new: Solution, *, may_close: bool) -> Ending | None:
        """Record a step, and return the ending if the branch ends within it.

        `may_close` is false for the first few steps, which lie near the start in any case.
        """
        self._scales.append((here, self.metric.scale))
        if may_close and (closing := self._closing(here, new)):
            return [closing], End("closed-loop", closing.point.last_parameter)
        if junction := self.junction(here, new):
            # Far out, rounding can turn the parameter round, which looks like a junction.
            escape = self._escape(here)
            return ([], escape) if escape else junction
        if self._period_diverges(here, new):
            return [new], End.because(RESULTS.unbounded_period, new)
        if self._state_diverges(here, new):
            return [new], End.because(RESULTS.unbounded_state, new)
        return None

    def lost(self, here: Solution, cause: RESULTS) -> Ending:
        """Explain why no step from here succeeds. `cause` is the status of the failed steps."""
        if cause not in FAULTS_OF_THE_MODEL and self._nears_saddle(here):
            cause = RESULTS.unbounded_period
        end = self._escape(here) or End.because(cause, here)
        return self.junction_ahead(here) or ([], end)

    def is_tangled(self, before: Solution, here: Solution) -> bool:
        """Record any fold in this step, and tell whether too many folds have led nowhere new.

        A network's unstable branch can wind through exponentially many states.
        """
        place = self._place(here.point)
        margin = self._criteria.new_value
        if np.any((place < self._lowest - margin) | (place > self._highest + margin)):
            self._lowest = np.minimum(self._lowest, place)
            self._highest = np.maximum(self._highest, place)
            self._idle_folds = 0
        turns = self._place(before.tangent) @ self._place(here.tangent) < 0
        # Where the parameter stands still, the sign of its slope is rounding error.
        if turns and self.moved(before, here) > COINCIDENT:
            self._idle_folds += 1
        return self._idle_folds >= self._criteria.most_idle_folds

    def moved(self, here: Solution, new: Solution) -> float:
        """Return the largest share of its range by which a parameter differs between solutions."""
        return float(np.abs(self._place(new.point) - self._place(here.point)).max())

    def _place(self, point: Point) -> np.ndarray:
        """Return the model's parameters at a point or in a tangent, in units of their ranges."""
        return np.asarray(point.parameter_values / self.metric.unit)[self.family.in_model]

    def _state_diverges(self, here: Solution, new: Solution) -> bool:
        """Tell whether the state has grown a great deal since the parameter last moved."""
        criteria = self._criteria
        if self.moved(here, new) > criteria.still:
            self._scale_at_last_move = self.metric.scale
        growth = (self.metric.scale / self._scale_at_last_move).max()
        most_growth = criteria.steady_growth if new.point.is_steady else criteria.orbit_growth
        return bool(growth > most_growth)

    def _period_diverges(self, here: Solution, new: Solution) -> bool:
        """Tell whether the period grows at a fixed parameter, as the orbit halts or nears a saddle.

        The period does so in a canard too, but there the orbit gets no slower, and the branch goes
        on.
        """
        criteria = self._criteria
        log_first = float(self.start.point.log_period)
        log_here = float(here.point.log_period)
        log_new = float(new.point.log_period)
        moved = self.moved(here, new)
        is_very_long = log_new > log_first + np.log(criteria.stalled_period)
        if is_very_long and moved < criteria.stalled_slope * (log_new - log_here):
            return True
        # Growth counts only once the period is well above that of the start.
        log_growth = log_new - max(log_here, log_first + 0.5)
        if moved >= criteria.homoclinic_slope * log_growth:
            return False
        old_speed = _least_speed(here.point, self.metric)
        new_speed = _least_speed(new.point, self.metric)
        if new_speed < criteria.speed_at_rest:
            return True
        return new_speed < min(criteria.speed_slowing, old_speed * np.exp(-2 * log_growth))

    def _nears_saddle(self, here: Solution) -> bool:
        """Tell whether a lost orbit was lingering ever longer at a nearly fixed parameter."""
        if not here.point.has_free_phase:
            return False
        parameter_slope = np.abs(self._place(here.tangent)).max()
        return bool(
            parameter_slope < self._criteria.stalled_slope * here.tangent.log_period
            and _least_speed(here.point, self.metric) < self._criteria.speed_slowing
        )

    def _escape(self, here: Solution) -> End | None:
        """End the branch as unbounded, if its state has grown far at a nearly fixed parameter."""
        criteria = self._criteria
        growth = np.ones(1)
        for earlier, scale in reversed(self._scales):
            if self.moved(earlier, here) > criteria.nearly_still:
                break
            growth = np.divide(self.metric.scale, scale)
        is_steady = here.point.is_steady
        most_growth = criteria.lost_steady_growth if is_steady else criteria.lost_orbit_growth
        return End.because(RESULTS.unbounded_state, here) if growth.max() > most_growth else None

    def _closing(self, here: Solution, new: Solution) -> Solution | None:
        """Return the solution within this step that is the start again, if there is one."""
        metric = self.metric

        def in_phase(point: Point, other: Point) -> Point:
            return phase_conditions.in_phase(point, other, metric, self.family.system.is_angle)

        if self.moved(here, self.start) > metric.norm(new.point - here.point):
            return None
        # Gauss-Newton finds the place on the arc, and the phase of the start, that are nearest.
        arc = Arc.between(metric, here, new)
        place = 0.5
        start = in_phase(self.start.point, arc(place))
        for _ in range(_GAUSS_NEWTON_ITERATIONS):
            tangent = arc.tangent(place)
            place += float(metric.inner(start - arc(place), tangent) / metric.norm(tangent) ** 2)
            if not -1 < place < 2:
                return None
            start = in_phase(start, arc(place))
        if not 0 < place <= 1:
            return None
        if arc.distance(start, place) > self._criteria.arc_near_start * arc.length:
            return None
        solution = arc.solve(self.family, place)
        if solution is None:
            return None
        gap = metric.norm(in_phase(start, solution.point) - solution.point)
        largest_gap = self._criteria.solution_at_start * arc.length + 100 * self.family.tol
        return solution if gap < largest_gap else None


def _least_speed(point: Point, metric: Metric) -> float:
    """Return the least speed on an orbit, as a share of the greatest."""
    speeds = np.abs(point.velocity / metric.scale[:, None]).max(axis=(0, 1))
    return speeds.min() / speeds.max()
