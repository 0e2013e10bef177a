"""The geometry of a branch: lengths, interpolation between solved points, and the corrector."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._balance import adaptive, fourier
from .._balance.newton import Solution
from .._balance.problem import Point, Problem
from .._balance.solutions import Base
from .._model.parameters import Parameter
from .._model.system import DelaySystem
from .._status import RESULTS


class Station(NamedTuple):
    """A solved point, with a tangent of any length that points onward."""

    solution: Solution
    tangent: Point

    @property
    def point(self) -> Point:
        return self.solution.point

    @property
    def value(self) -> float:
        return float(self.point.value)

    @property
    def resolution(self) -> int:
        return self.point.samples.shape[-1]

    @property
    def truncated(self) -> bool:
        return adaptive.is_truncated(Base.of(self.solution))

    def reversed(self) -> "Station":
        return self._replace(tangent=self.tangent.times(-1.0))


@dataclasses.dataclass(frozen=True)
class Metric:
    """States count against their scale, the period by its logarithm, the parameter by its range."""

    scale: np.ndarray
    unit: float

    def covector(self, step: Point) -> Point:
        nodes, _, count = step.samples.shape
        samples = step.samples / (self.scale[:, None] ** 2 * nodes * count)
        return Point(samples, step.log_period * (count > 1), step.value / self.unit**2)

    def inner(self, first: Point, second: Point) -> float:
        count = max(first.samples.shape[-1], second.samples.shape[-1])
        return float(self.covector(first.resampled(count)).dot(second.resampled(count)))

    def norm(self, step: Point) -> float:
        return np.sqrt(self.inner(step, step))

    def direction(self, step: Point) -> Point:
        return step.times(1 / self.norm(step))

    def suited_to(self, scales: Sequence[Any], tangents: Sequence[Point]) -> "Metric":
        """For one step. The scale of a whole branch can put a kink in a smaller fold."""

        def straightness(metric: Metric) -> float:
            return metric.inner(*map(metric.direction, tangents))

        return max(self, Metric(np.max(scales, axis=0), self.unit), key=straightness)

    def between(self, *stations: Station) -> "Metric":
        scales = [station.solution.estimate.scale for station in stations]
        return self.suited_to(scales, [station.tangent for station in stations])

    def including(self, station: Station, start: Station) -> "Metric":
        scale = np.maximum(self.scale, station.solution.estimate.scale)
        if station.resolution > 1:
            # A slow component may hardly swing, and still drift far along the branch.
            drift = station.point.samples.mean(axis=2) - start.point.samples.mean(axis=2)
            scale = np.maximum(scale, 2 * np.abs(drift).max(axis=0))
        return Metric(scale, self.unit)


def difference(first: Point, second: Point) -> Point:
    count = max(first.samples.shape[-1], second.samples.shape[-1])
    return first.resampled(count).plus(second.resampled(count), -1.0)


class Arc:
    """The cubic from one point, at 0, to the next, at 1, with the tangents of the branch."""

    def __init__(
        self, metric: Metric, ends: tuple[Point, Point], tangents: tuple[Point, Point]
    ) -> None:
        chord = difference(ends[1], ends[0])
        count = chord.samples.shape[-1]
        self.length = metric.norm(chord)
        first, last = (metric.direction(t.resampled(count)).times(self.length) for t in tangents)
        bend = chord.times(3.0).plus(first, -2.0).plus(last, -1.0)
        self.terms = ends[0].resampled(count), first, bend, first.plus(last).plus(chord, -2.0)
        self.log_periods = [end.log_period for end in ends]
        self.values = np.polynomial.Polynomial([term.value for term in self.terms])

    @classmethod
    def between(cls, metric: Metric, first: Station, last: Station) -> "Arc":
        return cls(metric, (first.point, last.point), (first.tangent, last.tangent))

    def __call__(self, place: float) -> Point:
        start, first, second, third = self.terms
        point = start.plus(first.plus(second.plus(third, place), place), place)
        if point.samples.shape[-1] > 1:
            return point
        # A steady state's period is only a unit of time. It can jump, so it is never extrapolated.
        return point._replace(log_period=np.interp(place, (0, 1), self.log_periods))

    def tangent(self, place: float) -> Point:
        _, first, second, third = self.terms
        return first.plus(second, 2 * place).plus(third, 3 * place**2)

    def places_of(self, value: float) -> list[float]:
        return _roots_within(self.values - value)

    def turns(self) -> list[float]:
        return _roots_within(self.values.deriv())


def _roots_within(polynomial: np.polynomial.Polynomial) -> list[float]:
    roots: Any = polynomial.trim(1e-10 * np.abs(polynomial.coef[1:]).max()).roots()
    return sorted(
        float(r.real) for r in roots if abs(r.imag) < 1e-9 and -1e-9 <= r.real <= 1 + 1e-9
    )


@dataclasses.dataclass(frozen=True)
class Corrector:
    system: DelaySystem
    parameter: Parameter
    tol: float

    def __call__(
        self,
        metric: Metric,
        guess: Point,
        heading: Point,
        *,
        pinned: bool = False,
        factorisations: int = 3,
    ) -> Station:
        """Solves on the plane through `guess` across `heading`; if `pinned`, at its parameter."""
        guess = Point(guess.samples, float(guess.log_period), float(guess.value))
        count = guess.samples.shape[-1]
        normal = metric.covector(metric.direction(heading.resampled(count)))
        if pinned:
            normal = Point(0 * normal.samples, 0.0, 1 / metric.unit)
        least = metric.scale * (1e-3 if count == 1 else 1e-6)
        adaptive.check_size(self.system, fourier.harmonics_of(guess.samples))
        problem = Problem(self.system, guess, normal, least, metric.unit, self.parameter)  # type: ignore[arg-type]
        solution = adaptive.run(problem, self.tol, factorisations)
        if pinned:
            solution = solution._replace(point=solution.point._replace(value=guess.value))
        backward = metric.inner(solution.tangent, heading) < 0
        return Station(solution, solution.tangent.times(-1.0 if backward else 1.0))

    def on(self, metric: Metric, arc: Arc, place: float) -> Station | None:
        """The station at a place on an arc, unless Newton's method fails or leaves the arc."""
        station = self(metric, arc(place), arc.tangent(place))
        if not is_found(station):
            return None
        near = metric.norm(difference(station.point, arc(place))) < 0.1 * arc.length + 1e-9
        return station if near else None

    def across(self, metric: Metric, arc: Arc, place: float) -> Station | None:
        """The station at a branch point, where the Jacobian is singular, from one on each side."""
        for gap in (0.02, 0.1):
            near, far = (self.on(metric, arc, place + side) for side in (-gap, gap))
            if near is None or far is None:
                continue
            short = Arc.between(metric, near, far)
            both = near.solution.estimate, far.solution.estimate
            estimate = jax.tree.map(lambda a, b: (a + b) / 2, *both)
            # A cubic errs as the square of the distance to each of its ends.
            miss = metric.norm(difference(short(0.5), arc(place)))
            added = 10 * miss * (gap**2 / max(place * (1 - place), gap**2)) ** 2
            estimate = estimate._replace(
                error=estimate.error + added, profile_error=estimate.profile_error + added
            )
            if estimate.error <= self.tol:
                middle = near.solution._replace(point=short(0.5), estimate=estimate)
                return Station(middle, short.tangent(0.5))
        return None

    def system_at(self, station: Station) -> DelaySystem:
        return self.system.at(self.parameter, station.value)


def is_found(station: Station) -> bool:
    return RESULTS(int(station.solution.code)) in adaptive.FOUND
