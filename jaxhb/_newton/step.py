"""The predictor-corrector step. Every solution comes from it, and it can be jitted and vmapped.

    predictor   v = origin + sum over i of lengths[i] directions[i]
    corrector   F(u) = 0 with u in phase with v, and <heading, u - v> = 0 or the parameters held

F is the residual of the balance equations, and "in phase" means that the phase conditions hold.
The directions are the tangents in several parameters, the Taylor coefficients of a branch, or a
critical eigenfunction. If all the lengths are zero, the step corrects a guess.

Source: Allgower and Georg, Introduction to Numerical Continuation Methods (2003).
"""

import dataclasses

import numpy as np

from .._discretisation.basis import Basis
from .._discretisation.forcing import switch_phases
from .._discretisation.phase_conditions import phase_normals, swept
from .._discretisation.pinch import Pinch
from .._discretisation.point import Metric, Point
from .._numerics.arrays import Integer, NDArray, backend, is_traced, record, select, to_host
from .._numerics.compile import compiled
from .newton import MAX_FACTORISATIONS, newton
from .problem import Family, Hyperplanes, Problem
from .solution import Solution

_NUDGE = 1e-5  # a parameter is changed by this share, to see if it moves a switch of the forcing
_ROUNDING = 1e-14  # the rounding error of a switch's phase


@record
class Trial:
    """A trial describes one step: how to predict its point, and what to hold while correcting."""

    origin: Point
    directions: Point  # stacked along a first axis
    lengths: NDArray  # one for each direction
    metric: Metric
    held_at: NDArray | None = None  # the values at which the corrector holds the parameters
    # If the parameters are not held, the corrector moves at right angles to the heading.
    # In either case the new tangent points the way that the heading does.
    heading: Point | None = None
    factorisations: Integer = MAX_FACTORISATIONS  # the most that Newton's method may make

    @classmethod
    def at(
        cls, guess: Point, scale: NDArray | None = None, factorisations: int = MAX_FACTORISATIONS
    ) -> "Trial":
        """Make the trial that corrects a guess at its own parameters.

        `scale` is each component's typical size, if that is known.
        """
        count = len(guess.parameters)
        if scale is None:
            scale = np.zeros(guess.samples.shape[1])
        return cls(
            origin=guess,
            directions=guess.stack([0.0 * guess] * count),
            lengths=np.zeros(count),
            metric=Metric(scale=scale),
            held_at=guess.parameter_values,
            factorisations=np.int64(factorisations),
        )

    @classmethod
    def towards(
        cls, solution: Solution, parameter_values: NDArray, scale: NDArray, factorisations: int
    ) -> "Trial":
        """Make Euler's step to new parameter values, from a solution whose parameters were held."""
        return cls(
            origin=solution.point,
            directions=solution.tangents,
            lengths=parameter_values - solution.point.parameter_values,
            metric=Metric(scale=scale),
            held_at=parameter_values,
            factorisations=np.int64(factorisations),
        )

    def restarted(self, point: Point) -> "Trial":
        """Make a trial with the same kind of corrector, which starts from `point` itself."""
        return dataclasses.replace(self.onto(point), origin=point, lengths=0 * self.lengths)

    def onto(self, point: Point) -> "Trial":
        """Resample all the trial's profiles in the basis and the warp of `point`."""
        return dataclasses.replace(
            self,
            origin=self.origin.onto(point),
            directions=self.directions.onto(point),
            heading=None if self.heading is None else self.heading.onto(point),
        )

    def predict(self, family: Family) -> Point:
        """Return the predicted point, with any held parameters exactly at their values."""
        guess = self.origin + self.directions.combine(self.lengths)
        return guess if self.held_at is None else family.locate(guess, self.held_at)

    def oriented(self, solution: Solution) -> Solution:
        """Return the trial's solution, with its tangent along the trial's heading."""
        if self.held_at is None or self.heading is None:
            return solution
        # With the parameter held, the tangent raises it, whichever way the branch is heading.
        with np.errstate(all="ignore"):
            is_backward = self.metric.inner(solution.tangent, self.heading) < 0
        return select(is_backward, solution.reversed(), solution)


def step(family: Family, trial: Trial, basis: Basis) -> Solution:
    """Predict a trial's point, and correct it in this basis. Failure is a code in the solution."""
    solution = newton(corrector_problem(family, trial, basis), trial.factorisations)
    if solution.point.parameters:
        solution = at_switches(family, solution)
    return trial.oriented(solution)


def corrector_problem(family: Family, trial: Trial, basis: Basis) -> Problem:
    """Pose the square problem that starts at a trial's predicted point."""
    guess = _with_breaks_at_switches(family, trial.predict(family).on(basis))
    metric = trial.metric
    origin = guess.flatten()
    free_count = len(guess.parameters) - family.constrained
    normals = [guess.like(normal).flatten() for normal in phase_normals(guess, metric.scale)]
    if family.constraint and trial.heading:
        constraint = family.constraint.near(family, guess, metric, trial.heading)
        family = dataclasses.replace(family, constraint=constraint)
    if trial.held_at is not None or trial.heading is None:
        # The parameters that no constraint fixes are the last unknowns. Unit vectors hold them.
        normals += list(np.eye(free_count, len(origin), len(origin) - free_count))
    else:
        heading = metric.direction(trial.heading.onto(guess))
        normals.append(metric.covector(heading).flatten())
    rows = backend(origin).asarray(normals).reshape(len(normals), len(origin))

    # The size of a steady angle means nothing, so its unit is at least one radian.
    # In a rotating frame, a steady component's unit is at least the swing that the frame gives it.
    radians = 1.0 * (family.system.is_angle & guess.is_steady)
    xp = backend(origin, metric.scale)
    least_scale = xp.maximum(basis.least_scale * metric.scale, swept(guess) + radians)
    return Problem(
        family=family,
        start=guess,
        conditions=Hyperplanes(normals=rows, origin=origin),
        held=np.bool_(trial.held_at is not None),
        least_scale=least_scale,
        units=metric.units(guess),
    )


def at_switches(family: Family, solution: Solution) -> Solution:
    """Move the breaks of a pinched solution to follow switches that moved with the parameters.

    A `Pinch` is a warp of time that crowds the samples at breaks, where the forcing switches.
    """
    if not solution.point.is_pinched:
        return solution
    point = _with_breaks_at_switches(family, solution.point)
    return dataclasses.replace(
        solution,
        point=point,
        correction=dataclasses.replace(solution.correction, warp=point.warp),
        tangents=dataclasses.replace(solution.tangents, warp=point.warp),
    )


@compiled
def _moved_pinch(family: Family, parameter_values: NDArray, pinch: Pinch, cycles: int) -> Pinch:
    return pinch.following(switch_phases(family.at(parameter_values), cycles))


def _with_breaks_at_switches(family: Family, point: Point) -> Point:
    """Put a pinched point's breaks where its own parameters put the switches.

    The new pinch also records whether those parameters can move the switches at all.
    """
    if not isinstance(point.warp, Pinch):
        return point
    fixed = dataclasses.replace(point.warp, can_move=False)

    def pinch_at(parameter_values: NDArray) -> Pinch:
        return to_host(_moved_pinch(family.alone(), parameter_values, fixed, point.frame.cycles))

    parameter_values = point.parameter_values
    pinch = pinch_at(parameter_values)
    can_move = bool(point.parameters)
    if can_move and not is_traced(pinch):
        # Each parameter is nudged by a different share, so that their effects do not cancel.
        divisors = np.sqrt(1 + np.arange(len(parameter_values)))
        nudges = _NUDGE * (1 + np.abs(parameter_values)) / divisors
        shifts = pinch_at(parameter_values + nudges).anchors - pinch.anchors
        can_move = bool(np.abs(shifts).max() > _ROUNDING)
    return dataclasses.replace(point, warp=dataclasses.replace(pinch, can_move=can_move))
