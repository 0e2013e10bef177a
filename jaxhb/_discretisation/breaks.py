"""Where a forced orbit is not smooth.

A *switch* is a time at which the forcing jumps or has a kink. The orbit loses smoothness there, and
again one delay later, two delays later and so on, each time in a higher derivative. All these
phases are its *breaks*. This module finds them, and builds the `Pinch` that resolves them.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._model.parameters import Variable
from .._model.system import DelaySystem, ParameterSetting
from .._numerics.arrays import NDArray, is_traced, to_host
from .._numerics.compile import compiled
from . import chain_rule
from .forcing import OFFSET, SLOPE_STEP, SWITCH_MARGIN, forcing_signal, probes_of, switch_phases
from .pinch import MOST_BREAKS, Pinch
from .point import Point
from .warped import Pinched

_LEVELS = 4  # after so many delays the orbit is so smooth that a break is not worth its samples
_ESSENTIAL_LEVELS = 2  # the first levels are taken as long as a pinch has room for their breaks
_FEW_BREAKS = 24  # a later level is taken only if it leaves no more breaks than this
_LAG_SAMPLES = 4096  # the phases at which lags that vary are tabulated
_SAME_PHASE = 1e-11  # breaks whose phases are nearer to each other than this are one
_LEAST_JUMP = 1e-9  # a switch does nothing if the forcing signal jumps by no more than this
_KINK_WEIGHT = 10  # a kink counts as a jump of its change in slope times so many `SLOPE_STEP`s
_NUDGE = 1e-5  # a parameter is changed by this share, to see if it moves a switch
_ROUNDING = 1e-14  # the rounding error of a switch's phase


@compiled
def _beside_switches(system: DelaySystem) -> tuple[NDArray, NDArray, NDArray]:
    """Return the switches of one forcing period, the forcing signal around each, and the lags.

    The signal is taken at three places before each switch and three after it. The switches and the
    lags are in forcing periods.
    """
    switches = switch_phases(system, 1)
    offsets = np.array(
        [-2 * SLOPE_STEP, -SLOPE_STEP, -SWITCH_MARGIN, SWITCH_MARGIN, SLOPE_STEP, 2 * SLOPE_STEP]
    )
    places = switches.clip(max=1)[:, None] + offsets  # the clip makes the padding finite
    signal = forcing_signal(system, places.ravel() - OFFSET).reshape(places.shape)
    return switches, signal, system.past().lags / system.forcing_period()


def has_switches(system: DelaySystem) -> bool:
    """Tell whether a system is forced, and holds an operation that can switch in time."""
    return system.layout.forced and probes_of.shapes(system).switches.size > 0


def _are_active(signal: np.ndarray) -> np.ndarray:
    """Tell which switches make a jump or a kink, from the signal of `_beside_switches`.

    A switch may leave the forcing smooth, as that of t % T does inside a sine.
    """
    # Both halves run outwards from the switch, so their slopes cancel unless there is a kink.
    before = signal[:, 2::-1]
    after = signal[:, 3:]
    one_sided_difference = np.array([1.5, -2, 0.5])
    kinks = (before + after) @ one_sided_difference
    jumps = after[:, 0] - before[:, 0]
    return np.maximum(abs(jumps), _KINK_WEIGHT * abs(kinks)) > _LEAST_JUMP


def _merged(breaks: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Append the candidates that are new, as phases within the period after the first break.

    The search stops as soon as there are too many breaks for a pinch.
    """
    for phase in breaks[0] + (candidates - breaks[0]) % 1:
        distances = np.abs((breaks - phase + 0.5) % 1 - 0.5)  # round the circle
        if distances.min() > _SAME_PHASE:
            breaks = np.append(breaks, phase)
        if len(breaks) > MOST_BREAKS:
            break
    return breaks


def _propagator(
    system: DelaySystem, point: Point, constant_lags: NDArray
) -> Callable[[np.ndarray], np.ndarray]:
    """Make the function from some breaks to all the phases at which a delayed term reads one.

    The `constant_lags` are in forcing periods. Lags that vary are taken along the point instead.
    """
    if not system.layout.depth:
        shifts = np.unique(constant_lags)[:, None] / point.frame.cycles
        return lambda breaks: (breaks + shifts).ravel()

    phases = np.arange(_LAG_SAMPLES) / _LAG_SAMPLES
    with np.errstate(all="ignore"):
        [at_samples] = chain_rule.evaluate(system, [point])
        evaluation = at_samples.at(phases)
    reads_by_term = phases - np.nan_to_num(evaluation.lags / evaluation.point.time_unit)

    def propagate(breaks: np.ndarray) -> np.ndarray:
        # Each term's lag is interpolated as a function of the phase that the term reads.
        lags = [np.interp(breaks, reads, phases - reads, period=1) for reads in reads_by_term]
        return np.ravel([breaks + lag for lag in lags])

    return propagate


def pinch_for(system: DelaySystem, point: Point) -> Pinch | None:
    """Build the pinch for an orbit near this point, unless it has no switch or too many."""
    cycles = point.frame.cycles
    if not cycles or not has_switches(system):
        return None
    switches, signal, lags = to_host(_beside_switches(system))
    active = np.flatnonzero(np.isfinite(switches) & _are_active(np.asarray(signal)))
    if not 0 < cycles * len(active) <= MOST_BREAKS:
        return None

    # Each active switch occurs once in every forcing cycle of the orbit.
    cycle_numbers = np.arange(cycles)[:, None]
    anchors = ((cycle_numbers + switches[active]) / cycles).ravel()
    sources = (cycle_numbers * len(switches) + active).ravel()

    propagate = _propagator(system, point, lags)
    breaks = anchors
    for level in range(_LEVELS):
        extended = _merged(breaks, propagate(breaks))
        most_breaks = MOST_BREAKS if level < _ESSENTIAL_LEVELS else _FEW_BREAKS
        if len(extended) > most_breaks:
            break
        breaks = extended
    return Pinch.from_breaks(np.sort(breaks), anchors, sources)


def breaks_of(system: DelaySystem, point: Point) -> np.ndarray:
    """Return an orbit's breaks as the edges of one period, or none if the forcing has no switch."""
    pinch = pinch_for(system, point)
    return np.zeros(0) if pinch is None else np.asarray(pinch.breaks)


@compiled
def _moved_pinch(
    system: DelaySystem, setting: ParameterSetting, pinch: Pinch, cycles: int
) -> Pinch:
    return pinch.following(switch_phases(system.at_parameters(*setting), cycles))


def at_own_parameters(system: DelaySystem, parameters: tuple[Variable, ...], point: Point) -> Point:
    """Put a pinched point's breaks where its own values of the `parameters` put the switches.

    The new pinch also records whether those parameters can move the switches at all. A point in
    any other basis is returned itself.
    """
    basis = point.basis
    if not isinstance(basis, Pinched):
        return point
    fixed = dataclasses.replace(basis.warp, can_move=False)

    def pinch_at(parameter_values: NDArray) -> Pinch:
        setting = ParameterSetting(parameters, parameter_values)
        return to_host(_moved_pinch(system, setting, fixed, point.frame.cycles))

    parameter_values = point.parameter_values
    pinch = pinch_at(parameter_values)
    can_move = bool(point.parameters)
    if can_move and not is_traced(pinch):
        # Each parameter is nudged by a different share, so that their effects do not cancel.
        divisors = np.sqrt(1 + np.arange(len(parameter_values)))
        nudges = _NUDGE * (1 + np.abs(parameter_values)) / divisors
        shifts = pinch_at(parameter_values + nudges).anchors - pinch.anchors
        can_move = bool(np.abs(shifts).max() > _ROUNDING)
    pinch = dataclasses.replace(pinch, can_move=can_move)
    return dataclasses.replace(point, basis=Pinched(size=basis.size, warp=pinch))
