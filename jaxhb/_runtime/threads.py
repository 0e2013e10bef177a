"""Threads for compiled code, which releases the interpreter and so does use the other cores."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import jax
from threadpoolctl import ThreadpoolController

from .machine import usable_cores

MOST_THREADS = 8  # more would only queue for Python's lock
_SMALL = 1000  # rows, up to which a factorisation gains little from threads


class Pool(ThreadPoolExecutor):
    def submit(self, function: Callable, /, *args: Any, **kwargs: Any) -> Future:
        device = jax.config.jax_default_device  # type: ignore[attr-defined]

        def call() -> object:
            # The caller may have set these for its own thread only.
            with jax.enable_x64(True), jax.default_device(device):
                return function(*args, **kwargs)

        return super().submit(call)


@contextlib.contextmanager
def thread_pool(most: int = MOST_THREADS) -> Iterator[Executor]:
    pool = Pool(min(usable_cores(), most), "jaxhb")
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


@functools.cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (it has a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController()


class _BlasLimit:
    """The limit is the whole process's, so the first user sets it and the last restores it."""

    def __init__(self) -> None:
        self.lock, self.users, self.limit = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.close()


_ONE_BLAS_THREAD = _BlasLimit()


def one_blas_thread(rows: int) -> contextlib.AbstractContextManager:
    """OpenBLAS's idle threads spin, and would take the cores from ours.

    `rows` are those of the largest matrix to be factorised.
    """
    return _ONE_BLAS_THREAD if rows <= _SMALL else contextlib.nullcontext()
