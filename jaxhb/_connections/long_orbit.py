"""What an orbit of long period lingers at: saddles, or the place of a nearby saddle-node.

A period grows without bound in two ways. The orbit may near a loop or a cycle of saddles, and then
a stretch of it is a guess at a connection. Or a fold of steady states may be about to appear on it.
"""

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np

from .._bifurcation.crossing import CriticalMatrix, Crossing
from .._bifurcation.defining import SingularityConstraint
from .._continuation.bifurcation import ON_CIRCLE, Bifurcation
from .._continuation.start import first_solution
from .._discretisation.metric import Metric
from .._discretisation.point import Point
from .._newton.problem import Family
from .._newton.solution import Solution
from .._newton.step import Trial
from .._numerics.arrays import to_host
from .._reporting.status import SolveError
from .._solutions.results import Orbit, as_result
from .._solutions.solver_view import SolverView
from .._spectra.roots.characteristic_roots import characteristic_roots
from . import guesses
from .connection import Saddle
from .profile import Profile

_ROUNDING = 1e-13  # the least relative error of a parameter


class LingeringThresholds(NamedTuple):
    """The thresholds say where an orbit lingers, and whether that is at a saddle or a saddle-node.

    Distances are shares of each component's range.
    """

    oversampling: int = 4  # The orbit is examined at so many times for each of its own samples.
    # Each stretch below this share of the greatest speed is one place at which the orbit lingers.
    slow: float = 0.1

    furthest_saddle: float = 0.2  # A steady state that is further from the orbit is not visited.
    # A second saddle counts if the orbit passes at most so many times further from it.
    comparable: float = 5
    negligible: float = 1e-5  # This distance is allowed beyond that.

    # An orbit that passes through a saddle-node enters and leaves a small ball along the null
    # vector. The ball's radius lies between these two.
    least_radius: float = 0.01
    greatest_radius: float = 0.05
    # The radius is so many times the distance at which the orbit passes.
    radius_per_distance: float = 5
    aligned_cosine: float = 0.9  # The orbit may miss the null vector by the angle with this cosine.


_DEFAULT_THRESHOLDS = LingeringThresholds()


class _Visit(NamedTuple):
    """A visit is a slow passage of the orbit near a saddle."""

    time: float
    distance: float
    saddle: Saddle


class LongOrbit:
    """A long orbit is sampled finely over one period, to find where it is slow.

    Attributes:
        times: The times of those samples.
        speeds: The speed from each sample to the next, in units of the `scale`.
    """

    def __init__(
        self, orbit: Orbit, family: Family, thresholds: LingeringThresholds = _DEFAULT_THRESHOLDS
    ) -> None:
        view = SolverView(orbit)
        self.orbit = orbit
        self.family = family
        self.thresholds = thresholds
        self.point: Point = to_host(view.point)
        self.period = float(orbit.period)
        self.scale = np.asarray(view.solution.scale)
        count = thresholds.oversampling * self.point.basis.size
        self.times = self.period * np.asarray(self.point.basis.phases_at(np.arange(count) / count))
        whole_period = np.append(self.times, self.times[0] + self.period)
        steps = np.diff(self.states(whole_period), axis=0)
        self.speeds = np.abs(steps / self.scale).max(axis=(1, 2)) / np.diff(whole_period)

    def states(self, times: np.ndarray) -> np.ndarray:
        """Evaluate the orbit as (time, node, dim), with any angles winding on."""
        phases = times / self.period
        return np.moveaxis(self.point.at(phases) + self.point.frame.gains * phases, -1, 0)

    def connection_guess(self) -> Profile | None:
        """Cut out the stretch from the saddle that the orbit passes nearest, to the next saddle.

        Return `None` if the orbit visits no saddle.
        """
        visits = list(filter(None, map(self._visit, self._slowest_times())))
        if not visits:
            return None
        start = min(visits, key=lambda visit: visit.distance)
        furthest = self.thresholds.comparable * start.distance + self.thresholds.negligible
        times = [visit.time for visit in visits if visit.distance < furthest]
        # If the start is the only such visit, then the next is a whole period later.
        duration = min(self.period - (start.time - time) % self.period for time in times)
        # The saddle is found anew, since the orbit's angles may have wound on by then.
        end = self._visit(start.time + duration) or start
        # A cell spans four of the orbit's own samples.
        cell_times = self.times[:: 4 * self.thresholds.oversampling]
        offsets = np.sort((cell_times - start.time) % self.period)
        edges = start.time + np.union1d(offsets[offsets < duration][1:-1], [0, duration])
        return guesses.with_tails(self.states, edges, start.saddle, end.saddle)

    def saddle_node(self, unit: float) -> Bifurcation | None:
        """Find the fold of steady states that is about to appear on the orbit, if there is one.

        The fold lies on the orbit if that comes in along the null vector, and leaves along it. Then
        the saddle-node's one outgoing orbit returns to it, and closes an invariant circle. The
        `unit` is that of the free parameter.
        """
        slowest_time = float(self.times[self.speeds.argmin()])
        guess = self.family.locate(Point.steady(self._state_at(slowest_time)))
        greatest_speed = float(self.speeds.max())
        crossing = Crossing(
            mode=np.int64(0), scale=self.scale, time=1 / greatest_speed, half_turns=0, deflated=0
        )
        fold = self._solve_fold(crossing, guess, unit)
        if fold.code:
            return None
        system = self.family.at(fold.point.parameter_values)
        right_vector, _ = CriticalMatrix.of(crossing, system, fold.point).null_vectors()
        null_vector = np.asarray(right_vector).real
        state = np.asarray(fold.point.samples[..., 0])
        if not self._passes_through(state, null_vector, slowest_time):
            return None

        (parameter,) = self.family.parameters
        value = fold.point.last_parameter
        equilibrium = as_result(parameter.set(self.orbit.model, value), system, fold)
        roots = np.asarray(characteristic_roots(equilibrium, throw=False).exponents).ravel()
        other_roots = np.delete(roots, np.nanargmin(np.abs(roots)))
        tangent = fold.point.like(self.scale[:, None] * null_vector.reshape(guess.samples.shape))
        return Bifurcation(
            kind=ON_CIRCLE,
            parameter=parameter.name,
            value=value,
            error=float((fold.error + _ROUNDING) * unit + _ROUNDING * abs(value)),
            mode=0,
            exponent=0j,
            change=0,
            multiplicity=1,
            changes_stability=not (other_roots.real >= 0).any(),
            index=0,
            solution=equilibrium,
            _tangent=tangent,
            tol=self.family.tol,
        )

    def _state_at(self, time: float) -> np.ndarray:
        return self.states(np.array([time]))[0]

    def _slowest_times(self) -> list[float]:
        """Return the slowest time of each slow stretch, in order from the fastest sample on."""
        order = np.roll(np.arange(len(self.times)), -int(self.speeds.argmax()))
        is_slow = self.speeds[order] < self.thresholds.slow * self.speeds.max()
        # The stretches alternate, and the first is fast.
        slow_stretches = np.split(order, np.flatnonzero(np.diff(is_slow)) + 1)[1::2]
        slowest = [stretch[self.speeds[stretch].argmin()] for stretch in slow_stretches]
        return [float(self.times[index]) for index in slowest]

    def _visit(self, time: float) -> _Visit | None:
        """Look for an unstable steady state near the orbit's state at this time."""
        state = self._state_at(time)
        with contextlib.suppress(SolveError):
            saddle = Saddle.near(self.orbit.model, self.family, state, self.scale)
            distance = float(np.abs((saddle.state - state) / self.scale).max())
            if distance < self.thresholds.furthest_saddle and saddle.unstable:
                return _Visit(time, distance, saddle)
        return None

    def _solve_fold(self, crossing: Crossing, guess: Point, unit: float) -> Solution:
        """Solve for a fold of steady states from a guess, with the parameter free."""
        metric = Metric(scale=self.scale, unit=unit)
        constraint = SingularityConstraint(crossing=crossing).near(
            self.family, guess, metric, guess
        )
        family = dataclasses.replace(self.family, constraint=constraint)
        trial = dataclasses.replace(Trial.at(guess), metric=metric, held_at=None)
        with np.errstate(all="ignore"):
            return first_solution(family, trial)

    def _passes_through(self, state: np.ndarray, null_vector: np.ndarray, time: float) -> bool:
        """Tell whether, around this time, the orbit crosses a small ball along the null vector.

        The ball is centred on `state`. The null vector has unit length in the scale.
        """
        thresholds = self.thresholds
        offsets = np.sort((self.times - time + self.period / 2) % self.period - self.period / 2)
        # The passage may take nearly the whole period, on either side of the slowest time.
        offsets = np.concatenate([offsets - self.period, offsets, offsets + self.period])
        gaps = ((self.states(time + offsets) - state) / self.scale).reshape(len(offsets), -1)
        distances = np.abs(gaps).max(axis=1)
        radius = max(thresholds.least_radius, thresholds.radius_per_distance * distances.min())
        is_outside = distances > radius
        before = np.flatnonzero(is_outside & (offsets < 0))
        after = np.flatnonzero(is_outside & (offsets > 0))
        if not (len(before) and len(after) and radius <= thresholds.greatest_radius):
            return False
        entry_and_exit = gaps[[before[-1], after[0]]]
        cosines = entry_and_exit @ null_vector / np.linalg.norm(entry_and_exit, axis=1)
        return bool(cosines.prod() < 0 and np.abs(cosines).min() > thresholds.aligned_cosine)
