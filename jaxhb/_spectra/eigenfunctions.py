"""The shapes of perturbations, and a solution disturbed along one.

The eigenfunction of an exponent lambda is the perturbation exp(lambda t) z(t), with z periodic. An
eigenvector of the monodromy operator is only a history of that perturbation. It is evolved through
a period, and exp(lambda t) is divided out to leave z. For a steady state z is constant, and is a
null vector of the characteristic matrix.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._discretisation import components
from .._discretisation.basis import Fourier
from .._discretisation.characteristic import Characteristic
from .._discretisation.equations import Variational
from .._model.checks import check_index
from .._model.symmetry import Symmetry
from .._model.system import DelaySystem
from .._newton.solution import Approximation
from .._numerics.arrays import NDArray, to_host
from .._numerics.compile import compiled
from .._reporting.status import RESULTS, SolveError
from .._solutions.results import AbstractSolution
from .._solutions.solver_view import SolverView
from .choice import Method, choose_method
from .exponents import Exponents, absolute_tolerance
from .feedback import terms_on_loops
from .floquet import COUNT, monodromy_spectrum
from .monodromy import cells, direct, implicit
from .monodromy.advance import Monodromy
from .monodromy.operator import Mesh
from .monodromy.refinement import Refined
from .monodromy.solver import coefficient_samples, improved_equation, sparse_equations
from .roots.characteristic_roots import ROOT_COUNT
from .roots.counted_roots import counted_roots
from .roots.polish import as_roots, before_polish

_TOL = 1e-6  # of the exponents, as `floquet` takes it
_SAME_EXPONENT = 1e-3  # exponents are the same if their gap times the period is below this
_MOST_EXPONENTS = 64  # the search for a given exponent ends once it has listed more


class Eigenfunction(NamedTuple):
    """An eigenfunction is the perturbation exp(exponent t) z(t), with z of the same period."""

    exponent: complex
    samples: np.ndarray  # of z, complex, for every node: (nodes, dim, count)


def eigenfunction(
    solution: AbstractSolution, mode: int = 0, near: complex | None = None, count: int = COUNT
) -> Eigenfunction:
    """Find the eigenfunction of a mode's leading exponent, or of its exponent nearest to `near`.

    The exponent is chosen from a list of at least `count` of the rightmost.
    """
    view = SolverView(solution)
    system = view.system()
    if choose_method(system, view.solution) is Method.CHARACTERISTIC_MATRIX:
        from_roots = _from_counted_roots(system, view.solution, near, count)
        if from_roots is not None:
            return from_roots

    is_steady = view.point.is_steady
    if is_steady:
        count = max(count, ROOT_COUNT)
    rough_tol = before_polish(system, view.solution, _TOL)
    spectrum = monodromy_spectrum(solution, system, count, rough_tol, with_vectors=True)
    exponents = as_roots(system, spectrum, _TOL)
    if exponents.vectors is None:
        raise SolveError(RESULTS(int(exponents.code)))
    rank = _rank_nearest(exponents, mode, near)
    exponent = complex(exponents.raw[mode, rank])
    if not np.isfinite(exponent):
        raise SolveError(RESULTS.spectrum_unresolved, f"Mode {mode} decays too fast to resolve.")
    if is_steady and terms_on_loops(system.graph) is not None:
        # The eigenvectors are those of an equation from which some terms were left out.
        return _from_null_vector(system, view.solution, exponent)

    subspaces, sectors, _ = system.symmetry.index()
    history = np.asarray(exponents.vectors[subspaces[mode], sectors[mode], rank])
    evolved = _evolved(system, spectrum, subspaces[mode], history)
    return _from_cells(system, spectrum.solution, mode, exponent, evolved)


def critical_eigenfunction(
    solution: AbstractSolution, mode: int, exponent: complex
) -> Eigenfunction:
    """Find the eigenfunction of a known exponent on the imaginary axis.

    All the unstable exponents are listed before it, so the list is lengthened until it appears.
    If it never does, the result is the eigenfunction of the nearest exponent.
    """
    period = SolverView(solution).solution.time_scale
    count = COUNT
    while True:
        nearest = eigenfunction(solution, mode, exponent, count)
        if abs(nearest.exponent - exponent) * period < _SAME_EXPONENT or count > _MOST_EXPONENTS:
            return nearest
        count *= 3


def _rank_nearest(exponents: Exponents, mode: int, near: complex | None) -> int:
    """Return the place of a mode's exponent that is nearest to `near`, or else of its first."""
    if near is None:
        return 0
    return int(np.argmin(np.abs(exponents.raw[mode] - near)))


def _from_counted_roots(
    system: DelaySystem, steady: Approximation, near: complex | None, count: int
) -> Eigenfunction | None:
    """Find the eigenfunction of a large steady state, or `None` if the count of roots fails."""
    tol = absolute_tolerance(_TOL, steady)
    roots = counted_roots(system, steady, count, tol, past_axis=near is not None)
    if roots is None:
        return None
    rank = _rank_nearest(roots, 0, near)
    root = complex(roots.raw[0, rank])
    if roots.vectors is None:
        return _from_null_vector(system, steady, root)
    vector = np.asarray(roots.vectors)[0, 0, rank]
    return _real_where_possible(root, vector[..., None], np.zeros(1))


def _from_null_vector(system: DelaySystem, steady: Approximation, root: complex) -> Eigenfunction:
    """Find a root's eigenfunction from the characteristic matrix, with none of its terms left out.

    The terms that lie on no loop move no root, but they do shape its eigenfunction.
    """
    equation = to_host(improved_equation(system, steady, 1)).scaled(steady.scale, 1.0)
    matrix = Characteristic(equation, np.int64(0), root).matrix()
    null_vector = np.linalg.svd(matrix).Vh[-1].conj()
    vector = null_vector.reshape(system.shape) * steady.scale
    return _real_where_possible(root, vector[..., None], np.zeros(1))


@compiled
def _evolve_compiled(
    equation: Variational, scale: NDArray, mesh: Mesh, subspace: Array, history: Array
) -> Array:
    """Evolve a history in a compiled program, as `direct.evolve` does in NumPy."""
    operator = Monodromy.of(equation, scale, 0, _TOL / 1000, mesh)
    past = history.reshape(*operator.shape, 1)
    return operator.advance(subspace[None]).evolve(past)[mesh.history :, ..., 0]


def _evolved(
    system: DelaySystem, spectrum: Refined, subspace: NDArray, history: np.ndarray
) -> np.ndarray:
    """Evolve an eigenvector of the monodromy operator, and return its values in each new cell."""
    solution = spectrum.solution
    mesh = spectrum.sizes.mesh
    if solution.point.is_steady:
        # An exponential has the same shape at every time, so the history's last cell will do.
        return history.reshape(mesh.history, *system.unreduced().shape, -1)[-1:]
    if components.applies(system):
        equation, _ = sparse_equations(system, solution, spectrum.sizes)
        scale = np.tile(solution.scale, system.graph.nodes)
        return implicit.evolve(equation, scale, mesh, history)
    samples = coefficient_samples(solution, spectrum.sizes)
    equation = to_host(improved_equation(system, solution, samples))
    evolve: Callable = direct.evolve if direct.suits(equation, mesh) else _evolve_compiled
    return np.asarray(evolve(equation, solution.scale, mesh, subspace, history))


def _from_cells(
    system: DelaySystem, solution: Approximation, mode: int, exponent: complex, evolved: np.ndarray
) -> Eigenfunction:
    """Sample the periodic factor z of a perturbation that `_evolved` has given in cells.

    A wave repeats, but for a renumbering of its nodes, so its period falls into equal *parts*. The
    operator evolves one part, in an unfolded system whose node i holds the i-th part.
    """
    symmetry = system.symmetry
    unreduced = system.unreduced()
    parts = symmetry.phases
    period = float(solution.time_scale)

    # Lay the parts end to end, so that the cells cover the whole period.
    cells_per_part = len(evolved)
    by_part = evolved.reshape(cells_per_part, parts, *unreduced.shape, -1).swapaxes(0, 1)
    by_cell = by_part.reshape(parts * cells_per_part, *by_part.shape[2:])

    # Evaluate each cell's polynomial at the samples that fall in it.
    sample_count = solution.point.basis.size
    phases = np.arange(sample_count) / sample_count
    cell, place_in_cell = np.divmod(phases * len(by_cell), 1)
    cell = cell.astype(int)
    part = cell // cells_per_part
    z = np.einsum("sndp,sp->nds", by_cell[cell], cells.basis(cells.POINTS, place_in_cell))

    # Divide out the mode's phase from part to part, and then the growth within each part.
    _, sectors, is_conjugated = symmetry.index()
    z = z * np.exp(-2j * np.pi * sectors[mode] * part / parts) * solution.scale[:, None]
    if is_conjugated[mode]:
        z = z.conj()
    z = z * np.exp(-exponent * period * (phases - part / parts))

    z = np.asarray(unreduced.symmetry.project(mode, z))
    if symmetry.modes > 1:
        z = _on_every_node(symmetry, mode, z)
    return _real_where_possible(exponent, z, period * phases)


def _on_every_node(symmetry: Symmetry, mode: int, z: np.ndarray) -> np.ndarray:
    """Copy z from the solved nodes to the others, with each one's advance and factor in a mode."""
    advances, factors = symmetry.copies(mode)
    advances = np.asarray(advances)[:, None, None]
    basis = Fourier.holding(z)
    real = np.asarray(basis.advanced(z.real, advances))
    imag = np.asarray(basis.advanced(z.imag, advances))
    return np.asarray(factors)[:, None, None] * (real + 1j * imag)


def _real_where_possible(exponent: complex, z: np.ndarray, times: np.ndarray) -> Eigenfunction:
    """Choose an eigenfunction's complex phase to make it real on one node, if it can be.

    That node is the first to move by more than half as much as any. The times are those of the
    samples of z.
    """
    sizes = np.abs(z).max(axis=(1, 2))
    node = np.argmax(sizes > sizes.max() / 2)
    sum_of_squares = np.sum((z[node] * np.exp(exponent * times)) ** 2)
    return Eigenfunction(exponent, z * np.exp(-0.5j * np.angle(sum_of_squares)))


class Perturbed(eqx.Module):
    """A perturbed solution is a solution plus Re(exp(exponent t) z(t)), as a function of time."""

    solution: AbstractSolution
    exponent: np.complex128
    samples: NDArray  # of z, over one period

    def __call__(self, t: ArrayLike) -> Float[NDArray, "... dim"]:
        view = SolverView(self.solution)
        times = jnp.asarray(t, float)
        real_and_imag = jnp.stack([self.samples.real, self.samples.imag], axis=-2)
        phases = times / view.solution.time_scale
        z = Fourier.holding(self.samples).evaluate(real_and_imag, phases) @ jnp.array([1, 1j])
        state_axes = (1,) * (z.ndim - times.ndim)
        growth = jnp.exp(self.exponent * times).reshape(times.shape + state_axes)
        change = (growth * z).real
        # Leaving a rotating frame is an affine map, and a change needs only its linear part.
        offset = view.out_of_frame(times, 0 * change)
        states = view.real_states(times) + view.out_of_frame(times, change) - offset
        return view.coordinates.join(states)


def perturb(solution: AbstractSolution, mode: int = 0, size: float = 1e-3) -> Perturbed:
    """Disturb an orbit or a steady state along one mode, to give a history for `simulate`.

    The disturbance is the eigenfunction of that mode's leading exponent, so it grows or decays at
    the rate `leading[mode]` from the start. `size` is its greatest magnitude at t = 0. Across
    clusters, it is the differences within them that do so.

    ```python
    orbit = hb.find_orbit(hb.models.rate_ring(tau_inter=1.4))
    simulation = hb.simulate(orbit.model, hb.perturb(orbit, mode=1), 50.0)
    ```
    """
    if not isinstance(solution, AbstractSolution):
        raise TypeError(f"Expected an Orbit or an Equilibrium, not {type(solution).__name__}.")
    view = SolverView(solution)
    mode = check_index(mode, view.symmetry.modes, "mode")
    exponent, samples = eigenfunction(solution, mode)
    samples = samples.reshape(*view.coordinates.real_shape, -1)
    size_at_start = np.abs(samples[..., 0]).max()
    return Perturbed(solution, np.complex128(exponent), size * samples / size_at_start)
