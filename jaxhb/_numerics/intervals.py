"""Intervals that repeat with period 1, as the cells of a mesh or the pieces of a profile do."""

import numpy as np

from .arrays import NDArray, Scalar, backend


def locate(edges: NDArray, places: Scalar) -> tuple[NDArray, NDArray, NDArray]:
    """Locate places among intervals that repeat with period 1.

    The `edges` rise over one period, and the last may be repeated as padding. For each place, the
    results are the whole periods since the first edge, the index of its interval, and the share of
    that interval which lies before it.
    """
    xp = backend(edges, places)
    periods = xp.floor(places - edges[0])
    within_period = places - periods
    is_interval = edges[:-1] < edges[-1]  # the others are padding
    options = {} if xp is np else {"method": "compare_all"}  # that method compiles no loop
    index = xp.searchsorted(edges, within_period, side="right", **options) - 1
    index = xp.clip(index, 0, is_interval.sum() - 1)
    shares = (within_period - xp.take(edges, index)) / xp.take(xp.diff(edges), index)
    return periods, index, shares


def places_at(edges: NDArray, periods: NDArray, index: NDArray, shares: NDArray) -> NDArray:
    """Undo `locate`. With other edges, this maps each interval linearly onto its counterpart."""
    xp = backend(edges, index, shares)
    return periods + xp.take(edges, index) + shares * xp.take(xp.diff(edges), index)
