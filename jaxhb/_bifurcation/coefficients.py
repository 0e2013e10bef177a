"""The leading terms of each normal form, in the amplitude z of the critical eigenfunction v.

Which terms there are depends on the order m of the resonance: the least m for which v ** m has the
solution's own symmetry and period. If a reflection maps v to another eigenfunction u, that has an
amplitude y.

The formulas are written with an `Expansion`. Its `derivative` and `mixed` are the right-hand side's
second and third derivatives, and its `product` and `mean` are the responses of second order.

Source: Golubitsky, Stewart and Schaeffer, Singularities and Groups in Bifurcation Theory II
(1988), chapter 13.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._discretisation.point import Point
from .._model.symmetry import Symmetry
from .._model.system import DelaySystem, ParameterSetting
from .._numerics.arrays import NDArray, Scalar
from .crossing import Crossing
from .expansion import Expansion, Perturbation, Projection


class Form(NamedTuple):
    """A form is one kind of normal form, with the formula for its leading terms."""

    terms: Callable[[Expansion], list[Projection]]  # gives the numerator of each coefficient
    order: int  # the degree of those terms


def _quadratic(at: Expansion) -> list[Projection]:
    """Project b in z' = b z^2."""
    return [at.project([term / 2 for term in at.square()])]


def _odd(at: Expansion, *, singular: bool = False) -> list[Projection]:
    """Project c in z' = c z^3, with z real."""
    v = at.critical._replace(drift=None)
    mean = at.mean(v, singular=singular)
    return [at.project([at.derivative(v, v, v.conjugate()) / 6, at.mixed(v, mean) / 2])]


def _odd_in_mode_zero(at: Expansion) -> list[Projection]:
    """Project c in z' = c z^3, where v^2 has the mode and the exponent of v itself."""
    return _odd(at, singular=True)


def _self_interaction(at: Expansion, mean: Perturbation, square: Perturbation) -> Projection:
    """Project the coefficient of z |z|^2, given the responses to v conj(v) and to v^2."""
    v = at.critical
    v_bar = v.conjugate()
    terms = [at.derivative(v, v, v_bar) / 2, at.mixed(v, mean), at.mixed(v_bar, square) / 2]
    return at.project(terms)


def _rotating(at: Expansion) -> list[Projection]:
    """Project c in z' = c z |z|^2."""
    v = at.critical
    return [_self_interaction(at, at.mean(v), at.product(v, v))]


def _threefold(at: Expansion) -> list[Projection]:
    """Project b in z' = b conj(z)^2."""
    v_bar = at.critical.conjugate()
    return [at.project([at.derivative(v_bar, v_bar) / 2], conjugates=2)]


def _fourfold(at: Expansion) -> list[Projection]:
    """Project c and e in z' = c z |z|^2 + e conj(z)^3."""
    v = at.critical
    v_bar = v.conjugate()
    square = at.product(v, v)
    resonant = [at.derivative(v_bar, v_bar, v_bar) / 6, at.mixed(v_bar, square.conjugate()) / 2]
    return [_self_interaction(at, at.mean(v), square), at.project(resonant, conjugates=3)]


def _paired(at: Expansion) -> list[Projection]:
    """Project a, b and d in z' = z (a |z|^2 + b |y|^2) + d conj(z) y^2.

    The last term is resonant only if m = 4.
    """
    v = at.critical
    u = v.mirrored()
    mean = at.mean(v)  # u has the same
    square = at.product(v, v)
    beat = at.product(v, u.conjugate())
    cross = [
        at.derivative(v, u, u.conjugate()),
        at.mixed(v, mean),
        at.mixed(u, beat),
        at.mixed(u.conjugate(), at.product(v, u)),
    ]
    resonant = [
        at.derivative(v.conjugate(), u, u) / 2,
        at.mixed(u, beat.conjugate()),
        at.mixed(v.conjugate(), square.mirrored()) / 2,
    ]
    return [_self_interaction(at, mean, square), at.project(cross), at.project(resonant)]


QUADRATIC = Form(_quadratic, 2)  # m = 1: a fold, or a transcritical point
PITCHFORK = Form(_odd_in_mode_zero, 3)  # m = 1, where the quadratic term vanishes
ODD = Form(_odd, 3)  # m = 2: a period doubling, or a pitchfork that breaks a known symmetry
THREEFOLD = Form(_threefold, 2)  # m = 3
FOURFOLD = Form(_fourfold, 3)  # m = 4
ROTATING = Form(_rotating, 3)  # a Hopf point, a torus, or m > 4
PAIRED = Form(_paired, 3)  # a Hopf point or a torus in two modes that are mirror images

_BY_RESONANCE = {1: QUADRATIC, 2: ODD, 3: THREEFOLD, 4: FOURFOLD}


def repeats_after(symmetry: Symmetry, mode: int, half_turns: int) -> int:
    """Return the least m for which v ** m has the solution's own symmetry and period.

    Here v is an eigenfunction of this mode, with the exponent i pi half_turns / T.
    """
    periodic = (m for m in range(1, 2 * symmetry.modes + 1) if m * half_turns % 2 == 0)
    return next(m for m in periodic if symmetry.aliased(m * mode, m * half_turns // 2) == 0)


def form_of(crossing: Crossing, symmetry: Symmetry) -> Form:
    """Return the generic form at a crossing.

    In mode 0, a symmetry that only the model knows of can make the true one `PITCHFORK`.
    """
    if crossing.half_turns is None:
        has_mirror_image = symmetry.real and repeats_after(symmetry, int(crossing.mode), 0) > 2
        return PAIRED if has_mirror_image else ROTATING
    resonance = repeats_after(symmetry, int(crossing.mode), crossing.half_turns)
    return _BY_RESONANCE.get(resonance, ROTATING)


def _quadratic_coefficient(at: Expansion, first: Perturbation, second: Perturbation) -> np.ndarray:
    """Return <B(first, second)> / <Delta' v>, and its size without cancellation."""
    projection = at.project([at.derivative(first, second)])
    slope = at.slope()
    return np.array(projection) / [slope, abs(slope)]


def zero_hopf_product(
    hopf: Crossing, zero: Crossing, system: DelaySystem, point: Point
) -> tuple[float, float]:
    """Return g Re(h) in x' = g |z|^2, z' = h x z, and its size without cancellation.

    Here x and z are the amplitudes of the zero root and of the Hopf pair, whose eigenfunction has
    unit length. A curve of tori leaves the point if the product is negative.
    """
    at_hopf = Expansion(hopf, system, point)
    at_zero = Expansion(zero, system, point)
    v = at_hopf.critical
    length = np.linalg.norm(at_hopf.scale * v.samples)
    g = _quadratic_coefficient(at_zero, v, v.conjugate())
    h = _quadratic_coefficient(at_hopf, v, at_zero.critical)
    product, size = g.real * h.real / length**2
    return float(product), float(size)


class CriticalTerms(NamedTuple):
    """The critical terms are the leading terms of a normal form, with the null vectors.

    Both null vectors have unit size in the crossing's scale. Numerators and denominator are kept
    apart, since along a curve each has zeros of its own.
    """

    numerators: NDArray  # of the coefficients
    sizes: NDArray  # of the numerators, without cancellation
    slope: NDArray  # their denominator, <Delta' v>
    norm: Scalar  # the root mean square of v in the model's units, over all nodes
    right: NDArray  # the samples of v
    left: NDArray  # and of its adjoint
    borders: NDArray  # what the two null vectors have beside their samples: changes of frequency
    orientation: Scalar  # changes sign at a pole of the cubic terms

    @classmethod
    def of(
        cls,
        form: Form,
        crossing: Crossing,
        system: DelaySystem,
        point: Point,
        setting: ParameterSetting,
    ) -> "CriticalTerms":
        """Compute the terms of a form at a bifurcation, or at a batch of them.

        The system must come from `system_for_products`.
        """
        at = Expansion(crossing, system, point, setting)
        xp = at.xp
        projections = form.terms(at)
        squares = point.stretch * xp.abs(at.scale * at.critical.samples) ** 2
        over_all_nodes = (system.symmetry.repeats * squares.sum(axis=(1, 2))).sum()
        return cls(
            numerators=xp.stack([projection.value for projection in projections]),
            sizes=xp.stack([projection.size for projection in projections]),
            slope=at.slope(),
            norm=(over_all_nodes / point.basis.size) ** 0.5,
            right=at.critical.samples,
            left=at.adjoint,
            borders=xp.stack([at.matrix.unpack(vector).border for vector in (at.right, at.left)]),
            orientation=at.orientation,
        )

    def coefficients(self, form: Form) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients for v of unit norm, and their sizes without cancellation."""
        divisor = self.slope * self.norm ** (form.order - 1)
        with np.errstate(all="ignore"):
            return np.asarray(self.numerators / divisor), np.asarray(self.sizes / np.abs(divisor))
