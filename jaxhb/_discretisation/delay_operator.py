"""The delayed terms along a profile.

A term e with a constant lag multiplies harmonic k of its source by H_e(2 pi i k / T) and by
exp(2 pi i k a_e). H_e is the transfer function of its lag and of any derivative or kernel, as in
`Past`. The *advance* a_e is the phase by which a symmetry of the nodes puts the source ahead of the
node that stands for it. The product of the two factors is the term's *symbol*.

If the lags vary, or time is warped, a term has no symbol. It is filtered first, and then
interpolated at the phase that each sample reads.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._model.past import Past
from .._model.system import DelaySystem
from .._model.terms import Graph
from .._numerics.arrays import NDArray, Scalar, Tree, backend
from . import fourier
from .forcing import switch_phases
from .point import Point
from .warped import Pinched


def advanced(graph: Graph, symbols: NDArray, frequencies: NDArray) -> NDArray:
    """Multiply symbols of shape (terms, harmonics) by the factor of each term's advance.

    `frequencies` holds the 2 pi i k of each harmonic.
    """
    if graph.symmetry.phases == 1:  # all nodes are in phase
        return symbols
    advances = graph.symmetry.advances(graph.elements)
    return symbols * backend(advances).exp(advances[:, None] * frequencies)


def with_period(point: Point, forcing_period: Scalar) -> Point:
    """Give a forced orbit its exact period, so that the equations are periodic at every iterate."""
    xp = backend(point.scalars, forcing_period)
    log_period = xp.log(point.frame.cycles * forcing_period)
    return point.like(point.samples, xp.append(log_period, point.scalars[1:]))


def _with_switches(point: Point, system: DelaySystem) -> Point:
    """Move an orbit's `Pinch`, so that its samples gather where this system's forcing jumps."""
    basis = point.basis
    assert isinstance(basis, Pinched)
    pinch = basis.warp.following(switch_phases(system, point.frame.cycles))
    return dataclasses.replace(point, basis=Pinched(size=basis.size, warp=pinch))


def _unchanged(terms: NDArray) -> NDArray:
    return terms


@dataclasses.dataclass(frozen=True)
class DelayOperator:
    """A delay operator maps a profile to its delayed terms, by array code that evaluates no model.

    Arrays have the samples last. Lags have the shape (terms, samples), or (terms, 1) if constant.
    """

    point: Point
    graph: Graph
    past: Past
    lags_vary: bool  # whether the lags change along the profile
    probes: NDArray | None = None  # the phases at which to give the terms, in place of the samples

    @property
    def phases(self) -> NDArray:
        """The terms are given at these phases: the probes, or else those of the samples."""
        return self.point.phases if self.probes is None else self.probes

    @property
    def states(self) -> NDArray:
        """The states are the undelayed ones at the `phases`, with any winding."""
        if self.probes is None:
            return self.point.states
        return self.point.at(self.probes) + self.point.frame.gains * self.probes

    @property
    def interpolates(self) -> bool:
        """The operator interpolates if a delay is no longer one factor for each harmonic."""
        return self.lags_vary or self.probes is not None or not self.point.basis.is_even

    def _phase_shifts(self, lags: NDArray) -> NDArray:
        """Return the phase by which each term reads ahead: its advance, less its lag over T."""
        advances = self.graph.symmetry.advances(self.graph.elements)
        return advances[:, None] - lags / self.point.time_unit

    def phases_read(self, lags: NDArray) -> NDArray:
        """Return the phase at which each term reads its source, for each of the `phases`."""
        return self.phases + self._phase_shifts(lags)

    def coordinates_read(self, lags: NDArray) -> NDArray:
        """Return `phases_read` in the coordinate in which the samples are equally spaced."""
        return self.point.basis.coordinate(self.phases_read(lags))

    def symbols(self, frequencies: np.ndarray) -> NDArray:
        """Return each term's factor on each harmonic, as (terms, 1, harmonics), for constant lags.

        `frequencies` holds 2 pi i k for k = 0, 1, 2 and so on.
        """
        phase_shifts = self._phase_shifts(self.past.lags[:, None])
        factors = fourier.shifts(phase_shifts, len(frequencies) - 1)
        if self.past.filters:
            factors = factors * self._filters(frequencies)
        return factors

    def _filters(self, frequencies: np.ndarray) -> NDArray:
        """Return the part of the `symbols` that comes from a derivative or a kernel."""
        return self.past.filter(frequencies / self.point.time_unit)[:, None]

    def shifted(
        self,
        signals: NDArray,
        gather: Callable[[NDArray], NDArray] = _unchanged,
        pool: Callable[[NDArray], NDArray] = _unchanged,
    ) -> NDArray:
        """Delay periodic signals by their symbols. This serves unless the operator `interpolates`.

        `gather` makes a row for each term, and `pool` combines terms. Both are linear, and act on
        the amplitudes, so that as few rows as possible are transformed.
        """

        def delay(amplitudes: NDArray, frequencies: np.ndarray) -> NDArray:
            return pool(gather(amplitudes) * self.symbols(frequencies))

        return self.point.basis.filter(signals, delay)

    def interpolant(self, signals: NDArray) -> Callable[[NDArray], NDArray]:
        """Make the function from lags to terms, given a periodic signal for each term."""

        def apply_filters(amplitudes: NDArray, frequencies: np.ndarray) -> NDArray:
            return amplitudes * self._filters(frequencies)

        if self.past.filters:
            signals = self.point.basis.filter(signals, apply_filters)
        table = fourier.oversampled(signals)
        return lambda lags: fourier.look_up_rows(table, self.coordinates_read(lags))


@dataclasses.dataclass(frozen=True, kw_only=True)
class SystemOnProfile(DelayOperator):
    """A system on a profile is a delay operator with its model, for JAX to trace as a whole.

    It can therefore find lags that depend on the state, and terms that read a function of it.
    """

    system: DelaySystem

    @classmethod
    def of(cls, system: DelaySystem, point: Point) -> "SystemOnProfile":
        """Fit a system and a point to each other, and join them.

        The system is put in the point's frame, and a forced point gets the system's period and
        switches. So use the `system` and the `point` of the result, and not the arguments.
        """
        if point.frame.cycles:
            point = with_period(point, system.forcing_period())
        if point.has_moving_breaks:
            point = _with_switches(point, system)
        system = system.in_frame(point.frequency)
        lags_vary = bool(system.layout.depth) and not point.is_steady
        return cls(point, system.graph, system.past(), lags_vary, system=system)

    def at(self, phases: NDArray) -> "SystemOnProfile":
        """Copy this object so that it evaluates at these phases, in place of the samples."""
        return dataclasses.replace(self, probes=phases)

    @property
    def times(self) -> Scalar:
        """The times are those of the `phases` for a forced model. Any other gets a single zero."""
        return self.phases * self.point.time_unit if self.point.frame.cycles else 0.0

    def each_sample(self, function: Callable[..., Tree], x: NDArray, terms: NDArray) -> Tree:
        """Evaluate `function(x, terms, t)` at each sample, and stack the results on a last axis."""
        time_axis = -1 if self.point.frame.cycles else None
        return jax.vmap(function, (-1, -1, time_axis), -1)(x, terms, self.times)

    def _signals(self) -> tuple[NDArray, NDArray | None]:
        """Split the signal that each term reads into a periodic part, and a gain in each period.

        The gain is `None` unless some angle winds.
        """
        system = self.system
        point = self.point
        signals_of = jax.vmap(lambda x: system.signals(system.graph.gather(x)), -1, -1)
        signals = signals_of(point.states)
        if not point.frame.winding:
            return signals, None
        a_period_later = signals_of(point.states[..., :1] + point.frame.gains)
        gains = a_period_later - signals[..., :1]
        return signals - gains * point.phases, gains

    def _ramps(self, gains: NDArray | None, lags: NDArray) -> Scalar:
        """Return the part of each term that comes from the steady rise of a signal that winds."""
        if gains is None:
            return 0.0
        # A filter with the transfer function F takes the ramp t to F(0) t + F'(0).
        level, slope = jax.jvp(self.past.filter, (np.zeros(1),), (np.ones(1),))
        return gains * (level * self.phases_read(lags) + slope / self.point.time_unit)[:, None]

    def pooled(self) -> tuple[NDArray, NDArray]:
        """Return the terms, with the edges summed as `DelaySystem.pool` does, and the lags."""
        return self.terms(pool=self.system.pool)

    def terms(
        self,
        x: NDArray | None = None,
        nudges: Scalar = 0.0,
        pool: Callable[[NDArray], NDArray] = _unchanged,
    ) -> tuple[NDArray, NDArray]:
        """Return the delayed terms at the `phases`, and their lags.

        `x` and `nudges` are there to be differentiated in, where the lags vary. The lags take `x`
        as the present state, and see the `nudges`, which are added to the terms.
        """
        system = self.system
        point = self.point
        x = self.states if x is None else x
        constant_lags = self.past.lags[:, None]

        def lags_of(terms: NDArray) -> NDArray:
            return self.each_sample(system.lags, x, terms) if system.layout.depth else constant_lags

        if not (self.interpolates or point.frame.winding or system.layout.mapped):
            # Every term reads the samples themselves, so the edges can be pooled as amplitudes.
            terms = self.shifted(point.samples, system.graph.gather, pool)
            return terms, lags_of(terms)

        signals, gains = self._signals()
        if not self.interpolates:
            terms = self.shifted(signals)
            return pool(terms + self._ramps(gains, constant_lags)), lags_of(terms)

        periodic_part = self.interpolant(signals)

        def terms_at(lags: NDArray) -> NDArray:
            return periodic_part(lags) + self._ramps(gains, lags) + nudges

        undelayed = jnp.asarray(system.graph.gather(x))
        terms, lags = system.resolve(lags_of, terms_at, undelayed)
        return pool(terms), lags
