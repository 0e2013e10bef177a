"""The static sizes of the stability solver: a first choice, and how they grow."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from .._balance import fourier
from .._balance.solutions import Base, Extent
from .._krylov import CHUNK
from .._model.checks import check_memory, memory_limit
from .._model.system import DelaySystem
from .._status import RESULTS
from .cells import POINTS
from .monodromy import Mesh
from .solver import RADIANS_PER_CELL, Exponents, Sizes, families_at_once, solve_exponents
from .symmetry import Symmetry

MAX_CAPACITY = 2048
MAX_CELLS = 8192
_HARMONICS_PER_CELL = 4  # at which cells and harmonics err about equally
# An orbit with fewer gets the cells for this many: they cost less than compiling a second try.
FEWEST_HARMONICS = 64
_FEW_PHASES = 8


def _round_up(value: float, multiple: int) -> int:
    return multiple * math.ceil(value / multiple)


def choose_sizes(
    system: DelaySystem, harmonics: float, reach: float, radians: float, count: int
) -> Sizes:
    """For delays of up to `reach` periods, and perturbations that turn through `radians`."""
    phases, components = Symmetry.of(system.wiring).phases, math.prod(system.shape)
    cells = max(8, math.ceil(harmonics / _HARMONICS_PER_CELL))
    while cells * RADIANS_PER_CELL < radians and cells < MAX_CELLS:
        cells *= 2
    cells = _round_up(cells, phases)
    # One vector finds one copy of an eigenvalue, and small systems seldom repeat one.
    block = 1 if components <= 2 else 3
    # A long delay crowds the multipliers, and so does each weakly coupled node.
    steps = 14 + 6 * min(reach, 16) + 2 * count
    steps = (steps + (phases - 1) * (4 + min(reach, 16) + 2 * count)) * (block + 1) / 2
    steps += min(2 * system.wiring.nodes, 160) + 8
    capacity = _round_up(min(steps, MAX_CAPACITY), 2 * CHUNK)
    history = max(math.ceil(reach * cells), 2 * cells // phases * (phases > 1))
    return Sizes(Mesh(cells, history), max(capacity, 2 * CHUNK), block, count)


def spare_reach(system: DelaySystem) -> float:
    """On a small system a longer history costs little, and saves a compilation for each delay."""
    few = system.wiring.nodes == 1 and Symmetry.of(system.wiring).phases <= _FEW_PHASES
    return 2.0 * few


def sizes_for(
    system: DelaySystem,
    base: Base,
    extent: Extent,
    count: int,
    slack: float = 1.0,
    fewest: int = FEWEST_HARMONICS,
) -> Sizes:
    """`slack` is the factor by which delays may outgrow those that `extent` was taken from."""
    reach = extent.full_reach if len(system.wiring.sources) > extent.taps else extent.reach
    if base.cycle.steady:
        return choose_sizes(system, 0, 1.0, slack * extent.radians, count)
    harmonics = fourier.harmonics_of(base.cycle.samples)
    if system.wiring.nodes > 1:
        # Several nodes get fewer harmonics for the same `tol`, and need no fewer cells.
        return choose_sizes(system, 4 / 3 * harmonics, slack * reach, extent.radians, count)
    reach, harmonics = max(slack * reach, spare_reach(system)), max(harmonics, fewest)
    return choose_sizes(system, harmonics, reach, extent.radians, count)


def bytes_needed(system: DelaySystem, sizes: Sizes) -> float:
    """An upper estimate for one orbit."""
    nodes, dim = system.shape
    symmetry, taps = Symmetry.of(system.wiring), len(system.wiring.sources)
    per_cell = 4 * nodes * (dim * POINTS) ** 2 + (12 * taps + nodes * POINTS) * dim**2 * POINTS
    basis = (2 * sizes.capacity + 4 * sizes.count * symmetry.phases) * sizes.state_size(system)
    number = 8 if system.wiring.mirrored or symmetry.families == 1 else 16
    number *= families_at_once(system, sizes)
    return number * float(sizes.mesh.cells * per_cell + 2 * basis + 16 * sizes.capacity**2)


def check_size(system: DelaySystem, sizes: Sizes) -> None:
    cure = "Ask for fewer exponents or a looser `tol`, or shorten the longest delay."
    check_memory(bytes_needed(system, sizes), "The stability analysis", cure)


def fits(system: DelaySystem, sizes: Sizes) -> bool:
    within = sizes.capacity <= MAX_CAPACITY and sizes.mesh.cells <= MAX_CELLS
    return within and bytes_needed(system, sizes) <= memory_limit()


def finer(sizes: Sizes) -> Sizes:
    return dataclasses.replace(sizes, mesh=Mesh(2 * sizes.mesh.cells, 2 * sizes.mesh.history))


def _most_copies(found: Exponents) -> int:
    """The greatest multiplicity among a mode's exponents, counting a trivial one."""
    values = np.pad(found.values, ((0, 0), (0, 1)))
    with np.errstate(invalid="ignore"):
        distances = np.abs(found.values[:, :, None] - values[:, None, :])
    return int((distances <= np.minimum(found.errors, 1e-7)[..., None]).sum(axis=2).max())


def enlarged(system: DelaySystem, sizes: Sizes, found: Exponents) -> Sizes | None:
    """Larger sizes if the Krylov iteration lacked room, and otherwise `None`."""
    larger = sizes
    if found.code == RESULTS.delay_too_long:
        larger = dataclasses.replace(sizes, mesh=Mesh(sizes.mesh.cells, 2 * sizes.mesh.history))
    elif not found.converged and np.max(found.steps) >= sizes.capacity - 2 * sizes.block:
        larger = dataclasses.replace(sizes, capacity=min(2 * sizes.capacity, MAX_CAPACITY))
    elif found.doubled:
        larger = dataclasses.replace(sizes, block=3, capacity=2 * sizes.capacity)
    elif 1 < sizes.block <= min(sizes.count, _most_copies(found)):
        # Every vector of the block found a copy, so there may be more.
        capacity = _round_up(sizes.capacity * (sizes.count + 1) / sizes.block, CHUNK)
        larger = dataclasses.replace(sizes, block=sizes.count + 1, capacity=capacity)
    return larger if larger != sizes and fits(system, larger) else None


def first_check(system: DelaySystem, need: int) -> int:
    """The Krylov dimension below which convergence is too unlikely to be worth a test."""
    phases = Symmetry.of(system.wiring).phases
    return 6 + 2 * phases * (1 + need) + min(system.wiring.nodes - 1, 48)


def run(
    system: DelaySystem,
    base: Base,
    sizes: Sizes,
    tol: float,
    need: int,
    first: Any,
    with_vectors: bool = False,
) -> tuple[Exponents, Sizes]:
    """`solve_exponents` in NumPy, with as much room for the Krylov iteration as it takes."""
    check_size(system, sizes)
    first = first * np.ones(len(Symmetry.of(system.wiring).computed), int)
    while True:
        found = jax.device_get(
            solve_exponents(
                system, base, sizes, tol, np.int64(need), first, with_vectors=with_vectors
            )
        )
        if (larger := enlarged(system, sizes, found)) is None:
            return found, sizes
        sizes, first = larger, found.steps
