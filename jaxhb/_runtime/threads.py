"""Threads for compiled code and LAPACK, which release the interpreter and so use other cores."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from .._numerics.one_thread import one_blas_thread
from .machine import usable_cores

Item = TypeVar("Item")
Value = TypeVar("Value")

MOST_THREADS = 8  # more would only queue for Python's lock
_MOST_NUMPY_THREADS = 2  # NumPy's shorter calls hold that lock for much of the time

_IS_SIDE_BY_SIDE = contextvars.ContextVar("is_side_by_side", default=False)


class Pool(ThreadPoolExecutor):
    """A pool runs each task in double precision, and on the default device of its submitter."""

    def submit(self, function: Callable, /, *args: Any, **kwargs: Any) -> Future:
        device = jax.config.jax_default_device  # type: ignore[attr-defined]

        def call() -> object:
            # The caller may have chosen the precision and the device for its own thread only.
            with jax.enable_x64(True), jax.default_device(device):
                return function(*args, **kwargs)

        return super().submit(call)


class _Deferred(Future):
    """A deferred task runs in the thread that first asks for its result."""

    def __init__(self, work: Callable[[], object]) -> None:
        super().__init__()
        self._work = work

    def result(self, timeout: float | None = None) -> Any:
        if not self.done():
            self.set_result(self._work())
        return super().result()


class _InCaller(Executor):
    """An executor with no thread of its own defers each task until its result is asked for."""

    def submit(self, function: Callable, /, *args: Any, **kwargs: Any) -> Future:
        return _Deferred(functools.partial(function, *args, **kwargs))


@contextlib.contextmanager
def thread_pool(most: int = MOST_THREADS) -> Iterator[Executor]:
    """Yield an executor with at most `most` threads. With none, its tasks run in the caller."""
    pool = Pool(min(usable_cores(), most), "jaxhb") if most else _InCaller()
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def side_by_side(function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """Map a function over some items on a few threads, each with one thread of BLAS.

    It suits work in NumPy that is mostly in LAPACK. A call from such a thread starts no more.
    """
    if min(len(items), usable_cores()) < 2 or _IS_SIDE_BY_SIDE.get():
        return [function(item) for item in items]

    def in_thread(item: Item) -> Value:
        _IS_SIDE_BY_SIDE.set(True)
        with one_blas_thread(0):
            return function(item)

    with thread_pool(_MOST_NUMPY_THREADS) as pool:
        # The context holds NumPy's rules for floating-point errors.
        futures = [pool.submit(contextvars.copy_context().run, in_thread, item) for item in items]
        return [future.result() for future in futures]
