"""The way into Newton's method, and the choice of where it runs.

The method itself is in `iteration.py` and `convergence.py`. Outside `jit` it runs in NumPy, and
calls only the model's small programs, so none of it is compiled for a new model. The same code
takes a batch, and is one program for GMRES or under `jit`.
"""

import contextlib
import dataclasses
import functools

import numpy as np

from .._discretisation.point import Point
from .._numerics.arrays import Integer, backend, is_transformed, platform, to_host
from .._numerics.compile import compiled
from .._numerics.one_thread import in_turn, one_blas_thread
from .._numerics.threads import ahead
from .._reporting.status import RESULTS
from . import sparse
from .convergence import converge
from .evaluators import LU_DOMINATES, Autodiff, evaluator_of
from .iteration import first_iterate, iterate
from .linear import is_dense, rough_jacobian_of
from .problem import Problem
from .solution import Solution

MAX_FACTORISATIONS = 30  # of the Jacobian in one solve, unless the caller allows fewer
MOSTLY_PYTHON = 400  # up to so many unknowns, a solve is mostly Python, and threads only contend
_BATCH_ENTRIES = 2**24  # the matrices of a batch on the host may have so many entries in all
_USUAL_ITERATIONS = 5  # in each of the loops of a solve
_ROUGH_TARGET = 1e-3  # `rough_newton` stops at a correction of this size, relative to the scale
_ROUGH_FACTORISATIONS = 2  # the most that `rough_newton` makes


def newton(problem: Problem, max_factorisations: Integer = MAX_FACTORISATIONS) -> Solution:
    """Solve a problem in the basis of its start. Failure is a code, never an exception."""
    samples = problem.start.samples
    limit = backend(max_factorisations).asarray(max_factorisations)
    if sparse.applies(problem):
        with one_blas_thread(0), np.errstate(all="ignore"):
            return converge(sparse.SparseEvaluator(to_host(problem)), limit, sparse.Sparse)

    # An accelerator, if there is one, gets only the large matrices.
    is_for_host = platform() == "cpu" or samples.size <= LU_DOMINATES
    # GMRES is made of the model's own products, so it gains nothing from NumPy.
    if is_transformed(problem) or not is_dense(samples.shape) or not is_for_host:
        return to_host(_compiled_newton(problem, limit))

    problem = to_host(problem)
    evaluator = evaluator_of(problem)
    compiling: contextlib.AbstractContextManager = contextlib.nullcontext()
    if isinstance(evaluator, Autodiff):
        if _repays_compiling(problem):
            return to_host(_compiled_newton(problem, limit))
        if not evaluator.is_compiled():
            compiling = ahead(functools.partial(_compile_later_programs, evaluator))
    solve = _small_newton if samples.size <= MOSTLY_PYTHON else converge
    with compiling, one_blas_thread(samples.size), np.errstate(all="ignore"):
        return solve(evaluator, limit)


@functools.partial(compiled, loop_length=_USUAL_ITERATIONS)
def _compiled_newton(problem: Problem, max_factorisations: Integer) -> Solution:
    return converge(Autodiff(problem), max_factorisations)


# Small solves are run by one thread at a time.
_small_newton = in_turn(converge)


def _repays_compiling(problem: Problem) -> bool:
    """Tell whether a problem that the chain rule does not cover is best solved by one program.

    A constraint, or lags that vary, make the model's programs nearly as dear to compile as the
    whole. But with a large matrix, an uneven basis or an orbit's constraint, LAPACK dominates.
    """
    start = problem.start
    family = problem.family
    if start.samples.size > LU_DOMINATES or not start.basis.is_even:
        return False
    if family.constraint:
        return start.is_steady
    return bool(family.system.layout.depth and start.parameters and not start.is_steady)


def _compile_later_programs(evaluator: Autodiff) -> None:
    """Compile, by calling them, the programs that a solve needs after that of the Jacobian."""
    start = evaluator.problem.start
    family = evaluator.problem.family
    vector = start.flatten()
    fine = start.on(start.basis.doubled())
    tangents = np.zeros((len(start.parameters) - family.constrained, len(vector)))
    evaluator.residuals(vector, tangents)
    if not start.is_steady:
        evaluator.balance(fine)(fine.flatten())
    evaluator.limits(start, np.ones(family.system.dim))


def rough_newton(problem: Problem, near: Solution) -> Solution | None:
    """Solve a problem to a few digits, or return `None` if that fails.

    No error is estimated, so the result can only guide a later solve, and its code says so.
    Its orientation is a guess too. What is not computed is copied from a solution that is `near`.
    """
    evaluator = evaluator_of(problem)
    state = first_iterate(problem)
    with np.errstate(all="ignore"):
        for _ in range(_ROUGH_FACTORISATIONS):
            jacobian = rough_jacobian_of(evaluator, state.vector)
            state = iterate(jacobian, state, _ROUGH_TARGET)
            if state.size <= _ROUGH_TARGET or state.accepted < 2:
                break
        point = problem.start.unflatten(state.vector - state.correction)
        limits = evaluator.limits(point, jacobian.scale)
    if not (state.size <= _ROUGH_TARGET and limits.causal):
        return None
    return dataclasses.replace(
        near,
        point=point,
        tangents=point.unflatten(state.tangents),
        orientation=jacobian.orientation(),
        scale=jacobian.scale,
        rate=jacobian.rate,
        time_scale=point.basis.time_scale(point.time_unit, limits.longest, jacobian.fastest),
        longest_delay=limits.longest,
        error=np.float64(np.inf),
        code=np.int64(RESULTS.too_few_harmonics),
    )


def largest_batch(like: Point) -> int:
    """Return for how many points like this one the host may hold the matrices at once."""
    return max(_BATCH_ENTRIES // like.samples.size**2, 1)
