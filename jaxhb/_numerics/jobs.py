"""Adaptive work that can be done alone or in batches.

A *job* is a generator that yields a `Call` whenever it needs numerical steps, and is sent their
answers. It decides on its own step sizes and refinements, so its result is the same whether its
calls are answered one by one, as here, or together with those of other jobs, as in a sweep.
"""

import dataclasses
import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

Value = TypeVar("Value")


@dataclasses.dataclass(frozen=True)
class Program:
    """A program is a numerical step, with what a scheduler must know to run it in batches.

    Calls of equal programs have arguments of equal shapes, so they can share a batch. Each argument
    is one *row* of that batch, and `shared` is what all rows have in common, such as the system.

    Attributes:
        function: The step, which is called as `function(shared, argument, size)`.
        size: What fixes the shapes, such as a basis or the sizes of a spectrum. It is static.
        bytes_needed: `bytes_needed(shared, size)` is the memory for one row. That depends on the
            device, so it is asked where the rows will run.
        suits_host: `suits_host(shared, size)` tells whether the step takes a `host_batch.Batch`,
            and gains by it.
        takes_rows_alone: `takes_rows_alone(shared)` tells whether the step can be neither batched
            nor traced without great cost.
        has_large_rows: `has_large_rows(shared, size)` tells whether NumPy takes one row about as
            quickly as compiled code would.
        saturating_rows: So many rows keep an accelerator busy. A longer launch costs more in
            proportion, even where its further rows are only padding.
    """

    function: Callable
    size: Any
    bytes_needed: Callable
    suits_host: Callable | None = None
    takes_rows_alone: Callable[[Any], bool] | None = None
    has_large_rows: Callable | None = None
    saturating_rows: float = math.inf


class Call(NamedTuple):
    """A call asks for a program's answer to each of several independent arguments."""

    program: Program
    arguments: Sequence[object]


class StackedCall(NamedTuple):
    """A stacked call holds its arguments as the rows of one tree, and is answered in that form.

    So no row costs any time in Python.
    """

    program: Program
    rows: Any  # a pytree whose leaves have a first axis for the arguments


Job = Generator[Call, Iterable[Any], Value]
# Each call of a stacked job is a batch in itself, so the job waits for no other.
StackedJob = Generator[StackedCall, Any, Value]


def run_alone(job: Job[Value], shared: object) -> Value:
    """Run one job to its end, and return its value. An answer is computed only if it is read."""

    def answers(call: Call) -> Iterator[Any]:
        program = call.program
        return (program.function(shared, argument, program.size) for argument in call.arguments)

    try:
        call = next(job)
        while True:
            call = job.send(answers(call))
    except StopIteration as end:
        return end.value


class Pending(Protocol):
    """A pending task is a future, whose result lists the values of its jobs once they end."""

    def done(self) -> bool: ...

    def result(self) -> list[Any]: ...


class Scheduler(Protocol):
    """A scheduler runs `job(shared, *arguments)` for many tuples of arguments, in batches."""

    @property
    def count(self) -> int:
        """The count is the number of tasks that can run at once."""

    def batch(self, program: Program) -> int:
        """Return the most rows of a program that one task solves at once."""

    def submit(self, job: Callable[..., Job | StackedJob], inputs: list[tuple]) -> Pending:
        """Start one task, which runs the job for each tuple of arguments."""

    def map(
        self, job: Callable[..., Job[Value] | StackedJob[Value]], inputs: list[tuple]
    ) -> Iterator[Value]:
        """Share the inputs out among tasks now, and return an iterator that awaits the values."""
