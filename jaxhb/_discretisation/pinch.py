"""A change of the time coordinate that comes to a halt wherever a forced orbit is not smooth.

A jump in the forcing, at a *switch*, leaves a kink in the orbit, and each delay passes that on to a
later time, one derivative higher. Between two such *breaks* the phase t / T follows a sigmoid in a
new coordinate s, whose slope vanishes to high order at both ends. So the profile is smooth in s,
and its Fourier series converges fast.
"""

import dataclasses

import numpy as np

from .._numerics.arrays import NDArray, Scalar, backend, record, static
from .._numerics.intervals import locate, places_at

MOST_BREAKS = 64  # a pinch's arrays are padded to hold so many intervals
_ORDER = 6  # the phase leaves a break as this power of s
_SPREAD = 2.0  # a larger spread draws more samples from the ends of an interval to its middle
_EVEN_SHARE = 0.6  # this share of the samples goes to all intervals alike, and the rest by length
_FIRST_KNOT = 1e-3 / np.pi  # the value of s at the first break, so that no sample lies on a break
# ds/dphase is infinite at a break, so a phase is kept at least this share of its interval away.
_LEAST_DISTANCE = 1e-16


def _sigmoid(shares: NDArray) -> tuple[NDArray, NDArray]:
    """Map shares of an interval's s to the shares of its time, and give the slope of that map.

    The map is u^p / (u^p + (1 - u)^p), where p is the order and u a sinh that rises from 0 to 1.
    """
    xp = backend(shares)
    arguments = _SPREAD * (2 * shares - 1)
    rising = 0.5 + xp.sinh(arguments) / (2 * np.sinh(_SPREAD))
    falling = 1 - rising
    total = rising**_ORDER + falling**_ORDER
    slope_in_u = _ORDER * (rising * falling) ** (_ORDER - 1) / total**2
    return rising**_ORDER / total, slope_in_u * _SPREAD * xp.cosh(arguments) / np.sinh(_SPREAD)


def _inverse_sigmoid(shares: NDArray) -> NDArray:
    """Map shares of an interval's time to the shares of its s."""
    xp = backend(shares)
    rising = xp.maximum(shares, _LEAST_DISTANCE) ** (1 / _ORDER)
    falling = xp.maximum(1 - shares, _LEAST_DISTANCE) ** (1 / _ORDER)
    arguments = xp.arcsinh(np.sinh(_SPREAD) * (rising - falling) / (rising + falling))
    return 0.5 + arguments / (2 * _SPREAD)


def _padded(entries: np.ndarray, filler: float) -> np.ndarray:
    return np.append(entries, np.full(MOST_BREAKS + 1 - len(entries), filler))


def _as_edges(places: np.ndarray) -> np.ndarray:
    """Close and pad places that rise within one period, with the first of them a period later."""
    return _padded(places, places[0] + 1)


@record
class Pinch:
    """A pinch is the map between the phase and s. It has the methods of a `Warp`.

    Its arrays are padded to one length, so that one program serves for any number of breaks.
    """

    breaks: NDArray  # rising phases, from a switch to the same switch a period later
    knots: NDArray  # the values of s at the breaks
    anchors: NDArray  # the breaks that are switches of the forcing
    sources: NDArray  # the index of each anchor among all the switches of `Probes`
    can_move: bool = static(default=False)  # whether the parameters of its point move a switch

    @classmethod
    def from_breaks(cls, breaks: np.ndarray, anchors: np.ndarray, sources: np.ndarray) -> "Pinch":
        """Share out s among the intervals between breaks, which rise from the first anchor."""
        lengths = np.diff(breaks, append=breaks[0] + 1)
        shares = _EVEN_SHARE / len(breaks) + (1 - _EVEN_SHARE) * lengths
        knots = _FIRST_KNOT + np.append(0, np.cumsum(shares[:-1]))
        return cls(
            breaks=_as_edges(breaks),
            knots=_as_edges(knots),
            anchors=_as_edges(anchors),
            sources=_padded(sources, sources[0]),
        )

    @classmethod
    def from_rows(cls, rows: np.ndarray) -> "Pinch":
        """Rebuild a pinch from the array of `as_rows`."""
        return cls(breaks=rows[0], knots=rows[1], anchors=rows[2], sources=rows[3].astype(int))

    def as_rows(self) -> np.ndarray:
        """Pack the whole pinch into one array, for a file."""
        return np.array([self.breaks, self.knots, self.anchors, self.sources])

    @property
    def intervals(self) -> int:
        """A period has so many intervals between breaks, not counting the padding."""
        return int(np.sum(self.knots < self.knots[-1]))

    def coordinate(self, phases: Scalar) -> NDArray:
        """Convert phases to s, which also gains one in a period."""
        periods, index, shares = locate(self.breaks, phases)
        return places_at(self.knots, periods, index, _inverse_sigmoid(shares))

    def phases_at(self, coordinates: NDArray) -> NDArray:
        """Convert values of s to phases."""
        periods, index, shares = locate(self.knots, coordinates)
        time_shares, _ = _sigmoid(shares)
        return places_at(self.breaks, periods, index, time_shares)

    def _stretch_within(self, index: NDArray, shares: NDArray) -> NDArray:
        """Return dphase / ds in the intervals with these indices, at these shares of their s."""
        xp = backend(self.breaks, self.knots, shares)
        mean_stretch = xp.take(xp.diff(self.breaks), index) / xp.take(xp.diff(self.knots), index)
        _, slopes = _sigmoid(shares)
        return mean_stretch * slopes

    def density(self, phases: Scalar) -> NDArray:
        """Return ds / dphase, the density of the samples, at these phases."""
        _, index, shares = locate(self.breaks, phases)
        return 1 / self._stretch_within(index, _inverse_sigmoid(shares))

    def phases(self, count: int) -> NDArray:
        """Return the phases of `count` samples, at which s is 0, 1 / count, 2 / count and so on."""
        return self.phases_at(np.arange(count) / count)

    def stretch(self, count: int) -> NDArray:
        """Return dphase / ds at each of `count` samples."""
        _, index, shares = locate(self.knots, np.arange(count) / count)
        return self._stretch_within(index, shares)

    def phases_in(self, other: "Pinch", phases: NDArray) -> NDArray:
        """Move each phase to the same relative place between the switches of another pinch.

        The phases stay as they are if the two pinches do not have the same switches.
        """
        if not np.array_equal(self.sources, other.sources):
            return phases
        return places_at(other.anchors, *locate(self.anchors, phases))

    def following(self, switches: NDArray) -> "Pinch":
        """Move the breaks with the switches, whose new phases are given.

        That keeps the equations smooth in a parameter such as the time of a dose. If the switches
        have changed their order or number, the pinch stays, and the orbit's error will show that.
        """
        if not len(switches):
            return self
        xp = backend(self.anchors, switches)
        moved = xp.take(switches, self.sources, mode="clip")
        shifts = xp.where(xp.isfinite(moved), moved, 0) - self.anchors
        anchors = self.anchors + (shifts - xp.round(shifts))  # by the shorter way round
        anchors = xp.where(self.anchors < self.anchors[-1], anchors, anchors[0] + 1)  # the padding
        keeps_order = (xp.diff(anchors) > 0) == (xp.diff(self.anchors) > 0)
        can_follow = xp.isfinite(moved).all() & keeps_order.all()
        anchors = xp.where(can_follow, anchors, self.anchors)
        # Each break keeps its relative place between two anchors.
        breaks = places_at(anchors, *locate(self.anchors, self.breaks))
        breaks = xp.where(self.knots < self.knots[-1], breaks, breaks[0] + 1)  # the padding
        return dataclasses.replace(self, breaks=breaks, anchors=anchors)
