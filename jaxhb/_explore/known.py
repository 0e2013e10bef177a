"""Whether a solution, or the branch from a bifurcation, is one that has been followed.

A mirror image counts as the same: it would draw the same periods, exponents and bifurcations.
"""

import contextlib
from collections.abc import Sequence

import numpy as np

from .._continuation.bifurcation import Bifurcation
from .._continuation.branch import Branch
from .._curves.curve import Curve, ranges_of
from .._discretisation.metric import Metric
from .._discretisation.phase_conditions import in_phase
from .._model.parameters import Parameter
from .._reporting.status import SolveError
from .._solutions.results import AbstractSolution, Equilibrium, Orbit
from .._solutions.solver_view import SolverView
from .._spectra.roots.characteristic_roots import characteristic_roots

# Two periods, states, rates or parameter values are the same within this relative difference.
_SAME = 1e-4
# The same, but looser, for the ranges of two orbits and for the period of one that is near an end.
_ROUGHLY_SAME = 1e-2
# A branch ends at a bifurcation if their parameters differ by less than this share of the range.
_AT_END = 1e-5


def is_known(solution: AbstractSolution, value: float, branches: Sequence[Branch]) -> bool:
    """Tell whether a solution at this value of the parameter lies on one of the branches."""
    for branch in branches:
        example = branch.solutions[0]
        if not isinstance(solution, type(example)):
            continue
        if branch.steady or _wave_number(example) == _wave_number(solution):
            with contextlib.suppress(SolveError):
                if any(_are_alike(solution, other) for other in branch.at(value)):
                    return True
    return False


def is_repeat(branch: Branch, branches: Sequence[Branch]) -> bool:
    """Tell whether a branch retraces the others, as judged by three of its points."""
    indices = (len(branch) * quarter // 4 for quarter in (1, 2, 3))
    return all(is_known(branch.solutions[i], branch.values[i], branches) for i in indices)


def lies_on(point: Bifurcation, curve: Curve) -> bool:
    """Tell whether a bifurcation, from a branch in one of a curve's parameters, is on the curve."""
    if (point.kind, point.mode) != (curve.kind, curve.mode):
        return False
    model = point.solution.model
    (other_name,) = set(curve.values) - {point.parameter}
    lo, hi = ranges_of(curve)[point.parameter]
    with contextlib.suppress(SolveError):
        other_value = Parameter.find(model, other_name).get(model)
        return any(
            abs(on_curve.values[point.parameter] - point.value) < _SAME * (hi - lo)
            and _are_alike(on_curve.solution, point.solution)
            for on_curve in curve.at(other_name, other_value)
        )
    return False


def is_born_at(branch: Branch, point: Bifurcation, width: float, pattern: str | None) -> bool:
    """Tell whether a branch is the one that is born at a bifurcation, with this pattern.

    It is if one of its ends has the right reason, place and period. The `width` is that of the
    parameter's range.
    """
    reason = "joined-branch"
    period = getattr(point.solution, "period", np.nan)
    if point.kind == "hopf":
        reason = "hopf"
        period = 2 * np.pi / point.frequency
        travels = pattern is None and point.solution.wave is not None
        if _wave_number(branch.solutions[0]) != (point.mode if travels else None):
            return False
    if point.kind == "period-doubling":
        period = 2 * period
    return any(
        branch.ends[side] == reason
        and abs(branch.end_values[side] - point.value) < _AT_END * width
        and np.isclose(branch.periods[side], period, rtol=_ROUGHLY_SAME, atol=0, equal_nan=True)
        for side in (0, -1)
    )


def _are_alike(first: AbstractSolution, second: AbstractSolution) -> bool:
    """Tell whether two solutions of one model are the same, or mirror images of each other."""
    if not _share_frame(first, second):
        return False
    scale = np.maximum(SolverView(first).solution.scale, SolverView(second).solution.scale)
    if isinstance(first, Orbit) and isinstance(second, Orbit):
        return _orbits_are_alike(first, second, scale)
    if isinstance(first, Equilibrium) and isinstance(second, Equilibrium):
        return _steady_states_are_alike(first, second, scale)
    return False


def _orbits_are_alike(first: Orbit, second: Orbit, scale: np.ndarray) -> bool:
    """Compare two orbits by their periods, their wave numbers and their components' ranges."""
    period_tolerance = _SAME + 10 * (first.error + second.error)
    if not abs(first.period / second.period - 1) < period_tolerance:
        return False
    if _wave_number(first) != _wave_number(second):
        return False
    # Forced orbits share their period, and may all be constant, so their levels must agree too.
    if first.cycles and not _same_moduli(_levels(first), _levels(second), scale, _ROUGHLY_SAME):
        return False
    return _same_moduli(_ranges(first), _ranges(second), scale, _ROUGHLY_SAME)


def _ranges(orbit: Orbit) -> np.ndarray:
    """Return each real component's maximum, less its minimum."""
    view = SolverView(orbit)
    return np.asarray(view.real_extreme(1) - view.real_extreme(-1))


def _levels(orbit: Orbit) -> np.ndarray:
    """Return the middle of each real component's range.

    An angle is replaced by 2 plus its cosine, which is positive and the same after a whole turn.
    """
    view = SolverView(orbit)
    middles = (view.real_extreme(1) + view.real_extreme(-1)) / 2
    return np.where(view.system().is_angle, 2 + np.cos(middles), middles)


def _steady_states_are_alike(first: Equilibrium, second: Equilibrium, scale: np.ndarray) -> bool:
    """Compare two steady states, which are alike if they are equal or seem to be mirror images.

    Mirror images have the same components but for signs and order, and the same leading root.
    """
    states = _aligned_states(first, second, scale)
    if (np.abs(states[0] - states[1]) <= _SAME * scale).all():
        return True
    if not _same_moduli(*states, scale, _SAME):
        return False
    rates = [characteristic_roots(steady, throw=False).leading.max() for steady in (first, second)]
    return bool(abs(rates[0] - rates[1]) * SolverView(first).solution.time_scale < _SAME)


def _aligned_states(
    first: Equilibrium, second: Equilibrium, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return two states in real coordinates, the first turned as near the second as it can be.

    A state can be turned only if the model declares angles or a continuous symmetry.
    """
    views = SolverView(first), SolverView(second)
    system = views[0].system()
    if not system.layout.declares:
        return np.asarray(views[0].real_samples[..., 0]), np.asarray(views[1].real_samples[..., 0])
    moved, fixed = (view.point.like(view.periodic_samples, view.point.scalars) for view in views)
    moved = in_phase(moved, fixed, Metric(scale=scale), system.is_angle)
    return np.asarray(moved.samples[..., 0]), np.asarray(fixed.samples[..., 0])


def _share_frame(first: AbstractSolution, second: AbstractSolution) -> bool:
    """Tell whether two solutions wind alike, and rotate at the same frequency if they rotate."""
    one = SolverView(first).point.frame
    other = SolverView(second).point.frame
    tolerance = _SAME * float(one.unit or 0)
    same_frequency = np.isclose(first.frequency, second.frequency, rtol=0, atol=tolerance)
    return one.turns == other.turns and one.winding == other.winding and bool(same_frequency)


def _wave_number(solution: AbstractSolution) -> int | None:
    """Return the smaller of k and N - k for a wave k on N nodes, or `None` with no symmetry."""
    if not solution.wave:
        return solution.wave
    return min(solution.wave, SolverView(solution).symmetry.modes - solution.wave)


def _same_moduli(first: np.ndarray, second: np.ndarray, scale: np.ndarray, rtol: float) -> bool:
    """Tell whether two arrays agree, up to signs and the order of the nodes and the components."""
    first, second = (np.sort(np.abs(array).ravel()) for array in (first, second))
    return bool(np.allclose(first, second, rtol=rtol, atol=rtol * scale.min()))
