"""Fitting a function with polynomial pieces. Where neighbours that fit disagree, it jumps."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .integrator import History
from .tape import ROUNDING, TERMS, Tape, power_of_two

JUMPS = 64  # the length of the list of jumps; on the host it grows
_FIRST_PIECES = 64
_SLIVER = 2.0**-20
_LEAST_RTOL = 1e-12
_BLUR = 100  # the rounding of a time, over the share of a piece between its two nearest points
_NOISE, _FINE = 1e-15, 2.0**-9  # of the largest component; of the span

# Every other Chebyshev point defines a piece, and the points between check it.
_POINTS = (1 - np.cos(np.linspace(0, np.pi, 2 * TERMS - 1))) / 2
_FIT = np.linalg.inv(np.vander(_POINTS[::2], increasing=True))
_BETWEEN = np.vander(_POINTS[1::2], TERMS, increasing=True) @ _FIT

Sampler = Callable[[Any], Any]  # from times, (n,), to states, (n, nodes, dim)


@dataclasses.dataclass
class Fit:
    """A function on `[-span, 0]`. With `xp = jax.numpy`, times are padded with infinity."""

    sample: Sampler
    span: Any
    rtol: float
    xp: Any

    @property
    def width(self) -> Any:
        return self.xp.where(self.span > 0, self.span, 1.0)

    def first_edges(self) -> Any:
        return self.width * np.linspace(-1, 0, _FIRST_PIECES + 1)

    def _values(self, starts: Any, ends: Any, points: Any) -> Any:
        """Samples, `(pieces, nodes, points, dim)`, with the outermost a hair inside their piece."""
        xp, hair = self.xp, ROUNDING * self.width
        starts, ends = xp.minimum(starts, 0)[:, None], xp.minimum(ends, 0)[:, None]
        times = xp.clip(starts + points * (ends - starts), starts + hair, ends - hair)
        values = self.sample(xp.clip(times.ravel(), -self.span, 0))
        return values.reshape(*times.shape, *values.shape[1:]).swapaxes(1, 2)

    def _peaks(self, values: Any) -> Any:
        return self.xp.abs(values).max(axis=(0, 1, 2))

    def _allowed(self, peaks: Any, values: Any, widths: Any) -> Any:
        """For each piece, shaped like its `values`, which are in order of time."""
        xp, widths = self.xp, widths[:, None, None, None]
        # Times are rounded, which moves a value by its slope. The least rise is that of no jump.
        rise = xp.abs(xp.diff(values, axis=2)).min(axis=2, keepdims=True)
        blur = _BLUR * ROUNDING * self.width * rise / widths
        # A component that is only the rounding error of a larger one cannot be fitted.
        noise = _NOISE * peaks.max() * (widths < _FINE * self.width)
        return max(self.rtol / 4, _LEAST_RTOL) * peaks + noise + xp.where(blur < np.inf, blur, 0)

    def poor(self, starts: Any, ends: Any, peaks: Any) -> tuple[Any, Any]:
        """Which pieces must be halved, and the largest size of each component seen so far."""
        xp, values = self.xp, self._values(starts, ends, _POINTS)
        peaks = xp.maximum(peaks, self._peaks(values))
        misfit = xp.abs(_BETWEEN @ values[:, :, ::2] - values[:, :, 1::2])
        divisible = xp.isfinite(ends) & (ends - starts > 3 * ROUNDING * self.width)
        allowed = self._allowed(peaks, values, ends - starts)
        return (misfit > allowed).any(axis=(1, 2, 3)) & divisible, peaks

    def _sorted(self, times: Any, wanted: Any, size: int) -> Any:
        if self.xp is np:
            return np.sort(times[wanted])
        return self.xp.sort(self.xp.where(wanted, times, np.inf))[:size]

    def _beside(self, edges: Any, times: Any, gap: float) -> Any:
        xp = self.xp
        after = xp.searchsorted(times, edges)
        nearest = times[xp.clip(xp.stack([after - 1, after]), 0, len(times) - 1)]
        return (xp.abs(nearest - xp.minimum(edges, 0)) < gap * self.width).any(axis=0)

    def split(self, edges: Any, times: Any) -> Any:
        """Puts edges at those times, with no sliver beside them: its slope would be noise."""
        xp = self.xp
        inner = (edges > -self.width) & (edges < 0)
        kept = xp.isfinite(edges) & ~(inner & self._beside(edges, times, _SLIVER))
        wanted = xp.concatenate([kept, times < 0])
        return self._sorted(xp.concatenate([edges, times]), wanted, len(edges))

    def past(self, edges: Any, flips: Any) -> History:
        """The history on a mesh that fits it. The edges at `flips` count as jumps of any size."""
        xp, ends = self.xp, edges[1:]
        start = self.sample(xp.zeros(1))[0]
        values = self._values(edges[:-1], ends, _POINTS)
        # A piece ends where the next begins, and the last one where the solution starts.
        following = xp.where(ends[:, None, None] == 0, start, xp.roll(values[:, :, 0], -1, axis=0))
        allowed = self._allowed(self._peaks(values), values, ends - edges[:-1])[:, :, 0]
        allowed = xp.maximum(allowed, xp.roll(allowed, -1, axis=0) * (ends < 0)[:, None, None])
        gaps = xp.abs(following - values[:, :, -1]) > 10 * allowed
        jumped = (gaps.any(axis=(1, 2)) | self._beside(ends, flips, ROUNDING)) & (ends <= 0)

        size = max(JUMPS, power_of_two(jumped.sum())) if xp is np else JUMPS
        jumps = self._sorted(ends, jumped, size)
        jumps = xp.pad(jumps, (0, size - len(jumps)), constant_values=np.inf)
        fitted = np.True_ if xp is np else xp.isinf(edges[-1]) & (jumped.sum() <= size)
        edges = self.split(edges, jumps)
        coefficients = _FIT @ self._values(edges[:-1], edges[1:], _POINTS[::2])
        return History(
            Tape(edges, coefficients, xp.isfinite(edges).sum() - 1), start, jumps, fitted
        )
