"""How the delayed terms read the past.

Term e filters a signal of its source, and reads the result a lag ago. On exp(s t) it multiplies by

    H_e(s) = F_e(s) exp(-s lag_e),

where F is 1 for a state, s for a derivative, and the transform of the density for an average. That
is all that harmonic balance and the characteristic matrix need, unless the lags vary. The complex
number s is called a *rate*.
"""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import Flag, NDArray, Scalar, backend, record, static
from .densities import DEEP, Density


@record
class Past:
    """The past of a system holds the lag and the filter of each of its delayed terms.

    Attributes:
        lags: The lag of each term, or its mean if it varies.
        swings: How far each lag is above its mean, with shape (terms, samples). It is `None` if
            the lags are constant.
        densities: The densities of the distributed delays, each with a first axis for the nodes.
        averages: For each density, the terms that average with it: one for each node.
        slopes: The terms that read a derivative.
        present: Those of the `slopes` that a mass matrix brings, which have no lag.
    """

    lags: NDArray
    swings: NDArray | None = None
    densities: tuple[Density, ...] = ()
    averages: tuple[tuple[int, ...], ...] = static(default=())
    slopes: tuple[int, ...] = static(default=())
    present: tuple[int, ...] = static(default=())

    @property
    def filters(self) -> bool:
        """A past filters if any term reads a derivative, or the average of a distributed delay."""
        return bool(self.densities or self.slopes)

    @property
    def is_plain(self) -> bool:
        """A past is plain if every term is x(t - tau), with tau constant."""
        return not self.filters and self.swings is None

    @property
    def is_average(self) -> np.ndarray:
        """A mask over the terms marks those that average with a density."""
        averaging_terms = [term for terms in self.averages for term in terms]
        return np.isin(np.arange(len(self.lags)), averaging_terms)

    @property
    def delayed_slopes(self) -> np.ndarray:
        """The delayed slopes are the terms that read a derivative in the past."""
        return np.array(sorted(set(self.slopes) - set(self.present)), int)

    @property
    def sampled_lags(self) -> NDArray:
        """The sampled lags have shape (terms, samples), with one sample if they are constant."""
        return self.lags[:, None] + (0 if self.swings is None else self.swings)

    def with_lags(self, lags: NDArray) -> "Past":
        """Copy the past with other lags, which are given with shape (terms, samples)."""
        mean = lags.mean(axis=1)
        swings = lags - mean[:, None] if lags.shape[1] > 1 else None
        return dataclasses.replace(self, lags=mean, swings=swings)

    def filter(self, rates: NDArray) -> NDArray:
        """Return F_e(s), with shape (term, rate)."""
        transforms = [density.transform(rates) for density in self.densities]
        return self._by_term(np.ones(len(rates)), rates, transforms)

    def transfer(self, rates: NDArray) -> NDArray:
        """Return H_e(s), with shape (term, rate)."""
        shifts = backend(self.lags, rates).exp(-self.lags[:, None] * rates)
        return shifts * self.filter(rates) if self.filters else shifts

    def gains(self) -> NDArray:
        """Return the largest factor by which each term can multiply a bounded signal.

        A derivative has no such bound, and gets 0.
        """
        weights = [
            density.weight() * np.ones(len(terms))
            for density, terms in zip(self.densities, self.averages, strict=True)
        ]
        return self._by_term(np.ones(()), np.zeros(()), weights)

    def longest(self) -> Scalar:
        """Return the longest delay that carries much weight, which sets a time scale."""
        return self._largest_of_lags_and([density.longest() for density in self.densities])

    def span(self, depth: float = DEEP) -> Scalar:
        """Return the length of history that the terms read, but for a tail of exp(-depth)."""
        return self._largest_of_lags_and([density.edges(depth) for density in self.densities])

    def floor(self) -> Scalar:
        """Return the Re s below which a density's tail matters, or has no transform."""
        floors = [density.floor() for density in self.densities]
        return jnp.array(floors).max() if floors else -np.inf

    def margins(self) -> NDArray:
        """Return the numbers that must not be negative: the lags, then those of the densities."""
        of_densities = (density.margins() for density in self.densities)
        return backend(self.lags).concatenate([self.lags, *of_densities])

    def is_causal(self) -> Flag:
        """Tell whether no term reads the future, and every density is valid.

        The lag of a derivative must be positive, unless a mass matrix brings the term.
        """
        lags = self.sampled_lags
        is_causal: Flag = (lags >= 0).all() & (lags[self.delayed_slopes] > 0).all()
        for density in self.densities:
            is_causal = is_causal & density.is_valid()
        return is_causal

    def error(self) -> Scalar:
        """Return the relative error with which the densities are represented."""
        return sum((density.error() for density in self.densities), 0.0)

    def _by_term(self, state: NDArray, slope: NDArray, averages: list[NDArray]) -> NDArray:
        """Give each term the row that goes with its kind.

        All terms that read a state get `state`, and all that read a derivative get `slope`.
        `averages` holds an array for each density, with a row for each of its terms.
        """
        row_of_term = np.zeros(len(self.lags), int)
        row_of_term[list(self.slopes)] = 1
        averaging_terms = [term for terms in self.averages for term in terms]
        row_of_term[averaging_terms] = 2 + np.arange(len(averaging_terms))
        rows = backend(slope, *averages).concatenate([state[None], slope[None], *averages])
        return rows[row_of_term]

    def _largest_of_lags_and(self, delays: list[NDArray]) -> Scalar:
        xp = backend(self.lags, *delays)
        maxima = (array.max() for array in delays)
        return functools.reduce(xp.maximum, maxima, self.sampled_lags.max(initial=0))
