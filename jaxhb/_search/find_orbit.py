"""`find_orbit`: from each kind of guess to a solved orbit."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._balance import adaptive, fourier
from .._balance.equations import Cycle
from .._balance.implicit import differentiable_newton
from .._balance.newton import Solution
from .._balance.problem import Problem
from .._balance.solutions import Base, Equilibrium, Extent, Orbit
from .._compile import is_staged
from .._model.checks import check_count, check_tolerance
from .._model.graphs import Ring
from .._model.reduction import as_system
from .._model.system import DelaySystem
from .._simulation.patterns import classify
from .._simulation.simulate import Simulation
from .._stability import sizing
from .._stability.floquet import COUNT, check_single
from .._stability.symmetry import Symmetry
from .._status import RESULTS, SolveError, is_traced
from . import guesses
from .laps import returns
from .settle import settle
from .waves import search_wave

_LATER_PATIENCE = 0.2  # a start far from the model's own scale can be very stiff


def find_orbit(
    model: Any,
    guess: Any = None,
    *,
    wave: int | None = None,
    harmonics: int | None = None,
    tol: float = 1e-6,
    throw: bool = True,
) -> Orbit:
    """A periodic orbit and its period, by harmonic balance.

    With an `Orbit` as guess this works under `jit`, `vmap` and `grad`. The harmonics are then
    those of the guess, nothing is raised, and `.result` says whether the solve succeeded.

    Args:
        model: Any model.
        guess: Nothing, or a constant history, to get the orbit that a simulation settles on. Or,
            for an orbit that need not be stable: an `Orbit`, a `Simulation` of two periods or
            more, or a pair `(function of t, period)`.
        wave: On a ring, the k of x_j(t) = x_0(t + j k T / N). By default that of the guess, and
            with no guess 0, which is synchrony.
        harmonics: The truncation. By default the first size that meets `tol`, up to 3037.
        tol: The relative error allowed in the period. When choosing the harmonics, the profile is
            held to it too.
        throw: Whether a failure raises `SolveError`, or is only recorded in `.result`.

    ```python
    orbit = hb.find_orbit(hb.models.MackeyGlass())
    assert abs(orbit.period - 3.116544) < 1e-5
    ```
    """
    tol = check_tolerance(tol)
    harmonics = None if harmonics is None else check_count(harmonics, "harmonics")
    if isinstance(guess, Orbit):
        check_single(guess)
        if wave is None:
            wave = guess.wave if isinstance(model, Ring) else 0
            unlike = len(guess._base.cycle.samples) > 1 and not isinstance(guess.model, Ring)
            wave = None if unlike and isinstance(model, Ring) else wave
        system = as_system(model, wave)
        cycle = Cycle(guesses.samples_of(model, guess, wave), guess.period)
        if is_traced(model, guess) or is_staged():
            return _traced(model, system, cycle, guess, wave, harmonics, tol)
        found = _from_orbit(_Request(model, wave, harmonics, tol), guess, cycle)
    else:
        as_system(model, wave or 0)
        if is_traced(model, guess) or is_staged():
            raise TypeError(
                "Under jit, vmap or grad, find_orbit needs an Orbit as its guess. Find one "
                "outside, at nearby parameters, and pass it in."
            )
        found = _from_other(_Request(model, wave, harmonics, tol), guess)
    return _finish(model, found, harmonics, tol, throw)


class _Found(NamedTuple):
    outcome: Solution | RESULTS
    wave: int | None


@dataclasses.dataclass(frozen=True)
class _Request:
    model: Any
    wave: int | None  # `None` leaves it to the guess
    harmonics: int | None
    tol: float

    def solve(
        self, system: DelaySystem, cycle: Cycle, first: int | None = None, **options: Any
    ) -> Solution:
        if self.harmonics:
            return adaptive.solve_at(system, cycle, self.harmonics, self.tol, **options)
        first = first or adaptive.harmonics_for(cycle, self.tol * adaptive.profile_slack(system))
        return adaptive.solve(system, cycle, first, self.tol, **options)

    def from_cycle(self, cycle: Cycle, **options: Any) -> _Found:
        """`cycle` has one node, or all of them."""
        wave = guesses.wave_of(self.model, cycle.samples) if self.wave is None else self.wave
        cycle = cycle._replace(samples=guesses.for_wave(self.model, cycle.samples, wave))
        return _Found(self.solve(as_system(self.model, wave), cycle, **options), wave)


def _is_found(outcome: Solution | RESULTS) -> bool:
    return isinstance(outcome, Solution) and outcome.code in adaptive.FOUND


def _traced(
    model: Any,
    system: DelaySystem,
    cycle: Cycle,
    guess: Orbit,
    wave: int | None,
    harmonics: int | None,
    tol: float,
) -> Orbit:
    harmonics = harmonics or guess.harmonics
    adaptive.check_size(system, harmonics)
    start = cycle._replace(samples=fourier.resample(cycle.samples, 2 * harmonics + 1))
    solution = differentiable_newton(Problem.fixed(system, start), tol)
    return Orbit._of(model, None if wave is None else system.wiring.wave, solution, guess._extent)


def _from_orbit(request: _Request, guess: Orbit, cycle: Cycle) -> _Found:
    if not np.isfinite(guess.period):
        raise ValueError(f"The guess is not an orbit: its own solve ended with {guess.result}.")
    system = as_system(request.model, request.wave)
    first = fourier.round_up(guess.harmonics)
    solution = request.solve(system, jax.device_get(cycle), first)
    if not _is_found(solution) and request.wave == guess.wave:
        solution = _walk(request, guess, jax.device_get(cycle), first) or solution
    if not _is_found(solution) and request.wave and request.wave != guess.wave:
        return _from_other(request, None)
    return _Found(solution, request.wave)


def _walk(request: _Request, guess: Orbit, cycle: Cycle, first: int) -> Solution | None:
    """Moves the parameters from those of the guess to those wanted, in steps that converge."""
    (old, kind), (new, other_kind) = (
        eqx.partition(model, eqx.is_inexact_array_like) for model in (guess.model, request.model)
    )
    shapes = [jax.tree.map(np.shape, part) for part in (old, new)]
    if not eqx.tree_equal(kind, other_kind) or not eqx.tree_equal(*shapes):
        return None
    done, step = 0.0, 0.25
    while step > 1 / 300:
        share = min(1.0, done + step)
        between = jax.tree.map(lambda a, b, share=share: (1 - share) * a + share * b, old, new)
        system = as_system(eqx.combine(between, kind), request.wave)
        solution = request.solve(system, cycle, first, factorisations=6)
        if not _is_found(solution):
            step /= 2
            continue
        if share == 1:
            return solution
        done, step, cycle = share, 1.5 * step, solution.point.cycle
        first = fourier.harmonics_of(cycle.samples)
    return None


def _from_other(request: _Request, guess: Any) -> _Found:
    model = request.model
    if isinstance(guess, Simulation):
        return _from_simulation(request, guess)
    if isinstance(guess, tuple) and len(guess) == 2 and callable(guess[0]):
        return request.from_cycle(_sampled(model, *guess))
    if isinstance(guess, Equilibrium):
        raise TypeError(
            "A steady state is no guess for an orbit. Continue it with continue_equilibrium and "
            "call switch_branch at a Hopf point."
        )
    if callable(guess):
        raise TypeError(
            "A function needs a period to be a guess: pass (function, period). To use it as a "
            "history, pass hb.simulate(model, function, t1)."
        )
    given = [] if guess is None else [guesses.constant_state(model, guess)]
    starts = given or list(guesses.default_states(guesses.full_shape(model)[1]))
    if request.wave and request.wave % model.n:
        start = given[0][0] if given else None
        seed = functools.partial(find_orbit, guess=start, tol=1e-3, throw=False)
        cycle = search_wave(model, request.wave, start, seed)
        return _Found(RESULTS.no_wave, request.wave) if cycle is None else request.from_cycle(cycle)
    failures: list[RESULTS] = []
    for start in starts:
        found = _from_history(request, start, _LATER_PATIENCE if failures else 1.0)
        if not isinstance(found.outcome, RESULTS):
            return found
        failures.append(found.outcome)
        if found.outcome in (RESULTS.not_periodic, RESULTS.drifting):
            break  # it moves, and another start would take as long to say the same
    return _Found(failures[0], request.wave or 0)


def _sampled(model: Any, function: Any, period: Any) -> Cycle:
    if np.ndim(period) or not 0 < period < np.inf:
        raise ValueError(f"The period of the guess must be a positive number, not {period!r}.")
    states = [np.atleast_1d(function(period * i / 513)) for i in range(513)]
    samples = guesses.node_samples(model, np.stack(states, axis=-1).astype(float))
    if not np.isfinite(samples).all() or not np.ptp(samples, axis=-1).any():
        raise ValueError("The function given as a guess must be finite and not constant.")
    return Cycle(samples, float(period))


def _from_history(request: _Request, start: np.ndarray, patience: float) -> _Found:
    model = request.model
    simulated = as_system(model, 0 if len(start) == 1 or request.wave is not None else None)
    last = _Found(RESULTS.not_periodic, request.wave or 0)

    def polish(cycle: Cycle) -> Solution | None:
        nonlocal last
        last = request.from_cycle(cycle, factorisations=12)
        solution: Any = last.outcome
        conclusive = _is_found(solution) or solution.code == RESULTS.period_undetermined
        return solution if conclusive else None

    def attracts(solution: Solution) -> bool:
        if not _is_found(solution):
            return False
        system = as_system(model, last.wave)
        base, extent = Base.of(solution), Extent.of(solution, system)
        sizes = sizing.sizes_for(system, base, extent, COUNT)
        families = Symmetry.of(system.wiring).computed
        # A simulation in synchrony feels only mode 0.
        first = sizing.first_check(system, 1) * (families < simulated.wiring.nodes)
        values = sizing.run(system, base, sizes, 1e-2 / base.cycle.period, 1, first)[0]
        return bool(np.all(values.raw[:, 0].real <= values.errors[:, 0]))

    start = np.broadcast_to(start[: simulated.wiring.nodes], simulated.shape)
    outcome = settle(simulated, start, polish, attracts, patience)  # this sets `last`
    return _Found(outcome, last.wave)


def _from_simulation(request: _Request, simulation: Simulation) -> _Found:
    model, end = request.model, float(simulation.end)
    if not simulation.ok:
        return _Found(simulation.result, request.wave or 0)

    def signal(times: np.ndarray, nodes: Any = slice(None)) -> np.ndarray:
        states = np.asarray(simulation(np.clip(times, 0, end)))
        return np.moveaxis(guesses.node_samples(model, np.moveaxis(states, 0, -1))[nodes], -1, 0)

    edges = np.asarray(simulation._tape.edges)
    edges = edges[(edges >= 0) & (edges <= end)]
    count = len(edges) - 1
    failure = _Found(RESULTS.not_periodic, request.wave or 0)
    # The end of a run comes first. Its beginning may still be near an unstable orbit.
    for first, last in [
        (max(count // 2, count - 6000), count),
        (0, min(count, 6000)),
        (0, min(count // 3, 2000)),
    ]:
        laps = (
            list(returns(signal, edges[first], edges[last], last - first)) if last > first else []
        )
        closest = min((lap.distance for lap in laps), default=0)
        for lap in [lap for lap in laps if lap.distance < 10 * closest + 1e-5][:3]:
            found = request.from_cycle(lap.cycle)
            if _is_found(found.outcome):
                return found
            if found.outcome.code == RESULTS.steady_state:  # type: ignore[union-attr]
                failure = found
    at_rest = classify(simulation).kind == "rest"
    return failure._replace(outcome=RESULTS.steady_state) if at_rest else failure


def _finish(model: Any, found: _Found, harmonics: int | None, tol: float, throw: bool) -> Orbit:
    outcome, system = found.outcome, as_system(model, found.wave)
    if not _is_found(outcome):
        code = RESULTS(int(outcome.code)) if isinstance(outcome, Solution) else outcome
        outcome = adaptive.failure(system, harmonics or fourier.HARMONICS[0], code)
    assert isinstance(outcome, Solution)
    wave = None if found.wave is None else system.wiring.wave
    orbit = Orbit._of(model, wave, outcome, Extent.of(outcome, system))
    if throw and not orbit.ok:
        reached = f"With {orbit.harmonics} harmonics the error is {orbit.error:.1e} > {tol:g}."
        raise SolveError(orbit.result, reached * (orbit.result == RESULTS.too_few_harmonics))
    return orbit
