"""Higher derivatives of the model, for normal forms.

The right-hand side is taken as a function of one array of *rows*: the state of each node, and then
the value of each delayed term. If lags depend on the state, the terms' derivatives in time follow.
A term with those derivatives is its *jet*, and gives the term at nearby lags by Taylor's series.

A *signal* is the function of the state whose past a term reads, if that is not the state itself.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._discretisation.delay_operator import SystemOnProfile
from .._discretisation.point import Point
from .._model.system import DelaySystem
from .._numerics.arrays import NDArray, Scalar, is_traced, to_host
from .._numerics.compile import compiled

JET_LENGTH = 4  # a term and three derivatives in time, as a third derivative in its lag takes
_CHUNK = 128  # samples in one call, so that one program serves every basis

_Function = Callable[[NDArray], NDArray]
_Derivatives = Callable[[Scalar], list[NDArray]]  # from s to a value and its derivatives in s


def _rhs(system: DelaySystem, t: Scalar, lags: NDArray, rows: NDArray) -> NDArray:
    """Evaluate the right-hand side from its rows, in which the terms are taken at these `lags`."""
    x = rows[: system.graph.nodes]
    terms = rows[system.graph.nodes :]
    if not system.layout.depth:
        return system.rhs(x, terms, t)
    jet = terms.reshape(-1, len(lags), system.dim)

    def terms_at(moved_lags: NDArray) -> NDArray:
        advance = (lags - moved_lags)[:, None]
        return jet[0] + sum(jet[k] * advance**k / math.factorial(k) for k in range(1, len(jet)))

    moved_terms, _ = system.resolve(lambda delayed: system.lags(x, delayed, t), terms_at, jet[0])
    return system.rhs(x, moved_terms, t)


def _along(function: _Function, direction: NDArray) -> _Function:
    """Return the derivative of a function of real arguments, along a complex direction."""

    def derivative(at: NDArray) -> NDArray:
        def along_real(part: NDArray) -> NDArray:
            _, slope = jax.jvp(function, (at,), (part,))
            return slope

        real, imag = jax.vmap(along_real)(jnp.stack([direction.real, direction.imag]))
        return real + 1j * imag

    return derivative


def _differentiate(function: _Function, at: NDArray, *directions: NDArray) -> NDArray:
    """Differentiate a function once along each of some complex directions."""
    for direction in directions:
        function = _along(function, direction)
    return function(at)


@compiled
def rhs_derivative(system: DelaySystem, *arguments: NDArray) -> NDArray:
    """Differentiate the right-hand side once along each of some directions, at every sample.

    The arguments are the times, the lags, the rows, and the directions in which the rows change.
    The samples are on the last axis of each.
    """

    def at_sample(t: NDArray, lags: NDArray, rows: NDArray, *directions: NDArray) -> NDArray:
        return _differentiate(functools.partial(_rhs, system, t, lags), rows, *directions)

    return jax.vmap(at_sample, in_axes=-1, out_axes=-1)(*arguments)


@compiled
def signal_derivative(system: DelaySystem, *arguments: NDArray) -> NDArray:
    """Differentiate the terms' signals once along each of some directions, at every sample.

    The arguments are the state of each term's source, and the directions in which that changes.
    The samples are on the last axis of each.
    """
    at_sample = functools.partial(_differentiate, system.signals)
    return jax.vmap(at_sample, in_axes=-1, out_axes=-1)(*arguments)


def at_samples(
    program: Callable[..., NDArray], system: DelaySystem, *arguments: NDArray
) -> NDArray:
    """Call `rhs_derivative` or `signal_derivative`, in chunks of one size if on the host."""
    if is_traced(arguments):
        return program(system, *arguments)
    count = arguments[0].shape[-1]
    if count == 1:  # a steady state never has more
        return to_host(program(system, *arguments))
    chunks = np.resize(np.arange(count), (math.ceil(count / _CHUNK), _CHUNK))
    parts = [program(system, *(array[..., chunk] for array in arguments)) for chunk in chunks]
    return np.concatenate(to_host(parts), axis=-1)[..., :count]


def _with_next_derivative(derivatives: _Derivatives) -> _Derivatives:
    def longer(s: Scalar) -> list[NDArray]:
        known, slopes = jax.jvp(derivatives, (s,), (1.0,))
        return [*known, slopes[-1]]

    return longer


def _series(function: _Function, curve: NDArray) -> NDArray:
    """Return the Taylor series in s of a function along the curve sum of curve[k] s^k.

    The result has as many terms as the curve.
    """

    def along_curve(s: Scalar) -> list[NDArray]:
        by_horner = functools.reduce(lambda total, term: total * s + term, curve[::-1])
        return [function(by_horner)]

    derivatives: _Derivatives = along_curve
    for _ in range(len(curve) - 1):
        derivatives = _with_next_derivative(derivatives)
    at_zero = derivatives(0.0)
    return jnp.stack([derivative / math.factorial(k) for k, derivative in enumerate(at_zero)])


@compiled
def series_of_rhs(system: DelaySystem, lags: NDArray, curves: NDArray) -> NDArray:
    """Expand the right-hand side along curves, whose axes are (curve, degree, row, dim)."""
    rhs = functools.partial(_rhs, system, 0.0, lags)
    return jax.vmap(functools.partial(_series, rhs))(curves)


@compiled
def series_of_signals(system: DelaySystem, curves: NDArray) -> NDArray:
    """Expand the terms' signals along curves, whose axes are (curve, degree, term, dim)."""
    return jax.vmap(functools.partial(_series, system.signals))(curves)


@compiled
def terms_along(system: DelaySystem, point: Point) -> NDArray:
    """Return the value of each delayed term at each sample of a solution."""
    terms, _ = SystemOnProfile.of(system, point).terms()
    return terms
