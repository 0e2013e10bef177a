"""Whether the two ends of a step lie on one branch.

Along a branch, the chord of a step is the mean of the tangents at its ends, to third order (the
trapezoidal rule). A corrector that has found another branch leaves a gap between the two.

Where two branches pass close by, that gap can be small. Neighbouring branches have opposite
orientations, though, so the sign of the bordered Jacobian's determinant changes. It also does so at
a true branch point. Bisection tells the two apart, since only a true one can be closed in on.

Source: Allgower and Georg, Introduction to Numerical Continuation Methods (2003).
"""

import numpy as np

from .._discretisation.metric import Metric
from .._discretisation.phase_conditions import without_trivial_directions
from .._newton.problem import Family
from .._newton.solution import Solution
from .arc import COINCIDENT, Arc

MOST_GAP = 0.06  # of the chord. A circular arc that turns through 0.4 radians leaves 0.013
TINY_STEP = 1e-4  # in the metric: branches that pass nearer than this count as meeting
_EXACT = 1e-10  # an arc that misses by less is the branch itself, as that of a zero solution is
_ERROR_MARGIN = 10  # the factor on the distance by which truncation may part two branches
_PLACES = 0.5, 0.35, 0.65  # of a step, to try in turn, since one may be the singular point itself


def trapezoidal_gap(metric: Metric, first: Solution, last: Solution) -> float:
    """Measure the gap between a step's chord and its mean tangent, as a share of the chord."""
    chord = last.point - first.point
    length = metric.norm(chord)
    mean_tangent = 0.5 * (metric.direction(first.tangent) + metric.direction(last.tangent))
    gap = chord - length * mean_tangent
    # Each end has its own phase conditions, and a shift of phase is no change of the solution.
    midpoint = last.point - 0.5 * chord
    gap = without_trivial_directions(gap, midpoint, metric)
    return float(metric.norm(gap) / (length + COINCIDENT))


def changes_orientation(family: Family, first: Solution, last: Solution) -> bool:
    """Tell whether a step changes the sign of the determinant, if that sign means anything."""
    is_oriented = not family.constraint or family.constraint.is_oriented
    return is_oriented and bool(first.orientation * last.orientation < 0)


def has_jumped(family: Family, metric: Metric, first: Solution, last: Solution) -> bool:
    """Tell whether a step has changed the orientation without passing a branch point."""
    if not changes_orientation(family, first, last):
        return False
    # Truncation parts two branches that cross, by about the square root of its error.
    truncation = max(first.profile_error, last.profile_error)
    parting = np.sqrt(truncation * metric.norm(last.point - first.point))
    shortest = max(TINY_STEP, _ERROR_MARGIN * float(parting))
    while first.orientation * last.orientation < 0:
        arc = Arc.between(metric, first, last)
        if arc.length <= shortest:
            return False
        bisection = _solve_near_middle(family, arc)
        if bisection is None:
            return True
        place, middle = bisection
        if arc.distance(middle.point, place) < _EXACT:
            return False
        first_gap = trapezoidal_gap(metric, first, middle)
        last_gap = trapezoidal_gap(metric, middle, last)
        if max(first_gap, last_gap) > MOST_GAP:
            return True
        if first.orientation * middle.orientation > 0:
            first = middle
        else:
            last = middle
    return False


def _solve_near_middle(family: Family, arc: Arc) -> tuple[float, Solution] | None:
    """Return a place near the middle of the arc with its solution, or `None` if none has one."""
    for place in _PLACES:
        if solution := arc.solve(family, place):
            return place, solution
    return None
