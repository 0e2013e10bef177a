"""From the Ritz values of invariant subspaces to their rightmost exponents, each with an error.

The operator advances by T / L, where L is `phases`: 1, unless the solution is a wave. A Ritz value
r then stands for the exponent L log(r) / T. The complex plane has L *sectors* about the origin, and
the sector in which r lies tells its mode.

A *trivial* eigenvalue is exactly 1 in theory, because an orbit can be shifted in time or turned by
a symmetry. It is left out of the results, and its distance from 1 is a sample of the error.

Any leading axes of the arrays are a batch.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.arnoldi import ROUNDING_MARGIN, Ritz
from ..._numerics.arrays import Integer, NDArray, Scalar, backend, record, static

NEGLIGIBLE = 1e-7  # a multiplier below this share of the largest, or of 1, need not be resolved
NEUTRAL = 1e-11  # nearer to 1 than this, rounding in the orbit can put a multiplier on either side
_JUST_ABOVE = 1 + 1e-12  # XLA may round the same modulus differently each time that it is used
_ON_EDGE = 1e-9  # of a sector: a negative value may lie on its edge, and rounding must not move it
_REAL = 1e-12  # a product of eigenvalues with a smaller imaginary part counts as real


class RankingThresholds(NamedTuple):
    """The thresholds say which values have converged, which are trivial, and which are trusted."""

    # A residual must fall to this share of `tol`, so that the mesh and not the iteration sets the
    # error.
    residual_share: float = 0.03
    # A value is surely stable once its residual is this share of its distance from the circle.
    stable_residual: float = 1e-3

    # A real multiplier this near to 1 may form a Jordan block with the trivial one.
    jordan_gap: float = 0.3
    # With more rounding than this, from a huge multiplier, the trivial one is lost.
    swamped: float = 1e-3
    # So many times the rounding error does not count towards a defect.
    defect_rounding: float = 100
    # The main operator's defect is only of the order of its other errors, so it gets this factor.
    defect_margin: float = 3
    # Eigenvectors differ if their errors leave an angle of so many radians.
    other_vector: float = 1e-3
    # An eigenvector may err by this many times its value's tolerance over the gap.
    vector_error: float = 100

    small_multiplier: float = 0.5  # A multiplier is small if it is surely below this.
    noise: float = 0.01  # A small multiplier with a larger relative error has only a bound.
    lost_in_rounding: float = 20  # A value below so many times the rounding error has only a bound.
    # An exponent within so many times its error of the floor may be an unresolved mode.
    apart: float = 100
    # This is the factor on the modulus of the multipliers that have not converged.
    unseen_margin: float = 1.05


@record
class Criterion:
    """A criterion says which eigenvalues Arnoldi's method must find, and how accurately."""

    period: Scalar
    tol: Scalar  # the absolute error allowed in an exponent
    need: Integer  # how many exponents of each mode must converge
    trivial: Integer  # how many exponents are trivial
    floor: Scalar  # exponents with a smaller real part cannot be trusted
    margin: Scalar = 0.0  # a multiplier counts as stable only this far inside the circle
    thresholds: RankingThresholds = static(default=RankingThresholds())


class Candidates(NamedTuple):
    """The candidates are the largest eigenvalues of each sector, without the trivial ones."""

    values: NDArray  # (phases, count)
    indices: NDArray  # (phases, count): the place of each among the Ritz values
    residuals: NDArray  # (phases, count)
    all_values: NDArray  # the Ritz values of all sectors, with zeros for the trivial ones
    radius: NDArray  # every eigenvalue outside this radius has been found
    rounding: NDArray  # the absolute error that rounding may cause
    defect: NDArray  # the distance of the trivial eigenvalue from 1


class Iterations(NamedTuple):
    """Iterations hold what Arnoldi's method found for several operators.

    When complete, each array has a first axis for the main and the check operator, and a second for
    the invariant subspaces.
    """

    candidates: Candidates
    vectors: NDArray | None  # the eigenvectors of the candidates, as whole histories
    # The trivial eigenvector at the ends of the cells, where different degrees can be compared.
    trivial_vectors: NDArray
    converged: NDArray
    steps: NDArray  # the Krylov dimension reached


class Assessment(NamedTuple):
    """An assessment says how far the candidates can be trusted."""

    errors: NDArray  # of each candidate's exponent; infinite if it is not resolved at all
    listed: NDArray  # whether a candidate meets the tolerance, as do all before it in its sector
    bound: NDArray  # for each sector, on the real parts of the exponents that are not listed
    negligible: NDArray  # for each sector, whether the multipliers of those are negligible


def _negligible_modulus(values: NDArray, criterion: Criterion, phases: int) -> NDArray:
    """Return the modulus below which an eigenvalue need not be resolved, or cannot be trusted."""
    xp = backend(values)
    largest = xp.maximum(1, xp.abs(values).max(axis=-1))
    too_small = NEGLIGIBLE ** (1 / phases) * largest
    at_floor = xp.exp(criterion.floor * criterion.period / phases)
    return xp.maximum(too_small, at_floor)


def _converged_radius(
    ritz: Ritz, criterion: Criterion, phases: int, *, roughly: bool = False
) -> NDArray:
    """Return the radius outside which every Ritz value has converged to the tolerance.

    With `roughly`, a value also counts as converged once it is certain to be stable.
    """
    xp = backend(ritz.values)
    thresholds = criterion.thresholds
    moduli = xp.abs(ritz.values)
    allowed_residual = thresholds.residual_share * criterion.tol * criterion.period / phases
    accuracy = xp.asarray(allowed_residual)[..., None]
    if roughly:
        accuracy = xp.maximum(accuracy, thresholds.stable_residual * (1 - moduli))
    is_converged = ritz.residuals <= accuracy * moduli
    return _JUST_ABOVE * xp.where(is_converged, 0, moduli).max(axis=-1)


def _in_sectors(values: NDArray, phases: int) -> NDArray:
    """Tell whether each value lies in each sector, in an array that broadcasts to (phases, values).

    A value between two sectors goes to the one in which its exponent's imaginary part is positive.
    """
    if phases == 1:
        return np.ones((1, 1), bool)
    xp = backend(values)
    positions = 0.5 + _ON_EDGE - xp.angle(values) * phases / (2 * np.pi)
    sectors = xp.floor(positions).astype(int) % phases
    return sectors[..., None, :] == np.arange(phases)[:, None]


def _without_trivial(ritz: Ritz, criterion: Criterion, radius: NDArray) -> tuple[NDArray, NDArray]:
    """Return the values with the trivial ones set to zero, and the defect of those trivial ones.

    The trivial values are the nearest to 1, and the defect is their greatest distance from it.

    At a fold, one forms a Jordan block with a partner. Each of the two is then only known to the
    square root of the error, but their product is known well, and equals the partner's true value.
    """
    xp = backend(ritz.values)
    thresholds = criterion.thresholds
    gaps = xp.abs(ritz.values - 1)
    ranks = xp.argsort(xp.argsort(gaps, stable=True))
    trivial_count = xp.asarray(criterion.trivial)[..., None]
    is_trivial = ranks < trivial_count
    is_partner = ranks == trivial_count
    has_trivial = (criterion.trivial > 0) & (radius < 1) & (ritz.rounding < thresholds.swamped)

    partner_gap = (gaps * is_partner).sum(-1)
    product = xp.where(is_trivial | is_partner, ritz.values, 1).prod(-1)
    is_near = partner_gap < thresholds.jordan_gap
    is_paired = has_trivial & is_near & (xp.abs(product.imag) < _REAL)
    values = xp.where(is_paired[..., None] & is_partner, product.real[..., None], ritz.values)
    values = xp.where(has_trivial[..., None] & is_trivial, 0, values)

    defect = (gaps * is_trivial).max(axis=-1) * xp.where(is_paired, partner_gap, 1)
    defect = xp.maximum(defect - thresholds.defect_rounding * ritz.rounding, 0)
    return values, xp.where(has_trivial, defect, 0)


def has_converged(ritz: Ritz, criterion: Criterion, phases: int) -> NDArray:
    """Tell whether Arnoldi's method may stop.

    It may once it has `criterion.need` exponents of every mode, and every exponent as far as the
    first stable one. It may also stop once all that it lacks is negligible.
    """
    xp = backend(ritz.values)
    moduli = xp.abs(ritz.values)
    radius = _converged_radius(ritz, criterion, phases)
    rough_radius = _converged_radius(ritz, criterion, phases, roughly=True)
    trivial_count = xp.asarray(criterion.trivial)[..., None]
    negligible = _negligible_modulus(ritz.values, criterion, phases)

    is_found = _in_sectors(ritz.values, phases) & (moduli > radius[..., None])[..., None, :]
    is_first_sector = np.arange(phases) == 0  # which holds the trivial values too
    needed = criterion.need + trivial_count * is_first_sector
    has_enough = (is_found.sum(axis=-1) >= needed).all(axis=-1)

    # A trivial value may fall just inside the circle, but must not pass for a stable one.
    gaps = xp.abs(ritz.values - 1)
    sorted_gaps = xp.sort(gaps)
    trivial_gap = xp.where(trivial_count > 1, sorted_gaps[..., 1:2], sorted_gaps[..., :1])
    is_trivial = (trivial_count > 0) & (gaps <= _JUST_ABOVE * trivial_gap)
    is_stable = (moduli > rough_radius[..., None]) & (moduli < 1 - criterion.margin) & ~is_trivial
    has_all_unstable = is_stable.any(axis=-1) | (rough_radius <= negligible)
    return (has_enough & has_all_unstable) | (radius <= negligible)


def exponents_of(values: NDArray, period: Scalar, phases: int) -> NDArray:
    """Return the principal exponents of eigenvalues that have one row for each sector."""
    to_first_sector = np.exp(2j * np.pi * np.arange(phases) / phases)[:, None] if phases > 1 else 1
    return backend(values).log(values * to_first_sector) * phases / period


def candidates(ritz: Ritz, criterion: Criterion, phases: int, count: int) -> Candidates:
    """Select the `count` largest Ritz values in each sector, leaving out the trivial ones."""
    xp = backend(ritz.values)
    radius = _converged_radius(ritz, criterion, phases, roughly=True)
    values, defect = _without_trivial(ritz, criterion, radius)
    by_sector = xp.where(_in_sectors(values, phases), values[..., None, :], 0)
    indices = xp.argsort(-xp.abs(by_sector), stable=True)[..., :count]
    return Candidates(
        values=xp.take_along_axis(by_sector, indices, -1),
        indices=indices,
        residuals=xp.take_along_axis(ritz.residuals[..., None, :], indices, -1),
        all_values=values,
        radius=radius,
        rounding=ritz.rounding,
        defect=defect,
    )


def is_doubled(
    trivial_vectors: NDArray, other_values: NDArray, criterion: Criterion, phases: int
) -> NDArray:
    """Tell whether two iterations, from different starts, found different trivial eigenvectors.

    Each then saw only one copy of a double multiplier, as on an orbit that is one of a family. The
    nearer any of the `other_values` is to 1, the more the two vectors may differ by mere error.
    """
    xp = backend(trivial_vectors)
    thresholds = criterion.thresholds
    first, second = trivial_vectors / xp.linalg.norm(trivial_vectors, axis=1, keepdims=True)
    angle = xp.linalg.norm(second - (first.conj() * second).sum() * first)
    gap = xp.abs(other_values - 1).min()
    explained = thresholds.vector_error * criterion.tol * criterion.period / phases / gap
    return angle > thresholds.other_vector + explained


def _eigenvalue_errors(main: Candidates, check: Candidates, defect: Scalar) -> NDArray:
    """Estimate the absolute error of each main candidate, as an eigenvalue."""
    xp = backend(main.values)
    moduli = xp.abs(main.values)
    main_values = main.all_values[..., None, None, :]
    check_values = check.all_values[..., None, None, :]
    to_nearest = xp.abs(main.values[..., None] - check_values).min(axis=-1)
    # In a cluster some neighbour is always near, so the value of equal rank must agree too.
    ranks = (xp.abs(main_values) > _JUST_ABOVE * moduli[..., None]).sum(axis=-1)
    ranks = ranks.clip(max=main_values.shape[-1] - 1)
    negated_check_moduli = xp.sort(-xp.abs(check_values[..., 0, :]))  # the largest modulus first
    to_equal_rank = xp.abs(moduli + xp.take_along_axis(negated_check_moduli, ranks, -1))
    change = xp.maximum(to_nearest, to_equal_rank)

    rounding = main.rounding[..., None, None]
    errors = 2 * (change + main.residuals) + defect * moduli + ROUNDING_MARGIN * rounding
    # A neutral multiplier's error must reach the circle, so that it is not called stable.
    from_circle = xp.abs(moduli - 1)
    errors += xp.where(from_circle < NEUTRAL, from_circle, 0)
    return errors


def _widened_near_floor(
    errors: NDArray, heights: NDArray, thresholds: RankingThresholds
) -> NDArray:
    """Raise the errors of exponents that may be artefacts, given their heights above the floor.

    Both operators put the modes that they cannot resolve just above the floor, and so agree.
    """
    xp = backend(errors)
    is_suspect = (heights < thresholds.apart * errors) & (errors < np.inf)
    # Within the reach of such a mode, the two may agree on another by chance.
    reach = xp.where(is_suspect, heights + errors, 0).max(axis=-1, keepdims=True)
    return xp.where(heights <= reach, xp.maximum(errors, heights), errors)


def assess(main: Candidates, check: Candidates, defect: Scalar, criterion: Criterion) -> Assessment:
    """Estimate the error of each exponent, choose which to list, and bound all the others.

    `check` is the same spectrum as `main`, from a coarser orbit and a lower degree. The two may
    agree by chance, so the `defect` of the trivial eigenvalue, a second sample of the error, is
    added to their difference.
    """
    xp = backend(main.values)
    thresholds = criterion.thresholds
    phases = main.values.shape[-2]
    rate = phases / criterion.period  # turns the logarithm of an eigenvalue into an exponent
    moduli = xp.abs(main.values)
    radius = main.radius[..., None, None]
    rounding = main.rounding[..., None, None]
    value_errors = _eigenvalue_errors(main, check, defect)

    trusted_radius = xp.maximum(radius, xp.exp(criterion.floor / rate))
    is_trusted = moduli > trusted_radius
    is_small = moduli + value_errors < thresholds.small_multiplier ** (1 / phases)
    is_noise = (value_errors > thresholds.noise * moduli) & is_small
    # Beside a huge multiplier, a value of any size may be noise.
    is_noise |= thresholds.lost_in_rounding * rounding > moduli
    errors = xp.where(is_trusted & ~is_noise, rate * value_errors / moduli, np.inf)
    heights = rate * xp.log(moduli) - criterion.floor
    errors = _widened_near_floor(errors, heights, thresholds)
    listed = xp.cumsum(~(errors <= criterion.tol), axis=-1) == 0

    untrusted_ceiling = trusted_radius * thresholds.unseen_margin ** (1 / phases)
    # If the floor sets the trusted radius, all that lies below is what the floor stands for. The
    # margin then goes at most half of the way to the unit circle, on a logarithmic scale.
    floor_ceiling = xp.clip(trusted_radius**0.5, trusted_radius, untrusted_ceiling)
    untrusted_ceiling = xp.where(trusted_radius > radius, floor_ceiling, untrusted_ceiling)
    ceilings = xp.where(is_trusted, moduli + value_errors, untrusted_ceiling)
    ceilings = xp.maximum(ceilings, ROUNDING_MARGIN * rounding)
    # The last candidate's ceiling also covers the eigenvalues that are not candidates.
    bound = xp.maximum(xp.where(listed, 0, ceilings).max(axis=-1), ceilings[..., -1])
    negligible_modulus = _negligible_modulus(main.all_values, criterion, phases)
    negligible = bound <= 2 ** (1 / phases) * negligible_modulus[..., None]
    return Assessment(errors, listed, rate * xp.log(bound), negligible)
