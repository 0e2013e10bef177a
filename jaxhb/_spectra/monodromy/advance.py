"""Applying the monodromy operator: perturbations are advanced through the cells, one by one.

    (slope - A - B_short) y_n = inflow y_(n-1) + sum over terms of B_e (earlier cells, projected)

A delay is *short* if it is less than a cell, so that it reads y_n itself. Where a node reads its
own past, that part is in the matrix on the left. Between nodes, it is found by iteration.

Several perturbations advance side by side, along a last axis of *columns*. A cell is so little work
that XLA's CPU code takes hardly longer for four columns than for one.
"""

import abc
import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, Int

from ..._model.terms import Graph
from ..._numerics.arnoldi import ROUNDING_MARGIN, Ritz, combine
from ..._numerics.arrays import NDArray, backend
from .cells import POINTS
from .operator import Monodromy, operator_power

_MOST_ITERATIONS = 60  # within a cell; by then 1 / k! has beaten any coupling that a cell resolves

_PartialSum = tuple[Array, Array, Array | int]  # the total, its last term and that term's number


def _neumann_series(operator: Callable[[Array], Array], target: Array, accuracy: Array) -> Array:
    """Solve `operator(y) = target` by summing the powers of I - operator, or else return NaN.

    The operator is near the identity, and causality makes the terms shrink like 1 / k!.
    """
    column_sizes = jnp.abs(target).max(axis=(0, 1, 2))

    def is_large(term: Array) -> Array:
        return jnp.any(jnp.abs(term) > accuracy * column_sizes)

    def goes_on(state: _PartialSum) -> Array:
        _, term, count = state
        return is_large(term) & (count < _MOST_ITERATIONS)

    def add_term(state: _PartialSum) -> _PartialSum:
        total, term, count = state
        term = term - operator(term)
        return total + term, term, count + 1

    start: _PartialSum = target, target, 0
    total, last_term, _ = lax.while_loop(goes_on, add_term, start)
    return jnp.where(is_large(last_term), jnp.nan, total)


def with_short_edges(
    response: Callable[[Array], Array],
    uncoupled: Inexact[Array, "nodes dim POINTS columns"],
    accuracy: Array,
) -> Array:
    """Solve y = uncoupled + response(y) in one cell, where short delays join different nodes."""
    solve = functools.partial(_neumann_series, accuracy=accuracy)
    return lax.custom_linear_solve(lambda y: y - response(y), uncoupled, solve, solve)


def characters_of(
    graph: Graph, subspaces: Int[NDArray, " columns"]
) -> Inexact[NDArray, "terms columns"]:
    """Return the factor by which the symmetry multiplies each term in each invariant subspace."""
    characters = graph.symmetry.characters(subspaces, graph.elements).T
    return characters.real if len(graph.symmetry.subspaces) == 1 else characters


class Advance(eqx.Module):
    """An advance is the monodromy operator on chosen invariant subspaces, as a linear function."""

    monodromy: Monodromy
    subspaces: Int[Array, " columns"]
    characters: Inexact[NDArray, "terms columns"]
    inverses: Inexact[Array, "cells nodes ... columns"]  # of each node's equations in a cell

    @abc.abstractmethod
    def evolve(self, past: Inexact[Array, "history nodes dim POINTS columns"]) -> Array:
        """Return the cells of the history, followed by those of the next subperiod."""

    def _history_after(self, past: Array, subperiods: int) -> Array:
        """Return the history so many subperiods later. Each renumbers the nodes of a wave."""
        renumbering = 1 if self.monodromy.graph.symmetry.phases > 1 else 0

        def one_subperiod(past: Array, _: None) -> tuple[Array, None]:
            later = self.evolve(past)[-len(past) :]
            return jnp.roll(later, renumbering, axis=1), None

        later, _ = lax.scan(one_subperiod, past, length=subperiods)
        return later

    def __call__(self, states: Inexact[Array, "columns size"]) -> Inexact[Array, "columns size"]:
        """Apply the operator of a subperiod, raised to its `operator_power`, to flat states."""
        monodromy = self.monodromy
        mask = monodromy.history_mask[..., None]
        scaling = monodromy.scaling[..., None]
        states = states.astype(jnp.result_type(states, self.inverses))
        past = states.T.reshape(*monodromy.shape, len(states)) * (mask * (1 / scaling))
        later = self._history_after(past, operator_power(monodromy.graph))
        by_node = monodromy.graph.symmetry.project(self.subspaces, later.swapaxes(0, 1))
        later = jnp.swapaxes(by_node, 0, 1)
        return (later * (mask * scaling)).reshape(-1, len(states)).T


def roots_of_power(
    ritz: Ritz, basis: NDArray, graph: Graph, subperiod_shape: tuple[int, ...]
) -> Ritz:
    """Turn Ritz values of the operator's power into those of the operator of one subperiod.

    Each value has several roots. Its eigenvector ends with two subperiods, whose ratio is a rough
    copy of the right root. If that ratio is near no root, the residual is as large as the value.

    Args:
        ritz: The Ritz pairs, with a first axis for the operators.
        basis: The Krylov basis of each operator.
        graph: The unfolded graph.
        subperiod_shape: The numbers of cells, nodes and components in a subperiod.
    """
    power = operator_power(graph)
    if power == 1:
        return ritz
    xp = backend(basis)
    tail_shape = (2, *subperiod_shape, POINTS)
    tails = combine(ritz.coordinates, basis[..., -math.prod(tail_shape) :])
    tails = tails.reshape(*ritz.values.shape, *tail_shape)
    earlier = tails[:, :, 0]
    later = xp.roll(tails[:, :, 1], 1, axis=3)  # with the nodes renumbered

    def overlap_with_earlier(other: NDArray) -> NDArray:
        return (earlier.conj() * other).sum(axis=(2, 3, 4, 5))

    ratios = xp.nan_to_num(xp.divide(overlap_with_earlier(later), overlap_with_earlier(earlier)))

    angles = xp.angle(ritz.values)
    moduli = xp.abs(ritz.values)
    turns = xp.round((power * xp.angle(ratios) - angles) / (2 * np.pi))
    roots = moduli ** (1 / power) * xp.exp(1j * (angles + 2 * np.pi * turns) / power)

    relative_errors = ritz.residuals + ROUNDING_MARGIN * ritz.rounding[:, None]
    relative_errors /= power * xp.where(moduli == 0, 1, moduli)
    is_clear = abs(ratios - roots) <= abs(roots) / power
    residuals = abs(roots) * xp.where(is_clear, relative_errors, 1)
    return ritz._replace(values=roots, residuals=residuals)
