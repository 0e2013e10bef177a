"""The linear solver for a small problem: an LU factorisation of the whole bordered matrix."""

import math
from typing import NamedTuple

from .._discretisation import assembly
from .._discretisation.basis import Basis
from .._discretisation.equations import Variational
from .._numerics.arrays import Integer, NDArray, Scalar, backend
from .._numerics.batching import in_parts
from .._numerics.lu import LU, Inverse, factorised
from .._numerics.threads import side_by_side
from .jacobian import Jacobian

_ENTRIES_AT_ONCE = 2**18  # of the matrices of a batch, so that their assembly stays in the cache


class BorderedLU(NamedTuple):
    """A bordered LU is that of an equation's matrix, with columns on its right and rows below.

    LAPACK reads a matrix by columns, so it is given the transpose, and nothing is copied.
    """

    of_transpose: LU | Inverse

    @classmethod
    def of(
        cls, equation: Variational, basis: Basis, columns: NDArray, rows: NDArray
    ) -> "BorderedLU":
        """Assemble and factorise the matrix. A batch goes a few points at a time, on two cores."""

        def factorise(equation: Variational, columns: NDArray, rows: NDArray) -> LU | Inverse:
            matrix = assembly.jacobian_matrix(equation, basis)
            return factorised(backend(matrix, columns, rows).block([[matrix, columns], [rows]]).T)

        points_at_once = math.ceil(_ENTRIES_AT_ONCE / rows.shape[1] ** 2)
        return cls(in_parts(factorise, (equation, columns, rows), points_at_once, side_by_side))

    @property
    def sign(self) -> NDArray:
        """The sign is that of the determinant."""
        return self.of_transpose.sign

    def solve(self, sides: NDArray, transposed: bool = False) -> NDArray:
        """Solve for each row of `sides`, and return the solutions as rows."""
        return self.of_transpose.solve(sides.T, adjoint=not transposed).T


class Dense(Jacobian):
    """A dense Jacobian is assembled as one matrix, and solved directly."""

    def factorise(self, equation: Variational) -> None:
        self.factors = BorderedLU.of(equation, self.point.basis, self.columns, self.rows)

    def solve_scaled(
        self, sides: NDArray, rtol: float | NDArray, transposed: bool
    ) -> tuple[NDArray, Integer]:
        return self.factors.solve(sides, transposed), 0

    def orientation(self) -> Scalar:
        return self.factors.sign
