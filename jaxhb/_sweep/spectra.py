"""The solutions of a sweep that wait for their spectra, which are computed behind the walks.

Solutions whose spectra have equal `Sizes` wait until they fill a batch. The batches then run on the
workers while the sweep walks on, and their rows are written to the table as they come back.

In a dense grid, most points lie one short step from a solved point that *owns* them. Those are
*settled* here in blocks, solution and spectrum together, and need no walk.
"""

import collections
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._continuation.walk import Path, Waypoint, checked_step
from .._discretisation.basis import Basis
from .._newton.adaptive import step_program
from .._newton.hints import SizeHints
from .._numerics.batching import even_parts, grouped
from .._numerics.jobs import Pending, Program, Scheduler
from . import orbit_blocks, steady_blocks
from .assess import assess, sizes_in, spectrum_program
from .grid import Grid
from .table import Row, Table

Solved = dict[int, Waypoint]  # solutions, by their points of the grid
Owned = Callable[[int], np.ndarray]  # from a solved point to the points that may be settled from it


class QueueRules(NamedTuple):
    """The queue rules are the thresholds of a `SpectrumQueue`."""

    # One spectrum is tried in so many batches. One that needs more is rare enough to solve alone.
    most_batches: int = 3
    # So many batches of spectra may be out for each worker, before the walks wait for them.
    backlog: int = 4
    # One task may settle so many orbits, even if a batch holds fewer.
    least_block: int = 64
    # An orbit settles the points in its reach only if it owns so many. For fewer, walks from nearer
    # origins cost less.
    fewest_in_reach: int = 16
    # In a batch, an orbit whose basis is not even needs many equal cells. That beats taking it
    # alone, on graded cells, only if the grid has so many points, and a batch so many rows.
    uneven_points: int = 512
    uneven_rows: int = 32


class _Kind(NamedTuple):
    """A kind is all that decides which programs a solution needs."""

    size: Basis  # the even basis with as many samples
    basis_type: type[Basis]
    hints: SizeHints


class _Plan(NamedTuple):
    """A plan says how the spectra of one kind of solution are computed."""

    program: Program  # whose `size` holds their first sizes
    most_batches: int  # in which one spectrum is tried; 0 if each goes alone


class _Task(NamedTuple):
    """A task is some work that is out with the workers, with the points that it is for."""

    points: np.ndarray
    future: Pending


class SpectrumQueue:
    """A spectrum queue takes the solutions of one sheet, and fills in their rows of its table.

    `on_progress` is told how many more points are done. `waiting` holds the solutions that have
    been added and have no row yet.
    """

    def __init__(
        self,
        path: Path,
        grid: Grid,
        table: Table,
        workers: Scheduler,
        on_progress: Callable[[int], None],
        rules: QueueRules,
    ) -> None:
        self.path = path
        self.grid = grid
        self.table = table
        self.workers = workers
        self.on_progress = on_progress
        self.rules = rules
        self.waiting: Solved = {}
        self._unsent: dict[_Plan, list[int]] = collections.defaultdict(list)
        self._plans: dict[_Kind, _Plan] = {}
        self._sent: collections.deque[_Task] = collections.deque()

    def add(self, solved: Solved, owned: Owned) -> list[int]:
        """Queue these solutions, and settle the owned points that one step from them reaches.

        Returns:
            The points that need no more walks: those of `solved`, and those that were settled.
        """
        settled = []
        if not self.table.steady:
            settled = self._settle_orbits(solved, owned)
        elif solved and steady_blocks.applies(self.path):
            settled = self._settle_states(solved, owned)
        for point, solution in solved.items():
            if not self.table.done[point] and point not in self.waiting:
                self.waiting[point] = solution
                self._unsent[self._plan_for(solution)].append(point)
        self._collect(self.rules.backlog * self.workers.count)
        return [*solved, *settled]

    def send(self, everything: bool = False) -> None:
        """Send the workers the spectra that fill a batch, or else `everything` that waits."""
        for (program, most_batches), unsent in self._unsent.items():
            size = self.workers.batch(program)
            if everything:  # shorter batches, so that every worker gets some
                size = min(size, math.ceil(len(unsent) / self.workers.count))
            while unsent and (everything or len(unsent) >= size):
                points = unsent[:size]
                del unsent[:size]
                inputs = [(self.waiting[point], program.size, most_batches) for point in points]
                self._sent.append(_Task(np.array(points), self.workers.submit(assess, inputs)))

    def finish(self) -> None:
        """Send all the spectra that are left, and wait until every row is in the table."""
        self.send(everything=True)
        self._collect(0)

    def _collect(self, backlog: int) -> None:
        """Record the batches that are ready, and wait until at most `backlog` are still out."""
        while self._sent and (len(self._sent) > backlog or self._sent[0].future.done()):
            points, future = self._sent.popleft()
            for point, outcome in zip(points.tolist(), future.result(), strict=True):
                self.table.record(point, outcome)
                del self.waiting[point]
                self.on_progress(1)
        self.on_progress(0)  # a checkpoint may be due even if no point is new

    def _kind(self, solution: Waypoint) -> _Kind:
        basis = solution.point.basis
        return _Kind(basis.even, type(basis), SizeHints.of(solution, self.path.system))

    def _plan_for(self, solution: Waypoint) -> _Plan:
        kind = self._kind(solution)
        if kind not in self._plans:
            basis = solution.point.basis
            program = spectrum_program(sizes_in(self.path.system, basis, kind.hints), basis)
            is_batched = basis.is_even or self._repays_equal_cells(program, basis)
            self._plans[kind] = _Plan(program, self.rules.most_batches if is_batched else 0)
        return self._plans[kind]

    def _repays_equal_cells(self, program: Program, basis: Basis) -> bool:
        """Tell whether orbits in uneven bases like this one are best taken in batches.

        Equal cells never follow the jumps of a forcing. Only an accelerator's batches are long.
        """
        if basis.has_breaks or self.grid.size < self.rules.uneven_points:
            return False
        return self.workers.batch(program) >= self.rules.uneven_rows

    def _starts_blocks(self, orbit: Waypoint) -> bool:
        """Tell whether the points near an orbit may be settled from it."""
        if orbit.code:
            return False
        return orbit.point.basis.is_even or self._plan_for(orbit).most_batches > 0

    def _settle_orbits(self, solved: Solved, owned: Owned) -> list[int]:
        """Settle the owned points that one step from these orbits reaches, and list them."""
        in_reach = {
            owner: self._points_in_reach(owner, orbit, owned(owner))
            for owner, orbit in solved.items()
            if self._starts_blocks(orbit)
        }
        owners = [owner for owner in in_reach if len(in_reach[owner]) >= self.rules.fewest_in_reach]
        tasks = []
        for group in grouped(owners, lambda owner: self._kind(solved[owner])):
            tasks += self._submit_orbit_blocks(solved, {owner: in_reach[owner] for owner in group})
        settled = []
        for points, future in tasks:
            (parts,) = future.result()  # each task has one job
            for places, rows in parts:
                settled += self._record(points[places], rows)
        return settled

    def _points_in_reach(self, owner: int, orbit: Waypoint, points: np.ndarray) -> np.ndarray:
        """Select the points, other than the owner, that are not done and are near its orbit."""
        points = points[~self.table.done[points] & (points != owner)]
        return points[orbit_blocks.is_in_reach(orbit, self.grid.parameters_at(points))]

    def _submit_orbit_blocks(self, solved: Solved, in_reach: dict[int, np.ndarray]) -> list[_Task]:
        """Cut the points in reach of some orbits of one kind into blocks, and start each block."""
        points = np.concatenate(list(in_reach.values()))
        owners = np.repeat(list(in_reach), list(map(len, in_reach.values())))  # of each point
        typical = solved[next(iter(in_reach))]
        hints = self._kind(typical).hints
        batch = self.workers.batch(step_program(typical.point, checked_step))
        tasks = []
        for part in even_parts(range(len(points)), max(batch, self.rules.least_block)):
            block_owners, origin_indices = np.unique(owners[part], return_inverse=True)
            origins = [solved[owner] for owner in block_owners]
            targets = self.grid.parameters_at(points[part])
            inputs = [(origins, origin_indices, targets, hints)]
            tasks.append(_Task(points[part], self.workers.submit(orbit_blocks.settle, inputs)))
        return tasks

    def _settle_states(self, solved: Solved, owned: Owned) -> list[int]:
        """Step from these steady states to all the points that they own, and list those settled."""
        groups = [points[~self.table.done[points]] for points in map(owned, solved)]
        points = np.concatenate(groups)
        origin_indices = np.repeat(np.arange(len(groups)), list(map(len, groups)))
        origins = steady_blocks.origins_of(list(solved.values()))
        blocks_at_once = self.workers.count * self.workers.batch(steady_blocks.quick_program())
        points_at_once = blocks_at_once * steady_blocks.ROWS
        settled = []
        for first in range(0, len(points), points_at_once):
            part = slice(first, first + points_at_once)
            targets = self.grid.parameters_at(points[part])
            inputs = steady_blocks.split(origins, origin_indices[part], targets)
            blocks = self.workers.map(steady_blocks.settle, inputs)
            rows, is_settled = steady_blocks.join(blocks, len(targets))
            settled += self._record(points[part][is_settled], rows)
        return settled

    def _record(self, points: np.ndarray, rows: Row) -> list[int]:
        """Write the stacked rows of these points to the table, and list the points."""
        self.table.record_many(points, rows)
        self.on_progress(len(points))
        return points.tolist()
