"""Guesses for the orbits of a forced model, and the test of whether it is affine."""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from .._discretisation.basis import Fourier, magnitude
from .._discretisation.frame import Frame
from .._discretisation.point import Point
from .._model.checks import declared
from .._model.system import DelaySystem
from .._newton.solution import Solution
from .._numerics.arrays import NDArray
from .._numerics.compile import compiled
from .._numerics.jax_internals import dce_jaxpr

_VANISHED = 1e-9  # of its scale: a component this small is what Newton's method leaves of zero
_FEWEST_SAMPLES = Fourier.at_least().size  # those of the smallest basis
_SWITCHES = ("sign", "floor", "ceil", "round")  # JAX's operations that jump, and have no slope


def is_affine(system: DelaySystem) -> bool:
    """Tell whether the system is forced, and affine in its present and past states.

    Such a system has one orbit, which needs no guess, and which a simulation may well leave.
    """
    layout = system.layout
    if not layout.forced or layout.angles or layout.turns:
        return False
    return _none_if_affine.shapes(system) is None


@compiled
def _none_if_affine(system: DelaySystem) -> jax.Array | None:
    """Return `None` if neither the system's slopes nor its delays depend on the states.

    The answer lies in the structure of the result, so that tracing gives it and nothing compiles.
    """

    def rates_and_lags(x: NDArray, past: NDArray, t: NDArray) -> tuple[NDArray, NDArray]:
        return system.rhs(x, system.signals(past), t), system.lags(x, past, t)

    def slopes(
        t: NDArray, x: NDArray, past: NDArray, x_change: NDArray, past_change: NDArray
    ) -> tuple[NDArray, NDArray]:
        _, changes = jax.jvp(
            lambda x, past: rates_and_lags(x, past, t), (x, past), (x_change, past_change)
        )
        return changes

    x = jnp.zeros(system.shape)
    past = jnp.zeros((len(system.graph), system.dim))
    slope_program = jax.make_jaxpr(slopes)(0.0, x, past, x, past).jaxpr
    value_program = jax.make_jaxpr(rates_and_lags)(x, past, 0.0).jaxpr
    # Removing dead code tells which of a program's inputs the chosen outputs need.
    _, (_, slopes_need_x, slopes_need_past, *_) = dce_jaxpr(slope_program, [True, True])
    _, (lags_need_x, lags_need_past, *_) = dce_jaxpr(value_program, [False, True])
    is_curved = slopes_need_x or slopes_need_past or lags_need_x or lags_need_past
    # A switch on the state has no slope, so it is sought in the values.
    is_switched = any(name in str(value_program) for name in _SWITCHES)
    return x if is_curved or is_switched else None


def constant_orbit(system: DelaySystem, state: NDArray, cycles: int) -> Point:
    """Make an orbit that stays at one state for so many forcing periods."""
    samples = np.broadcast_to(state, system.shape)[..., None] * np.ones(_FEWEST_SAMPLES)
    forcing_period, _ = declared(system)
    period = cycles * float(forcing_period or 0)
    return Point.orbit(samples, period).in_frame(Frame(cycles=cycles))


def over_one_cycle(orbit: Point) -> Point:
    """Shorten a constant orbit of several forcing periods to one."""
    share = 1 / orbit.frame.cycles
    samples = orbit.samples.mean(axis=-1, keepdims=True) * np.ones(_FEWEST_SAMPLES)
    return Point.orbit(samples, share * orbit.time_unit).framed_as(orbit, share)


def exact_zero(solution: Solution, guess: Point) -> Point | None:
    """Return the zero orbit, if the solution differs from it, but only by rounding error."""
    point = solution.point
    sizes = magnitude(point.samples)
    has_vanished = (sizes <= _VANISHED * np.maximum(solution.scale, magnitude(guess.samples))).all()
    if not (has_vanished and sizes.any()):
        return None
    return point.like(0 * point.samples, point.scalars).on(Fourier.at_least())


def guesses_with_cycles(system: DelaySystem, orbit: Point, cycles: int) -> Iterator[Point]:
    """Yield guesses of so many forcing periods from an orbit of another number.

    The first is a stretch of that orbit, closed up, and the second is its mean.
    """
    repeats = cycles / (orbit.frame.cycles or cycles)
    count = Fourier.at_least(orbit.basis.densest.harmonics * max(repeats, 1)).size
    phases = np.arange(count + 1) / count
    mean = constant_orbit(system, orbit.samples.mean(axis=-1), cycles)
    samples = orbit.at(repeats * phases)
    gap = samples[..., -1:] - samples[..., :1]
    samples = samples - phases * gap
    stretch = Point.orbit(samples[..., :-1], mean.time_unit).framed_as(orbit, repeats)
    yield stretch.in_frame(dataclasses.replace(stretch.frame, cycles=cycles), orbit.frequency)
    yield mean
