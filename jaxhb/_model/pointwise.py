"""The model's own programs, which know nothing of harmonics, verbs or kinds of problem.

One gives the right-hand side and all its first derivatives at a fixed number of samples, and is
called as often as a profile or a batch of profiles needs. The other gives what depends on the
parameters alone. A model with a kernel has a third, for the derivatives of the kernel's transform.
So a model is compiled once, however its solutions are discretised.
`pointwise_calls.py` calls these programs from NumPy.

The derivatives are in the state, in the delayed terms, and in some *scalars*. These are the
*timing* of a solution, which is log T for the period T and then the frequency of a rotating frame,
and the free parameters.

A term comes with its slope in time. That lets the program move the term as its lag moves, with the
parameters, the period or the state, so its derivatives include the motion of the delays.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from .._numerics.arrays import (
    NDArray,
    Scalar,
    backend,
    record,
    static,
)
from .._numerics.compile import compiled
from .parameters import Variable
from .past import Past
from .system import DelaySystem, row_jacobians

# `differentiate(function, timing, parameter_values)` returns the pytree `function(timing,
# parameter_values)`, and its derivatives in all those scalars along a new first axis.
Differentiate = Callable[[Callable, NDArray, NDArray], tuple[Any, Any]]


class Constants(NamedTuple):
    """The constants of a system depend on its parameters alone, and not on a solution."""

    past: Past
    forcing_period: Scalar | None
    weights: NDArray | None  # of the edges, if they are pooled
    generator: NDArray | None  # of the continuous symmetry
    least_exponent: Scalar
    longest_possible_delay: Scalar


class Arguments(NamedTuple):
    """The arguments of the right-hand side are given at samples, which lie along the last axis."""

    times: Float[NDArray, " samples"]
    states: Float[NDArray, "nodes dim samples"]
    terms: Float[NDArray, "terms dim samples"]
    slopes: Float[NDArray, "terms dim samples"]  # the derivative of each term in time
    lags: Float[NDArray, "terms samples"]  # at which the terms were read


class Derivatives(NamedTuple):
    """The derivatives hold the right-hand side f at each sample, and its first derivatives."""

    rates: Float[NDArray, "nodes dim samples"]
    lags: Float[NDArray, "terms samples"]  # that the model asks for, given these arguments
    instant: Float[NDArray, "nodes dim dim samples"]  # the derivative of f in the state
    delayed: Float[NDArray, "rows dim dim samples"]  # that in the rows of `DelaySystem.pool`
    # The derivatives of T f over T, for a profile that stays as it is while the period T changes:
    # in log T, in the frequency of the frame if it turns, and in each parameter.
    in_scalars: Float[NDArray, "scalars nodes dim samples"]
    # The derivative of log T in each parameter, which only forcing makes other than zero.
    period_slopes: Float[NDArray, "parameters samples"]


def _constants_at(system: DelaySystem) -> Constants:
    past = system.past()
    return Constants(
        past=past,
        forcing_period=system.forcing_period() if system.layout.forced else None,
        weights=system.pooled_weights(),
        generator=system.generator() if system.layout.turns else None,
        least_exponent=jnp.maximum(system.least_exponent(), past.floor()).astype(float),
        longest_possible_delay=jnp.asarray(system.longest_possible_delay(), float),
    )


@record
class PackedConstants:
    """The packed constants of several points are one matrix, with a column for each point."""

    rows: NDArray
    structure: jax.tree_util.PyTreeDef = static()  # of one point's `Constants`
    shapes: tuple[tuple[int, ...], ...] = static()  # of the leaves of that structure


@compiled
def packed_constants(
    system: DelaySystem, parameters: tuple[Variable, ...], parameter_values: NDArray
) -> PackedConstants:
    """Return the constants for each column of parameter values."""

    def at_point(column: NDArray) -> Constants:
        return _constants_at(system.at_parameters(parameters, column))

    leaves, structure = jax.tree.flatten(jax.vmap(at_point, -1, -1)(parameter_values))
    shapes = tuple(leaf.shape[:-1] for leaf in leaves)
    return PackedConstants(rows=packed(leaves), structure=structure, shapes=shapes)


def differentiate_together(
    function: Callable, timing: NDArray, parameter_values: NDArray
) -> tuple[Any, Any]:
    """Differentiate a function in the timing and in the parameters, in one forward pass."""

    def along(unit: NDArray) -> tuple[Any, Any]:
        tangents = unit[: len(timing)], unit[len(timing) :]
        return jax.jvp(function, (timing, parameter_values), tangents)

    return jax.vmap(along, out_axes=(None, 0))(np.eye(len(timing) + len(parameter_values)))


def differentiate_apart(
    function: Callable, timing: NDArray, parameter_values: NDArray
) -> tuple[Any, Any]:
    """Differentiate a function in the timing, and then in the parameters, in two passes.

    A parameter with no derivative then cannot spoil the derivatives in the timing.
    """
    empty = np.zeros(0)
    value, in_timing = differentiate_together(
        lambda timing, _: function(timing, parameter_values), timing, empty
    )
    if not len(parameter_values):
        return value, in_timing
    _, in_parameters = differentiate_together(
        lambda _, parameter_values: function(timing, parameter_values), empty, parameter_values
    )
    return value, jax.tree.map(lambda *parts: jnp.concatenate(parts), in_timing, in_parameters)


def _period(system: DelaySystem, timing: NDArray) -> tuple[NDArray, NDArray]:
    """Return log T, and the ratio of the period to its present value.

    That ratio is 1, but has the derivative of log T.
    """
    log_period = jnp.log(system.forcing_period()) if system.layout.forced else timing[0]
    return log_period, jnp.exp(log_period - lax.stop_gradient(log_period))


@compiled
def transform_slopes(
    system: DelaySystem, parameters: tuple[Variable, ...], columns: NDArray
) -> Complex[Array, "scalars terms frequencies columns"]:
    """Differentiate each kernel's transform at some frequencies, in log T and in the parameters.

    Each of the `columns` holds the values of the parameters, and then the frequencies. Those are
    an orbit's harmonics, and so fall as T grows. A term with no kernel gets zeros.
    """

    def of_column(column: NDArray) -> NDArray:
        rates = 1j * column[len(parameters) :]

        def transforms(timing: NDArray, parameter_values: NDArray) -> NDArray:
            varied = system.at_parameters(parameters, parameter_values)
            _, period_ratio = _period(varied, timing)
            past = varied.past()
            return past.filter(rates / period_ratio) * past.is_average[:, None]

        _, slopes = differentiate_apart(transforms, np.zeros(1), column[: len(parameters)])
        return slopes

    return jnp.asarray(jax.vmap(of_column, -1, -1)(columns))


def _at_sample(
    system: DelaySystem,
    parameters: tuple[Variable, ...],
    lags_move: bool,
    differentiate: Differentiate,
    timing: NDArray,
    parameter_values: NDArray,
    sample: Arguments,
) -> Derivatives:
    """Evaluate the model and its first derivatives at one sample.

    `timing` holds a zero, for the change in log T, and then the frequency if the frame turns.
    """
    is_derivative = np.isin(np.arange(len(system.graph)), system.past().slopes)[:, None]

    @jax.jit  # so that the user's code is traced once for all its derivatives
    def evaluate(
        timing: NDArray, parameter_values: NDArray, x: NDArray, term_changes: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Return the rates, the lags and log T, with `term_changes` added to the pooled terms."""
        varied = system.at_parameters(parameters, parameter_values)
        varied = varied.in_frame(timing[1] if len(timing) > 1 else None)
        log_period, period_ratio = _period(varied, timing)
        t = period_ratio * sample.times

        def terms_at(lags: NDArray) -> NDArray:
            """Move each term along its slope, from the lag at which it was read to this one."""
            advances = (sample.lags - lags / period_ratio)[:, None]
            # A term with no slope stays as it is, even if its lag has no derivative.
            advances = jnp.where(sample.slopes == 0, 0, advances)
            moved = sample.terms + sample.slopes * advances
            return moved / jnp.where(is_derivative, period_ratio, 1)

        if lags_move:
            terms, lags = varied.resolve(
                lambda terms: varied.lags(x, terms, t),
                lambda lags: terms_at(lags) + term_changes,
                sample.terms,
            )
        else:
            lags = varied.lags(x, sample.terms, t)
            terms = sample.terms if varied.layout.depth else terms_at(lags)
            terms = varied.pool(terms) + term_changes
        return period_ratio * varied.pooled_rhs(x, terms, t), lags, log_period

    no_changes = jnp.zeros_like(system.pool(sample.terms))

    def rates_of_states(x: NDArray, term_changes: NDArray) -> NDArray:
        rates, _, _ = evaluate(timing, parameter_values, x, term_changes)
        return rates

    def of_scalars(timing: NDArray, parameter_values: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        return evaluate(timing, parameter_values, sample.states, no_changes)

    instant, delayed = row_jacobians(rates_of_states, sample.states, no_changes)
    value, slopes = differentiate(of_scalars, timing, parameter_values)
    rates, lags, _ = value
    rate_slopes, _, log_period_slopes = slopes
    return Derivatives(
        rates=rates,
        lags=lags,
        instant=instant,
        delayed=delayed,
        in_scalars=rate_slopes,
        period_slopes=log_period_slopes[len(timing) :],
    )


def packed(parts: Sequence[NDArray]) -> NDArray:
    """Join arrays that have the samples last into one matrix, with a column for each sample.

    Each array that enters or leaves a program costs a transfer, so a call has just one of each.
    """
    rows = [part.reshape(math.prod(part.shape[:-1]), part.shape[-1]) for part in parts]
    return backend(*parts).concatenate(rows)


def unpacked(rows: NDArray, shapes: Sequence[tuple[int, ...]]) -> list[NDArray]:
    """Recover the arrays that `packed` joined, given their shapes without the samples."""
    parts = []
    start = 0
    for shape in shapes:
        end = start + math.prod(shape)
        parts.append(rows[start:end].reshape(*shape, rows.shape[-1]))
        start = end
    return parts


@functools.partial(compiled, called_often=True)
def packed_derivatives(
    system: DelaySystem,
    parameters: tuple[Variable, ...],
    lags_move: bool,
    differentiate: Differentiate,
    rows: NDArray,
) -> Array:
    """Return the packed `Derivatives` at a fixed number of samples.

    The `rows` hold the packed `Arguments`, the values of the parameters, and then the timing.
    """
    terms = len(system.graph)
    shapes: list[tuple[int, ...]] = [
        (),  # times
        system.shape,  # states
        (terms, system.dim),  # terms
        (terms, system.dim),  # slopes
        (terms,),  # lags
        (len(parameters),),
    ]
    *arguments, parameter_values = unpacked(rows, shapes)
    timing = rows[sum(map(math.prod, shapes)) :]
    at_sample = functools.partial(_at_sample, system, parameters, lags_move, differentiate)
    at_samples = jax.vmap(at_sample, in_axes=-1, out_axes=-1)
    return jnp.asarray(packed(at_samples(timing, parameter_values, Arguments(*arguments))))
