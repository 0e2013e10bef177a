"""The variational equation of a forced model whose coefficients switch in time, as in milling.

Samples of a jump alias. So a sawtooth with the same jump, and a parabola with the same kink, are
taken out of them and put back as exact Fourier series.

Source: Eckhoff, Math. Comp. 64 (1995), 671.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import NDArray
from .._compile import compiled
from .._model.system import DelaySystem
from .._simulation.switches import JUMPS, KINKS, Switches
from . import fourier
from .equations import Variational, linearise
from .point import Point
from .reading import Reading

# Shares of the period.
_OFFSET = 1.2345e-9  # of the samples, so that none falls on a switch
_HAIR, _STEP = 1e-12, 1e-6  # beside a switch: for the value, and for the slope


def linearise_modes(system: DelaySystem, point: Point) -> Variational:
    """The equation that holds every mode of a perturbation."""
    if (whole := system.unreduced()) is not system:
        point = point.of_nodes(system.symmetry.lifted(system.graph.nodes))
    return linearise_exactly(whole, point)


@compiled
def linearise_exactly(system: DelaySystem, point: Point) -> Variational:
    """`linearise`, but the samples of A and B are those of their truncated Fourier series."""
    equation = linearise(system, point)
    system, point = reading = Reading.of(system, point)
    if not point.frame.cycles or point.frame.winding or reading.interpolates:
        return equation
    inputs, period, count = (point.samples, reading.pooled()[0]), point.time_unit, point.basis.size
    switches = Switches(
        lambda phase, x, terms: system.pooled_rhs(x, terms, (phase + _OFFSET) * period),
        *(each[..., 0] for each in inputs),
        kinds=JUMPS | KINKS,
    )
    if not switches:
        return equation
    one = jnp.ones(())
    flips = switches.moving(switches.flips(one), one)
    present, places = flips < np.inf, jnp.minimum(flips, 0)

    def jacobians(x: NDArray, terms: NDArray, phases: NDArray) -> tuple:
        return jax.vmap(system.jacobians, -1, -1)(x, terms, (phases + _OFFSET) * period)

    near = (places[:, None] + np.array([-_STEP, -_HAIR, _HAIR, _STEP])).ravel()
    beside = jacobians(
        fourier.interpolate(inputs[0], near), fourier.interpolate(inputs[1], near), near
    )
    since, slopes = (point.phases - places[:, None]) % 1, fourier.frequencies(point.samples)
    inverses = np.append(0, 1 / slopes[1:])
    missed = [
        fourier.synthesise(jnp.exp(-places[:, None] * slopes) * inverses**order, count) - shape
        for order, shape in ((1, 0.5 - since), (2, (since - since**2) / 2 - 1 / 12))
    ]

    def corrected(samples: NDArray, beside: NDArray) -> NDArray:
        rises = jnp.diff(beside.reshape(*beside.shape[:-1], -1, 4))
        jumps = rises[..., 1], (rises[..., 2] - rises[..., 0]) / _STEP
        return samples + sum((present * a) @ b for a, b in zip(jumps, missed, strict=True))

    instant, delayed = map(corrected, jacobians(*inputs, point.phases), beside)
    return dataclasses.replace(equation, instant=instant, delayed=delayed)
