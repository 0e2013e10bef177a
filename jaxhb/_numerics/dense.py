"""Dense linear algebra that never hands LAPACK a batch on the CPU.

jaxlib splits such a batch over its thread pool and blocks a thread of that same pool until it is
done. With as many of these calls at once as there are cores, the process hangs. So under `vmap`
each routine here loops over its matrices on a CPU, and takes them together on an accelerator.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Inexact

from .arrays import NDArray, backend
from .host_batch import Batch, Operand, count_of, rows_of
from .schur import eig_by_qr

# On an accelerator, `eig_by_qr` replaces JAX's `eig` only for at least this many matrices.
_QR_FEWEST_MATRICES = 32
# Matrices with more rows than this go to JAX's `eig`, however many they are.
_QR_LARGEST_SIZE = 96
# Up to this size, eliminating in many matrices at once beats a loop over LAPACK.
_VECTORISED_LARGEST_SIZE = 32


def unbatched_on_cpu(function: Callable, on_accelerator: Callable | None = None) -> Callable:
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
            result = unbatched_on_cpu(jax.vmap(function, axes))(*arguments)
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
eig = unbatched_on_cpu(_library_eig, _eig_of_many)
_staged_solve = unbatched_on_cpu(jnp.linalg.solve)
solve_triangular = unbatched_on_cpu(lambda a, b: jax.scipy.linalg.solve_triangular(a, b))
inverse = unbatched_on_cpu(jnp.linalg.inv)


def eig_of_each(matrices: NDArray) -> tuple[NDArray, NDArray]:
    """Return the eigenvalues and eigenvectors of a stack of matrices."""
    return jax.vmap(eig)(matrices) if backend(matrices) is jnp else np.linalg.eig(matrices)


def _solve_on_host(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Solve a stack of systems. A singular one gives NaN, and spoils no other."""
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        is_regular = np.linalg.slogdet(matrices).sign != 0
        solutions = np.full(sides.shape, np.nan, np.result_type(matrices, sides))
        solutions[is_regular] = np.linalg.solve(matrices[is_regular], sides[is_regular])
        return solutions


def solve(matrix: Operand, side: Operand) -> Operand:
    """Solve `matrix @ x = side` for a vector x, which is not finite if the matrix is singular."""
    if backend(matrix, side) is jnp:
        return _staged_solve(matrix, side)
    count = count_of(matrix, side)
    solutions = _solve_on_host(rows_of(matrix, count or 1), rows_of(side, count or 1)[..., None])
    return Batch(solutions[..., 0]) if count else solutions[0, :, 0]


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


def _inverse_of_many(matrices: Array) -> Array:
    """Invert a stack of matrices on an accelerator, with no library where `eig_by_qr` has none."""
    if matrices.shape[-1] > _QR_LARGEST_SIZE:
        return jnp.linalg.inv(matrices)
    return jnp.moveaxis(_invert_by_elimination(jnp.moveaxis(matrices, 0, -1)), -1, 0)


_inverse_in_stack = unbatched_on_cpu(jnp.linalg.inv, _inverse_of_many)


def inverse_of_each(matrices: NDArray) -> NDArray:
    """Invert a stack of matrices. The inverse of a singular one is not finite."""
    if backend(matrices) is jnp:
        return jax.vmap(_inverse_in_stack)(matrices)
    identities = np.broadcast_to(np.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)
    return _solve_on_host(np.asarray(matrices), identities)


_slogdet = unbatched_on_cpu(lambda matrix: tuple(jnp.linalg.slogdet(matrix)))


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
