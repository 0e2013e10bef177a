"""Threads for compiled code, which releases the interpreter and so does use the other cores."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

from .._numerics.threads import for_another_thread, usable_cores

MOST_THREADS = 8  # more would only queue for Python's lock


class Pool(ThreadPoolExecutor):
    """A pool runs each task in double precision, and on the default device of its submitter."""

    def submit(self, function: Callable, /, *args: Any, **kwargs: Any) -> Future:
        return super().submit(for_another_thread(functools.partial(function, *args, **kwargs)))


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
