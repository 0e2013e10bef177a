"""From a solution to its row of the result, by way of its spectrum.

Most solutions get their exponents in a batch, from the monodromy operator at `Sizes` that they
share. One that misses the tolerance joins another batch, with larger sizes or more harmonics. One
that no batch suits goes alone to the general solver.
"""

import numpy as np

from .._continuation.walk import Path, Waypoint, in_place
from .._discretisation import chain_rule, resolution
from .._discretisation.basis import Basis, Fourier
from .._model.system import DelaySystem
from .._newton import memory
from .._newton.adaptive import is_sparse
from .._newton.hints import SizeHints
from .._newton.solution import Approximation
from .._numerics.jobs import Call, Job, Program
from .._reporting.status import RESULTS
from .._spectra.choice import Method, choose_method, exponents_by_matrices
from .._spectra.exponents import Exponents, Sizes, SpectrumRequest, absolute_tolerance
from .._spectra.monodromy import direct, sizing
from .._spectra.monodromy.cells import POINTS
from .._spectra.monodromy.refinement import Refined, at_same_parameters, refined
from .._spectra.monodromy.solver import solve_exponents
from .._spectra.roots.polish import as_roots, before_polish
from .leading import leading_row
from .table import Row, row_of

_EXPONENTS = 2  # of each mode, for which the sizes leave room; only the leading one must converge
_EXACT = 1e-12  # an orbit this accurate gains nothing from more harmonics
# So many spectra fill a GPU: on an H100, eight times as many take seven times as long.
_SATURATING_ROWS = 512


def _request(path: Path, solution: Approximation) -> SpectrumRequest:
    """Ask for each mode's leading exponent."""
    return SpectrumRequest(
        tol=before_polish(path.system, solution, path.tol),
        need=np.int64(1),
        first_checks=sizing.first_check(path.system, _EXPONENTS),
        with_vectors=solution.point.is_steady,  # the polish of roots starts from them
        last_cell_suffices=True,
    )


def measure(path: Path, solution: Approximation, sizes: Sizes) -> tuple[Row, Exponents]:
    """Compute a solution's exponents at fixed sizes, and return its row with them.

    The row holds only if the exponents' code reports success. An orbit whose basis is not even is
    resampled for the equal cells, and what that misses counts in the exponents' errors.
    """
    alone = solution.evenly(sizing.basis_on(sizes.mesh))
    setting = path.setting(solution.point)
    request = _request(path, solution)
    exponents = solve_exponents(path.system, alone, sizes, request, setting)
    exponents = as_roots(path.system, Refined(exponents, alone, sizes), path.tol, setting)
    return row_of(alone, exponents), exponents._replace(vectors=None)


def sizes_in(system: DelaySystem, basis: Basis, hints: SizeHints) -> Sizes:
    """Choose the sizes of a sweep's spectrum, about a solution in this basis.

    An orbit in an uneven basis has fronts, at which its Jacobians are sharper still. So it gets
    twice the cells that its harmonics ask for.
    """
    sizes = sizing.choose_sizes(system, hints.even_basis or basis, hints, _EXPONENTS, sizing.SWEEP)
    return sizes if basis.is_even else sizing.finer(sizes)


def _sizes_for(system: DelaySystem, solution: Waypoint) -> Sizes:
    """Choose the sizes of a sweep's spectrum, about this solution."""
    return sizes_in(system, solution.point.basis, SizeHints.of(solution, system))


def _bytes_needed(path: Path, sizes: Sizes) -> float:
    return sizing.bytes_needed(path.system, sizes)


def _suits_host(path: Path, sizes: Sizes) -> bool:
    """Tell whether NumPy can take a batch of spectra, as it can for a small system."""
    system = path.system.unreduced()
    is_small = direct.always_suits(system.graph, system.dim, sizes.mesh)
    mesh_basis = Fourier(POINTS * sizes.mesh.cells)
    return is_small and chain_rule.takes_batches(system, mesh_basis)


def spectrum_program(sizes: Sizes, basis: Basis) -> Program:
    """Return the program that runs `measure` at these sizes, on solutions in bases like this."""
    return Program(
        measure,
        sizes,
        bytes_needed=_bytes_needed,
        suits_host=_suits_host if basis.is_even else None,
        takes_rows_alone=is_sparse,
        saturating_rows=_SATURATING_ROWS,
    )


def assess(path: Path, solution: Waypoint, sizes: Sizes, most_batches: int) -> Job[Row | RESULTS]:
    """Find a solution's row of the result, or the code that says why it has none.

    The spectrum is tried in at most `most_batches` batches, starting at `sizes`, and then alone.
    """
    system = path.system
    if solution.code:
        return solution.result
    if solution.point.is_steady:
        row = leading_row(path, solution)
        if row:
            return row
    method = choose_method(system, solution)
    for _ in range(most_batches):
        if method in (Method.CHARACTERISTIC_MATRIX, Method.HILL) or not sizing.fits(system, sizes):
            break
        [(row, exponents)] = yield Call(spectrum_program(sizes, solution.point.basis), [solution])
        if not exponents.code:
            return row
        has_better_method = method in (Method.TRANSFER_MATRICES, Method.GRADED_CELLS)
        if has_better_method or not solution.point.basis.is_even:
            break
        retry = yield from _for_next_batch(path, solution, sizes, exponents)
        if retry is None:
            break
        solution, sizes = retry
    return _assess_alone(path, solution, sizes)


def _for_next_batch(
    path: Path, solution: Waypoint, sizes: Sizes, missed: Exponents
) -> Job[tuple[Waypoint, Sizes] | None]:
    """Return the solution and the sizes to try after a spectrum has `missed` the tolerance.

    The remedies, in order, are more room for the Krylov iteration, a finer mesh for a forced orbit
    that is already exact, and more harmonics. The result is `None` if none of them serves.
    """
    system = path.system
    larger = sizing.enlarged(system, sizes, missed)
    if larger is not None:
        return solution, larger
    if solution.point.frame.cycles and solution.profile_error < _EXACT:
        return solution, sizing.finer(sizes)
    basis = memory.finer_basis(system, solution.point.basis)
    if not basis or solution.profile_error < _EXACT:
        return None
    finer = yield from in_place(path, solution.point, basis)
    if finer.code:
        return None
    larger = _sizes_for(system, finer)
    return (finer, larger) if sizing.fits(system, larger) else None


def _assess_alone(path: Path, solution: Waypoint, sizes: Sizes) -> Row | RESULTS:
    """Find one solution's row by the general solvers, which grow their own sizes."""
    system = path.at(solution.point.parameter_values)
    tol = absolute_tolerance(path.tol, solution)
    exponents = exponents_by_matrices(system, solution, 1, tol, finer=at_same_parameters(system))
    if exponents is None:
        if not sizing.fits(system, sizes):
            return RESULTS.spectrum_unresolved
        even = solution.evenly(resolution.even_basis(solution.point))
        request = _request(path, solution)
        spectrum = refined(system, even, sizes, request)
        exponents = as_roots(system, spectrum, path.tol)
    if exponents.code:
        return RESULTS(int(exponents.code))
    return row_of(solution, exponents)
