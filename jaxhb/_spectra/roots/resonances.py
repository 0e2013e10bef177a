"""A network's roots right of a vertical line are counted from its resonances alone.

In the terms of `node_modes.py`, det Delta = det(lambda - P) det(I - L). The *poles* P are the
nodes' own roots, and the *gain* of the loop L is the spectral radius of |L|. The roots right of a
line are as many as the poles there, plus the turns that det(I - L) makes down the line.

Where the gain is below one, I - L is an H-matrix. Elimination then needs no swaps and leaves every
pivot right of zero, so the determinant cannot wind. The argument principle therefore needs samples
only in the *resonances*: the stretches of the line on which the gain may be larger. There the
phase is followed step by step, as in `winding.py`.
"""

import cmath
from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import NDArray
from ..._numerics.lu import LU
from .node_modes import NodeModes
from .winding import CountFailed, PhaseControl

_EDGE_GAIN = 0.85  # at the ends of a resonance. It is below one, as the gain is tested on a grid
_GRID_SPACING = 0.15  # of that grid, over the distance to the nearest pole
_MOST_GRID_POINTS = 2000

# The approach is to the poles as well as the stand-ins, and the distance at which single precision
# serves is relative to the width of a resonance.
_CONTROL = PhaseControl(
    order=3, least_miss=float(np.finfo(float).eps), approach=0.9, most_samples=500
)


class Divisor(NamedTuple):
    """A divisor is a rational function that is divided out of det(I - L), to leave a smoother one.

    Its zeros are the `roots` and the `stand_ins`, which all lie left of the line.
    """

    roots: np.ndarray  # the roots that are known
    stand_ins: np.ndarray  # rough guesses at other roots
    poles: np.ndarray


class Count(NamedTuple):
    """A count says how many roots lie right of a line, and where to look for them."""

    roots: int
    suspects: np.ndarray  # points of the line that seem near a root that is not known, best first


def _nearest_branch(log: complex, predicted: complex) -> complex:
    """Add to a logarithm the multiple of 2 pi i that brings it nearest to a prediction."""
    return log - 2j * np.pi * round((log - predicted).imag / (2 * np.pi))


def _extrapolated(places: list[float], values: list[complex], place: float) -> complex:
    """Evaluate the polynomial through some samples at a new place, by Neville's scheme."""
    for gap in range(1, len(places)):
        values = [
            (new * (place - first) - old * (place - last)) / (last - first)
            for old, new, first, last in zip(values, values[1:], places, places[gap:], strict=False)
        ]
    return values[0]


def _unswapped_pivots(matrix: np.ndarray) -> NDArray:
    """Return the pivots of Gaussian elimination with no swaps. The matrix may be overwritten."""
    factors = LU.of(matrix)
    if not factors.swaps:
        return factors.diagonal
    for k in range(len(matrix) - 1):
        matrix[k + 1 :, k + 1 :] -= np.outer(matrix[k + 1 :, k] / matrix[k, k], matrix[k, k + 1 :])
    return matrix.diagonal()


class _Line:
    """A line samples the *quotient*, det(I - L) over a divisor, at lambda = real + i height."""

    def __init__(self, modes: NodeModes, real: float, divisor: Divisor) -> None:
        self.modes = modes
        self.real = real
        self.known_roots = divisor.roots.tolist()
        # With conjugate pairs, only the upper half of the line is sampled.
        poles = modes.poles[modes.poles.imag >= 0] if modes.is_real else modes.poles
        self.poles = np.unique(poles)
        self.poles_and_stand_ins = np.append(self.poles, divisor.stand_ins)

        # The divisor is the product of (sign (lambda - point)) ** power. The signs put each factor
        # in the right half plane, where its logarithm is continuous.
        zeros = np.concatenate([divisor.roots, divisor.stand_ins])
        self.divisor_points = np.concatenate([zeros, divisor.poles])
        self.divisor_powers = np.repeat([1 + 0j, -1], [len(zeros), len(divisor.poles)])
        self.divisor_signs = np.where(self.divisor_points.real > real, -1, 1)
        self.log_moduli: dict[float, float] = {}  # of the quotient, at each height sampled so far

    def _distance(self, height: float, points: np.ndarray) -> float:
        """Return the distance from the line, at this height, to the nearest of some points."""
        return float(np.minimum.reduce(np.abs(complex(self.real, height) - points)))

    def resonances(self) -> list[tuple[float, float]]:
        """Return the bottom and the top of each resonance. Elsewhere the gain is below one."""
        bottom, top = self.modes.resonant_range(self.real, _EDGE_GAIN)
        heights = [bottom]
        while heights[-1] <= top:
            heights.append(heights[-1] + _GRID_SPACING * self._distance(heights[-1], self.poles))
            if len(heights) > _MOST_GRID_POINTS:
                raise CountFailed
        gains = self.modes.gains(self.real, np.array(heights))
        is_resonant = ~(gains <= _EDGE_GAIN)  # NaN counts as resonant
        if is_resonant[-1]:
            raise CountFailed
        # Each run of resonant grid points is widened to the grid point on either side of it.
        runs = np.flatnonzero(np.diff(is_resonant, prepend=False, append=False)).reshape(-1, 2)
        return [(heights[max(start - 1, 0)], heights[stop]) for start, stop in runs]

    def _return_difference(self, height: float, dtype: type) -> np.ndarray:
        value = complex(self.real, height)
        return self.modes.return_difference(value, self.modes.coupling(value, dtype))

    def _log_divisor(self, height: float) -> complex:
        factors = self.divisor_signs * (complex(self.real, height) - self.divisor_points)
        return complex(np.log(factors) @ self.divisor_powers)

    def _log_quotient(self, height: float, pivots: NDArray) -> complex:
        """Return the quotient's logarithm from the pivots of I - L, and note its real part."""
        log = complex(np.log(pivots).sum()) - self._log_divisor(height)
        if not cmath.isfinite(log):
            raise CountFailed
        self.log_moduli[height] = log.real
        return log

    def _log_outside(self, height: float) -> complex:
        """Return the quotient's logarithm outside the resonances, on the branch with no winding."""
        matrix = self._return_difference(height, np.complex64)
        return self._log_quotient(height, _unswapped_pivots(matrix))

    def _log_inside(self, height: float, step: float, width: float) -> complex:
        """Return the quotient's logarithm in a resonance, up to a multiple of 2 pi i.

        Double precision is used near a known root, and after a short `step`, which hints at a root
        that is not known. Near and short are relative to the `width` of the resonance.
        """
        point = complex(self.real, height)
        root_distance = min([step, *(abs(point - root) for root in self.known_roots)])
        is_far = root_distance > _CONTROL.single_precision * width
        matrix = self._return_difference(height, np.complex64 if is_far else complex)
        factors = LU.of(matrix, overwrite=True)
        return self._log_quotient(height, factors.diagonal) + 1j * np.pi * factors.swaps

    def _longest_step(self, height: float) -> float:
        """Limit the step from a height, so that it resolves the delays and passes no pole."""
        longest_delay = self.modes.longest
        for_delays = _CONTROL.most_turn / longest_delay if longest_delay else np.inf
        return min(for_delays, _CONTROL.approach * self._distance(height, self.poles_and_stand_ins))

    def half_turns(self, bottom: float, top: float) -> int:
        """Count the half turns that det(I - L) makes on the way down through a resonance."""
        # A resonance that reaches the real axis goes on into its mirror image.
        ends_on_axis = self.modes.is_real and bottom == 0
        log_at_bottom = None if ends_on_axis else self._log_outside(bottom)
        step = self._longest_step(top) / 4
        heights = [top]
        logs = [self._log_outside(top)]
        for _ in range(_CONTROL.most_samples):
            height = max(heights[-1] - step, bottom)
            recent = heights[-_CONTROL.order :]
            predicted = _extrapolated(recent, logs[-_CONTROL.order :], height)
            if height == bottom and log_at_bottom:
                log = log_at_bottom
            else:
                log = self._log_inside(height, step, top - bottom)
            log = _nearest_branch(log, predicted)
            miss = abs(log - predicted)

            step = _CONTROL.next_step(heights[-1] - height, miss, len(recent))
            if miss < _CONTROL.most_miss:
                heights.append(height)
                logs.append(log)
            elif _CONTROL.doubts_last_sample(heights, miss, step):
                del heights[-1], logs[-1]
            if heights[-1] == bottom:
                # This is the logarithm that would be reached if det(I - L) had not wound.
                unwound = -self._log_divisor(0.0) if log_at_bottom is None else log_at_bottom
                return round((logs[-1] - unwound).imag / np.pi)
            step = min(step, self._longest_step(heights[-1]))
            if not heights[-1] - step < heights[-1]:  # the step is lost in rounding
                break
        raise CountFailed

    def dips(self) -> np.ndarray:
        """Return the samples at which the quotient's modulus has a local minimum, deepest first."""
        heights, log_moduli = np.array(sorted(self.log_moduli.items())).reshape(-1, 2).T
        # Only on the real axis can an end be a dip.
        below_first = np.inf if self.modes.is_real else -np.inf
        padded = np.concatenate([[below_first], log_moduli, [-np.inf]])
        is_dip = (log_moduli < padded[:-2]) & (log_moduli < padded[2:])
        return self.real + 1j * heights[is_dip][np.argsort(log_moduli[is_dip])]


def count_right_of(modes: NodeModes, real: float, divisor: Divisor) -> Count:
    """Count the roots right of the line Re lambda = `real`.

    `CountFailed` is raised if the phase cannot be followed.
    """
    line = _Line(modes, real, divisor)
    half_turns = sum(line.half_turns(bottom, top) for bottom, top in line.resonances())
    # With conjugate pairs, the lower half of the line makes as many half turns as the upper.
    turns = half_turns if modes.is_real else half_turns // 2
    poles_on_right = int((modes.poles.real > real).sum())
    return Count(roots=turns + poles_on_right, suspects=line.dips())
