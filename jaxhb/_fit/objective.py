"""The loss as a function of the parameters, with its result followed from point to point.

A user's loss is a function of a result, such as an orbit. To evaluate it at a vector x of
parameters is to build the model at x, solve that from a nearby result, and differentiate through
the solution.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._model.equations import Model
from .._numerics.arrays import Integer, NDArray, Scalar
from .._reporting.status import RESULTS, Outcome, SolveError, status_code
from .solvers import Result, Solver
from .space import Space

# A loss on noise raises these where its steady state is unstable, or very nearly so.
_AT_EDGE_OF_STABILITY = RESULTS.unstable, RESULTS.covariance_unresolved


class Sample(NamedTuple):
    """A sample is the loss and its gradient at one vector `x` of parameters.

    Attributes:
        value: The loss. It is infinite if the result is lost, or if it or its gradient is not
            finite.
        orbit: The result at `x`, which need not be an orbit. It is `None` if it is lost.
        is_unstable: Whether the loss refused a steady state for being unstable.
    """

    x: np.ndarray
    value: float
    gradient: np.ndarray
    orbit: Result | None
    is_unstable: bool = False

    @classmethod
    def of(
        cls, x: np.ndarray, value: Scalar, gradient: np.ndarray, orbit: Result | None
    ) -> "Sample":
        """Make a sample, whose loss is infinite unless `value` and `gradient` are both finite."""
        is_finite = np.isfinite(value) and np.isfinite(gradient).all()
        return cls(x, float(value) if is_finite else np.inf, gradient, orbit)

    @classmethod
    def lost(cls, x: np.ndarray, *, is_unstable: bool = False) -> "Sample":
        """Make the sample for parameters that have no result on which the loss is defined."""
        return cls(x, np.inf, np.full_like(x, np.nan), None, is_unstable)

    @property
    def usable(self) -> bool:
        """A sample is usable if a descent can go on from it."""
        return self.value < np.inf


@dataclasses.dataclass(frozen=True)
class Objective:
    """An objective is the function that a descent minimises: the loss of the result at `x`."""

    space: Space
    # These two take the same kind of result, but which kind is known only at run time.
    solver: Solver[Any]
    loss: Callable[[Any], Scalar]

    def __call__(self, x: np.ndarray, near: Result) -> Sample:
        """Sample the loss at `x`, solving from the result `near`."""
        solved = self.solve(x, near)
        if solved is None:
            return Sample.lost(x)
        sample = self._differentiate(x, solved)
        if sample.usable or sample.is_unstable:
            return sample
        # The derivatives may need a finer discretisation than the result itself does.
        finer = self.solver.finer(solved)
        if not finer:
            return sample
        retried = self._differentiate(x, finer)
        return retried if retried.usable else sample

    def solve(self, x: np.ndarray, near: Result | None) -> Result | None:
        """Return the result at `x`, or `None` if there is none.

        The result is followed from `near`. If `near` is `None`, it is sought from afar.
        """
        model = self.valid_model(x)
        if model is None:
            return None
        return self.solver.reach(model) if near is None else self.solver.step(model, near)

    def valid_model(self, x: np.ndarray) -> Model | None:
        """Return the model at `x`, or `None` if it is invalid there."""
        model = self.space.model_at(self.space.named(x))
        try:
            self.solver.system(model)
        except ValueError:
            # For example, a delay that is made of several parameters has become negative.
            return None
        return model

    def _differentiate(self, x: np.ndarray, solved: Result) -> Sample:
        """Evaluate the loss and its gradient on a result that has been solved at `x`."""
        result_at = self.solver.differentiable(solved)

        def loss_and_code(parameters: dict[str, NDArray]) -> tuple[Scalar, Integer]:
            result = result_at(self.space.model_at(parameters))
            code = status_code(result) if isinstance(result, Outcome) else RESULTS.successful
            value = self.loss(result)
            is_float = jnp.issubdtype(jnp.result_type(value), jnp.floating)
            return value if is_float else 1.0 * value, code  # JAX differentiates no integer

        parameters = {name: np.asarray(value) for name, value in self.space.named(x).items()}
        try:
            value, pullback, code = jax.vjp(loss_and_code, parameters, has_aux=True)
            # `jax.grad` would compile a program only to make this 1.
            (gradients,) = jax.device_get(pullback(np.ones((), jnp.result_type(value))))
        except SolveError as error:
            if error.result not in _AT_EDGE_OF_STABILITY:
                raise
            return Sample.lost(x, is_unstable=True)
        # At the very edge of its existence, rounding can lose an orbit that was just found.
        return Sample.of(
            x, float(value), self.space.vector(gradients), None if int(code) else solved
        )

    def jacobian(self, function: Callable[[Any], NDArray], sample: Sample) -> np.ndarray:
        """Differentiate a function of the result, with the parameters along a new last axis."""
        result_at = self.solver.differentiable(sample.orbit)

        def of_vector(x: NDArray) -> NDArray:
            model = self.space.model_at(self.space.named(x))
            return function(result_at(model))

        return np.asarray(jax.jacfwd(of_vector)(sample.x))
