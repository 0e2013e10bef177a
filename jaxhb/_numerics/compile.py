"""`jit` for functions of models, which may hold leaves that are not arrays.

`compiled` splits a call's arguments into arrays, which are traced, and a static remainder. It keeps
one program for each *signature*: that remainder, the shapes of the arrays, and the platform. The
amount of arithmetic in a program decides its compiler options, and whether it stays on the CPU.
"""

import functools
import gc
import math
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from .arrays import Structure, flatten, is_staged, is_transformed, on_cpu, platform
from .host_batch import Batch
from .jax_internals import Jaxpr, Tracer, jaxprs_in_params

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

# Leaves of these types are traced. The types that are quickest to test for come first.
_ARRAY_TYPES = (np.ndarray, np.generic, Batch, jax.Array, jax.ShapeDtypeStruct)

# Our programs are loops of many small operations. On the CPU these options halve the time to
# compile them, and they run no slower. JAX accepts options only on an outermost `jit`.
_CPU_OPTIONS: dict[str, object] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Handing parts of so small an operation to other threads costs more than the operation.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# A program is *brief* if it computes fewer numbers than this. It then costs little more than its
# call, and optimising its machine code would double the time to compile it, for nothing.
_BRIEF_LIMIT = 250_000
_CALLS_THAT_REPAY_A_TRANSFER = 40  # of the fixed arguments of a bound function to its device


def _drop_unknown_options() -> bool:
    """Remove the CPU options that this version of XLA refuses, and tell whether there were any."""

    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda x: x, compiler_options={name: _CPU_OPTIONS[name]}).lower(0).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    unknown = [name for name in list(_CPU_OPTIONS) if not is_known(name)]
    for name in unknown:
        _CPU_OPTIONS.pop(name, None)
    return bool(unknown)


def _options(brief: bool) -> dict[str, object]:
    """Return the compiler options for this platform. A brief program is left unoptimised."""
    if platform() != "cpu":
        return {}
    optimisation = {"xla_backend_optimization_level": 0} if brief else {}
    return _CPU_OPTIONS | optimisation


def _numbers_computed(jaxpr: Jaxpr, loop_length: float) -> float:
    """Count the numbers that a program computes, if a loop of unknown length has this length."""
    total = 0.0
    for operation in jaxpr.eqns:
        subprograms = jaxprs_in_params(operation.params)
        in_subprograms = sum(_numbers_computed(inner, loop_length) for inner in subprograms)
        if in_subprograms:
            is_loop = operation.primitive.name == "while"
            repeats = loop_length if is_loop else operation.params.get("length") or 1  # of a scan
            total += in_subprograms * repeats
        else:
            total += sum(getattr(result.aval, "size", 0) for result in operation.outvars)
    return total


class _MemoryMaps:
    """The memory maps of the process must stay within Linux's limit of about 65,000.

    Each compiled program holds hundreds of maps, and XLA crashes at the limit.
    """

    def __init__(self) -> None:
        self.clearings = 0  # how often all programs have been dropped
        self.kept = 0  # the number of maps that were left after the last clearing

    @staticmethod
    def count() -> int:
        return Path("/proc/self/maps").read_bytes().count(b"\n")

    @functools.cached_property
    def limit(self) -> int | None:
        """The limit is `None` on a system that does not show both it and the maps in use."""
        try:
            return int(Path("/proc/sys/vm/max_map_count").read_text()) if self.count() else None
        except OSError:
            return None

    def make_room(self) -> None:
        """Drop all programs once half the room is used. Those still needed compile again."""
        if self.limit and self.count() > (self.kept + self.limit) / 2:
            jax.clear_caches()
            gc.collect()
            self.kept = self.count()
            self.clearings += 1


_MAPS = _MemoryMaps()


class _Static:
    """The static part of a call's arguments is all that they hold beside arrays.

    It is hashable, and each value of it has programs of its own.
    """

    def __init__(self, structure: Structure, others: tuple) -> None:
        self.treedef = structure.treedef
        self.others = others  # the leaves, with None in place of each array
        # The leaves' types count too, because Python takes 1 and True to be equal.
        self._key = (structure, others, tuple(map(type, others)))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self._key == other._key

    def with_arrays(self, arrays: list[Any]) -> Any:
        """Rebuild the tree that `_split` took apart."""
        remaining = iter(arrays)
        leaves = [next(remaining) if other is None else other for other in self.others]
        return self.treedef.unflatten(leaves)


def _split(tree: object) -> tuple[list[Any], _Static]:
    """Split a tree into its arrays and its static part. A Python float counts as an array."""
    leaves, structure = flatten(tree)
    arrays: list[Any] = []
    others: list[object] = []
    for leaf in leaves:
        if type(leaf) is float:
            leaf = np.float64(leaf)
        if isinstance(leaf, _ARRAY_TYPES):
            arrays.append(leaf)
            others.append(None)
        else:
            others.append(leaf)
    return arrays, _Static(structure, tuple(others))


def _signature(arrays: list[Any], static: _Static) -> tuple:
    """Return the key under which a program is kept. No key outlasts a clearing of the programs."""
    return _MAPS.clearings, platform(), static, *[array.shape for array in arrays]


def _gathered(*leaves: Any) -> Any:
    """Gather one result of every point in a batch. Integers that all points share stay plain.

    Those are mostly the indices of a graph, on which host code may branch.
    """
    rows = np.array(leaves)
    return rows[0] if rows.dtype.kind == "i" and (rows == rows[0]).all() else Batch(rows)


class _Program(NamedTuple):
    """A program is a function that has been compiled for one signature."""

    jitted: Callable
    static: _Static  # JAX knows this very object, and need not compare it again
    is_small: bool  # a small program runs on the CPU, even beside an accelerator

    def __call__(self, arrays: list[Any], *last: Any) -> Any:
        with on_cpu(self.is_small):
            return self.jitted(arrays, self.static, *last)


class compiled(Generic[Arguments, Value]):
    """A compiled function takes any pytrees, much as one from `equinox.filter_jit` does.

    Here floats are traced as well as arrays, and a call does not wait for its result. Every other
    leaf is static. The result must hold only arrays. A `Batch` is taken one point at a time.
    A function that is `called_often` has its machine code optimised, however brief it is. So has
    one with a loop of unknown length, unless it gives a typical `loop_length`.
    """

    def __init__(
        self,
        function: Callable[Arguments, Value],
        *,
        called_often: bool = False,
        loop_length: float = math.inf,
    ) -> None:
        # Throughout this class, `last` holds the arrays that follow the arguments fixed by `bind`.
        def run(arrays: list[Any], static: _Static, *last: Any) -> Value:
            args, kwargs = static.with_arrays(arrays)
            return function(*args, *last, **kwargs)

        run.__name__ = function.__name__
        self._run = run
        self._called_often = called_often
        self._loop_length = loop_length
        self._programs: dict[tuple, _Program] = {}
        self._locks: dict[tuple, threading.RLock] = {}  # one for each signature
        # This has no compiler options, so it can be traced and called inside other programs.
        self._jitted = jax.jit(run, static_argnums=1)
        functools.update_wrapper(self, function)

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        arrays, static = _split((args, kwargs))
        batches = {index: array.rows for index, array in enumerate(arrays) if type(array) is Batch}
        if not batches:
            return self._call(arrays, static)
        results = []
        for rows in zip(*batches.values(), strict=True):
            for index, row in zip(batches, rows, strict=True):
                arrays[index] = row
            results.append(self._call(arrays, static))
        return jax.tree.map(_gathered, *results)

    def bind(self, *first: object) -> Callable[..., Value]:
        """Fix the first arguments, which are then flattened only once. The rest must be arrays."""
        return _Bound(self, *_split((first, {})))

    def _call(self, arrays: list[Any], static: _Static, *last: Any) -> Value:
        if is_staged() or any(isinstance(array, Tracer) for array in arrays):
            return self._jitted(arrays, static, *last)
        signature = _signature([*arrays, *last], static)
        if program := self._programs.get(signature):
            return program(arrays, *last)
        # Two threads may compile at once, but not the same program.
        with self._locks.setdefault(signature, threading.RLock()):
            if program := self._programs.get(signature):
                return program(arrays, *last)
            _MAPS.make_room()
            program, result = self._first_call(arrays, static, *last)
            self._programs[signature] = program
        return result

    def _first_call(self, arrays: list[Any], static: _Static, *last: Any) -> tuple[_Program, Value]:
        """Compile the program for these arguments, and return it along with its result."""
        traced = self._jitted.trace(arrays, static, *last)
        is_brief = _numbers_computed(traced.jaxpr.jaxpr, self._loop_length) < _BRIEF_LIMIT
        is_small = is_brief or self._called_often
        with on_cpu(is_small):
            options = _options(is_brief and not self._called_often)
        jitted = jax.jit(self._run, static_argnums=1, compiler_options=options or None)
        program = _Program(jitted, static, is_small)
        try:
            return program, program(arrays, *last)
        except jax.errors.JaxRuntimeError:
            if not (options and _drop_unknown_options()):
                raise
        return self._first_call(arrays, static, *last)  # now without the options that XLA refused

    def is_compiled(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> bool:
        """Tell whether an earlier call has compiled the program for these arguments."""
        return _signature(*_split((args, kwargs))) in self._programs

    def shapes(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        """Return the result's shapes. This traces once for each signature, and compiles nothing."""
        return self._jitted.eval_shape(*_split((args, kwargs)))


class _Bound(Generic[Value]):
    """A bound function is a compiled one whose first arguments are fixed.

    JAX copies each NumPy argument at each call, which can cost more than a small program does. So
    once a program has been called often, its fixed arrays are kept on its device.
    """

    def __init__(self, function: compiled[..., Value], arrays: list[Any], static: _Static) -> None:
        self._function = function
        self._arrays = arrays
        self._static = static
        self._calls = 0

    def __call__(self, *last: Any) -> Value:
        self._calls += 1
        if self._calls == _CALLS_THAT_REPAY_A_TRANSFER and not is_transformed(self._arrays):
            program = self._function._programs.get(_signature([*self._arrays, *last], self._static))
            if program:
                with on_cpu(program.is_small):
                    self._arrays = jax.device_put(self._arrays)
        return self._function._call(self._arrays, self._static, *last)
