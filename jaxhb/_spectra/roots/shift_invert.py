"""The characteristic roots nearest to a shift, by Arnoldi's method on the inverse of the generator.

The *generator* of a delay equation differentiates a history, and its eigenvalues are the roots. The
inverse of the generator less a shift has the eigenvalues 1 / (root - shift), so Arnoldi's method
finds the nearest roots first.

A history is a Chebyshev series over the longest delay. The inverse integrates it, and one solve
with Delta(shift) gives the constant of integration.

Source: Jarlebring, Meerbergen and Michiels, SIAM J. Sci. Comput. 32 (2010), 3278.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..._numerics.arnoldi import Factorisation
from ..._numerics.arrays import NDArray
from .resolvent import CharacteristicMatrix, Resolvent

_GROWTH = 1.4  # of the Krylov dimension, from one set of estimates to the next
_SPARE_COEFFICIENTS = 11  # of a series, beyond one for each radian over half the longest delay
_MOST_COEFFICIENTS = 96


class Estimates(NamedTuple):
    """The estimates are the roots and vectors that one Krylov space gives."""

    values: np.ndarray
    errors: np.ndarray  # from the residuals of Arnoldi's method alone
    vectors: np.ndarray  # (values, nodes, dim)


class ShiftInvert:
    """A shift-and-invert operator resolves the roots within about `reach` of any shift.

    The reach sets the length of the Chebyshev series. That length is limited, so the attribute
    `reach` may be less than was asked for. It is infinite if there is no delay.
    """

    def __init__(self, matrix: CharacteristicMatrix, reach: float) -> None:
        from scipy.sparse import csr_array  # slow to import

        self.matrix = matrix
        half_delay = matrix.longest / 2
        if half_delay:
            length = min(math.ceil(reach * half_delay) + _SPARE_COEFFICIENTS, _MOST_COEFFICIENTS)
            self.reach = (length - _SPARE_COEFFICIENTS) / half_delay
        else:
            length = 1
            self.reach = np.inf
        self._length = length

        # The Chebyshev variable is 1 at the present, where every polynomial is 1 too. The integral
        # is to vanish there even though its series is truncated.
        self._integration = half_delay * chebyshev.chebint(np.eye(length), lbnd=1)[:length]
        self._integration[0] = -self._integration[1:].sum(axis=0)

        # Row e of this matrix evaluates the series of the source of term e, at that term's lag.
        polynomials = chebyshev.chebvander(1 - matrix.lags / (half_delay or 1), length - 1)
        columns = matrix.graph.sources[:, None] + matrix.nodes * np.arange(length)
        row_starts = length * np.arange(len(polynomials) + 1)
        shape = (len(polynomials), length * matrix.nodes)
        self._evaluation = csr_array((polynomials.ravel(), columns.ravel(), row_starts), shape)

    def _apply(self, resolvent: Resolvent, history: np.ndarray) -> np.ndarray:
        """Apply the inverse to a history, which is flattened from (coefficients, nodes, dim)."""
        matrix = self.matrix
        # The two matrices are real, so they take each complex number as a pair of real ones.
        integral = self._integration @ history.view(float).reshape(self._length, -1)
        delayed = (self._evaluation @ integral.reshape(-1, 2 * matrix.dim)).view(complex)
        present = history.reshape(self._length, *matrix.shape).sum(axis=0)
        response = matrix.response(resolvent.delay_factors[:, None] * delayed)
        constant = resolvent.solve(response - present)
        image = integral.view(complex)
        image[0] += constant.ravel()
        return image.ravel()

    def __call__(self, shift: complex, first_steps: int, most_steps: int) -> Iterator[Estimates]:
        """Yield estimates from ever larger Krylov spaces, of `first_steps` to `most_steps` vectors.

        An invariant subspace gives the last estimates, however small it is.
        """
        resolvent = self.matrix.resolvent(shift)
        size = math.prod(self.matrix.shape)
        start = np.zeros((1, 1, self._length * size), complex)  # one operator, and a block of one
        start[..., :size] = np.random.default_rng(0).normal(size=size)
        factorisation = Factorisation.starting_from(start, most_steps + 1)

        def apply(history: NDArray) -> np.ndarray:
            return self._apply(resolvent, np.ravel(history)).reshape(history.shape)

        steps = min(first_steps, most_steps)
        while True:
            factorisation = factorisation.extended(apply, steps)
            yield self._estimates(resolvent.value, factorisation, steps, is_real=not shift.imag)
            is_invariant = not factorisation.basis[0, steps].any()
            if is_invariant or steps == most_steps:
                return
            steps = min(math.ceil(_GROWTH * steps), most_steps)

    def _estimates(
        self, shift: complex, factorisation: Factorisation, steps: int, *, is_real: bool
    ) -> Estimates:
        """Turn the Ritz pairs after so many steps into estimates of the roots within reach."""
        if is_real:  # so that the roots are real, or come in exact pairs
            factorisation = factorisation._replace(hessenberg=factorisation.hessenberg.real)
        values, residuals, coordinates, _ = (
            np.asarray(field[0]) for field in factorisation.ritz(steps)
        )
        if np.isnan(values).any():
            raise np.linalg.LinAlgError
        is_within_reach = abs(values) > 1 / self.reach
        values = values[is_within_reach]
        # A root's vector is the present value of its history: the sum of the coefficients.
        present = factorisation.basis[0, :steps].reshape(steps, self._length, -1).sum(axis=1)
        return Estimates(
            values=shift + 1 / values,
            errors=residuals[is_within_reach] / abs(values) ** 2,
            vectors=(coordinates[is_within_reach] @ present).reshape(-1, *self.matrix.shape),
        )
