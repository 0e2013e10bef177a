"""The geometry of a branch: cubic Hermite arcs between its points, and the solutions on them.

A position on an arc is a *place*, which runs from 0 at its first point to 1 at its last. A `Trial`
holds a predictor and the condition for its corrector, and `take` solves it.
"""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np
from numpy.polynomial import Polynomial

from .._discretisation.basis import Basis
from .._discretisation.metric import Metric
from .._discretisation.point import Point
from .._newton import adaptive
from .._newton.evaluators import solves_batches_on_host
from .._newton.newton import largest_batch
from .._newton.problem import Family
from .._newton.solution import Approximation, Solution
from .._newton.step import Trial, step
from .._numerics.arrays import NDArray
from .._numerics.batching import even_parts, map_on_host
from .._numerics.jobs import run_alone

FACTORISATIONS = 3  # of the Jacobian in one step. A step that needs more is too long
COINCIDENT = 1e-9  # a distance in the metric, or a share of an arc, that is rounding error
FLAT_SLOPE = 1e-7  # of the parameter, in the metric: the sign of a smaller slope is rounding error
_OFF_ARC = 0.1  # of an arc's length: a solution further from the arc lies on another branch
_GAPS = 0.02, 0.1  # shares of an arc to leave on each side of a singular point, tried in turn


def local_metric(
    metric: Metric, ends: Sequence[Approximation], tangents: Sequence[Point]
) -> Metric:
    """Choose the metric for one step: that of the branch, or one scaled by the step's two `ends`.

    The scale of a whole branch can put a kink in a smaller fold, so the metric in which the two
    tangents are nearer to parallel is chosen.
    """
    of_step = Metric(scale=np.max([end.scale for end in ends], axis=0), unit=metric.unit)
    return max(metric, of_step, key=lambda candidate: float(candidate.cosine(*tangents)))


def flat_components(metric: Metric, point: Point) -> np.ndarray:
    """Mark the components that vary too little at this point to have a scale of their own."""
    return np.asarray(point.extent < metric.scale / 2)


def with_drift(metric: Metric, point: Point, drift: Point) -> Metric:
    """Scale each flat component by its `drift`, the change over the parameter's whole range."""
    is_flat = flat_components(metric, point)
    largest_drifts = np.abs(drift.samples).max(axis=(0, 2))
    scale = np.maximum(metric.scale, is_flat * largest_drifts / 10)
    return Metric(scale=scale, unit=metric.unit)


class Arc:
    """An arc is the cubic that joins two points of a branch, and has the branch's tangents there.

    Calling the arc gives its point at a place s, which is start + c1 s + c2 s^2 + c3 s^3.

    Attributes:
        start: The point at place 0.
        length: The length of the chord, in the metric.
        coefficients: c1, c2 and c3, stacked.
    """

    def __init__(self, metric: Metric, ends: Sequence[Point], tangents: Sequence[Point]) -> None:
        chord = ends[1] - ends[0]
        self.metric = metric
        self.start = ends[0].onto(chord)
        self.length = metric.norm(chord)
        first_slope, last_slope = (
            self.length * metric.direction(tangent.onto(chord)) for tangent in tangents
        )
        quadratic = 3.0 * chord - 2.0 * first_slope - last_slope
        cubic = first_slope + last_slope - 2.0 * chord
        self.coefficients = chord.stack((first_slope, quadratic, cubic))

    @classmethod
    def between(cls, metric: Metric, first: Solution, last: Solution) -> "Arc":
        return cls(metric, (first.point, last.point), (first.tangent, last.tangent))

    @classmethod
    def local(cls, metric: Metric, first: Solution, last: Solution) -> "Arc":
        """Join two solutions in the `local_metric` of their step."""
        metric = local_metric(metric, (first, last), (first.tangent, last.tangent))
        return cls.between(metric, first, last)

    @staticmethod
    def powers(place: float) -> np.ndarray:
        """Return the weights of the `coefficients` at a place."""
        return np.array([place, place**2, place**3])

    def __call__(self, place: float) -> Point:
        return self.start + self.coefficients.combine(self.powers(place))

    def tangent(self, place: float) -> Point:
        return self.coefficients.combine(np.array([1, 2 * place, 3 * place**2]))

    def lengths_and_turns(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Measure the length of each piece between these places, and the tangent's turn in it."""
        rows = self.coefficients
        covectors = [self.metric.covector(rows.row(index)).flatten() for index in range(3)]
        gram = np.array(covectors) @ rows.flatten().T
        tangents = np.stack([places**0, 2 * places, 3 * places**2], axis=1)
        inner_products = tangents @ gram @ tangents.T
        speeds = np.sqrt(inner_products.diagonal())
        cosines = inner_products.diagonal(1) / (speeds[:-1] * speeds[1:])
        return np.diff(places) * (speeds[:-1] + speeds[1:]) / 2, np.arccos(cosines.clip(-1, 1))

    def parameter(self, index: int = -1) -> Polynomial:
        """Return one of the parameters as a polynomial in the place."""
        constant = self.start.parameter_values[index]
        higher_terms = self.coefficients.parameter_values[:, index]
        return Polynomial(np.append(constant, higher_terms))

    def places_of(self, value: float, index: int = -1) -> list[float]:
        """Find the places, in order, at which one of the parameters has this value."""
        return _roots_within(self.parameter(index) - value)

    def turns(self) -> list[float]:
        """Find the places, in order, at which the last parameter turns round."""
        return _roots_within(self.parameter().deriv())

    def trial(self, place: float) -> Trial:
        """Make the trial that predicts the arc's point at a place, and corrects across the arc."""
        lengths = self.powers(place)
        return along(self.metric, self.start, self.coefficients, lengths, self.tangent(place))

    def solve(self, family: Family, place: float) -> Solution | None:
        """Solve at a place. Return `None` if Newton's method fails or leaves the arc."""
        solution = take(family, self.trial(place), self.start.basis)
        return solution if self.holds(solution, place) else None

    def holds(self, solution: Solution, place: float) -> bool:
        """Tell whether a solution was found, and lies near to this place on the arc."""
        furthest = _OFF_ARC * self.length + COINCIDENT
        return bool(solution.found and self.distance(solution.point, place) < furthest)

    def solve_singular(self, family: Family, place: float) -> Solution | None:
        """Interpolate the solution at a place where the Jacobian is singular, as at a branch point.

        Return `None` if no pair of solutions beside the place gives it to within `tol`.
        """
        for gap in _GAPS:
            before = self.solve(family, place - gap)
            after = self.solve(family, place + gap)
            if before is None or after is None:
                continue
            middle = self._interpolate(before, after, place, gap)
            if middle.error <= family.tol:
                return middle
        return None

    def _interpolate(self, before: Solution, after: Solution, place: float, gap: float) -> Solution:
        """Make the solution at a place from the two that lie a `gap` before and after it."""
        short_arc = Arc.between(self.metric, before, after)
        # Where this arc's speed varies, the short arc's middle lies a little along from `place`.
        heading = self.tangent(place)
        overshoot = self.metric.inner(short_arc(0.5) - self(place), heading)
        share = 0.5 - float(overshoot / self.metric.inner(short_arc.tangent(0.5), heading))
        point = short_arc(share)
        tangent = short_arc.tangent(share)
        # A cubic errs as the square of the distance to each of its ends. The gap between the two
        # arcs is the error of the long one, and this ratio turns it into that of the short one.
        error_ratio = (gap**2 / max(place - place**2, gap**2)) ** 2
        interpolation_error = 10 * self.distance(point, place) * error_ratio
        longest_delay = max(before.longest_delay, after.longest_delay)
        return dataclasses.replace(
            before,
            point=point,
            tangents=tangent.stack([tangent]),
            correction=0.5 * (before.correction + after.correction),
            error=(before.error + after.error) / 2 + interpolation_error,
            profile_error=(before.profile_error + after.profile_error) / 2 + interpolation_error,
            time_scale=point.basis.time_scale(
                point.time_unit, longest_delay, 1 / before.time_scale
            ),
        )

    def distance(self, point: Point, place: float) -> float:
        """Measure how far a point lies from the arc's point at a place."""
        return float(self.metric.norm(point - self(place)))


def _roots_within(polynomial: Polynomial) -> list[float]:
    """Find the real roots between 0 and 1, in order."""
    negligible = COINCIDENT / 10 * np.abs(polynomial.coef[1:]).max()
    roots = polynomial.trim(negligible).roots()
    is_real = abs(roots.imag) < COINCIDENT
    is_inside = abs(roots.real - 0.5) <= 0.5 + COINCIDENT
    return sorted(roots[is_real & is_inside].real.tolist())


def along(
    metric: Metric, origin: Point, directions: Point, lengths: NDArray, heading: Point
) -> Trial:
    """Make the trial for a pseudo-arclength step.

    The predictor adds the stacked `directions`, weighted by `lengths`, to the `origin`. The
    corrector keeps to the hyperplane that is normal to `heading`.
    """
    return Trial(
        origin=origin,
        directions=directions,
        lengths=lengths,
        metric=metric,
        heading=heading,
        factorisations=FACTORISATIONS,
    )


def holding(
    family: Family, metric: Metric, guess: Point, index: int, value: float, heading: Point
) -> Trial:
    """Make the trial that corrects a guess, with the parameter at `index` held at `value`.

    The tangent of the solution will point the way of `heading`.
    """
    guess = guess.with_value(index, value)
    trial = along(metric, guess, guess.stack([0.0 * guess]), np.zeros(1), heading)
    if not family.constraint:
        return dataclasses.replace(trial, held_at=guess.parameter_values)
    # The other parameters must move to meet the constraint, so a hyperplane holds just this one.
    sign = np.copysign(1.0, heading.parameter_values[index])
    return dataclasses.replace(trial, heading=sign * axis(guess, index))


def axis(point: Point, index: int) -> Point:
    """Return the change of a point that raises the parameter at `index` by one."""
    unit_vector = np.eye(len(point.parameters))[index]
    scalars = np.pad(unit_vector, (point.leading_scalars, 0))
    return point.like(np.zeros(point.samples.shape), scalars)


def take(family: Family, trial: Trial, basis: Basis) -> Solution:
    """Take the step of one trial, by Newton's method in this basis."""
    return run_alone(adaptive.attempt(family, trial, basis), family)


def takes_batches(family: Family, like: Point) -> bool:
    """Tell whether steps from points like this one can be solved together."""
    return solves_batches_on_host(family, like.basis)


def batch_key(family: Family, arc: Arc) -> Hashable:
    """Return a key that arcs have in common only if their trials can be solved together."""
    return arc.start.basis if takes_batches(family, arc.start) else id(arc)


def take_together(family: Family, trials: Sequence[Trial]) -> list[Solution]:
    """Solve the trials in batches. Several must be alike, and of a kind that `takes_batches`."""
    origin = trials[0].origin
    if len(trials) == 1:
        return [take(family, trials[0], origin.basis)]
    solutions: list[Solution] = []
    for batch in even_parts(trials, largest_batch(origin)):
        with np.errstate(all="ignore"):
            solutions += map_on_host(lambda trial: step(family, trial, origin.basis), batch)
    return solutions
