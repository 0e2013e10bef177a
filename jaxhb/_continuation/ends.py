"""The ways in which a branch can end before it reaches a bound."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._balance import fourier
from .._balance.problem import Point
from .._status import RESULTS
from .curve import Arc, Corrector, Metric, Station, difference

_MOST_IDLE_FOLDS = 12


class End(NamedTuple):
    reason: str
    value: float
    result: RESULTS = RESULTS.successful


class Lookout:
    """Watches the steps from `start`. `crosses` tells whether an exponent changes sign in one."""

    def __init__(
        self,
        correct: Corrector,
        metric: Metric,
        start: Station,
        crosses: Callable[[Station, Station], bool],
    ) -> None:
        self.correct, self.metric, self.start, self.crosses = correct, metric, start, crosses
        self.covered, self.idle_folds = (start.value, start.value), 0
        self.scale_when_moving = metric.scale

    def ending(
        self, here: Station, new: Station, *, may_close: bool
    ) -> tuple[list[Station], End] | None:
        """If the branch ends within this step: its last stations, and why."""
        if may_close and (closing := self._closing(here, new)):
            return [closing], End("closed-loop", closing.value)
        if junction := self._junction(here, new):
            return junction
        if self._lingers(here, new) or self._stalls(here, new):
            return [new], End("failure", new.value, RESULTS.unbounded_period)
        if self._escapes(here, new):
            return [new], End("failure", new.value, RESULTS.unbounded_state)
        return None

    def is_tangled(self, before: Station, here: Station) -> bool:
        """A network's unstable branch can wind through exponentially many states."""
        lo, hi = self.covered
        if not lo <= here.value <= hi:
            self.covered, self.idle_folds = (min(lo, here.value), max(hi, here.value)), 0
        # Where the parameter stands still, the sign of its slope is rounding error.
        moved = abs(here.value - before.value) > 1e-9 * self.metric.unit
        self.idle_folds += moved and before.tangent.value * here.tangent.value < 0
        return self.idle_folds >= _MOST_IDLE_FOLDS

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
        least = self.start.point.log_period + 0.5
        longer = new.point.log_period - max(here.point.log_period, least)
        if new.resolution == 1 or abs(new.value - here.value) >= 1e-7 * longer * self.metric.unit:
            return False
        before, after = (_slowest(station.point, self.metric) for station in (here, new))
        return after < 1e-5 or after < min(1e-2, before * np.exp(-2 * longer))

    def _stalls(self, here: Station, new: Station) -> bool:
        """Whether the whole orbit slows to a halt, as a rotating wave does before it reverses."""
        longer = new.point.log_period - here.point.log_period
        slow = new.resolution > 1 and new.point.cycle.period > 100 * self.start.point.cycle.period
        return bool(slow and abs(new.value - here.value) < 1e-3 * longer * self.metric.unit)

    def hopf_ahead(self, here: Station) -> End | None:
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


def _in_phase(point: Point, other: Point, metric: Metric) -> Point:
    """`point`, shifted in time to lie as near to `other` as it can."""
    count = point.samples.shape[-1]
    if count == 1:
        return point
    mine, theirs = (fourier.coefficients(p.resampled(count).samples) for p in (point, other))
    overlap = np.sum(mine * theirs.conj() / metric.scale[:, None] ** 2, axis=(0, 1))
    phase = fourier.peak_phase(fourier.synthesise(overlap, count))
    return point._replace(samples=fourier.advance(point.samples, phase))
