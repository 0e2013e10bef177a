"""The trivial directions, in which a solution moves into a copy of itself.

An unforced orbit can be shifted in time, and a solution of a model with a continuous symmetry can
be turned along the group exp(angle G). Each such direction has a trivial exponent, and needs a
phase condition to pick one of the copies.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._model import group
from .._model.system import DelaySystem
from .._numerics.arrays import Flag, NDArray, Scalar, backend, to_host
from .._numerics.compile import compiled
from . import fourier
from .basis import CANCELLATION, magnitude
from .equations import linearise, spectral_radius
from .metric import Metric
from .point import Point

_COLLAPSED = 1e-6  # a trivial direction has vanished at this share of its size in the guess
_FLAT = 1e-11  # a range below this share of a component's magnitude is rounding error
_ALIGNMENT_STEPS = 12  # Gauss-Newton steps towards the best angle, or the best phase shift
_TRIAL_SHIFTS = 32  # equally spaced phase shifts, from the best of which those steps start


def along_group(point: Point, generator: NDArray | None = None) -> NDArray:
    """Return G x at each sample. The generator G is by default that of the point's frame."""
    generator = point.frame.generator if generator is None else generator
    assert generator is not None
    return group.apply(generator, point.states.swapaxes(1, 2)).swapaxes(1, 2)


def trivial_directions(point: Point, generator: NDArray | None = None) -> list[NDArray]:
    """List the profile's derivatives in its phase, if that is free, and in its frame's angle."""
    directions = []
    if point.has_free_phase:
        directions.append(point.velocity)
    if point.frame.turns:
        directions.append(along_group(point, generator))
    return directions


def swept(point: Point) -> NDArray:
    """Return how far each component of a steady state swings as its frame turns.

    The result is zero for an orbit, and for a frame that does not turn.
    """
    if point.is_steady and point.frame.turns:
        return magnitude(along_group(point))
    return np.zeros(point.samples.shape[1])


def _infinite_if_zero(sizes: NDArray) -> NDArray:
    """Replace each size of zero by infinity, so that its component gets no weight."""
    return backend(sizes).where(sizes > 0, sizes, np.inf)


def phase_normals(point: Point, scale: NDArray) -> list[NDArray]:
    """List the normal of each phase condition: a step's samples must be orthogonal to them all.

    Each is a trivial direction, weighted by the components' sizes. A component counts for less if
    it swings by less than its `scale`.
    """
    if not point.trivial_exponents:
        return []
    size = point.extent + CANCELLATION * magnitude(point.samples) + swept(point) + scale
    size = _infinite_if_zero(size[:, None])
    return [direction * point.stretch / size / size for direction in trivial_directions(point)]


def without_trivial_directions(change: Point, point: Point, metric: Metric) -> Point:
    """Remove from a change its components along the trivial directions of a point."""
    orthogonal_directions: list[Point] = []  # by Gram and Schmidt's method
    for samples in trivial_directions(point):
        direction = point.like(samples)
        for earlier in orthogonal_directions:
            direction = metric.orthogonalise(direction, earlier)
        change = metric.orthogonalise(change, direction)
        orthogonal_directions.append(direction)
    return change


def has_collapsed(point: Point, guess: Point) -> Flag:
    """Tell whether a trivial direction has vanished on the way from a guess to this point.

    Then an orbit has come to rest, or the symmetry no longer moves the solution.
    """
    collapsed: Flag = np.False_
    rounding = _FLAT * magnitude(point.samples)
    if point.has_free_phase:
        collapsed = (point.extent <= _COLLAPSED * guess.extent + rounding).all()
    if not point.frame.turns:
        return collapsed
    turning = along_group(point)
    turning_of_guess = magnitude(along_group(guess))
    collapsed |= (magnitude(turning) <= _COLLAPSED * turning_of_guess).all()
    if point.has_free_phase:
        # A steady state, seen from a frame of the wrong frequency, moves only along the group.
        metric = Metric(scale=_infinite_if_zero(guess.extent + turning_of_guess))
        across_group = metric.orthogonalise(point.like(point.velocity), point.like(turning))
        speed = metric.norm(across_group)
        collapsed |= speed <= _COLLAPSED * metric.norm(guess.like(guess.velocity))
    return collapsed


class _Alignment:
    """An alignment moves points along their trivial directions, as near to a target as they get.

    The points and the target must have the same even basis.
    """

    def __init__(self, target: Point, metric: Metric, is_angle: np.ndarray) -> None:
        self.target = target
        self.metric = metric
        self.is_angle = is_angle

    def distance(self, point: Point) -> float:
        return float(self.metric.norm(point - self.target))

    def wrapped(self, point: Point) -> Point:
        """Add to each angle the multiple of 2 pi that brings it nearest to the target's."""
        mean_gaps = (point.samples - self.target.samples).mean(-1, keepdims=True)
        turns = np.rint(mean_gaps / (2 * np.pi))
        return point.like(point.samples - 2 * np.pi * self.is_angle[:, None] * turns, point.scalars)

    def turned(self, point: Point) -> Point:
        """Turn a point along the group by the best angle, if its frame turns, and wrap it."""
        if point.frame.turns:
            generator = np.asarray(point.frame.generator)
            speed = np.abs(np.linalg.eigvals(generator)).max()
            for _ in range(_ALIGNMENT_STEPS):
                direction = point.like(along_group(point))
                gap = point.like(self.target.samples - self.wrapped(point).samples)
                angle = self._length_along(direction, gap)
                angle /= max(1, abs(angle) * speed)  # no component turns by more than a radian
                samples = group.act(generator, angle, point.samples.swapaxes(1, 2)).swapaxes(1, 2)
                point = point.like(samples, point.scalars)
        return self.wrapped(point)

    def best_of_shifts(self, point: Point, count: int) -> Point:
        """Try every phase shift that is a multiple of 1 / count, each with its best angle."""
        copies = (self.turned(point.advanced(index / count)) for index in range(count))
        return min(copies, key=self.distance)

    def shifted_by_correlation(self, point: Point) -> Point:
        """Shift an orbit in a plain frame to the peak of its cross-correlation with the target."""
        weights = 1 / self.metric.scale[:, None] ** 2
        amplitudes = fourier.coefficients(point.samples)
        target_amplitudes = fourier.coefficients(self.target.samples)
        cross_spectrum = np.sum(amplitudes * target_amplitudes.conj() * weights, (0, 1))
        correlation = fourier.synthesise(cross_spectrum, point.basis.size)
        return self.turned(point.advanced(fourier.peak_phase(correlation)))

    def shifted_by_iteration(self, point: Point) -> Point:
        """Shift an orbit that winds or turns: by a coarse search, and then by Gauss-Newton."""
        point = self.best_of_shifts(point, _TRIAL_SHIFTS)
        for _ in range(_ALIGNMENT_STEPS):
            shift = self._length_along(point.like(point.velocity), self.target - point)
            point = self.turned(point.advanced(shift))
        return point

    def _length_along(self, direction: Point, gap: Point) -> Scalar:
        """Return the multiple of a direction that is nearest to `gap`."""
        return self.metric.inner(gap, direction) / self.metric.inner(direction, direction)


def in_phase(point: Point, other: Point, metric: Metric, is_angle: np.ndarray) -> Point:
    """Find the copy of `point` that lies nearest to `other`, and sample it as `other` is sampled.

    The copies differ by a phase shift, by a turn along the group, and by multiples of 2 pi in the
    components that `is_angle` marks.
    """
    basis = max(point.basis.densest, other.basis.densest, key=lambda basis: basis.size)
    point = point.on(basis)
    alignment = _Alignment(other.on(basis), metric, is_angle)
    if point.frame.cycles:  # a forced orbit can be shifted only by whole forcing periods
        return alignment.best_of_shifts(point, point.frame.cycles).onto(other)
    if point.is_steady:
        return alignment.turned(point)
    if point.frame.is_plain:
        return alignment.shifted_by_correlation(point).onto(other)
    return alignment.shifted_by_iteration(point).onto(other)


def oscillation(point: Point) -> Point:
    """Return the part of a solution that vanishes at a Hopf point.

    For an orbit that is the profile less its mean. For a steady state in a turning frame it is the
    part that the group rotates, -G^2 x / m^2, where m is the speed of the rotation.
    """
    if not (point.is_steady and point.frame.turns):
        return point.like(fourier.oscillation(point.samples))
    generator = np.asarray(point.frame.generator)
    velocity = along_group(point)
    acceleration = group.apply(generator, velocity.swapaxes(1, 2), 0.0).swapaxes(1, 2)
    return point.like(-acceleration * (velocity**2).sum() / ((acceleration**2).sum() or 1))


def vanishing_end(point: Point) -> str:
    """Name the kind of end that a branch has where its `oscillation` vanishes."""
    return "joined-branch" if point.frame.cycles or point.frame.winding else "hopf"


@compiled
def _generator_and_unit(
    system: DelaySystem, state: NDArray, frequency: Scalar
) -> tuple[Array, Array]:
    """Return the symmetry's generator, and a unit for the frequency of a frame near this state.

    The unit is large enough for any frequency that a branch may reach, but no larger than the
    spacing 2 pi / delay of a delay equation's rotating waves, so that it tells two of them apart.
    """
    generator = system.generator()
    equation = linearise(system, Point.steady(state))
    fastest_rate = spectral_radius(equation.interaction()) + equation.damping().max()
    speed = group.speed_of(generator)
    reachable = jnp.fmax(jnp.abs(frequency) * speed, fastest_rate)
    unit = jnp.fmin(reachable, 2 * np.pi / equation.past.longest())
    is_usable = (unit > 0) & (unit < np.inf)
    return lax.stop_gradient((generator, jnp.where(is_usable, unit, 1) / speed))


def in_turning_frame(system: DelaySystem, point: Point, frequency: Scalar) -> Point:
    """Put a point in a frame that turns with the system's symmetry, at this frequency."""
    generator, unit = to_host(_generator_and_unit(system, point.samples[..., 0], frequency))
    frame = dataclasses.replace(point.frame, generator=generator, unit=unit)
    return point.in_frame(frame, frequency)
