"""`switch_branch`: from a bifurcation onto the branch that is born there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._balance import fourier
from .._balance.problem import Point
from .._stability.eigenfunctions import eigenfunction
from .._status import RESULTS, SolveError
from .branch import Bifurcation, Branch
from .curve import Metric, Station, difference, is_found
from .ends import End
from .verbs import first_station, prepare

_NO_BRANCH = {
    "torus": "At a torus bifurcation the new motion is quasi-periodic, and harmonic balance has "
    "only one frequency. Simulate it: hb.simulate(model, hb.perturb(orbit, mode), t1).",
    "fold": "No new branch is born at a fold: the same branch turns round, and is already followed "
    "through it.",
}
_HOPF_HARMONICS = 22


class Birth(NamedTuple):
    """Where a branch starts, in the space in which it is solved, and the way that it leaves."""

    origin: Point
    direction: Point
    wave: int | None
    parent: Point | None = None  # the tangent of a branch that crosses it in that space

    def heading(self, metric: Metric) -> Point:
        """A plane across this is parallel to the parent, so a correction cannot fall back on it."""
        if self.parent is None:
            return self.direction
        return _without(self.direction, self.parent, metric)


def _without(direction: Point, other: Point, metric: Metric) -> Point:
    return direction.plus(other, -metric.inner(direction, other) / metric.norm(other) ** 2)


def switch_branch(
    bifurcation: Bifurcation,
    bounds: Any,
    *,
    tol: float | None = None,
    max_points: int | None = None,
    progress: bool = False,
) -> Branch:
    """Follows the branch that is born at a bifurcation.

    A Hopf point gives its orbits; on a ring, one of mode q gives a travelling wave. A period
    doubling gives the doubled orbits, and a branch point the crossing branch. If a ring's symmetry
    breaks, the new solutions have every node of their own and one mode.

    Args:
        bifurcation: From `Branch.bifurcations`.
        bounds: `(lo, hi)` for the same parameter.
        tol: As in `continue_orbit`; by default that of the parent branch.
        max_points: As in `continue_orbit`.
        progress: Whether to show a progress bar.

    ```python
    rest = hb.find_equilibrium(hb.models.MackeyGlass(), 0.8)
    hopf = hb.continue_equilibrium(rest, "tau", (0.1, 1.0)).bifurcations[0]
    orbit = hb.switch_branch(hopf, (0.1, 1.0)).at(1.0)[0]
    assert abs(orbit.period - 3.116544) < 1e-5
    ```
    """
    if not isinstance(bifurcation, Bifurcation):
        raise TypeError(
            f"Expected one of a Branch's bifurcations, not {type(bifurcation).__name__}."
        )
    if bifurcation.kind in _NO_BRANCH:
        raise ValueError(_NO_BRANCH[bifurcation.kind])
    if bifurcation.multiplicity > 1:
        raise SolveError(
            RESULTS.degenerate,
            f"{bifurcation.multiplicity} exponents cross at once, so the direction is not unique. "
            "If a ring's symmetry is the cause, write the model as a Ring.",
        )
    birth = _birth(bifurcation)
    tolerance = bifurcation.tol if tol is None else tol
    tracer = prepare(
        bifurcation.solution, bifurcation.parameter, bounds, birth.wave, tolerance, max_points
    )

    def solve(metric: Metric, guess: Point, heading: Point) -> Station:
        tracer.metric = metric
        return first_station(tracer, guess, heading, pinned=False)

    # The two sides of a Hopf point or a period doubling are one orbit, shifted in time.
    signs = (1.0, -1.0) if bifurcation.kind == "branch-point" else (1.0,)
    leave = leave_rest if bifurcation.solution._base.cycle.steady else _leave_orbit
    births = [birth._replace(direction=birth.direction.times(sign)) for sign in signs]
    metric = tracer.metric
    sides = [leave(side, metric, solve) for side in births]
    lo, hi = tracer.bounds
    stations = [station for station in sides if station is not None]
    if not stations:
        raise SolveError(RESULTS.degenerate, f"No branch leaves this {bifurcation.kind}.")
    if not (stations := [station for station in stations if lo <= station.value <= hi]):
        raise ValueError(f"The new branch leaves the range ({lo:g}, {hi:g}) at once. Widen it.")
    origin = End("hopf" if bifurcation.kind == "hopf" else "joined-branch", bifurcation.value)
    step = tracer.metric.norm(difference(stations[0].point, birth.origin))
    backward = stations[1] if len(stations) > 1 else origin
    return tracer.trace(backward, stations[0], step=step, progress=progress)


def _birth(bifurcation: Bifurcation) -> Birth:
    solution, mode = bifurcation.solution, bifurcation.mode
    wiring, (_, period) = solution._system().wiring, solution._base.cycle
    # The exponent that crosses lies behind all the unstable ones.
    count = 4
    while True:
        exponent, z = eigenfunction(solution, mode, bifurcation.exponent, count)
        if abs(exponent - bifurcation.exponent) * period < 1e-3 or count > 64:
            break
        count *= 3
    if bifurcation.kind == "hopf":
        # Mode q at a negative frequency is mode -q at a positive one, and runs the other way.
        backward = exponent.imag < 0 and not wiring.mirrored
        wave = None if solution.wave is None else (-mode if backward else mode) % wiring.copies
        z = z[: wiring.nodes, :, 0]
        shape = z.conj() if exponent.imag < 0 else z
        return hopf_birth(
            solution._base.cycle.samples, shape, abs(exponent.imag), bifurcation.value, wave
        )

    laps = 2 if bifurcation.kind == "period-doubling" else 1
    keeps_symmetry = mode == 0 and not (laps == 2 and wiring.wave)
    nodes = wiring.nodes if keeps_symmetry else len(z)
    samples = np.asarray(solution.samples)
    samples = samples.reshape(-1, *samples.shape[-2:])
    phases = np.arange(laps * z.shape[-1]) / z.shape[-1]
    swing = (np.tile(z, laps) * np.exp(1j * exponent.imag * period * phases)).real
    count = 1
    if samples.shape[-1] > 1:
        count = (
            2 * fourier.round_up(laps * fourier.harmonics_needed(samples, 20 * bifurcation.tol)) + 1
        )
    origin = Point(np.tile(samples[:nodes], laps), np.log(laps * period), bifurcation.value)
    origin, direction = origin.resampled(count), Point(swing[:nodes], 0.0, 0.0).resampled(count)
    if laps == 1 and keeps_symmetry:
        if count > 1:
            slide = Point(fourier.derivative(origin.samples), 0.0, 0.0)
            direction = _without(direction, slide, Metric(np.asarray(solution._base.scale), 1.0))
        return Birth(origin, direction, solution.wave, bifurcation._tangent.resampled(count))
    return Birth(origin, direction, solution.wave if keeps_symmetry else None)


def hopf_birth(
    state: np.ndarray, shape: np.ndarray, frequency: float, value: float, wave: int | None
) -> Birth:
    count = 2 * _HOPF_HARMONICS + 1
    swing = (shape[..., None] * np.exp(2j * np.pi * np.arange(count) / count)).real
    origin = Point(np.asarray(state) + 0 * swing, np.log(2 * np.pi / frequency), value)
    return Birth(origin, Point(swing, 0.0, 0.0), wave)


Solve = Callable[[Metric, Point, Point], Station]


def _step_off(birth: Birth, metric: Metric, solve: Solve) -> Station | None:
    direction = metric.direction(birth.direction)
    for size in (0.01, 0.003, 0.03, 0.001):
        station = solve(metric, birth.origin.plus(direction, size), birth.heading(metric))
        if is_found(station) and metric.norm(difference(station.point, birth.origin)) < 20 * size:
            return station
    return None


def _leave_orbit(birth: Birth, metric: Metric, solve: Solve) -> Station | None:
    """A component that is flat at the origin has no scale of its own.

    It gets one from its drift along the parent, or else one that grows until the parameter moves.
    """
    flat = np.ptp(birth.origin.samples, axis=2).max(axis=0) < metric.scale / 2
    sideways = birth._replace(direction=birth.heading(metric))
    if birth.parent is not None:
        slopes = np.abs(birth.parent.samples).max(axis=(0, 2)) / abs(birth.parent.value)
        metric = Metric(np.maximum(metric.scale, 0.1 * flat * metric.unit * slopes), metric.unit)
    for _ in range(12):
        station = _step_off(sideways, metric, solve)
        shares = np.abs(metric.direction(birth.direction).samples).max(axis=(0, 2)) / metric.scale
        loose = flat & (shares > 0.3)
        moved = abs(station.value - birth.origin.value) if station else 0
        if moved > 1e-4 * metric.unit or not loose.any():
            break
        metric = Metric(np.where(loose, 10, 1) * metric.scale, metric.unit)
    return station


def leave_rest(birth: Birth, metric: Metric, solve: Solve) -> Station | None:
    """The first point of a branch born at a steady state: near it, but clearly off it.

    Nothing tells how large the new solutions will be, so the size is found from how far the
    parameter and period move, which is usually in proportion to its square.
    """
    ranges = 2 * np.abs(birth.direction.samples).max(axis=(0, 2))
    periodic = not birth.origin.cycle.steady
    size = 0.01 / (ranges / metric.scale).max()
    for _ in range(12):
        own = Metric(np.maximum(30 * size * ranges, 1e-4 * metric.scale), metric.unit)
        station = solve(own, birth.origin.plus(birth.direction, size), birth.heading(own))
        step = difference(station.point, birth.origin)
        moved = max(abs(step.value) / metric.unit, periodic * abs(step.log_period) / 10)
        if not is_found(station):
            size /= 10
        elif 1e-5 < moved < 1e-3:
            return station if abs(step.value) > 1e-9 * metric.unit else None
        else:
            size *= min(np.sqrt(1e-4 / (moved + 1e-300)), 100)
    return None
