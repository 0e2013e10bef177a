"""The balance equations and their derivatives, from the model's pointwise programs.

    F = X' - T f(X, X_1, X_2, ...),   dF = dX' - T (A dX + sum over e of B_e dX_e + f_s ds)

X is the profile, the X_e are its delayed terms, and s stands for the scalar unknowns. A *pointwise*
program gives f and its derivatives A, B_e and f_s at any samples, and knows nothing of harmonics.

The delays are linear in the profile, so the chain rule through them is array code that no model
changes, and a new number of harmonics compiles nothing. `equations` has the same residual as one
JAX function, for transformed calls. Autodiff of that function is the test of this module.
"""

import functools
from collections.abc import Sequence
from typing import cast

import numpy as np

from .._model.parameters import Variable
from .._model.pointwise import Arguments, Derivatives
from .._model.pointwise_calls import Pointwise
from .._model.system import AS_GIVEN, DelaySystem, ParameterSetting
from .._numerics.arrays import NDArray, is_transformed, to_host
from . import equations
from .basis import Basis
from .delay_operator import DelayOperator, with_period
from .equations import Variational
from .point import Point

# These limit the count of numbers in all the terms along a profile.
_MOST_NUMBERS = 2**18  # with more, a program that pools the terms is faster
_MOST_NUMBERS_IN_BATCHES = 2**14  # with more, profiles are evaluated one at a time
_MOST_KERNELS = 32  # with more, their transforms on the host cost more than compiling does


def _numbers_in_terms(system: DelaySystem, basis: Basis) -> int:
    return len(system.graph) * system.dim * basis.size


def _covers_kernels(system: DelaySystem) -> bool:
    """Tell whether any kernels are few, and each averages a state that neither winds nor turns."""
    layout = system.layout
    if not layout.averages:
        return True
    are_few = system.graph.nodes * len(layout.averages) <= _MOST_KERNELS
    return are_few and not (layout.mapped or layout.angles or layout.turns)


def applies(system: DelaySystem, point: Point) -> bool:
    """Tell whether this module serves for the equations about a point.

    Otherwise they need a program of their own. The chain rule does not cover a `Pinch` of time that
    moves with the parameters, nor every kernel.
    """
    if point.has_moving_breaks:
        return False
    is_small = _numbers_in_terms(system, point.basis) <= _MOST_NUMBERS
    return is_small and _covers_kernels(system) and not is_transformed(system, point)


def takes_batches(system: DelaySystem, basis: Basis) -> bool:
    """Tell whether an `Evaluation` can take a batch of profiles, which must be small."""
    is_small = _numbers_in_terms(system, basis) <= _MOST_NUMBERS_IN_BATCHES
    return is_small and _covers_kernels(system)


def pointwise_for(system: DelaySystem, parameters: tuple[Variable, ...], like: Point) -> Pointwise:
    """Return the model's pointwise programs: for steady states if `like` is one, or for orbits."""
    lags_move = bool(system.layout.depth) and not like.is_steady
    return Pointwise(system, parameters, lags_move=lags_move)


class Evaluation:
    """An evaluation holds the model's rates and their derivatives along one profile.

    They are taken at the samples or, if `probes` are given, at those phases. The residual and its
    derivatives are assembled from them on demand, and need the samples.
    """

    def __init__(self, model: Pointwise, point: Point, probes: NDArray | None = None) -> None:
        system = model.system
        constants = model.constants(point.parameter_values)
        if point.frame.cycles:
            assert constants.forcing_period is not None
            point = with_period(point, constants.forcing_period)
        lags_vary = bool(system.layout.depth) and not point.is_steady
        self.model = model
        self.constants = constants
        self.point = point
        self.delays = DelayOperator(point, system.graph, constants.past, lags_vary, probes)
        self.lags = constants.past.lags[:, None]  # the lags at which the terms are read
        self._symbols: NDArray | None = None  # each term's factor on each harmonic, once computed
        if self.delays.interpolates:
            self.slope = point.basis.derivative(point.samples)
            terms, term_slopes = self._interpolated_terms()
        else:
            self.slope, rows = self._slope_and_terms(point.samples, with_slopes=True)
            terms = rows[: len(system.graph)]
            term_slopes = rows[len(system.graph) :]
        self.derivatives = self._call_model(terms, term_slopes)

    def _slope_and_terms(self, samples: NDArray, *, with_slopes: bool) -> tuple[NDArray, NDArray]:
        """Return a profile's derivative and its delayed terms, if no term is interpolated.

        With `with_slopes`, the rows of the terms are followed by those of their derivatives.
        """
        graph = self.delays.graph

        def all_rows(amplitudes: NDArray, frequencies: np.ndarray) -> NDArray:
            if self._symbols is None:
                self._symbols = self.delays.symbols(frequencies)
            terms = graph.gather(amplitudes) * self._symbols
            term_slopes = [terms * frequencies] if with_slopes else []
            return np.concatenate([amplitudes * frequencies, terms, *term_slopes])

        rows = self.point.basis.filter(samples, all_rows)  # one pair of transforms serves all
        return rows[: graph.nodes], rows[graph.nodes :]

    def _interpolated_terms(self) -> tuple[NDArray, NDArray]:
        """Interpolate the terms and their derivatives, and set `self.lags` if the lags vary."""
        signals = np.concatenate([self.point.samples, self.slope], axis=1)
        interpolant = self.delays.interpolant(self.delays.graph.gather(signals))
        dim = self.point.samples.shape[1]

        def terms_and_slopes() -> tuple[NDArray, NDArray]:
            both = interpolant(self.lags)
            return both[:, :dim], both[:, dim:]

        # A lag may depend on other terms. Each round makes one more level of that nesting right.
        for _ in range(self.model.system.layout.depth):
            self.lags = self._call_model(*terms_and_slopes()).lags
        return terms_and_slopes()

    def _call_model(self, terms: NDArray, slopes: NDArray) -> Derivatives:
        """Call the model, given each term's periodic part and that part's slope in the coordinate.

        The model takes whole terms, with any winding, and slopes in time.
        """
        point = self.point
        delays = self.delays
        period = point.time_unit
        if not point.basis.is_even:
            density = point.basis.density(delays.phases_read(self.lags))
            slopes = slopes * cast(NDArray, density)[:, None]
        if point.frame.winding:
            # Winding adds a ramp to a delayed angle, and a constant to its delayed derivative.
            gains = delays.graph.gather(point.frame.gains)
            reads_state = delays.past.filter(np.zeros(1))  # 1 for a state, 0 for a derivative
            ramps = np.where(reads_state, delays.phases_read(self.lags), 1 / period)
            terms = terms + gains * ramps[:, None]
            slopes = slopes + gains * reads_state[:, None]
        zeros = np.zeros(terms.shape[-1])
        arguments = Arguments(
            times=delays.phases * period if point.frame.cycles else zeros,
            states=delays.states,
            terms=terms,
            slopes=slopes / period,
            lags=self.lags + zeros,  # a constant lag is repeated for each sample
        )
        return self.model.derivatives(
            self.constants, point.parameter_values, point.frequency, arguments
        )

    @functools.cached_property
    def residual(self) -> NDArray:
        """The residual is F at the samples."""
        point = self.point
        slope = self.slope
        if point.frame.winding:
            slope = slope + point.frame.gains * point.stretch
        return slope - point.time_unit * point.stretch * self.derivatives.rates

    @functools.cached_property
    def columns(self) -> NDArray:
        """The columns are the derivatives of F in the scalars: (scalars, nodes, dim, samples)."""
        point = self.point
        in_scalars = self.derivatives.in_scalars
        if self.constants.past.averages:
            in_scalars = in_scalars + self._through_kernels()
        # The model always gives the derivative in log T first, which a steady state has no use for.
        unused = len(in_scalars) - len(point.scalars)
        return -point.time_unit * point.stretch * in_scalars[unused:]

    def _through_kernels(self) -> NDArray:
        """Return the rates' derivatives in the scalars, as far as those change the kernels."""
        point = self.point
        graph = self.delays.graph

        def term_changes(amplitudes: NDArray, frequencies: np.ndarray) -> NDArray:
            in_time = frequencies.imag / point.time_unit
            slopes = self.model.transform_slopes(point.parameter_values, in_time)
            changes = slopes[:, :, None] * graph.gather(amplitudes)
            return changes if np.iscomplexobj(amplitudes) else changes.real

        changes = point.basis.filter(point.samples, term_changes)
        by_term = np.einsum("eijs,kejs->ekis", self.derivatives.delayed, changes)
        return graph.scatter(by_term).swapaxes(0, 1)

    @functools.cached_property
    def variational(self) -> Variational:
        """The variational equation holds A and B along the profile."""
        point = self.point
        constants = self.constants
        derivatives = self.derivatives
        stretch = point.stretch
        past = constants.past
        if self.model.system.layout.depth:
            past = past.with_lags(derivatives.lags)
        return Variational(
            graph=self.delays.graph,
            past=past,
            instant=derivatives.instant * stretch,
            delayed=derivatives.delayed * stretch,
            weights=constants.weights,
            time_unit=point.time_unit,
            least_exponent=constants.least_exponent,
            reads=self.delays.coordinates_read(self.lags) if self.delays.interpolates else None,
            generator=constants.generator if point.frame.turns else None,
        )

    @functools.cached_property
    def _delayed_by_term(self) -> NDArray:
        return self.variational.by_term(self.variational.delayed)

    def change(self, step: Point) -> NDArray:
        """Return dF, the derivative of the residual along a step."""
        graph = self.delays.graph
        equation = self.variational
        if self.delays.interpolates:
            slope = step.basis.derivative(step.samples)
            interpolant = self.delays.interpolant(graph.gather(step.samples))
            terms = interpolant(self.lags)
        else:
            slope, terms = self._slope_and_terms(step.samples, with_slopes=False)
        instant = np.einsum("nijs,njs->nis", equation.instant, step.samples)
        delayed = np.einsum("eijs,ejs->eis", self._delayed_by_term, terms)
        rates = instant + graph.scatter(delayed)
        in_scalars = np.einsum("k,knis->nis", step.scalars, self.columns)
        return slope - equation.time_unit * rates + in_scalars

    def at(self, phases: NDArray) -> "Evaluation":
        """Evaluate the model along the same profile, at these phases."""
        return Evaluation(self.model, self.point, phases)


def evaluate(
    system: DelaySystem, points: Sequence[Point], setting: ParameterSetting = AS_GIVEN
) -> list[Evaluation]:
    """Evaluate a system along each point's profile, with the parameters of the `setting`."""
    model = pointwise_for(system, setting.parameters, points[0])
    with np.errstate(all="ignore"):
        return [
            Evaluation(model, to_host(point).with_parameters(setting.named)) for point in points
        ]


def linearise(
    system: DelaySystem, point: Point, setting: ParameterSetting = AS_GIVEN
) -> Variational:
    """Sample the variational equation about a point, by the chain rule wherever that `applies`."""
    if not applies(system, point):
        return equations.linearise(system.at_parameters(*setting), point)
    [evaluation] = evaluate(system, [point], setting)
    return evaluation.variational


def residual_and_slope(system: DelaySystem, point: Point, step: Point) -> tuple[NDArray, NDArray]:
    """Return F and its derivative along a step. The chain rule must apply."""
    [evaluation] = evaluate(system, [point])
    return evaluation.residual, evaluation.change(step.with_parameters({}))
