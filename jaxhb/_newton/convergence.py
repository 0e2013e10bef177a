"""The outer loop of Newton's method, and its verdict on the solution.

Each round factorises the Jacobian, iterates on it as `iteration.py` describes, and asks whether the
point has converged. The last round gives the error estimate and the status code. Nothing here
branches in Python on a number, so the same code serves NumPy arrays, a batch and JAX's tracers.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._discretisation.phase_conditions import has_collapsed
from .._discretisation.point import Point
from .._numerics.arrays import Flag, Integer, NDArray, Scalar, backend, cond, select, uneven_loop
from .._reporting.status import RESULTS, first_fault
from .error_estimate import Estimate, estimate_error
from .evaluators import Evaluator
from .iteration import Iterate, first_iterate, iterate
from .jacobian import Jacobian
from .linear import jacobian_of
from .solution import Solution

# A scaled residual has about this rounding error, on average over its samples.
_RESIDUAL_ROUNDING = 3e-15
# A component that all but vanishes has an error of so many times that rounding.
_REGROWTH_WEIGHT = 1e3


class ConvergenceThresholds(NamedTuple):
    """Newton's method judges its convergence, and the faults to report, by these thresholds.

    The size of a correction, or of a distance moved, is relative to each component's scale.
    """

    # The target for a correction's size is this share of `tol`, so that truncation sets the error.
    target_share: float = 1e-5
    # Whatever `tol` is, the target stays in this range.
    target_range: tuple[float, float] = (2e-13, 1e-9)
    # A correction this small that cannot be reduced is accepted, and counts as error.
    stalled: float = 1e-6
    # At a multiple root the corrections stagnate with about so many more of them to go.
    slow_tail: float = 4
    # A Jacobian from more than so many corrections away cannot tell that rounding has been reached.
    nearby: float = 10
    # Beyond this sensitivity of the period, an old Jacobian can feign convergence.
    sensitive: float = 1e4
    # Such a Jacobian is trusted only if the sensitivity times the distance moved is below this.
    sensitive_move: float = 0.1
    # Rounding must move the period by more than this, and by more than `tol`, to be a fault.
    undetermined: float = 1e-9
    # In the test for a multiple cover, the harmonics are uncertain by so many corrections.
    cover_noise: float = 100


_THRESHOLDS = ConvergenceThresholds()


class _Outcome(NamedTuple):
    """An outcome is what the rounds so far have reached, and what their last Jacobian showed."""

    state: Iterate
    estimate: Estimate
    scale: NDArray  # this and the next three fields are those of the last `Jacobian`
    rate: Scalar = np.float64(0)
    fastest: Scalar = np.float64(0)
    orientation: Scalar = np.float64(0)
    period_rounding: Scalar = np.float64(0)  # by how much rounding can move the period
    converged: Flag = np.False_
    finished: Flag = np.False_  # whether it has converged, or no further round can help
    factorisations: Integer = np.int64(0)


def converge(
    evaluator: Evaluator,
    max_factorisations: Integer,
    factorise: Callable[[Evaluator, NDArray], Jacobian] = jacobian_of,
    thresholds: ConvergenceThresholds = _THRESHOLDS,
) -> Solution:
    """Run Newton's method on the evaluator's problem, with the Jacobians that `factorise` gives."""
    problem = evaluator.problem
    xp = backend(problem.start.samples)
    fine = problem.start.on(problem.start.basis.doubled())
    for_tol = xp.clip(thresholds.target_share * problem.family.tol, *thresholds.target_range)
    no_estimate = Estimate(xp.zeros_like(fine.flatten()), np.float64(np.inf), np.float64(np.inf))

    # These two take the evaluator as an argument, since a batch drops its points as they finish.
    def goes_on(given: tuple[Evaluator, Integer], last: _Outcome) -> Flag:
        _, max_factorisations = given
        return xp.logical_not(last.finished) & (last.factorisations < max_factorisations)

    def run_round(given: tuple[Evaluator, Integer], last: _Outcome) -> _Outcome:
        evaluator, max_factorisations = given
        start = evaluator.problem.start
        target = xp.maximum(for_tol, evaluator.problem.sufficient)
        jacobian = factorise(evaluator, last.state.vector)
        state = iterate(jacobian, last.state, target)

        # The first accepted point is where the round began, so a second one is the first step.
        is_stuck = state.accepted < 2
        distance = jacobian.size(state.vector - jacobian.vector)
        # Beside a singular point, a Jacobian from further off makes corrections far too short.
        can_renew = last.factorisations + 1 < max_factorisations
        is_outdated = can_renew & (distance > thresholds.nearby * state.size)
        converged = (state.size <= target) | (is_stuck & (state.size < thresholds.stalled))
        converged |= state.at_rounding & xp.logical_not(is_outdated)
        sensitivity = jacobian.period_sensitivity()
        is_insensitive = sensitivity < thresholds.sensitive
        converged &= is_insensitive | (sensitivity * distance < thresholds.sensitive_move)

        # A converged point takes its last correction too, which then bounds what remains.
        vector = select(converged, state.vector - state.correction, state.vector)
        state = state._replace(vector=vector)
        point = start.unflatten(vector)
        corrections_to_go = xp.where(state.size > target, thresholds.slow_tail, 1)
        remainder = start.unflatten(corrections_to_go * state.correction)
        amplification = xp.maximum(sensitivity, _REGROWTH_WEIGHT * (jacobian.regrowth - 1))
        estimate = cond(
            converged, lambda: estimate_error(jacobian, point, remainder), lambda: no_estimate
        )
        return _Outcome(
            state=state,
            estimate=estimate,
            scale=jacobian.scale,
            rate=jacobian.rate,
            fastest=jacobian.fastest,
            orientation=jacobian.orientation(),
            period_rounding=_RESIDUAL_ROUNDING * amplification,
            converged=converged,
            finished=converged | is_stuck | has_collapsed(point, start),
            factorisations=last.factorisations + 1,
        )

    first = _Outcome(
        state=first_iterate(problem), estimate=no_estimate, scale=np.ones(problem.family.system.dim)
    )
    last = uneven_loop(goes_on, run_round, (evaluator, max_factorisations), first)
    return _solution_of(last, evaluator, fine, thresholds)


def _solution_of(
    last: _Outcome, evaluator: Evaluator, fine: Point, thresholds: ConvergenceThresholds
) -> Solution:
    """Judge the last outcome, and make it a solution. `fine` is the start in the doubled basis."""
    start = evaluator.problem.start
    tol = evaluator.problem.family.tol
    basis = start.basis
    xp = backend(start.samples)
    state = last.state
    point = start.unflatten(state.vector)
    limits = evaluator.limits(point, last.scale)
    error = last.estimate.error + last.period_rounding + limits.kernel_error
    scaled_samples = point.samples / last.scale[:, None]
    cover = basis.cover(scaled_samples, thresholds.cover_noise * state.size, point.frame.divisor)
    # The first fault that holds gives the code, so causes come before their symptoms.
    faults = [
        (RESULTS.invalid_delay, limits.causal == 0),
        (RESULTS.declaration_broken, limits.broken != 0),
        (RESULTS.kernel_unresolved, limits.kernel_error > tol / 2),
        (RESULTS.not_finite, state.undefined),
        (RESULTS.not_differentiable, ~xp.isfinite(last.fastest)),
        (RESULTS.steady_state, has_collapsed(point, start)),
        (
            RESULTS.period_undetermined,
            last.period_rounding > xp.maximum(tol, thresholds.undetermined),
        ),
        (basis.failure, xp.logical_not(last.converged)),
        (RESULTS.multiple_cover, cover > 1),
        (basis.inaccurate, xp.logical_not(error <= tol)),
    ]
    return Solution(
        point=point,
        correction=fine.unflatten(last.estimate.correction),
        error=error,
        profile_error=last.estimate.profile_error,
        unseen_error=last.estimate.unseen,
        scale=last.scale,
        rate=last.rate,
        time_scale=basis.time_scale(point.time_unit, limits.longest, last.fastest),
        code=first_fault(faults),
        tangents=start.unflatten(state.tangents),
        orientation=last.orientation,
        cover=cover,
        longest_delay=limits.longest,
        span=limits.span,
        longest_possible_delay=limits.possible,
        iterations=state.iterations,
        products=state.products,
    )
