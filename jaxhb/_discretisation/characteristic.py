"""The variational equation on one mode and one exponent: the characteristic, or Hill's, operator.

On exp(lambda t) z(t), with z periodic and s_k = lambda + 2 pi i k / T for its harmonics,

    Delta_q(lambda) = s - A - sum over terms of chi_q(e) B_e H_e(s) C_e.

A holds the instant terms. The delayed term e takes the signal C_e y, passes it through its delay,
whose transfer function is H_e, and acts through B_e. The character chi_q(e) is the factor that the
symmetry gives that term in mode q. The exponents are the lambda at which Delta_q is singular.

For a steady state there is only k = 0. In a warped time, t is T times the warped coordinate.
Source: Coombes and Meijer.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np

from .._model.past import Past
from .._numerics.arrays import Integer, NDArray, backend, to_host
from .._numerics.compile import compiled
from . import assembly, fourier
from .delay_operator import advanced
from .equations import Variational


@compiled
def _filter_derivative(past: Past, rates: NDArray, order: int) -> NDArray:
    """Differentiate each term's filter `order` times, at each of the complex rates s.

    The filter is the factor of H_e(s) that is not a pure delay, such as a kernel's transform.
    """

    def derivative(rates: NDArray, order: int) -> NDArray:
        if not order:
            return jax.numpy.asarray(past.filter(rates))
        ones = 0 * rates + 1
        _, slope = jax.jvp(lambda at: derivative(at, order - 1), (rates,), (ones,))
        return slope

    return derivative(rates, order)


class Characteristic(NamedTuple):
    """The characteristic operator is Delta_q(lambda), for one mode q and one exponent lambda.

    It acts on the complex samples of z, with shape (nodes, dim, count). Every perturbation that it
    takes or returns is without its factor exp(lambda t).
    """

    equation: Variational
    mode: Integer
    exponent: complex | NDArray

    @property
    def _frequencies(self) -> np.ndarray:
        """The frequencies are 2 pi i k for each harmonic k, in the order of the FFT."""
        return self.equation.basis.frequencies

    @property
    def _rates(self) -> NDArray:
        """The rates are the s_k, by which the derivative in t multiplies each harmonic."""
        return self.exponent + self._frequencies / self.equation.time_unit

    def _factors(self) -> NDArray:
        """Return each term's character, with shape (terms, 1).

        If the lags vary or time is warped, the equation has `reads`. The factors then include
        exp(-lambda lag) at each sample, and have shape (terms, count).
        """
        equation = self.equation
        graph = equation.graph
        modes = backend(self.mode).asarray(self.mode)[None]
        characters = graph.symmetry.characters(modes, graph.elements).T
        if equation.reads is None:
            return characters
        count = len(self._frequencies)
        advances = graph.symmetry.advances(graph.elements)
        lags = np.arange(count) / count + advances[:, None] - equation.reads  # in periods
        xp = backend(lags, self.exponent)
        return characters * xp.exp(-self.exponent * equation.time_unit * lags)

    def matrix(self) -> NDArray:
        """Assemble the operator as a dense matrix, which acts on the flattened samples."""
        equation = self.equation
        factors = self._factors()
        symbols = equation.symbols(self._frequencies, self.exponent)
        if equation.reads is None:
            symbols = factors * symbols
        else:
            # These factors vary in time, so they belong with B and not with the harmonics.
            delayed = equation.by_term(equation.delayed) * factors[:, None, None]
            equation = dataclasses.replace(equation, delayed=delayed, weights=None)
        derivative_rows = fourier.circulant_rows(self._rates)
        delay_rows = fourier.circulant_rows(symbols)
        matrix = assembly.harmonic_matrix(equation, derivative_rows, delay_rows)
        return equation.graph.symmetry.restrict(self.mode, matrix)

    def read(self, samples: NDArray, power: int = 0) -> NDArray:
        """Return the delayed value that each term takes from t ** power times the perturbation.

        Here t is counted from the present. The result has shape (terms, dim, count).
        """
        signals = self.equation.graph.gather(samples)
        inner = self.equation.inner
        if inner is not None:
            signals = (inner * signals[:, None]).sum(2)
        return self.delay(signals, power)

    def delay(self, signals: NDArray, power: int = 0) -> NDArray:
        """Pass t ** power times each term's own signal through the delay of that term.

        Here t is counted from the present, so each power of t is a derivative in lambda. Leibniz's
        rule shares those derivatives between the filter and the pure delay.
        """
        equation = self.equation
        past = equation.past
        rates = self._rates
        xp = backend(signals, self.exponent, past.lags)
        amplitudes = xp.fft.fft(signals)
        highest_order = power if past.filters else 0
        total = 0
        for order in range(highest_order + 1):
            if order:
                symbols = to_host(_filter_derivative(past, rates, order))
            else:
                symbols = past.filter(rates)
            if equation.reads is None:
                delayed_symbols = symbols * xp.exp(-past.lags[:, None] * rates)
                symbols = advanced(equation.graph, delayed_symbols, self._frequencies)
            terms = xp.fft.ifft(symbols[:, None] * amplitudes)
            if equation.reads is not None:
                real = fourier.interpolate_rows(terms.real, equation.reads)
                imag = fourier.interpolate_rows(terms.imag, equation.reads)
                terms = real + 1j * imag
            lag_powers = (-past.sampled_lags[:, None]) ** (power - order) if power > order else 1
            total += math.comb(power, order) * lag_powers * terms
        return self._factors()[:, None] * total

    def rate(self, samples: NDArray) -> NDArray:
        """Differentiate the perturbation in t."""
        rates = self._rates
        fft = backend(samples, rates).fft
        return fft.ifft(rates * fft.fft(samples))

    def response(self, terms: NDArray) -> NDArray:
        """Multiply each term's delayed value by its B_e, and sum the products for each node."""
        equation = self.equation
        products = (equation.by_term(equation.delayed) * terms[:, None]).sum(axis=2)
        return equation.graph.scatter(products)

    def __call__(self, samples: NDArray) -> NDArray:
        instant = (self.equation.instant * samples[:, None]).sum(axis=2)
        return self.rate(samples) - instant - self.response(self.read(samples))
