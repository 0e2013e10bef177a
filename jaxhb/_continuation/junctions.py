"""Where a branch in one parameter meets another: the tip of a pitchfork, or a Hopf point."""

from collections.abc import Callable, Iterator

import numpy as np

from .._discretisation.metric import Metric
from .._discretisation.phase_conditions import oscillation, vanishing_end
from .._newton.problem import Family
from .._newton.solution import Solution
from .._reporting.status import RESULTS
from .arc import COINCIDENT, FLAT_SLOPE, Arc
from .ends import End, EndDetector, Ending

_SMALL_OSCILLATION = 0.02  # an orbit this small that shrinks fast is about to reach a Hopf point
_SHRINKING = -0.5  # an oscillation shrinks fast if its cosine with the tangent is below this
_BESIDE_TIP = 0.15  # of a step: near enough to compare the two sides, and far enough to solve
_TOWARDS_TIP = 0.7, 0.92  # shares of the way to the tip, at which the last points are put
_OPPOSITE = -0.9  # two trends mirror each other if their cosine is below this


class BranchEnds(EndDetector):
    """The end detector of a branch in one parameter also stops at Hopf points and pitchforks.

    `crosses` tells whether an exponent changes sign between two solutions.
    """

    def __init__(
        self,
        family: Family,
        metric: Metric,
        start: Solution,
        crosses: Callable[[Solution, Solution], bool],
    ) -> None:
        super().__init__(family, metric, start)
        self.crosses = crosses

    def junction_ahead(self, here: Solution) -> Ending | None:
        """End the branch at a Hopf point just ahead, if the orbit is small and shrinks fast.

        A Hopf point that a symmetry repeats is too singular to pass, and so shows as a failure.
        """
        oscillating_part = oscillation(here.point)
        size = self.metric.norm(oscillating_part)
        if not 0 < size < _SMALL_OSCILLATION:
            return None
        if self.metric.cosine(oscillating_part, here.tangent) > _SHRINKING:
            return None
        # The parameter is linear in the square of the size, so it is extrapolated in that.
        slope_of_square = 2 * self.metric.inner(oscillating_part, here.tangent)
        distance = here.tangent.last_parameter * size**2 / slope_of_square
        return [], End(vanishing_end(here.point), float(here.point.last_parameter - distance))

    def junction(self, here: Solution, new: Solution) -> Ending | None:
        """End the branch if its parameter turns round in this step with no exponent crossing.

        That is the tip of a pitchfork, and beyond it lies only the mirror image of what came
        before. A Hopf point is one, and so is the birth of a doubled orbit.
        """
        metric = self.metric
        if not self._parameter_turns(here, new):
            return None
        near, far = self._beside_turn(here, new)
        if not _are_mirrored(near, far, metric) or self.crosses(near, far):
            return None
        arc = Arc.between(metric, near, far)
        tip = arc.turns()[0]
        approach = [near, *towards_tip(self.family, arc, tip)]
        beyond_here = [
            solution
            for solution in approach
            if metric.inner(solution.point - here.point, here.tangent) > COINCIDENT
        ]
        oscillation_vanishes = metric.inner(oscillation(near.point), oscillation(far.point)) < 0
        reason = vanishing_end(near.point) if oscillation_vanishes else "joined-branch"
        return beyond_here, End(reason, float(arc.parameter()(tip)))

    def _parameter_turns(self, here: Solution, new: Solution) -> bool:
        """Tell whether the parameter's slope changes sign in a step, by more than rounding."""
        metric = self.metric
        slopes = np.array([metric.direction(end.tangent).last_parameter for end in (here, new)])
        slopes = slopes / np.ravel(metric.unit)[-1]
        return not (slopes.prod() >= 0 or np.abs(slopes).max() < FLAT_SLOPE)

    def _beside_turn(self, here: Solution, new: Solution) -> tuple[Solution, Solution]:
        """Solve just before and just after the turn in a step, or else return the step's ends."""
        arc = Arc.between(self.metric, here, new)
        turn = arc.turns()[0]
        near = arc.solve(self.family, turn - _BESIDE_TIP)
        far = arc.solve(self.family, turn + _BESIDE_TIP)
        if near is None or far is None:
            return here, new
        if near.tangent.last_parameter * far.tangent.last_parameter >= 0:
            return here, new
        return near, far


class SteadyBranchEnds(BranchEnds):
    """A steady branch goes on through a pitchfork, since a mirror image is another state."""

    def within(self, here: Solution, new: Solution, *, may_close: bool) -> Ending | None:
        ending = super().within(here, new, may_close=may_close)
        if ending is None:
            return None
        _, end = ending
        return None if end.reason == "joined-branch" else ending


def towards_tip(family: Family, arc: Arc, tip: float) -> Iterator[Solution]:
    """Yield solutions ever nearer to the place `tip` on an arc, for as long as they meet `tol`."""
    for share in _TOWARDS_TIP:
        solution = arc.solve(family, share * tip)
        if solution is None or solution.code != RESULTS.successful:
            return
        yield solution


def _are_mirrored(near: Solution, far: Solution, metric: Metric) -> bool:
    """Tell whether the branch at `far` retraces, up to a symmetry, the branch at `near`."""
    trends = [_trend(near, metric), _trend(far, metric)]
    product_of_norms = np.prod(np.linalg.norm(trends, axis=1))
    return bool(trends[0] @ trends[1] < _OPPOSITE * product_of_norms)


def _trend(solution: Solution, metric: Metric) -> np.ndarray:
    """Return the slopes of the period, the parameter and each variance along the branch.

    No symmetry of a model alters these quantities.
    """
    samples = solution.point.samples
    tangent = metric.direction(solution.tangent)
    deviations = samples - samples.mean(axis=(0, 2), keepdims=True)
    variance_slopes = (deviations * tangent.samples).mean(axis=(0, 2)) / metric.scale**2
    return np.append(tangent.scalars / metric.units(tangent), variance_slopes)
