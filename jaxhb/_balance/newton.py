"""Damped Newton iteration with an error estimate, as one compiled program."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._compile import compiled, select
from .._status import RESULTS, first_fault
from . import fourier
from .linear import Linearisation, is_dense, linearise
from .problem import Point, Problem

_ROUNDING = 3e-15  # of a scaled residual, averaged over the samples
COVERS = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31)


class Estimate(NamedTuple):
    """What is learnt from the last factorisation."""

    correction: Point  # towards the exact solution, on twice the samples
    error: Any  # of the period, relative; of the state if it is steady
    profile_error: Any  # relative to `scale`
    scale: Any
    rate: Any  # see `fastest_rate`
    damping: Any  # the strongest


class Solution(NamedTuple):
    point: Point
    tangent: Point  # along the branch, if there is a parameter
    estimate: Estimate
    code: Any
    cover: Any  # how many times the cycle runs round its orbit
    longest_delay: Any
    longest_possible_delay: Any
    factorisations: Any
    iterations: Any
    products: Any


class _Iterate(NamedTuple):
    point: Point
    step: Point  # the last Newton correction at `point`
    size: Any  # its length
    damping: Any
    tangent: Point
    accepted: Any  # trial points, since the last factorisation
    at_rounding: Any  # whether the residual is so small that only rounding drives the corrections
    stale: Any  # whether the factorisation has stopped being of use
    iterations: Any
    products: Any


def _iterate(linear: Linearisation, state: _Iterate, target: Array) -> _Iterate:
    """Iterates on one factorisation for as long as the corrections shrink quickly.

    A trial point is accepted if its correction is shorter than the last: a test that no scaling of
    the equations can fool.
    """
    problem = linear.problem
    dense = is_dense(state.point.samples.shape)

    def trial(state: _Iterate) -> _Iterate:
        point = state.point.plus(state.step, -state.damping)
        if problem.parameter:
            # The same factorisation refines the tangent, which the Jacobian maps to (0, 0, 1).
            residual, image = jax.jvp(problem.equations, (point,), (state.tangent,))
            both = jax.tree.map(
                lambda *pair: jnp.stack(pair), residual, image._replace(value=image.value - 1)
            )
            steps, counts = jax.vmap(lambda side: linear.solve(side, 1e-4))(both)
            step, turn = (Point(*(part[i] for part in steps)) for i in range(2))
            tangent, products = state.tangent.plus(turn, -1.0), counts.max()
        else:
            residual = problem.equations(point)
            step, products = linear.solve(residual, 1e-4)
            tangent = state.tangent
        size = linear.size(step)
        at_rounding = (size > 0.2 * state.size) & (size < 1e-5) & linear.is_rounding(residual)
        better = at_rounding | (size < (1 - state.damping / 4) * state.size)
        reach = size if problem.steady else jnp.maximum(size, 3 * jnp.abs(step.log_period))
        damping = jnp.minimum(1, (1e6 if problem.steady else 1) / reach)
        slow = (size > (0.2 if dense else 0.05) * state.size) | (state.damping < 1)
        moved = state._replace(point=point, step=step, size=size, damping=damping, tangent=tangent)
        moved = moved._replace(accepted=state.accepted + 1, at_rounding=at_rounding, stale=slow)
        # Only a true Newton step is worth shortening; a later one needs a new factorisation.
        hopeless = (state.accepted != 1) | (state.damping < 1e-3) | (state.size < 1e-8)
        stayed = state._replace(damping=state.damping / 2, stale=hopeless)
        state = select(better, moved, stayed)
        return state._replace(iterations=state.iterations + 1, products=state.products + products)

    fresh = state._replace(
        step=jax.tree.map(jnp.zeros_like, state.step),
        size=jnp.inf,
        damping=1.0,
        accepted=0,
        stale=False,
    )
    return lax.while_loop(lambda state: ~state.stale & (state.size > target), trial, fresh)


def _estimate(linear: Linearisation, point: Point, last_step: Point) -> Estimate:
    """Solves approximately with twice the harmonics; the change is the error.

    The factorisation corrects the harmonics it knows, and a division by frequency the new ones.
    """
    problem, count = linear.problem, point.samples.shape[-1]
    rounding = 2 * linear.size(last_step) + 1e-14
    learnt = (linear.scale, linear.rate, linear.damping.max())
    if problem.steady:
        return Estimate(point.times(0.0), rounding, rounding, *learnt)
    fine = point.resampled(2 * count)

    def improve(correction: Point, low_too: Array) -> tuple[Point, Array]:
        residual = problem.balance(fine.plus(correction))
        low = low_too * fourier.resample(residual, count)
        step = linear.solve(Point(low, 0.0, 0.0), 3e-2)[0].resampled(2 * count)
        step = step._replace(
            samples=step.samples + linear.solve_high_harmonics(residual, count // 2)
        )
        return correction.plus(step, -1.0), jnp.abs(step.log_period)

    correction, changes = lax.scan(improve, fine.times(0.0), jnp.array([0.0, 1.0, 1.0]))
    profile = 2 * linear.size(correction) + rounding
    # The period's own correction can vanish by chance, so the profile's sets a floor under it.
    period = 2 * (jnp.abs(correction.log_period) + changes[-1] + jnp.abs(last_step.log_period))
    return Estimate(correction, period + 0.02 * profile + 1e-14, profile, *learnt)


def _cover(samples: Array, scale: Array, noise: Array) -> Array:
    """The least prime n for which only every n-th harmonic is present, or else 1."""
    sizes = jnp.abs(fourier.coefficients(samples / scale[:, None])).max(axis=(0, 1))[1:]
    others = np.arange(1, len(sizes) + 1) % np.array(COVERS)[:, None] != 0
    absent = jnp.where(others, sizes, 0).max(axis=1) < jnp.clip(noise, 1e-7, 1e-3) * sizes.max()
    return jnp.where(absent.any(), jnp.array(COVERS)[jnp.argmax(absent)], 1)


def _time_scale(longest_delay: Array, estimate: Estimate) -> Array:
    """The "period" of a steady state: a time over which its roots have distinct multipliers."""
    rate = estimate.rate + estimate.damping
    # The odd factor keeps a frequency that is in tune with the delay from being in tune with this.
    delayed = 1.0718 * longest_delay
    return jnp.where(delayed * rate > 1e-3, delayed, jnp.where(rate > 0, 1 / rate, 1 + delayed))


def _range(samples: Array) -> Array:
    return jnp.ptp(samples, axis=2).max(axis=0)


@compiled
def newton(problem: Problem, tol: Any, max_factorisations: Any) -> Solution:
    """Solves a problem at the size of its start. Failure is a code, never an exception."""
    start = Point(*(jnp.asarray(part, float) for part in problem.start))
    target = jnp.clip(1e-5 * tol, 2e-13, 1e-9)
    zero = start.times(0.0)
    fine = zero if problem.steady else zero.resampled(2 * start.samples.shape[-1])
    unknown = Estimate(fine, jnp.inf, jnp.inf, jnp.ones(problem.system.dim), 0.0, 0.0)

    def collapsed(point: Point) -> Array:
        least = 1e-6 * _range(start.samples) + 1e-11 * jnp.abs(point.samples).max(axis=(0, 2))
        return jnp.all(_range(point.samples) <= least) & (not problem.steady)

    def attempt(carry: tuple) -> tuple:
        state, _, _, _, factorisations, _ = carry
        linear = linearise(problem, state.point)
        state = _iterate(linear, state, target)
        stuck = state.accepted < 2
        # Rounding can stop the corrections short of the target; the error then says how short.
        converged = (state.size <= target) | state.at_rounding | (stuck & (state.size < 1e-6))
        # Where the period is very sensitive, so is the Jacobian: an old one can feign convergence.
        sensitivity = 0.0 if problem.steady else linear.period_sensitivity()
        moved = linear.size(state.point.plus(linear.point, -1.0))
        converged &= (sensitivity < 1e4) | (sensitivity * moved < 0.1)
        state = state._replace(
            point=select(converged, state.point.plus(state.step, -1), state.point)
        )
        estimate = lax.cond(
            converged, lambda: _estimate(linear, state.point, state.step), lambda: unknown
        )
        doubt = _ROUNDING * jnp.maximum(sensitivity, 1e3 * (linear.regrowth - 1))
        finished = converged | stuck | collapsed(state.point)
        return state, estimate, converged, finished, factorisations + 1, doubt

    first = _Iterate(start, zero, jnp.inf, 1.0, zero, 0, False, False, 0, 0)
    state, estimate, converged, _, factorisations, doubt = lax.while_loop(
        lambda carry: ~carry[3] & (carry[4] < max_factorisations),
        attempt,
        (first, unknown, False, False, 0, 0.0),
    )
    estimate = estimate._replace(error=estimate.error + doubt)
    point, system = state.point, problem.system_at(state.point)
    delays, cover = system.delays(), jnp.ones((), int)
    if problem.steady:
        point = point._replace(log_period=jnp.log(_time_scale(delays.max(initial=0), estimate)))
    else:
        cover = _cover(point.samples, estimate.scale, 1e2 * state.size)
    lost = RESULTS.no_equilibrium if problem.steady else RESULTS.newton_failed
    faults = [
        (RESULTS.invalid_delay, ~jnp.all(delays >= 0)),
        (RESULTS.not_finite, ~converged & _nan_at_start(problem)),
        (RESULTS.steady_state, collapsed(point)),
        (RESULTS.period_undetermined, doubt > jnp.maximum(tol, 1e-9)),
        (lost, ~converged),
        (RESULTS.multiple_cover, cover > 1),
        (lost if problem.steady else RESULTS.too_few_harmonics, ~(estimate.error <= tol)),
    ]
    return Solution(
        point,
        state.tangent,
        estimate,
        first_fault(faults),
        cover,
        delays.max(initial=0),
        system.longest_possible_delay(),
        factorisations,
        state.iterations,
        state.products,
    )


def _nan_at_start(problem: Problem) -> Array:
    """Tested at one instant only: this chooses between two messages, and must compile quickly."""
    system, state = problem.system_at(problem.start), problem.start.samples[..., 0]
    return ~jnp.isfinite(system.rhs(state, system.wiring.read(state))).all()
