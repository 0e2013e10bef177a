"""The rightmost exponents of every mode: the largest eigenvalues of the monodromy operator.

    M v = exp(lambda T) v

They are computed twice, the second time from a worse operator, and the difference is the error.
One small program linearises the model. The large one takes only its arrays, and serves any model.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._arrays import Flag, Integer, NDArray, Scalar, Tree, backend, is_traced, platform
from .._balance.basis import Fourier
from .._balance.equations import Variational
from .._balance.jumps import linearise_modes
from .._balance.solution import Approximation
from .._compile import compiled
from .._derivatives import frozen, trusted
from .._model.system import DelaySystem
from .._model.terms import Graph
from .._status import RESULTS, first_fault
from . import ranking
from .arnoldi import Ritz, arnoldi, combine
from .cells import POINTS
from .essential import essential_bound
from .monodromy import Mesh, Monodromy, strides
from .ranking import Candidates, Goal
from .sensitivity import eigenvalues, same_values
from .shifts import ShiftMonodromy
from .stencils import StencilMonodromy

RADIANS_PER_CELL = 6.0  # any more, and the scheme could damp an unstable oscillation out of sight
_BATCH_BYTES = 2**29  # for the Krylov bases of the subspaces that advance together
_SAMPLES_PER_CELL = 16  # of forced coefficients, so that their harmonics err as little as cells
_COARSER = 6
_CPU_LANES = 4  # more are no faster, and all go on until the slowest has converged
_SAME, _SPLIT = 1e-6, 1e-9  # relative gaps between copies: the most, and what rounding may leave
_PERIODS = 1.0, 20.0  # for these `tol` is absolute. In other units it would be too hard or too easy


@dataclasses.dataclass(frozen=True)
class Sizes:
    mesh: Mesh
    capacity: int  # of the Krylov basis
    block: int
    count: int  # exponents for each mode

    def state_size(self, graph: Graph, dim: int) -> int:
        return self.mesh.history * graph.nodes * graph.symmetry.phases * dim * POINTS


class Request(NamedTuple):
    tol: Scalar  # absolute
    need: Integer  # how many exponents of each mode should converge, beside all the unstable ones
    first_checks: NDArray  # for each subspace, the Krylov dimension to test first; 0 skips it
    with_vectors: bool = False
    differentiable: bool = False
    margin: Scalar = 0.0  # one multiplier at least so far inside the circle is to converge too


class Exponents(NamedTuple):
    """Of each mode, rightmost first, without the trivial ones.

    Past the last that meets the tolerance they are NaN, or -inf if their multiplier is negligible.
    """

    values: NDArray  # (modes, count)
    raw: NDArray  # the same, however large their error; -inf where the iteration did not converge
    errors: NDArray  # (modes, count), infinite where the iteration did not converge
    bound: NDArray  # (modes,), on the real part of all that are not listed
    code: Integer
    defect: Scalar = np.nan  # the size of the trivial exponent
    converged: Flag = False  # whether the Krylov iteration finished
    doubled: Flag = False  # whether the trivial multiplier has a twin that takes a larger block
    steps: NDArray = np.zeros(1, int)  # (subspaces,): the Krylov dimension reached
    vectors: NDArray | None = None  # (subspaces, phases, count, size), if asked for
    essential: Scalar = -np.inf  # the bound on a neutral equation's essential spectrum

    @classmethod
    def blank(cls, modes: int, count: int, code: RESULTS) -> "Exponents":
        nan = np.full((modes, count), np.nan)
        return cls(values=nan + 0j, raw=nan + 0j, errors=nan, bound=nan[:, 0], code=np.int64(code))

    @property
    def leading(self) -> NDArray:
        first = self.values[..., 0].real
        return backend(first).where(first == -np.inf, self.bound, first)

    @property
    def leading_errors(self) -> NDArray:
        """Zero where `leading` is a bound, which already allows for the error."""
        absent = self.values[..., 0].real == -np.inf
        return backend(absent).where(absent, 0, self.errors[..., 0])

    @property
    def stable(self) -> Flag:
        """True only if the error leaves no doubt, so a neutral mode is never called stable."""
        decays = self.leading + self.leading_errors < 0
        return decays.all(axis=-1) & (self.code == RESULTS.successful)

    @property
    def copies(self) -> NDArray:
        """Whether two exponents of a mode are one that is repeated; (modes, count, count)."""
        xp, known = backend(self.raw), self.errors < np.inf
        values, errors = xp.where(known, self.raw, 0), xp.where(known, self.errors, 0)
        near = xp.minimum(errors, _SAME * xp.abs(values).max()) + _SPLIT * xp.abs(values)
        same = xp.abs(values[:, :, None] - values[:, None]) <= near[..., None]
        return same & known[:, :, None] & known[:, None]

    def up_to_copy(self, block: int) -> "Exponents":
        """A block of vectors finds no more copies than that, so what follows them is unsure."""
        full = jnp.tril(self.copies).sum(axis=2) >= block
        unsure = jnp.cumsum(full, axis=1) > full
        bound = jnp.maximum(
            self.bound, jnp.where(full, self.raw.real + self.errors, -np.inf).max(1)
        )
        return self._replace(values=jnp.where(unsure, np.nan, self.values), bound=bound)

    def first(self, count: int) -> "Exponents":
        """Only so many of each mode, with a bound that covers the last of them and the rest."""
        if count == self.values.shape[1]:
            return self
        last = self.raw[:, count - 1].real + self.errors[:, count - 1].clip(max=1e300)
        last = backend(last).where(backend(last).isfinite(self.values[:, count - 1]), last, -np.inf)
        return self._replace(
            values=self.values[:, :count],
            raw=self.raw[:, :count],
            errors=self.errors[:, :count],
            bound=backend(last).fmax(self.bound, last),
        )


def absolute_tolerance(tol: float, solution: Approximation) -> Scalar:
    """The error allowed in an exponent, for the `tol` that a user gave."""
    period = frozen(solution.time_scale) if is_traced(solution) else solution.time_scale
    return tol * backend(period).clip(period, *_PERIODS) / period


def subspaces_at_once(graph: Graph, dim: int, sizes: Sizes) -> int:
    total = len(graph.symmetry.subspaces)
    most = _BATCH_BYTES // (16 * sizes.capacity * sizes.state_size(graph, dim))
    if platform() == "cpu":
        most = min(most, _CPU_LANES // sizes.block)
    return math.ceil(total / math.ceil(total / max(most, 1)))


def monodromy(
    equation: Variational, scale: NDArray, lower: Integer, tol: Scalar, mesh: Mesh
) -> Monodromy:
    kind = ShiftMonodromy if equation.past.is_plain else StencilMonodromy
    return kind.build(equation, scale, lower, tol, mesh)


def coefficient_samples(solution: Approximation, sizes: Sizes) -> int:
    """Forcing gives A and B harmonics that the orbit need not have, so they follow the mesh."""
    forced = bool(solution.point.frame.cycles)
    return max(solution.correction.basis.size, forced * _SAMPLES_PER_CELL * sizes.mesh.cells)


@compiled
def improved_equation(
    system: DelaySystem, solution: Approximation, samples: int, share: Scalar = 1.0
) -> Variational:
    """About the solution plus a share of its profile's correction, over the corrected period."""
    correction = frozen(solution.correction)
    point = solution.point + correction.like(share * correction.samples, correction.scalars)
    period = solution.time_scale * jnp.exp(correction.log_period)
    point = point if point.is_steady else point.on(Fourier(samples))
    return dataclasses.replace(linearise_modes(system, point), time_unit=period)


@compiled
def _both_equations(system: DelaySystem, solution: Approximation, samples: int) -> Variational:
    improved = functools.partial(improved_equation, system, solution)
    if not solution.point.frame.cycles:
        return jax.vmap(functools.partial(improved, samples))(np.array([1.0, 0.0]))
    # Where a coefficient jumps, errors fall slowly, so the worse one must be much the coarser.
    coarse = improved(max(samples // _COARSER, solution.point.basis.size), 0.0)
    pair = improved(samples), coarse.resampled(samples)
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *pair)


def solve_exponents(
    system: DelaySystem, solution: Approximation, sizes: Sizes, request: Request
) -> Exponents:
    """Failure is a code, never an exception."""
    moving, samples = None, coefficient_samples(solution, sizes)
    if request.differentiable:
        moving = improved_equation(system, solution, samples)
        system, solution = frozen((system, solution))
    both, trivial = _both_equations(system, solution, samples), solution.point.trivial
    return _exponents(both, moving, solution.scale, solution.rate, trivial, sizes, request)


def _solve_subspaces(
    operator: Monodromy, goal: Goal, sizes: Sizes, first_checks: Array, at_once: int, seed: Array
) -> tuple[Candidates, Array, Array, Array, Array]:
    """The candidates, their vectors, a sketch of the trivial one's, convergence and steps."""
    symmetry = operator.graph.symmetry
    phases, total = symmetry.phases, len(symmetry.subspaces)

    def solve(batch: tuple[Array, Array]) -> tuple[Candidates, Array, Array, Array, Array]:
        subspaces, first_checks = batch
        trivial = goal.trivial * ((subspaces == 0) & (first_checks > 0))

        def each(function: Callable[..., Tree], ritz: Ritz, *options: int) -> Tree:
            return jax.vmap(
                lambda ritz, trivial: function(ritz, goal._replace(trivial=trivial), *options)
            )(ritz, trivial)

        advance = operator.advance(subspaces.repeat(sizes.block if at_once > 1 else 1))
        shape = sizes.capacity, sizes.block, math.prod(operator.shape)
        finished = lambda ritz: each(ranking.finished, ritz, phases)  # noqa: E731
        ritz, basis, steps = arnoldi(
            advance, shape, advance.inverses.dtype, first_checks, finished, seed, advance.roots
        )
        found = each(ranking.candidates, ritz, phases, sizes.count)
        states = jax.vmap(lambda rows, index, basis: combine(rows[index], basis))
        importance = jnp.broadcast_to(operator.importance, operator.shape).ravel()
        vectors = states(ritz.coordinates, found.places, basis) / importance
        # The ends of the cells mean the same whatever the degree.
        nearest = jnp.argmin(jnp.abs(ritz.values[0] - 1))
        neutral = combine(ritz.coordinates[0, nearest], basis[0]).reshape(-1, POINTS)
        sketch = jnp.tile(neutral @ operator.scheme.inflow[0], (at_once, 1))
        return found, vectors, sketch, finished(ritz), steps

    # The last batch is filled with subspaces that are skipped.
    padding = 0, -total % at_once
    batches = (jnp.pad(a, padding).reshape(-1, at_once) for a in (symmetry.subspaces, first_checks))
    results = lax.map(solve, tuple(batches))
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:total], results)


def _with_derivatives(
    operator: Monodromy, sizes: Sizes, values: Array, vectors: Array, steps: Array
) -> Array:
    power = strides(operator.graph)

    def attach(arguments: tuple) -> Array:
        subspace, values, vectors, steps = arguments
        right = (vectors.reshape(-1, *operator.shape) * operator.importance).reshape(
            values.size, -1
        )
        advance = operator.advance(subspace[None])
        powers = values.ravel() ** power
        moving = eigenvalues(sizes.capacity, sizes.block, advance, powers, right, steps)
        if power > 1:
            ratios = 1 + (moving - powers) / jnp.where(powers == 0, 1, powers)
            moving = values.ravel() * ratios ** (1 / power)
        return moving.reshape(values.shape)

    # Not `lax.map`: reverse mode strips custom rules inside a loop, which spoils Hessians.
    return jax.vmap(attach)((np.arange(len(values)), values, vectors, steps))


@compiled
def _exponents(
    equations: Variational,
    moving: Variational | None,
    scale: NDArray,
    rate: Scalar,
    trivial: int,
    sizes: Sizes,
    request: Request,
) -> Exponents:
    """`equations` are a better and a worse one. `moving` is the first with its derivatives."""
    better = jax.tree.map(lambda leaf: leaf[0], equations)
    symmetry, period, past = better.graph.symmetry, better.time_unit, better.past
    tol, at_once = request.tol, subspaces_at_once(better.graph, len(scale), sizes)
    essential = essential_bound(better, scale)
    floor = jnp.maximum(better.least_exponent, essential)
    goal = Goal(period, tol, request.need, trivial, floor, request.margin)

    def solve(first_checks: Array, row: tuple[Variational, Array]) -> tuple[Array, tuple]:
        equation, lower = row
        operator = monodromy(equation, scale, lower, tol, sizes.mesh)
        operator = operator.balanced() if moving is None else operator
        *results, steps = _solve_subspaces(operator, goal, sizes, first_checks, at_once, lower)
        return steps, tuple(results)

    # The second operator is worse in every respect, and its iteration starts elsewhere, so the
    # difference bounds the first's error.
    steps, results = lax.scan(solve, jnp.asarray(request.first_checks), (equations, jnp.arange(2)))
    both, vectors, sketches, converged = results
    main, check = (Candidates(*(part[i] for part in both)) for i in range(2))
    # The first operator's own defect is only of the order of its other errors, hence the margin.
    defect = jnp.maximum(3 * main.defect, check.defect).max()
    judge = functools.partial(ranking.judge, defect=defect, goal=goal)
    errors, listed, bound, negligible = jax.vmap(judge)(main, check)

    doubled: Flag = np.False_
    if trivial and sizes.block == 1:
        doubled = ranking.is_doubled(sketches[:, 0], main.everything[0], goal, symmetry.phases)

    room = (sizes.mesh.history - bool(past.slopes)) / sizes.mesh.cells * period
    faults = [
        (RESULTS.invalid_delay, ~past.is_causal()),
        (RESULTS.delay_too_long, past.span() > room),
        (RESULTS.spectrum_unresolved, rate * period > RADIANS_PER_CELL * sizes.mesh.cells),
        (RESULTS.spectrum_unresolved, doubled | ~jnp.all(listed[..., 0] | negligible)),
    ]
    code = first_fault(faults)

    raw = ranking.exponents_of(main.values, period, symmetry.phases)
    values = jnp.where(listed, main.values, 0)
    if moving is not None:
        operator = monodromy(moving, scale, 0, tol, sizes.mesh)
        asked = (same_values(values) & (jnp.arange(sizes.count) < request.need)).any(axis=-1)
        moved = _with_derivatives(operator, sizes, asked * values, vectors[0], steps)
        values = jnp.where(asked, moved, values)
        period = moving.time_unit
    exponents = ranking.exponents_of(jnp.where(listed, values, 1), period, symmetry.phases)
    exponents = jnp.where(listed, exponents, jnp.where(negligible, -jnp.inf, jnp.nan)[..., None])
    if moving is not None:
        exponents = trusted(
            exponents, (listed | negligible[..., None]) & (code == RESULTS.successful)
        )
    return Exponents(
        values=symmetry.by_mode(exponents),
        raw=symmetry.by_mode(jnp.where(errors == jnp.inf, -jnp.inf, raw)),
        errors=symmetry.by_mode(errors),
        bound=jnp.maximum(symmetry.by_mode(bound), essential),
        code=code,
        defect=main.defect[0] * symmetry.phases / goal.period,
        converged=converged.all(),
        doubled=doubled,
        steps=steps,
        vectors=vectors[0] if request.with_vectors else None,
        essential=essential,
    )
