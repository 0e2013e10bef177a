"""A rough simulation with a fixed step, whose program compiles in a tenth of the integrator's time.

    x_(n+1) = x_n + h (55 f_n - 59 f_(n-1) + 37 f_(n-2) - 9 f_(n-3)) / 24

The past is read by a cubic through four states, whose places follow from the lag. So the loop holds
no search, no control and no stages. The run serves only as a guess for Newton's method, and never
as a result.

Source: the Adams-Bashforth method; Hairer, Norsett and Wanner, Solving Ordinary Differential
Equations I (1993), section III.1.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._model.checks import past_of
from .._model.densities import SHALLOW
from .._model.past import Past
from .._model.system import DelaySystem
from .._numerics.arrays import NDArray, backend, on_cpu, to_host
from .._numerics.compile import compiled
from .lookup import TermEvaluator

_ADAMS = np.array([55, -59, 37, -9]) / 24
_ORDER = len(_ADAMS)
_STENCIL = 4  # states, between which a cubic interpolates a delayed term
_LAGRANGE_SERIES = np.linalg.inv(np.vander(np.arange(_STENCIL)))  # the highest power comes first
_BLOCK = 4096  # steps in one call of the program, and in the past that it holds
_REACH = _BLOCK - _STENCIL  # steps, in the longest lag that can be read
_NO_STEP = 1e-30  # a step that changes no state, and by which a lag can still be divided
_AVERAGE_TERMS = 50  # an average costs as much as so many other terms
_MOST_TERMS = 200  # with the components; a larger system repays the adaptive integrator


class Samples(NamedTuple):
    """The samples of a run are its states and rates at equally spaced times, with time first."""

    ts: np.ndarray
    ys: np.ndarray
    rates: np.ndarray


class _Stencils(NamedTuple):
    """A lag's stencil holds the ages of the four nearest states, and their weights in a cubic."""

    ages: Int[NDArray, "*lags stencil"]
    weights: Float[NDArray, "*lags stencil"]


class _Block(NamedTuple):
    """A block holds the state before each of its steps, and the rate there."""

    states: np.ndarray
    rates: np.ndarray
    longest_lag: float  # infinite if a lag is negative, since no run can read that either


class StepSearch(NamedTuple):
    """A step search finds a fixed step by trial, and runs with it."""

    steps_in_delay: int = 64  # at the first try
    most_tries: int = 8
    most_change: float = 16  # the factor on the step, from one try to the next
    # A new step aims at the intended relative error, and is kept while it is within these bounds.
    least_error: float = 4e-6
    intended_error: float = 3e-5
    greatest_error: float = 2e-4
    offered_blocks: tuple[int, ...] = (1, 2, 4, 8)  # after so many, the run so far is yielded
    stride: int = 4  # one step in so many is passed on, since a cubic interpolates the others

    def runs(self, system: DelaySystem, start: np.ndarray) -> Iterator[Samples]:
        """Yield the later halves of ever longer runs, and start again if the step proves unfit."""
        past = to_host(past_of(system))
        longest = float(past.longest())
        if system.layout.depth:  # the lags at the start are known only from a step of no length
            longest = max(longest, next(_blocks(system, start, past, _NO_STEP)).longest_lag)
        span = max(longest, float(past.span(SHALLOW)))
        if not span < np.inf:
            return
        step = (longest or 1.0) / self.steps_in_delay
        may_grow = True  # until some step has served for a block
        for _ in range(self.most_tries):
            if span > _REACH * step:
                return
            state_blocks = []
            rate_blocks = []
            for block in _blocks(system, start, past, step):
                if block.longest_lag > _REACH * step:
                    return
                state_blocks.append(block.states)
                rate_blocks.append(block.rates)
                states = np.concatenate(state_blocks)
                rates = np.concatenate(rate_blocks)
                with np.errstate(all="ignore"):
                    error = _relative_error(rates)
                if error > self.greatest_error or (may_grow and error < self.least_error):
                    break
                may_grow = False
                if len(state_blocks) in self.offered_blocks:
                    kept = np.arange(len(states) // 2, len(states), self.stride)
                    yield Samples(step * kept, states[kept], rates[kept])
                if len(state_blocks) == self.offered_blocks[-1]:
                    return
            change = (self.intended_error / (error + np.finfo(float).tiny)) ** (1 / _ORDER)
            step *= float(np.clip(change, 1 / self.most_change, self.most_change))


def applies(system: DelaySystem) -> bool:
    """Tell whether a system is small, and has no forcing, delayed derivative or symmetry.

    A fixed step could pass over a pulse of the forcing, and a neutral equation keeps its kinks.
    """
    layout = system.layout
    per_node = system.dim + _AVERAGE_TERMS * len(layout.averages)
    is_small = len(system.graph) + system.graph.nodes * per_node <= _MOST_TERMS
    return is_small and not (layout.forced or layout.slopes or layout.turns)


def rough_runs(system: DelaySystem, start: np.ndarray) -> Iterator[Samples]:
    """Yield the later halves of ever longer runs from the constant history `start`.

    The step is chosen by trial. There is nothing to yield if no step suits, as in a stiff model.
    """
    return StepSearch().runs(system, start)


def _blocks(system: DelaySystem, start: np.ndarray, past: Past, step: float) -> Iterator[_Block]:
    """Run from a constant history, and yield one block of steps after another."""
    earlier = np.broadcast_to(start, (_BLOCK, *system.shape))
    recent_rates = np.full((_ORDER, *system.shape), np.nan)
    stencils = _cubic_stencils(past.lags / step) if system.layout.is_plain else None
    while True:
        with on_cpu(True):
            block = to_host(_advance(system, past, stencils, earlier, recent_rates, step))
        later, rates, lags = map(np.asarray, block)
        longest_lag = float(lags.max(initial=0)) if not (lags < 0).any() else np.inf
        # Each rate belongs to the state before its step.
        yield _Block(np.concatenate([earlier[-1:], later[:-1]]), rates, longest_lag)
        earlier = later
        recent_rates = rates[::-1][:_ORDER]


@compiled
def _advance(
    system: DelaySystem,
    past: Past,
    stencils: _Stencils | None,
    earlier: Float[NDArray, "block nodes dim"],
    recent_rates: Float[NDArray, "order nodes dim"],
    step: float,
) -> tuple[NDArray, NDArray, NDArray]:
    """Take one block of steps, and return the state after each, the rate before each, and the lags.

    `earlier` holds the states of the block before, and `recent_rates` its last rates, newest first.
    If every term is a state at a constant lag, its `stencils` are given, and serve at every step.
    """

    def one_step(carry: tuple[Array, Array], now: Array) -> tuple[tuple[Array, Array], tuple]:
        states, recent = carry
        x = lax.dynamic_index_in_dim(states, now, keepdims=False, allow_negative_indices=False)

        def read(nodes: NDArray, stencils: _Stencils) -> Array:
            near = states.at[now - stencils.ages, nodes[..., None]].get(mode="promise_in_bounds")
            return (stencils.weights[..., None] * near).sum(axis=-2)

        def lookup(nodes: NDArray, times: NDArray, _: object) -> Array:
            return read(nodes, _cubic_stencils(-times / step))

        if stencils is None:
            terms, lags = TermEvaluator(system, past)(0.0, x, lookup)
        else:
            terms = read(system.graph.sources, stencils)
            lags = np.zeros(0)
        rate = system.rhs(x, terms)
        # A run has no rates before its first, which then stands in for them.
        older = jnp.where(jnp.isnan(recent[:-1]), rate, recent[:-1])
        recent = jnp.concatenate([rate[None], older])
        x_next = x + step * (_ADAMS[:, None, None] * recent).sum(axis=0)
        states = lax.dynamic_update_index_in_dim(states, x_next, now + 1, 0)
        return (states, recent), (rate, lags)

    # The new states overwrite the second half.
    first = jnp.concatenate([earlier, earlier]), jnp.asarray(recent_rates)
    (states, _), (rates, lags) = lax.scan(one_step, first, _BLOCK - 1 + jnp.arange(_BLOCK))
    return states[_BLOCK:], rates, lags


def _cubic_stencils(lags: NDArray) -> _Stencils:
    """Make the stencils of these lags, which are counted in steps and cut off at the `_REACH`."""
    xp = backend(lags)
    lags = xp.clip(xp.nan_to_num(lags), 0, _REACH)
    youngest = xp.maximum(xp.floor(lags) - 1, 0)
    distances = (lags - youngest)[..., None]
    weights = np.zeros(())
    for coefficients in _LAGRANGE_SERIES:  # Horner's rule
        weights = weights * distances + coefficients
    return _Stencils(youngest.astype(int)[..., None] + np.arange(_STENCIL), weights)


def _relative_error(rates: np.ndarray) -> float:
    """Estimate the summed error of the steps, as a share of the distance that a component travels.

    The error of a step goes as the fourth difference of the rates. The worst component counts.
    """
    # The first steps are of low order, which is no sign that the step is too long.
    rates = rates[2 * _ORDER :]
    errors = np.abs(np.diff(rates, _ORDER, axis=0)).sum(axis=(0, 1))
    travel = np.abs(rates).sum(axis=(0, 1))
    error = (errors / np.maximum(travel, np.finfo(float).tiny)).max()
    return float(error) if np.isfinite(error) else np.inf
