"""What the steps so far say about the curvature of the loss.

Each step s, with the change y of the gradient over it, shows the Hessian H in one direction:
H s = y. Limited-memory BFGS builds an inverse of H from the latest such pairs.

Source: Nocedal and Wright, Numerical Optimization (2006), section 7.2.
"""

import collections

import numpy as np

from .objective import Sample
from .space import Space

# The model remembers this many steps.
_MEMORY = 30
# A step shows upward curvature if the cosine between it and its change of gradient exceeds this.
_LEAST_COSINE = 1e-10


class Curvature:
    """The curvature is a limited-memory BFGS model of the loss.

    The model steers the default optimiser. With any optimiser, the model's step also estimates how
    far away the minimum is.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        # Each pair is a step and the change of the gradient over that step.
        self.pairs: collections.deque[tuple[np.ndarray, np.ndarray]]
        self.pairs = collections.deque(maxlen=_MEMORY)

    def learn(self, old: Sample, new: Sample) -> None:
        """Add the step from `old` to `new` to the model."""
        self.pairs.append((new.x - old.x, new.gradient - old.gradient))

    def forget(self) -> None:
        self.pairs.clear()

    def downhill(self, sample: Sample) -> np.ndarray:
        """Return minus the gradient, per relative change of each parameter.

        An entry is zero where a bound blocks the way down.
        """
        blocked = self.space.blocked(sample.x, -sample.gradient)
        return np.where(blocked, 0, -sample.gradient * self.space.sizes(sample.x))

    def newton_step(self, sample: Sample) -> np.ndarray | None:
        """Return the step to the model's minimum, or `None` if no upward curvature has been seen.

        A parameter on a bound is held there if the gradient or the step would take it outside.
        """
        is_fixed = self.space.lo == self.space.hi
        held = self.space.blocked(sample.x, -sample.gradient) | is_fixed
        while (step := self._step_holding(sample, held)) is not None:
            blocked = self.space.blocked(sample.x, step)
            if not blocked.any():
                return step
            held = held | blocked
        return None

    def _step_holding(self, sample: Sample, held: np.ndarray) -> np.ndarray | None:
        """Return the model's step in the parameters that are not `held`, if the model has one."""
        if not self.pairs or not sample.gradient[~held].any():
            return None
        # The model works in relative changes, so that the parameters' units do not matter.
        sizes = self.space.sizes(sample.x)
        steps = np.array([step for step, _ in self.pairs]) * ~held / sizes
        gradient_changes = np.array([change for _, change in self.pairs]) * ~held * sizes

        products = (steps * gradient_changes).sum(axis=1)
        step_norms = np.linalg.norm(steps, axis=1)
        change_norms = np.linalg.norm(gradient_changes, axis=1)
        is_convex = products > _LEAST_COSINE * step_norms * change_norms
        if not is_convex.any():
            return None
        # This factor on the gradients takes the unit of the loss out of the model.
        factor = products[is_convex][-1] / np.sum(gradient_changes[is_convex][-1] ** 2)
        downhill = factor * self.downhill(sample) * ~held
        step = _times_inverse(steps[is_convex], factor * gradient_changes[is_convex], downhill)
        return step * sizes


def _times_inverse(steps: np.ndarray, changes: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Multiply a vector by the inverse Hessian of these pairs, by the two-loop recursion.

    SciPy has this recursion, but in a package that takes as long to import as a small fit takes.
    """
    pairs = list(zip(steps, changes, strict=True))
    amounts = []
    for step, change in reversed(pairs):
        amounts.append(step @ vector / (step @ change))
        vector = vector - amounts[-1] * change
    for (step, change), amount in zip(pairs, reversed(amounts), strict=True):
        vector = vector + (amount - change @ vector / (step @ change)) * step
    return vector
