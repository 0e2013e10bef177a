"""The variational equation of a forced model whose coefficients switch in time, as in milling.

The equation is y' = A(t) y + sum of B_e(t) y_e, and samples of a jump in A or B alias. So a
sawtooth with the same jump, and a parabola with the same kink, are taken out of the samples and put
back as exact Fourier series. What the samples still miss is measured at the forcing's probes, which
are phases chosen to fall on any pulse.

Source: Eckhoff, Math. Comp. 64 (1995), 671.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._model.system import AS_GIVEN, DelaySystem, ParameterSetting
from .._numerics.arrays import NDArray
from .._numerics.compile import compiled
from .._numerics.derivatives import frozen
from . import fourier
from .chain_rule import linearise
from .delay_operator import SystemOnProfile
from .equations import Variational
from .forcing import OFFSET, SLOPE_STEP, SWITCH_MARGIN, Probes, probes_of, unseen
from .point import Point

# So many samples make one cell of a mesh, which does not resolve two switches that are closer.
_SAMPLES_PER_CELL = 16
_ROUNDING = 1e-11  # the error of interpolating a coefficient, as a share of its size


def linearise_modes(system: DelaySystem, point: Point) -> Variational:
    """Sample the variational equation that holds every mode of a perturbation.

    For a cluster state, that includes the modes which split the clusters.
    """
    return linearise_exactly(system.unreduced(), lifted(system, point))


def lifted(system: DelaySystem, point: Point) -> Point:
    """Copy a point of a system onto the nodes of the `unreduced` system."""
    if system.unreduced() is system:
        return point
    return point.of_nodes(system.symmetry.lifted(system.graph.nodes))


def linearise_exactly(
    system: DelaySystem, point: Point, setting: ParameterSetting = AS_GIVEN
) -> Variational:
    """Sample the variational equation, with any jumps in time of A and B kept from aliasing.

    The samples of a forced model's A and B are those of their truncated Fourier series, unless time
    is warped or the lags vary. The field `unseen` bounds what the samples miss.
    """
    if point.frame.cycles:
        return _linearise_forced(system.at_parameters(*setting), point)
    return linearise(system, point, setting)


class _SplitCoefficient:
    """A split coefficient is a smooth remainder, plus a sawtooth and a parabola at each switch."""

    def __init__(self, samples: NDArray, beside: NDArray, switches: NDArray, step: float) -> None:
        """Split the samples of a coefficient at the `switches`, which are padded with infinity.

        The last axis of `beside` has four values of the coefficient for each switch: a `step`
        before it, just before it, just after it, and a `step` after it.
        """
        present = switches < np.inf
        self.switches = jnp.where(present, switches, 0)
        rises = jnp.diff(beside.reshape(*beside.shape[:-1], len(switches), 4))
        self.jumps = present * rises[..., 1]
        self.kinks = present * (rises[..., 2] - rises[..., 0]) / step  # the jumps of the slope
        count = samples.shape[-1]
        self.remainder = samples - self.rough_part(np.arange(count) / count)

    def rough_part(self, phases: NDArray) -> NDArray:
        """Sum the sawteeth and the parabolas at these phases. Each has mean zero."""
        since_switch = (phases - self.switches[:, None]) % 1
        sawteeth = self.jumps @ (0.5 - since_switch)
        parabolas = self.kinks @ ((since_switch - since_switch**2) / 2 - 1 / 12)
        return sawteeth + parabolas

    def truncated(self) -> NDArray:
        """Return the samples of the coefficient's truncated Fourier series."""
        frequencies = fourier.frequencies(self.remainder)
        # A sawtooth has the amplitudes 1 / (2 pi i k), and a parabola their squares.
        inverses = np.append(0, 1 / frequencies[1:])
        shifts = jnp.exp(-self.switches[:, None] * frequencies)
        amplitudes = (self.jumps @ shifts + self.kinks @ shifts * inverses) * inverses
        return self.remainder + fourier.synthesise(amplitudes, self.remainder.shape[-1])


class _Coefficients(NamedTuple):
    """The coefficients are A and B with the lags held still, and the lags. Phases come last."""

    instant: NDArray
    delayed: NDArray
    lags: NDArray


def _coefficients(on_profile: SystemOnProfile) -> _Coefficients:
    """Evaluate the coefficients at the phases of `on_profile`, with the probes' offset in time."""
    system = on_profile.system
    terms, lags = on_profile.pooled()
    times = on_profile.times + OFFSET * system.forcing_period()
    instant, delayed = jax.vmap(system.jacobians, -1, -1)(on_profile.states, terms, times)
    return _Coefficients(instant, delayed, lags)


def _split_at_switches(
    on_profile: SystemOnProfile, sampled: _Coefficients, switches: NDArray
) -> tuple[_SplitCoefficient, _SplitCoefficient]:
    """Split A and B, by evaluating them on both sides of each switch."""
    cycles = on_profile.point.frame.cycles
    finite_switches = jnp.where(switches < np.inf, switches, 0)
    offsets = np.array([-SLOPE_STEP, -SWITCH_MARGIN, SWITCH_MARGIN, SLOPE_STEP]) / cycles
    phases = finite_switches[:, None] + offsets
    beside = _coefficients(on_profile.at(phases.ravel()))
    step = SLOPE_STEP / cycles
    instant = _SplitCoefficient(sampled.instant, beside.instant, switches, step)
    delayed = _SplitCoefficient(sampled.delayed, beside.delayed, switches, step)
    return instant, delayed


def _missed_area(
    samples: NDArray,
    probed: NDArray,
    probes: Probes,
    coordinates: NDArray,
    split: _SplitCoefficient | None = None,
) -> NDArray:
    """Bound the integral over a period of what the samples of a coefficient miss.

    `probed` holds the true values at the probes, and `coordinates` are the probes' phases in the
    coordinate in which the samples are equally spaced.
    """
    spacing = 1 / samples.shape[-1]
    noise = _ROUNDING * jnp.abs(samples).max(axis=-1, keepdims=True)
    if split is None:
        seen = fourier.interpolate(samples, coordinates)
    else:
        seen = fourier.interpolate(split.remainder, coordinates) + split.rough_part(coordinates)
    # A pulse that no sample sees is narrower than their spacing.
    areas = jnp.minimum(spacing, probes.widths) * unseen(probed - seen, noise)
    if split is not None:
        # Between two close switches, all that the truncated series lacks counts as missed.
        misfits = probed - fourier.interpolate(samples, coordinates)
        is_narrow = probes.widths < _SAMPLES_PER_CELL * spacing
        areas += is_narrow * probes.widths * unseen(misfits, noise)
    return (probes.present * areas).sum(axis=-1, keepdims=True)


@compiled
def _linearise_forced(system: DelaySystem, point: Point) -> Variational:
    equation = linearise(system, point)
    on_profile = SystemOnProfile.of(system, point)
    probes = probes_of(system).repeated(point.frame.cycles)
    sampled = _coefficients(on_profile)
    split_instant = split_delayed = None
    if len(probes.switches) and not on_profile.interpolates:
        split_instant, split_delayed = _split_at_switches(on_profile, sampled, probes.switches)
        sampled = _Coefficients(split_instant.truncated(), split_delayed.truncated(), sampled.lags)
        equation = dataclasses.replace(equation, instant=sampled.instant, delayed=sampled.delayed)

    probed = _coefficients(on_profile.at(probes.phases))
    places = point.basis.coordinate(probes.phases)
    missed_instant = _missed_area(sampled.instant, probed.instant, probes, places, split_instant)
    missed_delayed = _missed_area(sampled.delayed, probed.delayed, probes, places, split_delayed)
    if system.layout.depth:  # a lag that errs by a time scale spoils all of its term
        phase_error = _missed_area(sampled.lags, probed.lags, probes, places) / equation.time_unit
        strength = jnp.abs(equation.delayed).max(axis=-1, keepdims=True)
        missed_delayed += 2 * np.pi * phase_error[:, None, None] * strength
    missed_by_term = jnp.abs(equation.by_term(missed_delayed))
    missed_by_node = missed_instant + equation.graph.scatter(missed_by_term)
    return dataclasses.replace(equation, unseen=frozen(missed_by_node.max(axis=0)))
