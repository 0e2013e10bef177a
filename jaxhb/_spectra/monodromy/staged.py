"""Arnoldi's method on the monodromy operator, staged into a JAX program.

This form serves batches, derivatives, accelerators and large networks. The program loops over two
operators: the main one, and a less accurate check from which the errors are estimated. For each it
loops over the invariant subspaces of the symmetry, a few at a time.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._discretisation.equations import Variational
from ..._model.terms import Graph
from ..._numerics.arnoldi import Stack, start_vectors
from ..._numerics.arrays import NDArray, platform
from ..exponents import Sizes, SpectrumRequest
from .advance import Monodromy
from .iteration import iterate_operators
from .operator import operator_power
from .ranking import Criterion, Iterations
from .sensitivity import are_copies, eigenvalues

_BATCH_BYTES = 2**29  # for the Krylov bases of the subspaces that advance together
_COMPLEX_BYTES = 16
_CPU_COLUMNS = 4  # vectors at once: more are no faster, and all go on until the slowest converges


def subspaces_at_once(graph: Graph, dim: int, sizes: Sizes) -> int:
    """Return how many subspaces advance together, in batches that are as even as they can be."""
    total = len(graph.symmetry.subspaces)
    basis_bytes = _COMPLEX_BYTES * sizes.capacity * sizes.state_size(graph, dim)
    most = _BATCH_BYTES // basis_bytes
    if platform() == "cpu":
        most = min(most, _CPU_COLUMNS // sizes.block)
    batches = math.ceil(total / max(most, 1))
    return math.ceil(total / batches)


class _InSubspaces:
    """A compiled monodromy operator is restricted to each of several invariant subspaces.

    The restrictions make a stack for Arnoldi's method, as `iteration.Operators` describes it.
    """

    together = 1

    def __init__(self, operator: Monodromy, subspaces: Array, block: int, seed: Array) -> None:
        self.graph = operator.graph
        self.shape: tuple[int, ...] = operator.instant.shape[:3]
        self.subspaces: NDArray = subspaces
        self.may_be_first = np.arange(len(subspaces)) == 0
        self.at_cell_end: NDArray = jnp.tile(operator.scheme.inflow[0], (len(subspaces), 1))
        self._operator = operator
        self._seed = seed
        # Each vector of a block has its own column, unless one subspace serves them all.
        self._advance = operator.advance(subspaces.repeat(block if len(subspaces) > 1 else 1))

    def selected(self, operators: np.ndarray) -> Stack:
        def apply(blocks: NDArray) -> Array:
            columns = jnp.reshape(blocks, (-1, blocks.shape[-1]))
            return self._advance(columns).reshape(blocks.shape)

        return apply

    def start_states(self, block: int) -> NDArray:
        states = start_vectors(block, math.prod(self._operator.shape), self._seed)
        return jnp.tile(states, (len(self.subspaces), 1, 1)).astype(self._advance.inverses.dtype)

    def histories(self, states: NDArray) -> NDArray:
        return states / jnp.broadcast_to(self._operator.scaling, self._operator.shape).ravel()


def _iterate_subspaces(
    operator: Monodromy,
    criterion: Criterion,
    sizes: Sizes,
    first_checks: Array,
    at_once: int,
    seed: Array,
) -> Iterations:
    """Run Arnoldi's method on every subspace of one operator, so many `at_once`."""
    subspaces = operator.graph.symmetry.subspaces
    total = len(subspaces)

    def in_batches(array: NDArray) -> Array:
        # The zeros that fill the last batch mark subspaces that are skipped.
        return jnp.pad(array, (0, -total % at_once)).reshape(-1, at_once)

    def iterate_batch(batch: tuple[Array, Array]) -> Iterations:
        subspaces, first_checks = batch
        operators = _InSubspaces(operator, subspaces, sizes.block, seed)
        return iterate_operators(operators, criterion, sizes, first_checks, with_vectors=True)

    by_batch = lax.map(iterate_batch, (in_batches(subspaces), in_batches(first_checks)))
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:total], by_batch)


def iterate(
    equations: Variational,
    scale: NDArray,
    criterion: Criterion,
    sizes: Sizes,
    request: SpectrumRequest,
) -> Iterations:
    """Run Arnoldi's method on the main and then the check equation, which come stacked."""

    def iterate_equation(
        first_checks: Array, inputs: tuple[Variational, Array]
    ) -> tuple[Array, Iterations]:
        equation, degree_drop = inputs
        operator = Monodromy.of(
            equation,
            scale,
            degree_drop,
            criterion.tol,
            sizes.mesh,
            balanced=not request.differentiable,
        )
        at_once = subspaces_at_once(equation.graph, len(scale), sizes)
        iterations = _iterate_subspaces(
            operator, criterion, sizes, first_checks, at_once, seed=degree_drop
        )
        # The check must find all that the main operator found, so it takes at least as many steps.
        return jnp.asarray(iterations.steps), iterations

    first_checks = jnp.asarray(request.first_checks)
    _, iterations = lax.scan(iterate_equation, first_checks, (equations, jnp.arange(2)))
    return iterations


def with_derivatives(
    equation: Variational,
    scale: NDArray,
    criterion: Criterion,
    sizes: Sizes,
    values: Array,
    iterations: Iterations,
) -> Array:
    """Give the main operator's eigenvalues their derivatives with respect to `equation`.

    `values` has the shape (subspaces, phases, count). Only the first `criterion.need` in each
    sector, and any copies of those, get derivatives.
    """
    operator = Monodromy.of(equation, scale, 0, criterion.tol, sizes.mesh)
    power = operator_power(operator.graph)

    def in_subspace(subspace: Array, values: Array, vectors: Array, steps: Array) -> Array:
        states = vectors.reshape(-1, *operator.shape) * operator.scaling
        states = states.reshape(values.size, -1)
        advance = operator.advance(subspace[None])
        powers = values.ravel() ** power
        moving = eigenvalues(sizes.capacity, sizes.block, advance, powers, states, steps)
        if power > 1:
            # The root is taken of a ratio that equals 1, so that it stays on the right branch.
            ratios = 1 + (moving - powers) / jnp.where(powers == 0, 1, powers)
            moving = values.ravel() * ratios ** (1 / power)
        return moving.reshape(values.shape)

    assert iterations.vectors is not None
    is_needed = (are_copies(values) & (jnp.arange(sizes.count) < criterion.need)).any(axis=-1)
    subspaces = jnp.arange(len(values))
    needed_values = is_needed * values
    main_vectors = iterations.vectors[0]
    check_steps = iterations.steps[1]
    # Not `lax.map`: reverse mode strips custom rules inside a loop, which spoils Hessians.
    moving = jax.vmap(in_subspace)(subspaces, needed_values, main_vectors, check_steps)
    return jnp.where(is_needed, moving, values)
