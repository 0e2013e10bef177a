"""Running many jobs together, by gathering their calls of equal shape into batches.

A *job* is a generator that yields a call whenever it needs a numerical step, and is sent the
answer. A call names a `Program`, which computes `function(shared, argument, size)`. The arguments
of many calls are stacked as the *rows* of one pytree, and are answered in one of three ways:

- on the *host*, where NumPy takes the whole batch and nothing is compiled;
- on the devices, by *launches* of a compiled program, each padded to a fixed number of rows;
- one by one, where a batch would gain nothing.

A `Budget` chooses the way and the size of a batch, by the thresholds in its `BatchRules`.
"""

import dataclasses
import functools
import math
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from itertools import chain, islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from .._numerics.arrays import NDArray, platform, usable_devices
from .._numerics.batching import even_parts, joined, length_of, map_stacked, stacked_rows, taken
from .._numerics.compile import compiled
from .._numerics.jobs import Call, Job, Program, StackedCall, StackedJob, Value


class BatchRules(NamedTuple):
    """The batch rules are the thresholds that say where a batch runs, and how long it may be."""

    # The platform whose rules apply, such as "cpu" or "gpu". By default it is the one in use.
    platform: str | None = None

    # NumPy takes about as long over so many rows of one program as compiling the program does.
    repays_compiling: int = 2000
    # Python's own share of one batch costs as much as so many rows do in NumPy.
    rows_of_a_call: int = 15
    # Beside an accelerator, a batch with fewer rows than this stays on the host.
    repays_launch: int = 64

    # In NumPy, the rows of a batch share the cost of Python, so a batch is long.
    most_host_rows: int = 512
    most_host_bytes: int = 2**29

    # A compiled program on a CPU solves a batch row by row, so a batch need only be long enough to
    # hide the cost of a call. Few large rows to a batch keep the workers evenly loaded.
    most_cpu_rows: int = 16
    most_cpu_bytes: int = 2**25

    # An accelerator solves all the rows of a launch at once, padding included.
    most_vectorised_rows: int = 4096
    fewest_vectorised_rows: int = 8
    size_ratio: int = 8  # between two successive sizes at which one program is compiled

    @property
    def vectorises(self) -> bool:
        """An accelerator vectorises a batch with `vmap`, whereas a CPU loops over the rows."""
        return (self.platform or platform()) != "cpu"


@dataclasses.dataclass(frozen=True)
class Budget:
    """A budget decides where the batches of `run_jobs` are solved, and how many rows each has.

    Attributes:
        memory: The bytes for one call of `run_jobs`, on each device.
        prefers_host: Whether there may be too little work to repay compiling.
        rules: The thresholds.
        host_rows: The cost so far of each program's batches in NumPy, counted in rows.
    """

    memory: float
    prefers_host: bool = False
    rules: BatchRules = dataclasses.field(default_factory=BatchRules)
    host_rows: Counter[Program] = dataclasses.field(default_factory=Counter, compare=False)

    def uses_host(self, program: Program, shared: object, rows: float = math.inf) -> bool:
        """Tell whether a batch of so many rows runs in NumPy, as it does while that is cheaper.

        Where solutions end, a few points can take thousands of steps, which no one can foresee.
        So a program is compiled after all once NumPy has spent about as long on it as that takes.
        """
        is_cheaper = self.prefers_host and self.host_rows[program] < self.rules.repays_compiling
        is_short = self.rules.vectorises and rows < self.rules.repays_launch
        suits_host = program.suits_host
        return bool((is_cheaper or is_short) and suits_host and suits_host(shared, program.size))

    def takes_rows_alone(self, program: Program, shared: object) -> bool:
        """Tell whether the program's rows are solved one by one, with no batch and no compiling.

        A program may ask for that. Also, large rows gain nothing from a batch on a CPU, so a small
        job does not compile them.
        """
        if program.takes_rows_alone and program.takes_rows_alone(shared):
            return True
        is_small_job = self.prefers_host and not self.rules.vectorises
        has_large_rows = program.has_large_rows
        return bool(is_small_job and has_large_rows and has_large_rows(shared, program.size))

    def host_batch(self, row_bytes: float) -> int:
        """Return the most rows that NumPy takes at once."""
        memory = min(self.memory, self.rules.most_host_bytes)
        return int(np.clip(memory / row_bytes, 1, self.rules.most_host_rows))

    def device_batch(self, row_bytes: float, saturating_rows: float = math.inf) -> int:
        """Return the most rows that each device takes at once, which is a power of two."""
        if self.rules.vectorises:
            most = min(self.memory / row_bytes, self.rules.most_vectorised_rows, saturating_rows)
        else:
            memory = min(self.memory, self.rules.most_cpu_bytes)
            most = min(memory / row_bytes, self.rules.most_cpu_rows)
        return 2 ** int(np.log2(max(most, 1)))

    def launch_size(
        self,
        count: int,
        row_bytes: float,
        devices: int,
        *,
        has_host: bool,
        saturating_rows: float = math.inf,
    ) -> int:
        """Return the rows of each launch, over all the devices, for a batch of `count` rows.

        Each size compiles, so a program has only its largest size wherever short batches are cheap
        anyway: they go to NumPy if the program `has_host`, and a CPU skips their padding. Otherwise
        the size is the least of a geometric series that holds the batch.
        """
        size = self.device_batch(row_bytes, saturating_rows)
        if self.rules.vectorises and not has_host:
            needed = max(count / devices, self.rules.fewest_vectorised_rows)
            while size // self.rules.size_ratio >= needed:
                size //= self.rules.size_ratio
        return devices * size


@compiled
def solve_batch(
    program: Program, shared: object, rows: Any, wanted: NDArray, mesh: Mesh, vectorised: bool
) -> Any:
    """Apply a program to each row, sharing the rows among the devices of `mesh`.

    Rows that are not `wanted` are padding. Unless the batch is `vectorised`, they are skipped and
    their answers are zero.
    """

    def solve_row(argument: Any) -> Any:
        return program.function(shared, argument, program.size)

    def solve_unless_padding(row: tuple[Any, NDArray]) -> Any:
        argument, is_wanted = row
        solve = jax.jit(solve_row)  # traced once, for its shapes and for its body
        blank = jax.tree.map(jnp.zeros_like, solve.eval_shape(argument))
        return lax.cond(is_wanted, solve, lambda _: blank, argument)

    def solve_shard(shard: tuple[Any, NDArray]) -> Any:
        if vectorised:
            arguments, _ = shard
            return jax.vmap(solve_row)(arguments)
        return lax.map(solve_unless_padding, shard)

    if mesh.size == 1:
        return solve_shard((rows, wanted))
    split = PartitionSpec("points")
    solve_all = jax.shard_map(
        solve_shard, mesh=mesh, in_specs=split, out_specs=split, check_vma=False
    )
    return solve_all((rows, wanted))


@functools.cache
def mesh_of(devices: int) -> Mesh:
    """Return a mesh of the first so many local devices, along the one axis "points"."""
    return Mesh(np.array(jax.local_devices()[:devices]), ("points",))


def batch_size(program: Program, shared: object, budget: Budget) -> int:
    """Return the most rows that this process solves at once, in NumPy or on all its devices."""
    row_bytes = program.bytes_needed(shared, program.size)
    if budget.uses_host(program, shared):
        return budget.host_batch(row_bytes)
    return len(usable_devices()) * budget.device_batch(row_bytes, program.saturating_rows)


def _in_numpy(program: Program, shared: object, rows: Any, budget: Budget) -> Any:
    """Answer the rows by batches in NumPy, and add their cost to the budget's count."""

    def solve_row(argument: Any) -> Any:
        return program.function(shared, argument, program.size)

    count = length_of(rows)
    size = budget.host_batch(program.bytes_needed(shared, program.size))
    budget.host_rows[program] += count + budget.rules.rows_of_a_call
    parts = even_parts(range(count), size)
    with np.errstate(all="ignore"):
        answers = [map_stacked(solve_row, taken(rows, part)) for part in parts]
    return joined(answers)


def _on_devices(program: Program, shared: object, rows: Any, budget: Budget) -> Any:
    """Answer the rows by launches of one size. The last launch is padded with the last row."""
    devices = len(usable_devices())
    row_bytes = program.bytes_needed(shared, program.size)
    mesh = mesh_of(devices)
    vectorised = budget.rules.vectorises
    count = length_of(rows)
    has_host = budget.uses_host(program, shared, rows=1)
    size = budget.launch_size(
        count, row_bytes, devices, has_host=has_host, saturating_rows=program.saturating_rows
    )
    # Rows are dealt out like cards, so that a short batch still uses every device.
    dealt = np.arange(size).reshape(-1, devices).T.ravel()
    answers = []
    for first in range(0, count, size):
        places = first + dealt
        padded = taken(rows, np.minimum(places, count - 1))
        solved = solve_batch(program, shared, padded, places < count, mesh, vectorised)
        in_order = np.argsort(dealt)[: count - first]
        answers.append(taken(jax.device_get(solved), in_order))
    return joined(answers)


def _one_by_one(program: Program, shared: object, rows: Any) -> Any:
    arguments = (taken(rows, index) for index in range(length_of(rows)))
    answers = [program.function(shared, argument, program.size) for argument in arguments]
    return stacked_rows(answers)


def _stacked_answers(program: Program, shared: object, rows: Any, budget: Budget) -> Any:
    """Answer the rows of a stacked pytree, in the way that the budget chooses."""
    if budget.takes_rows_alone(program, shared):
        return _one_by_one(program, shared, rows)
    if budget.uses_host(program, shared, length_of(rows)):
        return _in_numpy(program, shared, rows, budget)
    return _on_devices(program, shared, rows, budget)


def _answers(program: Program, shared: object, arguments: list[Any], budget: Budget) -> list[Any]:
    """Answer a list of arguments as one batch, and return an answer for each."""
    answers = _stacked_answers(program, shared, stacked_rows(arguments), budget)
    leaves, structure = jax.tree.flatten(answers)
    return [jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True)]


def _next_call(job: Any, answer: object, shared: object, budget: Budget) -> Call:
    """Send a job its answer, and return its next `Call`, or raise `StopIteration` if it ends.

    A `StackedCall` is a batch already, so it is answered at once and waits for no other job.
    """
    call = job.send(answer)
    while isinstance(call, StackedCall):
        rows = _stacked_answers(call.program, shared, call.rows, budget)
        call = job.send(rows)
    return call


class _Group(NamedTuple):
    """A group of calls can share a batch: they have one program and one structure of argument."""

    program: Program
    structure: jax.tree_util.PyTreeDef


def run_jobs(
    job: Callable[..., Job[Value] | StackedJob[Value]],
    shared: object,
    budget: Budget,
    inputs: Sequence[tuple],
    stop: threading.Event | None = None,
) -> list[Value]:
    """Run `job(shared, *arguments)` for each tuple of arguments, and return the jobs' values.

    Each round answers one group of calls as a batch, and runs those jobs on to their next calls.
    Once `stop` is set, the next round raises `CancelledError`.
    """

    def row_bytes(group: _Group) -> float:
        return group.program.bytes_needed(shared, group.program.size)

    jobs = [job(shared, *arguments) for arguments in inputs]
    job_values: list[Any] = [None] * len(jobs)
    # What to send to each job that can go on, by its index. A generator is started with `None`.
    answers: dict[int, list[Any] | None] = dict.fromkeys(range(len(jobs)))
    # The arguments of each job that waits, by the group of its call and then by its index.
    waiting: dict[_Group, dict[int, Sequence[object]]] = defaultdict(dict)
    with jax.enable_x64(True):  # a worker's thread or process may be in single precision
        while not (stop and stop.is_set()):
            for index, answer in answers.items():
                try:
                    call = _next_call(jobs[index], answer, shared, budget)
                except StopIteration as end:
                    job_values[index] = end.value
                else:
                    group = _Group(call.program, jax.tree.structure(call.arguments[0]))
                    waiting[group][index] = call.arguments
            if not waiting:
                return job_values
            # The smallest program goes first. Jobs move on to larger programs, whose batches
            # therefore fill while they wait.
            smallest = min(waiting, key=row_bytes)
            asked = waiting.pop(smallest)
            arguments = list(chain(*asked.values()))
            in_order = iter(_answers(smallest.program, shared, arguments, budget))
            answers = {index: list(islice(in_order, len(asked[index]))) for index in asked}
    raise CancelledError
