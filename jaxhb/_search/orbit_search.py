"""The search for an orbit, and the solve in which each of its strategies ends."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

from .._discretisation import resolution
from .._discretisation.basis import Basis, Fourier
from .._discretisation.phase_conditions import in_turning_frame
from .._discretisation.point import Point
from .._model.equations import Model
from .._model.graphs import Network, Ring
from .._model.reduction import as_system, symmetry_of
from .._model.symmetry import Symmetry
from .._model.system import DelaySystem
from .._newton import adaptive
from .._newton.newton import MAX_FACTORISATIONS
from .._newton.problem import Family
from .._newton.solution import Solution
from .._numerics.arrays import NDArray, to_host
from .._reporting.status import RESULTS
from .._solutions.results import Equilibrium, Orbit
from .._solutions.solver_view import SolverView
from . import forced, guesses
from .guesses import Finder
from .strategy import Candidate, Search
from .turning_frame import is_unmoved, keeping_pace

ROUGH_TOL = 1e-3  # the tolerance for solutions that are only guesses


class Curve(NamedTuple):
    """A curve is a guess that gives the state as a function of time, over one period."""

    function: Callable
    period: float


@dataclasses.dataclass
class OrbitSearch(Search):
    """An orbit search holds the arguments of `find_orbit`, and what has been learnt.

    If no candidate is accepted, the last that was rejected is the failure that the user is told.
    """

    model: Model
    guess: object  # an `Orbit`, a `Simulation`, a `Curve`, a constant as it was given, or `None`
    wave: int | None  # `None` leaves it to the guess
    clusters: Symmetry | None  # if there are any, `wave` counts for nothing
    cycles: int | None  # forcing periods in the orbit's period, if the user fixed them
    basis: Basis | None  # if the user fixed it
    tol: float
    # These are the public calls, for simpler models whose solutions give a first guess.
    find_orbit: Finder[Orbit]
    find_equilibrium: Finder[Equilibrium]

    given_history: NDArray | None = None  # a constant guess, in real coordinates
    restless_history: NDArray | None = None  # one from which a simulation kept moving, unsettled

    def accepts(self, candidate: Candidate) -> bool:
        solution = candidate.solution
        return solution.found and self.cycles in (None, solution.point.frame.cycles)

    def family(self, wave: int | None) -> Family:
        """Reduce the model by the clusters if there are any, and else by this wave."""
        symmetry = self.clusters or symmetry_of(self.model, wave)
        return Family(system=as_system(self.model, symmetry), tol=self.tol)

    def family_for(self, state: NDArray) -> Family:
        """Reduce the model for a constant state. A ring whose nodes may differ is left whole."""
        is_synchronous = len(state) == 1 or self.wave is not None
        return self.family(0 if is_synchronous else None)

    @functools.cached_property
    def system(self) -> DelaySystem:
        """The system is the model, reduced by the symmetry that was asked for.

        If none was, a ring is synchronous, unless the guess is an orbit with no symmetry.
        """
        wave = self.wave if isinstance(self.guess, Orbit) else self.wave or 0
        return self.family(wave).system

    @functools.cached_property
    def guess_point(self) -> Point:
        """The guess point is a guess that is an `Orbit`, in the unknowns of `system`."""
        assert isinstance(self.guess, Orbit)
        return to_host(guesses.point_of(self.system, self.guess, evenly=self.basis is not None))

    @property
    def histories(self) -> list[NDArray]:
        """The histories are the constants from which to start: the user's, or else the defaults."""
        if self.given_history is not None:
            return [self.given_history]
        return guesses.default_starts(self.model, self.clusters)

    @property
    def has_orbit(self) -> bool:
        """The search has an orbit if it rejected one only for its number of cycles."""
        return any(candidate.solution.found for candidate in self.rejected)

    @functools.cached_property
    def changes_symmetry(self) -> bool:
        """The search changes the symmetry if that of a guess that is an `Orbit` is another."""
        assert isinstance(self.guess, Orbit)
        wanted = self.clusters or symmetry_of(self.model, self.wave)
        return wanted != SolverView(self.guess).symmetry

    @property
    def starts_afresh(self) -> bool:
        """The search starts afresh if its guess says nothing of the orbit's shape.

        So it is with a constant, with no guess, and with an orbit that did not lead to the other
        wave that was asked for.
        """
        if isinstance(self.guess, Orbit):
            return not self.has_orbit and self.changes_symmetry and bool(self.wave)
        return self.guess is None or self.given_history is not None

    @property
    def seeks_wave(self) -> bool:
        """The search seeks a wave if it asks a ring for any other than synchrony."""
        return isinstance(self.model, Ring) and (self.wave or 0) % self.model.n != 0

    @functools.cached_property
    def is_affine(self) -> bool:
        return forced.is_affine(self.system)

    @property
    def can_lock(self) -> bool:
        """A whole, unforced network can be continued from synchrony, if a simulation fails."""
        is_whole = isinstance(self.model, Network) and self.model.n > 1 and not self.clusters
        return is_whole and not self.system.layout.forced

    def failed(self, code: RESULTS, system: DelaySystem | None = None) -> Candidate:
        """Make a candidate that holds only the reason for a failure."""
        system = system or self.family(self.wave or 0).system
        basis = self.basis or Fourier.at_least()
        return Candidate(Solution.failed(system.shape, basis, code), system)

    def solve(
        self,
        family: Family,
        guess: Point,
        first_basis: Basis | None = None,
        scale: NDArray | None = None,
        factorisations: int = MAX_FACTORISATIONS,
    ) -> Candidate:
        """Solve for the orbit near a guess, in the user's basis or in one that meets `tol`.

        The latter grows from `first_basis`, by default one that suits the guess. `scale` is that of
        a solution nearby.
        """
        if self.basis:
            solution = adaptive.correct(family, guess, self.basis, scale, factorisations)
        else:
            aim = adaptive.Accuracy.of(family).profile_error
            basis = first_basis or resolution.basis_for(guess, aim)
            guess = resolution.for_first_solve(family.system, guess, basis, aim)
            solution = adaptive.solve(family, guess, guess.basis, scale, factorisations)
            if first_basis is None and solution.point.basis == guess.basis:
                solution = adaptive.trimmed(family, solution)  # the estimate may have been generous
        if guess.frame.cycles and (zero := forced.exact_zero(solution, guess)):
            exact = adaptive.correct(family, zero, self.basis or zero.basis)
            if exact.code == RESULTS.successful:
                solution = exact
        return Candidate(solution, family.system)

    def solve_from_constant(self, state: NDArray, cycles: int = 1) -> Candidate:
        """Solve for an orbit of a forced model by Newton's method from a constant state."""
        family = self.family_for(state)
        system = family.system
        rows = guesses.solved_rows(system, len(state))
        guess = forced.constant_orbit(system, state[rows], cycles)
        if not is_unmoved(system, state):
            guess = keeping_pace(system, in_turning_frame(system, guess, 0.0))
        return self.solve(family, guess)

    def solve_from_profile(
        self, profile: Point, factorisations: int = MAX_FACTORISATIONS
    ) -> Candidate:
        """Solve from one period of one node, or of all of them.

        If no symmetry was asked for, a ring is reduced by the wave that the profile nearly is.
        """
        wave = self.wave
        if wave is None and not self.clusters:
            wave = guesses.nearest_wave(self.model, profile)
        family = self.family(wave)
        if not (profile.basis.is_even or self._can_warp(family.system, profile)):
            profile = profile.on(resolution.even_basis(profile))
        guess = guesses.for_system(family.system, profile)
        return self.solve(family, guess, factorisations=factorisations)

    def _can_warp(self, system: DelaySystem, profile: Point) -> bool:
        if self.basis:
            return False
        return resolution.can_warp(system, resolution.basis_for(profile, self.tol))
