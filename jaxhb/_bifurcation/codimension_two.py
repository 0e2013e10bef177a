"""The normal forms of a steady state's points of codimension 2, read off its centre manifold.

Each kind of point has one function that reads its coefficients, and one that says what they imply
for parameters nearby. `KINDS` lists them.

Source: Kuznetsov, Elements of Applied Bifurcation Theory (2004), chapter 8.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._discretisation.point import Point
from .._model.parameters import Parameter
from .._numerics.arrays import NDArray, to_host
from .._reporting.status import RESULTS, SolveError
from .._solutions.results import AbstractSolution
from .._solutions.solver_view import SolverView
from .centre_manifold import Centre, CentreManifold
from .coefficients import repeats_after
from .crossing import Exponent
from .normal_form import ROUNDING, NormalForm, system_for_products

_MARGIN = 4  # an error is this many times the change that the displacements make
_FURTHEST = 1e-2  # the largest displacement of the state, relative to its scale


class _Numbers(NamedTuple):
    """The numbers of a normal form become the fields of `NormalForm` with the same names."""

    coefficients: dict[str, float]
    terms: tuple[complex, ...]


def _bogdanov_takens(manifold: CentreManifold) -> _Numbers:
    """Read a and b in w0' = w1, w1' = a w0^2 + b w0 w1."""
    a = manifold.coefficient(1, 2, 0)
    b = manifold.coefficient(1, 1, 1)
    return _Numbers({"a": a.real, "b": b.real}, (a, b))


def _cusp(manifold: CentreManifold) -> _Numbers:
    """Read c in w' = c w^3."""
    c = manifold.coefficient(0, 3)
    return _Numbers({"c": c.real}, (c,))


def _generalized_hopf(manifold: CentreManifold) -> _Numbers:
    """Read the second Lyapunov coefficient off z' = i omega z + c1 z |z|^2 + c2 z |z|^4."""
    omega = abs(manifold.coefficient(0, 1, 0))
    c1 = manifold.coefficient(0, 2, 1)
    c2 = manifold.coefficient(0, 3, 2)
    return _Numbers({"L2": c2.real / omega}, (c1, c2))


def _zero_hopf(manifold: CentreManifold) -> _Numbers:
    """Read theta, s and e, for a zero root with the variable w and a pair with the amplitude z.

    The coefficient gjkl is that of w^j z^k conj(z)^l, in w' if k = l and otherwise in z'.
    """
    of_w = [(2, 0, 0), (0, 1, 1), (3, 0, 0), (1, 1, 1)]
    of_z = [(1, 1, 0), (2, 1, 0), (0, 2, 1)]
    g200, g011, g300, g111 = np.real([manifold.coefficient(0, *powers) for powers in of_w])
    g110, g210, g021 = (manifold.coefficient(1, *powers) for powers in of_z)
    rescaling = g021.real / g011 - 3 * g300 / (2 * g200) + g111 / (2 * g011)
    e = g210.real + g110.real * rescaling - g021.real * g200 / g011
    return _Numbers({"theta": g110.real / g200, "s": g200 * g011, "e": e}, (g200, g011, g110))


def _hopf_hopf(manifold: CentreManifold) -> _Numbers:
    """Read theta and delta, which compare how two oscillations act on each other and on themselves.

    Beside their linear terms, z' = z (g2100 |z|^2 + g1011 |y|^2) and
    y' = y (g1110 |z|^2 + g0021 |y|^2).
    """
    g2100 = manifold.coefficient(0, 2, 1, 0, 0)
    g1011 = manifold.coefficient(0, 1, 0, 1, 1)
    g1110 = manifold.coefficient(2, 1, 1, 1, 0)
    g0021 = manifold.coefficient(2, 0, 0, 2, 1)
    theta = np.divide(g1011.real, g0021.real)
    delta = np.divide(g1110.real, g2100.real)
    return _Numbers({"theta": theta, "delta": delta}, (g2100, g1011, g1110, g0021))


def _near_bogdanov_takens(numbers: _Numbers) -> str:
    product = numbers.coefficients["a"] * numbers.coefficients["b"]
    criticality = "supercritical" if product < 0 else "subcritical"
    return (
        f"A curve of {criticality} Hopf points leaves the curve of folds. Their orbits end on a "
        "curve of homoclinic orbits, which leaves it too."
    )


def _near_cusp(numbers: _Numbers) -> str:
    outer = "attract" if numbers.coefficients["c"] < 0 else "repel"
    return (
        "Two curves of folds meet. Between them lie three steady states, of which the outer two "
        f"{outer} along the critical direction."
    )


def _near_generalized_hopf(numbers: _Numbers) -> str:
    side = "subcritical" if numbers.coefficients["L2"] < 0 else "supercritical"
    outer = "attracts" if numbers.coefficients["L2"] < 0 else "repels"
    return (
        f"A curve of folds of orbits leaves beside the {side} Hopf points. Between the two curves "
        f"lie two orbits, of which the larger {outer}."
    )


def _near_zero_hopf(numbers: _Numbers) -> str:
    if numbers.coefficients["s"] * numbers.coefficients["theta"] > 0:
        return "Curves of folds and of Hopf points touch. The orbits give no torus nearby."
    return (
        "Curves of folds and of Hopf points touch, and a curve of tori leaves. The tori grow "
        "until they break up, which may give chaos."
    )


def _near_hopf_hopf(numbers: _Numbers) -> str:
    g2100, _, _, g0021 = np.real(numbers.terms)  # their signs are the two criticalities
    theta = numbers.coefficients["theta"]
    delta = numbers.coefficients["delta"]
    if g2100 * g0021 < 0:
        outcome = "One Hopf point is subcritical, and motion with three frequencies is possible."
    elif g2100 > 0:
        outcome = "Both Hopf points are subcritical, so neither orbit is born stable."
    elif theta * delta < 1:
        outcome = "Between them the two oscillations mix, on a torus that attracts."
    elif theta > 0:
        outcome = "Between them both orbits attract, and the torus that parts them repels."
    else:
        outcome = "The two oscillations drive each other, and the torus between them repels."
    return f"Two curves of tori leave. {outcome}"


class _Kind(NamedTuple):
    """A kind of point says which centre manifold it needs, and how to interpret that."""

    zeros: int  # how many roots are at zero
    degree: int  # up to which the series is needed
    read: Callable[[CentreManifold], _Numbers]
    nearby: Callable[[_Numbers], str]  # says what happens for parameters near the point


KINDS = {
    "bogdanov-takens": _Kind(2, 2, _bogdanov_takens, _near_bogdanov_takens),
    "cusp": _Kind(1, 3, _cusp, _near_cusp),
    "generalized-hopf": _Kind(0, 5, _generalized_hopf, _near_generalized_hopf),
    "zero-hopf": _Kind(1, 3, _zero_hopf, _near_zero_hopf),
    "hopf-hopf": _Kind(0, 3, _hopf_hopf, _near_hopf_hopf),
}
_DEGENERATE = (
    "A coefficient is zero or undefined to within its error, as a symmetry of the model can make "
    "it. Terms of higher order decide what happens nearby."
)
_UNSTABLE = " Another root is unstable, so all this holds only within the centre manifold."


class CodimensionTwoPoint(NamedTuple):
    """A point of codimension 2 is a steady state at which two conditions hold at once."""

    kind: str  # a key of `KINDS`
    solution: AbstractSolution
    exponents: Sequence[Exponent]  # the critical ones
    errors: Mapping[str, float]  # of the two parameters, by name

    @property
    def is_generic(self) -> bool:
        """A point is generic unless a ring's symmetry doubles a root, or makes a zero root odd.

        A generalized Hopf point may have a doubled root. It is that of the travelling wave, which
        does not involve its mirror image.
        """
        symmetry = SolverView(self.solution).system().symmetry
        for kind, mode, _ in self.exponents:
            is_doubled = symmetry.real and repeats_after(symmetry, mode, 0) > 2
            is_zero = kind != "hopf" or self.kind == "bogdanov-takens"
            if mode != 0 and (is_zero or (is_doubled and len(self.exponents) > 1)):
                return False
        return True

    def manifold(
        self, degree: int, shift: NDArray | float = 0.0, moved: Mapping[str, float] | None = None
    ) -> CentreManifold:
        """Compute the centre manifold up to some degree.

        It is taken about the state plus `shift`, with the parameters in `moved` changed by so much.
        """
        view = SolverView(self.solution)
        model = self.solution.model
        varied = [Parameter.find(model, name) for name in self.errors]
        system = system_for_products(model, view.system().symmetry, varied)
        for parameter in varied:
            change = (moved or {}).get(parameter.name, 0.0)
            system = system.at(parameter, parameter.get(system.model) + change)
        point: Point = to_host(view.point)
        point = point.like(point.samples + shift, point.scalars)
        scale = np.asarray(view.solution.scale)
        time = float(view.solution.time_scale)
        return CentreManifold(system, point, self._centre(), degree, scale, time)

    def _centre(self) -> Centre:
        """List the critical roots. The pairs have positive frequencies, and the slower is first."""
        zeros = KINDS[self.kind].zeros
        if self.kind == "bogdanov-takens":
            # Where a Hopf curve ends in a double zero, its own exponent is no longer a pair.
            return Centre(zeros, [])
        pairs = [(mode, value.imag) for kind, mode, value in self.exponents if kind == "hopf"]
        pairs = [(-mode, -omega) if omega < 0 else (mode, omega) for mode, omega in pairs]
        return Centre(zeros, sorted(pairs, key=lambda pair: pair[1]))


def _state_error(codim_two: CodimensionTwoPoint, manifold: CentreManifold) -> float:
    """Estimate how far the state may lie from the true point, relative to its scale."""
    distance = manifold.defect + float(codim_two.solution.error)
    if codim_two.kind == "cusp":
        # The parameters stand still at a cusp, but the quadratic coefficient grows as 3 c w.
        quadratic = manifold.field[0, manifold.monomials.place((2,))]
        cubic = manifold.field[0, manifold.monomials.place((3,))]
        distance += abs(quadratic / (3 * cubic))
    return float(np.fmin(distance, _FURTHEST))


def _displaced_manifolds(
    codim_two: CodimensionTwoPoint, manifold: CentreManifold
) -> list[CentreManifold]:
    """Compute the manifold again with the state, and then each parameter, moved by its error."""
    degree = KINDS[codim_two.kind].degree
    sizes = np.maximum(manifold.units, np.abs(manifold.states[0]))
    direction = manifold.eigenvector(0).real + manifold.eigenvector(0).imag
    patternless = np.sin(1.0 + np.arange(sizes.size) ** 2).reshape(sizes.shape)
    shift = _state_error(codim_two, manifold) * direction + ROUNDING * sizes * patternless
    displaced = [codim_two.manifold(degree, shift)]
    for name, error in codim_two.errors.items():
        displaced.append(codim_two.manifold(degree, moved={name: error}))
    return displaced


def with_codimension_two(
    form: NormalForm, codim_two: CodimensionTwoPoint, *, was_stable: bool
) -> NormalForm:
    """Add the coefficients of a point of codimension 2 to a normal form, with what they imply.

    Their errors come from moving the state, and then each parameter, by its own error.
    `was_stable` tells whether all the roots off the axis are stable.
    """
    kind = KINDS[codim_two.kind]
    with np.errstate(all="ignore"):
        try:
            manifold = codim_two.manifold(kind.degree)
            displaced_manifolds = _displaced_manifolds(codim_two, manifold)
        except np.linalg.LinAlgError:
            detail = "Its normal form is not finite: the right-hand side may not be smooth here."
            raise SolveError(RESULTS.degenerate, detail) from None
        numbers = kind.read(manifold)
        displaced = [kind.read(other).coefficients for other in displaced_manifolds]
        errors = {}
        for name, value in numbers.coefficients.items():
            change = sum(abs(other[name] - value) for other in displaced)
            errors[name] = _MARGIN * change + ROUNDING * abs(value)
    nearby = kind.nearby(numbers)
    if not was_stable:
        nearby += _UNSTABLE
    is_decided = all(abs(numbers.coefficients[name]) > errors[name] for name in errors)
    return dataclasses.replace(
        form,
        terms=form.terms or tuple(map(complex, numbers.terms)),
        coefficients={name: float(value) for name, value in numbers.coefficients.items()},
        errors={name: float(error) for name, error in errors.items()},
        nearby=nearby if is_decided else _DEGENERATE,
    )
