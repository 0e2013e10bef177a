"""`Branch`, the result of following orbits or steady states as one parameter varies."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from .._discretisation.metric import Metric
from .._discretisation.point import Point
from .._model.parameters import Parameter
from .._model.reduction import as_system
from .._newton import adaptive
from .._newton.problem import Family
from .._newton.solution import Approximation
from .._newton.step import Trial, step
from .._numerics.arrays import Integer
from .._numerics.threads import ahead
from .._reporting.status import RESULTS, Outcome, SolveError
from .._reporting.tables import Table, Tabular
from .._solutions.results import Equilibrium, Orbit, as_result
from .._solutions.solver_view import SolverView
from .arc import Arc, local_metric
from .bifurcation import Bifurcation, table_note
from .condition import Condition, meet_condition, with_condition
from .ends import is_complete, status_lines
from .step_control import DEFAULT_LIMITS
from .survey import ContinuationTask

_SAME = 1e-7  # a distance within which the solutions from two neighbouring steps are one


class Branch(Tabular, Outcome):
    """A branch holds the orbits or steady states along a curve, in order from one end to the other.

    Attributes:
        parameter: The name of the parameter that varies.
        values: Its value at each point. A branch can turn round, so they need not be in order.
        solutions: The `Orbit` or `Equilibrium` at each point.
        leading: Shape `(point, mode)`, as in `Spectrum`.
        stable: Whether each point is stable.
        errors: At each point, the larger of the errors of the period and of `leading`.
        point_results: At each point, the number in `RESULTS` of how its spectrum ended.
        bifurcations: In the order of the branch.
        ends: Why the first and the last end stopped: `"bound"`, `"hopf"`, `"closed-loop"`,
            `"joined-branch"`, `"zero-delay"`, `"unbounded-period"`, `"failure"` or
            `"interrupted"`.
        end_values: The parameter at each end; extrapolated to a Hopf point or a junction.
        free: The names of any parameters that move to keep a condition.
    """

    parameter: str
    values: np.ndarray
    solutions: tuple[Orbit | Equilibrium, ...]
    _tangents: tuple[Point, ...]
    leading: np.ndarray
    stable: np.ndarray
    errors: np.ndarray
    point_results: np.ndarray
    bifurcations: tuple[Bifurcation, ...]
    ends: tuple[str, str]
    end_values: tuple[float, float]
    tol: float
    _code: Integer
    free: tuple[str, ...] = eqx.field(static=True, default=())
    _condition: Condition | None = eqx.field(static=True, default=None)  # a file cannot hold it

    @property
    def model(self) -> Any:  # the user's own class, whose fields `Model` would hide
        """The model is that of the first point."""
        return self.solutions[0].model

    @property
    def steady(self) -> bool:
        """A branch is steady if its solutions are steady states."""
        return isinstance(self.solutions[0], Equilibrium)

    @property
    def periods(self) -> np.ndarray:
        """Each point has a period, which is NaN for a steady state."""
        return np.array([getattr(solution, "period", np.nan) for solution in self.solutions])

    @property
    def amplitudes(self) -> np.ndarray:
        """Each point has an `Orbit.amplitude`, which is zero for a steady state."""
        return np.array([getattr(solution, "amplitude", 0.0) for solution in self.solutions])

    def __len__(self) -> int:
        return len(self.values)

    def at(self, value: float) -> list[Any]:  # a union would refuse `.period` and `.state`
        """Return every solution on the branch at this value of the parameter, solved to `tol`."""
        value = float(value)
        solved = [SolverView(solution).solution for solution in self.solutions]
        scale = np.max([solution.scale for solution in solved], axis=0)
        metric = Metric(scale=scale, unit=float(np.ptp(self.values)) or 1.0)
        guesses = self._guesses_at(value, solved, metric)
        if self.free:
            return [
                self._solve_with_condition(place, guess, value, metric)
                for place, guess in guesses.items()
            ]
        return [self._solve(guess.with_parameters({}), value, scale) for guess in guesses.values()]

    def _guesses_at(
        self, value: float, solved: Sequence[Approximation], metric: Metric
    ) -> dict[float, Point]:
        """Interpolate the branch wherever its parameter has this value.

        Each guess is keyed by its place: the index of the point before it, plus a fraction.
        """
        points = [
            solution.point.with_parameters({self.parameter: parameter_value})
            for solution, parameter_value in zip(solved, self.values, strict=True)
        ]
        guesses = {0.0: points[0]} if self.values[0] == value else {}
        for index in self._steps_near(value):
            pair = slice(index, index + 2)
            tangents = self._tangents[pair]
            arc = Arc(local_metric(metric, solved[pair], tangents), points[pair], tangents)
            closes_loop = self.ends[1] == "closed-loop" and index == len(self) - 2
            for place in arc.places_of(value):
                if closes_loop and place > 1 - 10 * _SAME:
                    continue  # the last point of a loop is its first again
                guess = arc(place)
                # A point at just this value ends one step and starts the next, and counts once.
                if not guesses or metric.norm(guess - guesses[max(guesses)]) > _SAME:
                    guesses[index + place] = guess
        return guesses

    def _steps_near(self, value: float) -> list[int]:
        """List the steps that may hold a value: those near to it, and those that turn round."""
        starts = self.values[:-1]
        stops = self.values[1:]
        longest_step = np.abs(stops - starts).max(initial=0)
        is_near = np.minimum(np.abs(starts - value), np.abs(stops - value)) <= longest_step
        slopes = np.array([tangent.last_parameter for tangent in self._tangents])
        turns = slopes[:-1] * slopes[1:] <= 0
        return np.flatnonzero(is_near | turns).tolist()

    def _solve(self, guess: Point, value: float, scale: np.ndarray) -> Orbit | Equilibrium:
        """Correct a guess, with the parameter fixed in the model at this value."""
        model = Parameter.find(self.model, self.parameter).set(self.model, value)
        symmetry = SolverView(self.solutions[0]).symmetry
        family = Family(system=as_system(model, symmetry), tol=self.tol)
        if self.steady:
            solution = step(family, Trial.at(guess, scale), guess.basis)
        else:
            solution = adaptive.solve(family, guess, guess.basis, scale)
        if solution.code != RESULTS.successful:
            detail = f"The branch may have a fold or a junction at {value:g}."
            raise SolveError(solution.result, detail)
        return as_result(model, family.system, solution)

    def _solve_with_condition(
        self, place: float, guess: Point, value: float, metric: Metric
    ) -> Orbit | Equilibrium:
        """Correct a guess at this value, while the free parameters move to keep the condition.

        The free parameters start from between their values on the two sides of the `place`.
        """
        if self._condition is None:
            raise ValueError(
                "A file cannot hold this branch's condition. Take one of its `solutions`, and "
                "continue from that with the condition again."
            )
        nearest = self.solutions[round(place)]
        parameter = Parameter.find(self.model, self.parameter)
        free = [Parameter.find(self.model, name) for name in self.free]
        system = SolverView(nearest).system([parameter])
        family = Family(system=system, tol=self.tol, parameters=(parameter,))
        task = ContinuationTask(nearest.model, family, metric, (-np.inf, np.inf), DEFAULT_LIMITS)
        task = with_condition(task, nearest, free, self._condition)
        free_values = [self._interpolated(free_parameter, place) for free_parameter in free]
        guess = task.family.locate(guess, np.append(free_values, value))
        solution = meet_condition(task, guess)
        if solution.code != RESULTS.successful:
            raise SolveError(solution.result, f"The branch may turn or end at {value:g}.")
        return task.result(solution)

    def _interpolated(self, parameter: Parameter, place: float) -> float:
        """Interpolate a parameter of the solutions' models linearly, at a place on the branch."""
        at_points = [float(parameter.get(solution.model)) for solution in self.solutions]
        return np.interp(place, range(len(self)), at_points)

    def _notes(self) -> list[str]:
        """Write the `table_note` of each bifurcation.

        A note may need a normal form, so another thread works through them from the far end.
        """
        note = functools.cache(lambda index: table_note(self.bifurcations[index]))
        indices = range(len(self.bifurcations))
        with ahead(lambda: [note(index) for index in reversed(indices)]):
            return [note(index) for index in indices]

    def _heading(self) -> list[str]:
        """Write the lines that stand above the table of bifurcations."""
        noun = "steady states" if self.steady else "orbits"
        ends = (
            f"{reason} at {value:.7g}"
            for reason, value in zip(self.ends, self.end_values, strict=True)
        )
        lines = [
            f"Branch of {len(self)} {noun} of {type(self.model).__name__} in {self.parameter}, "
            f"{int(self.stable.sum())} of them stable",
            f"Ends: {'; '.join(ends)}",
        ]
        if self.free:
            lines.append(f"A condition is kept by {' and '.join(self.free)}.")
        lines += status_lines(self.result, self.ends)
        if unknown := np.count_nonzero(self.point_results):
            lines.append(f"At {unknown} of the points the exponents are not known to `tol`.")
        if not self.bifurcations:
            caveat = "" if is_complete(self.ends) else " so far"
            lines.append(f"No bifurcations found{caveat}")
        return lines

    def _tables(self) -> list[Table]:
        columns = [
            (self.parameter, ">14"),
            ("kind", "<15"),
            ("mode", ">4"),
            ("error", ">7"),
            ("stability", "<"),
        ]
        rows = [
            (f"{point.value:#.7g}", point.kind, point.mode, f"{point.error:.1e}", note)
            for point, note in zip(self.bifurcations, self._notes(), strict=True)
        ]
        return [Table(self._heading(), columns, rows)]


def branch_tangents(branch: Branch) -> tuple[Point, ...]:
    """Return the tangent at each point, for the packages that save or draw a branch."""
    return branch._tangents
