"""Strategies for an orbit from a guess at its shape: another `Orbit`, or a function of time."""

from collections.abc import Iterator

import numpy as np

from .._continuation import walk
from .._discretisation.basis import Fourier
from .._discretisation.point import Point
from .._model.checks import declared
from .._model.equations import Model
from .._model.parameters import Homotopy
from .._model.reduction import as_system
from .._model.system import DelaySystem
from .._newton.problem import Family
from .._numerics.jobs import run_alone
from .._reporting.status import RESULTS
from .._solutions.results import Orbit
from .._solutions.solver_view import SolverView
from . import guesses
from .motion import Motion, hermite
from .near_returns import closed_profile, profile_in_frame
from .orbit_search import ROUGH_TOL, Curve, OrbitSearch
from .strategy import Candidate, Strategy
from .turning_frame import keeping_pace

_CURVE_SAMPLES = 513  # in one period of a function that is given as a guess
_WHOLE_CYCLES = 0.01  # by which the period of a guess may miss a multiple of the forcing's


class FromOrbit(Strategy[OrbitSearch]):
    """This strategy corrects a guess that is an `Orbit` by Newton's method."""

    serves = OrbitSearch

    def applies(self, search: OrbitSearch) -> bool:
        return isinstance(search.guess, Orbit)

    def attempt(self, search: OrbitSearch) -> Iterator[Candidate]:
        assert isinstance(search.guess, Orbit)
        start = search.guess_point
        guesses.checked_period(search.guess)
        family = Family(system=search.system, tol=search.tol)
        basis = Fourier.at_least(start.basis.harmonics)
        yield search.solve(family, start, basis, SolverView(search.guess).solution.scale)


class WalkFromOrbit(Strategy[OrbitSearch]):
    """This strategy follows an `Orbit` along the line from its model's parameters to the new ones.

    It walks as a sweep does, with the parameters held in each step. The driver in `homotopy.py`
    would go round folds, and so end on another orbit than the one that the user gave.
    """

    serves = OrbitSearch

    def applies(self, search: OrbitSearch) -> bool:
        if not isinstance(search.guess, Orbit):
            return False
        return not search.has_orbit and not search.changes_symmetry

    def attempt(self, search: OrbitSearch) -> Iterator[Candidate]:
        assert isinstance(search.guess, Orbit)
        share = Homotopy.between(search.guess.model, search.model)
        if share is None:  # the models differ in more than their parameters
            return
        view = SolverView(search.guess)
        path = walk.Path(
            system=as_system(search.model, view.symmetry, [share]),
            tol=max(search.tol, ROUGH_TOL),
            parameters=(share,),
            first_scale=np.asarray(view.solution.scale),
            fixed_basis=search.basis,
        )
        first = run_alone(walk.start(path, path.locate(search.guess_point)), path)
        if not first.found:
            return
        last = run_alone(walk.walk(path, first, np.ones(1)), path)
        if isinstance(last, RESULTS):
            return
        family = Family(system=search.system, tol=search.tol)
        yield search.solve(family, last.point.with_parameters({}), last.point.basis, last.scale)


class FromCurve(Strategy[OrbitSearch]):
    """This strategy samples a guess `(function of t, period)`, and corrects the samples."""

    serves = OrbitSearch

    def applies(self, search: OrbitSearch) -> bool:
        return isinstance(search.guess, Curve)

    def attempt(self, search: OrbitSearch) -> Iterator[Candidate]:
        curve = search.guess
        assert isinstance(curve, Curve)
        synchronous = search.family(0).system
        samples = _checked_samples(search.model, synchronous, curve)
        period = float(curve.period)
        if not synchronous.layout.declares:  # so the frame is plain
            yield search.solve_from_profile(closed_profile(samples, period))
            return
        system = search.family(None if len(samples) > 1 else 0).system.unreduced()
        profile = _framed_profile(system, samples, period)
        candidate = search.solve_from_profile(profile)
        yield candidate
        if not candidate.solution.found and profile.frame.turns:
            # The function may give the orbit in its own frame, where no turning shows.
            smooth = profile.sized_as(Fourier.at_least())
            yield search.solve_from_profile(keeping_pace(system, smooth))


def _sample_times(period: float) -> np.ndarray:
    return np.linspace(0, period, _CURVE_SAMPLES + 1)


def _checked_samples(model: Model, system: DelaySystem, curve: Curve) -> np.ndarray:
    """Sample a curve in real coordinates, as (nodes, dim, count), with both ends of its period."""
    function, period = curve
    if np.ndim(period) or not 0 < period < np.inf:
        raise ValueError(f"The period of the guess must be a positive number, not {period!r}.")
    forcing_period, _ = declared(system)
    if forcing_period:
        cycles = period / forcing_period
        if not abs(cycles - max(round(cycles), 1)) < _WHOLE_CYCLES:
            raise ValueError(
                f"The period of the guess, {period:g}, is no multiple of the forcing period, "
                f"{forcing_period:g}."
            )
    times = _sample_times(float(period))
    # A user's function may take only one time.
    states = function(times) if isinstance(function, Orbit) else map(function, times)
    stacked = np.stack([np.atleast_1d(state) for state in states], axis=-1)
    samples = guesses.given_samples(model, stacked)
    # Only a forced model has constant orbits.
    if not np.isfinite(samples).all() or not (forcing_period or np.ptp(samples, axis=-1).any()):
        raise ValueError("The function given as a guess must be finite and not constant.")
    return np.asarray(samples)


def _framed_profile(system: DelaySystem, samples: np.ndarray, period: float) -> Point:
    """Make a profile of a curve's samples, with the forcing, winding and turning that they show."""
    times = _sample_times(period)
    states = np.moveaxis(samples, -1, 0) * np.ones(system.shape)
    rates = np.gradient(states, times, axis=0)
    motion = Motion(system, hermite(times, states, rates), times)
    no_weights = np.zeros(system.dim)  # so that time is never warped
    return profile_in_frame(motion, 0.0, period, _CURVE_SAMPLES, no_weights)
