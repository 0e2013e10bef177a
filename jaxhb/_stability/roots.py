"""Characteristic roots of a steady state: found as exponents, then polished by Newton's method."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._balance import equations
from .._balance.fourier import backend
from .._balance.solutions import Base, Equilibrium
from .._compile import compiled, is_staged
from .._dense import solve
from .._derivatives import frozen
from .._model.checks import check_count, check_tolerance
from .._model.system import DelaySystem
from .._status import RESULTS, is_traced
from . import cells
from .determinant import mode_matrix
from .floquet import exponents, finish
from .solver import Exponents, Sizes
from .spectrum import Spectrum
from .symmetry import Symmetry

ROOT_COUNT = 6
_POLISH_LIMIT = 600  # components; above it the dense solves would cost more than all the rest


def characteristic_roots(
    equilibrium: Equilibrium, *, count: int = ROOT_COUNT, tol: float = 1e-6, throw: bool = True
) -> Spectrum:
    """The rightmost characteristic roots of each mode, and whether the steady state is stable.

    The roots are the `.exponents` of the result. The arguments are those of `floquet`.

    ```python
    rest = hb.find_equilibrium(hb.models.MackeyGlass(tau=0.3), 0.8)
    assert hb.characteristic_roots(rest).stable
    ```
    """
    if not isinstance(equilibrium, Equilibrium):
        raise TypeError(
            "characteristic_roots takes the Equilibrium that find_equilibrium returns, not "
            f"{type(equilibrium).__name__}. For an orbit use floquet."
        )
    count, tol = check_count(count, "count"), check_tolerance(tol)
    system = equilibrium._system()
    rough = before_polish(system, equilibrium._base, tol)
    found, base, sizes = exponents(equilibrium, count, rough, with_vectors=True)
    found = as_roots(system, base, sizes, found, tol)
    return finish(Spectrum._of(equilibrium.model, found.first(count), None), throw)


def before_polish(system: DelaySystem, base: Base, tol: float) -> Any:
    """The tolerance for the exponents, which need only be near enough for Newton's method."""
    if not base.cycle.steady or math.prod(system.shape) > _POLISH_LIMIT:
        return tol
    period = frozen(base.cycle.period) if is_traced(base) else base.cycle.period
    return backend(period).maximum(tol, 1e-6 / period)


def as_roots(
    system: DelaySystem, base: Base, sizes: Sizes, found: Exponents, tol: float
) -> Exponents:
    """The exponents of a steady state, which were known only up to multiples of 2 pi i / T."""
    if found.vectors is None:
        return found
    roots = _as_roots(system, base, sizes, found, tol)
    return roots if is_traced(roots) or is_staged() else jax.device_get(roots)


@compiled
def _as_roots(
    system: DelaySystem, base: Base, sizes: Sizes, found: Exponents, tol: Any
) -> Exponents:
    system, base, fixed = frozen((system, base, found))
    symmetry, period = Symmetry.of(system.wiring), base.cycle.period
    parts = equations.jacobians(system, base.cycle)
    slope = cells.basis(cells.POINTS, cells.gauss(cells.POINTS)[0], 1) * sizes.mesh.cells / period

    def root(arguments: tuple) -> tuple[Array, Array]:
        mode, exponent, error, vector = arguments
        # The eigenfunction is v exp(lambda t), so its slope tells which multiple is right.
        last = vector.reshape(-1, *system.shape, cells.POINTS)[-1]
        rough = jnp.vdot(last, last @ slope.T) / jnp.vdot(last, last)
        turns = jnp.round((rough - exponent).imag * period / (2 * jnp.pi))
        exponent += 2j * jnp.pi * turns / period
        if math.prod(system.shape) > _POLISH_LIMIT:
            return exponent, error

        def improve(state: tuple) -> tuple:
            value, vector, _, count = state
            matrix, change = jax.jvp(
                lambda value: mode_matrix(system, period, parts, mode, value), (value,), (1 + 0j,)
            )
            image = solve(matrix, change @ vector)
            exact = ~jnp.isfinite(image).all()
            step = jnp.where(exact, 0, jnp.vdot(vector, vector) / jnp.vdot(vector, image))
            return value - step, jnp.where(exact, vector, image * step), jnp.abs(step), count + 1

        rounding = 1e-14 * (jnp.abs(exponent) + base.rate + 1 / period)
        start = exponent, jnp.ravel(last[..., -1] * base.scale), error + 2 * rounding, 0
        # At a double root the iteration only halves the error, hence so many steps.
        polished, _, step, _ = lax.while_loop(
            lambda state: (state[2] > rounding) & (state[3] < 16), improve, start
        )
        precision = 4 * step + rounding
        better = (jnp.abs(polished - exponent) <= 2 * error + precision) & (precision < error)
        better &= error * period < 0.01  # from further off it may reach another root
        return jnp.where(better, polished, exponent), jnp.where(better, precision, error)

    computed = len(symmetry.computed)
    raw, errors = fixed.raw[:computed], fixed.errors[:computed]
    modes = jnp.repeat(symmetry.computed, sizes.count)
    vectors = fixed.vectors.reshape(len(modes), -1)
    roots, precisions = lax.map(root, (modes, raw.ravel(), errors.ravel(), vectors))
    roots, precisions = (symmetry.by_mode(a.reshape(computed, 1, -1)) for a in (roots, precisions))
    seen = jnp.isfinite(fixed.errors)
    # Adding a constant keeps the derivatives of the exponents, which are those of the roots.
    shift = jnp.where(jnp.isfinite(fixed.values), roots - fixed.values, 0)
    failed = jnp.cumsum(jnp.isfinite(fixed.values) & ~(precisions <= tol), axis=1) > 0
    unresolved = (found.code == RESULTS.successful) & failed[:, 0].any()
    return found._replace(
        values=jnp.where(failed, jnp.nan, found.values + shift),
        bound=jnp.maximum(
            fixed.bound, jnp.where(failed, fixed.raw.real + precisions, -jnp.inf).max(axis=1)
        ),
        code=jnp.where(unresolved, int(RESULTS.spectrum_unresolved), found.code),
        raw=jnp.where(seen, roots, fixed.raw),
        errors=jnp.where(seen, precisions, fixed.errors),
    )
