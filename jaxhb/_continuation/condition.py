"""Keeping a user's condition true along a branch, by letting further parameters vary.

A branch under the condition g(solution) = 0 has one free parameter for each equation of g. Its
start need not meet the condition: `meet_condition` solves g = offset, and takes the offset from
the starting value of g to zero.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._discretisation.equations import Variational
from .._discretisation.metric import Metric
from .._discretisation.point import Point
from .._model.parameters import Parameter
from .._model.reduction import as_system
from .._model.system import DelaySystem
from .._newton.problem import Family, violation
from .._newton.solution import Solution
from .._numerics.arrays import NDArray, Scalar, record, to_host
from .._numerics.compile import compiled
from .._reporting.status import RESULTS, SolveError
from .._solutions.results import AbstractSolution
from .._solutions.solver_view import SolverView
from .arc import axis, holding
from .start import first_solution
from .survey import ContinuationTask

# A condition takes an `Orbit` or an `Equilibrium`, whichever the branch holds.
Condition = Callable[[Any], ArrayLike | Sequence[ArrayLike]]

_UNIT_FACTOR = 4  # a free parameter's unit in the metric is so many times its value
_LEAST_STEP = 2.0**-10  # as a share of the first offset
_STEP_GROWTH = 1.5  # the factor on the step in the offset, after a success
_LONGEST_MOVE = 0.3  # in the metric: a solution that moves further may have reached another branch


def check_condition(
    solution: AbstractSolution, parameter: str, free: object, condition: object
) -> tuple[Parameter, ...]:
    """Check the arguments `free` and `condition`, and return the free parameters, if any."""
    if free is None and condition is None:
        return ()
    names = [free] if isinstance(free, str) else free
    if not (isinstance(names, Sequence) and names and callable(condition)):
        raise TypeError(
            "Give `free`, a list of parameters, together with `condition`, a function of the "
            "solution that returns one number for each."
        )
    parameters = [Parameter.find_scalar(solution.model, name) for name in (parameter, *names)]
    distinct = {(named.path, named.index) for named in parameters}
    if len(distinct) < len(parameters):
        raise ValueError(f"`free` must name different parameters, and not {parameter!r} itself.")
    return tuple(parameters[1:])


def with_condition(
    task: ContinuationTask,
    solution: AbstractSolution,
    free: Sequence[Parameter],
    condition: Condition,
) -> ContinuationTask:
    """Add a condition to a branch's task, and put the free parameters before the branch's own.

    The free parameters have no range, so each is measured against its own value or, if that is
    zero, against 1.
    """
    parameters = *free, *task.family.parameters
    sizes = np.array([abs(float(parameter.get(task.model))) for parameter in free])
    units = _UNIT_FACTOR * np.where(sizes > task.family.tol, sizes, 1)
    unbounded = np.full(len(free), np.inf)
    lo, hi = task.bounds
    family = Family(
        system=to_host(as_system(task.model, SolverView(solution).symmetry, parameters)),
        tol=task.family.tol,
        parameters=parameters,
        constraint=UserCondition.of(condition, solution, len(free)),
    )
    return dataclasses.replace(
        task,
        family=family,
        metric=Metric(scale=task.metric.scale, unit=np.append(units, task.metric.unit)),
        bounds=(np.append(-unbounded, lo), np.append(unbounded, hi)),
    )


def meet_condition(task: ContinuationTask, guess: Point) -> Solution:
    """Move the free parameters until the condition is zero, and return the solution there.

    The branch's own parameter keeps the value of the guess. The task is changed in place, so that
    its constraint ends with an `offset` of zero.
    """
    family = task.family
    constraint = family.constraint
    assert isinstance(constraint, UserCondition)
    remaining = 1.0  # the share of the offset at which the guess is a solution
    step = 1.0
    while step > _LEAST_STEP:
        share = max(remaining - step, 0.0)
        nearer = dataclasses.replace(constraint, offset=share * constraint.offset)
        task.family = dataclasses.replace(family, constraint=nearer)
        trial = holding(task.family, task.metric, guess, -1, guess.last_parameter, axis(guess, -1))
        solution = first_solution(task.family, trial)
        metric = Metric(scale=np.maximum(task.metric.scale, solution.scale), unit=task.metric.unit)
        is_on_branch = solution.found and metric.norm(solution.point - guess) < _LONGEST_MOVE
        if not is_on_branch:
            step /= 2
        elif share == 0:
            return solution
        else:
            guess = solution.point
            remaining = share
            step = _STEP_GROWTH * step
    raise SolveError(
        RESULTS.newton_failed,
        f"The free parameters took the condition only {1 - remaining:.0%} of the way to zero. "
        "Check that they change it, and start from a solution that nearly meets it.",
    )


@compiled
def _with_rows(
    constraint: "UserCondition", family: Family, point: Point
) -> tuple[NDArray, NDArray]:
    def mismatch_twice(vector: NDArray) -> tuple[NDArray, NDArray]:
        """Return the mismatch once to be differentiated, and once to be kept."""
        moved = point.unflatten(vector)
        mismatch = constraint(family.at(moved.parameter_values), moved)
        return mismatch, mismatch

    rows, mismatch = jax.jacrev(mismatch_twice, has_aux=True)(point.flatten())
    return mismatch, rows


@record
class UserCondition:
    """A user's condition is the `Constraint` that a function of the solution equals an offset."""

    function: Condition
    like: AbstractSolution  # a solution of the kind that the function is given
    offset: NDArray  # one number for each free parameter; zero once the condition is met

    is_separate: ClassVar[bool] = True
    takes_batches: ClassVar[bool] = False
    is_oriented: ClassVar[bool] = True

    @classmethod
    def of(cls, function: Condition, solution: AbstractSolution, count: int) -> Self:
        """Make the constraint that this solution meets, whose offset is the function's value."""
        offset = np.ravel(np.asarray(function(solution)))
        if offset.shape != (count,) or offset.dtype.kind != "f" or not np.isfinite(offset).all():
            noun = "numbers" if count > 1 else "number"
            raise ValueError(
                f"`condition` must return {count} finite real {noun}, one for "
                f"each name in `free`. At the start it returns {offset}."
            )
        return cls(function=function, like=dataclasses.replace(solution, model=None), offset=offset)

    @property
    def size(self) -> int:
        return len(self.offset)

    def near(self, family: Family, guess: Point, metric: Metric, heading: Point) -> Self:
        """Return the constraint as it is, since it has the same form around every guess."""
        return self

    def unfolding(self, point: Point) -> Scalar:
        """Return zero, since the constraint adds nothing to the balance equations."""
        return 0.0

    def __call__(self, system: DelaySystem, point: Point) -> NDArray:
        """Call the function on a point, presented as a user's result, and subtract the offset."""
        template = SolverView(self.like)
        profile = point.with_parameters({})
        time_scale = template.solution.time_scale if point.is_steady else profile.time_unit
        solved = dataclasses.replace(template.solution, point=profile, time_scale=time_scale)
        result = template.with_solution(solved, system.model)
        try:
            return jnp.ravel(jnp.asarray(self.function(result))) - self.offset
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                "JAX must trace `condition`. Write it with jax.numpy, and without float() or `if`."
            ) from error

    def on_host(self, family: Family, point: Point) -> NDArray:
        """Return the mismatch, from a compiled program."""
        return violation(family, point)

    def with_rows(
        self, family: Family, point: Point, equation: Variational
    ) -> tuple[NDArray, NDArray]:
        """Return the mismatch, and its derivatives in the flattened point."""
        return to_host(_with_rows(self, family.alone(), point))
