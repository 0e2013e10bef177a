"""The spectra along a branch."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from .._balance.solutions import Base
from .._model.checks import delays_of
from .._stability import sizing
from .._stability.floquet import COUNT, refined
from .._stability.roots import ROOT_COUNT, as_roots, before_polish
from .._stability.solver import Exponents, Sizes
from .._stability.symmetry import Symmetry
from .._status import RESULTS
from .curve import Corrector, Station

_REACHES = (0.3, 0.8, 2, 5, 12, 24, 48, 80)  # in periods; each one compiles
_SPARE_CELLS = 8 / 7  # some point of a branch always needs more than a typical one


class Ladder(NamedTuple):
    """The exponents of one family, by decreasing real part. That order is continuous."""

    exponents: np.ndarray
    errors: np.ndarray
    modes: np.ndarray
    complete: bool  # whether all that are missing are known to be stable

    def real(self, rung: int) -> float:
        return self.exponents[rung].real if rung < len(self.exponents) else -np.inf

    def sign(self, rung: int) -> int:
        """0 if the error leaves it open."""
        real = self.real(rung)
        if real == -np.inf:
            return -int(self.complete)
        return int(np.sign(real)) * int(abs(real) > self.errors[rung])


class Reading(NamedTuple):
    station: Station
    found: Exponents
    ladders: list[Ladder]


@dataclasses.dataclass
class Surveyor:
    """Takes spectra at neighbouring stations, each with the sizes that served for the last."""

    correct: Corrector
    reach: float = 0.0  # the least to size for, in periods
    radians: float = 0.0
    sizes: dict[int, Sizes] = dataclasses.field(default_factory=dict)
    steps: Any = 0  # the Krylov dimension that each family last needed

    def copy(self) -> "Surveyor":
        return dataclasses.replace(self, sizes=dict(self.sizes))

    def expect(self, start: Station, bounds: tuple[float, float]) -> None:
        """Sizes the history for the delays at both bounds, which saves a compilation on the way.

        The period may well grow with them, so this looks no further than the next size.
        """
        system, period = self.correct.system, start.point.cycle.period
        ends = [delays_of(system.at(self.correct.parameter, bound)) for bound in bounds]
        size = _round_up(self._reach(start))
        self.reach = min(np.max(ends, initial=0) / period, 1.01 * size)

    def size_for(self, stations: list[Station]) -> None:
        """Sizing for a whole branch of steady states at once saves compilations."""
        steady = [station.solution for station in stations if station.resolution == 1]
        self.radians = max((s.estimate.rate * s.point.cycle.period for s in steady), default=0)

    def __call__(self, station: Station, family: int | None = None) -> Reading:
        """The spectrum of every family, or of one."""
        system, base = self.correct.system_at(station), Base.of(station.solution)
        sizes, need, period = self._sizes(station), 1, base.cycle.period
        symmetry = Symmetry.of(system.wiring)
        first = np.maximum(self.steps - 2, sizing.first_check(system, 1))
        first = first * (True if family is None else symmetry.computed == family)
        rough = before_polish(system, base, self.correct.tol)
        while True:
            found, used, grown = refined(system, base, sizes, rough, need, first, base.cycle.steady)
            sizes = grown if used is base else dataclasses.replace(grown, mesh=sizes.mesh)
            critical = int((found.raw.real * period > -0.02).sum(axis=1).max())
            if critical >= sizes.count and sizes.count < 64:
                sizes = dataclasses.replace(
                    sizes, count=2 * sizes.count, capacity=sizes.capacity + 32
                )
            elif critical > need and np.isnan(found.values[found.raw.real * period > -0.02]).any():
                need = critical
            else:
                break
        if found.code == RESULTS.successful:  # or the sizes would grow without end, to no use
            self.sizes[station.resolution], self.steps = sizes, found.steps
        found = as_roots(system, used, grown, found, self.correct.tol)._replace(vectors=None)
        return Reading(station, found, _ladders(found, symmetry, period))

    def _reach(self, station: Station) -> float:
        own = station.solution.longest_delay / station.point.cycle.period
        return max(self.reach, own, 0.95 * sizing.spare_reach(self.correct.system))

    def _sizes(self, station: Station) -> Sizes:
        system, solution = self.correct.system, station.solution
        period, harmonics = station.point.cycle.period, station.resolution // 2
        reach = _round_up(self._reach(station)) if harmonics else 1
        count = COUNT if harmonics else ROOT_COUNT
        radians = max(self.radians, solution.estimate.rate * period)
        fewest = sizing.FEWEST_HARMONICS * (harmonics and system.wiring.nodes == 1)
        sizes = sizing.choose_sizes(
            system, max(_SPARE_CELLS * harmonics, fewest), reach, radians, count
        )
        known = self.sizes.get(station.resolution, sizes)
        enough = known.mesh.cells >= sizes.mesh.cells and (
            known.mesh.history * sizes.mesh.cells >= (sizes.mesh.history - 1) * known.mesh.cells
        )
        return known if enough else sizes

    def crosses(self, first: Station, second: Station) -> bool:
        """Whether an exponent that keeps the solution's symmetry changes sign between them."""
        before, after = (self(station, 0).ladders[0] for station in (first, second))
        rungs = range(max(len(before.exponents), len(after.exponents)))
        return any(before.sign(rung) * after.sign(rung) < 0 for rung in rungs)


def _round_up(reach: float) -> float:
    return next((size for size in _REACHES if size > 1.001 * reach), math.ceil(1.01 * reach))


def _ladders(found: Exponents, symmetry: Symmetry, period: float) -> list[Ladder]:
    ladders = []
    for family in symmetry.computed:
        modes = np.arange(family, symmetry.modes, symmetry.families)
        exponents, errors = found.raw[modes].ravel(), found.errors[modes].ravel()
        order = np.argsort(-exponents.real, kind="stable")
        order = order[np.isfinite(exponents[order])]
        complete = bool((found.bound[modes] < 0).all() or (exponents[order].real < 0).any())
        # An error of more than a tenth of a multiplier is itself unreliable.
        vague = np.cumsum(errors[order] * period > 0.1) > 0
        if vague.any():
            order, first = order[~vague], order[vague][0]
            complete = bool(exponents[first].real + 3 * errors[first] < 0)
            complete |= bool((exponents[order].real < 0).any())
        own_modes = modes[order // found.raw.shape[1]]
        ladders.append(Ladder(exponents[order], errors[order], own_modes, complete))
    return ladders
