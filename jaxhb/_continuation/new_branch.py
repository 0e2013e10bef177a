"""The branch that is born at a bifurcation: its direction, and its first solution.

The predictor is the critical eigenfunction. Where the new branch crosses its parent, the corrector
works on a plane parallel to the parent, and so cannot fall back onto it.

Source: Seydel, Practical Bifurcation and Stability Analysis (2010).
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._bifurcation.coefficients import repeats_after
from .._bifurcation.crossing import Exponent
from .._discretisation.basis import CANCELLATION, FEWEST_HARMONICS, Fourier, magnitude
from .._discretisation.metric import Metric
from .._discretisation.phase_conditions import in_turning_frame, without_trivial_directions
from .._discretisation.point import Point
from .._model import partitions
from .._model.balanced import equal_rows, joined
from .._model.checks import declared
from .._model.parameters import Parameter
from .._model.symmetry import Symmetry
from .._newton.problem import Family
from .._newton.solution import Solution
from .._numerics.arrays import NDArray
from .._solutions.results import AbstractSolution
from .._solutions.solver_view import SolverView
from .._spectra.eigenfunctions import critical_eigenfunction
from .arc import COINCIDENT, along, flat_components, with_drift
from .regroup import ALIKE
from .start import first_solution

_FIRST_STEPS = 0.01, 0.003, 0.03, 0.001  # lengths in the metric, to try in turn
_MOST_STRAY = 20  # first steps: a solution further from the origin is on some other branch
_CLEARLY_OFF = 1e-4  # of the range: the first point moves the parameter by about this much
_RESCALINGS = 12  # tries at the size of the new solutions, of which nothing is known
_RETRY_FACTORS = 0.1, 10.0  # on that size after a failure, in a first search and in a second
_LARGE_SHARE = 0.3  # of the first step: a flat component with more has its scale sought
_NOISE = 1e-12  # of an eigenfunction: a smaller component is set to zero
_LEAST_SPEED = 1e-3  # of the generator's: less is the error of an eigenvector that is not turned


class NewBranch(NamedTuple):
    """A new branch leaves its `origin` in a `direction`, both reduced by its own `symmetry`."""

    origin: Point
    direction: Point
    symmetry: Symmetry
    parent: Point | None = None  # the parent's tangent, if the two branches cross in that space

    def heading(self, metric: Metric) -> Point:
        """Return the normal of the corrector's hyperplane, which is parallel to any parent."""
        if self.parent is None:
            return self.direction
        return metric.orthogonalise(self.direction, self.parent)

    def solve(self, family: Family, metric: Metric, length: float) -> Solution:
        """Solve from the prediction origin + length * direction."""
        directions = self.origin.stack([self.direction])
        trial = along(metric, self.origin, directions, np.array([length]), self.heading(metric))
        return first_solution(family, trial)


class _CriticalMode(NamedTuple):
    """A critical mode is the perturbation Re(z(t) exp(i frequency t)) that starts a new branch."""

    kind: str  # of the bifurcation
    mode: int
    frequency: float
    samples: np.ndarray  # of z on every node; shape (node, dim, sample)
    is_standing: bool  # whether z combines a ring's modes q and N - q
    symmetry: Symmetry  # of the parent
    solved_nodes: np.ndarray  # those that stand for all, under that symmetry

    @property
    def every_node(self) -> np.ndarray:
        return np.arange(len(self.samples))


def new_branch(
    parent: AbstractSolution,
    crossing: Exponent,
    parameter_values: dict[str, float],
    tangent: Point | None,
    tol: float,
    pattern: str | None = None,
) -> NewBranch:
    """Find the origin, the direction and the symmetry of the branch that is born at a bifurcation.

    Args:
        parent: The solution at the bifurcation.
        crossing: The exponent that is on the axis there.
        parameter_values: The one parameter of the new branch, with its value there.
        tangent: The tangent of the parent's branch in that parameter, if it is known.
        tol: The tolerance of the new branch.
        pattern: As in `switch_branch`.
    """
    critical = _critical_mode(parent, crossing, pattern)
    if crossing.kind == "hopf":
        new = _after_hopf(parent, critical, parameter_values)
    else:
        new = _after_real_crossing(parent, critical, parameter_values, tangent, tol)
    if new.symmetry.modes > 1 or SolverView(parent).symmetry.modes == 1:
        return new
    return _in_remaining_clusters(new, parent, parameter_values)


def _critical_mode(
    parent: AbstractSolution, crossing: Exponent, pattern: str | None
) -> _CriticalMode:
    symmetry = SolverView(parent).system().symmetry
    angle = _standing_angle(crossing, symmetry, pattern)
    exponent, samples = critical_eigenfunction(parent, crossing.mode, crossing.value)
    solved_nodes = symmetry.solved(len(samples))
    if angle is not None:
        _, node_factors = symmetry.copies(crossing.mode)
        standing_factors = (node_factors * np.exp(1j * angle)).real
        samples = samples[0] * standing_factors[:, None, None]
    return _CriticalMode(
        kind=crossing.kind,
        mode=crossing.mode,
        frequency=exponent.imag,
        samples=samples,
        is_standing=angle is not None,
        symmetry=symmetry,
        solved_nodes=solved_nodes,
    )


def _standing_angle(crossing: Exponent, symmetry: Symmetry, pattern: str | None) -> float | None:
    """Check the `pattern`, and return the angle by which it is turned from node 0 if it stands."""
    order = repeats_after(symmetry, crossing.mode, 0)
    angles: dict[str, float | None] = {}
    if symmetry.real and order > 2:
        if crossing.kind == "hopf":
            angles["travelling"] = None
        angles["standing"] = 0.0
        # At a branch point of odd order, the shifted pattern is the other side of the standing one.
        if crossing.kind != "branch-point" or order % 2 == 0:
            angles["shifted"] = np.pi / math.lcm(order, 2)
    if pattern is not None and pattern not in angles:
        choice = f"one of {', '.join(map(repr, angles))}" if angles else "left out"
        raise ValueError(f"At this {crossing.kind}, `pattern` must be {choice}, not {pattern!r}.")
    return angles[pattern] if pattern else None


def _after_hopf(
    parent: AbstractSolution, critical: _CriticalMode, parameter_values: dict[str, float]
) -> NewBranch:
    """Start the branch of a Hopf point: of orbits, or of steady states in a turning frame."""
    eigenvector = critical.samples[..., 0]
    if turning := _in_frame_of_oscillation(parent, eigenvector, critical.frequency):
        keeps_symmetry = critical.mode == 0
        nodes = critical.solved_nodes if keeps_symmetry else critical.every_node
        origin = turning.with_parameters(parameter_values)
        origin = origin.like(origin.samples * np.ones((len(nodes), 1, 1)), origin.scalars)
        direction = origin.like(critical.samples[nodes].real)
        return NewBranch(origin, direction, critical.symmetry if keeps_symmetry else Symmetry())
    rest = SolverView(parent).point
    if critical.is_standing:
        states = rest.samples[..., 0] * np.ones((len(eigenvector), 1))
        rest = Point.steady(states).framed_as(rest)
        symmetry = Symmetry()
    else:
        eigenvector = eigenvector[critical.solved_nodes]
        symmetry = critical.symmetry.after_hopf(critical.mode, critical.frequency)
    rest = rest.with_parameters(parameter_values)
    return from_hopf(rest, eigenvector, critical.frequency, symmetry)


def _after_real_crossing(
    parent: AbstractSolution,
    critical: _CriticalMode,
    parameter_values: dict[str, float],
    tangent: Point | None,
    tol: float,
) -> NewBranch:
    """Start the branch of a branch point or of a period doubling."""
    view = SolverView(parent)
    period = view.solution.time_scale
    periods = 2 if critical.kind == "period-doubling" else 1  # of the parent, in one new period
    keeps_symmetry = critical.mode == 0 and (periods == 1 or critical.symmetry.phases == 1)
    symmetry = critical.symmetry if keeps_symmetry else Symmetry()
    nodes = critical.solved_nodes if keeps_symmetry else critical.every_node

    samples = np.asarray(view.periodic_samples)[nodes]
    if view.point.is_steady:
        origin = Point.steady(samples[..., 0])
    else:
        harmonics = periods * Point.orbit(samples, period).harmonics_needed(20 * tol)
        origin = Point.orbit(np.tile(samples, periods), periods * period)
        origin = origin.on(Fourier.at_least(harmonics))
    origin = origin.framed_as(view.point, periods).with_parameters(parameter_values)

    count = critical.samples.shape[-1]
    phases = np.arange(periods * count) / count
    carrier = np.exp(1j * critical.frequency * period * phases)
    perturbation = (np.tile(critical.samples[nodes], periods) * carrier).real
    direction = origin.like(origin.basis.resample(perturbation))
    scale = np.asarray(view.solution.scale)
    crosses_parent = periods == 1 and keeps_symmetry
    if crosses_parent:
        direction = without_trivial_directions(direction, origin, Metric(scale=scale))
    # A component's scale may be far off, and steps along it would then magnify noise in the others.
    shares = magnitude(direction.samples) / scale
    is_above_noise = shares > _NOISE * shares.max()
    direction = origin.like(direction.samples * is_above_noise[:, None])

    parent_tangent = tangent.onto(origin) if tangent and crosses_parent else None
    return NewBranch(origin, direction, symmetry, parent_tangent)


def _in_remaining_clusters(
    new: NewBranch, parent: AbstractSolution, names: Iterable[str]
) -> NewBranch:
    """Reduce a branch that breaks its parent's symmetry by the nodes that still move as one.

    The clusters must also last while the named parameters change.
    """
    scale = np.asarray(SolverView(parent).solution.scale)[:, None]
    equal_at_origin = equal_rows(np.asarray(new.origin.samples) / scale, ALIKE)
    equal_in_direction = equal_rows(np.asarray(new.direction.samples) / scale, ALIKE)
    labels = joined(equal_at_origin, equal_in_direction)
    varied = [Parameter.find(parent.model, name) for name in names]
    symmetry = partitions.allowed(parent.model, labels, varied)
    nodes = symmetry.solved(len(labels))
    return NewBranch(new.origin.of_nodes(nodes), new.direction.of_nodes(nodes), symmetry)


def _in_frame_of_oscillation(
    rest: AbstractSolution, eigenvector: np.ndarray, frequency: float
) -> Point | None:
    """Put a steady state into the turning frame in which its critical oscillation stands still.

    Return `None` unless a continuous symmetry leaves the state alone and turns the eigenvector.
    """
    view = SolverView(rest)
    system = view.system()
    if view.point.frame.turns:
        return None
    _, generator = declared(system)
    if generator is None:
        return None
    turned = eigenvector @ generator[:-1, :-1].T
    speed = (np.vdot(eigenvector, turned) / np.vdot(eigenvector, eigenvector)).imag
    if abs(speed) < _LEAST_SPEED * abs(np.linalg.eigvals(generator)).max():
        return None
    return in_turning_frame(system, view.point, frequency / speed)


def from_hopf(
    rest: Point,
    shape: NDArray,
    frequency: float,
    symmetry: Symmetry,
    harmonics: int = FEWEST_HARMONICS,
) -> NewBranch:
    """Start the branch of the orbits rest + size Re(shape exp(i frequency t)), from size zero."""
    count = 2 * harmonics + 1
    phases = np.sign(frequency) * np.arange(count) / count
    oscillation = (shape[..., None] * np.exp(2j * np.pi * phases)).real
    constant_samples = np.asarray(rest.samples) + 0 * oscillation
    origin = Point.orbit(constant_samples, 2 * np.pi / abs(frequency))
    origin = origin.framed_as(rest).with_parameters({rest.parameters[0]: rest.last_parameter})
    return NewBranch(origin, origin.like(oscillation), symmetry)


def leave_orbit(new: NewBranch, family: Family, metric: Metric) -> tuple[Solution, Metric] | None:
    """Find the first solution of a branch that is born at an orbit, and a metric for the branch.

    A component that is flat at the origin has no scale of its own. It gets one from its drift along
    the parent, or else one that grows until the parameter moves. Return `None` on failure.
    """
    is_flat = flat_components(metric, new.origin)
    sideways = new._replace(direction=new.heading(metric))
    scale = metric.scale
    if new.parent is not None:
        drift = metric.unit / new.parent.last_parameter * new.parent
        scale = with_drift(metric, new.origin, drift).scale
    for _ in range(_RESCALINGS):
        metric = Metric(scale=scale, unit=metric.unit)
        solution = _first_step(sideways, family, metric)
        shares = np.abs(metric.direction(new.direction).samples).max(axis=(0, 2)) / scale
        lacks_scale = is_flat & (shares > _LARGE_SHARE)
        moved = abs(solution.point.last_parameter - new.origin.last_parameter) if solution else 0
        wanted_move = _CLEARLY_OFF * metric.unit
        if moved > wanted_move or not lacks_scale.any():
            break
        # The parameter moves as the square of the size, which shows by how much a step is short.
        growth = np.sqrt(wanted_move / (moved or np.finfo(float).tiny)) if solution else 0
        scale = np.where(lacks_scale, np.clip(growth, 10, 1000), 1) * scale
    return (solution, metric) if solution else None


def _first_step(new: NewBranch, family: Family, metric: Metric) -> Solution | None:
    """Try steps of several lengths, and return the first solution that stays near the origin."""
    for length in _FIRST_STEPS:
        solution = new.solve(family, metric, length / float(metric.norm(new.direction)))
        if solution.found and metric.norm(solution.point - new.origin) < _MOST_STRAY * length:
            return solution
    return None


def leave_rest(new: NewBranch, family: Family, metric: Metric) -> tuple[Solution, Metric] | None:
    """Find the first solution of a branch that is born at a steady state, and a metric for it.

    That solution is near the steady state, but clearly off it. Nothing tells how large the new
    solutions will be, so the size is found from how far the parameter and period move, which is
    usually in proportion to its square. Return `None` on failure, or if the parameter stands still.
    """
    ranges = 2 * np.abs(new.direction.samples).max(axis=(0, 2))
    # A component that rests at zero, as a velocity does, has a scale only just above its noise.
    has_scale = magnitude(new.origin.samples) > metric.scale / 2
    shares = ranges / metric.scale * np.where(has_scale | ~has_scale.any(), 1, CANCELLATION)
    # A first size can fail by being too large, or so small that rounding error is all that moves.
    for retry_factor in _RETRY_FACTORS:
        size = _FIRST_STEPS[0] / shares.max()
        too_small = too_large = None
        for _ in range(2 * _RESCALINGS):
            scale = np.maximum(30 * size * ranges, _CLEARLY_OFF * metric.scale)
            new_metric = Metric(scale=scale, unit=metric.unit)
            solution = new.solve(family, new_metric, size)
            if not solution.found:
                size *= retry_factor
                continue
            change = solution.point - new.origin
            parameter_move = abs(change.last_parameter) / float(metric.unit)
            period_move = abs(float(change.log_period)) / 10
            overshoot = max(parameter_move, period_move) / _CLEARLY_OFF
            if 0.1 < overshoot < 10:
                return (solution, new_metric) if parameter_move > COINCIDENT else None
            if overshoot > 1:
                too_large = size
            else:
                too_small = size
            if too_small is None or too_large is None:
                size /= max(np.sqrt(overshoot), 0.01)
            else:
                # The square law has failed. At a generalized Hopf point it is the fourth power.
                size = np.sqrt(too_large * too_small)
    return None
