"""Looking ahead along a branch, so that many of its points can be solved as one batch.

The *skeleton* is a chain of long, rough steps, and only that is sequential. Its steps are solved to
a few digits and get no error, and each spans several points. The cubics between them then give the
guesses, at about the places to which single steps would have led.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._newton.newton import rough_newton
from .._newton.solution import Solution
from .._newton.step import Trial, corrector_problem
from .arc import Arc
from .continuity import changes_orientation
from .step_control import LONGEST, RETREAT, StepControl, Verdict

_MOST_RETREATS = 2  # failed steps in a row, after which the branch is left to single, exact steps
# A rough step may stray from its prediction so many times as far as a single step. It may then jump
# to another branch, but the points on its arc must still pass the tests of single steps.
_STRIDE = 2.0
_MOST_SPACINGS = 8  # in one rough step
_PLACES = np.linspace(0, 1, 17)  # at which the shape of an arc is measured


class _RoughArc(NamedTuple):
    """A rough arc is that of one rough step, with the number of points that it needs."""

    arc: Arc
    points: np.ndarray  # from the arc's start to each of the `_PLACES`; not whole numbers
    ends_on_bound: bool


def _points_along(control: StepControl, arc: Arc, spacing: float, verdict: Verdict) -> np.ndarray:
    """Count the points up to each of the `_PLACES`: one in each `spacing`, and more in a bend."""
    tuning = control.tuning
    lengths, turns = arc.lengths_and_turns(_PLACES)
    densities = np.maximum(lengths / spacing, turns / (tuning.aim * tuning.most_turn))
    # A step that strayed n times as far as a single step aims to needs at least n points.
    densities *= max(1, verdict.excess / tuning.aim / densities.sum())
    return np.append(0, densities.cumsum())


def _rough_step(
    control: StepControl, trial: Trial, here: Solution, *, ends_on_bound: bool
) -> tuple[Solution, Verdict] | None:
    """Take a rough step, and return it with its verdict. Return `None` if it fails a test."""
    new = rough_newton(corrector_problem(control.family, trial, here.point.basis), here)
    if new is None or (not ends_on_bound and control.is_outside(new.point)):
        return None
    new = trial.oriented(new)
    verdict = control.judge(here, trial, new)
    return (new, verdict) if verdict.excess <= _STRIDE else None


def _skeleton(control: StepControl, before: Solution, here: Solution) -> Iterator[_RoughArc]:
    """Yield the rough arcs after `here`, until they meet a bound or a difficulty."""
    control = dataclasses.replace(control)  # rough steps change its length and its metric
    control.length *= _STRIDE
    last_arc = Arc.between(control.metric, before, here)
    retreats = 0
    while retreats <= _MOST_RETREATS:
        control.widen_metric(here)
        spacing = control.spacing(before, here)
        control.length = min(control.length, _MOST_SPACINGS * spacing, _STRIDE * LONGEST)
        trial = control.predictor(last_arc, here)
        predicted = trial.predict(control.family)
        ends_on_bound = control.is_outside(predicted)
        if ends_on_bound:
            trial = control.onto_bound(here, predicted)
            control.length = float(control.metric.norm(trial.origin - here.point))
            if control.length < spacing / 2:
                return
        step = _rough_step(control, trial, here, ends_on_bound=ends_on_bound)
        if step is None:
            control.length *= RETREAT
            retreats += 1
            continue
        new, verdict = step
        last_arc = Arc.between(control.metric, here, new)
        spacing = min(spacing, control.spacing(here, new))
        points = _points_along(control, last_arc, spacing, verdict)
        yield _RoughArc(last_arc, points, ends_on_bound)
        # A change of orientation may be a jump or an end, and only exact solutions can tell.
        if ends_on_bound or changes_orientation(control.family, here, new):
            return
        control.adapt(verdict._replace(excess=verdict.excess / _STRIDE))
        before, here = here, new
        retreats = 0


def trials_ahead(control: StepControl, before: Solution, here: Solution, count: int) -> list[Trial]:
    """Make the trials for about `count` points after `here`, or fewer if the skeleton stops."""
    arcs: list[_RoughArc] = []
    ends = [0.0]  # the number of points as far as the end of each arc
    for rough_arc in _skeleton(control, before, here):
        arcs.append(rough_arc)
        ends.append(ends[-1] + rough_arc.points[-1])
        if ends[-1] >= count:
            break
    trials = []
    for number in np.linspace(0, ends[-1], math.ceil(ends[-1]) + 1)[1:]:
        index = int(np.searchsorted(ends, number)) - 1
        arc, points, _ = arcs[index]
        trials.append(arc.trial(float(np.interp(number - ends[index], points, _PLACES))))
    # The point on a bound needs another corrector, which holds the parameter there.
    return trials[:-1] if arcs and arcs[-1].ends_on_bound else trials
