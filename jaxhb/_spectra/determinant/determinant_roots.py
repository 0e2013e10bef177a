"""Floquet exponents as the roots of the determinant E_q, with no use of the monodromy operator.

The roots in the strip |Im lambda T| <= pi are counted and located with few harmonics. They
are then polished with more and more, in the orbit and in E_q alike, until they stop moving.
Roots, and all lengths in their plane, are values of lambda T.

Source: Coombes and Meijer.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._discretisation.basis import Fourier
from ..._discretisation.equations import Variational
from ..._discretisation.jumps import linearise_modes
from ..._model.system import DelaySystem
from ..._newton import adaptive, memory
from ..._newton.problem import Family
from ..._newton.solution import Approximation
from ..._numerics.arrays import NDArray, to_host
from ..._reporting.status import RESULTS
from ..._runtime.machine import memory_limit
from ..essential import essential_bound
from ..exponents import Exponents
from ..monodromy.ranking import NEGLIGIBLE
from . import contour
from .contour import Search, Value
from .table import Roots, in_strip, tabulate
from .values import log_determinants, log_hill_factor, matrix_bytes


class DeterminantMethod(NamedTuple):
    """A `DeterminantMethod` holds the settings for counting and refining Floquet exponents."""

    # The strip is widened by this, since negative multipliers lie on its edges.
    strip_margin: float = 0.137
    # This is the left of the first box, if no delay is longer than the period.
    first_line: float = 0.61
    spacing: float = 0.7  # The first points on an edge lie this far apart, in the same case.
    # This far right of an essential spectrum, roots can still be counted.
    essential_gap: float = 0.1
    # The first points of Muller's method have this spread about a known root.
    polish_spread: float = 1e-4
    most_move: float = 0.1  # Roots that move further with more harmonics are counted again.

    # Roots are counted on at least so many samples, unless the orbit itself has few.
    fewest_samples: int = 61
    growth: float = 1.3  # The harmonics grow by this factor from one estimate to the next.
    most_unknowns: int = 4000  # A determinant has at most so many unknowns, and then takes seconds.
    orbit_tol: float = 1e-9  # The orbit is solved again in a larger basis with this tolerance.


_DEFAULT_METHOD = DeterminantMethod()


def _run_together(equation: Variational, searches: Mapping[int, Search[Value]]) -> dict[int, Value]:
    """Run one search for each mode to its end, and evaluate the points of all in shared batches."""
    period = float(equation.time_unit)
    slopes = equation.basis.frequencies
    damping = -period * np.asarray(equation.instant).mean(-1).diagonal(axis1=1, axis2=2).ravel()
    results: dict[int, Value] = {}
    answers: dict = dict.fromkeys(searches)  # sending None starts a generator
    while True:
        asked = {}
        for mode, answer in answers.items():
            try:
                with np.errstate(all="ignore"):
                    asked[mode] = searches[mode].send(answer)
            except StopIteration as end:
                results[mode] = end.value
        if not asked:
            return results
        counts = [len(points) for points in asked.values()]
        points = np.concatenate(list(asked.values()))
        modes = np.repeat(list(asked), counts)
        logs = log_determinants(equation, modes, points / period, len(searches))
        logs += log_hill_factor(points, damping, slopes)
        answers = dict(zip(asked, np.split(logs, np.cumsum(counts)[:-1]), strict=True))


def _largest_norms(coefficients: NDArray) -> np.ndarray:
    """Return the largest norm over the samples, for each of some periodic matrices."""
    return np.linalg.norm(coefficients, axis=(1, 2)).max(axis=-1)


def _right_of_all_roots(equation: Variational, floor: float, method: DeterminantMethod) -> float:
    """Return a real part that no root exceeds, from the norms of the equation's coefficients."""
    instant = _largest_norms(equation.instant)
    delayed = _largest_norms(equation.by_term(equation.delayed))
    inner = 1 if equation.inner is None else _largest_norms(equation.inner)
    rate = instant.max() + (delayed * inner * equation.past.gains()).sum()
    growth = float(equation.time_unit) * rate
    return 2 * method.first_line + max(floor, 0) + growth * float(equation.echo())


def _count_and_locate(
    equation: Variational, count: int, floor: float, method: DeterminantMethod
) -> Search[Roots]:
    """Search one mode for its `count` rightmost roots, going no further left than `floor`."""
    right = _right_of_all_roots(equation, floor, method)
    # The determinant turns the faster, the more periods the longest delay spans.
    spacing = method.spacing / max(1, float(equation.past.longest()) / float(equation.time_unit))
    strip = contour.Strip(-np.pi - method.strip_margin, np.pi + method.strip_margin, spacing)
    first_line = method.first_line * spacing / method.spacing + max(floor, 0)
    depth = -math.log(NEGLIGIBLE)

    def missing(zeros: list[complex]) -> int:
        # A root near an edge of the strip may yet move across it, either way.
        shifts = method.most_move, -method.most_move
        return count - min(in_strip(np.array(zeros), shift).sum() for shift in shifts)

    roots, line = yield from contour.rightmost_zeros(
        strip, right, first_line, depth, floor, missing
    )
    return Roots(np.array(roots, complex), line)


def _polish(guesses: Roots, method: DeterminantMethod) -> Search[Roots]:
    """Polish each root of one mode in turn, with all the others divided out."""
    roots = guesses.values.copy()
    for index, guess in enumerate(guesses.values):
        others = np.delete(roots, index)
        others = others[np.isfinite(others)]
        roots[index] = yield from contour.polish(guess, method.polish_spread, list(others))
    return Roots(roots, guesses.line)


def _coarse_sizes(samples: int, method: DeterminantMethod) -> list[int]:
    """Return the odd numbers of samples, fewer than the equation's own, on which to count roots."""
    fewest = max(samples // 3, method.fewest_samples)
    most = 3 * samples // 4
    return sorted({min(size, most) | 1 for size in (fewest, 3 * fewest // 2, most)})


def _two_estimates(
    equation: Variational,
    known: dict[int, Roots],
    counts: dict[int, int],
    floor: float,
    method: DeterminantMethod,
) -> tuple[dict[int, Roots], dict[int, Roots]]:
    """Return the roots of each mode with fewer harmonics, and with all of the equation's.

    The first lacks the modes in which the two are not close. Its roots are those that are `known`
    from a coarser orbit, if any are. Otherwise each mode is searched for so many roots as `counts`
    says. That takes hundreds of determinants, so it uses as few harmonics as it can.
    """
    coarse: dict[int, Roots] = {}
    fine: dict[int, Roots] = {}

    def search_remaining_modes(sampled: Variational) -> dict[int, Roots]:
        searches = {
            mode: _count_and_locate(sampled, count, floor, method)
            for mode, count in counts.items()
            if mode not in fine
        }
        return _run_together(sampled, searches)

    def keep_those_that_hold(guesses: dict[int, Roots]) -> None:
        searches = {mode: _polish(roots, method) for mode, roots in guesses.items()}
        for mode, roots in _run_together(equation, searches).items():
            if (np.abs(roots.values - guesses[mode].values) < method.most_move).all():
                coarse[mode] = guesses[mode]
                fine[mode] = roots

    if known:
        keep_those_that_hold(known)
    else:
        for size in _coarse_sizes(equation.instant.shape[-1], method):
            keep_those_that_hold(search_remaining_modes(equation.resampled(size)))
    return coarse, fine | search_remaining_modes(equation)


def _fits(system: DelaySystem, basis: Fourier, method: DeterminantMethod) -> bool:
    """Tell whether an orbit and its determinants in this basis are within time and memory."""
    unknowns = math.prod(system.unreduced().shape) * basis.size
    needed = max(2 * matrix_bytes(unknowns), memory.bytes_needed(system, basis))
    return unknowns <= method.most_unknowns and needed <= memory_limit()


def _shortfall(exponents: Exponents) -> float:
    """Return the largest error of an exponent that misses the tolerance, or 0 if none does."""
    errors = np.nan_to_num(exponents.errors, nan=1e300, posinf=0)
    return float(errors[np.isnan(exponents.values)].max(initial=0))


def _is_final(exponents: Exponents, previous: Exponents) -> bool:
    """Tell whether all exponents meet the tolerance, or the leading do and the rest stall."""
    shortfall = _shortfall(exponents)
    has_stalled = not shortfall < _shortfall(previous) / 2
    return not shortfall or (has_stalled and bool(exponents.code == RESULTS.successful))


def exponents_by_determinant(
    system: DelaySystem,
    solution: Approximation,
    count: int,
    tol: float,
    method: DeterminantMethod = _DEFAULT_METHOD,
) -> Exponents:
    """Return the `count` rightmost exponents of each mode, as roots of the determinant.

    `tol` is absolute, and the solution's samples must be equally spaced in time.
    """
    symmetry = system.symmetry
    period = float(solution.time_scale)
    family = Family(system=system, tol=method.orbit_tol)
    unknowns = solution.point.samples.size
    if unknowns > method.most_unknowns / method.growth:
        raise ValueError(
            f"This orbit's determinants would have {unknowns} rows, and their roots would take "
            'hours to find. Use method="monodromy".'
        )
    modes = np.arange(symmetry.modes)
    distinct_modes = set(np.minimum(modes, symmetry.conjugate(modes)).tolist())
    trivial = solution.point.trivial_exponents
    counts = {mode: count + trivial if mode == 0 else count for mode in distinct_modes}

    exponents = Exponents.blank(len(modes), count, RESULTS.spectrum_unresolved)
    fine: dict[int, Roots] = {}
    while solution.found:
        equation = to_host(linearise_modes(system, solution.point))
        essential = float(essential_bound(equation, solution.scale))
        past_essential = essential * period + method.essential_gap
        floor = max(float(equation.past.floor()) * period, past_essential)
        scaled = equation.scaled(solution.scale, 1.0)
        coarse, fine = _two_estimates(scaled, fine, counts, floor, method)
        # Forcing that acts between the samples adds an error which the two estimates share.
        unseen = float(equation.unseen_rate(solution.scale))
        if coarse.keys() == distinct_modes and unseen <= tol:
            allowed = (tol - unseen) * period
            estimates = {mode: (coarse[mode], fine[mode]) for mode in distinct_modes}
            previous = exponents
            exponents = tabulate(estimates, symmetry, trivial, count, allowed, floor, period)
            exponents = exponents._replace(errors=exponents.errors + unseen, essential=essential)
            if _is_final(exponents, previous):
                break
        basis = Fourier.of(math.ceil(method.growth * solution.point.basis.harmonics))
        if not _fits(system, basis, method):
            break
        solution = adaptive.correct(family, solution.point, basis, solution.scale)
    return exponents
