"""The two ways in which Newton's method gets a problem's residuals and Jacobian.

`ChainRule` runs on the host, and calls only the model's pointwise programs. `Autodiff`
differentiates the whole residual, and so compiles a program for each basis, or becomes a part of
the caller's. `evaluator_of` chooses.

F are the balance equations, g the conditions, X the samples and s the scalars of a `Problem`.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._discretisation import chain_rule, components, equations
from .._discretisation.basis import Basis, magnitude
from .._discretisation.delay_operator import SystemOnProfile
from .._discretisation.point import Point
from .._numerics import batching
from .._numerics.arrays import NDArray, Scalar, backend, is_true_for_any, to_host
from .._numerics.compile import compiled
from .limits import Limits, breaks_declaration, with_least_lags
from .problem import Family, Problem, violation

LU_DOMINATES = 1000  # above so many unknowns, Python adds under a tenth to the time of a solve


class Blocks(NamedTuple):
    """The blocks are the parts of the bordered Jacobian [[F_X, F_s], [g_X, g_s]]."""

    variational: equations.Variational  # gives F_X
    columns: NDArray  # F_s
    rows: NDArray  # (g_X, g_s)
    imbalance: NDArray  # the largest |F| of each component


class Evaluator(Protocol):
    """An evaluator computes the equations of one problem.

    Its vectors are flattened points in the basis of the problem's start.
    """

    problem: Problem

    def residuals(self, vector: NDArray, tangents: NDArray) -> NDArray:
        """Return (F, g) as a first row, and then a row for each tangent t: the residual J t - e.

        The unit vector e is that of the tangent's own condition. Those conditions come last in g.
        """

    def blocks(self, vector: NDArray) -> Blocks:
        """Return the parts of the Jacobian J at a vector."""

    def balance(self, template: Point) -> Callable[[NDArray], NDArray]:
        """Return F as a function of vectors in the basis of `template`, which gives samples.

        The function need be right only to first order about `template`.
        """

    def violation(self, point: Point) -> NDArray:
        """Evaluate the family's constraint, at a point in any basis."""

    def limits(self, point: Point, scale: NDArray) -> Limits:
        """Measure a solved point's delays, and check what its model declares."""


def evaluator_of(problem: Problem) -> Evaluator:
    """Choose the chain rule wherever it applies, and otherwise autodiff."""
    family = problem.family
    constraint_allows = family.constraint is None or family.constraint.is_separate
    if constraint_allows and chain_rule.applies(family.system, problem.start):
        return ChainRule(problem)
    return Autodiff(problem)


def solves_batches_on_host(family: Family, basis: Basis) -> bool:
    """Tell whether Newton's method takes a batch of these problems in NumPy.

    They must be small and not sparse, and have an even basis that the chain rule covers.
    """
    system = family.system
    if family.constraint and not family.constraint.takes_batches:
        return False
    is_small = math.prod(system.shape) * basis.size <= LU_DOMINATES
    if not (is_small and basis.is_even) or components.applies(system):
        return False
    return chain_rule.takes_batches(system, basis)


def _residual_rows(residual: NDArray, images: NDArray) -> NDArray:
    """Make the rows of `Evaluator.residuals`, from (F, g) and the image J t of each tangent."""
    xp = backend(residual, images)
    count, size = images.shape
    misses = images - np.eye(count, size, size - count)
    # Where there is no derivative, as for sqrt(p) at p = 0, the tangent stays as it is.
    return xp.concatenate([residual[None], xp.where(xp.isfinite(misses), misses, 0)])


class _Linearised(NamedTuple):
    """A linearised problem holds the equations and their derivatives at one vector."""

    vector: NDArray
    balance: chain_rule.Evaluation  # gives F and its derivatives
    conditions: NDArray  # g
    rows: NDArray  # (g_X, g_s)


def _forced_period_equation(
    point: Point, evaluation: chain_rule.Evaluation
) -> tuple[NDArray, NDArray]:
    """Return the value and the row of the equation log T = log of the period that forcing sets."""
    in_leading = np.eye(1, point.leading_scalars)[0]  # log T is the first scalar
    in_scalars = np.concatenate([in_leading, -evaluation.derivatives.period_slopes[:, 0]])
    row = point.like(np.zeros(point.samples.shape), in_scalars).flatten()
    miss = point.log_period - evaluation.point.log_period
    return backend(miss).asarray([miss]), row[None]


class ChainRule:
    """The chain rule compiles only the model's pointwise programs and a constraint's rows."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        family = problem.family
        self._model = chain_rule.pointwise_for(family.system, family.parameters, problem.start)
        self._last: _Linearised | None = None

    def subset(self, points: np.ndarray) -> Self:
        """Copy the evaluator for only these points of a batch."""
        fewer = copy.copy(self)
        fewer.problem = batching.subset(self.problem, points)
        fewer._last = None
        return fewer

    def _at(self, vector: NDArray) -> _Linearised:
        """Linearise at a vector, unless that has just been done.

        Newton's method takes its first residual where it has just taken the Jacobian.
        """
        if self._last is None or not batching.are_identical(self._last.vector, vector):
            self._last = self._linearise(vector)
        return self._last

    def _linearise(self, vector: NDArray) -> _Linearised:
        family = self.problem.family
        hyperplanes = self.problem.conditions
        point = self.problem.start.unflatten(vector)
        evaluation = chain_rule.Evaluation(self._model, point)
        # Each part of g is its values and its rows, in the order of `Problem.scalar_equations`.
        parts = []
        if family.constraint:
            parts.append(family.constraint.with_rows(family, point, evaluation.variational))
        if point.frame.cycles:
            parts.append(_forced_period_equation(point, evaluation))
        parts.append((hyperplanes.offsets(vector), hyperplanes.normals))
        conditions, rows = map(np.concatenate, zip(*parts, strict=True))
        return _Linearised(vector, evaluation, conditions, rows)

    def residuals(self, vector: NDArray, tangents: NDArray) -> NDArray:
        linearised = self._at(vector)
        residual = np.append(linearised.balance.residual, linearised.conditions)
        if not len(tangents):
            return residual[None]

        def image(tangent: NDArray) -> NDArray:
            change = linearised.balance.change(self.problem.start.unflatten(tangent))
            return np.append(change, linearised.rows @ tangent)

        return _residual_rows(residual, np.stack([image(tangent) for tangent in tangents]))

    def blocks(self, vector: NDArray) -> Blocks:
        linearised = self._at(vector)
        balance = linearised.balance
        start = self.problem.start
        columns = balance.columns.reshape(len(start.scalars), start.samples.size)
        if self.problem.held:  # a parameter that is held need have no derivative
            is_unknown = np.arange(len(columns))[:, None] < start.leading_scalars
            columns = np.where(is_unknown, columns, 0)
        return Blocks(balance.variational, columns.T, linearised.rows, magnitude(balance.residual))

    def balance(self, template: Point) -> Callable[[NDArray], NDArray]:
        evaluation = chain_rule.Evaluation(self._model, template)
        origin = template.flatten()

        def residual(vector: NDArray) -> NDArray:
            step = vector - origin
            if not is_true_for_any(step.any()):
                return evaluation.residual
            return evaluation.residual + evaluation.change(template.unflatten(step))

        return residual

    def violation(self, point: Point) -> NDArray:
        family = self.problem.family
        assert family.constraint
        return family.constraint.on_host(family, point)

    def limits(self, point: Point, scale: NDArray) -> Limits:
        family = self.problem.family
        if family.system.layout.depth:  # the lags vary
            fine = chain_rule.Evaluation(self._model, point.on(point.basis.doubled()))
            lags = with_least_lags(
                fine.derivatives.lags, fine.point, lambda phases: fine.at(phases).derivatives.lags
            )
            constants = fine.constants
            past = constants.past.with_lags(lags)
        else:
            constants = self._model.constants(point.parameter_values)
            past = constants.past
        broken = breaks_declaration(family, point, scale)
        return Limits.of(past, constants.longest_possible_delay, broken)


class Autodiff:
    """The autodiff evaluator takes any system and any constraint, and JAX can transform it.

    Each method calls one of the compiled functions below.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._residuals = _residuals.bind(problem)

    def is_compiled(self) -> bool:
        """Tell whether a problem of this kind was solved before, so that its programs exist."""
        return _blocks.is_compiled(self.problem, self.problem.start.flatten())

    def residuals(self, vector: NDArray, tangents: NDArray) -> NDArray:
        return self._residuals(vector, tangents)

    def blocks(self, vector: NDArray) -> Blocks:
        return to_host(_blocks(self.problem, vector))

    def balance(self, template: Point) -> Callable[[NDArray], NDArray]:
        return _balance.bind(self.problem.family, template)

    def violation(self, point: Point) -> NDArray:
        return violation(self.problem.family, point)

    def limits(self, point: Point, scale: NDArray) -> Limits:
        family = self.problem.family.alone()
        point_if_lags_vary = point if family.system.layout.depth else None
        limits = Limits(*to_host(_limits(family, point.parameter_values, point_if_lags_vary)))
        return limits._replace(broken=breaks_declaration(family, point, scale))


@compiled
def _residuals(problem: Problem, vector: NDArray, tangents: NDArray) -> NDArray:
    if not len(tangents):
        return problem(vector)[None]

    def along(tangent: NDArray) -> tuple[NDArray, NDArray]:
        return jax.jvp(problem, (vector,), (tangent,))

    residual, images = jax.vmap(along, out_axes=(None, 0))(tangents)
    return _residual_rows(residual, images)


@compiled
def borders(problem: Problem, vector: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return the `columns`, the `rows` and the `imbalance` of the `Blocks` at a vector."""
    point = problem.start.unflatten(vector)
    family = problem.family
    first_parameter = point.leading_scalars

    # Columns are taken one at a time, or a parameter with no derivative would spoil the others.
    def column(index: int) -> NDArray:
        is_parameter = index >= first_parameter

        def balance(scalar: Scalar) -> NDArray:
            scalars = jnp.asarray(point.scalars).at[index].set(scalar)
            parameter_values = scalars[first_parameter:] if is_parameter else point.parameter_values
            return family.residual(family.at(parameter_values), point.like(point.samples, scalars))

        _, change = jax.jvp(balance, (point.scalars[index],), (1.0,))
        change = change.ravel()
        return jnp.where(problem.held & is_parameter, 0, change)

    def conditions(vector: NDArray) -> NDArray:
        moved = point.unflatten(vector)
        return problem.scalar_equations(family.at(moved.parameter_values), moved)

    columns = jnp.array([column(index) for index in range(len(point.scalars))])
    columns = columns.reshape(-1, point.samples.size)
    imbalance = magnitude(equations.residual(family.at(point.parameter_values), point))
    return columns.T, jax.jacrev(conditions)(vector), imbalance


@compiled
def _blocks(problem: Problem, vector: NDArray) -> Blocks:
    point = problem.start.unflatten(vector)
    variational = equations.linearise(problem.family.at(point.parameter_values), point)
    return Blocks(variational, *borders(problem, vector))


@compiled
def _balance(family: Family, template: Point, vector: NDArray) -> NDArray:
    point = template.unflatten(vector)
    return family.residual(family.at(point.parameter_values), point)


@compiled
def _limits(family: Family, parameter_values: NDArray, point: Point | None) -> NDArray:
    """Return the fields of `Limits` as one array of floats, with `broken` left false.

    Only lags that vary need the point, and so a program for each basis.
    """
    system = family.at(parameter_values)
    past = system.past()
    if point is not None:
        fine = SystemOnProfile.of(system, point.on(point.basis.doubled()))
        lags = with_least_lags(_lags(fine), fine.point, lambda phases: _lags(fine.at(phases)))
        past = past.with_lags(lags)
    return jnp.array(Limits.of(past, system.longest_possible_delay(), broken=False), float)


def _lags(on_profile: SystemOnProfile) -> NDArray:
    _, lags = on_profile.terms()
    return lags
