"""The harmonic matrix of each mode, and the paper's determinant E_q(lambda)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from .._balance import equations
from .._balance.equations import Cycle, Jacobians
from .._balance.solutions import Invariant
from .._compile import compiled
from .._model.checks import check_index, check_memory
from .._model.system import DelaySystem
from .._status import SolveError, is_traced
from .floquet import check_single

_BATCH_BYTES = 2**26


def mode_matrix(
    system: DelaySystem, period: Array, parts: Jacobians, mode: Array, exponent: Array
) -> Complex[Array, "size size"]:
    """Singular when exp(exponent t) z(t), with z periodic, is a perturbation of this mode."""
    slopes = equations.signed_frequencies(parts.instant.shape[-1])
    shifts = jnp.exp(equations.tap_phases(system, period)[:, None] * slopes)
    factors = system.wiring.gains(mode[None])[0] * jnp.exp(-exponent * system.delays())
    own, taps = equations.kernels(exponent + slopes / period), equations.kernels(shifts)
    return equations.harmonic_matrix(system.wiring, parts, own, factors[:, None] * taps)


@compiled
def _determinants(
    system: DelaySystem, cycle: Cycle, modes: Array, exponents: Complex[Array, " n"], at_once: int
) -> tuple[Array, Array]:
    parts = equations.jacobians(system, cycle)
    pairs = [grid.ravel() for grid in jnp.meshgrid(modes, exponents, indexing="ij")]
    # Padding to whole batches leaves one LAPACK call in the program; two can deadlock a small pool.
    total = len(pairs[0])
    order = np.minimum(np.arange(-(-total // at_once) * at_once), total - 1).reshape(-1, at_once)

    def one(pair: list[Array]) -> tuple[Array, Array]:
        return tuple(jnp.linalg.slogdet(mode_matrix(system, cycle.period, parts, *pair)))

    results = lax.map(jax.vmap(one), [part[order] for part in pairs])
    phase, log_abs = (part.ravel()[:total].reshape(len(modes), -1) for part in results)
    return phase, log_abs


def floquet_determinant(
    orbit: Invariant, lam: ArrayLike, *, mode: int | None = None
) -> tuple[Complex[Array, "mode ..."], Float[Array, "mode ..."]]:
    """The determinant E_q(lambda) of Coombes and Meijer, whose roots are the exponents of mode q.

    It is truncated at the orbit's harmonics, and its roots converge more slowly than the exponents
    of `floquet`; the miss of the root at zero in mode 0 shows by how much. For an `Equilibrium` it
    is the characteristic function.

    Args:
        orbit: An orbit or a steady state.
        lam: Complex numbers, in any shape.
        mode: One q, to save the cost of the others. The result then has the shape of `lam`.

    Returns:
        `(phase, log_abs)`, each of shape `(mode, *lam.shape)`, with E = phase * exp(log_abs). As
        in `slogdet`, `phase` is complex and of modulus 1. E itself would overflow.

    ```python
    orbit = hb.find_orbit(hb.models.FiringRate())
    phase, log_abs = hb.floquet_determinant(orbit, [0.0, 0.1])
    assert log_abs[0, 0] < log_abs[0, 1] - 5
    ```
    """
    if not isinstance(orbit, Invariant):
        raise TypeError(f"Expected an Orbit or an Equilibrium, not {type(orbit).__name__}.")
    check_single(orbit)
    system, cycle = orbit._system(), orbit._base.cycle
    if not is_traced(orbit) and not np.isfinite(cycle.period):
        raise SolveError(orbit.result, "There is no solution to take the determinant about.")
    exponents: Any = (jnp if is_traced(lam) else np).asarray(lam, complex)
    if not exponents.size:
        raise ValueError("`lam` is empty.")
    size = 48 * float(cycle.samples.size) ** 2
    check_memory(2 * size, "The determinant's matrix", "Use `floquet`, or fewer harmonics.")
    at_once = int(np.clip(_BATCH_BYTES // size, 1, min(exponents.size, 256)))
    copies = system.wiring.copies
    modes = np.arange(copies) if mode is None else np.array(check_index(mode, copies, "mode"))
    twins = np.minimum(modes, copies - modes) if system.wiring.mirrored else modes
    distinct, rows = np.unique(twins.ravel(), return_inverse=True)
    results = _determinants(system, cycle, distinct, exponents.ravel(), at_once)
    phase, log_abs = (part[rows].reshape(modes.shape + exponents.shape) for part in results)
    return phase, log_abs
