"""The one place that solves again in a finer basis, until a solution is accurate.

The error of an analytic orbit falls like exp(-c M) with the number M of harmonics, so an error e
suggests M log(tol) / log(e) of them. Source: Boyd, Chebyshev and Fourier Spectral Methods (2001).

A `Refinement` proposes each basis. A `Job` is a generator that yields its steps, so that a sweep
can batch them.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from .._discretisation import components
from .._discretisation.basis import Basis, Fourier
from .._discretisation.covers import hidden_cover, traversed_once
from .._discretisation.kinks import is_out_of_reach
from .._discretisation.point import Point
from .._discretisation.refinement import Refinement
from .._discretisation.resolution import RESOLVING, VISIBLE, economical, for_second_try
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
    keeps_even: bool = False  # whether equally spaced samples must stay so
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


@dataclasses.dataclass(frozen=True)
class _InOwnBasis:
    """A step function, such as `step`, is made to solve each trial in the basis of its origin.

    The trials of one batch may have different warps, so the batch's common basis is ignored. Unlike
    closures, two instances with the same function are equal, so their steps can share a program.
    """

    function: Callable

    def __call__(self, family: Family, trial: Trial, _: Basis) -> Solution:
        return self.function(family, trial, trial.origin.basis)


def step_program(like: Point, function: Callable = step) -> Program:
    """Describe the program that steps share if their bases have the kind and size of this one's."""
    is_even = like.basis.is_even
    return Program(
        _InOwnBasis(function),
        like.basis.even,
        bytes_needed=_step_bytes,
        suits_host=solves_batches_on_host if is_even else None,
        takes_rows_alone=is_sparse,
        has_large_rows=_is_large_steady_state if is_even else _always,
    )


def attempts(
    family: Family, trials: list[Trial], basis: Basis, function: Callable = step
) -> Job[Iterable[Solved]]:
    """Take several steps from one origin in this basis, as a job.

    `function` is `step`, or a function like it that adds to its result.
    """
    check_size(family.system, basis)
    origin = trials[0].origin
    if origin.basis != basis or not basis.is_even:  # a batch has one shape
        trials = [trial.on(basis) for trial in trials]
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


def refine(
    family: Family, trial: Trial, solution: Solved, accuracy: Accuracy, function: Callable = step
) -> Job[Solved]:
    """Solve a trial again in finer bases, until its solution is accurate or no more can help."""
    refinement = Refinement(
        profile_error=min(accuracy.profile_error, PROFILE_OF_PERIOD * accuracy.error),
        larger=functools.partial(finer_basis, family.system, most=accuracy.most_harmonics),
        may_warp=not accuracy.keeps_even,
    )
    refined_by = functools.partial(_refined, family, trial, accuracy, function)
    solution = yield from refined_by(refinement, solution)
    if solution.code != RESULTS.successful and (other := refinement.after_failure(solution.point)):
        second: Solved = yield from refined_by(other, solution)
        if second.found and second.error < solution.error:
            return second
    return solution


def _refined(
    family: Family,
    trial: Trial,
    accuracy: Accuracy,
    function: Callable,
    refinement: Refinement,
    solution: Solved,
) -> Job[Solved]:
    """Try the guesses of one refinement in turn, and return the last solution."""
    while solution.found:
        point = solution.point
        # The profile's error is rescaled so that both errors have the same aim.
        profile_error = solution.profile_error * accuracy.error / accuracy.profile_error
        error = float(np.maximum(solution.error, profile_error))
        if error <= accuracy.error or not is_truncated(family, solution):
            break

        wanted = _wanted_harmonics(point.basis.harmonics, error, accuracy)
        system = family.at(point.parameter_values)
        guess = refinement.next_guess(system, point, solution.correction, wanted)
        if guess is None:
            break
        if solution.error <= accuracy.error and guess.basis.is_even:  # only the profile falls short
            gain = error / accuracy.error
            if is_out_of_reach(system, point, solution.correction, solution.scale, gain):
                break

        finer: Solved = yield from attempt(family, trial.restarted(guess), guess.basis, function)
        if not finer.found and not guess.basis.is_even:
            # A poor solution places the samples poorly, so the old basis is enlarged instead.
            larger = next_basis(family.system, point)
            if larger:
                finer = yield from attempt(family, trial.restarted(point), larger, function)
        if not finer.found and solution.code == RESULTS.successful:
            break
        solution = finer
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
    if solution.code != RESULTS.successful or has_few_harmonics or not point.basis.is_even:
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
    """Correct a guess. If Newton's method fails, try once more in another basis."""
    solution = correct(family, guess, basis, scale, factorisations)
    if solution.code not in (RESULTS.newton_failed, RESULTS.not_finite):
        return solution
    if second := for_second_try(family.at(guess.parameter_values), guess):
        return correct(family, second, second.basis, scale, factorisations)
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
    # An uneven basis hides from Newton's method that a profile runs round several times.
    cover = hidden_cover(solution.point, solution.scale) if solution.found else 1
    if cover > 1:
        solution = dataclasses.replace(solution, code=np.int64(RESULTS.multiple_cover), cover=cover)
    # Traversed once, an orbit whose nodes are out of phase would have another symmetry.
    if solution.code != RESULTS.multiple_cover or family.system.symmetry.phases > 1:
        return solution
    guess = traversed_once(solution.point, solution.time_scale, int(solution.cover))
    guess = economical(family.system, guess, Fourier.at_least(guess.basis.harmonics), family.tol)
    return solve(family, guess, guess.basis, solution.scale)
