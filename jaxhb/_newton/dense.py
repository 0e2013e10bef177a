"""The linear solver for a small problem: an LU factorisation of the whole bordered matrix."""

from .._discretisation import assembly
from .._discretisation.basis import Basis
from .._discretisation.equations import Variational
from .._numerics.arrays import Integer, NDArray, Scalar, backend
from .._numerics.lu import LU, Factorised
from .jacobian import Jacobian


def bordered_lu(equation: Variational, basis: Basis, columns: NDArray, rows: NDArray) -> Factorised:
    """Factorise the equation's matrix in a basis, with columns on its right and rows below."""
    matrix = assembly.jacobian_matrix(equation, basis)
    return LU.of(backend(matrix, columns, rows).block([[matrix, columns], [rows]]))


class Dense(Jacobian):
    """A dense Jacobian is assembled as one matrix, and solved directly."""

    def factorise(self, equation: Variational) -> None:
        self.factors = bordered_lu(equation, self.point.basis, self.columns, self.rows)

    def solve_scaled(
        self, sides: NDArray, rtol: float | NDArray, transposed: bool
    ) -> tuple[NDArray, Integer]:
        return self.factors.solve(sides, transposed), 0

    def orientation(self) -> Scalar:
        return self.factors.sign
