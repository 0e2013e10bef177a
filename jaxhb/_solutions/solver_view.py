"""An orbit or a steady state as the solvers see it.

Users read a result in their own terms: on every node, at equal steps of time, and with complex
components joined. Solvers need what was solved: real coordinates, one node for each class of the
symmetry, and a basis that may be warped. The other packages get all of that from `SolverView`,
which keeps it off the public classes.
"""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Generic, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from .._discretisation import fourier
from .._discretisation.basis import Basis
from .._discretisation.point import Point
from .._model import group, partitions
from .._model.coordinates import Coordinates
from .._model.equations import Model
from .._model.parameters import Variable
from .._model.reduction import as_system, coordinates_of, equation_of, state_shape, symmetry_of
from .._model.symmetry import Partition, Symmetry
from .._model.system import DelaySystem
from .._newton.hints import SizeHints
from .._newton.solution import Approximation
from .._numerics.arrays import NDArray, backend, is_traced, is_transformed, to_host
from .._numerics.compile import compiled
from .._reporting.status import SolveError

if TYPE_CHECKING:
    from .results import AbstractSolution

Result = TypeVar("Result", bound="AbstractSolution")
_generator_of = compiled(group.generator_of)


class SolverView(Generic[Result]):
    """A solver view gives what was solved for an `Orbit` or an `Equilibrium`."""

    __slots__ = ("result",)

    def __init__(self, result: Result) -> None:
        self.result = result

    @property
    def solution(self) -> Approximation:
        """The solution is what Newton's method returned, with its errors and its status."""
        return self.result._solution

    @property
    def point(self) -> Point:
        return self.result._solution.point

    @property
    def hints(self) -> SizeHints:
        return self.result._hints

    @property
    def partition(self) -> Partition | None:
        """The partition groups the nodes that move as one. Only a cluster state has one."""
        return self.result._partition

    @property
    def symmetry(self) -> Symmetry:
        return self.partition or symmetry_of(self.result.model, self.result.wave)

    @property
    def coordinates(self) -> Coordinates:
        return coordinates_of(self.result.model)

    @property
    def generator(self) -> NDArray:
        """The generator is that of the model's continuous symmetry, as in `group`."""
        return to_host(_generator_of(equation_of(self.result.model)))

    def system(self, varied: Sequence[Variable] = ()) -> DelaySystem:
        """Reduce the model by this solution's symmetry, keeping the terms that `varied` changes."""
        return as_system(self.result.model, self.symmetry, varied)

    def check_single(self) -> None:
        if self._is_batch:
            raise ValueError("This is a batch of solutions. Pass one, or use jax.vmap.")

    def check_start(self, what: str, why_not_traced: str) -> None:
        """Refuse a solution from which a computation that adapts its sizes cannot start.

        `what` completes the message "There is no ..." for a solution that was not found.
        `why_not_traced` is the whole message for a solution under `jit`, `vmap` or `grad`.
        """
        self.check_single()
        if is_transformed(self.result):
            raise TypeError(why_not_traced)
        if not self.solution.found:
            raise SolveError(self.result.result, f"There is no {what}.")

    def with_solution(self, solution: Approximation, model: Model | None = None) -> Result:
        """Copy the result with another solution, which may be that of another model."""
        model = self.result.model if model is None else model
        return dataclasses.replace(self.result, model=model, _solution=solution)

    def with_hints(self, hints: SizeHints) -> Result:
        return dataclasses.replace(self.result, _hints=hints)

    def with_finding(self, finding: str) -> Result:
        """Copy the result with a sentence that says what a failed search found."""
        return dataclasses.replace(self.result, _finding=finding)

    def in_clusters(self, finer: Symmetry) -> Result:
        """Write the same cluster state in finer clusters, or in none."""
        assert self.partition
        rows = self.partition.members[finer.solved(self.result.model.n)]
        old = self.solution
        if len(rows) > 1:  # only one node can have a warped time
            old = old.evenly(self.even_basis)
        new = dataclasses.replace(
            old, point=old.point.of_nodes(rows), correction=old.correction.of_nodes(rows)
        )
        partition = finer if isinstance(finer, Partition) else None
        return dataclasses.replace(self.result, _solution=new, _partition=partition)

    def in_clusters_kept_by(self, varied: Sequence[Variable]) -> Result:
        """Split the clusters that would not last while these parameters change."""
        if not self.partition:
            return self.result
        return self.in_clusters(partitions.allowed(self.result.model, self.result.clusters, varied))

    def of_every_node(self, point: Point) -> Point:
        """Copy each cluster's row of `point` to its members, if there are clusters."""
        return point.of_nodes(self.partition.members) if self.partition else point

    @property
    def even_basis(self) -> Basis:
        """The even basis resolves the profile with samples that are equally spaced in time."""
        if not self.point.basis.is_even and self.hints.even_basis:
            return self.hints.even_basis
        return self.point.basis.even

    @property
    def even_point(self) -> Point:
        """The even point is the solution in the `even_basis`."""
        if not self.point.basis.is_even and self._is_batch:
            return eqx.filter_vmap(lambda result: SolverView(result).even_point)(self.result)
        return self.point.on(self.even_basis)

    @property
    def real_samples(self) -> Float[NDArray, "*node dim count"]:
        """The real samples are the result's `samples` in real coordinates."""
        samples = self.periodic_samples
        point = self.of_every_node(self.even_point)
        if point.frame.winding:
            samples = samples + point.frame.gains * point.phases
        has_nodes = len(state_shape(self.result.model)) > 1
        return samples if has_nodes else samples[..., 0, :, :]

    @property
    def periodic_samples(self) -> Float[NDArray, "... node dim count"]:
        """The periodic samples are those of every node, less the uniform rotation of angles."""
        point = self.of_every_node(self.even_point)
        shape = state_shape(self.result.model)
        if len(shape) == 1 or point.samples.shape[-3] == shape[0]:
            return point.samples
        # The other nodes are copies of the solved one, each advanced by a share of the period.
        advances, _ = self.symmetry.copies()
        return point.advanced(advances[:, None, None]).samples

    def real_extreme(self, sign: int) -> NDArray:
        """Find each real component's maximum if `sign` is 1, or its minimum if `sign` is -1."""
        samples = self.of_every_node(self.point).samples
        shape = self.coordinates.real_shape
        extremes = sign * fourier.maximum(sign * samples)
        return extremes[..., 0, :] if len(shape) == 1 else extremes * np.ones(shape)

    def real_states(self, t: ArrayLike) -> Float[NDArray, "... dim"]:
        """Evaluate the model's own states at these times, in real coordinates."""
        is_at_rest = self.point.is_steady and not self.point.frame.turns
        if self._is_batch and not is_at_rest:
            return _real_states_of_each(self.result, jnp.asarray(t, float))
        xp = jnp if is_traced(t) else np
        times = xp.asarray(t, float)
        if not self.point.is_steady:
            return self.out_of_frame(times, self._orbit_in_frame(times))
        state = self.real_samples[..., 0]
        states = state + np.zeros(times.shape + (1,) * state.ndim)
        return self.out_of_frame(times, states)

    def out_of_frame(self, times: NDArray, states: NDArray) -> NDArray:
        """Turn states in the solution's rotating frame into the model's own."""
        if not self.point.frame.turns:
            return states
        node_axes = (1,) * (states.ndim - times.ndim - 1)
        angles = (self.result.frequency * times).reshape(times.shape + node_axes)
        return group.act(self.generator, angles, states)

    @property
    def phasors(self) -> NDArray:
        """Each node of a rotating steady state has a phasor z.

        The node's first component is Re(z exp(i |frequency| t)) or, if it is an angle, the
        argument of that product.
        """
        generator = self.point.frame.generator
        if generator is None:
            raise ValueError("This state is at rest, so its nodes have no phases.")
        xp = backend(self.point.samples)
        states = self.periodic_samples[..., 0]
        velocity = group.apply(generator[..., None, :, :], states)
        acceleration = group.apply(generator[..., None, :, :], velocity, 0.0)[..., 0]
        direction = xp.where(xp.asarray(self.result.frequency) < 0, -1, 1)[..., None]
        is_angle = 0 in getattr(equation_of(self.result.model), "angles", ())
        if is_angle:
            return xp.exp(1j * direction * xp.sign(velocity[..., 0]) * states[..., 0])
        # The symmetry turns the first component at this rate, so its acceleration is -speed^2 Re z.
        speed = (-(generator @ generator).diagonal(0, -2, -1)[..., :1]) ** 0.5
        return -acceleration / speed**2 - 1j * direction * velocity[..., 0] / speed

    @property
    def _is_batch(self) -> bool:
        return bool(np.ndim(self.solution.code))

    def _orbit_in_frame(self, times: NDArray) -> NDArray:
        """Evaluate an orbit at these times, in real coordinates and in its own rotating frame."""
        point = self.point
        phases = times / self.solution.time_scale
        if not point.basis.is_even:
            # A warped point has a single node, and the model's nodes are advanced copies of it.
            advances, _ = self.symmetry.copies()
            states = point.at(phases[..., None] + advances)[0]
            states = backend(states).moveaxis(states, 0, -1)
            states = states + point.frame.gains[..., 0] * advances[:, None]
        else:
            states = point.basis.evaluate(self.periodic_samples, phases)
        if point.frame.winding:
            gains = self.of_every_node(point).frame.gains[..., 0]
            states = states + gains * phases[..., None, None]
        return states.reshape(times.shape + self.coordinates.real_shape)


@compiled
def _real_states_of_each(results: "AbstractSolution", t: NDArray) -> NDArray:
    """Evaluate every solution of a batch at the same times."""
    return eqx.filter_vmap(lambda result: SolverView(result).real_states(t))(results)
