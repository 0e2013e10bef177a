"""`vmap` for NumPy: code that is written for one point runs on many, and nothing compiles.

A `Batch` looks like the array of one point, and holds those of all along a hidden first axis. It
takes part in NumPy's operations through the protocols of NEP 13 and NEP 18. So Python's cost is
paid once for a batch. Like a JAX tracer, it cannot be changed in place or decide an `if`.

The functions that the solvers use most have a rule below. Any other is applied row by row.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any, NoReturn, TypeAlias, TypeVar

import jax
import numpy as np
from numpy.typing import DTypeLike

# An operand is a `Batch`, or a plain array or number that all points share. Code for one point
# takes a `Batch` for an array, so the union of these types would need a cast at every use.
Operand: TypeAlias = Any
Tree = TypeVar("Tree")

# This maps a NumPy function to its rule for batches. It is filled at the end of the module.
_RULES: dict[Callable, Callable] = {}


def _shifted(axis: int | tuple[int, ...]) -> Any:
    """Convert an axis of one point's array, or a tuple of axes, to the same in `Batch.rows`."""
    if isinstance(axis, tuple):
        return tuple(one + 1 if one >= 0 else one for one in axis)
    return axis + 1 if axis >= 0 else axis


def _aligned(array: Operand, ndim: int) -> Operand:
    """Return an operand in a form that broadcasts against rows with `ndim` axes each.

    A batch gives its `rows`, with new axes after that of the points. Anything else is unchanged.
    """
    if type(array) is not Batch:
        return array
    missing = ndim + 1 - array.rows.ndim
    return array.rows[(slice(None),) + (None,) * missing] if missing > 0 else array.rows


def _elementwise(function: Callable, *operands: Operand, **options: object) -> "Batch":
    """Apply a function that broadcasts its operands, of which at least one is a batch."""
    ndim = max([getattr(operand, "ndim", 0) for operand in operands])
    return Batch(function(*[_aligned(operand, ndim) for operand in operands], **options))


def _operator(function: np.ufunc) -> Callable:
    """Make the method for `batch op other`. For speed it does not call `_elementwise`."""

    def apply(self: "Batch", other: Operand) -> "Batch":
        # By NumPy's convention, such an operand wants its own reflected method to be called.
        if getattr(other, "__array_ufunc__", True) is None:
            return NotImplemented
        ndim = max(self.rows.ndim - 1, getattr(other, "ndim", 0))
        return Batch(function(_aligned(self, ndim), _aligned(other, ndim)))

    return apply


def _reflected(function: np.ufunc) -> Callable:
    """Make the method for `other op batch`."""
    return lambda self, other: _elementwise(function, other, self)


def _reduction(function: Callable) -> Callable:
    """Make a method such as `sum`, which reduces each point's array and never mixes the points."""

    def reduce(
        self: "Batch", axis: int | tuple[int, ...] | None = None, **options: object
    ) -> "Batch":
        axes = tuple(range(1, self.rows.ndim)) if axis is None else _shifted(axis)
        return Batch(function(self.rows, axis=axes, **options))

    return reduce


class Batch:
    """A batch holds the arrays of several points, and behaves as the array of one.

    Attributes:
        rows: The arrays, stacked along a first axis. Every other member hides that axis.
    """

    __slots__ = ("rows",)

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows

    shape = property(lambda self: self.rows.shape[1:])
    ndim = property(lambda self: self.rows.ndim - 1)
    size = property(lambda self: math.prod(self.rows.shape[1:]))
    dtype = property(lambda self: self.rows.dtype)
    real = property(lambda self: Batch(self.rows.real))
    imag = property(lambda self: Batch(self.rows.imag))
    T = property(lambda self: self.transpose(*reversed(range(self.ndim))))

    __add__ = __radd__ = _operator(np.add)
    __mul__ = __rmul__ = _operator(np.multiply)
    __and__ = __rand__ = _operator(np.bitwise_and)
    __or__ = __ror__ = _operator(np.bitwise_or)
    __sub__ = _operator(np.subtract)
    __rsub__ = _reflected(np.subtract)
    __truediv__ = _operator(np.divide)
    __rtruediv__ = _reflected(np.divide)
    __pow__ = _operator(np.power)
    __mod__ = _operator(np.remainder)
    __eq__ = _operator(np.equal)
    __ne__ = _operator(np.not_equal)
    __lt__ = _operator(np.less)
    __le__ = _operator(np.less_equal)
    __gt__ = _operator(np.greater)
    __ge__ = _operator(np.greater_equal)

    sum = _reduction(np.add.reduce)
    prod = _reduction(np.multiply.reduce)
    max = _reduction(np.maximum.reduce)
    min = _reduction(np.minimum.reduce)
    any = _reduction(np.logical_or.reduce)
    all = _reduction(np.logical_and.reduce)
    mean = _reduction(np.mean)

    def __neg__(self) -> "Batch":
        return Batch(-self.rows)

    def __invert__(self) -> "Batch":
        return Batch(~self.rows)

    def __abs__(self) -> "Batch":
        return Batch(abs(self.rows))

    def __matmul__(self, other: Operand) -> "Batch":
        return _matmul(self, other)

    def __len__(self) -> int:
        return self.rows.shape[1]

    def __iter__(self) -> Iterator["Batch"]:
        return map(Batch, self.rows.swapaxes(0, 1))

    def __bool__(self) -> NoReturn:
        raise TypeError("The points of a batch may disagree. Use `cond`, `select` or `where`.")

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("A batch is not one array. Take `asarray` from its `backend`.")

    def __getitem__(self, key: Any) -> "Batch":
        key = key if type(key) is tuple else (key,)
        kinds = set(map(type, key))
        if Batch in kinds:  # each point has an index of its own
            return row_by_row(lambda row, key: row[key], self, key)
        if np.ndarray in kinds or list in kinds:
            # NumPy may put the axes of index arrays first, so the axis of the points is moved to
            # the end, out of the key's reach, and moved back afterwards.
            all_points = (slice(None),) if type(...) in kinds else (..., slice(None))
            points_last = np.moveaxis(self.rows, 0, -1)
            return Batch(np.moveaxis(points_last[key + all_points], -1, 0))
        return Batch(self.rows[(slice(None), *key)])

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Operand, **options: object
    ) -> "Batch":
        options.pop("out", None)  # as for a tracer, `array += batch` gives a new value
        if ufunc is np.matmul:
            return _matmul(*inputs)
        if method == "__call__" and not ufunc.signature:
            return _elementwise(ufunc, *inputs, **options)
        return row_by_row(getattr(ufunc, method), *inputs, **options)

    def __array_function__(self, function: Callable, _: object, args: tuple, kwargs: dict) -> Any:
        if function in _RULES:
            return _RULES[function](*args, **kwargs)
        return row_by_row(function, *args, **kwargs)

    def astype(self, dtype: DTypeLike) -> "Batch":
        return Batch(self.rows.astype(dtype))

    def conj(self) -> "Batch":
        return Batch(self.rows.conj())

    conjugate = conj

    def clip(self, min: Operand = None, max: Operand = None) -> "Batch":
        return _elementwise(np.clip, self, min, max)

    def argmax(self, axis: int | None = None) -> Operand:
        return np.argmax(self, axis)

    def reshape(self, *shape: Any) -> "Batch":
        if shape and type(shape[0]) is tuple:  # NumPy takes both reshape(2, 3) and reshape((2, 3))
            shape = shape[0]
        return Batch(self.rows.reshape(len(self.rows), *shape))

    def ravel(self) -> "Batch":
        return self.reshape(self.size)

    def transpose(self, *axes: int) -> "Batch":
        return Batch(self.rows.transpose(0, *_shifted(axes)))

    def swapaxes(self, first: int, second: int) -> "Batch":
        return Batch(self.rows.swapaxes(_shifted(first), _shifted(second)))

    def diagonal(self, axis1: int = 0, axis2: int = 1) -> "Batch":
        return Batch(self.rows.diagonal(0, _shifted(axis1), _shifted(axis2)))


def count_of(*trees: object) -> int:
    """Return the number of points in the trees' batches, or 0 if the trees hold no batch."""
    return next((len(leaf.rows) for leaf in jax.tree.leaves(trees) if type(leaf) is Batch), 0)


def rows_of(array: Operand, count: int) -> np.ndarray:
    """Return a row for each point: a batch's own rows, or a shared array `count` times over."""
    if type(array) is Batch:
        return array.rows
    if count == 1:
        return np.asarray(array)[None]
    return np.broadcast_to(array, (count, *np.shape(array)))


def at_point(tree: Tree, point: int) -> Tree:
    """Take the tree of one point from a tree of batches."""
    return jax.tree.map(lambda leaf: leaf.rows[point] if type(leaf) is Batch else leaf, tree)


def unstacked(tree: Tree, count: int) -> list[Tree]:
    """Take a tree of batches apart into one tree for each of its `count` points."""
    leaves, structure = jax.tree.flatten(tree)
    columns = [leaf.rows if type(leaf) is Batch else [leaf] * count for leaf in leaves]
    return [jax.tree.unflatten(structure, row) for row in zip(*columns, strict=True)]


def row_by_row(function: Callable[..., Tree], *args: object, **kwargs: object) -> Tree:
    """Apply a function to each point in turn. That is slow, but right for any function."""
    calls = unstacked((args, kwargs), count_of(args, kwargs))
    results = [function(*point_args, **point_kwargs) for point_args, point_kwargs in calls]
    return jax.tree.map(lambda *leaves: Batch(np.array(leaves)), *results)


def _matmul(left: Operand, right: Operand) -> Batch:
    """Compute `left @ right` at each point.

    A vector becomes a matrix first, since NumPy would take a batch of vectors for one matrix.
    """
    if left.ndim == 1:
        product = _matmul(left[None], right)
        return product[..., 0] if right.ndim == 1 else product[..., 0, :]
    if right.ndim == 1:
        return _matmul(left, right[:, None])[..., 0]
    return _elementwise(np.matmul, left, right)


def _joining(function: Callable) -> Callable:
    """Make the rule for a function that joins a sequence of arrays along an axis."""

    def join(arrays: Sequence[Operand], axis: int = 0) -> Batch:
        count = next(len(array.rows) for array in arrays if type(array) is Batch)
        return Batch(function([rows_of(array, count) for array in arrays], _shifted(axis)))

    return join


def _along_axis(function: Callable) -> Callable:
    """Make the rule for a function whose only argument that names an axis is `axis`."""

    def apply(array: Batch, *args: object, axis: int = -1, **options: object) -> Batch:
        return Batch(function(array.rows, *args, axis=_shifted(axis), **options))

    return apply


def _flattening(function: Callable) -> Callable:
    """Make the rule for a function that flattens its array unless it is given an axis."""

    def apply(array: Batch, axis: int | None = None) -> Batch:
        flat = array.ravel() if axis is None else array
        return Batch(function(flat.rows, axis=_shifted(axis or 0)))

    return apply


def _append(first: Operand, second: Operand) -> Operand:
    return np.concatenate([numpy.asarray(first).ravel(), numpy.asarray(second).ravel()])


def _block(blocks: list[list[Operand]]) -> Batch:
    count = count_of(blocks)
    return Batch(np.block([[rows_of(block, count) for block in row] for row in blocks]))


def _broadcast_to(array: Batch, shape: tuple[int, ...]) -> Batch:
    return Batch(np.broadcast_to(_aligned(array, len(shape)), (len(array.rows), *shape)))


def _einsum(subscripts: str, *operands: Operand) -> Batch:
    """Apply `np.einsum` with Z as the index of the points. The subscripts must name the output."""
    inputs, output = subscripts.split("->")
    pairs = zip(inputs.split(","), operands, strict=True)
    terms = ",".join("Z" + term if type(operand) is Batch else term for term, operand in pairs)
    arrays = [operand.rows if type(operand) is Batch else operand for operand in operands]
    return Batch(np.einsum(f"{terms}->Z{output}", *arrays))


def _take_along_axis(array: Operand, indices: Operand, axis: int) -> Batch:
    count = count_of(array, indices)
    return Batch(np.take_along_axis(rows_of(array, count), rows_of(indices, count), _shifted(axis)))


_RULES |= {
    np.append: _append,
    np.block: _block,
    np.broadcast_to: _broadcast_to,
    np.einsum: _einsum,
    np.take_along_axis: _take_along_axis,
    np.iscomplexobj: lambda array: array.dtype.kind == "c",
    np.ones_like: lambda array: np.ones(array.shape, array.dtype),
    np.zeros_like: lambda array: np.zeros(array.shape, array.dtype),
    np.moveaxis: lambda array, *axes: Batch(np.moveaxis(array.rows, *_shifted(axes))),
    np.linalg.norm: lambda array, **options: (abs(array) ** 2).sum(**options) ** 0.5,
    np.linalg.det: lambda matrices: Batch(np.linalg.det(matrices.rows)),
    np.linalg.inv: lambda matrices: Batch(np.linalg.inv(matrices.rows)),
    np.ptp: _reduction(np.ptp),
    np.all: Batch.all,
    np.where: functools.partial(_elementwise, np.where),
    np.clip: functools.partial(_elementwise, np.clip),
    np.round: functools.partial(_elementwise, np.round),
    np.nan_to_num: functools.partial(_elementwise, np.nan_to_num),
    np.angle: functools.partial(_elementwise, np.angle),
    np.concatenate: _joining(np.concatenate),
    np.stack: _joining(np.stack),
    np.argmax: _flattening(np.argmax),
    np.cumsum: _flattening(np.cumsum),
    np.cumprod: _flattening(np.cumprod),
    np.take: _along_axis(np.take),
    np.sort: _along_axis(np.sort),
    np.argsort: _along_axis(np.argsort),
    np.fft.fft: _along_axis(np.fft.fft),
    np.fft.ifft: _along_axis(np.fft.ifft),
    np.fft.rfft: _along_axis(np.fft.rfft),
    np.fft.irfft: _along_axis(np.fft.irfft),
}


class _Numpy(ModuleType):
    """The array module of a batch is NumPy, with two functions that let batches through.

    NumPy's others reach a batch's rules by themselves. But `np.asarray` does not, and `np.take`
    does not for its indices.
    """

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    @staticmethod
    def asarray(value: Operand, dtype: DTypeLike | None = None) -> Operand:
        if isinstance(value, list | tuple) and count_of(value):
            value = np.stack([numpy.asarray(item) for item in value])
        if type(value) is not Batch:
            return np.asarray(value, dtype)
        return value if dtype is None else value.astype(dtype)

    @staticmethod
    def take(array: Operand, indices: Operand, axis: int = 0, **options: Any) -> Operand:
        if type(indices) is not Batch:
            return np.take(array, indices, axis=axis, **options)
        if type(array) is not Batch and axis == 0:
            return Batch(np.take(array, indices.rows, axis=0, **options))
        return row_by_row(np.take, array, indices, axis=axis, **options)


numpy = _Numpy("numpy")
