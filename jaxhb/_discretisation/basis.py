"""How a profile is held: as one state, or as the samples of a Fourier series.

An orbit is x(t) = X(t / T), so its basis brings the unknown log T. A steady state has no time
coordinate, and its basis brings none. Solvers ask the basis for whatever differs between the two.

The samples are equally spaced in a *coordinate* s. In the *even* bases of this module, s is the
phase t / T itself. `warped.py` has the bases in which it is not.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import jax
import numpy as np

from .._numerics.arrays import Integer, NDArray, Scalar, backend
from .._reporting.status import RESULTS
from . import fourier

# A function from a profile's amplitudes, and the 2 pi i k of each harmonic k, to new amplitudes.
AmplitudeMap: TypeAlias = Callable[[NDArray, np.ndarray], NDArray]

LOG_PERIOD = "log T"  # the name of an orbit's first scalar
FEWEST_HARMONICS = fourier.HARMONICS[0]
# A component cannot be known much more finely than this share of the terms that feed it.
CANCELLATION = 1e-5
# An orbit is tested for being traversed so many times. Other counts show by a prime factor.
_COVERS = np.array([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31])
# A harmonic counts as absent below some share of the strongest. The share follows the noise
# between these bounds.
_LEAST_ABSENT_SHARE = 1e-7
_MOST_ABSENT_SHARE = 1e-3
_RIPPLE = 1e-9  # harmonics below this share of the scale are the rounding error of a constant
_SHORT_DELAY = 1e-3  # a delay sets no time scale if its product with the fastest rate is less
_DETUNING = 1.0718  # a frequency that is in tune with a delay is not in tune with this multiple


def magnitude(samples: NDArray) -> NDArray:
    """Return the greatest absolute value of each component, over all nodes and samples."""
    return backend(samples).abs(samples).max(axis=(0, 2))


@dataclasses.dataclass(frozen=True)
class Basis(abc.ABC):
    """A basis says what function the samples of a profile, of shape (nodes, dim, size), stand for.

    It also holds the settings of Newton's method that differ between orbits and steady states.
    """

    size: int  # the number of samples

    scalars: ClassVar[tuple[str, ...]]  # the names of the unknowns that the basis adds
    trust_radius: ClassVar[float]  # the longest Newton step, relative to each component's scale
    least_scale: ClassVar[float]  # a component's scale is at least this share of its typical size
    # The shift is added to the Jacobian's diagonal, to keep steps finite along a neutral direction
    # such as the phase of an uncoupled node. It changes the iteration, never the solution.
    shift: ClassVar[float]
    failure: ClassVar[RESULTS]  # the status if Newton's method does not converge
    inaccurate: ClassVar[RESULTS]  # the status if it converges, but the error exceeds the tolerance

    # In an even basis a constant delay is one factor for each harmonic, and the derivative
    # dominates the high harmonics. In any other, the past is interpolated.
    is_even: ClassVar[bool] = True
    has_breaks: ClassVar[bool] = False  # whether the samples follow the jumps of a forcing

    @property
    def harmonics(self) -> int:
        return (self.size - 1) // 2

    # Other bases

    def resized(self, size: int) -> "Basis":
        """Return the basis with so many samples, in the same coordinate."""
        return type(self)(size)

    def refinements(self) -> list["Basis"]:
        """List the even bases of standard size that are larger than this, the smallest first."""
        return []

    @property
    def even(self) -> "Basis":
        """The even basis of the same size holds no arrays, and so can name a compiled program."""
        return self

    @property
    def densest(self) -> "Basis":
        """The densest basis is the even one whose samples are all as close as the closest here."""
        return self

    def shares_time(self, other: "Basis") -> bool:
        """Tell whether another basis has the same coordinate, whatever its size."""
        return other.is_even

    # The coordinate

    @property
    def phases(self) -> NDArray:
        """The phases are those at which the samples lie."""
        return np.arange(self.size) / self.size

    @property
    def stretch(self) -> Scalar:
        """The stretch is dphase / ds at each sample."""
        return 1.0

    @property
    def can_move(self) -> bool:
        """A basis can move if the parameters of its point shift the phases of its samples."""
        return False

    def coordinate(self, phases: NDArray) -> NDArray:
        """Convert phases to s."""
        return phases

    def phases_at(self, coordinates: NDArray) -> NDArray:
        """Convert values of s to phases."""
        return coordinates

    def density(self, phases: NDArray) -> Scalar:
        """Return ds / dphase, the density of the samples, at these phases."""
        return 1.0

    def phases_in(self, source: "Basis") -> NDArray:
        """Return the phases at which to read a profile of another basis, for the samples here."""
        return self.phases

    # Profiles

    @property
    def frequencies(self) -> np.ndarray:
        """The frequencies are 2 pi i k, for the positive and negative k in an FFT's order."""
        return fourier.signed_frequencies(self.size)

    def amplitudes(self, samples: NDArray) -> NDArray:
        """Return the complex amplitudes of a profile's harmonics in s, from the mean upwards."""
        return fourier.coefficients(samples)

    def advanced(self, samples: NDArray, distance: Scalar) -> NDArray:
        """Return the samples of X(s + distance)."""
        return fourier.advance(samples, distance)

    def interpolate(self, samples: NDArray, phases: NDArray) -> NDArray:
        """Interpolate a profile at many phases, whose axes come last in the result."""
        return fourier.interpolate(samples, self.coordinate(phases))

    def evaluate(self, samples: NDArray, phases: NDArray) -> NDArray:
        """Sum a profile's series at some phases, whose axes come first in the result."""
        return fourier.evaluate(samples, self.coordinate(phases))

    def resample(self, samples: NDArray) -> NDArray:
        """Bring the samples of a profile into this basis, from another that `shares_time`."""
        return fourier.resample(samples, self.size)

    def divide_by_frequency(self, samples: NDArray, damping: NDArray, above: "Basis") -> NDArray:
        """Solve y' + damping y = samples in the harmonics that `above` lacks, and zero the rest."""
        is_new = np.arange(self.harmonics + 1) > above.harmonics

        def divide(amplitudes: NDArray, frequencies: np.ndarray) -> NDArray:
            nonzero = np.where(frequencies == 0, 1, frequencies)  # the mean is dropped anyway
            return amplitudes * (is_new / (nonzero + damping[..., None]))

        return self.filter(samples, divide)

    @abc.abstractmethod
    def doubled(self) -> "Basis":
        """Return the finer basis in which the error is estimated, or this one if it is exact."""

    @abc.abstractmethod
    def time_unit(self, scalars: NDArray) -> Scalar:
        """Return the time in which the phase advances by one, given the scalars of a point."""

    @abc.abstractmethod
    def time_scale(self, time_unit: Scalar, longest_delay: Scalar, rate: Scalar) -> Scalar:
        """Return a time over which the solution, or a perturbation of it, changes.

        `rate` is the fastest rate of the variational equation.
        """

    @abc.abstractmethod
    def derivative(self, samples: NDArray) -> NDArray:
        """Differentiate a profile in the coordinate in which its samples are equally spaced."""

    @abc.abstractmethod
    def filter(self, samples: NDArray, act: AmplitudeMap) -> NDArray:
        """Return the samples of the profile whose amplitudes are `act(amplitudes, frequencies)`.

        The frequencies are the factors 2 pi i k by which a derivative multiplies the amplitudes.
        """

    @abc.abstractmethod
    def extent(self, samples: NDArray) -> NDArray:
        """Return the size of each component, against which its error counts."""

    def cover(self, scaled: NDArray, noise: Scalar, divisor: int) -> Integer:
        """Find how often a profile runs round its orbit: a prime that divides `divisor`, or 1.

        `scaled` holds the samples over their scales, and `noise` is their relative error.
        """
        return np.int64(1)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Constant(Basis):
    """The constant basis holds a steady state, as a single sample."""

    size: int = 1

    scalars = ()
    trust_radius = 1e6  # a guess may be wrong by orders of magnitude
    least_scale = 1e-3  # a component may pass through zero
    shift = 1e-13
    failure = RESULTS.no_equilibrium
    inaccurate = RESULTS.no_equilibrium

    def doubled(self) -> Basis:
        return self

    def time_unit(self, scalars: NDArray) -> Scalar:
        return 1.0

    def time_scale(self, time_unit: Scalar, longest_delay: Scalar, rate: Scalar) -> Scalar:
        xp = backend(longest_delay, rate)
        from_delay = _DETUNING * longest_delay
        from_rate = xp.where(rate > 0, 1 / rate, 1 + from_delay)
        return xp.where(from_delay * rate > _SHORT_DELAY, from_delay, from_rate)

    def derivative(self, samples: NDArray) -> NDArray:
        return backend(samples).zeros_like(samples)

    def filter(self, samples: NDArray, act: AmplitudeMap) -> NDArray:
        return act(samples, np.zeros(1))

    def extent(self, samples: NDArray) -> NDArray:
        return magnitude(samples)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Fourier(Basis):
    """A Fourier basis holds an orbit, as equally spaced samples of a trigonometric polynomial."""

    scalars = (LOG_PERIOD,)
    trust_radius = 1.0
    least_scale = 1e-6
    shift = 1e-8
    failure = RESULTS.newton_failed
    inaccurate = RESULTS.too_few_harmonics

    @staticmethod
    def of(harmonics: int) -> "Fourier":
        """Make the even basis with exactly so many harmonics."""
        return Fourier(2 * harmonics + 1)

    @staticmethod
    def at_least(harmonics: float = 0) -> "Fourier":
        """Make the smallest standard even basis with so many harmonics, or else the largest."""
        return Fourier.of(fourier.round_up(harmonics))

    @staticmethod
    def holding(samples: NDArray) -> "Fourier":
        """Return the even basis of these samples, which lie along the last axis."""
        return Fourier(samples.shape[-1])

    def refinements(self) -> list[Basis]:
        return [Fourier.of(size) for size in fourier.HARMONICS if size > self.harmonics > 0]

    def doubled(self) -> Basis:
        return self.resized(2 * self.size)

    def time_unit(self, scalars: NDArray) -> Scalar:
        return backend(scalars).exp(scalars[..., 0])

    def time_scale(self, time_unit: Scalar, longest_delay: Scalar, rate: Scalar) -> Scalar:
        return time_unit

    def derivative(self, samples: NDArray) -> NDArray:
        return fourier.derivative(samples)

    def filter(self, samples: NDArray, act: AmplitudeMap) -> NDArray:
        amplitudes = act(fourier.coefficients(samples), fourier.frequencies(samples))
        return fourier.synthesise(amplitudes, self.size)

    def extent(self, samples: NDArray) -> NDArray:
        ranges = samples.max(axis=2) - samples.min(axis=2)
        return ranges.max(axis=0)

    def cover(self, scaled: NDArray, noise: Scalar, divisor: int) -> Integer:
        # A profile that runs round p times has only the harmonics that are multiples of p.
        xp = backend(scaled)
        sizes = xp.abs(fourier.coefficients(scaled)).max(axis=(0, 1))[1:]
        strongest = sizes.max()
        is_no_multiple = np.arange(1, len(sizes) + 1) % _COVERS[:, None] != 0
        strongest_other = xp.where(is_no_multiple, sizes, 0).max(axis=1)
        absent_share = xp.clip(noise, _LEAST_ABSENT_SHARE, _MOST_ABSENT_SHARE)
        is_cover = strongest_other < absent_share * strongest
        is_cover &= (divisor % _COVERS == 0) & (strongest > _RIPPLE)
        least_cover = xp.where(is_cover, _COVERS, _COVERS.max()).min()
        return xp.where(is_cover.any(), least_cover, 1)
