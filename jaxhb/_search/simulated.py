"""Strategies for an orbit from a simulation: the user's own, or one from a constant history."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from .._discretisation import resolution
from .._discretisation.point import Point
from .._model.reduction import state_shape
from .._model.system import DelaySystem
from .._newton.hints import SizeHints
from .._newton.newton import MAX_FACTORISATIONS
from .._newton.problem import Family
from .._numerics.arrays import NDArray
from .._numerics.threads import importing
from .._reporting.status import RESULTS
from .._simulation.patterns import Pattern, classify
from .._simulation.simulate import Simulation, real_atol_of, tape_of
from .._simulation.tolerance import RIPPLE
from .._spectra.choice import exponents_by_matrices
from .._spectra.exponents import SpectrumRequest
from .._spectra.floquet import COUNT
from .._spectra.monodromy import sizing
from .._spectra.monodromy.refinement import with_room
from . import forced, guesses
from .motion import Motion
from .near_returns import near_returns
from .orbit_search import OrbitSearch
from .settle import SETTLED, WINDOW, SettleLimits, roughly_settled, settle
from .strategy import Candidate, Strategy

_FACTORISATIONS = 12  # a near return that needs more is better simulated for longer
_ROUGH_EXPONENT = 1e-2  # per period: enough to tell whether an orbit attracts
_CONSTANT = 1e-8  # of a component's scale: a smaller range is the rounding error of a constant
_MOST_RETURNS = 3  # that are tried in one window of a user's simulation
_NEARLY_CLOSEST = 10  # times the distance of the closest return there: others are not tried
# After these failures, no better guess would help.
_CONCLUSIVE = (
    RESULTS.period_undetermined,
    RESULTS.not_differentiable,
    RESULTS.kernel_unresolved,
    RESULTS.declaration_broken,
)


@dataclasses.dataclass(frozen=True)
class FromHistory(Strategy[OrbitSearch]):
    """This strategy simulates from each constant history in turn, until one settles on an orbit.

    If a run keeps moving without settling, its history is left in `search.restless_history`.
    """

    serves = OrbitSearch

    limits: SettleLimits = dataclasses.field(default_factory=SettleLimits)
    # Histories after the first get this share of the steps, since one that is far from the model's
    # own scale can be very stiff.
    later_patience: float = 0.2

    def applies(self, search: OrbitSearch) -> bool:
        return search.starts_afresh and not search.seeks_wave and not search.is_affine

    def attempt(self, search: OrbitSearch) -> Iterator[Candidate]:
        failures: list[RESULTS] = []
        for history in search.histories:
            patience = self.later_patience if failures else 1.0
            outcome = self._simulate(search, history, patience)
            if isinstance(outcome, Candidate):
                yield outcome
                return
            failures.append(outcome)
            if outcome in (RESULTS.not_periodic, RESULTS.drifting):
                search.restless_history = history
                break  # another history would take as long to say the same
            if search.system.layout.forced and outcome == RESULTS.blow_up:
                unstable = search.solve_from_constant(history)
                if unstable.solution.found:
                    yield unstable
                    return
        yield search.failed(failures[0])

    def _simulate(
        self, search: OrbitSearch, history: NDArray, patience: float
    ) -> Candidate | RESULTS:
        """Return the orbit on which a run from this history settles, or why there is none."""
        system = search.family_for(history).system
        start = np.asarray(history[guesses.solved_rows(system, len(history))])
        judge = _Judge(search, system)
        with importing("scipy.linalg"):  # while the simulation compiles
            profile = roughly_settled(system, start)
            candidate = None if profile is None else judge.solve(profile)
            # So rough a run may show an orbit, but not that there is none.
            if candidate is not None and candidate.solution.found:
                return candidate
            return settle(system, start, judge, self.limits, patience, hasty=search.can_lock)


class _Judge:
    """This judge answers the questions of `settle` about a run of the `simulated` system."""

    def __init__(self, search: OrbitSearch, simulated: DelaySystem) -> None:
        self.search = search
        self.simulated = simulated

    def solve(self, profile: Point) -> Candidate | None:
        candidate = _solve_from_return(self.search, profile, _FACTORISATIONS)
        return candidate if _is_conclusive(candidate) else None

    def attracts(self, candidate: Candidate) -> bool:
        solution, system = candidate
        if not solution.found:
            return False
        hints = SizeHints.of(solution, system)
        tol = _ROUGH_EXPONENT / solution.time_scale
        exponents = exponents_by_matrices(system, solution.alone(), 1, tol)
        if exponents is None:  # they are left to the monodromy operator
            even = solution.evenly(resolution.even_basis(solution.point))
            sizes = sizing.choose_sizes(system, even.point.basis, hints, COUNT)
            # A simulation that keeps a symmetry feels only mode 0. A first check of 0 skips a mode.
            is_felt = (system.symmetry.subspaces == 0) | (self.simulated.symmetry.modes == 1)
            first_checks = np.where(is_felt, sizing.first_check(system, 1), 0)
            request = SpectrumRequest(tol, np.int64(1), first_checks)
            exponents, *_ = with_room(system, even, sizes, request)
        return bool(np.all(exponents.raw[:, 0].real <= exponents.errors[:, 0]))

    def at_rest(self, state: np.ndarray) -> Candidate | RESULTS:
        if not self.simulated.layout.forced:
            return RESULTS.steady_state
        return self.search.solve_from_constant(guesses.one_row_if_uniform(state))


class FromSimulation(Strategy[OrbitSearch]):
    """This strategy solves from the near returns in a guess that is a `Simulation`."""

    serves = OrbitSearch

    def applies(self, search: OrbitSearch) -> bool:
        return isinstance(search.guess, Simulation)

    def attempt(self, search: OrbitSearch) -> Iterator[Candidate]:
        simulation = search.guess
        assert isinstance(simulation, Simulation)
        atol = np.reshape(real_atol_of(simulation), guesses.full_shape(search.model))
        ripple = RIPPLE * np.max(atol, axis=0)
        if not simulation.ok:
            yield search.failed(simulation.result)
            return
        # Classifying is dear, so it is done only if a return fails, and then only once.
        pattern = functools.cache(functools.partial(classify, simulation))
        for profile in _closest_returns(search, simulation, ripple):
            candidate = _solve_from_return(search, profile)
            # A dying oscillation leads Newton's method towards rest, where no period is determined.
            lacks_period = candidate.solution.code == RESULTS.period_undetermined
            if lacks_period and pattern().kind == "rest":
                continue
            if _is_conclusive(candidate):
                yield candidate
                return
        yield _without_returns(search, simulation, pattern())


def _closest_returns(
    search: OrbitSearch, simulation: Simulation, ripple: np.ndarray
) -> Iterator[Point]:
    """Yield the profiles of the closest returns, in one window of the simulation after another."""
    end = float(simulation.end)

    def signal(times: np.ndarray, nodes: slice = slice(None)) -> np.ndarray:
        states = np.asarray(simulation(np.clip(times, 0, end)))
        samples = guesses.given_samples(search.model, np.moveaxis(states, 0, -1))
        return np.moveaxis(np.asarray(samples)[nodes], -1, 0)

    edges = np.asarray(tape_of(simulation).edges)
    edges = edges[(edges >= 0) & (edges <= end)]
    steps = len(edges) - 1
    system = search.family(None).system.unreduced()
    # The end of a run comes first. Its beginning may still be near an unstable orbit.
    windows = (
        (max(steps // 2, steps - WINDOW), steps),
        (0, min(steps, WINDOW)),
        (0, min(steps, WINDOW) // 3),
    )
    for first, last in windows:
        if last <= first:
            continue
        motion = Motion(system, signal, edges[first : last + 1])
        returns = list(near_returns(motion, edges[first], edges[last], last - first, ripple))
        closest = min((near.distance for near in returns), default=0)
        close = [near for near in returns if near.distance < _NEARLY_CLOSEST * closest + SETTLED]
        for near in close[:_MOST_RETURNS]:
            yield near.profile


def _without_returns(search: OrbitSearch, simulation: Simulation, pattern: Pattern) -> Candidate:
    """Say why no return of a simulation gave an orbit, or solve from a forced model's rest."""
    layout = search.system.layout
    if pattern.kind == "rest" and layout.forced:
        dim = state_shape(search.model)[-1]
        last_state = simulation(float(simulation.end)).reshape(-1, dim)
        return search.solve_from_constant(guesses.constant_state(search.model, last_state))
    # With a continuous symmetry, a run that repeats and yet has no orbit is a steady rotation.
    if pattern.kind == "rest" or (layout.turns and pattern.period):
        return search.failed(RESULTS.steady_state)
    return search.failed(RESULTS.newton_failed if pattern.period else RESULTS.not_periodic)


def _is_conclusive(candidate: Candidate) -> bool:
    return candidate.solution.found or candidate.solution.code in _CONCLUSIVE


def _solve_from_return(
    search: OrbitSearch, profile: Point, factorisations: int = MAX_FACTORISATIONS
) -> Candidate:
    """Solve for the orbit near the profile of a near return.

    In a forced model a dying oscillation leads to a constant, which is given one cycle.
    """
    candidate = search.solve_from_profile(profile, factorisations)
    solution, system = candidate
    is_constant = (solution.point.extent <= _CONSTANT * solution.scale).all()
    if solution.found and solution.point.frame.cycles > 1 and is_constant:
        family = Family(system=system, tol=search.tol)
        return search.solve(family, forced.over_one_cycle(solution.point))
    return candidate
