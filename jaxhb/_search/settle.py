"""From a simulation to an orbit: wait for a near return, then hand over to Newton's method."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._balance import fourier
from .._balance.equations import Cycle
from .._balance.linear import is_dense
from .._balance.newton import Solution
from .._model.checks import delays_of
from .._model.system import DelaySystem
from .._simulation.recurrence import Recurrence
from .._simulation.stepping import Stretch, stretches
from .._simulation.tolerance import RIPPLE
from .._status import RESULTS

_SETTLED = 1e-5  # a return this close shows that the simulation has reached the orbit
_NEAR = 0.1
_MOST_CYCLES = 32  # in a lap that has not settled; a longer one is dear to try, and likely a torus
_TIGHT, _LOOSE = 1e-8, 1e-5  # `rtol` for a small system and for a large one
_WINDOW = 6000  # steps in which to look for a return
_MAX_STEPS = 150_000
_MAX_WORK = 6e7  # steps times taps
_MAX_VALUES = 3e7


class Return(NamedTuple):
    cycle: Cycle  # the last lap
    distance: float  # from the lap before, relative to the size of the oscillation
    approaching: bool


def returns(signal: Callable, start: float, end: float, steps: int) -> Iterator[Return]:
    """The laps after which a signal nearly repeats, shortest first.

    It takes times, and perhaps some nodes, and gives states of shape (time, nodes, dim).
    """
    values = signal(np.linspace(start, end, min(2 * steps + 64, 4096)))
    ranges = np.ptp(values, axis=0).max(axis=0)
    moving = ranges > 1e-7 * np.abs(values).max(axis=(0, 1)) + 1e-13 * ranges.max()
    if not moving.any():
        return
    weights = np.divide(1, ranges, out=np.zeros_like(ranges), where=moving)
    watched = slice(None, None, math.ceil(values.shape[1] / 32))
    watch: Any = lambda times: signal(times, watched) * weights  # noqa: E731
    recurrence = Recurrence(watch, start, end, max(4 * steps, 2048))
    for rough in recurrence.near_returns()[:16]:
        laps = (end - start) / rough
        lag, distance = recurrence.match(rough, max(0, 1 - 2 / laps), 1)
        early = recurrence.match(rough, 0, min(1, 2 / laps))[1]
        count = int(np.clip(16 * steps / laps, 512, 16384)) | 1
        lap = signal(end - lag + lag * np.arange(count + 1) / count)
        # Spreading the gap over the lap keeps it out of the high harmonics.
        closed = lap - np.linspace(0, 1, count + 1)[:, None, None] * (lap[-1] - lap[0])
        # A dying oscillation repeats closely only when measured against its earlier size.
        share = np.clip((np.ptp(lap, axis=0) * weights).max(), 1e-300, 1)
        cycle = Cycle(np.moveaxis(closed[:-1], 0, -1), lag)
        yield Return(cycle, distance / share, distance < early)


def _hermite(ts: np.ndarray, ys: np.ndarray, rates: np.ndarray) -> Callable:
    """Importing SciPy's would take longer than most searches do."""

    def signal(times: np.ndarray, nodes: Any = slice(None)) -> np.ndarray:
        values, slopes = ys[:, nodes], rates[:, nodes]
        step = np.searchsorted(ts, times).clip(1, len(ts) - 1) - 1
        width = (ts[step + 1] - ts[step])[:, None, None]
        share = (times - ts[step])[:, None, None] / width
        rise = values[step + 1] - values[step]
        early, late = width * slopes[step] - rise, width * slopes[step + 1] - rise
        return values[step] + share * (rise + (1 - share) * ((1 - share) * early - share * late))

    return signal


def _cycles_in(lap: Cycle) -> int:
    """The harmonic that is strongest."""
    return 1 + int(np.abs(fourier.coefficients(lap.samples))[..., 1:].sum(axis=(0, 1)).argmax())


def _hardly_swings(ys: np.ndarray) -> bool:
    return bool(np.diff(ys > ys.mean(axis=0), axis=0).sum(axis=0).max() < 8)


def _drifts(ts: np.ndarray, ys: np.ndarray) -> bool:
    """Whether some component moves on at a steady mean rate, as a phase does."""
    marks = np.searchsorted(ts, np.linspace(ts[0], ts[-1], 4)).clip(max=len(ts) - 1)
    if len(set(marks)) < 4:
        return False
    speeds = np.diff(ys[marks], axis=0) / np.diff(ts[marks])[:, None, None]
    far = np.abs(ys[-1] - ys[0]) > 0.9 * np.ptp(ys, axis=0)
    return bool(np.any(far & (np.ptp(speeds, axis=0) < 0.1 * np.abs(speeds).min(axis=0))))


def settle(
    system: DelaySystem,
    start: np.ndarray,
    polish: Callable[[Cycle], Solution | None],
    attracts: Callable[[Solution], bool],
    patience: float,
    rtol: float | None = None,
) -> Solution | RESULTS:
    """Simulates from a constant history until it is clear which orbit it tends to, if any.

    Slow modes make the last digits expensive, so Newton's method takes over as soon as it can. It
    could then land on an unstable orbit that the simulation only passes, which `attracts` tests.
    `patience` is the share of the usual limit on steps to allow.
    """
    size, taps = math.prod(system.shape), len(system.wiring.sources)
    cheap = is_dense((*system.shape, 225))
    limit = max(4000, patience * min(_MAX_STEPS, _MAX_WORK / (taps + size), _MAX_VALUES / size))
    kept: list[Stretch] = []
    closest_failure = np.inf
    steps, next_look, last_range = 0, 500.0, np.inf
    rtol = rtol or (_TIGHT if cheap else _LOOSE)
    longest_delay = np.max(np.asarray(delays_of(system)), initial=0)
    for stretch in stretches(system, start, rtol=rtol):
        if stretch.result != RESULTS.successful:
            return stretch.result
        kept.append(stretch)
        steps += len(stretch.ts)
        if steps < min(next_look, limit):
            continue
        ts, ys, rates = (
            np.concatenate(part)[-(steps // 2) :] for part in list(zip(*kept, strict=True))[:3]
        )
        kept, next_look = [stretch._replace(ts=ts, ys=ys, rates=rates)], 1.5 * steps
        window = slice(-max(_WINDOW, steps // 8), None)
        ripple = RIPPLE * stretch.allowed
        if np.all(np.ptp(ys[window], axis=0) <= ripple) and np.ptp(ts[window]) > longest_delay:
            if rtol > _TIGHT:  # so large a ripple could hide a small oscillation
                return settle(system, start, polish, attracts, patience, _TIGHT)
            return RESULTS.steady_state
        # A stiff model takes so many steps in a period that the last look needs all that are kept.
        since = ts[0] if steps >= limit and _hardly_swings(ys[window]) else ts[window][0]
        laps = returns(_hermite(ts, ys, rates), since, ts[-1], len(ts[window]))
        found = [lap for lap in laps if np.any(np.ptp(lap.cycle.samples, axis=-1) > ripple)]
        settled = [lap for lap in found if lap.distance < _SETTLED][:1]
        near = [lap for lap in found if lap.distance < _NEAR and lap.approaching]
        # A torus has near returns without end, so each must be much closer than the last to fail.
        near = [lap for lap in near if lap.distance < closest_failure / 2]
        near = [lap for lap in near if _cycles_in(lap.cycle) <= _MOST_CYCLES]
        impatient = not cheap or steps > _WINDOW
        for lap in settled or near[: int(impatient)]:
            solution = polish(lap.cycle)
            if solution is not None and (settled or attracts(solution)):
                return solution
            if settled and closest_failure < _SETTLED:
                return RESULTS.newton_failed  # twice, on motion that is plainly periodic
            closest_failure = lap.distance
        if steps >= limit:
            break
        last_range = np.ptp(ys[window], axis=0).max()
    if _drifts(ts, ys):
        return RESULTS.drifting
    growth = np.ptp(ys[window], axis=0).max() / last_range
    if growth < 0.5:
        return RESULTS.steady_state
    if 1e3 < growth < np.inf:
        return RESULTS.blow_up
    return RESULTS.too_many_steps if _hardly_swings(ys) else RESULTS.not_periodic
