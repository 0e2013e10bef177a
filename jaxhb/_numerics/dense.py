"""Dense linear algebra that never hands LAPACK a batch on the CPU.

jaxlib splits such a batch over its thread pool and blocks a thread of that same pool until it is
done. With as many of these calls at once as there are cores, the process hangs. So under `vmap`
each routine here loops over its matrices on a CPU, and takes them together on an accelerator.

There are two LU factorisations, and each takes a `Batch`. `LU` is for the real matrices of Newton's
method, with several right sides. `Factors` is for a real or complex matrix and one right side.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Inexact

from .arrays import NDArray, backend, is_true_for_any
from .host_batch import Batch, Operand, count_of, row_by_row, rows_of
from .schur import eig_by_qr

# On an accelerator, `eig_by_qr` replaces JAX's `eig` only for at least this many matrices.
_QR_FEWEST_MATRICES = 32
# Matrices with more rows than this go to JAX's `eig`, however many they are.
_QR_LARGEST_SIZE = 96
# Up to this size, a call to LAPACK from a program costs more than written-out elimination.
_UNROLLED_LARGEST_SIZE = 6
# Up to this size, eliminating in many matrices at once beats a loop over LAPACK.
_VECTORISED_LARGEST_SIZE = 32

# These are LAPACK's codes for a solve with the matrix itself, and with its conjugate transpose.
_NO_TRANSPOSE = 0
_CONJUGATE_TRANSPOSE = 2


def _unbatched_on_cpu(function: Callable, on_accelerator: Callable | None = None) -> Callable:
    """Wrap a function so that `vmap` over its first argument, the matrix, is a loop on a CPU.

    Any other device hands the whole batch to `on_accelerator`, by default `jax.vmap(function)`.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, is_batched: list, *arguments: Any) -> tuple[Any, Any]:
        def with_batch_axis(has_axis: bool, array: Array) -> Array:
            return array if has_axis else jnp.broadcast_to(array, (size, *array.shape))

        def in_a_loop(batch: tuple) -> Any:
            return lax.map(lambda row: wrapped(*row), batch)

        def all_at_once(batch: tuple) -> Any:
            return (on_accelerator or jax.vmap(function))(*batch)

        has_many_matrices = any(jax.tree.leaves(is_batched[0]))
        if has_many_matrices:
            batch = jax.tree.map(with_batch_axis, tuple(is_batched), arguments)
            result = lax.platform_dependent(batch, cpu=in_a_loop, default=all_at_once)
        else:
            # One matrix and many right sides are one call. That call is wrapped in its turn, since
            # an outer `vmap` may yet map over the matrix.
            axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(is_batched))
            result = _unbatched_on_cpu(jax.vmap(function, axes))(*arguments)
        return result, jax.tree.map(lambda _: True, result)  # every output has the batch axis

    return wrapped


def _library_eig(matrix: Array) -> tuple[Array, ...]:
    return tuple(jnp.linalg.eig(matrix))


@jax.custom_batching.custom_vmap
def _eig_of_many(matrices: Array) -> tuple[Array, ...]:
    """Return the eigenvalues and eigenvectors of a stack of matrices on an accelerator.

    There JAX's `eig` takes one matrix at a time, whereas `eig_by_qr` takes a whole batch.
    """
    uses_qr = len(matrices) >= _QR_FEWEST_MATRICES and matrices.shape[-1] <= _QR_LARGEST_SIZE
    return jax.vmap(eig_by_qr if uses_qr else _library_eig)(matrices)


@_eig_of_many.def_vmap
def _merge_batches(size: int, _: list, matrices: Array) -> tuple[tuple, tuple]:
    """Treat a batch of stacks as one longer stack, so that all its matrices count together."""
    eigenpairs = _eig_of_many(matrices.reshape(-1, *matrices.shape[2:]))
    return tuple(part.reshape(size, -1, *part.shape[1:]) for part in eigenpairs), (True, True)


# Each of these takes one matrix, like its namesake in JAX, and is safe under `vmap`.
eig = _unbatched_on_cpu(_library_eig, _eig_of_many)
_staged_solve = _unbatched_on_cpu(jnp.linalg.solve)
solve_triangular = _unbatched_on_cpu(lambda a, b: jax.scipy.linalg.solve_triangular(a, b))
inverse = _unbatched_on_cpu(jnp.linalg.inv)


def solve(matrix: Operand, side: Operand) -> Operand:
    """Solve `matrix @ x = side` for a vector x, which is not finite if the matrix is singular."""
    if backend(matrix, side) is jnp:
        return _staged_solve(matrix, side)
    count = count_of(matrix, side)
    try:
        if not count:
            return np.linalg.solve(matrix, side)
        sides = rows_of(side, count)[..., None]
        return Batch(np.linalg.solve(rows_of(matrix, count), sides)[..., 0])
    except np.linalg.LinAlgError:
        # One singular matrix must not spoil the other points of its batch.
        return row_by_row(solve, matrix, side) if count else np.nan * side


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
    """Wrap a function by `_unbatched_on_cpu`, with a zero derivative, since that rule has none."""
    wrapped = jax.custom_jvp(_unbatched_on_cpu(function))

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


@_unbatched_on_cpu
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
    transposed: _unbatched_on_cpu(functools.partial(_substitute, transposed))
    for transposed in (False, True)
}


def _invert_by_elimination(matrices: Inexact[Array, "n n batch"]) -> Inexact[Array, "n n batch"]:
    """Invert many small matrices at once, by Gauss-Jordan elimination with partial pivoting.

    The elimination is in place, and exchanges no rows. The rows and columns of the inverse are put
    in order at the end.
    """
    size, _, batch = matrices.shape
    indices = np.arange(size)[:, None]

    def pick(array: Array, rows: Array) -> Array:
        """Take from each matrix a row of its own."""
        return jnp.take_along_axis(array, rows, 0, mode="promise_in_bounds")

    def clear_column(state: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
        work, pivot_steps = state  # the step at which each row was the pivot, or -1 if none yet
        column = lax.dynamic_index_in_dim(work, index, 1, keepdims=False)
        candidates = jnp.where(pivot_steps < 0, jnp.abs(column), -1)
        pivot = jnp.argmax(candidates, axis=0)
        # The column that is cleared makes room for a column of the inverse.
        pivot_row = jnp.where(indices == index, 1, pick(work, pivot[None, None])[0])
        pivot_row /= pick(column, pivot[None])
        eliminated = jnp.where(indices == index, 0, work) - column[:, None] * pivot_row
        is_pivot = indices == pivot
        work = jnp.where(is_pivot[:, None], pivot_row, eliminated)
        pivot_steps = jnp.where(is_pivot, index, pivot_steps)
        return (work, pivot_steps), pivot

    start = matrices, jnp.full((size, batch), -1)
    (work, pivot_steps), pivots = lax.scan(clear_column, start, jnp.arange(size))
    return work.at[pivots[:, None], pivot_steps, np.arange(batch)].get(mode="promise_in_bounds")


@jax.custom_jvp
def invert(matrices: Inexact[Array, "n n ..."]) -> Inexact[Array, "n n ..."]:
    """Invert many matrices, whose rows and columns are the first two axes."""
    size = len(matrices)
    flat = matrices.reshape(size, size, -1)
    if size <= _VECTORISED_LARGEST_SIZE:
        inverses = _invert_by_elimination(flat)
    else:
        inverses = jax.vmap(inverse, in_axes=-1, out_axes=-1)(flat)
    return inverses.reshape(matrices.shape)


@invert.defjvp
def _invert_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (tangent,) = tangents
    inverses = invert(*primals)
    return inverses, -jnp.einsum("ij...,jk...,kl...->il...", inverses, tangent, inverses)


_slogdet = _unbatched_on_cpu(lambda matrix: tuple(jnp.linalg.slogdet(matrix)))


@jax.custom_jvp
def slogdet(matrix: Complex[NDArray, "n n"]) -> tuple[Array, Array]:
    """Return the determinant's phase, as a unit complex number, and the log of its modulus."""
    return _slogdet(matrix)


@slogdet.defjvp
def _slogdet_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (tangent,) = tangents
    phase, log_abs = slogdet(*primals)
    # By Jacobi's formula, d log det A = trace(A^-1 dA).
    log_change = jnp.sum(invert(*primals).T * tangent)
    return (phase, log_abs), (1j * log_change.imag * phase, log_change.real)
