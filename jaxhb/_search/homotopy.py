"""The driver that follows a homotopy, from a problem that is solved to the one that is wanted.

A homotopy is a `Family` with one parameter. Its path is followed by pseudo-arclength continuation,
so it may turn back at folds on the way. Each strategy brings its own family: `steady.py` blends the
equations with trivial ones, `locking.py` brings in a network's differences and its delays, and
`waves.py` takes away an artificial damping.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .._continuation.follow import Follower
from .._continuation.step_control import FIRST_STEP, StepLimits
from .._discretisation.metric import Metric
from .._newton.problem import Family
from .._newton.solution import Solution


class HomotopyPath(NamedTuple):
    """A homotopy path leaves `start` along its tangent, and is to bring the parameter to `target`.

    The parameter stays between `target` and `far_bound`. The path ends when it reaches either.
    """

    family: Family
    metric: Metric
    start: Solution
    target: float
    far_bound: float


class HomotopyDriver(NamedTuple):
    """A homotopy driver follows paths. Its fields say how finely, and for how long."""

    most_points: int  # on one path
    first_step: float = FIRST_STEP  # in the path's metric
    slack: float = 0.0  # by which the parameter may miss its target
    stops_if_tangled: bool = False  # that is, after many folds that cover no new ground

    def arrivals(
        self, path: HomotopyPath, gives_up: Callable[[Solution], bool] | None = None
    ) -> Iterator[Solution]:
        """Follow the path, and yield each solution at which the parameter is at its target.

        `gives_up` is shown each solution of the path in turn, and ends the path by returning true.
        """
        for solution in self._solutions(path):
            if abs(solution.point.last_parameter - path.target) <= self.slack:
                yield solution
            if gives_up is not None and gives_up(solution):
                return

    def _solutions(self, path: HomotopyPath) -> Iterator[Solution]:
        bounds = min(path.target, path.far_bound), max(path.target, path.far_bound)
        # A follower that is told how many points to take no longer stops in a tangle.
        limits = StepLimits() if self.stops_if_tangled else StepLimits(self.most_points)
        follower = Follower(
            path.family, path.metric, path.start, bounds, length=self.first_step, limits=limits
        )
        return itertools.islice(follower, self.most_points if self.stops_if_tangled else None)
