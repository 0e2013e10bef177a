"""What every point of a sweep has in common."""

from typing import Any

import equinox as eqx
import numpy as np

from .._balance.solutions import Orbit
from .._model.parameters import Parameter
from .._model.reduction import as_system
from .._model.system import DelaySystem


class Plan(eqx.Module):
    system: DelaySystem
    tol: float
    first_scale: Any  # of each component, on the first orbit
    parameters: tuple[Parameter, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, orbit: Orbit, parameters: tuple[Parameter, ...], tol: float) -> "Plan":
        system = as_system(orbit.model, orbit.wave, varied=parameters)
        return cls(system, tol, np.asarray(orbit._base.scale), parameters)

    @property
    def origin(self) -> np.ndarray:
        """The parameters of the first orbit."""
        return np.array([parameter.get(self.system.model) for parameter in self.parameters], float)

    def at(self, values: Any) -> DelaySystem:
        system = self.system
        for index, parameter in enumerate(self.parameters):
            system = system.at(parameter, values[index])
        return system
