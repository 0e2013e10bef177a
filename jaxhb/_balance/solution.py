"""What Newton's method returns."""

import dataclasses
import functools

from .._arrays import (
    Integer,
    NDArray,
    Scalar,
    record,
)
from .._status import RESULTS
from .basis import Basis
from .point import Point


@record
class Approximation:
    """A solved point, and what later computations need to know about it."""

    point: Point
    correction: Point  # towards the exact solution, in the doubled basis
    error: Scalar  # of the period, relative; of the state if it is steady
    profile_error: Scalar  # relative to `scale`
    scale: NDArray  # of each component
    rate: Scalar  # about the highest frequency at which a perturbation can persist
    time_scale: Scalar  # an orbit's period
    code: Integer

    @property
    def result(self) -> RESULTS:
        return RESULTS(int(self.code))

    @property
    def found(self) -> bool:
        """Whether it solves the discretised equations, accurately enough or not."""
        return int(self.code) in (RESULTS.successful, RESULTS.too_few_harmonics)

    def unwarped(self, basis: Basis) -> "Approximation":
        """Alone, with equally spaced samples. What they miss joins the correction."""
        alone = self.alone()
        if not self.point.warp:
            return alone
        exact = (alone.point + alone.correction).warped(None, basis.doubled())
        point = alone.point.warped(None, basis)
        return dataclasses.replace(alone, point=point, correction=exact - point)

    def alone(self) -> "Approximation":
        """Without the parameters, and without what only the solvers use."""
        fields = {f.name: getattr(self, f.name) for f in dataclasses.fields(Approximation)}
        points = {name: fields[name].with_values({}) for name in ("point", "correction")}
        return Approximation(**fields | points)


@record
class Solution(Approximation):
    tangents: Point  # for each free parameter, the change that raises its condition by one
    orientation: Scalar  # the sign of the Jacobian's determinant, or 0 if it is not known
    cover: Integer  # how many times the profile runs round its orbit
    longest_delay: Scalar
    span: Scalar  # of the history that is read
    longest_possible_delay: Scalar
    iterations: Integer
    products: Integer

    @functools.cached_property
    def tangent(self) -> Point:
        """That of a branch in one parameter."""
        return self.tangents.row(0)

    def reversed(self) -> "Solution":
        return dataclasses.replace(self, tangents=-1.0 * self.tangents)
