"""The exponents at the points of a branch, each tried first with the sizes that last served.

The spectra of a small system go in batches, whether their points are neighbours or lie at separate
crossings. A point that misses `tol` is refined alone.
A symmetry splits each spectrum into invariant *subspaces*, each of which holds some modes.
"""

import dataclasses
import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from .._bifurcation.coefficients import CriticalTerms
from .._discretisation import chain_rule, resolution
from .._discretisation.basis import Basis
from .._discretisation.metric import Metric
from .._model.system import DelaySystem
from .._newton import memory
from .._newton.evaluators import evaluator_of
from .._newton.hints import SizeHints
from .._newton.problem import Family
from .._newton.solution import Approximation, Solution
from .._newton.step import Trial, corrector_problem
from .._numerics.arrays import NDArray, Scalar
from .._numerics.batching import grouped, map_on_host
from .._reporting.status import RESULTS
from .._spectra.choice import Method, choose_method, exponents_by_matrices
from .._spectra.exponents import Exponents, Sizes, SpectrumRequest, absolute_tolerance
from .._spectra.floquet import COUNT
from .._spectra.monodromy import sizing
from .._spectra.monodromy.refinement import Refined, needs_refining, refined, with_small_as_bounds
from .._spectra.monodromy.solver import solve_exponents
from .._spectra.roots.characteristic_roots import ROOT_COUNT
from .._spectra.roots.polish import as_roots, before_polish
from .arc import along, take
from .step_control import Bounds

_CRITICAL = -0.02  # per period: an exponent right of this may be about to cross, so is resolved
_FEWEST_IN_BATCH = 3  # fewer spectra are computed one at a time
_FEWER_STEPS = 2  # than the last spectrum took are tried first, or their number could only grow
_MOST_EXPONENTS = 64  # of one mode: once so many are computed, no more are asked for
_FAR_LEFT = -10  # per period: a bound there shows stability, however vague the exponents below it
_VAGUE = 0.1  # an error of more than this share of a multiplier is itself unreliable


class Ranking(NamedTuple):
    """A ranking holds the exponents of one subspace, by decreasing real part.

    The real part of each rank is continuous along a branch, even where two exponents change places.
    """

    exponents: NDArray
    errors: NDArray
    modes: NDArray  # of each exponent
    complete: bool  # whether all the exponents that are missing are known to be stable

    @classmethod
    def of(cls, spectrum: Exponents, modes: np.ndarray, period: float) -> "Ranking":
        """Rank the exponents of these modes, as far as the first whose error is unreliable."""
        exponents = spectrum.raw[modes].ravel()
        errors = spectrum.errors[modes].ravel()
        bounds = spectrum.bound[modes]
        order = np.argsort(-exponents.real, kind="stable")
        order = order[np.isfinite(exponents[order])]
        is_dropped = np.cumsum(errors[order] * period > _VAGUE) > 0
        if is_dropped.any():
            first_vague = order[is_dropped][0]
            order = order[~is_dropped]
            is_far_left = (bounds * period < _FAR_LEFT).all()
            complete = is_far_left or exponents[first_vague].real + 3 * errors[first_vague] < 0
        else:
            complete = (bounds < 0).all()
        # Whatever is missing lies to the left of any stable exponent that is listed.
        complete = bool(complete or (exponents[order].real < 0).any())
        count_per_mode = spectrum.raw.shape[1]
        return cls(exponents[order], errors[order], modes[order // count_per_mode], complete)

    @property
    def unstable(self) -> NDArray:
        return self.exponents[self.exponents.real > 0]


class AnalysedPoint(NamedTuple):
    """An analysed point is a solution with its exponents, which are ranked in each subspace."""

    solution: Solution
    exponents: Exponents
    subspaces: Sequence[Ranking] = ()
    critical: CriticalTerms | None = None  # the normal form's terms, on a curve of bifurcations


def _is_critical(spectrum: Exponents, solution: Solution) -> NDArray:
    """Mark the exponents that are unstable or may be about to cross; shape (mode, count)."""
    return spectrum.raw.real * solution.time_scale > _CRITICAL


@dataclasses.dataclass
class Spectra:
    """A `Spectra` computes the exponents along a branch, and remembers the sizes that it needed.

    Wherever a method takes a `subspace`, `None` stands for all of them.
    """

    family: Family
    unit: Scalar = 1.0  # of the parameters, in the branch's metric
    least_delay: float = 0.0  # in periods: every mesh has room for at least this history
    least_radians: float = 0.0  # per period: every mesh resolves at least this frequency
    sizes: dict[Basis, Sizes] = dataclasses.field(default_factory=dict)  # that last served
    steps: NDArray | int = 0  # the Krylov dimension that each subspace is likely to need
    margin: float = 0.0  # a multiplier at least so far inside the unit circle is to converge too

    def copy(self) -> Self:
        return dataclasses.replace(self, sizes=dict(self.sizes))

    def between(self, before: AnalysedPoint, after: AnalysedPoint) -> Self:
        """Make a copy for the solutions between two points, with the Krylov dimensions of those."""
        steps = np.maximum(before.exponents.steps, after.exponents.steps)
        return dataclasses.replace(self.copy(), steps=steps)

    def expect_range(self, start: Solution, bounds: Bounds) -> None:
        """Size the history for the delays at both bounds, which saves a compilation on the way.

        The period may well grow with the delays, so this looks no further than the next size.
        """
        family = self.family.alone()
        problem = corrector_problem(family, Trial.at(start.point), start.point.basis)
        evaluator = evaluator_of(problem)

        def history_at(bound: Scalar) -> float:
            parameter_values = np.where(np.isfinite(bound), bound, start.point.parameter_values)
            point = family.locate(start.point, parameter_values)
            return float(evaluator.limits(point, start.scale).span)

        with np.errstate(all="ignore"):
            longest = max(history_at(bound) for bound in bounds)
        mesh = self._sizes(start).mesh
        just_beyond_mesh = 1.01 * mesh.history / mesh.cells
        self.least_delay = min(longest / float(start.time_scale), just_beyond_mesh)

    def expect(self, solutions: Sequence[Solution]) -> None:
        """Size the mesh for a whole branch of steady states at once, which saves compilations."""
        steady = (solution for solution in solutions if solution.point.is_steady)
        radians = (float(solution.rate * solution.time_scale) for solution in steady)
        self.least_radians = max(radians, default=0)

    def __call__(self, solution: Solution, subspace: int | None = None) -> AnalysedPoint:
        """Compute all that is wanted at one solution, or else its spectrum in one subspace."""
        wanted = Wanted(self, solution, subspace)
        return wanted.completed(wanted.alone())

    def completed(self, point: AnalysedPoint) -> AnalysedPoint:
        """Add to a point with its whole spectrum whatever else a subclass wants of it."""
        return point

    def _spectrum(self, solution: Solution, subspace: int | None) -> AnalysedPoint:
        return self._point(solution, self._exponents(solution, subspace), subspace)

    def takes_batches(self, solution: Solution) -> bool:
        """Tell whether a batch pays, as it does for a small system that needs Arnoldi's method."""
        system = self.family.system
        basis = solution.point.basis
        if not basis.is_even or choose_method(system, solution) is not Method.MONODROMY:
            return False
        return chain_rule.takes_batches(system.unreduced(), basis)

    def along(self, solutions: Sequence[Solution]) -> Iterator[AnalysedPoint]:
        """Yield the whole spectra of neighbouring solutions, in batches where that pays."""
        for _, group in itertools.groupby(solutions, self._batch_key):
            run = list(group)
            # The last point's Krylov dimension is no guide to a batch, so each finds its own.
            spectra = dataclasses.replace(self.copy(), steps=0) if len(run) > 1 else self
            yield from _in_batches([Wanted(spectra, solution) for solution in run])

    def _batch_key(self, solution: Solution) -> Hashable:
        """Return a key that only solutions which can share a batch have in common."""
        if self.takes_batches(solution):
            return solution.point.basis, self._sizes(solution)
        return id(solution)

    def _attempts(self, wanted: Sequence["Wanted"]) -> list["AnalysedPoint | Wanted"]:
        """Compute spectra in one batch, at fixed sizes. Each that falls short is wanted still."""
        if len(wanted) < _FEWEST_IN_BATCH:
            return list(wanted)
        system = self.family.system
        sizes = self._sizes(wanted[0].solution)

        def attempt(arguments: tuple[Solution, NDArray]) -> tuple[Exponents, Exponents]:
            """Return the exponents as Arnoldi's method leaves them, and in their final form."""
            solution, first_checks = arguments
            alone = solution.alone()
            setting = self.family.setting(solution.point)
            request = self._request(alone, first_checks)
            raw = solve_exponents(system, alone, sizes, request, setting)
            spectrum = Refined(with_small_as_bounds(raw, alone.time_scale), alone, sizes)
            return raw, as_roots(system, spectrum, self.family.tol, setting)

        arguments = [(one.solution, one.spectra._first_checks(one.subspace)) for one in wanted]
        with np.errstate(all="ignore"):
            attempts = map_on_host(attempt, arguments)
        points: list[AnalysedPoint | Wanted] = []
        for (spectra, solution, subspace), (raw, final) in zip(wanted, attempts, strict=True):
            is_critical = _is_critical(raw, solution)
            # If all the exponents of a mode are critical, it may have further ones that are too.
            lacks_some = np.isnan(raw.values[is_critical]).any() or is_critical.all(axis=1).any()
            if lacks_some or needs_refining(system, raw, sizes, need=1):
                # The copy shares the sizes, and its first test is where this attempt ended.
                resuming = dataclasses.replace(spectra, steps=raw.steps)
                points.append(Wanted(resuming, solution, subspace))
            else:
                points.append(spectra._point(solution, final._replace(vectors=None), subspace))
        return points

    def _point(
        self, solution: Solution, spectrum: Exponents, subspace: int | None
    ) -> AnalysedPoint:
        """Join a solution and its ranked exponents. A subclass may use the `subspace`."""
        period = float(solution.time_scale)
        symmetry = self.family.system.symmetry
        rankings = [
            Ranking.of(spectrum, symmetry.modes_in(index), period) for index in symmetry.subspaces
        ]
        return AnalysedPoint(solution, spectrum, rankings)

    def _exponents(self, solution: Solution, subspace: int | None) -> Exponents:
        """Compute the exponents from matrices where they serve, and else by Arnoldi's method."""
        system = self.family.at(solution.point.parameter_values)
        tol = absolute_tolerance(self.family.tol, solution)
        spectrum = exponents_by_matrices(
            system, solution, COUNT, tol, past_axis=True, finer=self._finer
        )
        if spectrum is None:
            spectrum = self._by_arnoldi(system, solution, subspace)
        return spectrum._replace(vectors=None)

    def _finer(self, solution: Approximation) -> tuple[DelaySystem, Approximation] | None:
        """Solve again in the next larger basis, and return the system there with the solution.

        The corrector works across the branch, since along a canard the parameter does not fix the
        orbit. Return `None` if there is no larger basis, or if Newton's method fails.
        """
        assert isinstance(solution, Solution)
        basis = memory.next_basis(self.family.system, solution.point)
        if basis is None:
            return None
        metric = Metric(scale=solution.scale, unit=self.unit)
        trial = along(metric, solution.point, solution.tangents, np.zeros(1), solution.tangent)
        finer = take(self.family, trial, basis)
        if not finer.found:
            return None
        return self.family.at(finer.point.parameter_values), finer

    def _by_arnoldi(
        self, system: DelaySystem, solution: Solution, subspace: int | None
    ) -> Exponents:
        """Run Arnoldi's method, and ask for more exponents until all the critical ones converge."""
        even = solution.evenly(resolution.even_basis(solution.point))
        sizes = self._sizes(solution)
        request = self._request(even, self._first_checks(subspace))
        while True:
            outcome = refined(system, even, sizes, request)
            spectrum, solution_used, sizes_used = outcome
            if solution_used is even:
                sizes = sizes_used
            else:  # the mesh that was used belongs to a finer solution
                sizes = dataclasses.replace(sizes_used, mesh=sizes.mesh)
            is_critical = _is_critical(spectrum, solution)
            most_critical = is_critical.sum(axis=1).max()  # in any one mode
            if most_critical >= sizes.count and sizes.count < _MOST_EXPONENTS:
                sizes = sizing.for_more_exponents(sizes)
            elif most_critical > request.need and np.isnan(spectrum.values[is_critical]).any():
                request = request._replace(need=most_critical)
            else:
                break
        # Sizes that failed are not kept, or they would grow without end, to no use.
        if spectrum.code == RESULTS.successful:
            self.sizes[even.point.basis] = sizes
            self.steps = spectrum.steps - _FEWER_STEPS
        return as_roots(system, outcome, self.family.tol)

    def _first_checks(self, subspace: int | None) -> NDArray:
        """Choose the Krylov dimension of each subspace's first test, or zero to skip it."""
        system = self.family.system
        is_wanted = True if subspace is None else system.symmetry.subspaces == subspace
        return is_wanted * np.maximum(self.steps, sizing.first_check(system, 1))

    def _request(self, solution: Approximation, first_checks: NDArray) -> SpectrumRequest:
        """Ask for the leading exponents."""
        return SpectrumRequest(
            tol=before_polish(self.family.system, solution, self.family.tol),
            need=np.int64(1),
            first_checks=first_checks,
            with_vectors=solution.point.is_steady,
            last_cell_suffices=True,
            margin=self.margin,
        )

    def _sizes(self, solution: Solution) -> Sizes:
        """Return the sizes that last served in this basis if their mesh suffices, or new ones."""
        basis = resolution.even_basis(solution.point)
        period = float(solution.time_scale)
        delay = sizing.history_along_branch(max(self.least_delay, float(solution.span) / period))
        radians = max(self.least_radians, float(solution.rate) * period)
        hints = SizeHints(delay, delay, radians=radians)
        count = ROOT_COUNT if solution.point.is_steady else COUNT
        needed = sizing.choose_sizes(self.family.system, basis, hints, count, sizing.BRANCH)
        known = self.sizes.get(basis, needed)
        is_fine_enough = known.mesh.cells >= needed.mesh.cells
        # The two histories are compared in periods, and the known one may be a cell short.
        is_long_enough = (
            known.mesh.history * needed.mesh.cells >= (needed.mesh.history - 1) * known.mesh.cells
        )
        return known if is_fine_enough and is_long_enough else needed


class Wanted(NamedTuple):
    """A wanted spectrum is that of a solution, in one subspace or else in all."""

    spectra: Spectra  # which knows the sizes that it is likely to need
    solution: Solution
    subspace: int | None = None

    def alone(self) -> AnalysedPoint:
        return self.spectra._spectrum(self.solution, self.subspace)

    def completed(self, point: AnalysedPoint) -> AnalysedPoint:
        """Add whatever goes with a whole spectrum, unless only one subspace is wanted."""
        return self.spectra.completed(point) if self.subspace is None else point


def spectra_together(wanted: Sequence[Wanted]) -> list[AnalysedPoint]:
    """Analyse solutions from anywhere on a branch, in batches where that pays."""

    def batch_key(index: int) -> Hashable:
        spectra, solution, subspace = wanted[index]
        return spectra._batch_key(solution), subspace is None

    points: dict[int, AnalysedPoint] = {}
    for group in grouped(range(len(wanted)), batch_key):
        points.update(zip(group, _in_batches([wanted[index] for index in group]), strict=True))
    return [one.completed(points[index]) for index, one in enumerate(wanted)]


def _in_batches(wanted: Sequence[Wanted]) -> Iterator[AnalysedPoint]:
    """Yield the spectra of solutions that can share a batch.

    Of those that need more work, the first is refined alone. That shows which sizes the others are
    likely to need, in a second batch. Any that still fall short go alone too.
    """
    points = wanted[0].spectra._attempts(wanted)
    missing = {index: one for index, one in enumerate(points) if isinstance(one, Wanted)}
    if len(missing) > _FEWEST_IN_BATCH:
        first, *others = missing
        points[first] = missing[first].alone()
        second_attempts = missing[first].spectra._attempts([missing[index] for index in others])
        for index, point in zip(others, second_attempts, strict=True):
            points[index] = point
    for point in points:
        yield point.alone() if isinstance(point, Wanted) else point
