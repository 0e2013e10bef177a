"""The harmonic balance equations, and the variational equation about a profile.

With x(t) = X(t / T), the samples of X satisfy

    X' - T f(X, X_1, X_2, ...) = 0,

where the X_e are the delayed terms. f is evaluated at the samples, and the derivative and the
delays on the amplitudes. For a steady state this is f = 0. In a warped time s, T becomes
T dphase/ds.

Sources: Coombes and Meijer; Krack and Gross, Harmonic Balance for Nonlinear Vibration Problems
(2019), for the alternation between frequency and time.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from .._model.past import Past
from .._model.system import DelaySystem, row_jacobians
from .._model.terms import Graph
from .._numerics.arrays import NDArray, Scalar, backend, record
from .._numerics.compile import compiled
from . import fourier
from .algebraic import solved_for_rates
from .basis import Fourier
from .delay_operator import SystemOnProfile, advanced
from .point import Point

_SQUARINGS = 7  # the 64th root of a power's norm is within a few percent of the spectral radius
_GAIN_POWER = 16  # the power of a single term's gain from which its spectral radius is estimated
_MOST_NEUTRAL_GAIN = 0.99  # a mesh allows for no larger gain of a neutral term


def residual(system: DelaySystem, point: Point) -> NDArray:
    """Evaluate X' - T f at the samples of a point, as one function that JAX can transform."""
    on_profile = SystemOnProfile.of(system, point)
    system = on_profile.system
    point = on_profile.point
    states = point.states
    terms, _ = on_profile.pooled()
    rates = on_profile.each_sample(system.pooled_rhs, states, terms)
    slope = point.basis.derivative(point.samples)
    if point.frame.winding:
        slope += point.frame.gains * point.stretch
    return slope - point.time_unit * point.stretch * rates


@compiled
def residual_and_slope(system: DelaySystem, point: Point, step: Point) -> tuple[NDArray, NDArray]:
    """Return the `residual`, and its derivative along a step."""
    return jax.jvp(lambda length: residual(system, point + length * step), (0.0,), (1.0,))


@record
class Variational:
    """A variational equation is y' = A(t) y + sum over terms of B_e(t) y_e, along a profile.

    y_e is the delayed term e of the perturbation y, and A and B are held as samples. This is all
    that the linear algebra needs of a model. It holds only arrays, so a program that takes it
    depends on sizes alone, and serves every model of those sizes.

    The edges of a network may be *pooled*: each node then takes only their weighted sum, and has
    one B for all of them.
    """

    graph: Graph  # which node each term reads, and which node it feeds
    past: Past  # the lag and the filter of each term
    # In a warped time s, both A and B include the factor dphase/ds.
    instant: NDArray  # A: (nodes, dim, dim, samples)
    delayed: NDArray  # B: (rows, dim, dim, samples), with the rows of `DelaySystem.pool`
    weights: NDArray | None  # the weight of each edge, if the edges are pooled
    time_unit: Scalar  # the period, or 1 for a steady state
    least_exponent: Scalar  # left of this real part, exponents depend on what was left out
    # The coordinate s that each term reads, if its lag varies or time is warped.
    reads: NDArray | None = None  # (terms, samples)
    inner: NDArray | None = None  # C, shaped like B, if term e reads the past of C_e(t) y
    generator: NDArray | None = None  # the generator of the symmetry, if the frame turns
    # For a forced model, the mean over a period of what the samples of A and B miss.
    unseen: NDArray | None = None  # (dim, dim, 1)

    @property
    def basis(self) -> Fourier:
        """The basis is that of A and B, as functions of the coordinate of their samples."""
        return Fourier.holding(self.instant)

    def symbols(self, frequencies: np.ndarray, exponent: complex | NDArray = 0.0) -> NDArray:
        """Return the factor by which each term multiplies each harmonic, as (terms, harmonics).

        The perturbation is exp(exponent t) times a periodic function, whose harmonics have the
        `frequencies` 2 pi i k. With `reads`, the factors hold only the filters, and not the lags.
        """
        rates = exponent + frequencies / self.time_unit
        if self.reads is not None:
            return self.past.filter(rates)
        return advanced(self.graph, self.past.transfer(rates), frequencies)

    def resampled(self, count: int) -> "Variational":
        """Return the same equation with `count` samples of each coefficient."""

        def resample(samples: NDArray | None) -> NDArray | None:
            return None if samples is None else fourier.resample(samples, count)

        reads = self.reads
        if reads is not None:  # only the distance from each sample to what it reads is periodic
            old_count = self.instant.shape[-1]
            distances = reads - np.arange(old_count) / old_count
            reads = fourier.resample(distances, count) + np.arange(count) / count
        return dataclasses.replace(
            self,
            instant=fourier.resample(self.instant, count),
            delayed=fourier.resample(self.delayed, count),
            inner=resample(self.inner),
            past=dataclasses.replace(self.past, swings=resample(self.past.swings)),
            reads=reads,
        )

    def by_term(self, rows: NDArray) -> NDArray:
        """Expand an array with the rows of `delayed` to one row for each term.

        A pooled edge gets the row of the node that it feeds, times its weight.
        """
        if self.weights is None:
            return rows
        edges = self.graph.edges
        weights = self.weights.reshape((-1,) + (1,) * (rows.ndim - 1))
        of_targets = self.graph.gather(rows[edges], self.graph.targets[edges])
        return backend(rows, weights).concatenate([rows[: edges.start], weights * of_targets])

    def scaled(self, scale: NDArray, time: Scalar) -> "Variational":
        """Write A and B for components in units of `scale`, and multiply them by `time`."""
        ratios = (scale / scale[:, None])[..., None]
        return dataclasses.replace(
            self,
            instant=time * ratios * self.instant,
            delayed=time * ratios * self.delayed,
            inner=None if self.inner is None else ratios * self.inner,
            unseen=None if self.unseen is None else time * ratios * self.unseen,
        )

    def unseen_rate(self, scale: NDArray) -> Scalar:
        """Estimate how far an exponent could be moved by what the samples of A and B miss."""
        if self.unseen is None:
            return np.float64(0)
        in_units = self.unseen[..., 0] * scale / scale[:, None]
        return in_units.sum(axis=1).max()

    def equivalent_rates(self) -> "Variational":
        """Return an equation with no constraints, whose A and B are about as strong as these.

        Each algebraic variable relaxes to its value at the rate of the differential ones.
        """
        if not self.past.present:  # there is no mass matrix
            return self
        xp = backend(self.instant)
        graph = self.graph
        solved = solved_for_rates(graph, self.past, self.instant, self.delayed)

        # The differential rows give rates, and the algebraic rows give the variables' values.
        differential = np.eye(self.instant.shape[1]) - solved.algebraic
        instant_rates = differential @ solved.instant
        delayed_rates = differential[graph.targets] @ solved.delayed
        instant_values = solved.instant - instant_rates
        delayed_values = solved.delayed - delayed_rates
        delayed_values = delayed_values - solved.echoes(graph, self.past)

        def sizes(instant: NDArray, delayed: NDArray) -> NDArray:
            by_node = xp.abs(instant).mean(axis=0) + graph.scatter(xp.abs(delayed).mean(axis=0))
            return by_node.max(axis=0)

        # A differential variable acts both directly and through the algebraic variables.
        reach = np.eye(len(differential[0])) + sizes(instant_values, delayed_values)
        rate = spectral_radius(sizes(instant_rates, delayed_rates) @ reach)
        return dataclasses.replace(
            self,
            past=dataclasses.replace(self.past, present=()),
            instant=xp.moveaxis(instant_rates + rate * instant_values, 0, -1),
            delayed=xp.moveaxis(delayed_rates + rate * delayed_values, 0, -1),
        )

    def damping(self) -> NDArray:
        """Return the mean rate at which each component damps itself, as (nodes, dim)."""
        if self.past.present:
            return self.equivalent_rates().damping()
        diagonal = self.instant.mean(-1).diagonal(axis1=1, axis2=2)
        return (-diagonal).clip(min=0)

    def interaction(self) -> NDArray:
        """Return how strongly each component acts on each other, as a matrix of (dim, dim) rates.

        Each entry is a mean over the period, in the node where that is largest. Instant
        self-damping is left out: it makes nothing oscillate or grow.
        """
        if self.past.present:
            return self.equivalent_rates().interaction()
        xp = backend(self.instant)
        is_diagonal = np.eye(self.instant.shape[1], dtype=bool)[..., None]
        instant = xp.where(is_diagonal, xp.maximum(self.instant, 0), abs(self.instant)).mean(-1)
        delayed = xp.abs(self.by_term(xp.abs(self.delayed).mean(-1)))
        if self.past.filters:
            delayed = delayed * self.past.gains()[:, None, None]
        if self.inner is not None:
            delayed = delayed @ xp.abs(self.inner).mean(-1)
        return (instant + self.graph.scatter(delayed)).max(axis=0)

    def echo(self) -> Scalar:
        """Return the factor by which neutral terms raise the highest frequency that persists.

        A delayed derivative or constraint feeds a signal back again and again with some gain, so
        the factor is 1 / (1 - gain). For a gain of 1 or more the series has no sum, and the factor
        is taken as 1.
        """
        if not self.past.slopes:  # no term reads a derivative
            return 1.0
        gain = self._gain_of_constraints() if self.past.present else self._gain_of_derivatives()
        capped_gain = (gain < 1) * backend(gain).minimum(gain, _MOST_NEUTRAL_GAIN)
        return 1 / (1 - capped_gain)

    def _gain_of_derivatives(self) -> Scalar:
        """Estimate the gain with which delayed derivatives feed back."""
        sizes = abs(self.delayed[np.array(self.past.slopes)]).mean(-1)
        by_node = sizes.reshape(self.graph.nodes, -1, *sizes.shape[1:])
        return spectral_radius(by_node.sum(axis=1).max(axis=0))

    def _gain_of_constraints(self) -> Scalar:
        """Estimate the gain with which delayed algebraic variables feed back."""
        xp = backend(self.instant)
        graph = self.graph
        solved = solved_for_rates(graph, self.past, self.instant, self.delayed)
        gains = solved.echoes(graph, self.past)
        sizes = xp.abs(gains).mean(axis=0)
        from_sizes = spectral_radius(graph.scatter(sizes).max(axis=0))
        # The sizes of the entries overstate the gain of a rotation. If no node has more than one
        # such term, the powers of that term give a better estimate.
        powers = xp.abs(xp.linalg.matrix_power(gains, _GAIN_POWER)).mean(axis=0).max(axis=0)
        terms_per_node = graph.scatter(1.0 * sizes.any(axis=(1, 2)))
        has_single_terms = (terms_per_node <= 1).all()
        from_powers = spectral_radius(powers) ** (1 / _GAIN_POWER)
        return xp.where(has_single_terms, from_powers, from_sizes)


@compiled
def linearise(system: DelaySystem, point: Point) -> Variational:
    """Sample the variational equation about a point, by autodiff in a program of its own."""
    on_profile = SystemOnProfile.of(system, point)
    system = on_profile.system
    point = on_profile.point
    states = point.states
    terms, lags = on_profile.pooled()
    past = system.past()
    if system.layout.depth:  # the lags are not constants of the model
        past = past.with_lags(lags)

    def rates_with_moving_lags(states: NDArray, nudges: NDArray) -> NDArray:
        # The motion of a lag adds to A, and to the B of each term on which the lag depends.
        nudged_terms, _ = on_profile.terms(states, nudges)
        return on_profile.each_sample(system.rhs, states, nudged_terms)

    if past.swings is None:  # the lags are the same at every sample
        instant, delayed = on_profile.each_sample(system.jacobians, states, terms)
    else:
        instant, delayed = row_jacobians(rates_with_moving_lags, states, jnp.zeros_like(terms))
    inner = None
    if system.layout.mapped:  # some average is of a function of the state
        (inner,) = row_jacobians(jax.vmap(system.signals, -1, -1), system.graph.gather(states))
    least = system.least_exponent()
    return Variational(
        graph=system.graph,
        past=past,
        instant=instant * point.stretch,
        delayed=delayed * point.stretch,
        weights=system.pooled_weights(),
        time_unit=point.time_unit,
        least_exponent=jnp.maximum(least, past.floor()) if past.densities else least,
        reads=on_profile.coordinates_read(lags) if on_profile.interpolates else None,
        inner=inner,
        generator=system.generator() if point.frame.turns else None,
    )


def spectral_radius(matrix: NDArray) -> Scalar:
    """Estimate the spectral radius of a non-negative matrix, by Gelfand's formula.

    Unlike a norm, the radius does not depend on the units of the components.
    """
    radius: Scalar = 1.0
    for squarings in range(_SQUARINGS):
        size = matrix.max()
        radius = radius * size ** (0.5**squarings)
        matrix = matrix / (size + (size == 0))  # a zero matrix is divided by 1
        matrix = matrix @ matrix
    return radius
