"""Branches and bifurcations as results."""

from typing import Any

import equinox as eqx
import numpy as np

from .._balance import adaptive, fourier
from .._balance.equations import Cycle
from .._balance.newton import Solution
from .._balance.problem import Point, Problem
from .._balance.solutions import Equilibrium, Extent, Orbit
from .._model.parameters import Parameter
from .._model.reduction import as_system
from .._model.system import DelaySystem
from .._status import RESULTS, Outcome, SolveError
from .curve import Arc, Metric, difference


def as_result(
    model: Any, wave: int | None, solution: Solution, system: DelaySystem
) -> Orbit | Equilibrium:
    kind = Equilibrium if solution.point.cycle.steady else Orbit
    return kind._of(model, wave, solution, Extent.of(solution, system))


class Bifurcation(eqx.Module):
    """A place on a branch where an exponent crosses the imaginary axis.

    Attributes:
        kind: `"hopf"`, `"fold"`, `"branch-point"`, `"period-doubling"` or `"torus"`.
        value: The value of `parameter` there.
        error: An estimate from above of the error of `value`.
        mode: The ring mode that crosses; of the pair q and N - q, the smaller.
        exponent: The exponent of that mode which crosses.
        change: By how much the number of unstable exponents grows, in the order of the branch.
        multiplicity: How many exponents cross at once, not counting conjugates.
        changes_stability: Whether the solution is stable on one side.
        index: It lies between points `index` and `index + 1` of the branch.
        solution: The `Orbit` or `Equilibrium` there.
    """

    kind: str
    parameter: str
    value: float
    error: float
    mode: int
    exponent: complex
    change: int
    multiplicity: int
    changes_stability: bool
    index: int
    solution: Orbit | Equilibrium
    _tangent: Point
    tol: float

    @property
    def frequency(self) -> float:
        """The angular frequency of the crossing exponent: that of a Hopf point's orbits."""
        return abs(self.exponent.imag)

    def __repr__(self) -> str:
        place = f"{self.parameter} = {self.value:.8g} (error {self.error:.1e})"
        return f"Bifurcation: {self.kind} of mode {self.mode} at {place}"


class Branch(Outcome):
    """Orbits or steady states along a curve, in order from one end to the other.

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
            `"joined-branch"`, `"failure"` or `"interrupted"`.
        end_values: The parameter at each end; extrapolated to a Hopf point or a junction.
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
    _code: Any

    @property
    def model(self) -> Any:
        """The model at the first point."""
        return self.solutions[0].model

    @property
    def steady(self) -> bool:
        """Whether it is a branch of steady states."""
        return isinstance(self.solutions[0], Equilibrium)

    @property
    def periods(self) -> np.ndarray:
        """The period at each point; NaN for steady states."""
        return np.array([getattr(solution, "period", np.nan) for solution in self.solutions])

    @property
    def amplitudes(self) -> np.ndarray:
        """The `Orbit.amplitude` at each point; zero for steady states."""
        return np.array([getattr(solution, "amplitude", 0.0) for solution in self.solutions])

    def __len__(self) -> int:
        return len(self.values)

    def at(self, value: float) -> list[Any]:
        """Every solution on the branch at this value of the parameter, each solved to `tol`."""
        value = float(value)
        points = [
            Point.of(s._base.cycle, v) for s, v in zip(self.solutions, self.values, strict=True)
        ]
        scale = np.max([solution._base.scale for solution in self.solutions], axis=0)
        metric = Metric(scale, float(np.ptp(self.values)) or 1.0)
        guesses = [points[0]] if self.values[0] == value else []
        for index in range(len(self) - 1):
            pair = slice(index, index + 2)
            tangents, scales = self._tangents[pair], [s._base.scale for s in self.solutions[pair]]
            arc = Arc(metric.suited_to(scales, tangents), points[pair], tangents)  # type: ignore[arg-type]
            closing = self.ends[1] == "closed-loop" and index == len(self) - 2
            for place in arc.places_of(value):
                if closing and place > 1 - 1e-6:
                    continue  # the last point of a loop is its first again
                if not guesses or metric.norm(difference(arc(place), guesses[-1])) > 1e-7:
                    guesses.append(arc(place))
        return [self._solve(guess.cycle, value, scale) for guess in guesses]

    def _solve(self, cycle: Cycle, value: float, scale: np.ndarray) -> Orbit | Equilibrium:
        model = Parameter.find(self.model, self.parameter).set(self.model, value)
        wave = self.solutions[0].wave
        system = as_system(model, wave)
        if self.steady:
            solution = adaptive.run(Problem.fixed(system, cycle, 1e-3 * scale), self.tol)
        else:
            solution = adaptive.solve(system, cycle, fourier.harmonics_of(cycle.samples), self.tol)
        if solution.code != RESULTS.successful:
            detail = f"The branch may have a fold or a junction at {value:g}."
            raise SolveError(RESULTS(int(solution.code)), detail)
        return as_result(model, wave, solution, system)

    def __repr__(self) -> str:
        what = "steady states" if self.steady else "orbits"
        ends = (f"{why} at {at:.7g}" for why, at in zip(self.ends, self.end_values, strict=True))
        lines = [
            f"Branch of {len(self)} {what} of {type(self.model).__name__} in {self.parameter}, "
            f"{int(self.stable.sum())} of them stable",
            f"Ends: {'; '.join(ends)}",
        ]
        if not self.ok:
            lines.append(f"Incomplete: {self.result.message}")
        if unknown := np.count_nonzero(self.point_results):
            lines.append(f"At {unknown} of the points the exponents are not known to `tol`.")
        if not self.bifurcations:
            return "\n".join([*lines, "No bifurcations found" + " so far" * (not self.ok)])
        lines.append(f"{self.parameter:>14}  {'kind':<15}  mode  {'error':>7}  stability")
        for b in self.bifurcations:
            note = ("lost" if b.change > 0 else "gained") * b.changes_stability
            lines.append(
                f"{b.value:#14.7g}  {b.kind:<15}  {b.mode:4d}  {b.error:7.1e}  {note}".rstrip()
            )
        return "\n".join(lines)
