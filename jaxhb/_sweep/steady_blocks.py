"""Steady states of a small system, a block of points at a time.

Each takes microseconds, far less than a job of its own would cost. A row of a block takes one step
from a solved *origin* to its target parameters, and then finds its leading roots. A quick search
for the roots comes first, and a thorough one for the rows that it leaves in doubt. A row that still
fails is left to the walks and to `assess`.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple, cast

import jax
import numpy as np

from .._continuation.walk import FACTORISATIONS, Path, Waypoint, checked_step
from .._discretisation.basis import Constant
from .._discretisation.equations import Variational
from .._discretisation.metric import Metric
from .._discretisation.point import Point
from .._newton.evaluators import solves_batches_on_host
from .._newton.step import Trial
from .._numerics.arrays import Flag, NDArray, Scalar, is_staged, map_rows
from .._numerics.batching import even_parts, joined, map_stacked, stacked_rows, taken
from .._numerics.host_batch import count_of, row_by_row
from .._numerics.jobs import Call, Job, Program
from .._reporting.status import RESULTS
from .._spectra.roots.leading_root import LeadingRoot, LeadingRootBudget, leading_root
from .._spectra.roots.small_determinant import SmallDeterminant
from .leading import is_small, row_by_modes
from .table import Row

ROWS = 256  # of every block
_QUICK_SEARCH = LeadingRootBudget(roots=4, iterations=6, samples=32)
_THOROUGH_SEARCH = LeadingRootBudget(roots=20, iterations=8, samples=192)
_FEW_ROWS = 24  # so many rows cost less one by one than a call of the thorough search does
_HOST_BYTES = 2**26  # for the rows that NumPy takes at once


class Origins(NamedTuple):
    """The origins are the solved states that steps start from, stacked along a first axis."""

    point: Point
    tangents: Point
    orientation: Scalar


class _Block(NamedTuple):
    """A block has `ROWS` rows, each with its origin and the parameters that it is to reach."""

    origins: Origins
    targets: NDArray
    is_wanted: NDArray  # NumPy skips the other rows, whose results then mean nothing


def applies(path: Path) -> bool:
    """Tell whether the steady states of this system can be settled in blocks."""
    return is_small(path.system)


def origins_of(solved: list[Waypoint]) -> Origins:
    return stacked_rows([Origins(one.point, one.tangents, one.orientation) for one in solved])


def split(origins: Origins, origin_indices: np.ndarray, targets: np.ndarray) -> list[tuple]:
    """Cut some targets, each with the index of its origin, into the inputs of `settle`.

    The last block is filled up with repeated rows, which are not wanted.
    """
    total = len(origin_indices)
    block_count = math.ceil(total / ROWS)
    rows_of_blocks = np.resize(np.arange(total), (block_count, ROWS))
    wanted_counts = np.minimum(total - ROWS * np.arange(block_count), ROWS)
    return [
        (_Block(taken(origins, origin_indices[rows]), targets[rows], np.arange(ROWS) < count),)
        for rows, count in zip(rows_of_blocks, wanted_counts, strict=True)
    ]


def join(blocks: Iterable[tuple[Row, NDArray]], count: int) -> tuple[Row, np.ndarray]:
    """Join the results of `settle` for `count` targets.

    Returns:
        The stacked rows of the targets that are settled, and a flag for each target that is.
    """
    rows, is_settled = jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *blocks)
    return {name: column[is_settled] for name, column in rows.items()}, is_settled


def _solve_row(
    path: Path, origin: Origins, target: NDArray, search: LeadingRootBudget
) -> tuple[Row, Flag, Flag]:
    """Step from one origin to the target parameters, and search for the leading roots there.

    Returns:
        The row, whether the state was found on the origin's branch, and whether its roots were too.
    """
    trial = Trial(
        origin=origin.point,
        directions=origin.tangents,
        lengths=target - origin.point.parameter_values,
        metric=Metric(scale=path.first_scale),
        held_at=target,
        factorisations=FACTORISATIONS,
    )
    end = checked_step(path, trial, origin.point.basis)
    is_on_branch = end.continuous & ~end.may_have_crossed(origin.orientation)
    is_found = cast(Flag, (end.code == RESULTS.successful) & is_on_branch)

    def of_mode(equation: Variational, mode: NDArray) -> LeadingRoot:
        return leading_root(SmallDeterminant(equation, mode), search)

    def of_modes(equation: Variational, modes: NDArray) -> LeadingRoot:
        if is_staged():
            return jax.vmap(of_mode, (None, 0))(equation, modes)
        return map_rows(of_mode, equation, modes)

    row, has_roots = row_by_modes(path, end, of_modes)
    return row, is_found, is_found & has_roots


def _solve_block(
    path: Path, block: _Block, search: LeadingRootBudget
) -> tuple[Row, NDArray, NDArray]:
    """Apply `_solve_row` to each row of a block, in a compiled program or in NumPy."""

    def solve(row: _Block) -> tuple[Row, Flag, Flag]:
        return _solve_row(path, row.origins, row.targets, search)

    if is_staged():
        return jax.vmap(solve)(block)  # type: ignore[return-value]
    if count_of(block):  # several blocks have come as a batch, but each is a batch in itself
        return row_by_row(lambda single: _solve_block(path, single, search), block)
    most_rows = max(int(ROWS * _HOST_BYTES / _bytes_needed(path, search)), 1)
    parts = even_parts(np.flatnonzero(block.is_wanted), most_rows)  # type: ignore[arg-type]
    solved = joined([map_stacked(solve, taken(block, part)) for part in parts])
    # The wanted rows go back to their places. Each of the others repeats one of them.
    return taken(solved, np.cumsum(block.is_wanted) - 1)


def _bytes_needed(path: Path, search: LeadingRootBudget) -> float:
    """Estimate a block's memory, from the entries that each sample of each determinant takes."""
    system = path.system
    entries = (len(system.graph) + 2) * system.dim**2 + search.roots
    return 32.0 * ROWS * len(system.symmetry.subspaces) * search.samples * entries


def _suits_host(path: Path, _: LeadingRootBudget) -> bool:
    return solves_batches_on_host(path, Constant())


def _program(search: LeadingRootBudget) -> Program:
    return Program(_solve_block, search, _bytes_needed, _suits_host)


def quick_program() -> Program:
    """Return the program that every block goes through first."""
    return _program(_QUICK_SEARCH)


def settle(path: Path, block: _Block) -> Job[tuple[Row, NDArray]]:
    """Solve a block, and return its stacked rows with a flag for each that is settled."""
    [(rows, is_found, is_settled)] = yield Call(quick_program(), [block])
    lacks_roots = block.is_wanted & is_found & ~is_settled
    # A short block leaves a few such rows to a job each. Only the last block is short, so that
    # costs little in all.
    most_left = 0 if block.is_wanted.all() else _FEW_ROWS
    if lacks_roots.sum() > most_left:
        retry = block._replace(is_wanted=lacks_roots)
        [(new_rows, _, is_now_settled)] = yield Call(_program(_THOROUGH_SEARCH), [retry])
        # The transposes put the block's axis last, where the flags broadcast along it.
        rows = {name: np.where(is_settled, rows[name].T, new_rows[name].T).T for name in rows}
        is_settled = is_settled | (lacks_roots & is_now_settled)
    return rows, is_settled
