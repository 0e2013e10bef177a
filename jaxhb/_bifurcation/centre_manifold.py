"""The centre manifold of a steady state and the flow on it, as power series.

With x(t) = H(w(t)) and w' = G(w), the derivative in time acts on polynomials in w as a matrix D,
and a term with the transfer function T reads T(D) H. So the delay equation becomes

    D H = f(H, T(D) H).

At each degree this is linear in the new coefficients of H and G. G keeps only the resonant terms,
which H cannot absorb, and is therefore the normal form, whatever the critical roots are. Then
D = S + N, where S is diagonal, N is nilpotent and the two commute, so that T(D) is a finite Taylor
series about S. In a turning frame, the angle is one more variable, on which G does not depend.

Source: Kuznetsov, Elements of Applied Bifurcation Theory (2004), for the homological equation.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._discretisation.characteristic import Characteristic
from .._discretisation.equations import linearise
from .._discretisation.point import Point
from .._model import group
from .._model.system import DelaySystem
from .._numerics.arrays import NDArray, to_host
from .monomials import Monomials
from .multilinear import series_of_rhs, series_of_signals

_NEGLIGIBLE = 1e-6  # of the largest entry of an eigenvector: a smaller one does not set its sign

# A function of lambda is given by its derivatives. This takes the characteristic operator at some
# lambda, some samples and an order, and applies the function's derivative of that order to them.
_Derivatives = Callable[[Characteristic, np.ndarray, int], NDArray]


class Centre(NamedTuple):
    """The centre lists the roots on the imaginary axis.

    The variables w are one for each zero root, and then an amplitude z and its conjugate for each
    pair. Two zero roots form a Jordan block. A zero root is in mode 0.
    """

    zeros: int
    pairs: Sequence[tuple[int, float]]  # the mode and the frequency of each

    @property
    def size(self) -> int:
        return self.zeros + 2 * len(self.pairs)


def _delta_derivative(delta: Characteristic, samples: np.ndarray, order: int) -> NDArray:
    """Apply the derivative of Delta in lambda, of any order from 0 up, to some samples."""
    if order == 0:
        return delta(samples)
    delayed = delta.response(delta.read(samples, order))
    return samples - delayed if order == 1 else -delayed


def _null_vector(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.svd(matrix).Vh[-1].conj()


class CentreManifold:
    """A centre manifold holds the series of H and G, up to some degree.

    Each eigenvector has unit length in the `scale` of the components. In a turning frame the angle
    is the last variable.

    Attributes:
        monomials: The monomials of both series.
        states: The coefficients of H, as (monomial, node, dim, 1).
        field: The coefficients of G, as (variable, monomial).
        units: The scale of each entry of a state.
        time: The unit in which the variables of a Jordan block are alike in size: w0' = w1 / time.
        defect: The scaled residual of the linear terms. It is zero if the roots are exact.
    """

    def __init__(
        self,
        system: DelaySystem,
        point: Point,
        centre: Centre,
        degree: int,
        scale: np.ndarray,
        time: float,
    ) -> None:
        self.system = system.in_frame(point.frequency)
        self.equation = to_host(linearise(system, point))
        self.centre = centre
        self.time = time
        self.turns = point.frame.turns
        self.units = np.broadcast_to(scale[:, None], point.samples.shape)
        variables = centre.size + 1 if self.turns else centre.size
        self.monomials = Monomials(variables, degree)
        self.states = np.zeros((len(self.monomials), *point.samples.shape), complex)
        self.states[0] = point.samples
        self.field = np.zeros((variables, len(self.monomials)), complex)

        # A monomial's net power of a pair is that of z less that of the conjugate. The net powers
        # give the monomial its mode and its exponent, which is its entry on the diagonal of S.
        of_pairs = self.monomials.powers[:, centre.zeros : centre.size]
        self._net_powers = of_pairs[:, ::2] - of_pairs[:, 1::2]
        modes, frequencies = np.reshape(centre.pairs, (-1, 2)).T
        self._modes = self._net_powers @ modes.astype(int)
        self._exponents = 1j * self._net_powers @ frequencies
        self._has_angle = self.monomials.powers[:, centre.size :].any(axis=1)

        self._solve_linear_part()
        linear_misfit = self._linear_residual(self.field)[self.monomials.degrees == 1]
        self.defect = float(np.abs(linear_misfit * time / self.units).max())
        for next_degree in range(2, degree + 1):
            self._solve_degree(next_degree)

    def coefficient(self, variable: int, *powers: int) -> complex:
        """Return the coefficient of the monomial with these powers, in one variable's equation.

        It is for eigenvectors of unit length in the model's units, over all its nodes. Both
        variables of a Jordan block are measured by the block's eigenvector.
        """
        vectors = self.states[[self.monomials.linear(index) for index in range(self.centre.size)]]
        squares = (np.abs(vectors) ** 2).sum(axis=(2, 3))
        lengths = (self.system.symmetry.repeats * squares).sum(axis=1) ** 0.5
        if self.centre.zeros == 2:
            lengths[1] = lengths[0] / self.time
        in_scale = self.field[variable, self.monomials.place(powers)]
        return complex(in_scale * lengths[variable] / np.prod(lengths**powers))

    def eigenvector(self, variable: int) -> np.ndarray:
        """Return the coefficient of one variable in H."""
        return self.states[self.monomials.linear(variable)]

    def _delta(self, monomial: int) -> Characteristic:
        """Return the characteristic operator at the mode and the exponent of a monomial."""
        return Characteristic(self.equation, self._modes[monomial], self._exponents[monomial])

    def _nilpotent(self, field: np.ndarray) -> np.ndarray:
        """Return N, the part of D off its diagonal, for a vector field."""
        matrix = self.monomials.derivative_along(field)
        np.fill_diagonal(matrix, 0)
        return matrix

    def _apply_function_of_d(
        self, function: _Derivatives, polynomial: np.ndarray, field: np.ndarray
    ) -> np.ndarray:
        """Apply a function of D to a polynomial, as the sum of function^(k)(S) N^k / k!."""
        nilpotent = self._nilpotent(field)
        total = np.zeros_like(polynomial)
        order = 0
        while polynomial.any():
            for monomial in np.flatnonzero(polynomial.any(axis=(1, 2, 3))).tolist():
                term = function(self._delta(monomial), polynomial[monomial], order)
                total[monomial] += term / math.factorial(order)
            polynomial = np.tensordot(nilpotent, np.nan_to_num(polynomial), 1)
            order += 1
        return total

    def _linear_residual(self, field: np.ndarray) -> np.ndarray:
        """Apply Delta(D) to the linear terms of H, where D is that of this vector field."""
        is_linear = self.monomials.degrees == 1
        linear_terms = self.states * is_linear[:, None, None, None]
        return self._apply_function_of_d(_delta_derivative, linear_terms, field)

    def _scaled(self, residuals: NDArray) -> np.ndarray:
        """Make residuals dimensionless, and flatten them."""
        return np.ravel(residuals * self.time / self.units)

    def _matrix(self, monomial: int, order: int) -> np.ndarray:
        """Return a derivative of Delta at the exponent of a monomial, as a scaled matrix."""
        delta = self._delta(monomial)
        units = self.units.ravel()
        if order == 0:
            return np.asarray(delta.matrix()) * units * self.time / units[:, None]
        unit_states = np.diag(units).reshape(-1, *self.units.shape)
        columns = [self._scaled(_delta_derivative(delta, state, order)) for state in unit_states]
        return np.transpose(columns)

    def _solve_linear_part(self) -> None:
        """Find the eigenvectors, which are the linear terms of H."""
        self._set_angle_terms(1)
        for variable in range(self.centre.zeros, self.centre.size, 2):
            vector = _null_vector(self._matrix(self.monomials.linear(variable), 0))
            self._set_linear(variable, vector)
            self._set_linear(variable + 1, vector.conj())
        if self.centre.zeros:
            self._solve_zero_roots()

    def _solve_zero_roots(self) -> None:
        """Find the eigenvector of the zero root and, in a Jordan block, the generalised one."""
        matrix = self._matrix_at_zero()
        vector = _null_vector(matrix)
        first_entry = np.argmax(np.abs(vector) > _NEGLIGIBLE * np.abs(vector).max())
        vector = vector * np.sign(vector[first_entry])
        self._set_linear(0, vector)
        if self.centre.zeros < 2:
            return
        w1 = self.monomials.linear(1)
        self.field[0, w1] = 1 / self.time
        forcing = self._scaled(self._linear_residual(self.field)[w1]).real
        # The further rows make the solution orthogonal to the eigenvector, and to any rotation.
        side = np.pad(-forcing, (0, 2 if self.turns else 1))
        generalised, *_ = np.linalg.lstsq(np.vstack([matrix, vector]), side)
        self._set_linear(1, generalised)

    def _matrix_at_zero(self) -> np.ndarray:
        """Return Delta(0), bordered in a turning frame by the unknown rate of the angle."""
        matrix = self._matrix(0, 0).real
        if not self.turns:
            return matrix
        rotation = self.eigenvector(self.centre.size)
        column = self._scaled(_delta_derivative(self._delta(0), rotation, 1)).real / self.time
        row = np.append((rotation / self.units).real, 0)
        return np.vstack([np.column_stack([matrix, column]), row])

    def _set_linear(self, variable: int, vector: np.ndarray) -> None:
        """Store a variable's scaled eigenvector. An entry beyond the state is the angle's rate."""
        monomial = self.monomials.linear(variable)
        state, angle_rate = np.split(vector, [self.units.size])
        self.states[monomial] = self.units * state.reshape(self.units.shape)
        self.field[variable, monomial] = self._exponents[monomial]
        if len(angle_rate):
            self.field[-1, monomial] = angle_rate[0] / self.time

    def _set_angle_terms(self, degree: int) -> None:
        """Fill in the terms of H of this degree that hold the angle, by turning those below."""
        if not self.turns:
            return
        generator = np.asarray(self.equation.generator)
        rotation = group.apply(generator, self.states[0, ..., 0])
        generator = generator / np.linalg.norm(rotation / self.units[..., 0])
        # The generator's constant part acts on the state itself, but not on changes of it.
        weight = 1.0 if degree == 1 else 0.0
        for monomial in np.flatnonzero(self._has_angle & (self.monomials.degrees == degree)):
            *others, power = self.monomials.powers[monomial]
            below = self.states[self.monomials.place((*others, power - 1)), ..., 0]
            self.states[monomial, ..., 0] = group.apply(generator, below, weight) / power

    def _rays(self) -> np.ndarray:
        """Return directions in w, three for each monomial, along which the state is real."""
        random = np.random.default_rng(0)
        rays = random.uniform(-1, 1, (3 * len(self.monomials), len(self.field))).astype(complex)
        amplitudes = slice(self.centre.zeros, self.centre.size, 2)
        conjugates = slice(self.centre.zeros + 1, self.centre.size, 2)
        rays[:, amplitudes] += 1j * rays[:, conjugates]
        rays[:, conjugates] = rays[:, amplitudes].conj()
        return rays

    def _composed(
        self, series: Callable[[DelaySystem, np.ndarray], NDArray], polynomial: np.ndarray
    ) -> np.ndarray:
        """Return the polynomial that results from applying a function of the model to another.

        Along a ray w = s r the polynomial is a curve in s, and `series` expands the function along
        such curves. The coefficients of each degree are then fitted to many rays.
        """
        on_rays = self.monomials.values(self._rays())
        degrees = self.monomials.degrees
        masks = [degrees == degree for degree in range(degrees[-1] + 1)]
        curves = [
            np.tensordot(on_rays[:, mask], polynomial[mask, ..., 0], 1).real for mask in masks
        ]
        along_rays = np.asarray(series(self.system, np.stack(curves, axis=1)))
        fitted = [
            np.tensordot(np.linalg.pinv(on_rays[:, mask]), along_rays[:, degree], 1)
            for degree, mask in enumerate(masks)
        ]
        return np.concatenate(fitted)[..., None]

    def _residual(self) -> np.ndarray:
        """Return D H - f(H, T(D) H), with the coefficients that are known so far."""
        derivative = self.monomials.derivative_along(self.field)
        signals = np.array([self.system.graph.gather(state) for state in self.states])
        if self.system.layout.mapped:
            signals = self._composed(series_of_signals, signals)
        jet = [self._apply_function_of_d(Characteristic.delay, signals, self.field)]
        if self.system.layout.depth:  # a lag that varies reads its term's Taylor series in time
            for _ in range(self.monomials.degrees[-1] - 1):
                jet.append(np.tensordot(derivative, jet[-1], 1))

        def series(system: DelaySystem, curves: np.ndarray) -> NDArray:
            return series_of_rhs(system, self.equation.past.lags, curves)

        rates = self._composed(series, np.concatenate([self.states, *jet], axis=1))
        return np.tensordot(derivative, self.states, 1) - rates

    def _solve_degree(self, degree: int) -> None:
        """Find the terms of H and G of one degree, once all those below are known."""
        self._set_angle_terms(degree)
        residual = self._residual()
        is_unknown = (self.monomials.degrees == degree) & ~self._has_angle
        for net_powers in np.unique(self._net_powers[is_unknown], axis=0):
            alike = np.flatnonzero(is_unknown & (self._net_powers == net_powers).all(axis=1))
            self._solve_alike(alike, residual[alike])

    def _resonant_terms(self, alike: np.ndarray) -> list[tuple[int, int]]:
        """List the terms of G among these monomials, each as a variable and a monomial.

        A monomial is resonant in the equation of a variable that has the same net powers.
        """
        net_powers = self._net_powers
        terms = [
            (variable, monomial)
            for variable in range(len(self.field))
            for monomial in alike
            if (net_powers[self.monomials.linear(variable)] == net_powers[monomial]).all()
        ]
        if self.centre.zeros < 2:
            return terms
        # In a Jordan block H absorbs all but the terms of w1' that are at most linear in w1.
        powers_of_w1 = self.monomials.powers[:, 1]
        return [
            (variable, monomial)
            for variable, monomial in terms
            if variable > 1 or (variable == 1 and powers_of_w1[monomial] <= 1)
        ]

    def _homological_matrix(self, alike: np.ndarray) -> np.ndarray:
        """Return Delta(D) as a scaled matrix on the coefficients in H of these monomials."""
        coupling = self._nilpotent(self.field)[np.ix_(alike, alike)]
        matrix = np.kron(np.eye(len(alike), dtype=complex), self._matrix(alike[0], 0))
        for order in range(1, len(alike)):
            power = np.linalg.matrix_power(coupling, order)
            if power.any():
                matrix += np.kron(power / math.factorial(order), self._matrix(alike[0], order))
        return matrix

    def _solve_alike(self, alike: np.ndarray, residual: np.ndarray) -> None:
        """Find the terms of H and G for monomials that share a degree and an exponent.

        These are solved together, since a Jordan block may couple them. With the resonant terms of
        G the equations have full rank. Any of their solutions gives a normal form, and the
        shortest is taken.
        """
        matrix = self._homological_matrix(alike)
        terms = self._resonant_terms(alike)
        # Each resonant term adds a column, which is the change that it makes in the residual.
        before = self._linear_residual(self.field)
        for term in terms:
            field = self.field.copy()
            field[term] += 1 / self.time
            change = self._linear_residual(field) - before
            matrix = np.column_stack([matrix, self._scaled(change[alike])])
        solution, *_ = np.linalg.lstsq(matrix, -self._scaled(residual), rcond=0)
        states, rates = np.split(solution, [residual.size])
        self.states[alike] = self.units * states.reshape(residual.shape)
        for term, rate in zip(terms, rates, strict=True):
            self.field[term] = rate / self.time
