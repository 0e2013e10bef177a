"""The linear solver for a small problem: an LU factorisation of the whole bordered matrix."""

from typing import NamedTuple

from .._discretisation import assembly
from .._discretisation.basis import Basis
from .._discretisation.equations import Variational
from .._numerics.arrays import Integer, NDArray, Scalar, backend
from .._numerics.lu import LU, Inverse, factorised
from .jacobian import Jacobian


class BorderedLU(NamedTuple):
    """A bordered LU is that of an equation's matrix, with columns on its right and rows below.

    LAPACK reads a matrix by columns, so it is given the transpose, and nothing is copied.
    """

    of_transpose: LU | Inverse

    @classmethod
    def of(
        cls, equation: Variational, basis: Basis, columns: NDArray, rows: NDArray
    ) -> "BorderedLU":
        matrix = assembly.jacobian_matrix(equation, basis)
        return cls(factorised(backend(matrix, columns, rows).block([[matrix, columns], [rows]]).T))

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
