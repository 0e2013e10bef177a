"""The inner product in which steps between points are measured."""

import functools

import numpy as np

from .._numerics.arrays import NDArray, Scalar, backend, record
from .point import Point

_ones = functools.cache(np.ones)  # the arrays are shared, so nothing may write to them


@record
class Metric:
    """A metric measures steps between points, in a way that does not depend on the model's units.

    The square of a step's norm is the sum of (sample / scale)^2 over the components, averaged over
    the nodes and the samples, plus the sum of (scalar / unit)^2 over the scalars.
    """

    scale: NDArray  # (dim,): the size of each component
    unit: Scalar = 1.0  # the unit of all the parameters, or one for each

    def units(self, point: Point) -> NDArray:
        """Return the unit of each of a point's scalars. The unit of log T is 1."""
        of_parameters = self.unit * _ones(len(point.parameters))
        of_frame = [] if point.frame.unit is None else [point.frame.unit * _ones(1)]
        of_basis = _ones(len(point.basis.scalars))
        return backend(of_parameters, *of_frame).concatenate([of_basis, *of_frame, of_parameters])

    def covector(self, step: Point) -> Point:
        """Return the c for which `inner(step, other)` is the plain dot product of c and `other`."""
        nodes, _, size = step.samples.shape
        divisors = self.scale[:, None] ** 2 * (nodes * size)
        return step.like(step.samples / divisors, step.scalars / self.units(step) ** 2)

    def inner(self, first: Point, second: Point) -> Scalar:
        """Return the inner product of two steps, which may have different bases."""
        first, second = first.in_common_basis(second)
        nodes, _, size = first.samples.shape
        products = first.samples * second.samples / self.scale[:, None] ** 2
        of_profiles = products.sum() / (nodes * size)
        of_scalars = first.scalars @ (second.scalars / self.units(first) ** 2)
        return of_profiles + of_scalars

    def norm(self, step: Point) -> Scalar:
        return self.inner(step, step) ** 0.5

    def direction(self, step: Point) -> Point:
        """Scale a step to unit length."""
        return 1 / self.norm(step) * step

    def cosine(self, first: Point, second: Point) -> Scalar:
        """Return the cosine of the angle between two steps."""
        return self.inner(first, second) / (self.norm(first) * self.norm(second))

    def orthogonalise(self, step: Point, other: Point) -> Point:
        """Remove from a step its component along `other`."""
        return step - self.inner(step, other) / self.inner(other, other) * other
