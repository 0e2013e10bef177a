"""From a solved orbit to its row of the result: period, amplitude and stability."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._balance import adaptive, fourier
from .._balance.solutions import Base, Extent
from .._krylov import CHUNK
from .._model.system import DelaySystem
from .._stability import sizing
from .._stability.floquet import refined
from .._stability.solver import Exponents, Sizes, solve_exponents
from .._stability.spectrum import is_stable, leading_errors_of, leading_of
from .._status import RESULTS
from .batches import Call, Job, Program
from .plan import Plan
from .walk import Seed, solve_in_place

_COUNT = 2
_FEW_CELLS = 16
_REGROUPINGS = 3  # a point that needs more is rare enough to be solved alone
_EXACT = 1e-12  # an orbit this accurate gains nothing from more harmonics


class Row(NamedTuple):
    period: Any
    amplitude: Any
    leading: Any
    stable: Any
    error: Any


def _row(base: Base, error: Any, found: Exponents) -> Row:
    first = base.cycle.samples[:, 0]
    amplitude = (fourier.maximum(first) + fourier.maximum(-first)).max()
    error = fourier.backend(first).maximum(error, leading_errors_of(found).max())
    return Row(base.cycle.period, amplitude, leading_of(found), is_stable(found), error)


def measure(plan: Plan, argument: tuple[Any, Base, Any], sizes: Sizes) -> tuple[Row, Exponents]:
    values, base, error = argument
    # A test of convergence costs several Krylov steps, so the first is put off until it may pass.
    first = np.int64(sizing.first_check(plan.system, 4))
    found = solve_exponents(plan.at(values), base, sizes, plan.tol, np.int64(1), first)
    return _row(base, error, found), found


def spectrum_program(system: DelaySystem, sizes: Sizes) -> Program | None:
    """`None` if it does not fit in memory."""
    if not sizing.fits(system, sizes):
        return None
    return Program(measure, (sizes,), sizing.bytes_needed(system, sizes))


def sizes_for(system: DelaySystem, seed: Seed) -> Sizes:
    solution = seed.landing.solution
    sizes = sizing.sizes_for(
        system, Base.of(solution), Extent.of(solution, system), _COUNT, fewest=0
    )
    if system.wiring.nodes > 1:
        return sizes
    # While the mesh is small, spare cells cost less than compiling a second size for stragglers.
    if seed.harmonics > fourier.HARMONICS[0] and sizes.mesh.cells <= _FEW_CELLS:
        sizes = sizing.finer(sizes)
    # For one node, unused room in the Krylov basis is a third of the work.
    if sizes.block == 1 and sizes.mesh.history <= 2 * sizes.mesh.cells:
        sizes = dataclasses.replace(sizes, capacity=sizes.capacity // (2 * CHUNK) * CHUNK)
    return sizes


def assess(plan: Plan, seed: Seed, program: Program | None) -> Job[Row | RESULTS]:
    """A point whose exponents miss `tol` joins a batch with more room, or more harmonics."""
    system = plan.system
    if code := int(seed.landing.solution.code):
        return RESULTS(code)
    if not program:
        return RESULTS.spectrum_unresolved
    for _ in range(_REGROUPINGS):
        solution = seed.landing.solution
        row, found = yield Call(program, (seed.values, Base.of(solution), solution.estimate.error))
        if not found.code:
            return row
        sizes, finer = sizing.enlarged(system, program.options[0], found), seed
        if not sizes:
            harmonics = adaptive.more_harmonics(system, seed.harmonics)
            if not harmonics or solution.estimate.profile_error < _EXACT:
                break
            finer = yield from solve_in_place(plan, seed.values, seed.cycle, harmonics)
            if finer.landing.solution.code:
                break
            sizes = sizes_for(system, finer)
        if not (larger := spectrum_program(system, sizes)):
            break
        seed, program = finer, larger
    return _assess_alone(plan, seed, *program.options)


def _assess_alone(plan: Plan, seed: Seed, sizes: Sizes) -> Row | RESULTS:
    solution = seed.landing.solution
    found, base, _ = refined(plan.at(seed.values), Base.of(solution), sizes, plan.tol, 1)
    return RESULTS(int(found.code)) if found.code else _row(base, solution.estimate.error, found)
