"""The densities k(s) with which a distributed delay averages the past.

Harmonic balance and the characteristic matrix need only the Laplace transform. The integrator and
the monodromy operator work in time, and take Gauss rules on panels where k is smooth. Every array
has a first axis for the nodes.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from .._numerics.arrays import Flag, NDArray, Scalar, backend, record
from .._numerics.gauss import gauss

# In time, a density is cut off where its tail is about exp(-depth). These are the two depths.
DEEP = 92.0  # for a spectrum, since a decaying mode magnifies the distant past
SHALLOW = 30.0  # for a simulation
_NEGLIGIBLE_TAIL = 1e-10  # the `DEEP` tail matters once a mode has magnified it to this size
_PANELS = 16  # in the window of a uniform density, and in the bulk of a gamma density

# In the variable sqrt(a s), a gamma density has a deviation of 1/2 about sqrt(p). Its bulk begins
# this far below that centre.
_BULK_HALF_WIDTH = 6.0
# Before the bulk, panels shrink towards the singularity of s^(p - 1) at zero. These are their
# edges, as shares of the delay at which the bulk begins.
_GRADED_EDGES = np.append(0, 4.0 ** np.arange(-15, 0))

_SERIES_RADIUS = 0.1  # for smaller |z|, sinh(z) / z is summed as a series, to avoid cancellation

_LEGENDRE_TERMS = 10  # on each panel of a tabulated density
_TRANSFORM_POINTS = _LEGENDRE_TERMS + 6  # of the Gauss rule for the transform of such a panel
_MOST_RADIANS = 5.0  # in half a panel, up to which that rule suffices


class Density(Protocol):
    """A density is the k(s) of one distributed delay, at every node."""

    def transform(self, rates: NDArray) -> NDArray:
        """Return the integral of k(s) exp(-rate s), with shape (node, rate)."""

    def edges(self, depth: float) -> NDArray:
        """Return the rising edges of panels on which k is smooth, with shape (node, edge).

        The panels leave out a tail of about exp(-depth) at most.
        """

    def __call__(self, s: Float[Array, "node panel point"]) -> Array:
        """Evaluate k(s). The points of a panel must lie between two neighbouring edges."""

    def longest(self) -> NDArray:
        """Return, for each node, a delay within which most of the weight lies."""

    def weight(self) -> Scalar:
        """Return the integral of |k|, for each node or as one number for all."""

    def floor(self) -> Scalar:
        """Return the real part of a rate below which the `DEEP` tail is no longer negligible."""

    def margins(self) -> NDArray:
        """Return the parameters that must not become negative, in one vector."""

    def is_valid(self) -> Flag:
        """Tell whether the parameters of every node are finite and in their range."""

    def error(self) -> Scalar:
        """Estimate the error with which k is held, relative to `weight`."""


def quadrature(
    density: Density, cuts: NDArray, depth: float, points: int, parts: int = 1
) -> tuple[Array, Array]:
    """Return the delays and the weights of a composite Gauss rule, as (node, panel, point).

    The weights include the density. Each of the density's panels is divided into `parts`, and again
    at the `cuts`, so that none straddles a cut. A cut outside them gives a panel of zero width.
    """
    edges = jnp.asarray(density.edges(depth))
    starts = edges[:, :-1, None] + jnp.diff(edges)[..., None] * np.arange(parts) / parts
    inner_cuts = jnp.clip(cuts, edges[:, :1], edges[:, -1:])
    edges = jnp.sort(jnp.hstack([starts.reshape(len(edges), -1), inner_cuts, edges[:, -1:]]))
    nodes, weights = gauss(points)
    widths = jnp.diff(edges)[..., None]
    delays = edges[:, :-1, None] + widths * nodes
    return delays, widths * weights * density(delays)


@record
class GammaDensity:
    """The gamma density of shape p and rate a = p / mean is a^p s^(p - 1) exp(-a s) / Gamma(p).

    Its transform at z is (1 + z / a)^-p, and exists only for Re z > -a.
    """

    mean: NDArray
    shape: NDArray

    @property
    def _rate(self) -> NDArray:
        return self.shape / self.mean

    def transform(self, rates: NDArray) -> NDArray:
        xp = backend(self.mean, rates)
        return xp.exp(-self.shape[:, None] * xp.log1p(rates / self._rate[:, None]))

    def _bulk_start(self) -> NDArray:
        """Return the value of sqrt(a s) at which the bulk begins, with shape (node, 1)."""
        return backend(self.shape).maximum(self.shape**0.5 - _BULK_HALF_WIDTH, 1)[:, None]

    def edges(self, depth: float) -> NDArray:
        # The panels of the bulk are equal in sqrt(a s).
        start = self._bulk_start()
        end = self.shape[:, None] ** 0.5 + depth**0.5
        bulk = start + (end - start) * np.linspace(0, 1, _PANELS + 1)
        return backend(bulk).hstack([start**2 * _GRADED_EDGES, bulk**2]) / self._rate[:, None]

    def __call__(self, s: Array) -> Array:
        rate = self._rate[:, None, None]
        shape = self.shape[:, None, None]
        # No Gauss rule resolves the singularity in the first panel, so k is replaced there by its
        # mean. For the power s^(p - 1), that is the value at the end of the panel divided by p.
        first_panel_end = _GRADED_EDGES[1] * self._bulk_start()[..., None] ** 2
        in_first_panel = rate * s.mean(axis=-1, keepdims=True) < first_panel_end
        x = jnp.where(in_first_panel, first_panel_end, rate * s)
        density = rate * jnp.exp(_log_gamma_density(shape, x))
        return jnp.where(in_first_panel, density / shape, density)

    def longest(self) -> NDArray:
        return self.mean * (1 + 2 / self.shape**0.5)

    def weight(self) -> Scalar:
        return 1.0

    def floor(self) -> Scalar:
        # A mode exp(z t) magnifies the tail beyond the cutoff by exp(-Re z cutoff).
        cutoff = jnp.asarray(self.edges(DEEP))[:, -1]
        log_tail = _log_gamma_density(self.shape, self._rate * cutoff)
        return ((log_tail - math.log(_NEGLIGIBLE_TAIL)) / cutoff).max()

    def margins(self) -> NDArray:
        return backend(self.mean).append(self.mean, self.shape)

    def is_valid(self) -> Flag:
        return ((self.margins() > 0) & (self.margins() < np.inf)).all()

    def error(self) -> Scalar:
        return 0.0


def _log_gamma_density(shape: NDArray, x: NDArray) -> Array:
    """Return the logarithm of the gamma density of unit rate, at x = a s."""
    return (shape - 1) * jnp.log(x) - x - lax.lgamma(shape)


@record
class UniformDensity:
    """The uniform density is 1 / (upper - lower) between its limits, and zero outside them."""

    lower: NDArray
    upper: NDArray

    def transform(self, rates: NDArray) -> NDArray:
        # The transform is exp(-rate middle) sinh(z) / z, where z is the rate times half the width.
        xp = backend(self.lower, rates)
        lower = self.lower[:, None]
        upper = self.upper[:, None]
        z = rates * (upper - lower) / 2
        is_small = abs(z) < _SERIES_RADIUS
        series = sum(z ** (2 * k) / math.factorial(2 * k + 1) for k in range(1, 5)) + 1
        between_ends = xp.exp(-rates * lower) - xp.exp(-rates * upper)
        at_middle = xp.exp(-rates * (lower + upper) / 2)
        return xp.where(is_small, at_middle * series, between_ends / xp.where(is_small, 1, 2 * z))

    def edges(self, depth: float) -> NDArray:
        shares = np.linspace(0, 1, _PANELS + 1)
        return self.lower[:, None] + (self.upper - self.lower)[:, None] * shares

    def __call__(self, s: Array) -> Array:
        return jnp.broadcast_to(1 / (self.upper - self.lower)[:, None, None], s.shape)

    def longest(self) -> NDArray:
        return self.upper

    def weight(self) -> Scalar:
        return 1.0

    def floor(self) -> Scalar:
        return -np.inf

    def margins(self) -> NDArray:
        return backend(self.lower).append(self.lower, self.upper)

    def is_valid(self) -> Flag:
        return ((self.lower >= 0) & (self.lower < self.upper) & (self.upper < np.inf)).all()

    def error(self) -> Scalar:
        return 0.0


def _vandermonde(shares: np.ndarray, derivative: int = 0) -> np.ndarray:
    """Return the matrix V for which `series @ V` is a panel's polynomial at these shares of it.

    A `derivative` is taken in the Legendre variable, which runs from -1 to 1 across the panel.
    """
    return legendre.legval(2 * shares - 1, legendre.legder(np.eye(_LEGENDRE_TERMS), derivative))


# A function is interpolated at these shares of a panel, the nodes of a Gauss rule.
_FIT_NODES = gauss(_LEGENDRE_TERMS)[0]
_VALUES_TO_SERIES = np.linalg.inv(_vandermonde(_FIT_NODES))


@functools.cache
def _transform_tables() -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the matrices from a series to its weighted Gauss values, and to the panel's ends.

    There is one of the latter for each order of derivative, from zero upwards.
    """
    nodes, weights = gauss(_TRANSFORM_POINTS)
    at_ends = [_vandermonde(np.array([0, 1]), order) for order in range(_LEGENDRE_TERMS)]
    return _vandermonde(nodes) * weights, at_ends


# `sample(ends, shares)` evaluates a function on the unit interval at the same shares of several
# panels. `ends` has shape (panel, 2), and the result has shape (panel, share).
_Sampler = Callable[[NDArray, NDArray], Array]


class _Bisection(NamedTuple):
    """Bisection halves the worst panel again and again, which closes in on kinks and jumps.

    The number of panels is fixed, so that the shapes are known under `jit`.
    """

    first_panels: int = 8  # of equal width
    splits: int = 40
    reach: float = 1 - 1e-9  # a jump is sought this far from a panel's middle, in half widths

    def panels(self, sample: _Sampler) -> tuple[Array, Array]:
        """Return the ends of panels that cover the unit interval in order, and the total misfit."""

        def split(panels: tuple[Array, Array], spare: Array) -> tuple[tuple[Array, Array], None]:
            """Leave the first half of the worst panel in its row, and put the second in `spare`."""
            ends, misfits = panels
            worst = jnp.argmax(misfits)
            start, end = ends[worst]
            middle = ends[worst].mean()
            halves = jnp.array([[start, middle], [middle, end]])
            rows = jnp.stack([worst, spare])
            ends = ends.at[rows].set(halves)
            misfits = misfits.at[rows].set(self._misfits(sample, halves))
            return (ends, misfits), None

        first_edges = np.linspace(0, 1, self.first_panels + 1)
        first_ends = np.lib.stride_tricks.sliding_window_view(first_edges, 2)
        ends = jnp.pad(first_ends, ((0, self.splits), (0, 0)))
        misfits = jnp.pad(self._misfits(sample, first_ends), (0, self.splits))
        spare_rows = self.first_panels + jnp.arange(self.splits)
        (ends, misfits), _ = lax.scan(split, (ends, misfits), spare_rows)
        return ends[jnp.argsort(ends[:, 0])], misfits.sum()

    def _misfits(self, sample: _Sampler, ends: NDArray) -> Array:
        """Estimate, for each panel, the integral of the error of its Legendre series."""
        near_ends = (1 + self.reach * np.array([-1, 1])) / 2
        values = lax.stop_gradient(sample(ends, np.append(_FIT_NODES, near_ends)))
        series = values[:, :_LEGENDRE_TERMS] @ _VALUES_TO_SERIES
        truncation = jnp.abs(series[:, -2:]).mean(axis=1)

        # A jump may hide between the outermost Gauss point and an end of the panel. The ends of
        # the whole interval are not tested, since the function may be singular there.
        is_interior = ends % 1 > 0
        errors_near_ends = values[:, _LEGENDRE_TERMS:] - series @ _vandermonde(near_ends)
        jumps = jnp.where(is_interior, errors_near_ends, 0)
        unsampled_share = _FIT_NODES[0]
        mean_errors = truncation + unsampled_share * abs(jumps).sum(1)
        return mean_errors * (ends[:, 1] - ends[:, 0])


@record
class TabulatedDensity(UniformDensity):
    """A tabulated density holds any function on an interval, as a Legendre series on each panel.

    The transform of a polynomial is exact at any frequency.
    Source: Filon, Proc. R. Soc. Edinburgh 49 (1928), 38.
    """

    shares: Float[NDArray, "node edge"]  # the edges of the panels, as shares of the interval
    series: Float[NDArray, "node panel term"]
    misfit: NDArray  # an estimate of the integral of |function - series|

    @classmethod
    def of(cls, function: Callable[[Array], Array], lower: Array, upper: Array) -> "Density":
        """Tabulate a function of one delay for one node, and so with no axis for the nodes."""

        def sample(ends: NDArray, shares: NDArray) -> Array:
            places = ends[:, :1] + (ends[:, 1:] - ends[:, :1]) * shares
            return jax.vmap(jax.vmap(function))(lower + (upper - lower) * places)

        ends, misfit = _Bisection().panels(sample)
        return cls(
            lower=lower,
            upper=upper,
            shares=jnp.append(ends[:, 0], 1),
            series=sample(ends, _FIT_NODES) @ _VALUES_TO_SERIES,
            misfit=misfit * (upper - lower),
        )

    def edges(self, depth: float) -> NDArray:
        return self.lower[:, None] + (self.upper - self.lower)[:, None] * self.shares

    def transform(self, rates: NDArray) -> NDArray:
        """Sum, over the panels, width exp(-rate start) times the mean of P(u) exp(-2 z u).

        P is the panel's polynomial, u runs from 0 to 1 across it, and z is the rate times half the
        width. Before the sum, arrays have shape (node, panel, rate).
        """
        xp = backend(self.series, rates)
        edges = self.edges(DEEP)[..., None]
        widths = xp.diff(edges, axis=1)
        z = rates * widths / 2
        is_slow = abs(z) < _MOST_RADIANS

        # Where the exponential varies slowly, a Gauss rule gives the mean.
        nodes, _ = gauss(_TRANSFORM_POINTS)
        to_weighted, to_ends = _transform_tables()
        weighted = (self.series @ to_weighted)[:, :, None]
        slow_z = xp.where(is_slow, z, 0)[..., None]
        by_gauss = (weighted * xp.exp(-2 * slow_z * nodes)).sum(axis=-1)

        # Elsewhere integration by parts does, and it terminates, since P is a polynomial. Horner's
        # rule sums the n-th derivative of P over z^(n + 1), at both ends of the panel.
        inverse_z = 1 / xp.where(is_slow, 1, z)[..., None]
        at_ends = np.zeros(())
        for to_derivatives in reversed(to_ends):
            derivatives = self.series @ to_derivatives
            at_ends = inverse_z * (at_ends + derivatives[:, :, None])
        by_parts = (at_ends[..., 0] - at_ends[..., 1] * xp.exp(-2 * z)) / 2

        means = xp.where(is_slow, by_gauss, by_parts)
        return (widths * xp.exp(-rates * edges[:, :-1]) * means).sum(axis=1)

    def __call__(self, s: Array) -> Array:
        def of_node(edges: NDArray, series: NDArray, s: Array) -> Array:
            panel = jnp.searchsorted(edges[1:-1], s.mean(axis=-1), method="compare_all")
            start = edges[panel, None]
            width = jnp.diff(edges)[panel, None]
            x = 2 * (s - start) / jnp.where(width > 0, width, 1) - 1
            return _legendre_sum(series[panel], x)

        return jax.vmap(of_node)(self.edges(DEEP), self.series, s)

    def weight(self) -> Scalar:
        widths = backend(self.series).diff(self.edges(DEEP))
        means = self.series[..., 0]
        return (widths * abs(means)).sum(axis=1)

    def is_valid(self) -> Flag:
        return UniformDensity.is_valid(self) & backend(self.series).isfinite(self.series).all()

    def error(self) -> Scalar:
        return (self.misfit / (self.weight() + np.finfo(float).tiny)).max()


def _legendre_sum(series: Float[NDArray, "panel term"], x: Float[Array, "panel point"]) -> Array:
    """Evaluate each panel's Legendre series at its points, by Clenshaw's recurrence."""
    previous = jnp.zeros_like(x)
    current = jnp.zeros_like(x)
    for n in reversed(range(_LEGENDRE_TERMS)):
        carried = (2 * n + 1) / (n + 1) * x * current - (n + 1) / (n + 2) * previous
        previous = current
        current = jnp.add(series[:, n, None], carried)
    return current


@record
class Modulated:
    """A modulated density is k(s) cos(frequency s - phase).

    In a rotating frame, an average with the density k needs two of these, a cosine and a sine.
    """

    density: Density
    frequency: Scalar
    phase: Scalar

    def transform(self, rates: NDArray) -> NDArray:
        xp = backend(self.frequency, rates)

        def sideband(sign: int) -> NDArray:
            rotation = xp.exp(1j * sign * self.phase)
            return rotation * self.density.transform(rates + 1j * sign * self.frequency)

        upper = sideband(1)
        lower = sideband(-1)
        # At real rates the two sidebands are conjugate, and the transform is real in type too.
        return (upper + lower) / 2 if xp.iscomplexobj(rates) else upper.real

    def edges(self, depth: float) -> NDArray:
        return self.density.edges(depth)

    def __call__(self, s: Array) -> Array:
        return self.density(s) * jnp.cos(self.frequency * s - self.phase)

    def longest(self) -> NDArray:
        return self.density.longest()

    def weight(self) -> Scalar:
        return self.density.weight()

    def floor(self) -> Scalar:
        return self.density.floor()

    def margins(self) -> NDArray:
        return self.density.margins()

    def is_valid(self) -> Flag:
        return self.density.is_valid()

    def error(self) -> Scalar:
        return self.density.error()
