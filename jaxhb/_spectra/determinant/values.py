"""The determinant E_q(lambda) of the characteristic matrix of mode q.

E_q itself would overflow, so it is given as a phase and a logarithm, or as a complex logarithm.

Source: Coombes and Meijer.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from ..._discretisation.characteristic import Characteristic
from ..._discretisation.equations import Variational
from ..._discretisation.jumps import linearise_modes
from ..._model.checks import check_index
from ..._numerics.arrays import NDArray, backend, is_traced, platform
from ..._numerics.compile import compiled
from ..._numerics.dense import slogdet
from ..._reporting.status import SolveError
from ..._runtime.machine import check_memory
from ..._solutions.results import AbstractSolution
from ..._solutions.solver_view import SolverView

_CPU_BATCH_BYTES = 2**26  # the memory for the matrices that are factorised together
_ACCELERATOR_BATCH_BYTES = 2**31
_LARGEST_BATCH = 256  # matrices


def matrix_bytes(unknowns: int) -> float:
    """Return the memory that a characteristic matrix takes, counted as three complex copies."""
    return 48 * float(unknowns) ** 2


def _batch_size(equation: Variational, wanted: int) -> int:
    """Return how many of the `wanted` determinants to take at once."""
    nodes, dim, _, samples = equation.instant.shape
    room = _CPU_BATCH_BYTES if platform() == "cpu" else _ACCELERATOR_BATCH_BYTES
    most_that_fit = room // matrix_bytes(nodes * dim * samples)
    return int(np.clip(most_that_fit, 1, min(wanted, _LARGEST_BATCH)))


@compiled
def _determinants(
    equation: Variational, modes: NDArray, exponents: NDArray, batch_size: int
) -> tuple[Array, Array]:
    """Return the phase of E and the logarithm of its size, for pairs of a mode and an exponent."""

    def of_pair(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        mode, exponent = pair
        return slogdet(Characteristic(equation, mode, exponent).matrix())

    return lax.map(of_pair, (modes, exponents), batch_size=batch_size)


def log_determinants(
    equation: Variational, modes: np.ndarray, exponents: np.ndarray, usual_count: int
) -> np.ndarray:
    """Return the complex log E for any number of pairs of a mode and an exponent.

    Most calls about this equation should ask for at least `usual_count` pairs.
    """
    # Batches have one size, so that one program serves. A CPU would solve its padding row by row.
    size = _batch_size(equation, usual_count if platform() == "cpu" else _LARGEST_BATCH)
    batches = np.resize(np.arange(len(modes)), (math.ceil(len(modes) / size), size))
    parts = [_determinants(equation, modes[rows], exponents[rows], size) for rows in batches]
    phases, log_abs = np.concatenate(parts, axis=1)[:, : len(modes)]
    return log_abs.real + 1j * np.angle(phases)


def log_hill_factor(points: np.ndarray, damping: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the logarithm of Hill's factor at some `points` mu = lambda T.

    A component that only decays, at the rate d per period, has the truncated determinant
    prod over m of (mu + d + 2 pi i m), which turns quickly. The factor replaces that by
    1 - exp(-mu - d), for each component's `damping` d. It has no zero or pole in the strip.
    The `slopes` are 2 pi i m for each harmonic m.
    """
    shifted = points[:, None] + damping
    log_exact = np.log(-np.expm1(-shifted))
    log_truncated = np.log(shifted[..., None] + slopes).sum(-1)
    return (log_exact - log_truncated).sum(-1)


def floquet_determinant(
    orbit: AbstractSolution, lam: ArrayLike, *, mode: int | None = None
) -> tuple[Complex[Array, "mode ..."], Float[Array, "mode ..."]]:
    """Evaluate Coombes and Meijer's determinant E_q(lambda), whose roots are mode q's exponents.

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
    if not isinstance(orbit, AbstractSolution):
        raise TypeError(f"Expected an Orbit or an Equilibrium, not {type(orbit).__name__}.")
    view = SolverView(orbit)
    view.check_single()
    system = view.system()
    if not is_traced(orbit) and not np.isfinite(view.solution.time_scale):
        raise SolveError(orbit.result, "There is no solution to take the determinant about.")
    exponents = (jnp if is_traced(lam) else np).asarray(lam, complex)
    if not exponents.size:
        raise ValueError("`lam` is empty.")
    point = view.even_point
    needed = 2 * matrix_bytes(point.samples.size)
    check_memory(needed, "The determinant's matrix", "Use `floquet`, or fewer harmonics.")

    symmetry = system.symmetry
    if mode is None:
        modes = np.arange(symmetry.modes)
    else:
        modes = np.array(check_index(mode, symmetry.modes, "mode"))
    # With real characters conjugate modes obey one equation, so only the lesser is computed.
    twins = np.minimum(modes, symmetry.conjugate(modes)) if symmetry.real else modes
    distinct, rows = np.unique(twins.ravel(), return_inverse=True)
    pair_modes = distinct.repeat(exponents.size)
    pair_exponents = backend(exponents).tile(exponents.ravel(), len(distinct))

    equation = linearise_modes(system, point)
    batch_size = _batch_size(equation, len(pair_modes))
    results = _determinants(equation, pair_modes, pair_exponents, batch_size)
    shape = modes.shape + exponents.shape
    phase, log_abs = (part.reshape(len(distinct), -1)[rows].reshape(shape) for part in results)
    return phase, log_abs
