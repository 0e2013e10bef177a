"""The error of a solution, from its correction in the doubled basis.

The solution is resampled with twice the samples, and a Newton step there is found approximately,
mostly from the factorisation that is at hand. Twice the size of that step is taken for the error.
Throughout, `point` is the solution, and `fine` is the same point in the doubled basis.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._discretisation.delay_operator import SystemOnProfile
from .._discretisation.equations import residual
from .._discretisation.forcing import Probes, probes_of, unseen
from .._discretisation.point import Point
from .._numerics.arrays import Flag, Integer, NDArray, Scalar, cond, to_host, while_loop
from .._numerics.compile import compiled
from .dense import Dense
from .evaluators import evaluator_of
from .jacobian import Jacobian
from .linear import is_dense
from .problem import Family

PARAMETER_WEIGHT = 20  # a constrained parameter is held to `tol` over this, in its unit
_LEAST_ERROR = 1e-14  # no smaller error is ever claimed
# The period's correction can vanish by chance, so this share of the profile's error is added.
_PERIOD_SHARE = 0.02
_RTOL = 3e-2  # an iterative solve with the Jacobian need be only this accurate
_PASSES = 3  # the first pass corrects the new harmonics alone, and the later ones all harmonics
_RATE_ROUNDING = 1e-11  # the relative rounding error in interpolating the right-hand side

# These four tune `_krylov_correction`.
_KRYLOV_PAYS = 1400  # GMRES is tried above so many unknowns in the doubled basis
_KRYLOV_RTOL = 1e-4  # GMRES must reach this accuracy
_MOST_PRODUCTS = 40  # GMRES gives up after so many products
_DIFFERENCE = 1e-6  # a product is a finite difference over this share of each component's scale


class Estimate(NamedTuple):
    """An estimate holds a solution's errors, and the correction from which they come."""

    correction: NDArray  # the flattened step to the solution in the doubled basis
    error: Scalar  # the relative error of the period, or of the profile if there is no free phase
    profile_error: Scalar  # relative to each component's scale
    unseen: Scalar = np.float64(0)  # the part of both errors that is due to `_unseen_error`


def estimate_error(jacobian: Jacobian, point: Point, remainder: Point) -> Estimate:
    """Estimate the errors of a converged point.

    `remainder` is the step by which Newton's method may still be off, in the point's own basis.
    """
    xp = jacobian.xp
    family = jacobian.problem.family
    fine = point.on(point.basis.doubled())
    iteration_error = 2 * jacobian.size(remainder.flatten()) + _LEAST_ERROR
    if fine.basis == point.basis:  # a steady state truncates nothing
        return Estimate(xp.zeros_like(fine.flatten()), iteration_error, iteration_error)

    vector, period_doubt = _correction(jacobian, point, fine)
    correction = fine.unflatten(vector)
    if family.constraint:
        correction -= _constraint_step(jacobian, point, fine + correction)

    sample_changes = xp.abs(correction.samples / jacobian.scale[:, None])
    scalar_changes = xp.abs(correction.scalars / jacobian.problem.units)
    profile_error = 2 * xp.maximum(sample_changes.max(), scalar_changes.max()) + iteration_error
    period_error = 2 * (xp.abs(correction.log_period) + period_doubt + xp.abs(remainder.log_period))
    # Forcing makes the period exact, so then only the profile says anything of the accuracy.
    profile_share = _PERIOD_SHARE if point.has_free_phase else 1
    error = period_error + profile_share * profile_error + _LEAST_ERROR
    if point.frame.turns:
        frequency_change = scalar_changes[point.leading_scalars - 1]
        error += 2 * frequency_change
    if family.constraint:
        parameter_changes = scalar_changes[point.leading_scalars :][family.in_model]
        error = xp.maximum(error, 2 * PARAMETER_WEIGHT * parameter_changes.max())
    missed = _unseen_error(jacobian, point, fine) if point.frame.cycles else np.float64(0)
    return Estimate(correction.flatten(), error + missed, profile_error + missed, missed)


def _constraint_step(jacobian: Jacobian, point: Point, corrected: Point) -> Point:
    """Return the step whose subtraction makes the corrected point meet the constraint again."""
    xp = jacobian.xp
    violation = xp.asarray(jacobian.evaluator.violation(corrected))
    other_conditions = len(point.scalars) - jacobian.problem.family.constrained
    conditions = xp.pad(violation, (0, other_conditions))
    side = point.like(0 * point.samples, conditions).flatten()
    return point.unflatten(jacobian.solve_one(side, _RTOL))


def _correction(jacobian: Jacobian, point: Point, fine: Point) -> tuple[NDArray, Scalar]:
    """Return the flattened step to the solution in the doubled basis, and the doubt in its log T.

    The cheapest way needs the derivative to dominate the new harmonics. In an uneven basis or a
    neutral equation that need not be so.
    """
    is_neutral = bool(jacobian.problem.family.system.layout.slopes)
    if point.basis.is_even and not is_neutral:
        return _iterated_correction(jacobian, point, fine)
    if jacobian.xp is np and fine.samples.size > _KRYLOV_PAYS:
        step = _krylov_correction(jacobian, point, fine)
        if step is not None:
            return step, 0.0
    if is_dense(fine.samples.shape) or not point.basis.is_even:
        return _exact_correction(jacobian, point, fine), 0.0
    return _iterated_correction(jacobian, point, fine)


class _Progress(NamedTuple):
    """The progress is the state of the loop in `_iterated_correction`."""

    correction: NDArray
    period_change: Scalar  # by how much the last pass changed log T
    passes: Integer


def _iterated_correction(jacobian: Jacobian, point: Point, fine: Point) -> tuple[NDArray, Scalar]:
    """Find the correction in a few passes, and return it with the last pass's change in log T.

    The factorisation corrects the harmonics that it knows, and `solve_high_harmonics` the new ones.
    """
    xp = jacobian.xp
    basis = point.basis
    start = fine.flatten()
    balance = jacobian.evaluator.balance(fine)

    def goes_on(progress: _Progress) -> Flag:
        return progress.passes < _PASSES

    def improve(progress: _Progress) -> _Progress:
        imbalance = xp.asarray(balance(start + progress.correction))
        low_side = point.like(basis.resample(imbalance)).flatten()
        low_step = cond(
            progress.passes > 0,
            lambda: jacobian.solve_one(low_side, _RTOL),
            lambda: xp.zeros_like(low_side),
        )
        step = point.unflatten(low_step).on(fine.basis)
        step += fine.like(jacobian.solve_high_harmonics(imbalance, fine.basis, basis))
        correction = progress.correction - step.flatten()
        return _Progress(correction, xp.abs(step.log_period), progress.passes + 1)

    first = _Progress(correction=xp.zeros_like(start), period_change=0.0, passes=0)
    last = while_loop(goes_on, improve, first)
    return last.correction, last.period_change


def _exact_correction(jacobian: Jacobian, point: Point, fine: Point) -> NDArray:
    """Take one true Newton step in the doubled basis, with a new dense factorisation."""
    conditions = jacobian.problem.conditions.on(point, fine.basis)
    problem = dataclasses.replace(jacobian.problem, start=fine, conditions=conditions)
    evaluator = evaluator_of(problem)
    start = fine.flatten()
    imbalance = jacobian.xp.asarray(evaluator.balance(fine)(start))
    side = fine.like(imbalance).flatten()
    return -Dense(evaluator, start).solve_one(side, _RTOL)


def _krylov_correction(jacobian: Jacobian, point: Point, fine: Point) -> NDArray | None:
    """Find the Newton step by GMRES on the host, or return `None` if that converges too slowly.

    No large matrix is formed. The preconditioner is one pass of `_iterated_correction`, which also
    keeps the conditions.
    """
    from scipy.sparse.linalg import LinearOperator, gmres  # slow to import

    start = fine.flatten()
    scales = np.broadcast_to(jacobian.scale[:, None], fine.samples.shape)
    units = fine.like(scales, jacobian.problem.units).flatten()
    balance = jacobian.evaluator.balance(fine)
    imbalance = np.asarray(balance(start))

    def preconditioned(side: NDArray) -> NDArray:
        low_side = point.like(point.basis.resample(side)).flatten()
        low = point.unflatten(jacobian.solve_one(low_side, _RTOL)).on(fine.basis)
        high = jacobian.solve_high_harmonics(side, fine.basis, point.basis)
        return (low + fine.like(high)).flatten() / units

    def product(vector: NDArray) -> NDArray:
        largest = np.abs(vector).max()
        length = _DIFFERENCE / largest if largest else _DIFFERENCE
        change = np.asarray(balance(start + length * units * vector)) - imbalance
        return preconditioned(change / length)

    operator = LinearOperator((len(start), len(start)), product, dtype=float)
    side = preconditioned(-imbalance)
    step, failed = gmres(operator, side, rtol=_KRYLOV_RTOL, restart=_MOST_PRODUCTS, maxiter=1)
    return None if failed else step * units


@compiled
def _probes(family: Family, parameter_values: NDArray) -> Probes:
    return probes_of(family.at(parameter_values))


@compiled
def _unseen_residual(family: Family, fine: Point, probes: Probes) -> NDArray:
    """Return by how much the residual at each probe differs from the interpolant of its samples.

    The probes are phases at which the forcing may do something that the samples miss.
    """
    system = family.at(fine.parameter_values)
    at_probes = SystemOnProfile.of(system, fine).at(probes.phases)
    point = at_probes.point
    states = at_probes.states
    terms, _ = at_probes.pooled()
    true_rates = at_probes.each_sample(at_probes.system.pooled_rhs, states, terms)
    stretch = 1 / point.basis.density(probes.phases)
    # The residual and its interpolant share the derivative, so only their rates can differ.
    slopes = point.basis.derivative(point.samples) + point.frame.gains * point.stretch
    sampled_rates = slopes - residual(system, fine)
    misfits = point.time_unit * stretch * true_rates - fine.like(sampled_rates).at(probes.phases)
    noise = _RATE_ROUNDING * abs(sampled_rates).max(axis=-1, keepdims=True)
    return probes.present * unseen(misfits, noise)


def _unseen_error(jacobian: Jacobian, point: Point, fine: Point) -> Scalar:
    """Estimate the profile's error from pulses of the forcing that lie between the samples.

    Such a pulse is at most one fine spacing wide. Its area is put on the nearest sample, and the
    Jacobian gives the response.
    """
    family = jacobian.problem.family
    size = point.basis.size
    probes = to_host(_probes(family, point.parameter_values)).repeated(point.frame.cycles)
    areas = to_host(_unseen_residual(family, fine, probes)) / fine.basis.size
    nearest = jacobian.xp.rint(point.basis.coordinate(probes.phases) * size) % size
    pulses = size * areas @ (nearest[:, None] == np.arange(size)).astype(float)
    response = jacobian.solve_one(point.like(pulses).flatten(), _RTOL)
    return 2 * jacobian.size(response)
