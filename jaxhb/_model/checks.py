"""Checks of a model and of common arguments, with messages that name the cause and the cure."""

import numbers
from collections.abc import Iterable

import numpy as np

from .._numerics.arrays import is_traced, is_transformed, to_host
from .._numerics.compile import compiled
from .._numerics.pickling import check_mended
from .constraints import check_constraints
from .declarations import check_declarations
from .equations import Equation, Model
from .number_checks import check_floats
from .parameters import list_parameters
from .past import Past
from .pointwise_calls import Pointwise
from .sparse import is_sparse, stored
from .system import DelaySystem


def check_parameters(model: Model) -> None:
    """Refuse a model that has lost its fields in a pickle, or that has an unusable parameter."""
    check_mended(model)
    if not isinstance(model, Equation):  # an equation's fields are checked once, when it is traced
        check_floats(model)
    for name, value in list_parameters(model).items():
        if is_traced(value):
            continue
        entries = stored(value) if is_sparse(value) else value
        if np.isnan(entries).any():
            raise ValueError(
                f"{name} of {type(model).__name__} is NaN. Give every parameter and delay a "
                "finite value."
            )


@compiled
def _compiled_past(system: DelaySystem) -> Past:
    return system.past()


def past_of(system: DelaySystem) -> Past:
    """Return `system.past()` from one program, where eager JAX would compile each operation.

    Wherever it can, that is the program for the constants, which a solve will need anyway.
    """
    if system.layout.mapped or system.layout.declares or is_transformed(system):
        return _compiled_past(system)
    return Pointwise(system, (), lags_move=False).constants(np.zeros(0)).past


@compiled
def _declared(system: DelaySystem) -> tuple:
    period = system.forcing_period() if system.layout.forced else None
    generator = system.generator() if system.layout.turns else None
    return period, generator


def declared(system: DelaySystem) -> tuple[float | None, np.ndarray | None]:
    """Return the forcing period and the generator of the continuous symmetry, on the host.

    Each is `None` if the model does not declare it.
    """
    if not system.layout.declares:
        return None, None
    period, generator = to_host(_declared(system))
    return (None if period is None else float(period)), generator


def check_system(system: DelaySystem) -> None:
    """Check a system's delays, declarations and constraints, at the values of its parameters."""
    if is_transformed(system):
        return  # the compiled code reports a fault as a status
    name = type(system.model).__name__
    _check_delays(system, name)
    check_declarations(system, name)
    check_constraints(system, name)


def _check_delays(system: DelaySystem, name: str) -> None:
    past = to_host(past_of(system))
    is_valid = np.isfinite(past.lags) & (past.lags >= 0)
    invalid_lags = past.lags[~is_valid]
    if len(invalid_lags):
        lag = invalid_lags[0]
        fault = "negative" if lag < 0 else "not finite"
        raise ValueError(
            f"A delay of {name} is {fault} ({lag:g}). Delays must be finite and at least zero."
        )
    lags_are_constant = not system.layout.depth
    if lags_are_constant and not past.lags[past.delayed_slopes].all():
        raise ValueError(
            f"{name} reads a Derivative at zero delay, so rhs would not give x'. Make that delay "
            "positive, or solve the equation for x'."
        )
    if not all(density.is_valid() for density in past.densities):
        raise ValueError(
            f"A kernel of {name} is not valid. Gamma needs a positive, finite mean and shape. "
            "Uniform and Kernel need finite limits with 0 <= lower < upper, and a finite density."
        )


def check_tolerance(tol: object, name: str = "tol") -> float:
    """Return a tolerance as a float, or refuse it unless it lies strictly between 0 and 1."""
    if not isinstance(tol, numbers.Real) or not 0 < float(tol) < 1:
        raise ValueError(f"`{name}` must be a number between 0 and 1, not {tol!r}.")
    return float(tol)


def check_count(value: object, name: str, most: float = np.inf) -> int:
    """Return the argument `name` as an integer from 1 to `most`, or refuse it."""
    if not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"`{name}` must be a positive integer, not {value!r}.")
    if int(value) > most:
        raise ValueError(f"`{name}` may be at most {most}, not {value}.")
    return int(value)


def check_index(value: object, count: int, name: str) -> int:
    """Return the argument `name` as an integer from 0 to `count - 1`, or refuse it."""
    if not isinstance(value, numbers.Integral) or not 0 <= int(value) < count:
        raise ValueError(f"`{name}` must be an integer from 0 to {count - 1}, not {value!r}.")
    return int(value)


def check_interval(interval: Iterable[float | str], name: str) -> tuple[float, float]:
    """Return an interval as two finite floats with lo < hi, or refuse it."""
    try:
        lo, hi = map(float, interval)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be two numbers, (lo, hi), not {interval!r}.") from None
    if not -np.inf < lo < hi < np.inf:
        raise ValueError(f"{name} must be finite, with lo < hi, not ({lo:g}, {hi:g}).")
    return lo, hi
