"""A fit as a result."""

from typing import Any

import equinox as eqx
import numpy as np

from .._arrays import Integer
from .._status import Outcome


class Fit(Outcome):
    """Where a fit ended. `.ok` says that this is a local minimum, not that the loss is small.

    Attributes:
        orbit: The orbit, or the steady state, at the fitted parameters.
        parameters: The fitted values by name: floats, or arrays.
        losses: The loss at the start and after each step; the last is that of `orbit`.
        error: An estimate of the distance to the minimum, relative to each parameter's size. It
            is not the statistical error that noisy data leave.
        reason: Why it stopped, in words.
    """

    orbit: Any
    parameters: dict[str, Any]
    losses: np.ndarray
    error: float
    _code: Integer
    reason: str = eqx.field(static=True, default="")

    @property
    def model(self) -> Any:
        """The model with the fitted parameters."""
        return self.orbit.model

    def __repr__(self) -> str:
        lines = [
            f"Fit of {type(self.model).__name__}: loss {self.losses[0]:.3g} to "
            f"{self.losses[-1]:.3g} in {len(self.losses) - 1} steps. {self.reason}".rstrip()
        ]
        for name, value in self.parameters.items():
            text = np.array2string(np.asarray(value), threshold=12, formatter=_DIGITS)
            lines.append(f"  {name} = {' '.join(text.split())}")
        return "\n".join(lines)


_DIGITS: Any = {"float_kind": "{:.7g}".format}
