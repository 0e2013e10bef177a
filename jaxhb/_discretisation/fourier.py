"""Trigonometric interpolants, held as equally spaced samples on the last axis.

    X(phase) = Re sum over k = 0..M of (2 - [k = 0]) c_k exp(2 pi i k phase),   0 <= phase < 1

M is the number of *harmonics*, and the c_k are the *amplitudes*. The other axes index *rows*, each
of which is a function of its own.

Source: Trefethen, Spectral Methods in MATLAB (2000), chapter 3.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.arrays import NDArray, Scalar, backend, platform

# These are the standard values of M. They are few, so that adapting compiles little, and 2 M + 1
# has small factors, so that FFTs are fast.
HARMONICS = (22, 40, 67, 112, 187, 312, 562, 1012, 1822, 3037)

# Together, these two interpolate even the last harmonic to 1e-12.
_OVERSAMPLING = 8  # the grid for local interpolation is so many times finer than the samples
_STENCIL = 16  # a local polynomial passes through so many points of that grid
_OFF_GRID = 1e-3 / np.pi  # the choice of a stencil changes this share of a cell before a grid point

_MANY_PHASES = 64  # for fewer phases, a loop over powers costs more to compile than it saves
_PEAK_OVERSAMPLING = 4  # a peak is first sought on a grid so many times finer than the samples
_PEAK_NEWTON_STEPS = 3
# A row's range counts as at least this share of its magnitude, since the ripple on a nearly flat
# row needs no resolving.
_LEAST_RANGE = 1e-4
_NOISE = 0.1  # a row is rounding error if its median harmonic is this share of its strongest


def harmonics_of(samples: NDArray) -> int:
    return (samples.shape[-1] - 1) // 2


def round_up(harmonics: float) -> int:
    """Round a number of harmonics up to a standard one, or down to the largest."""
    return next((size for size in HARMONICS if size >= harmonics), HARMONICS[-1])


def coefficients(samples: NDArray) -> NDArray:
    """Return the complex amplitudes of harmonics 0 to M."""
    return backend(samples).fft.rfft(samples, norm="forward")[..., : harmonics_of(samples) + 1]


def synthesise(amplitudes: NDArray, count: int) -> NDArray:
    """Return `count` samples of the real function with these amplitudes.

    Harmonics that so few samples cannot hold are dropped.
    """
    return backend(amplitudes).fft.irfft(amplitudes[..., : (count + 1) // 2], count, norm="forward")


def resample(samples: NDArray, count: int) -> NDArray:
    """Return `count` samples of the same series, truncated if they are too few to hold it."""
    return samples if count == samples.shape[-1] else synthesise(coefficients(samples), count)


def frequencies(samples: NDArray) -> np.ndarray:
    """Return 2 pi i k for k = 0..M, the factors by which d/dphase multiplies the amplitudes."""
    return _frequencies(harmonics_of(samples))


@functools.lru_cache(64)
def _frequencies(harmonics: int) -> np.ndarray:
    factors = 2j * np.pi * np.arange(harmonics + 1)
    factors.flags.writeable = False  # every caller gets this same array
    return factors


def signed_frequencies(count: int) -> np.ndarray:
    """Return 2 pi i k for the positive and negative k of `count` samples, in an FFT's order."""
    return 2j * np.pi * np.fft.fftfreq(count, 1 / count)


def shifts(phases: NDArray, harmonics: int) -> NDArray:
    """Return exp(2 pi i k phase) for k = 0..M, on a new last axis."""
    if not harmonics:  # a constant stays real
        return np.ones((*phases.shape, 1))
    xp = backend(phases)
    if xp is not jnp:  # a product costs a tenth of a complex exponential
        first = xp.exp(2j * np.pi * phases)[..., None]
        return xp.cumprod(xp.where(np.arange(harmonics + 1) == 0, 1, first), axis=-1)
    if phases.size > _MANY_PHASES and platform() == "cpu":
        return _shifts_as_powers(phases, harmonics)
    return xp.exp(2j * np.pi * phases[..., None] * np.arange(harmonics + 1))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _shifts_as_powers(phases: NDArray, harmonics: int) -> NDArray:
    """Compute `shifts` by repeated multiplication.

    XLA's CPU code takes ten times as long for a complex exponential as for a product.
    """
    first = jnp.exp(2j * np.pi * phases)
    _, powers = lax.scan(
        lambda power, _: (power * first, power), jnp.ones_like(first), length=harmonics + 1
    )
    return jnp.moveaxis(powers, 0, -1)


@_shifts_as_powers.defjvp
def _shifts_jvp(
    harmonics: int, primals: tuple[NDArray], tangents: tuple[NDArray]
) -> tuple[NDArray, NDArray]:
    (phases,) = primals
    (phase_changes,) = tangents
    powers = _shifts_as_powers(phases, harmonics)
    return powers, 2j * np.pi * np.arange(harmonics + 1) * powers * phase_changes[..., None]


def derivative(samples: NDArray) -> NDArray:
    """Return the samples of dX/dphase."""
    return synthesise(coefficients(samples) * frequencies(samples), samples.shape[-1])


def advance(samples: NDArray, phase: Scalar) -> NDArray:
    """Return the samples of X(. + phase)."""
    factors = backend(phase).exp(frequencies(samples) * phase)
    return synthesise(coefficients(samples) * factors, samples.shape[-1])


def oscillation(samples: NDArray) -> NDArray:
    """Subtract from each row its mean."""
    return samples - samples.mean(axis=-1, keepdims=True)


def _multiplicities(samples: NDArray) -> np.ndarray:
    """Return the factor 2 - [k = 0], by which each harmonic also stands for its conjugate."""
    return np.where(np.arange(harmonics_of(samples) + 1) == 0, 1, 2)


def evaluate(samples: NDArray, phase: Scalar) -> NDArray:
    """Sum the series at any phases. The result has shape (*phase.shape, *samples.shape[:-1])."""
    xp = backend(samples, phase)
    exponents = xp.asarray(phase % 1)[..., None] * frequencies(samples)
    exponentials = _multiplicities(samples) * xp.exp(exponents)
    return xp.tensordot(exponentials, coefficients(samples), (-1, -1)).real


def oversampled(samples: NDArray) -> NDArray:
    """Tabulate the series on a grid so fine that local polynomials interpolate it to rounding.

    The first columns are repeated at the end, so that no stencil has to wrap round.
    """
    table = resample(samples, _OVERSAMPLING * samples.shape[-1])
    return backend(table).take(table, np.arange(table.shape[-1] + _STENCIL), axis=-1, mode="wrap")


@functools.cache
def _lagrange_series() -> np.ndarray:
    """Expand each Lagrange polynomial of the stencil about its middle, highest power first."""
    places = np.arange(_STENCIL) - (_STENCIL - 1) / 2
    polynomials = []
    for index, place in enumerate(places):
        others = np.delete(places, index)
        polynomials.append(np.poly(others) / np.prod(place - others))
    return np.array(polynomials)


def _stencils(table: NDArray, phases: NDArray) -> tuple[NDArray, NDArray]:
    """Return where the stencil of each phase starts in an `oversampled` table, and its weights.

    The weights have the shape (_STENCIL, *phases.shape).
    """
    xp = backend(phases)
    count = table.shape[-1] - _STENCIL
    # Phases often lie on the grid, where XLA may round each use of one to a different side.
    cells = xp.floor(phases * count + _OFF_GRID)
    from_middle = (phases * count - cells - 0.5).ravel()
    powers = [xp.ones_like(from_middle)]  # the highest comes first
    for _ in range(_STENCIL - 1):
        powers.insert(0, powers[0] * from_middle)
    weights = _lagrange_series() @ xp.stack(powers)
    starts = (cells.astype(int) + 1 - _STENCIL // 2) % count
    return starts, weights.reshape(_STENCIL, *starts.shape)


def interpolate(samples: NDArray, phases: NDArray) -> NDArray:
    """Interpolate every row at the same phases, whose axes come last in the result.

    The values are those of `evaluate` to rounding, and cost less if the phases are many.
    """
    table = backend(samples, phases).asarray(oversampled(samples))
    starts, weights = _stencils(table, phases)
    offsets = np.arange(_STENCIL).reshape(-1, *[1] * starts.ndim)
    return (table[..., starts + offsets] * weights).sum(axis=-1 - starts.ndim)


def interpolate_rows(samples: NDArray, phases: NDArray) -> NDArray:
    """Interpolate samples of shape (rows, dim, count), each row at its own row of phases."""
    return look_up_rows(oversampled(samples), phases)


def look_up_rows(table: NDArray, phases: NDArray) -> NDArray:
    """Do what `interpolate_rows` does, for samples that are already `oversampled`."""
    xp = backend(table, phases)
    starts, weights = _stencils(table, phases)
    rows, dim, length = table.shape
    row_starts = length * np.arange(rows * dim).reshape(rows, dim, 1)
    places = row_starts + starts[:, None] + np.arange(_STENCIL)[:, None, None, None]
    # JAX's `take` gives another shape if there is no row, as for a model with no delay.
    neighbours = xp.take(xp.asarray(table).ravel(), places, axis=0, mode="clip")
    return xp.einsum("krds,krs->rds", neighbours.reshape(places.shape), weights)


def cardinal_functions(count: int, phases: NDArray) -> NDArray:
    """Return the matrix from `count` samples to the values at these phases, samples last."""
    xp = backend(phases)
    factors = _frequencies((count - 1) // 2)
    return synthesise(xp.exp(-phases[..., None] * factors), count) / count


def circulant_rows(symbols: NDArray) -> NDArray:
    """Return the first row of the matrix that multiplies each signed harmonic by its symbol."""
    return backend(symbols).fft.fft(symbols, norm="forward")


def _series_terms(samples: NDArray, phase: NDArray) -> NDArray:
    """Return the terms of each row's series at its own phase. Their real parts sum to its value."""
    xp = backend(samples, phase)
    exponentials = _multiplicities(samples) * xp.exp(frequencies(samples) * phase[..., None])
    return coefficients(samples) * exponentials


def peak_phase(samples: NDArray) -> NDArray:
    """Find the phase at which each row is greatest, between the samples too."""
    xp = backend(samples)
    count = _PEAK_OVERSAMPLING * samples.shape[-1]
    factors = frequencies(samples)
    phase = xp.argmax(resample(samples, count), axis=-1) / count
    # Newton's method seeks a zero of the slope. Each step goes uphill, and by one cell at most.
    for _ in range(_PEAK_NEWTON_STEPS):
        terms = _series_terms(samples, phase)
        slope = (terms * factors).real.sum(axis=-1)
        curvature = (terms * factors**2).real.sum(axis=-1)
        step = slope / xp.where(curvature < 0, curvature, -1.0)
        phase = phase - xp.clip(step, -1 / count, 1 / count)
    return phase


def maximum(samples: NDArray) -> NDArray:
    """Find the greatest value of each row, between the samples too."""
    return _series_terms(samples, peak_phase(samples)).real.sum(axis=-1)


def harmonics_needed(samples: NDArray, accuracy: float, least_ranges: NDArray | float = 0.0) -> int:
    """Find the harmonic from which every row's tail sums to at most `accuracy` times its range.

    No range counts as less than `least_ranges`. Rows that are only rounding error do not count,
    unless all are.
    """
    sizes = 2 * np.abs(coefficients(samples))
    ranges = np.maximum(np.ptp(samples, axis=-1), _LEAST_RANGE * np.abs(samples).max(axis=-1))
    ranges = np.maximum(ranges, least_ranges)
    tails = np.cumsum(sizes[..., ::-1], axis=-1)[..., ::-1]
    without_mean = sizes[..., 1:]
    is_signal = np.median(without_mean, axis=-1) < _NOISE * without_mean.max(axis=-1)
    is_counted = is_signal | ~is_signal.any()
    is_needed = tails[is_counted] > accuracy * ranges[is_counted, None]
    return int(np.sum(is_needed, axis=-1).max(initial=1))
