"""The characteristic matrix of a steady state with many nodes, and solves with it.

    Delta(lambda) = D(lambda) - U C(lambda)

D holds each node's own terms, and C the edges, which drive only the components that U picks. The
nodes are eliminated, so the one large factorisation is that of I - C D^-1 U. Its size does not
depend on the delays. The matrix C D^-1 U is the *loop*: it takes what drives the nodes, through
the nodes and along the edges, back to what drives them.
"""

import numpy as np

from ..._discretisation.equations import Variational, spectral_radius
from ..._numerics.lu import LU

NUDGE = 1e-15  # times a typical rate, this moves lambda off an exact root, where Delta is singular
_FAR_GAIN = 0.4  # the most that a column of the loop may sum to far up a line; it must be below 1/2


class CharacteristicMatrix:
    """A characteristic matrix is Delta as a function of lambda, in NumPy, for constant delays.

    The components are scaled so that they act on each other alike.

    Attributes:
        scale: The unit of each component. A vector times this is in the model's own units.
        shape: The shape of a vector, (nodes, dim).
        lags: The delay of each term of `graph`.
        longest: The longest delay.
        node_roots: The roots that the nodes would have with their instant terms alone.
        growth: The fastest rate at which a component's instant term makes it grow, or zero.
        unit: A rate that is typical of the rightmost roots. Tolerances are relative to it.
        rounding: The rounding error of a root, beyond what its own size explains.
    """

    def __init__(self, equation: Variational) -> None:
        from scipy.linalg import matrix_balance  # slow to import, and only this needs them
        from scipy.sparse import csr_array

        _, (scale, _) = matrix_balance(equation.interaction(), permute=False, separate=True)
        equation = equation.scaled(scale, 1.0)
        graph = equation.graph
        self.scale = scale
        self.graph = graph
        self.lags = np.asarray(equation.past.lags)
        self.instant = equation.instant[..., 0]  # A: (nodes, dim, dim)
        self.blocks = equation.by_term(equation.delayed)[..., 0]  # B_e: (terms, dim, dim)
        self.shape: tuple[int, ...] = self.instant.shape[:2]
        self.nodes = self.shape[0]
        self.dim = self.shape[1]
        self.node_roots = np.linalg.eigvals(self.instant).ravel() + 0j
        self.longest = float(self.lags.max(initial=0))
        self.growth = max(float(self.instant.diagonal(axis1=1, axis2=2).max()), 0.0)
        self.rounding = 0.0
        self.unit = self.radius(0.0) or 1.0

        # The edges are cut down to the components that they drive and those that they read. If no
        # edge acts, every component counts as driven, so that the loop is never empty.
        edge_blocks = self.blocks[graph.remote]
        acts = np.asarray(edge_blocks.any(axis=0))
        self.driven = np.flatnonzero(acts.any(axis=1) | ~acts.any())
        self.read = np.flatnonzero(acts.any(axis=0))
        self.couplings = edge_blocks[:, self.driven][..., self.read].astype(complex)

        term, row, column = np.nonzero(self.blocks)
        entries = self.blocks[term, row, column].astype(complex)
        rows = graph.targets[term] * self.dim + row
        columns = term * self.dim + column
        shape = (self.nodes * self.dim, len(graph) * self.dim)
        self._response = csr_array((entries, (rows, columns)), shape)

    def resolvent(self, value: complex, dtype: type = complex) -> "Resolvent":
        """Factorise Delta at lambda = `value`. The large factorisation is done in `dtype`."""
        return Resolvent(self, value, dtype)

    def radius(self, real: float) -> float:
        """Bound |Im lambda| for the roots right of `real`.

        Beyond this bound, Delta is diagonally dominant.
        """
        delayed = np.abs(self.blocks) * np.exp(-real * self.lags)[:, None, None]
        off_diagonal = np.abs(self.instant) * (1 - np.eye(self.dim))
        sizes = off_diagonal + self.graph.scatter(delayed)
        return float(spectral_radius(sizes.max(axis=0)))

    def instant_response(self, vector: np.ndarray) -> np.ndarray:
        """Multiply a vector by A, which holds the instant terms."""
        return np.matmul(self.instant, vector[..., None])[..., 0]

    def response(self, terms: np.ndarray) -> np.ndarray:
        """Multiply each term's delayed value by its B_e, and sum the products for each node."""
        return (self._response @ terms.ravel()).reshape(self.shape)

    def slope(self, root: complex, vector: np.ndarray) -> np.ndarray:
        """Multiply a vector by Delta'(root), the derivative in lambda."""
        factors = self.lags * np.exp(-root * self.lags)
        return vector + self.response(factors[:, None] * vector[self.graph.sources])

    def residual_norm(self, root: complex, vector: np.ndarray) -> float:
        """Return |Delta(root) vector| / |vector|, which is about the error of that root."""
        delayed = np.exp(-root * self.lags)[:, None] * vector[self.graph.sources]
        residual = root * vector - self.instant_response(vector) - self.response(delayed)
        return float(np.linalg.norm(residual) / np.linalg.norm(vector))


class Resolvent:
    """A resolvent holds the factors of Delta at one lambda.

    Attributes:
        value: That lambda, which is nudged slightly off the one that was asked for.
        delay_factors: The factor exp(-lambda lag) of each term.
    """

    def __init__(self, matrix: CharacteristicMatrix, value: complex, dtype: type = complex) -> None:
        graph = matrix.graph
        self._matrix = matrix
        self.value = value + NUDGE * matrix.unit
        self.delay_factors = np.exp(-self.value * matrix.lags)
        self._node_blocks = self.value * np.eye(matrix.dim) - matrix.instant  # those of D
        if graph.local:
            local_factors = graph.by_node(self.delay_factors)[..., None, None]
            self._node_blocks -= (graph.by_node(matrix.blocks) * local_factors).sum(axis=1)
        self._node_inverses = np.linalg.inv(self._node_blocks)
        self._edge_gains = self._gains_of_edges()

        # LAPACK reads columns, so I - C D^-1 U is built as its transpose.
        driven_count = len(matrix.driven)
        transposed: np.ndarray = np.eye(matrix.nodes * driven_count, dtype=dtype)
        by_node = transposed.reshape(matrix.nodes, driven_count, matrix.nodes, driven_count)
        by_node[graph.sources[graph.remote], :, graph.targets[graph.remote]] -= self._edge_gains.mT
        self._loop_factors = LU.of(transposed.T, overwrite=True)

    def _gains_of_edges(self) -> np.ndarray:
        """Return each edge's block of the loop, with shape (edges, driven, driven)."""
        matrix = self._matrix
        edges = matrix.graph.remote
        node_transfers = self._node_inverses[:, matrix.read][..., matrix.driven]
        source_transfers = node_transfers[matrix.graph.sources[edges]]
        product = np.zeros((len(matrix.driven), len(matrix.driven)))
        for read in range(len(matrix.read)):
            product = product + matrix.couplings[:, :, read, None] * source_transfers[:, None, read]
        return self.delay_factors[edges, None, None] * product

    def solve(self, side: np.ndarray) -> np.ndarray:
        """Solve Delta x = side, by Woodbury's formula."""
        matrix = self._matrix
        graph = matrix.graph
        uncoupled = (self._node_inverses @ side[..., None])[..., 0]
        terms = self.delay_factors[:, None] * uncoupled[graph.sources]
        terms[: graph.remote.start] = 0  # the nodes' own terms are in D
        drives = self._loop_factors.solve(matrix.response(terms)[:, matrix.driven].ravel())
        drives = drives.reshape(matrix.nodes, -1, 1)
        return uncoupled + (self._node_inverses[..., matrix.driven] @ drives)[..., 0]

    def _log_loop_determinant(self) -> complex:
        """Return log det(I - C D^-1 U), from the principal logarithms of the pivots."""
        return self._loop_factors.log_determinant()

    def log_determinant(self) -> complex:
        """Return log det Delta, up to a multiple of 2 pi i."""
        signs, log_sizes = np.linalg.slogdet(self._node_blocks)
        return self._log_loop_determinant() + log_sizes.sum() + 1j * np.angle(signs).sum()

    def far_log_determinant(self) -> complex | None:
        """Return the branch of log det Delta that goes as n log lambda, above the `radius`.

        The eigenvalues of each node's block then lie above the real axis. If the loop's gain is
        below one half in every column, no row is swapped and no pivot leaves the right half plane.
        So principal logarithms give that branch. With a larger gain, the result is `None`.
        """
        graph = self._matrix.graph
        sources = graph.sources[graph.remote]
        for edge_sums in np.abs(self._edge_gains).sum(axis=1).T:  # for each driven component
            column_sums = np.bincount(sources, edge_sums)
            if column_sums.max(initial=0) > _FAR_GAIN:
                return None
        return self._log_loop_determinant() + np.log(np.linalg.eigvals(self._node_blocks)).sum()
