"""From the start of a branch to a `Branch`: follow it, take its spectra, locate its crossings."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from .._model.checks import usable_cores
from .._stability.floquet import nothing
from .._stability.spectrum import is_stable, leading_errors_of, leading_of
from .._status import RESULTS, Interrupted
from . import crossings
from .branch import Bifurcation, Branch, as_result
from .crossings import Crossing
from .curve import Arc, Corrector, Metric, Station
from .describe import describe
from .ends import End
from .follow import Follower
from .survey import Reading, Surveyor

_RUN = 6  # stations that one thread surveys in a row; fixed, so results do not depend on threads
_HALVINGS = 7  # of a step that may hide crossings
_SURE_HALVINGS = 25  # of one that does
_SMALL = 1000  # unknowns, up to which a factorisation gains little from threads


class _Pool(ThreadPoolExecutor):
    """Compiled code releases the interpreter, so threads do use the other cores."""

    def submit(self, function: Callable, /, *args: Any, **kwargs: Any) -> Future:
        def call() -> Any:
            with jax.enable_x64(True):  # the caller may have set it for its own thread only
                return function(*args, **kwargs)

        return super().submit(call)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _one_blas_thread(wanted: bool) -> Any:
    """OpenBLAS's idle threads spin, and would take the cores from ours."""
    return _thread_pools().limit(limits=1, user_api="blas") if wanted else contextlib.nullcontext()


class Tracer:
    """Holds what has been computed so far, so that an interruption loses nothing."""

    def __init__(
        self,
        model: Any,
        wave: int | None,
        correct: Corrector,
        metric: Metric,
        bounds: tuple[float, float],
        max_points: int | None,
    ) -> None:
        self.model, self.wave, self.correct, self.metric = model, wave, correct, metric
        self.bounds, self.max_points = bounds, max_points
        self.survey = Surveyor(correct)
        self.pool = _Pool(min(usable_cores(), 8 if correct.system.wiring.nodes < 100 else 2))
        self.waiting: list[Station] = []  # for their spectra to be started
        self.runs: list[Future[int]] = []
        self.surveyed: dict[int, Reading] = {}  # by the identity of the solution
        self.halves: list[list[Station]] = []
        self.ends: list[End] = []
        self.readings: list[list[Reading]] = []  # for each piece with no junction inside
        self.crossings: list[tuple[int, Crossing]] = []

    def trace(
        self, backward: Station | End, forward: Station, *, step: float = 0.02, progress: bool
    ) -> Branch:
        """`backward` is `forward` reversed, a station across a junction, or an end."""
        from tqdm.auto import tqdm  # importing it can print a warning in a notebook

        self.joined = isinstance(backward, Station) and backward.solution is forward.solution
        self.survey.expect(forward, self.bounds)
        try:
            bar = tqdm(desc="Following", unit=" points", disable=not progress, leave=False)
            with bar, _one_blas_thread(forward.point.samples.size <= _SMALL):
                self._follow(backward, forward, step, bar)
                self._survey(bar)
                self._locate(bar)
        except KeyboardInterrupt:
            raise Interrupted(self._branch(RESULTS.interrupted)) from None
        finally:
            self.pool.shutdown(cancel_futures=True)
        return self._branch(RESULTS.successful)

    def _follow(self, backward: Station | End, forward: Station, step: float, bar: Any) -> None:
        self.halves = [[backward] if isinstance(backward, Station) else [], [forward]]
        unfinished = End("interrupted", forward.value, RESULTS.interrupted)
        self.ends = [backward if isinstance(backward, End) else unfinished, unfinished]
        for side in (1, 0):
            half = self.halves[side]
            if not half:
                continue
            follower = Follower(
                self.correct,
                self.metric,
                half[0],
                self.bounds,
                self.survey.crosses,
                step,
                self.max_points,
            )
            if side or not self.joined:
                self.waiting.append(half[0])
            for station in follower:
                half.append(station)
                self.waiting.append(station)
                # Steady states are quickly followed, and best sized for all at once.
                if len(self.waiting) >= _RUN and station.resolution > 1:
                    self._start_run()
                self.ends[side] = unfinished._replace(value=station.value)
                bar.set_postfix_str(f"{self.correct.parameter.name} = {station.value:.5g}", False)
                bar.update()
            self.ends[side], self.metric = follower.end, follower.metric
            if follower.end.reason == "closed-loop" and side:
                self.ends[0], self.halves[0] = follower.end, self.halves[0] * self.joined
                return

    def _pieces(self) -> list[list[Station]]:
        back = [station.reversed() for station in reversed(self.halves[0])]
        pieces = [back[:-1] + self.halves[1]] if self.joined else [back, self.halves[1]]
        return [piece for piece in pieces if piece]

    def _start_run(self) -> None:
        """Takes the spectra of the next few stations on another thread."""
        stations, self.waiting = self.waiting[:_RUN], self.waiting[_RUN:]
        survey = self.survey.copy()

        def run() -> int:
            for station in stations:
                self.surveyed[id(station.solution)] = survey(station)
            return len(stations)

        self.runs.append(self.pool.submit(run))

    def _reading(self, station: Station) -> Reading:
        if known := self.surveyed.get(id(station.solution)):
            return known._replace(station=station)
        return Reading(station, nothing(self.correct.system, 1, RESULTS.interrupted), [])

    def _survey(self, bar: Any) -> None:
        pieces = self._pieces()
        self.survey.size_for(self.waiting)
        while self.waiting:
            self._start_run()
        _restart(bar, "Stability", sum(map(len, pieces)))
        for run in self.runs:
            bar.update(run.result())
        self.readings = [list(map(self._reading, piece)) for piece in pieces]
        for readings in self.readings:
            for _ in range(_HALVINGS):
                self._halve(readings, crossings.suspicious(readings, self.metric), bar)
            for _ in range(_SURE_HALVINGS):
                if not self._halve(readings, crossings.flipped(readings), bar):
                    break
        self._trim()

    def _halve(self, readings: list[Reading], intervals: list[int], bar: Any) -> bool:
        """Puts a reading into each interval where it can, and says whether it could in any."""

        def middle(index: int) -> Reading | None:
            ends = readings[index].station, readings[index + 1].station
            metric = self.metric.between(*ends)
            station = self.correct.on(metric, Arc.between(metric, *ends), 0.5)
            solved = station and station.solution.code == RESULTS.successful
            return self.survey.copy()(station) if solved else None  # type: ignore[arg-type]

        bar.total += len(intervals)
        added = list(self.pool.map(middle, intervals))
        bar.update(len(intervals))
        for index, reading in reversed(list(zip(intervals, added, strict=True))):
            if reading is not None:
                readings.insert(index + 1, reading)
        return any(added)

    def _trim(self) -> None:
        """Drops the last points before a junction if they are too near it to have a stability."""
        for side, end in zip((0, -1), self.ends, strict=True):
            readings = self.readings[side]
            for _ in range(2 * (end.reason in ("hopf", "joined-branch"))):
                inner = 1 if side == 0 else -2
                if len(readings) > 3 and is_stable(readings[inner].found) > is_stable(
                    readings[side].found
                ):
                    ladders = readings[side].ladders
                    if all(ladder.sign(0) <= 0 for ladder in ladders):
                        del readings[side]

    def _locate(self, bar: Any) -> None:
        def key(bracket: crossings.Bracket) -> tuple:
            return bracket.first, bracket.last, bracket.family

        tasks = [
            (piece, list(together))
            for piece, readings in enumerate(self.readings)
            for _, together in itertools.groupby(sorted(crossings.brackets(readings), key=key), key)
        ]

        def work(task: tuple[int, list]) -> list[tuple[int, Crossing]]:
            found = crossings.locate(
                self.readings[task[0]], task[1], self.metric, self.survey.copy()
            )
            return [(task[0], crossing) for crossing in found]

        _restart(bar, "Bifurcations", len(tasks))
        for found in self.pool.map(work, tasks):
            self.crossings.extend(found)
            bar.update()

    def _result(self, station: Station) -> Any:
        model = self.correct.parameter.set(self.model, station.value)
        return as_result(model, self.wave, station.solution, self.correct.system)

    def _bifurcations(self) -> Iterator[Bifurcation]:
        offset = 0
        for piece, readings in enumerate(self.readings):
            located = [crossing for owner, crossing in self.crossings if owner == piece]
            yield from describe(located, readings, offset, self.correct, self._result)
            offset += len(readings)

    def _branch(self, code: RESULTS) -> Branch:
        readings = [reading for piece in self.readings for reading in piece]
        if not readings:
            readings = [self._reading(station) for piece in self._pieces() for station in piece]
        stations, spectra = [r.station for r in readings], [r.found for r in readings]
        results = np.array([int(found.code) for found in spectra])
        faults = [code, *(end.result for end in self.ends), *results]
        own_errors = [station.solution.estimate.error for station in stations]
        return Branch(
            parameter=self.correct.parameter.name,
            values=np.array([station.value for station in stations]),
            solutions=tuple(map(self._result, stations)),
            _tangents=tuple(station.tangent for station in stations),
            leading=np.array([leading_of(found) for found in spectra]),
            stable=np.array([is_stable(found) for found in spectra]),
            errors=np.maximum(own_errors, [leading_errors_of(found).max() for found in spectra]),
            point_results=results,
            bifurcations=tuple(self._bifurcations()),
            ends=(self.ends[0].reason, self.ends[1].reason),
            end_values=(self.ends[0].value, self.ends[1].value),
            tol=self.correct.tol,
            _code=np.int64(next(filter(None, faults), 0)),
        )


def _restart(bar: Any, name: str, total: int) -> None:
    bar.set_description_str(name, False)
    bar.set_postfix_str("", False)
    bar.reset(total)
    bar.total = total
