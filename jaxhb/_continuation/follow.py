"""Pseudo-arclength continuation in one direction, until the branch ends.

Where it can, the follower looks ahead along a skeleton, and solves many points as one batch. Each
of them must pass the same tests as a single step. One that is a little too far gets another point
halfway before it, and where one still fails, single steps take over.
A step that has jumped to another branch is taken again, shorter.

Source: Keller, Numerical solution of bifurcation and nonlinear eigenvalue problems (1977).
"""

import collections
import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from .._discretisation.metric import Metric
from .._newton import adaptive
from .._newton.problem import Family
from .._newton.solution import Solution
from .._newton.step import Trial
from .._numerics.jobs import run_alone
from .._reporting.status import FAULTS_OF_THE_MODEL, RESULTS
from .arc import Arc, take, take_together, takes_batches
from .continuity import TINY_STEP, has_jumped
from .ends import End, EndDetector, Ending
from .skeleton import trials_ahead
from .step_control import (
    DEFAULT_LIMITS,
    FIRST_STEP,
    RETREAT,
    Bounds,
    StepControl,
    StepLimits,
    Verdict,
)

MAX_HARMONICS = 1012  # to which refinement may take an orbit on a branch
ON_BOUND = 1e-13  # of its size and its range: a parameter this near to a bound is on the bound
_FEW_HARMONICS = 100  # smaller bases are passed quickly, since each would compile a spectrum
_SMALLEST_BATCH = 4  # fewer points do not repay a batch
_FIRST_BATCH = 24  # points in the first batch of a branch
_LARGEST_BATCH = 48  # points in any batch
_WORTH_HALVING = 1.7  # a step that exceeds its limits by more is unlikely to pass when halved
_SPACING_SLACK = 1.3  # the factor by which a batch may exceed the spacing, which changes on the way


class Follower:
    """A follower steps along a branch in the direction of the tangent at `start`.

    Iterating over it gives the solutions after `start`, and then `end` says why they stopped.
    In every method, `here` is the last solution so far, `before` is the one that precedes it, and
    `new` is a candidate for the next.
    """

    def __init__(
        self,
        family: Family,
        metric: Metric,
        start: Solution,
        bounds: Bounds,
        ends: EndDetector | None = None,
        length: float = FIRST_STEP,
        limits: StepLimits = DEFAULT_LIMITS,
    ) -> None:
        self.family = family
        self.control = StepControl(family, metric, start, bounds, limits, length)
        self.ends = ends or EndDetector(family, metric, start)
        most_harmonics = max(MAX_HARMONICS, start.point.basis.harmonics)
        self.accuracy = adaptive.Accuracy(family.tol, math.inf, most_harmonics, _FEW_HARMONICS)
        self.end = End("interrupted", start.point.last_parameter, RESULTS.interrupted)
        # The points of a batch wait here, solved but not yet tested.
        self._batch: collections.deque[tuple[Trial, Solution]] = collections.deque()
        self._next_batch_size = _FIRST_BATCH

    @property
    def metric(self) -> Metric:
        return self.control.metric

    def __iter__(self) -> Iterator[Solution]:
        control = self.control
        before = None
        here = control.start
        count = 0
        while count < control.limits.most_points and not self._leaves_range(here):
            control.widen_metric(here)
            self.ends.metric = self.metric
            new = self._from_batch(before, here) or self._single_step(before, here)
            if isinstance(new, RESULTS):
                yield from self._finish(self.ends.lost(here, new))
                return
            if ending := self.ends.within(here, new, may_close=count > 2):
                yield from self._finish(ending)
                return
            # This comes after the ends, since the orientation also changes at a junction.
            if has_jumped(self.family, self.metric, here, new):
                control.length = RETREAT * float(self.metric.norm(new.point - here.point))
                self._drop_batch()
                continue
            yield new
            count += 1
            before, here = here, new
            if self.ends.is_tangled(before, here) and not control.limits.max_points:
                break
        if self._leaves_range(here):
            self.end = End("bound", here.point.last_parameter)
        else:
            self.end = End("failure", here.point.last_parameter, RESULTS.too_many_points)

    def _finish(self, ending: Ending) -> Iterator[Solution]:
        """Yield the last solutions of the branch, and then set its `end`."""
        last_solutions, end = ending
        yield from last_solutions
        self.end = end

    def _leaves_range(self, here: Solution) -> bool:
        """Tell whether a parameter is on the bound towards which the branch is heading."""
        lo, hi = self.control.bounds
        parameter_values = here.point.parameter_values
        bounds_ahead = np.where(here.tangent.parameter_values > 0, hi, lo)
        margin = ON_BOUND * (np.abs(parameter_values) + self.metric.unit)
        return bool(np.any(np.abs(parameter_values - bounds_ahead) <= margin))

    def _from_batch(self, before: Solution | None, here: Solution) -> Solution | None:
        """Return the next point of a batch if it passes, or one half way to it if it is too far.

        If no such point passes, the whole batch is dropped.
        """
        if before is None:
            return None
        if not self._batch:
            self._solve_batch(before, here)
        if not self._batch:
            return None
        control = self.control
        for may_halve in (True, False):
            trial, new = self._batch[0]
            if new.code != RESULTS.successful or control.is_outside(new.point):
                break
            verdict = control.judge(here, trial, new)
            length = float(self.metric.norm(new.point - here.point))
            is_near = length <= _SPACING_SLACK * control.spacing(before, here)
            is_allowed = control.limits.allows(self.ends.moved(here, new))
            if verdict.excess <= 1 and is_near and is_allowed:
                control.length = length
                control.adapt(verdict)
                self._batch.popleft()
                return new
            if verdict.excess > _WORTH_HALVING or not may_halve:
                break
            halfway = Arc.between(self.metric, here, new).trial(0.5)
            self._batch.appendleft((halfway, take(self.family, halfway, here.point.basis)))
        self._drop_batch()
        return None

    def _solve_batch(self, before: Solution, here: Solution) -> None:
        """Solve the points after `here` as a batch, if that is possible and worth while.

        A failure sets the size to one, and each call doubles it, so a few single steps follow.
        """
        size = self._next_batch_size
        self._next_batch_size = min(2 * size, _LARGEST_BATCH)
        if size < _SMALLEST_BATCH or not takes_batches(self.family, here.point):
            return
        trials = trials_ahead(self.control, before, here, size)
        if len(trials) < size:
            self._next_batch_size = 1
        if trials:
            solutions = take_together(self.family, trials)
            self._batch.extend(zip(trials, solutions, strict=True))

    def _drop_batch(self) -> None:
        self._batch.clear()
        self._next_batch_size = 1

    def _single_step(self, before: Solution | None, here: Solution) -> Solution | RESULTS:
        """Take one step, shortening it until it passes. If none does, return the cause."""
        control = self.control
        control.length = min(control.length, control.spacing(before, here))
        last_arc = Arc.between(self.metric, before, here) if before else None
        cause = RESULTS.newton_failed
        while control.length > control.tuning.shortest_step:
            trial, new = self._within_bounds(here, control.predictor(last_arc, here))
            lacks_harmonics = new.code == RESULTS.too_few_harmonics
            # A solution that misses `tol` is of no use unless more harmonics could help it.
            if new.found and (not lacks_harmonics or adaptive.is_truncated(self.family, new)):
                verdict = control.judge(here, trial, new)
                if lacks_harmonics and (verdict.excess <= 1 or verdict.is_noise):
                    new, verdict = self._refine(here, trial, new, verdict)
                    if new.code == RESULTS.too_few_harmonics:
                        return new.result
                if verdict.passes and control.limits.allows(self.ends.moved(here, new)):
                    control.adapt(verdict)
                    return new
            if on_bound := self._onto_singular_bound(here):
                return on_bound
            # A long step may stray into a negative delay. Only the shortest shows that one is near.
            if new.code in FAULTS_OF_THE_MODEL:
                cause = new.result
            elif cause == RESULTS.invalid_delay:
                cause = RESULTS.newton_failed
            control.length *= RETREAT
        return cause

    def _refine(
        self, here: Solution, trial: Trial, new: Solution, verdict: Verdict
    ) -> tuple[Solution, Verdict]:
        """Solve a step again with more harmonics, and return it with its verdict."""
        job = adaptive.refine(self.family, trial, new, self.accuracy)
        refined = run_alone(job, self.family)
        if refined.code == RESULTS.too_few_harmonics:
            return refined, verdict
        if verdict.excess > 1 or not refined.found:  # truncation hid whether the step is sound
            verdict = self.control.judge(here, trial, refined)
        return refined, verdict

    def _onto_singular_bound(self, here: Solution) -> Solution | None:
        """Return the solution on a bound that is a tiny step ahead, if there is one.

        Branches often meet on a bound, as where a coupling vanishes. The tangent that is computed
        there is arbitrary, so the last is kept. Newton's method may not converge at all, and then
        the prediction stands if it is near enough to meet `tol`.
        """
        ahead = here.point + TINY_STEP * self.metric.direction(here.tangent)
        if not self.control.is_outside(ahead):
            return None
        trial = self.control.onto_bound(here, ahead)
        predicted = trial.origin
        distance = float(self.metric.norm(predicted - here.point))
        new = take(self.family, trial, here.point.basis)
        largest_miss = self.control.tuning.most_miss * distance
        if new.found and self.metric.norm(new.point - predicted) <= largest_miss:
            tangents = here.tangents.onto(new.point)
            return dataclasses.replace(new, tangents=tangents, orientation=here.orientation)
        if new.code in FAULTS_OF_THE_MODEL or here.error + distance > self.family.tol:
            return None
        return dataclasses.replace(
            here,
            point=predicted,
            error=here.error + distance,
            profile_error=here.profile_error + distance,
            time_scale=here.time_scale if here.point.is_steady else predicted.time_unit,
        )

    def _within_bounds(self, here: Solution, trial: Trial) -> tuple[Trial, Solution]:
        """Take a step, or the part of it that ends on a bound. Return the trial that was solved."""
        beyond = trial.predict(self.family)
        if not self.control.is_outside(beyond):
            new = take(self.family, trial, here.point.basis)
            has_left = self.control.is_outside(new.point)
            if not (has_left and np.isfinite(new.point.parameter_values).all()):
                return trial, new
            beyond = new.point
        trial = self.control.onto_bound(here, beyond)
        return trial, take(self.family, trial, here.point.basis)
