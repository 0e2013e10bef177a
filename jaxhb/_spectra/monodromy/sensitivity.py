"""Derivatives of eigenvalues from left and right eigenvectors, never from the derivative of `eig`.

With M v = r v and w M = r w, dr = w dM v / (w v). The copies of a repeated eigenvalue share the
derivative of their mean, tr(W dM V) / n with W V = I. It is their own if the change splits none.
Second derivatives need those of v and w too, each of which takes a linear solve.

The operator M is an `Advance`, which acts on vectors that are given as rows. An eigenvalue of zero
is a placeholder for one that is not wanted.

Source: Magnus, Econometric Theory 1 (1985), 179.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex

from ..._numerics import arnoldi
from ..._numerics.arnoldi import Progress, Ritz, combine, start_vectors
from ..._numerics.arrays import NDArray
from ..._numerics.dense import invert
from ..._numerics.derivatives import spoiled_unless
from ..._numerics.gmres import gmres
from .advance import Advance

_TARGET_RESIDUAL = 1e-7  # relative: the search for a left eigenvector stops here
_ACCEPTED_RESIDUAL = 1e-5  # relative: a left eigenvector with a larger one spoils the derivative
_MISMATCH_WEIGHT = 1e-4  # on the miss in its eigenvalue, which need only show that it is the one
_COPY = 1e-7  # eigenvalues with a smaller relative distance are copies of one
_GMRES_RTOL = 1e-10  # for the derivatives of eigenvectors
_GMRES_RESTARTS = 10  # the most in one such solve


def are_copies(values: Array) -> Array:
    """Tell which pairs of values, along the last axis, are copies of one eigenvalue.

    A zero is a copy only of itself.
    """
    gaps = jnp.abs(values[..., None] - values[..., None, :])
    is_near = gaps < _COPY * jnp.abs(values[..., None])
    return is_near | np.eye(values.shape[-1], dtype=bool)


def _apply(advance: Advance, vectors: Array, transposed: bool) -> Array:
    """Apply the operator, or its transpose without conjugation."""
    if not transposed:
        return advance(vectors)
    _, transpose = jax.vjp(advance, vectors)
    (images,) = transpose(vectors)
    return images


def _apply_derivative(
    advance: Advance, tangent: Advance, vectors: Array, transposed: bool
) -> Array:
    """Apply dM, or its transpose, where `tangent` holds the change in the operator's arrays."""
    _, change = jax.jvp(lambda moved: _apply(moved, vectors, transposed), (advance,), (tangent,))
    return change


def _left_vectors(
    advance: Advance, values: Array, capacity: int, block: int, steps: Array
) -> tuple[Array, Array]:
    """Return the left eigenvector of each value, and whether it was found.

    Arnoldi's method runs on the transpose, and is first tested after so many `steps`.
    """

    def matching(ritz: Ritz) -> Array:
        """Match each value to a Ritz value. The k-th copy of a value takes the k-th nearest."""
        copies = are_copies(values)
        # All the copies measure from the first, or rounding could give two of them the same pair.
        first_copies = values[jnp.argmax(copies, axis=1)]
        by_distance = jnp.argsort(jnp.abs(first_copies[:, None] - ritz.values), axis=1)
        earlier_copies = jnp.tril(copies, -1).sum(axis=1)
        return by_distance[np.arange(len(values)), earlier_copies]

    def are_found(ritz: Ritz, accuracy: float) -> Array:
        index = matching(ritz)
        miss = ritz.residuals[index] + _MISMATCH_WEIGHT * jnp.abs(ritz.values[index] - values)
        return (values == 0) | (miss <= accuracy * jnp.abs(values))

    start = start_vectors(block, math.prod(advance.monodromy.shape), seed=0)
    start = start[None].astype(advance.inverses.dtype)  # there is only one operator
    progress = arnoldi.iterate(
        lambda blocks: _apply(advance, jnp.asarray(blocks[0]), transposed=True)[None],
        jax.vmap(lambda ritz: are_found(ritz, _TARGET_RESIDUAL).all()),
        Progress.starting_from(start, capacity, steps[None]),
    )
    ritz = Ritz(*(field[0] for field in progress.ritz))
    basis = progress.factorisation.basis[0]
    vectors = jnp.asarray(combine(ritz.coordinates[matching(ritz)], basis))
    return vectors, are_found(ritz, _ACCEPTED_RESIDUAL)


def _paired(left: Array, right: Array) -> Array:
    """Return the product w v of each pair of rows, without conjugation, as a column."""
    return jnp.sum(left * right, axis=-1, keepdims=True)


def _rayleigh_quotient(left: Array, image: Array, right: Array) -> Array:
    """Return w (image) / (w v) for each row, taking w v as 1 where it is zero."""
    overlap = _paired(left, right)
    return _paired(left, image) / jnp.where(overlap == 0, 1, overlap)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _eigenvectors(
    transposed: bool, advance: Advance, values: Array, vectors: Array, duals: Array
) -> Array:
    """Return `vectors` unchanged, but with their derivatives as eigenvectors of the operator.

    They are left eigenvectors if `transposed`, and `duals` are those of the other side. Only second
    and higher derivatives of the eigenvalues differentiate them.
    """
    return vectors


@_eigenvectors.defjvp
def _eigenvectors_jvp(transposed: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Solve (P M - r) dv = -P dM v, where P = I - v w / (w v) projects v out.

    The projection makes the operator regular, and keeps w v constant.
    """
    advance, values, fixed_vectors, duals = primals
    advance_tangent, *_ = tangents
    vectors = _eigenvectors(transposed, *primals)  # so that higher derivatives use this rule too
    change = _apply_derivative(advance, advance_tangent, vectors, transposed)
    shift = _rayleigh_quotient(duals, _apply(advance, vectors, transposed), vectors)
    is_placeholder = values[:, None] == 0
    unit_duals = duals / jnp.where(is_placeholder, 1, _paired(duals, fixed_vectors))

    def shifted(directions: Array) -> Array:
        projected = _apply(advance, directions, transposed)
        projected -= vectors * _paired(unit_duals, projected)
        return jnp.where(is_placeholder, directions, projected - shift * directions)

    def solve(operator: Callable[[Array], Array], target: Array) -> Array:
        def flat_operator(vector: NDArray) -> Array:
            return operator(jnp.reshape(vector, target.shape)).ravel()

        solution, *_ = gmres(flat_operator, target.ravel(), _GMRES_RTOL, restarts=_GMRES_RESTARTS)
        return solution.reshape(target.shape)

    target = vectors * _paired(unit_duals, change) - change
    return vectors, lax.custom_linear_solve(shifted, target, solve, solve)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def eigenvalues(
    capacity: int,
    block: int,
    advance: Advance,
    values: Complex[Array, " count"],
    right: Complex[Array, "count size"],
    steps: Array,
) -> Complex[Array, " count"]:
    """Return `values` unchanged, but with their derivatives as eigenvalues of `advance`.

    `right` holds their right eigenvectors. The left ones are found only when a derivative is taken,
    by Arnoldi's method with this `capacity` and `block`, which is first tested after `steps`.
    """
    return values


@eigenvalues.defjvp
def _eigenvalues_jvp(
    capacity: int, block: int, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    advance, values, right, steps = primals
    advance_tangent, *_ = tangents
    left, is_found = _left_vectors(lax.stop_gradient(advance), values, capacity, block, steps)
    left = jnp.where(values[:, None] == 0, 0, left)
    right = jnp.where(values[:, None] == 0, 0, right)
    copies = are_copies(values)
    if block > 1:  # make W V = I among the copies of each eigenvalue
        overlaps = jnp.where(copies, left @ right.T, 0) + jnp.diag(values == 0)
        left = invert(overlaps) @ left
    moving_left = _eigenvectors(True, advance, values, left, right)
    moving_right = _eigenvectors(False, advance, values, right, left)
    images = _apply_derivative(advance, advance_tangent, moving_right, transposed=False)
    changes = _rayleigh_quotient(moving_left, images, moving_right)[:, 0]
    mean_changes = copies @ changes / copies.sum(axis=1)
    has_every_copy = ~(copies & ~is_found).any(axis=1)
    return eigenvalues(capacity, block, *primals), spoiled_unless(has_every_copy, mean_changes)
