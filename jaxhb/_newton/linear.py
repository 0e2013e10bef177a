"""The choice of the linear solver inside Newton's method, and the memory that it needs.

Each solver is a `Jacobian`, whose interface is in `jacobian.py`.

    Dense        an LU of the whole matrix      small problems
    TwoLevel     an LU of the low harmonics     larger orbits, on the host
    MatrixFree   preconditioned GMRES           problems too large for a matrix

A large, sparse system has a fourth solver, with its own evaluator, in `sparse.py`.
Throughout, a `shape` is that of a profile: (nodes, dim, samples).
"""

import math

import jax.numpy as jnp

from .._numerics.arrays import NDArray, backend, is_staged
from .._numerics.host_batch import Batch
from .dense import Dense
from .evaluators import Evaluator
from .jacobian import Jacobian
from .matrix_free import MatrixFree, block_size
from .two_level import TwoLevel, TwoLevelThresholds

# Up to so many unknowns, the Jacobian is held as a matrix.
_DENSE_LIMIT = 1600
# One node has no smaller block to precondition with, so it stays dense for longer.
_DENSE_LIMIT_ONE_NODE = 7500
# Above so many unknowns, two levels are quicker than one LU.
_TWO_LEVELS_PAY = 600
# A batch shares the cost of iterating, so there two levels pay sooner.
_TWO_LEVELS_PAY_IN_BATCHES = 300
# A rough solve takes the approximate inverse for the true one, which pays from so many unknowns.
_ROUGH_TWO_LEVELS_PAY = 250


def jacobian_of(evaluator: Evaluator, vector: NDArray) -> Jacobian:
    """Factorise the Jacobian at a flattened point, with the solver that suits its size."""
    start = evaluator.problem.start
    if not is_dense(start.samples.shape):
        return MatrixFree(evaluator, vector)
    least = _TWO_LEVELS_PAY_IN_BATCHES if isinstance(vector, Batch) else _TWO_LEVELS_PAY
    is_large_orbit = len(vector) > least and not start.is_steady
    is_on_host = backend(vector) is not jnp and not is_staged()
    if is_large_orbit and is_on_host:
        return TwoLevel(evaluator, vector)
    return Dense(evaluator, vector)


def rough_jacobian_of(evaluator: Evaluator, vector: NDArray) -> Jacobian:
    """Factorise a small Jacobian on the host, for steps that need only be right to a digit."""
    if len(vector) > _ROUGH_TWO_LEVELS_PAY and not evaluator.problem.start.is_steady:
        return TwoLevel(evaluator, vector, TwoLevelThresholds(most_sweeps=0))
    return Dense(evaluator, vector)


def is_dense(shape: tuple[int, ...]) -> bool:
    """Tell whether the Jacobian for a profile of this shape is small enough to be a matrix."""
    limit = _DENSE_LIMIT_ONE_NODE if shape[0] == 1 else _DENSE_LIMIT
    return math.prod(shape) <= limit


def largest_matrix(shape: tuple[int, ...]) -> int:
    """Count the rows of the largest matrix that a solution, or its spectrum, has to factorise."""
    is_steady = shape[-1] == 1
    return math.prod(shape) if is_dense(shape) or is_steady else block_size(shape)


def memory_needed(shape: tuple[int, ...], terms: int) -> float:
    """Estimate from above the bytes that Newton's method takes, with so many delayed terms."""
    nodes, dim, count = shape
    unknowns = float(nodes * dim * count)
    if is_dense(shape):
        solver_numbers = 5 * unknowns**2
    else:  # the vectors of GMRES, and the blocks of its preconditioner
        solver_numbers = 400 * unknowns + 5 * nodes * block_size(shape) ** 2
    equation_numbers = (2 * dim + 16) * dim * count * float(terms + nodes)
    return 8 * (solver_numbers + equation_numbers)
