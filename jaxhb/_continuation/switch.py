"""`switch_branch`: from a bifurcation onto the branch that is born there."""

from collections.abc import Iterable

import numpy as np

from .._discretisation.metric import Metric
from .._discretisation.point import Point
from .._model.parameters import Parameter
from .._newton.problem import Family
from .._newton.solution import Solution
from .._newton.step import Trial
from .._numerics.arrays import to_host
from .._reporting.status import RESULTS, SolveError
from .._solutions.solver_view import SolverView
from .bifurcation import (
    CONNECTIONS,
    ON_CIRCLE,
    Bifurcation,
    check_bifurcation,
    check_simple,
    critical_exponents,
    in_mode_zero,
)
from .branch import Branch
from .build import BranchBuilder
from .ends import End
from .new_branch import NewBranch, leave_orbit, leave_rest, new_branch
from .start import first_solution
from .step_control import StepLimits
from .survey import ContinuationTask
from .verbs import prepare, survey

_UNBOUNDED = "Its orbits have unbounded periods. Find one beside it, and use continue_orbit."
# No branch can be followed from these kinds of bifurcation, and the messages say why.
_NO_BRANCH = {
    "torus": "At a torus bifurcation the new motion is quasi-periodic, and harmonic balance has "
    "only one frequency. Simulate it: hb.simulate(model, hb.perturb(orbit, mode), t1).",
    "fold": "No new branch is born at a fold: the same branch turns round, and is already followed "
    "through it.",
    **dict.fromkeys((ON_CIRCLE, *CONNECTIONS), _UNBOUNDED),
}
_BESIDE = 1e-4  # in the metric: how far from a branch point its parent's tangent is taken


class OutOfRange(ValueError):
    """A branch is born at the very end of the range, and lies outside it."""


def switch_branch(
    bifurcation: Bifurcation,
    bounds: Iterable[float],
    *,
    parameter: str | None = None,
    pattern: str | None = None,
    tol: float | None = None,
    max_points: int | None = None,
    max_step: float | None = None,
    progress: bool = False,
) -> Branch:
    """Follow the branch that is born at a bifurcation.

    A Hopf point gives its orbits; on a ring, one of mode q gives a travelling wave. A period
    doubling gives the doubled orbits, and a branch point the crossing branch. If a ring's symmetry
    or some clusters break, the nodes that still move as one are the new solutions' `clusters`.
    With a `symmetry`, the Hopf point of a state that it leaves alone gives states that are steady
    in a turning frame.

    Args:
        bifurcation: From `Branch.bifurcations`.
        bounds: `(lo, hi)` for the parameter.
        parameter: That in which the new branch is followed; by default the bifurcation's own.
        pattern: Where a ring's modes q and N - q cross together: `"travelling"`, the default at
            a Hopf point; `"standing"`, with a crest on node 0; or `"shifted"`, the other standing
            pattern that a reflection leaves alone.
        tol: As in `continue_orbit`; by default that of the parent branch.
        max_points: As in `continue_orbit`.
        max_step: As in `continue_orbit`.
        progress: Whether to show a progress bar.

    ```python
    rest = hb.find_equilibrium(hb.models.MackeyGlass(), 0.8)
    hopf = hb.continue_equilibrium(rest, "tau", (0.1, 1.0)).bifurcations[0]
    orbit = hb.switch_branch(hopf, (0.1, 1.0)).at(1.0)[0]
    assert abs(orbit.period - 3.116544) < 1e-5
    ```
    """
    check_bifurcation(bifurcation)
    if bifurcation.kind in _NO_BRANCH:
        raise ValueError(_NO_BRANCH[bifurcation.kind])
    name = bifurcation.parameter if parameter is None else parameter
    bifurcation = in_mode_zero(bifurcation, dict.fromkeys([bifurcation.parameter, name]))
    crossing = critical_exponents(bifurcation)[0]
    if bifurcation.kind != crossing.kind:
        raise ValueError(f"A {bifurcation.kind} point has codimension 2. Use switch_curve.")
    check_simple(bifurcation)

    parent = bifurcation.solution
    if name == bifurcation.parameter:
        value = bifurcation.value
        tangent = bifurcation._tangent
    else:
        value = float(Parameter.find_scalar(parent.model, name).get(parent.model))
        tangent = _parent_tangent(bifurcation, name)
    new = new_branch(parent, crossing, {name: value}, tangent, bifurcation.tol, pattern)
    tolerance = bifurcation.tol if tol is None else tol
    limits = StepLimits.checked(max_points, max_step)
    task = prepare(parent, [(name, bounds)], new.symmetry, tolerance, limits)
    starts, task.metric = _first_solutions(bifurcation, new, task)

    forward = starts[0]
    junction = End("hopf" if bifurcation.kind == "hopf" else "joined-branch", value)
    backward = starts[1] if len(starts) > 1 else junction
    length = float(task.metric.norm(forward.point - new.origin))
    return survey(BranchBuilder, task, backward, forward, length, progress)


def _first_solutions(
    bifurcation: Bifurcation, new: NewBranch, task: ContinuationTask
) -> tuple[list[Solution], Metric]:
    """Return the first solution on each side that lies in the range, and the branch's metric."""
    leave = leave_rest if SolverView(bifurcation.solution).point.is_steady else leave_orbit
    # The two sides of a Hopf point or a period doubling are one orbit, shifted in time.
    signs = (1.0, -1.0) if bifurcation.kind == "branch-point" else (1.0,)
    sides = []
    for sign in signs:
        side = leave(new._replace(direction=sign * new.direction), task.family, task.metric)
        if side is not None:
            sides.append(side)
    if not sides:
        raise SolveError(RESULTS.degenerate, f"No branch leaves this {bifurcation.kind}.")
    lo, hi = task.bounds
    starts = [start for start, _ in sides if lo <= start.point.last_parameter <= hi]
    if not starts:
        raise OutOfRange(f"The new branch leaves the range ({lo:g}, {hi:g}) at once. Widen it.")
    _, metric = sides[-1]
    return starts, metric


def _parent_tangent(bifurcation: Bifurcation, name: str) -> Point:
    """Compute the tangent of the parent's branch in another parameter, which has this name.

    That tangent is singular at a branch point, so it is the mean of one on each side. If the two
    differ much, the parameter pulls the two branches apart, and the point does not persist.
    """
    tangent = bifurcation._tangent
    if bifurcation.kind != "branch-point" or bifurcation.mode:
        # The new branch does not cross its parent, so any tangent will do.
        return tangent.like(0 * tangent.samples).with_parameters({name: 1.0})
    parent = SolverView(bifurcation.solution)
    model = bifurcation.solution.model
    parameters = Parameter.find(model, bifurcation.parameter), Parameter.find(model, name)
    family = Family(system=parent.system(parameters), tol=bifurcation.tol, parameters=parameters)
    scale = np.asarray(parent.solution.scale)
    origin = family.locate(to_host(parent.point))

    old_metric = Metric(scale=scale, unit=abs(bifurcation.value) or 1.0)
    offset = _BESIDE * old_metric.direction(tangent)
    offset = offset.with_parameters({bifurcation.parameter: offset.last_parameter, name: 0.0})
    sides = [first_solution(family, Trial.at(origin + sign * offset, scale)) for sign in (-1, 1)]
    before, after = (side.tangents.row(1).with_parameters({name: 1.0}) for side in sides)

    new_metric = Metric(scale=scale, unit=abs(origin.last_parameter) or 1.0)
    if not (all(side.found for side in sides) and new_metric.cosine(before, after) > 0):
        raise SolveError(RESULTS.not_persistent)
    return 0.5 * (before + after)
