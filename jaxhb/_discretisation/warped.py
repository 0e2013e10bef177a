"""The bases whose samples are not equally spaced in time.

Each is a Fourier basis in a coordinate s, which a `Warp` or a `Pinch` ties to the phase. Unlike the
even bases they hold arrays, so one program serves for every warp of one size.
"""

import math

import numpy as np

from .._numerics.arrays import NDArray, Scalar, record, static
from .basis import Basis, Fourier
from .pinch import Pinch
from .warp import Warp, same_warp


@record
class Warped(Fourier):
    """A warped basis gathers its samples where an orbit is fast."""

    size: int = static()
    warp: Warp | Pinch

    is_even = False

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Basis) and self.size == other.size and self.shares_time(other)

    def __hash__(self) -> int:
        return hash(self.size)

    @classmethod
    def by(cls, warp: Warp | Pinch, size: int) -> "Warped":
        """Make the basis that has so many samples in the coordinate of a warp or a pinch."""
        if isinstance(warp, Pinch):
            return Pinched(size=size, warp=warp)
        return Warped(size=size, warp=warp.for_size(size))

    def resized(self, size: int) -> "Warped":
        return self if size == self.size else self.by(self.warp, size)

    @property
    def even(self) -> Fourier:
        return Fourier(self.size)

    @property
    def densest(self) -> Fourier:
        return Fourier.of(math.ceil(self.harmonics / np.min(self.stretch)))

    def shares_time(self, other: Basis) -> bool:
        return isinstance(other, Warped) and same_warp(self.warp, other.warp)

    @property
    def phases(self) -> NDArray:
        return self.warp.phases(self.size)

    @property
    def stretch(self) -> Scalar:
        return self.warp.stretch(self.size)

    def coordinate(self, phases: NDArray) -> NDArray:
        return self.warp.coordinate(phases)

    def phases_at(self, coordinates: NDArray) -> NDArray:
        return self.warp.phases_at(coordinates)

    def density(self, phases: NDArray) -> Scalar:
        return self.warp.density(phases)


@record
class Pinched(Warped):
    """A pinched basis gathers its samples at the breaks, where a forced orbit is not smooth."""

    warp: Pinch

    has_breaks = True

    @property
    def densest(self) -> Fourier:
        """The closest samples all but coincide, so the densest basis is the largest."""
        return Fourier.at_least(math.inf)

    @property
    def can_move(self) -> bool:
        return self.warp.can_move

    def phases_in(self, source: Basis) -> NDArray:
        """Between two pinches with the same switches, time is counted from switch to switch."""
        if isinstance(source, Pinched):
            return self.warp.phases_in(source.warp, self.phases)
        return self.phases
