"""Orthonormal bases that grow by one vector at a time, on the host and in a program.

A basis has room for a fixed number of rows, its `capacity`, of which the first are `filled`.
Leading axes stack several bases. On the host a basis is changed in place, and only its filled rows
are read. Shapes are fixed in a program, so there the other rows must be finite, and loops run over
chunks of rows as far as the last chunk that is in use.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Inexact

from .arrays import (
    Flag,
    Integer,
    NDArray,
    backend,
    for_any_point,
    slice_of,
    while_loop,
    with_entry,
)

# A program reads the rows of a basis this many at a time, so its capacity must be a multiple.
CHUNK = 8
# A vector depends on a basis if less than this share of it remains after orthogonalisation. Such a
# remainder is rounding error.
_DEPENDENT = 1e-15


def empty_bases(like: Inexact[NDArray, "count size"], capacity: int) -> NDArray:
    """Make room for a basis of vectors like each of these, as (count, capacity, size)."""
    count, size = like.shape
    if backend(like) is jnp:
        return jnp.zeros((count, capacity, size), like.dtype)
    # The rows that are still unused lie last in memory, where they cost nothing.
    return np.empty((capacity, count, size), like.dtype).swapaxes(0, 1)


def _inner(rows: Inexact[NDArray, "... n"], vector: Inexact[NDArray, "... n"]) -> NDArray:
    """Return the inner products along the last axis, with `rows` conjugated."""
    if backend(rows) is np:
        return np.vecdot(rows, vector)
    # XLA does not vectorise a long sum on the CPU, so equal slices of the terms are added first.
    products = rows.conj() * vector
    if products.shape[-1] % CHUNK == 0:
        products = functools.reduce(jnp.add, jnp.split(products, CHUNK, axis=-1))
    return products.sum(axis=-1)


def _norm(vector: Inexact[NDArray, "... n"]) -> NDArray:
    return backend(vector).sqrt(_inner(vector, vector).real)


class _Split(NamedTuple):
    """A split vector is a remainder, plus a combination of the rows of a basis."""

    remainder: Inexact[NDArray, "... n"]
    coordinates: Inexact[NDArray, "... capacity"]


def _projected(split: _Split, basis: NDArray, filled: Integer) -> _Split:
    """Move the remainder's projection on the filled rows into the coordinates."""
    if backend(basis) is np:
        rows = basis[..., :filled, :]
        overlaps = (split.remainder[..., None, :].conj() @ rows.mT).conj()
        split.coordinates[..., :filled] += overlaps[..., 0, :]
        return _Split(split.remainder - (overlaps @ rows)[..., 0, :], split.coordinates)

    def on_chunk(chunk: Integer, split: _Split) -> _Split:
        first = chunk * CHUNK
        rows = slice_of(basis, first, CHUNK, axis=-2)
        overlaps = _inner(rows, split.remainder[..., None, :]) * (first + np.arange(CHUNK) < filled)
        total = slice_of(split.coordinates, first, CHUNK, axis=-1) + overlaps
        projection = sum(overlaps[..., i, None] * rows[..., i, :] for i in range(CHUNK))
        coordinates = lax.dynamic_update_slice_in_dim(split.coordinates, total, first, -1)
        return _Split(split.remainder - projection, coordinates)

    return lax.fori_loop(0, (filled + CHUNK - 1) // CHUNK, on_chunk, split)


class _Passes(NamedTuple):
    """The passes so far have given a split of the vector."""

    split: _Split
    norm: NDArray  # of the remainder
    projection_norm: NDArray
    done: Integer


def orthonormalise(
    basis: Inexact[NDArray, "... capacity n"], filled: Integer, vector: Inexact[NDArray, "... n"]
) -> tuple[Inexact[NDArray, "... capacity n"], Inexact[NDArray, "... capacity"]]:
    """Orthonormalise `vector` against the first `filled` rows of `basis`, and put it in the next.

    Return the new basis, and the coordinates of `vector` in it. A vector that depends on the basis
    leaves a zero row.
    """
    xp = backend(basis)

    def one_pass(passes: _Passes) -> _Passes:
        split = _projected(passes.split, basis, filled)
        return _Passes(split, _norm(split.remainder), _norm(split.coordinates), passes.done + 1)

    def needs_a_pass(passes: _Passes) -> Flag:
        # Where most of a vector cancels, a second pass keeps the basis orthogonal to rounding.
        cancels = for_any_point((passes.norm < passes.projection_norm).any())
        return passes.done < 1 + cancels

    whole = _Split(vector, xp.zeros(basis.shape[:-1], basis.dtype))
    no_norm = xp.zeros(vector.shape[:-1])
    last = while_loop(needs_a_pass, one_pass, _Passes(whole, no_norm, no_norm, done=0))
    is_dependent = last.norm <= _DEPENDENT * last.projection_norm
    factor = 1 / xp.where(is_dependent, np.inf, last.norm)
    basis = with_entry(basis, filled, last.split.remainder * factor[..., None], axis=-2)
    return basis, with_entry(last.split.coordinates, filled, last.norm * ~is_dependent, axis=-1)
