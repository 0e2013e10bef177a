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
from .._discretisation.breaks import at_own_parameters
from .._discretisation.metric import Metric
from .._discretisation.phase_conditions import phase_normals, swept
from .._discretisation.point import Point
from .._numerics.arrays import Integer, NDArray, Scalar, backend, record, select
from .newton import MAX_FACTORISATIONS, newton
from .problem import Family, Hyperplanes, Problem
from .solution import Solution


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
    sufficient: Scalar = 0.0  # the size of correction at which it may stop, whatever `tol` asks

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
        return dataclasses.replace(self.on(point.basis), origin=point, lengths=0 * self.lengths)

    def on(self, basis: Basis) -> "Trial":
        """Resample all the trial's profiles in a basis."""
        return dataclasses.replace(
            self,
            origin=self.origin.on(basis),
            directions=self.directions.on(basis),
            heading=None if self.heading is None else self.heading.on(basis),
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
        solution = with_basis_moved(family, solution)
    return trial.oriented(solution)


def corrector_problem(family: Family, trial: Trial, basis: Basis) -> Problem:
    """Pose the square problem that starts at a trial's predicted point."""
    guess = at_own_parameters(family.system, family.parameters, trial.predict(family).on(basis))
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
        sufficient=trial.sufficient,
    )


def with_basis_moved(family: Family, solution: Solution) -> Solution:
    """Move a solution's basis, if that follows a forcing whose jumps move with the parameters."""
    point = at_own_parameters(family.system, family.parameters, solution.point)
    if point is solution.point:
        return solution
    correction_basis = point.basis.resized(solution.correction.basis.size)
    return dataclasses.replace(
        solution,
        point=point,
        correction=dataclasses.replace(solution.correction, basis=correction_basis),
        tangents=dataclasses.replace(solution.tangents, basis=point.basis),
    )
