"""Restarted GMRES, as part of a JAX program.

JAX's and lineax's GMRES orthogonalise against the whole padded basis at every step, and report no
iteration count.

Source: Saad and Schultz, SIAM J. Sci. Stat. Comput. 7 (1986), 856.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int

from .arrays import NDArray
from .dense import solve_triangular
from .gram_schmidt import CHUNK, orthonormalise

Operator = Callable[[NDArray], NDArray]

# Where GMRES has reached the exact solution, a pivot is zero. This number stands in for it.
_TINY_PIVOT = 1e-100
# GMRES restarts only if the residual exceeds its tolerance by this factor. So a cycle that has just
# met the tolerance is not followed by another because of rounding.
_RESTART_MARGIN = 1.01


def _combinations(weights: Array, basis: Array, filled: Array | int) -> Array:
    """Compute `weights @ basis`, with no work for the rows that are still zero."""

    def add(chunk: Array, total: Array) -> Array:
        rows = lax.dynamic_slice_in_dim(basis, chunk * CHUNK, CHUNK)
        return total + lax.dynamic_slice_in_dim(weights, chunk * CHUNK, CHUNK, 1) @ rows

    start = jnp.zeros((len(weights), basis.shape[1]), basis.dtype)
    return lax.fori_loop(0, (filled + CHUNK - 1) // CHUNK, add, start)


class _Arnoldi(NamedTuple):
    """Arnoldi's method carries this state from step to step, within one cycle of GMRES.

    The least-squares residual of the cycle is orthogonal to every column of the Hessenberg matrix,
    so it is a multiple of `left_null`, whose first entry is 1. Its norm is then
    `initial_norm / |left_null|`, and no Givens rotations are needed to follow it.
    """

    basis: Array
    hessenberg: Array
    left_null: Array  # left_null @ hessenberg is zero
    steps: Array | int
    initial_norm: Array  # of the residual at the start of the cycle


class _Iterate(NamedTuple):
    """An iterate is the state of GMRES between two cycles."""

    solution: NDArray
    residual: NDArray
    products: Array | int  # how often the operator has been applied
    cycles: Array | int


def _least_squares_step(arnoldi: _Arnoldi) -> tuple[Array, Array]:
    """Return the change in the Krylov space that minimises the residual, and that residual."""
    basis, hessenberg, left_null, steps, initial_norm = arnoldi
    residual_weights = initial_norm * left_null.conj() / jnp.linalg.norm(left_null) ** 2
    # With the residual known, the system for the weights is consistent and its first row can be
    # left out. What remains of the Hessenberg matrix is triangular.
    triangle = hessenberg[1:, :-1]
    spare_pivots = jnp.where(jnp.arange(len(triangle)) < steps, _TINY_PIVOT, 1.0)
    triangle += jnp.diag(jnp.where(jnp.diag(triangle) == 0, spare_pivots, 0))
    change_weights = solve_triangular(triangle, -residual_weights[1:])
    weights = jnp.stack([jnp.append(change_weights, 0), residual_weights])
    change, residual = _combinations(weights, basis, steps + 1)
    return change, residual


def gmres(
    operator: Operator,
    target: Inexact[NDArray, " n"],
    rtol: float | NDArray,
    capacity: int = 160,
    restarts: int = 3,
) -> tuple[Inexact[Array, " n"], Int[Array, ""]]:
    """Solve `operator(x) = target`, and return x with the number of products that it took.

    GMRES runs for at most `restarts` cycles, each with a basis of at most `capacity` vectors. It
    aims for a relative residual of `rtol`, and x is NaN if it does not even reach sqrt(rtol).
    """
    target_norm = jnp.linalg.norm(target)

    def arnoldi_step(state: _Arnoldi) -> _Arnoldi:
        step = state.steps
        filled = jnp.asarray(step + 1)
        image = jnp.asarray(operator(state.basis[step]))
        basis, column = map(jnp.asarray, orthonormalise(state.basis, filled, image))
        # One more entry makes `left_null` annihilate the new column too.
        pivot = jnp.where(column[step + 1] == 0, _TINY_PIVOT, column[step + 1])
        left_null = state.left_null.at[step + 1].set(-(state.left_null @ column) / pivot)
        hessenberg = state.hessenberg.at[:, step].set(column)
        return _Arnoldi(basis, hessenberg, left_null, step + 1, state.initial_norm)

    def needs_a_step(state: _Arnoldi) -> Array:
        has_room = state.steps < capacity - 1
        is_unsolved = state.initial_norm > rtol * target_norm * jnp.linalg.norm(state.left_null)
        return has_room & is_unsolved

    def cycle(state: _Iterate) -> _Iterate:
        norm = jnp.linalg.norm(state.residual)
        basis = jnp.zeros((capacity, len(target)), target.dtype).at[0].set(state.residual / norm)
        left_null = jnp.zeros(capacity, target.dtype).at[0].set(1)
        hessenberg = jnp.zeros((capacity, capacity), target.dtype)
        start = _Arnoldi(basis, hessenberg, left_null, steps=0, initial_norm=norm)
        arnoldi = lax.while_loop(needs_a_step, arnoldi_step, start)
        change, residual = _least_squares_step(arnoldi)
        return _Iterate(
            solution=state.solution + change,
            residual=residual,
            products=state.products + arnoldi.steps,
            cycles=state.cycles + 1,
        )

    def needs_a_cycle(state: _Iterate) -> Array:
        is_unsolved = jnp.linalg.norm(state.residual) > _RESTART_MARGIN * rtol * target_norm
        return is_unsolved & (state.cycles < restarts)

    start = _Iterate(solution=0 * target, residual=target, products=0, cycles=0)
    last = lax.while_loop(needs_a_cycle, cycle, start)
    is_useful = jnp.linalg.norm(last.residual) <= jnp.sqrt(rtol) * target_norm
    return jnp.where(is_useful, last.solution, jnp.nan), jnp.asarray(last.products)
