"""`continue_orbit` and `continue_equilibrium`."""

from typing import Any

import jax
import numpy as np

from .._balance import adaptive, fourier
from .._balance.problem import Point
from .._balance.solutions import Equilibrium, Invariant, Orbit
from .._compile import is_staged
from .._model.checks import check_count, check_delays, check_interval, check_tolerance
from .._model.parameters import Parameter
from .._model.reduction import as_system
from .._stability.floquet import check_single
from .._status import RESULTS, SolveError, is_traced
from .branch import Branch
from .curve import Corrector, Metric, Station, is_found
from .follow import MAX_HARMONICS
from .trace import Tracer


def continue_orbit(
    orbit: Orbit,
    parameter: str,
    bounds: Any,
    *,
    tol: float = 1e-6,
    max_points: int | None = None,
    progress: bool = False,
) -> Branch:
    """Follows an orbit both ways in a parameter, with its stability and bifurcations.

    It passes folds. If it fails on the way it returns what it has: see `.ends` and `.ok`.

    Args:
        orbit: Where to start.
        parameter: A dotted path, such as `"tau_inter"`, `"node.beta"` or `"weights[1]"`.
        bounds: `(lo, hi)`, which must contain the start.
        tol: The error allowed in each period (relative) and leading exponent (absolute).
        max_points: The most steps in each direction. By default 2,000, but it stops sooner if it
            folds 12 times without reaching a new value of the parameter.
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
    return _continue(orbit, parameter, bounds, tol, max_points, progress)


def continue_equilibrium(
    equilibrium: Equilibrium,
    parameter: str,
    bounds: Any,
    *,
    tol: float = 1e-6,
    max_points: int | None = None,
    progress: bool = False,
) -> Branch:
    """Follows a steady state both ways, and locates its Hopf, fold and branch points.

    The arguments are those of `continue_orbit`.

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
    return _continue(equilibrium, parameter, bounds, tol, max_points, progress)


def check_bounds(
    name: str, value: float, bounds: Any, cure: str = "start from a solution inside it"
) -> tuple[float, float]:
    lo, hi = check_interval(bounds, "The range")
    if not lo <= value <= hi:
        raise ValueError(
            f"The start, {name} = {value:g}, is outside the range ({lo:g}, {hi:g}). Widen the "
            f"range, or {cure}."
        )
    return lo, hi


def prepare(
    solution: Invariant,
    name: str,
    bounds: Any,
    wave: int | None,
    tol: float,
    max_points: int | None,
) -> Tracer:
    """Checks the arguments, and sets up the tracing of a branch with the symmetry of `wave`."""
    check_single(solution)
    if is_traced(solution) or is_staged():
        raise TypeError("A branch has no fixed size, so it cannot be followed under jit or grad.")
    if solution.result not in adaptive.FOUND:
        raise SolveError(solution.result, "There is no solution to start the branch from.")
    model = solution.model
    parameter = Parameter.find_scalar(model, name)
    lo, hi = check_bounds(name, float(parameter.get(model)), bounds)
    system = as_system(model, wave, varied=[parameter])
    for bound in (lo, hi):
        try:
            check_delays(system.at(parameter, bound))
        except ValueError as error:
            raise ValueError(f"At {name} = {bound:g}: {error} Narrow the range.") from None
    correct = Corrector(system, parameter, check_tolerance(tol))
    metric = Metric(np.asarray(solution._base.scale), hi - lo)
    limit = None if max_points is None else check_count(max_points, "max_points")
    return Tracer(model, wave, correct, metric, (lo, hi), limit)


def first_station(tracer: Tracer, guess: Point, heading: Point, *, pinned: bool) -> Station:
    """Corrects a guess, with as many harmonics as `tol` needs."""
    while True:
        station = tracer.correct(tracer.metric, guess, heading, pinned=pinned, factorisations=8)
        harmonics = fourier.harmonics_of(guess.samples)
        larger = adaptive.more_harmonics(tracer.correct.system, harmonics)
        if (
            station.solution.code != RESULTS.too_few_harmonics
            or not station.truncated
            or not larger
            or larger > MAX_HARMONICS
        ):
            return station
        guess = guess.resampled(2 * larger + 1)


def _continue(
    solution: Invariant, name: str, bounds: Any, tol: float, max_points: int | None, progress: bool
) -> Branch:
    tracer = prepare(solution, name, bounds, solution.wave, tol, max_points)
    cycle = jax.device_get(solution._base.cycle)
    guess = Point.of(cycle, float(tracer.correct.parameter.get(solution.model)))
    if not cycle.steady:
        # Only the period is held to `tol` here, which takes fewer harmonics than the profile did.
        harmonics = adaptive.harmonics_for(cycle, min(50 * tol, 1e-2))
        guess = guess.resampled(
            2 * min(harmonics, fourier.round_up(fourier.harmonics_of(cycle.samples))) + 1
        )
    upward = Point(np.zeros_like(guess.samples), 0.0, 1.0)
    start = first_station(tracer, guess, upward, pinned=True)
    if not is_found(start):
        detail = "The branch cannot start here. If this is a bifurcation, start beside it."
        raise SolveError(RESULTS(int(start.solution.code)), detail)
    return tracer.trace(start.reversed(), start, progress=progress)
