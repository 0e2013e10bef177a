"""`sweep`: checks its arguments, and gives the grid its workers, checkpoint and progress bar.

Each starting solution has a *sheet*: a table with a row for each point of the grid. The sheets are
filled one after another, each in the order that `Order` chooses.
"""

import contextlib
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._continuation.arc import takes_batches
from .._continuation.walk import Path
from .._discretisation.basis import Fourier
from .._discretisation.point import Point
from .._model.checks import check_tolerance
from .._model.system import DelaySystem
from .._newton.linear import largest_matrix
from .._newton.memory import bytes_needed, check_size
from .._numerics.one_thread import one_blas_thread
from .._numerics.pickling import attach_registrations
from .._reporting.status import Interrupted, Monitor
from .._runtime.archive import Fact, FileName
from .._runtime.batches import BatchRules
from .._runtime.progress import progress_bar
from .._runtime.threads import MOST_THREADS
from .._runtime.workers import CONNECT_SECONDS, Cluster, Threads, Workers, checked_memory, connected
from .._solutions.results import AbstractSolution, Equilibrium, Orbit
from .._solutions.solver_view import SolverView
from .._spectra.choice import Method, choose_method
from .._spectra.monodromy import sizing
from .checkpoint import Checkpoint, model_facts
from .grid import Grid
from .order import Order
from .sheets import sheets_dataset
from .spectra import QueueRules, SpectrumQueue
from .starts import check_one_model, checked_starts
from .table import Table, bytes_per_point, numbers_of_state

if TYPE_CHECKING:
    import distributed
    import xarray


class SweepSettings(NamedTuple):
    """The settings of a sweep arrange its work. Whatever they are, its results meet `tol`."""

    batches: BatchRules = BatchRules()
    queue: QueueRules = QueueRules()
    connect_seconds: float = CONNECT_SECONDS  # the wait for a scheduler that is given by address


def sweep(
    orbit: Orbit | Equilibrium | Sequence[Orbit | Equilibrium],
    grid: Mapping[str, Any],
    *,
    tol: float = 1e-6,
    checkpoint: FileName | None = None,
    client: object = None,
    memory: float | None = None,
    progress: bool = False,
) -> "xarray.Dataset":
    """Find an orbit or a steady state, with its stability, at every point of a grid of parameters.

    Each point is reached from a solved one, in steps short enough to stay on the branch of
    `orbit`, and is refined until it meets `tol`. Points are solved in batches, on all local
    devices. Ctrl-C raises `Interrupted`, whose `.partial` is the dataset so far.

    Args:
        orbit: The first `Orbit` or `Equilibrium`. Its parameters need not be near the grid.
            A list of them, of one model, gives a sheet for each.
        grid: The values of each parameter, in any order. The grid is every combination.
        tol: The relative error allowed in a period, and the absolute error in an exponent.
        checkpoint: A file to keep progress in. If it exists, the sweep resumes from it.
            If it cannot be written, that is an `OSError` at the start and a warning later.
        client: A `dask.distributed.Client`, or the address of a scheduler, to solve on.
        memory: The bytes that batches may use: on the CPU, on each accelerator, or in each Dask
            task. By default a quarter of the machine's or worker's, or half of a GPU's.
        progress: Whether to show a progress bar.

    Returns:
        A dataset with a dimension for each parameter, holding `period`, `amplitude`, `leading`
        (with a last dimension `mode`), `stable`, `error`, `ok`, `result` and `reason`. Where `ok`
        is false the numbers are NaN, `stable` is false, and `reason` says why. Steady states have
        `state`, and the `frequency` of the leading root, in place of `period` and `amplitude`.
        A solution in a turning frame adds its own frequency, as `frame_frequency`.
        From a list, each variable has a first dimension `sheet`, and `attractors` counts the
        distinct stable solutions at each point of the grid.

    ```python
    orbit = hb.find_orbit(hb.models.rate_ring())
    chart = hb.sweep(orbit, {"tau_inter": [1.0, 1.2, 1.4], "node.beta": [9, 10]})
    assert chart.stable.sel({"node.beta": 10}).values.tolist() == [True, True, False]
    ```
    """
    return sweep_with(
        SweepSettings(),
        orbit,
        grid,
        tol=tol,
        checkpoint=checkpoint,
        client=client,
        memory=memory,
        progress=progress,
    )


def sweep_with(
    settings: SweepSettings,
    orbit: Orbit | Equilibrium | Sequence[Orbit | Equilibrium],
    grid: Mapping[str, Any],
    *,
    tol: float = 1e-6,
    checkpoint: FileName | None = None,
    client: object = None,
    memory: float | None = None,
    progress: bool = False,
) -> "xarray.Dataset":
    """Do the work of `sweep` with these settings. The other arguments are those of `sweep`."""
    has_sheets = isinstance(orbit, list | tuple)
    firsts = checked_starts(orbit)
    tol = check_tolerance(tol)
    result_bytes = sum(_result_bytes(first, is_compared=has_sheets) for first in firsts)
    points = Grid.of(firsts[0].model, grid, result_bytes)
    check_one_model(firsts, points)
    sheets = [_Sheet.of(first, points, tol, is_compared=has_sheets) for first in firsts]
    tables = [sheet.table for sheet in sheets]
    memory = checked_memory(memory, max(sheet.point_bytes for sheet in sheets))
    finished_sheets = 0

    def dataset() -> "xarray.Dataset":
        if has_sheets:
            return sheets_dataset(tables, points, finished_sheets, tol)
        chart = tables[0].dataset(points, finished_sheets > 0, tol)
        return chart.assign_attrs(wave=firsts[0].wave or 0)

    with connected(client, settings.connect_seconds) as dask:
        file = None
        if checkpoint is not None:
            file = Checkpoint(checkpoint, tables, points, tol, has_sheets=has_sheets)
        try:
            fronts = [file.load(table) if file else None for table in tables]
            with progress_bar(progress, leave=True) as bar:
                already_done = sum(int(table.done.sum()) for table in tables)
                bar.begin("Sweeping", len(sheets) * points.size, "points", already_done)
                for sheet, front in zip(sheets, fronts, strict=True):
                    shape = SolverView(sheet.table.first).point.samples.shape
                    workers = _workers(sheet, points, memory, dask, settings.batches)
                    with contextlib.closing(workers), one_blas_thread(largest_matrix(shape)):
                        _fill(sheet, points, workers, front, file, bar, settings.queue)
                    finished_sheets += 1
        except KeyboardInterrupt:
            raise Interrupted(dataset()) from None
    return dataset()


class _Sheet(NamedTuple):
    """A sheet is the work of following one starting solution over the grid."""

    path: Path  # the system, its varied parameters and the tolerance, which all the jobs share
    table: Table
    point_bytes: float  # to solve one point and find its spectrum

    @classmethod
    def of(cls, first: AbstractSolution, grid: Grid, tol: float, *, is_compared: bool) -> "_Sheet":
        first = SolverView(first).in_clusters_kept_by(grid.parameters)
        view = SolverView(first)
        system = view.system(grid.parameters)
        scale = np.asarray(view.solution.scale)
        attach_registrations(first.model)  # `tree_at` may have added a type since it was built
        return cls(
            path=Path(system=system, tol=tol, parameters=grid.parameters, first_scale=scale),
            point_bytes=_point_bytes(view, system),
            table=Table(grid.size, first, is_compared=is_compared),
        )


def _result_bytes(first: AbstractSolution, *, is_compared: bool) -> int:
    """Estimate the bytes that one point's results take, in the sheet of this solution."""
    modes = SolverView(first).symmetry.modes
    return bytes_per_point(modes, numbers_of_state(first, is_compared=is_compared))


def _point_bytes(first: SolverView, system: DelaySystem) -> float:
    """Estimate the bytes of one point's solve or spectrum, whichever is more, from the first one.

    A first solution whose own solve or spectrum cannot fit in memory is refused.
    """
    basis = first.point.basis
    sizes = sizing.choose_sizes(system, basis, first.hints, 1)
    if basis.harmonics:
        basis = Fourier.at_least(basis.harmonics)
    check_size(system, basis)
    if choose_method(system, first.solution) is Method.HILL:  # it has no monodromy operator
        return bytes_needed(system, basis)
    sizing.check_size(system, sizes)
    return max(bytes_needed(system, basis), sizing.bytes_needed(system, sizes))


def _workers(
    sheet: _Sheet,
    grid: Grid,
    memory: float | None,
    dask: "distributed.Client | None",
    rules: BatchRules,
) -> Workers:
    """Start the workers of one sheet: on Dask if there is a client, and else on threads."""

    def describe(sent: Path) -> list[Fact]:
        return model_facts(sent.system.model, grid)

    prefers_host = grid.size < rules.repays_compiling
    if dask:
        return Cluster(sheet.path, describe, memory, dask, prefers_host, rules)
    # Batches in NumPy hold Python's lock, so a second thread would only halve their length.
    in_numpy = prefers_host and takes_batches(sheet.path, SolverView(sheet.table.first).point)
    most_threads = 1 if in_numpy else MOST_THREADS
    return Threads(sheet.path, memory, sheet.point_bytes, prefers_host, rules, most_threads)


def _fill(
    sheet: _Sheet,
    grid: Grid,
    workers: Workers,
    front: dict[int, Point] | None,
    file: Checkpoint | None,
    monitor: Monitor,
    rules: QueueRules,
) -> None:
    """Fill the table of one sheet, saving it now and again and at the end, even after an error.

    `front` holds the solutions from which a checkpoint resumes the flood, if it does.
    """
    path = sheet.path
    table = sheet.table
    has_warned = False

    def save() -> None:
        nonlocal has_warned
        if not file:
            return
        try:
            file.save(table, order.unfinished, order.descending)
        except OSError as error:  # raising it would lose the points that the file was to keep
            if not has_warned:
                message = f"{error} The sweep goes on, but its checkpoint may be out of date."
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            has_warned = True

    def on_progress(new_points: int) -> None:
        monitor.advance(new_points)
        if file and file.due:
            save()

    spectra = SpectrumQueue(path, grid, table, workers, on_progress, rules)
    order = Order(path, grid, table, workers, spectra)
    if front is not None:
        order.resume(front)
    try:
        if order.descending:
            order.descend(path.locate(SolverView(table.first).point))
        order.flood()
    finally:
        save()
    monitor.advance(grid.size - int(table.done.sum()))  # the points with no solution
