"""Where jobs run: on threads that feed this machine's devices, or on a Dask cluster.

A *task* is one call of `run_jobs`, which takes a list of jobs through their steps in batches. All
the jobs have the same first argument, `shared`, which holds the model.
"""

import abc
import contextlib
import functools
import itertools
import math
import numbers
import os
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax

from .._numerics.arrays import usable_devices
from .._numerics.jobs import Pending, Program
from .._numerics.threads import usable_cores
from .archive import Describe
from .batches import BatchRules, Budget, batch_size, run_jobs
from .machine import memory_limit
from .threads import MOST_THREADS, Pool

if TYPE_CHECKING:
    import distributed

CONNECT_SECONDS = 5  # the default wait for a scheduler to answer
_RECOUNT_SECONDS = 5  # between two counts of a cluster's threads


class Workers(abc.ABC):
    """Workers run tasks in the background. They are the `Scheduler` that the numerics see."""

    @property
    @abc.abstractmethod
    def count(self) -> int:
        """The count is the number of tasks that can run at once."""

    @abc.abstractmethod
    def submit(self, job: Callable, inputs: list[tuple]) -> Pending:
        """Start one task, with a job for each tuple of inputs, and return a future of its list."""

    @abc.abstractmethod
    def close(self) -> None:
        """Drop the tasks that have not finished."""

    @abc.abstractmethod
    def batch(self, program: Program) -> int:
        """Return the most rows of this program that one task solves at once."""

    def map(self, job: Callable, inputs: list[tuple]) -> Iterator[Any]:
        """Share out the inputs now, and return an iterator that waits for the jobs' values."""
        size = max(1, math.ceil(len(inputs) / self.count))
        futures = [self.submit(job, inputs[i : i + size]) for i in range(0, len(inputs), size)]
        return itertools.chain.from_iterable(future.result() for future in futures)


class Threads(Workers):
    """Threads run the tasks in this process: several on a CPU, and one beside an accelerator.

    Args:
        shared: The first argument of every job.
        memory: The bytes for all the threads together, or `None` for the default.
        point_bytes: The bytes that one point needs. Each thread must have room for one.
        prefers_host: Whether there may be too little work to repay compiling.
        rules: The thresholds of the batches.
        most_threads: The most threads that are of use.
    """

    def __init__(
        self,
        shared: object,
        memory: float | None,
        point_bytes: float,
        prefers_host: bool,
        rules: BatchRules,
        most_threads: int = MOST_THREADS,
    ) -> None:
        memory = memory or _default_memory(memory_limit())
        if rules.vectorises:
            self._count = 1
        else:
            # The devices of a CPU share one memory and one set of cores.
            devices = len(usable_devices())
            memory /= devices
            threads = min(usable_cores() // devices, most_threads, memory // point_bytes)
            self._count = max(1, int(threads))
        self.shared = shared
        self.budget = Budget(memory / self._count, prefers_host, rules)
        self._pool = Pool(self._count, "jaxhb-sweep")
        self._stop = threading.Event()

    @property
    def count(self) -> int:
        return self._count

    def batch(self, program: Program) -> int:
        return batch_size(program, self.shared, self.budget)

    def submit(self, job: Callable, inputs: list[tuple]) -> Pending:
        return self._pool.submit(run_jobs, job, self.shared, self.budget, inputs, self._stop)

    def close(self) -> None:
        self._stop.set()
        self._pool.shutdown(wait=False, cancel_futures=True)


class Cluster(Workers):
    """A cluster runs the tasks on Dask workers, each of which plans for its own devices and memory.

    Args:
        shared: The first argument of every job.
        describe: Lists the facts that each worker checks in its rebuilt copy of `shared`.
        memory: The bytes for each task, or `None` to leave that to each worker.
        client: A running client.
        prefers_host: Whether there may be too little work to repay compiling.
        rules: The thresholds of the batches.
    """

    def __init__(
        self,
        shared: object,
        describe: Describe,
        memory: float | None,
        client: "distributed.Client",
        prefers_host: bool,
        rules: BatchRules,
    ) -> None:
        from .shipping import pack

        self._make_budget = functools.partial(_worker_budget, memory, prefers_host, rules)
        self._client = client
        # As the result of a task, the pickle is sent once and outlives the loss of a worker.
        self._packed = client.submit(bytes, pack(shared, describe), pure=False)
        self._futures: list[distributed.Future] = []
        self._batch_sizes: dict[Program, int] = {}
        self._count = 1
        self._counted_at = -math.inf
        if not client.nthreads():
            # The warning points at the user's call of `sweep`.
            warnings.warn("The Dask cluster has no workers yet. Waiting for one.", stacklevel=5)

    @property
    def count(self) -> int:
        # Workers that a batch queue starts join one by one, so they are counted now and again.
        if time.monotonic() > self._counted_at + _RECOUNT_SECONDS:
            self._count = max(1, sum(self._client.nthreads().values()))
            self._counted_at = time.monotonic()
        return self._count

    def batch(self, program: Program) -> int:
        if program not in self._batch_sizes:  # the workers' devices decide, not ours
            task = functools.partial(_batch_size_on_worker, program, self._make_budget)
            future = self._client.submit(task, self._packed, pure=False)
            self._batch_sizes[program] = future.result()
        return self._batch_sizes[program]

    def submit(self, job: Callable, inputs: list[tuple]) -> Pending:
        # Bound to the function, the inputs are not searched by Dask for keys and tasks.
        task = functools.partial(_run_on_worker, job, self._make_budget, inputs)
        key = f"{job.__name__}-{os.urandom(8).hex()}"
        future = self._client.submit(task, self._packed, key=key)
        unfinished = [other for other in self._futures if not other.done()]
        self._futures = [*unfinished, future]
        return future

    def close(self) -> None:
        if self._client.status == "running":
            self._client.cancel([self._packed, *self._futures])


def _default_memory(host_limit: float) -> float:
    """Return half of the accelerator's memory or, without one, half of the host's limit."""
    statistics = usable_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit", host_limit) / 2


def _worker_budget(memory: float | None, prefers_host: bool, rules: BatchRules) -> Budget:
    """Make one task's budget, on a Dask worker. By default its threads share its memory."""
    from distributed import get_worker

    worker = get_worker()
    worker_limit = worker.memory_manager.memory_limit or math.inf
    host_limit = min(memory_limit(), worker_limit / 2)
    memory = memory or _default_memory(host_limit) / worker.state.nthreads
    return Budget(memory, prefers_host, rules)


def _batch_size_on_worker(
    program: Program, make_budget: Callable[[], Budget], packed: bytes
) -> int:
    from .shipping import unpack

    with jax.enable_x64(True):
        return batch_size(program, unpack(packed), make_budget())


def _run_on_worker(
    job: Callable, make_budget: Callable[[], Budget], inputs: list[tuple], packed: bytes
) -> list[Any]:
    from .shipping import unpack

    with jax.enable_x64(True):
        return run_jobs(job, unpack(packed), make_budget(), inputs)


def checked_memory(memory: object, point_bytes: float) -> float | None:
    """Check that the user's `memory` is a number of bytes that holds one point, and return it.

    `None` stays so, and leaves the choice to the workers.
    """
    if memory is None:
        return None
    if not isinstance(memory, numbers.Real) or not float(memory) > 0:
        raise ValueError(f"`memory` must be a number of bytes, such as 2e9, not {memory!r}.")
    if float(memory) < point_bytes:
        raise ValueError(
            f"One point needs about {point_bytes:.3g} bytes, but memory={memory:.3g}. "
            "Raise `memory`."
        )
    return float(memory)


@contextlib.contextmanager
def connected(
    client: object, timeout: float = CONNECT_SECONDS
) -> Iterator["distributed.Client | None"]:
    """Yield a running Dask client, given a client or a scheduler's address. `None` stays so.

    A client that is made here waits `timeout` seconds for its scheduler, and is closed afterwards.
    """
    if client is None:
        yield None
        return
    try:
        import distributed
    except ImportError as error:
        raise ImportError('A sweep on Dask needs it: pip install "dask[distributed]"') from error
    if isinstance(client, str):
        try:
            new_client = distributed.Client(client, timeout=timeout, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ConnectionError(
                f"Cannot reach a Dask scheduler at {client}. Check that it is running, and that "
                f"the address has the form tcp://host:port. Dask says: {error}"
            ) from None
        with new_client:
            yield new_client
    elif not isinstance(client, distributed.Client):
        raise TypeError(
            "`client` must be a dask.distributed.Client or a scheduler's address, not "
            f"{type(client).__name__}. For a cluster, pass cluster.get_client()."
        )
    elif client.status != "running":
        raise ConnectionError(
            f"The Dask client cannot reach its scheduler: it is {client.status}. Make a new one."
        )
    else:
        yield client
