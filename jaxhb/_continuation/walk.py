"""Natural-parameter continuation along a straight line, for sweeps, fits and a distant guess.

Along a branch, the chord of a step is the mean of the tangents at its ends, to third order (the
trapezoidal rule). If the corrector has found another solution, even on a parallel branch, the gap
between them is left over, and the step is refused. Where two branches pass close by, a step can
go straight from one to the other. That changes the sign of the Jacobian's determinant, as a true
crossing does, so only a tiny step may do so.

The corrector converges from much further away than that test allows. So the ends of several steps
are solved at once, all predicted from one origin, and then each is tested against the one before.

A `Job` is a generator that yields the steps that it needs solved, so that a sweep can solve those
of many walks in one batch.
"""

import dataclasses
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._discretisation import resolution
from .._discretisation.basis import FEWEST_HARMONICS, Basis, Fourier
from .._discretisation.metric import Metric
from .._discretisation.phase_conditions import without_trivial_directions
from .._discretisation.point import Point
from .._newton import adaptive
from .._newton.problem import Family
from .._newton.solution import Solution
from .._newton.step import Trial, step
from .._numerics.arrays import Flag, NDArray, Scalar, backend, record, static
from .._numerics.jobs import Job
from .._reporting.status import FAULTS_OF_THE_MODEL, RESULTS

FACTORISATIONS = 4  # of the Jacobian in one step. A step that needs more is too long to trust
_SHORTEST_STEP = 2.0**-12  # the default of `shortest` in `walk`


class WalkTuning(NamedTuple):
    """The tuning says whether a step has kept to its branch, and how long the next may be.

    Distances and the lengths of steps are relative changes of the solution.
    """

    # Two orbits count as one at this distance, which is therefore their accuracy on the way.
    close: float = 5e-4
    # An orbit on the way only guides the next step, so Newton's method stops at this correction.
    on_the_way: float = 1e-6
    at_crossing: float = 1e-4  # A step that changes the determinant's sign is at most this long.
    # A predictor that misses by less knows its branch, as that of a constant state does.
    exact: float = 1e-10
    bend: float = 0.35  # A step may leave the tangents at its ends by this share of itself.
    # One component may pass through zero, and must not halt the walk. So its scale is at least this
    # share of its first scale, times the growth of the component that has grown most.
    least_scale: float = 0.05

    longest_step: float = 0.2  # No step may be longer.
    longest_reach: float = 0.6  # All the steps from one origin may together be this long.
    most_at_once: int = 12  # At most so many steps start from one origin.
    most_rounds: int = 1000  # A walk has at most so many rounds of such steps.
    growth: float = 1.7  # This is the largest factor on a step.
    retreat: float = 1 / 3  # This is the factor on a step after a failure.
    safety: float = 0.7  # This is the factor on the step that would just pass.
    sliver: float = 0.25  # A remainder below this share of a step is shared out among the others.

    # An orbit that is lost below this share of its first range was shrinking to rest.
    dying: float = 0.2


@record
class Path(Family):
    """A path is the family along which a walk goes, with the sizes that hold for the whole walk."""

    first_scale: NDArray  # of each component, on the first orbit
    fixed_basis: Basis | None = static(default=None)  # if the harmonics may not adapt
    tuning: WalkTuning = static(default=WalkTuning())


@record
class Waypoint(Solution):
    """A waypoint is a solution, with the measures of the step that reached it."""

    speeds: NDArray  # the length of the tangent in each parameter
    distance: Scalar  # from the origin of the step, or 0 if the predictor was exact
    gap: Scalar  # between the chord of the step and the mean of the tangents
    continuous: Flag  # whether the solution lies on one branch with the origin of the step

    def may_have_crossed(self, orientation: Scalar) -> Flag:
        """Tell whether the step, from an origin of this orientation, may have changed branches."""
        return (self.orientation * orientation < 0) & (self.distance > 0)


def checked_step(path: Path, trial: Trial, basis: Basis) -> Waypoint:
    """Take a step, and test whether it has kept to its branch. This can be jitted and batched."""
    return _checked(path, trial, step(path, trial, basis))


def _checked(path: Path, trial: Trial, solution: Solution) -> Waypoint:
    """Measure the step from a trial's origin to a solution, against the tangents at both ends."""
    tuning = path.tuning
    point = solution.point
    xp = backend(solution.scale)
    largest_growth = (solution.scale / path.first_scale).max()
    scale = xp.maximum(solution.scale, tuning.least_scale * path.first_scale * largest_growth)
    with np.errstate(all="ignore"):
        chord = point - trial.origin
        # The tangent at each end predicts the other end, and misses it by so much.
        forward_error = chord - trial.directions.combine(trial.lengths)
        backward_error = chord - solution.tangents.combine(trial.lengths)
        # Each solution has phase conditions of its own, and a shift of phase is no change.
        midpoint = point - 0.5 * chord
        mean_error = without_trivial_directions(
            0.5 * (forward_error + backward_error), midpoint, Metric(scale=scale)
        )
        changes = chord.stack([chord, forward_error, backward_error, mean_error])
        distance, miss, backward_miss, gap = xp.asarray(_relative_size(changes, point, scale))
        is_straight = xp.maximum(miss, backward_miss) <= tuning.bend * distance + tuning.close
        # At a singular point the tangent means nothing, so a tiny step that was foreseen will do.
        is_tiny = xp.maximum(distance, miss) <= tuning.close
        continuous = ((gap <= tuning.close) & is_straight) | is_tiny
        speeds = xp.asarray(_relative_size(solution.tangents, point, scale))
        distance = xp.where(miss > tuning.exact, distance, 0)
    fields = {field.name: getattr(solution, field.name) for field in dataclasses.fields(Solution)}
    return Waypoint(**fields, speeds=speeds, distance=distance, gap=gap, continuous=continuous)


def _relative_size(changes: Point, point: Point, scale: NDArray) -> NDArray:
    """Measure each of some stacked changes of a point.

    A size combines the relative changes of the period, of the frame's frequency, and of the
    component that changes most.
    """
    mean = changes.samples.mean(axis=-1)
    shape_squared = ((changes.samples - mean[..., None]) ** 2).mean(axis=-1) / scale**2
    level = mean / (scale + abs(point.samples.mean(axis=-1)))
    profile_squared = (shape_squared + level**2).max(axis=(-2, -1))
    squares = profile_squared + point.has_free_phase * changes.log_period**2
    if changes.frequency is not None and point.frame.unit is not None:
        squares += (changes.frequency / point.frame.unit) ** 2
    return squares**0.5


def in_place(path: Path, point: Point, basis: Basis) -> Job[Waypoint]:
    """Correct a point at its own parameters, in this basis."""
    return adaptive.attempt(path, _trial_at(path, point), basis, checked_step)


def start(path: Path, point: Point) -> Job[Waypoint]:
    """Make the first waypoint of a walk, from a point that is already solved at its parameters."""
    if point.is_steady:
        return (yield from in_place(path, point, point.basis))
    basis = path.fixed_basis or Fourier.at_least(point.basis.harmonics)
    if not path.fixed_basis:
        point = resolution.economical(path.system, point, basis, path.tol)
        basis = point.basis
    here = yield from in_place(path, point, basis)
    return (yield from _refined(path, _trial_at(path, point), here, path.tol))


def _trial_at(path: Path, point: Point) -> Trial:
    return Trial.at(point, path.first_scale, FACTORISATIONS)


def _trial_towards(path: Path, origin: Waypoint, parameter_values: NDArray) -> Trial:
    return Trial.towards(origin, parameter_values, path.first_scale, FACTORISATIONS)


def _refined(path: Path, trial: Trial, here: Waypoint, tol: float) -> Job[Waypoint]:
    """Add harmonics to the solution of a trial until it meets `tol`. Keep it if that fails."""
    tol = min(tol, path.tuning.close)
    most_harmonics = path.fixed_basis.harmonics if path.fixed_basis else math.inf
    accuracy = adaptive.Accuracy(tol, tol, most_harmonics, keeps_even=bool(path.fixed_basis))
    finer = yield from adaptive.refine(path, trial, here, accuracy, checked_step)
    return finer if finer.found else here


def _economical_basis(path: Path, point: Point) -> Basis:
    """Choose a basis with fewer harmonics, if the orbit has become smooth enough."""
    if path.fixed_basis or point.basis.harmonics <= FEWEST_HARMONICS:
        return point.basis
    needed = point.harmonics_needed(min(path.tol, path.tuning.close) / 10)
    fewer = Fourier.of(min(point.basis.harmonics, Fourier.at_least(needed).harmonics))
    return point.basis.resized(fewer.size)


@dataclasses.dataclass
class _Origin:
    """An origin is a waypoint from which steps start, with the ends of those solved so far.

    A step that is refused is cut into shorter ones. The last of those ends where it did, and need
    not be solved again.
    """

    path: Path
    waypoint: Waypoint
    basis: Basis
    target: np.ndarray  # the parameters at which the walk ends
    ends: dict[bytes, Waypoint] = dataclasses.field(default_factory=dict)  # by their parameters

    def _trial(self, stop: np.ndarray) -> Trial:
        trial = _trial_towards(self.path, self.waypoint, stop)
        # A steady state that misses `tol` would count as not found.
        if self.waypoint.point.is_steady or (stop == self.target).all():
            return trial
        return dataclasses.replace(trial, sufficient=self.path.tuning.on_the_way)

    def ends_at(self, stops: np.ndarray) -> Job[list[Waypoint]]:
        """Step to each row of parameter values, and check each end against the origin."""
        unsolved = [stop for stop in stops if stop.tobytes() not in self.ends]
        if unsolved:
            trials = [self._trial(stop) for stop in unsolved]
            ends: Iterable[Waypoint]
            ends = yield from adaptive.attempts(self.path, trials, self.basis, checked_step)
            self.ends.update(zip((stop.tobytes() for stop in unsolved), ends, strict=True))
        return [self.ends[stop.tobytes()] for stop in stops]


def _steps(
    origin: _Origin, stops: np.ndarray, step_length: float
) -> Job[tuple[list[Waypoint], Waypoint | None]]:
    """Solve at several stops at once, and test each solution against the one before.

    `stops` has a row of parameter values for each, and they lie `step_length` of the line apart.
    Return the solutions that follow one from another, and the first that does not, if there is one.
    """
    path = origin.path
    ends = yield from origin.ends_at(stops)
    passed: list[Waypoint] = []
    previous = origin.waypoint
    for stop, end in zip(stops, ends, strict=True):
        # Every end comes checked against the origin, which serves only for the first.
        new = _checked(path, _trial_towards(path, previous, stop), end) if passed else end
        is_tiny = max(new.distance, step_length / 10) <= path.tuning.at_crossing
        has_crossed = new.may_have_crossed(previous.orientation) and not is_tiny
        if has_crossed or not (new.found and new.continuous):
            return passed, new
        passed.append(new)
        previous = new
        if new.profile_error > path.tuning.close:  # the next step needs more harmonics
            break
    return passed, None


def _step_factor(last: Waypoint, least: float, most: float, tuning: WalkTuning) -> float:
    """Choose the factor on the step from the last gap, which is of third order in the step."""
    just_passing = (tuning.close / max(float(last.gap), tuning.exact)) ** (1 / 3)
    return min(max(tuning.safety * just_passing, least), most)


def walk(
    path: Path, first: Waypoint, target: np.ndarray, shortest: float = _SHORTEST_STEP
) -> Job[Waypoint | RESULTS]:
    """Follow a solution along the straight line from its parameters to the `target`.

    Return the solution there, or the status that says why it was lost. The walk gives up when its
    step falls below the share `shortest` of the longest so far, or of what remains if that is less.
    """
    tuning = path.tuning
    here = first
    line = target - first.point.parameter_values
    origin = _Origin(path, first, _economical_basis(path, first.point), target)
    code = RESULTS.successful
    # These four lengths are shares of the line.
    remaining = 1.0
    step_length = 1.0
    reach = 1.0  # of all the steps from one origin
    longest = 0.0  # of the steps so far
    for _ in range(tuning.most_rounds):
        # The solution would change by `speed` over the whole line, which caps the reach and step.
        speed = float(np.abs(line) @ here.speeds)
        reach = tuning.longest_reach / max(speed, tuning.longest_reach / reach)
        within_reach = min(step_length, reach)
        step_length = tuning.longest_step / max(speed, tuning.longest_step / within_reach)
        if not longest:  # no step has passed yet, and the first may be far too long
            longest = step_length / 64
        if step_length < shortest * min(longest, remaining):
            break

        # What remains is cut into equal steps, and those within reach are solved together.
        steps_left = max(1, math.ceil(remaining / step_length - tuning.sliver))
        count = min(steps_left, math.ceil(reach / step_length - tuning.sliver), tuning.most_at_once)
        step_length = remaining / steps_left
        remaining_at_stops = step_length * (steps_left - 1 - np.arange(count))
        stops = target - remaining_at_stops[:, None] * line
        passed, refused = yield from _steps(origin, stops, step_length)

        if passed:
            last = passed[-1]
            remaining = remaining_at_stops[len(passed) - 1]
            trial = _trial_towards(path, here, stops[len(passed) - 1])
            here = yield from _refined(path, trial, last, tuning.close if remaining else path.tol)
            if not remaining:
                return here
            origin = _Origin(path, here, here.point.basis, target)
            longest = max(longest, step_length)
        code = last.result if refused is None else refused.result
        if code == RESULTS.invalid_delay and len(passed) + 1 == steps_left:
            return code  # the delay is invalid at the target itself

        if refused is None:
            reach = tuning.growth * max(reach, step_length)
            step_length *= _step_factor(last, 1, tuning.growth, tuning)
        elif refused.found and not refused.continuous:
            step_length *= _step_factor(refused, tuning.retreat / 2, 1 / tuning.growth, tuning)
        else:  # the refused step holds a crossing, or the end of the branch
            reach = step_length
            step_length *= tuning.retreat
    return _why_lost(first, here, code, tuning)


def _why_lost(first: Waypoint, last: Waypoint, code: RESULTS, tuning: WalkTuning) -> RESULTS:
    """Choose the status of a walk that stopped at `last`, after a step with this `code`."""
    if code in (*FAULTS_OF_THE_MODEL, RESULTS.steady_state):
        return code
    first_ranges = np.ptp(first.point.samples, axis=-1)
    last_ranges = np.ptp(last.point.samples, axis=-1)
    was_dying = first_ranges.any() and np.all(last_ranges <= tuning.dying * first_ranges)
    return RESULTS.steady_state if was_dying else RESULTS.orbit_lost
