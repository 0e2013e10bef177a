"""Pseudo-arclength continuation in one direction, until the branch ends.

The predictor extrapolates the cubic through the last two points. The step length keeps the angle
between tangents, and the corrector's distance over the step's, near their nominal values.

Sources: Keller (1977); Allgower and Georg, Introduction to Numerical Continuation Methods (2003),
chapter 6.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._arrays import Scalar
from .._balance import adaptive
from .._balance.point import Metric, Point
from .._balance.problem import Family
from .._balance.slides import phase_normals, slides
from .._balance.solution import Solution
from .._balance.step import Trial
from .._jobs import run_alone
from .._status import FAULTS_OF_THE_MODEL, RESULTS
from .arc import COINCIDENT, Arc, along, holding, take
from .ends import End, EndDetector

MAX_POINTS = 2000
MAX_HARMONICS = 1012
FIRST_STEP = 0.02
_FEW_HARMONICS = 100  # smaller bases are passed quickly: each would compile a spectrum
_STEPS_ACROSS = 48  # at least, over the whole range
_LONGEST, _SHORTEST = 0.15, 1e-7  # steps, in the metric
_MOST_TURN = 0.4  # radians in a step
_MOST_MISS = 0.15  # the corrector's distance, over the step's
_AIM = 0.6  # the share of those limits that the next step aims at
_GROWTH, _RETREAT = (0.6, 1.8), 0.45  # factors on the step after a success, and after a failure
_EXTRAPOLATES = 0.2, 2.5  # lengths of the last arc, over which its cubic beats the tangent
ON_BOUND = 1e-13  # of its size and its range: a parameter this near to a bound is on it
_DELAY_TURN = 0.8  # radians by which a step may change the phase of the longest delay

Bounds = tuple[Scalar, Scalar]  # the least and the greatest value of each parameter


class Follower:
    """Iterating gives the solutions after `start`. Then `end` says why they stopped."""

    def __init__(
        self,
        family: Family,
        metric: Metric,
        start: Solution,
        bounds: Bounds,
        ends: EndDetector | None = None,
        length: float = FIRST_STEP,
        max_points: int | None = None,
    ) -> None:
        self.family, self.metric, self.bounds = family, metric, bounds
        self.start, self.length, self.max_points = start, length, max_points
        self.ends = ends or EndDetector(family, metric, start)
        most = max(MAX_HARMONICS, start.point.basis.harmonics)
        self.accuracy = adaptive.Accuracy(family.tol, math.inf, most, _FEW_HARMONICS)
        self.end = End("interrupted", start.point.value, RESULTS.interrupted)

    def __iter__(self) -> Iterator[Solution]:
        before, here = None, self.start
        for number in range(self.max_points or MAX_POINTS):
            if self._leaves(here):
                break
            self.metric = self.ends.metric = self._widened_metric(here)
            new = self._next(before, here)
            if isinstance(new, RESULTS):
                last, end = self.ends.lost(here, new)
                yield from last
                self.end = end
                return
            if ending := self.ends.within(here, new, may_close=number > 2):
                yield from ending[0]
                self.end = ending[1]
                return
            yield new
            before, here = here, new
            if self.ends.is_tangled(before, here) and not self.max_points:
                break
        unfinished = End("failure", here.point.value, RESULTS.too_many_points)
        self.end = End("bound", here.point.value) if self._leaves(here) else unfinished

    def _leaves(self, here: Solution) -> bool:
        ahead, values = np.where(here.tangent.values > 0, *self.bounds[::-1]), here.point.values
        margin = ON_BOUND * (np.abs(values) + self.metric.unit)
        return bool(np.any(np.abs(values - ahead) <= margin))

    def _widened_metric(self, here: Solution) -> Metric:
        scale = np.maximum(self.metric.scale, here.scale)
        if not here.point.is_steady:
            # A slow component may hardly swing, and still drift far along the branch.
            drift = here.point.samples.mean(axis=2) - self.start.point.samples.mean(axis=2)
            scale = np.maximum(scale, 2 * np.abs(drift).max(axis=0))
        return Metric(scale=scale, unit=self.metric.unit)

    def _next(self, before: Solution | None, here: Solution) -> Solution | RESULTS:
        metric, cause = self.metric, RESULTS.newton_failed
        self.length = min(self.length, self._longest_step(before, here))
        arc = Arc.between(metric, before, here) if before else None
        while self.length > _SHORTEST:
            trial, new = self._within_bounds(here, self._predictor(arc, here))
            short = new.code == RESULTS.too_few_harmonics
            if new.found and (not short or adaptive.is_truncated(self.family, new)):
                turn, excess, noise = self._judge(here, trial, new)
                if short and (excess <= 1 or noise):
                    job = adaptive.refine(self.family, trial, new, self.accuracy)
                    if (new := run_alone(job, self.family)).code == RESULTS.too_few_harmonics:
                        return new.result
                    if excess > 1 or not new.found:  # truncation hid whether the step is sound
                        turn, excess, noise = self._judge(here, trial, new)
                if excess <= 1 or (turn < _MOST_TURN and noise):
                    self.length *= np.clip(_AIM / (excess + COINCIDENT), *_GROWTH)
                    return new
            elif new.code in FAULTS_OF_THE_MODEL:
                cause = new.result
            self.length *= _RETREAT
        return cause

    def _judge(self, here: Solution, trial: Trial, new: Solution) -> tuple[float, float, bool]:
        """The tangent's turn; the step's share of its limits; and whether truncation hides that."""
        if not new.found:
            return np.inf, np.inf, False
        miss = self.metric.norm(new.point - trial.predict(self.family))
        turn = np.arccos(min(1, self.metric.cosine(new.tangent, here.tangent)))
        share = miss / (self.metric.norm(new.point - here.point) + COINCIDENT)
        excess = max(turn / _MOST_TURN, np.sqrt(share / _MOST_MISS))
        return float(turn), float(excess), bool(10 * new.profile_error > miss)

    def _predictor(self, arc: Arc | None, here: Solution) -> Trial:
        if arc and _EXTRAPOLATES[0] < self.length / arc.length < _EXTRAPOLATES[1]:
            directions = _without_slide(arc.coefficients, here.point.onto(arc.start), self.metric)
            lengths = arc.powers(float(1 + self.length / arc.length)) - 1
        else:
            directions = here.tangents
            lengths = np.array([self.length / self.metric.norm(here.tangent)])
        return along(self.metric, here.point, directions, lengths, here.tangent)

    def _longest_step(self, before: Solution | None, here: Solution) -> float:
        shares = np.abs(self.metric.direction(here.tangent).values) / np.asarray(self.metric.unit)
        share = shares[self.family.in_model].max()
        longest = _LONGEST / max(1, _LONGEST * _STEPS_ACROSS * share)
        if before is None or here.longest_delay == before.longest_delay:
            return float(longest)
        # Exponents go through a cycle as a delay grows by a period, even if the orbit hardly moves.
        frequency = here.rate if here.point.is_steady else 2 * np.pi / here.time_scale
        radians = frequency * np.abs(here.longest_delay - before.longest_delay) + COINCIDENT
        last = self.metric.norm(here.point - before.point)
        return float(np.clip(last * _DELAY_TURN / radians, longest / 20, longest))

    def _within_bounds(self, here: Solution, trial: Trial) -> tuple[Trial, Solution]:
        """Takes a step, or the part of it that ends exactly on a bound."""

        def outside(point: Point) -> bool:
            return bool(np.any((point.values < self.bounds[0]) | (point.values > self.bounds[1])))

        if not outside(beyond := trial.predict(self.family)):
            new = take(self.family, trial, here.point.basis)
            if not outside(new.point) or not np.isfinite(new.point.values).all():
                return trial, new
            beyond = new.point
        index, bound, excess = first_bound(here.point, beyond, self.bounds)
        guess = here.point + (1 - excess) * (beyond - here.point)
        trial = holding(self.family, self.metric, guess, index, bound, here.tangent)
        return trial, take(self.family, trial, here.point.basis)


def first_bound(inside: Point, beyond: Point, bounds: Bounds) -> tuple[int, float, float]:
    """The parameter that a chord takes out of range first, its bound, and the share past it."""
    within, chord = np.clip(beyond.values, *bounds), beyond.values - inside.values
    excess = (beyond.values - within) / np.where(chord == 0, 1, chord)
    index = int(np.argmax(excess))
    return index, float(within[index]), float(excess[index])


def _without_slide(directions: Point, point: Point, metric: Metric) -> Point:
    """Extrapolation would magnify any slide from one point to the next."""
    samples = directions.samples
    for slide, normal in zip(slides(point), phase_normals(point, metric.scale), strict=True):
        amounts = (samples * normal).sum(axis=(1, 2, 3), keepdims=True) / (slide * normal).sum()
        samples = samples - amounts * slide
    return directions.like(samples, directions.scalars)
