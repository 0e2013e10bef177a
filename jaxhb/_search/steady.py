"""Strategies for a steady state f(x) = 0 from a rough guess x0: Newton's method, then homotopies.

Two homotopies are followed in s, from 0 to 1:

    fixed point   s f(x) - (1 - s) r (x - x0) = 0
    Newton        f(x) - (1 - s) f(x0) = 0

If the flow points inward far out, the first reaches s = 1 from almost every x0, whatever the
stability of what it finds. The second serves for saddles of flows that do not.

Source: Chow, Mallet-Paret and Yorke, Math. Comp. 32 (1978), 887.
"""

import dataclasses
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._continuation.arc import take
from .._discretisation import chain_rule, components, equations
from .._discretisation.basis import magnitude
from .._discretisation.chain_rule import linearise
from .._discretisation.equations import spectral_radius
from .._discretisation.metric import Metric
from .._discretisation.point import Point
from .._model.parameters import Parameter
from .._model.system import Delayed, DelaySystem, State
from .._newton.problem import Family
from .._newton.solution import Solution
from .._newton.step import Trial, step
from .._numerics.arrays import NDArray, Scalar, record, to_host
from .homotopy import HomotopyDriver, HomotopyPath
from .steady_search import COSTLY_STARTS, FACTORISATIONS, SteadySearch
from .strategy import Candidate, Strategy

_FAR_BELOW = 1e-3  # of its scale: so small a component was solved too roughly for its own size
_ROUNDING = 1e-9  # of its scale: so small a component is rounding error
_NUDGE = 1e-4  # a relative change of a state, and the mismatch allowed in the slope along it
_NUDGE_COUNT = 4  # random directions in which that slope is tested
_DRIVER = HomotopyDriver(most_points=1000)


class SteadyByNewton(Strategy[SteadySearch]):
    """This strategy runs Newton's method from each start."""

    serves = SteadySearch

    def applies(self, search: SteadySearch) -> bool:
        return not search.system.layout.turns

    def attempt(self, search: SteadySearch) -> Iterator[Candidate]:
        for trial in search.trials:
            yield _corrected(search, trial, trial.origin)


@dataclasses.dataclass(frozen=True)
class SteadyByHomotopy(Strategy[SteadySearch]):
    """This strategy follows both homotopies from the first starts, and corrects their ends."""

    serves = SteadySearch

    driver: HomotopyDriver = _DRIVER
    tol: float = 1e-4  # the end of a path is only a guess
    furthest_back: float = -3.0  # the least s, since a path may first run away from s = 1
    most_winding: float = 4 * np.pi  # once an angle has gone so far, the path only repeats itself
    # A component's scale is at least this share of the way that it would go at its first speed.
    first_move: float = 0.3

    def applies(self, search: SteadySearch) -> bool:
        return not search.system.layout.turns

    def attempt(self, search: SteadySearch) -> Iterator[Candidate]:
        for trial in search.trials[:COSTLY_STARTS]:
            for end in self._ends(search.system, trial.origin):
                yield _corrected(search, trial, end)

    def _ends(self, system: DelaySystem, guess: Point) -> Iterator[Point]:
        """Yield the points at which paths from the guess reach the system itself."""

        def has_wound(solution: Solution) -> bool:
            moves = np.abs(solution.point.samples - guess.samples)
            return bool((moves[:, system.is_angle] > self.most_winding).any())

        for path in self._paths(system, guess):
            for solution in self.driver.arrivals(path, gives_up=has_wound):
                yield solution.point.with_parameters({})

    def _paths(self, system: DelaySystem, guess: Point) -> Iterator[HomotopyPath]:
        """Yield the path of the fixed-point homotopy, and then Newton's in both directions."""
        if path := self._path(system, guess, _fastest_rate(system, guess)):
            yield path
        if path := self._path(system, guess, 0.0):
            yield path
            yield path._replace(start=path.start.reversed())

    def _path(self, system: DelaySystem, guess: Point, rate: float) -> HomotopyPath | None:
        """Start the homotopy whose r is `rate`, or return `None` if that fails at the guess."""
        blend = _Blend(share=0.0, system=system, start=guess.samples[..., 0], rate=rate)
        family = Family(
            system=_Blended(model=blend, graph=system.graph, dim=system.dim),
            tol=self.tol,
            parameters=(Parameter.find(blend, "share"),),
        )
        first = take(family, Trial.at(family.locate(guess)), guess.basis)
        if not first.found:
            return None
        speeds = np.abs(first.tangent.samples).max(axis=(0, 2))
        metric = Metric(scale=np.maximum(first.scale, self.first_move * speeds))
        return HomotopyPath(family, metric, first, target=1.0, far_bound=self.furthest_back)


@record
class _Blend:
    """A blend holds the parameters of the two homotopies."""

    share: Scalar  # s
    system: DelaySystem  # f
    start: NDArray  # x0
    rate: Scalar  # r, or 0 for Newton's homotopy


@record
class _Blended(DelaySystem[_Blend]):
    """A blended system has either homotopy as its right-hand side, so one program serves both."""

    def delays(self) -> Array:
        return 0 * self.model.system.delays()  # they do not move a steady state

    def rhs(self, x: State, delayed: Delayed, t: Scalar = 0.0) -> State:
        blend = self.model
        system = blend.system
        rates = system.rhs(x, system.at_rest(delayed))
        rates_at_start = system.rhs(blend.start, system.at_rest(system.graph.gather(blend.start)))
        return rates - (1 - blend.share) * jnp.where(
            blend.rate > 0, rates + blend.rate * (x - blend.start), rates_at_start
        )


def _fastest_rate(system: DelaySystem, guess: Point) -> float:
    """Estimate the fastest rate of the system near the guess, or return 1 if it has none."""
    equation = to_host(linearise(system, guess))
    with np.errstate(all="ignore"):
        rate = float(spectral_radius(equation.interaction()) + equation.damping().max())
    return rate if 0 < rate < np.inf else 1.0


def _corrected(search: SteadySearch, trial: Trial, start: Point) -> Candidate:
    """Run Newton's method from `start`, in the trial's scale or, if that misleads, in its own."""
    candidate = search.solve(trial.restarted(start))
    solution = candidate.solution
    if solution.found:
        again_from = solution.point
        scale_suits = (magnitude(solution.point.samples) >= _FAR_BELOW * solution.scale).all()
    else:
        again_from = start
        scale_suits = magnitude(start.samples).all()  # a zero says nothing of the unit
    if scale_suits:
        return candidate
    # Only a size that the user gave says what is small for a component.
    is_given = search.guessed & (magnitude(trial.origin.samples) > 0)
    rescaled = _in_own_scale(search.family, again_from, trial.metric.scale * is_given)
    return candidate if rescaled is None else Candidate(rescaled, search.system)


def _in_own_scale(family: Family, start: Point, zero_scale: NDArray) -> Solution | None:
    """Solve again with no scale but the state's own. Return `None` if that finds nothing real.

    A component far below its guess may be zero, or rounding error, or only in a smaller unit. One
    that shrinks again is set to zero, and is measured against its entry in `zero_scale`.
    """

    def solve(samples: NDArray, scale: NDArray | None) -> Solution:
        return step(family, Trial.at(start.like(samples), scale, FACTORISATIONS), start.basis)

    first = solve(start.samples, None)
    before = magnitude(start.samples)
    after = magnitude(first.point.samples)
    is_zero = (after <= _FAR_BELOW * before) | (after < _ROUNDING * first.scale)
    last = solve(np.where(is_zero[:, None], 0, first.point.samples), is_zero * zero_scale)
    return last if first.found and last.found and _is_smooth(family.system, last.point) else None


def _is_smooth(system: DelaySystem, point: Point) -> bool:
    """Tell whether differences on the scale of the state agree with the residual's derivatives.

    They do not if the state is so small that the residual is rounding error.
    """
    shares = np.random.default_rng(0).normal(0, _NUDGE, (_NUDGE_COUNT, *point.samples.shape))
    # The chain rule would form the dense Jacobians of a large, sparse system.
    is_for_host = chain_rule.applies(system, point) and not components.applies(system)
    evaluate = chain_rule.residual_and_slope if is_for_host else equations.residual_and_slope
    differences = []
    slopes = []
    for change in shares * point.samples:
        step = point.like(change)
        above, _ = to_host(evaluate(system, point + step, step))
        below, _ = to_host(evaluate(system, point - step, step))
        _, slope = evaluate(system, point, step)
        differences.append((above - below) / 2)
        slopes.append(slope)
    mismatch = np.abs(np.subtract(differences, slopes)).max(axis=0)
    return bool((mismatch <= _NUDGE * np.abs(slopes).max(axis=0)).all())
