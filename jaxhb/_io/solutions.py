"""Lists of orbits or steady states in a solver's group, with all that a later computation needs.

Solutions differ in their harmonics, so their samples lie end to end along one axis. A list of
`Point`s called NAME, such as "state", "correction" or "tangent", is held in these variables:

    NAME            the samples of all the points
    NAME_count      the number of samples of each; a steady state has one
    NAME_frequency  the frequency of each, if their frame turns
    NAME_warp       the `Warp` of each, if any has one; NaN for the others
    NAME_pinch      the `Pinch` of each, in the same way

If any point has a warp or a pinch, its samples are not equally spaced in time. The samples are then
called `warped_NAME` or `pinched_NAME`, so that a reader which knows of neither cannot mistake them.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._discretisation.basis import Basis, Constant, Fourier
from .._discretisation.frame import Frame
from .._discretisation.pinch import MOST_BREAKS, Pinch
from .._discretisation.point import Point
from .._discretisation.resolution import even_basis
from .._discretisation.warp import KERNELS, Warp
from .._discretisation.warped import Warped
from .._model.equations import Model
from .._model.symmetry import Partition
from .._newton.hints import SizeHints
from .._newton.solution import Approximation
from .._reporting.status import status_code
from .._solutions.results import AbstractSolution, Equilibrium, Orbit
from .._solutions.solver_view import SolverView
from .groups import Group

if TYPE_CHECKING:
    from xarray import Dataset


def solution_group(solution: AbstractSolution) -> Group:
    return solutions_group([solution])


def solutions_group(solutions: Sequence[AbstractSolution]) -> Group:
    """Make the solver's group for some solutions, which must share their frame and symmetry."""
    solved = [SolverView(solution).solution for solution in solutions]
    points = [approximation.point for approximation in solved]
    group = Group()
    _add_samples(group, "state", points)
    _add_warps(group, "state", points)
    _add_frame(group, "state", points)
    add_steps(group, "correction", [approximation.correction for approximation in solved])
    scales = [approximation.scale for approximation in solved]
    group.add("scale", "solution component", scales, float)
    rows = [_scalars_of(solution) for solution in solutions]
    for name in rows[0]:
        group.add(name, "solution", [row[name] for row in rows])
    return group


def _scalars_of(solution: AbstractSolution) -> dict[str, object]:
    """Return a solution's single numbers, under their names in the file."""
    view = SolverView(solution)
    return {
        "period": view.solution.time_scale,  # of a steady state, its time scale
        "error": solution.error,
        "profile_error": getattr(solution, "profile_error", np.nan),
        "result": int(status_code(solution)),
        "fastest_rate": view.solution.rate,
        # These are bounds from above, which size the arrays of a computation under jit.
        "delay_in_periods": view.hints.delay,
        "any_delay_in_periods": view.hints.possible_delay,
        "radians_in_period": view.hints.radians,
        "delayed_terms": view.hints.terms,
    }


def add_steps(group: Group, name: str, steps: Sequence[Point]) -> None:
    """Add a list of steps, such as tangents or corrections.

    A step is a change in the samples, in the logarithm of the period and in at most one parameter.
    The last two are held in `NAME_log_period` and `NAME_value`, and are zero if it has none.
    """
    _add_samples(group, name, steps)
    group.add(f"{name}_log_period", "solution", [step.log_period for step in steps], float)
    group.add(f"{name}_value", "solution", [step.parameter_values.sum() for step in steps], float)
    _add_warps(group, name, steps)
    _add_frame(group, name, steps)


def _add_samples(group: Group, name: str, points: Sequence[Point]) -> None:
    samples = np.concatenate([point.samples for point in points], axis=-1)
    group.add(name, f"solved_node component {name}_sample", samples)
    group.add(f"{name}_count", "solution", [point.samples.shape[-1] for point in points])


def _add_frame(group: Group, name: str, points: Sequence[Point]) -> None:
    """Add the frame, which all points in a group share, and each point's frequency in it."""
    frame = points[0].frame
    if frame.cycles:
        group.add("forcing_cycles", "", frame.cycles)
    if frame.winding:
        group.add("winding", "solved_node component", frame.winding)
    if frame.turns:
        group.add("generator", "generator_row generator_column", frame.generator)
        group.add("frequency_unit", "", frame.unit)
        group.add(f"{name}_frequency", "solution", [point.frequency for point in points])


def _add_warps(group: Group, name: str, points: Sequence[Point]) -> None:
    """Add the points' warps and pinches, if they have any, and then rename their samples."""
    warps = [point.basis.warp if isinstance(point.basis, Warped) else None for point in points]
    if not any(warps):
        return
    no_warp = np.full((2, KERNELS), np.nan)
    kernels = [[warp.centres, warp.widths] if isinstance(warp, Warp) else no_warp for warp in warps]
    group.add(f"{name}_warp", "solution centre_and_width kernel", kernels)
    if any(point.basis.has_breaks for point in points):
        no_pinch = np.full((4, MOST_BREAKS + 1), np.nan)
        rows = [warp.as_rows() if isinstance(warp, Pinch) else no_pinch for warp in warps]
        group.add(f"{name}_pinch", "solution pinch_row break", rows)
        group.variables[f"pinched_{name}"] = group.variables.pop(name)
    else:
        group.variables[f"warped_{name}"] = group.variables.pop(name)


def read_solution(root: "Dataset", solver: "Dataset", model: Model) -> Orbit | Equilibrium:
    return read_solutions(root, solver, [model])[0]


def read_solutions(
    root: "Dataset", solver: "Dataset", models: Sequence[Model]
) -> list[Orbit | Equilibrium]:
    """Read the solutions in a solver's group, given the model of each.

    The root group holds their wave number and their clusters.
    """
    columns = {
        str(name): variable.values
        for name, variable in solver.items()
        if variable.dims[:1] == ("solution",)
    }
    points = _read_points(solver, "state", np.log(columns["period"]))
    corrections = read_steps(solver, "correction")
    partition = _read_partition(root)
    wave = int(root.attrs["wave"]) if "wave" in root.attrs else None
    solutions: list[Orbit | Equilibrium] = []
    for index, (model, point, correction) in enumerate(
        zip(models, points, corrections, strict=True)
    ):
        row = {name: column[index] for name, column in columns.items()}
        result_type = Equilibrium if point.is_steady else Orbit
        solution = result_type(
            model=model,
            _solution=_approximation_from(row, point, correction),
            _hints=_hints_from(row, point),
            wave=wave,
            _partition=partition,
        )
        solutions.append(solution)
    return solutions


def _approximation_from(row: dict[str, Any], point: Point, correction: Point) -> Approximation:
    return Approximation(
        point=point,
        correction=correction,
        error=row["error"],
        profile_error=row["error" if point.is_steady else "profile_error"],
        scale=row["scale"],
        rate=row["fastest_rate"],
        time_scale=row["period"],
        code=row["result"],
    )


def _hints_from(row: dict[str, Any], point: Point) -> SizeHints:
    return SizeHints(
        delay=float(row["delay_in_periods"]),
        possible_delay=float(row["any_delay_in_periods"]),
        terms=int(row["delayed_terms"]),
        radians=float(row["radians_in_period"]),
        even_basis=None if point.basis.is_even else even_basis(point),
    )


def read_steps(solver: "Dataset", name: str, parameter: str | None = None) -> list[Point]:
    """Read what `add_steps` added. `parameter` names the one that the steps change, if any."""
    steps = _read_points(solver, name, solver[f"{name}_log_period"].values)
    changes = solver[f"{name}_value"].values
    return [
        step.with_parameters({parameter: change} if parameter else {})
        for step, change in zip(steps, changes, strict=True)
    ]


def _read_points(solver: "Dataset", name: str, log_periods: np.ndarray) -> list[Point]:
    """Read the list of points called `name`. A steady point ignores its entry in `log_periods`."""
    ends = np.cumsum(solver[f"{name}_count"].values)
    all_samples = solver[_name_of_samples(solver, name)].values
    frame = _read_frame(solver)
    points = []
    for index, samples in enumerate(np.split(all_samples, ends[:-1], axis=-1)):
        size = samples.shape[-1]
        basis: Basis = Constant() if size == 1 else Fourier(size)
        if warp := _read_warp(solver, name, index):
            basis = Warped.by(warp, size)
        scalars = np.full(len(basis.scalars), log_periods[index])
        point = Point(samples=samples.copy(), scalars=scalars, basis=basis)
        frequency = solver[f"{name}_frequency"].values[index] if frame.turns else None
        points.append(point.in_frame(frame, frequency))
    return points


def _name_of_samples(solver: "Dataset", name: str) -> str:
    if f"{name}_pinch" in solver:
        return f"pinched_{name}"
    return f"warped_{name}" if f"{name}_warp" in solver else name


def _read_warp(solver: "Dataset", name: str, index: int) -> Warp | Pinch | None:
    """Read the pinch or the warp of the point at `index`, if it has one."""
    if f"{name}_pinch" in solver:
        rows = solver[f"{name}_pinch"].values[index]
        if np.isfinite(rows).all():
            return Pinch.from_rows(rows)
    if f"{name}_warp" in solver:
        kernels = solver[f"{name}_warp"].values[index]
        if np.isfinite(kernels).all():
            centres, widths = kernels
            return Warp(centres=centres, widths=widths, nodes=np.zeros(0))
    return None


def _read_frame(solver: "Dataset") -> Frame:
    cycles = int(solver["forcing_cycles"]) if "forcing_cycles" in solver else 0
    if "generator" in solver:
        generator = solver["generator"].values
        frame = Frame(cycles=cycles, generator=generator, unit=solver["frequency_unit"].values)
    else:
        frame = Frame(cycles=cycles)
    return frame.wound(solver["winding"].values) if "winding" in solver else frame


def _read_partition(root: "Dataset") -> Partition | None:
    if "cluster" not in root:
        return None
    labels = tuple(root["cluster"].values.tolist())
    broken_by = tuple(root["broken_by_mode"].values.tolist())
    return Partition(modes=1 + max(broken_by), labels=labels, broken_by=broken_by)
