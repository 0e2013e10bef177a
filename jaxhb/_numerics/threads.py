"""Using the other cores within one computation, while it waits on XLA or on LAPACK."""

import contextlib
import contextvars
import importlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

import jax

from .one_thread import one_blas_thread

Item = TypeVar("Item")
Value = TypeVar("Value")

# There is one helper, since NumPy's shorter calls hold Python's lock. It starts when it is first
# needed, and then stays: the C library would keep a heap for each new thread.
_HELPER = ThreadPoolExecutor(1, "jaxhb-helper")


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def for_another_thread(work: Callable[[], Value]) -> Callable[[], Value]:
    """Make some work run in double precision, and with this thread's device and rules for NaN.

    The caller may have chosen those for its own thread only.
    """
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    context = contextvars.copy_context()  # which holds NumPy's rules

    def run() -> Value:
        with jax.enable_x64(True), jax.default_device(device):
            return context.run(work)

    return run


@contextlib.contextmanager
def ahead(work: Callable[[], object]) -> Iterator[None]:
    """Run `work` in another thread during the `with` block, and wait for it at the end.

    So a program that will soon be needed compiles while another is traced. The result of `work` is
    dropped. So is any error, which the call that needs the work raises again.
    """

    def attempt() -> None:
        with contextlib.suppress(Exception):
            work()

    thread = threading.Thread(target=for_another_thread(attempt), name="jaxhb-ahead")
    thread.start()
    try:
        yield
    finally:
        thread.join()


def importing(*modules: str) -> contextlib.AbstractContextManager:
    """Import modules in another thread, while the `with` block waits on compiled code."""

    def import_all() -> None:
        for module in modules:
            importlib.import_module(module)

    return ahead(import_all)


def side_by_side(function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """Map a function over some items in this thread and a helper. It suits work in LAPACK.

    The helper starts from the last item, and this thread takes each that the helper has not begun.
    So a helper that is busy, even with the caller itself, holds nothing up.
    """
    is_exiting = not threading.main_thread().is_alive()  # and then no helper can be had
    if len(items) < 2 or usable_cores() < 2 or is_exiting:
        return [function(item) for item in items]

    def compute(item: Item) -> Value:
        with one_blas_thread(0):
            return function(item)

    offers = [_HELPER.submit(for_another_thread(partial(compute, item))) for item in items[::-1]]
    try:
        pairs = zip(items, reversed(offers), strict=True)
        return [compute(item) if offer.cancel() else offer.result() for item, offer in pairs]
    finally:
        for offer in offers:  # after an error, the rest is not wanted
            offer.cancel()
