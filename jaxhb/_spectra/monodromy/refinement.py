"""Refining the Krylov basis, the mesh and the orbit until a spectrum meets its tolerance.

The cures are tried from the cheapest: more Krylov steps, then more cells, with more harmonics in
the orbit wherever its own error may be to blame. The best result is kept, and the search ends when
several tries in a row have not helped.
"""

from typing import NamedTuple

import numpy as np

from ..._model.system import DelaySystem
from ..._newton import adaptive
from ..._newton.problem import Family
from ..._newton.solution import Approximation
from ..._numerics.arrays import Scalar, to_host
from ..._reporting.status import RESULTS
from ..exponents import RADIANS_PER_CELL, Exponents, Sizes, SpectrumRequest
from . import sizing
from .ordinary import Finer
from .solver import solve_exponents

_SMALL = 1e-4  # a multiplier below this that no refinement resolves is reported as a bound
_ORBIT_TOL = 1e-7  # of Newton's method, for an orbit that is solved again with more harmonics


class Refined(NamedTuple):
    """A refined spectrum comes with the solution and the sizes that gave it."""

    exponents: Exponents
    solution: Approximation
    sizes: Sizes


class _Shortfall(NamedTuple):
    """A shortfall says how far a spectrum is from what was asked. The lesser is the better."""

    failed: bool
    missing: int  # how many of the exponents that are needed do not meet the tolerance
    worst_error: float  # among each mode's leading exponent and its first missing one

    @classmethod
    def of(cls, exponents: Exponents, need: int) -> "_Shortfall":
        is_missing = np.isnan(exponents.values[:, :need])
        is_first_missing = is_missing & (is_missing.cumsum(axis=1) == 1)
        errors = np.append(exponents.errors[:, :need][is_first_missing], exponents.leading_errors)
        return cls(
            failed=bool(exponents.code != RESULTS.successful),
            missing=int(is_missing.sum()),
            worst_error=float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max()),
        )


class Refiner(NamedTuple):
    """A refiner chooses what to refine next, and when to give up.

    Attributes:
        progress: The factor by which a try must lower the error, or else count as a *stall*. A jump
            in the coefficients A or B allows a factor of 8.
        amplification: Once more cells have failed, the orbit is refined if its error, times this
            factor, exceeds the tolerance.
        huge_multiplier: Beside a larger multiplier, it is usually rounding that leaves the error.
        stalls: The search ends after so many stalls in a row.
        stalls_if_huge: The limit on stalls beside a huge multiplier.
        stalls_if_coarse: The limit on stalls while the exponents have no accuracy at all.
    """

    progress: float = 5
    amplification: float = 1e5
    huge_multiplier: float = 1e6
    stalls: int = 2
    stalls_if_huge: int = 1
    stalls_if_coarse: int = 4

    def refine(
        self, system: DelaySystem, solution: Approximation, sizes: Sizes, request: SpectrumRequest
    ) -> Refined:
        """Return the best spectrum of all the tries."""
        best = _with_forcing_resolved(system, solution, sizes, request)
        if best.exponents.unseen > request.tol:
            return best
        need = int(request.need)
        latest = best
        stalls = 0
        tried_more_steps = False
        tried_cells_alone = False
        while True:
            shortfall = _Shortfall.of(best.exponents, need)
            if not (shortfall.failed or shortfall.missing):
                return best
            if stalls >= self._most_stalls(best.exponents, shortfall, solution.time_scale):
                return best
            sizes = latest.sizes
            steps = latest.exponents.steps
            if not tried_more_steps:
                # The iteration may set the error, above all in an ill-conditioned eigenvalue. More
                # Krylov steps cure that, and compile nothing, so a failure gets this try for free.
                tried_more_steps = True
                steps = (steps + steps // 4 + 4) * (steps > 0)  # a skipped subspace stays at 0
                stalls = -1 if shortfall.failed else 0
            else:
                harmless = request.tol / (self.amplification if tried_cells_alone else 1)
                finer_orbit = _finer_orbit(system, solution, harmless)
                tried_cells_alone = finer_orbit is None
                if finer_orbit is None:
                    sizes = sizing.finer(sizes)
                else:
                    solution = finer_orbit
                    sizes = sizing.for_basis(system, sizes, solution.point.basis)
                if not sizing.fits(system, sizes):
                    return best
            latest = with_room(system, solution, sizes, request._replace(first_checks=steps))
            new = _Shortfall.of(latest.exponents, need)
            has_helped = new._replace(worst_error=self.progress * new.worst_error) < shortfall
            stalls = 0 if has_helped else stalls + 1
            if new < shortfall:
                best = latest

    def _most_stalls(self, exponents: Exponents, shortfall: _Shortfall, period: Scalar) -> int:
        if np.nanmax(exponents.raw.real, initial=0) * period > np.log(self.huge_multiplier):
            return self.stalls_if_huge
        # Until the error starts to fall, the mesh may be too coarse to gain from a doubling.
        if shortfall.failed and not shortfall.worst_error * period < 1:
            return self.stalls_if_coarse
        return self.stalls


def with_room(
    system: DelaySystem, solution: Approximation, sizes: Sizes, request: SpectrumRequest
) -> Refined:
    """Find the exponents on cells of this width, enlarging the other sizes as far as they need."""
    sizing.check_size(system, sizes)
    while True:
        exponents = to_host(solve_exponents(system, solution, sizes, request))
        larger = sizing.enlarged(system, sizes, exponents)
        if larger is None:
            return Refined(exponents, solution, sizes)
        sizes = larger
        request = request._replace(first_checks=exponents.steps)


def _with_forcing_resolved(
    system: DelaySystem, solution: Approximation, sizes: Sizes, request: SpectrumRequest
) -> Refined:
    """Halve the cells until their samples see every pulse of the forcing, or no more cells fit.

    The error does not fall before that, so this refinement cannot wait for signs of progress.
    """
    spectrum = with_room(system, solution, sizes, request)
    while spectrum.exponents.unseen > request.tol:
        finer = sizing.finer(spectrum.sizes)
        if not sizing.fits(system, finer):
            break
        spectrum = with_room(system, solution, finer, request)
    return spectrum


def refined(
    system: DelaySystem, solution: Approximation, sizes: Sizes, request: SpectrumRequest
) -> Refined:
    """Refine until the exponents that are needed meet the tolerance, or that stops helping."""
    exponents, solution, sizes = Refiner().refine(system, solution, sizes, request)
    period = solution.time_scale
    exponents = with_small_as_bounds(exponents, period)
    # The spectrum is a success after all if those small multipliers were its only fault.
    is_fine_enough = solution.rate * period <= RADIANS_PER_CELL * sizes.mesh.cells
    is_fine_enough &= exponents.unseen <= request.tol
    has_every_leading = not np.isnan(exponents.values[:, 0]).any()
    is_complete = is_fine_enough and not exponents.doubled and has_every_leading
    if exponents.code == RESULTS.spectrum_unresolved and is_complete:
        exponents = exponents._replace(code=np.int64(RESULTS.successful))
    return Refined(exponents, solution, sizes)


def with_small_as_bounds(exponents: Exponents, period: Scalar) -> Exponents:
    """Mark the unresolved multipliers as negligible in each mode where their bound is small."""
    # Rounding limits a small multiplier by its condition number, which can be far from 1.
    has_small_bound = exponents.bound * period < np.log(_SMALL)
    is_small = np.isnan(exponents.values) & has_small_bound[:, None]
    # The error estimate of such a multiplier is itself rough, so its bound is doubled.
    bound = exponents.bound + is_small.any(axis=1) * np.log(2) / period
    return exponents._replace(values=np.where(is_small, -np.inf, exponents.values), bound=bound)


def needs_refining(system: DelaySystem, exponents: Exponents, sizes: Sizes, need: int) -> bool:
    """Tell whether a spectrum failed, lacks one of `need` exponents, or had too little room."""
    shortfall = _Shortfall.of(exponents, need)
    return bool(shortfall.failed or shortfall.missing or sizing.enlarged(system, sizes, exponents))


def at_same_parameters(system: DelaySystem) -> Finer:
    """Return a function that solves an orbit of this system again, with more harmonics."""

    def finer(solution: Approximation) -> tuple[DelaySystem, Approximation] | None:
        family = Family(system=system, tol=_ORBIT_TOL)
        finer_solution = adaptive.one_size_finer(family, solution.alone())
        return (system, finer_solution.alone()) if finer_solution else None

    return finer


def _finer_orbit(
    system: DelaySystem, solution: Approximation, harmless: Scalar
) -> Approximation | None:
    """Solve the orbit with more harmonics, if its error could move an exponent by over `harmless`.

    The result is `None` if the error could not, or if no finer orbit is found.
    """
    relative_error = np.abs(solution.correction.samples / solution.scale[:, None]).max()
    if not relative_error / solution.time_scale > harmless:
        return None
    finer = at_same_parameters(system)(solution)
    if finer is None:
        return None
    _, finer_solution = finer
    return finer_solution
