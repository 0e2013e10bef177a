"""The model's own programs, which know nothing of harmonics, verbs or kinds of problem.

One gives the right-hand side and all its first derivatives at a fixed number of samples, and is
called as often as a profile or a batch of profiles needs. The other gives what depends on the
parameters alone. So a model is compiled once, however its solutions are discretised.

The derivatives are in the state, in the delayed terms, and in some *scalars*. These are the
*timing* of a solution, which is log T for the period T and then the frequency of a rotating frame,
and the free parameters.

A term comes with its slope in time. That lets the program move the term as its lag moves, with the
parameters, the period or the state, so its derivatives include the motion of the delays.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._numerics.arrays import (
    NDArray,
    Scalar,
    Structure,
    backend,
    is_true_for_any,
    record,
    static,
    structure_of,
)
from .._numerics.batching import are_identical
from .._numerics.compile import compiled
from .._numerics.host_batch import Batch, rows_of
from .parameters import AnyScalar, AuxiliaryUnknown, Variable
from .past import Past
from .system import DelaySystem, row_jacobians

Value = TypeVar("Value")

# `differentiate(function, timing, parameter_values)` returns the pytree `function(timing,
# parameter_values)`, and its derivatives in all those scalars along a new first axis.
_Differentiate = Callable[[Callable, NDArray, NDArray], tuple[Any, Any]]

_MOST_SAMPLES = 384  # in one call of the program for the derivatives
_MOST_NUMBERS = 2**16  # in the Jacobians of one call, since a short profile is padded to fill it
_MOST_POINTS = 32  # of a batch, whose constants come from one call
_SHARED_VARIABLES = 2  # in a shared program: enough for a branch, a curve and a chart

_UNTRACEABLE: set[Structure] = set()  # systems for which shared programs have failed to trace


class Constants(NamedTuple):
    """The constants of a system depend on its parameters alone, and not on a solution."""

    past: Past
    forcing_period: Scalar | None
    weights: NDArray | None  # of the edges, if they are pooled
    generator: NDArray | None  # of the continuous symmetry
    least_exponent: Scalar
    longest_possible_delay: Scalar


class Arguments(NamedTuple):
    """The arguments of the right-hand side are given at samples, which lie along the last axis."""

    times: Float[NDArray, " samples"]
    states: Float[NDArray, "nodes dim samples"]
    terms: Float[NDArray, "terms dim samples"]
    slopes: Float[NDArray, "terms dim samples"]  # the derivative of each term in time
    lags: Float[NDArray, "terms samples"]  # at which the terms were read


class Derivatives(NamedTuple):
    """The derivatives hold the right-hand side f at each sample, and its first derivatives."""

    rates: Float[NDArray, "nodes dim samples"]
    lags: Float[NDArray, "terms samples"]  # that the model asks for, given these arguments
    instant: Float[NDArray, "nodes dim dim samples"]  # the derivative of f in the state
    delayed: Float[NDArray, "rows dim dim samples"]  # that in the rows of `DelaySystem.pool`
    # The derivatives of T f over T, for a profile that stays as it is while the period T changes:
    # in log T, in the frequency of the frame if it turns, and in each parameter.
    in_scalars: Float[NDArray, "scalars nodes dim samples"]
    # The derivative of log T in each parameter, which only forcing makes other than zero.
    period_slopes: Float[NDArray, "parameters samples"]


def _constants_at(system: DelaySystem) -> Constants:
    return Constants(
        past=system.past(),
        forcing_period=system.forcing_period() if system.layout.forced else None,
        weights=system.pooled_weights(),
        generator=system.generator() if system.layout.turns else None,
        least_exponent=jnp.asarray(system.least_exponent(), float),
        longest_possible_delay=jnp.asarray(system.longest_possible_delay(), float),
    )


@record
class _PackedConstants:
    """The packed constants of several points are one matrix, with a column for each point."""

    rows: NDArray
    structure: jax.tree_util.PyTreeDef = static()  # of one point's `Constants`
    shapes: tuple[tuple[int, ...], ...] = static()  # of the leaves of that structure


@compiled
def _constants(
    system: DelaySystem, parameters: tuple[Variable, ...], parameter_values: NDArray
) -> _PackedConstants:
    """Return the constants for each column of parameter values."""

    def at_point(column: NDArray) -> Constants:
        return _constants_at(system.at_parameters(parameters, column))

    leaves, structure = jax.tree.flatten(jax.vmap(at_point, -1, -1)(parameter_values))
    shapes = tuple(leaf.shape[:-1] for leaf in leaves)
    return _PackedConstants(rows=_packed(leaves), structure=structure, shapes=shapes)


def _differentiate_together(
    function: Callable, timing: NDArray, parameter_values: NDArray
) -> tuple[Any, Any]:
    """Differentiate a function in the timing and in the parameters, in one forward pass."""

    def along(unit: NDArray) -> tuple[Any, Any]:
        tangents = unit[: len(timing)], unit[len(timing) :]
        return jax.jvp(function, (timing, parameter_values), tangents)

    return jax.vmap(along, out_axes=(None, 0))(np.eye(len(timing) + len(parameter_values)))


def _differentiate_apart(
    function: Callable, timing: NDArray, parameter_values: NDArray
) -> tuple[Any, Any]:
    """Differentiate a function in the timing, and then in the parameters, in two passes.

    A parameter with no derivative then cannot spoil the derivatives in the timing.
    """
    empty = np.zeros(0)
    value, in_timing = _differentiate_together(
        lambda timing, _: function(timing, parameter_values), timing, empty
    )
    if not len(parameter_values):
        return value, in_timing
    _, in_parameters = _differentiate_together(
        lambda _, parameter_values: function(timing, parameter_values), empty, parameter_values
    )
    return value, jax.tree.map(lambda *parts: jnp.concatenate(parts), in_timing, in_parameters)


def _at_sample(
    system: DelaySystem,
    parameters: tuple[Variable, ...],
    lags_move: bool,
    differentiate: _Differentiate,
    timing: NDArray,
    parameter_values: NDArray,
    sample: Arguments,
) -> Derivatives:
    """Evaluate the model and its first derivatives at one sample.

    `timing` holds a zero, for the change in log T, and then the frequency if the frame turns.
    """
    is_derivative = np.isin(np.arange(len(system.graph)), system.past().slopes)[:, None]

    @jax.jit  # so that the user's code is traced once for all its derivatives
    def evaluate(
        timing: NDArray, parameter_values: NDArray, x: NDArray, term_changes: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Return the rates, the lags and log T, with `term_changes` added to the pooled terms."""
        varied = system.at_parameters(parameters, parameter_values)
        varied = varied.in_frame(timing[1] if len(timing) > 1 else None)
        log_period = jnp.log(varied.forcing_period()) if varied.layout.forced else timing[0]
        # The ratio of the period to its present value is 1, but has the derivative of log T.
        period_ratio = jnp.exp(log_period - lax.stop_gradient(log_period))
        t = period_ratio * sample.times

        def terms_at(lags: NDArray) -> NDArray:
            """Move each term along its slope, from the lag at which it was read to this one."""
            advances = (sample.lags - lags / period_ratio)[:, None]
            # A term with no slope stays as it is, even if its lag has no derivative.
            advances = jnp.where(sample.slopes == 0, 0, advances)
            moved = sample.terms + sample.slopes * advances
            return moved / jnp.where(is_derivative, period_ratio, 1)

        if lags_move:
            terms, lags = varied.resolve(
                lambda terms: varied.lags(x, terms, t),
                lambda lags: terms_at(lags) + term_changes,
                sample.terms,
            )
        else:
            lags = varied.lags(x, sample.terms, t)
            terms = sample.terms if varied.layout.depth else terms_at(lags)
            terms = varied.pool(terms) + term_changes
        return period_ratio * varied.pooled_rhs(x, terms, t), lags, log_period

    no_changes = jnp.zeros_like(system.pool(sample.terms))

    def rates_of_states(x: NDArray, term_changes: NDArray) -> NDArray:
        rates, _, _ = evaluate(timing, parameter_values, x, term_changes)
        return rates

    def of_scalars(timing: NDArray, parameter_values: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        return evaluate(timing, parameter_values, sample.states, no_changes)

    instant, delayed = row_jacobians(rates_of_states, sample.states, no_changes)
    value, slopes = differentiate(of_scalars, timing, parameter_values)
    rates, lags, _ = value
    rate_slopes, _, log_period_slopes = slopes
    return Derivatives(
        rates=rates,
        lags=lags,
        instant=instant,
        delayed=delayed,
        in_scalars=rate_slopes,
        period_slopes=log_period_slopes[len(timing) :],
    )


def _packed(parts: Sequence[NDArray]) -> NDArray:
    """Join arrays that have the samples last into one matrix, with a column for each sample.

    Each array that enters or leaves a program costs a transfer, so a call has just one of each.
    """
    rows = [part.reshape(math.prod(part.shape[:-1]), part.shape[-1]) for part in parts]
    return backend(*parts).concatenate(rows)


def _unpacked(rows: NDArray, shapes: Sequence[tuple[int, ...]]) -> list[NDArray]:
    """Recover the arrays that `_packed` joined, given their shapes without the samples."""
    parts = []
    start = 0
    for shape in shapes:
        end = start + math.prod(shape)
        parts.append(rows[start:end].reshape(*shape, rows.shape[-1]))
        start = end
    return parts


@functools.partial(compiled, called_often=True)
def _derivatives(
    system: DelaySystem,
    parameters: tuple[Variable, ...],
    lags_move: bool,
    differentiate: _Differentiate,
    rows: NDArray,
) -> Array:
    """Return the packed `Derivatives` at a fixed number of samples.

    The `rows` hold the packed `Arguments`, the values of the parameters, and then the timing.
    """
    terms = len(system.graph)
    shapes: list[tuple[int, ...]] = [
        (),  # times
        system.shape,  # states
        (terms, system.dim),  # terms
        (terms, system.dim),  # slopes
        (terms,),  # lags
        (len(parameters),),
    ]
    *arguments, parameter_values = _unpacked(rows, shapes)
    timing = rows[sum(map(math.prod, shapes)) :]
    at_sample = functools.partial(_at_sample, system, parameters, lags_move, differentiate)
    at_samples = jax.vmap(at_sample, in_axes=-1, out_axes=-1)
    return jnp.asarray(_packed(at_samples(timing, parameter_values, Arguments(*arguments))))


def _chunks(rows: np.ndarray, size: int) -> np.ndarray:
    """Cut a matrix into chunks of `size` columns, and fill the last with copies of its last column.

    The result has the shape (chunks, rows, size).
    """
    length, count = rows.shape
    chunk_count = -(-count // size)  # rounded up
    padded = np.empty((length, chunk_count * size))
    padded[:, :count] = rows
    padded[:, count:] = rows[:, -1:]
    return np.ascontiguousarray(padded.reshape(length, chunk_count, size).swapaxes(0, 1))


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
        differentiate: _Differentiate,
    ) -> None:
        self.variables = variables
        self.samples = samples
        self._constants = _constants.bind(system, variables)
        self._derivatives = _derivatives.bind(system, variables, lags_move, differentiate)

    def padded(self, parameter_values: NDArray) -> NDArray:
        """Append a zero for each variable that stands for no parameter."""
        unused = len(self.variables) - len(parameter_values)
        return np.concatenate([parameter_values, np.zeros(unused)])

    def constants(self, parameter_values: NDArray) -> Constants:
        """Return the constants of one point, or a `Batch` of them for a batch of points."""
        at_once = min(self.samples, _MOST_POINTS) if self.variables else 1
        columns = rows_of(self.padded(parameter_values), 1).T
        chunks = [self._constants(chunk) for chunk in _chunks(columns, at_once)]
        rows = _joined([chunk.rows for chunk in chunks], columns.shape[1])
        one_column: Any = Batch(rows.T[..., None]) if isinstance(parameter_values, Batch) else rows
        leaves = [leaf[..., 0] for leaf in _unpacked(one_column, chunks[0].shapes)]
        return jax.tree.unflatten(chunks[0].structure, leaves)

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
    programs = _Programs(system, lags_move, samples, shared or of_model, _differentiate_together)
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
        self._last: tuple[NDArray, Constants] | None = None  # parameter values and their constants
        self._programs = _first_programs(system, parameters, lags_move)
        self._has_fallen_back = False
        if _UNTRACEABLE and structure_of(system) in _UNTRACEABLE:
            self._fall_back()

    def _fall_back(self) -> None:
        samples = self._programs.samples
        self._programs = _Programs(
            self.system, self._lags_move, samples, self._parameters, _differentiate_apart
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
        """Return the constants at these values of the parameters. The last result is cached."""
        if self._last is not None:
            last_values, last_constants = self._last
            if are_identical(last_values, parameter_values):
                return last_constants
        of_model = parameter_values[self._auxiliaries :]
        constants = self._with_fallback(lambda: self._programs.constants(of_model))
        self._last = parameter_values, constants
        return constants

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
        rows = _packed((*at, scalars[:, None] * np.ones(len(at.times))))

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
        padded = Derivatives(*_unpacked(self._programs.at_samples(rows), shapes))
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
