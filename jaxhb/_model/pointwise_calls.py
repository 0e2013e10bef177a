"""Calling a model's pointwise programs from NumPy, for any number of samples and of points.

The programs in `pointwise.py` take arrays of one fixed size, so the arguments are packed and cut
into chunks of that size. A `Pointwise` also chooses which parameters its programs are compiled for.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import jax
import numpy as np

from .._numerics.arrays import (
    NDArray,
    Scalar,
    Structure,
    is_true_for_any,
    structure_of,
)
from .._numerics.batching import are_identical
from .._numerics.host_batch import Batch, count_of, rows_of
from .densities import TabulatedDensity
from .parameters import AnyScalar, AuxiliaryUnknown, Variable
from .pointwise import (
    Arguments,
    Constants,
    Derivatives,
    Differentiate,
    differentiate_apart,
    differentiate_together,
    packed,
    packed_constants,
    packed_derivatives,
    transform_slopes,
    unpacked,
)
from .system import DelaySystem

Value = TypeVar("Value")

_MOST_SAMPLES = 384  # in one call of the program for the derivatives
_MOST_NUMBERS = 2**16  # in the Jacobians of one call, since a short profile is padded to fill it
_MOST_POINTS = 32  # of a batch, whose constants come from one call
# A call for the slopes of the kernels' transforms takes so many pieces, of so many frequencies.
_PIECES = 8
_FREQUENCIES = 24
_SHARED_VARIABLES = 2  # in a shared program: enough for a branch, a curve and a chart

_UNTRACEABLE: set[Structure] = set()  # systems for which shared programs have failed to trace


def _chunks(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Cut a matrix into chunks of `size` columns. Copies of the last column fill the last chunk."""
    *chunks, last = (rows[:, first : first + size] for first in range(0, rows.shape[1], size))
    padded = np.empty((len(rows), size))
    padded[:, : last.shape[1]] = last
    padded[:, last.shape[1] :] = last[:, -1:]
    return [*chunks, padded]


def _joined(chunks: Sequence[NDArray], count: int) -> np.ndarray:
    """Join a program's results for some `_chunks` into one matrix, of `count` columns."""
    on_host = [np.asarray(chunk) for chunk in chunks]
    whole = np.concatenate(on_host, axis=1) if len(chunks) > 1 else on_host[0]
    return whole[:, :count]


class _Programs:
    """The programs give a system's constants and derivatives, as functions of some variables.

    The program for the derivatives takes `samples` samples in each call.
    """

    def __init__(
        self,
        system: DelaySystem,
        lags_move: bool,
        samples: int,
        variables: tuple[Variable, ...],
        differentiate: Differentiate,
    ) -> None:
        self.variables = variables
        self.samples = samples
        self._last: tuple[NDArray, Constants] | None = None  # parameter values and their constants
        self._constants = packed_constants.bind(system, variables)
        self._derivatives = packed_derivatives.bind(system, variables, lags_move, differentiate)
        self._transform_slopes = transform_slopes.bind(system, variables)

    def padded(self, parameter_values: NDArray) -> NDArray:
        """Append a zero for each variable that stands for no parameter."""
        unused = len(self.variables) - len(parameter_values)
        return np.concatenate([parameter_values, np.zeros(unused)])

    def constants(self, parameter_values: NDArray) -> Constants:
        """Return the constants of one point, or a `Batch` of them. The last result is cached."""
        last = self._last  # which another thread may replace
        if last is None or not are_identical(last[0], parameter_values):
            self._last = last = parameter_values, self._new_constants(parameter_values)
        _, constants = last
        return constants

    def _new_constants(self, parameter_values: NDArray) -> Constants:
        at_once = min(self.samples, _MOST_POINTS) if self.variables else 1
        columns = rows_of(self.padded(parameter_values), 1).T
        chunks = [self._constants(chunk) for chunk in _chunks(columns, at_once)]
        rows = _joined([chunk.rows for chunk in chunks], columns.shape[1])
        one_column: Any = Batch(rows.T[..., None]) if isinstance(parameter_values, Batch) else rows
        leaves = [leaf[..., 0] for leaf in unpacked(one_column, chunks[0].shapes)]
        return jax.tree.unflatten(chunks[0].structure, leaves)

    def transform_slopes(self, parameter_values: NDArray, frequencies: NDArray) -> Any:
        """Differentiate the kernels' transforms, for one point or for a `Batch` of them."""
        batch_size = count_of(parameter_values, frequencies)
        points = max(batch_size, 1)
        count = len(frequencies)
        pieces = math.ceil(count / _FREQUENCIES)
        padding = np.resize(np.arange(count), pieces * _FREQUENCIES)
        by_piece = rows_of(frequencies, points)[:, padding].reshape(-1, _FREQUENCIES)
        settings = rows_of(self.padded(parameter_values), points).repeat(pieces, axis=0)
        # A table is dear to transform, so its calls are not padded.
        densities = self.constants(parameter_values).past.densities
        has_table = any(isinstance(density, TabulatedDensity) for density in densities)
        chunks = _chunks(np.hstack([settings, by_piece]).T, 1 if has_table else _PIECES)
        slopes = np.concatenate([self._transform_slopes(chunk) for chunk in chunks], axis=-1)
        scalars, terms, *_ = slopes.shape
        slopes = slopes[..., : points * pieces].swapaxes(2, 3).reshape(scalars, terms, points, -1)
        by_point = np.moveaxis(slopes[..., :count], 2, 0)
        return Batch(by_point) if batch_size else by_point[0]

    def at_samples(self, rows: Any) -> Any:
        """Map the packed arguments of one profile, or a `Batch` of them, to packed derivatives."""
        if not isinstance(rows, Batch):
            results = [self._derivatives(chunk) for chunk in _chunks(rows, self.samples)]
            return _joined(results, rows.shape[1])
        # The samples of all the profiles pass through the program side by side.
        by_profile = rows.rows  # (profile, row, sample)
        results = self.at_samples(by_profile.swapaxes(0, 1).reshape(len(rows), -1))
        return Batch(results.reshape(len(results), len(by_profile), -1).swapaxes(0, 1))


def _shared_variables(
    system: DelaySystem, parameters: tuple[Variable, ...]
) -> tuple[Variable, ...] | None:
    """Replace up to two scalar parameters by two variables that can stand for any.

    Return `None` if there are more parameters, or if one is not a scalar leaf of the model.
    """
    if len(parameters) > _SHARED_VARIABLES:
        return None
    unused = (AuxiliaryUnknown("unused"),) * (_SHARED_VARIABLES - len(parameters))
    stand_ins = []
    for parameter in parameters + unused:
        stand_in = AnyScalar.standing_for(parameter, system.model)
        if stand_in is None:
            return None
        stand_ins.append(stand_in)
    return tuple(stand_ins)


def _leading_auxiliaries(parameters: tuple[Variable, ...]) -> int:
    """Count the auxiliary unknowns that come before all the model's own parameters."""
    leading = itertools.takewhile(lambda one: isinstance(one, AuxiliaryUnknown), parameters)
    return len(list(leading))


def _samples_in_a_call(system: DelaySystem) -> int:
    """Choose how many samples the program for a system's derivatives takes at once."""
    numbers_per_sample = (len(system.graph) + system.graph.nodes) * system.dim**2
    samples_that_fit = max(_MOST_NUMBERS / numbers_per_sample, 1)
    return min(2 ** int(math.log2(samples_that_fit)), _MOST_SAMPLES)


class _KnownPrograms(NamedTuple):
    """Known programs come with the arguments of `_first_programs` that gave them."""

    parameters: tuple[Variable, ...]
    lags_move: bool
    programs: _Programs


_LAST_PROGRAMS: WeakKeyDictionary[DelaySystem, _KnownPrograms] = WeakKeyDictionary()


def _first_programs(
    system: DelaySystem, parameters: tuple[Variable, ...], lags_move: bool
) -> _Programs:
    """Return the programs that are tried first, which for a small system are the shared ones.

    A branch asks for them at every solve, so the last are kept for as long as the system lives.
    """
    known = _LAST_PROGRAMS.get(system)
    if known and known.parameters is parameters and known.lags_move == lags_move:
        return known.programs
    samples = _samples_in_a_call(system)
    is_small = samples == _MOST_SAMPLES
    of_model = parameters[_leading_auxiliaries(parameters) :]
    shared = _shared_variables(system, of_model) if is_small else None
    programs = _Programs(system, lags_move, samples, shared or of_model, differentiate_together)
    _LAST_PROGRAMS[system] = _KnownPrograms(parameters, lags_move, programs)
    return programs


class Pointwise:
    """A pointwise model evaluates a system on the host, as a function of some of its parameters.

    It is for use outside JAX's transformations. A small system has one pair of programs, which is
    shared by any two of its scalar parameters. If some parameter turns out to have no derivative, a
    fallback pair for just these `parameters` takes over, which keeps that fault from spreading.

    An `AuxiliaryUnknown` changes nothing in the model, so the programs do not take those that lead
    the `parameters`. Unless `lags_move`, a lag that depends on the state moves no term, as at a
    steady state.
    """

    def __init__(
        self, system: DelaySystem, parameters: tuple[Variable, ...], *, lags_move: bool
    ) -> None:
        self.system = system
        self._auxiliaries = _leading_auxiliaries(parameters)
        self._parameters = parameters[self._auxiliaries :]
        self._lags_move = lags_move
        self._programs = _first_programs(system, parameters, lags_move)
        self._has_fallen_back = False
        if _UNTRACEABLE and structure_of(system) in _UNTRACEABLE:
            self._fall_back()

    def _fall_back(self) -> None:
        samples = self._programs.samples
        self._programs = _Programs(
            self.system, self._lags_move, samples, self._parameters, differentiate_apart
        )
        self._has_fallen_back = True

    def _with_fallback(self, call: Callable[[], Value]) -> Value:
        """Make a call, and repeat it with the fallback if JAX cannot trace the first programs."""
        if not self._has_fallen_back:
            try:
                return call()
            except (NotImplementedError, TypeError, ValueError):  # an operation lacks a rule
                _UNTRACEABLE.add(structure_of(self.system))
                self._fall_back()
        return call()

    def constants(self, parameter_values: NDArray) -> Constants:
        """Return the constants at these values of the parameters."""
        of_model = parameter_values[self._auxiliaries :]
        return self._with_fallback(lambda: self._programs.constants(of_model))

    def derivatives(
        self,
        constants: Constants,
        parameter_values: NDArray,
        frequency: Scalar | None,
        at: Arguments,
    ) -> Derivatives:
        """Evaluate the right-hand side and its first derivatives at any number of samples.

        `constants` are those of the `parameter_values`. `frequency` is that of the rotating frame,
        if there is one.
        """
        evaluate = functools.partial(self._evaluate, constants, parameter_values, frequency, at)
        derivatives = self._with_fallback(evaluate)
        if not self._has_fallen_back and _lacks_derivative(derivatives):
            self._fall_back()
            return evaluate()
        return derivatives

    def transform_slopes(self, parameter_values: NDArray, frequencies: NDArray) -> NDArray:
        """Differentiate the kernels' transforms at any number of angular frequencies.

        The shape is (scalars, terms, frequencies). The scalars are log T and then the parameters.
        """
        of_model = parameter_values[self._auxiliaries :]

        def evaluate() -> NDArray:
            return self._programs.transform_slopes(of_model, frequencies)[: 1 + len(of_model)]

        slopes = self._with_fallback(evaluate)
        if not self._has_fallen_back and is_true_for_any(~np.isfinite(slopes[1:]).all()):
            self._fall_back()
            slopes = evaluate()
        return _with_zero_rows(slopes, 1, self._auxiliaries)

    def _evaluate(
        self,
        constants: Constants,
        parameter_values: NDArray,
        frequency: Scalar | None,
        at: Arguments,
    ) -> Derivatives:
        timing = np.zeros(1) if frequency is None else np.append(0.0, frequency)
        of_model = parameter_values[self._auxiliaries :]
        scalars = np.concatenate([self._programs.padded(of_model), timing])
        rows = packed((*at, scalars[:, None] * np.ones(len(at.times))))

        graph = self.system.graph
        nodes, dim = self.system.shape
        pooled_terms = len(graph) if constants.weights is None else graph.edges.start + nodes
        shapes: list[tuple[int, ...]] = [
            (nodes, dim),  # rates
            (len(graph),),  # lags
            (nodes, dim, dim),  # instant
            (pooled_terms, dim, dim),  # delayed
            (len(scalars), nodes, dim),  # in_scalars
            (len(scalars) - len(timing),),  # period_slopes
        ]
        padded = Derivatives(*unpacked(self._programs.at_samples(rows), shapes))
        # The derivatives in the variables that stand for no parameter come last, and are dropped.
        in_scalars = padded.in_scalars[: len(timing) + len(of_model)]
        period_slopes = padded.period_slopes[: len(of_model)]
        return padded._replace(
            in_scalars=_with_zero_rows(in_scalars, len(timing), self._auxiliaries),
            period_slopes=_with_zero_rows(period_slopes, 0, self._auxiliaries),
        )


def _with_zero_rows(rows: NDArray, place: int, count: int) -> NDArray:
    """Insert so many rows of zeros at a place."""
    if not count:
        return rows
    return np.concatenate([rows[:place], np.zeros((count, *rows.shape[1:])), rows[place:]])


def _lacks_derivative(derivatives: Derivatives) -> bool:
    """Tell whether a derivative in a scalar is not finite, though f and that in the state are."""
    is_lacking = ~np.isfinite(derivatives.in_scalars).all()
    if not is_true_for_any(is_lacking):
        return False
    others_exist = np.isfinite(derivatives.instant).all() & np.isfinite(derivatives.rates).all()
    return is_true_for_any(others_exist & is_lacking)
