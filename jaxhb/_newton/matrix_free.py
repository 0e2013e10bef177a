"""The linear solver for a problem too large for a matrix: GMRES on products from autodiff.

The preconditioner solves each node by itself: its low harmonics by a dense block, and the others by
dividing by their frequency. Weakly coupled nodes can shift in phase almost freely, which would cost
an iteration for each. So the equations for those phases alone are solved exactly, as a second
level. All of this runs inside one compiled program.

Source: Nicolaides, SIAM J. Numer. Anal. 24 (1987), 355.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._discretisation import assembly
from .._discretisation.equations import Variational, residual
from .._discretisation.phase_conditions import trivial_directions
from .._numerics import dense
from .._numerics.arrays import Integer, NDArray, Scalar
from .._numerics.gmres import Operator, gmres
from .jacobian import Jacobian

# The limit on the rows of a node's block is the greatest of what these three allow.
_BLOCK_ROWS = 100  # larger blocks cost more than the iterations that they save
_FEW_NODES_ROWS = 4000  # over the square of the number of nodes, so that a few get large blocks
_BLOCK_SAMPLES = 21  # of each component, however many components a node has


def block_size(shape: tuple[int, ...]) -> int:
    """Return the number of rows in a node's block, for a profile of shape (nodes, dim, samples)."""
    nodes, dim, count = shape
    most_rows = max(_BLOCK_ROWS, _FEW_NODES_ROWS // nodes**2, _BLOCK_SAMPLES * dim)
    most_samples = (most_rows // dim - 1) | 1  # rounded down to an odd number
    return dim * min(count, most_samples)


class _PhaseLevel(NamedTuple):
    """The second level of the preconditioner solves for the nodes' phases and the scalars."""

    shifts: NDArray  # each node's phase shift, of norm one or zero: (nodes, dim, samples)
    inverse: NDArray  # of the Jacobian after the first level, on the shifts and the scalars


class MatrixFree(Jacobian):
    """A matrix-free Jacobian is known by its products with vectors, and solved by GMRES."""

    step_rtol = 1e-4
    contraction = 0.05  # since its set-up is cheap beside its solves
    # A node with no input has a free phase. This term on the diagonal keeps its block regular.
    block_shift: ClassVar[float] = 1e-2
    # The phases of up to so many nodes are solved for together.
    most_phases: ClassVar[int] = 2000

    def factorise(self, equation: Variational) -> None:
        point = self.point
        system = self.problem.family.at(point.parameter_values)
        self.coarse = point.basis.resized(block_size(point.samples.shape) // system.dim)
        # The preconditioner takes each lag to be constant, at its mean.
        equation = dataclasses.replace(equation, reads=None, inner=None)
        local_terms = equation.delayed
        if system.graph.nodes > 1:
            local_terms = local_terms[: system.graph.remote.start]
        coarse_equation = dataclasses.replace(
            equation,
            instant=self.coarse.resample(equation.instant),
            delayed=self.coarse.resample(local_terms),
        )
        circulants = assembly.circulants(equation, self.coarse.size, self.block_shift)
        blocks = assembly.node_blocks(coarse_equation, *circulants)
        self.block_inverses = jax.vmap(dense.inverse)(blocks)

        def balance(samples: NDArray) -> NDArray:
            return residual(system, point.like(samples, point.scalars))

        _, self.profile_product = jax.linearize(balance, point.samples)
        self.phase_level = None
        if point.trivial_exponents and 1 < system.graph.nodes <= self.most_phases:
            self.phase_level = self._phase_level(equation)

    def _phase_level(self, equation: Variational) -> _PhaseLevel:
        """Project the Jacobian, after the first level, onto the nodes' shifts and the scalars."""
        point = self.point
        graph = equation.graph
        shifts = trivial_directions(point, equation.generator)[0] / self.scale[:, None]
        norms = jnp.sqrt((shifts**2).sum(axis=(1, 2)))
        shifts = shifts / jnp.where(norms > 0, norms, 1)[:, None, None]
        all_shifted = point.like(shifts).flatten()
        # A node's dual takes a residual to the part of its first-level step along the shift.
        duals = point.unflatten(_transpose(self._solve_nodes, all_shifted)(all_shifted)).samples

        # Through each term, a shift of its source acts on the phase of its target.
        def delay(amplitudes: NDArray, slopes: np.ndarray) -> NDArray:
            return graph.gather(amplitudes) * equation.symbols(slopes)[:, None]

        delayed_shifts = point.basis.filter(shifts, delay)
        target_duals = graph.gather(duals, graph.targets)[:, :, None]
        weighted_duals = target_duals * equation.by_term(equation.delayed)
        couplings = (weighted_duals * delayed_shifts[:, None]).sum(axis=(1, 2, 3))
        matrix = jnp.zeros((graph.nodes, graph.nodes))
        matrix = matrix.at[graph.targets, graph.sources].add(-couplings)

        # One product gives the sum of each row, and so the diagonal. A node at rest gets a 1.
        image = point.unflatten(self._product(all_shifted)).samples
        row_sums = (duals * image).sum(axis=(1, 2))
        matrix += jnp.diag(row_sums - matrix.sum(axis=1) + (norms == 0))

        columns = jnp.einsum("nds,ndsk->nk", duals, self.columns.reshape(*duals.shape, -1))
        rows_on_samples = self.rows[:, : shifts.size].reshape(-1, *shifts.shape)
        rows_on_shifts = jnp.einsum("knds,nds->kn", rows_on_samples, shifts)
        rows_on_scalars = self.rows[:, shifts.size :]
        bordered = jnp.block([[matrix, columns], [rows_on_shifts, rows_on_scalars]])
        return _PhaseLevel(shifts, dense.inverse(bordered))

    def _solve_nodes(self, vector: NDArray) -> NDArray:
        """Apply the first level of the preconditioner, which leaves the scalars as they are."""
        side = self.point.unflatten(vector)
        nodes, dim, _ = self.point.samples.shape
        low_side = self.coarse.resample(side.samples).reshape(nodes, -1)
        low = jnp.einsum("nij,nj->ni", self.block_inverses, low_side).reshape(nodes, dim, -1)
        high = self.solve_high_harmonics(side.samples, side.basis, self.coarse)
        return jnp.append(side.basis.resample(low) + high, side.scalars)

    def _precondition(self, vector: NDArray) -> NDArray:
        """Solve node by node, and then correct the phases and the scalars."""
        vector = self._solve_nodes(vector)
        if self.phase_level is None:
            return vector
        shifts, inverse = self.phase_level
        step = self.point.unflatten(vector)
        coordinates = jnp.append((shifts * step.samples).sum(axis=(1, 2)), step.scalars)
        changes = inverse @ coordinates - coordinates
        phase_changes, scalar_changes = jnp.split(changes, [len(shifts)])
        return vector + jnp.append(phase_changes[:, None, None] * shifts, scalar_changes)

    def _product(self, vector: NDArray) -> NDArray:
        """Apply the scaled Jacobian to a vector."""
        unscaled = self.point.unflatten(vector * self.units)
        from_samples = self.profile_product(unscaled.samples).ravel()
        from_scalars = self.columns @ self.point.unflatten(vector).scalars
        balance = from_samples / self.row_units[: from_samples.size] + from_scalars
        return jnp.append(balance, self.rows @ vector)

    def solve_scaled(
        self, sides: NDArray, rtol: float | NDArray, transposed: bool
    ) -> tuple[NDArray, Integer]:
        product: Operator = self._product
        precondition: Operator = self._precondition
        if transposed:
            product = _transpose(product, sides[0])
            precondition = _transpose(precondition, sides[0])

        def solve(row: tuple[NDArray, NDArray]) -> tuple[NDArray, NDArray]:
            side, tolerance = row
            return gmres(
                lambda vector: precondition(product(vector)), precondition(side), tolerance
            )

        steps, products = jax.lax.map(solve, (sides, rtol * jnp.ones(len(sides))))
        return steps, products.sum()

    def period_sensitivity(self) -> Scalar:
        """Return 0, since the estimate would cost a whole run of GMRES."""
        return np.float64(0)


def _transpose(function: Operator, example: NDArray) -> Operator:
    """Return the transpose of a linear function of vectors like `example`."""
    _, pullback = jax.vjp(function, example)

    def transposed(vector: NDArray) -> NDArray:
        (image,) = pullback(vector)
        return image

    return transposed
