"""Pseudo-arclength continuation in one direction, until the branch ends."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._balance import adaptive, fourier
from .._balance.problem import Point, phase_normal
from .._status import RESULTS
from .curve import Arc, Corrector, Metric, Station, difference, is_found

MAX_POINTS = 2000
MAX_HARMONICS = 1012
_MOST_IDLE_FOLDS = 12
_STEPS_ACROSS = 48  # at least, over the whole range
_LONGEST, _SHORTEST = 0.15, 1e-7
_MOST_TURN = 0.4  # radians in a step


class End(NamedTuple):
    reason: str
    value: float
    result: RESULTS = RESULTS.successful


class Follower:
    """Iterating gives the stations after `start`. Then `end` says why they stopped.

    `crosses` tells whether an exponent changes sign between two stations.
    """

    def __init__(
        self,
        correct: Corrector,
        metric: Metric,
        start: Station,
        bounds: tuple[float, float],
        crosses: Callable[[Station, Station], bool],
        step: float = 0.02,
        max_points: int | None = None,
    ) -> None:
        self.correct, self.metric, self.bounds, self.crosses = correct, metric, bounds, crosses
        self.start, self.step, self.max_points = start, step, max_points
        self.covered, self.idle_folds = (start.value, start.value), 0
        self.scale_when_moving = metric.scale
        self.resolution = start.resolution
        self.end = End("interrupted", start.value, RESULTS.interrupted)

    def __iter__(self) -> Iterator[Station]:
        before: Station | None = None
        here = self.start
        for number in range(self.max_points or MAX_POINTS):
            if self._leaves(here):
                break
            self.metric = self.metric.including(here)
            new = self._next(before, here)
            if isinstance(new, RESULTS):
                self.end = self._hopf_ahead(here) or End("failure", here.value, new)
                return
            if number > 2 and (closing := self._closing(here, new)):
                yield closing
                self.end = End("closed-loop", closing.value)
                return
            if junction := self._junction(here, new):
                yield from junction[0]
                self.end = junction[1]
                return
            yield new
            if self._lingers(here, new):
                self.end = End("failure", new.value, RESULTS.unbounded_period)
                return
            if self._escapes(here, new):
                self.end = End("failure", new.value, RESULTS.unbounded_state)
                return
            before, here = here, new
            if self._is_tangled(before, here) and not self.max_points:
                break
        if self._leaves(here):
            self.end = End("bound", here.value)
        else:
            self.end = End("failure", here.value, RESULTS.too_many_points)

    def _leaves(self, here: Station) -> bool:
        return here.value == self.bounds[int(here.tangent.value > 0)]

    def _is_tangled(self, before: Station, here: Station) -> bool:
        """A network's unstable branch can wind through exponentially many states."""
        lo, hi = self.covered
        if not lo <= here.value <= hi:
            self.covered, self.idle_folds = (min(lo, here.value), max(hi, here.value)), 0
        # Where the parameter stands still, the sign of its slope is rounding error.
        moved = abs(here.value - before.value) > 1e-9 * self.metric.unit
        self.idle_folds += moved and before.tangent.value * here.tangent.value < 0
        return self.idle_folds >= _MOST_IDLE_FOLDS

    def _next(self, before: Station | None, here: Station) -> Station | RESULTS:
        metric, heading = self.metric, self.metric.direction(here.tangent)
        self.step = min(self.step, self._longest_step(before, here))
        arc = before and Arc.between(metric, before, here)
        cause = RESULTS.newton_failed
        while self.step > _SHORTEST:
            guess = here.point.plus(heading, self.step)
            if arc and 0.2 < self.step / arc.length < 2.5:
                guess = _without_slide(arc(1 + self.step / arc.length), here.point)
            new, guess = self._land(here, guess.resampled(self.resolution))
            code = RESULTS(int(new.solution.code))
            short = code == RESULTS.too_few_harmonics
            if is_found(new) and (not short or new.truncated):
                moved = metric.norm(difference(new.point, here.point))
                miss = metric.norm(difference(new.point, guess)) / (moved + 1e-9)
                turn = np.arccos(min(1, metric.inner(metric.direction(new.tangent), heading)))
                strain = max(turn / _MOST_TURN, np.sqrt(miss / 0.15))
                noise = 10 * new.solution.estimate.profile_error > miss * moved
                if short and (strain <= 1 or noise):
                    harmonics = fourier.harmonics_of(guess.samples)
                    # Small sizes are skipped, since compiling costs more than they would save.
                    larger = adaptive.more_harmonics(
                        self.correct.system, harmonics, min(2 * harmonics, 100)
                    )
                    if larger is None or larger > max(MAX_HARMONICS, self.start.resolution // 2):
                        return code
                    self.resolution = 2 * larger + 1
                    continue
                if strain <= 1 or (turn < _MOST_TURN and noise):
                    self.step *= np.clip(0.6 / (strain + 1e-9), 0.6, 1.8)
                    return new
            elif code in (RESULTS.not_finite, RESULTS.invalid_delay):
                cause = code
            self.step *= 0.45
        return cause

    def _longest_step(self, before: Station | None, here: Station) -> float:
        share = abs(self.metric.direction(here.tangent).value) / self.metric.unit
        longest = min(_LONGEST, 1 / (_STEPS_ACROSS * share + 1e-12))
        if before is None:
            return longest
        # Exponents go through a cycle as a delay grows by a period, even if the orbit hardly moves.
        now, then = here.solution, before.solution
        steady = here.resolution == 1
        frequency = now.estimate.rate if steady else 2 * np.pi / now.point.cycle.period
        radians = frequency * abs(now.longest_delay - then.longest_delay)
        last_step = self.metric.norm(difference(here.point, before.point))
        return min(longest, max(last_step * 0.8 / (radians + 1e-12), longest / 20))

    def _land(self, here: Station, guess: Point) -> tuple[Station, Point]:
        """Corrects a guess, stopping exactly on a bound if it would go beyond one."""
        lo, hi = self.bounds
        beyond = guess
        if lo <= guess.value <= hi:
            new = self.correct(self.metric, guess, here.tangent)
            if lo <= new.value <= hi or not np.isfinite(new.value):
                return new, guess
            beyond = new.point
        bound, start = float(np.clip(beyond.value, lo, hi)), here.point.resampled(self.resolution)
        share = (bound - here.value) / (beyond.value - here.value)
        guess = start.plus(difference(beyond, start), share)._replace(value=bound)
        return self.correct(self.metric, guess, here.tangent, pinned=True), guess

    def _escapes(self, here: Station, new: Station) -> bool:
        if abs(new.value - here.value) > 1e-10 * self.metric.unit:
            self.scale_when_moving = self.metric.scale
        # A canard grows at a fixed parameter too, but only so far.
        growth = self.metric.scale / self.scale_when_moving
        return bool(growth.max() > (10 if new.resolution == 1 else 1000))

    def _lingers(self, here: Station, new: Station) -> bool:
        """Whether the period grows at a fixed parameter because the orbit nears a steady state.

        It does so in a canard too, but there the orbit gets no slower, and the branch goes on.
        """
        longer = new.point.log_period - max(
            here.point.log_period, self.start.point.log_period + 0.5
        )
        if new.resolution == 1 or abs(new.value - here.value) >= 1e-7 * longer * self.metric.unit:
            return False
        before, after = (_slowest(station.point, self.metric) for station in (here, new))
        return after < 1e-5 or after < min(1e-2, before * np.exp(-2 * longer))

    def _hopf_ahead(self, here: Station) -> End | None:
        """A ring's repeated Hopf point is too singular to pass, and shows as a failure."""
        swing = Point(fourier.oscillation(here.point.samples), 0.0, 0.0)
        size, growth = self.metric.norm(swing), self.metric.inner(swing, here.tangent)
        if not 0 < size < 0.02 or growth > -0.5 * size * self.metric.norm(here.tangent):
            return None
        # The parameter is linear in the square of the size.
        return End("hopf", here.value - float(here.tangent.value) * size**2 / (2 * growth))

    def _closing(self, here: Station, new: Station) -> Station | None:
        """The start again, if this step passes through it."""
        metric, origin = self.metric, self.start.point
        arc = Arc.between(metric, here, new)
        if abs(origin.value - here.value) > arc.length * metric.unit:
            return None
        origin = _in_phase(origin.resampled(new.resolution), arc(0.5), metric)
        place = 0.5
        for _ in range(4):
            tangent = arc.tangent(place)
            place += (
                metric.inner(difference(origin, arc(place)), tangent) / metric.norm(tangent) ** 2
            )
            if not -1 < place < 2:
                return None
            origin = _in_phase(origin, arc(place), metric)
        if not 0 < place <= 1 or metric.norm(difference(origin, arc(place))) > 0.05 * arc.length:
            return None
        station = self.correct.on(metric, arc, place)
        if station is None:
            return None
        gap = metric.norm(difference(_in_phase(origin, station.point, metric), station.point))
        return station if gap < 2e-3 * arc.length + 100 * self.correct.tol else None

    def _junction(self, here: Station, new: Station) -> tuple[list[Station], End] | None:
        """Where the parameter turns with no exponent crossing, the branch has met another.

        That is the tip of a pitchfork, and beyond it lies only the mirror image of what came
        before. A Hopf point is one, and so is the birth of a doubled orbit.
        """
        metric, arc = self.metric, Arc.between(self.metric, here, new)
        slopes = arc.values.deriv()([0, 1]) / (metric.unit * arc.length)
        if slopes.prod() >= 0 or np.abs(slopes).max() < 1e-7:
            return None
        tip = arc.turns()[0]
        near, far = (self.correct.on(metric, arc, tip + side) for side in (-0.15, 0.15))
        if near is None or far is None or near.tangent.value * far.tangent.value >= 0:
            near, far = here, new
        trends = [_trend(station, metric) for station in (near, far)]
        mirrored = trends[0] @ trends[1] < -0.9 * np.prod(np.linalg.norm(trends, axis=1))
        if not mirrored or self.crosses(near, far):
            return None
        arc = Arc.between(metric, near, far)
        tip = arc.turns()[0]
        approach = [near] * (metric.inner(difference(near.point, here.point), here.tangent) > 1e-9)
        for share in (0.7, 0.92):
            station = self.correct.on(metric, arc, share * tip)
            if station is None or station.solution.code != RESULTS.successful:
                break
            if metric.inner(difference(station.point, here.point), here.tangent) > 0:
                approach.append(station)
        swings = [Point(fourier.oscillation(s.point.samples), 0.0, 0.0) for s in (near, far)]
        reason = "hopf" if metric.inner(*swings) < 0 else "joined-branch"
        return approach, End(reason, float(arc.values(tip)))


def _trend(station: Station, metric: Metric) -> np.ndarray:
    """How the parameter, period and variance change: no symmetry of a model alters these."""
    samples, tangent = station.point.samples, metric.direction(station.tangent)
    spread = samples - samples.mean(axis=(0, 2), keepdims=True)
    variance = (spread * tangent.samples).mean(axis=(0, 2)) / metric.scale**2
    return np.array([tangent.value / metric.unit, tangent.log_period, *variance])


def _slowest(point: Point, metric: Metric) -> float:
    """The least speed along an orbit, as a share of the greatest."""
    speeds = np.abs(fourier.derivative(point.samples) / metric.scale[:, None]).max(axis=(0, 1))
    return speeds.min() / speeds.max()


def _without_slide(guess: Point, point: Point) -> Point:
    """Extrapolation would magnify any shift in time from one point to the next."""
    if guess.samples.shape[-1] == 1:
        return guess
    samples = point.resampled(guess.samples.shape[-1]).samples
    slide, weighted = fourier.derivative(samples), phase_normal(samples)
    amount = np.sum(weighted * (guess.samples - samples)) / np.sum(weighted * slide)
    return guess._replace(samples=guess.samples - amount * slide)


def _in_phase(point: Point, other: Point, metric: Metric) -> Point:
    """`point`, shifted in time to lie as near to `other` as it can."""
    count = point.samples.shape[-1]
    if count == 1:
        return point
    mine, theirs = (fourier.coefficients(p.resampled(count).samples) for p in (point, other))
    overlap = np.sum(mine * theirs.conj() / metric.scale[:, None] ** 2, axis=(0, 1))
    phase = fourier.peak_phase(fourier.synthesise(overlap, count))
    return point._replace(samples=fourier.advance(point.samples, phase))
