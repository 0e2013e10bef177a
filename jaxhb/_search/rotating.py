"""Strategies for the steady states of a model with a continuous symmetry.

Such a state is either a rotation, which is steady in a frame that turns along the symmetry, or at
rest where the symmetry leaves it alone. With delays there are often many rotations of much the same
shape, and a guess seldom says how fast the one that it means turns.
"""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from .._discretisation.basis import magnitude
from .._discretisation.metric import Metric
from .._discretisation.phase_conditions import in_phase, swept
from .._discretisation.point import Point
from .._model import group
from .._model.checks import declared
from .._model.system import DelaySystem
from .._newton.problem import Family
from .._newton.step import Trial, step
from .._numerics.arrays import NDArray
from .._reporting.status import RESULTS
from .._simulation.stepping import Stretch, stretches
from .motion import Motion, hermite
from .steady import SteadyByHomotopy, SteadyByNewton
from .steady_search import Rotation, SteadySearch, trial_at
from .strategy import Candidate, Strategy
from .turning_frame import pacing_frequencies, turning_guess, unmoved_part

_FACTORISATIONS = 25  # in one solve for a rotation
_SAME_FREQUENCY = 1e-6  # in the frame's unit: rotations whose frequencies are so close are one
_TIE = 1e-6  # distances that differ by less are equal


class ResumedRotation(Strategy[SteadySearch]):
    """This strategy corrects a guess that is itself a solution in a turning frame."""

    serves = SteadySearch

    def applies(self, search: SteadySearch) -> bool:
        return search.trials[0].origin.frame.turns

    def attempt(self, search: SteadySearch) -> Iterator[Candidate]:
        yield search.solve(search.trials[0])


@dataclasses.dataclass(frozen=True)
class NearbyRotation(Strategy[SteadySearch]):
    """This strategy solves for rotations near the start, and offers one that is plainly meant.

    That is the one at the frequency that the user gave, or else one that is close to the user's
    guess and twice as close as any other. All of them are left in `search.nearby`.
    """

    serves = SteadySearch

    most_frequencies: int = 8  # from which to solve
    close: float = 0.2  # of each component's size: such a guess means that state, not an attractor

    def applies(self, search: SteadySearch) -> bool:
        return search.start_can_turn

    def attempt(self, search: SteadySearch) -> Iterator[Candidate]:
        nearby = search.nearby = self._rotations(search)
        if not nearby:
            return
        runner_up = nearby[1].distance if len(nearby) > 1 else np.inf
        stands_out = nearby[0].distance < min(self.close, runner_up / 2 - _TIE)
        if search.frequency is not None or (search.guessed and stands_out):
            yield Candidate(nearby[0].solution, search.system)

    def _rotations(self, search: SteadySearch) -> list[Rotation]:
        """Solve from each likely frequency. Return the distinct outcomes, the nearest first."""
        guess = turning_guess(search.system, search.state, search.frequency)
        frequencies: Iterable[float]
        if search.frequency is None:
            frequencies = pacing_frequencies(search.system, guess)[: self.most_frequencies]
        else:
            frequencies = [search.frequency]
        tolerance = _SAME_FREQUENCY * (guess.frame.unit or 1)
        rotations: list[Rotation] = []
        known_frequencies: list[float] = []
        for frequency in frequencies:
            rotation = _rotation_near(search.family, guess.in_frame(guess.frame, frequency))
            solved = float(rotation.solution.point.frequency or 0)
            if np.isclose(known_frequencies, solved, rtol=0, atol=tolerance).any():
                continue
            rotations.append(rotation)
            if rotation.distance < np.inf:
                known_frequencies.append(solved)
        return sorted(rotations, key=lambda rotation: rotation.distance)


@dataclasses.dataclass(frozen=True)
class SimulatedRotation(Strategy[SteadySearch]):
    """This strategy simulates from the start, and offers the rotation that the run reaches.

    The rotation to which the run came nearest, reached or not, is left in `search.simulated`.
    """

    serves = SteadySearch

    reached: float = 0.02  # of each component's size: a run so near to a rotation has reached it
    died: float = 1e-3  # of how far the symmetry once moved the state: the run has stopped turning
    rtol: float = 1e-6  # of the integrator
    most_steps: int = 30_000
    most_work: float = 3e6  # steps times delayed terms
    look_growth: float = 1.5  # the factor by which the run lengthens between two solves

    def applies(self, search: SteadySearch) -> bool:
        return search.seeks_frequency

    def attempt(self, search: SteadySearch) -> Iterator[Candidate]:
        nearest = search.simulated = self._nearest_to_run(search.family, search.state)
        if nearest is not None and nearest.distance < self.reached:
            yield Candidate(nearest.solution, search.system)

    def _nearest_to_run(self, family: Family, state: NDArray) -> Rotation | None:
        """Return the rotation that a simulation comes nearest to, or `None` if it stops turning."""
        system = family.system
        _, generator = declared(system)
        assert generator is not None
        most_steps = min(self.most_steps, self.most_work / (len(system.graph) + 1))
        rotations: list[Rotation] = []
        steps = 0
        next_look = 0.0
        largest_move = 0.0
        is_turning = False
        for stretch in stretches(system, np.asarray(state), rtol=self.rtol):
            moves = np.abs(group.apply(generator, stretch.ys)).max(axis=(1, 2))
            largest_move = max(largest_move, moves.max(initial=0))
            steps += len(moves)
            is_last = steps > most_steps or stretch.result != RESULTS.successful
            if len(moves) > 1 and not moves[-1] > self.died * largest_move:
                is_turning = False  # it may come back, as a laser does after its first pulse
            elif len(moves) > 1 and (steps >= next_look or is_last):
                rotations.append(_rotation_near(family, _last_state_in_frame(system, stretch)))
                next_look = self.look_growth * steps
                is_turning = True
            if is_last or (is_turning and rotations[-1].distance < self.reached):
                break
        return min(rotations, key=lambda rotation: rotation.distance) if is_turning else None


class DistantRotations(Strategy[SteadySearch]):
    """This strategy offers the rotations that were solved before, and passed over as too far."""

    serves = SteadySearch

    def applies(self, search: SteadySearch) -> bool:
        return search.seeks_frequency

    def attempt(self, search: SteadySearch) -> Iterator[Candidate]:
        simulated = [] if search.simulated is None else [search.simulated]
        # Nearness to a default start means nothing to the user.
        rotations = search.nearby + simulated if search.guessed else simulated + search.nearby
        for rotation in rotations:
            yield Candidate(rotation.solution, search.system)


class _AtRest(Strategy[SteadySearch]):
    """A strategy of this kind solves from the part of the start that the symmetry leaves alone."""

    serves = SteadySearch

    def attempt(self, search: SteadySearch) -> Iterator[Candidate]:
        unmoved = unmoved_part(search.system, search.state)
        if unmoved is None:
            return
        trial = trial_at(unmoved, search.trials[0].metric.scale)
        from_unmoved = dataclasses.replace(search, trials=[trial])
        yield from SteadyByNewton().attempt(from_unmoved)
        yield from SteadyByHomotopy().attempt(from_unmoved)


class RestAfterDecay(_AtRest):
    """This strategy seeks a state at rest, if the simulation has stopped turning."""

    def applies(self, search: SteadySearch) -> bool:
        return search.seeks_frequency and search.simulated is None


class RestInsteadOfRotation(_AtRest):
    """This strategy seeks a state at rest, if the start cannot turn or no rotation was found.

    Rest is no answer to a user who gave a frequency. Nor is it for a network that keeps moving
    without locking, where the finding says more.
    """

    def applies(self, search: SteadySearch) -> bool:
        if search.start_can_turn:
            return search.frequency is None and not search.finding
        return search.system.layout.turns


def _last_state_in_frame(system: DelaySystem, stretch: Stretch) -> Point:
    """Return the last state of a stretch, in a frame that turns as the stretch's later half did."""
    motion = Motion(system, hermite(stretch.ts, stretch.ys, stretch.rates), stretch.ts)
    middle = stretch.ts[len(stretch.ts) // 2 - 1]
    end = stretch.ts[-1]
    (state,) = motion.signal(end[None])
    return motion.framed(Point.steady(state), middle, end)


def _rotation_near(family: Family, guess: Point) -> Rotation:
    """Solve from a guess in a turning frame, and measure how far away the solution lies."""
    is_angle = family.system.is_angle
    guess_sizes = np.where(is_angle, 1, magnitude(guess.samples) + swept(guess))
    solution = step(family, Trial.at(guess, guess_sizes, _FACTORISATIONS), guess.basis)
    if solution.code != RESULTS.successful:
        return Rotation(np.inf, solution)
    solution_sizes = np.where(is_angle, 1, magnitude(solution.point.samples))
    scale = np.maximum(np.maximum(guess_sizes, solution_sizes), solution.scale)
    aligned = in_phase(solution.point, guess, Metric(scale=scale), is_angle)
    distance = (magnitude(aligned.samples - guess.samples) / scale).max()
    return Rotation(float(distance), solution)
