"""`continue_orbit` and `continue_equilibrium`, and the setting up that every branch shares."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from .._discretisation import chain_rule, resolution
from .._discretisation.metric import Metric
from .._discretisation.point import Point
from .._model.checks import check_interval, check_system, check_tolerance
from .._model.parameters import Parameter
from .._model.reduction import as_system
from .._model.symmetry import Symmetry
from .._model.system import DelaySystem
from .._newton import adaptive
from .._newton.linear import largest_matrix
from .._newton.newton import MOSTLY_PYTHON
from .._newton.problem import Family
from .._newton.solution import Solution
from .._newton.step import Trial
from .._numerics.arrays import to_host
from .._numerics.one_thread import one_blas_thread
from .._reporting.status import SolveError
from .._runtime.progress import progress_bar
from .._runtime.threads import MOST_THREADS, thread_pool
from .._solutions.results import AbstractSolution, Equilibrium, Orbit
from .._solutions.solver_view import SolverView
from .arc import takes_batches
from .branch import Branch
from .build import BranchBuilder, SteadyBranchBuilder
from .condition import Condition, check_condition, meet_condition, with_condition
from .ends import End
from .start import first_solution
from .step_control import FIRST_STEP, StepLimits
from .survey import ContinuationTask, Result, Survey

_MANY_NODES = 100  # with so many, more than two spectra at once would take too much memory
_ROUGHEST_PROFILE = 1e-2  # the relative error that the first guess may have, however loose `tol` is


def continue_orbit(
    orbit: Orbit,
    parameter: str,
    bounds: Iterable[float],
    *,
    free: Sequence[str] | None = None,
    condition: Condition | None = None,
    tol: float = 1e-6,
    max_points: int | None = None,
    max_step: float | None = None,
    progress: bool = False,
) -> Branch:
    """Follow an orbit both ways in a parameter, with its stability and bifurcations.

    The branch goes round folds. After a failure it holds what was found: see `.ends` and `.ok`.

    Args:
        orbit: Where to start.
        parameter: A dotted path, such as `"tau_inter"`, `"node.beta"` or `"weights[1]"`.
        bounds: `(lo, hi)`, which must contain the start.
        free: Further parameters, which move so that the `condition` stays zero. Each solution's
            `model` has their values.
        condition: A JAX function of the solution, with one number for each name in `free`, such as
            `lambda orbit: orbit.period - 4.0`. The start need not meet it.
        tol: The error allowed in each period (relative) and leading exponent (absolute).
        max_points: The most steps in each direction. By default 2,000, but it stops sooner if it
            folds 12 times without reaching a new value of the parameter.
        max_step: The longest step, as a share of the range; by default about 1/48. A smaller one
            shortens the steps round folds in proportion.
        progress: Whether to show a progress bar.

    ```python
    orbit = hb.find_orbit(hb.models.MackeyGlass())
    branch = hb.continue_orbit(orbit, "tau", (0.2, 1.5))
    assert branch.ends == ("hopf", "bound")
    assert branch.bifurcations[0].kind == "period-doubling"
    ```
    """
    if not isinstance(orbit, Orbit):
        raise TypeError(
            f"continue_orbit takes an Orbit, not {type(orbit).__name__}. For a steady state use "
            "continue_equilibrium."
        )
    limits = StepLimits.checked(max_points, max_step)
    return _continue(
        BranchBuilder, orbit, parameter, bounds, free, condition, tol, limits, progress
    )


def continue_equilibrium(
    equilibrium: Equilibrium,
    parameter: str,
    bounds: Iterable[float],
    *,
    free: Sequence[str] | None = None,
    condition: Condition | None = None,
    tol: float = 1e-6,
    max_points: int | None = None,
    max_step: float | None = None,
    progress: bool = False,
) -> Branch:
    """Follow a steady state both ways, and locate its Hopf, fold and branch points.

    At the tip of a pitchfork the branch goes on, into the mirror image. The arguments are those of
    `continue_orbit`.

    ```python
    rest = hb.find_equilibrium(hb.models.MackeyGlass(), 0.8)
    hopf = hb.continue_equilibrium(rest, "tau", (0.1, 1.0)).bifurcations[0]
    assert hopf.kind == "hopf" and abs(hopf.value - 0.4708196) < 1e-6
    ```
    """
    if not isinstance(equilibrium, Equilibrium):
        raise TypeError(
            f"continue_equilibrium takes an Equilibrium, not {type(equilibrium).__name__}. For "
            "an orbit use continue_orbit."
        )
    limits = StepLimits.checked(max_points, max_step)
    return _continue(
        SteadyBranchBuilder, equilibrium, parameter, bounds, free, condition, tol, limits, progress
    )


def continue_to_junctions(
    solution: AbstractSolution,
    parameter: str,
    bounds: Iterable[float],
    *,
    tol: float,
    max_points: int | None,
    max_step: float | None,
    progress: bool,
) -> Branch:
    """Follow any solution until it meets another branch, which gives one of two mirror images."""
    limits = StepLimits.checked(max_points, max_step)
    return _continue(BranchBuilder, solution, parameter, bounds, None, None, tol, limits, progress)


def check_bounds(
    name: str,
    value: float,
    bounds: Iterable[float | str],
    cure: str = "start from a solution inside it",
) -> tuple[float, float]:
    """Return a parameter's range as two numbers, and refuse one that lacks the starting `value`."""
    lo, hi = check_interval(bounds, "The range")
    if not lo <= value <= hi:
        raise ValueError(
            f"The start, {name} = {value:g}, is outside the range ({lo:g}, {hi:g}). Widen the "
            f"range, or {cure}."
        )
    return lo, hi


def prepare(
    solution: AbstractSolution,
    ranges: Sequence[tuple[str, Iterable[float]]],
    symmetry: Symmetry,
    tol: float,
    limits: StepLimits,
) -> ContinuationTask:
    """Check the arguments, and make the task for a branch with this symmetry.

    `ranges` holds the name and the bounds of each parameter: one for a branch, and two for a curve.
    """
    view = SolverView(solution)
    untraceable = "A branch has no fixed size, so it cannot be followed under jit or grad."
    view.check_start("solution to start the branch from", untraceable)
    model = solution.model
    parameters = tuple(Parameter.find_scalar(model, name) for name, _ in ranges)
    intervals = [
        check_bounds(name, float(parameter.get(model)), bounds)
        for parameter, (name, bounds) in zip(parameters, ranges, strict=True)
    ]
    system = to_host(as_system(model, symmetry, parameters))
    for parameter, interval in zip(parameters, intervals, strict=True):
        _check_at_bounds(system, parameter, interval)
    lo, hi = np.transpose(intervals) if len(intervals) > 1 else intervals[0]
    return ContinuationTask(
        model=model,
        family=Family(system=system, tol=check_tolerance(tol), parameters=parameters),
        metric=Metric(scale=np.asarray(view.solution.scale), unit=hi - lo),
        bounds=(lo, hi),
        limits=limits,
    )


def _check_at_bounds(system: DelaySystem, parameter: Parameter, bounds: Iterable[float]) -> None:
    """Refuse a range at whose end the system is invalid, as it is with a negative delay."""
    for bound in bounds:
        try:
            check_system(system.at(parameter, bound))
        except ValueError as error:
            place = f"{parameter.name} = {bound:g}"
            raise ValueError(f"At {place}: {error} Narrow the range.") from None


def _useful_threads(family: Family, point: Point) -> int:
    """Choose the size of the thread pool. A small system's time goes on Python, so it gets none."""
    system = family.system
    is_tiny = point.samples.size <= MOSTLY_PYTHON and chain_rule.takes_batches(system, point.basis)
    are_spectra_batched = chain_rule.takes_batches(system.unreduced(), point.basis)
    if is_tiny or (takes_batches(family, point) and are_spectra_batched):
        return 0
    return MOST_THREADS if system.graph.nodes < _MANY_NODES else 2


def survey(
    builder: Callable[..., Survey[Result]],
    task: ContinuationTask,
    backward: Solution | End,
    forward: Solution,
    length: float,
    progress: bool,
) -> Result:
    """Run a survey of the class `builder`, with a thread pool and, if asked for, a progress bar.

    `backward` and `forward` start the two halves of the branch, and `length` is their first step.
    """
    with (
        thread_pool(_useful_threads(task.family, forward.point)) as pool,
        one_blas_thread(largest_matrix(forward.point.samples.shape)),
        progress_bar(progress) as monitor,
    ):
        return builder(task, pool, monitor).build(backward, forward, length)


def _continue(
    builder: type[BranchBuilder],
    solution: AbstractSolution,
    name: str,
    bounds: Iterable[float],
    free: Sequence[str] | None,
    condition: Condition | None,
    tol: float,
    limits: StepLimits,
    progress: bool,
) -> Branch:
    """Solve again for a user's solution as the start of a branch, and follow that both ways."""
    free_parameters = check_condition(solution, name, free, condition)
    varied = [Parameter.find_scalar(solution.model, name), *free_parameters]
    solution = SolverView(solution).in_clusters_kept_by(varied)
    view = SolverView(solution)
    task = prepare(solution, [(name, bounds)], view.symmetry, tol, limits)
    if condition:
        task = with_condition(task, solution, free_parameters, condition)
    guess: Point = task.family.locate(to_host(view.point))
    if not guess.is_steady:
        # Only the period is held to `tol`, which takes fewer harmonics.
        profile_tol = min(adaptive.PROFILE_OF_PERIOD * tol, _ROUGHEST_PROFILE)
        guess = resolution.coarsened(guess, profile_tol)
    if condition:
        start = meet_condition(task, guess)
    else:
        trial = dataclasses.replace(Trial.at(guess), metric=task.metric)
        start = first_solution(task.family, trial)
    if not start.found:
        detail = "The branch cannot start here. If this is a bifurcation, start beside it."
        raise SolveError(start.result, detail)
    return survey(builder, task, start.reversed(), start, FIRST_STEP, progress)
