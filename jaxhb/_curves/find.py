"""`find_bifurcation`: one bifurcation, as the solution of its defining equations.

These are the balance equations, and the condition of `_bifurcation/defining.py` that an exponent
lies on the imaginary axis. That condition fixes the value of one parameter.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._bifurcation.coefficients import QUADRATIC, form_of
from .._bifurcation.crossing import Crossing
from .._bifurcation.defining import BranchingConstraint, SingularityConstraint
from .._continuation.bifurcation import (
    Bifurcation,
    check_local,
    check_simple,
    critical_exponents,
    in_mode_zero,
)
from .._continuation.start import first_solution
from .._discretisation.metric import Metric
from .._discretisation.point import Point
from .._model.equations import Model
from .._model.parameters import AuxiliaryUnknown, Homotopy, Parameter, Variable
from .._model.reduction import as_system
from .._newton.error_estimate import PARAMETER_WEIGHT
from .._newton.implicit import differentiable_step
from .._newton.problem import Family
from .._newton.solution import Solution
from .._newton.step import Trial
from .._numerics.arrays import is_transformed, to_host
from .._numerics.derivatives import first_order_only, frozen
from .._numerics.jax_internals import eval_context
from .._reporting.status import RESULTS, SolveError
from .._solutions.results import Orbit, as_result
from .._solutions.solver_view import SolverView
from .._spectra.floquet import floquet
from .._spectra.roots.characteristic_roots import characteristic_roots

_SHORTEST_STEP = 1 / 256  # as a share of the way from the guess's model to the new one
_STEP_GROWTH = 1.5  # the factor on that share after a success
_LONGEST_MOVE = 0.3  # in the metric: a step that moves further may reach another bifurcation
_ROUNDING = 1e-13  # the least relative error of a parameter
_CLEARLY_NONZERO = 1e3  # times its error: a smaller parameter has no size of its own
_ON_AXIS = 1e-4  # per unit of the solution's time: an exponent up to this counts as critical


@dataclasses.dataclass(frozen=True)
class _DefiningEquations:
    """The defining equations fix a solution, one parameter and perhaps an auxiliary unknown.

    Attributes:
        guess: The known bifurcation, of a model that may differ in its other parameters.
        parameters: The auxiliary unknown, if there is one, and then the model's parameter. The
            former is the angle of a complex exponent, or the unfolding of a branch point.
        crossing: The mode of the critical exponent, and the units of its matrix.
        metric: The units of the unknowns.
        start: The guess, as a point in all those unknowns.
        is_branching: Whether this is a branch point that no known symmetry accounts for.
    """

    guess: Bifurcation
    parameters: tuple[Variable, ...]
    crossing: Crossing
    metric: Metric
    start: Point
    is_branching: bool

    @classmethod
    def of(cls, guess: Bifurcation) -> "_DefiningEquations":
        view = SolverView(guess.solution)
        exponent = critical_exponents(guess)[0]
        parameter = Parameter.find_scalar(guess.solution.model, guess.parameter)
        symmetry = view.system([parameter]).symmetry
        crossing = Crossing.of(exponent, view.solution, symmetry)
        is_branching = exponent.kind == "branch-point" and form_of(crossing, symmetry) is QUADRATIC
        auxiliary = {"unfolding": 0.0} if is_branching else {}
        if crossing.half_turns is None:
            auxiliary = {"angle": float(exponent.value.imag * view.point.time_unit)}
        parameter_values = auxiliary | {parameter.name: guess.value}
        units = np.array([abs(value) or 1.0 for value in parameter_values.values()])
        if not abs(guess.value) > _CLEARLY_NONZERO * guess.error:
            units[-1] = 1.0
        return cls(
            guess=guess,
            parameters=(*map(AuxiliaryUnknown, auxiliary), parameter),
            crossing=crossing,
            metric=Metric(scale=np.asarray(view.solution.scale), unit=units),
            start=to_host(view.point).with_parameters(parameter_values),
            is_branching=is_branching,
        )

    def family(self, model: Model) -> Family:
        """Return a model's balance equations, without the condition of a bifurcation."""
        system = as_system(model, SolverView(self.guess.solution).symmetry, self.parameters[-1:])
        return Family(system=system, tol=self.guess.tol, parameters=self.parameters)

    def constrained(self, model: Model, near: Point) -> Family:
        """Return a model's balance equations, with the condition of the bifurcation.

        The borders of the critical matrix are its singular vectors at the point `near`.
        """
        family = self.family(model)
        constraint = SingularityConstraint(crossing=self.crossing)
        if self.is_branching:
            across = np.asarray(self.metric.unit)[-1:]
            constraint = BranchingConstraint(
                crossing=self.crossing, parameters=self.parameters[-1:], across=across
            )
        # `BranchingConstraint.near` would choose `across` anew, for which it needs two parameters.
        constraint = SingularityConstraint.near(constraint, frozen(family), near, self.metric, near)
        return dataclasses.replace(family, constraint=constraint)

    def trial(self, guess: Point) -> Trial:
        """Make the trial that corrects a guess with every parameter free."""
        return dataclasses.replace(Trial.at(guess), metric=self.metric, held_at=None)

    def solve(self, model: Model, near: Point) -> Solution:
        """Solve for a model's bifurcation by Newton's method, from the point `near`."""
        with np.errstate(all="ignore"):
            return first_solution(self.constrained(model, near), self.trial(near))

    def solve_traced(self, model: Model) -> Solution:
        """Solve once from the guess, in a way that JAX can trace and differentiate once."""
        start = self.start
        family = self.constrained(model, start)
        solution = differentiable_step(family, self.trial(start), start.basis)
        point = start.unflatten(first_order_only(solution.point.flatten()))
        time_scale = solution.time_scale if point.is_steady else point.time_unit
        return dataclasses.replace(solution, point=point, time_scale=time_scale)

    def follow(self, model: Model) -> Solution:
        """Follow the bifurcation from the guess's model to this one, in steps that keep it.

        If the models differ in more than their floats, no homotopy joins them, and there is just
        one solve.
        """
        parameter = self.parameters[-1]
        model = parameter.set(model, self.guess.value)
        old_model = parameter.set(self.guess.solution.model, self.guess.value)
        homotopy = Homotopy.between(old_model, model)
        here = self.start
        covered = 0.0
        step = 1.0
        while step >= _SHORTEST_STEP:
            target = min(covered + step, 1.0)
            step_model = homotopy.set(model, target) if homotopy and target < 1 else model
            new = self.solve(step_model, here)
            metric = Metric(scale=np.maximum(self.metric.scale, new.scale), unit=self._units(here))
            is_near = not homotopy or metric.norm(new.point - here) < _LONGEST_MOVE
            if not new.code and is_near:
                if target == 1:
                    return new
                here = new.point
                covered = target
                step = _STEP_GROWTH * step
            elif homotopy:
                step = step / 2
            else:
                break
        raise SolveError(
            new.result or RESULTS.newton_failed,
            f"The bifurcation was lost {covered:.0%} of the way from the guess's parameters to "
            "these.",
        )

    def _units(self, point: Point) -> np.ndarray:
        """Return the parameters' units, which grow with their values."""
        return np.maximum(self.metric.unit, np.abs(point.parameter_values))

    def result(self, model: Model, solution: Solution) -> Bifurcation:
        """Copy the guess with a solution of these equations, whose numbers may be traced."""
        point = solution.point
        value = point.parameter_values[-1]
        model = self.parameters[-1].set(model, value if is_transformed(value) else float(value))
        # Newton's method leaves no more in a parameter than its share of the whole error.
        share = solution.error / (1 if point.is_steady else PARAMETER_WEIGHT)
        error = (share + _ROUNDING) * np.asarray(self.metric.unit)[-1] + _ROUNDING * abs(value)
        hints = SolverView(self.guess.solution).hints if is_transformed(solution) else None
        numbers: dict[str, Any] = {  # arrays, in fields that are declared as Python's numbers
            "value": value,
            "error": error,
            "exponent": self.crossing.exponent(point),
            "resolved": solution.code == RESULTS.successful,
        }
        result = as_result(model, self.family(model).system, solution, hints)
        return dataclasses.replace(self.guess, solution=result, _curve=None, **numbers)


def _others_are_stable(bifurcation: Bifurcation) -> bool:
    """Tell whether every exponent is stable, but for those that lie on the axis."""
    solution = bifurcation.solution
    spectrum_of: Callable = floquet if isinstance(solution, Orbit) else characteristic_roots
    spectrum = spectrum_of(solution, count=4, throw=False)
    time_scale = SolverView(solution).solution.time_scale
    return bool(spectrum.ok and np.nanmax(spectrum.leading) <= _ON_AXIS / time_scale)


def find_bifurcation(model: Model, guess: Bifurcation) -> Bifurcation:
    """Find this model's bifurcation near a guess, in the same parameter.

    The model's own value of that parameter is ignored. The bifurcation is followed from the guess's
    other parameters to the model's, and `SolveError` is raised if it is lost on the way.

    Under `jit`, `vmap` and `grad` there is only one solve, from the guess and with its harmonics. A
    failure then gives NaN, and `changes_stability` is the guess's. Second derivatives are NaN.

    Args:
        model: A model like that of the guess.
        guess: A bifurcation of codimension 1, from a branch or from `Curve.at`.

    ```python
    rest = hb.find_equilibrium(hb.models.MackeyGlass(), 0.8)
    hopf = hb.continue_equilibrium(rest, "tau", (0.1, 1.0)).bifurcations[0]
    assert abs(hb.find_bifurcation(hb.models.MackeyGlass(n=6), hopf).value - 1.2091996) < 1e-6
    ```
    """
    guess = check_local(guess)
    if is_transformed(guess) and not is_transformed(model):
        raise TypeError("The guess must be found outside jit, vmap and grad.")
    if guess.kind != critical_exponents(guess)[0].kind:
        raise ValueError(
            f"A {guess.kind} point has codimension 2, so one parameter cannot keep it. Take a "
            "point beside it, with the curve's `at`."
        )
    with eval_context():
        guess = in_mode_zero(guess, [guess.parameter])
        check_simple(guess)
        equations = _DefiningEquations.of(guess)
    if is_transformed(model):
        return equations.result(model, equations.solve_traced(model))
    bifurcation = equations.result(model, equations.follow(model))
    return dataclasses.replace(
        bifurcation,
        value=float(bifurcation.value),
        error=float(bifurcation.error),
        exponent=complex(bifurcation.exponent),
        resolved=True,
        changes_stability=_others_are_stable(bifurcation),
    )
