"""The LU factorisation of a dense matrix, for NumPy arrays, for a `Batch` and for JAX's tracers.

It never hands LAPACK a batch on the CPU: see `dense.py`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from .arrays import NDArray, backend, is_true_for_any
from .dense import unbatched_on_cpu
from .host_batch import Batch, Operand, count_of, rows_of

# Up to this size, a call to LAPACK from a program costs more than written-out elimination.
_UNROLLED_LARGEST_SIZE = 6
# For several sides LAPACK first copies the factors. So a few are quicker one at a time, unless the
# matrix is small.
_FEW_SIDES = 4
_SMALL_SIZE = 128

# These are LAPACK's codes for a solve with the matrix itself, and with its conjugate transpose.
_NO_TRANSPOSE = 0
_CONJUGATE_TRANSPOSE = 2


class LU(NamedTuple):
    """An LU factorisation P A = L U solves with a real or complex matrix A, or with its adjoint.

    Under differentiation the factors, and the solutions that they give, count as constants.
    """

    by_columns: NDArray  # L and U in one array, transposed, which is how LAPACK lays them out
    pivots: NDArray  # the row with which each was exchanged, in turn
    permutation: NDArray | None = None  # of the rows by all those exchanges; only in a program

    @classmethod
    def of(cls, matrix: NDArray, *, overwrite: bool = False) -> "LU":
        """Factorise a matrix. The host copies nothing if it may `overwrite` a transposed array."""
        if backend(matrix) is jnp:
            return cls(*_factorise_staged(matrix))
        getrf = _lapack("getrf", matrix.dtype)
        transposed = rows_of(matrix, 1).mT
        # LAPACK works in place only on an aligned, contiguous and writeable array of its own type.
        by_columns = np.require(
            transposed if overwrite else transposed.copy(), getrf.dtype, ["A", "C", "W"]
        )
        pivots = np.array([getrf(one.T, overwrite_a=True)[1] for one in by_columns])
        if isinstance(matrix, Batch):
            return cls(Batch(by_columns), Batch(pivots))
        return cls(by_columns[0], pivots[0])

    @property
    def size(self) -> int:
        """The size is the number of rows of the matrix."""
        return len(self.pivots)

    @property
    def diagonal(self) -> NDArray:
        """The diagonal is that of U."""
        return self.by_columns.diagonal()

    def with_least_pivot(self, least: float) -> "LU":
        """Lift each pivot that is smaller than `least`, so that a singular matrix can be solved."""
        xp = backend(self.by_columns)
        is_tiny = xp.abs(self.diagonal) < least
        if xp is not jnp and not is_true_for_any(is_tiny.any()):
            return self
        return self._replace(by_columns=self.by_columns + 2 * least * is_tiny * np.eye(self.size))

    def solve(self, sides: NDArray, *, adjoint: bool = False) -> NDArray:
        """Solve for a vector, or for each column of a matrix.

        If `adjoint` is true, the solve is with the conjugate transpose of A.
        """
        if sides.dtype.kind == "c" and self.by_columns.dtype.kind != "c":
            real, imag = (self.solve(part, adjoint=adjoint) for part in (sides.real, sides.imag))
            return real + 1j * imag
        columns = sides if sides.ndim == 2 else sides[:, None]
        if backend(self.by_columns) is jnp:
            factors = self.by_columns, self.permutation
            solutions = _SOLVES_STAGED[adjoint](factors, columns.astype(self.by_columns.dtype))
        else:
            solutions = self._solve_on_host(columns, adjoint)
        return solutions if sides.ndim == 2 else solutions[:, 0]

    def _solve_on_host(self, columns: NDArray, adjoint: bool) -> Operand:
        dtype = self.by_columns.dtype
        getrs = _lapack("getrs", dtype)
        trans = _CONJUGATE_TRANSPOSE if adjoint else _NO_TRANSPOSE
        batch_size = count_of(self.pivots, columns)
        count = max(batch_size, 1)
        # LAPACK overwrites this copy of the sides with the solutions, as (points, columns, size).
        solutions = np.array(rows_of(columns, count).mT, dtype, order="C")
        one_at_a_time = columns.shape[1] <= _FEW_SIDES and self.size > _SMALL_SIZE
        in_each_call = solutions if one_at_a_time else solutions.mT[:, None]
        by_point = rows_of(self.by_columns, count).mT, rows_of(self.pivots, count), in_each_call
        for factors, pivots, calls in zip(*by_point, strict=True):
            for sides in calls:
                getrs(factors, pivots, sides, trans, overwrite_b=True)
        return Batch(solutions.mT) if batch_size else solutions[0].T

    @property
    def sign(self) -> NDArray:
        """The sign of a real matrix's determinant flips at each negative pivot and each swap."""
        flips = (self.diagonal < 0).sum() + self.swaps
        return 1.0 - 2 * (flips % 2)

    @property
    def swaps(self) -> Operand:
        """The swaps count the exchanges of rows that were made."""
        return (self.pivots != np.arange(self.size)).sum()

    def log_determinant(self) -> complex:
        """Sum the principal logarithms of the pivots, with pi i for each swap, on the host."""
        return complex(np.log(self.diagonal.astype(complex)).sum() + 1j * np.pi * self.swaps)


class Inverse(NamedTuple):
    """The explicit inverse of a tiny real matrix stands in for its `LU` in a program."""

    inverse: Array
    sign: NDArray  # of the determinant

    @classmethod
    def of(cls, matrix: NDArray) -> "Inverse":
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

    def solve(self, sides: NDArray, *, adjoint: bool = False) -> NDArray:
        """Solve for each column of `sides`."""
        inverse = self.inverse.T if adjoint else self.inverse
        return (inverse[..., None] * sides).sum(axis=1)


def factorised(matrix: NDArray) -> LU | Inverse:
    """Factorise a real matrix, which may be overwritten, in the way that is quickest."""
    if backend(matrix) is jnp and len(matrix) <= _UNROLLED_LARGEST_SIZE:
        return Inverse.of(matrix)
    return LU.of(matrix, overwrite=True)


@functools.cache
def _lapack(name: str, dtype: np.dtype) -> Any:
    """Return the LAPACK routine of this name, such as "getrf", for a type of number."""
    from scipy.linalg import get_lapack_funcs  # slow to import, and a simulation has no use for it

    return get_lapack_funcs(name, dtype=dtype)


def _constant_on_cpu(function: Callable) -> Callable:
    """Wrap a function by `unbatched_on_cpu`, with a zero derivative, since that rule has none."""
    wrapped = jax.custom_jvp(unbatched_on_cpu(function))

    @wrapped.defjvp
    def rule(primals: tuple, _: tuple) -> tuple[Any, Any]:
        result = wrapped(*primals)
        return result, jax.tree.map(jax.custom_derivatives.zero_from_primal, result)

    return wrapped


@_constant_on_cpu
def _factorise_staged(matrix: Inexact[Array, "n n"]) -> tuple[Array, Array, Array]:
    """Compute the three fields of an `LU` in JAX."""
    factors, pivots, permutation = lax.linalg.lu(matrix)
    return factors.T, pivots, permutation


def _substitute(adjoint: bool, factors: tuple[Array, Array], columns: Array) -> Array:
    """Solve A x = b as U^-1 L^-1 P b, or else A* x = b as P^T L^-* U^-* b, for each column b."""
    by_columns, permutation = factors
    solve_upper = functools.partial(
        lax.linalg.triangular_solve,
        by_columns.T,
        left_side=True,
        transpose_a=adjoint,
        conjugate_a=adjoint,
    )
    solve_lower = functools.partial(solve_upper, lower=True, unit_diagonal=True)
    if adjoint:
        return jnp.zeros_like(columns).at[permutation].set(solve_lower(solve_upper(columns)))
    return solve_upper(solve_lower(columns[permutation]))


# The key says whether the solve is with the adjoint.
_SOLVES_STAGED = {
    adjoint: _constant_on_cpu(functools.partial(_substitute, adjoint)) for adjoint in (False, True)
}
