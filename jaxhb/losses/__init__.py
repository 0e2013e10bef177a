"""Losses for `fit`.

Each function here returns a loss, which maps a result to a scalar. A loss of your own can call
several of them and add their values.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._model.checks import check_tolerance
from .._model.equations import real_numbers
from .._model.observation import check_observe
from .._numerics.arrays import Scalar, backend, is_traced
from .._solutions.results import Orbit
from .._spectra.floquet import floquet
from ._correlation import Correlation
from ._folding import fold
from ._periodogram import periodogram
from ._recordings import as_columns, in_real_parts, spreads
from ._spectrum import Whittle
from ._time_course import TimeCourse
from ._waveform import Waveform

__all__ = [
    "correlation",
    "period",
    "phase_lags",
    "spectrum",
    "stability_margin",
    "time_course",
    "waveform",
]


def period(target: float) -> Callable[[Orbit], Array]:
    """Make the loss log(T / target)^2, which is near the squared relative error of the period T.

    ```python
    orbit = hb.find_orbit(hb.models.MackeyGlass())
    assert hb.losses.period(orbit.period)(orbit) == 0
    ```
    """
    target = _positive(target, "The target period")

    def loss(orbit: Orbit) -> Array:
        compute = _compiled_log_ratio_squared if is_traced(orbit.period) else _log_ratio_squared
        return jax.device_put(compute(orbit.period, target))

    return loss


def _log_ratio_squared(value: Scalar, target: float) -> Scalar:
    return backend(value).log(value / target) ** 2


# Under `grad` alone, each operation would compile on its own.
_compiled_log_ratio_squared = jax.jit(_log_ratio_squared)


def waveform(
    times: ArrayLike,
    values: ArrayLike,
    *,
    observe: Callable[[Array], Any] | None = None,
    period: float | None = None,
) -> Waveform:
    """Make a loss that is an orbit's distance from a recorded oscillation, whatever its phase.

    The recording's phase is tracked if it wanders, and the recording is folded onto one cycle y,
    whose mean period is P. For an orbit x of period T the loss is

        min over s of mean (x((u + s) T) - y(u P))^2 / variance  +  (2 pi log(T / P))^2,

    with the mean over phases u and columns, and over the harmonics that stand out of the noise.
    Unlike a misfit in time, this loss gains no false minima as the recording grows longer.

    Args:
        times: Shape `(n,)`, evenly spaced or not.
        values: Shape `(n, ...)`: two cycles or more, after any transient. A row that holds NaN is
            left out.
        observe: A JAX function from a state, of shape `([node,] dim)`, to a row of `values`. By
            default one column is the first component of node 0, `dim` columns are node 0, N
            columns are the first component of each node, and N x `dim` are the whole state. If it
            has an argument called `model`, it is given the model too.
        period: The recording's period, if it is known. Then one cycle is enough.

    Returns:
        The loss. It also has `.period`, and `.predict(orbit, times)` to draw over the data.

    ```python
    orbit = hb.find_orbit(hb.models.MackeyGlass())
    times = np.linspace(7, 40, 300)
    loss = hb.losses.waveform(times, orbit(times))
    assert abs(loss.period - orbit.period) < 1e-5 and loss(orbit) < 1e-8
    ```
    """
    values, observe = in_real_parts(values, observe)
    times, columns = as_columns(times, values)
    is_whole = ~np.isnan(columns).any(axis=1)
    times = times[is_whole]
    columns = columns[is_whole]
    period = None if period is None else _positive(period, "`period`")
    start = float(times.min(initial=np.inf))
    cycle = fold(times - start, columns, period)
    return Waveform(start, cycle, spreads(columns), observe)


def time_course(
    times: ArrayLike, values: ArrayLike, *, observe: Callable | None = None
) -> TimeCourse:
    """Make a loss that is the mean squared distance of a `Simulation` from a recording.

    Each column counts in units of its own standard deviation. The standard errors of a fit assume
    that the samples have independent noise, whose size may differ between the columns.

    Args:
        times: Shape `(n,)`, evenly spaced or not, on the simulation's own clock.
        values: Shape `(n, ...)`, with NaN for what is missing.
        observe: A JAX function from a state to a row of `values`. By default that is the whole
            state, flattened. If it has an argument called `model`, it is given the model too.

    Returns:
        The loss. It also has `.predict(simulation, times)`.

    ```python
    run = hb.simulate(hb.models.MackeyGlass(), 0.5, 5.0)
    assert hb.losses.time_course([1, 2, 4], run([1, 2, 4]))(run) < 1e-20
    ```
    """
    values, observe = in_real_parts(values, observe)
    times, columns = as_columns(times, values)
    is_present = ~np.isnan(columns)
    return TimeCourse(times, columns, is_present, spreads(columns), observe)


def spectrum(
    times: ArrayLike,
    values: ArrayLike,
    *,
    noise: object,
    observe: Callable | None = None,
    band: tuple[float, float] | None = None,
) -> Whittle:
    """Make a loss from Whittle's likelihood that noise about a stable `Equilibrium` was recorded.

    The loss is minus the logarithm of the likelihood, per column and frequency, up to a constant.
    The overall level of the noise is estimated too, and the recording's mean is ignored.

    Args:
        times: Shape `(n,)`, evenly spaced but for gaps.
        values: Shape `(n, ...)`, with NaN for what is missing. They are samples at an instant, so
            the model's spectrum is aliased as theirs is.
        noise: As in `cross_spectrum`. Only the ratios between its entries matter.
        observe: As in `cross_spectrum`.
        band: The least and the greatest angular frequency to use. Leave out those at which the
            instrument filters, or adds noise of its own.

    Returns:
        The loss. It also has `.omega` and `.periodogram`, and `.predict(equilibrium)` to draw over
        them. `.level(equilibrium)` is the factor on `noise` that fits best, and
        `.log_likelihood(equilibrium)` is for samplers.

    ```python
    model = hb.models.MackeyGlass(tau=0.4)
    times = np.arange(0, 500, 0.1)
    run = hb.simulate(model, 1.0, 500.0, ts=times, noise=0.01, key=jax.random.key(0), dt=0.01)
    loss = hb.losses.spectrum(times, run.ys, noise=1.0)
    assert abs(loss.level(hb.find_equilibrium(model, 1.0)) - 0.01) < 5e-4
    ```
    """
    values, observe = in_real_parts(values, observe)
    times, columns = as_columns(times, values)
    return Whittle(periodogram(times, columns, band), noise, observe)


def correlation(
    matrix: ArrayLike, *, noise: object, observe: Callable | None = None
) -> Correlation:
    """Make a loss that is the mean squared misfit of a matrix of correlations.

    The model's matrix, its functional connectivity, is that of noise about a stable `Equilibrium`.

    Args:
        matrix: The recorded correlations, such as `np.corrcoef(values.T)`. Only the entries above
            the diagonal count, and those that are NaN are left out.
        noise: As in `cross_spectrum`. Only the ratios between its entries matter.
        observe: As in `cross_spectrum`.

    Returns:
        The loss. It also has `.predict(equilibrium)`, which is the model's matrix.

    ```python
    ring = hb.Ring(hb.models.WongWang(), np.array([0, 0.1, 0.1]), 5.0)
    assert hb.losses.correlation(np.eye(3), noise=1.0)(hb.find_equilibrium(ring, 0.0)) > 0
    ```
    """
    check_observe(observe)
    matrix = real_numbers(matrix, "The correlations")
    _check_correlations(matrix)
    return Correlation(matrix, noise, observe)


def _check_correlations(matrix: np.ndarray) -> None:
    """Refuse a matrix that cannot hold correlations, even allowing for rounding in a file."""
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or len(matrix) < 2:
        raise ValueError(f"The correlations must be a square matrix, not of shape {matrix.shape}.")
    above = matrix[np.triu_indices(len(matrix), 1)]
    has_valid_diagonal = np.isin(np.nan_to_num(matrix.diagonal()).round(6), (0, 1)).all()
    if (abs(above) > 1 + 1e-9).any() or not has_valid_diagonal:
        raise ValueError(
            "Correlations lie between -1 and 1, with 1, 0 or NaN on the diagonal. Divide a "
            "covariance by its standard deviations, and undo any Fisher transform."
        )
    if np.isnan(above).all() or (abs(matrix - matrix.T) > 1e-6).any():
        raise ValueError("The correlations must be symmetric, and not all NaN above the diagonal.")


def stability_margin(margin: float, *, tol: float = 1e-6) -> Callable[[Orbit], Array]:
    """Make a loss that is the sum over modes of max(0, leading + margin)^2.

    Here `leading` is that of the orbit's `floquet` spectrum, which is computed to `tol`. The loss
    is zero once every perturbation decays at the rate `margin` or faster. A fit may end with the
    slowest at just that rate, so only a positive margin makes the orbit stable.

    ```python
    orbit = hb.find_orbit(hb.models.rate_ring())
    assert hb.losses.stability_margin(0.1)(orbit) == 0
    ```
    """
    margin = _positive(margin, "The margin, a rate of decay,") if np.any(margin != 0) else 0.0
    tol = check_tolerance(tol)

    def loss(orbit: Orbit) -> Array:
        leading = floquet(orbit, tol=tol).leading
        return jnp.sum(jnp.maximum(leading + margin, 0) ** 2)

    return loss


def phase_lags(target: ArrayLike) -> Callable[[Orbit], Array]:
    """Make a loss that is the mean squared distance of the nodes' phase lags from `target`.

    `target` has a lag in radians for each node. With d = `Orbit.phase_lags` - `target`, the loss is
    the mean of (2 sin(d / 2))^2, which is near d^2. The mean of d on the circle is taken off first,
    so the lags may be measured from any reference.

    ```python
    orbit = hb.find_orbit(hb.models.rate_ring())
    assert hb.losses.phase_lags(np.full(7, 0.3))(orbit) < 1e-20
    ```
    """
    lags = np.asarray(target, float)
    if lags.ndim != 1 or len(lags) < 2 or not np.isfinite(lags).all():
        raise ValueError("The target must hold one finite phase lag for each of two or more nodes.")

    def loss(orbit: Orbit) -> Array:
        orbit_lags = orbit.phase_lags
        if orbit_lags.shape != lags.shape:
            raise ValueError(
                f"The target has {len(lags)} phase lags, but the model has {orbit_lags.size} nodes."
            )
        differences = orbit_lags - lags
        circular_mean = jnp.arctan2(jnp.sin(differences).sum(), jnp.cos(differences).sum())
        return jnp.mean((2 * jnp.sin((differences - circular_mean) / 2)) ** 2)

    return loss


def _positive(value: Any, subject: str) -> float:
    """Return a positive number as a float. The error for anything else opens with `subject`."""
    if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu" or not 0 < value < np.inf:
        raise ValueError(f"{subject} must be a positive number, not {value!r}.")
    return float(value)
