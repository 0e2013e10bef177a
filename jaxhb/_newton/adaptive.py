"""The one place that adds harmonics, or warps time so that fewer will do.

The error of an analytic orbit falls like exp(-c M) with the number M of harmonics, so an error e
suggests M log(tol) / log(e) of them. Source: Boyd, Chebyshev and Fourier Spectral Methods (2001).

A warp spaces the samples unequally in time. A pinch is a warp that crowds them at breaks, where the
forcing switches. A `Job` is a generator that yields its steps, so that a sweep can batch them.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from .._discretisation import components
from .._discretisation.basis import Basis, Fourier
from .._discretisation.covers import hidden_cover, traversed_once
from .._discretisation.kinks import is_out_of_reach
from .._discretisation.point import Point
from .._discretisation.resolution import (
    RESOLVING,
    VISIBLE,
    best_warped,
    economical,
    even_basis,
    pinched,
)
from .._model.system import DelaySystem
from .._numerics.arrays import NDArray
from .._numerics.jobs import Call, Job, Program, run_alone
from .._reporting.status import RESULTS
from .evaluators import solves_batches_on_host
from .linear import is_dense
from .memory import bytes_needed, check_size, finer_basis, next_basis
from .newton import MAX_FACTORISATIONS
from .problem import Family
from .solution import Approximation, Solution
from .step import Trial, step

Solved = TypeVar("Solved", bound=Solution)

# A period is about so many times more accurate than its profile.
PROFILE_OF_PERIOD = 50
# The algebra of a steady state with so many components outweighs Python's cost for one point.
_MANY_COMPONENTS = 32
# With more components than this, harmonics are dear, so the profile gets some slack.
_FEW_COMPONENTS = 20
# The profile's error may then be so many times `tol`.
_PROFILE_SLACK = 10.0
# A guess that is a solution in another basis is allowed so many factorisations.
_FEW_FACTORISATIONS = 5
# A guess is unresolved if its visible harmonics fill more than this share of its basis.
_CROWDED = 0.8
# Harmonics below this share of the strongest are rounding error.
_ROUNDING = 1e-14


class Accuracy(NamedTuple):
    """An accuracy holds the errors at which refinement aims, and the means that it may use."""

    error: float  # the aim for `Solution.error`
    profile_error: float  # the aim for `Solution.profile_error`
    most_harmonics: float = math.inf
    few_harmonics: int = 0  # up to here the harmonics at least double, since every size compiles
    may_warp: bool = True
    may_pinch: bool = True
    most_growth: float = 2.7  # One refinement multiplies the harmonics by at most this.

    @classmethod
    def of(cls, family: Family) -> "Accuracy":
        """Return the accuracy that a family's `tol` asks of a single orbit."""
        slack = 1 if math.prod(family.system.shape) <= _FEW_COMPONENTS else _PROFILE_SLACK
        return cls(family.tol, slack * family.tol)


class TrimmingThresholds(NamedTuple):
    """The thresholds say when a solution is worth solving again with fewer harmonics."""

    few_harmonics: int = 67  # Up to so many harmonics, a surplus costs less than another solve.
    # Trimming is worth a solve only if it divides the harmonics by at least this.
    least_gain: float = 2.5
    # A trimmed profile is kept so many times more accurate than asked, as exponents amplify its
    # error.
    margin: float = 100


_DEFAULT_TRIMMING = TrimmingThresholds()


def is_truncated(family: Family, solution: Solution) -> bool:
    """Tell whether more harmonics could lower a solution's error.

    They cannot if the upper half of them is only noise. Beside a bifurcation, for example,
    rounding sets the error.
    """
    is_forced = bool(solution.point.frame.cycles)
    if family.constraint and is_forced:
        return True  # forcing gives an eigenfunction harmonics that the orbit need not have
    if solution.unseen_error > solution.profile_error / 2:
        return True  # the profile has no trace of a pulse that its samples miss
    sizes = solution.point.harmonic_sizes
    noise = _ROUNDING * (sizes.max(axis=(0, 2)) + solution.scale)
    if is_forced:  # only the doubled samples may have met a pulse
        sizes = sizes + solution.correction.harmonic_sizes[..., -1:]
    upper_half = sizes[..., sizes.shape[-1] // 2 :]
    return bool(np.any(upper_half.max(axis=(0, 2)) > noise))


def _step_bytes(family: Family, basis: Basis) -> float:
    return bytes_needed(family.system, basis)


def is_sparse(family: Family) -> bool:
    """Tell whether a family is solved by sparse algebra, one point at a time and on the host."""
    return components.applies(family.system)


def _is_large_steady_state(family: Family, basis: Basis) -> bool:
    """Tell whether these are large steady states, which NumPy solves densely but not in a batch."""
    shape = family.system.shape
    is_large = basis.size == 1 and math.prod(shape) >= _MANY_COMPONENTS
    is_dense_alone = is_dense((*shape, 1)) and not solves_batches_on_host(family, basis)
    return is_large and is_dense_alone and family.system.layout.is_plain


def _always(*_: object) -> bool:
    return True


def step_program(like: Point, function: Callable = step) -> Program:
    """Describe the program that steps share if their profiles are sampled as that of `like` is."""
    return Program(
        function,
        like.basis,
        bytes_needed=_step_bytes,
        suits_host=None if like.warp else solves_batches_on_host,
        takes_rows_alone=is_sparse,
        has_large_rows=_always if like.warp else _is_large_steady_state,
    )


def attempts(
    family: Family, trials: list[Trial], basis: Basis, function: Callable = step
) -> Job[Iterable[Solved]]:
    """Take several steps from one origin in this basis, as a job.

    `function` is `step`, or a function like it that adds to its result.
    """
    check_size(family.system, basis)
    origin = trials[0].origin
    if origin.basis != basis or origin.warp:  # a batch has one shape
        trials = [trial.onto(origin.on(basis)) for trial in trials]
    return (yield Call(step_program(trials[0].origin, function), trials))


def attempt(family: Family, trial: Trial, basis: Basis, function: Callable = step) -> Job[Solved]:
    """Take one step in this basis, as a job."""
    solution: Solved
    [solution] = yield from attempts(family, [trial], basis, function)
    return solution


def _wanted_harmonics(harmonics: int, error: float, accuracy: Accuracy) -> float:
    """Predict how many harmonics reach the accuracy, if so many have given this error."""
    growth = math.log(accuracy.error) / math.log(error) if error < RESOLVING else 2
    wanted = min(growth, accuracy.most_growth) * harmonics
    return max(wanted, min(2 * harmonics, accuracy.few_harmonics))


def _finer_guess(
    system: DelaySystem, solution: Solution, wanted: float, accuracy: Accuracy, is_warp_stale: bool
) -> Point | None:
    """Resample a solution with about the `wanted` harmonics, or with a new warp.

    If the warp is stale, a new one may be all that the solution lacks, so the harmonics need not
    grow. The result is `None` if there is no finer way to hold the profile.
    """
    point = solution.point
    larger = finer_basis(system, point.basis, wanted, accuracy.most_harmonics)
    # The correction takes the ripple of truncation out of the profile, whose shape is then clearer.
    corrected = point + solution.correction.like(solution.correction.samples)
    profile_aim = min(accuracy.profile_error, PROFILE_OF_PERIOD * accuracy.error)
    least_harmonics = point.basis.harmonics if is_warp_stale else point.basis.harmonics + 1

    if point.is_pinched:
        if accuracy.may_pinch:
            return pinched(system, corrected, least_harmonics)
        even_point = corrected.warped(None, even_basis(point))
        return economical(system, even_point, even_point.basis, profile_aim)

    if point.warp:
        if rewarped := best_warped(system, corrected, profile_aim, least_harmonics):
            return rewarped
        # No warp is possible with so many harmonics, so the samples become equally spaced.
        even_harmonics = even_basis(point).harmonics
        larger = finer_basis(system, point.basis, even_harmonics, accuracy.most_harmonics)
        return corrected.warped(None, larger) if larger else None

    if accuracy.may_warp:
        pinched_guess = pinched(system, corrected) if accuracy.may_pinch else None
        if pinched_guess:
            return pinched_guess
        # A warp is judged against the basis that would otherwise be needed, even if none fits.
        unwarped_basis = larger or Fourier.of(math.ceil(wanted))
        cheapest = economical(system, corrected, unwarped_basis, profile_aim)
        if cheapest.warp:
            return cheapest
    return point.on(larger) if larger else None


def refine(
    family: Family, trial: Trial, solution: Solved, accuracy: Accuracy, function: Callable = step
) -> Job[Solved]:
    """Solve a trial again in finer bases, until its solution is accurate or no more can help."""
    # A warp counts as stale until it has been fitted again here, to a solution that was warped.
    is_warp_stale = True
    while solution.found:
        point = solution.point
        # The profile's error is rescaled so that both errors have the same aim.
        profile_error = solution.profile_error * accuracy.error / accuracy.profile_error
        error = float(np.maximum(solution.error, profile_error))
        if error <= accuracy.error or not is_truncated(family, solution):
            break

        wanted = _wanted_harmonics(point.basis.harmonics, error, accuracy)
        system = family.at(point.parameter_values)
        guess = _finer_guess(system, solution, wanted, accuracy, is_warp_stale)
        if guess is None:
            break
        if solution.error <= accuracy.error and not guess.warp:  # only the profile falls short
            gain = error / accuracy.error
            if is_out_of_reach(system, point, solution.correction, solution.scale, gain):
                break
        if point.warp and not guess.warp:  # a warp that was given up is not tried again
            accuracy = accuracy._replace(may_warp=False)

        finer: Solved = yield from attempt(family, trial.restarted(guess), guess.basis, function)
        if not finer.found and guess.warp:
            # A poor solution gives a poor warp, so the old sampling is refined instead.
            larger = next_basis(family.system, point)
            if larger:
                finer = yield from attempt(family, trial.restarted(point), larger, function)
        if not finer.found and solution.code == RESULTS.successful:
            break
        solution = finer
        is_warp_stale = not point.warp

    if accuracy.may_pinch and solution.point.is_pinched and solution.code != RESULTS.successful:
        # A front or a narrow bell between the breaks may matter more than they do.
        without_pinch = accuracy._replace(may_pinch=False)
        unpinched = yield from refine(family, trial, solution, without_pinch, function)
        if unpinched.found and unpinched.error < solution.error:
            return unpinched
    return solution


def correct(
    family: Family,
    guess: Point,
    basis: Basis,
    scale: NDArray | None = None,
    factorisations: int = MAX_FACTORISATIONS,
) -> Solution:
    """Find the solution near a guess, in this basis. `scale` is that of a solution nearby."""
    trial = Trial.at(guess, scale, factorisations)
    solution: Solution = run_alone(attempt(family, trial, basis), family)
    if solution.found or scale is not None or not np.isfinite(solution.scale).all():
        return solution
    # Only the Jacobian can tell that a component is mere rounding error, and so has no phase.
    # Given its scale, such a component drops out of the phase condition.
    is_noise = guess.extent < VISIBLE * solution.scale
    if is_noise.any():
        return correct(family, guess, basis, is_noise * solution.scale, factorisations)
    return solution


def one_size_finer(family: Family, solution: Approximation) -> Solution | None:
    """Solve again in the next finer basis, or return `None` if there is none or the solve fails.

    Some quantities need more harmonics than the orbit does, as exponents often do.
    """
    larger = next_basis(family.system, solution.point)
    if larger is None:
        return None
    finer = correct(family, solution.point, larger, solution.scale, _FEW_FACTORISATIONS)
    return finer if finer.found else None


def trimmed(
    family: Family, solution: Solution, thresholds: TrimmingThresholds = _DEFAULT_TRIMMING
) -> Solution:
    """Solve again with far fewer harmonics if those suffice, or else keep the solution.

    Noise in a guess can suggest far too many harmonics, which every later use would pay for.
    """
    point = solution.point
    accuracy = Accuracy.of(family)
    has_few_harmonics = point.basis.harmonics <= thresholds.few_harmonics
    if solution.code != RESULTS.successful or point.warp or has_few_harmonics:
        return solution
    basis = Fourier.at_least(point.harmonics_needed(accuracy.profile_error / thresholds.margin))
    if thresholds.least_gain * basis.harmonics > point.basis.harmonics:
        return solution
    coarser = correct(family, point.on(basis), basis, solution.scale, _FEW_FACTORISATIONS)
    if coarser.code != RESULTS.successful or coarser.profile_error > accuracy.profile_error:
        return solution
    return coarser


def _first_solution(
    family: Family, guess: Point, basis: Basis, scale: NDArray | None, factorisations: int
) -> Solution:
    """Correct a guess. If Newton's method fails, try once more with a pinch or a finer basis."""
    solution = correct(family, guess, basis, scale, factorisations)
    if solution.code not in (RESULTS.newton_failed, RESULTS.not_finite):
        return solution
    if not guess.is_pinched:
        pinched_guess = pinched(family.at(guess.parameter_values), guess)
        if pinched_guess:
            return correct(family, pinched_guess, pinched_guess.basis, scale, factorisations)
    if guess.harmonics_needed(VISIBLE) > _CROWDED * basis.harmonics:
        larger = next_basis(family.system, guess.on(basis))
        if larger:
            return correct(family, guess, larger, scale, factorisations)
    return solution


def solve(
    family: Family,
    guess: Point,
    basis: Basis,
    scale: NDArray | None = None,
    factorisations: int = MAX_FACTORISATIONS,
) -> Solution:
    """Find the orbit near a guess, traversed once, with as many more harmonics as `tol` needs."""
    solution = _first_solution(family, guess, basis, scale, factorisations)
    job = refine(family, Trial.at(solution.point, solution.scale), solution, Accuracy.of(family))
    solution = run_alone(job, family)
    # A warp hides from Newton's method that the profile runs round its orbit several times.
    cover = hidden_cover(solution.point, solution.scale) if solution.found else 1
    if cover > 1:
        solution = dataclasses.replace(solution, code=np.int64(RESULTS.multiple_cover), cover=cover)
    # Traversed once, an orbit whose nodes are out of phase would have another symmetry.
    if solution.code != RESULTS.multiple_cover or family.system.symmetry.phases > 1:
        return solution
    guess = traversed_once(solution.point, solution.time_scale, int(solution.cover))
    guess = economical(family.system, guess, Fourier.at_least(guess.basis.harmonics), family.tol)
    return solve(family, guess, guess.basis, solution.scale)
