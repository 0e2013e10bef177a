"""An exponent on the imaginary axis, and the matrix that is singular where there is one.

That is the characteristic matrix Delta of its mode. In mode 0, Delta(0) is always singular along
the *trivial directions*: the phase shift of an orbit, and the rotation of a turning frame. Each
is divided out, or *deflated*, by a border whose unknown is a change of frequency. For the phase
shift x' of an orbit,

    M(lambda) = [[Delta(lambda), (Delta(lambda) - Delta(0)) x' / lambda], [x'*, 0]].

Where the multiplier is 1 or -1, M is made real, so that it is singular on one condition.

Source: Govaerts, Numerical Methods for Bifurcations of Dynamical Equilibria (2000).
"""

import functools
from typing import NamedTuple

import numpy as np

from .._discretisation.basis import Basis
from .._discretisation.characteristic import Characteristic
from .._discretisation.equations import Variational
from .._discretisation.jumps import linearise_exactly
from .._discretisation.phase_conditions import trivial_directions
from .._discretisation.point import Point
from .._model.symmetry import Symmetry
from .._model.system import AS_GIVEN, DelaySystem, ParameterSetting
from .._newton.solution import Approximation
from .._numerics.arrays import Integer, NDArray, Scalar, backend, record, static, to_host
from .._numerics.lu import LU
from .._runtime.machine import check_memory
from .._spectra.determinant.values import matrix_bytes

_TINY_PIVOT = 1e-20  # stands in for any smaller one, with which inverse iteration could overflow
_INVERSE_ITERATIONS = 2
_REAL_KINDS = "fold", "branch-point", "period-doubling"  # whose multiplier is 1 or -1


class Exponent(NamedTuple):
    """A critical exponent crosses the imaginary axis at a bifurcation of codimension 1."""

    kind: str  # of the bifurcation
    mode: int
    value: complex

    def principal(self, symmetry: Symmetry, period: float) -> "Exponent":
        """Return the exponent as an orbit's spectrum lists it.

        There |Im lambda T| <= pi, and the mode is the smaller of two conjugate ones.
        """
        turns = round(self.value.imag * period / (2 * np.pi))
        mode = int(symmetry.aliased(self.mode, turns))
        value = self.value - 2j * np.pi * turns / period
        twin = int(symmetry.conjugate(np.array(mode)))
        if twin < mode or (twin == mode and value.imag < 0):
            return Exponent(self.kind, twin, value.conjugate())
        return Exponent(self.kind, mode, value)


def is_mirrored(symmetry: Symmetry, mode: int, half_turns: int) -> bool:
    """Tell whether a mode's exponents lie symmetrically about Im lambda = pi half_turns / T."""
    return symmetry.real or not symmetry.aliased(2 * mode, half_turns)


@record
class Crossing:
    """A crossing says where on the imaginary axis to seek an exponent, and in which units.

    Attributes:
        mode: The exponent's mode.
        scale: The unit of each component.
        time: The unit of time.
        half_turns: Im lambda T / pi, if symmetry holds the exponent there, as at a fold or a
            period doubling. It is `None` if the exponent is free to move along the axis.
        deflated: How many trivial exponents are divided out.
    """

    mode: Integer
    scale: NDArray
    time: Scalar
    half_turns: int | None = static()
    deflated: int = static()

    @classmethod
    def of(cls, exponent: Exponent, solution: Approximation, symmetry: Symmetry) -> "Crossing":
        """Describe the crossing of a solution's exponent, if its matrix will fit in memory."""
        point = solution.point
        time = float(solution.time_scale)
        size = matrix_bytes(point.on(point.basis.doubled()).samples.size)
        check_memory(size, "The characteristic matrix", "Use a looser `tol`, or a smaller network.")
        half_turns = round(exponent.value.imag * time / np.pi)
        is_held = exponent.kind in _REAL_KINDS and is_mirrored(symmetry, exponent.mode, half_turns)
        avoids_trivial = exponent.mode != 0 or (is_held and half_turns != 0)
        return cls(
            mode=np.int64(exponent.mode),
            scale=np.asarray(solution.scale),
            time=time,
            half_turns=half_turns if is_held else None,
            deflated=0 if avoids_trivial else point.trivial_exponents,
        )

    def exponent(self, point: Point) -> NDArray:
        """Return lambda at a point. If it is free, Im lambda T is the point's first parameter."""
        angle = point.parameter_values[0] if self.half_turns is None else np.pi * self.half_turns
        return backend(angle, point.time_unit).asarray(1j * angle / point.time_unit)


class Vector(NamedTuple):
    """A vector of M is a perturbation exp(lambda t) z(t), with the unknowns of the border."""

    samples: NDArray  # of z, in units of the scale
    border: NDArray  # one number for each deflated direction

    def on(self, basis: Basis) -> "Vector":
        """Resample the vector in another basis."""
        samples = basis.resample(self.samples.real) + 1j * basis.resample(self.samples.imag)
        return Vector(samples, self.border)


class CriticalMatrix:
    """The critical matrix is M at one point, in the crossing's units. It runs in NumPy or JAX.

    On the host the point may be a batch. The matrix acts on flat arrays of *entries*, which `pack`
    makes from a `Vector`.

    Attributes:
        equation: The variational equation about the point.
        delta: The characteristic operator at the critical mode and exponent.
        carrier: The samples of exp(lambda t) if the exponent is held, and otherwise ones.
        trivial_directions: The derivatives of the solution in time and in the frame's angle.
    """

    def __init__(self, crossing: Crossing, equation: Variational, point: Point) -> None:
        """Make the matrix from the variational equation about the point, in the model's units."""
        self.crossing = crossing
        self.point = point
        self.equation = to_host(equation).scaled(crossing.scale, 1.0)
        self.xp = backend(self.equation.instant)
        self.delta = Characteristic(self.equation, crossing.mode, crossing.exponent(point))
        count = point.basis.size
        self.carrier = np.exp(1j * np.pi * (crossing.half_turns or 0) * np.arange(count) / count)

        rates: list[Scalar] = []
        if point.has_free_phase:
            rates.append(1 / point.time_unit)  # from a derivative in phase to one in time
        if point.frame.turns:
            rates.append(1.0)
        directions = trivial_directions(point, self.equation.generator)
        self.trivial_directions = [
            rate * direction / crossing.scale[:, None]
            for rate, direction in zip(rates, directions, strict=True)
        ]
        deflated = self.trivial_directions[: crossing.deflated]
        self._deflated_norms = self.xp.asarray(
            [self.xp.sqrt((direction**2).sum() / count) for direction in deflated]
        )

    @classmethod
    def of(
        cls,
        crossing: Crossing,
        system: DelaySystem,
        point: Point,
        setting: ParameterSetting = AS_GIVEN,
    ) -> "CriticalMatrix":
        """Linearise a system about a point, with the parameters of the `setting`."""
        return cls(crossing, linearise_exactly(system, point, setting), point)

    def drift(self, border: NDArray) -> NDArray:
        """Convert a border's unknowns to the rate of drift along each trivial direction."""
        return border / (self.crossing.time * self._deflated_norms)

    def scalar_changes(self, border: NDArray) -> NDArray:
        """Convert a border's unknowns to changes in the point's scalars, up to its parameters."""
        signs = []
        if self.point.has_free_phase:
            signs.append(-1.0)  # a drift forward in phase lowers log T
        if self.point.frame.turns:
            signs.append(1.0)  # and one in angle raises the frame's frequency
        changes = np.array(signs) * self.drift(border)
        return self.xp.pad(changes, (self.point.leading_scalars - len(signs), 0))

    def secular(self, delta: Characteristic, samples: NDArray, power: int = 1) -> NDArray:
        """Apply the derivative of Delta in lambda, of the order `power`, to some samples.

        That is the equation's action at t = 0 on t ** power times the perturbation.
        """
        delayed = delta.response(delta.read(samples, power))
        if power == 1:
            return self.point.stretch * samples - delayed
        return -delayed

    def pack(self, vector: Vector) -> NDArray:
        """Flatten a vector to entries, whose sum of squares is the mean square over the period."""
        samples = (self.carrier * vector.samples).ravel() / len(self.carrier) ** 0.5
        return self._real_if_held(self.xp.concatenate([samples, vector.border]))

    def unpack(self, entries: NDArray) -> Vector:
        shape = self.point.samples.shape
        size = self.point.samples.size
        samples = entries[:size].reshape(shape) / self.carrier * shape[-1] ** 0.5
        return Vector(samples, entries[size:])

    def pack_samples(self, samples: NDArray) -> NDArray:
        """Flatten some samples to entries, with zeros in the border."""
        return self.pack(Vector(samples, np.zeros(self.crossing.deflated)))

    @functools.cached_property
    def dense(self) -> NDArray:
        """The dense matrix holds every entry of M."""
        matrix = self.crossing.time * self.delta.matrix()
        if self.crossing.half_turns:
            carrier = np.resize(self.carrier, len(matrix))
            matrix = carrier[:, None] * matrix / carrier
        matrix = self._real_if_held(matrix)
        if not self.crossing.deflated:
            return matrix
        directions = self._unit_directions()
        columns = [self.pack_samples(self._border_column(direction)) for direction in directions]
        rows = [self.pack_samples(direction) for direction in directions]
        beside = self.xp.stack(columns, axis=1)[: len(matrix)]
        return self.xp.block([[matrix, beside], [self.xp.stack(rows)]])

    def __call__(self, entries: NDArray) -> NDArray:
        """Return `dense @ entries`, in a form that costs far less to differentiate."""
        samples, border = self.unpack(entries)
        image = self.crossing.time * self.delta(samples)
        if not self.crossing.deflated:
            return self.pack_samples(image)
        directions = self._unit_directions()
        image += sum(
            border[index] * self._border_column(direction)
            for index, direction in enumerate(directions)
        )
        overlaps = [self.pack_samples(direction) @ entries for direction in directions]
        return self.pack(Vector(image, self.xp.stack(overlaps)))

    def null_vectors(self) -> tuple[NDArray, NDArray]:
        """Return the right and left singular vectors of the least singular value, as entries."""
        factors = LU.of(self.dense).with_least_pivot(_TINY_PIVOT)
        size = factors.size
        right = left = 1.1 + np.sin(np.arange(size) ** 2.0)  # any start with no pattern will do
        for _ in range(_INVERSE_ITERATIONS):
            left = factors.solve(right, adjoint=True)
            left = left / self.xp.linalg.norm(left)
            right = factors.solve(left)
            right = right / self.xp.linalg.norm(right)
        return right, left

    def bordered(self, right: NDArray, left: NDArray) -> LU:
        """Factorise [[M, left], [right*, 0]], which is regular where M is singular."""
        rows = [[self.dense, left[:, None]], [right.conj()[None], np.zeros((1, 1))]]
        return LU.of(self.xp.block(rows))

    def _unit_directions(self) -> list[NDArray]:
        """Return the deflated directions, each with a root mean square of 1."""
        return [
            self.trivial_directions[index] / self._deflated_norms[index]
            for index in range(self.crossing.deflated)
        ]

    def _border_column(self, direction: NDArray) -> NDArray:
        """Apply (Delta(lambda) - Delta(0)) / lambda, or its limit at zero, to a direction."""
        if self.crossing.half_turns is not None:
            return self.secular(self.delta, direction)
        at_zero = self.delta._replace(exponent=0j)
        return (self.delta(direction) - at_zero(direction)) / self.delta.exponent

    def _real_if_held(self, array: NDArray) -> NDArray:
        if self.crossing.half_turns is None or not np.iscomplexobj(array):
            return array
        # Only the last harmonic is left imaginary, and without it the matrix would be singular.
        return array.real + array.imag
