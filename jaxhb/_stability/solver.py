"""The rightmost exponents of every mode about a cycle, as one compiled program."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._balance.equations import Cycle
from .._balance.fourier import backend
from .._balance.problem import Point
from .._balance.solutions import Base
from .._compile import compiled
from .._derivatives import frozen, trusted
from .._model.system import DelaySystem
from .._status import RESULTS, first_fault
from . import ranking
from .advance import Advance
from .arnoldi import Ritz, arnoldi, combine
from .cells import POINTS
from .monodromy import Mesh, Monodromy
from .ranking import Candidates, Goal
from .sensitivity import eigenvalues
from .symmetry import Symmetry

RADIANS_PER_CELL = 6.0  # any more, and the scheme could damp an unstable oscillation out of sight
_FAMILY_BATCH_BYTES = 2**29
_CPU_LANES = 4  # more are no faster, and all go on until the slowest has converged


@dataclasses.dataclass(frozen=True)
class Sizes:
    mesh: Mesh
    capacity: int  # of the Krylov basis
    block: int
    count: int  # exponents for each mode

    def state_size(self, system: DelaySystem) -> int:
        nodes = system.wiring.nodes * Symmetry.of(system.wiring).phases
        return self.mesh.history * nodes * system.dim * POINTS


class Exponents(NamedTuple):
    """Of each mode, rightmost first, without the trivial one.

    Past the last that meets the tolerance they are NaN, or -inf if their multiplier is negligible.
    """

    values: Any  # (modes, count)
    raw: Any  # the same, however large their error; -inf where the iteration did not converge
    errors: Any  # (modes, count), infinite where the iteration did not converge
    bound: Any  # (modes,), on the real part of all that are not listed
    defect: Any
    converged: Any  # whether the Krylov iteration finished
    doubled: Any  # whether the trivial multiplier has a twin that takes a larger block to find
    steps: Any  # (computed families,): the Krylov dimension reached
    code: Any
    vectors: Any  # (computed families, phases, count, size), if asked for

    def first(self, count: int) -> "Exponents":
        """Only so many of each mode, with a bound that covers the last of them and the rest."""
        if count == self.values.shape[1]:
            return self
        last = self.values[:, count - 1].real + self.errors[:, count - 1].clip(max=1e300)
        return self._replace(
            values=self.values[:, :count],
            raw=self.raw[:, :count],
            errors=self.errors[:, :count],
            bound=np.fmax(self.bound, last),
        )


def effective_tolerance(tol: Any, period: Any) -> Any:
    """In slow units of time every exponent is tiny, so `tol` alone would decide nothing."""
    return tol * backend(period).minimum(20 / period, 1)


def _corrected(base: Base, share: Any) -> Cycle:
    """The cycle with the better period, and a share of the better profile, from the estimate."""
    fine = Point.of(base.cycle).resampled(base.correction.samples.shape[-1])
    return fine.plus(base.correction._replace(samples=share * base.correction.samples)).cycle


def families_at_once(system: DelaySystem, sizes: Sizes) -> int:
    total = len(Symmetry.of(system.wiring).computed)
    most = _FAMILY_BATCH_BYTES // (16 * sizes.capacity * sizes.state_size(system))
    if jax.default_backend() == "cpu":
        most = min(most, _CPU_LANES // sizes.block)
    return math.ceil(total / math.ceil(total / max(most, 1)))


def _solve_families(
    operator: Monodromy, goal: Goal, sizes: Sizes, first_checks: Array, at_once: int, seed: Any
) -> tuple[Candidates, Array, Array, Array, Array]:
    """The candidates, their vectors, a sketch of the trivial one's, convergence and steps."""
    symmetry = Symmetry.of(operator.wiring)
    phases, total = symmetry.phases, len(symmetry.computed)

    def solve(batch: tuple[Array, Array]) -> tuple[Candidates, Array, Array, Array, Array]:
        families, first_checks = batch
        trivial = goal.has_trivial & (families == 0) & (first_checks > 0)

        def each(function: Callable, ritz: Ritz, *options: int) -> Any:
            return jax.vmap(
                lambda ritz, trivial: function(ritz, goal._replace(has_trivial=trivial), *options)
            )(ritz, trivial)

        advance = Advance.of(operator, families.repeat(sizes.block if at_once > 1 else 1))
        shape = sizes.capacity, sizes.block, math.prod(operator.shape)
        finished = lambda ritz: each(ranking.finished, ritz, phases)  # noqa: E731
        ritz, basis, steps = arnoldi(
            advance, shape, advance.inverses.dtype, first_checks, finished, seed, advance.roots
        )
        found = each(ranking.candidates, ritz, phases, sizes.count)
        states = jax.vmap(lambda rows, index, basis: combine(rows[index], basis))
        importance = jnp.broadcast_to(operator.importance, operator.shape).ravel()
        vectors = states(ritz.coordinates, found.index, basis) / importance
        # The ends of the cells mean the same whatever the degree.
        nearest = jnp.argmin(jnp.abs(ritz.values[0] - 1))
        neutral = combine(ritz.coordinates[0, nearest], basis[0]).reshape(-1, POINTS)
        sketch = jnp.tile(neutral @ operator.scheme.inflow[0], (at_once, 1))
        return found, vectors, sketch, finished(ritz), steps

    # The last batch is filled with families that are skipped.
    padding = 0, -total % at_once
    batches = (jnp.pad(a, padding).reshape(-1, at_once) for a in (symmetry.computed, first_checks))
    results = lax.map(solve, tuple(batches))
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:total], results)


def _with_derivatives(
    operator: Monodromy, sizes: Sizes, values: Array, vectors: Array, steps: Array
) -> Array:
    power = Symmetry.of(operator.wiring).power

    def attach(arguments: tuple) -> Array:
        family, values, vectors, steps = arguments
        right = vectors.reshape(values.size, -1)
        advance = Advance.of(operator, family[None])
        powers = values.ravel() ** power
        moving = eigenvalues(sizes.capacity, sizes.block, advance, powers, right, steps)
        if power > 1:
            ratios = 1 + (moving - powers) / jnp.where(powers == 0, 1, powers)
            moving = values.ravel() * ratios ** (1 / power)
        return moving.reshape(values.shape)

    # Not `lax.map`: reverse mode strips custom rules inside a loop, which spoils Hessians.
    return jax.vmap(attach)((np.arange(len(values)), values, vectors, steps))


@compiled
def solve_exponents(
    system: DelaySystem,
    base: Base,
    sizes: Sizes,
    tol: Any,
    need: Any,
    first_check: Any,
    *,
    differentiable: bool = False,
    with_vectors: bool = False,
) -> Exponents:
    """Failure is a code, never an exception.

    Args:
        need: How many exponents of each mode should converge, beside all the unstable ones.
        first_check: The Krylov dimension at which to test for that first: one number, or one for
            each computed family. A family with 0 is skipped, and has no exponents.
    """
    symmetry, at_once = Symmetry.of(system.wiring), families_at_once(system, sizes)
    fixed_system, fixed = frozen((system, base))
    period = _corrected(fixed, 1.0).period
    tol = effective_tolerance(tol, period)
    goal = Goal(period, tol, need, not base.cycle.steady, fixed_system.floor())

    def solve(first_checks: Any, lower: Any) -> tuple[Any, Any]:
        cycle = _corrected(fixed, 1 - lower)
        operator = Monodromy.build(fixed_system, cycle, fixed.scale, lower, tol, sizes.mesh)
        operator = operator if differentiable else operator.balanced()
        *results, steps = _solve_families(operator, goal, sizes, first_checks, at_once, lower)
        return steps, tuple(results)

    # The second operator is worse in every respect, and its iteration starts elsewhere, so the
    # difference bounds the first's error.
    first_checks = first_check * jnp.ones(len(symmetry.computed), int)
    steps, (both, vectors, sketches, converged) = lax.scan(solve, first_checks, np.arange(2))
    main, check = (Candidates(*(part[i] for part in both)) for i in range(2))
    # The first operator's own defect is only of the order of its other errors, hence the margin.
    defect = jnp.maximum(3 * main.defect, check.defect).max()
    judge = functools.partial(ranking.judge, defect=defect, goal=goal)
    errors, listed, bound, negligible = jax.vmap(judge)(main, check)

    doubled: Any = np.False_
    if goal.has_trivial and sizes.block == 1:
        doubled = ranking.is_doubled(sketches[:, 0], main.everything[0], goal, symmetry.phases)

    delays = fixed_system.delays()
    faults = [
        (RESULTS.invalid_delay, ~jnp.all(delays >= 0)),
        (RESULTS.delay_too_long, jnp.any(delays > sizes.mesh.history / sizes.mesh.cells * period)),
        (RESULTS.spectrum_unresolved, fixed.rate * period > RADIANS_PER_CELL * sizes.mesh.cells),
        (RESULTS.spectrum_unresolved, doubled | ~jnp.all(listed[..., 0] | negligible)),
    ]
    code = first_fault(faults)

    raw = ranking.exponents_of(main.values, period, symmetry.phases)
    values = jnp.where(listed, main.values, 0)
    if differentiable:
        cycle = _corrected(fixed._replace(cycle=base.cycle), 1.0)
        operator = Monodromy.build(system, cycle, fixed.scale, 0, tol, sizes.mesh)
        values = _with_derivatives(operator, sizes, values, vectors[0], steps)
        period = cycle.period
    exponents = ranking.exponents_of(jnp.where(listed, values, 1), period, symmetry.phases)
    exponents = jnp.where(listed, exponents, jnp.where(negligible, -jnp.inf, jnp.nan)[..., None])
    if differentiable:
        exponents = trusted(
            exponents, (listed | negligible[..., None]) & (code == RESULTS.successful)
        )
    return Exponents(
        symmetry.by_mode(exponents),
        symmetry.by_mode(jnp.where(errors == jnp.inf, -jnp.inf, raw)),
        symmetry.by_mode(errors),
        symmetry.by_mode(bound),
        main.defect[0] * symmetry.phases / goal.period,
        converged.all(),
        doubled,
        steps,
        code,
        vectors[0] if with_vectors else None,
    )
