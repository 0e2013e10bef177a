"""What is asked of a spectrum, the sizes at which it is computed, and what comes back."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._model.terms import Graph
from .._newton.solution import Approximation
from .._numerics.arrays import Flag, Integer, NDArray, Scalar, backend
from .._numerics.derivatives import frozen
from .._reporting.status import RESULTS
from .monodromy.cells import POINTS
from .monodromy.operator import Mesh

# If an oscillation turned further in one cell of the mesh, the scheme could damp it out of sight
# even though it is unstable.
RADIANS_PER_CELL = 6.0

_WIDEST_COPY_GAP = 1e-6  # between copies of a repeated exponent, relative to the largest exponent
_ROUNDING_COPY_GAP = 1e-9  # that rounding alone may leave between copies, relative to their size

# A user's `tol` is absolute for periods in this range. In other units of time, an absolute
# tolerance would be too hard or too easy to meet.
_USUAL_PERIODS = (1.0, 20.0)


@dataclasses.dataclass(frozen=True)
class Sizes:
    """The sizes fix the shape of every array in a run of the monodromy solver."""

    mesh: Mesh
    capacity: int  # the most vectors in the Krylov basis
    block: int  # the vectors that Arnoldi's method starts from
    count: int  # the exponents listed for each mode

    def state_size(self, graph: Graph, dim: int) -> int:
        """Return how many numbers a history on the mesh holds."""
        return self.mesh.history * graph.nodes * graph.symmetry.phases * dim * POINTS


class SpectrumRequest(NamedTuple):
    """A request says what the monodromy solver must find, and how accurately."""

    tol: Scalar  # the absolute error allowed in an exponent
    need: Integer  # how many exponents of each mode should converge, beside all the unstable ones
    first_checks: NDArray  # for each subspace, the Krylov dimension to test first; 0 skips it
    with_vectors: bool = False  # whether to return the eigenvectors
    last_cell_suffices: bool = False  # whether the eigenvectors may lack all their earlier cells
    differentiable: bool = False  # whether the exponents must carry their derivatives
    margin: Scalar = 0.0  # one multiplier at least this far inside the unit circle must converge


class Exponents(NamedTuple):
    """The exponents of each mode are listed rightmost first, without the trivial ones.

    Every method returns this. A *trivial* exponent is the zero that a free phase or a continuous
    symmetry brings. After the last exponent that meets the tolerance, the `values` are NaN, or -inf
    where the multiplier is negligible.
    """

    values: NDArray  # (modes, count)
    raw: NDArray  # the values, however large their error; -inf where the iteration did not converge
    errors: NDArray  # (modes, count), infinite where the iteration did not converge
    bound: NDArray  # (modes,): no exponent that is not listed has a larger real part
    code: Integer  # one of `RESULTS`
    defect: Scalar = np.nan  # the size of the trivial exponent as computed
    converged: Flag = False  # whether the Krylov iteration finished
    doubled: Flag = False  # whether the trivial multiplier has a twin that takes a larger block
    steps: NDArray = np.zeros(1, int)  # (subspaces,): the Krylov dimension reached
    vectors: NDArray | None = None  # (subspaces, phases, count, size): eigenvectors, if asked for
    essential: Scalar = -np.inf  # the bound on a neutral equation's essential spectrum
    unseen: Scalar = 0.0  # the part of each error that is due to forcing between the samples

    @classmethod
    def blank(cls, modes: int, count: int, code: RESULTS) -> "Exponents":
        """Return exponents that are all NaN, with a code that says why."""
        nan = np.full((modes, count), np.nan)
        return cls(values=nan + 0j, raw=nan + 0j, errors=nan, bound=nan[:, 0], code=np.int64(code))

    @property
    def leading(self) -> NDArray:
        """A mode's leading value is its largest real part, or its `bound` if it lists none."""
        first = self.values[..., 0].real
        return backend(first).where(first == -np.inf, self.bound, first)

    @property
    def leading_errors(self) -> NDArray:
        """The error of `leading` is zero where that is a bound, which already allows for error."""
        is_bound = self.values[..., 0].real == -np.inf
        return backend(is_bound).where(is_bound, 0, self.errors[..., 0])

    @property
    def stable(self) -> Flag:
        """A solution is stable only if the errors leave no doubt, so a neutral one never is."""
        decays = self.leading + self.leading_errors < 0
        return decays.all(axis=-1) & (self.code == RESULTS.successful)

    @property
    def copies(self) -> NDArray:
        """Entry (q, i, j) says whether exponents i and j of mode q are one repeated exponent."""
        xp = backend(self.raw)
        is_known = self.errors < np.inf
        values = xp.where(is_known, self.raw, 0)
        errors = xp.where(is_known, self.errors, 0)
        sizes = xp.abs(values)
        allowed = xp.minimum(errors, _WIDEST_COPY_GAP * sizes.max()) + _ROUNDING_COPY_GAP * sizes
        is_close = xp.abs(values[:, :, None] - values[:, None]) <= allowed[..., None]
        return is_close & is_known[:, :, None] & is_known[:, None]

    def up_to_copy(self, block: int) -> "Exponents":
        """Make NaN of the exponents that follow the first one to have `block` copies.

        A block of vectors finds no more copies than it has vectors. So further copies may be
        missing, and the bound is raised to cover them.
        """
        fills_block = jnp.tril(self.copies).sum(axis=2) >= block
        is_later = jnp.cumsum(fills_block, axis=1) > fills_block
        ceilings = jnp.where(fills_block, self.raw.real + self.errors, -np.inf)
        return self._replace(
            values=jnp.where(is_later, np.nan, self.values),
            bound=jnp.maximum(self.bound, ceilings.max(1)),
        )

    def first(self, count: int) -> "Exponents":
        """Keep `count` exponents of each mode, with a bound that covers the last and all later."""
        if count == self.values.shape[1]:
            return self
        last = count - 1
        # An infinite error goes with a raw value of -inf, and their sum must not be NaN.
        ceiling = self.raw[:, last].real + self.errors[:, last].clip(max=1e300)
        xp = backend(ceiling, self.values)
        ceiling = xp.where(xp.isfinite(self.values[:, last]), ceiling, -np.inf)
        return self._replace(
            values=self.values[:, :count],
            raw=self.raw[:, :count],
            errors=self.errors[:, :count],
            bound=xp.fmax(self.bound, ceiling),
        )


def absolute_tolerance(tol: float, solution: Approximation) -> Scalar:
    """Return the error allowed in an exponent, for the `tol` that a user gave."""
    period = frozen(solution.time_scale)
    return tol * backend(period).clip(period, *_USUAL_PERIODS) / period
