"""What a fit solves at each set of parameters: an orbit, a steady state, a run or a bifurcation.

A model often has several orbits or steady states, and Newton's method can converge to any of them.
A fit that changed branch would end at a minimum of the wrong one, with nothing to show it. So each
step is a continuation along the straight line between its two sets of parameters.

Nothing here is under `jit`. The solvers are compiled on their own, so their programs serve every
loss and every fit, and their sizes can change between two steps.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._continuation import walk
from .._continuation.bifurcation import Bifurcation, in_mode_zero
from .._curves.find import find_bifurcation
from .._discretisation.point import Point
from .._model.equations import Model
from .._model.parameters import Homotopy, Parameter, Variable
from .._model.reduction import as_system
from .._model.system import DelaySystem
from .._newton import adaptive
from .._newton.implicit import has_host_sensitivities, sensitivities
from .._newton.problem import Family
from .._newton.solution import Approximation
from .._numerics.arrays import NDArray, Scalar, is_transformed, to_host
from .._numerics.compile import compiled
from .._numerics.jobs import run_alone
from .._reporting.status import RESULTS, SolveError
from .._search.find_equilibrium import find_equilibrium
from .._search.find_orbit import find_orbit
from .._simulation.simulate import Simulation, arguments_of, simulate
from .._simulation.tape import power_of_two
from .._solutions.results import AbstractSolution, Equilibrium, Orbit, as_result
from .._solutions.solver_view import SolverView

# A fit can start from any of these, and its loss is given results of the same kind.
Result = Orbit | Equilibrium | Simulation | Bifurcation
Kind = TypeVar("Kind", bound=Result)
Solved = TypeVar("Solved", Orbit, Equilibrium)

# Continuation only supplies the guess for a final solve, so this tolerance is enough for it.
_CONTINUATION_TOL = 1e-3
# If one step changes the period by more than this factor, it may have found another orbit.
_PERIOD_JUMP = 1.6
# A simulation that is differentiated has room for at least this many steps.
_FEWEST_STEPS = 4096
_UNTRACEABLE = "A fit adapts its sizes as it goes, so it cannot run under jit or grad."


def model_of(result: Result) -> Model:
    return result.solution.model if isinstance(result, Bifurcation) else result.model


@dataclasses.dataclass(frozen=True)
class Solver(abc.ABC, Generic[Kind]):
    """A solver finds results of the same kind as `start` while the fitted `parameters` change.

    Each subclass serves one `Kind` of result.
    """

    start: Kind
    parameters: tuple[Parameter, ...]
    tol: float

    @abc.abstractmethod
    def system(self, model: Model) -> DelaySystem:
        """Check the model, and reduce it to a system with every term that the parameters affect."""

    @abc.abstractmethod
    def step(self, model: Model, near: Kind) -> Kind | None:
        """Follow the result `near` to the parameters of `model`. Return `None` if it is lost."""

    def correct(self, model: Model, guess: Kind) -> Kind | None:
        """Solve `model` from a guess that nearly solves it, whatever the guess's parameters."""
        return self.step(model, guess)

    def reach(self, model: Model) -> Kind | None:
        """Seek a result at parameters that may be far from the start's. Return `None` for none."""
        return self.step(model, self.start)

    @abc.abstractmethod
    def differentiable(self, solved: Kind) -> Callable[[Model], Kind]:
        """Return `solved` as a function of its model, which JAX can differentiate once there."""

    def finer(self, solved: Kind) -> Kind | None:
        """Solve the same result more finely, or return `None` if that cannot be done.

        A finer result may have finite derivatives where this one has not.
        """
        return None


@compiled
def _changes(slopes: Sequence[Any], parameter_changes: list[Scalar]) -> tuple[NDArray, ...]:
    """Return the changes of some arrays, given their slopes with a row for each parameter."""
    return tuple(jnp.tensordot(jnp.stack(parameter_changes), rows, 1) for rows in slopes)


def _with_slopes(solution: Approximation, slopes: Point, parameters: list[Scalar]) -> Approximation:
    """Return a solution as a function of the `parameters` at which it was solved."""
    scalar_slopes = slopes.scalars[:, : slopes.leading_scalars]
    slopes_of_numbers = slopes.samples, scalar_slopes, solution.time_scale * slopes.log_period

    @jax.custom_jvp
    def numbers(_: list[Scalar]) -> tuple[NDArray, NDArray, Scalar]:
        return solution.point.samples, solution.point.scalars, solution.time_scale

    @numbers.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        return numbers(*primals), _changes(slopes_of_numbers, *tangents)

    samples, scalars, time_scale = numbers(parameters)
    point = solution.point.like(samples, scalars)
    return dataclasses.replace(solution, point=point, time_scale=time_scale)


class _SolutionSolver(Solver[Solved]):
    """A solution solver holds what the solvers of orbits and of steady states share."""

    def system(self, model: Model) -> DelaySystem:
        return as_system(model, SolverView(self.start).symmetry, self.parameters)

    @abc.abstractmethod
    def find(self, model: Model, guess: AbstractSolution) -> Solved:
        """Call the public search for this kind of solution, with `throw=False`."""

    @abc.abstractmethod
    def correct(self, model: Model, guess: Solved) -> Solved | None:
        """Solve `model` from a guess that nearly solves it, whatever the guess's parameters."""

    def _continued(self, model: Model, near: Solved) -> Solved | None:
        """Continue `near` to `model`, and return a rough solution on the same branch.

        Return `None` if the branch ends on the way.
        """
        origin = [np.asarray(parameter.get(near.model), float) for parameter in self.parameters]
        target = [np.asarray(parameter.get(model), float) for parameter in self.parameters]
        if all(map(np.array_equal, origin, target)):
            return near
        # Both ends are made from one model, so that they differ only in the values of floats.
        first_model = model
        for parameter, value in zip(self.parameters, origin, strict=True):
            first_model = parameter.set(first_model, value if value.ndim else float(value))
        view = SolverView(near)
        system = self.system(first_model)

        variables: tuple[Variable, ...]
        family = Family(system=system, tol=self.tol, parameters=self.parameters)
        if has_host_sensitivities(family, view.point):
            # The gradient varies the same scalars, so nothing more compiles.
            variables = self.parameters
            end = np.array(target)
        else:
            # One variable, the share of the way, stands for any number of parameters.
            homotopy = Homotopy.between(first_model, model)
            assert homotopy is not None
            variables = (homotopy,)
            end = np.ones(1)

        path = walk.Path(
            system=system,
            tol=_CONTINUATION_TOL,
            parameters=variables,
            first_scale=np.asarray(view.solution.scale),
        )
        first = run_alone(walk.start(path, path.locate(to_host(view.point))), path)
        if not first.found:
            return None
        last = run_alone(walk.walk(path, first, end), path)
        if isinstance(last, RESULTS):
            return None
        return as_result(model, self.system(model), last)

    def reach(self, model: Model) -> Solved | None:
        solved = self.find(model, self.start)
        return solved if solved.ok else None

    def differentiable(self, solved: Solved) -> Callable[[Model], Solved]:
        """Return `solved` as a function of its model, which JAX can differentiate once there.

        With a few parameters, the function only attaches the solution's own slopes in them.
        With many, it repeats the solve under `grad`, which costs one adjoint solve for them all.
        """
        view = SolverView(solved)
        family = Family(system=self.system(solved.model), tol=self.tol, parameters=self.parameters)
        if not (solved.ok and has_host_sensitivities(family, view.point)):
            return functools.partial(self.find, guess=solved)
        solution = view.solution
        slopes = sensitivities(family, solution)

        def linearised(model: Model) -> Solved:
            parameters = [parameter.get(model) for parameter in self.parameters]
            return view.with_solution(_with_slopes(solution, slopes, parameters), model)

        return linearised

    def finer(self, solved: Solved) -> Solved | None:
        view = SolverView(solved)
        system = view.system()
        finer = adaptive.one_size_finer(Family(system=system, tol=self.tol), view.solution)
        return as_result(solved.model, system, finer) if finer else None


class _OrbitSolver(_SolutionSolver[Orbit]):
    """An orbit solver follows an orbit along its branch."""

    def find(self, model: Model, guess: AbstractSolution, harmonics: int | None = None) -> Orbit:
        return find_orbit(model, guess, harmonics=harmonics, tol=self.tol, throw=False)

    def step(self, model: Model, near: Orbit) -> Orbit | None:
        guess = self._continued(model, near)
        return None if guess is None else self._solved_like(near, model, guess)

    def correct(self, model: Model, guess: Orbit) -> Orbit | None:
        return self._solved_like(guess, model, guess)

    def _solved_like(self, near: Orbit, model: Model, guess: Orbit) -> Orbit | None:
        """Solve `model` from `guess`, with the harmonics of `near` if those are enough."""
        # A new number of harmonics may compile, which is wasted if the orbit is lost. So the number
        # is held until an orbit has been found. An uneven basis has to choose its own.
        are_even = all(SolverView(orbit).point.basis.is_even for orbit in (near, guess))
        harmonics = max(near.harmonics, guess.harmonics) if are_even else None
        orbit = self.find(model, guess, harmonics)
        if SolverView(orbit).solution.found and max(orbit.error, orbit.profile_error) > self.tol:
            orbit = self.find(model, orbit)
        is_same = orbit.ok and abs(np.log(orbit.period / near.period)) < np.log(_PERIOD_JUMP)
        return orbit if is_same else None


class _SteadySolver(_SolutionSolver[Equilibrium]):
    """A steady solver follows a steady state along its branch."""

    def find(self, model: Model, guess: AbstractSolution) -> Equilibrium:
        return find_equilibrium(model, guess, tol=self.tol, throw=False)

    def step(self, model: Model, near: Equilibrium) -> Equilibrium | None:
        guess = self._continued(model, near)
        return None if guess is None else self.correct(model, guess)

    def correct(self, model: Model, guess: Equilibrium) -> Equilibrium | None:
        """Correct a guess by Newton's method alone, since a search could end on any other state."""
        view = SolverView(guess)
        family = Family(system=as_system(model, view.symmetry), tol=self.tol)
        point = view.point
        solution = adaptive.correct(
            family, point, point.basis, view.solution.scale, walk.FACTORISATIONS
        )
        return None if solution.code else as_result(model, family.system, solution)


class _SimulationSolver(Solver[Simulation]):
    """A simulation solver repeats the first run, with the arguments that the user gave it."""

    def system(self, model: Model) -> DelaySystem:
        return as_system(model, None, self.parameters, timed=True)

    def _run(self, model: Model, **changed_arguments: Any) -> Simulation:
        arguments = arguments_of(self.start)
        assert arguments
        return simulate(model, throw=False, **(arguments | changed_arguments))

    def step(self, model: Model, near: Simulation) -> Simulation | None:
        run = self._run(model)
        return run if run.ok else None

    def differentiable(self, solved: Simulation) -> Callable[[Model], Simulation]:
        has_fixed_step = np.isnan(solved.rtol)
        if has_fixed_step:
            # The default step of a noisy run cannot be traced, so the step is given.
            return functools.partial(self._run, dt=float(solved.end / solved.steps))
        max_steps = power_of_two(max(2 * int(solved.steps), _FEWEST_STEPS))
        # A run that turned out to be stiff has changed its integrator from that of the start.
        integrator = (arguments_of(solved) or {}).get("solver")
        return functools.partial(self._run, max_steps=max_steps, solver=integrator)


class _BifurcationSolver(Solver[Bifurcation]):
    """A bifurcation solver finds each bifurcation with the last one as its guess."""

    def system(self, model: Model) -> DelaySystem:
        return as_system(model, SolverView(self.start.solution).symmetry, self.parameters)

    def step(self, model: Model, near: Bifurcation) -> Bifurcation | None:
        try:
            return find_bifurcation(model, near)
        except SolveError:
            return None

    def differentiable(self, solved: Bifurcation) -> Callable[[Model], Bifurcation]:
        return functools.partial(find_bifurcation, guess=solved)


def check_start(start: object) -> None:
    """Refuse anything from which a fit cannot start."""
    if isinstance(start, AbstractSolution):
        SolverView(start).check_start("orbit to start the fit from", _UNTRACEABLE)
    elif not isinstance(start, Simulation | Bifurcation):
        raise TypeError(
            "fit starts from the Orbit that find_orbit returns, or from an Equilibrium, a "
            f"Simulation or a Bifurcation, not {type(start).__name__}."
        )
    elif is_transformed(start):
        raise TypeError(_UNTRACEABLE)
    elif isinstance(start, Simulation) and not arguments_of(start):
        raise ValueError(
            "A simulation that was loaded, copied or made under jit no longer knows its history. "
            "Call `simulate` again, and pass what it returns."
        )
    elif isinstance(start, Simulation) and not start.ok:
        raise SolveError(start.result, "There is no run to start the fit from.")


def solver_for(start: Result, parameters: Sequence[Parameter], tol: float) -> Solver:
    """Return the solver for this kind of start.

    The start keeps only as much of its symmetry as lasts while the `parameters` change.
    """
    parameters = tuple(parameters)
    if isinstance(start, Simulation):
        return _SimulationSolver(start, parameters, tol)
    if isinstance(start, Bifurcation):
        if any(parameter.name == start.parameter for parameter in parameters):
            raise ValueError(
                f"{start.parameter!r} is the parameter in which the bifurcation is found, so it "
                "cannot be fitted too. Fit the others, to put the bifurcation where it should be."
            )
        names = [start.parameter, *(parameter.name for parameter in parameters)]
        return _BifurcationSolver(in_mode_zero(start, names), parameters, tol)
    solver_class: type[Solver] = _OrbitSolver if isinstance(start, Orbit) else _SteadySolver
    return solver_class(SolverView(start).in_clusters_kept_by(parameters), parameters, tol)
