"""From one subspace's Ritz values to its rightmost exponents, each with an error."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Integer, NDArray, Scalar
from .arnoldi import Ritz

NEGLIGIBLE = 1e-7  # a multiplier below this share of the largest, or of 1, need not be resolved
NEUTRAL = 1e-11  # nearer to 1 than this, rounding in the orbit can put a multiplier on either side
_SURELY = 1 + 1e-12  # XLA may round the same modulus differently each time that it is used
_RESIDUAL_SHARE = 0.03  # of `tol`, so that the mesh and not the iteration sets the error
_STABLE_RESIDUAL = 1e-3  # of its distance from the circle: enough to be sure of a stable value
_JORDAN_GAP = 0.3  # a real multiplier this near to 1 may form a Jordan block with the trivial one
_REAL = 1e-12
_NEAREST = 3  # to 1: two trivial multipliers at most, and a partner
_SWAMPED = 1e-3  # with more rounding than this, from a huge multiplier, the trivial one is lost
_OTHER_VECTOR = 1e-3  # radians, beyond what the error explains
_NOISE = 0.01  # a small multiplier with a larger relative error has only a bound
_UNSEEN_MARGIN = 1.05  # on the modulus of what has not converged


class Goal(NamedTuple):
    period: Scalar
    tol: Scalar  # on an exponent
    need: Integer  # how many exponents of each mode must converge
    trivial: Integer  # how many exponents are
    floor: Scalar  # exponents below this cannot be trusted
    margin: Scalar = 0.0  # a multiplier counts as stable only this far inside the circle


class Candidates(NamedTuple):
    """The largest eigenvalues of each sector, as (phases, count), without the trivial one."""

    values: Array
    places: Array  # among the Ritz values
    residuals: Array
    everything: Array  # all Ritz values but the trivial one
    radius: Array  # every eigenvalue outside it has been found
    rounding: Array
    defect: Array  # the distance of the trivial eigenvalue from 1


def _negligible(values: Array, goal: Goal, phases: int) -> Array:
    largest = jnp.maximum(1, jnp.abs(values).max())
    return jnp.maximum(
        NEGLIGIBLE ** (1 / phases) * largest, jnp.exp(goal.floor * goal.period / phases)
    )


def _radius(ritz: Ritz, goal: Goal, phases: int, *, roughly: bool = False) -> Array:
    """Every eigenvalue outside this radius has converged; if `roughly`, enough to be sure that it
    is stable or else to the tolerance."""
    sizes = jnp.abs(ritz.values)
    accuracy = jnp.maximum(
        _RESIDUAL_SHARE * goal.tol * goal.period / phases, roughly * _STABLE_RESIDUAL * (1 - sizes)
    )
    return _SURELY * jnp.where(ritz.residuals <= accuracy * sizes, 0, sizes).max()


def _sectors(values: Array, phases: int) -> Array:
    return jnp.round(-jnp.angle(values) * phases / (2 * np.pi)).astype(int) % phases


def edge_of_strip(phases: int) -> int:
    """The sign of Im lambda for a negative value, which may lie between two sectors."""
    return 1 if round(-phases / 2) >= -phases / 2 else -1


def _without_trivial(ritz: Ritz, goal: Goal, radius: Array) -> tuple[Array, Array]:
    """The values with the trivial ones set to zero, and the greatest distance of those from 1.

    At a fold one forms a Jordan block with a partner. Each of the two is then only known to the
    square root of the error, but their product is known well, and equals the partner's true value.
    """
    nearest, ranks = jnp.argsort(jnp.abs(ritz.values - 1))[:_NEAREST], np.arange(_NEAREST)
    near, trivial, partner = ritz.values[nearest], ranks < goal.trivial, ranks == goal.trivial
    present = (goal.trivial > 0) & (radius < 1) & (ritz.rounding < _SWAMPED)
    gap, product = (jnp.abs(near - 1) * partner).sum(), jnp.where(trivial | partner, near, 1).prod()
    paired = present & (gap < _JORDAN_GAP) & (jnp.abs(product.imag) < _REAL)
    kept = jnp.where(present & trivial, 0, jnp.where(paired & partner, product.real, near))
    values = ritz.values.at[nearest].set(kept)
    defect = (jnp.abs(near - 1) * trivial).max() * jnp.where(paired, gap, 1)
    return values, jnp.where(present, jnp.maximum(defect - 100 * ritz.rounding, 0), 0)


def finished(ritz: Ritz, goal: Goal, phases: int) -> Array:
    """Whether the unstable exponents and the next have converged, and `need` in every mode."""
    radius = _radius(ritz, goal, phases)
    sectors = np.arange(phases)[:, None]
    found = (_sectors(ritz.values, phases) == sectors) & (jnp.abs(ritz.values) > radius)
    enough = jnp.all(found.sum(axis=1) >= goal.need + goal.trivial * (sectors[:, 0] == 0))
    gaps = jnp.abs(ritz.values - 1)
    second = jnp.where(np.arange(len(gaps)) == jnp.argmin(gaps), jnp.inf, gaps).min()
    trivial = (goal.trivial > 0) & (
        gaps <= _SURELY * jnp.where(goal.trivial > 1, second, gaps.min())
    )
    sizes, rough = jnp.abs(ritz.values), _radius(ritz, goal, phases, roughly=True)
    negligible = _negligible(ritz.values, goal, phases)
    stable = jnp.any((sizes > rough) & (sizes < 1 - goal.margin) & ~trivial) | (rough <= negligible)
    return (enough & stable) | (radius <= negligible)


def exponents_of(values: Array, period: Scalar, phases: int) -> Array:
    """The principal exponents, when each row of `values` is one sector."""
    turns = np.exp(2j * np.pi * np.arange(phases) / phases)[:, None] if phases > 1 else 1
    return jnp.log(values * turns) * phases / period


def candidates(ritz: Ritz, goal: Goal, phases: int, count: int) -> Candidates:
    radius = _radius(ritz, goal, phases, roughly=True)
    values, defect = _without_trivial(ritz, goal, radius)
    in_sector = _sectors(values, phases) == np.arange(phases)[:, None]
    sizes = jnp.where(in_sector, jnp.abs(values), 0)
    index = jnp.argsort(-sizes, axis=1)[:, :count]
    chosen = jnp.where(jnp.take_along_axis(sizes, index, 1) == 0, 0, values[index])
    return Candidates(
        values=chosen,
        places=index,
        residuals=ritz.residuals[index],
        everything=values,
        radius=radius,
        rounding=ritz.rounding,
        defect=defect,
    )


def is_doubled(vectors: Array, others: Array, goal: Goal, phases: int) -> Array:
    """Whether two iterations, from different starts, found different trivial eigenvectors.

    Each then saw only one copy of a double multiplier, as on an orbit that is one of a family.
    """
    first, second = vectors / jnp.linalg.norm(vectors, axis=1, keepdims=True)
    angle = jnp.linalg.norm(second - jnp.vdot(first, second) * first)
    return angle > _OTHER_VECTOR + 100 * goal.tol * goal.period / phases / jnp.abs(others - 1).min()


def judge(
    main: Candidates, check: Candidates, defect: Array, goal: Goal
) -> tuple[Array, Array, NDArray, Array]:
    """The error of each exponent; which to list; and for each sector a bound on the others, with
    whether their multipliers are negligible.

    `check` is the same spectrum from a coarser orbit and a lower degree. The two may agree by
    chance, so the `defect` of the trivial eigenvalue, a second sample of the error, is added.
    """
    phases = len(main.values)
    sizes, rate = jnp.abs(main.values), phases / goal.period
    # In a cluster some neighbour is always near, so the value of equal rank must agree too.
    place = jnp.sum(jnp.abs(main.everything) > _SURELY * sizes[..., None], axis=-1)
    change = jnp.maximum(
        jnp.abs(main.values[..., None] - check.everything).min(axis=-1),
        jnp.abs(sizes + jnp.sort(-jnp.abs(check.everything))[place]),
    )
    absolute = 2 * (change + main.residuals) + defect * sizes + 10 * main.rounding
    absolute += jnp.where(jnp.abs(sizes - 1) < NEUTRAL, jnp.abs(sizes - 1), 0)
    unseen = jnp.maximum(main.radius, jnp.exp(goal.floor / rate))
    noise = (absolute > _NOISE * sizes) & (sizes + absolute < 0.5 ** (1 / phases))
    noise |= 20 * main.rounding > sizes  # of any size, beside a multiplier that is huge
    errors = jnp.where((sizes > unseen) & ~noise, rate * absolute / sizes, jnp.inf)
    listed = jnp.cumsum(~(errors <= goal.tol), axis=1) == 0
    beyond = unseen * _UNSEEN_MARGIN ** (1 / phases)
    # What has not converged below the floor is the crowd that the floor stands for.
    beyond = jnp.where(unseen > main.radius, jnp.clip(unseen**0.5, unseen, beyond), beyond)
    ceilings = jnp.where(sizes > unseen, sizes + absolute, beyond)
    ceilings = jnp.maximum(ceilings, 10 * main.rounding)
    bound = jnp.maximum(jnp.where(listed, 0, ceilings).max(axis=1), ceilings[:, -1])
    negligible = bound <= 2 ** (1 / phases) * _negligible(main.everything, goal, phases)
    return errors, listed, rate * jnp.log(bound), negligible
