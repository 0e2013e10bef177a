"""Floquet exponents of an orbit."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._balance import adaptive, fourier
from .._balance.solutions import Base, Invariant, Orbit
from .._compile import is_staged
from .._derivatives import trusted
from .._model.checks import check_count, check_tolerance
from .._model.system import DelaySystem
from .._status import RESULTS, SolveError, is_traced
from . import sizing
from .solver import RADIANS_PER_CELL, Exponents, Sizes, effective_tolerance, solve_exponents
from .spectrum import Spectrum, leading_errors_of

COUNT = 4
_TRACED_SLACK = 2.0
_SMALL = 1e-4  # a multiplier below this that no refinement resolves is reported as a bound


def floquet(orbit: Orbit, *, count: int = COUNT, tol: float = 1e-6, throw: bool = True) -> Spectrum:
    """The rightmost Floquet exponents of each mode, and whether the orbit is stable.

    A perturbation exp(lambda t) z(t), with z periodic, grows if Re lambda > 0. The orbit and the
    operator are refined until `tol` is met. Under `jit`, `vmap` and `grad` the sizes are those of
    the orbit, nothing is raised, and `.result` says if they did not suffice.

    Args:
        orbit: From `find_orbit` or a branch.
        count: How many exponents to list for each mode.
        tol: The absolute error allowed in an exponent. If the period is longer than 20, this
            shrinks in proportion, so that the unit of time does not decide the accuracy.
        throw: Whether a failure raises `SolveError`, or is only recorded in `.result`.

    ```python
    spectrum = hb.floquet(hb.find_orbit(hb.models.rate_ring()))
    assert spectrum.stable and spectrum.leading.shape == (7,)
    ```
    """
    if not isinstance(orbit, Orbit):
        raise TypeError(
            f"floquet takes the Orbit that find_orbit returns, not {type(orbit).__name__}. For a "
            "steady state use characteristic_roots."
        )
    found = exponents(orbit, check_count(count, "count"), check_tolerance(tol))[0]
    return finish(Spectrum._of(orbit.model, found.first(count), orbit.period), throw)


def finish(spectrum: Spectrum, throw: bool) -> Spectrum:
    if throw and not is_traced(spectrum) and not spectrum.ok:
        reached = f"The error reached is {spectrum.error:.1e}." * bool(np.isfinite(spectrum.error))
        raise SolveError(spectrum.result, reached)
    return spectrum


def check_single(solution: Invariant) -> None:
    if np.ndim(solution._code):
        raise ValueError("This is a batch of solutions. Pass one, or use jax.vmap.")


def exponents(
    solution: Invariant, count: int, tol: float, *, with_vectors: bool = False
) -> tuple[Exponents, Base, Sizes]:
    """The exponents; and the base and sizes, perhaps refined, that gave them."""
    check_single(solution)
    system, base = solution._system(), solution._base
    if is_traced(solution) or is_staged():
        sizes = sizing.sizes_for(system, base, solution._extent, count, _TRACED_SLACK)
        sizing.check_size(system, sizes)
        first = np.int64(sizing.first_check(system, count))
        options = {"differentiable": True, "with_vectors": with_vectors}
        found = solve_exponents(system, base, sizes, tol, np.int64(count), first, **options)
        solved = solution._code == RESULTS.successful
        code = jnp.where(solved, found.code, solution._code)
        return found._replace(values=trusted(found.values, solved), code=code), base, sizes
    # Every small count shares one compiled program.
    sizes = sizing.sizes_for(system, base, solution._extent, max(count, COUNT))
    if solution.result not in adaptive.FOUND or not np.isfinite(base.cycle.period):
        return nothing(system, count, solution.result), base, sizes
    return refined(system, jax.device_get(base), sizes, tol, count, with_vectors=with_vectors)


def nothing(system: DelaySystem, count: int, code: RESULTS) -> Exponents:
    blank = np.full((system.wiring.copies, count), np.nan)
    return Exponents(
        blank + 0j, blank + 0j, blank, blank[:, 0], np.nan, False, False, 0, np.int64(code), None
    )


def refined(
    system: DelaySystem,
    base: Base,
    sizes: Sizes,
    tol: float,
    need: int,
    first: Any = None,
    with_vectors: bool = False,
) -> tuple[Exponents, Base, Sizes]:
    """Refines until the first `need` exponents of each mode meet `tol`, or that stops helping."""
    found, base, sizes = _refine(system, base, sizes, tol, need, first, with_vectors)
    period = base.cycle.period
    # Rounding limits a small multiplier by its condition number, which can be far from 1.
    small = np.isnan(found.values) & (found.bound * period < np.log(_SMALL))[:, None]
    # The error estimate of such a multiplier is itself rough, so its bound is doubled.
    bound = found.bound + small.any(axis=1) * np.log(2) / period
    found = found._replace(values=np.where(small, -np.inf, found.values), bound=bound)
    fine_enough = base.rate * period <= RADIANS_PER_CELL * sizes.mesh.cells
    complete = fine_enough and not found.doubled and not np.isnan(found.values[:, 0]).any()
    if found.code == RESULTS.spectrum_unresolved and complete:
        found = found._replace(code=np.int64(RESULTS.successful))
    return found, base, sizes


def _refine(
    system: DelaySystem,
    base: Base,
    sizes: Sizes,
    tol: float,
    need: int,
    first: Any,
    with_vectors: bool,
) -> tuple[Exponents, Base, Sizes]:
    first = sizing.first_check(system, need) if first is None else first
    best: tuple[Exponents, Base, Sizes] | None = None
    stalls, cells_tried, steps_tried = 0, False, False
    while True:
        found, sizes = sizing.run(system, base, sizes, tol, need, first, with_vectors)
        if best is None or _shortfall(found, need) < _shortfall(best[0], need):
            progress = best is None or _shortfall(found, need, 10) < _shortfall(best[0], need)
            best, stalls = (found, base, sizes), 0 if progress else stalls + 1
        else:
            stalls += 1
        failed, missing, worst = _shortfall(best[0], need)
        # Until the error starts to fall, the mesh may be too coarse to gain from a doubling.
        unresolved = failed and not worst * base.cycle.period < 1
        if not (failed or missing) or stalls >= (4 if unresolved else 2):
            return best
        # A small residual leaves a large error in an ill-conditioned eigenvalue. More Krylov steps
        # cure that, and compile nothing, so they are tried first.
        first = (found.steps + found.steps // 4 + 4) * (found.steps > 0)
        if not steps_tried:
            steps_tried, stalls = True, -1 if failed else 0  # a failure gets this try for free
            continue
        if (step := _finer(system, base, sizes, tol, cells_tried)) is None:
            return best
        cells_tried = step[0] is base
        base, sizes = step


def _shortfall(found: Exponents, need: int, margin: float = 1) -> tuple[bool, int, float]:
    """Orders results from best to worst."""
    missing = np.isnan(found.values[:, :need])
    next_missing = missing & (missing.cumsum(axis=1) == 1)
    errors = np.append(found.errors[:, :need][next_missing], leading_errors_of(found))
    worst = margin * np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max()
    return bool(found.code != RESULTS.successful), int(missing.sum()), float(worst)


def _finer(
    system: DelaySystem, base: Base, sizes: Sizes, tol: float, cells_tried: bool
) -> tuple[Base, Sizes] | None:
    """More harmonics if the orbit's own error is the likely cause, and more cells in any case."""
    cycle = base.cycle
    harmonics = fourier.harmonics_of(cycle.samples)
    orbit_error = np.abs(base.correction.samples / base.scale[:, None]).max() / cycle.period
    larger = adaptive.more_harmonics(system, harmonics)
    harmless = (1e-5 if cells_tried else 1) * effective_tolerance(tol, cycle.period)
    if not cycle.steady and larger and orbit_error > harmless:
        solution = adaptive.solve_at(system, cycle, larger, min(tol, 1e-7), factorisations=5)
        if solution.code in adaptive.FOUND:
            reach = sizes.mesh.history / sizes.mesh.cells
            mesh = sizing.choose_sizes(system, larger, reach, 0, sizes.count).mesh
            base = Base.of(solution)
            if mesh.cells > sizes.mesh.cells:
                sizes = dataclasses.replace(sizes, mesh=mesh)
                return (base, sizes) if sizing.fits(system, sizes) else None
    sizes = sizing.finer(sizes)
    return (base, sizes) if sizing.fits(system, sizes) else None
