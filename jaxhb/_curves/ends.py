"""Where a curve of bifurcations ends on another.

At each such point the defining equations are singular, and beyond it they give only the mirror
image of what came before: the conjugate exponent, or the same orbit shifted in time. There are two
cases:

- The critical exponent meets its conjugate, at a Bogdanov-Takens point or a 1:1 or 1:2 resonance.
  The exponent's angle, which is the point's first parameter, is then at a *mirror angle*.
- A part of the orbit vanishes: all its oscillation, or the odd harmonics of a doubled orbit.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._bifurcation.defining import BranchingConstraint
from .._continuation.arc import Arc, axis, holding, take
from .._continuation.ends import End, EndDetector, Ending
from .._continuation.junctions import towards_tip
from .._continuation.step_control import first_bound
from .._discretisation.metric import Metric
from .._discretisation.phase_conditions import oscillation, vanishing_end
from .._discretisation.point import Point
from .._newton.error_estimate import PARAMETER_WEIGHT
from .._newton.solution import Solution
from .._numerics.arrays import Scalar
from .._reporting.status import RESULTS
from .task import CurveTask
from .test_functions import double_exponent_kind


class JunctionThresholds(NamedTuple):
    """The thresholds say when a curve has met another, and how closely that point is located."""

    # The point at a mirror angle is extrapolated from solutions ever nearer to it.
    first_distance: float = 0.01  # The first lies this far from it, in the angle's unit.
    most_halvings: int = 8  # That distance is halved at most so many times.
    extrapolation_error: float = 1e-3  # The halving stops at this share of `tol`.

    # In the metric, a part of an orbit or a gap in the angle that is this small and shrinks is
    # about to vanish.
    vanishing: float = 0.03
    # A part shrinks if its cosine with the tangent is less than this.
    shrinking_cosine: float = -0.5
    opposite_cosine: float = -0.9  # Two parts mirror each other if their cosine is less than this.
    least_part: float = 10  # A part below so many times the profile's error has no direction.

    # A branch point has broken up if its unfolding exceeds the first number, plus the second times
    # the profile's error.
    least_unfolding: float = 1e-8
    unfolding_per_error: float = 100


_DEFAULT_THRESHOLDS = JunctionThresholds()


class CurveEnds(EndDetector):
    """Curve ends watch the steps along a curve for the points at which it joins another."""

    def __init__(
        self,
        task: CurveTask,
        metric: Metric,
        start: Solution,
        thresholds: JunctionThresholds = _DEFAULT_THRESHOLDS,
    ) -> None:
        super().__init__(task.family, metric, start)
        self.task = task
        self.thresholds = thresholds

    def junction(self, here: Solution, new: Solution) -> Ending | None:
        """Return the curve's ending, if the step from `here` to `new` has passed one."""
        thresholds = self.thresholds
        # The first parameter is the unfolding of a branch point, or the exponent's angle.
        before = here.point.parameter_values[0]
        after = new.point.parameter_values[0]
        from_error = thresholds.unfolding_per_error * new.profile_error
        is_unfolded = abs(after) > thresholds.least_unfolding + from_error
        if isinstance(self.family.constraint, BranchingConstraint) and is_unfolded:
            return [], End("failure", here.point.last_parameter, RESULTS.not_persistent)
        for angle in self.task.mirror_angles(here.point):
            # With a continuous symmetry the two exponents pass each other, and nothing turns round.
            turns_round = self._place(here.tangent) @ self._place(new.tangent) < 0
            if turns_round and (before - angle) * (after - angle) <= 0:
                return self._at_mirror(here, angle)
        return self._past_vanishing(here, new)

    def junction_ahead(self, here: Solution) -> Ending | None:
        """Return the curve's ending, if one lies just ahead and no step could cross it."""
        thresholds = self.thresholds
        heading = self.metric.direction(here.tangent)
        for angle in self.task.mirror_angles(here.point):
            gap = (angle - here.point.parameter_values[0]) / self._angle_unit(here)
            if abs(gap) < thresholds.vanishing and gap * heading.parameter_values[0] > 0:
                return self._at_mirror(here, angle)
        for reason, part in self._vanishing_parts(here.point):
            is_small = 0 < self.metric.norm(part) < thresholds.vanishing
            if is_small and self.metric.cosine(part, heading) < thresholds.shrinking_cosine:
                return [], End(reason, here.point.last_parameter)
        return None

    def _angle_unit(self, solution: Solution) -> Scalar:
        return self.metric.units(solution.point)[-3]  # the model's two parameters come after it

    def _vanishing_parts(self, point: Point) -> Iterator[tuple[str, Point]]:
        """Yield each part that a solution may lose, after the name of the end at which it does.

        An orbit loses one as it becomes a steady state, or an orbit of half the period.
        """
        if point.frame.turns or not point.is_steady:
            yield vanishing_end(point), oscillation(point)
        if not point.is_steady and not point.frame.divisor % 2:
            yield "joined-branch", point.like(point.odd_harmonics)

    def _past_vanishing(self, here: Solution, new: Solution) -> Ending | None:
        """Return the curve's ending, if a part of the orbit has passed through zero in a step."""
        thresholds = self.thresholds
        old_parts = self._vanishing_parts(here.point)
        new_parts = self._vanishing_parts(new.point)
        for (reason, old_part), (_, new_part) in zip(old_parts, new_parts, strict=True):
            sizes = self.metric.norm(old_part), self.metric.norm(new_part)
            are_resolved = min(sizes) > thresholds.least_part * here.profile_error
            if are_resolved and self.metric.cosine(old_part, new_part) < thresholds.opposite_cosine:
                arc = Arc.between(self.metric, here, new)
                place_of_zero = float(sizes[0] / sum(sizes))
                last_solutions = list(towards_tip(self.family, arc, place_of_zero))
                return last_solutions, End(reason, here.point.last_parameter)
        return None

    def _at_mirror(self, here: Solution, angle: float) -> Ending:
        """End the curve at a mirror angle, or on a bound if that comes first."""
        nearest, tip, error = self._approach_mirror(here, angle)
        if nearest is here:
            return [], End("failure", here.point.last_parameter, RESULTS.newton_failed)
        tip = tip.with_value(0, angle)
        lo, hi = self.task.bounds
        if np.any((tip.parameter_values < lo) | (tip.parameter_values > hi)):
            return self._on_bound(here, tip)
        # Only the angle moves there.
        heading = np.sign(here.tangent.parameter_values[0]) * axis(tip, 0)
        last = dataclasses.replace(
            nearest,
            point=tip,
            tangents=tip.stack([heading]),
            error=nearest.error + error / (PARAMETER_WEIGHT if tip.is_steady else 1),
            profile_error=nearest.profile_error + error,
            time_scale=nearest.time_scale if tip.is_steady else tip.time_unit,
        )
        kind = double_exponent_kind(steady=tip.is_steady, half_turns=round(angle / np.pi))
        return [last], End(kind, tip.last_parameter)

    def _approach_mirror(self, here: Solution, angle: float) -> tuple[Solution, Point, float]:
        """Halve the distance to a mirror angle for as long as the extrapolation to it improves.

        Return the nearest solution, the point that is extrapolated from it, and that point's error.
        The nearest solution is `here` itself if no other was found.
        """
        thresholds = self.thresholds
        offset = float(here.point.parameter_values[0] - angle)
        first_distance = min(abs(offset) / 2, thresholds.first_distance * self._angle_unit(here))
        distance = float(np.copysign(first_distance, offset))
        nearest = here
        tip = _extrapolate(here, angle, 0)
        error = np.inf
        for _ in range(thresholds.most_halvings):
            guess = _extrapolate(nearest, angle, distance)
            trial = holding(self.family, self.metric, guess, 0, angle + distance, here.tangent)
            nearer = take(self.family, trial, nearest.point.basis)
            if not nearer.found:
                break
            new_tip = _extrapolate(nearer, angle, 0)
            change = (new_tip - tip).with_value(0, 0.0)
            new_error = PARAMETER_WEIGHT * float(self.metric.norm(change))
            if not new_error < error:
                break
            nearest = nearer
            tip = new_tip
            error = new_error
            distance = distance / 2
            if error < thresholds.extrapolation_error * self.family.tol:
                break
        return nearest, tip, error

    def _on_bound(self, here: Solution, tip: Point) -> Ending:
        """End the curve on the bound that lies between `here` and the `tip` at a mirror angle."""
        index, bound, share = first_bound(here.point, tip, self.task.bounds)
        chord = here.point - tip
        # All else moves as the square of the angle's distance from the tip.
        angle = tip.parameter_values[0] + np.sqrt(share) * chord.parameter_values[0]
        guess = (tip + share * chord).with_value(0, angle)
        trial = holding(self.family, self.metric, guess, index, bound, here.tangent)
        last = take(self.family, trial, here.point.basis)
        if not last.found:
            return [], End("failure", here.point.last_parameter, last.result)
        return [last], End("bound", last.point.last_parameter)


def _extrapolate(solution: Solution, mirror_angle: float, distance: float) -> Point:
    """Predict the point whose angle is at this signed distance from a mirror angle.

    Every unknown X but the angle is even in the distance d, so X(0) = X - d X' / 2 + O(d^4). The
    angle of the point that is returned means nothing, and the caller must set it.
    """
    offset = solution.point.parameter_values[0] - mirror_angle
    slope = solution.tangent.parameter_values[0]
    return solution.point + (distance**2 - offset**2) / (2 * offset * slope) * solution.tangent
