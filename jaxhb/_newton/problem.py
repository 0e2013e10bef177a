"""The square system that Newton's method solves, for a profile X and k scalars s.

    F(X, s) = 0   the balance equations
    g(X, s) = 0   k conditions

An orbit has s = (log T) and a phase condition, and a steady state has no scalars. A frame that
turns adds its frequency and a phase condition, and a branch a parameter and a hyperplane. A curve
of bifurcations gains more parameters, with a `Constraint` for them.

Source: Keller, Numerical solution of bifurcation and nonlinear eigenvalue problems (1977).
"""

from typing import Protocol

import jax.numpy as jnp
import numpy as np

from .._discretisation import equations
from .._discretisation.basis import Basis
from .._discretisation.delay_operator import SystemOnProfile
from .._discretisation.metric import Metric
from .._discretisation.point import Point
from .._model.parameters import AuxiliaryUnknown, Variable
from .._model.system import DelaySystem, ParameterSetting
from .._numerics.arrays import Flag, NDArray, Scalar, record
from .._numerics.compile import compiled


class Constraint(Protocol):
    """A constraint is a set of equations that single out some solutions, such as the folds.

    The equations hold in any basis.
    """

    def __call__(self, system: DelaySystem, point: Point) -> NDArray:
        """Evaluate the equations, in a way that JAX can differentiate."""

    @property
    def size(self) -> int:
        """The size is the number of equations."""

    def near(self, family: "Family", guess: Point, metric: Metric, heading: Point) -> "Constraint":
        """Put the constraint into a form that is regular around the guess."""

    def unfolding(self, point: Point) -> Scalar:
        """Return the term that the constraint adds to the balance equations, which may be 0."""

    @property
    def is_separate(self) -> bool:
        """A separate constraint has no unfolding term, and offers the two methods for the host."""

    @property
    def takes_batches(self) -> bool:
        """A constraint takes batches if `near` and the two methods for the host do."""

    @property
    def is_oriented(self) -> bool:
        """A constraint is oriented if `near` keeps the signs of its equations and determinant."""

    def on_host(self, family: "Family", point: Point) -> NDArray:
        """Evaluate the equations on the host, at a point in any basis."""

    def with_rows(
        self, family: "Family", point: Point, equation: equations.Variational
    ) -> tuple[NDArray, NDArray]:
        """Return the values of the equations, and their derivatives in the flattened point.

        `equation` is the variational equation about the point, which the caller has at hand.
        """


@record
class Family:
    """A family is a system as a function of some parameters, with a tolerance for its solutions."""

    system: DelaySystem
    tol: float
    parameters: tuple[Variable, ...] = ()
    constraint: Constraint | None = None

    @property
    def constrained(self) -> int:
        """The constraint fixes this many parameters, given the others."""
        return self.constraint.size if self.constraint else 0

    @property
    def in_model(self) -> np.ndarray:
        """The mask is true for the model's parameters, and false for auxiliary unknowns."""
        is_in_model = [not isinstance(parameter, AuxiliaryUnknown) for parameter in self.parameters]
        return np.array(is_in_model, bool)

    def residual(self, system: DelaySystem, point: Point) -> NDArray:
        """Evaluate F with any unfolding term. `system` is the family at the point's parameters."""
        balance = equations.residual(system, point)
        return balance + self.constraint.unfolding(point) if self.constraint else balance

    def at(self, parameter_values: NDArray) -> DelaySystem:
        """Return the system with these values of the parameters."""
        return self.system.at_parameters(self.parameters, parameter_values)

    def setting(self, point: Point) -> ParameterSetting:
        """Return the values that a point, or each point of a batch, gives the parameters."""
        return ParameterSetting(self.parameters, point.parameter_values)

    def alone(self) -> "Family":
        """Return the family without its constraint, for programs that do not depend on that."""
        return Family(system=self.system, tol=self.tol, parameters=self.parameters)

    def locate(self, point: Point, parameter_values: NDArray | None = None) -> Point:
        """Give a point the family's parameters, by default with their values in `system`."""
        numbers = (
            [parameter.get(self.system.model) for parameter in self.parameters]
            if parameter_values is None
            else parameter_values
        )
        by_name = {parameter.name: numbers[i] for i, parameter in enumerate(self.parameters)}
        return point.with_parameters(by_name)


def resampled_rows(rows: NDArray, like: Point, basis: Basis) -> NDArray:
    """Convert rows that act on flattened points like `like` into rows for another basis.

    A row is a sum over the samples, so it takes larger weights where they are fewer.
    """
    resampled = like.unflatten(rows).on(basis)
    weights = resampled.samples * like.basis.size / basis.size
    return resampled.like(weights, resampled.scalars).flatten()


@record
class Hyperplanes:
    """Hyperplanes are linear conditions on a flattened point: its phase, and the step's length."""

    normals: NDArray  # one row for each condition
    origin: NDArray  # a flattened point that lies on all of them

    def offsets(self, vector: NDArray) -> NDArray:
        """Evaluate the conditions, each of which is zero on its hyperplane."""
        return self.normals @ (vector - self.origin)

    def on(self, like: Point, finer: Basis) -> "Hyperplanes":
        """Write the same conditions in a finer basis than that of `like`."""
        return Hyperplanes(
            normals=resampled_rows(self.normals, like, finer),
            origin=like.unflatten(self.origin).on(finer).flatten(),
        )


@record
class Problem:
    """A problem is the system (F, g) = 0, with the point from which Newton's method starts."""

    family: Family
    start: Point  # also sets the basis, and the layout of a flattened point
    conditions: Hyperplanes
    held: Flag  # whether the conditions hold the parameters at their start
    least_scale: NDArray  # no component is measured in a unit below its entry here
    units: NDArray  # one for each scalar
    sufficient: Scalar = 0.0  # a correction of this size ends the iteration, whatever `tol` asks

    def __call__(self, vector: NDArray) -> NDArray:
        """Evaluate (F, g) at a flattened point."""
        point = self.start.unflatten(vector)
        system = self.family.at(point.parameter_values)
        return jnp.append(self.family.residual(system, point), self.scalar_equations(system, point))

    def scalar_equations(self, system: DelaySystem, point: Point) -> NDArray:
        """Evaluate g: the constraint, the period that forcing sets, and then the hyperplanes."""
        misses = self.conditions.offsets(point.flatten())
        if point.frame.cycles:
            period_miss = point.log_period - SystemOnProfile.of(system, point).point.log_period
            misses = jnp.append(period_miss, misses)
        constraint = self.family.constraint
        return jnp.append(constraint(system, point), misses) if constraint else misses


@compiled
def violation(family: Family, point: Point) -> NDArray:
    """Evaluate the family's constraint at a point in any basis, by a compiled program."""
    assert family.constraint
    return family.constraint(family.at(point.parameter_values), point)
