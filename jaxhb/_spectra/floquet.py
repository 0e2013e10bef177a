"""Floquet exponents of an orbit."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np

from .._model.checks import check_count, check_tolerance
from .._model.system import DelaySystem
from .._newton.linear import largest_matrix
from .._newton.solution import Approximation
from .._numerics.arrays import Scalar, is_traced, is_transformed, to_host
from .._numerics.derivatives import trusted
from .._numerics.one_thread import one_blas_thread
from .._reporting.status import RESULTS, SolveError
from .._solutions.results import AbstractSolution, Orbit
from .._solutions.solver_view import SolverView
from .choice import Method, choose_method, exponents_by_matrices
from .determinant.determinant_roots import exponents_by_determinant
from .exponents import Exponents, Sizes, SpectrumRequest, absolute_tolerance
from .monodromy import sizing
from .monodromy.refinement import Refined, at_same_parameters, refined
from .monodromy.solver import solve_exponents
from .spectrum import Spectrum

COUNT = 4  # the exponents of each mode that are listed by default


def floquet(
    orbit: Orbit,
    *,
    count: int = COUNT,
    tol: float = 1e-6,
    throw: bool = True,
    method: str = "monodromy",
) -> Spectrum:
    """Find the rightmost Floquet exponents of each mode, and whether the orbit is stable.

    A perturbation exp(lambda t) z(t), with z periodic, grows if Re lambda > 0. The orbit and the
    operator are refined until `tol` is met. Under `jit`, `vmap` and `grad` the sizes are those of
    the orbit, nothing is raised, and `.result` says if they did not suffice.

    Args:
        orbit: From `find_orbit` or a branch.
        count: How many exponents to list for each mode.
        tol: The absolute error allowed in an exponent. If the period is below 1 or above 20,
            this varies as its inverse, so that the unit of time does not decide the accuracy.
        throw: Whether a failure raises `SolveError`, or is only recorded in `.result`.
        method: `"monodromy"`, or `"determinant"` for the roots of Coombes and Meijer's E_q. That is
            far slower, and counts the exponents independently.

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
    if method not in _METHODS:
        raise ValueError(f"`method` must be {' or '.join(map(repr, _METHODS))}, not {method!r}.")
    view = SolverView(orbit)
    view.check_single()
    count = check_count(count, "count", sizing.MAX_CAPACITY)
    allowed_error = absolute_tolerance(check_tolerance(tol), view.solution)
    computed = _METHODS[method](orbit, count, allowed_error)
    return checked_spectrum(Spectrum._of(orbit, computed, count), throw)


def _by_monodromy(orbit: Orbit, count: int, tol: Scalar) -> Exponents:
    """Find the exponents by the method that `choose_method` picks, or else by the general one."""
    view = SolverView(orbit)
    system = view.system()
    solution = view.solution
    finer = at_same_parameters(system)
    with one_blas_thread(largest_matrix(solution.point.samples.shape)):
        is_hill = choose_method(system, solution) is Method.HILL
        wanted = count if is_hill else max(count, COUNT)
        by_matrices = exponents_by_matrices(system, solution, wanted, tol, finer=finer)
        if by_matrices is not None:
            return by_matrices
        return monodromy_spectrum(orbit, system, count, tol).exponents


def _by_determinant(orbit: Orbit, count: int, tol: Scalar) -> Exponents:
    if is_transformed(orbit):
        raise TypeError(
            "The roots of the determinant are sought adaptively, so not under jit, vmap or grad."
        )
    view = SolverView(orbit)
    system = view.system()
    solution = to_host(view.solution)
    if not solution.found:
        return Exponents.blank(system.symmetry.modes, count, orbit.result)
    return exponents_by_determinant(system, solution.evenly(view.even_basis), count, float(tol))


_METHODS = {"monodromy": _by_monodromy, "determinant": _by_determinant}


def checked_spectrum(spectrum: Spectrum, throw: bool) -> Spectrum:
    """Return the spectrum, or with `throw` raise `SolveError` if it is known to have failed."""
    if throw and not is_traced(spectrum) and not spectrum.ok:
        detail = ""
        if np.isfinite(spectrum.error):
            detail = f"The error reached is {spectrum.error:.1e}."
        raise SolveError(spectrum.result, detail)
    return spectrum


def monodromy_spectrum(
    result: AbstractSolution,
    system: DelaySystem,
    count: int,
    tol: Scalar,
    *,
    with_vectors: bool = False,
) -> Refined:
    """Find the exponents of an orbit or a steady state by the general monodromy solver.

    The sizes grow until the absolute tolerance `tol` is met, except under a JAX transformation.
    The exponents come with the solution and the sizes that gave them.
    """
    view = SolverView(result)
    view.check_single()
    basis = view.even_basis
    solution = view.solution.evenly(basis)
    request = SpectrumRequest(
        tol=tol,
        need=np.int64(count),
        first_checks=sizing.first_check(system, count),
        with_vectors=with_vectors,
    )
    if is_transformed(result):
        sizes = sizing.choose_sizes(system, basis, view.hints, count, sizing.TRACED)
        return _at_fixed_sizes(system, solution, sizes, request, count)
    # Every small count shares one compiled program.
    sizes = sizing.choose_sizes(system, basis, view.hints, max(count, COUNT))
    if not solution.found or not np.isfinite(solution.time_scale):
        blank = Exponents.blank(system.symmetry.modes, count, result.result)
        return Refined(blank, solution, sizes)
    return refined(system, to_host(solution), sizes, request)


def _at_fixed_sizes(
    system: DelaySystem, solution: Approximation, sizes: Sizes, request: SpectrumRequest, count: int
) -> Refined:
    """Run the monodromy solver once, in a way that `jit`, `vmap` and `grad` can trace."""
    if sizes.block > 1:  # a derivative needs every copy of a repeated exponent
        sizes = dataclasses.replace(sizes, count=count + sizes.block)
    sizing.check_size(system, sizes)
    exponents = solve_exponents(system, solution, sizes, request._replace(differentiable=True))
    is_solved = solution.code == RESULTS.successful
    exponents = exponents._replace(
        code=jnp.where(is_solved, exponents.code, solution.code),
        values=trusted(exponents.values, is_solved),
    )
    if 1 < sizes.block < math.prod(system.unreduced().shape):
        exponents = exponents.up_to_copy(sizes.block)
    return Refined(exponents, solution, sizes)
