"""Profiles that run round their orbit several times in their period. The count is their *cover*."""

import numpy as np

from .._numerics.arrays import NDArray, Scalar
from . import fourier
from .point import Point
from .resolution import VISIBLE

_COVERS = np.array([2, 3, 5, 7])  # the counts that are tested on a warped profile


def hidden_cover(point: Point, scale: NDArray) -> int:
    """Find how often a warped profile runs round its orbit, by comparing it with shifts of itself.

    A warp hides the cover from the harmonics, in which `Basis.cover` looks for it. The result is 1
    for a profile that is traversed once, and for any that has no warp.
    """
    if point.basis.is_even:
        return 1
    later = point.at(point.phases + 1 / _COVERS[:, None])  # (nodes, dim, covers, samples)
    differences = (later - point.samples[:, :, None]) / scale[:, None, None]
    misfits = np.abs(differences).max((0, 1, 3))
    frame_allows = point.frame.divisor % _COVERS == 0
    misfits = np.where(frame_allows, misfits, np.inf)
    return int(_COVERS[misfits.argmin()]) if misfits.min() <= VISIBLE else 1


def traversed_once(point: Point, period: Scalar, cover: int) -> Point:
    """Cut a profile that runs round its orbit `cover` times in `period` down to one traversal.

    The result has equally spaced samples.
    """
    basis = point.basis.densest
    amplitudes = fourier.coefficients(point.on(basis).samples)
    once = fourier.synthesise(amplitudes[..., ::cover], basis.size)
    return Point.orbit(once, period / cover).framed_as(point, 1 / cover)
