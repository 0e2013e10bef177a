"""Finding a travelling wave with no guess. It may be unstable, so simulation will not do."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._balance import adaptive, fourier
from .._balance.equations import Cycle
from .._balance.newton import Solution
from .._balance.solutions import Extent, Orbit
from .._continuation.curve import Corrector, Metric
from .._continuation.follow import Follower
from .._continuation.switch import hopf_birth, leave_rest
from .._model.graphs import Ring
from .._model.parameters import Parameter
from .._model.reduction import as_system
from .._model.system import DelaySystem, State, Tapped
from .._stability.eigenfunctions import eigenfunction
from .._stability.floquet import floquet
from .._stability.roots import characteristic_roots
from .._stability.symmetry import Symmetry
from .._status import RESULTS
from .find_equilibrium import find_equilibrium

_PERIOD_FACTORS = (1.0, 0.87, 1.15, 0.75, 1.33)
_ROUGH = 1e-3
_MOST_PHASES = 24  # with more, a wave's stability costs far more than the whole search


def search_wave(
    ring: Ring, wave: int, start: Any, find_orbit: Callable[[Any], Orbit]
) -> Cycle | None:
    """Of the waves that can be reached, roughly, the one nearest to being stable.

    Weakly coupled oscillators keep their own shape, so the synchronous orbit and that of a lone
    node are tried first. Otherwise a wave grows out of a steady state.
    """
    system = as_system(ring, wave)
    orbits = [orbit for orbit in map(find_orbit, (ring, ring.node)) if orbit.ok]
    harmonics = max([orbit.harmonics for orbit in orbits], default=fourier.HARMONICS[0])
    found: list[Solution] = []

    def consider(cycle: Cycle) -> None:
        solution = adaptive.solve(system, cycle, harmonics, _ROUGH, 10)
        known = [other.point.log_period for other in found]
        if (
            solution.code == RESULTS.successful
            and not np.isclose(known, solution.point.log_period, atol=_ROUGH, rtol=0).any()
        ):
            found.append(solution)

    for orbit in orbits:
        for factor in _PERIOD_FACTORS:
            consider(Cycle(orbit._base.cycle.samples, factor * orbit.period))

    @functools.cache
    def growth(index: int) -> float:
        orbit = Orbit._of(ring, system.wiring.wave, found[index], Extent.of(found[index], system))
        leading = floquet(orbit, tol=_ROUGH, count=1, throw=False).leading
        return float(np.nan_to_num(leading.max(), nan=np.inf))

    ranked = Symmetry.of(system.wiring).phases <= _MOST_PHASES
    if not any(not ranked or growth(index) < 0 for index in range(len(found))):
        for cycle in _from_rest(
            ring, system, orbits[0] if start is None and orbits else start, harmonics
        ):
            consider(cycle)
    if ranked and len(found) > 1:
        return found[min(range(len(found)), key=growth)].point.cycle
    return found[0].point.cycle if found else None


class _Damping(eqx.Module):
    rate: Any
    system: DelaySystem
    rest: Any


class _Damped(DelaySystem):
    """A system whose characteristic roots about `rest` all lie further left by `rate`."""

    def delays(self) -> Array:
        return self.model.system.delays()

    def rhs(self, x: State, tapped: Tapped) -> State:
        rate, rest = self.model.rate, self.model.rest
        faded = rest + jnp.exp(-rate * self.delays())[:, None] * (tapped - rest)
        return self.model.system.rhs(x, faded) - rate * (x - rest)


def _from_rest(ring: Ring, system: DelaySystem, start: Any, harmonics: int) -> Iterator[Cycle]:
    """Damps each leading root onto the axis, and follows its orbit back to no damping."""
    rest = find_equilibrium(ring, start, throw=False)
    if not rest.ok or rest.wave is None:
        return
    mode = system.wiring.wave
    roots = characteristic_roots(rest, count=8, tol=1e-4, throw=False).exponents[mode]
    turning = roots[np.isfinite(roots) & (roots.imag > 1e-6 * abs(roots))]
    state = rest._base.cycle.samples
    damped = _Damped(_Damping(0.0, system, state[..., 0]), system.wiring, system.dim)
    correct = Corrector(damped, Parameter.find(damped.model, "rate"), _ROUGH)
    for root in turning[: max(1, min(3, int((turning.real > 0).sum())))]:
        shape = eigenfunction(rest, mode, root, 8).samples[:1, :, 0]
        birth = hopf_birth(state, shape, root.imag, root.real, mode)
        count = 2 * harmonics + 1
        birth = birth._replace(
            origin=birth.origin.resampled(count), direction=birth.direction.resampled(count)
        )
        # A subcritical branch first runs the wrong way, so leave it room to turn.
        room = root.real + np.copysign(abs(root.real) + 0.1 * root.imag, root.real)
        metric = Metric(np.asarray(rest._base.scale), 4 * abs(room))
        first = leave_rest(birth, metric, functools.partial(correct, factorisations=8))
        if first is None:
            continue
        metric = dataclasses.replace(
            metric, scale=np.maximum(10 * first.solution.estimate.scale, 1e-4 * metric.scale)
        )
        follower = Follower(correct, metric, first, (min(0, room), max(0, room)), lambda *_: True)
        for _, station in zip(range(300), follower, strict=False):
            if station.value == 0:
                yield station.point.cycle
