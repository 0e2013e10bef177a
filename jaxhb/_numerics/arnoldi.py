"""Block Arnoldi iteration for the largest eigenvalues of operators, on the host or in a program.

    M V = V H + (next block) B,   so an eigenpair (r, y) of H has the residual |B y|

V is an orthonormal basis of the Krylov space of M, and H is block Hessenberg. There are no
restarts: the basis grows until the caller is content, or until its array is full.

The basis may start from M^s times the start vectors. Where most eigenvalues crowd round zero, the
best polynomial has several roots there anyway. So these *power steps* do nearly the work of as
many Arnoldi steps, and leave V and H smaller.

Several operators go in step, stacked along the first axis of every array. On the host they share
Python's cost, and in a program they share its loops.

Source: Saad, Numerical Methods for Large Eigenvalue Problems (2011), chapter 6.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Complex, Inexact, Int

from .arrays import (
    Flag,
    Integer,
    NDArray,
    backend,
    cond,
    for_any_point,
    fori_loop,
    greatest_of_points,
    select,
    slice_of,
    while_loop,
    with_entry,
)
from .dense import eig_of_each, inverse_of_each
from .gram_schmidt import empty_bases, orthonormalise

POWER_STEPS = 3  # with many more, small eigenvalues would fade to the level of `_KEPT_OF_START`
ROUNDING_MARGIN = 10  # an error estimate allows for this many times a Ritz value's rounding error
_ROUNDING = 1e-15  # the rounding error of a Ritz value, relative to the largest entry of H
# At a defective eigenvalue the condition number grows as the residual falls, so it is cut off here.
_WORST_CONDITION = 200
# A test of convergence costs a few steps. The next comes after this share of the steps so far.
_GROWTH = 0.25
_FEWEST_STEPS_BETWEEN_TESTS = 4
# A power step adds this share of the start vectors to their images. No eigenvector then fades to
# the level of rounding, where the basis would seem to span an invariant subspace without it.
_KEPT_OF_START = 1e-12
_SHARED_TEST = 2  # on the host, tests that fall due within so many steps are made together

# A stack of operators is one function, from vectors to their images: (operators, block, size).
Stack = Callable[[NDArray], NDArray]


class Ritz(NamedTuple):
    """Ritz pairs are approximate eigenpairs, by decreasing modulus. Leading axes are a batch.

    In a program, zeros pad the pairs to the capacity of the basis.
    """

    values: Complex[NDArray, " pairs"]
    residuals: NDArray  # the norm of M v - r v for each, or more once it is `conditioned`
    coordinates: Complex[NDArray, "pairs pairs"]  # in the Krylov basis; a row for each value
    rounding: NDArray  # the absolute error that rounding may cause


def conditioned(ritz: Ritz) -> Ritz:
    """Raise the residuals of a stack of Ritz pairs, so that twice each covers its value's error.

    To first order, that error is at most the residual times the value's condition number, which is
    the norm of its left vector w if w v = 1 and v has unit length.
    """
    xp = backend(ritz.coordinates)
    conditions = xp.linalg.norm(inverse_of_each(ritz.coordinates), axis=1)
    factors = xp.maximum(xp.fmin(conditions, _WORST_CONDITION) / 2, 1)
    return ritz._replace(residuals=factors * ritz.residuals)


def combine(coordinates: Complex[NDArray, "... count rows"], basis: NDArray) -> NDArray:
    """Combine the first rows of a basis, without making a complex copy of a real one."""
    basis = basis[..., : coordinates.shape[-1], :]
    if jnp.iscomplexobj(basis):
        return coordinates @ basis
    real, imag = (part.copy() @ basis for part in (coordinates.real, coordinates.imag))
    return lax.complex(real, imag) if backend(real) is jnp else real + 1j * imag


def start_vectors(block: int, size: int, seed: Integer, xp: ModuleType = jnp) -> NDArray:
    """Return `block` pseudo-random vectors of this size, with entries between -0.5 and 0.5.

    They are fixed and patternless, so results repeat and no symmetry hides an eigenvector.
    """
    squares = xp.arange(1.0, block * size + 1) ** 2
    irrational = 0.6180339887 + 0.1414 * seed
    return (squares * irrational % 1 - 0.5).reshape(block, size)


def for_blocks(apply: Callable[[np.ndarray], np.ndarray]) -> Stack:
    """Make a `Stack` on the host from a function that takes one vector of each operator."""

    def apply_to_blocks(blocks: NDArray) -> NDArray:
        images = [apply(vectors) for vectors in np.asarray(blocks).swapaxes(0, 1)]
        return np.stack(images, axis=1) if len(images) > 1 else images[0][:, None]

    return apply_to_blocks


def _with_share_of(start: NDArray, images: NDArray) -> NDArray:
    """Add to each image a little of the start vector from which it comes."""
    xp = backend(images)
    sizes = xp.abs(images).max(axis=-1, keepdims=True)
    return images + _KEPT_OF_START * xp.where(sizes > 0, sizes, 1) * start


class Factorisation(NamedTuple):
    """An Arnoldi factorisation holds V and H of each operator, with room to grow.

    On the host it grows in place, so an earlier factorisation is of no more use.
    """

    start: Inexact[NDArray, "operators block size"]
    basis: Inexact[NDArray, "operators capacity size"]
    hessenberg: Inexact[NDArray, "operators capacity capacity"]
    power_steps: Integer  # how often the start vectors are multiplied before they enter the basis
    rounds: Integer = 0  # how many blocks have been made, those of the power steps included

    @classmethod
    def starting_from(
        cls, start: Inexact[NDArray, "operators block size"], capacity: int, power_steps: int = 0
    ) -> Self:
        """Make room for `capacity` vectors. A block of b finds up to b copies of an eigenvalue."""
        hessenberg = backend(start).zeros((len(start), capacity, capacity), start.dtype)
        return cls(start, empty_bases(start[:, 0], capacity), hessenberg, power_steps)

    @property
    def block(self) -> int:
        """The block is the number of vectors that are added at a time."""
        return self.start.shape[1]

    @property
    def most_steps(self) -> int:
        """The most steps are the largest dimension of H that leaves room for the next block."""
        return (self.basis.shape[1] // self.block - 1) * self.block

    def only(self, operators: np.ndarray) -> "Factorisation":
        """Keep the factorisations of some operators, which must be on the host.

        The bases are rearranged in place, so an operator that keeps its index costs nothing.
        """
        filled = (self.rounds - self.power_steps) * self.block
        moved = np.flatnonzero(operators != np.arange(len(operators)))
        basis = np.asarray(self.basis)
        basis[moved, :filled] = basis[operators[moved], :filled]
        return self._replace(
            start=self.start[operators],
            basis=basis[: len(operators)],
            hessenberg=self.hessenberg[operators],
        )

    def extended(self, apply: Stack, steps: Integer) -> "Factorisation":
        """Grow the bases until H has `steps` columns, which must be a whole number of blocks."""
        xp = backend(self.basis)
        block = self.block

        def add_block(index: Integer, last: Factorisation) -> Factorisation:
            # Until the power steps are over, each block replaces the first. The columns of H that
            # this writes are overwritten later.
            first_row = xp.maximum(index - self.power_steps, 0) * block
            first_source = xp.maximum(first_row - block, 0)
            newest = slice_of(last.basis, first_source, block, axis=1)
            images = cond(index == 0, lambda: self.start, lambda: apply(newest))
            is_first = first_row == 0
            images = cond(is_first, lambda: _with_share_of(self.start, images), lambda: images)

            def add_vector(offset: Integer, last: Factorisation) -> Factorisation:
                basis, column = orthonormalise(last.basis, first_row + offset, images[:, offset])
                hessenberg = with_entry(last.hessenberg, first_source + offset, column, axis=2)
                return last._replace(basis=basis, hessenberg=hessenberg)

            return fori_loop(0, block, add_vector, last)

        # Under `vmap` all the points go on together, so that the loop counters stay scalar.
        rounds = xp.maximum(self.rounds, self.power_steps + greatest_of_points(steps) // block + 1)
        return fori_loop(self.rounds, rounds, add_block, self)._replace(rounds=rounds)

    def _projection(self, steps: Integer) -> tuple[NDArray, NDArray]:
        """Return H and B after so many steps. A program pads them with zeros."""
        below = slice_of(self.hessenberg, steps, self.block, axis=1)
        if backend(below) is np:
            return self.hessenberg[:, :steps, :steps], below[..., :steps]
        is_filled = np.arange(below.shape[-1]) < steps
        square = jnp.where(is_filled[:, None] & is_filled, self.hessenberg, 0)
        return square, jnp.where(is_filled, below, 0)

    def ritz(self, steps: Integer, is_wanted: Flag = True) -> Ritz:
        """Return the Ritz pairs after so many steps, with NaN values where H is not finite.

        An operator that is not wanted gets zeros, which cost next to nothing.
        """
        square, below = self._projection(steps)
        xp = backend(square)
        is_finite = xp.isfinite(square).all(axis=(1, 2)) & xp.isfinite(below).all(axis=(1, 2))
        square = xp.where((is_finite & is_wanted)[:, None, None], square, 0)
        values, vectors = eig_of_each(square)
        order = np.arange(len(square))[:, None], xp.argsort(-xp.abs(values), stable=True)
        return Ritz(
            values=xp.where(is_finite[:, None], values[order], np.nan + 0j),
            residuals=xp.linalg.norm(below @ vectors, axis=1)[order],
            coordinates=vectors.mT[order],
            rounding=_ROUNDING * abs(square).max(axis=(1, 2)),
        )


class Progress(NamedTuple):
    """The progress is the state of the iteration from one test of convergence to the next."""

    factorisation: Factorisation
    next_tests: Int[NDArray, " operators"]  # the dimension for each one's next test; 0 if none
    steps: Int[NDArray, " operators"]  # the dimension at each operator's last test
    ritz: Ritz  # from that test

    @classmethod
    def starting_from(
        cls,
        start: Inexact[NDArray, "operators block size"],
        capacity: int,
        first_tests: Int[NDArray, " operators"],
    ) -> Self:
        """Prepare to iterate from these vectors, with room for `capacity` in each basis.

        No operator is tested before the dimension that `first_tests` gives for it. In a program, a
        zero there skips the operator.
        """
        xp = backend(start)
        first_tests = xp.asarray(first_tests, int)
        factorisation = Factorisation.starting_from(start, capacity, POWER_STEPS)
        coordinates = xp.broadcast_to(xp.zeros((), complex), factorisation.hessenberg.shape)
        values = coordinates[:, 0]
        no_pairs = Ritz(values, values.real, coordinates, values.real[:, 0])
        return cls(factorisation, first_tests, 0 * first_tests, no_pairs)

    @property
    def is_pending(self) -> Bool[NDArray, " operators"]:
        """An operator is pending until it has converged, failed or run out of room."""
        return self.next_tests > 0

    def only(self, operators: np.ndarray) -> "Progress":
        """Keep the progress of some operators, on the host. This progress is of no more use."""
        return Progress(
            factorisation=self.factorisation.only(operators),
            next_tests=self.next_tests[operators],
            steps=self.steps[operators],
            ritz=Ritz(*(field[operators] for field in self.ritz)),
        )


def iterate(
    apply: Stack,
    has_converged: Callable[[Ritz], Bool[NDArray, " operators"]],
    progress: Progress,
    *,
    convert: Callable[[Ritz, NDArray], Ritz] = lambda ritz, basis: ritz,
    together: int = 1,
) -> Progress:
    """Extend the bases, and test them whenever that falls due, until operators finish.

    A program goes on until all have finished. The host returns as soon as any has, so that the
    caller can go on with `Progress.only` the others.

    Args:
        apply: The operators.
        has_converged: The test, which tells for each operator whether its Ritz pairs suffice.
        progress: The state to go on from.
        convert: A function of the Ritz pairs and the bases, whose result replaces those pairs
            before they are tested or returned.
        together: Each run of so many operators goes on until all of them have finished. Their
            first tests must be at the same dimension.
    """
    xp = backend(progress.factorisation.basis)
    block = progress.factorisation.block
    most_steps = progress.factorisation.most_steps

    def goes_on(last: Progress) -> Flag:
        return last.is_pending.all() if xp is np else for_any_point(last.is_pending.any())

    def extend_and_test(last: Progress) -> Progress:
        # A program can drop no operator, so it gains nothing by testing some before the others.
        horizon = last.next_tests.min() + _SHARED_TEST if xp is np else np.inf
        is_due = last.is_pending & (last.next_tests <= horizon)
        whole_blocks = -(-(last.next_tests * is_due).max() // block)  # rounded up
        steps = xp.minimum(whole_blocks * block, most_steps)
        factorisation = last.factorisation.extended(apply, steps)
        ritz = convert(factorisation.ritz(steps, is_due), factorisation.basis)
        if xp is jnp:  # those that have finished keep their pairs
            ritz = jax.vmap(select)(is_due, ritz, last.ritz)

        can_improve = xp.isfinite(ritz.values[:, 0]) & (steps < most_steps)
        needs_more = can_improve & ~has_converged(ritz)
        needs_more = needs_more.reshape(-1, together).any(axis=1).repeat(together)
        interval = xp.maximum((_GROWTH * steps).astype(int), _FEWEST_STEPS_BETWEEN_TESTS)
        next_tests = xp.where(is_due, needs_more * (steps + interval), last.next_tests)
        return Progress(factorisation, next_tests, xp.where(is_due, steps, last.steps), ritz)

    return while_loop(goes_on, extend_and_test, progress)
