"""Orbits and steady states as results: what was found, for which model, and how well."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._compile import compiled
from .._model.reduction import as_system, state_shape
from .._model.system import DelaySystem
from .._status import Outcome, is_traced
from . import fourier
from .equations import Cycle
from .newton import Solution
from .problem import Point


class Base(NamedTuple):
    """A cycle, and what Newton's method learnt about it that the stability solver needs."""

    cycle: Cycle
    correction: Point
    scale: Any
    rate: Any

    @classmethod
    def of(cls, solution: Solution) -> "Base":
        estimate = solution.estimate
        return cls(solution.point.cycle, estimate.correction, estimate.scale, estimate.rate)


def _power_of_two_above(value: float, least: float) -> float:
    return 2.0 ** math.ceil(math.log2(min(value, 2**40))) if value > least else least


@dataclasses.dataclass(frozen=True)
class Extent:
    """Rounded-up facts that set array sizes. Being static, they are still known under `jit`."""

    reach: float  # the longest delay, in periods
    full_reach: float  # the same, if the taps that were left out are put back
    taps: int
    radians: float  # through which the fastest perturbation turns in a period

    @classmethod
    def of(cls, solution: Solution, system: DelaySystem) -> "Extent":
        period = float(solution.point.cycle.period)
        return cls(
            _power_of_two_above(solution.longest_delay / period, 0.25),
            _power_of_two_above(solution.longest_possible_delay / period, 0.25),
            len(system.wiring.sources),
            _power_of_two_above(solution.estimate.rate * period, 32.0),
        )


class Invariant(Outcome):
    """What an `Orbit` and an `Equilibrium` have in common."""

    model: Any
    _base: Base
    error: Any
    _code: Any
    wave: int | None = eqx.field(static=True)
    _extent: Extent = eqx.field(static=True)

    def _system(self) -> DelaySystem:
        return as_system(self.model, self.wave)

    @property
    def samples(self) -> Float[Array, "*node dim count"]:
        """The state at equally spaced times over a period, with time last."""
        samples, shape = self._base.cycle.samples, state_shape(self.model)
        if len(shape) == 1:
            return samples[..., 0, :, :]
        if samples.shape[-3] == shape[0]:
            return samples
        phases = np.arange(shape[0]) * self.wave % shape[0] / shape[0]  # type: ignore[operator]
        return fourier.advance(samples, phases[:, None, None])

    def _describe(self, what: str, value: str) -> str:
        name = f"{what} of {type(self.model).__name__}"
        if is_traced(self) or np.ndim(self._code):
            return f"{name} (traced or batched)"
        return f"{name}: {value}, error {float(self.error):.1e}, {self.result}"


class Orbit(Invariant):
    """A periodic orbit. Call it with times to get states of shape `(*t.shape, [node,] dim)`.

    Attributes:
        model: The model that it solves.
        wave: On a ring, the k of x_j(t) = x_0(t + j k T / N), or `None` if it has no such symmetry.
        error: An estimate from above of the relative error of `period`.
        profile_error: The same for the state at any phase, relative to each component's range.
    """

    profile_error: Any

    @classmethod
    def _of(cls, model: Any, wave: int | None, solution: Solution, extent: Extent) -> Self:
        errors = solution.estimate
        base = Base.of(solution)
        return cls(model, base, errors.error, solution.code, wave, extent, errors.profile_error)

    @property
    def period(self) -> Any:
        return self._base.cycle.period

    @property
    def harmonics(self) -> int:
        """The M of the truncation: the orbit has 2 M + 1 samples."""
        return fourier.harmonics_of(self._base.cycle.samples)

    @property
    def maximum(self) -> Float[Array, "*node dim"]:
        """The greatest value of each component."""
        return fourier.maximum(self.samples)

    @property
    def minimum(self) -> Float[Array, "*node dim"]:
        """The least value of each component."""
        return -fourier.maximum(-self.samples)

    @property
    def amplitude(self) -> Any:
        """The range, maximum less minimum, of the first component; the largest over the nodes."""
        first = self._base.cycle.samples[..., 0, :]
        return (fourier.maximum(first) + fourier.maximum(-first)).max(axis=-1)

    @property
    def phase_lags(self) -> Float[Array, "... node"]:
        """How far each node's first component trails the mean phase, in radians.

        The phase is that of the first harmonic.
        """
        xp = fourier.backend(self._base.cycle.samples)
        samples = (
            self.samples if len(state_shape(self.model)) > 1 else self.samples[..., None, :, :]
        )
        first = fourier.coefficients(samples[..., 0, :])[..., 1]
        mean = first.sum(axis=-1, keepdims=True)
        # A travelling wave has no mean phase, so node 0 stands in for it.
        cancels = xp.abs(mean) < 1e-6 * xp.abs(first).sum(axis=-1, keepdims=True)
        return xp.angle(xp.where(cancels, first[..., :1], mean) * first.conj())

    def __call__(self, t: ArrayLike) -> Float[Array, "... dim"]:
        if np.ndim(self._code):
            return _each_at(self, jnp.asarray(t, float))
        times = (jnp if is_traced(t) else np).asarray(t, float)
        return fourier.evaluate(self.samples, times / self.period)

    def __repr__(self) -> str:
        what = f"Wave {self.wave}" if self.wave else "Orbit"
        if is_traced(self) or np.ndim(self._code):
            return self._describe(what, "")
        return self._describe(what, f"period {float(self.period):.8g}, {self.harmonics} harmonics")


@compiled
def _each_at(orbits: Orbit, t: Array) -> Array:
    return eqx.filter_vmap(lambda orbit: orbit(t))(orbits)


class Equilibrium(Invariant):
    """A steady state.

    Attributes:
        model: The model that it solves.
        wave: 0, or `None` for a state of a ring whose nodes differ.
        error: An estimate from above of the error of `state`, relative to its size.
    """

    @classmethod
    def _of(cls, model: Any, wave: int | None, solution: Solution, extent: Extent) -> Self:
        return cls(model, Base.of(solution), solution.estimate.error, solution.code, wave, extent)

    @property
    def state(self) -> Float[Array, "*node dim"]:
        """The state, with shape `([node,] dim)`."""
        return self.samples[..., 0]

    def __call__(self, t: ArrayLike) -> Float[Array, "... dim"]:
        return self.state + np.zeros(np.shape(t) + (1,) * self.state.ndim)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self._code):
            return self._describe("Equilibrium", "")
        rows = np.asarray(self._base.cycle.samples)[..., 0]
        state = np.array2string(rows[0] if len(rows) == 1 else rows, precision=7, threshold=12)
        return self._describe("Equilibrium", "state " + " ".join(state.split()))
