"""The minimally augmented equations of a bifurcation.

    [[M, b], [c*, 0]] (v, g) = (0, 1)

has g = 0 exactly where the critical matrix M is singular. With w from the adjoint system,
g = -w* M v, and that gives the derivative of g too with v and w held fixed. The borders b and c are
the singular vectors at each step's guess.

The classes here are `Constraint`s, which Newton's method solves beside the balance equations.

Source: Griewank and Reddien, SIAM J. Numer. Anal. 21 (1984), 176.
"""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._discretisation.equations import Variational, residual
from .._discretisation.jumps import linearise_exactly
from .._discretisation.metric import Metric
from .._discretisation.point import Point
from .._model.parameters import Variable
from .._model.system import DelaySystem
from .._newton.problem import Family
from .._numerics.arrays import NDArray, Scalar, backend, record, to_host
from .._numerics.compile import compiled
from .._numerics.derivatives import frozen
from .._numerics.lu import LU
from .crossing import CriticalMatrix, Crossing, Vector


def _equation_count(crossing: Crossing) -> int:
    """Return 2 if the exponent is free, which makes g complex, and otherwise 1."""
    return 2 if crossing.half_turns is None else 1


def _real_equations(g: NDArray, count: int) -> NDArray:
    """Return the real part of g, and its imaginary part if there are two equations."""
    return backend(g).stack([g.real, g.imag])[:count]


@compiled
def _rows(
    crossing: Crossing, family: Family, point: Point, right: NDArray, left: NDArray
) -> NDArray:
    """Differentiate g in the flattened point, given v as `right` and w* as `left`."""

    def equations(vector: NDArray) -> NDArray:
        moved = point.unflatten(vector)
        matrix = CriticalMatrix.of(crossing, family.at(moved.parameter_values), moved)
        return _real_equations(-left @ matrix(right), _equation_count(crossing))

    return jax.jacrev(equations)(point.flatten())


class _Evaluation(NamedTuple):
    """An evaluation holds g at one point, and what led to it. Only g has a derivative."""

    matrix: CriticalMatrix
    factors: LU  # of the bordered matrix
    left: NDArray  # w*
    g: NDArray


@record
class SingularityConstraint:
    """The constraint g = 0 makes the critical matrix singular.

    It is one equation, or two if g is complex and the exponent's angle is an unknown.
    """

    crossing: Crossing
    borders: tuple[Vector, ...] = ()  # c and b, once `near` has chosen them

    is_separate: ClassVar[bool] = True
    takes_batches: ClassVar[bool] = True
    is_oriented: ClassVar[bool] = False

    @property
    def size(self) -> int:
        return _equation_count(self.crossing)

    def near(self, family: Family, guess: Point, metric: Metric, heading: Point) -> Self:
        """Take the singular vectors at a guess as borders, so that the matrix is regular there."""
        crossing = dataclasses.replace(self.crossing, scale=metric.scale)
        matrix = CriticalMatrix.of(crossing, family.system, guess, family.setting(guess))
        borders = to_host(tuple(map(matrix.unpack, matrix.null_vectors())))
        return dataclasses.replace(self, crossing=crossing, borders=borders)

    def unfolding(self, point: Point) -> Scalar:
        """Return what the constraint adds to the balance equations, which is nothing."""
        return 0.0

    def on_host(self, family: Family, point: Point) -> NDArray:
        """Return the values of the equations."""
        matrix = CriticalMatrix.of(self.crossing, family.system, point, family.setting(point))
        _, right, left = self._solve_bordered(matrix)
        return _real_equations(-left @ (matrix.dense @ right), self.size)

    def with_rows(
        self, family: Family, point: Point, equation: Variational
    ) -> tuple[NDArray, NDArray]:
        """Return the values of the equations, and their derivatives in the flattened point."""
        if point.frame.cycles:  # forced coefficients may jump, and the samples at hand then alias
            equation = linearise_exactly(family.system, point, family.setting(point))
        matrix = CriticalMatrix(self.crossing, equation, point)
        _, right, left = self._solve_bordered(matrix)
        rows = to_host(_rows(self.crossing, family.alone(), point, right, left))
        return _real_equations(-left @ (matrix.dense @ right), self.size), rows

    def __call__(self, system: DelaySystem, point: Point) -> NDArray:
        """Return the values of the equations, in a form that JAX can differentiate."""
        return _real_equations(self._evaluate(system, point).g, self.size)

    def _solve_bordered(self, matrix: CriticalMatrix) -> tuple[LU, NDArray, NDArray]:
        """Return the factors of the bordered matrix, v and w*.

        The solve gives g too, but with the factors' rounding error. In -w* M v that is squared.
        """
        c, b = (matrix.pack(border.on(matrix.point.basis)) for border in self.borders)
        factors = matrix.bordered(c, b)
        side = np.zeros(factors.size)
        side[-1] = 1
        last_unit = matrix.xp.asarray(side)
        right = factors.solve(last_unit)[:-1]
        left = factors.solve(last_unit, adjoint=True)[:-1].conj()
        return factors, right, left

    def _evaluate(self, system: DelaySystem, point: Point) -> _Evaluation:
        fixed = CriticalMatrix.of(*frozen((self.crossing, system, point)))
        factors, right, left = frozen(self)._solve_bordered(fixed)
        matrix = CriticalMatrix.of(self.crossing, system, point)
        return _Evaluation(fixed, factors, left, g=-left @ matrix(right))


@record
class BranchingConstraint(SingularityConstraint):
    """A branching constraint holds where two branches cross that have the same known symmetry.

    The balance equations are singular there whatever the parameters. So they gain a term mu b,
    and g = 0 is joined by the condition that a parameter's effect is in their range. mu is the
    point's first parameter, and stays zero for as long as the branches do cross.
    """

    parameters: tuple[Variable, ...]  # the model's two, which follow mu in the point
    across: NDArray | None = None  # a change in those that leaves the curve of crossings

    size: ClassVar[int] = 2
    is_separate: ClassVar[bool] = False
    takes_batches: ClassVar[bool] = False

    def near(self, family: Family, guess: Point, metric: Metric, heading: Point) -> Self:
        """Choose the borders at a guess, and `across` at right angles to the heading."""
        units = metric.units(guess)[-2:]
        first, second = heading.parameter_values[-2:] / units
        across = np.array([-second, first]) / np.hypot(first, second) * units
        with_borders = SingularityConstraint.near(self, family, guess, metric, heading)
        return dataclasses.replace(with_borders, across=across)

    def unfolding(self, point: Point) -> Scalar:
        """Return mu b, in the units of the balance equations."""
        b = self.borders[1].on(point.basis).samples.real
        rate = point.parameter_values[0] * point.time_unit / self.crossing.time
        return rate * self.crossing.scale[:, None] * b

    def __call__(self, system: DelaySystem, point: Point) -> NDArray:
        """Return g, and the part of the parameters' effect that is out of range."""
        matrix, factors, left, g = self._evaluate(system, point)
        scale = self.crossing.scale[:, None]
        time = self.crossing.time

        def slope(system: DelaySystem, point: Point, response: NDArray) -> NDArray:
            """Differentiate the residual, as the parameters go across and the solution responds."""
            assert self.across is not None
            samples, border = matrix.unpack(response)
            scalars = jnp.concatenate([matrix.scalar_changes(border), np.zeros(1), self.across])

            def balance(distance: Scalar) -> NDArray:
                moved = point + distance * point.like(scale * samples.real, scalars)
                varied = system
                for index, parameter in enumerate(self.parameters, start=1):
                    varied = varied.at(parameter, moved.parameter_values[index])
                return matrix.pack_samples(residual(varied, moved) * time / moved.time_unit / scale)

            _, derivative = jax.jvp(balance, (0.0,), (1.0,))
            return derivative

        effect = slope(*frozen((system, point)), response=0 * left)
        response = -factors.solve(jnp.append(effect, 0))[:-1]
        return jnp.stack([g, left @ slope(system, point, response)])
