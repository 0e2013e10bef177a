"""Orbits that lie one short step from a solved one, a block of points at a time.

Each row of a block steps from a solved *origin* to its *target* parameters. A block passes through
the programs of the walks and of the spectra as stacked arrays, so no point costs any Python. A row
that passes every test is *settled*. Any other is left to the walks, which can refine it.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._continuation.walk import FACTORISATIONS, Path, Waypoint, checked_step
from .._newton.adaptive import step_program
from .._newton.hints import SizeHints
from .._newton.memory import finer_basis
from .._newton.step import Trial
from .._numerics.batching import stacked_rows, taken
from .._numerics.jobs import StackedCall, StackedJob
from .._reporting.status import RESULTS
from .._spectra.hill.solver import suits_hill
from .._spectra.monodromy import sizing
from .assess import sizes_in, spectrum_program
from .table import Row

_REACH = 0.03  # the relative change of the orbit, up to which one step seldom fails
_MOST_BASES = 2  # a row is tried in its origin's basis, and then in the next larger one


class SettledPoints(NamedTuple):
    """The settled points of a block are given by their places in it, with their stacked rows."""

    places: np.ndarray
    rows: Row


def is_in_reach(origin: Waypoint, targets: np.ndarray) -> np.ndarray:
    """Tell, for each row of parameters, whether the tangents predict only a small change there."""
    predicted_change = np.abs(targets - origin.point.parameter_values) @ origin.speeds
    return predicted_change <= _REACH


def _trials(
    path: Path, origins: list[Waypoint], origin_indices: np.ndarray, targets: np.ndarray
) -> Trial:
    """Stack the trials that predict each target from its origin, by Euler's method."""
    at_origins = [
        Trial.towards(origin, origin.point.parameter_values, path.first_scale, FACTORISATIONS)
        for origin in origins
    ]
    trials = taken(stacked_rows(at_origins), origin_indices)
    return dataclasses.replace(trials, lengths=targets - trials.held_at, held_at=targets)


def _with_spectra(
    path: Path, orbits: Waypoint, places: np.ndarray, hints: SizeHints
) -> StackedJob[SettledPoints]:
    """Compute the spectra of stacked orbits, and settle those whose exponents meet the tolerance.

    `places` holds each orbit's place in the block.
    """
    sizes = sizes_in(path.system, orbits.point.basis, hints)
    if not len(places) or suits_hill(path.system) or not sizing.fits(path.system, sizes):
        return SettledPoints(places[:0], {})
    rows, exponents = yield StackedCall(spectrum_program(sizes, orbits.point.basis), orbits)
    is_resolved = exponents.code == RESULTS.successful
    return SettledPoints(places[is_resolved], taken(rows, is_resolved))


def settle(
    path: Path,
    origins: list[Waypoint],
    origin_indices: np.ndarray,
    targets: np.ndarray,
    hints: SizeHints,
) -> StackedJob[list[SettledPoints]]:
    """Solve a block of orbits with their spectra, and return those that each basis settles.

    Row i steps from `origins[origin_indices[i]]` to the parameters `targets[i]`. The origins share
    these `hints`, and the kind and size of their bases. If those are even, an orbit that misses the
    tolerance, or whose spectrum does, is solved again in the next larger basis.
    """
    trials = _trials(path, origins, origin_indices, targets)
    places = np.arange(len(targets))  # of the rows that are still being tried
    orientations = np.array([origin.orientation for origin in origins])[origin_indices]
    settled: list[SettledPoints] = []
    for _ in range(_MOST_BASES):
        ends = yield StackedCall(step_program(trials.origin, checked_step), trials)
        is_found = np.isin(ends.code, [RESULTS.successful, RESULTS.too_few_harmonics])
        is_found &= ends.continuous & ~ends.may_have_crossed(orientations[places])
        is_accurate = is_found & (np.maximum(ends.error, ends.profile_error) <= path.tol)
        accurate = taken(ends, is_accurate)
        in_this_basis = yield from _with_spectra(path, accurate, places[is_accurate], hints)
        settled.append(in_this_basis)

        needs_more = is_found & ~np.isin(places, in_this_basis.places)
        basis = trials.origin.basis
        finer = finer_basis(path.system, basis) if basis.is_even else None
        if finer is None or not needs_more.any():
            break
        # The next trials start from the orbits just found, and stay at their parameters.
        trials = dataclasses.replace(trials, origin=ends.point, lengths=0 * trials.lengths)
        trials = taken(trials, needs_more).on(finer)
        places = places[needs_more]
    return settled
