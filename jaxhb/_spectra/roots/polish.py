"""From the exponents of a steady state to its characteristic roots, by Newton's method.

A steady state is an orbit of any period T. So the monodromy operator estimates each root lambda,
though only up to a multiple of 2 pi i / T, and its vector v. Each step of the *polish* is then

    u = Delta(lambda)^-1 Delta'(lambda) v,   lambda <- lambda - (v* v) / (v* u),   v <- u, rescaled.

Source: Ruhe, SIAM J. Numer. Anal. 10 (1973), 674 (nonlinear inverse iteration).
"""

import math
from typing import NamedTuple

import numpy as np

from ..._discretisation.characteristic import Characteristic
from ..._discretisation.equations import Variational, spectral_radius
from ..._model.system import AS_GIVEN, DelaySystem, ParameterSetting
from ..._newton.solution import Approximation
from ..._numerics.arrays import (
    Integer,
    NDArray,
    Scalar,
    backend,
    is_transformed,
    map_rows,
    to_host,
    uneven_loop,
)
from ..._numerics.compile import compiled
from ..._numerics.dense import solve
from ..._numerics.derivatives import frozen
from ..._numerics.gauss import gauss
from ..._reporting.status import RESULTS
from ..exponents import Exponents, absolute_tolerance
from ..feedback import feedback_only
from ..monodromy import cells
from ..monodromy.refinement import Refined
from ..monodromy.solver import improved_equation

_MOST_COMPONENTS = 600  # with more, the dense solves of a polish would cost more than all the rest
# With more numbers than this in the terms and matrices of all the roots, the polish is left to a
# compiled program, which takes one root at a time.
_MOST_ON_HOST = 20_000
_NEAR_ENOUGH = 1e-6  # the relative error that is asked of a multiplier that is to be polished
_BASIN = 0.01  # from a multiplier with a larger error, the iteration may reach another root
_ROUNDING = 1e-14  # relative to the terms of the characteristic matrix
_MOST_STEPS = 16  # at a double root, each step only halves the error

# This matrix differentiates the values at the Gauss points of a cell of unit width.
_DIFFERENTIATION = cells.basis(cells.POINTS, gauss(cells.POINTS)[0], 1)


class _SteadyState(NamedTuple):
    """A `_SteadyState` holds what Newton's method needs to polish each characteristic root."""

    equation: Variational
    period: Scalar  # the T over which the exponents were taken
    cell_width: Scalar  # of the mesh, in time
    rate: Scalar  # the size of the terms of the characteristic matrix


class _Estimate(NamedTuple):
    """An estimate is an exponent as the monodromy operator gave it."""

    mode: Integer
    exponent: NDArray
    error: NDArray
    last_cell: NDArray  # the values of its eigenvector in the last cell of the history


class _Given(NamedTuple):
    """The given values stay the same in all the steps of Newton's method for one root."""

    equation: Variational
    mode: Integer
    rounding: NDArray  # a step of this length is rounding error


class _Iterate(NamedTuple):
    """An iterate is a root and its vector after some steps of Newton's method."""

    root: NDArray
    vector: NDArray
    step_length: NDArray  # of the last step
    steps: Integer | int


def before_polish(system: DelaySystem, solution: Approximation, tol: float) -> Scalar:
    """Return the absolute tolerance to ask of the monodromy solver, for a user's `tol`.

    Exponents that `as_roots` will polish need only be near enough for Newton's method.
    """
    allowed = absolute_tolerance(tol, solution)
    if not solution.point.is_steady or math.prod(system.unreduced().shape) > _MOST_COMPONENTS:
        return allowed
    period = frozen(solution.time_scale)
    return backend(period).maximum(allowed, _NEAR_ENOUGH / period)


def as_roots(
    system: DelaySystem, spectrum: Refined, tol: float, setting: ParameterSetting = AS_GIVEN
) -> Exponents:
    """Polish the exponents of a steady state into its characteristic roots, for a user's `tol`.

    The exponents of an orbit, and any that have no eigenvectors, are returned as they are.
    """
    exponents, solution, sizes = spectrum
    if exponents.vectors is None or not solution.point.is_steady:
        return exponents
    whole_equation = improved_equation(system, solution, 1, setting)
    equation = feedback_only(whole_equation, system.unreduced().graph)
    # Only the last cell of each vector is needed, and then one program serves every mesh.
    nodes, dim = equation.instant.shape[:2]
    cell_size = nodes * dim * cells.POINTS
    trimmed = exponents._replace(vectors=exponents.vectors[..., -cell_size:])
    allowed = absolute_tolerance(tol, solution)
    arguments = (equation, solution, float(sizes.mesh.cells), trimmed, allowed)
    numbers = exponents.raw.size * (len(equation.graph) + nodes**2) * dim**2
    if numbers > _MOST_ON_HOST or equation.past.filters or is_transformed(arguments):
        roots = to_host(_polish_all_compiled(*arguments))
    else:
        with np.errstate(all="ignore"):
            roots = _polish_all(*to_host(arguments))
    return roots._replace(vectors=exponents.vectors)


def _inner(first: NDArray, second: NDArray) -> NDArray:
    return (first.conj() * second).sum()


def _unaliased(steady: _SteadyState, exponent: NDArray, last_cell: NDArray) -> NDArray:
    """Add to an exponent the multiple of 2 pi i / T that makes it a root.

    The eigenfunction is v exp(lambda t), so its slope in one cell tells which multiple is right.
    """
    slopes = last_cell @ _DIFFERENTIATION.T
    rough_root = _inner(last_cell, slopes) / _inner(last_cell, last_cell) / steady.cell_width
    turns = backend(exponent).round((rough_root - exponent).imag * steady.period / (2 * np.pi))
    return exponent + 2j * np.pi * turns / steady.period


def _polish_one(steady: _SteadyState, estimate: _Estimate) -> tuple[NDArray, NDArray]:
    """Return the root that an estimate stands for, and the error of that root.

    The estimate is kept unless the polish improves on it without leaving its neighbourhood.
    """
    xp = backend(estimate.exponent)
    period = steady.period
    error = estimate.error
    shape = steady.equation.instant.shape[:2]
    last_cell = estimate.last_cell.reshape(*shape, cells.POINTS)
    start = _unaliased(steady, estimate.exponent, last_cell)
    if math.prod(shape) > _MOST_COMPONENTS:
        return start, error
    rounding = _ROUNDING * (xp.abs(start) + steady.rate + 1 / period)

    # These two take what they read as an argument, since a batch drops its roots as they finish.
    def is_unfinished(given: _Given, iterate: _Iterate) -> NDArray:
        return (iterate.step_length > given.rounding) & (iterate.steps < _MOST_STEPS)

    def newton_step(given: _Given, iterate: _Iterate) -> _Iterate:
        vector = iterate.vector
        delta = Characteristic(given.equation, given.mode, iterate.root)
        slope = vector - delta.response(delta.read(vector, power=1))  # Delta'(lambda) v
        image = solve(delta.matrix(), slope.ravel()).reshape(vector.shape)
        is_exact = ~xp.isfinite(image).all()  # the matrix is singular
        step = xp.where(is_exact, 0, _inner(vector, vector) / _inner(vector, image))
        return _Iterate(
            root=iterate.root - step,
            vector=xp.where(is_exact, vector, image * step),
            step_length=abs(step),
            steps=iterate.steps + 1,
        )

    is_in_basin = error * period < _BASIN
    first = _Iterate(
        root=start,
        vector=last_cell[..., -1:],
        step_length=xp.where(is_in_basin, error + 2 * rounding, 0),  # zero skips the iteration
        steps=0,
    )
    given = _Given(steady.equation, estimate.mode, rounding)
    last = uneven_loop(is_unfinished, newton_step, given, first)
    polished_error = 4 * last.step_length + rounding
    # The matrix is exact, so within the accuracy that was asked it overrules the estimate.
    furthest = 2 * error + polished_error + _NEAR_ENOUGH / period
    moved = abs(last.root - start)
    is_better = (moved <= furthest) & (polished_error < xp.maximum(error, moved)) & is_in_basin
    return xp.where(is_better, last.root, start), xp.where(is_better, polished_error, error)


def _polish_all(
    equation: Variational,
    solution: Approximation,
    cell_count: Scalar,
    exponents: Exponents,
    tol: Scalar,
) -> Exponents:
    """Polish every exponent. The first that misses `tol` in a mode, and all later, become NaN.

    The `vectors` of the exponents hold only their last cell, of the `cell_count` in a period.
    """
    # The polish is not differentiated, so it works on copies that have no derivatives.
    equation, solution, rough = frozen((equation, solution, exponents))
    assert rough.vectors is not None
    xp = backend(rough.raw)
    symmetry = equation.graph.symmetry
    steady = _SteadyState(
        equation=equation.scaled(solution.scale, 1.0),
        period=solution.time_scale,
        cell_width=solution.time_scale / cell_count,
        # Fast exchange between components is no part of a solution's rate, but it is rounded too.
        rate=xp.maximum(solution.rate, spectral_radius(equation.interaction())),
    )
    # Only the first modes are polished. The others are their complex conjugates.
    subspace_count = len(symmetry.subspaces)
    modes = np.repeat(symmetry.subspaces, rough.raw.shape[1])
    estimates = _Estimate(
        mode=modes,
        exponent=rough.raw[:subspace_count].ravel(),
        error=rough.errors[:subspace_count].ravel(),
        last_cell=rough.vectors.reshape(len(modes), -1),
    )
    flat_roots, flat_errors = map_rows(_polish_one, steady, estimates)
    roots = symmetry.by_mode(flat_roots.reshape(subspace_count, 1, -1))
    errors = symmetry.by_mode(flat_errors.reshape(subspace_count, 1, -1))

    has_converged = xp.isfinite(rough.errors)
    is_listed = xp.isfinite(rough.values)
    # Adding a constant keeps the derivatives of the exponents, which are those of the roots.
    shift = xp.where(is_listed, roots - rough.values, 0)
    misses_tol = is_listed & ~(errors <= tol)
    is_dropped = xp.cumsum(misses_tol, axis=1) > 0
    is_unresolved = (exponents.code == RESULTS.successful) & is_dropped[:, 0].any()
    ceilings = xp.where(is_dropped, rough.raw.real + errors, -np.inf)
    return exponents._replace(
        values=xp.where(is_dropped, np.nan, exponents.values + shift),
        bound=xp.maximum(rough.bound, ceilings.max(axis=1)),
        code=xp.where(is_unresolved, int(RESULTS.spectrum_unresolved), exponents.code),
        raw=xp.where(has_converged, roots, rough.raw),
        errors=xp.where(has_converged, errors + solution.root_error(roots), rough.errors),
    )


_polish_all_compiled = compiled(_polish_all)
