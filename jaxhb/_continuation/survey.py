"""The work along a branch or a curve: follow it, take its spectra, locate its zeros."""

import abc
import bisect
import dataclasses
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import numpy as np

from .._discretisation.metric import Metric
from .._discretisation.point import Point
from .._model.equations import Model
from .._newton.newton import largest_batch
from .._newton.problem import Family
from .._newton.solution import Solution
from .._numerics.batching import grouped
from .._reporting.status import RESULTS, Interrupted, Monitor
from .._solutions.results import Equilibrium, Orbit, as_result
from .._spectra.exponents import Exponents
from . import zeros
from .arc import Arc, batch_key, take_together
from .ends import End, EndDetector
from .follow import Follower
from .spectra import AnalysedPoint, Spectra, Wanted, spectra_together
from .step_control import Bounds, StepLimits
from .test_functions import TestFunction, Zero, flipped_intervals, test_functions

if TYPE_CHECKING:
    from concurrent.futures import Executor, Future

# One job of the executor takes so many spectra. The numbers are fixed, so that results do not
# depend on the executor.
_RUN = 6
_BATCHED_RUNS = 32, 128  # the least and the most, where the spectra are computed as a batch
_HALVINGS = 7  # of a step that may hide zeros
_SURE_HALVINGS = 25  # of a step that does hide zeros

# The two halves of a branch, and its two ends, have these indices.
_BACKWARD = 0
_FORWARD = 1

Result = TypeVar("Result")


@dataclasses.dataclass
class ContinuationTask:
    """A task says which equations to follow, in which metric, and within which limits."""

    model: Model
    family: Family
    metric: Metric
    bounds: Bounds
    limits: StepLimits

    def result(self, solution: Solution) -> Orbit | Equilibrium:
        """Present a solution to users, with a model that has the solution's parameters."""
        model = self.model
        parameter_values = solution.point.parameter_values
        for parameter, value in zip(self.family.parameters, parameter_values, strict=True):
            model = parameter.set(model, float(value))
        return as_result(model, self.family.system, solution)


class _Coverage:
    """The coverage tells a monitor what percentage of the range a branch has covered."""

    def __init__(self, task: ContinuationTask, start: Solution, monitor: Monitor) -> None:
        lo, hi = task.bounds
        self.monitor = monitor
        self.in_model = task.family.in_model
        self.ranges = np.atleast_1d(hi - lo)[self.in_model]
        self.lowest = self.highest = start.point.parameter_values[self.in_model]
        self.percentage = 0

    def extend_to(self, point: Point) -> None:
        parameter_values = point.parameter_values[self.in_model]
        self.lowest = np.minimum(self.lowest, parameter_values)
        self.highest = np.maximum(self.highest, parameter_values)
        percentage = round(100 * ((self.highest - self.lowest) / self.ranges).max())
        note = f"{point.parameters[-1]} = {point.last_parameter:.5g}"
        self.monitor.advance(percentage - self.percentage, note)
        self.percentage = percentage


class _Step(NamedTuple):
    """A step joins two neighbouring points of a piece."""

    number: int  # the index of its first point
    first: AnalysedPoint
    last: AnalysedPoint
    arc: Arc

    @classmethod
    def of(cls, metric: Metric, points: list[AnalysedPoint], number: int) -> "_Step":
        first, last = points[number : number + 2]
        return cls(number, first, last, Arc.local(metric, first.solution, last.solution))


class Survey(abc.ABC, Generic[Result]):
    """A survey follows a branch both ways, computes its spectra, and locates its bifurcations.

    The survey holds all that has been computed so far, so that an interruption loses nothing.
    A subclass says where the branch ends and how its result is collected, and may add test
    functions.

    Attributes:
        halves: The solutions of the backward and the forward half, each outwards from the start.
        ends: Why each half stopped.
        joined: Whether the two halves start from the same solution.
        waiting: The solutions whose spectra have not been started.
        runs: The jobs that compute spectra. Each returns how many it has computed.
        analysed: The points whose spectra are known, by the `id` of the solution's `Point`.
        pieces: The whole branch in order. It has two pieces if a junction parts its halves.
        zeros: The zeros of the test functions in each piece.
    """

    def __init__(self, task: ContinuationTask, executor: "Executor", monitor: Monitor) -> None:
        self.task = task
        self.executor = executor
        self.monitor = monitor
        self.family = task.family
        self.metric = task.metric
        self.spectra = self._spectra()
        self.waiting: list[Solution] = []
        self.runs: list[Future[int]] = []
        self.analysed: dict[int, AnalysedPoint] = {}
        self.pieces: list[list[AnalysedPoint]] = []
        self.zeros: list[list[Zero]] = []

    def build(self, backward: Solution | End, forward: Solution, length: float) -> Result:
        """Do the whole survey, and return its result.

        Args:
            backward: The start of the backward half: `forward` reversed, or a solution across a
                junction. If there is no such half, the end that takes its place.
            forward: The start of the forward half.
            length: The length of the first step of each half, in the metric.
        """
        unfinished = End("interrupted", forward.point.last_parameter, RESULTS.interrupted)
        self.joined = isinstance(backward, Solution) and backward.point is forward.point
        self.halves = [[backward] if isinstance(backward, Solution) else [], [forward]]
        self.ends = [backward if isinstance(backward, End) else unfinished, unfinished]
        try:
            self.spectra.expect_range(forward, self.task.bounds)
            self._follow(length)
            self._analyse()
            self._locate()
        except KeyboardInterrupt:
            raise Interrupted(self._collect(RESULTS.interrupted)) from None
        return self._collect(RESULTS.successful)

    @abc.abstractmethod
    def _end_detector(self, start: Solution) -> EndDetector:
        """Make the end detector for the half that has this start."""

    @abc.abstractmethod
    def _collect(self, code: RESULTS) -> Result:
        """Make the result from what has been computed so far."""

    def _status(self, code: RESULTS, point_results: Iterable[int]) -> np.int64:
        """Return the first fault: of the whole, of a bifurcation, of an end or of a point."""
        codes: list[int] = [code]
        if any(not zero.resolved for of_piece in self.zeros for zero in of_piece):
            codes.append(RESULTS.bifurcation_unresolved)
        codes.extend(end.result for end in self.ends)
        codes.extend(point_results)
        faults = (candidate for candidate in codes if candidate != RESULTS.successful)
        return np.int64(next(faults, RESULTS.successful))

    def _spectra(self) -> Spectra:
        return Spectra(self.family, self.metric.unit)

    def _tests(self, points: list[AnalysedPoint]) -> list[TestFunction]:
        """List the test functions to watch along one piece."""
        return test_functions(points)

    def _follow(self, length: float) -> None:
        """Follow the forward half, and then the backward half unless the branch has closed."""
        self.monitor.begin("Following", 100, "of the range")
        coverage = _Coverage(self.task, self.halves[_FORWARD][0], self.monitor)
        self._follow_half(_FORWARD, length, coverage)
        if self.ends[_FORWARD].reason == "closed-loop":
            self.ends[_BACKWARD] = self.ends[_FORWARD]
            if not self.joined:
                self.halves[_BACKWARD] = []
        elif self.halves[_BACKWARD]:
            self._follow_half(_BACKWARD, length, coverage)

    def _follow_half(self, side: int, length: float, coverage: _Coverage) -> None:
        """Follow one half to its end, and start the spectra of its orbits on the way."""
        half = self.halves[side]
        start = half[0]
        detector = self._end_detector(start)
        follower = Follower(
            self.family, self.metric, start, self.task.bounds, detector, length, self.task.limits
        )
        if side == _FORWARD or not self.joined:
            self.waiting.append(start)
        for solution in follower:
            half.append(solution)
            self.waiting.append(solution)
            # Steady states are quickly followed, and best sized for all at once.
            if len(self.waiting) >= self._run_length() and not solution.point.is_steady:
                self._start_run()
            # An interruption would leave this as the end.
            self.ends[side] = follower.end._replace(value=solution.point.last_parameter)
            coverage.extend_to(solution.point)
        self.ends[side] = follower.end
        self.metric = follower.metric

    def _run_length(self) -> int:
        """Choose how many spectra the next job takes. Small solutions make the longest batches."""
        first = self.waiting[0]
        if not self.spectra.takes_batches(first):
            return _RUN
        return int(np.clip(largest_batch(first.point), *_BATCHED_RUNS))

    def _start_run(self) -> None:
        """Hand the executor the spectra of the first solutions that are waiting."""
        solutions = self.waiting[: self._run_length()]
        del self.waiting[: len(solutions)]
        spectra = self.spectra.copy()

        def run() -> int:
            for point in spectra.along(solutions):
                self.analysed[id(point.solution.point)] = point
            return len(solutions)

        self.runs.append(self.executor.submit(run))

    def _followed(self) -> list[list[AnalysedPoint]]:
        """Arrange the solutions so far into pieces, in order, with the spectra that are known."""
        backward = [solution.reversed() for solution in reversed(self.halves[_BACKWARD])]
        forward = self.halves[_FORWARD]
        pieces = [backward[:-1] + forward] if self.joined else [backward, forward]
        blank = Exponents.blank(self.family.system.symmetry.modes, 1, RESULTS.interrupted)

        def with_spectrum(solution: Solution) -> AnalysedPoint:
            point = self.analysed.get(id(solution.point), AnalysedPoint(solution, blank))
            return point._replace(solution=solution)  # whose tangent may have been reversed

        return [[with_spectrum(solution) for solution in piece] for piece in pieces if piece]

    def _analyse(self) -> None:
        """Finish the spectra, set the `pieces`, and add points wherever a step may hide zeros."""
        self.spectra.expect(self.waiting)
        while self.waiting:
            self._start_run()
        point_count = sum(len(piece) for piece in self._followed())
        self.monitor.begin("Stability", point_count, "points")
        for run in self.runs:
            self.monitor.advance(run.result())
        self.pieces = self._followed()
        for points in self.pieces:
            self._halve(points, self._suspicious, _HALVINGS)
            self._halve(points, flipped_intervals, _SURE_HALVINGS)

    def _suspicious(self, points: list[AnalysedPoint]) -> list[int]:
        return zeros.suspicious_intervals(points, self._tests(points), self.metric)

    def _halve(
        self,
        points: list[AnalysedPoint],
        intervals_of: Callable[[list[AnalysedPoint]], list[int]],
        rounds: int,
    ) -> None:
        """Insert a point into each step that `intervals_of` lists, for at most so many rounds.

        A step has the index of its first point. The rounds stop once no step takes a point.
        """
        for _ in range(rounds):
            intervals = intervals_of(points)
            self.monitor.begin("Narrow features", len(intervals), "steps")
            steps = [_Step.of(self.metric, points, index) for index in intervals]
            batches = grouped(steps, lambda step: batch_key(self.family, step.arc))
            midpoints: dict[int, AnalysedPoint] = {}
            for of_batch in self.executor.map(self._midpoints, batches):
                midpoints |= of_batch
            self.monitor.advance(len(intervals))
            if not midpoints:
                return
            # Inserting from the far end leaves the earlier indices valid.
            for index in sorted(midpoints, reverse=True):
                points.insert(index + 1, midpoints[index])

    def _midpoints(self, steps: list[_Step]) -> dict[int, AnalysedPoint]:
        """Analyse the solution half way along each step, by the step's index, if it meets `tol`."""
        solutions = take_together(self.family, [step.arc.trial(0.5) for step in steps])
        wanted = {
            step.number: Wanted(self.spectra.between(step.first, step.last), solution)
            for step, solution in zip(steps, solutions, strict=True)
            if solution.code == RESULTS.successful and step.arc.holds(solution, 0.5)
        }
        points = spectra_together(list(wanted.values()))
        return dict(zip(wanted, points, strict=True))

    def _brackets(self, points: list[AnalysedPoint]) -> zeros.Brackets:
        """Bracket the changes of sign that are to be located in one piece."""
        return zeros.brackets(points, self._tests(points))

    def _locate(self) -> None:
        """Fill in the `zeros` of each piece, one at a time as they are located."""
        for points in self.pieces:
            of_piece: list[Zero] = []
            self.zeros.append(of_piece)
            brackets = self._brackets(points)
            self.monitor.begin("Bifurcations", len(brackets), "brackets")
            located = zeros.locate(points, brackets, self.metric, self.spectra, self.executor)
            for zero, finishes_bracket in located:
                if zero:
                    bisect.insort(of_piece, zero, key=lambda other: (other.first, other.last))
                self.monitor.advance(1 if finishes_bracket else 0)
