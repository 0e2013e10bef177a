"""Two LU factorisations, each for NumPy arrays, for a `Batch` and for JAX's tracers.

`LU` is for the real matrices of Newton's method, with several right sides. `Factors` is for a real
or complex matrix and one right side. Neither hands LAPACK a batch on the CPU: see `dense.py`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from .arrays import NDArray, backend, is_true_for_any
from .dense import unbatched_on_cpu
from .host_batch import Batch, Operand, rows_of

# Up to this size, a call to LAPACK from a program costs more than written-out elimination.
_UNROLLED_LARGEST_SIZE = 6

# These are LAPACK's codes for a solve with the matrix itself, and with its conjugate transpose.
_NO_TRANSPOSE = 0
_CONJUGATE_TRANSPOSE = 2


class _Inverse(NamedTuple):
    """The explicit inverse of a tiny matrix stands in for its `LU` in a program."""

    inverse: Array
    sign: NDArray  # of the determinant

    @classmethod
    def of(cls, matrix: NDArray) -> "_Inverse":
        """Invert by Gauss-Jordan elimination, in operations that vectorise over a batch."""
        size = len(matrix)
        sign = jnp.ones(())
        augmented = jnp.hstack([matrix, jnp.eye(size)])
        rows = np.arange(size)[:, None]
        for index in range(size):
            pivot = index + jnp.argmax(jnp.abs(augmented[index:, index]))
            pivot_row = jnp.where(rows == pivot, augmented, 0).sum(axis=0)
            # This is half of an exchange of rows. The pivot row moves to `index` below.
            augmented = jnp.where(rows == pivot, augmented[index], augmented)
            flips_sign = (pivot_row[index] < 0) ^ (pivot != index)
            sign *= jnp.where(flips_sign, -1, 1)
            pivot_row /= pivot_row[index]
            eliminated = augmented - augmented[:, index, None] * pivot_row
            augmented = jnp.where(rows == index, pivot_row, eliminated)
        return cls(augmented[:, size:], sign)

    def solve(self, sides: NDArray, transposed: bool = False) -> NDArray:
        return (sides[:, None] * (self.inverse.T if transposed else self.inverse)).sum(axis=-1)


@functools.cache
def _lapack(name: str, dtype: np.dtype) -> Callable:
    """Return the LAPACK routine of this name, such as "getrf", for a type of number."""
    from scipy.linalg import get_lapack_funcs  # slow to import, and a simulation has no use for it

    return get_lapack_funcs(name, dtype=dtype)


@dataclasses.dataclass(frozen=True)
class _BatchLU:
    """The `LU` of a batch on the host holds a factorisation for each point."""

    factorisations: list["Factorised"]  # on the host, each is an `LU`

    def subset(self, points: np.ndarray) -> "_BatchLU":
        return _BatchLU([self.factorisations[point] for point in points])

    @property
    def sign(self) -> Operand:
        return Batch(np.array([lu.sign for lu in self.factorisations]))

    def solve(self, sides: NDArray, transposed: bool = False) -> Operand:
        sides_by_point = rows_of(sides, len(self.factorisations))
        pairs = zip(self.factorisations, sides_by_point, strict=True)
        return Batch(np.array([lu.solve(rows, transposed) for lu, rows in pairs]))


class LU(NamedTuple):
    """An LU factorisation solves with a real matrix or its transpose, for several right sides.

    LAPACK reads a matrix by columns, so the factors are those of the transpose.
    """

    factors: NDArray  # L and U, in one array
    pivots: NDArray  # LAPACK's exchanges of rows on the host, and their permutation in JAX
    sign: NDArray  # of the determinant

    @classmethod
    def of(cls, matrix: NDArray) -> "Factorised":
        """Factorise a matrix, and return an object with `solve` and `sign`.

        On the host the matrix is overwritten.
        """
        if isinstance(matrix, Batch):
            return _BatchLU([cls.of(one_matrix) for one_matrix in matrix.rows])
        if backend(matrix) is jnp:
            if len(matrix) <= _UNROLLED_LARGEST_SIZE:
                return _Inverse.of(matrix)
            return cls(*_factorise(matrix))
        factors, pivots, _ = _lapack("getrf", matrix.dtype)(matrix.T, overwrite_a=True)
        return cls(factors, pivots, _determinant_sign(factors, pivots))

    def solve(self, sides: NDArray, transposed: bool = False) -> NDArray:
        """Solve for each row of `sides`, and return the solutions as rows."""
        if backend(self.factors) is jnp:
            return _SUBSTITUTIONS[transposed]((self.factors, self.pivots), sides)
        getrs = _lapack("getrs", self.factors.dtype)
        solutions = []
        # One side at a time is quicker, since LAPACK would first copy the factors into blocks.
        for side in sides:
            solution, _ = getrs(self.factors, self.pivots, side, trans=not transposed)
            solutions.append(solution)
        return np.array(solutions, float).reshape(sides.shape)


# `LU.of` returns one of these, each of which has `solve` and `sign`.
Factorised: TypeAlias = LU | _Inverse | _BatchLU


def _constant_on_cpu(function: Callable) -> Callable:
    """Wrap a function by `unbatched_on_cpu`, with a zero derivative, since that rule has none."""
    wrapped = jax.custom_jvp(unbatched_on_cpu(function))

    @wrapped.defjvp
    def rule(primals: tuple, _: tuple) -> tuple[Any, Any]:
        result = wrapped(*primals)
        return result, jax.tree.map(jax.custom_derivatives.zero_from_primal, result)

    return wrapped


def _lu_solve(trans: int, factors: tuple, side: Array) -> Array:
    return jax.scipy.linalg.lu_solve(factors, side, trans)


_staged_factors = _constant_on_cpu(lambda matrix: tuple(jax.scipy.linalg.lu_factor(matrix)))
# The key says whether the solve is with the adjoint.
_STAGED_LU_SOLVES = {
    False: _constant_on_cpu(functools.partial(_lu_solve, _NO_TRANSPOSE)),
    True: _constant_on_cpu(functools.partial(_lu_solve, _CONJUGATE_TRANSPOSE)),
}


class Factors(NamedTuple):
    """The LU factors of one matrix, real or complex, are held as `scipy.linalg` holds them.

    Under differentiation the factors, and the solutions that they give, count as constants.
    """

    lu: NDArray
    pivots: NDArray

    @classmethod
    def of(cls, matrix: NDArray, *, overwrite: bool = False) -> "Factors":
        if backend(matrix) is jnp:
            return cls(*_staged_factors(matrix))
        getrf = _lapack("getrf", matrix.dtype)
        if isinstance(matrix, Batch):
            lus, pivots, _ = zip(*map(getrf, matrix.rows), strict=True)
            by_columns = np.array([lu.T for lu in lus]).mT  # as LAPACK reads them
            return cls(Batch(by_columns), Batch(np.array(pivots)))
        lu, pivots, _ = getrf(matrix, overwrite_a=overwrite)
        return cls(lu, pivots)

    def with_least_pivot(self, least: float) -> "Factors":
        """Lift each pivot that is smaller than `least`, so that a singular matrix can be solved."""
        xp = backend(self.lu)
        is_tiny = xp.abs(self.lu.diagonal()) < least
        if xp is not jnp and not is_true_for_any(is_tiny.any()):
            return self
        return self._replace(lu=self.lu + 2 * least * is_tiny * np.eye(len(self.lu)))

    def solve(self, side: NDArray, *, adjoint: bool = False) -> NDArray:
        """Solve with the matrix or, if `adjoint` is true, with its conjugate transpose."""
        if np.iscomplexobj(side) and not np.iscomplexobj(self.lu):
            real, imag = (self.solve(part, adjoint=adjoint) for part in (side.real, side.imag))
            return real + 1j * imag
        side = side.astype(self.lu.dtype)
        if backend(self.lu) is jnp:
            return _STAGED_LU_SOLVES[adjoint]((self.lu, self.pivots), side)
        getrs = _lapack("getrs", self.lu.dtype)
        trans = _CONJUGATE_TRANSPOSE if adjoint else _NO_TRANSPOSE

        def solve_one(lu: NDArray, pivots: NDArray, side: NDArray) -> np.ndarray:
            solution, _ = getrs(lu, pivots, side, trans)
            return solution

        if not isinstance(self.lu, Batch):
            return solve_one(self.lu, self.pivots, side)
        by_point = (rows_of(array, len(self.lu.rows)) for array in (*self, side))
        return Batch(np.array(list(map(solve_one, *by_point))))

    def sign(self) -> NDArray:
        """Return the sign of the determinant. The matrix must be real."""
        return _determinant_sign(self.lu, self.pivots)

    def log_determinant(self) -> complex:
        """Sum the principal logarithms of the pivots, with pi i for each swap, on the host."""
        log_pivots = np.log(self.lu.diagonal().astype(complex))
        return complex(log_pivots.sum() + 1j * np.pi * self.swaps)

    @property
    def swaps(self) -> int:
        """The swaps count the exchanges of rows that were made. The factors must be on the host."""
        return int(np.count_nonzero(self.pivots != np.arange(len(self.pivots))))


def _determinant_sign(factors: NDArray, pivots: NDArray) -> NDArray:
    """Return 1 or -1. Each negative pivot flips the sign, and so does each exchange of rows."""
    is_negative = factors.diagonal() < 0
    is_exchanged = pivots != backend(pivots).arange(len(pivots))
    flips = (is_negative != is_exchanged).sum()
    return 1.0 - 2 * (flips % 2)


@unbatched_on_cpu
def _factorise(matrix: Inexact[Array, "n n"]) -> tuple[Array, Array, NDArray]:
    """Compute the three fields of an `LU` in JAX."""
    factors, pivots, permutation = lax.linalg.lu(matrix.T)
    return factors.T, permutation, _determinant_sign(factors, pivots)


def _substitute(transposed: bool, factorisation: tuple[Array, Array], sides: Array) -> Array:
    """Solve for each row of `sides`, with the factors and the permutation from `_factorise`.

    The factorisation is P A^T = L U. So A^T x = b has the solution U^-1 L^-1 P b, and A x = b has
    the solution P^T L^-T U^-T b.
    """
    factors, permutation = factorisation
    solve_upper = functools.partial(
        lax.linalg.triangular_solve, factors.T, left_side=True, transpose_a=not transposed
    )
    solve_lower = functools.partial(solve_upper, lower=True, unit_diagonal=True)
    if transposed:
        return solve_upper(solve_lower(sides.T[permutation])).T
    return jnp.zeros_like(sides).at[:, permutation].set(solve_lower(solve_upper(sides.T)).T)


# The key says whether the solve is with the transpose.
_SUBSTITUTIONS = {
    transposed: unbatched_on_cpu(functools.partial(_substitute, transposed))
    for transposed in (False, True)
}
