"""Hill's operator of every mode of a wave, on the amplitudes of one node's perturbation.

The node obeys y' = A(t) y + sum over terms of B_e(t) y_e. An *own term* reads the node's own past,
and A counts as one with no lag. An *edge* reads another node, which by symmetry is the same node,
advanced in time and multiplied by the mode's *character*.

With time in periods, mu = lambda T and s = mu + 2 pi i m for harmonic m,

    Delta_q(mu) = s - sum over own terms of B_e exp(-s lag_e) - sum over rows of B_r sigma_r.

The edges' coefficients are combinations of a few *rows* B_r, so the mode enters only through the
*symbol* sigma_r of each row and harmonic. That is the sum over the edges of their weight in the
row, their character, and the factor that their lag and advance give.

Source: Coombes and Meijer.
"""

import dataclasses
import functools
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._discretisation.basis import Fourier
from ..._discretisation.equations import Variational, spectral_radius
from ..._model.symmetry import Symmetry
from ..._numerics.arrays import NDArray

_ROUNDING = 1e-13  # a singular value or coefficient below this share of the largest is rounding
_BISECTIONS = 30  # in the search for a line that lies right of all roots


def _independent_rows(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return few rows that span the edges' coefficients, and their weights, as (rows, edges)."""
    flat = coefficients.reshape(len(coefficients), -1)
    sizes = np.abs(flat).max(axis=1, keepdims=True) + np.finfo(float).tiny
    left, singular_values, right = np.linalg.svd(flat / sizes, full_matrices=False)
    is_kept = singular_values >= _ROUNDING * singular_values[0]
    rows = right[is_kept].reshape(-1, *coefficients.shape[1:])
    weights = (sizes * left * singular_values)[:, is_kept].T
    return rows, weights


def low_harmonics(amplitudes: np.ndarray, harmonics: int) -> np.ndarray:
    """Return a view of harmonics -`harmonics` to `harmonics` on the last axis."""
    middle = amplitudes.shape[-1] // 2
    return amplitudes[..., middle - harmonics : middle + harmonics + 1]


def _signed_slopes(harmonics: int) -> np.ndarray:
    return 2j * np.pi * np.arange(-harmonics, harmonics + 1)


def _convolutions(amplitudes: np.ndarray, harmonics: int) -> np.ndarray:
    """Return a view with the Toeplitz matrix of each Fourier series on its last two axes.

    The `amplitudes` are in the FFT's order, and each matrix acts on so many low `harmonics`.
    """
    gaps = np.arange(2 * harmonics, -2 * harmonics - 1, -1) % amplitudes.shape[-1]
    windows = sliding_window_view(amplitudes[..., gaps], 2 * harmonics + 1, axis=-1)
    return windows[..., ::-1, :]


@dataclasses.dataclass(frozen=True)
class HillOperator:
    """Hill's operator Delta_q(mu) acts on the Fourier amplitudes of one node's perturbation.

    Those have the shape (dim, 2 harmonics + 1), with harmonic 0 in the middle. The methods take a
    mode as its `characters`, one for each edge, and call a value of mu a point. Time is in periods.
    """

    own: np.ndarray  # the coefficients of the own terms, A first: (own terms, dim, dim, samples)
    own_lags: np.ndarray
    rows: np.ndarray  # (rows, dim, dim, samples)
    weights: np.ndarray  # of each row in each edge's coefficient: (rows, edges)
    lags: np.ndarray  # of the edges
    elements: np.ndarray  # the group element through which each edge reads its source
    symmetry: Symmetry

    @classmethod
    def of(cls, equation: Variational, scale: NDArray) -> Self:
        """Build the operator from one node's equation, whose terms must be plain delays."""
        period = float(equation.time_unit)
        graph = equation.graph
        equation = equation.scaled(scale, period)
        lags = np.asarray(equation.past.lags) / period
        delayed = np.asarray(equation.delayed)
        if equation.weights is None:
            rows, weights = _independent_rows(delayed[graph.edges])
        else:  # the edges are pooled into one row already
            rows = delayed[graph.edges]
            weights = np.asarray(equation.weights)[None]
        return cls(
            own=np.concatenate([equation.instant, delayed[: graph.own]]),
            own_lags=np.append(0.0, lags[: graph.own]),
            rows=rows,
            weights=weights,
            lags=lags[graph.edges],
            elements=np.asarray(graph.elements[graph.edges]),
            symmetry=graph.symmetry,
        )

    def with_harmonics(self, harmonics: int) -> Self:
        """Resample the coefficients, so that the operator acts on so many harmonics."""
        basis = Fourier.of(harmonics)
        own = np.asarray(basis.resample(self.own))
        rows = np.asarray(basis.resample(self.rows))
        return dataclasses.replace(self, own=own, rows=rows)

    @property
    def dim(self) -> int:
        return self.own.shape[1]

    @property
    def harmonics(self) -> int:
        return Fourier.holding(self.own).harmonics

    @functools.cached_property
    def slopes(self) -> np.ndarray:
        """The slope of harmonic m is 2 pi i m, by which a derivative in time multiplies it."""
        return _signed_slopes(self.harmonics)

    @functools.cached_property
    def damping(self) -> np.ndarray:
        """The damping is the mean rate at which each component damps itself."""
        return -self.own[0].mean(axis=-1).diagonal()

    @functools.cached_property
    def read_components(self) -> np.ndarray:
        """The read components are the indices of those that some edge reads."""
        sizes = np.abs(self.rows).max(axis=(0, 1, 3))
        return np.flatnonzero(sizes >= _ROUNDING * sizes.max())

    @functools.cached_property
    def edge_shifts(self) -> np.ndarray:
        """An edge's lag and advance multiply each harmonic by its shift; (edges, harmonics)."""
        net_advances = self.symmetry.advances(self.elements) - self.lags
        return np.exp(net_advances[:, None] * self.slopes)

    @functools.cached_property
    def _own_shifts(self) -> np.ndarray:
        return np.exp(-self.own_lags[:, None] * self.slopes)

    @functools.cached_property
    def _coefficients(self) -> np.ndarray:
        return np.concatenate([self.own, self.rows])

    @functools.cached_property
    def _coefficient_amplitudes(self) -> np.ndarray:
        return np.fft.fft(self._coefficients, norm="forward")

    @functools.cached_property
    def _nonzero_entries(self) -> list[tuple[int, int, np.ndarray]]:
        """Each entry is a term, a component that it reads, and those on which that one acts."""
        acts = np.abs(self._coefficients).max(axis=-1) > 0
        return [
            (term, source, np.flatnonzero(acts[term, :, source]))
            for term, source in np.argwhere(acts.any(axis=1))
        ]

    def characters(self, modes: np.ndarray) -> np.ndarray:
        """Return the factor by which each edge multiplies each mode, as (modes, edges)."""
        return np.asarray(self.symmetry.characters(modes, self.elements))

    def symbols(self, characters: np.ndarray, points: np.ndarray, order: int = 0) -> np.ndarray:
        """Return the symbols, or their derivative of some order in mu.

        Each point has its own row of `characters`. The result has the shape
        (points, own terms and rows, harmonics).
        """
        own = np.exp(-points[:, None] * self.own_lags) * (-self.own_lags) ** order
        edges = characters * np.exp(-points[:, None] * self.lags) * (-self.lags) ** order
        weighted = (edges[:, None] * self.weights).reshape(-1, len(self.lags))
        of_rows = (weighted @ self.edge_shifts).reshape(
            len(points), len(self.rows), len(self.slopes)
        )
        return np.concatenate([own[..., None] * self._own_shifts, of_rows], axis=1)

    def response(self, symbols: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Return the amplitudes of the sum of all terms, for a batch of perturbations."""
        total = np.zeros_like(amplitudes)
        for term, source, targets in self._nonzero_entries:
            signal = np.fft.ifft(symbols[:, term] * amplitudes[:, source])
            for target in targets:
                total[:, target] += self._coefficients[term, target, source] * signal
        return np.fft.fft(total)

    def __call__(
        self, characters: np.ndarray, points: np.ndarray, amplitudes: np.ndarray
    ) -> np.ndarray:
        """Apply Delta_q(mu) to a batch of perturbations, each with its own mode and point."""
        rates = points[:, None, None] + self.slopes
        return rates * amplitudes - self.response(self.symbols(characters, points), amplitudes)

    def multiplication_matrix(self, coefficient: np.ndarray, harmonics: int) -> np.ndarray:
        """Return the matrix that multiplies low harmonics by a periodic coefficient.

        The coefficient has the shape (dim, components that it reads, samples).
        """
        blocks = _convolutions(np.fft.fft(coefficient, norm="forward"), harmonics)
        return blocks.swapaxes(1, 2).reshape(self.dim * (2 * harmonics + 1), -1)

    def matrix(self, characters: np.ndarray, point: complex, harmonics: int) -> np.ndarray:
        """Return Delta_q(mu) as a matrix on the low harmonics. Zero characters leave no edges."""
        size = 2 * harmonics + 1
        symbols = low_harmonics(self.symbols(characters[None], np.array([point]))[0], harmonics)
        blocks = _convolutions(self._coefficient_amplitudes, harmonics)
        by_component = np.zeros((self.dim, size, self.dim, size), complex)
        for term, source, targets in self._nonzero_entries:
            if not symbols[term].any():
                continue
            for target in targets:
                by_component[target, :, source] -= blocks[term, target, source] * symbols[term]
        matrix = by_component.reshape(self.dim * size, -1)
        matrix[np.diag_indices_from(matrix)] += np.tile(point + _signed_slopes(harmonics), self.dim)
        return matrix

    @functools.cached_property
    def _term_norms(self) -> np.ndarray:
        """The norms are Frobenius norms of each own delayed term and each edge, at each sample."""
        flat = self.rows.reshape(len(self.rows), self.dim**2, -1)
        of_edges = np.sqrt(sum((self.weights.T @ entry) ** 2 for entry in flat.swapaxes(0, 1)))
        return np.concatenate([np.linalg.norm(self.own[1:], axis=(1, 2)), of_edges])

    def _lag_factors(self, line: float) -> np.ndarray:
        """Return |exp(-mu lag)| for each own delayed term and each edge, where Re mu is `line`."""
        return np.exp(-line * np.append(self.own_lags[1:], self.lags))

    def gain(self, line: float) -> np.ndarray:
        """Bound the norm of all delayed terms together at each sample, where Re mu is `line`."""
        return self._lag_factors(line) @ self._term_norms

    def edge_power(self, line: float) -> np.ndarray:
        """Bound E E* for the sum E of the edges in any mode, where Re mu is `line`.

        The bound has the shape (dim, dim, samples). It is the Cauchy-Schwarz inequality, with each
        edge weighted by its norm.
        """
        norms = self._term_norms[len(self.own) - 1 :].max(axis=-1) + np.finfo(float).tiny
        lag_factors = np.exp(-line * self.lags)
        mixing = (lag_factors @ norms) * (self.weights / norms * lag_factors) @ self.weights.T
        return np.einsum("rikt,rjkt->ijt", self.rows, np.tensordot(mixing, self.rows, 1))

    def rightmost(self) -> float:
        """Return a value of Re mu that no root exceeds.

        Further right, A and the delayed terms are too weak to keep up the norm of z at its peak.
        """
        instant = np.moveaxis(self.own[0], -1, 0)
        logarithmic_norm = np.linalg.eigvalsh(instant + instant.mT)[:, -1] / 2
        low = 0.0
        high = max(float((logarithmic_norm + self.gain(0.0)).max()), 0.0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if (logarithmic_norm + self.gain(middle)).max() < middle:
                high = middle
            else:
                low = middle
        return high

    def bandwidth(self, share: float) -> int:
        """Return the last harmonic at which some coefficient exceeds this share of its largest."""
        sizes = np.abs(Fourier.holding(self.own).amplitudes(self._coefficients)).max(axis=(1, 2))
        matters = sizes > share * sizes.max(axis=1, keepdims=True) + _ROUNDING * sizes.max()
        return int(np.flatnonzero(matters.any(axis=0)).max(initial=0))

    @functools.cached_property
    def _instant_frequency(self) -> float:
        """The instant frequency is the highest among the eigenvalues of A, at any sample."""
        return float(np.linalg.eigvals(np.moveaxis(self.own[0], -1, 0)).imag.max())

    def highest_harmonic(self, line: float) -> float:
        """Estimate the highest harmonic on which an eigenfunction with Re mu > `line` can live."""
        lag_factors = self._lag_factors(line)
        own = len(self.own) - 1
        of_rows = np.abs(self.weights) @ lag_factors[own:]
        strengths = np.concatenate([[1], lag_factors[:own], of_rows])
        means = np.abs(self._coefficients).mean(axis=-1)
        # Instant self-damping makes nothing oscillate, so it is left out.
        np.fill_diagonal(means[0], self.own[0].clip(min=0).mean(axis=-1).diagonal())
        rate = float(spectral_radius(np.tensordot(strengths, means, 1)))
        return max(rate, self._instant_frequency) / (2 * np.pi)
