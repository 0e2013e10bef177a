"""Where exponents cross the imaginary axis: making sure that none hides, then locating each."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._balance.problem import Point
from .._status import RESULTS
from .curve import Arc, Metric, difference
from .survey import Reading, Surveyor

_DEEP = 3.0  # real parts below minus this, per period, all count as the same
_REAL = 1 - 1e-12  # the cosine of the angle of a positive multiplier


class Bracket(NamedTuple):
    """One rung of one family has opposite signs at two readings, and none between them."""

    family: int
    rung: int
    first: int
    last: int
    multiplicity: int  # how many rungs cross together


class Crossing(NamedTuple):
    reading: Reading
    bracket: Bracket
    place: float  # the index of the reading before it, plus a fraction
    error: float  # of the parameter
    turning: bool  # whether the parameter turns round there
    tangent: Point  # interpolated, since at a branch point the computed one is arbitrary


def _real_parts(readings: list[Reading]) -> np.ndarray:
    """Shape (reading, every rung of every family); NaN below a family's first stable rung."""
    rungs = 1 + max(
        int((ladder.exponents.real > 0).sum()) for r in readings for ladder in r.ladders
    )
    table = [
        [
            ladder.real(j) if j == 0 or ladder.real(j - 1) > 0 else np.nan
            for ladder in r.ladders
            for j in range(rungs)
        ]
        for r in readings
    ]
    return np.maximum(table, -_DEEP / np.median([r.station.point.cycle.period for r in readings]))


def suspicious(readings: list[Reading], metric: Metric) -> list[int]:
    """The intervals in which a real part could reach zero and come back unseen.

    Its change of slope at either end of an interval bounds how far it can bulge within. Two
    exponents that cross in opposite directions show as a kink, which is a change of slope too.
    """
    if len(readings) < 3:
        return list(range(len(readings) - 1))
    points = [reading.station.point for reading in readings]
    lengths = np.array([metric.norm(difference(*pair)) for pair in itertools.pairwise(points)])
    reals = _real_parts(readings)
    slopes = np.diff(reals, axis=0) / lengths[:, None]
    spans = (lengths[1:] + lengths[:-1])[:, None]
    bends = np.pad(2 * np.diff(slopes, axis=0) / spans, ((1, 1), (0, 0)), mode="edge")
    sides = np.sign(reals[:-1])
    # Only a bend away from the axis makes the curve sag towards it between the ends.
    sag = np.fmax(np.fmax(sides * bends[:-1], sides * bends[1:]), 0) * lengths[:, None] ** 2
    places = np.linspace(0.1, 0.9, 9)[:, None, None]
    chord = np.abs(reals[:-1]) * (1 - places) + np.abs(reals[1:]) * places
    noise = np.array(
        [
            r.found.errors[:, 0].max(where=np.isfinite(r.found.errors[:, 0]), initial=0)
            for r in readings
        ]
    )
    lowest = (chord - 2 * sag * places * (1 - places)).min(axis=0)
    hidden = (reals[:-1] * reals[1:] > 0) & (lowest < 0) & (sag > 8 * noise[1:, None])
    solved = np.array([r.found.code == RESULTS.successful for r in readings])
    return np.flatnonzero(hidden.any(axis=1) & solved[:-1] & solved[1:]).tolist()


def flipped(readings: list[Reading]) -> list[int]:
    """The intervals in which a real unstable multiplier changes sign.

    It must then have passed both 1 and -1, however briefly it was between them.
    """

    def census(reading: Reading) -> np.ndarray:
        """For each family, how many multipliers are unstable; above 1; and below -1."""
        rows = []
        for ladder in reading.ladders:
            unstable = ladder.exponents[ladder.exponents.real > 0]
            cosines = np.cos(unstable.imag * reading.station.point.cycle.period)
            rows.append([len(unstable), np.sum(cosines > _REAL), np.sum(cosines < -_REAL)])
        return np.array(rows)

    if len(readings) < 2:
        return []
    changes = np.diff([census(reading) for reading in readings], axis=0)
    hidden = (changes[..., 0] == 0) & (changes[..., 1:] % 2).all(axis=-1)
    return np.flatnonzero(hidden.any(axis=1)).tolist()


def brackets(readings: list[Reading]) -> Iterator[Bracket]:
    for family in range(len(readings[0].ladders)):
        ladders = [reading.ladders[family] for reading in readings]
        for rung in range(max(int((ladder.exponents.real > 0).sum()) for ladder in ladders)):
            signs = [
                (i, ladder.sign(rung)) for i, ladder in enumerate(ladders) if ladder.sign(rung)
            ]
            for (first, before), (last, after) in itertools.pairwise(signs):
                if before != after:
                    yield Bracket(family, rung, first, last, 1)


def _approach(
    readings: list[Reading], bracket: Bracket, metric: Metric, survey: Surveyor
) -> Crossing:
    """Finds the zero of a rung by inverse interpolation, kept within its bracket."""
    family, rung = bracket.family, bracket.rung
    floor = -_DEEP / readings[bracket.first].station.point.cycle.period

    def real(reading: Reading) -> float:
        return max(reading.ladders[family].real(rung), floor)

    if any(real(reading) == floor for reading in readings[bracket.first + 1 : bracket.last]):
        return _somewhere_within(readings, bracket, metric)
    index = next(
        i
        for i in range(bracket.first, bracket.last)
        if real(readings[i]) * real(readings[i + 1]) <= 0
    )
    first, last = readings[index], readings[index + 1]
    metric = metric.between(first.station, last.station)
    arc = Arc.between(metric, first.station, last.station)
    survey.steps = np.maximum(first.found.steps, last.found.steps)
    tried = [(0.0, first), (1.0, last)]
    low, high = tried
    for attempt in range(40):
        place = _next_place([(p, real(r)) for p, r in tried[-4:]], low[0], high[0], attempt)
        station = survey.correct.on(metric, arc, place) or survey.correct.across(metric, arc, place)
        if station is None:
            break  # the nearest so far must do, and its error says so
        tried.append((place, reading := survey(station, family)))
        low, high = (tried[-1], high) if real(reading) * real(first) > 0 else (low, tried[-1])
        ladder = reading.ladders[family]
        enough = ladder.errors[rung] if rung < len(ladder.errors) else 0
        if reading.found.code == RESULTS.successful:
            enough = min(enough, 0.03 * survey.correct.tol)
        if abs(real(reading)) <= enough or high[0] - low[0] < 1e-11:
            break
    seen = [pair for pair in tried if rung < len(pair[1].ladders[family].errors)]
    place, reading = min(seen, key=lambda pair: abs(real(pair[1])))
    other = min(
        (pair for pair in tried if abs(pair[0] - place) > 1e-3),
        key=lambda pair: abs(pair[0] - place),
    )
    slope = abs(real(other[1]) - real(reading)) / abs(other[0] - place)
    # A spectrum of one family lacks the check on the trivial exponent, so the ends' is added.
    noise = reading.ladders[family].errors[rung] + first.found.defect + last.found.defect
    doubt = min((abs(real(reading)) + noise) / (slope + 1e-300), 1)
    error = np.abs(arc.values(place + doubt * np.array([-1, 1])) - arc.values(place)).max()
    error += metric.unit * (1e-13 + reading.station.solution.estimate.error * 1e-2)
    across = readings[bracket.first], reading, readings[bracket.last]
    slopes = [metric.direction(r.station.tangent).value for r in across]
    turning = slopes[0] * slopes[2] < 0 and abs(slopes[1]) < (0.1 + doubt) * np.ptp(slopes)
    turn = reading.ladders[family].exponents[rung].imag * reading.station.point.cycle.period
    if family == 0 and not turning and abs(turn) < 1e-6:
        error += 1e-8 * metric.unit  # where branches cross, rounding acts through its square root
    return Crossing(
        reading, bracket, index + place, float(error), bool(turning), arc.tangent(place)
    )


def _somewhere_within(readings: list[Reading], bracket: Bracket, metric: Metric) -> Crossing:
    """Rounding hides the exponent on the way, as in a canard, so only the bracket is known."""
    inside = readings[bracket.first : bracket.last + 1]
    first, last = inside[0], inside[-1]
    reading = max(first, last, key=lambda end: end.ladders[bracket.family].real(bracket.rung))
    error = np.ptp([r.station.value for r in inside]) + 1e-9 * metric.unit
    turning = first.station.tangent.value * last.station.tangent.value < 0
    place = (bracket.first + bracket.last) / 2
    return Crossing(reading, bracket, place, float(error), bool(turning), reading.station.tangent)


def _next_place(tried: list[tuple[float, float]], low: float, high: float, attempt: int) -> float:
    places, reals = np.transpose(tried)
    if len(set(reals)) == len(reals) and (attempt < 6 or attempt % 2):
        weights = [np.prod([r / (r - own) for r in reals if r != own]) for own in reals]
        if low < (place := float(places @ weights)) < high:
            return place
    return (low + high) / 2


def locate(
    readings: list[Reading], together: list[Bracket], metric: Metric, survey: Surveyor
) -> list[Crossing]:
    """The crossings of rungs that share a bracket. Those that cross as one are reported once."""
    crossings, waiting = [], sorted(together)
    while waiting:
        crossing = _approach(readings, waiting[0], metric, survey)
        ladder, rung = crossing.reading.ladders[waiting[0].family], waiting[0].rung
        # Rounding in the solution breaks the symmetry that makes them one.
        slack = 2 * ladder.errors[rung] + 1e-9 / crossing.reading.station.point.cycle.period
        twins = [b for b in waiting if abs(ladder.real(b.rung) - ladder.real(rung)) <= slack]
        crossings.append(crossing._replace(bracket=waiting[0]._replace(multiplicity=len(twins))))
        waiting = [bracket for bracket in waiting[1:] if bracket not in twins]
    return crossings
