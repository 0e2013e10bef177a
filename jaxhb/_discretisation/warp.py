"""A change of the time coordinate that gathers samples where an orbit is fast.

The profile is a Fourier series in s, and the phase t / T is tied to s by

    ds / dphase = the mean over m of P(phase - centre_m; width_m),

where P is the Poisson kernel, a periodic bump of unit area. With the radius r = exp(-2 pi width),

    P(phase; width) = (1 - r^2) / ((1 - r)^2 + 4 r sin^2(pi phase)).

That is analytic and positive, so the series still converges geometrically. The centres
equidistribute a *monitor*, a function of the phase that is large where the derivatives are.

Sources: Boyd, Chebyshev and Fourier Spectral Methods (2001); Tee and Trefethen, SIAM J. Sci.
Comput. 28 (2006), 1798; de Boor, Lecture Notes in Math. 363 (1974), 12, for equidistribution.
"""

import dataclasses

import numpy as np

from .._numerics.arrays import NDArray, Scalar, backend, is_traced, record
from .pinch import Pinch

KERNELS = 64  # every warp has so many, so that one program serves for all
# For each order of the monitor, these are the widths to try, in units of the centres' spacing.
_SPREADS = {2: (2.0, 3.0), 4: (1.5, 2.5)}
# To invert s, it is tabulated at these shares of the way from each centre to the next.
_TABLE_SHARES = np.arange(8) / 8
_NEWTON_STEPS = 4  # these refine the inverse that the table gives
_GRADING = 2.0  # the steepest slope that the monitor's reciprocal may have


@record
class Warp:
    """A warp is the map between the phase and s, given by the centres and widths of its kernels."""

    centres: NDArray  # rising phases, over one period
    widths: NDArray
    nodes: NDArray  # the phases at equally spaced s, kept because the inverse is dear; may be empty

    def _sines(self, phases: Scalar, lead: float = 0.0) -> NDArray:
        """Return sin(pi (phase - centre + lead)), with the centres on a new last axis.

        The formula for the sine of a difference spares a sine for each pair of phase and centre.
        """
        xp = backend(self.centres, phases)
        angles = np.pi * xp.asarray(phases)
        centre_angles = np.pi * (self.centres - lead)
        of_phases = xp.stack([xp.sin(angles), -xp.cos(angles)], axis=-1)
        return of_phases @ xp.stack([xp.cos(centre_angles), xp.sin(centre_angles)])

    @property
    def _gaps(self) -> NDArray:
        """Each kernel's gap is 1 - r, computed without cancellation."""
        return -backend(self.widths).expm1(-2 * np.pi * self.widths)

    def coordinate(self, phases: Scalar) -> NDArray:
        """Convert phases to s, which also gains one in a period."""
        # With a = pi (phase - centre), the integral of a kernel is
        # phase + arctan(sin a cos a / ((1 - r) / (2 r) + sin^2 a)) / pi.
        sines = self._sines(phases)
        offsets = self._gaps / (2 - 2 * self._gaps + np.finfo(float).eps)
        cosines = self._sines(phases, lead=0.5)
        tangents = sines * cosines / (offsets + sines * sines)
        return phases + backend(tangents).arctan(tangents).mean(axis=-1) / np.pi

    def density(self, phases: Scalar) -> NDArray:
        """Return ds / dphase, the density of the samples, at these phases."""
        gaps = self._gaps
        sine_terms = 4 * (1 - gaps) * self._sines(phases) ** 2
        kernels = gaps * (2 - gaps) / (gaps**2 + sine_terms)
        return kernels.mean(axis=-1)

    def phases(self, count: int) -> NDArray:
        """Return the phases of `count` samples, at which s is 0, 1 / count, 2 / count and so on."""
        if len(self.nodes) >= count and len(self.nodes) % count == 0:
            return self.nodes[:: len(self.nodes) // count]
        return self.phases_at(np.arange(count) / count)

    def phases_at(self, coordinates: NDArray) -> NDArray:
        """Convert values of s to phases, by Newton's method from a table."""
        xp = backend(self.centres, coordinates)
        spacings = xp.diff(self.centres, append=self.centres[:1] + 1)
        table_phases = (self.centres[:, None] + spacings[:, None] * _TABLE_SHARES).ravel()
        table_coordinates = self.coordinate(table_phases)
        periods = np.arange(-2, 3)[:, None]  # the table is repeated twice on each side
        phases = xp.interp(
            coordinates, (table_coordinates + periods).ravel(), (table_phases + periods).ravel()
        )
        for _ in range(_NEWTON_STEPS):
            phases = phases - (self.coordinate(phases) - coordinates) / self.density(phases)
        return phases

    def stretch(self, count: int) -> NDArray:
        """Return dphase / ds at each of `count` samples."""
        return 1 / self.density(self.phases(count))

    def for_size(self, count: int) -> "Warp":
        """Copy the warp with the phases of `count` samples kept in it.

        An odd count is doubled, so that the phases also serve the basis that estimates the error.
        """
        if count % 2:
            count *= 2
        if len(self.nodes) == count:
            return self
        return dataclasses.replace(self, nodes=self.phases(count))


def same_warp(first: Warp | Pinch, second: Warp | Pinch) -> bool:
    """Tell whether two warps or pinches are the same change of time."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if is_traced(first, second):  # only host code changes a warp, so two in one program are one
        return True
    if isinstance(first, Pinch) and isinstance(second, Pinch):
        return np.array_equal(first.breaks, second.breaks)
    assert isinstance(first, Warp) and isinstance(second, Warp)
    if first.widths is second.widths:
        return True
    has_same_widths = np.array_equal(first.widths, second.widths)
    return has_same_widths and np.array_equal(first.centres, second.centres)


def _graded(phases: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Return the widest periodic spacing within this one whose slope is at most `_GRADING`."""
    # Three periods are laid end to end, so that the middle one sees its neighbours.
    ramp = _GRADING * (phases + np.arange(3)[:, None]).ravel()
    repeated = np.tile(spacing, 3)
    from_left = np.minimum.accumulate(repeated - ramp) + ramp
    from_right = np.minimum.accumulate((repeated + ramp)[::-1])[::-1] - ramp
    return np.minimum(from_left, from_right).reshape(3, -1)[1]


def _equidistributed(phases: np.ndarray, spacing: np.ndarray, spread: float) -> Warp:
    """Make a warp whose kernels each cover an equal share of the integral of 1 / spacing.

    `spacing` has a value for the step after each phase. A kernel is `spread` times as wide as the
    stretch that it covers.
    """
    edges = np.append(phases, phases[0] + 1)
    integral = np.append(0, np.cumsum(np.diff(edges) / spacing))
    # The marks are in turn the ends of the kernels' stretches and their centres.
    marks = np.interp(np.linspace(0, integral[-1], 2 * KERNELS + 1), integral, edges)
    return Warp(centres=marks[1::2], widths=spread * np.diff(marks[::2]), nodes=np.zeros(0))


def warps_for(phases: np.ndarray, values: np.ndarray) -> list[Warp]:
    """Propose warps for a profile with these values, as (component, phase), at rising phases.

    Each component must have a range of at most one. The monitor is the norm of
    |k-th derivative|^(1/k) over k up to some order. A higher order sees a small, sharp corner
    better, and is misled by noise sooner.
    """
    steps = np.diff(phases, append=phases[0] + 1)
    monitor_squared = np.ones(len(steps))
    derivatives = values
    warps = []
    for order in range(1, max(_SPREADS) + 1):
        if order % 2:  # an odd difference lies between two phases
            derivatives = (np.roll(derivatives, -1, axis=-1) - derivatives) / steps
            sizes = np.abs(derivatives)
        else:  # an even difference lies at a phase, so neighbours are averaged
            differences = derivatives - np.roll(derivatives, 1, axis=-1)
            derivatives = differences * 2 / (steps + np.roll(steps, 1))
            sizes = (np.abs(derivatives) + np.abs(np.roll(derivatives, -1, axis=-1))) / 2
        monitor_squared = monitor_squared + sizes.max(axis=0) ** (2 / order)
        if order in _SPREADS:
            spacing = _graded(phases, monitor_squared**-0.5)
            warps += [_equidistributed(phases, spacing, spread) for spread in _SPREADS[order]]
    return warps
