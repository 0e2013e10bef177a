"""The strategy for a travelling wave with no guess. It may be unstable, so simulation will not do.

Weakly coupled oscillators keep their own shape, so the synchronous orbit and that of a lone node
are tried first. Otherwise a wave grows out of a steady state: an artificial damping moves a
characteristic root onto the imaginary axis, and a homotopy follows the orbit that is born there
back to no damping.
"""

import dataclasses
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._continuation.new_branch import from_hopf, leave_rest
from .._discretisation.basis import FEWEST_HARMONICS, Fourier
from .._discretisation.metric import Metric
from .._discretisation.point import Point
from .._model.graphs import Ring
from .._model.parameters import Parameter
from .._model.reduction import as_system, symmetry_of
from .._model.system import Delayed, DelaySystem, State
from .._newton import adaptive
from .._newton.problem import Family
from .._newton.solution import Solution
from .._numerics.arrays import NDArray, Scalar, record
from .._reporting.status import RESULTS
from .._solutions.results import Equilibrium, Orbit, as_result
from .._solutions.solver_view import SolverView
from .._spectra.eigenfunctions import eigenfunction
from .._spectra.floquet import floquet
from .._spectra.roots.characteristic_roots import characteristic_roots
from . import guesses
from .homotopy import HomotopyDriver, HomotopyPath
from .orbit_search import ROUGH_TOL, OrbitSearch
from .strategy import Candidate, Strategy

_DRIVER = HomotopyDriver(most_points=300, stops_if_tangled=True)


class _Waves:
    """A collection of waves holds the distinct ones that guesses have led to, roughly solved."""

    def __init__(
        self, ring: Ring, system: DelaySystem, harmonics: int, factorisations: int
    ) -> None:
        self.ring = ring
        self.system = system  # the ring, reduced by the symmetry of the wave
        self.harmonics = harmonics
        self.factorisations = factorisations
        self.solutions: list[Solution] = []
        self._growth_rates: dict[int, float] = {}  # by index in `solutions`

    def add_from(self, guess: Point) -> None:
        """Solve from the guess, and keep the wave if its period is a new one."""
        family = Family(system=self.system, tol=ROUGH_TOL)
        basis = Fourier.of(self.harmonics)
        solution = adaptive.solve(family, guess, basis, None, self.factorisations)
        if solution.code != RESULTS.successful:
            return
        known = [float(other.point.log_period) for other in self.solutions]
        if not np.isclose(known, float(solution.point.log_period), atol=ROUGH_TOL, rtol=0).any():
            self.solutions.append(solution)

    def has_stable(self) -> bool:
        return any(self._growth_rate(index) < 0 for index in range(len(self.solutions)))

    def most_stable(self) -> Solution:
        if len(self.solutions) == 1:  # which spares a spectrum
            return self.solutions[0]
        return self.solutions[min(range(len(self.solutions)), key=self._growth_rate)]

    def _growth_rate(self, index: int) -> float:
        """Return the real part of a wave's leading exponent, or infinity if that is not found."""
        if index not in self._growth_rates:
            orbit = as_result(self.ring, self.system, self.solutions[index])
            leading = floquet(orbit, tol=ROUGH_TOL, count=1, throw=False).leading
            self._growth_rates[index] = float(np.nan_to_num(leading.max(), nan=np.inf))
        return self._growth_rates[index]


@dataclasses.dataclass(frozen=True)
class TravellingWave(Strategy[OrbitSearch]):
    """This strategy offers, of the waves that it can reach, the one nearest to being stable."""

    serves = OrbitSearch

    # A wave's period is guessed at these multiples of that of the orbit that lends its shape.
    period_factors: tuple[float, ...] = (1.0, 0.87, 1.15, 0.75, 1.33)
    factorisations: int = 10  # in one rough solve
    most_phases: int = 24  # with more, a wave's stability costs far more than the whole search
    root_count: int = 8  # characteristic roots to compute in each mode of the steady state
    most_roots: int = 3  # from which to follow a homotopy
    driver: HomotopyDriver = _DRIVER

    def applies(self, search: OrbitSearch) -> bool:
        return search.starts_afresh and search.seeks_wave

    def attempt(self, search: OrbitSearch) -> Iterator[Candidate]:
        wave = self._rough_wave(search)
        if wave is None:
            yield search.failed(RESULTS.no_wave)
        else:
            yield search.solve_from_profile(wave.point)

    def _rough_wave(self, search: OrbitSearch) -> Solution | None:
        ring = search.model
        assert isinstance(ring, Ring) and search.wave is not None
        system = as_system(ring, symmetry_of(ring, search.wave))
        history = search.given_history
        start = None if history is None else guesses.as_guess(ring, history[0])
        tries = [
            search.find_orbit(model, start, tol=ROUGH_TOL, throw=False)
            for model in (ring, ring.node)
        ]
        orbits = [orbit for orbit in tries if orbit.ok]
        harmonics = max([orbit.harmonics for orbit in orbits], default=FEWEST_HARMONICS)

        waves = _Waves(ring, system, harmonics, self.factorisations)
        for orbit in orbits:
            for guess in self._guesses_shaped_like(orbit):
                waves.add_from(guess)
        can_rank = system.symmetry.phases <= self.most_phases
        has_good_wave = waves.has_stable() if can_rank else bool(waves.solutions)
        if not has_good_wave:
            near = orbits[0] if start is None and orbits else start
            rest = search.find_equilibrium(system.model, near, throw=False)
            for guess in self._guesses_from_rest(system, rest, search.wave % ring.n, harmonics):
                waves.add_from(guess)
        if not waves.solutions:
            return None
        return waves.most_stable() if can_rank else waves.solutions[0]

    def _guesses_shaped_like(self, orbit: Orbit) -> Iterator[Point]:
        view = SolverView(orbit)
        for factor in self.period_factors:
            guess = Point.orbit(view.even_point.samples, factor * orbit.period)
            yield guess.framed_as(view.point)

    def _guesses_from_rest(
        self, system: DelaySystem, rest: Equilibrium, mode: int, harmonics: int
    ) -> Iterator[Point]:
        """Damp each leading root of a mode onto the axis, and follow its orbit to no damping."""
        view = SolverView(rest)
        is_uniform_rest = rest.ok and rest.wave is not None and not view.point.frame.turns
        if not (is_uniform_rest and system.layout.is_plain):
            return
        spectrum = characteristic_roots(
            rest, count=self.root_count, tol=ROUGH_TOL / 10, throw=False
        )
        roots = spectrum.exponents[mode]
        oscillatory = roots[np.isfinite(roots) & (roots.imag > ROUGH_TOL**2 * abs(roots))]
        unstable_count = (oscillatory.real > 0).sum()
        damping = _Damping(rate=0.0, system=system, rest=view.point.samples[..., 0])
        family = Family(
            system=_Damped(model=damping, graph=system.graph, dim=system.dim),
            tol=ROUGH_TOL,
            parameters=(Parameter.find(damping, "rate"),),
        )
        for root in oscillatory[: np.clip(unstable_count, 1, self.most_roots)]:
            shape = eigenfunction(rest, mode, root, self.root_count).samples[:1, :, 0]
            hopf = view.point.with_parameters({"rate": root.real})
            # A subcritical branch first runs the wrong way, so leave it room to turn.
            far_bound = root.real + np.copysign(abs(root.real) + root.imag / 10, root.real)
            metric = Metric(scale=np.asarray(view.solution.scale), unit=4 * abs(far_bound))
            branch = from_hopf(hopf, shape, root.imag, system.symmetry, harmonics)
            departure = leave_rest(branch, family, metric)
            if departure is None:
                continue
            first, metric = departure
            path = HomotopyPath(family, metric, first, target=0.0, far_bound=far_bound)
            for solution in self.driver.arrivals(path):
                yield solution.point.with_parameters({})


@record
class _Damping:
    """A damping holds the parameters of a `_Damped` system."""

    rate: Scalar
    system: DelaySystem
    rest: NDArray


@record
class _Damped(DelaySystem[_Damping]):
    """A damped system has the characteristic roots of another about `rest`, less `rate`."""

    def delays(self) -> Array:
        return self.model.system.delays()

    def rhs(self, x: State, delayed: Delayed, t: Scalar = 0.0) -> State:
        rate = self.model.rate
        rest = self.model.rest
        faded = rest + jnp.exp(-rate * self.delays())[:, None] * (delayed - rest)
        return self.model.system.rhs(x, faded) - rate * (x - rest)
