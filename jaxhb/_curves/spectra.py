"""What is computed at each point of a curve: the other exponents, and the normal form's terms.

The curve holds one exponent, or a conjugate pair, on the imaginary axis. If all the others are
stable, then the curve bounds a region of stability there.
"""

import dataclasses
import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import Self

import numpy as np

from .._bifurcation.coefficients import CriticalTerms
from .._continuation.arc import takes_batches
from .._continuation.spectra import AnalysedPoint, Spectra
from .._continuation.test_functions import RealPart
from .._discretisation.point import Point
from .._newton.newton import largest_batch
from .._newton.solution import Solution
from .._numerics.batching import even_parts, map_on_host
from .._reporting.status import RESULTS
from .._spectra.exponents import Exponents
from .task import CurveTask

# A multiplier counts as stable only this far inside the unit circle. That is far more than the
# error of the one that is held on the circle.
_STABILITY_MARGIN = 1e-3
# An exponent that is further than this from the critical one, per period, is not that one.
_CRITICAL_RADIUS = 0.03
# Two orbits' null vectors are compared at these phases, since their bases may differ.
_PHASES = np.arange(256) / 256


@dataclasses.dataclass(kw_only=True)
class CurveSpectra(Spectra):
    """Curve spectra omit the critical exponents, and come with the terms of the normal form.

    Attributes:
        task: The curve's equations.
        neighbours: The two ends of a step, while solutions within that step are analysed.
    """

    task: CurveTask
    neighbours: tuple[AnalysedPoint, ...] = ()

    @classmethod
    def of(cls, task: CurveTask) -> Self:
        return cls(task.family, task.metric.unit, margin=_STABILITY_MARGIN, task=task)

    def between(self, before: AnalysedPoint, after: AnalysedPoint) -> Self:
        return dataclasses.replace(super().between(before, after), neighbours=(before, after))

    def along(self, solutions: Sequence[Solution]) -> Iterator[AnalysedPoint]:
        """Yield the other exponents and the normal forms, both in batches where that pays."""
        points = super().along(solutions)
        for _, group in itertools.groupby(points, self._terms_key):
            run = list(group)
            if len(run) == 1:
                yield self.completed(run[0])
                continue
            for batch in even_parts(run, largest_batch(run[0].solution.point)):
                terms = map_on_host(self._critical, [point.solution.point for point in batch])
                yield from map(self._with_critical, batch, terms)

    def _terms_key(self, point: AnalysedPoint) -> Hashable:
        """Return a key that only points whose normal forms can share a batch have in common."""
        unknowns = point.solution.point
        family = dataclasses.replace(self.family.alone(), system=self.task.for_products)
        if takes_batches(family, unknowns) and not self._is_double(unknowns):
            return unknowns.basis
        return id(point)

    def _point(self, solution: Solution, found: Exponents, subspace: int | None) -> AnalysedPoint:
        """Rank the exponents other than the critical ones."""
        return super()._point(solution, self._without_critical(solution, found, subspace), subspace)

    def _is_double(self, unknowns: Point) -> bool:
        """Tell whether the critical exponent is double, so that the terms are infinite."""
        return unknowns.parameter_values[0] in self.task.mirror_angles(unknowns)

    def completed(self, point: AnalysedPoint) -> AnalysedPoint:
        """Fill in the point's `critical`: the terms of its normal form, and its null vectors."""
        unknowns = point.solution.point
        if self._is_double(unknowns):
            return point
        return self._with_critical(point, self._critical(unknowns))

    def _critical(self, unknowns: Point) -> CriticalTerms:
        """Compute the terms of the normal form at a point or a batch, with the null vectors."""
        task = self.task
        setting = task.family.setting(unknowns)
        return CriticalTerms.of(task.form, task.crossing, task.for_products, unknowns, setting)

    def _with_critical(self, point: AnalysedPoint, critical: CriticalTerms) -> AnalysedPoint:
        """Give a point its terms, with null vectors that point as its neighbour's do."""
        point = point._replace(critical=critical)
        return oriented(self.task, point, self.neighbours[0]) if self.neighbours else point

    def _without_critical(
        self, solution: Solution, spectrum: Exponents, subspace: int | None
    ) -> Exponents:
        """Take the exponents that the curve holds on the axis out of a spectrum.

        A whole spectrum that lacks one of them cannot be trusted, and is returned as unresolved.
        """
        symmetry = self.task.symmetry
        time_scale = solution.time_scale
        is_periodic = not solution.point.is_steady
        _, mode, exponent = self.task.exponent(solution.point)
        raw = np.array(spectrum.raw)  # (mode, rank), with -inf where there is no exponent
        held = [(mode, exponent)]
        if self.task.crossing.half_turns is None:
            conjugate_mode = mode if symmetry.real else -mode % symmetry.modes
            held.append((conjugate_mode, exponent.conjugate()))
        for mode, exponent in held:
            gaps = np.where(np.isfinite(raw), raw, 0) - exponent
            # An orbit's exponent is defined only up to 2 pi i turns / T, which may change its mode.
            turns = np.round(gaps.imag * time_scale / (2 * np.pi)).astype(int) * is_periodic
            aliased_modes = symmetry.aliased(np.arange(len(raw))[:, None], turns)
            is_candidate = np.isfinite(raw) & (aliased_modes == mode)
            distances = np.where(is_candidate, abs(gaps * time_scale - 2j * np.pi * turns), np.inf)
            if distances.min() < _CRITICAL_RADIUS:
                raw.flat[distances.argmin()] = -np.inf
            elif subspace is None:
                return Exponents.blank(len(raw), 1, RESULTS.spectrum_unresolved)
        return spectrum._replace(raw=raw)


def oriented(task: CurveTask, point: AnalysedPoint, neighbour: AnalysedPoint) -> AnalysedPoint:
    """Turn a point's real null vectors so that they point the same way as its neighbour's.

    Their signs are arbitrary, and a flip between two points would pass for a test function's zero.
    """
    if task.crossing.half_turns is None or not point.critical or not neighbour.critical:
        return point
    overlaps = (_null_vectors(point) * _null_vectors(neighbour)).sum(axis=1)
    right_sign, left_sign = np.copysign(1, overlaps)
    old = point.critical
    new = old._replace(
        numerators=left_sign * right_sign**task.form.order * old.numerators,
        slope=left_sign * right_sign * old.slope,
        right=right_sign * old.right,
        left=left_sign * old.left,
        borders=np.array([[right_sign], [left_sign]]) * old.borders,
    )
    return point._replace(critical=new)


def _null_vectors(point: AnalysedPoint) -> np.ndarray:
    """Return the right and the left null vector as two real rows, of one length in any basis."""
    assert point.critical
    vectors = np.array([point.critical.right, point.critical.left])
    unknowns = point.solution.point
    samples = np.stack([vectors.real, vectors.imag], axis=1)
    if not unknowns.is_steady:
        samples = unknowns.like(samples).at(_PHASES) / len(_PHASES) ** 0.5
    # The samples alone can pass through zero, where a fold changes nothing but a frequency.
    return np.hstack([np.reshape(samples, (2, -1)), point.critical.borders.real])


def leading_sign(point: AnalysedPoint) -> int:
    """Return the sign of the greatest real part of the other exponents, or 0 if it is undecided."""
    signs = (RealPart(subspace, 0).sign(point) for subspace in range(len(point.subspaces)))
    return max(signs, default=0)


def bounds_stability(point: AnalysedPoint) -> bool:
    """Tell whether every exponent but the critical ones is known to be stable."""
    return leading_sign(point) < 0


def stability_along(points: Sequence[AnalysedPoint]) -> np.ndarray:
    """Tell at each point whether the curve bounds a stable region.

    A point that is undecided counts as doing so if the decided points on both sides of it do.
    """
    signs = np.array([leading_sign(point) for point in points])
    decided = np.flatnonzero(signs)
    if not len(decided):
        return np.zeros(len(points), bool)
    interpolated = np.interp(np.arange(len(points)), decided, signs[decided], left=0, right=0)
    return interpolated == -1


def stability_result(point: AnalysedPoint) -> RESULTS:
    """Return the status of the decision whether the curve bounds a stable region at a point.

    A second exponent on the axis is no failure, but a subspace whose exponents are missing is.
    """
    if leading_sign(point):
        return RESULTS.successful
    if code := int(point.exponents.code):
        return RESULTS(code)
    is_missing = any(
        not subspace.complete and not len(subspace.exponents) for subspace in point.subspaces
    )
    return RESULTS.spectrum_unresolved if is_missing else RESULTS.successful
