"""The unknowns of every problem: a profile in some basis, and a few scalars.

An orbit is x(t) = X(t / T). X is its *profile*, and t / T is the *phase*, which gains one in a
period. X is held as samples, and its `Basis` says at which phases those lie. A steady state is a
profile with one sample.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from .._model import group
from .._numerics.arrays import NDArray, Scalar, backend, record, static
from . import fourier
from .basis import Basis, Constant, Fourier
from .frame import Frame


@record
class Point:
    """A point holds the unknowns of a problem: the samples of a profile, and some scalars.

    The scalars are, in order: log T, if the point is an orbit; the frequency of the frame, if that
    turns; and the model's parameters that `parameters` names.

    A step or a tangent is a `Point` too, whose numbers are changes. Several points may be stacked
    along a first axis, and are then called its rows.
    """

    samples: NDArray  # (nodes, dim, basis.size)
    scalars: NDArray
    basis: Basis
    parameters: tuple[str, ...] = static(default=())
    frame: Frame = Frame()

    __array_ufunc__ = None  # so that a NumPy number times a Point is a Point

    @classmethod
    def orbit(cls, samples: NDArray, period: Scalar) -> "Point":
        """Make an orbit from samples that are equally spaced over one period."""
        xp = backend(period)
        log_period = xp.log(xp.asarray(period, float))
        return cls(samples=samples, scalars=log_period[None], basis=Fourier(samples.shape[-1]))

    @classmethod
    def steady(cls, state: NDArray) -> "Point":
        """Make a steady state from an array of shape (nodes, dim)."""
        return cls(samples=state[..., None], scalars=np.zeros(0), basis=Constant())

    # The kind of solution

    @property
    def is_steady(self) -> bool:
        return isinstance(self.basis, Constant)

    @property
    def has_moving_breaks(self) -> bool:
        """A point has moving breaks if its parameters may move the jumps of the forcing.

        The breaks are the phases at which the orbit is not smooth, and where the samples gather.
        """
        return bool(self.parameters) and self.basis.can_move

    @property
    def has_free_phase(self) -> bool:
        """The phase is free on an unforced orbit, any shift of which in time is a solution too."""
        return not (self.is_steady or self.frame.cycles)

    @property
    def trivial_exponents(self) -> int:
        """The count of trivial exponents has one for a free phase, and one for a turning frame."""
        return int(self.has_free_phase) + int(self.frame.turns)

    # The scalars

    @property
    def leading_scalars(self) -> int:
        """A point has this many entries of `scalars` before the model's parameters.

        Those entries are log T, for an orbit, and then the frequency, if the frame turns.
        """
        return len(self.basis.scalars) + int(self.frame.turns)

    @property
    def time_unit(self) -> Scalar:
        """The time unit is the period of an orbit, and 1 for a steady state."""
        return self.basis.time_unit(self.scalars)

    @property
    def log_period(self) -> Scalar:
        """The log period is log T, or its change in a step. It is zero for a steady state."""
        return self.scalars[..., : len(self.basis.scalars)].sum(axis=-1)

    @property
    def frequency(self) -> Scalar | None:
        """The frequency is the frame's, or its change in a step. Only a turning frame has one."""
        return self.scalars[..., self.leading_scalars - 1] if self.frame.turns else None

    @property
    def parameter_values(self) -> NDArray:
        return self.scalars[..., self.leading_scalars :]

    @property
    def last_parameter(self) -> float:
        """The last parameter has this value. On a branch, it is the parameter that varies."""
        return float(self.scalars[-1])

    def with_parameters(self, parameters: Mapping[str, Scalar]) -> "Point":
        """Copy the point with these named parameters in place of all its own."""
        if not (parameters or self.parameters):
            return self
        xp = backend(self.scalars, *parameters.values())
        leading = self.scalars[: self.leading_scalars]
        scalars = xp.concatenate([leading, xp.asarray(list(parameters.values()), float)])
        return dataclasses.replace(self, scalars=scalars, parameters=tuple(parameters))

    def with_value(self, index: int, value: float) -> "Point":
        """Copy the point with another value for the parameter `self.parameters[index]`."""
        parameters = dict(zip(self.parameters, self.parameter_values, strict=True))
        return self.with_parameters(parameters | {self.parameters[index]: value})

    # The frame and the nodes

    def in_frame(self, frame: Frame, frequency: Scalar | None = None) -> "Point":
        """Put the same samples in another frame. A frame that turns needs its `frequency`."""
        xp = backend(self.scalars, frequency)
        of_basis = self.scalars[: len(self.basis.scalars)]
        of_frame = xp.asarray([frequency] if frame.turns else [], float)
        scalars = xp.concatenate([of_basis, of_frame, self.parameter_values])
        return dataclasses.replace(self, scalars=scalars, frame=frame)

    def framed_as(self, other: "Point", periods: float = 1) -> "Point":
        """Put the samples in the frame of `other`, given that they span so many of its periods."""
        frame = other.frame.repeated(periods).for_nodes(len(self.samples))
        return self.in_frame(frame, other.frequency)

    def of_nodes(self, nodes: np.ndarray) -> "Point":
        """Select the nodes with these indices, which may repeat."""
        frame = self.frame
        if frame.winding:
            frame = frame.wound(np.array(frame.winding)[nodes])
        return dataclasses.replace(self, samples=self.samples[..., nodes, :, :], frame=frame)

    # The profile as a function of the phase

    @property
    def phases(self) -> NDArray:
        """The phases are those at which the samples lie."""
        return self.basis.phases

    @property
    def stretch(self) -> Scalar:
        """The stretch is dphase / ds at each sample, where s is the coordinate of the basis."""
        return self.basis.stretch

    def at(self, phases: NDArray) -> NDArray:
        """Interpolate the profile at these phases, whose axes come last in the result."""
        return self.basis.interpolate(self.samples, phases)

    @property
    def states(self) -> NDArray:
        """The states are the samples plus the uniform rotation of the angles that wind."""
        return self.samples + self.frame.gains * self.phases if self.frame.winding else self.samples

    @property
    def velocity(self) -> NDArray:
        """The velocity is the derivative of the `states` in the phase."""
        slope = self.basis.derivative(self.samples) / self.stretch
        return slope + self.frame.gains if self.frame.winding else slope

    @property
    def extent(self) -> NDArray:
        """The extent of each component is its range on an orbit, or its size at a steady state."""
        extent = self.basis.extent(self.states)
        if self.is_steady or not self.frame.turns:
            return extent
        return backend(extent).maximum(extent, self._extent_when_turned(extent))

    def _extent_when_turned(self, extent: NDArray) -> NDArray:
        """Return the range that each component takes from the others, as the frame is turned.

        The angle of a turning frame is arbitrary. At some angle a component may be zero but for
        noise, which must not be resolved as if it were the component's own oscillation.
        """
        generator = self.frame.generator
        assert generator is not None
        return backend(generator).abs(generator[:-1, :-1]) @ extent / group.speed_of(generator)

    def advanced(self, phase: Scalar) -> "Point":
        """Shift the solution to X(. + phase). The basis must be even."""
        samples = self.basis.advanced(self.samples, phase) + self.frame.gains * phase
        return self.like(samples, self.scalars)

    def peak_phases(self, rows: NDArray) -> NDArray:
        """Find the phase at which each row is greatest. The rows are sampled as this point is."""
        return self.basis.phases_at(fourier.peak_phase(rows))

    @property
    def harmonic_sizes(self) -> NDArray:
        """The harmonic sizes are the moduli of the profile's amplitudes, from the mean upwards."""
        return np.abs(self.basis.amplitudes(self.samples))

    def harmonics_needed(self, accuracy: float) -> int:
        """Count the harmonics that hold every component to this share of its range."""
        least_ranges = self._extent_when_turned(self.extent) if self.frame.turns else 0.0
        return fourier.harmonics_needed(self.samples, accuracy, least_ranges)

    @property
    def odd_harmonics(self) -> NDArray:
        """The odd harmonics are the part of the samples that changes sign after half a period."""
        return (self.samples - self.at(self.phases + 0.5)) / 2

    # Changes of basis

    def on(self, basis: Basis) -> "Point":
        """Resample the same function of time in another basis."""
        if basis is self.basis or basis == self.basis:
            return self
        if basis.shares_time(self.basis):
            samples = basis.resample(self.samples)
        else:
            samples = self.at(basis.phases_in(self.basis))
        return dataclasses.replace(self, samples=samples, basis=basis)

    def sized_as(self, basis: Basis) -> "Point":
        """Resample the profile with as many samples as a basis has, in its own coordinate."""
        return self.on(self.basis.resized(basis.size))

    def onto(self, other: "Point") -> "Point":
        """Resample the profile in the basis of `other`."""
        return self.on(other.basis)

    def in_common_basis(self, other: "Point") -> tuple["Point", "Point"]:
        """Resample this point and `other` alike, so that their samples can be compared.

        Two even bases give the finer. Otherwise the first that is not even gives the coordinate,
        and only those that are not even give the size.
        """
        first = self.basis
        second = other.basis
        if first.is_even != second.is_even:
            common = second if first.is_even else first
        elif first.size == second.size:
            return self, (other if first.is_even else other.on(first))
        else:
            finer = first if first.size > second.size else second
            common = finer if first.is_even else first.resized(finer.size)
        return self.on(common), other.on(common)

    # Points as vectors

    def like(self, samples: NDArray, scalars: NDArray | None = None) -> "Point":
        """Make a point with other numbers for the same unknowns. The scalars default to zero."""
        scalars = np.zeros(self.scalars.shape) if scalars is None else scalars
        return Point(
            samples=samples,
            scalars=scalars,
            basis=self.basis,
            parameters=self.parameters,
            frame=self.frame,
        )

    def flatten(self) -> NDArray:
        """Join the samples and then the scalars into one vector, or one for each stacked row."""
        shape = *self.samples.shape[:-3], math.prod(self.samples.shape[-3:])
        xp = backend(self.samples, self.scalars)
        return xp.concatenate([self.samples.reshape(shape), self.scalars], axis=-1)

    def unflatten(self, vector: NDArray) -> "Point":
        """Undo `flatten`: make a point like this one from a vector, or from a stack of vectors."""
        shape = self.samples.shape[-3:]
        sample_count = math.prod(shape)
        samples = vector[..., :sample_count].reshape(vector.shape[:-1] + shape)
        return self.like(samples, vector[..., sample_count:])

    def stack(self, rows: Sequence["Point"]) -> "Point":
        """Stack these points along a first axis, in the basis of this one."""
        vectors = [row.onto(self).flatten() for row in rows]
        size = self.samples.size + self.scalars.size
        return self.unflatten(backend(*vectors).asarray(vectors).reshape(len(rows), size))

    def row(self, index: int) -> "Point":
        """Take one point from a stack."""
        return self.like(self.samples[index], self.scalars[index])

    def combine(self, weights: NDArray) -> "Point":
        """Form the linear combination of the stacked rows with these weights."""
        return self.unflatten(weights @ self.flatten())

    def __add__(self, other: "Point") -> "Point":
        first, second = self.in_common_basis(other)
        return first.like(first.samples + second.samples, first.scalars + second.scalars)

    def __sub__(self, other: "Point") -> "Point":
        first, second = self.in_common_basis(other)
        return first.like(first.samples - second.samples, first.scalars - second.scalars)

    def __rmul__(self, factor: Scalar) -> "Point":
        return self.like(factor * self.samples, factor * self.scalars)
