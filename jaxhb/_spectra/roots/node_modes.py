"""A network at rest, in the eigenvectors of each node's instant terms.

    Delta(lambda) = lambda - P - b C(lambda) c,   L(lambda) = C(lambda) c (lambda - P)^-1 b

P holds the nodes' own roots, here called *poles*. The delayed terms C read the components c and
drive the components b. So det Delta = det(lambda - P) det(I - L), and the *loop* L has only a row
for each driven component. No root lies where the spectral radius of |L|, its *gain*, is below one.

If the equations commute with a rotation, the poles above the real axis do not act on those below.
Then only the upper half is kept, and the other half has the conjugate roots.
"""

from typing import NamedTuple

import numpy as np

from ..._discretisation.equations import Variational
from ..._numerics.arrays import NDArray
from ..._numerics.lu import LU
from .winding import CountFailed

_MOST_CONDITION = 1e5  # of a node's eigenvectors; with more, they are no basis to work in
_ROUNDING = 1e-14  # relative, and for a root also times that condition number
_POWER_STEPS = 3  # of the power method, which sharpen a bound on the gain


class _ModalForm(NamedTuple):
    """A modal form holds the matrices P, b, c and C of the module's equation."""

    poles: np.ndarray  # P: (node, pole)
    inputs: np.ndarray  # b: (node, pole, driven)
    outputs: np.ndarray  # c: (node, read, pole)
    blocks: np.ndarray  # of C, without their delays: (term, driven, read)


def _upper_half(whole: _ModalForm, targets: NDArray, sources: NDArray) -> _ModalForm | None:
    """Restrict a form to its poles above the real axis, or return `None` if that does not serve.

    Those poles must be half of all, and must not interact with the others. The restriction must
    also make the blocks of C smaller. `targets` and `sources` are the nodes of each term.
    """
    is_upper = whole.poles.imag > 0
    nodes, dim = is_upper.shape
    half = dim // 2
    if 2 * is_upper.sum() != is_upper.size or min(whole.blocks.shape[1:]) <= half:
        return None
    inputs = whole.inputs[is_upper].reshape(nodes, half, -1)
    outputs = whole.outputs.mT[is_upper].reshape(nodes, half, -1).mT
    into_upper = np.einsum("ekd,edr->ekr", inputs[targets], whole.blocks)
    from_upper = np.einsum("ekr,erj->ekj", into_upper, outputs[sources])
    from_lower = np.einsum("ekr,erj->ekj", into_upper, outputs[sources].conj())
    if np.abs(from_lower).max(initial=0) > _ROUNDING * np.abs(from_upper).max(initial=0):
        return None
    identity = np.tile(np.eye(half, dtype=complex), (nodes, 1, 1))
    poles = whole.poles[is_upper].reshape(nodes, half)
    return _ModalForm(poles, inputs=identity, outputs=identity, blocks=from_upper)


def _modal_form(equation: Variational) -> tuple[_ModalForm, float]:
    """Diagonalise each node's instant terms, and return the form with its condition number."""
    poles, vectors = np.linalg.eig(equation.instant[..., 0])
    inverses = np.linalg.inv(vectors)
    condition = np.abs(vectors * inverses.mT).sum(axis=-1).max()
    if not condition < _MOST_CONDITION:
        raise CountFailed
    blocks = np.asarray(equation.by_term(equation.delayed))[..., 0]
    # If no delayed term acts, every component is kept, so that the loop is never empty.
    acts = np.asarray(blocks.any(axis=0))
    driven = np.flatnonzero(acts.any(axis=1) | ~acts.any())
    read = np.flatnonzero(acts.any(axis=0) | ~acts.any())
    form = _ModalForm(
        poles=poles + 0j,
        inputs=inverses[:, :, driven] + 0j,
        outputs=vectors[:, read] + 0j,
        blocks=blocks[:, driven][..., read],
    )
    return form, condition


class NodeModes:
    """The node modes evaluate Delta and the loop L, in NumPy, for constant delays.

    A vector has shape (node, pole). An argument called `value` is a lambda, and one called
    `coupling` is what the method of that name returns.

    Attributes:
        poles: The diagonal of P, with shape (node, pole).
        is_real: Whether all the poles are kept, so that the roots come in conjugate pairs.
        size: The number of rows of the loop.
        longest: The longest delay.
        mean_lag: The mean of the delays, weighted by the sizes of their entries in C.
        unit: A rate that is typical of the roots. Tolerances are relative to it.
        rounding: The rounding error of a root.
    """

    def __init__(self, equation: Variational) -> None:
        graph = equation.graph
        whole, condition = _modal_form(equation)
        upper_half = _upper_half(whole, graph.targets, graph.sources)
        self.is_real = upper_half is None
        form = whole if upper_half is None else upper_half
        self.poles = form.poles
        self._inputs = form.inputs
        self._outputs = form.outputs
        # The residues of c (lambda - P)^-1 b have shape (node, driven, read, pole).
        self._residues = np.ascontiguousarray(form.inputs.mT[:, :, None] * form.outputs[:, None])
        self.nodes, driven_count, read_count, _ = self._residues.shape
        self.size = self.nodes * driven_count

        # The entries of C that are not zero are listed in the order of their places in it.
        term, row, column = np.nonzero(form.blocks)
        rows = graph.targets[term] * driven_count + row
        places = (graph.sources[term] * read_count + column) * self.size + rows
        order = np.argsort(places)
        self._coupling_shape = (self.nodes, read_count, self.size)
        self._weights = form.blocks[term, row, column][order]
        self._places, self._first_at_place = np.unique(places[order], return_index=True)

        # Each distinct delay needs only one exponential.
        lags = np.asarray(equation.past.lags)[term[order]]
        self._lags, self._lag_index = np.unique(lags, return_inverse=True)
        self.longest = float(self._lags.max(initial=0))
        self.mean_lag = float(np.average(lags, weights=np.abs(self._weights))) if len(lags) else 0.0
        self.unit = float(np.abs(whole.poles).max() + self.reaches(0.0).max()) or 1.0
        self.rounding = _ROUNDING * condition * self.unit

    def _dense(self, entries: np.ndarray, dtype: type) -> np.ndarray:
        """Put one number for each listed entry of C into a dense array."""
        if len(entries) > len(self._places):  # several terms join one pair of nodes
            entries = np.add.reduceat(entries, self._first_at_place)
        dense: np.ndarray = np.zeros(self._coupling_shape, dtype)
        dense.ravel()[self._places] = entries
        return dense

    def coupling(self, value: complex, dtype: type = complex) -> np.ndarray:
        """Evaluate C(lambda), transposed to the shape (source, read, target and driven)."""
        factors = np.exp(-value * self._lags)
        return self._dense(self._weights * factors[self._lag_index], dtype)

    def coupling_slope(self, value: complex) -> np.ndarray:
        """Evaluate C'(lambda), in the shape of `coupling`."""
        factors = -self._lags * np.exp(-value * self._lags)
        return self._dense(self._weights * factors[self._lag_index], complex)

    def _coupling_sizes(self, real: float) -> np.ndarray:
        """Bound the entries of `coupling` on the line Re lambda = `real`, and right of it."""
        factors = np.exp(-real * self._lags)
        return self._dense(np.abs(self._weights) * factors[self._lag_index], float)

    def return_difference(self, value: complex, coupling: np.ndarray) -> np.ndarray:
        """Evaluate I - L(lambda) in the precision of `coupling`, laid out by columns for LAPACK."""
        minus_transfer = (self._residues / (self.poles - value)[:, None, None]).sum(axis=-1)
        minus_transfer = minus_transfer.astype(coupling.dtype)
        transposed = minus_transfer[:, :, 0, None] * coupling[:, None, 0]
        for read in range(1, coupling.shape[1]):
            transposed += minus_transfer[:, :, read, None] * coupling[:, None, read]
        transposed = transposed.reshape(self.size, self.size)
        transposed.flat[:: self.size + 1] += 1  # the diagonal
        return transposed.T

    def gains(self, real: float, heights: np.ndarray) -> np.ndarray:
        """Bound the gain at these heights on a vertical line, by the Collatz-Wielandt formula.

        Any positive vector x gives the bound max(|L| x / x). The power method improves x.
        """
        gaps = real + 1j * heights - self.poles[..., None]
        transfer = np.abs(self._residues @ (1 / gaps)[:, None])  # (node, driven, read, height)
        sizes = self._coupling_sizes(real).reshape(-1, self.size).T
        vectors = np.ones((self.size, len(heights)))
        bounds = np.full(len(heights), np.inf)
        for _ in range(_POWER_STEPS):
            signals = (transfer * vectors.reshape(self.nodes, -1, 1, len(heights))).sum(axis=1)
            images = sizes @ signals.reshape(-1, len(heights))
            bounds = np.fmin(bounds, (images / vectors).max(axis=0))
            normalised = images / (images.max(axis=0) + np.finfo(float).tiny)
            vectors = normalised + 0.01 * vectors  # which keeps every entry positive
        return bounds

    def resonant_range(self, real: float, gain: float) -> tuple[float, float]:
        """Return the heights on a vertical line outside which the loop has less than `gain`.

        If the roots come in conjugate pairs, the range starts at the real axis.
        """
        residues = np.abs(self._residues).sum(axis=(1, 3))
        row_sums = (residues[..., None] * self._coupling_sizes(real)).sum(axis=(0, 1))
        reach = row_sums.max() / gain
        bottom = 0.0 if self.is_real else self.poles.imag.min() - reach
        return float(bottom), float(self.poles.imag.max() + reach)

    def _response(self, drives: NDArray) -> np.ndarray:
        """Multiply by b, which turns what drives the nodes into a vector."""
        return (self._inputs * drives.reshape(self.nodes, 1, -1)).sum(axis=-1)

    def _drives(self, coupling: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """Multiply a vector by C c, which gives what drives the nodes."""
        signals = (self._outputs * vector[:, None]).sum(axis=-1)
        return signals.ravel() @ coupling.reshape(-1, self.size)

    def inverse_iterates(self, value: complex, vector: np.ndarray, count: int) -> list[np.ndarray]:
        """Return a vector, followed by its images under `count` powers of Delta^-1 Delta'."""
        coupling = self.coupling(value)
        coupling_slope = self.coupling_slope(value)
        factors = LU.of(self.return_difference(value, coupling), overwrite=True)
        gaps = value - self.poles
        iterates = [vector]
        for _ in range(count):
            last = iterates[-1]
            slope = last - self._response(self._drives(coupling_slope, last))  # Delta' times it
            # Woodbury's formula solves with Delta, from the nodes alone and the factors of I - L.
            uncoupled = slope / gaps
            drives = factors.solve(self._drives(coupling, uncoupled))
            iterates.append(uncoupled + self._response(drives) / gaps)
        return iterates

    def residual(self, value: complex, vector: np.ndarray) -> np.ndarray:
        """Multiply a vector by Delta(lambda)."""
        delayed = self._response(self._drives(self.coupling(value), vector))
        return (value - self.poles) * vector - delayed

    def reaches(self, real: float) -> np.ndarray:
        """Estimate how far the delayed terms can move each pole, at roots with this real part."""
        into_each = self._coupling_sizes(real).sum(axis=0)
        sizes = into_each.reshape(-1, self.nodes, self._inputs.shape[-1])  # (read, node, driven)
        return np.einsum("ndrk,rnd->nk", np.abs(self._residues), sizes)

    def projected(self, coupling: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Return the transpose of b C c, cut down to the pole `chosen[i]` of each node i."""
        nodes = np.arange(self.nodes)
        drives = (self._outputs[nodes, :, chosen][..., None] * coupling).sum(axis=1)
        drives = drives.reshape(self.nodes, self.nodes, -1)  # (source, target, driven)
        return np.einsum("std,td->st", drives, self._inputs[nodes, chosen])
