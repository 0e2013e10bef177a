"""What Newton's method returns."""

import dataclasses
import functools

import numpy as np

from .._discretisation.basis import Basis
from .._discretisation.point import Point
from .._numerics.arrays import Integer, NDArray, Scalar, backend, record
from .._reporting.status import RESULTS


@record
class Approximation:
    """An approximation is a solved point, with what later computations need to know about it."""

    point: Point
    correction: Point  # the estimated step to the exact solution, in the doubled basis
    error: Scalar  # the relative error of the period, or of the state if that is steady
    profile_error: Scalar  # the error of the profile, relative to `scale`
    scale: NDArray  # the unit of each component
    rate: Scalar  # about the highest frequency at which a perturbation can persist
    time_scale: Scalar  # an orbit's period, or the time in which a steady state responds
    code: Integer  # the number of one of the `RESULTS`

    @property
    def result(self) -> RESULTS:
        return RESULTS(int(self.code))

    @property
    def found(self) -> bool:
        """A point is found if it solves the discretised equations, accurately enough or not."""
        return int(self.code) in (RESULTS.successful, RESULTS.too_few_harmonics)

    def root_error(self, roots: NDArray) -> Scalar:
        """Estimate how far the error of a steady state may move each characteristic root."""
        return self.error * (backend(roots).abs(roots) + self.rate + 1 / self.time_scale)

    def evenly(self, basis: Basis) -> "Approximation":
        """Return the approximation `alone`, with samples that are equally spaced in time.

        If they are not yet, the profile is put in the even `basis`, and what that misses joins the
        correction.
        """
        alone = self.alone()
        if self.point.basis.is_even:
            return alone
        exact = (alone.point + alone.correction).on(basis.doubled())
        point = alone.point.on(basis)
        return dataclasses.replace(alone, point=point, correction=exact - point)

    def alone(self) -> "Approximation":
        """Drop the parameters from the point, and drop the fields that a `Solution` adds."""
        return Approximation(
            point=self.point.with_parameters({}),
            correction=self.correction.with_parameters({}),
            error=self.error,
            profile_error=self.profile_error,
            scale=self.scale,
            rate=self.rate,
            time_scale=self.time_scale,
            code=self.code,
        )


@record
class Solution(Approximation):
    """A solution also holds what the solvers need in order to take a step from it."""

    tangents: Point  # for each free parameter, the change that raises its condition by one
    orientation: Scalar  # the sign of the Jacobian's determinant, or 0 if it is not known
    unseen_error: Scalar  # the part of the errors that is due to forcing between the samples
    cover: Integer  # how many times the profile runs round its orbit
    longest_delay: Scalar
    span: Scalar  # the length of the history that is read
    longest_possible_delay: Scalar  # the span if the terms that were left out are put back
    iterations: Integer  # the trial points of Newton's method
    products: Integer  # the products with the Jacobian that GMRES took

    @classmethod
    def failed(cls, shape: tuple[int, int], basis: Basis, code: RESULTS) -> "Solution":
        """Make a failure of shape (nodes, dim), in which no number could pass for an answer."""
        samples = np.full((*shape, basis.size), np.nan)
        scalars = np.full(len(basis.scalars), np.nan)
        point = Point(samples=samples, scalars=scalars, basis=basis)
        return cls(
            point=point,
            correction=point.on(basis.doubled()),
            error=np.float64(np.inf),
            profile_error=np.float64(np.inf),
            scale=np.ones(shape[1]),
            rate=np.float64(0),
            time_scale=np.float64(np.nan),
            code=np.int64(code),
            tangents=point.stack([]),
            orientation=0.0,
            unseen_error=0.0,
            cover=1,
            longest_delay=0.0,
            span=0.0,
            longest_possible_delay=0.0,
            iterations=0,
            products=0,
        )

    @functools.cached_property
    def tangent(self) -> Point:
        """A branch in one free parameter has this one tangent."""
        return self.tangents.row(0)

    def reversed(self) -> "Solution":
        """Return the same solution, with its branch followed the other way."""
        tangents = -1.0 * self.tangents
        return dataclasses.replace(self, tangents=tangents, orientation=-self.orientation)
