"""The rightmost exponents of every mode: the largest eigenvalues of the monodromy operator.

    M v = exp(lambda T) v

They are computed twice, and the difference is the error. The *main* operator is linearised about
the solution plus its Newton correction. The *check* operator is linearised about the solution as it
is, and has polynomials of one degree less.

One small program linearises the model. The rest takes only its arrays: in NumPy if the system is
small (`direct`) or large and sparse (`implicit`), so that nothing more compiles, and otherwise as a
program that serves any model (`staged`).
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import cast

import jax
import numpy as np

from ..._discretisation import chain_rule, components
from ..._discretisation.basis import Fourier
from ..._discretisation.equations import Variational
from ..._discretisation.jumps import lifted, linearise_modes
from ..._discretisation.point import Point
from ..._model.system import AS_GIVEN, DelaySystem, ParameterSetting
from ..._newton.solution import Approximation
from ..._numerics.arrays import (
    Flag,
    Integer,
    NDArray,
    Scalar,
    backend,
    is_traced,
    is_transformed,
    to_host,
)
from ..._numerics.compile import compiled
from ..._numerics.derivatives import frozen, trusted
from ..._numerics.one_thread import in_turn
from ..._reporting.status import RESULTS, first_fault
from ..essential import essential_bound
from ..exponents import RADIANS_PER_CELL, Exponents, Sizes, SpectrumRequest
from ..feedback import feedback_only
from . import direct, implicit, ranking, staged
from .operator import Mesh
from .ranking import Candidates, Criterion, Iterations

_SAMPLES_PER_CELL = 16  # of forced coefficients, so that their harmonics err as little as cells
_CHECK_COARSENING = 6  # the check equation has this many times fewer samples of forced coefficients


def coefficient_samples(solution: Approximation, sizes: Sizes) -> int:
    """Return the number of times in a period at which the Jacobians A and B are sampled.

    Forcing gives A and B harmonics that the orbit need not have, so the samples follow the mesh.
    """
    of_orbit = solution.correction.basis.size
    if not solution.point.frame.cycles:
        return of_orbit
    return max(of_orbit, _SAMPLES_PER_CELL * sizes.mesh.cells)


def _corrected(solution: Approximation, samples: int, share: Scalar) -> Point:
    """Add a share of its profile's correction to the solution, and all of its scalars' correction.

    An orbit comes back with so many `samples`.
    """
    correction = frozen(solution.correction)
    point = solution.point + correction.like(share * correction.samples, correction.scalars)
    return point if point.is_steady else point.sized_as(Fourier(samples))


def _over_corrected_period(equation: Variational, solution: Approximation) -> Variational:
    """Set the time over which the operator advances to the solution's corrected time scale."""
    change = frozen(solution.correction.log_period)
    factor = backend(change).exp(change)
    return dataclasses.replace(equation, time_unit=solution.time_scale * factor)


@compiled
def _compiled_equation(
    system: DelaySystem, solution: Approximation, samples: int, share: Scalar = 1.0
) -> Variational:
    """Linearise about the solution plus a share of its correction."""
    equation = linearise_modes(system, _corrected(solution, samples, share))
    return _over_corrected_period(equation, solution)


def _equations_on_host(
    system: DelaySystem,
    solution: Approximation,
    samples: int,
    shares: Sequence[float],
    setting: ParameterSetting,
) -> list[Variational] | None:
    """Linearise in NumPy about the solution plus each share of its correction.

    The result is `None` if the model's pointwise programs do not suffice for that.
    """
    unreduced = system.unreduced()
    if solution.point.frame.cycles or not chain_rule.applies(unreduced, solution.correction):
        return None
    if is_traced(solution):
        return None
    solution = to_host(solution)
    points = [lifted(system, _corrected(solution, samples, share)) for share in shares]
    evaluations = chain_rule.evaluate(unreduced, points, setting)
    return [_over_corrected_period(evaluation.variational, solution) for evaluation in evaluations]


def improved_equation(
    system: DelaySystem, solution: Approximation, samples: int, setting: ParameterSetting = AS_GIVEN
) -> Variational:
    """Return the main equation: that about the corrected solution, over the corrected period."""
    if on_host := _equations_on_host(system, solution, samples, [1.0], setting):
        return on_host[0]
    return _compiled_equation(system.at_parameters(*setting), solution, samples)


def _stacked(pair: Sequence[Variational]) -> Variational:
    return jax.tree.map(lambda *leaves: backend(*leaves).asarray(leaves), *pair)


def _main_of(stacked: Variational) -> Variational:
    return jax.tree.map(lambda leaf: leaf[0], stacked)


@compiled
def _compiled_pair(system: DelaySystem, solution: Approximation, samples: int) -> Variational:
    """Return the main and the check equation, stacked, from one program."""
    linearise = functools.partial(_compiled_equation, system, solution)
    if not solution.point.frame.cycles:
        shares = np.array([1.0, 0.0])
        return jax.vmap(functools.partial(linearise, samples))(shares)
    # Where a coefficient jumps, errors fall slowly, so the check must be much the coarser.
    check_samples = max(samples // _CHECK_COARSENING, solution.point.basis.size)
    check = linearise(check_samples, 0.0)
    return _stacked([linearise(samples), check.resampled(samples)])


def _both_equations(
    system: DelaySystem, solution: Approximation, samples: int, setting: ParameterSetting
) -> Variational:
    """Return the main and the check equation, stacked, and computed in NumPy if they can be."""
    shares = [1.0] if solution.point.is_steady else [1.0, 0.0]  # a steady state has no correction
    if on_host := _equations_on_host(system, solution, samples, shares, setting):
        return _stacked([on_host[0], on_host[-1]])
    return _compiled_pair(system.at_parameters(*setting), solution, samples)


def sparse_equations(
    system: DelaySystem, solution: Approximation, sizes: Sizes
) -> list[Variational]:
    """Return the main and the check equation, each with a node for every scalar component."""
    samples = coefficient_samples(solution, sizes)
    points = [_corrected(solution, samples, share) for share in (1, 0)]
    equations = components.linearise(system, points)
    return [_over_corrected_period(equation, solution) for equation in equations]


def _sparse_exponents(
    system: DelaySystem, solution: Approximation, sizes: Sizes, request: SpectrumRequest
) -> Exponents:
    """Find the exponents of a large, sparse system, with a sparse LU for each cell."""
    pair = sparse_equations(system, solution, sizes)
    equations = _stacked(pair)
    if not request.with_vectors:
        equations = feedback_only(equations, pair[0].graph)
    with np.errstate(all="ignore"):
        return _exponents(
            implicit.iterate,
            equations,
            differentiable=None,
            scale=np.tile(solution.scale, system.graph.nodes),
            rate=solution.rate,
            trivial=solution.point.trivial_exponents,
            sizes=sizes,
            request=request,
        )


def solve_exponents(
    system: DelaySystem,
    solution: Approximation,
    sizes: Sizes,
    request: SpectrumRequest,
    setting: ParameterSetting = AS_GIVEN,
) -> Exponents:
    """Find the exponents at fixed sizes. A failure is a code in the result, never an exception."""
    if components.applies(system) and not (request.differentiable or is_transformed(solution)):
        return _sparse_exponents(system.at_parameters(*setting), to_host(solution), sizes, request)
    graph = system.unreduced().graph
    samples = coefficient_samples(solution, sizes)
    differentiable = None
    if request.differentiable:
        # Derivatives pass through this copy of the main equation, and not through the iteration.
        differentiable = feedback_only(improved_equation(system, solution, samples, setting), graph)
        system, solution = frozen((system, solution))
    equations = _both_equations(system, solution, samples, setting)
    # Edges on no loop change the eigenvectors but no exponent, so they are dropped unless the
    # vectors matter. An orbit's are its eigenfunctions; a steady state's only start the polish.
    if solution.point.is_steady or not request.with_vectors:
        equations = feedback_only(equations, graph)
    trivial = solution.point.trivial_exponents
    arguments = differentiable, solution.scale, solution.rate, trivial, sizes, request
    if differentiable is None and not is_transformed(equations.instant, request.tol):
        equations = to_host(equations)
        if direct.suits(_main_of(equations), sizes.mesh):
            with np.errstate(all="ignore"):
                return _direct_exponents(direct.iterate, equations, *to_host(arguments))
    return _compiled_exponents(staged.iterate, equations, *arguments)


def _status(
    equation: Variational, mesh: Mesh, rate: Scalar, misses_forcing: Flag, is_unresolved: Flag
) -> Integer:
    """Return the code of the first reason to distrust the exponents, or else that of success."""
    past = equation.past
    period = equation.time_unit
    spare_cells = 1 if past.slopes else 0  # a derivative reads the cell before too
    longest_delay = (mesh.history - spare_cells) / mesh.cells * period
    faults = [
        (RESULTS.invalid_delay, ~cast(NDArray, past.is_causal())),
        (RESULTS.delay_too_long, past.span() > longest_delay),
        (RESULTS.spectrum_unresolved, rate * period > RADIANS_PER_CELL * mesh.cells),
        (RESULTS.spectrum_unresolved, misses_forcing),
        (RESULTS.spectrum_unresolved, is_unresolved),
    ]
    return first_fault(faults)


def _exponents(
    iterate: Callable[[Variational, NDArray, Criterion, Sizes, SpectrumRequest], Iterations],
    equations: Variational,
    differentiable: Variational | None,
    scale: NDArray,
    rate: Scalar,
    trivial: int,
    sizes: Sizes,
    request: SpectrumRequest,
) -> Exponents:
    """Run Arnoldi's method on both operators, and turn their eigenvalues into exponents.

    Args:
        iterate: Arnoldi's method on one form of the operator.
        equations: The main and the check equation, stacked.
        differentiable: The main equation with its derivatives, if the exponents are to have any.
        scale: The typical size of each component.
        rate: The fastest rate at which a perturbation may turn, which the cells must resolve.
        trivial: The number of exponents that are zero by symmetry, and so are left out.
        sizes: The mesh and the size of the Krylov basis.
        request: The tolerance, and which exponents must meet it.
    """
    equation = _main_of(equations)
    symmetry = equation.graph.symmetry
    phases = symmetry.phases
    period = equation.time_unit
    xp = backend(period, scale)
    essential = essential_bound(equation, scale)
    floor = xp.maximum(equation.least_exponent, essential)
    criterion = Criterion(
        period=period,
        tol=request.tol,
        need=request.need,
        trivial=trivial,
        floor=floor,
        margin=request.margin,
    )

    # The check operator is worse in every respect, and its iteration starts elsewhere, so the
    # difference bounds the main operator's error.
    iterations = iterate(equations, scale, criterion, sizes, request)
    main = Candidates(*(field[0] for field in iterations.candidates))
    check = Candidates(*(field[1] for field in iterations.candidates))
    defect = xp.maximum(criterion.thresholds.defect_margin * main.defect, check.defect).max()
    unseen = equation.unseen_rate(scale)  # the effect of any forcing that falls between the samples
    assessment = ranking.assess(main, check, defect + unseen * period, criterion)
    errors, listed, bound, negligible = assessment

    doubled: Flag = np.False_
    if trivial and sizes.block == 1:
        vectors = iterations.trivial_vectors[:, 0]
        doubled = ranking.is_doubled(vectors, main.all_values[0], criterion, phases)
    lacks_leading = ~xp.all(listed[..., 0] | negligible)
    code = _status(equation, sizes.mesh, rate, unseen > request.tol, doubled | lacks_leading)

    raw = ranking.exponents_of(main.values, period, phases)
    values = xp.where(listed, main.values, 0)
    if differentiable is not None:
        values = staged.with_derivatives(
            differentiable, scale, criterion, sizes, values, iterations
        )
        period = differentiable.time_unit
    exponents = ranking.exponents_of(xp.where(listed, values, 1), period, phases)
    unlisted = xp.where(negligible, -np.inf, np.nan)[..., None]
    exponents = xp.where(listed, exponents, unlisted)
    if differentiable is not None:
        is_known = listed | negligible[..., None]
        exponents = trusted(exponents, is_known & (code == RESULTS.successful))

    main_vectors = None
    if request.with_vectors and iterations.vectors is not None:
        main_vectors = iterations.vectors[0]
    return Exponents(
        values=symmetry.by_mode(exponents),
        raw=symmetry.by_mode(xp.where(errors == np.inf, -np.inf, raw)),
        errors=symmetry.by_mode(errors),
        bound=xp.maximum(symmetry.by_mode(bound), essential),
        code=code,
        defect=main.defect[0] * phases / criterion.period,
        converged=iterations.converged.all(),
        doubled=doubled,
        steps=iterations.steps[1],  # those of the check, which takes no fewer than the main one
        vectors=main_vectors,
        essential=essential,
        unseen=unseen,
    )


_compiled_exponents = compiled(_exponents)
_direct_exponents = in_turn(_exponents)
