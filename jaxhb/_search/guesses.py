"""Bringing a guess into the shape of the system that is to be solved.

Users give states as the model writes them, perhaps complex. Solvers take real coordinates, as
(nodes, dim) for a state and (nodes, dim, count) for samples, and solve for only one node of each
class of the symmetry. A guess with a single row stands for every node.
"""

from collections.abc import Iterator
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._discretisation.frame import Frame
from .._discretisation.point import Point
from .._model import partitions
from .._model.equations import Model
from .._model.graphs import Ring
from .._model.reduction import coordinates_of, state_shape
from .._model.symmetry import Partition, Symmetry
from .._model.system import DelaySystem
from .._numerics.arrays import NDArray, is_traced
from .._solutions.results import AbstractSolution, Orbit
from .._solutions.solver_view import SolverView

_NEARLY = 0.03  # of each component's range: a guess this near to a wave is solved as one
# The default states have these sizes. None is round, since round states are often at rest.
_DEFAULT_SIZES = (0.083, 0.61, -0.47, 2.9, 1.1e-3, 1.1e3, 0.7e-6, 0.7e6)

Result_co = TypeVar("Result_co", bound=AbstractSolution, covariant=True)


class Finder(Protocol[Result_co]):
    """A finder is `find_orbit` or `find_equilibrium`.

    Some strategies take their guess from the solution of a simpler model. They are handed these
    calls, whose modules import the strategies.
    """

    def __call__(
        self, model: Model, guess: object, *, tol: float = ..., throw: bool = ...
    ) -> Result_co: ...


def full_shape(model: Model) -> tuple[int, int]:
    """Return the number of nodes, and the number of real coordinates of each."""
    shape = coordinates_of(model).real_shape
    return (1, shape[0]) if len(shape) == 1 else (shape[0], shape[1])


def constant_state(model: Model, guess: object) -> NDArray:
    """Check a constant guess, and return its real coordinates, in one row if all nodes agree."""
    coordinates = coordinates_of(model)
    nodes, _ = full_shape(model)
    dim = coordinates.shape[-1]
    kind = complex if any(map(np.iscomplexobj, jax.tree.leaves(guess))) else float
    xp = jnp if is_traced(guess) else np
    try:
        state = xp.asarray(guess, kind)
    except (TypeError, ValueError):
        raise TypeError(f"Cannot use {guess!r} as a guess: expected numbers.") from None
    if dim == 1 and state.shape == (nodes,):
        state = state[:, None]
    if state.shape not in [(), (1,), (dim,), (nodes, dim)]:
        raise ValueError(
            f"The guess has shape {state.shape}, but a state of {type(model).__name__} has shape "
            f"{state_shape(model)}. Give one number, or a whole state."
        )
    state = coordinates.split_given(state * np.ones((1, dim)), "The guess")
    if is_traced(state):
        return state
    if not np.isfinite(state).all():
        raise ValueError("The guess must be finite.")
    return one_row_if_uniform(state)


def one_row_if_uniform(state: NDArray) -> NDArray:
    return state[:1] if (state == state[0]).all() else state


def checked_period(guess: Orbit) -> float:
    """Return the period of an orbit that is given as a guess, and refuse one that has none."""
    period = float(guess.period)
    if not np.isfinite(period):
        raise ValueError(f"The guess is not an orbit: its own solve ended with {guess.result}.")
    return period


def as_guess(model: Model, state: NDArray) -> NDArray:
    """Convert real coordinates to a constant state, as the public calls take it."""
    return coordinates_of(model).join(state)


def default_states(dim: int) -> Iterator[np.ndarray]:
    """Yield the constant states of shape (1, dim) to try in turn when there is no guess."""
    uneven = 1 + 0.3 * np.sin(1.0 + 2.3 * np.arange(dim))[None]  # no two components are equal
    for size in _DEFAULT_SIZES:
        yield size * uneven


def default_starts(model: Model, clusters: Symmetry | None) -> list[NDArray]:
    """Return the default states, made to differ between clusters, which would else stay as one."""
    _, dim = full_shape(model)
    if not isinstance(clusters, Partition) or not clusters.members.any():
        return list(default_states(dim))
    factors = 1 + 0.8 * np.cos(2.4 * clusters.members)
    return [state * factors[:, None] for state in default_states(dim)]


def node_samples(model: Model, samples: NDArray, *, as_written: bool = False) -> NDArray:
    """Reshape the samples of any model to (nodes, dim, count) for this one, or to a single row.

    The samples are in real coordinates, or else `as_written` by the user, and they stay so.
    """
    nodes, dim = full_shape(model)
    if as_written:
        dim = state_shape(model)[-1]
    size = np.prod(samples.shape[:-1])
    if size not in (dim, nodes * dim):
        raise ValueError(
            f"The guess has states of shape {samples.shape[:-1]}, but those of "
            f"{type(model).__name__} have shape {state_shape(model)}."
        )
    return samples.reshape(-1, dim, samples.shape[-1])


def given_samples(model: Model, samples: NDArray) -> NDArray:
    """Convert samples as users write them to real coordinates, of shape (nodes, dim, count)."""
    states = node_samples(model, samples, as_written=True).swapaxes(1, 2)
    return coordinates_of(model).split_given(states, "The guess").swapaxes(1, 2)


def point_of(system: DelaySystem, guess: AbstractSolution, *, evenly: bool) -> Point:
    """Write a solution in the unknowns of this system; with equally spaced samples if `evenly`."""
    view = SolverView(guess)
    nodes = system.graph.nodes
    point = view.even_point if evenly or nodes > 1 else view.point  # only one node can be warped
    first_node_serves = isinstance(system.model, Ring) or len(point.samples) == 1
    if nodes == 1 and first_node_serves and point.samples.shape[1] == system.dim:
        return point.of_nodes(np.zeros(1, int))
    whole = view.of_every_node(view.even_point)
    samples = node_samples(system.model, view.periodic_samples)
    return for_system(system, whole.like(samples, point.scalars).framed_as(whole))


def suits(system: DelaySystem, frame: Frame) -> bool:
    """Tell whether the system can have a solution in this frame, which may be another model's."""
    layout = system.layout
    forcing_suits = layout.forced == bool(frame.cycles)
    turning_suits = layout.turns or not frame.turns
    only_angles_wind = not np.any(frame.gains[..., 0] * ~system.is_angle)
    return forcing_suits and turning_suits and only_angles_wind


def solved_rows(system: DelaySystem, count: int) -> np.ndarray:
    """Return, for each node that the system solves for, its row in a guess of `count` rows."""
    if count == system.graph.nodes:
        return np.arange(count)
    return system.symmetry.solved(count) if count > 1 else np.zeros(system.graph.nodes, int)


def for_system(system: DelaySystem, guess: Point) -> Point:
    """Pick or repeat the rows of a guess, to give one to each node that the system solves for."""
    return guess.of_nodes(solved_rows(system, len(guess.samples)))


def clusters_for(model: Model, clusters: object, guess: object) -> Symmetry | None:
    """Return the clusters that were asked for, or else the guess's, as far as the model allows."""
    if clusters is not None:
        return partitions.partition_of(model, clusters)
    if not isinstance(guess, AbstractSolution) or not SolverView(guess).partition:
        return None
    return partitions.allowed(model, guess.clusters)


def nearest_wave(model: Model, profile: Point) -> int | None:
    """Return the wave that a profile of a ring nearly is, or `None`. Other models have only 0."""
    if not isinstance(model, Ring) or len(profile.samples) == 1:
        return 0
    if len(set(profile.frame.winding)) > 1:
        return None
    # An angle that winds is compared by its sine, which is periodic.
    samples = np.where(profile.frame.gains != 0, np.sin(profile.states), profile.samples)
    ranges = np.ptp(samples, axis=(0, 2))
    scaled = samples / np.where(ranges > 0, ranges, 1)[:, None]

    # Find the shift in time, by k / N of a period, that best takes each node to its neighbour.
    basis = profile.basis
    amplitudes = basis.amplitudes(scaled)
    neighbours = basis.amplitudes(np.roll(scaled, -1, axis=0))
    overlap = np.sum(neighbours * amplitudes.conj(), axis=(0, 1))
    shifts = np.exp(-np.outer(np.arange(model.n) / model.n, basis.frequencies[: len(overlap)]))
    wave = int(np.argmax((shifts @ overlap).real))

    phases = np.arange(model.n)[:, None, None] * wave / model.n
    mismatch = np.abs(basis.advanced(scaled[:1], phases) - scaled).max()
    if not mismatch < _NEARLY:
        return None
    return 0 if profile.frame.cycles else wave  # forcing allows no shift in time
