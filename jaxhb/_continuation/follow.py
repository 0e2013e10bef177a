"""Pseudo-arclength continuation in one direction, until the branch ends."""

from collections.abc import Callable, Iterator

import numpy as np

from .._balance import adaptive, fourier
from .._balance.problem import Point, phase_normal
from .._status import RESULTS
from .curve import Arc, Corrector, Metric, Station, difference, is_found
from .ends import End, Lookout

MAX_POINTS = 2000
MAX_HARMONICS = 1012
_STEPS_ACROSS = 48  # at least, over the whole range
_LONGEST, _SHORTEST = 0.15, 1e-7
_MOST_TURN = 0.4  # radians in a step


class Follower:
    """Iterating gives the stations after `start`. Then `end` says why they stopped."""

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
        self.correct, self.metric, self.bounds = correct, metric, bounds
        self.start, self.step, self.max_points = start, step, max_points
        self.lookout = Lookout(correct, metric, start, crosses)
        self.resolution = start.resolution
        self.end = End("interrupted", start.value, RESULTS.interrupted)

    def __iter__(self) -> Iterator[Station]:
        before: Station | None = None
        here, lookout = self.start, self.lookout
        for number in range(self.max_points or MAX_POINTS):
            if self._leaves(here):
                break
            self.metric = lookout.metric = self.metric.including(here, self.start)
            new = self._next(before, here)
            if isinstance(new, RESULTS):
                self.end = lookout.hopf_ahead(here) or End("failure", here.value, new)
                return
            if ending := lookout.ending(here, new, may_close=number > 2):
                yield from ending[0]
                self.end = ending[1]
                return
            yield new
            before, here = here, new
            if lookout.is_tangled(before, here) and not self.max_points:
                break
        if self._leaves(here):
            self.end = End("bound", here.value)
        else:
            self.end = End("failure", here.value, RESULTS.too_many_points)

    def _leaves(self, here: Station) -> bool:
        return here.value == self.bounds[int(here.tangent.value > 0)]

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


def _without_slide(guess: Point, point: Point) -> Point:
    """Extrapolation would magnify any shift in time from one point to the next."""
    if guess.samples.shape[-1] == 1:
        return guess
    samples = point.resampled(guess.samples.shape[-1]).samples
    slide, weighted = fourier.derivative(samples), phase_normal(samples)
    amount = np.sum(weighted * (guess.samples - samples)) / np.sum(weighted * slide)
    return guess._replace(samples=guess.samples - amount * slide)
