"""Carrying an orbit from one set of parameters to another, in steps that stay on its branch."""

from typing import NamedTuple

import numpy as np

from .._balance import adaptive, fourier
from .._balance.equations import Cycle
from .._balance.linear import memory_needed
from .._balance.problem import Point
from .._balance.solutions import Base
from .._model.system import DelaySystem
from .._status import RESULTS
from .batches import Call, Job, Program
from .plan import Plan
from .step import Landing, Trial, take_step

_LONGEST_STEP = 0.2  # as a relative change of the orbit
_SHORTEST_STEP = 2.0**-12  # as a share of the longest so far, or of what remains
_MOST_STEPS = 1000
_ON_THE_WAY = 5e-4  # the accuracy of orbits that are only stepping stones


class Seed(NamedTuple):
    """A solved orbit."""

    values: np.ndarray
    landing: Landing

    @property
    def cycle(self) -> Cycle:
        return self.landing.solution.point.cycle

    @property
    def harmonics(self) -> int:
        return fourier.harmonics_of(self.landing.solution.point.samples)

    @property
    def found(self) -> bool:
        return int(self.landing.solution.code) in adaptive.FOUND


def step_program(system: DelaySystem, harmonics: int) -> Program:
    size = memory_needed((*system.shape, 2 * harmonics + 1), len(system.wiring.sources))
    return Program(take_step, (harmonics,), size)


def _attempt(plan: Plan, trial: Trial, harmonics: int) -> Job[Seed]:
    count = 2 * harmonics + 1
    trial = trial._replace(point=trial.point.resampled(count), slopes=trial.slopes.resampled(count))
    return Seed(trial.end, (yield Call(step_program(plan.system, harmonics), trial)))


def solve_in_place(plan: Plan, values: np.ndarray, cycle: Cycle, harmonics: int) -> Job[Seed]:
    point = Point.of(cycle)
    flat = Point(*(np.zeros((len(values), *np.shape(part))) for part in point))
    return (yield from _attempt(plan, Trial(point, flat, values, values), harmonics))


def _resolved(plan: Plan, seed: Seed, tol: float) -> Job[Seed]:
    """The same orbit with as many more harmonics as `tol` needs, or as can help."""
    while True:
        estimate = seed.landing.solution.estimate
        if max(estimate.error, estimate.profile_error) <= tol:
            return seed
        larger = adaptive.more_harmonics(plan.system, seed.harmonics)
        if not larger or not adaptive.is_truncated(Base.of(seed.landing.solution)):
            return seed
        finer = yield from solve_in_place(plan, seed.values, seed.cycle, larger)
        if not finer.found:
            return seed
        seed = finer


def _economical(seed: Seed, tol: float) -> int:
    """Fewer harmonics, once the orbit has become smooth enough."""
    if seed.harmonics == fourier.HARMONICS[0]:
        return seed.harmonics
    needed = fourier.harmonics_needed(seed.cycle.samples, 0.1 * min(tol, _ON_THE_WAY))
    return min(seed.harmonics, fourier.round_up(needed))


def plant(plan: Plan, values: np.ndarray, cycle: Cycle) -> Job[Seed]:
    """A seed from an orbit that is already solved at these parameters."""
    harmonics = fourier.round_up(fourier.harmonics_of(cycle.samples))
    seed = yield from solve_in_place(plan, values, cycle, harmonics)
    return (yield from _resolved(plan, seed, min(plan.tol, _ON_THE_WAY))) if seed.found else seed


def walk(plan: Plan, first: Seed, target: np.ndarray) -> Job[Seed | RESULTS]:
    """Follows the straight line to `target`. Steps are shares of that line."""
    seed, line, harmonics = first, target - first.values, _economical(first, plan.tol)
    remaining, step, longest, code = 1.0, 1.0, 0.0, RESULTS.successful
    for _ in range(_MOST_STEPS):
        landing = seed.landing
        step = min(step, _LONGEST_STEP / max(np.abs(line) @ landing.speeds, 1e-300))
        step = remaining if step > 0.8 * remaining else step
        longest = longest or step / 64
        if step < _SHORTEST_STEP * min(longest, remaining):
            break
        values = target - (remaining - step) * line
        trial = Trial(landing.solution.point, landing.slopes, seed.values, values)
        landed = yield from _attempt(plan, trial, harmonics)
        code = RESULTS(int(landed.landing.solution.code))
        if code == RESULTS.invalid_delay and step == remaining:
            return code
        if not (landed.found and landed.landing.smooth):
            step /= 3
        elif step == remaining:
            return (yield from _resolved(plan, landed, min(plan.tol, _ON_THE_WAY)))
        else:
            seed = yield from _resolved(plan, landed, _ON_THE_WAY)
            harmonics, longest = seed.harmonics, max(longest, step)
            remaining, step = remaining - step, 1.7 * step
    return _why_stuck(first, seed, code)


def _why_stuck(first: Seed, last: Seed, code: RESULTS) -> RESULTS:
    if code in (RESULTS.not_finite, RESULTS.invalid_delay, RESULTS.steady_state):
        return code
    before, after = (np.ptp(seed.cycle.samples, axis=-1) for seed in (first, last))
    return RESULTS.steady_state if np.all(after <= 0.2 * before) else RESULTS.orbit_lost
