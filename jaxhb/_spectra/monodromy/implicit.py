"""The monodromy operator of a large, sparse system, with a sparse LU for each cell.

    (slope - A_n) y_n = inflow y_(n-1) + sum over delayed terms of B_n P y_(n - age)

Here y_n holds the values at the Gauss points of cell n, and P projects an earlier cell onto it. A_n
holds all that acts within the cell, between all components. The scheme is L-stable, so however
stiff that is, it asks for no more cells.

The equations come written between components, as in `_discretisation/components.py`: each node of
their graph is one scalar component, and each term is one nonzero of a Jacobian.
"""

import jax
import numpy as np

from ..._discretisation import components
from ..._discretisation.equations import Variational
from ..._discretisation.numerical_range import NumericalRange
from ..._model.terms import Graph
from ..._numerics.arnoldi import Stack, for_blocks, start_vectors
from ..._numerics.arrays import NDArray, segment_sum
from ..._numerics.sparse_lu import Elimination, Pattern, SparseLU
from ..exponents import Sizes, SpectrumRequest
from .cells import POINTS, Scheme, make_scheme, projections
from .iteration import iterate_operators, main_and_check
from .operator import Mesh, on_cells
from .ranking import Criterion, Iterations

_FLOAT_BYTES = 8
_FACTOR_BYTES = 96 * POINTS**2  # for each component in each cell, with the fill of a 1D or 2D grid


def _cell_pattern(
    graph: Graph,
    rows: np.ndarray,
    columns: np.ndarray,
    short_targets: NDArray,
    short_sources: NDArray,
) -> Pattern:
    """Return the sparsity of a cell's matrix, whose unknown POINTS * i + k is component i, point k.

    First come the instant terms in these `rows` and `columns`, which act point by point. Full
    blocks follow: one for the slope of each component, and one for each delay shorter than a cell.
    """
    points = np.arange(POINTS)
    diagonal = np.arange(graph.nodes)
    block_rows = np.append(diagonal, short_targets)[:, None, None]
    block_columns = np.append(diagonal, short_sources)[:, None, None]
    rows_in_blocks, columns_in_blocks = np.broadcast_arrays(
        POINTS * block_rows + points[:, None], POINTS * block_columns + points
    )
    return Pattern(
        np.append(POINTS * rows[:, None] + points, rows_in_blocks),
        np.append(POINTS * columns[:, None] + points, columns_in_blocks),
        Elimination.of(graph.targets, graph.sources, graph.nodes).of_blocks(POINTS),
    )


class _FactorisedPeriod:
    """A factorised period holds one equation's LU factors in every cell, and its delayed terms."""

    def __init__(
        self, equation: Variational, log_units: np.ndarray, scheme: Scheme, mesh: Mesh
    ) -> None:
        width = float(equation.time_unit) / mesh.cells
        equation = components.in_units(equation, log_units, width)
        graph = equation.graph
        is_delayed = equation.past.lags > 0
        self.inflow = scheme.inflow
        self.targets = graph.targets[is_delayed]
        self.sources = graph.sources[is_delayed]
        self.gains = on_cells(equation.delayed[is_delayed, 0, 0], scheme, mesh)  # B in each cell

        # Each delayed term reads two cells, the earlier first.
        whole_cells, fractions = np.divmod(equation.past.lags[is_delayed] / width, 1)
        self.ages = (whole_cells.astype(int)[:, None] + np.array([1, 0])).clip(max=mesh.history)
        matrices = projections(scheme, fractions)
        explicit = matrices * (self.ages > 0)[..., None, None]
        self.projections = explicit.reshape(-1, 2 * POINTS, POINTS)
        # A lag shorter than a cell also reads the cell that is being solved.
        is_short = whole_cells == 0
        implicit = matrices[is_short, 1].mT

        rows, columns, samples = components.instant_entries(equation)
        pattern = _cell_pattern(
            graph, rows, columns, self.targets[is_short], self.sources[is_short]
        )
        slopes = np.tile(scheme.slope.ravel(), graph.nodes)
        self.factors = []
        for instant, gains in zip(on_cells(samples, scheme, mesh), self.gains, strict=True):
            short = gains[is_short, :, None] * implicit
            nonzeros = np.concatenate([-instant.ravel(), slopes, -short.ravel()])
            self.factors.append(SparseLU(pattern, nonzeros))

    def continued(self, history: np.ndarray) -> np.ndarray:
        """Extend a history, of the shape (cells, components, POINTS), by the cells of a period."""
        size = history.shape[1]
        cells = np.concatenate([history, np.zeros((len(self.factors), size, POINTS))])
        by_cell = zip(self.factors, self.gains, strict=True)
        for now, (factors, gains) in enumerate(by_cell, start=len(history)):
            earlier = cells[now - self.ages, self.sources[:, None]].reshape(-1, 1, 2 * POINTS)
            delayed = (earlier @ self.projections)[:, 0]
            rates = segment_sum(gains * delayed, self.targets, size)
            known = cells[now - 1] @ self.inflow.T + rates
            cells[now] = factors.solve(known.ravel()).reshape(size, POINTS)
        return cells


class _SparseOperators:
    """The sparse operators are the main and the check one, as an `iteration.Operators`.

    A state holds only the recent cells that some term reads, in units that balance the components.
    """

    def __init__(self, equations: list[Variational], scale: NDArray, mesh: Mesh) -> None:
        main = equations[0]
        self.graph = main.graph
        self.shape: tuple[int, ...] = mesh.cells, self.graph.nodes, 1
        self.subspaces: NDArray = np.zeros(len(equations), int)
        self.may_be_first = np.ones(len(equations), bool)
        self.together = len(equations)
        harmonics = main.basis.harmonics
        self._schemes = [
            make_scheme(POINTS - degree_drop, harmonics, mesh.cells)
            for degree_drop in range(len(equations))
        ]
        self.at_cell_end: NDArray = np.array([scheme.inflow[0] for scheme in self._schemes])
        log_units = NumericalRange(main).log_units
        self._periods = [
            _FactorisedPeriod(equation, log_units, scheme, mesh)
            for equation, scheme in zip(equations, self._schemes, strict=True)
        ]
        self._kept_cells = max(int(period.ages.max(initial=1)) for period in self._periods)
        self._unread_size = (mesh.history - self._kept_cells) * self.graph.nodes * POINTS
        self._units = (np.exp(log_units) / scale)[:, None]  # as multiples of `scale`

    def selected(self, operators: np.ndarray) -> Stack:
        def apply(states: np.ndarray) -> np.ndarray:
            histories = states.reshape(len(states), self._kept_cells, -1, POINTS)
            later = [
                self._periods[operator].continued(history)[-self._kept_cells :]
                for operator, history in zip(operators, histories, strict=True)
            ]
            return np.reshape(later, states.shape)

        return for_blocks(apply)

    def start_states(self, block: int) -> np.ndarray:
        size = self._kept_cells * self.graph.nodes * POINTS
        states = [
            start_vectors(block, size, seed, np) * np.resize(scheme.used, size)
            for seed, scheme in enumerate(self._schemes)
        ]
        return np.array(states)

    def histories(self, states: NDArray) -> NDArray:
        by_cell = states.reshape(*states.shape[:-1], self._kept_cells, -1, POINTS)
        kept = (by_cell * self._units).reshape(states.shape)
        leading_axes = [(0, 0)] * (states.ndim - 1)
        return np.pad(kept, [*leading_axes, (self._unread_size, 0)])


def iterate(
    equations: Variational,
    scale: NDArray,
    criterion: Criterion,
    sizes: Sizes,
    request: SpectrumRequest,
) -> Iterations:
    """Run Arnoldi's method on the main and the check equation, which come stacked."""
    operators = _SparseOperators(main_and_check(equations), scale, sizes.mesh)
    first_checks = np.repeat(request.first_checks, 2)
    iterations = iterate_operators(
        operators, criterion, sizes, first_checks, with_vectors=request.with_vectors
    )
    return jax.tree.map(lambda array: array[:, None], iterations)  # there is one subspace


def evolve(equation: Variational, scale: NDArray, mesh: Mesh, state: np.ndarray) -> np.ndarray:
    """Advance a whole history through one period, and return that period's cells.

    The result has the shape (cells, components, POINTS). Both are in units of `scale`.
    """
    scheme = make_scheme(POINTS, equation.basis.harmonics, mesh.cells)
    period = _FactorisedPeriod(equation, np.log(scale), scheme, mesh)
    history = state.reshape(mesh.history, -1, POINTS)
    cells = period.continued(history.real) + 1j * period.continued(history.imag)
    return cells[mesh.history :]


def bytes_needed(size: int, sizes: Sizes) -> float:
    """Estimate the memory that the two operators take, for a system of `size` components."""
    factor_bytes = _FACTOR_BYTES * size * sizes.mesh.cells
    vectors = sizes.capacity + 4 * sizes.count
    vector_bytes = _FLOAT_BYTES * vectors * size * POINTS * sizes.mesh.history
    return 2.0 * (factor_bytes + vector_bytes)
