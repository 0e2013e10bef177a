"""The near returns of a simulated signal, whose last periods are the guesses for an orbit.

A signal x nearly returns after the lag T if x(t - T) is close to x(t) for all recent t. Its last
stretch of length T, with the small gap between its ends closed, is then the profile of a guess.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._discretisation.point import Point
from .._discretisation.warp import warps_for
from .._discretisation.warped import Warped
from .._simulation.recurrence import Recurrence
from .motion import Motion, Signal

_SHARP = 0.1  # of its range: a larger jump between two samples is a front that they miss
_MOST_HALVINGS = 16  # of the spacing of the samples at a front
_WARPED_SAMPLES = 1125  # in a profile whose time is warped


class ReturnThresholds(NamedTuple):
    """The thresholds say which components and returns count, and how finely they are sampled."""

    still: float = 1e-7  # A range below this share of a component's size is none.
    # A component that has shrunk so much more than another takes no part in the orbit.
    dying: float = 1e-2
    most_watched: int = 32  # A network that returns in so many nodes is returning in all.
    most_returns: int = 16  # At most so many returns are examined.
    samples_per_step: int = 16  # A profile has so many samples for each step of the integrator.
    fewest_samples: int = 512  # A profile has at least so many samples.
    most_samples: int = 16384  # A profile has at most so many samples.


_DEFAULT_THRESHOLDS = ReturnThresholds()


class NearReturn(NamedTuple):
    """A near return is a period after which a signal nearly repeats."""

    profile: Point  # the signal over the last such period
    distance: float  # from the period before, relative to the size of the oscillation
    approaching: bool  # whether that distance has shrunk since the beginning of the signal


def near_returns(
    motion: Motion,
    start: float,
    end: float,
    steps: int,
    noise: np.ndarray,
    thresholds: ReturnThresholds = _DEFAULT_THRESHOLDS,
) -> Iterator[NearReturn]:
    """Yield the near returns of a motion between two times, the shortest first.

    The integrator took `steps` between those times. A component that swings by no more than its
    `noise` is taken to be constant.
    """
    overview = motion(np.linspace(start, end, min(2 * steps + 64, 4096)))  # (time, nodes, dim)
    ranges = np.ptp(overview, axis=0).max(axis=0)
    peaks = np.abs(overview).max(axis=0)
    is_moving = ranges > thresholds.still * peaks.max(axis=0) + noise
    if not is_moving.any():
        return
    weights = np.divide(1, ranges, out=np.zeros_like(ranges), where=is_moving)
    watched = slice(None, None, math.ceil(overview.shape[1] / thresholds.most_watched))
    forcing_period = motion.forcing_period
    recurrence = Recurrence(
        lambda t: motion(t, watched) * weights, start, end, max(4 * steps, 2048), forcing_period
    )
    # A forced profile must begin at a whole number of forcing periods.
    stop = forcing_period * (end // forcing_period) if forcing_period else end
    for rough_period in recurrence.near_returns()[: thresholds.most_returns]:
        repeats = (end - start) / rough_period
        # Compare the last two periods, and then the first two.
        period, distance = recurrence.match(rough_period, max(0, 1 - 2 / repeats), 1)
        if not period > rough_period / 2:
            continue  # a spike between the samples made a false dip
        _, early_distance = recurrence.match(rough_period, 0, min(1, 2 / repeats))

        for_steps = thresholds.samples_per_step * steps / repeats
        wanted = np.clip(for_steps, thresholds.fewest_samples, thresholds.most_samples)
        count = int(wanted) | 1  # a Fourier basis has an odd size
        profile = profile_in_frame(motion, stop - period, period, count, weights * ~motion.moved)
        if motion.moved.any():
            swings = np.ptp(motion(np.linspace(stop - period, stop, count)), axis=0)
        else:
            swings = np.ptp(profile.samples, axis=-1)
        shares = swings.max(axis=0) * weights  # of each component's range, in the last period

        # A component that is dying out is held at its last value, or at zero if that is its limit.
        is_alive = motion.moved | (shares > thresholds.dying * shares.max())
        (last_state,) = motion(np.array([end]))
        level = last_state * (np.abs(last_state) > thresholds.dying * peaks)
        samples = np.where(is_alive[:, None], profile.samples, level[..., None])
        # A dying oscillation repeats closely only when measured against its earlier size.
        own_distance = distance / np.clip(shares.max(), 1e-300, 1)
        yield NearReturn(
            profile.like(samples, profile.scalars), own_distance, distance < early_distance
        )


def strongest_harmonic(profile: Point) -> int:
    """Return the number of the strongest harmonic, which counts a profile's oscillations."""
    strengths = profile.harmonic_sizes[..., 1:].sum(axis=(0, 1))
    return 1 + int(strengths.argmax())


def closed_profile(samples: np.ndarray, period: float) -> Point:
    """Make a profile from samples that include both ends of a period, which need not quite meet."""
    # Spreading the gap over the period keeps it out of the high harmonics.
    ramp = np.linspace(0, 1, samples.shape[-1]) * (samples[..., -1:] - samples[..., :1])
    return Point.orbit((samples - ramp)[..., :-1], period)


def profile_in_frame(
    motion: Motion, start: float, period: float, count: int, weights: np.ndarray
) -> Point:
    """Sample one period of a motion `count` times, in the frame in which it is periodic.

    `weights` scale each component to a range of one. A component of weight zero never warps time.
    """
    end = start + period
    profile = _sampled(motion.in_frame(start, end), start, period, count, weights)
    return motion.framed(profile, start, end)


def _sampled(signal: Signal, start: float, period: float, count: int, weights: np.ndarray) -> Point:
    """Sample one period, with time warped if there is one node and the samples miss its fronts."""
    first, last = signal(np.array([start, start + period]))

    def samples_at(phases: np.ndarray) -> np.ndarray:
        # Spreading the gap over the period keeps it out of the high harmonics.
        states = signal(start + period * phases) - phases[:, None, None] * (last - first)
        return np.moveaxis(states, 0, -1)

    def weighted_at(phases: np.ndarray) -> np.ndarray:
        return samples_at(phases)[0] * weights[:, None]

    phases = np.arange(count) / count
    even = Point.orbit(samples_at(phases), period)
    if len(first) > 1:
        return even
    weighted = np.asarray(even.samples[0]) * weights[:, None]
    if np.abs(np.diff(weighted)).max() < _SHARP:
        return even
    phases, weighted = _refined_at_fronts(weighted_at, phases, weighted)
    normalised = weighted / np.maximum(np.ptp(weighted, axis=1), 1)[:, None]
    basis = Warped.by(warps_for(phases, normalised)[0], _WARPED_SAMPLES)
    samples = samples_at(np.asarray(basis.phases) % 1)
    return dataclasses.replace(Point.orbit(samples, period), basis=basis)


def _refined_at_fronts(
    samples_at: Callable[[np.ndarray], np.ndarray], phases: np.ndarray, samples: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Halve the intervals over which samples of shape (dim, count) jump, until none does.

    Return the new phases, and the samples at them.
    """
    most_phases = 4 * len(phases)
    for _ in range(_MOST_HALVINGS):
        changes = np.abs(np.diff(samples, append=samples[:, :1]))
        jumps = changes / (np.ptp(samples, axis=1) + 1)[:, None]
        # The neighbours of a jump are halved too, since a spike may hide beside it.
        is_steep = np.convolve(jumps.max(axis=0) > _SHARP / 10, np.ones(5), "same") > 0
        midpoints = phases + np.diff(phases, append=1) / 2
        phases = np.union1d(phases, midpoints[is_steep])
        samples = samples_at(phases)
        if not is_steep.any() or len(phases) > most_phases:
            break
    return phases, samples
