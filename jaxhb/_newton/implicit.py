"""Derivatives of a solution by the implicit function theorem, never through the iterations.

    (F, g)(u, p) = 0   gives   du/dp = -J^-1 d(F, g)/dp,

which is one solve with the bordered Jacobian J, or in reverse mode with its transpose.
Source: Griewank and Walther, Evaluating Derivatives (2008).
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._discretisation import chain_rule, components
from .._discretisation.basis import Basis
from .._discretisation.point import Point
from .._numerics.arrays import NDArray, is_transformed, to_host
from .._numerics.compile import compiled
from .._numerics.derivatives import frozen
from .._numerics.gmres import Operator
from .._reporting.status import RESULTS
from . import sparse
from .evaluators import Autodiff
from .linear import is_dense, jacobian_of
from .newton import newton
from .problem import Family
from .solution import Approximation, Solution
from .step import Trial, corrector_problem, step, with_basis_moved

_RTOL = 1e-10  # an iterative solve must be this accurate, since no later iteration makes up for it
_MOST_HOST_PARAMETERS = 8  # the derivatives in up to so many are taken one by one, on the host


def sensitivities(family: Family, solution: Approximation) -> Point:
    """Return the derivatives of a solution, with a row for each of the family's parameters.

    This runs on the host, where `has_host_sensitivities` allows, and so compiles nothing new.
    """
    point = family.locate(solution.point)
    problem = corrector_problem(family, Trial.at(point, solution.scale), point.basis)
    # Unless `held` is cleared, the Jacobian leaves out its columns for the parameters.
    problem = dataclasses.replace(problem, held=np.False_)
    vector = point.flatten()
    count = len(family.parameters)
    # The last conditions hold the parameters, so raising one of them by one moves that parameter.
    raised_conditions = np.eye(count, len(vector), len(vector) - count)
    with np.errstate(all="ignore"):
        jacobian = sparse.jacobian_at(problem, vector)
        derivatives, _ = jacobian.solve(raised_conditions, _RTOL)
    return point.unflatten(derivatives)


def has_host_sensitivities(family: Family, point: Point) -> bool:
    """Tell whether `sensitivities` is the cheapest way to differentiate a solution.

    It is so for a few scalar parameters of a small or a sparse system.
    """
    model = family.system.model
    are_few = len(family.parameters) <= _MOST_HOST_PARAMETERS
    are_scalars = not any(np.ndim(parameter.get(model)) for parameter in family.parameters)
    is_small = is_dense(point.samples.shape) and chain_rule.applies(family.system, point)
    suits_host = is_small or components.applies(family.system)
    return are_few and are_scalars and suits_host and not point.basis.has_breaks


def differentiable_step(family: Family, trial: Trial, basis: Basis) -> Solution:
    """Take a `step` that has derivatives of any order in everything that the family holds.

    What was not found is NaN, and so is the derivative of anything that is not `successful`.
    """
    # Under `grad` alone the numbers are known, so Newton's method need not be compiled.
    constant_family = frozen(family)
    solution = None
    if not is_transformed(constant_family, trial):
        solution = step(to_host(constant_family), to_host(trial), basis)
    return _with_derivatives(family, trial, basis, solution)


@compiled
def _with_derivatives(
    family: Family, trial: Trial, basis: Basis, solution: Solution | None
) -> Solution:
    """Attach derivatives to the solution of a trial, which is first found if it is not given."""
    problem = corrector_problem(family, trial, basis)
    constant_problem = frozen(problem)
    if solution is None:
        solution = newton(constant_problem, trial.factorisations)
    is_successful = solution.code == RESULTS.successful
    root = solution.point.flatten()

    def tangent_solve(product: Operator, target: NDArray) -> NDArray:
        """Solve with the Jacobian at the root, in a way that JAX can transpose."""
        jacobian = jacobian_of(Autodiff(constant_problem), root)
        nan_unless_successful = jnp.where(is_successful, 1, jnp.nan)

        def solve(_: Operator, side: NDArray) -> NDArray:
            return nan_unless_successful * jacobian.solve_one(side, _RTOL)

        def solve_transposed(_: Operator, side: NDArray) -> NDArray:
            return nan_unless_successful * jacobian.solve_transposed(side[None], _RTOL)[0]

        return lax.custom_linear_solve(product, target, solve, solve_transposed)

    # The root is already known, so the solver that JAX asks for only returns its guess.
    vector = lax.custom_root(problem, root, lambda _, guess: guess, tangent_solve)
    is_found = is_successful | (solution.code == RESULTS.too_few_harmonics)
    nan_unless_found = jnp.where(is_found, 1, jnp.nan)
    point = solution.point.unflatten(vector * nan_unless_found)
    time_scale = nan_unless_found * solution.time_scale if point.is_steady else point.time_unit
    solution = dataclasses.replace(solution, point=point, time_scale=time_scale)
    return with_basis_moved(family, solution)
