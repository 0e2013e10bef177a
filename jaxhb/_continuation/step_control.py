"""How long a continuation step may be, where it is predicted to end, and whether it may stand.

The predictor extrapolates the cubic through the last two points. The step length keeps the angle
between tangents, the corrector's distance and the gap of the trapezoidal rule near their nominal
values.

Source: Allgower and Georg, Introduction to Numerical Continuation Methods (2003).
"""

import dataclasses
import numbers
from typing import NamedTuple

import numpy as np

from .._discretisation.metric import Metric
from .._discretisation.phase_conditions import phase_normals, trivial_directions
from .._discretisation.point import Point
from .._model.checks import check_count
from .._newton.problem import Family
from .._newton.solution import Solution
from .._newton.step import Trial
from .._numerics.arrays import Scalar
from .arc import COINCIDENT, Arc, along, holding
from .continuity import MOST_GAP, trapezoidal_gap

MAX_POINTS = 2000  # in each direction, by default
FIRST_STEP = 0.02  # in the metric
LONGEST = 0.15  # the longest step, in the metric
RETREAT = 0.45  # the factor on the step after a failure
_USUAL_STEP = 1 / 48  # the default of `max_step`, as a share of the range
_SPARE = 0.97  # the share of `max_step` to aim at, since the corrector may lengthen a step

Bounds = tuple[Scalar, Scalar]  # the least and the greatest value of each parameter


class StepLimits(NamedTuple):
    """The limits are what a user may ask of the steps along a branch, as in `continue_orbit`."""

    max_points: int | None = None
    max_step: float | None = None

    @classmethod
    def checked(cls, max_points: object, max_step: object) -> "StepLimits":
        """Check the arguments of a public call, in which `None` asks for the default."""
        count = None if max_points is None else check_count(max_points, "max_points")
        if max_step is None:
            return cls(count)
        if not isinstance(max_step, numbers.Real) or not 0 < float(max_step) <= 1:
            raise ValueError(
                f"`max_step` is a share of the range, above 0 and at most 1, not {max_step!r}."
            )
        return cls(count, float(max_step))

    @property
    def most_points(self) -> int:
        """Each direction may have this many points. Shorter steps raise the default."""
        return self.max_points or round(MAX_POINTS * max(1, _USUAL_STEP / self._aim))

    @property
    def _aim(self) -> float:
        """A step is predicted to cover at most this share of the range."""
        return _SPARE * self.max_step if self.max_step else _USUAL_STEP

    def allows(self, moved: float) -> bool:
        """Tell whether a step may stand that has covered this share of the range."""
        return self.max_step is None or moved <= self.max_step

    def longest(self, share: float) -> float:
        """Return the longest step, in the metric, if this share of a step is in a parameter."""
        # Beside a fold the parameter stands still, so a shorter limit must hold for the state too.
        longest = LONGEST * min(1, self._aim / _USUAL_STEP)
        return longest / max(1, longest * share / self._aim)


DEFAULT_LIMITS = StepLimits()


class StepTuning(NamedTuple):
    """The tuning holds the thresholds by which steps are judged and their lengths are chosen."""

    most_turn: float = 0.4  # of the tangent in one step, in radians
    most_miss: float = 0.15  # the corrector's distance, as a share of the step
    aim: float = 0.6  # the share of the tightest limit that the next step aims at
    least_factor: float = 0.6  # on the length, after a step that passes
    most_factor: float = 1.8
    shortest_step: float = 1e-7  # in the metric. If no longer step passes, the branch is lost
    # The last arc predicts better than the tangent for steps between these multiples of its length.
    least_extrapolation: float = 0.2
    most_extrapolation: float = 2.5
    most_delay_turn: float = 0.8  # radians by which a step may change the longest delay's phase


DEFAULT_TUNING = StepTuning()


class Verdict(NamedTuple):
    """A verdict says how far a step strayed from its prediction. The default is a failure."""

    excess: float = np.inf  # the step's share of the tightest of its limits
    is_straight: bool = False  # whether the turn of the tangent is within its limit
    is_noise: bool = False  # whether truncation accounts for the corrector's distance

    @property
    def passes(self) -> bool:
        return self.excess <= 1 or (self.is_straight and self.is_noise)


@dataclasses.dataclass
class StepControl:
    """The control holds the metric of one branch, and the `length` of its next step.

    In every method, `here` is the solution from which that step starts.
    """

    family: Family
    metric: Metric
    start: Solution
    bounds: Bounds
    limits: StepLimits
    length: float
    tuning: StepTuning = DEFAULT_TUNING

    def widen_metric(self, here: Solution) -> None:
        """Raise the scale of each component so that it covers this solution too."""
        scale = np.maximum(self.metric.scale, here.scale)
        if not here.point.is_steady:
            # A slow component may hardly oscillate, and still drift far along the branch.
            drift = here.point.samples.mean(axis=2) - self.start.point.samples.mean(axis=2)
            scale = np.maximum(scale, 2 * np.abs(drift).max(axis=0))
        self.metric = Metric(scale=scale, unit=self.metric.unit)

    def spacing(self, before: Solution | None, here: Solution) -> float:
        """Return how far away the next point may lie, however straight the branch is."""
        direction = self.metric.direction(here.tangent)
        shares = np.abs(direction.parameter_values) / np.asarray(self.metric.unit)
        longest = self.limits.longest(shares[self.family.in_model].max())
        if before is None or here.longest_delay == before.longest_delay:
            return float(longest)
        # Exponents go through a cycle as a delay grows by a period, even if the orbit hardly moves.
        frequency = here.rate if here.point.is_steady else 2 * np.pi / here.time_scale
        last_radians = frequency * np.abs(here.longest_delay - before.longest_delay) + COINCIDENT
        last_length = self.metric.norm(here.point - before.point)
        length_for_delay = last_length * self.tuning.most_delay_turn / last_radians
        return float(np.clip(length_for_delay, longest / 20, longest))

    def predictor(self, arc: Arc | None, here: Solution) -> Trial:
        """Make the trial for the next step, along the `arc` of the last or else the tangent."""
        lo, hi = self.tuning.least_extrapolation, self.tuning.most_extrapolation
        if arc and lo < self.length / arc.length < hi:
            origin = here.point.onto(arc.start)
            directions = _without_phase_shifts(arc.coefficients, origin, self.metric)
            place = float(1 + self.length / arc.length)
            lengths = arc.powers(place) - 1  # the step starts from place 1, where each power is 1
        else:
            directions = here.tangents
            lengths = np.array([self.length / self.metric.norm(here.tangent)])
        return along(self.metric, here.point, directions, lengths, here.tangent)

    def judge(self, here: Solution, trial: Trial, new: Solution) -> Verdict:
        """Compare the solution of a trial with its prediction, and with the start of its step."""
        if not new.found:
            return Verdict()
        tuning = self.tuning
        miss = self.metric.norm(new.point - trial.predict(self.family))
        turn = np.arccos(np.clip(self.metric.cosine(new.tangent, here.tangent), -1, 1))
        relative_miss = miss / (self.metric.norm(new.point - here.point) + COINCIDENT)
        gap = trapezoidal_gap(self.metric, here, new)
        # The turn is of first order in the step. The square roots bring the others nearer to that.
        excess = max(
            turn / tuning.most_turn,
            np.sqrt(relative_miss / tuning.most_miss),
            np.sqrt(gap / MOST_GAP),
        )
        return Verdict(
            excess=float(excess),
            is_straight=float(turn) < tuning.most_turn,
            is_noise=bool(10 * new.profile_error > miss),
        )

    def adapt(self, verdict: Verdict) -> None:
        """Set the length of the next step from the verdict on the last."""
        tuning = self.tuning
        factor = tuning.aim / (verdict.excess + COINCIDENT)
        self.length *= float(np.clip(factor, tuning.least_factor, tuning.most_factor))

    def is_outside(self, point: Point) -> bool:
        """Tell whether any parameter of a point is out of its range."""
        lo, hi = self.bounds
        return bool(np.any((point.parameter_values < lo) | (point.parameter_values > hi)))

    def onto_bound(self, here: Solution, beyond: Point) -> Trial:
        """Make the trial that holds a parameter where the chord to `beyond` leaves its range."""
        index, bound, share_outside = first_bound(here.point, beyond, self.bounds)
        guess = here.point + (1 - share_outside) * (beyond - here.point)
        return holding(self.family, self.metric, guess, index, bound, here.tangent)


def first_bound(inside: Point, beyond: Point, bounds: Bounds) -> tuple[int, float, float]:
    """Find the first bound that the chord from `inside` to `beyond` crosses.

    Return the index of the parameter, the bound, and the share of the chord that lies past it.
    """
    clipped = np.clip(beyond.parameter_values, *bounds)
    chord = beyond.parameter_values - inside.parameter_values
    shares_outside = (beyond.parameter_values - clipped) / np.where(chord == 0, 1, chord)
    index = int(np.argmax(shares_outside))
    return index, float(clipped[index]), float(shares_outside[index])


def _without_phase_shifts(directions: Point, point: Point, metric: Metric) -> Point:
    """Project the trivial directions at a point out of some stacked directions.

    Extrapolation would magnify any shift of phase from one point to the next.
    """
    samples = directions.samples
    normals = phase_normals(point, metric.scale)
    for trivial, normal in zip(trivial_directions(point), normals, strict=True):
        amounts = (samples * normal).sum(axis=(1, 2, 3), keepdims=True) / (trivial * normal).sum()
        samples = samples - amounts * trivial
    return directions.like(samples, directions.scalars)
