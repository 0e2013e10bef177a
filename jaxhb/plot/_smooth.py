"""Smooth lines through the points of a branch or a curve.

Continuation gives a tangent with each point, so each step between two points is drawn as a cubic
Hermite interpolant. A *path* is an array with `PIECES` rows for each step, and one for the end.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._continuation.bifurcation import Bifurcation, tangent_of
from .._discretisation.metric import Metric
from .._discretisation.point import Point
from .._model.parameters import Parameter
from .._solutions.results import Equilibrium, Orbit
from .._solutions.solver_view import SolverView

# A measure gives the height at which a solution is drawn. A user's may take only one kind.
Measure = Callable[[Any], float]

PIECES = 8  # a step is drawn as this many straight pieces
_DIFFERENCE_STEP = 1e-3  # a measure's slope is a finite difference over this share of a step


class Knot(NamedTuple):
    """A knot is a solution through which a line passes, with the tangent of the line there."""

    solution: Orbit | Equilibrium
    parameters: dict[str, float]
    tangent: Point


def hermite(values: np.ndarray, start_slopes: np.ndarray, end_slopes: np.ndarray) -> np.ndarray:
    """Return the path of cubics through the rows of `values`.

    The slopes have a row for each step, and are derivatives in a variable that runs from 0 to 1
    along that step. A slope that is not finite is replaced by that of the chord.
    """
    chords = np.diff(values, axis=0)
    start_bends = np.nan_to_num(start_slopes - chords, posinf=0, neginf=0)
    end_bends = np.nan_to_num(end_slopes - chords, posinf=0, neginf=0)
    s = np.arange(PIECES)[:, None, None] / PIECES
    bends = (1 - s) * start_bends - s * end_bends
    samples = values[:-1] + s * (chords + (1 - s) * bends)  # (piece, step, column)
    samples[0] = values[:-1]  # even if the other end of the step is NaN
    in_order = samples.swapaxes(0, 1).reshape(-1, values.shape[1])
    return np.concatenate([in_order, values[-1:]])


class Line:
    """A line interpolates between knots, by arclength in the space of profiles and parameters.

    Attributes:
        knot_parameters: Shape `(knot, parameter)`.
        tangents: The unit tangent at each knot.
        lengths: The length of the chord of each step.
        aligned: Shape `(step, 2)`: whether the tangent at each end of a step is within 60 degrees
            of its chord. At a corner, as at a junction, a tangent says nothing about the step.
    """

    def __init__(self, knots: Sequence[Knot]) -> None:
        self.knots = knots
        self.knot_parameters = np.array([list(knot.parameters.values()) for knot in knots])
        views = [SolverView(knot.solution) for knot in knots]
        scale = np.max([view.solution.scale for view in views], axis=0)
        spans = np.ptp(self.knot_parameters, axis=0)
        metric = Metric(scale=scale, unit=np.where(spans > 0, spans, 1))
        points = [
            view.point.with_parameters(knot.parameters)
            for view, knot in zip(views, knots, strict=True)
        ]
        tangents = _tangents_in_parameters(knots, points)
        chords = [after - before for before, after in itertools.pairwise(points)]
        self.lengths = np.array([metric.norm(chord) for chord in chords])
        with np.errstate(all="ignore"):
            self.tangents = [metric.direction(tangent) for tangent in tangents]
        self.aligned = np.zeros((len(chords), 2), bool)
        for step, chord in enumerate(chords):
            for end in (0, 1):
                projection = metric.inner(self.tangents[step + end], chord)
                self.aligned[step, end] = projection > self.lengths[step] / 2

    def parameters(self) -> np.ndarray:
        """Return the path of the parameters, with a column for each."""
        slopes = np.array([tangent.parameter_values for tangent in self.tangents])
        return self._interpolate(self.knot_parameters, slopes)

    def measured(self, measure: Measure) -> np.ndarray:
        """Return the path of a function of the solution, with slopes by finite differences."""
        heights = np.array([float(measure(knot.solution)) for knot in self.knots])
        # The last knot looks backwards. The sum is zero if there is no step at all.
        distances = _DIFFERENCE_STEP * np.append(self.lengths, -self.lengths[-1:].sum())
        with np.errstate(all="ignore"):
            moved = [self._moved(index, distance) for index, distance in enumerate(distances)]
            moved_heights = np.array([float(measure(solution)) for solution in moved])
            slopes = (moved_heights - heights) / distances
        return self._interpolate(heights[:, None], slopes[:, None])[:, 0]

    def monotone(self, values: np.ndarray, unknown: Sequence[int]) -> np.ndarray:
        """Return the path of a quantity that has a value at each knot, but no known slope.

        The quantity may have kinks, so each cubic stays between the values at its ends. The knots
        whose indices are in `unknown` are passed over.

        Source: Fritsch and Butland, SIAM J. Sci. Stat. Comput. 5 (1984), 300.
        """
        arclengths = np.append(0, np.cumsum(self.lengths))
        known_arclengths = np.delete(arclengths, unknown)
        known_values = np.delete(values, unknown)[:, None]
        if len(known_arclengths) < 2:
            return known_values[:, 0]
        with np.errstate(all="ignore"):
            lengths = np.diff(known_arclengths)[:, None]
            secants = np.diff(known_values, axis=0) / lengths
            before = np.vstack([secants[:1], secants])
            after = np.vstack([secants, secants[-1:]])
            # A slope is the harmonic mean of the secants beside it, or zero at an extremum.
            slopes = np.where(before * after > 0, 2 / (1 / before + 1 / after), 0)
            path = hermite(known_values, lengths * slopes[:-1], lengths * slopes[1:])
        return np.interp(_subdivided(arclengths), _subdivided(known_arclengths), path[:, 0])

    def _interpolate(self, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return the path with these values, and these derivatives in arclength, at the knots."""
        lengths = np.where(self.aligned, self.lengths[:, None], np.nan)  # NaN selects the chord
        return hermite(values, lengths[:, :1] * slopes[:-1], lengths[:, 1:] * slopes[1:])

    def _moved(self, index: int, distance: float) -> Orbit | Equilibrium:
        """Move the solution at a knot by this distance along its tangent, if that is finite."""
        knot = self.knots[index]
        step = distance * self.tangents[index]
        if not np.isfinite(step.scalars).all():
            return knot.solution
        model = knot.solution.model
        for name, change in zip(knot.parameters, step.parameter_values, strict=True):
            model = Parameter.find(model, name).set(model, knot.parameters[name] + change)
        view = SolverView(knot.solution)
        old = view.solution
        point = old.point + step.with_parameters({}).onto(old.point)
        time_scale = old.time_scale * np.exp(step.log_period)
        new = dataclasses.replace(old, point=point, time_scale=time_scale)
        return view.with_solution(new, model)


def _tangents_in_parameters(knots: Sequence[Knot], points: Sequence[Point]) -> list[Point]:
    """Return each knot's tangent with exactly the parameters that the knots' `points` have."""
    names = list(knots[0].parameters)
    tangents = []
    for index, knot in enumerate(knots):
        tangent = knot.tangent
        if len(tangent.parameter_values) < len(names):
            # A special point of a curve keeps only a branch's tangent, which lacks a parameter.
            tangent = points[index + 1] - points[index - 1]
        # The tangent of a curve has further unknowns, which come before the parameters.
        slopes = dict(zip(names, tangent.parameter_values[-len(names) :], strict=True))
        tangents.append(tangent.with_parameters(slopes))
    return tangents


def _subdivided(arclengths: np.ndarray) -> np.ndarray:
    """Divide each interval between these values into `PIECES` equal ones."""
    steps = len(arclengths) - 1
    indices = np.arange(PIECES * steps + 1) / PIECES
    return np.interp(indices, range(len(arclengths)), arclengths)


def insert_bifurcations(
    points: Sequence[Knot], bifurcations: Sequence[Bifurcation]
) -> tuple[list[Knot], list[int]]:
    """Put a knot for each bifurcation between the points of its branch or curve.

    Return all the knots in order, and the indices of the new ones among them.
    """
    knots = []
    inserted = []
    for index, point in enumerate(points):
        knots.append(point)
        for bifurcation in bifurcations:
            if bifurcation.index == index and index < len(points) - 1:
                parameters = {name: bifurcation.values[name] for name in point.parameters}
                inserted.append(len(knots))
                knots.append(Knot(bifurcation.solution, parameters, tangent_of(bifurcation)))
    return knots, inserted


def stretches(path: np.ndarray, verdicts: Sequence[str]) -> list[tuple[str, np.ndarray]]:
    """Cut a path where the verdict on its steps changes, and pair each part with its verdict."""
    parts = []
    start = 0
    for verdict, run in itertools.groupby(verdicts):
        stop = start + len(list(run))
        parts.append((verdict, path[PIECES * start : PIECES * stop + 1]))
        start = stop
    return parts
