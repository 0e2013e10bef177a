"""Which basis to try next, when a solution is not yet accurate enough.

The next one has more harmonics, or a warp or a pinch with which fewer will do. A warp that was
fitted to a rough solution is *stale*, and is first fitted again at the same size.
"""

import dataclasses
import math
from collections.abc import Callable

from .._model.system import DelaySystem
from .basis import Basis, Fourier
from .point import Point
from .resolution import best_warped, economical, even_basis, pinched

# `larger(basis, wanted)` is the first finer basis with the wanted harmonics, or the finest that
# is allowed. It is `None` if no finer one is.
Larger = Callable[[Basis, float], Basis | None]


@dataclasses.dataclass
class Refinement:
    """A refinement proposes one guess after another, and remembers what it has given up.

    Attributes:
        profile_error: The error to aim at, as a share of each component's range.
        larger: The rule that gives a basis more harmonics.
        may_warp: Whether equally spaced samples may give way to a warp or a pinch.
        may_pinch: Whether a pinch may be used.
    """

    profile_error: float
    larger: Larger
    may_warp: bool = True
    may_pinch: bool = True
    _is_stale: bool = dataclasses.field(default=True, init=False)

    def next_guess(
        self, system: DelaySystem, point: Point, correction: Point, wanted: float
    ) -> Point | None:
        """Resample a solved point with about the `wanted` harmonics, or with a new warp.

        The result is `None` if there is no finer way to hold the profile.
        """
        # The correction takes the ripple of truncation out of the profile, so its shape is clearer.
        corrected = point + correction.like(correction.samples)
        if point.basis.is_even:
            guess = self._after_even(system, point, corrected, wanted)
        else:
            guess = self._after_warped(system, point, corrected)
            if guess and guess.basis.is_even:  # a warp that was given up is not tried again
                self.may_warp = False
        self._is_stale = point.basis.is_even
        return guess

    def after_failure(self, point: Point) -> "Refinement | None":
        """Return a refinement that may yet help a point on which this one has failed, if any may.

        A front or a narrow bell between the breaks may matter more than they do.
        """
        if self.may_pinch and point.basis.has_breaks:
            return dataclasses.replace(self, may_pinch=False)
        return None

    def _after_even(
        self, system: DelaySystem, point: Point, corrected: Point, wanted: float
    ) -> Point | None:
        larger = self.larger(point.basis, wanted)
        if self.may_warp:
            if self.may_pinch and (pinched_guess := pinched(system, corrected)):
                return pinched_guess
            # A warp is judged against the basis that would otherwise be needed, even if none fits.
            without_warp = larger or Fourier.of(math.ceil(wanted))
            cheapest = economical(system, corrected, without_warp, self.profile_error)
            if not cheapest.basis.is_even:
                return cheapest
        return point.on(larger) if larger else None

    def _after_warped(self, system: DelaySystem, point: Point, corrected: Point) -> Point | None:
        basis = point.basis
        least_harmonics = basis.harmonics if self._is_stale else basis.harmonics + 1
        if basis.has_breaks:
            if self.may_pinch:
                return pinched(system, corrected, least_harmonics)
            even = corrected.on(even_basis(point))
            return economical(system, even, even.basis, self.profile_error)
        if warped := best_warped(system, corrected, self.profile_error, least_harmonics):
            return warped
        # No warp is possible with so many harmonics, so the samples become equally spaced.
        larger = self.larger(basis.even, even_basis(point).harmonics)
        return corrected.on(larger) if larger else None
