"""The equations about a bifurcating solution, expanded in the amplitudes of its eigenfunctions.

A product of perturbations has the sum of their modes and of their exponents, so every order is one
solve with a characteristic matrix, whatever the number of nodes that a symmetry stands for. With B
and C the second and third derivatives of the right-hand side, and <.> the projection on the left
null vector, the terms are

    h(u, v) = Delta^-1 B(u, v),   <C(u, v, w) + B(u, h(v, w)) + B(v, h(w, u)) + B(w, h(u, v))>.

About an orbit or in a turning frame, a product that has mode 0 and exponent 0 changes a frequency
too. That is a *drift*: it adds t times a trivial direction, which is the solution's derivative in
time or in the frame's angle.

Sources: Kuznetsov, Elements of Applied Bifurcation Theory (2004); Kuznetsov, Govaerts, Doedel and
Dhooge, SIAM J. Numer. Anal. 43 (2005), 1407, for orbits.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._discretisation.characteristic import Characteristic
from .._discretisation.jumps import linearise_exactly
from .._discretisation.point import Point
from .._model.system import AS_GIVEN, DelaySystem, ParameterSetting
from .._numerics.arrays import NDArray, Scalar, to_host
from .._numerics.lu import LU
from .crossing import CriticalMatrix, Crossing
from .multilinear import JET_LENGTH, at_samples, rhs_derivative, signal_derivative, terms_along


class Perturbation(NamedTuple):
    """A perturbation is exp(lambda t) z(t), plus t times any drift along the trivial directions."""

    delta: Characteristic  # it holds the mode, and the exponent lambda
    samples: NDArray  # of z
    drift: NDArray | None = None  # the rate along each trivial direction

    def conjugate(self) -> "Perturbation":
        """Return the complex conjugate, without any drift."""
        equation, mode, exponent = self.delta
        delta = Characteristic(equation, -mode, exponent.conjugate())
        return Perturbation(delta, self.samples.conj())

    def mirrored(self) -> "Perturbation":
        """Return the image under a reflection of the ring that leaves the solution as it is."""
        return self._replace(delta=self.delta._replace(mode=-self.delta.mode))


class Projection(NamedTuple):
    """A projection is <.> of a sum of terms. It is the numerator of a normal form's coefficient."""

    value: NDArray
    size: NDArray  # what the value would be without cancellation


def _combination(weights: NDArray, directions: Sequence[NDArray]) -> NDArray:
    return sum(weights[index] * direction for index, direction in enumerate(directions))  # type: ignore[return-value]


class Expansion:
    """An expansion gives B, C, h and <.> at one bifurcation, in units of the crossing's scale.

    Attributes:
        matrix: The critical matrix.
        right: Its right null vector, as entries of that matrix.
        left: Its left null vector, likewise.
        critical: The critical eigenfunction v.
        adjoint: The samples of the left null vector.
        orientation: The sign of the determinant in the last regular solve for a `mean`.
    """

    def __init__(
        self,
        crossing: Crossing,
        system: DelaySystem,
        point: Point,
        setting: ParameterSetting = AS_GIVEN,
    ) -> None:
        self.system = system.at_parameters(*setting)
        self.point = point
        self.scale = crossing.scale[:, None]
        self._equation = linearise_exactly(system, point, setting)
        self.matrix = CriticalMatrix(crossing, self._equation, point)
        self.xp = self.matrix.xp
        self._at_zero = Characteristic(self.matrix.equation, np.int64(0), 0j)
        self.right, self.left = self.matrix.null_vectors()
        self.critical = self._eigenfunction()
        self.adjoint = self.matrix.unpack(self.left).samples
        self._solution_rows = self._rows_of_solution()
        self.orientation: Scalar = 1.0

    def derivative(self, *perturbations: Perturbation) -> NDArray:
        """Return B of two perturbations, or C of three."""
        directions = [self._rows_of(perturbation) for perturbation in perturbations]
        parts = [self._rhs_derivative(*directions)]
        if self.system.layout.mapped:
            # Some term reads the past of a function of the state. By Faa di Bruno's formula, that
            # function's own higher derivatives add terms.
            parts.append(self._rhs_derivative(self._rows_through_signals(perturbations)))
            if len(perturbations) > 2:
                for index, direction in enumerate(directions):
                    pair = perturbations[:index] + perturbations[index + 1 :]
                    parts.append(self._rhs_derivative(direction, self._rows_through_signals(pair)))
        return sum(parts[1:], parts[0]) * self.point.stretch / self.scale

    def product(self, first: Perturbation, second: Perturbation) -> Perturbation:
        """Return h(first, second), for two perturbations whose product is not in resonance."""
        mode = first.delta.mode + second.delta.mode
        exponent = first.delta.exponent + second.delta.exponent
        delta = Characteristic(self.matrix.equation, mode, exponent)
        side = self.derivative(first, second)
        samples = LU.of(delta.matrix()).solve(side.ravel())
        return Perturbation(delta, samples.reshape(side.shape))

    def mean(self, perturbation: Perturbation, *, singular: bool = False) -> Perturbation:
        """Return h of a perturbation and its conjugate, which has mode 0 and exponent 0.

        The solve is `singular` if the critical eigenfunction has that mode and exponent too.
        """
        crossing = self.matrix.crossing
        trivial = self.point.trivial_exponents
        at_zero = dataclasses.replace(crossing, mode=np.int64(0), half_turns=0, deflated=trivial)
        matrix = CriticalMatrix(at_zero, self._equation, self.point)
        forcing = self.derivative(perturbation, perturbation.conjugate())
        side = matrix.pack_samples(crossing.time * forcing)
        if singular:
            entries = matrix.bordered(self.right, self.left).solve(self.xp.append(side, 0))[:-1]
        else:
            factors = LU.of(matrix.dense)
            entries = factors.solve(side)
            self.orientation = factors.sign
        samples, border = matrix.unpack(entries)
        return Perturbation(self._at_zero, samples, matrix.drift(border) if trivial else None)

    def mixed(self, first: Perturbation, second: Perturbation) -> NDArray:
        """Return B(first, second), with what a drift in the second does to the first."""
        term = self.derivative(first, second)
        if second.drift is None:
            return term
        return term - self.matrix.secular(first.delta, self._change_by_drift(second.drift, first))

    def square(self) -> list[NDArray]:
        """Return the terms of B(v, v). There are three if v has a drift, as at a fold of orbits."""
        v = self.critical
        terms = [self.derivative(v, v)]
        if v.drift is not None:
            velocity = Perturbation(self._at_zero, self._drift_velocity(v.drift))
            of_v = self._change_by_drift(v.drift, v)
            of_velocity = self._change_by_drift(v.drift, velocity)
            terms.append(-2 * self.matrix.secular(self._at_zero, of_v))
            terms.append(-self.matrix.secular(self._at_zero, of_velocity, power=2))
        return terms

    def slope(self) -> NDArray:
        """Return <Delta' v>, which divides every coefficient and vanishes at a double exponent."""
        delta, samples, drift = self.critical
        term = self.matrix.secular(delta, samples)
        if drift is not None:
            velocity = self._drift_velocity(drift)
            term = term + self.matrix.secular(self._at_zero, velocity, power=2) / 2
        return self.project([term]).value

    def project(self, terms: list[NDArray], conjugates: int = 0) -> Projection:
        """Project the sum of some terms on the left null vector.

        A product of so many `conjugates` of v has the exponent -`conjugates` lambda. In a resonance
        that is an alias of lambda, and the terms are brought to lambda first.
        """
        weights = self.adjoint.conj() / self.point.basis.size
        if conjugates:
            weights = weights / self.matrix.carrier ** (conjugates + 1)
        products = weights * self.xp.stack(terms)
        return Projection(products.sum(), abs(products).sum())

    def _eigenfunction(self) -> Perturbation:
        """Read the critical eigenfunction off the right null vector."""
        matrix = self.matrix
        samples, border = matrix.unpack(self.right)
        if not matrix.crossing.deflated:
            return Perturbation(matrix.delta, samples)
        drift = matrix.drift(border)
        if matrix.crossing.half_turns is not None:
            return Perturbation(matrix.delta, samples, drift)
        # Away from zero the border's column is in the range of Delta, so z absorbs the drift.
        absorbed = self._drift_velocity(drift) / matrix.delta.exponent
        return Perturbation(matrix.delta, samples + absorbed)

    def _drift_velocity(self, drift: NDArray) -> NDArray:
        """Return the samples that multiply t in a perturbation with this drift."""
        return _combination(drift, self.matrix.trivial_directions)

    def _time_derivative(self, perturbation: Perturbation) -> NDArray:
        return perturbation.delta.rate(perturbation.samples) / self.point.stretch

    def _change_by_drift(self, drift: NDArray, perturbation: Perturbation) -> NDArray:
        """Return the rate at which a drift changes a perturbation, by shifting and turning it."""
        rates = []
        if self.point.has_free_phase:
            rates.append(self._time_derivative(perturbation))
        generator = self.matrix.equation.generator
        if generator is not None:
            rates.append(generator[:-1, :-1] @ (self.scale * perturbation.samples) / self.scale)
        return _combination(drift, rates)

    def _by_power_of_t(self, perturbation: Perturbation) -> list[NDArray]:
        """Return the samples that multiply 1 and, if there is a drift, t."""
        if perturbation.drift is None:
            return [perturbation.samples]
        return [perturbation.samples, self._drift_velocity(perturbation.drift)]

    def _jet(self, delta: Characteristic, by_power: list[NDArray], length: int) -> list[NDArray]:
        """Return what the delayed terms read of a perturbation, and of its derivatives in time."""
        jet: list = []
        for order in range(length):
            if order:  # (a + t b)' = (a' + b) + t b'
                rates = [self._time_derivative(Perturbation(delta, part)) for part in by_power]
                by_power = [rates[0] + sum(by_power[1:]), *rates[1:]]
            jet.append(sum(delta.read(part, power) for power, part in enumerate(by_power)))
        return jet

    def _rows_of_solution(self) -> NDArray:
        """Return the solution as the right-hand side takes it, in the model's units.

        The rows hold the nodes, the delayed terms and, if lags vary, the terms' derivatives.
        """
        point = self.point
        layout = self.system.layout
        if point.frame.winding or layout.mapped:
            terms = to_host(terms_along(self.system, point)) / self.scale
        else:
            terms = self._at_zero.read(point.samples / self.scale)
        velocity = point.velocity / point.time_unit / self.scale
        derivatives = self._jet(self._at_zero, [velocity], JET_LENGTH - 1) if layout.depth else []
        rows = self.xp.concatenate([point.states / self.scale, terms, *derivatives])
        return (self.scale * rows).real

    def _rows_of(self, perturbation: Perturbation) -> NDArray:
        """Return the change that a perturbation makes in the solution's rows, to first order."""
        length = JET_LENGTH if self.system.layout.depth else 1
        jet = self._jet(perturbation.delta, self._by_power_of_t(perturbation), length)
        return self.scale * self.xp.concatenate([perturbation.samples, *jet])

    def _rows_through_signals(self, perturbations: Sequence[Perturbation]) -> NDArray:
        """Return the change that a product makes in the rows of terms that read a function of x."""
        graph = self.system.graph
        mode = sum(perturbation.delta.mode for perturbation in perturbations)
        exponent = sum(perturbation.delta.exponent for perturbation in perturbations)
        delta = Characteristic(self.matrix.equation, mode, exponent)
        terms: Scalar = 0.0
        # The product is multiplied out, with one power of t from each factor.
        factors = [enumerate(self._by_power_of_t(perturbation)) for perturbation in perturbations]
        for choice in itertools.product(*factors):
            inputs = [self.point.states, *(self.scale * samples for _, samples in choice)]
            signals = at_samples(signal_derivative, self.system, *map(graph.gather, inputs))
            terms = terms + delta.delay(signals, sum(power for power, _ in choice))
        later_rows = len(self._solution_rows) - graph.nodes - len(graph)
        return self.xp.pad(terms, ((graph.nodes, later_rows), (0, 0), (0, 0)))

    def _rhs_derivative(self, *directions: NDArray) -> NDArray:
        """Differentiate the right-hand side at the solution, once along each change of its rows."""
        point = self.point
        system = self.system.in_frame(point.frequency)
        lags = self.matrix.equation.past.sampled_lags * np.ones(point.basis.size)
        times = point.phases * point.time_unit
        return at_samples(rhs_derivative, system, times, lags, self._solution_rows, *directions)
