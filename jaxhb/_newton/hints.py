"""What a solution tells about the sizes that its spectrum will need."""

import dataclasses
import math

from .._discretisation.basis import Basis
from .._discretisation.resolution import even_basis
from .._model.system import DelaySystem
from .._numerics.arrays import Scalar
from .solution import Solution

_SHORTEST_HISTORY = 0.25  # in periods
_LONG_HISTORY = 16  # in periods
_FEWEST_RADIANS = 32.0  # in a period
_LARGEST_HINT = 2**40  # stands in for anything larger, such as infinity


def _power_of_two_above(value: Scalar, least: float) -> float:
    """Round up to a power of two. NaN, and any value up to `least`, gives `least`."""
    if value > least:
        return 2.0 ** math.ceil(math.log2(min(float(value), _LARGEST_HINT)))
    return least


def _history_for(periods: Scalar) -> float:
    """Round up the length of a history, in periods, to a power of two.

    A long history is most of a spectrum's work, so it is rounded only to eighths of that power.
    """
    power = _power_of_two_above(periods, _SHORTEST_HISTORY)
    if _LONG_HISTORY < periods < power:
        return power * math.ceil(8 * periods / power) / 8
    return power


@dataclasses.dataclass(frozen=True)
class SizeHints:
    """Size hints set the sizes of a spectrum's arrays. Being static, they are known under `jit`."""

    delay: float = 1.0  # the longest delay, in periods
    possible_delay: float = 1.0  # the same, if the terms that were left out are put back
    terms: int = 0  # the number of delayed terms
    radians: float = 64.0  # the angle through which the fastest perturbation turns in a period
    even_basis: Basis | None = None  # one that shows the orbit, if its own basis is not even

    @classmethod
    def of(cls, solution: Solution, system: DelaySystem) -> "SizeHints":
        """Take a solution's hints, rounded up so that its neighbours share compiled programs."""
        time = solution.time_scale
        return cls(
            delay=_history_for(solution.span / time),
            possible_delay=_history_for(solution.longest_possible_delay / time),
            terms=len(system.graph),
            radians=_power_of_two_above(solution.rate * time, _FEWEST_RADIANS),
            even_basis=None if solution.point.basis.is_even else even_basis(solution.point),
        )
