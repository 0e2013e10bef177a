"""`switch_curve`: from a point of codimension 2 onto the other curves that meet there.

A curve that is born there is solved from a little way off, in a plane that keeps it from falling
back: one of a fixed angle of the exponent, or of a fixed size of the new orbit. If the point of
codimension 2 is a steady state's, it is then put before the curve's first point.

Source: Kuznetsov, Elements of Applied Bifurcation Theory (2004), for which curves there are.
"""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from .._bifurcation.coefficients import repeats_after, zero_hopf_product
from .._bifurcation.crossing import Crossing, Exponent
from .._bifurcation.defining import BranchingConstraint
from .._bifurcation.normal_form import DEGENERACIES, ROUNDING, system_for_products
from .._connections.birth import Birth
from .._connections.curve import connection_task, follow_connections
from .._continuation.arc import axis
from .._continuation.bifurcation import (
    Bifurcation,
    as_codimension_two,
    check_simple,
    critical_exponents,
    in_mode_zero,
    place_on_curve,
)
from .._continuation.ends import End
from .._continuation.new_branch import leave_orbit, leave_rest, new_branch
from .._continuation.step_control import FIRST_STEP, StepLimits
from .._continuation.verbs import prepare, survey
from .._discretisation.metric import Metric
from .._discretisation.point import Point
from .._model.parameters import Parameter
from .._newton.problem import violation
from .._newton.solution import Solution
from .._reporting.status import RESULTS, Interrupted, SolveError
from .._runtime.progress import progress_bar
from .._solutions.results import AbstractSolution
from .._solutions.solver_view import SolverView
from .build import CurveBuilder
from .curve import Curve
from .origin import with_origin
from .task import CurveTask, Ranges
from .verbs import check_arguments, follow_through, solve_across

# A curve of Hopf points or tori starts at one of these distances from a double exponent. They are
# in the unit of the exponent's angle, and are tried in turn.
_ANGLE_OFFSETS = 0.01, 0.003, 0.03
# These are the same, for the Hopf point that gives the guess at a first connecting orbit.
_ANGLE_OFFSETS_FOR_CONNECTIONS = 0.04, 0.015, 0.1, 0.005
# A first point that is this near to a mirror angle, in the same unit, has fallen back onto it.
_ON_MIRROR = 1e-6
# A first point that is further off than this share of the ranges lies on some other curve.
_FURTHEST_START = 0.2
# A parameter has no effect if, over its range, it changes the scaled balance equations by less.
_NO_EFFECT = 1e-4

_DOUBLE_EXPONENTS = "bogdanov-takens", "resonance-1:1", "resonance-1:2"


def switch_curve(
    bifurcation: Bifurcation,
    bounds: Mapping[str, Iterable[float]],
    *,
    kind: str | None = None,
    tol: float | None = None,
    max_points: int | None = None,
    max_step: float | None = None,
    progress: bool = False,
) -> list[Curve]:
    """Follow the other curves that meet at a point of codimension 2.

    [Those that are born there](two-parameters.md#switching-curves) come first, and then one that
    passes through it. If one cannot be started, a warning says so and the others are returned.
    The other arguments are those of `continue_bifurcation`.

    Args:
        kind: Only the curves of this kind are followed. A Bogdanov-Takens point has a curve of
            `"homoclinic"` orbits too or, if the model is odd, perhaps of `"heteroclinic"` ones.
            That is followed only if it is named.
    """
    check_arguments(bifurcation, bounds)
    on_curve = place_on_curve(bifurcation)
    if not on_curve or bifurcation.kind == on_curve.exponent.kind:
        raise ValueError(
            f"A {bifurcation.kind} has codimension 1. Give one of a Curve's `bifurcations`, or use "
            "continue_bifurcation or switch_branch."
        )
    bifurcation = in_mode_zero(bifurcation, bounds)
    check_simple(bifurcation)
    tol = bifurcation.tol if tol is None else tol
    switch = _Switch(bifurcation, bounds, tol, StepLimits.checked(max_points, max_step), progress)
    candidates = list(switch.local_curves())
    if kind is not None:
        candidates += switch.connection_curves()
        kinds = dict.fromkeys(candidate.kind for candidate in candidates)
        if kind not in kinds:
            raise ValueError(
                f"At this {bifurcation.kind} point, `kind` may be "
                f"{' or '.join(map(repr, kinds)) or 'nothing'}, not {kind!r}."
            )
    curves: list[Curve] = []
    for name, follow in candidates:
        if kind not in (None, name):
            continue
        try:
            curves.append(follow())
        except SolveError as error:
            warnings.warn(f"The {name} curve could not be started. {error.detail}", stacklevel=2)
        except Interrupted as stop:
            raise Interrupted([*curves, stop.partial]) from None
    return curves


class _Candidate(NamedTuple):
    """A candidate is a curve that theory predicts, with the function that will follow it."""

    kind: str
    follow: Callable[[], Curve]


class _Start(NamedTuple):
    """A start is one attempt at the first point of a curve that is born."""

    task: CurveTask
    first: Solution  # which may not have been found
    origin: Point  # the solution at the birth
    exponent: complex = 0j  # the curve's critical exponent at the birth


@dataclasses.dataclass
class _Switch:
    """A switch lists the curves that meet at a point of codimension 2, and starts each of them."""

    point: Bifurcation
    bounds: Ranges
    tol: float
    limits: StepLimits
    progress: bool

    def __post_init__(self) -> None:
        self.solution = self.point.solution
        self.view = SolverView(self.solution)
        self.symmetry = self.view.system().symmetry

    def local_curves(self) -> Iterator[_Candidate]:
        """Yield the curves that are born at the point, and then any that passes through it."""
        exponents = critical_exponents(self.point)
        held, *others = exponents  # the first is the one that the known curve holds on the axis

        # Where the cubic coefficient vanishes, the orbits that are born have a fold.
        if self.point.kind in (DEGENERACIES["hopf"], DEGENERACIES["period-doubling"]):
            fold = Exponent("fold", 0, 0j)
            yield _Candidate("fold", functools.partial(self._follow_on_new_orbits, held, fold))

        # The orbits that are born from a Hopf pair inherit the second critical exponent.
        for hopf, other in itertools.permutations(exponents, 2):
            if hopf.kind != "hopf":
                continue
            is_slow = other.kind != "hopf"
            for new in self._inherited_exponents(hopf, other):
                follow = functools.partial(self._follow_on_new_orbits, hopf, new, is_slow=is_slow)
                yield _Candidate(new.kind, follow)

        # At a double exponent, a curve with a complex pair ends on a curve with a real multiplier.
        if self.point.kind in _DOUBLE_EXPONENTS:
            if held.kind in ("hopf", "torus"):
                kind = "period-doubling" if self.point.kind == "resonance-1:2" else "branch-point"
                time_scale = float(self.view.solution.time_scale)
                others = [held._replace(kind=kind).principal(self.symmetry, time_scale)]
            else:
                kind = "hopf" if self.view.point.is_steady else "torus"
                follow = functools.partial(self._follow_complex_pair, held._replace(kind=kind))
                yield _Candidate(kind, follow)

        for other in others:
            if other.kind == "branch-point" and not self._is_branching(other):
                other = other._replace(kind="fold")
            yield _Candidate(other.kind, functools.partial(self._follow_through, other))

    def connection_curves(self) -> Iterator[_Candidate]:
        """Yield the curve of connecting orbits that is born at a generic Bogdanov-Takens point."""
        point = self.point
        if (
            point.kind == "bogdanov-takens"
            and as_codimension_two(point)
            and not self.view.point.trivial_exponents
        ):
            birth = Birth.at(point)
            yield _Candidate(birth.kind, functools.partial(self._follow_connections, birth))

    def _inherited_exponents(self, hopf: Exponent, other: Exponent) -> list[Exponent]:
        """List what a steady state's `other` exponent becomes on the orbits from its Hopf point.

        The value for a torus at a zero-Hopf point is that of an orbit of unit size.
        """
        symmetry = self.symmetry
        if other.kind == "hopf":
            # A reflection of the other pattern is a different one, once the orbit travels.
            travels = symmetry.real and repeats_after(symmetry, hopf.mode, 0) > 2
            modes = {other.mode, -other.mode % symmetry.modes if travels else other.mode}
            return [Exponent("torus", mode, other.value) for mode in sorted(modes)]
        if self._is_branching(other):
            return [other]
        # A zero-Hopf point has tori if the product of its two quadratic coefficients is negative.
        hopf_crossing = Crossing.of(hopf, self.view.solution, symmetry)
        zero_crossing = Crossing.of(other, self.view.solution, symmetry)
        system = system_for_products(self.solution.model, symmetry, [])
        point = self.view.point.with_parameters({"angle": hopf.value.imag})
        product, size = zero_hopf_product(hopf_crossing, zero_crossing, system, point)
        if product < -ROUNDING * size:
            return [Exponent("torus", 0, 1j * (-2 * product) ** 0.5)]
        return []

    def _is_branching(self, exponent: Exponent) -> bool:
        """Tell whether a zero exponent makes a curve of branch points, and not one of folds.

        It does if neither parameter pushes the solution along the null vector.
        """
        task = self._task(exponent._replace(kind="branch-point"))
        family = task.family
        point = task.point_of(self.solution, 0.0)
        if not isinstance(family.constraint, BranchingConstraint):
            return True  # a known symmetry forces the branching
        effects = []
        for index in (1, 2):  # the model's parameters, after the unfolding
            constraint = family.constraint.near(family, point, task.metric, axis(point, index))
            # The second equation holds the effect of the parameter that is across that heading.
            effect = violation(dataclasses.replace(family, constraint=constraint), point)[1]
            effects.append(abs(float(effect)))
        return max(effects) < _NO_EFFECT

    def _parameter_value(self, name: str) -> float:
        return float(Parameter.find(self.solution.model, name).get(self.solution.model))

    def _task(self, exponent: Exponent, solution: AbstractSolution | None = None) -> CurveTask:
        """Set up the curve of this exponent, by default for the solution at the point itself."""
        return CurveTask.of(solution or self.solution, exponent, self.bounds, self.tol, self.limits)

    def _follow_through(self, exponent: Exponent) -> Curve:
        """Follow the curve that only passes through the point, in both directions."""
        task = self._task(exponent)
        return follow_through(task, self.solution, exponent, [-1, -2], self.progress)

    def _follow_complex_pair(self, exponent: Exponent) -> Curve:
        """Follow the Hopf points or tori that are born where a real multiplier is double."""
        return self._follow_from(self._complex_pair_starts(exponent, _ANGLE_OFFSETS))

    def _follow_on_new_orbits(
        self, parent: Exponent, new: Exponent, *, is_slow: bool = False
    ) -> Curve:
        """Follow the bifurcations that a `new` exponent makes on the orbits born from `parent`.

        A slow exponent is in proportion to the size of the orbit. The first orbit is sought along
        each of the two parameters in turn.
        """
        return self._follow_from(
            start
            for name in self.bounds
            for start in self._new_orbit_starts(name, parent, new, is_slow=is_slow)
        )

    def _follow_connections(self, birth: Birth) -> Curve:
        """Follow the connecting orbits, from a first one whose guess a nearby Hopf point gives."""
        hopf = critical_exponents(self.point)[0]._replace(kind="hopf")
        starts = self._complex_pair_starts(hopf, _ANGLE_OFFSETS_FOR_CONNECTIONS)
        task = connection_task(self.solution, self.bounds, self.tol, self.limits)
        hopf_points = (start.first.point for start in self._usable(starts))
        first = birth.first_point(task, hopf_points)
        with progress_bar(self.progress) as monitor:
            return follow_connections(task, first, monitor, self.point)

    def _follow_from(self, starts: Iterable[_Start]) -> Curve:
        """Follow a curve away from its birth, from the first of these starts that is usable."""
        for task, first, origin, exponent in self._usable(starts):
            end = End(self.point.kind, first.point.last_parameter)
            curve = survey(CurveBuilder, task, end, first, FIRST_STEP, self.progress)
            if self.view.point.is_steady:
                return with_origin(curve, task, self.point, origin, exponent.imag)
            return curve
        raise SolveError(
            RESULTS.degenerate, "Newton's method found no point of it beside this one."
        )

    def _complex_pair_starts(
        self, exponent: Exponent, offsets: Iterable[float]
    ) -> Iterator[_Start]:
        """Solve with the angle held at each of these offsets from that of the double exponent."""
        task = self._task(exponent)
        origin = task.point_of(self.solution, exponent.value.imag)
        sign = -1.0 if origin.parameter_values[0] > np.pi / 2 else 1.0  # down from pi, or up from 0
        heading = sign * axis(origin, 0)
        angle_unit = task.metric.units(origin)[-3]
        for offset in offsets:
            guess = origin + offset * angle_unit * heading
            yield _Start(task, solve_across(task, guess, heading), origin)

    def _new_orbit_starts(
        self, name: str, parent: Exponent, new: Exponent, *, is_slow: bool
    ) -> Iterator[_Start]:
        """Step onto the new orbits in one parameter, and solve for the curve at that amplitude.

        Nothing is yielded if the step fails.
        """
        parameter_values = {name: self._parameter_value(name)}
        born = new_branch(self.solution, parent, parameter_values, None, self.tol)
        branch = prepare(
            self.solution, [(name, self.bounds[name])], born.symmetry, self.tol, self.limits
        )
        leave = leave_rest if self.view.point.is_steady else leave_orbit
        first_step = leave(born, branch.family, branch.metric)
        if not first_step:
            return
        first, metric = first_step
        orbit = branch.result(first)
        exponent_at_birth = 0j if is_slow else new.value
        size = np.linalg.norm(first.point.harmonic_sizes[..., 1]) if is_slow else 1.0
        new = new._replace(value=complex(size * new.value))
        new = new.principal(branch.family.system.symmetry, float(first.time_scale))
        task = self._task(new, orbit)
        task.metric = Metric(scale=metric.scale, unit=task.metric.unit)
        guess = task.point_of(orbit, new.value.imag)
        heading = born.direction.with_parameters(dict.fromkeys(guess.parameters, 0.0))
        yield _Start(task, solve_across(task, guess, heading), born.origin, exponent_at_birth)

    def _usable(self, starts: Iterable[_Start]) -> Iterator[_Start]:
        """Keep the starts that were found near the point, and have not fallen back onto it."""
        at_birth = np.array([self._parameter_value(name) for name in self.bounds])
        for start in starts:
            task = start.task
            point = start.first.point
            units = task.metric.units(point)
            distances = abs(point.parameter_values[-2:] - at_birth)
            is_near = (distances <= _FURTHEST_START * units[-2:]).all()
            if not (start.first.found and is_near):
                continue
            # A curve with no angle has no mirror angles either, and then any unit will do.
            angle_unit = units[-3:][0]
            gaps = abs(task.mirror_angles(point) - point.parameter_values[0])
            if (gaps > _ON_MIRROR * angle_unit).all():
                yield start
