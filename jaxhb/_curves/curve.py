"""A curve of bifurcations as a result."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._bifurcation.codimension_two import KINDS
from .._bifurcation.crossing import Exponent
from .._continuation.arc import Arc, holding, local_metric
from .._continuation.bifurcation import Bifurcation, table_note
from .._continuation.ends import is_complete, status_lines
from .._continuation.start import first_solution
from .._discretisation.metric import Metric
from .._discretisation.point import Point
from .._numerics.arrays import Integer
from .._reporting.status import RESULTS, Outcome, SolveError
from .._reporting.tables import Table, Tabular
from .._solutions.results import Equilibrium, Orbit
from .._solutions.solver_view import SolverView
from .spectra import CurveSpectra, bounds_stability
from .task import CurveTask

_SAME_POINT = 1e-7  # a distance within which the points from two neighbouring steps are one
# Within this share of the first step, a point is the one at which the curve is born. The
# parameters move there as the square of the share.
_AT_BIRTH = 1e-3
# At these ends the curve's last point lies on the end itself.
_EXACT_ENDS = ("bound", "closed-loop", "zero-delay", "failure", "interrupted")


class Curve(Tabular, Outcome):
    """A curve holds bifurcations of one kind in two parameters, in order from end to end.

    Attributes:
        kind: As in `Bifurcation`.
        mode: The ring mode that crosses.
        values: For each of the two parameters, by name, its value at each point.
        errors: Shape `(point, 2)`: estimates from above of the errors of those values.
        solutions: The `Orbit`, `Equilibrium` or [`Connection`](connecting-orbits.md) at each point.
        frequencies: The imaginary part of the exponent that is on the axis.
        coefficients: The coefficient of `normal_form` at each point, from that point's harmonics.
        changes_stability: Whether the curve bounds a stable region at each point. A point that is
            not decided counts as doing so if the decided points on both sides do.
        point_results: At each point, the number in `RESULTS` of how deciding that ended.
        bifurcations: Its points of codimension 2, in order.
        ends: Why the first and the last end stopped: as in `Branch`, or the kind of the point of
            codimension 2 that is there.
    """

    kind: str
    mode: int
    values: dict[str, np.ndarray]
    errors: np.ndarray
    solutions: tuple[Orbit | Equilibrium, ...]
    frequencies: np.ndarray
    coefficients: np.ndarray
    changes_stability: np.ndarray
    point_results: np.ndarray
    bifurcations: tuple[Bifurcation, ...]
    ends: tuple[str, str]
    tol: float
    _tangents: tuple[Point, ...]
    _ranges: dict[str, tuple[float, float]]
    _code: Integer

    @property
    def model(self) -> Any:  # the user's own class, whose fields `Model` would hide
        """The curve's model is that of its first point."""
        return self.solutions[0].model

    @property
    def steady(self) -> bool:
        """A curve is steady if its solutions are steady states."""
        return isinstance(self.solutions[0], Equilibrium)

    @property
    def _starts_at_birth(self) -> bool:
        """A curve from `switch_curve` may start on the point of codimension 2 where it is born."""
        return self.ends[0] in KINDS and bool(np.isnan(self.coefficients[0]))

    def __len__(self) -> int:
        return len(self.solutions)

    def at(self, name: str, value: float) -> list[Bifurcation]:
        """Find every point of the curve at this value of one parameter, each solved to `tol`."""
        self._check_varies(name)
        parameter_index = list(self.values).index(name) - 2  # the model's are a point's last two
        value = float(value)
        middle = len(self) // 2
        exponent = Exponent(self.kind, self.mode, 1j * self.frequencies[middle])
        task = CurveTask.of(self.solutions[middle], exponent, self._ranges, self.tol)
        bifurcations: list[Bifurcation] = []
        guesses: list[Point] = []
        metric = self._metric(task)
        for index, arc in enumerate(self._arcs(task, metric)):
            closes_loop = self.ends[1] == "closed-loop" and index == len(self) - 2
            for place in arc.places_of(value, parameter_index):
                guess = arc(place)
                is_repeat = guesses and metric.norm(guess - guesses[-1]) < _SAME_POINT
                is_birth = self._starts_at_birth and index == 0 and place < _AT_BIRTH
                is_start_again = closes_loop and place > 1 - 10 * _SAME_POINT
                if is_repeat or is_birth or is_start_again:
                    continue
                guesses.append(guess)
                bifurcations.append(_solve_on_arc(task, arc, place, parameter_index, value, index))
        return bifurcations

    def _check_varies(self, name: str) -> None:
        if name not in self.values:
            raise ValueError(f"This curve varies {' and '.join(self.values)}, not {name!r}.")

    def _metric(self, task: CurveTask) -> Metric:
        """Make a metric in which each component has its greatest scale along the curve."""
        scales = [SolverView(solution).solution.scale for solution in self.solutions]
        return Metric(scale=np.max(scales, axis=0), unit=task.metric.unit)

    def _arcs(self, task: CurveTask, metric: Metric) -> Iterator[Arc]:
        """Yield the cubic arc from each point to the next."""
        solved = [SolverView(solution).solution for solution in self.solutions]
        points = list(map(task.point_of, self.solutions, self.frequencies))
        for index in range(len(self) - 1):
            pair = slice(index, index + 2)
            tangents = self._tangents[pair]
            yield Arc(local_metric(metric, solved[pair], tangents), points[pair], tangents)

    def _end_text(self, side: int) -> str:
        """Say why and where the first end (0) or the last (-1) stopped.

        A curve may stop a little short of a point at which it joins another, and is then "near".
        """
        reason = self.ends[side]
        place = [column[side] for column in self.values.values()]
        is_located = any(list(point.values.values()) == place for point in self.bifurcations)
        is_reached = is_located or reason in _EXACT_ENDS or (side == 0 and self._starts_at_birth)
        return f"{reason} {'at' if is_reached else 'near'} ({place[0]:.7g}, {place[1]:.7g})"

    def _tables(self) -> list[Table]:
        noun = "steady states" if self.steady else "orbits"
        names = list(self.values)
        lines = [
            f"Curve of {len(self)} {self.kind} points in mode {self.mode} of {noun} of "
            f"{type(self.model).__name__}, in ({', '.join(names)}); "
            f"{int(self.changes_stability.sum())} of them bound a stable region",
            f"Ends: {self._end_text(0)}; {self._end_text(-1)}",
        ]
        lines += status_lines(self.result, self.ends)
        if undecided := np.count_nonzero(self.point_results):
            lines.append(f"At {undecided} of the points the other exponents are not decided.")
        if not self.bifurcations:
            caveat = "" if is_complete(self.ends) else " so far"
            lines.append(f"No points of codimension 2 found{caveat}")
        columns = [(name, ">14") for name in names]
        columns += [("kind", "<27"), ("mode", ">4"), ("error", ">7"), ("", "<")]
        rows = [
            [
                *map("{:#.7g}".format, point.values.values()),
                point.kind,
                point.mode,
                f"{max(point.errors.values()):.1e}",
                table_note(point),
            ]
            for point in self.bifurcations
        ]
        return [Table(lines, columns, rows)]


def curve_tangents(curve: Curve) -> tuple[Point, ...]:
    """Return the tangent at each point of the curve, in all the unknowns of its equations."""
    return curve._tangents


def ranges_of(curve: Curve) -> dict[str, tuple[float, float]]:
    """Return the bounds within which each of the curve's parameters was followed."""
    return curve._ranges


def _solve_on_arc(
    task: CurveTask, arc: Arc, place: float, parameter_index: int, value: float, index: int
) -> Bifurcation:
    """Correct the guess at a place on the curve's arc number `index`, with one parameter held."""
    trial = holding(task.family, arc.metric, arc(place), parameter_index, value, arc.tangent(place))
    solution = first_solution(task.family, trial)
    if solution.code != RESULTS.successful:
        raise SolveError(solution.result, f"The curve may turn or end at {value:g}.")
    solution = task.snapped(solution, [value])
    changes_stability = bounds_stability(CurveSpectra.of(task)(solution))
    description = task.describe(solution.point, task.kind, changes_stability=changes_stability)
    return task.bifurcation(solution, description, np.zeros(2), index)
