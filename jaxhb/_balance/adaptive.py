"""Host-side driving of Newton's method: how many harmonics, and what to do about a failure."""

import math

import jax
import numpy as np

from .._model.checks import check_memory, memory_limit
from .._model.system import DelaySystem
from .._status import RESULTS
from . import fourier
from .equations import Cycle
from .implicit import MAX_FACTORISATIONS
from .linear import memory_needed
from .newton import Estimate, Solution, newton
from .problem import Point, Problem
from .solutions import Base

FOUND = (RESULTS.successful, RESULTS.too_few_harmonics)


def _bytes_needed(system: DelaySystem, harmonics: int) -> float:
    return memory_needed((*system.shape, 2 * harmonics + 1), len(system.wiring.sources))


def check_size(system: DelaySystem, harmonics: int) -> None:
    what = f"An orbit of {math.prod(system.shape)} components with {harmonics} harmonics"
    check_memory(_bytes_needed(system, harmonics), what, "Use fewer harmonics or a looser `tol`.")


def run(problem: Problem, tol: float, factorisations: int = MAX_FACTORISATIONS) -> Solution:
    """`newton`, with its result in NumPy."""
    problem = jax.tree.map(
        lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, problem
    )
    return jax.device_get(newton(problem, tol, np.int64(factorisations)))


def failure(system: DelaySystem, harmonics: int, code: RESULTS) -> Solution:
    """A solution that holds no number that could be mistaken for an answer."""
    point = Point(np.full((*system.shape, 2 * harmonics + 1), np.nan), np.nan, 0.0)
    fine = point.resampled(4 * harmonics + 2 if harmonics else 1)
    estimate = Estimate(fine, np.inf, np.inf, np.ones(system.dim), 0.0, 0.0)
    return Solution(point, point, estimate, np.int64(code), 1, 0.0, 0.0, 0, 0, 0)


def solve_at(
    system: DelaySystem,
    cycle: Cycle,
    harmonics: int,
    tol: float,
    factorisations: int = MAX_FACTORISATIONS,
) -> Solution:
    check_size(system, harmonics)
    start = Cycle(
        fourier.resample(np.asarray(cycle.samples), 2 * harmonics + 1), float(cycle.period)
    )
    return run(Problem.fixed(system, start), tol, factorisations)


def more_harmonics(system: DelaySystem, harmonics: int, wanted: float = 0) -> int | None:
    """The next size that fits in memory, or the first of at least `wanted`; else `None`."""
    larger = [size for size in fourier.HARMONICS if size > harmonics]
    fitting = [size for size in larger if _bytes_needed(system, size) <= memory_limit()]
    return next((size for size in fitting if size >= wanted), fitting[-1] if fitting else None)


def harmonics_for(cycle: Cycle, profile_error: float) -> int:
    """A first guess at the truncation, from how fast the large harmonics decay."""
    rough, fine = (fourier.harmonics_needed(np.asarray(cycle.samples), a) for a in (1e-3, 1e-4))
    # Noise in a guess slows the decay, and hides a fast one.
    per_decade = np.clip(fine - rough, 0.3 * rough, 0.7 * rough)
    return fourier.round_up(rough + per_decade * math.log10(4e-3 / min(profile_error, 0.1)))


def profile_slack(system: DelaySystem) -> float:
    """The profile's error, in units of `tol`. Harmonics are dear in a large system."""
    return 1.0 if math.prod(system.shape) <= 20 else 10.0


def is_truncated(base: Base) -> bool:
    """Whether more harmonics could help. Beside a bifurcation, rounding sets the error."""
    samples = base.cycle.samples
    sizes = np.abs(fourier.coefficients(samples))
    noise = 1e-14 * (sizes.max(axis=(0, 2)) + base.scale)
    return bool(np.any(sizes[..., sizes.shape[-1] // 2 :].max(axis=(0, 2)) > noise))


def refine(system: DelaySystem, solution: Solution, tol: float) -> Solution:
    """Adds harmonics until the period and the profile meet `tol`, or no more can help."""
    while True:
        cycle, estimate = solution.point.cycle, solution.estimate
        harmonics = fourier.harmonics_of(cycle.samples)
        if solution.code == RESULTS.multiple_cover:
            once = fourier.coefficients(cycle.samples)[..., :: int(solution.cover)]
            shorter = Cycle(
                fourier.synthesise(once, 2 * harmonics + 1), cycle.period / solution.cover
            )
            if system.wiring.wave:
                return solution  # traversed once, it is a wave of another number
            solution = solve_at(system, shorter, harmonics, tol)
            continue
        error = max(estimate.error, estimate.profile_error / profile_slack(system))
        if solution.code not in FOUND or error <= tol:
            return solution
        # The error falls geometrically with the harmonics, once they begin to resolve the orbit.
        growth = math.log(tol) / math.log(error) if error < 0.1 else 2
        larger = more_harmonics(system, harmonics, min(growth, 2.7) * harmonics)
        if larger is None or not is_truncated(Base.of(solution)):
            return solution
        finer = solve_at(system, cycle, larger, tol)
        if finer.code not in FOUND and solution.code == RESULTS.successful:
            return solution
        solution = finer


def solve(
    system: DelaySystem,
    cycle: Cycle,
    harmonics: int,
    tol: float,
    factorisations: int = MAX_FACTORISATIONS,
) -> Solution:
    """Starts with so many harmonics and takes as many more as `tol` needs."""
    solution = solve_at(system, cycle, harmonics, tol, factorisations)
    unresolved = fourier.harmonics_needed(np.asarray(cycle.samples), 1e-3) > 0.8 * harmonics
    larger = more_harmonics(system, harmonics)
    if solution.code == RESULTS.newton_failed and unresolved and larger:
        solution = solve_at(system, cycle, larger, tol, factorisations)
    return refine(system, solution, tol)
