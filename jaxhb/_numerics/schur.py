"""Eigenpairs by the shifted QR algorithm, in operations that an accelerator can batch.

    T - shift = Q R,   T <- R Q + shift,   until T is triangular

T is first brought to Hessenberg form, so that each Q is a chain of plane rotations. The product Z
of all the transformations gives the Schur form A = Z T Z*. The eigenvalues are the diagonal of T.
The eigenvectors are Z times those of T, which come from back substitution.

Source: Golub and Van Loan, Matrix Computations (2013), sections 7.5 and 7.6.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

_ROUNDING = np.finfo(float).eps
# The iteration gives up after this many steps for each eigenvalue. Three is usual.
_STEPS_PER_EIGENVALUE = 30
# Once in this many steps the shift is disturbed, which breaks a cycle.
_EXCEPTIONAL_SHIFT_INTERVAL = 10
# The disturbance is this multiple of the last subdiagonal entry's modulus.
_EXCEPTIONAL_SHIFT = 0.6 + 0.4j
_UNROLL = 4  # rotations in one pass of a loop, each of which costs an accelerator a few launches


class _Iterate(NamedTuple):
    """An iterate of the QR algorithm is a similarity A = Z T Z*, with T triangular at its foot."""

    triangle: Array  # T
    schur_vectors: Array  # Z
    last: Array  # the last row of T with an entry left of the diagonal, or 0 if there is none
    steps: Array | int


def _wilkinson_shift(corner: Array) -> Array:
    """Return the eigenvalue of a 2 by 2 matrix that is nearer to its last entry."""
    (a, b), (c, d) = corner
    half = (a - d) / 2
    root = jnp.sqrt(half**2 + b * c)
    larger = jnp.where(jnp.abs(half + root) > jnp.abs(half - root), half + root, half - root)
    return d - b * c / jnp.where(larger == 0, 1, larger)


def _hessenberg_form(matrix: Array) -> tuple[Array, Array]:
    """Return T and Z in A = Z T Z*, with T zero below its subdiagonal, by Householder's method."""
    indices = np.arange(len(matrix))

    def clear_column(column: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        reduced, transformation = state
        below = jnp.where(indices > column, reduced[:, column], 0)
        is_first = indices == column + 1
        first = jnp.where(is_first, below, 0).sum()
        phase = jnp.where(first == 0, 1, jnp.sign(first))
        normal = below + is_first * phase * jnp.linalg.norm(below)
        length = jnp.linalg.norm(normal)
        normal *= 2**0.5 / jnp.where(length > 0, length, jnp.inf)

        def reflected_columns(array: Array) -> Array:
            return array - (array * normal).sum(axis=1, keepdims=True) * normal.conj()

        reduced -= normal[:, None] * (normal.conj()[:, None] * reduced).sum(axis=0)
        return reflected_columns(reduced), reflected_columns(transformation)

    start = matrix, jnp.eye(len(matrix), dtype=matrix.dtype)
    reduced, transformation = lax.fori_loop(0, max(len(matrix) - 2, 0), clear_column, start)
    return jnp.triu(reduced, -1), transformation


def _triangular_factor(hessenberg: Array, last: Array) -> tuple[Array, tuple[Array, Array]]:
    """Return R in H = Q R, and the cosines and sines of the rotations that make up Q.

    Rotation k acts on rows k and k + 1. Those past the row `last` are the identity.
    """
    indices = np.arange(len(hessenberg))

    def rotate(
        upper: Array, inputs: tuple[Array, Array]
    ) -> tuple[Array, tuple[Array, Array, Array]]:
        row, lower = inputs
        diagonal = upper[row]
        below = jnp.where(row < last, lower[row], 0)
        length = jnp.hypot(abs(diagonal), abs(below))
        cosine = jnp.where(below == 0, 1, diagonal / length)
        sine = jnp.where(below == 0, 0, below / length)
        finished = cosine.conj() * upper + sine.conj() * lower
        following = jnp.where(indices > row, cosine * lower - sine * upper, 0)
        return following, (finished, cosine, sine)

    inputs = jnp.asarray(indices[:-1]), hessenberg[1:]
    last_row, by_rotation = lax.scan(rotate, hessenberg[0], inputs, unroll=_UNROLL)
    rows, cosines, sines = by_rotation
    return jnp.vstack([rows, last_row]), (cosines, sines)


def _times_q(matrix: Array, rotations: tuple[Array, Array]) -> Array:
    """Multiply a matrix from the right by the Q of `_triangular_factor`."""

    def rotate(left: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        right, cosine, sine = inputs
        return cosine.conj() * right - sine.conj() * left, cosine * left + sine * right

    inputs = matrix.T[1:], *rotations
    last_column, columns = lax.scan(rotate, matrix.T[0], inputs, unroll=_UNROLL)
    return jnp.vstack([columns, last_column]).T


def eig_by_qr(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, and the unit eigenvectors as columns, like `jnp.linalg.eig`.

    The eigenvalues are NaN if the iteration does not converge.
    """
    size = len(matrix)
    negligible = _ROUNDING * jnp.abs(matrix).max()
    indices = np.arange(size)
    identity = jnp.eye(size, dtype=complex)

    def last_unsolved_row(triangle: Array) -> Array:
        is_unsolved = jnp.abs(triangle.diagonal(-1)) > negligible
        return jnp.where(is_unsolved, indices[1:], 0).max(initial=0)

    def qr_step(state: _Iterate) -> _Iterate:
        triangle, schur_vectors, last, steps = state
        corner = lax.dynamic_slice(triangle, (last - 1, last - 1), (2, 2))
        is_exceptional = steps % _EXCEPTIONAL_SHIFT_INTERVAL == _EXCEPTIONAL_SHIFT_INTERVAL - 1
        usual_shift = _wilkinson_shift(corner)
        disturbance = is_exceptional * _EXCEPTIONAL_SHIFT * jnp.abs(corner[1, 0])
        # Only the unsolved block is shifted, so the eigenvalues that are known keep their digits.
        shift = (usual_shift + disturbance) * jnp.diag(indices <= last)
        factor, rotations = _triangular_factor(triangle - shift, last)
        products = _times_q(jnp.vstack([factor, schur_vectors]), rotations)
        triangle = products[:size] + shift
        return _Iterate(triangle, products[size:], last_unsolved_row(triangle), steps + 1)

    def needs_a_step(state: _Iterate) -> Array:
        return (state.last > 0) & (state.steps < _STEPS_PER_EIGENVALUE * size)

    reduced, transformation = (part.astype(complex) for part in _hessenberg_form(matrix))
    start = _Iterate(reduced, transformation, last_unsolved_row(reduced), steps=0)
    triangle, schur_vectors, last, _ = lax.while_loop(needs_a_step, qr_step, start)
    eigenvalues = jnp.where(last == 0, triangle.diagonal(), jnp.nan)

    def back_substitute(vectors: Array, row: Array) -> tuple[Array, None]:
        """Fill in one row of all the eigenvectors of T, from the rows below it."""
        gaps = eigenvalues - eigenvalues[row]
        sums = jnp.triu(triangle, 1)[row] @ vectors
        # A repeated eigenvalue has a gap of zero, which is moved to the level of rounding.
        gaps = jnp.where(jnp.abs(gaps) > negligible, gaps, negligible + np.finfo(float).tiny)
        vectors = vectors.at[row].add(sums / gaps)
        return vectors / jnp.abs(vectors).max(axis=0), None  # rescaled against overflow

    triangle_vectors, _ = lax.scan(back_substitute, identity, jnp.asarray(indices), reverse=True)
    eigenvectors = schur_vectors @ triangle_vectors
    return eigenvalues, eigenvectors / jnp.linalg.norm(eigenvectors, axis=0)
