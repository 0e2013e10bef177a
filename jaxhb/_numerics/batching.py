"""Making the trees of several points into a `Batch` on the host, and taking it apart again.

The pytrees of several points can be held as one in two ways. In a *stacked tree* every leaf is a
plain array, with a first axis for the points. In a *tree of batches* that axis is hidden in a
`Batch`, so that code for one point can run on it, and a leaf that all points share may stay plain.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from .host_batch import Batch, Operand, count_of, rows_of, unstacked

Item = TypeVar("Item")
# A stacked tree and a tree of batches both have the type of one point's tree.
Tree = TypeVar("Tree")
Value = TypeVar("Value")
Shared = TypeVar("Shared")


def _batched(trees: Sequence[Tree]) -> Tree:
    """Combine the trees of several points into one tree of batches. Shared leaves stay plain."""

    def stack(first: object, *others: object) -> object:
        is_shared = all(other is first for other in others)
        return first if is_shared else Batch(np.array([first, *others]))

    return jax.tree.map(stack, *trees)


def map_on_host(function: Callable[[Tree], Value], arguments: Sequence[Tree]) -> list[Value]:
    """Compute `[function(argument) for argument in arguments]` by one call on their batch."""
    return unstacked(function(_batched(arguments)), len(arguments))


def stacked_rows(trees: Sequence[Tree]) -> Tree:
    """Combine the trees of several points into one stacked tree, with a row for each."""
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


def length_of(rows: object) -> int:
    """Count the rows of a stacked tree."""
    return len(jax.tree.leaves(rows)[0])


def taken(rows: Tree, places: ArrayLike) -> Tree:
    """Index a stacked tree along its first axis. A single index gives the tree of one point."""
    places = np.asarray(places)
    return jax.tree.map(lambda leaf: leaf[places], rows)


def joined(parts: Sequence[object]) -> Any:  # unlike its parts, the result holds no JAX arrays
    """Concatenate several stacked trees into one."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def map_stacked(function: Callable[[Tree], Value], rows: Tree) -> Value:
    """Map a function over the rows of a stacked tree, by one call, and return a stacked tree."""
    count = length_of(rows)
    # One row is quicker as plain arrays.
    arguments = jax.tree.map(Batch, rows) if count > 1 else taken(rows, 0)
    return jax.tree.map(lambda leaf: rows_of(leaf, count), function(arguments))


# An array is cut too, and has no type of item that could be inferred.
def even_parts(items: Sequence[Any], most: int) -> list[Sequence[Any]]:
    """Cut a sequence into the fewest parts of nearly equal length, none longer than `most`."""
    length = len(items)
    count = math.ceil(length / most)
    return [items[length * i // count : length * (i + 1) // count] for i in range(count)]


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    """Gather the items that have equal keys, in the order in which the keys first occur."""
    groups: dict[Hashable, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def are_identical(first: Operand, second: Operand) -> bool:
    """Tell whether two arrays, or two batches, hold the same numbers to the last bit."""
    if type(first) is not type(second):
        return False
    first_rows = rows_of(first, 1)
    second_rows = rows_of(second, 1)
    return first_rows.shape == second_rows.shape and first_rows.tobytes() == second_rows.tobytes()


def subset(tree: Tree, points: np.ndarray) -> Tree:
    """Cut a tree of batches down to the points with these indices.

    A leaf that holds batches but is no pytree takes part through its own method `subset(points)`.
    """

    def cut(leaf: object) -> object:
        if type(leaf) is Batch:
            return Batch(leaf.rows[points])
        return leaf.subset(points) if hasattr(leaf, "subset") else leaf

    return jax.tree.map(cut, tree)


def with_subset(tree: Tree, is_replaced: np.ndarray, others: Tree) -> Tree:
    """Copy a tree of batches, with the points that the mask `is_replaced` picks from `others`.

    This undoes `subset`: `others` has one point for each true entry of the mask.
    """

    def replaced(old: Operand, new: Operand) -> Operand:
        if old is new:
            return old
        new_rows = rows_of(new, int(is_replaced.sum()))
        old_rows = rows_of(old, len(is_replaced))
        rows = old_rows.astype(np.result_type(old_rows, new_rows))
        rows[is_replaced] = new_rows
        return Batch(rows)

    return jax.tree.map(replaced, tree, others)


def in_parts(
    function: Callable[..., Value], arguments: tuple, size: int, map_parts: Callable = map
) -> Value:
    """Compute `function(*arguments)` for a batch, on at most `size` of its points at a time.

    `map_parts` takes the place of the built-in `map` over the parts.
    """
    count = count_of(arguments)
    if count <= size:
        return function(*arguments)

    def concatenated(*leaves: Batch) -> Batch:
        return Batch(np.concatenate([leaf.rows for leaf in leaves]))

    parts = [np.array(points) for points in even_parts(range(count), size)]
    results = map_parts(lambda points: function(*subset(arguments, points)), parts)
    return jax.tree.map(concatenated, *results)


def map_rows(function: Callable[[Shared, Tree], Value], shared: Shared, rows: Tree) -> Value:
    """Map `function(shared, row)` over the first axis of `rows`, as `vmap` would.

    The rows become the points of a batch. If the arguments are batches already, the rows of all
    their points make one longer batch.
    """
    batch_size = count_of(shared, rows)  # zero if the arguments are plain arrays
    points = max(batch_size, 1)
    length = length_of(rows)

    def merge_axes(leaf: Operand) -> Batch:
        return Batch(rows_of(leaf, points).reshape(points * length, *leaf.shape[1:]))

    def split_axes(leaf: Operand) -> Operand:
        flat = rows_of(leaf, points * length)
        return Batch(flat.reshape(batch_size, length, *flat.shape[1:])) if batch_size else flat

    shared_for_each_row = subset(shared, np.arange(points).repeat(length))
    results = function(shared_for_each_row, jax.tree.map(merge_axes, rows))
    return jax.tree.map(split_axes, results)
