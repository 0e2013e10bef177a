"""Arnoldi's method on the monodromy operator in NumPy: for a small system, with nothing to compile.

The operator is a `Recurrence`. Its matrices are made of *blocks*, each from one component in one
cell to another. The number of blocks measures the work, and decides which systems count as small.

The main and the check operator, several subspaces and the points of a batch go in step, so that
Python's cost is paid once for all.
"""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from ..._discretisation.equations import Variational
from ..._model.terms import Graph
from ..._numerics.arrays import NDArray, is_true_for_any
from ..._numerics.batching import in_parts
from ..._numerics.host_batch import Batch, Operand, count_of, rows_of
from ..._numerics.threads import side_by_side
from ..exponents import Sizes, SpectrumRequest
from .cell_equations import CellEquations
from .cells import POINTS
from .iteration import iterate_operators, main_and_check
from .operator import Mesh, operator_power
from .ranking import Criterion, Iterations
from .recurrence import Recurrence
from .state_layout import StateLayout

_MOST_BLOCKS = 160_000  # in a period: 80 MB
_MOST_SUMMED_BLOCKS = 24_000  # in a period, once the edges of a single node are summed
_MOST_WORK = 80_000  # summed blocks, times the subspaces and the operator's power: about 0.1 s
_MOST_JOINED = 24  # components of different nodes that short delays join within a cell
_BATCH_BLOCKS = 16_000  # so many blocks advance together, and stay in the processor's cache
_BASES_PER_OPERATOR = 4  # so many Krylov bases take about as much room as an operator's blocks


class _Work(NamedTuple):
    """The work is the number of blocks in one operator, at the dearest point of a batch."""

    blocks: float  # in a period
    summed_blocks: float  # in a period, once the edges of a single node are summed
    total: float  # summed blocks, times the subspaces and the operator's power
    joins_nodes: bool  # whether a delay between nodes is shorter than a cell

    @classmethod
    def of(cls, equation: Variational, mesh: Mesh) -> "_Work":
        graph = equation.graph
        past = equation.past
        dim = equation.instant.shape[1]
        nodes = _unfolded_nodes(graph)
        width = equation.time_unit / mesh.cells
        joins_nodes = nodes > 1 and is_true_for_any((past.sampled_lags[graph.edges] < width).any())

        # A term has a read for each entry of its stencil and each nonzero column of its B.
        entries = np.full(len(graph), 2 if past.swings is None else POINTS)
        entries[[term for terms in past.averages for term in terms]] = mesh.history
        is_nonzero = equation.by_term(np.abs(equation.delayed).max(axis=-1)) != 0
        reads = entries * rows_of(is_nonzero, 1).any(axis=(0, 2)).sum(axis=1)
        most_reads = dim + np.bincount(graph.targets, reads).max(initial=0)  # of any one node
        inverse_blocks = nodes * dim**2 if joins_nodes else 0
        blocks = mesh.cells * graph.nodes * (most_reads * dim + inverse_blocks)

        # Once summed, a single node's terms fill at most one matrix for each cell that they span.
        cells_spanned = rows_of(past.span() / width, 1).max() + 3
        most_summed = mesh.cells * cells_spanned * dim**2
        summed_blocks = min(blocks, most_summed) if nodes == 1 else blocks
        total = summed_blocks * len(graph.symmetry.subspaces) * operator_power(graph)
        return cls(blocks, summed_blocks, total, joins_nodes)


def _unfolded_nodes(graph: Graph) -> int:
    """Count the nodes of the operator, in which a wave has one for each of its phases."""
    return graph.nodes * graph.symmetry.phases


def suits(equation: Variational, mesh: Mesh) -> bool:
    """Tell whether an equation is small enough for its spectrum to be found in NumPy.

    A larger system repays compiling, since a program holds no block for each cell and edge.
    """
    if is_true_for_any(~np.isfinite(equation.past.sampled_lags / equation.time_unit).all()):
        return False
    work = _Work.of(equation, mesh)
    nodes = _unfolded_nodes(equation.graph)
    dim = equation.instant.shape[1]
    # A program sums a node's edges only if they are pooled, and else takes each for every mode.
    is_unpooled_node = nodes == 1 and equation.weights is None
    is_quick = work.total <= _MOST_WORK or is_unpooled_node
    # A program is no quicker at the long history of one node's kernel.
    is_lone_kernel = is_unpooled_node and bool(equation.past.averages)
    is_small = (
        work.blocks <= _MOST_BLOCKS
        and (work.summed_blocks <= _MOST_SUMMED_BLOCKS or is_lone_kernel)
        and (not work.joins_nodes or nodes * dim <= _MOST_JOINED)
    )
    return bool(is_small and is_quick)


def always_suits(graph: Graph, dim: int, mesh: Mesh) -> bool:
    """Tell whether a system with constant delays is so small that it `suits` at any parameters."""
    nodes = _unfolded_nodes(graph)
    most_terms = np.bincount(graph.targets, minlength=1).max()  # of any one node
    # This bounds `_Work.blocks`: a node reads itself, two cells for each term, and all other nodes.
    blocks = int(mesh.cells * graph.nodes * dim**2 * (1 + 2 * most_terms + nodes))
    total = blocks * len(graph.symmetry.subspaces) * operator_power(graph)
    return blocks <= _MOST_SUMMED_BLOCKS and total <= _MOST_WORK and nodes * dim <= _MOST_JOINED


def evolve(
    equation: Variational, scale: NDArray, mesh: Mesh, subspace: int, state: np.ndarray
) -> np.ndarray:
    """Advance a whole history through one period, or through one subperiod of a wave.

    The result has the shape (cells, nodes, dim, POINTS). Both are in units of `scale`.
    """
    equations = CellEquations([equation, equation], scale, mesh)
    layout = StateLayout(equation, equations, mesh)
    recurrence = Recurrence(equations, layout, np.array([[subspace]]), mesh.history)
    kept = state[layout.kept.repeat(POINTS)]
    # The recurrence may hold only real numbers.
    return recurrence.following_cells(kept.real) + 1j * recurrence.following_cells(kept.imag)


def iterate(
    equations: Variational,
    scale: NDArray,
    criterion: Criterion,
    sizes: Sizes,
    request: SpectrumRequest,
) -> Iterations:
    """Run Arnoldi's method on the stacked main and check equation, of one point or of a batch.

    The points of a batch may want different subspaces, but each must want equally many.
    """
    pair = main_and_check(equations)
    work = _Work.of(pair[0], sizes.mesh)
    wanted_count = np.count_nonzero(rows_of(request.first_checks, 1)[0])
    room_of_point = 2 * work.blocks * math.ceil(wanted_count / _BASES_PER_OPERATOR)
    points_at_once = max(int(_BATCH_BLOCKS / room_of_point), 1)
    iterate_points = functools.partial(
        _iterate_points,
        sizes=sizes,
        with_vectors=request.with_vectors,
        vector_cells=1 if request.last_cell_suffices else sizes.mesh.history,
    )
    arguments = pair, scale, criterion, request.first_checks
    return in_parts(iterate_points, arguments, points_at_once, side_by_side)


def _by_operator(points: np.ndarray, value: Operand) -> Operand:
    """Give each operator the row of its point in a batch. A value that all share stays as it is."""
    return value.rows[points] if isinstance(value, Batch) else value


def _iterate_points(
    pair: list[Variational],
    scale: NDArray,
    criterion: Criterion,
    first_checks: NDArray,
    sizes: Sizes,
    with_vectors: bool,
    vector_cells: int,
) -> Iterations:
    """Run Arnoldi's method on some points, taking as many subspaces at once as the cache holds."""
    equations = CellEquations(pair, scale, sizes.mesh)
    layout = StateLayout(pair[0], equations, sizes.mesh)
    point_count = equations.point_count
    points = np.arange(point_count)[:, None]
    checks_by_point = rows_of(first_checks, point_count)
    assert np.ptp(np.count_nonzero(checks_by_point, axis=1)) == 0
    wanted = np.argwhere(checks_by_point)[:, 1].reshape(point_count, -1)  # the subspaces of each

    def iterate_group(subspaces: np.ndarray) -> Iterations:
        operators = Recurrence(equations, layout, subspaces, vector_cells)
        checks = checks_by_point[points, subspaces].repeat(operators.together)
        of_each = jax.tree.map(functools.partial(_by_operator, operators.points), criterion)
        return iterate_operators(operators, of_each, sizes, checks, with_vectors=with_vectors)

    _, _, dim = equations.shape
    subspaces_at_once = max(_BATCH_BLOCKS // (equations.ages.size * dim), 1)
    if equations.shares_matrices(equations.characters(wanted)):
        subspaces_at_once *= _BASES_PER_OPERATOR
    groups = np.array_split(wanted, math.ceil(wanted.shape[1] / subspaces_at_once), axis=1)
    is_batch = count_of(pair, scale) > 0

    def gathered(*arrays: np.ndarray) -> np.ndarray | Batch:
        """Join the groups' rows as (2, subspaces, ...), with zeros for any skipped subspace."""
        shape = 2, *arrays[0].shape[1:]
        by_point = np.zeros((*checks_by_point.shape, *shape), arrays[0].dtype)
        for subspaces, rows in zip(groups, arrays, strict=True):
            by_point[points, subspaces] = rows.reshape(*subspaces.shape, *shape)
        by_point = by_point.swapaxes(1, 2)
        return Batch(by_point) if is_batch else by_point[0]

    iterations = jax.tree.map(gathered, *side_by_side(iterate_group, groups))
    return iterations._replace(converged=iterations.converged | (first_checks == 0))
