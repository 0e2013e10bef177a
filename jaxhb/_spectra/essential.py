"""The essential spectrum of a neutral equation, towards which its fast exponents crowd.

At high frequency only the derivatives matter, and y' = sum over e of N_e(t) y'(t - tau_e). With one
such term the bound is the growth rate of the product of the N at t, t - tau, t - 2 tau and so on.
With several it is the c at which the sum of max |N_e| exp(-c tau_e) has spectral radius 1, which
holds however the delays are perturbed. Delayed algebraic variables obey such a recurrence too.

Source: Hale and Verduyn Lunel, Introduction to Functional Differential Equations (1993).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._discretisation.algebraic import solved_for_rates
from .._discretisation.basis import Fourier
from .._discretisation.equations import Variational
from .._numerics.arrays import NDArray, Scalar, to_host
from .._numerics.compile import compiled

_SQUARINGS = 40  # of a matrix, to find its spectral radius
_FACTORS = 256  # in the product of the N whose growth rate is measured
_BISECTIONS = 50  # of the interval that holds the bound for several terms
_OVERSAMPLING = 8  # N is tabulated at so many times its samples, and taken at the nearest
_TINY = 1e-300  # keeps a norm or a lag from being zero
_ROUNDING = 1e-12  # a smaller gain between algebraic variables counts as zero


def _normalised_product(first: NDArray, second: NDArray) -> tuple[Array, Array]:
    """Return the product of two matrices divided by its norm, and the logarithm of that norm."""
    product = (first[..., None] * second[..., None, :, :]).sum(axis=-2)
    norm = jnp.abs(product).sum(axis=-1).max(axis=-1) + _TINY
    return product / norm[..., None, None], jnp.log(norm)


def _log_radius(matrix: NDArray) -> Array:
    """Bound the logarithm of the spectral radius from above, by Gelfand's formula."""

    def square(power: NDArray, _: None) -> tuple[Array, Array]:
        return _normalised_product(power, power)

    _, log_norms = lax.scan(square, matrix, length=_SQUARINGS)
    return log_norms @ 0.5 ** np.arange(1, _SQUARINGS + 1)


def _bound_of_one_term(gains: NDArray, lags: NDArray, period: Scalar) -> Array:
    """Return the growth rate of N(t) N(t - tau) N(t - 2 tau) ..., at the t where it is greatest.

    The gains are the samples of N, with shape (dim, dim, samples). The lags are those of tau, of
    which there is only one if tau is constant.
    """
    count = gains.shape[-1]
    if count == 1:
        return _log_radius(gains[..., 0]) / lags[0]
    dim = len(gains)
    size = _OVERSAMPLING * count
    gain_table = jnp.moveaxis(Fourier(size).resample(gains), -1, 0)
    lag_table = Fourier(size).resample(jnp.broadcast_to(lags, count)) / period

    def go_back_one_lag(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        phases, product = state
        nearest = jnp.round(phases * size).astype(int) % size
        product, log_growth = _normalised_product(product, gain_table[nearest])
        return (phases - lag_table[nearest], product), log_growth

    first_phases = jnp.arange(count) / count
    identities = jnp.tile(jnp.eye(dim), (count, 1, 1))
    (last_phases, _), log_growths = lax.scan(
        go_back_one_lag, (first_phases, identities), length=_FACTORS
    )
    growth_per_period = log_growths.sum(axis=0) / (first_phases - last_phases)
    return growth_per_period.max() / period


def _bound_of_several_terms(
    gains: NDArray,
    lags: NDArray,
    sum_terms: Callable[[Array], NDArray] = lambda terms: terms.sum(axis=0),
) -> Array:
    """Bisect for the c at which the sum of max |N_e| exp(-c tau_e) has spectral radius 1.

    Args:
        gains: The samples of each N_e, with shape (terms, dim, dim, samples).
        lags: The samples of each tau_e, with shape (terms, samples).
        sum_terms: A function that adds the matrices of all the terms into one.
    """
    sizes = jnp.abs(gains).max(axis=-1)

    def log_radius_at(rate: Scalar) -> Array:
        factors = jnp.exp(-rate * lags).max(axis=-1)[:, None, None]
        return _log_radius(sum_terms(jnp.where(sizes > 0, sizes * factors, 0)))

    def bisect(_: Array, bracket: Array) -> Array:
        middle = bracket.mean()
        is_upper_end = log_radius_at(middle) <= 0
        return bracket.at[is_upper_end.astype(int)].set(middle)

    # The bound lies between what it would be if every lag were the shortest, or the longest.
    bracket = jnp.sort(log_radius_at(0.0) / jnp.array([lags.min(), lags.max()]))
    bracket = lax.fori_loop(0, _BISECTIONS, bisect, bracket)
    return bracket[1]


def _bound_of_constraints(equation: Variational, scale: NDArray) -> Array:
    """Bound the spectrum of the recurrence that delayed algebraic variables obey.

    The sharper bound for one term applies if each node has at most one term that acts, and that
    term is its own. Which terms act is known only from their values, so both bounds are computed.
    """
    graph = equation.graph
    past = equation.past
    solved = solved_for_rates(graph, past, equation.instant, equation.delayed)
    gains = jnp.moveaxis(solved.echoes(graph, past) * scale / scale[:, None], 0, -1)
    sizes = jnp.abs(gains).max(axis=(1, 2, 3))
    acts = sizes > _ROUNDING
    gains = gains * acts[:, None, None, None]
    longest = jnp.maximum(past.sampled_lags.max(), _TINY)
    positive_lags = jnp.maximum(past.sampled_lags, _ROUNDING * longest)
    lags = jnp.where(acts[:, None], positive_lags, longest)
    of_all_terms = _bound_of_several_terms(
        gains, lags, lambda terms: graph.scatter(terms).max(axis=0)
    )

    own_sizes = sizes[: graph.edges.start].reshape(graph.nodes, -1)
    strongest = jnp.argmax(own_sizes, axis=1) + graph.own * np.arange(graph.nodes)
    for_each_node = jax.vmap(_bound_of_one_term, (0, 0, None))
    of_strongest = for_each_node(gains[strongest], lags[strongest], equation.time_unit)

    others_act = acts.sum() > acts[strongest].sum()
    bound = jnp.where(others_act, of_all_terms, of_strongest.max())
    return jnp.where(acts.any(), bound, -np.inf)


@compiled
def _bound(equation: Variational, scale: NDArray) -> Array:
    if equation.past.present:  # the model has a mass matrix
        return _bound_of_constraints(equation, scale)
    neutral_terms = np.array(equation.past.slopes)

    def neutral_rows_by_node(rows: NDArray) -> NDArray:
        return rows[neutral_terms].reshape(equation.graph.nodes, -1, *rows.shape[1:])

    gains = neutral_rows_by_node(equation.scaled(scale, 1.0).delayed)
    lags = neutral_rows_by_node(equation.past.sampled_lags)
    terms_per_node = gains.shape[1]
    if terms_per_node > 1:
        return jax.vmap(_bound_of_several_terms)(gains, lags).max()
    for_each_node = jax.vmap(_bound_of_one_term, (0, 0, None))
    return for_each_node(gains[:, 0], lags[:, 0], equation.time_unit).max()


def essential_bound(equation: Variational, scale: NDArray) -> Scalar:
    """Bound the real part of the essential spectrum, by -inf if no term reads a derivative.

    The scale holds the typical size of each component.
    """
    if not equation.past.slopes:
        return np.float64(-np.inf)
    return to_host(_bound(equation, scale))
