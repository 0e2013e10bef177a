"""How finely to hold a profile: the number of harmonics, and whether to warp time.

The error of an analytic orbit falls like exp(-c M) with the number M of harmonics, so its large
harmonics foretell how many it needs. Where that is many, a `Warp` gathers the samples at the fast
parts of the orbit, or a `Pinch` at the breaks that a jump in the forcing leaves. Throughout,
`profile_error` is the error to aim at, as a share of each component's range.

Source: Boyd, Chebyshev and Fourier Spectral Methods (2001).
"""

import math

import numpy as np

from .._model.system import DelaySystem
from .._numerics.arrays import NDArray
from . import components, fourier
from .basis import CANCELLATION, Basis, Fourier, magnitude
from .breaks import pinch_for
from .forcing import forcing_signal
from .frame import Frame
from .point import Point
from .warp import warps_for
from .warped import Warped

RESOLVING = 0.1  # a larger error says nothing yet about the rate of decay
VISIBLE = 1e-3  # harmonics above this share of the range stand out of the noise in a guess

# Noise in a guess slows the decay, and hides a fast one. So the harmonics that a decade of accuracy
# takes are kept between these shares of the visible harmonics.
_LEAST_PER_DECADE = 0.3
_MOST_PER_DECADE = 0.7
_SAFETY = 4  # the number of harmonics is chosen for an error so many times below the aim

_EVEN_ACCURACY = 1e-7  # equally spaced samples show a warped orbit to this share of its range
_PLAIN_HARMONICS = 187  # up to so many harmonics, equally spaced samples are cheap enough
_FORCING_SAMPLES = 2**15  # a warp is fitted to so many samples of a sharp forcing
_WARP_GAIN = 2  # a warp must save this factor of harmonics, since its solves cost more
_TRIAL_GROWTH = 1.5  # warps are compared with at least so many times the least harmonics allowed
# A pinch starts with the first number of harmonics for each break, or if that is too dear with the
# second.
_HARMONICS_PER_BREAK = (11, 6)
# The matrices of a warped orbit are dense, and are needed at twice the size too.
_MOST_WARPED_UNKNOWNS = 2600
_MOST_WARPED_TERMS = 32


def _harmonics_for(guess: Point, profile_error: float) -> float:
    """Predict the harmonics that an orbit needs, from how fast its large harmonics decay."""
    visible = guess.harmonics_needed(VISIBLE)
    a_decade_finer = guess.harmonics_needed(VISIBLE / 10)
    per_decade = np.clip(
        a_decade_finer - visible, _LEAST_PER_DECADE * visible, _MOST_PER_DECADE * visible
    )
    decades = math.log10(_SAFETY * VISIBLE / min(profile_error, RESOLVING))
    return float(visible + per_decade * decades)


def basis_for(guess: Point, profile_error: float) -> Fourier:
    """Choose the basis of standard size that should hold the orbit near a guess so well."""
    return Fourier.at_least(_harmonics_for(guess, profile_error))


def coarsened(point: Point, profile_error: float) -> Point:
    """Put a solved profile in the smallest basis of standard size that holds it so well."""
    enough = basis_for(point, profile_error).harmonics
    if not point.basis.is_even:  # a small, sharp corner does not show in the large harmonics
        enough = max(enough, point.harmonics_needed(profile_error))
    return point.sized_as(Fourier.at_least(min(enough, point.basis.harmonics)))


def can_warp(system: DelaySystem, basis: Basis) -> bool:
    """Tell whether a system's orbit may have a warp or a pinch, in a basis of this size.

    The nodes of a network are fast at different times, so no one warp would suit them. In a warped
    time, a delayed derivative or an average is no longer one number for each harmonic, and the
    matrices of a sparse equation are dense.
    """
    unknowns = system.dim * basis.size
    is_small = unknowns <= _MOST_WARPED_UNKNOWNS and len(system.graph) <= _MOST_WARPED_TERMS
    is_simple = system.graph.nodes == 1 and not system.layout.filters
    return is_small and is_simple and not components.applies(system)


def _forcing_along(system: DelaySystem, point: Point) -> np.ndarray:
    """Evaluate a signal that is sharp wherever the forcing is, at the samples of a point."""
    phases = point.phases * point.frame.cycles % 1
    # The phases are padded to a fixed length, so that one program serves. A scan of the whole
    # period is appended, so that the signal's scale does not depend on what the samples see.
    padded = np.resize(phases, max(len(phases), _FORCING_SAMPLES))
    scan = np.arange(_FORCING_SAMPLES) / _FORCING_SAMPLES
    signal = forcing_signal(system, np.append(padded, scan))
    return np.asarray(signal)[: len(phases)]


def _has_sharp_forcing(system: DelaySystem, point: Point) -> bool:
    """Tell whether the forcing alone needs more equally spaced samples than are cheap."""
    if not point.frame.cycles:
        return False
    one_cycle = Point.orbit(np.zeros((1, 1, _FORCING_SAMPLES)), 1.0).in_frame(Frame(cycles=1))
    signal = _forcing_along(system, one_cycle)[None]
    return point.frame.cycles * fourier.harmonics_needed(signal, _EVEN_ACCURACY) > _PLAIN_HARMONICS


def pinched(system: DelaySystem, guess: Point, least: float = 0) -> Point | None:
    """Resample a guess with a `Pinch` at its breaks, and with at `least` so many harmonics.

    The result is `None` if the forcing has no switch, or if a pinch would be too dear.
    """
    if not can_warp(system, Fourier.at_least(least)):
        return None
    pinch = pinch_for(system, guess)
    if pinch is None:
        return None
    for per_break in _HARMONICS_PER_BREAK:
        basis = Fourier.at_least(max(least, per_break * pinch.intervals))
        if can_warp(system, basis):
            return guess.on(Warped.by(pinch, basis.size))
    return None


def _tail_size(point: Point, harmonics: int, units: NDArray) -> float:
    """Sum a single node's amplitudes, in these units, from three quarters of `harmonics` on."""
    tail = fourier.coefficients(point.samples[0])[:, harmonics * 3 // 4 :]
    return float((np.abs(tail) / units).sum())


def best_warped(
    system: DelaySystem, guess: Point, profile_error: float, least: float = 0
) -> Point | None:
    """Resample a guess with the `Warp` that needs fewest harmonics, but with at `least` so many.

    The result is `None` if the system cannot be warped in a basis as large as it needs.
    """
    if not can_warp(system, Fourier.at_least(least)):
        return None
    has_sharp_forcing = _has_sharp_forcing(system, guess)

    def with_forcing(point: Point) -> Point:
        """Append any sharp forcing as one more component, since the guess may not yet show it."""
        if not has_sharp_forcing:
            return point
        signal = _forcing_along(system, point)[None, None]
        return point.like(np.concatenate([point.samples, signal], axis=1))

    # The candidates are fitted to finer samples, with each component in units of its range.
    count = 2 * guess.basis.size
    if has_sharp_forcing:
        count = max(count, _FORCING_SAMPLES)
    fine = with_forcing(guess.sized_as(Fourier(count)))
    state_ranges = guess.extent + CANCELLATION * magnitude(guess.samples)
    forcing_range = np.ptp(fine.samples[0, len(state_ranges) :], axis=-1)  # empty if not appended
    ranges = np.append(state_ranges, forcing_range)
    units = np.where(ranges > 0, ranges, 1)[:, None]
    warps = warps_for(np.asarray(fine.phases), np.asarray(fine.samples[0] / units))

    # The best candidate is the one that leaves the least in the last harmonics of the basis.
    trial_basis = Fourier.at_least(max(_PLAIN_HARMONICS, _TRIAL_GROWTH * least))
    trials = [with_forcing(guess.on(Warped.by(warp, trial_basis.size))) for warp in warps]
    needed = min(_harmonics_for(trial, profile_error) for trial in trials)
    basis = Fourier.at_least(max(needed, least))
    harmonics = min(basis.harmonics, trial_basis.harmonics)
    best = min(trials, key=lambda trial: _tail_size(trial, harmonics, units))
    return guess.on(best.basis.resized(basis.size)) if can_warp(system, basis) else None


def economical(system: DelaySystem, guess: Point, basis: Basis, profile_error: float) -> Point:
    """Give a guess the size of this basis, or warp it if that is dear and a warp saves much."""
    if guess.basis.is_even and basis.harmonics > _PLAIN_HARMONICS:
        warped = best_warped(system, guess, profile_error)
        if warped and _WARP_GAIN * warped.basis.harmonics <= basis.harmonics:
            return warped
    return guess.sized_as(basis)


def for_first_solve(system: DelaySystem, guess: Point, basis: Basis, profile_error: float) -> Point:
    """Resample a guess, which may be an orbit of another model, for a first solve of this system.

    A guess that looks rough is pinched at this system's breaks, if it has any. Otherwise the choice
    is left to `economical`.
    """
    is_rough = not guess.basis.is_even or basis.harmonics > _PLAIN_HARMONICS
    if is_rough:
        least = basis.harmonics if guess.basis.has_breaks else 0
        pinched_guess = pinched(system, guess, least)
        if pinched_guess is not None:
            return pinched_guess
    if guess.basis.has_breaks:  # its breaks are those of another model
        guess = guess.on(even_basis(guess))
        basis = basis_for(guess, profile_error)
    return economical(system, guess, basis, profile_error)


def for_second_try(system: DelaySystem, guess: Point) -> Point | None:
    """Pinch a guess from which Newton's method has failed, if that is possible and new."""
    return None if guess.basis.has_breaks else pinched(system, guess)


def can_hold(system: DelaySystem, basis: Basis) -> bool:
    """Tell whether a system's orbit may be held in a basis. Only a warp limits that."""
    return basis.is_even or can_warp(system, basis)


def even_basis(point: Point) -> Basis:
    """Choose a basis in which equally spaced samples show this profile, or else the largest."""
    if point.basis.is_even:
        return point.basis
    # Equally spaced samples need not be as close as a warp's closest, so the densest basis is only
    # a generous bound.
    even = point.on(Fourier.at_least(point.basis.densest.harmonics))
    return Fourier.at_least(even.harmonics_needed(_EVEN_ACCURACY))
