"""Strategies for a locked state of a network, by continuation from one that is exactly synchronous.

That network has infinite speed, and nodes that are alike in their parameters and in the sum of
their weights. One homotopy brings in the nodes' differences, and a second the delays.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._continuation.arc import COINCIDENT, Arc
from .._continuation.start import first_solution
from .._discretisation.basis import Fourier
from .._discretisation.metric import Metric
from .._discretisation.point import Point
from .._model import sparse
from .._model.graphs import Network, Ring
from .._model.parameters import Homotopy, traceable
from .._model.per_node import first_node, per_node_leaves
from .._model.reduction import as_system
from .._newton.problem import Family
from .._newton.solution import Solution
from .._newton.step import Trial
from .._numerics.arrays import NDArray
from .._solutions.results import AbstractSolution
from .._solutions.solver_view import SolverView
from . import guesses
from .homotopy import HomotopyDriver, HomotopyPath
from .orbit_search import ROUGH_TOL, OrbitSearch
from .steady_search import FACTORISATIONS, SteadySearch
from .strategy import Candidate, Finding, Strategy

_FOLD_SAMPLES = 33  # along the step that holds a fold, to find how far that step reaches


class _Progress(NamedTuple):
    """Progress says how far a homotopy has come that has not arrived."""

    share: float = 0.0  # the furthest that it reached
    is_fold: bool = False  # whether it turned back there

    @property
    def fate(self) -> str:
        """The fate is what a message says of the locked state there."""
        return "ends at a fold" if self.is_fold else "is lost"


class _FoldWatch:
    """A fold watch sees each solution of a path in turn, and keeps the path's `progress`."""

    def __init__(self, path: HomotopyPath) -> None:
        self.path = path
        self.last = path.start
        self.progress = _Progress()

    def gives_up(self, new: Solution) -> bool:
        """Note the next solution. Only steady states are cheap enough to follow past a fold."""
        last = self.last
        self.last = new
        if new.tangent.last_parameter < 0 < last.tangent.last_parameter:
            arc = Arc.between(self.path.metric, last, new)
            fold = max(arc(place).last_parameter for place in np.linspace(0, 1, _FOLD_SAMPLES))
            if fold >= self.progress.share:
                self.progress = _Progress(fold, is_fold=True)
            return not new.point.is_steady
        if new.point.last_parameter > self.progress.share:
            self.progress = _Progress(new.point.last_parameter)
        return False


class Locking(NamedTuple):
    """Locking follows a state from exact synchrony to a network. Its fields are its thresholds."""

    driver: HomotopyDriver
    # A homotopy's share counts in this unit. Above 1, it lets a step cover more of the path than a
    # step of a branch does.
    share_unit: float = 8.0
    spare_harmonics: int = 2  # beyond those that the synchronous orbit needs

    def guess_for(
        self, network: Network, state: NDArray, find: guesses.Finder[AbstractSolution]
    ) -> Point | Finding:
        """Return a rough locked state of the network, or a finding that says where locking ends.

        `find` solves for the synchronous state of one node that stands for all, from the mean of
        the rows of `state`.
        """
        alike, instant, one_node = _simpler_networks(network)
        mean_state = guesses.as_guess(network, state.mean(axis=0))
        synchrony = find(one_node, mean_state, tol=ROUGH_TOL, throw=False)
        view = SolverView(synchrony)
        if not synchrony.ok or not view.point.trivial_exponents:
            return Finding(
                "With infinite speed and the mean of the nodes, no synchronous rhythm was found."
            )
        point = view.even_point
        if not point.is_steady:
            needed = point.harmonics_needed(3 * ROUGH_TOL)
            point = point.on(Fourier.of(self.spare_harmonics + needed))
        scale = np.asarray(view.solution.scale)

        end = self._follow(alike, instant, point.of_nodes(np.zeros(network.n, int)), scale)
        if isinstance(end, _Progress):
            return Finding(
                f"Even at infinite speed, the locked state of like nodes {end.fate} when their "
                f"parameters and the sums of their weights differ by {100 * end.share:.3g}% of "
                "what they do here. Make the nodes more alike, as by scaling each row of weights "
                "to one sum, or couple them more strongly."
            )
        end = self._follow(instant, network, end.point, scale)
        if isinstance(end, Solution):
            return end.point.with_parameters({})
        if end.share == 0:
            return Finding(
                "The nodes lock at infinite speed, but that state could not be followed."
            )
        return Finding(
            f"The nodes lock at infinite speed, but that state {end.fate} at speed "
            f"{network.speed / end.share:.3g}, where the delays are {100 * end.share:.3g}% of "
            "these."
        )

    def _follow(
        self, first: Network, last: Network, start: Point, scale: np.ndarray
    ) -> Solution | _Progress:
        """Follow a solution of the first network to the last, or else say how far it came."""
        share = Homotopy.between(first, last, every_float=True)
        assert share
        family = Family(system=as_system(last, None, [share]), tol=ROUGH_TOL, parameters=(share,))
        metric = Metric(scale=scale, unit=self.share_unit)
        trial = Trial.at(start.with_parameters({share.name: 0.0}))
        solution = first_solution(family, dataclasses.replace(trial, metric=metric))
        if not solution.found:
            return _Progress()
        path = HomotopyPath(family, metric, solution, target=1.0, far_bound=0.0)
        watch = _FoldWatch(path)
        arrival = next(self.driver.arrivals(path, watch.gives_up), None)
        return watch.progress if arrival is None else arrival


_OF_STATES = Locking(HomotopyDriver(most_points=400, first_step=0.004, slack=COINCIDENT))
_OF_ORBITS = Locking(_OF_STATES.driver._replace(most_points=40))


class RotationByLocking(Strategy[SteadySearch]):
    """This strategy seeks a locked rotation of a network whose simulation has kept turning."""

    serves = SteadySearch

    def applies(self, search: SteadySearch) -> bool:
        model = search.system.model
        if search.simulated is None or not isinstance(model, Network):
            return False
        return model.n > 1 and search.system.symmetry.modes == 1

    def attempt(self, search: SteadySearch) -> Iterator[Candidate | Finding]:
        guess = _OF_STATES.guess_for(search.system.model, search.state, search.find_equilibrium)
        if isinstance(guess, Finding):
            yield Finding(
                f"A simulation keeps moving without locking. {guess.text} A guess of 0 gives rest."
            )
        else:
            yield search.solve(Trial.at(guess, None, FACTORISATIONS))


class OrbitByLocking(Strategy[OrbitSearch]):
    """This strategy seeks a locked orbit of a network whose simulation has kept moving."""

    serves = OrbitSearch

    def applies(self, search: OrbitSearch) -> bool:
        return search.restless_history is not None and search.can_lock

    def attempt(self, search: OrbitSearch) -> Iterator[Candidate | Finding]:
        network = search.model
        history = search.restless_history
        assert isinstance(network, Network) and history is not None
        # With a continuous symmetry, the locked state is a rotation, which is not an orbit.
        turns = search.system.layout.turns
        if turns:
            guess = _OF_STATES.guess_for(network, history, search.find_equilibrium)
        else:
            guess = _OF_ORBITS.guess_for(network, history, search.find_orbit)
        if isinstance(guess, Finding):
            yield guess
        elif turns:
            yield Finding(
                "The nodes can lock, in a state that only turns: find_equilibrium gives it."
            )
        else:
            candidate = search.solve(search.family(0), guess)
            if candidate.solution.found:  # else the simulation's failure is the one to report
                yield candidate


def _simpler_networks(network: Network) -> tuple[Network, Network, Ring]:
    """Return the networks that lead to this one.

    The first has infinite speed and like nodes, and the second has only infinite speed. The third
    is one node of the first, coupled to itself as it is to the others in synchrony.
    """
    network = traceable(network)
    no_delays = jax.tree.map(np.zeros_like, network.delays)
    instant = eqx.tree_at(lambda n: n.delays, network, no_delays)

    # Scale each row of the weights to the mean of the rows' sums.
    places = sparse.nonzero(network.weights)
    rows = places // network.n
    entries = np.array(sparse.stored(network.weights))
    index = sparse.index_of(network.weights, places)
    sums = np.bincount(rows, entries[index], network.n)
    entries[index] *= (sums.mean() / np.where(sums, sums, 1))[rows]
    even_weights = jax.tree.map(lambda old: entries.reshape(old.shape), network.weights)

    # Give every node the mean of each parameter, in an array of the same shape.
    leaves, structure = jax.tree.flatten(network.node)
    is_per_node = per_node_leaves(network)
    means = [
        0 * leaf + np.mean(leaf, axis=0) if varies else leaf
        for leaf, varies in zip(leaves, is_per_node, strict=True)
    ]
    mean_node = jax.tree.unflatten(structure, means)

    alike = eqx.tree_at(lambda n: (n.node, n.weights), instant, (mean_node, even_weights))
    own_weight = network.strength * sums.mean(keepdims=True)
    return alike, instant, Ring(first_node(alike, is_per_node), own_weight, 0.0)
