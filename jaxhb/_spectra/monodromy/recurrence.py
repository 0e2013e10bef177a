"""The monodromy operator of a small system, as a recurrence from cell to cell.

    y_n = (all that the slots of cell n read, side by side) @ matrix_n

`cell_equations.py` has the equations from which this comes. The inverse of their left side is
multiplied into the matrices beforehand, so that a cell takes one gather and one product. Many
operators share those two calls, and with them Python's cost.

An *operator* is one equation in one invariant subspace. Those of one equation share its matrices
wherever they can, and are then the *rows* of one *group*. Otherwise each is a group of one row.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.arnoldi import Stack, for_blocks, start_vectors
from ..._numerics.arrays import NDArray
from ..._numerics.batching import taken
from .cell_equations import CellEquations
from .cells import POINTS
from .operator import operator_power
from .state_layout import StateLayout

# The index of a row of zeros, which is read by a slot of age 0 and by one that only pads a node.
_NOTHING = -1


class _Groups(NamedTuple):
    """The groups hold the recurrence's arrays. Each node has as many slots as the busiest."""

    # What each slot reads, as an index into the (history + cells) * nodes * dim of a trajectory.
    places: np.ndarray  # (groups, cells, nodes, slots)
    matrices: np.ndarray  # (groups, cells, nodes, slots * POINTS, dim * POINTS)
    characters: np.ndarray | None  # (groups, nodes, rows, slots), unless the matrices hold them
    inverses: np.ndarray | None  # (groups, cells, size, size), unless the matrices hold them

    @classmethod
    def of(cls, equations: CellEquations, subspaces: np.ndarray, history: int) -> "_Groups":
        """Build the groups for subspaces of the shape (equations, subspaces of each)."""
        cells, nodes, dim = equations.shape
        slots, is_padding = _slots_by_node(equations.targets, nodes)
        characters = equations.characters(subspaces)
        characters_of_rows = None
        if equations.shares_matrices(characters):
            matrices = equations.reads.matrices[:, None]
            if (characters != 1).any() or subspaces.shape[1] > 1:
                characters_of_rows = characters[..., slots].swapaxes(1, 2)
        else:
            matrices = equations.slot_matrices(characters)
        is_shared = equations.shares_inverses(characters)
        inverses = equations.inverses(matrices[:, :1] if is_shared else matrices)

        if nodes > 1:
            matrices = matrices.take(slots, axis=3)
        matrices = matrices.reshape(*matrices.shape[:3], nodes, -1, dim * POINTS)
        copies = matrices.shape[1]
        separate_inverses = None
        if equations.joins_nodes:  # the product with the inverse would be dense
            separate_inverses = inverses[:, :, :, 0].repeat(copies // inverses.shape[1], axis=1)
            separate_inverses = _merged(separate_inverses).astype(characters.dtype, copy=False)
        else:
            matrices = matrices @ inverses

        ages = equations.ages[..., slots]
        cells_read = history + np.arange(cells)[:, None, None] - ages
        places = cells_read * nodes * dim + equations.sources[slots]
        places = np.where((ages == 0) | is_padding, _NOTHING, places)
        return cls(
            places=places.repeat(copies, axis=0),
            matrices=_merged(matrices).astype(characters.dtype, copy=False),
            characters=characters_of_rows,
            inverses=separate_inverses,
        )

    @property
    def rows(self) -> int:
        """Each group has so many rows."""
        return 1 if self.characters is None else self.characters.shape[2]

    def only(self, rows: np.ndarray) -> tuple["_Groups", np.ndarray]:
        """Keep as few groups and rows as hold the given rows, and return their new indices too."""
        group_of, row_within = np.divmod(rows, self.rows)
        groups, group_of = np.unique(group_of, return_inverse=True)
        kept = self if len(groups) == len(self.places) else taken(self, groups)
        if kept.characters is None:
            return kept, group_of
        is_kept = np.zeros((len(groups), self.rows), bool)
        is_kept[group_of, row_within] = True
        new_rows = is_kept.cumsum(axis=1) - 1
        width = new_rows.max() + 1
        old_rows = np.argsort(~is_kept, axis=1, stable=True)[:, :width]
        characters = np.take_along_axis(kept.characters, old_rows[:, None, :, None], axis=2)
        indices = group_of * width + new_rows[group_of, row_within]
        return kept._replace(characters=characters), indices


def _merged(array: np.ndarray) -> np.ndarray:
    """Merge the first two axes."""
    return array.reshape(-1, *array.shape[2:])


def _slots_by_node(targets: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """List the slots of each node in a row of its own, and mark those that only pad their row."""
    is_target = targets == np.arange(nodes)[:, None]
    counts = is_target.sum(axis=1)
    slots = np.argsort(~is_target, axis=1, stable=True)[:, : counts.max()]
    return slots, np.arange(counts.max()) >= counts[:, None]


def _for_each_cell(array: np.ndarray | None, cells: int) -> list:
    """List an array's entries along its second axis, of which a single one serves all cells."""
    entries = [None] if array is None else list(array.swapaxes(0, 1))
    return entries * (cells // len(entries))


class _Trajectories:
    """The trajectories hold y for each row of some groups: a history, and then a subperiod.

    Attributes:
        values: The values of y, as (groups * rows, (history + cells) * nodes * dim, POINTS).
    """

    def __init__(self, groups: _Groups, history: int) -> None:
        count, cells, nodes, slots = groups.places.shape
        rows = groups.rows
        dtype = groups.matrices.dtype
        node_size = groups.matrices.shape[-1]
        length = (history + cells) * nodes * node_size // POINTS
        self._flat = np.zeros((count * rows * length + 1, POINTS), dtype)  # `_NOTHING` is last
        self.values = self._flat[:-1].reshape(count * rows, length, POINTS)

        places = groups.places.swapaxes(0, 1)[:, :, :, None]
        starts = length * np.arange(count * rows).reshape(count, 1, rows, 1)
        indices = np.where(places == _NOTHING, len(self._flat) - 1, starts + places)
        self._read = np.empty((count, nodes, rows, slots, POINTS), dtype)
        self._characters = None
        if groups.characters is not None:  # a product is much slower if it must broadcast
            self._characters = groups.characters[..., None].repeat(POINTS, axis=-1)
        by_cell = self.values.reshape(count, rows, -1, nodes, node_size)[:, :, history:]
        # These are the arguments of each cell's calls. Slicing would cost as much as the calls.
        self._cells = list(
            zip(
                np.ascontiguousarray(indices),
                _for_each_cell(groups.matrices, cells),
                by_cell.transpose(2, 0, 3, 1, 4),
                _for_each_cell(groups.inverses, cells),
                strict=True,
            )
        )

    def advance(self) -> None:
        """Fill in the subperiod from the history."""
        read = self._read
        count, nodes, rows, _, _ = read.shape
        side_by_side = read.reshape(count, nodes, rows, -1)
        for indices, matrices, new_cell, inverses in self._cells:
            self._flat.take(indices, axis=0, out=read, mode="clip")
            if self._characters is not None:
                read *= self._characters
            np.matmul(side_by_side, matrices, out=new_cell)
            if inverses is not None:
                all_nodes = new_cell.swapaxes(1, 2).reshape(count, rows, -1)  # a view
                all_nodes[...] = all_nodes @ inverses


class Recurrence:
    """A recurrence is a stack of operators, as `iteration.Operators` describes it.

    `subspaces` has a row for each point, with the subspaces in which that point is wanted. Each
    subspace has its main operator and then its check. The `histories` hold only their last
    `vector_cells` cells.

    Attributes:
        points: For each operator, its point of the batch.
    """

    together = 2

    def __init__(
        self,
        equations: CellEquations,
        layout: StateLayout,
        subspaces: np.ndarray,
        vector_cells: int,
    ) -> None:
        self._vector_cells = vector_cells
        self.graph = equations.graph
        self._schemes = equations.schemes
        self.shape = equations.shape
        point_count, subspace_count = subspaces.shape
        self.subspaces: NDArray = subspaces.repeat(2)
        self.may_be_first = subspaces.repeat(2) == 0
        of_pair = [scheme.inflow[0] for scheme in equations.schemes]
        self.at_cell_end: NDArray = np.tile(of_pair, (subspaces.size, 1))
        self.points = np.arange(point_count).repeat(2 * subspace_count)
        self._layout = layout
        history = len(layout.kept)
        self._groups = _Groups.of(equations, subspaces.repeat(2, axis=0), history)
        # The groups' rows are in order of equation, whereas the operators come in pairs.
        rows = np.arange(len(self.points)).reshape(point_count, 2, subspace_count)
        self._row_of_operator = rows.swapaxes(1, 2).ravel()

        # The next state is the history one subperiod later, with the nodes of a wave renumbered.
        cells, nodes, dim = self.shape
        places = np.arange((history + cells) * nodes * dim).reshape(-1, nodes, dim)
        renumbering = 1 if self.graph.symmetry.phases > 1 else 0
        self._state_places = places[:history][layout.kept]
        self._next_state_places = np.roll(places[cells:], renumbering, axis=1)[layout.kept]

    def selected(self, operators: np.ndarray) -> Stack:
        """Return the function that applies these operators, raised to the `operator_power`."""
        groups, rows = self._groups.only(self._row_of_operator[operators])
        trajectories = _Trajectories(groups, len(self._layout.kept))
        _, length, _ = trajectories.values.shape
        starts = length * rows[:, None]
        next_state_indices = starts + self._next_state_places
        values = trajectories.values.reshape(-1, POINTS)
        # NumPy moves one item of a whole cell far faster than it moves a row of numbers.
        whole_cell = np.dtype((np.void, POINTS * values.itemsize))
        state_indices = (starts + self._state_places).ravel()

        points = self.points[operators]
        inverse_scaling = 1 / self._layout.scaling[points]
        scaling_of_read = (self._layout.scaling * self._layout.is_read)[points]

        def apply(states: np.ndarray) -> np.ndarray:
            states = states * inverse_scaling
            for _ in range(operator_power(self.graph)):
                values.view(whole_cell).put(state_indices, states.view(whole_cell))
                trajectories.advance()
                states = self._projected(values.take(next_state_indices, axis=0), operators)
            states *= scaling_of_read
            return states

        return for_blocks(apply)

    def start_states(self, block: int) -> np.ndarray:
        """Return a block of start vectors for each operator, on the history its point reads."""
        is_read = self._layout.is_read
        point_count, size = is_read.shape
        # Each point takes the same numbers that it would take alone, whatever else is in its batch.
        counts = is_read.cumsum(axis=1)[:, None]
        places = np.arange(block)[:, None] * counts[..., -1:] + counts - 1
        pair = [
            np.take(start_vectors(block, size, seed, np), places)
            * (is_read * np.resize(scheme.used, size))[:, None]
            for seed, scheme in enumerate(self._schemes)
        ]
        subspace_count = len(self.points) // (2 * point_count)
        states = np.stack(pair, axis=1).repeat(subspace_count, axis=0)
        return _merged(states).astype(self._groups.matrices.dtype, copy=False)

    def histories(self, states: NDArray) -> NDArray:
        return self._layout.last_cells(np.asarray(states), self.points, self._vector_cells)

    def following_cells(self, state: np.ndarray) -> np.ndarray:
        """Return y in the subperiod after an unscaled state of the first operator.

        The shape is (cells, nodes, dim, POINTS).
        """
        history = len(self._layout.kept)
        first, _ = self._groups.only(np.zeros(1, int))
        trajectories = _Trajectories(first, history)
        trajectory = trajectories.values[0]
        trajectory[self._state_places] = state.reshape(-1, POINTS)
        trajectories.advance()
        _, nodes, dim = self.shape
        return trajectory.reshape(-1, nodes, dim, POINTS)[history:]

    def _projected(self, states: np.ndarray, operators: np.ndarray) -> np.ndarray:
        """Flatten states of the shape (operators, size, POINTS), each projected onto its subspace.

        Only clusters need the projection, since their modes all live on the unreduced system.
        """
        symmetry = self.graph.symmetry
        if self.graph.nodes > 1 and symmetry.phases == 1 and symmetry.modes > 1:
            kept = self._layout.kept
            places = (kept.cumsum() - 1).reshape(kept.shape).swapaxes(0, 1)[:, kept[:, 0]]
            by_node = np.moveaxis(states[:, places], 0, -1)
            projected = symmetry.project(self.subspaces[operators], by_node)
            states[:, places] = np.moveaxis(np.asarray(projected), -1, 0)
        return states.reshape(len(states), -1)
