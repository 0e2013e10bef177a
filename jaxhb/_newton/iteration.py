"""The damped Newton iteration on one factorisation of the Jacobian J.

    u <- u - damping J^-1 (F, g)(u)

A trial point is accepted if its correction is shorter than the last: the natural monotonicity
test, which no scaling of the equations can fool. J is kept for as long as it serves, and the same
solves refine the tangents. `convergence.py` decides whether to go on with a new J.

Source: Deuflhard, Newton Methods for Nonlinear Problems (2004), section 2.1.
"""

from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Flag, Integer, NDArray, Scalar, backend, cond, select, uneven_loop
from .jacobian import Jacobian
from .problem import Problem


class IterationThresholds(NamedTuple):
    """The thresholds control the damping. Sizes are relative to each component's scale."""

    # A step is not shortened further once its damping is below this.
    least_damping: float = 1e-3
    # A step of a smaller size is not worth damping.
    negligible: float = 1e-8
    # A step changes log T by at most the basis's trust radius over this.
    period_weight: float = 3
    # A correction that exceeds this share of the one before may be driven by rounding.
    stagnant: float = 0.2
    # A correction of a larger size is never put down to rounding.
    near_rounding: float = 1e-5
    # An iterative linear solver corrects the tangents to this relative accuracy.
    tangent_rtol: float = 1e-3


_THRESHOLDS = IterationThresholds()


class Iterate(NamedTuple):
    """An iterate is the last accepted point, with all that the next trial needs."""

    vector: NDArray  # the flattened point
    tangents: NDArray  # one row for each free parameter
    correction: NDArray  # J^-1 (F, g) at `vector`, which is to be subtracted
    size: Scalar = np.float64(np.inf)  # the `Jacobian.size` of the correction
    length: Scalar = np.float64(np.inf)  # the `Jacobian.length` of the correction
    damping: Scalar = np.float64(1)  # the share of the correction that the next trial takes
    accepted: Integer = np.int64(0)  # the trial points accepted since the last factorisation
    at_rounding: Flag = np.False_  # whether only rounding drives the corrections
    stale: Flag = np.False_  # whether the factorisation has stopped being of use
    undefined: Flag = np.False_  # whether the model gave NaN or infinity at the start
    iterations: Integer = np.int64(0)  # the trial points so far, on all factorisations
    products: Integer = np.int64(0)  # the products that GMRES has taken so far


def first_iterate(problem: Problem) -> Iterate:
    """Begin at the problem's start, with a tangent along each free parameter."""
    start = problem.start
    vector = start.flatten()
    xp = backend(vector)
    free_count = len(start.parameters) - problem.family.constrained
    free_units = problem.units[len(start.scalars) - free_count :, None]
    lengths = xp.where(problem.held, 1, free_units)
    along_parameters = np.eye(free_count, len(vector), len(vector) - free_count)
    return Iterate(vector, along_parameters * lengths, xp.zeros_like(vector))


def iterate(
    jacobian: Jacobian,
    previous: Iterate,
    target: Scalar,
    thresholds: IterationThresholds = _THRESHOLDS,
) -> Iterate:
    """Iterate until the correction's size is within `target`, or the factorisation is stale.

    The first trial point is that of `previous` itself, which only finds its correction. The second
    takes a true Newton step, and later ones reuse a Jacobian that is no longer at their point.
    """
    xp = jacobian.xp
    rtols = np.array([jacobian.step_rtol] + [thresholds.tangent_rtol] * len(previous.tangents))

    # These two take what they read as an argument, since a batch drops its points as they finish.
    def goes_on(given: tuple[Jacobian, Scalar], state: Iterate) -> Flag:
        _, target = given
        return xp.logical_not(state.stale) & (state.size > target)

    def try_point(given: tuple[Jacobian, Scalar], state: Iterate) -> Iterate:
        jacobian, _ = given
        start = jacobian.problem.start
        vector = state.vector - state.damping * state.correction
        # The first row belongs to the point, and the others to its tangents.
        residuals = xp.asarray(jacobian.evaluator.residuals(vector, state.tangents))
        corrections, products = jacobian.solve(residuals, rtols)
        residual = residuals[0]
        correction = corrections[0]

        size = jacobian.size(correction)
        is_stagnant = (size > thresholds.stagnant * state.size) & (size < thresholds.near_rounding)
        at_rounding = cond(is_stagnant, lambda: jacobian.is_rounding(residual), lambda: np.False_)
        length = jacobian.length(correction)
        period_change = xp.abs(start.unflatten(correction).log_period)
        reach = xp.maximum(length, thresholds.period_weight * period_change)
        starts_undefined = (state.iterations == 0) & ~xp.isfinite(residual).all()
        state = state._replace(
            undefined=state.undefined | starts_undefined,
            iterations=state.iterations + 1,
            products=state.products + products,
        )

        if_accepted = state._replace(
            vector=vector,
            tangents=state.tangents - corrections[1:],
            correction=correction,
            size=size,
            length=length,
            damping=xp.minimum(1, start.basis.trust_radius / reach),
            accepted=state.accepted + 1,
            at_rounding=at_rounding,
            stale=(size > jacobian.contraction * state.size) | (state.damping < 1),
        )
        # Only a true Newton step is worth shortening; a later one needs a new factorisation.
        is_hopeless = (state.accepted != 1) | (state.damping < thresholds.least_damping)
        is_hopeless |= state.size < thresholds.negligible
        if_refused = state._replace(damping=state.damping / 2, stale=is_hopeless)

        required_ratio = 1 - state.damping / 4
        is_shorter = (size < required_ratio * state.size) | (length < required_ratio * state.length)
        return select(at_rounding | is_shorter, if_accepted, if_refused)

    restarted = Iterate(
        vector=previous.vector,
        tangents=previous.tangents,
        correction=xp.zeros_like(previous.vector),
        at_rounding=previous.at_rounding,
        undefined=previous.undefined,
        iterations=previous.iterations,
        products=previous.products,
    )
    return uneven_loop(goes_on, try_point, (jacobian, target), restarted)
