"""Which part of the history a state of the host's monodromy operator holds, and with what weights.

Neither choice changes an eigenvalue. Leaving out what nothing reads shortens the Krylov vectors,
and the weights keep the operator well conditioned.
"""

from typing import cast

import numpy as np

from ..._discretisation.equations import Variational
from ..._numerics.arrays import NDArray
from ..._numerics.host_batch import Batch, rows_of
from .cell_equations import CellEquations
from .cells import POINTS
from .operator import Mesh, operator_power, scaling_by_age, scaling_by_influence


def _balancing_units(equations: CellEquations, read_sizes: np.ndarray) -> np.ndarray:
    """Choose units for each point's components that balance their effects on one another.

    A component that rests at zero has a tiny scale, in which the operator would be huge.
    `read_sizes` has the shape (points, reads, dim), and the result (points, dim).
    """
    _, _, dim = equations.shape
    if dim == 1:
        return np.ones((equations.point_count, 1))
    from scipy.linalg.lapack import dgebal  # slow to import

    main_instant = equations.instant[::2]
    effects = abs(main_instant).max(axis=1).max(axis=(1, 4))  # (points, written, read)
    points = np.arange(equations.point_count)[:, None]
    np.maximum.at(effects.mT, (points, equations.reads.sources % dim), read_sizes)
    effects[~np.isfinite(effects).all(axis=(1, 2))] = 0
    all_units = []
    for matrix in effects:
        *_, units, _ = dgebal(matrix, scale=True)
        all_units.append(units)
    return np.array(all_units)


def _history_read(equations: CellEquations, mesh: Mesh) -> np.ndarray:
    """Tell what each point reads of the history, as (points, history, nodes, dim), oldest first."""
    cells, nodes, dim = equations.shape
    point_count = equations.point_count
    # The eigenvalue of one subperiod is read from two subperiods of its eigenvector.
    always_read = 2 * cells if operator_power(equations.graph) > 1 else 1
    oldest_of_component = np.full((point_count, dim), always_read)
    oldest_of_slot = equations.ages.max(axis=1).reshape(point_count, 2, -1).max(axis=1)
    points = np.arange(point_count)[:, None]
    np.maximum.at(oldest_of_component, (points, equations.sources % dim), oldest_of_slot)
    ages = np.arange(mesh.history, 0, -1)[:, None, None]
    return (ages <= oldest_of_component[:, None, None]).repeat(nodes, axis=2)


def _history_scaling(main: Variational, equations: CellEquations, mesh: Mesh) -> np.ndarray:
    """Return weights for the history that broadcast to (points, history, nodes, dim).

    They balance the components, and scale down the old cells that have little influence.
    """
    _, _, dim = equations.shape
    point_count = equations.point_count
    reads = equations.reads
    in_any_cell = abs(reads.matrices[::2]).max(axis=1).max(axis=2)  # of the main equations
    read_sizes = in_any_cell.reshape(point_count, -1, dim, POINTS).max(axis=3)
    units = _balancing_units(equations, read_sizes)
    if main.past.is_plain:
        points = np.arange(point_count)[:, None]
        component = reads.sources % dim
        balanced_sizes = (read_sizes / units[:, None]).sum(axis=2) * units[:, component]
        by_age = np.zeros((point_count, mesh.history + 1, dim))
        np.add.at(by_age, (points, reads.ages[::2, 0], component), balanced_sizes)
        strengths = cast(NDArray, Batch(by_age))[:0:-1]  # oldest first, and without age 0
        scaling = scaling_by_influence(strengths, equations.graph, mesh)[:, None]
    else:
        scaling = scaling_by_age(main, mesh)[:, None, None]
    return rows_of(scaling, point_count) / units[:, None, None]


class StateLayout:
    """A state layout says which part of the history a state holds, and with what weights.

    A state holds, oldest first, only those cells of each component that will be read. A cell that
    only other points of the batch read stays zero, so that the points are independent.

    Attributes:
        kept: Whether a state holds each cell of each component, as (history, nodes, dim).
        is_read: Whether each point reads each number of a state.
        scaling: For each point, the weights by which a state differs from the history.
    """

    def __init__(self, main: Variational, equations: CellEquations, mesh: Mesh) -> None:
        is_read = _history_read(equations, mesh)
        self.kept = np.asarray(is_read.any(axis=0))
        self.is_read = is_read[:, self.kept].repeat(POINTS, axis=1)
        scaling = np.broadcast_to(_history_scaling(main, equations, mesh), is_read.shape)
        self.scaling = scaling[:, self.kept].repeat(POINTS, axis=1)

    def last_cells(self, states: np.ndarray, points: np.ndarray, cells: int) -> np.ndarray:
        """Turn states into the last so many cells of their histories, with zeros where not kept.

        The states have the shape (operators, phases, count, size). Each operator is of one point.
        """
        is_kept = self.kept[-cells:].repeat(POINTS)
        tail = slice(-np.count_nonzero(is_kept), None)
        histories = np.zeros((*states.shape[:-1], len(is_kept)), states.dtype)
        histories[..., is_kept] = states[..., tail] / self.scaling[points, None, None, tail]
        return histories
