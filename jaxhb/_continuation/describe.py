"""From located crossings to bifurcations: their kind, mode and effect on stability."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._stability.symmetry import Symmetry
from .branch import Bifurcation
from .crossings import Crossing
from .curve import Corrector, Station
from .survey import Reading


def _kind(crossing: Crossing, exponent: complex, error: float, mode: int) -> str:
    cycle = crossing.reading.station.point.cycle
    angle, slack = abs(exponent.imag) * cycle.period, 1e-7 + 10 * error * cycle.period
    if angle < slack:
        return "fold" if crossing.turning and mode == 0 else "branch-point"
    if cycle.steady:
        return "hopf"
    return "period-doubling" if np.pi - angle < slack else "torus"


def _stable_beside(crossing: Crossing, everything: list[Crossing], readings: list[Reading]) -> bool:
    """Whether it is its family's first exponent that crosses, while all others are stable."""
    bracket = crossing.bracket
    for family, ladder in enumerate(readings[bracket.first].ladders):
        flips = sum(
            other.bracket[:2] == (family, 0) and bracket.first < other.place < crossing.place
            for other in everything
        )
        if family != bracket.family and ladder.sign(0) * (-1) ** flips >= 0:
            return False
    return bracket.rung == 0


def describe(
    crossings: list[Crossing],
    readings: list[Reading],
    offset: int,
    correct: Corrector,
    solution_at: Callable[[Station], Any],
) -> Iterator[Bifurcation]:
    """In order along the readings, the first of which is point `offset` of the branch."""
    wiring = correct.system.wiring
    for crossing in sorted(crossings, key=lambda crossing: crossing.place):
        family, rung, _, last, copies = crossing.bracket
        ladder = crossing.reading.ladders[family]
        exponent, mode = complex(ladder.exponents[rung]), int(ladder.modes[rung])
        if 2 * mode > wiring.copies:
            exponent, mode = exponent.conjugate(), wiring.copies - mode
        kind = _kind(crossing, exponent, ladder.errors[rung], mode)
        # A family whose equations are real holds the conjugate of each of its exponents. Any
        # family that is not its own conjugate also stands for a second, which is not computed.
        own_conjugate = 2 * family % Symmetry.of(wiring).families == 0
        complex_pair = kind in ("hopf", "torus") or bool(wiring.wave)
        paired = (own_conjugate or wiring.mirrored) and complex_pair and copies % 2 == 0
        yield Bifurcation(
            kind=kind,
            parameter=correct.parameter.name,
            value=crossing.reading.station.value,
            error=crossing.error,
            mode=mode,
            exponent=exponent,
            change=readings[last].ladders[family].sign(rung) * copies * (2 - own_conjugate),
            multiplicity=copies // (1 + paired),
            changes_stability=_stable_beside(crossing, crossings, readings),
            index=offset + int(min(crossing.place, last - 0.5)),
            solution=solution_at(crossing.reading.station),
            _tangent=crossing.tangent,
            tol=correct.tol,
        )
