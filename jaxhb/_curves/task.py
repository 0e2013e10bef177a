"""The equations and the unknowns of a curve of bifurcations in two parameters.

The equations are the solution's own, and g = 0. The function g, from `_bifurcation/defining.py`,
vanishes where an exponent lies on the imaginary axis. That exponent is called critical.

The last two parameters of a point are the model's. Before them there may be one auxiliary unknown:

- the *angle*, on a curve of Hopf points or tori. It is the critical exponent's imaginary part,
  times the period of an orbit;
- the *unfolding*, on a curve of generic branch points. It is zero for as long as the branches
  do cross.

`crossing.half_turns` is `None` exactly if there is an angle. Otherwise symmetry holds the angle at
that multiple of pi, and the critical multiplier is real.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping

import numpy as np

from .._bifurcation.coefficients import FOURFOLD, PITCHFORK, QUADRATIC, Form, form_of
from .._bifurcation.crossing import Crossing, Exponent, is_mirrored
from .._bifurcation.defining import BranchingConstraint, SingularityConstraint
from .._bifurcation.normal_form import LocatedBifurcation, normal_form_at, system_for_products
from .._continuation.arc import axis
from .._continuation.bifurcation import Bifurcation, OnCurve
from .._continuation.follow import ON_BOUND
from .._continuation.step_control import DEFAULT_LIMITS, StepLimits
from .._continuation.survey import ContinuationTask
from .._continuation.test_functions import Description
from .._continuation.verbs import prepare
from .._discretisation.metric import Metric
from .._discretisation.point import Point
from .._model.parameters import AuxiliaryUnknown, Parameter, Variable
from .._model.symmetry import Symmetry
from .._model.system import DelaySystem
from .._newton.error_estimate import PARAMETER_WEIGHT
from .._newton.scaling import with_resting_components
from .._newton.solution import Approximation, Solution
from .._solutions.results import AbstractSolution
from .._solutions.solver_view import SolverView
from .._spectra.monodromy.solver import improved_equation

Ranges = Mapping[str, Iterable[float]]  # (lo, hi) for each of the two parameters, by name


@dataclasses.dataclass
class CurveTask(ContinuationTask):
    """A curve task holds the equations of one curve, and converts its points to and from results.

    Attributes:
        kind: The kind of the bifurcations on the curve, as in `Bifurcation`.
        crossing: The mode of the critical exponent, and the units of its matrix.
        form: The terms that the normal form has.
        for_products: The system for the normal form, in which modes can be multiplied.
    """

    kind: str
    crossing: Crossing
    form: Form
    for_products: DelaySystem

    @classmethod
    def of(
        cls,
        solution: AbstractSolution,
        exponent: Exponent,
        ranges: Ranges,
        tol: float,
        limits: StepLimits = DEFAULT_LIMITS,
    ) -> "CurveTask":
        """Set up the curve on which this exponent of this solution stays on the axis."""
        view = SolverView(solution)
        plain_task = prepare(solution, list(ranges.items()), view.symmetry, tol, limits)
        family = plain_task.family
        solved = view.solution
        is_steady = view.point.is_steady
        symmetry = family.system.symmetry
        varied = [Parameter.find(plain_task.model, name) for name in ranges]

        crossing = Crossing.of(exponent, solved, symmetry)
        form = form_of(crossing, symmetry)
        kind = exponent.kind
        constraint = SingularityConstraint(crossing=crossing)
        auxiliary_units = {}
        if crossing.half_turns is None:
            kind = "hopf" if is_steady else "torus"
            auxiliary_units = {"angle": _angle_unit(solved, exponent)}
        elif kind == "branch-point" and form is QUADRATIC:
            constraint = BranchingConstraint(crossing=crossing, parameters=family.parameters)
            auxiliary_units = {"unfolding": 1.0}
            # A symmetry that only the model knows of can make the quadratic term vanish.
            no_displacement = 0.0 * view.point.with_parameters({varied[0].name: 0.0})
            place = LocatedBifurcation(solution, exponent, varied[0].name, no_displacement, tol)
            if normal_form_at(place, was_stable=False).order == 3:
                form = PITCHFORK

        scale = np.asarray(plain_task.metric.scale)
        if is_steady:
            interaction = improved_equation(family.system, solved, 1).interaction()
            scale = with_resting_components(scale, solved.point.samples, interaction, crossing.time)
            crossing = dataclasses.replace(crossing, scale=scale)

        parameters: tuple[Variable, ...] = (*map(AuxiliaryUnknown, auxiliary_units), *varied)
        units = np.append([*auxiliary_units.values()], plain_task.metric.unit)
        unbounded = np.full(len(auxiliary_units), np.inf)
        lower_bounds = np.append(-unbounded, plain_task.bounds[0])
        upper_bounds = np.append(unbounded, plain_task.bounds[1])
        return cls(
            model=plain_task.model,
            family=dataclasses.replace(family, parameters=parameters, constraint=constraint),
            metric=Metric(scale=scale, unit=units),
            bounds=(lower_bounds, upper_bounds),
            limits=limits,
            kind=kind,
            crossing=crossing,
            form=form,
            for_products=system_for_products(plain_task.model, symmetry, varied),
        )

    @property
    def symmetry(self) -> Symmetry:
        return self.family.system.symmetry

    @property
    def names(self) -> tuple[str, str]:
        """The names are those of the model's two parameters."""
        first, second = self.family.parameters[-2:]
        return first.name, second.name

    @property
    def coefficient_terms(self) -> slice:
        """The curve's coefficient is the sum of these terms of the normal form."""
        return slice(2 if self.form is FOURFOLD else 1)

    def point_of(self, solution: AbstractSolution, frequency: float) -> Point:
        """Write a result as a point of the curve, with this frequency of the critical exponent."""
        parameter_values = np.array(
            [float(parameter.get(solution.model)) for parameter in self.family.parameters]
        )
        point = SolverView(solution).point
        if self.crossing.half_turns is None:
            parameter_values[0] = frequency * point.time_unit
        return self.family.locate(point, parameter_values)

    def exponent(self, point: Point) -> Exponent:
        """Return the critical exponent at a point of the curve."""
        return Exponent(self.kind, int(self.crossing.mode), complex(self.crossing.exponent(point)))

    def mirror_angles(self, point: Point) -> np.ndarray:
        """List the angles near this point's at which the critical exponent meets its conjugate.

        They are multiples of pi. Past one, the curve repeats itself with the conjugate exponent,
        as if in a mirror. A curve with no angle has none.
        """
        if self.crossing.half_turns is not None:
            return np.zeros(0)
        nearest = round(float(point.parameter_values[0]) / np.pi)
        mode = int(self.crossing.mode)
        half_turns = [0] if point.is_steady else range(nearest - 1, nearest + 2)
        return np.pi * np.array([n for n in half_turns if is_mirrored(self.symmetry, mode, n)])

    def snapped(self, solution: Solution, targets: Iterable[float]) -> Solution:
        """Set each of the model's parameters to any of the `targets` that it equals to rounding.

        A parameter that Newton's method has held at a value is there only to rounding.
        """
        point = solution.point
        units = self.metric.units(point)
        for index, target in itertools.product((-2, -1), targets):
            rounding = ON_BOUND * (abs(target) + units[index])
            if abs(point.parameter_values[index] - target) <= rounding:
                point = point.with_value(index, target)
        return dataclasses.replace(solution, point=point)

    def errors(self, solution: Solution) -> np.ndarray:
        """Estimate the errors of the model's two parameters."""
        units = self.metric.units(solution.point)[-2:]
        parameter_values = solution.point.parameter_values[-2:]
        # Newton's method leaves no more in a parameter than its share of the whole error.
        share = solution.error / (1 if solution.point.is_steady else PARAMETER_WEIGHT)
        rounding = ON_BOUND * (units + np.abs(parameter_values))
        return np.asarray(share * units + rounding)

    def bifurcation(
        self,
        solution: Solution,
        description: Description,
        location_errors: np.ndarray,
        index: int,
        other_kind: str = "",
    ) -> Bifurcation:
        """Make the `Bifurcation` that users see of a solution on the curve.

        Args:
            solution: A solution of the curve's equations.
            description: Its kind, mode and exponent.
            location_errors: What the search along the curve adds to the two parameters' errors.
            index: The number of the curve's point that comes before it.
            other_kind: The kind of bifurcation that a second exponent makes there, if one does.
        """
        errors = location_errors + self.errors(solution)
        first_name, second_name = self.names
        point = self._within_bounds(solution.point, errors)
        solution = dataclasses.replace(solution, point=point)
        if point.is_steady:
            solution = self._with_units_of_curve(solution)
        first_value, second_value = point.parameter_values[-2:].tolist()
        on_curve = OnCurve(
            second_name, second_value, float(errors[1]), self.exponent(point), other_kind
        )
        return Bifurcation(
            parameter=first_name,
            value=first_value,
            error=float(errors[0]),
            index=index,
            solution=self.result(solution),
            _tangent=axis(point.with_parameters({first_name: 0.0}), 0),
            tol=self.family.tol,
            _curve=on_curve,
            **description._asdict(),
        )

    def describe(self, point: Point, kind: str, *, changes_stability: bool) -> Description:
        """Describe a point of the curve at which no further exponent crosses."""
        _, mode, exponent = self.exponent(point)
        return Description(
            kind, mode, exponent, change=0, multiplicity=1, changes_stability=changes_stability
        )

    def _within_bounds(self, point: Point, errors: np.ndarray) -> Point:
        """Move a parameter back onto its bound, if it has strayed by no more than its error.

        That happens where a curve grazes a bound.
        """
        clipped = np.clip(point.parameter_values, *self.bounds)
        for index in (-2, -1):
            if abs(clipped[index] - point.parameter_values[index]) <= errors[index]:
                point = point.with_value(index, clipped[index])
        return point

    def _with_units_of_curve(self, steady: Solution) -> Solution:
        """Give a steady state the curve's units of size and time, where its own are poorer.

        A state that passes through zero has no scale of its own there. With no delay it may have
        no time scale either, since all its rates can vanish at a point of codimension 2.
        """
        steady = dataclasses.replace(steady, scale=np.maximum(steady.scale, self.metric.scale))
        if steady.longest_delay:
            return steady
        time_scale = np.minimum(steady.time_scale, self.crossing.time)
        rate = np.maximum(steady.rate, 1 / time_scale)
        return dataclasses.replace(steady, time_scale=time_scale, rate=rate)


def _angle_unit(solution: Approximation, exponent: Exponent) -> float:
    """Choose the unit in which steps in the angle are measured.

    A steady state's angle is a frequency. That may start near zero, and then says nothing of its
    range, so the state's own rates bound the unit from below.
    """
    if not solution.point.is_steady:
        return 2 * np.pi
    typical_rate = min(solution.rate, 1 / solution.time_scale)
    return 2 * float(max(abs(exponent.value.imag), typical_rate))
