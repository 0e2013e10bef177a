"""Results as labelled arrays: what `to_xarray` returns, and the root group of a saved file.

`root_group` adds what every result has, and `_fill` adds the variables of each type. The names are
those of the file format, which docs/saved-files.md lists, so they never change.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._connections.connection import Connection, profile_of
from .._connections.curve import ConnectionCurve
from .._continuation.bifurcation import Bifurcation, place_on_curve
from .._continuation.branch import Branch
from .._curves.curve import Curve, ranges_of
from .._discretisation.basis import Basis
from .._discretisation.resolution import even_basis
from .._explore.diagram import Diagram
from .._fit.result import Fit, has_covariance
from .._fit.space import entry_names
from .._model.equations import Model
from .._model.fingerprint import model_name
from .._model.parameters import Parameter, list_parameters
from .._model.reduction import state_shape
from .._numerics.arrays import is_traced
from .._reporting.status import Outcome, as_dataset, status_code
from .._simulation.lyapunov import Lyapunov
from .._simulation.simulate import Simulation
from .._solutions.results import AbstractSolution, Equilibrium, Orbit
from .._solutions.solver_view import SolverView
from .._spectra.phase_response import PhaseResponse, response_as_solution
from .._spectra.spectrum import Spectrum
from .groups import Group

if TYPE_CHECKING:
    from xarray import Dataset

_BRANCH_PHASES = 128  # the orbits of a branch or a curve are all sampled at so many phases
# These fields of a `Bifurcation` are saved as `bifurcation_FIELD`, with these types.
BIFURCATION_FIELDS = {
    "kind": str,
    "value": float,
    "error": float,
    "mode": int,
    "change": int,
    "multiplicity": int,
    "changes_stability": bool,
    "index": int,
}


@as_dataset.register(Outcome)
def _to_dataset(result: Outcome) -> "Dataset":
    return root_group(result).to_xarray()


def model_of(result: Any) -> Model:
    """Return the model of a result of any type that can be saved."""
    if isinstance(result, Bifurcation):
        return result.solution.model
    if isinstance(result, PhaseResponse):
        return result.orbit.model
    return result.model


def root_group(result: object) -> Group:
    """Lay out a result's variables, with its status and its model's scalar parameters."""
    # A bifurcation has no status of its own.
    outcome = result.solution if isinstance(result, Bifurcation) else result
    if not isinstance(outcome, Outcome):
        raise TypeError(
            "Expected an Orbit, Equilibrium, Connection, Spectrum, PhaseResponse, Bifurcation, "
            "Branch, Curve, Diagram, Simulation, Lyapunov, Fit or a sweep's Dataset, not "
            f"{type(result).__name__}."
        )
    if is_traced(result) or np.ndim(status_code(outcome)):
        raise ValueError(
            "This result is traced or is a batch. Outside jit, take one from a batch with "
            "jax.tree.map(lambda x: x[i] if np.ndim(x) else x, batch)."
        )
    model = model_of(result)
    group = Group({"model": model_name(model), "status": outcome.result.name})
    varied = result.values if isinstance(result, Curve) else [getattr(result, "parameter", None)]
    group.attrs |= {
        f"model.{name}": np.asarray(value).item()
        for name, value in list_parameters(model).items()
        if not np.ndim(value) and name not in varied
    }
    _fill(result, group)
    group.add("result", "", status_code(outcome), int, long_name="number in jaxhb.RESULTS")
    return group


def _state_dims(model: Model) -> str:
    return "node component" if len(state_shape(model)) > 1 else "component"


def _add_symmetry(group: Group, solution: AbstractSolution) -> None:
    """Add a solution's wave number and its clusters, if it has them."""
    if solution.wave is not None:
        group.attrs["wave"] = int(solution.wave)
    if partition := SolverView(solution).partition:
        group.add("cluster", "node", partition.labels)
        group.add("broken_by_mode", "cluster_rank", partition.broken_by)


def _add_frame(group: Group, solutions: Sequence[AbstractSolution], dims: str = "") -> None:
    """Add the forcing cycles, the winding and the turning of the solutions' frame, if it has any.

    `dims` is the dimension along which the solutions lie, and is "" for a single solution.
    """
    first = SolverView(solutions[0])
    frame = first.of_every_node(first.point).frame
    if frame.cycles:
        group.attrs["cycles"] = frame.cycles
    if frame.winding:
        winding = np.array(frame.winding)[:, first.coordinates.firsts]
        if len(winding) > 1:
            group.add("winding", "node component", winding)
        else:
            group.add("winding", "component", winding[0])
    if frame.turns:
        frequencies = [solution.frequency for solution in solutions]
        group.add("frame_frequency", dims, frequencies if dims else frequencies[0], float)


def _add_phases(group: Group, orbit: Orbit, count: int) -> None:
    """Add the coordinates of `count` samples that are equally spaced over an orbit's period."""
    phases = np.arange(count) / count
    group.add_coordinate("phase", "phase", phases, long_name="t / period")
    group.add_coordinate("time", "phase", phases * float(orbit.period))


@functools.singledispatch
def _fill(result: object, group: Group) -> None:
    """Add the variables that belong to this type of result. Each type registers its own below."""
    raise TypeError(f"A {type(result).__name__} has no form as a dataset.")


@_fill.register
def _fill_orbit(orbit: Orbit, group: Group) -> None:
    states = np.moveaxis(np.asarray(orbit.samples), -1, 0)
    _add_phases(group, orbit, len(states))
    group.add("state", f"phase {_state_dims(orbit.model)}", states)
    for name in ("period", "amplitude", "harmonics", "error", "profile_error"):
        group.add(name, "", getattr(orbit, name))
    has_nodes = states.ndim == 3
    if has_nodes:
        group.add("phase_lag", "node", orbit.phase_lags, units="radians")
    _add_symmetry(group, orbit)
    _add_frame(group, [orbit])


@_fill.register
def _fill_equilibrium(equilibrium: Equilibrium, group: Group) -> None:
    group.add("state", _state_dims(equilibrium.model), equilibrium.state)
    group.add("error", "", equilibrium.error)
    _add_symmetry(group, equilibrium)
    _add_frame(group, [equilibrium])


@_fill.register
def _fill_spectrum(spectrum: Spectrum, group: Group) -> None:
    group.add_coordinate("mode", "mode", np.arange(len(spectrum.leading)))
    group.add_complex("exponent", "mode rank", spectrum.exponents)
    for name in ("leading", "resolved", "bound"):
        group.add(name, "mode", getattr(spectrum, name))
    group.add("repeated", "mode", np.broadcast_to(spectrum.repeated, spectrum.leading.shape))
    for name in ("stable", "error", "defect", "period"):
        if getattr(spectrum, name) is not None:
            group.add(name, "", getattr(spectrum, name))
    if spectrum.essential > -np.inf:
        group.add("essential", "", spectrum.essential)
    breaks = [(label, mode) for mode, labels in enumerate(spectrum.breaks) for label in labels]
    if breaks:
        group.add("breaks", "broken_cluster label_and_mode", breaks)


@_fill.register
def _fill_phase_response(response: PhaseResponse, group: Group) -> None:
    """Add Z and the orbit, both in the orbit's frame, on one grid that resolves them both."""
    orbit = response.orbit
    adjoint = response_as_solution(response)
    bases = even_basis(SolverView(adjoint).point), SolverView(orbit).even_basis
    finer = max(bases, key=lambda basis: basis.size)
    responses = _samples_in(finer, adjoint)
    states = _samples_in(finer, orbit)
    dims = _state_dims(orbit.model)
    if isinstance(orbit, Orbit):
        _add_phases(group, orbit, finer.size)
        group.add("response", f"phase {dims}", responses)
        group.add("state", f"phase {dims}", states)
        group.add("period", "", orbit.period)
    else:
        group.add("response", dims, responses[0])
        group.add("state", dims, states[0])
    group.add("error", "", response.error)
    _add_symmetry(group, orbit)
    _add_frame(group, [orbit])


def _samples_in(basis: Basis, solution: AbstractSolution) -> np.ndarray:
    """Return a solution's `samples` at the equally spaced phases of a basis, with phase first."""
    view = SolverView(solution)
    resampled = dataclasses.replace(view.solution, point=view.point.on(basis))
    return np.moveaxis(np.asarray(view.with_solution(resampled).samples), -1, 0)


@_fill.register
def _fill_simulation(simulation: Simulation, group: Group) -> None:
    dims = _state_dims(simulation.model)
    group.add_coordinate("time", "time", simulation.ts)
    group.add("state", f"time {dims}", simulation.ys)
    group.add("end", "", simulation.end)
    group.add("rtol", "", simulation.rtol)
    group.add("atol", dims, simulation.atol)


@_fill.register
def _fill_lyapunov(lyapunov: Lyapunov, group: Group) -> None:
    group.add("exponent", "rank", lyapunov.exponents)
    group.add("error", "rank", lyapunov.error)


@_fill.register
def _fill_fit(fit: Fit, group: Group) -> None:
    group.attrs["reason"] = fit.reason
    group.add_parameters("fitted", fit.parameters)
    group.add("loss", "step", fit.losses)
    group.add("fit_error", "", fit.error)
    group.attrs |= {"fitted_to": type(fit.orbit).__name__, "alternatives": len(fit.alternatives)}
    if fit.notes:
        group.add("note", "note_number", fit.notes, str)
    if has_covariance(fit):
        group.add_coordinate("entry", "entry", entry_names(fit.parameters))
        group.add("standard_error", "entry", np.sqrt(fit.covariance.diagonal()))
        group.add("covariance", "entry other_entry", fit.covariance)
    _fill(fit.orbit, group)


@_fill.register
def _fill_bifurcation(bifurcation: Bifurcation, group: Group) -> None:
    group.attrs |= {"parameter": bifurcation.parameter, "tol": bifurcation.tol}
    _add_bifurcations(group, [bifurcation])
    if place := place_on_curve(bifurcation):
        group.attrs["second_parameter"] = place.parameter
        group.attrs["curve_kind"] = place.exponent.kind
        group.attrs["curve_mode"] = place.exponent.mode
        _add_places_on_curve(group, [bifurcation])
    _fill(bifurcation.solution, group)


@_fill.register
def _fill_branch(branch: Branch, group: Group) -> None:
    name = branch.parameter
    group.attrs |= {"parameter": name, "tol": branch.tol}
    _add_symmetry(group, branch.solutions[0])
    group.add_coordinate("value", "point", branch.values, long_name=name)
    group.add_coordinate("mode", "mode", np.arange(branch.leading.shape[1]))
    if not branch.steady:
        group.add("period", "point", branch.periods)
        group.add("amplitude", "point", branch.amplitudes)
    group.add("leading", "point mode", branch.leading)
    group.add("stable", "point", branch.stable)
    group.add("error", "point", branch.errors)
    group.add("point_result", "point", branch.point_results, long_name="number in jaxhb.RESULTS")
    _add_states(group, branch.solutions)
    _add_bifurcations(group, branch.bifurcations)
    group.add("end_reason", "end", branch.ends)
    group.add("end_value", "end", branch.end_values)
    free = {free_name: _parameter_along(free_name, branch.solutions) for free_name in branch.free}
    if free:
        solutions = [bifurcation.solution for bifurcation in branch.bifurcations]
        at_bifurcations = [_parameter_along(free_name, solutions) for free_name in free]
        group.add_coordinate("free_parameter", "free_parameter", list(free))
        group.add("free_value", "free_parameter point", list(free.values()))
        group.add("bifurcation_free_value", "free_parameter bifurcation", at_bifurcations, float)
    _add_named_parameters(group, {name: branch.values} | free)


def _parameter_along(name: str, solutions: Sequence[AbstractSolution]) -> np.ndarray:
    """Return the value that a parameter has at each solution."""
    models = [solution.model for solution in solutions]
    return np.array([Parameter.find(model, name).get(model) for model in models], float)


@_fill.register
def _fill_connection(connection: Connection, group: Group) -> None:
    dims = _state_dims(connection.model)
    times = profile_of(connection).times
    group.add_coordinate("time", "time", times)
    group.add("state", f"time {dims}", connection(times))
    group.add("saddle", f"end {dims}", [saddle.state for saddle in connection.saddles])
    group.add_complex("root", "end", connection.roots)
    group.add("error", "", connection.error)
    _add_symmetry(group, connection.saddles[0])


@_fill.register
def _fill_connection_curve(curve: ConnectionCurve, group: Group) -> None:
    _add_curve_points(group, curve)
    _add_symmetry(group, curve.solutions[0].saddles[0])
    saddles = [[saddle.state for saddle in connection.saddles] for connection in curve.solutions]
    group.add("saddle", f"point end {_state_dims(curve.model)}", saddles)
    group.add_complex("root", "point end", [connection.roots for connection in curve.solutions])
    group.add("saddle_quantity", "point", curve.coefficients)
    _add_named_parameters(group, curve.values)


def _add_curve_points(group: Group, curve: Curve) -> None:
    """Add the variables that curves of bifurcations and curves of connections share."""
    group.attrs |= {"kind": curve.kind, "mode": curve.mode, "tol": curve.tol}
    group.add_coordinate("parameter", "parameter", list(curve.values))
    group.add("value", "point parameter", np.transpose(list(curve.values.values())))
    group.add("error", "point parameter", curve.errors)
    group.add("range", "parameter end", list(ranges_of(curve).values()))
    group.add("changes_stability", "point", curve.changes_stability)
    group.add("point_result", "point", curve.point_results, long_name="number in jaxhb.RESULTS")
    group.add("end_reason", "end", curve.ends)


@_fill.register
def _fill_curve(curve: Curve, group: Group) -> None:
    _add_curve_points(group, curve)
    _add_symmetry(group, curve.solutions[0])
    if not curve.steady:
        for name in ("period", "amplitude"):
            group.add(name, "point", [getattr(solution, name) for solution in curve.solutions])
    group.add("frequency", "point", curve.frequencies)
    group.add("coefficient", "point", curve.coefficients)
    _add_states(group, curve.solutions)
    _add_bifurcations(group, curve.bifurcations)
    _add_places_on_curve(group, curve.bifurcations)
    _add_named_parameters(group, curve.values)


def _add_places_on_curve(group: Group, bifurcations: Sequence[Bifurcation]) -> None:
    """Add what bifurcations have by lying on a curve, such as their second parameter."""
    places = [place for place in map(place_on_curve, bifurcations) if place]
    frequencies = [place.exponent.value.imag for place in places]
    group.add("bifurcation_second_value", "bifurcation", [place.value for place in places], float)
    group.add("bifurcation_second_error", "bifurcation", [place.error for place in places], float)
    group.add("bifurcation_other_kind", "bifurcation", [place.other for place in places], str)
    group.add("bifurcation_frequency", "bifurcation", frequencies, float)


@_fill.register
def _fill_diagram(diagram: Diagram, group: Group) -> None:
    """Add a diagram's bifurcations and failures. In a file, each branch has a group of its own."""
    branches = diagram.branches
    group.attrs |= {"parameter": diagram.parameter, "branches": len(branches)}
    _add_bifurcations(group, diagram.bifurcations)
    owners = [number for number, branch in enumerate(branches) for _ in branch.bifurcations]
    group.add("bifurcation_branch", "bifurcation", owners, int)
    group.add("failure_reason", "failure", diagram.failures, str)


def _add_bifurcations(group: Group, bifurcations: Sequence[Bifurcation]) -> None:
    for field, dtype in (BIFURCATION_FIELDS | {"resolved": bool}).items():
        column = [getattr(bifurcation, field) for bifurcation in bifurcations]
        group.add(f"bifurcation_{field}", "bifurcation", column, dtype)
    exponents = [bifurcation.exponent for bifurcation in bifurcations]
    group.add_complex("bifurcation_exponent", "bifurcation", exponents)


def _add_named_parameters(group: Group, parameters: dict[str, np.ndarray]) -> None:
    """Add each parameter as a coordinate under its own name, if that name is free and valid."""
    dimensions = {dim for variable in group.variables.values() for dim in variable.dims}
    taken = {"result", *group.variables, *dimensions}  # `root_group` adds "result" last
    for name, at_points in parameters.items():
        is_valid = "/" not in name and " " not in name
        if is_valid and name not in taken:
            group.add_coordinate(name, "point", at_points)


def _add_states(group: Group, solutions: Sequence[AbstractSolution]) -> None:
    """Add the states along a branch or a curve, on one grid of phases whatever their harmonics.

    If only one node was solved for, as on a symmetric ring, it stands for all of them.
    """
    _add_frame(group, solutions, "point")
    first = SolverView(solutions[0])
    points = [SolverView(solution).point for solution in solutions]
    has_one_node = len(first.point.samples) == 1
    if not has_one_node:
        points = [first.of_every_node(point) for point in points]
    if points[0].is_steady:
        dims = "point"
        states = np.array([point.samples for point in points])[..., 0]
    else:
        dims = "point phase"
        phases = np.arange(_BRANCH_PHASES) / _BRANCH_PHASES
        group.add_coordinate("phase", "phase", phases, long_name="t / period")
        # The second term is the uniform rotation of the angles that wind.
        profiles = np.array([point.at(phases) + point.frame.gains * phases for point in points])
        states = np.moveaxis(profiles, -1, 1)  # (point, phase, node, coordinate)
    states = np.asarray(first.coordinates.join(states))
    if has_one_node:
        group.add("state", f"{dims} component", states[..., 0, :])
    else:
        group.add("state", f"{dims} node component", states)
