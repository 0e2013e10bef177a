"""Hill's determinant of many modes of a wave, roughly, with one factorisation for them all.

With L the operator of a node that has no edges, and E_q the edges in mode q,

    det Delta_q = det L det(1 - L^-1 E_q).

Only the second determinant depends on the mode. It is taken only on the few signals that the loop
L^-1 E_q passes with any strength. They are the same throughout a region of mu, so the result is
still an entire function.
"""

import math

import numpy as np

from ..._numerics.lu import LU
from ..determinant.values import log_hill_factor
from .operator import HillOperator, low_harmonics

_BATCH_ENTRIES = 2**18  # of all the small matrices that are factorised in one call


class RoughDeterminants:
    """Rough determinants approximate det Delta_q(mu) of all modes, in one region of mu.

    Args:
        hill: The operator.
        harmonics: How many harmonics a perturbation has.
        probes: Values of mu that mark out the region. The strong signals are measured there.
        line: The least Re mu at which roots are wanted.
        least_gain: A signal is left out if the loop's gain for it is below this in every mode.
    """

    def __init__(
        self, hill: HillOperator, harmonics: int, probes: np.ndarray, line: float, least_gain: float
    ) -> None:
        if hill.harmonics < 2 * harmonics:  # or the convolutions would wrap round
            hill = hill.with_harmonics(2 * harmonics)
        self.hill = hill
        self.harmonics = harmonics
        self.signals = self._strong_signals(probes, line, least_gain)
        # The matrices of all rows stand side by side.
        self._row_matrices = np.hstack(
            [
                hill.multiplication_matrix(row[:, hill.read_components], harmonics)
                for row in hill.rows
            ]
        )
        # Each edge adds so much to the symbol of each row and harmonic, at mu = 0 in mode 0.
        by_edge = hill.weights.T[..., None] * low_harmonics(hill.edge_shifts, harmonics)[:, None]
        self._edge_symbols = by_edge.reshape(len(hill.lags), -1)

    @property
    def rank(self) -> int:
        """The rank is the number of strong signals, and so the size of each mode's matrix."""
        return self.signals.shape[1]

    def logs(self, modes: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the logarithms of the determinants times Hill's factor, as (modes, points)."""
        hill = self.hill
        entries = len(modes) * self.rank**2
        batches = np.array_split(hill.characters(modes), math.ceil(entries / _BATCH_ENTRIES))
        logs = np.transpose([self._logs_at(batches, point) for point in points])
        slopes = low_harmonics(hill.slopes, self.harmonics)
        return logs + log_hill_factor(points, hill.damping, slopes)

    def _node_factors(self, point: complex) -> LU:
        """Factorise L at one value of mu."""
        no_edges = np.zeros(len(self.hill.lags))
        return LU.of(self.hill.matrix(no_edges, point, self.harmonics), overwrite=True)

    def _strong_signals(self, probes: np.ndarray, line: float, least_gain: float) -> np.ndarray:
        """Return orthonormal columns that span what the edges read of the node's response to them.

        The strongest signal is always among them.
        """
        hill = self.hill
        size = 2 * self.harmonics + 1
        power = hill.multiplication_matrix(hill.edge_power(line), self.harmonics)
        read_entries = (hill.read_components[:, None] * size + np.arange(size)).ravel()
        selection = np.eye(hill.dim * size)[:, read_entries]
        adjoints = (self._node_factors(probe).solve(selection, adjoint=True) for probe in probes)
        gram = sum(adjoint.conj().T @ power @ adjoint for adjoint in adjoints) / len(probes)
        squared_gains, vectors = np.linalg.eigh(gram)
        is_strong = squared_gains >= min(least_gain**2, squared_gains[-1])
        return selection @ vectors[:, is_strong]

    def _loops(self, node: LU) -> np.ndarray:
        """Return the loop's matrix on the signals, flattened, through each row and harmonic."""
        hill = self.hill
        size = 2 * self.harmonics + 1
        responses = node.solve(self.signals, adjoint=True).conj().T @ self._row_matrices
        responses = responses.reshape(self.rank, len(hill.rows), -1, size)
        responses = responses.transpose(1, 3, 0, 2)  # (row, harmonic, signal, read component)
        signals = self.signals.reshape(hill.dim, size, self.rank)[hill.read_components]
        signals = signals.swapaxes(0, 1)  # (harmonic, read component, signal)
        return (responses @ signals).reshape(-1, self.rank**2)

    def _logs_at(self, batches: list[np.ndarray], point: complex) -> np.ndarray:
        """Return log det Delta_q at one value of mu, for batches of the modes' characters."""
        rank = self.rank
        node = self._node_factors(point)
        log_of_node = node.log_determinant()

        # A mode's characters times this chain of matrices give -L^-1 E_q on the signals.
        loops = self._loops(node)
        edges = -np.exp(-point * self.hill.lags)[:, None] * self._edge_symbols
        chain = [edges, loops]
        modes = sum(map(len, batches))
        if len(edges) < min(len(loops), modes):  # with few edges, each edge's loop is the cheaper
            chain = [edges @ loops]

        def log_determinants(characters: np.ndarray) -> np.ndarray:
            matrices = np.linalg.multi_dot([characters, *chain])
            matrices[:, :: rank + 1] += 1  # the diagonal of each flattened matrix
            signs, log_sizes = np.linalg.slogdet(matrices.reshape(-1, rank, rank))
            return log_sizes + 1j * np.angle(signs)

        return log_of_node + np.concatenate([log_determinants(batch) for batch in batches])
