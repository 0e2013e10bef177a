"""How closely a signal repeats itself after a lag."""

import dataclasses
from collections.abc import Callable

import numpy as np

_NEAR = 0.35  # of the distance between unrelated states


@dataclasses.dataclass
class Recurrence:
    """A signal on `[start, end]`, sampled at about `samples` times."""

    signal: Callable[[np.ndarray], np.ndarray]
    start: float
    end: float
    samples: int
    beat: float | None = None  # a forcing period: only its multiples count as lags

    def __post_init__(self) -> None:
        self.length = self.end - self.start
        values = self._at(np.linspace(self.start, self.end, self.samples))
        self._values = values - values.mean(axis=0)
        self._unrelated = np.sqrt(2 * self._values.var(axis=0).sum())

    def _at(self, times: np.ndarray) -> np.ndarray:
        return self.signal(times).reshape(len(times), -1)

    def dips(self) -> tuple[np.ndarray, np.ndarray]:
        """The lags, up to half the length, at which the distance has a minimum; and its value."""
        n, lags = self.samples, np.arange(self.samples // 2)
        spectrum = np.fft.rfft(self._values, 2 * n, axis=0)
        products = np.fft.irfft((np.abs(spectrum) ** 2).sum(axis=1))[lags]
        energy = np.concatenate([[0], np.cumsum((self._values**2).sum(axis=1))])
        squares = (energy[n - lags] + energy[n] - energy[lags] - 2 * products) / (n - lags)
        if self.beat:
            multiples = self.beat * np.arange(1, min(self.length / 2 / self.beat, n))
            lowest = np.interp(multiples, lags * self.length / (n - 1), squares).clip(min=0)
            return multiples, np.sqrt(lowest) / self._unrelated
        left, middle, right = squares[:-2], squares[1:-1], squares[2:]
        found = np.flatnonzero((middle < left) & (middle <= right))
        left, middle, right = left[found], middle[found], right[found]
        offset = (left - right) / (2 * (left - 2 * middle + right))
        lowest = np.maximum(middle - (left - right) * offset / 4, 0)
        return (found + 1 + offset) * self.length / (n - 1), np.sqrt(lowest) / self._unrelated

    def near_returns(self) -> np.ndarray:
        lags, distances = self.dips()
        return lags[distances < _NEAR]

    def match(self, lag: float, first: float = 0, last: float = 1) -> tuple[float, float]:
        """The best lag near this one and the distance at it, within that part of the signal."""
        start, end = self.start + first * self.length, self.start + last * self.length
        # Irrational spacing cannot fall in step with the signal.
        fractions = np.arange(1024) * (np.sqrt(5) - 1) / 2 % 1
        times = end - fractions * max(end - start - lag, 0)
        now, spacing = self._at(times), self.length / self.samples
        for _ in range(0 if self.beat else 4):  # Gauss-Newton
            then = self._at(times - lag)
            slope = (then - self._at(times - lag - spacing / 1000)) / (spacing / 1000)
            step = ((then - now) * slope).sum() / max((slope**2).sum(), np.finfo(float).tiny)
            lag += np.clip(step, -2 * spacing, 2 * spacing)
        distance = np.sqrt(((self._at(times - lag) - now) ** 2).sum(axis=1).mean())
        return float(lag), float(distance / self._unrelated)

    def trend(self, lag: float) -> tuple[float, float]:
        """The distance at about this lag in the first half of the signal, and in the second."""
        return self.match(lag, 0, 0.5)[1], self.match(lag, 0.5, 1)[1]
