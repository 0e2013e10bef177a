"""The one place that sizes a spectrum: a first choice, and how it grows.

The sizes are the cells in a period and in the history, the capacity of the Krylov basis, and the
number of vectors in a block of Arnoldi's method. Each new set of sizes may compile a program, so
they are rounded up to a few values. The formulas are rules of thumb, and `refinement.py` grows any
size that proves too small.

A *cell* is one interval of the time mesh. A symmetry's *phases* are the times in a period that the
solution repeats, up to a renumbering of its nodes. For a steady state, whose basis has no
harmonics, the "period" is its `time_scale`.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..._discretisation import components
from ..._discretisation.basis import FEWEST_HARMONICS, Basis, Fourier
from ..._model.system import DelaySystem
from ..._newton.hints import SizeHints
from ..._numerics.arnoldi import POWER_STEPS
from ..._numerics.gram_schmidt import CHUNK
from ..._reporting.status import RESULTS
from ..._runtime.machine import check_memory, memory_limit
from ..exponents import RADIANS_PER_CELL, Exponents, Sizes
from . import implicit
from .cells import POINTS
from .operator import Mesh
from .staged import subspaces_at_once

MAX_CAPACITY = 2048  # vectors in a Krylov basis
MAX_CELLS = 8192  # in a period
_LEAST_CELLS = 8  # in a period
_FEW_CELLS = 16  # in a batch, a mesh of at most this many cells may be doubled from the start
_HARMONICS_PER_CELL = 4  # at this ratio, cells and harmonics err about equally
_FEW_PHASES = 8  # a wave with more gets no spare history, and fewer Krylov steps per phase
_SPARE_HISTORY = 2.0  # periods: on a small system this costs little, and serves most delays
_BRANCH_HISTORIES = (0.25, 0.8, 2, 5, 12, 24, 48, 80)  # periods; each one compiles again
_LONG_DELAY = 16  # periods: a longer delay gets no more Krylov steps at first
_NEUTRAL_STEPS = 24  # Krylov steps until an exponent stands out from a neutral equation's fast ones
_BLOCK = 3  # vectors, where one will not do. Each finds one copy of a repeated eigenvalue


class Margins(NamedTuple):
    """Margins add spare room to a first choice, which costs less than compiling a second try."""

    growth: float = 1.0  # the factor by which delays and rates may outgrow the hints
    # The factor on the cells of several nodes, which get fewer harmonics but need no fewer cells.
    network_cells: float = 4 / 3
    node_cells: float = 1.0  # the factor on the cells of one node
    least_harmonics: int = 64  # one node gets the cells for at least this many
    batched: bool = False  # whether many solutions share the sizes in one program


ALONE = Margins()
TRACED = Margins(growth=2.0)  # under `jit` nothing can be refined
BRANCH = Margins(node_cells=8 / 7)  # some point of a branch always needs more than most
SWEEP = Margins(least_harmonics=0, batched=True)


def _round_up(value: float, multiple: int) -> int:
    return multiple * math.ceil(value / multiple)


def history_along_branch(periods: float) -> float:
    """Round a delay, in periods, up to one of the few lengths of history that a branch uses."""
    for history in _BRANCH_HISTORIES:
        if history > 1.001 * periods:
            return history
    return math.ceil(1.01 * periods)


def _history_periods(
    system: DelaySystem, basis: Basis, hints: SizeHints, margins: Margins
) -> float:
    """Choose the length of the history, in periods."""
    nodes, _ = system.unreduced().shape
    # Edges that were left out as negligible, when the hints were taken, may have come back.
    has_new_terms = len(system.graph) > hints.terms
    delay = hints.possible_delay if has_new_terms else hints.delay
    periods = margins.growth * delay
    if not basis.harmonics:
        # The time scale of a steady state follows its delays, so only a kernel's tail is longer.
        return periods if system.layout.averages and delay > 1 else 1.0
    if nodes == 1 and system.symmetry.phases <= _FEW_PHASES:
        return max(periods, _SPARE_HISTORY)
    return periods


def _cells_in_period(system: DelaySystem, basis: Basis, hints: SizeHints, margins: Margins) -> int:
    """Choose enough cells for the solution's harmonics, and for the fastest perturbation."""
    nodes, _ = system.unreduced().shape
    radians = hints.radians
    harmonics = float(basis.harmonics)
    if not harmonics:
        radians *= margins.growth
    elif nodes > 1:
        harmonics *= margins.network_cells
    else:
        harmonics = max(margins.node_cells * harmonics, margins.least_harmonics)
    cells = max(_LEAST_CELLS, math.ceil(harmonics / _HARMONICS_PER_CELL))
    while cells * RADIANS_PER_CELL < radians and cells < MAX_CELLS:
        cells *= 2
    return _round_up(cells, system.symmetry.phases)


def _block_size(system: DelaySystem, basis: Basis) -> int:
    """Choose the vectors in a block, which is the most copies of an eigenvalue that are found."""
    nodes, dim = system.unreduced().shape
    is_orbit = bool(basis.harmonics)
    if is_orbit and system.layout.turns:
        return _BLOCK  # a continuous symmetry gives an orbit a second trivial multiplier
    if is_orbit and nodes * dim <= 2:
        return 1  # a small orbit seldom repeats a multiplier
    return min(nodes * dim, _BLOCK)  # a root has at most as many eigenvectors as components


def _krylov_capacity(system: DelaySystem, periods: float, count: int, block: int) -> int:
    """Estimate the Krylov dimension at which `count` exponents of each mode converge."""
    nodes, _ = system.unreduced().shape
    other_phases = system.symmetry.phases - 1
    # A long delay crowds the multipliers, and so does each phase and each weakly coupled node.
    delay = min(periods, _LONG_DELAY)
    steps = 14 + 6 * delay + 2 * count
    steps += other_phases * (2 + delay + count) + min(other_phases, _FEW_PHASES) * (2 + count)
    steps *= (block + 1) / 2
    if system.layout.slopes:  # delayed derivatives, which make an equation neutral
        steps += _NEUTRAL_STEPS
    for_nodes = min(2 * nodes, 160)
    return _round_up(min(steps + for_nodes + 8, MAX_CAPACITY), 2 * CHUNK)


def choose_sizes(
    system: DelaySystem, basis: Basis, hints: SizeHints, count: int, margins: Margins = ALONE
) -> Sizes:
    """Choose the first sizes for `count` exponents of each mode, about a solution in this basis."""
    nodes, _ = system.unreduced().shape
    phases = system.symmetry.phases
    periods = _history_periods(system, basis, hints, margins)
    cells = _cells_in_period(system, basis, hints, margins)
    history = math.ceil(periods * cells)
    if phases > 1:  # a wave's eigenvalues are read from two of its repeats in the history
        history = max(history, 2 * cells // phases)
    if system.layout.slopes:  # a derivative reads the cell before too
        history += 2
    block = _block_size(system, basis)
    capacity = _krylov_capacity(system, periods, count, block)
    sizes = Sizes(mesh=Mesh(cells, history), capacity=capacity, block=block, count=count)
    if margins.batched and nodes == 1:
        if basis.harmonics > FEWEST_HARMONICS and cells <= _FEW_CELLS:
            sizes = finer(sizes)  # so that the few points that need it share the program
        if block == 1 and history <= _SPARE_HISTORY * cells:
            # Unused room in the Krylov basis would be a third of the work, so it is halved.
            sizes = dataclasses.replace(sizes, capacity=capacity // (2 * CHUNK) * CHUNK)
    return sizes


def bytes_needed(system: DelaySystem, sizes: Sizes) -> float:
    """Return an upper estimate of the memory that the spectrum of one solution takes."""
    if components.applies(system):
        return implicit.bytes_needed(math.prod(system.shape), sizes)
    system = system.unreduced()
    nodes, dim = system.shape
    symmetry = system.symmetry
    terms = len(system.graph)

    # These count the numbers that one subspace holds, with room for temporary copies.
    inverses = 4 * nodes * (dim * POINTS) ** 2
    jacobians = (12 * terms + nodes * POINTS) * dim**2 * POINTS
    has_varying_lags = bool(system.layout.depth)
    stencils = 4 * terms * POINTS**3 if has_varying_lags else 0
    in_cells = sizes.mesh.cells * (inverses + jacobians + stencils)
    vectors = 2 * sizes.capacity + 4 * sizes.count * symmetry.phases
    in_vectors = 2 * vectors * sizes.state_size(system.graph, dim)
    in_hessenberg = 16 * sizes.capacity**2

    is_real = symmetry.real or len(symmetry.subspaces) == 1
    bytes_per_number = 8 if is_real else 16
    subspaces = subspaces_at_once(system.graph, dim, sizes)
    return bytes_per_number * subspaces * float(in_cells + in_vectors + in_hessenberg)


def check_size(system: DelaySystem, sizes: Sizes) -> None:
    """Refuse sizes that would take more than the memory limit."""
    cure = "Ask for fewer exponents or a looser `tol`, or shorten the longest delay."
    check_memory(bytes_needed(system, sizes), "The stability analysis", cure)


def fits(system: DelaySystem, sizes: Sizes) -> bool:
    """Tell whether the sizes are within their own limits, and within the memory limit."""
    is_allowed = sizes.capacity <= MAX_CAPACITY and sizes.mesh.cells <= MAX_CELLS
    return is_allowed and bytes_needed(system, sizes) <= memory_limit()


def finer(sizes: Sizes) -> Sizes:
    """Halve the width of the cells."""
    return dataclasses.replace(sizes, mesh=Mesh(2 * sizes.mesh.cells, 2 * sizes.mesh.history))


def for_basis(system: DelaySystem, sizes: Sizes, basis: Basis) -> Sizes:
    """Refine the mesh for a solution that has been refined to this basis.

    If the basis asks for no more cells than there are, their number is doubled all the same.
    """
    delay = sizes.mesh.history / sizes.mesh.cells
    hints = SizeHints(delay=delay, possible_delay=delay, radians=0)
    margins = Margins(network_cells=1, least_harmonics=0)
    mesh = choose_sizes(system, basis, hints, sizes.count, margins).mesh
    return dataclasses.replace(sizes, mesh=mesh) if mesh.cells > sizes.mesh.cells else finer(sizes)


def basis_on(mesh: Mesh) -> Basis:
    """Return the largest even basis of standard size for which a mesh has enough cells."""
    basis: Basis = Fourier.at_least()
    for larger in basis.refinements():
        if larger.harmonics <= _HARMONICS_PER_CELL * mesh.cells:
            basis = larger
    return basis


def for_more_exponents(sizes: Sizes) -> Sizes:
    """Double the number of exponents, and enlarge the Krylov basis for them."""
    return dataclasses.replace(sizes, count=2 * sizes.count, capacity=sizes.capacity + 4 * CHUNK)


def _most_copies(system: DelaySystem, exponents: Exponents) -> int:
    """Return the greatest multiplicity among a mode's exponents, counting the trivial ones."""
    is_listed = np.isfinite(exponents.values)
    may_be_zero = is_listed & (np.abs(exponents.values) <= exponents.errors)
    trivial = 1 + system.layout.turns
    copies_of_zero = may_be_zero.sum(axis=1) + trivial
    copies_of_listed = exponents.copies.sum(axis=2) * is_listed
    return int(max(copies_of_zero.max(), copies_of_listed.max()))


def enlarged(system: DelaySystem, sizes: Sizes, exponents: Exponents) -> Sizes | None:
    """Enlarge the history, the Krylov basis or its block, if the exponents show it was too small.

    The result is `None` if all had room enough, or if the larger sizes would not fit.
    """
    larger = sizes
    nearly_full = sizes.capacity - 2 * sizes.block
    if exponents.code == RESULTS.delay_too_long:
        larger = dataclasses.replace(sizes, mesh=Mesh(sizes.mesh.cells, 2 * sizes.mesh.history))
    elif not exponents.converged and np.max(exponents.steps) >= nearly_full:
        larger = dataclasses.replace(sizes, capacity=min(2 * sizes.capacity, MAX_CAPACITY))
    elif exponents.doubled:  # the trivial multiplier has a twin, which one vector cannot find
        larger = dataclasses.replace(sizes, block=_BLOCK, capacity=2 * sizes.capacity)
    elif 1 < sizes.block <= min(sizes.count, _most_copies(system, exponents)):
        # Every vector of the block found a copy, so there may be more.
        block = sizes.count + 1
        capacity = _round_up(sizes.capacity * block / sizes.block, CHUNK)
        larger = dataclasses.replace(sizes, block=block, capacity=capacity)
    return larger if larger != sizes and fits(system, larger) else None


def first_check(system: DelaySystem, need: int) -> np.ndarray:
    """Return, for each subspace, the Krylov dimension below which convergence is not worth a test.

    `need` is the number of exponents of each mode that must converge.
    """
    # The power steps stand in for nearly as many Arnoldi steps.
    steps = 7 - POWER_STEPS + (system.symmetry.phases + 1) * (1 + need)
    steps += min(system.unreduced().graph.nodes - 1, 48)
    if system.layout.slopes:
        steps += _NEUTRAL_STEPS
    return np.full(len(system.symmetry.subspaces), steps)
