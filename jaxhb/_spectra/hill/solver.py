"""The Floquet exponents of a wave, at a cost for each mode that does not grow with the ring.

The roots mu = lambda T of Hill's determinant are located with few harmonics, and then polished
twice: about the orbit as it is, and about the corrected orbit with more harmonics. The difference
is the error. Modes that fall short are taken again in a further round, with a finer resolution.

A *line* is a value of Re mu. Each mode has one, right of which none of its roots is missing.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from ..._discretisation import resolution
from ..._model.system import DelaySystem
from ..._newton.hints import SizeHints
from ..._newton.solution import Approximation
from ..._numerics.arrays import Scalar, to_host
from ..._reporting.status import RESULTS
from ..determinant.table import Roots, tabulate
from ..exponents import Exponents
from ..monodromy import sizing
from ..monodromy.ordinary import Finer
from ..monodromy.ranking import NEUTRAL
from ..monodromy.refinement import with_small_as_bounds
from ..monodromy.solver import improved_equation
from .operator import HillOperator
from .polish import Polished, PolishTuning, by_newton, separated
from .squares import Resolution, RoughRoots, SearchLimits, Wanted, locate

_SMOOTH_NUMBER = (3 * 5 * 7 * 11) ** 20  # its divisors are the odd sizes with only small factors
_TRIVIAL_MISS = 0.02  # the most by which a trivial root mu may miss zero, even at a fold


class HillMethod(NamedTuple):
    """A `HillMethod` says when Hill's method finds a wave's exponents, and how it refines them.

    Attributes:
        break_even_work: With less `_monodromy_work` than this, that operator is the cheaper.
        usual_unknowns: The size of a node's rough matrix for which that holds. With a larger
            one, Hill's method needs a larger ring to pay.
        may_decline: Whether a wave may be left to the monodromy operator, if that fits in memory.
        rounds: The most times that a mode is searched and polished.
        first_share: The share of the orbit's harmonics with which roots are first located.
        faint_share: Harmonics below this share of a coefficient are not needed to locate them.
        growth: The factor on the harmonics from round to round, and from worse operator to better.
        first_least_gain: The first round leaves out signals that the edges pass with less gain.
        gain_fall: The factor by which that gain falls in each round.
        progress: A round must lower a mode's error by this factor, or the mode gets no other.
        search: The limits on locating roots.
        polish: The thresholds by which those roots are polished.
    """

    break_even_work: float = 30**3
    usual_unknowns: int = 250
    may_decline: bool = True
    rounds: int = 4
    first_share: float = 0.3
    faint_share: float = 1e-3
    growth: float = 1.4
    first_least_gain: float = 0.15
    gain_fall: float = 3
    progress: float = 3
    search: SearchLimits = SearchLimits()
    polish: PolishTuning = PolishTuning()


_DEFAULT_METHOD = HillMethod()


def _monodromy_work(system: DelaySystem) -> int:
    """Return a number to which the cost of the monodromy operator is about proportional."""
    return system.symmetry.phases**2 * system.symmetry.modes


def suits_hill(system: DelaySystem, method: HillMethod = _DEFAULT_METHOD) -> bool:
    """Tell whether this is a wave on a large ring, whose terms are all constant delays."""
    has_subperiods = system.symmetry.phases > 1
    is_large = _monodromy_work(system) >= method.break_even_work
    has_edges = len(system.graph) > system.graph.own
    return has_subperiods and is_large and has_edges and system.layout.is_plain


def _quick_harmonics(least: float) -> int:
    """Return the fewest harmonics, from `least` up, whose FFT is quick."""
    sizes = itertools.count(2 * math.ceil(least) + 1, 2)
    return next(size for size in sizes if _SMOOTH_NUMBER % size == 0) // 2


@dataclasses.dataclass
class _Operators:
    """The worse operator is about an orbit as it is, and the better about the corrected orbit."""

    worse: HillOperator
    better: HillOperator
    harmonics: int  # of the orbit
    period: float
    floor: float  # no root is sought where Re mu is less

    @classmethod
    def of(cls, system: DelaySystem, solution: Approximation) -> "_Operators":
        solution = to_host(solution.evenly(resolution.even_basis(solution.point)))
        uncorrected = dataclasses.replace(solution, correction=0.0 * solution.correction)
        samples = solution.correction.basis.size
        worse = to_host(improved_equation(system, uncorrected, samples))
        better = to_host(improved_equation(system, solution, samples))
        return cls(
            worse=HillOperator.of(worse, solution.scale),
            better=HillOperator.of(better, solution.scale),
            harmonics=solution.point.basis.harmonics,
            period=float(better.time_unit),
            floor=float(better.least_exponent * better.time_unit),
        )

    def rough_harmonics(self, method: HillMethod) -> int:
        """Return the number of harmonics with which the roots are first located."""
        for_orbit = math.ceil(method.first_share * self.harmonics)
        for_coefficients = 2 * self.better.bandwidth(method.faint_share) + 1
        return min(for_orbit, for_coefficients)

    def for_polishing(
        self, located: dict[int, RoughRoots], method: HillMethod, *, is_first_round: bool
    ) -> tuple[HillOperator, HillOperator]:
        """Return the worse and the better operator, with more harmonics than any guess had."""
        of_guesses = [guess.harmonics for rough in located.values() for guess in rough.guesses]
        least = max(self.harmonics, method.growth * max(of_guesses, default=0))
        if not is_first_round:
            least = method.growth * least
        worse = self.worse.with_harmonics(_quick_harmonics(least))
        better = self.better.with_harmonics(_quick_harmonics(method.growth * worse.harmonics))
        return worse, better


def _worth_polishing(rough: RoughRoots, wanted: Wanted, mode: int) -> RoughRoots:
    """Drop the guesses left of those that are wanted, and move the line to the right of them."""
    end = max(rough.end(wanted, mode), rough.line)
    kept = [guess for guess in rough.guesses if guess.value.real + guess.slack / 2 > end]
    return RoughRoots(kept, end)


def _estimates(polished: Polished, line: float, trivial: int) -> tuple[Roots, Roots]:
    """Return the worse and the better estimate of the roots right of a line.

    The table takes `trivial` roots out of these, so zeros stand in if the line has cut those off.
    """
    is_kept = polished.better.real > line
    stand_ins = trivial if line >= 0 else 0
    worse, better, unsettled = (np.pad(column[is_kept], (0, stand_ins)) for column in polished)
    return Roots(worse, line), Roots(better, line, unsettled)


def _polish(
    worse: HillOperator,
    better: HillOperator,
    located: dict[int, RoughRoots],
    trivial: int,
    tol: float,
    tuning: PolishTuning,
) -> tuple[dict[int, tuple[Roots, Roots]], list[int]]:
    """Return two estimates of each mode's roots, and the modes in which a root was lost."""
    guesses = [guess for rough in located.values() for guess in rough.guesses]
    counts = [len(rough.guesses) for rough in located.values()]
    modes = np.repeat(list(located), counts)
    of_all_modes = by_newton(worse, better, modes, guesses, tol, tuning)

    estimates = {}
    lost = []
    start = 0
    for mode, rough in located.items():
        stop = start + len(rough.guesses)
        of_mode = Polished(*(column[start:stop] for column in of_all_modes))
        start = stop
        polished, failed = separated(worse, better, mode, rough.guesses, of_mode, tuning)
        # Only right of every guess that failed is no root missing.
        line = max([rough.line, *(guess.value.real + guess.slack for guess in failed)])
        at_zero = trivial if mode == 0 else 0
        if line < 0 and np.count_nonzero(np.abs(polished.better) < _TRIVIAL_MISS) < at_zero:
            line = np.inf  # a search that misses a known root may miss any
        estimates[mode] = _estimates(polished, line, at_zero)
        if line > rough.line:
            lost.append(mode)
    return estimates, lost


def _table_width(estimates: dict[int, tuple[Roots, Roots]], count: int, past_axis: bool) -> int:
    """Return how many exponents to list for each mode."""
    width = max(count, 2)  # a second column shows whether the leading exponent is repeated
    if past_axis:
        return max(width, *(len(worse.values) for worse, _ in estimates.values()))
    return width


def _shortfalls(exponents: Exponents, period: float) -> np.ndarray:
    """Return each mode's largest error that hides an exponent or leaves its sign in doubt, or 0."""
    errors = exponents.errors
    is_doubtful = (np.abs(exponents.raw.real) <= errors) & (errors * period > 10 * NEUTRAL)
    is_short = (np.isnan(exponents.values) | is_doubtful) & (errors < np.inf)
    return np.where(is_short, errors, 0).max(axis=1)


def _with_status(exponents: Exponents, period: float) -> Exponents:
    """Bound the small multipliers that are unresolved, and say if every mode's leader is known."""
    exponents = with_small_as_bounds(exponents, period)
    is_known = ~np.isnan(exponents.values[:, 0]) & (exponents.bound < np.inf)
    code = RESULTS.successful if is_known.all() else RESULTS.spectrum_unresolved
    return exponents._replace(code=np.int64(code), converged=True)


def _in_rounds(
    system: DelaySystem,
    solution: Approximation,
    operators: _Operators,
    wanted: Wanted,
    count: int,
    tol: float,
    finer: Finer | None,
    method: HillMethod,
) -> Exponents:
    """Locate and polish the roots, in rounds that each take only the modes that fell short.

    A mode that has *lost* a root is searched again, more finely. One whose roots are *inexact* is
    only polished again, about a finer orbit if there is one.
    """
    symmetry = system.symmetry
    distinct_modes = symmetry.modes // 2 + 1  # the others are their conjugates
    search_resolution = Resolution(operators.rough_harmonics(method), method.first_least_gain)
    lost = list(range(distinct_modes))
    inexact: list[int] = []
    located: dict[int, RoughRoots] = {}
    estimates: dict[int, tuple[Roots, Roots]] = {}
    last_shortfalls = np.full(distinct_modes, np.inf)
    for index in range(method.rounds):
        if inexact and finer and (refined := finer(solution)):
            system, solution = refined
            operators = _Operators.of(system, solution)
        period = operators.period
        allowed = tol * period

        with np.errstate(all="ignore"):
            searched = locate(operators.better, lost, wanted, search_resolution, method.search)
            for mode, rough in searched.items():
                located[mode] = _worth_polishing(rough, wanted, mode)
            pending = {mode: located[mode] for mode in sorted({*lost, *inexact})}
            worse, better = operators.for_polishing(pending, method, is_first_round=index == 0)
            new_estimates, lost = _polish(
                worse, better, pending, wanted.trivial, allowed, method.polish
            )
            estimates |= new_estimates
            width = _table_width(estimates, count, wanted.past_axis)
            exponents = tabulate(
                estimates, symmetry, wanted.trivial, width, allowed, operators.floor, period
            )

        shortfalls = _shortfalls(exponents, period)[:distinct_modes]
        is_improving = method.progress * shortfalls < last_shortfalls
        inexact = np.flatnonzero((shortfalls > 0) & is_improving).tolist()
        if not lost and not inexact:
            break
        last_shortfalls = np.where(shortfalls > 0, shortfalls, np.inf)
        of_lost = [guess.harmonics for mode in lost for guess in located[mode].guesses]
        search_resolution = Resolution(
            harmonics=math.ceil(method.growth * max([search_resolution.harmonics, *of_lost])),
            least_gain=search_resolution.least_gain / method.gain_fall,
        )
    return _with_status(exponents, operators.period)


def _monodromy_fits(
    system: DelaySystem, solution: Approximation, operators: _Operators, count: int
) -> bool:
    """Tell whether the monodromy operator of this wave would fit in memory."""
    delay = max(operators.better.lags.max(), operators.better.own_lags.max())
    hints = SizeHints(delay, delay, radians=float(solution.rate) * operators.period)
    sizes = sizing.choose_sizes(system, resolution.even_basis(solution.point), hints, count)
    return sizing.fits(system, sizes)


def hill_exponents(
    system: DelaySystem,
    solution: Approximation,
    count: int,
    tol: Scalar,
    *,
    past_axis: bool = False,
    finer: Finer | None = None,
    method: HillMethod = _DEFAULT_METHOD,
) -> Exponents | None:
    """Return `count` exponents of each mode or, with `past_axis`, the unstable ones and the next.

    `tol` is absolute, and `finer` gives the orbit with more harmonics. The result is `None` if the
    monodromy operator fits in memory, and either that is the cheaper or this method has failed.
    """
    operators = _Operators.of(system, solution)
    can_decline = method.may_decline and _monodromy_fits(system, solution, operators, count)
    unknowns = 2 * system.dim * operators.rough_harmonics(method)
    break_even = method.break_even_work * (unknowns / method.usual_unknowns) ** 2
    if can_decline and _monodromy_work(system) < break_even:
        return None
    wanted = Wanted(
        per_mode=1 if past_axis else count,
        trivial=solution.point.trivial_exponents,
        past_axis=past_axis,
        floor=operators.floor,
    )
    exponents = _in_rounds(system, solution, operators, wanted, count, float(tol), finer, method)
    if can_decline and exponents.code != RESULTS.successful:
        return None
    return exponents
