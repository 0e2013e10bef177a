"""Parameters by name: a dotted path such as `node.beta`, with an optional index, `weights[1]`.

A model is a pytree, and its parameters are its numeric leaves. A sparse matrix counts as one leaf.
Solvers change a model through a `Variable`, of which a named `Parameter` is the usual kind.
"""

import dataclasses
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import (
    NDArray,
    Scalar,
    Tree,
    backend,
    is_traced,
    record,
    static,
    structure_of,
)
from .._numerics.host_batch import count_of, row_by_row
from .sparse import dense, is_sparse

# This pattern takes `weights[1, -2]` apart, into the path and the integers between the brackets.
_INDEXED_NAME = r"(.+)\[\s*(-?\d+(?:\s*,\s*-?\d+)*)\s*\]"


def _is_numeric(leaf: object) -> bool:
    """Tell whether a leaf is a real number, or an array or a sparse matrix of them."""
    if is_sparse(leaf):
        return True
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.floating) or jnp.issubdtype(leaf.dtype, jnp.integer)
    return isinstance(leaf, numbers.Real) and not isinstance(leaf, bool)


def _dotted(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _named_leaves(model: object) -> list[tuple[str, Any]]:
    return [(_dotted(path), leaf) for path, leaf in jax.tree.leaves_with_path(model, is_sparse)]


def list_parameters(model: object) -> dict[str, Any]:
    """Return every numeric field of the model, by dotted path."""
    return {name: leaf for name, leaf in _named_leaves(model) if _is_numeric(leaf)}


class Variable(Protocol):
    """A variable is a named number on which a model depends. `set` returns a changed copy."""

    @property
    def name(self) -> str: ...

    def get(self, model: object) -> Scalar: ...

    def set(self, model: Tree, value: Scalar) -> Tree: ...


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Parameter:
    """A parameter is the leaf of a model at `path` or, given an `index`, that part of the leaf."""

    name: str  # as the user wrote it
    path: str
    index: tuple[int, ...]

    @classmethod
    def find(cls, model: object, name: str) -> "Parameter":
        """Return the parameter of a model that a user's name stands for, or refuse the name."""
        if not isinstance(name, str):
            raise TypeError(f"A parameter is named by a string such as 'node.beta', not {name!r}.")
        leaves = _named_leaves(model)
        paths = [path for path, _ in leaves]
        path, index = _path_and_index(name, paths)
        valid = ", ".join(list_parameters(model)) or "none"
        if path not in paths:
            raise ValueError(
                f"{type(model).__name__} has no parameter {name!r}. Its parameters are: {valid}."
            )
        _, leaf = leaves[paths.index(path)]
        if not _is_numeric(leaf):
            raise ValueError(f"{name!r} is not numeric. The numeric parameters are: {valid}.")
        shape = np.shape(leaf)
        is_in_range = all(-size <= i < size for i, size in zip(index, shape, strict=False))
        if len(index) > len(shape) or not is_in_range:
            raise ValueError(f"{name!r} is out of range: {path} has shape {shape}.")
        return cls(name, path, index)

    @classmethod
    def find_scalar(cls, model: object, name: str) -> "Parameter":
        """Find a parameter as `find` does, and refuse it unless it is a single number."""
        parameter = cls.find(model, name)
        shape = np.shape(parameter.get(model))
        if shape:
            entry = ", ".join("0" for _ in shape)
            raise ValueError(
                f"{name!r} is an array of shape {shape}. Name one entry, as in '{name}[{entry}]'."
            )
        return parameter

    def _position(self, model: object) -> int:
        """Return the place of this parameter's leaf among all the leaves of a model."""
        for position, (path, _) in enumerate(jax.tree.leaves_with_path(model, is_sparse)):
            if _dotted(path) == self.path:
                return position
        raise ValueError(f"{type(model).__name__} has no parameter {self.name!r}.")

    def whole(self, model: object) -> Any:
        """Return the leaf with all its entries, whatever the index. A sparse one is made dense."""
        return dense(jax.tree.leaves(model, is_sparse)[self._position(model)])

    def get(self, model: object) -> Any:
        leaf = self.whole(model)
        return leaf[self.index] if self.index else leaf

    def set(self, model: Tree, value: Scalar) -> Tree:
        leaves, structure = jax.tree.flatten(model, is_sparse)
        position = self._position(model)
        old = dense(leaves[position])
        if not self.index:
            leaves[position] = value
        elif is_traced(old, value):
            leaves[position] = jnp.asarray(old, float).at[self.index].set(value)
        else:
            leaves[position] = self._with_entry(old, value)
        return jax.tree.unflatten(structure, leaves)

    def _with_entry(self, leaf: NDArray, value: Scalar) -> NDArray:
        """Copy a leaf on the host with a new value at the `index`. Either may be a `Batch`."""
        if count_of(leaf, value):
            return row_by_row(self._with_entry, leaf, value)
        copy = np.array(leaf, float)
        copy[self.index] = value
        return copy


def _path_and_index(name: str, paths: list[str]) -> tuple[str, tuple[int, ...]]:
    """Split a name into the path of a leaf and an index into it. `paths` are the model's.

    An item of a list or tuple is a leaf of its own, so there `taus[1]` means the path `taus.1`.
    """
    match = re.fullmatch(_INDEXED_NAME, name)
    if not match:
        return name, ()
    path, integers = match.groups()
    index = tuple(int(i) for i in integers.split(","))
    item_path = ".".join([path, *map(str, index)])
    if item_path in paths:
        return item_path, ()
    return path, index


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class AuxiliaryUnknown:
    """An auxiliary unknown is solved for beside the parameters, and changes nothing in a model."""

    name: str

    def get(self, model: object) -> Scalar:
        return 0.0

    def set(self, model: Tree, value: Scalar) -> Tree:
        return model


def _is_scalar_float(leaf: Any) -> bool:
    """Tell whether a leaf of a `traceable` model is a single real float."""
    if type(leaf) is float:  # which a compiled function takes as an array
        return True
    return eqx.is_inexact_array(leaf) and not np.ndim(leaf) and leaf.dtype.kind != "c"


@record
class AnyScalar:
    """An `AnyScalar` stands for any one of a model's scalar parameters, or for none.

    An array says which, so one program serves them all. The derivative in this variable is a sum
    over all the scalar parameters, and so is NaN if any one of them has no derivative.
    """

    is_chosen: NDArray  # for each scalar float of the model
    name: str = static(default="any")

    @classmethod
    def standing_for(cls, parameter: Variable, model: object) -> "AnyScalar | None":
        """Return the stand-in for a parameter, or `None` if that is not a whole scalar leaf.

        The stand-in for an `AuxiliaryUnknown` chooses no leaf.
        """
        if isinstance(parameter, AuxiliaryUnknown):
            count = sum(map(_is_scalar_float, jax.tree.leaves(model, is_sparse)))
            return cls(is_chosen=np.zeros(count, bool))
        paths = [path for path, leaf in _named_leaves(model) if _is_scalar_float(leaf)]
        if isinstance(parameter, Parameter) and parameter.path in paths:
            return cls(is_chosen=np.array([path == parameter.path for path in paths]))
        return None

    def get(self, model: object) -> Scalar:
        scalars = filter(_is_scalar_float, jax.tree.leaves(model, is_sparse))
        return jnp.where(self.is_chosen, jnp.array(list(scalars)), 0).sum()

    def set(self, model: Tree, value: Scalar) -> Tree:
        choices = iter(self.is_chosen)

        def replaced(leaf: Any) -> Any:
            return jnp.where(next(choices), value, leaf) if _is_scalar_float(leaf) else leaf

        return jax.tree.map(replaced, model, is_leaf=is_sparse)


@record
class Homotopy:
    """A homotopy moves the floats of one model along a straight line to those of another.

    Its value as a variable is the share of the way, from 0 to 1.
    """

    first: object  # a pytree like the model, with its floats at the start
    change: object  # the same with their whole change, or with `None` for a float that stays
    name: str = static(default="share")

    @classmethod
    def between(
        cls, first: object, last: object, *, every_float: bool = False
    ) -> "Homotopy | None":
        """Return the homotopy between two models, or `None` if more than their floats differ.

        With `every_float`, a float that stays gets a change of zero. All the homotopies of one
        model then have one structure, and share their programs.
        """
        old, old_others = eqx.partition(traceable(first), eqx.is_inexact_array)
        new, new_others = eqx.partition(traceable(last), eqx.is_inexact_array)
        if structure_of(old_others) != structure_of(new_others):
            return None
        if not eqx.tree_equal(old_others, new_others):
            return None
        if not eqx.tree_equal(jax.tree.map(np.shape, old), jax.tree.map(np.shape, new)):
            return None

        def change_of(start: NDArray, end: NDArray) -> NDArray | None:
            return None if np.array_equal(start, end) and not every_float else end - start

        change = jax.tree.map(change_of, old, new)
        return cls(first=old, change=change)

    def get(self, model: object) -> Scalar:
        return 0.0

    def set(self, model: Tree, value: Scalar) -> Tree:
        updates = jax.tree.map(lambda change: value * change, self.change)
        moved = eqx.apply_updates(self.first, updates)
        return eqx.combine(moved, model)


def generic(model: Tree, varied: Sequence[Variable]) -> Tree:
    """Copy a model with generic values of the `varied` parameters: none zero, and no two equal.

    The zeros and the symmetries that the copy still has are those that last as the parameters vary.
    """
    for seed, parameter in enumerate(varied):
        old = parameter.get(model)
        factor = np.random.default_rng(seed).uniform(1, 2, np.shape(old))
        model = parameter.set(model, factor * (1 + backend(old).abs(old)))
    return model


def with_parameters(model: Tree, values: Mapping[str, Any]) -> Tree:
    """Return a copy of `model` with some parameters changed.

    A parameter is named by its dotted path, and one entry of an array by an index.

    ```python
    ring = hb.with_parameters(hb.models.rate_ring(), {"node.beta": 15, "weights[1]": -0.3})
    assert ring.node.beta == 15.0
    ```
    """
    for name, value in values.items():
        if isinstance(value, list | tuple) and f"{name}.0" in list_parameters(model):
            model = _with_sequence(model, name, value)
            continue
        parameter = Parameter.find(model, name)
        model = parameter.set(model, _converted(name, parameter.get(model), value))
    return model


def _with_sequence(model: Tree, name: str, items: list | tuple) -> Tree:
    """Set a field that is a list or a tuple, each of whose items is a parameter of its own."""
    parents = [path.rpartition(".")[0] for path in list_parameters(model)]
    length = parents.count(name)
    if len(items) != length:
        raise ValueError(f"{name!r} holds {length} values, not {len(items)}.")
    return with_parameters(model, {f"{name}.{i}": item for i, item in enumerate(items)})


def _converted(name: str, old: Scalar, new: Any) -> Scalar:
    """Check a user's new value for a parameter, and convert it to floats.

    One number fills an array. A scalar may become an array, as when it is to vary by node.
    """
    if isinstance(old, int) and isinstance(new, int):
        return new  # an integer may be a size, so it stays one
    array: NDArray
    if is_traced(new):
        array = jnp.asarray(new, float)
    elif np.asarray(new).dtype.kind in "iuf":
        array = np.array(new, float)
    else:
        raise ValueError(f"The value of {name!r} must be a real number, not {new!r}.")
    shape = np.shape(old)
    if not shape:
        return array if array.ndim or is_traced(array) else float(array)
    if array.shape not in (shape, ()):
        raise ValueError(f"{name!r} has shape {shape}, but its new value has shape {array.shape}.")
    return array * np.ones(shape)


def traceable(tree: Tree) -> Tree:
    """Turn a pytree's floats into float64 arrays, so one program serves however they were given."""

    def convert(leaf: object) -> object:
        if isinstance(leaf, float | np.floating | np.ndarray) and eqx.is_inexact_array_like(leaf):
            return np.asarray(leaf, np.result_type(leaf, float))
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating):
            is_strong_float64 = leaf.dtype == np.float64 and not leaf.weak_type
            return leaf if is_strong_float64 else jnp.asarray(leaf, np.float64)
        return leaf

    return jax.tree.map(convert, tree)
