"""Code that runs in NumPy on the host, and in JAX when it is traced.

Every eager JAX operation compiles, so host code uses NumPy. A function that takes its array module
from `backend` and its control flow from here serves both, and each method is written once. It then
takes a batch of points too: under `jax.vmap`, or on the host as a `host_batch.Batch`.

A value is *traced* if `jit`, `vmap` or `grad` has replaced it by a tracer. Code is *staged* if JAX
is recording it as a program, as under `jit` or in the body of a JAX loop.
"""

import contextlib
import dataclasses
import math
import operator
from collections.abc import Callable, Iterable
from functools import cache, partial
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias, TypeVar, dataclass_transform

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from . import batching, host_batch
from .host_batch import Batch
from .jax_internals import Tracer, is_surely_outside_traces

# On the host, a `Batch` may stand in for any of these four.
NDArray: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = float | np.floating | NDArray
Integer: TypeAlias = int | np.integer | NDArray
Flag: TypeAlias = bool | np.bool_ | NDArray
Tree = TypeVar("Tree")
Shared = TypeVar("Shared")
Row = TypeVar("Row")

# A loop drops the finished points of a batch once they are this share of it, and hold so many
# numbers. Until then, copying the other points costs more than carrying them along.
_SHARE_TO_DROP = 0.4
_NUMBERS_TO_DROP = 2000
# `backend` looks for these types first, which is quicker than `isinstance(..., jax.Array)`.
_HOST_TYPES = frozenset({np.ndarray, np.float64, np.int64, np.bool_, float, type(None)})


def static(*, default: object = dataclasses.MISSING) -> Any:
    """Declare a field of a `record` as part of its structure, so that it is known under `jit`."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static,))
def record(cls: type[Tree]) -> type[Tree]:
    """Make a class a frozen dataclass and a pytree, whose fields are given by keyword.

    An Equinox Module would be too slow for inner loops. Nor does
    `jax.tree_util.register_dataclass` serve: jaxlib 0.10 takes any two of its types with as many
    fields for the same structure, and runs the program of one on the other.
    """
    record_type: Any = dataclasses.dataclass(frozen=True, eq=False, kw_only=True)(cls)
    fields = dataclasses.fields(record_type)
    child_names = [field.name for field in fields if not field.metadata.get("static")]
    static_names = [field.name for field in fields if field.metadata.get("static")]
    keys = [jax.tree_util.GetAttrKey(name) for name in child_names]
    children_of = _getter(child_names)
    statics_of = _getter(static_names)
    names = child_names + static_names

    def flatten(node: Tree) -> tuple[tuple, tuple]:
        return children_of(node), statics_of(node)

    def flatten_with_keys(node: Tree) -> tuple[list, tuple]:
        return list(zip(keys, children_of(node), strict=True)), statics_of(node)

    def unflatten(statics: tuple, children: Iterable) -> Tree:
        node = object.__new__(record_type)  # a frozen class's __init__ is slow
        node.__dict__.update(zip(names, (*children, *statics), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(record_type, flatten_with_keys, unflatten, flatten)
    return record_type


def _getter(names: list[str]) -> Callable[[object], tuple]:
    """Make a function that returns the named attributes as a tuple, however few they are."""
    if len(names) > 1:
        return operator.attrgetter(*names)
    return lambda node: tuple([getattr(node, name) for name in names])


class Structure(NamedTuple):
    """A structure is a key for the shape of a pytree that tells all types of node apart.

    A treedef alone confuses a user's `register_dataclass` types, and also two NamedTuples with
    equal values in a static field.
    """

    treedef: jax.tree_util.PyTreeDef
    node_types: tuple[type, ...]


def flatten(tree: object) -> tuple[list[Any], Structure]:
    """Return the leaves of a pytree, and its `Structure`."""
    nodes: list[object] = []
    # JAX shows every node to `is_leaf`, and `append` answers that none is a leaf.
    leaves, treedef = jax.tree.flatten(tree, is_leaf=nodes.append)  # type: ignore[arg-type]
    node_types = list(filter(jax.tree_util.is_tree_node, map(type, nodes)))
    # A NamedTuple in a static field equals any tuple of the same values, so its type counts too.
    statics: list[object] = []
    treedef.walk(lambda _, static: statics.append(static), id, leaves)  # type: ignore[attr-defined]
    for value in statics:  # the list grows as tuples are opened
        if isinstance(value, tuple):
            statics += value
            node_types.append(type(value))
    return leaves, Structure(treedef, tuple(node_types))


def structure_of(tree: object) -> Structure:
    return flatten(tree)[1]


def backend(*arrays: object) -> ModuleType:
    """Return the module whose functions suit these arrays. Callers name it `xp`.

    That is `jax.numpy` if any is a JAX array, `host_batch.numpy` if any is a `Batch`, and
    otherwise NumPy.
    """
    module: ModuleType = np
    for array in arrays:
        if type(array) in _HOST_TYPES:
            continue
        if type(array) is Batch:
            module = host_batch.numpy
        elif isinstance(array, jax.Array):
            return jnp
    return module


def usable_devices() -> list[jax.Device]:
    """List the device that `jax.default_device` has chosen, or else all local devices."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None:
        return jax.local_devices()
    if isinstance(chosen, str):  # the name of a platform stands for its first device
        return jax.local_devices(backend=chosen)[:1]
    return [chosen]


def platform() -> str:
    """Name the kind of device on which this thread computes, such as "cpu" or "gpu"."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if chosen is None else usable_devices()[0].platform


def on_cpu(is_small: bool) -> contextlib.AbstractContextManager:
    """Return a context that keeps small work on the CPU, unless the user has chosen a device.

    On an accelerator each launch, and each iteration of a loop, would cost more than all the
    arithmetic.
    """
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if is_small and chosen is None:
        cpu = _cpu_beside_accelerator(jax.default_backend())
        if cpu:
            return jax.default_device(cpu)
    return contextlib.nullcontext()


@cache
def _cpu_beside_accelerator(default_platform: str) -> jax.Device | None:
    """Return the CPU, or `None` if it is the default device already or JAX cannot use it."""
    if default_platform == "cpu":
        return None
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # `JAX_PLATFORMS` has left the CPU out
        return None


def is_traced(*trees: object) -> bool:
    """Tell whether any leaf is being transformed by JAX, so that Python cannot branch on it."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def is_staged() -> bool:
    """Tell whether an enclosing `jit` or loop is recording, so that even constants give tracers."""
    if is_surely_outside_traces():
        return False
    return isinstance(jax.device_put(np.False_), Tracer)


def is_transformed(*trees: object) -> bool:
    """Tell whether a computation on these trees would be under `jit`, `vmap` or `grad`."""
    return is_staged() or is_traced(trees)


def to_host(tree: Tree) -> Tree:
    """Convert a tree's JAX arrays to NumPy arrays, except for those that are traced.

    A tree that holds no JAX array is returned itself.
    """
    if backend(*jax.tree.leaves(tree)) is not jnp:
        return tree

    def convert(leaf: object) -> object:
        if not isinstance(leaf, jax.Array) or isinstance(leaf, Tracer):
            return leaf
        # Ctrl-C can interrupt `block_until_ready`, but not the wait inside `np.asarray`.
        return np.asarray(leaf.block_until_ready())

    return jax.tree.map(convert, tree)


def while_loop(
    condition: Callable[[Tree], Flag], body: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """Apply `body` to the state for as long as `condition` holds, like `lax.while_loop`.

    In a batch, a point that has finished keeps its state while the others go on.
    """
    if is_staged():
        return lax.while_loop(condition, body, state)
    while is_true_for_any(goes_on := condition(state)):
        state = select(goes_on, body(state), state)
    return state


def fori_loop(
    first: Integer, end: Integer, body: Callable[[Integer, Tree], Tree], state: Tree
) -> Tree:
    """Apply `body` to each index of a range and to the state, like `lax.fori_loop`."""
    if is_staged():
        return lax.fori_loop(first, end, body, state)
    for index in range(first, end):
        state = body(index, state)
    return state


def uneven_loop(
    condition: Callable[[Shared, Tree], Flag],
    body: Callable[[Shared, Tree], Tree],
    given: Shared,
    state: Tree,
) -> Tree:
    """Run a `while_loop` in which some points of a batch may take far more steps than others.

    A batch on the host goes on without the points that have finished. So `condition` and `body`,
    which are called with `(given, state)`, must read nothing else that differs between points.
    """
    if is_staged():
        return lax.while_loop(partial(condition, given), partial(body, given), state)
    while is_true_for_any(goes_on := condition(given, state)):
        if isinstance(goes_on, Batch) and _repays_dropping(~goes_on.rows, (given, state)):
            active = np.flatnonzero(goes_on.rows)
            active_given, active_state = batching.subset((given, state), active)
            final_state = uneven_loop(condition, body, active_given, active_state)
            return batching.with_subset(state, goes_on.rows, final_state)
        state = select(goes_on, body(given, state), state)
    return state


def _repays_dropping(is_finished: np.ndarray, tree: object) -> bool:
    """Tell whether a loop should go on without the finished points of a tree of batches."""
    finished = np.count_nonzero(is_finished)
    if finished < _SHARE_TO_DROP * len(is_finished):
        return False
    numbers = sum(leaf.size for leaf in jax.tree.leaves(tree) if type(leaf) is Batch)
    return bool(finished * numbers >= _NUMBERS_TO_DROP)


def is_true_for_any(condition: Flag) -> bool:
    """Tell whether a condition on the host holds, for one point or for any point of a batch."""
    return bool(condition.rows.any() if isinstance(condition, Batch) else condition)


def for_any_point(condition: Flag) -> Flag:
    """Give every point of a batch one answer: whether the condition holds for any of them."""
    return eqxi.unvmap_any(condition) if backend(condition) is jnp else is_true_for_any(condition)


def greatest_of_points(count: Integer) -> Integer:
    """Give every point under `vmap` the greatest of their counts."""
    return eqxi.unvmap_max(count) if backend(count) is jnp else count


def cond(condition: Flag, first: Callable[[], Tree], second: Callable[[], Tree]) -> Tree:
    """Return `first()` if the condition holds and otherwise `second()`, like `lax.cond`.

    Both functions are called if the points of a batch disagree.
    """
    if isinstance(condition, jax.Array):
        return lax.cond(condition, first, second)
    if not is_true_for_any(condition):
        return second()
    if isinstance(condition, Batch) and not condition.rows.all():
        return select(condition, first(), second())
    return first()


def select(condition: Flag, first: Tree, second: Tree) -> Tree:
    """Return `first if condition else second` at each point, for two trees of one structure."""
    if isinstance(condition, jax.Array):
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
    if isinstance(condition, Batch) and condition.rows.any() and not condition.rows.all():
        return jax.tree.map(lambda a, b: a if a is b else np.where(condition, a, b), first, second)
    return first if is_true_for_any(condition) else second


def map_rows(function: Callable[[Shared, Row], Tree], shared: Shared, rows: Row) -> Tree:
    """Stack the values of `function(shared, row)`, for each row along the first axis of `rows`."""
    if is_staged():
        return lax.map(lambda row: function(shared, row), rows)
    return batching.map_rows(function, shared, rows)


def slice_of(array: NDArray, first: Integer, length: int, axis: int) -> NDArray:
    """Take `length` entries along an axis, from an index that may be traced."""
    if backend(array) is jnp:
        return lax.dynamic_slice_in_dim(array, first, length, axis)
    return array.swapaxes(0, axis)[first : first + length].swapaxes(0, axis)


def with_entry(array: NDArray, index: Integer, values: NDArray, axis: int) -> NDArray:
    """Set one entry along an axis, at an index that may be traced. The host does so in place."""
    axis %= array.ndim
    if backend(array) is jnp:
        return lax.dynamic_update_index_in_dim(array, values.astype(array.dtype), index, axis)
    array[(slice(None),) * axis + (index,)] = values
    return array


def segment_sum(values: NDArray, segments: NDArray, count: int) -> NDArray:
    """Sum the rows of `values` into `count` rows, adding row i to row `segments[i]`."""
    if backend(values, segments) is jnp:
        return jax.ops.segment_sum(values, segments, count, mode="promise_in_bounds")
    if isinstance(values, Batch):
        points_second = values.rows.swapaxes(0, 1)
        return Batch(segment_sum(points_second, segments, count).swapaxes(0, 1))
    if np.iscomplexobj(values):  # `np.bincount` takes only real weights
        real = segment_sum(values.real, segments, count)
        imag = segment_sum(values.imag, segments, count)
        return real + 1j * imag
    width = math.prod(values.shape[1:])
    flat_indices = segments[:, None] * width + np.arange(width)
    sums = np.bincount(flat_indices.ravel(), values.ravel(), count * width)
    return sums.reshape(count, *values.shape[1:])
