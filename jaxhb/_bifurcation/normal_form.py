"""A normal form as a result: its coefficients with their errors, and what they mean.

The terms of the normal form are computed at the bifurcation as it was found. They are computed
again a little way off and, on an orbit, with more harmonics, and the changes give their errors.
Where several eigenfunctions are critical at once, each *pattern* that is born combines the terms
in its own way.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._discretisation.basis import Fourier
from .._discretisation.point import Point
from .._model.equations import Model
from .._model.parameters import Parameter
from .._model.reduction import as_system
from .._model.symmetry import Symmetry
from .._model.system import DelaySystem
from .._newton.problem import Family
from .._numerics.arrays import to_host
from .._reporting.status import RESULTS, SolveError
from .._reporting.tables import Table
from .._solutions.results import AbstractSolution
from .._solutions.solver_view import SolverView
from . import coefficients as forms
from .coefficients import CriticalTerms, Form
from .crossing import Crossing, Exponent

# What a point of a curve is called, if its coefficient vanishes there.
DEGENERACIES = {
    "hopf": "generalized-hopf",
    "fold": "cusp",
    "branch-point": "cusp",
    "period-doubling": "generalized-period-doubling",
    "torus": "chenciner",
}
ROUNDING = 1e-9  # the relative error that Newton's method leaves in a coefficient's terms
_MORE_HARMONICS = 1.5  # the factor on an orbit's harmonics, for the best estimate
_MARGIN = 4  # an error is this many times the change that a displacement makes
_FURTHEST = 1e-2  # the largest displacement along the eigenfunction, relative to the scale
_STANDING_SIGNS = {"standing": 1, "shifted": -1}  # of the resonant term, in each standing pattern


@dataclasses.dataclass(frozen=True)
class NormalForm:
    """A normal form says how the amplitude r of the critical eigenfunction grows at a bifurcation.

    There r' = coefficient r ** order, for an eigenfunction of unit norm. At a Hopf point the
    coefficient is divided by the frequency, which makes it the first Lyapunov coefficient.

    Attributes:
        kind: That of the bifurcation or, at a cusp or the like, that of its curve.
        coefficient: If `order` is 2, its sign is a convention: see `criticality`.
        error: An estimate from above of its error.
        order: 2 at a fold or a transcritical point, and otherwise 3.
        stable: Whether what is born is stable.
        terms: The complex coefficients of the normal form, from which the above follow.
        patterns: Where a ring's modes q and N - q cross together, the `NormalForm` of each pattern
            that `switch_branch` can follow. The attributes above are those of the first.
        coefficients: At a steady state's point of codimension 2, those of
            [its own normal form](two-parameters.md#their-normal-forms), by name. The single
            `coefficient` is then zero or NaN.
        errors: An estimate from above of the error of each of those.
        nearby: A sentence on what those imply for parameters near the point.
    """

    kind: str
    coefficient: float
    error: float
    order: int
    stable: bool
    terms: tuple[complex, ...]
    patterns: dict[str, "NormalForm"] = dataclasses.field(default_factory=dict)
    coefficients: dict[str, float] = dataclasses.field(default_factory=dict)
    errors: dict[str, float] = dataclasses.field(default_factory=dict)
    nearby: str = ""

    @property
    def criticality(self) -> str:
        """The criticality is `"supercritical"`, `"subcritical"` or `"degenerate"`.

        It is degenerate if the coefficient is within its error of zero. Past a supercritical point
        a new solution lies near, where the exponent has become unstable. So a fold is subcritical,
        and a transcritical point supercritical.
        """
        if not abs(self.coefficient) > self.error:
            return "degenerate"
        return "supercritical" if self.coefficient < 0 else "subcritical"

    def _summary(self) -> str:
        if self.order == 2 and self.kind != "fold" and self.criticality != "degenerate":
            return "transcritical"
        patterns = self.patterns.items()
        if len({form.criticality for _, form in patterns}) > 1:
            verdict = ", ".join(f"{name} {form.criticality}" for name, form in patterns)
        else:
            verdict = self.criticality
        stable = [f"{name} is stable" for name, form in patterns if form.stable]
        return "; ".join([verdict, *stable])

    def _table_of_codimension_two(self) -> Table:
        kind = DEGENERACIES.get(self.kind, self.kind)
        columns = ("name", ">6"), ("coefficient", ">15"), ("error", ">8")
        rows = [
            (name, f"{value:+.8g}", f"{self.errors[name]:.1e}")
            for name, value in self.coefficients.items()
        ]
        return Table([f"NormalForm of a {kind} point"], columns, rows, [self.nearby])

    def _repr_html_(self) -> str:
        if self.coefficients:
            return self._table_of_codimension_two().html()
        columns = ("pattern", "<"), ("coefficient", ">"), ("error", ">"), ("criticality", "<")
        rows = [
            (name, f"{form.coefficient:+.7g}", f"{form.error:.1e}", form.criticality)
            for name, form in (self.patterns or {self.kind: self}).items()
        ]
        return Table(repr(self).splitlines()[:1], columns, rows).html()

    def __repr__(self) -> str:
        if self.coefficients:
            return self._table_of_codimension_two().text()
        rows = [
            f"{name:>12}: {form.coefficient:+.7g} (error {form.error:.1e})"
            for name, form in (self.patterns or {"coefficient": self}).items()
        ]
        return "\n".join([f"NormalForm of a {self.kind}: {self._summary()}", *rows])


def summary_of(form: NormalForm) -> str:
    """Say in a few words what kind of bifurcation the normal form shows."""
    return form._summary()


def system_for_products(
    model: Model, symmetry: Symmetry, varied: Sequence[Parameter]
) -> DelaySystem:
    """Reduce a model by a symmetry, to a system in which modes can be multiplied.

    An edge and its mirror image act alike on a mode, but not on a product of modes. So one may
    stand for both only if the edges are pooled, which sums them before any product is taken.
    """
    system = to_host(as_system(model, symmetry, varied))
    if system.pools_edges or not system.symmetry.real:
        return system
    return to_host(as_system(model, dataclasses.replace(symmetry, real=False), varied))


class LocatedBifurcation(NamedTuple):
    """A located bifurcation is one of codimension 1, with a bound on the error of its place."""

    solution: AbstractSolution
    exponent: Exponent
    parameter: str  # the name of the one that was varied
    displacement: Point  # the furthest that the true bifurcation may lie along the branch
    tol: float  # with which the solution was found


class _Terms(NamedTuple):
    """The terms are the complex coefficients of one form, with their errors."""

    form: Form
    coefficients: np.ndarray
    errors: np.ndarray


def _along_eigenfunction(
    place: LocatedBifurcation, crossing: Crossing, critical: CriticalTerms, start: Point
) -> Point:
    """Return how far the true bifurcation may lie from `start`, if its form is quadratic.

    The parameter hardly moves there, but the exponent is 2 b z, so its miss of zero bounds z.
    """
    solution = SolverView(place.solution).solution
    miss = abs(place.exponent.value.real) + solution.error / solution.time_scale
    with np.errstate(all="ignore"):
        amplitude = np.fmin(miss * np.abs(critical.slope / critical.numerators[0]), _FURTHEST)
    return start.like(amplitude * crossing.scale[:, None] * critical.right.real)


def _terms(place: LocatedBifurcation, symmetry: Symmetry, crossing: Crossing, form: Form) -> _Terms:
    """Compute the terms of a form, with more harmonics than the solution has.

    Their errors are the changes that fewer harmonics, and then a displacement, make.
    """
    solution = SolverView(place.solution).solution
    model = place.solution.model
    parameter = Parameter.find_scalar(model, place.parameter)
    system = system_for_products(model, symmetry, [parameter])
    family = Family(system=system, tol=place.tol, parameters=(parameter,))
    start = family.locate(to_host(solution.point))

    def critical_at(point: Point, detuning: float = 0.0) -> CriticalTerms:
        angle = (place.exponent.value.imag + detuning) * point.time_unit
        with_angle = point.with_parameters({"angle": angle})
        return CriticalTerms.of(form, crossing, system, with_angle, family.setting(point))

    critical = critical_at(start)
    as_found, sizes = critical.coefficients(form)

    displacement = place.displacement
    if form is forms.QUADRATIC:
        displacement = _along_eigenfunction(place, crossing, critical, start)
    # The frequency is displaced by its error too.
    detuning = (ROUNDING if start.is_steady else place.tol) / float(solution.time_scale) / _MARGIN
    displaced, _ = critical_at(start + displacement.onto(start), detuning).coefficients(form)

    best = as_found
    if not start.is_steady:
        basis = Fourier.of(math.ceil(_MORE_HARMONICS * start.basis.harmonics))
        corrected = start + solution.correction.with_parameters({parameter.name: 0.0})
        best, _ = critical_at(corrected.sized_as(basis)).coefficients(form)

    if form.order == 2:  # the sign is that of the eigenfunction, and so arbitrary
        as_found = abs(as_found)
        displaced = abs(displaced)
        best = abs(best)
    errors = _MARGIN * abs(displaced - as_found) + 2 * abs(best - as_found) + ROUNDING * sizes
    if not np.isfinite(best).all():
        raise SolveError(
            RESULTS.degenerate,
            "Its normal form is not finite: the exponent may be double, "
            "or the right-hand side not smooth here.",
        )
    return _Terms(form, best, errors)


def convention(form: Form, crossing: Crossing, exponent: Exponent, *, steady: bool) -> float:
    """Return the factor from a coefficient in z' to `NormalForm.coefficient`."""
    if form is forms.QUADRATIC:  # a fold counts as subcritical, and a transcritical point not
        return 1.0 if exponent.kind == "fold" else -1.0
    if crossing.half_turns is None:
        return 1 / abs(exponent.value.imag) if steady else 1.0
    if form in (forms.ODD, forms.PITCHFORK):
        return 1.0
    # With z complex, the real pattern z v + conj(z v) has the norm of z times the root of 2.
    return 0.5 ** ((form.order - 1) / 2)


class _Pattern(NamedTuple):
    """A pattern is a combination of the critical eigenfunctions along which a branch is born."""

    weights: tuple[float, ...]  # of the terms in its coefficient
    attracts: bool = True  # whether it is stable to the other critical eigenfunctions


def _patterns(terms: _Terms) -> dict[str, _Pattern]:
    """Return the patterns by name, or none if the form gives birth to only one."""
    if terms.form is forms.FOURFOLD:
        _, e = terms.coefficients  # of z' = c z |z|^2 + e conj(z)^3
        return {
            name: _Pattern((1, sign), sign * e.real > 0) for name, sign in _STANDING_SIGNS.items()
        }
    if terms.form is forms.PAIRED:
        return _paired_patterns(*terms.coefficients)
    return {}


def _paired_patterns(a: complex, b: complex, d: complex | None = None) -> dict[str, _Pattern]:
    """Return the waves of z' = z (a |z|^2 + b |y|^2) + d conj(z) y^2, where y mirrors z."""
    gap = a - b
    if d is None:  # higher orders decide which of the two standing patterns is the stable one
        return {
            "travelling": _Pattern((1, 0), gap.real > 0),
            "standing": _Pattern((0.5, 0.5), gap.real < 0),
        }
    patterns = {"travelling": _Pattern((1, 0, 0), gap.real > 0 and abs(gap) > abs(d))}
    for name, sign in _STANDING_SIGNS.items():
        resonant = sign * d
        # These are proportional to the trace and the determinant of the linearisation across it.
        trace = (gap - 3 * resonant).real
        determinant = ((resonant - gap) * resonant.conjugate()).real
        patterns[name] = _Pattern((0.5, 0.5, sign / 2), trace < 0 < determinant)
    return patterns


def normal_form_at(place: LocatedBifurcation, *, was_stable: bool) -> NormalForm:
    """Compute the normal form of a bifurcation of codimension 1.

    `was_stable` tells whether all the exponents off the axis are stable.
    """
    view = SolverView(place.solution)
    exponent = place.exponent
    symmetry = view.system().symmetry
    crossing = Crossing.of(exponent, view.solution, symmetry)
    terms = _terms(place, symmetry, crossing, forms.form_of(crossing, symmetry))
    may_be_pitchfork = terms.form is forms.QUADRATIC and exponent.kind != "fold"
    if may_be_pitchfork and terms.coefficients[0] <= terms.errors[0]:
        terms = _terms(place, symmetry, crossing, forms.PITCHFORK)
    if terms.form is forms.PAIRED and forms.repeats_after(symmetry, exponent.mode, 0) != 4:
        terms = _Terms(terms.form, terms.coefficients[:2], terms.errors[:2])  # d is not resonant
    factor = convention(terms.form, crossing, exponent, steady=view.point.is_steady)

    def form_of_pattern(pattern: _Pattern) -> NormalForm:
        coefficient = float(factor * (terms.coefficients @ pattern.weights).real)
        error = float(abs(factor) * terms.errors @ np.abs(pattern.weights))
        return NormalForm(
            kind=exponent.kind,
            coefficient=coefficient,
            error=error,
            order=terms.form.order,
            stable=bool(was_stable and pattern.attracts and coefficient < -error),
            terms=tuple(map(complex, terms.coefficients)),
        )

    by_pattern = {name: form_of_pattern(pattern) for name, pattern in _patterns(terms).items()}
    if not by_pattern:
        return form_of_pattern(_Pattern(weights=(1,)))
    first, *_ = by_pattern.values()
    return dataclasses.replace(first, patterns=by_pattern)
