"""`sweep`: checks its arguments, then floods the grid."""

import contextlib
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax

from .._balance import adaptive, fourier
from .._balance.solutions import Orbit
from .._compile import is_staged
from .._model.checks import check_tolerance
from .._stability import sizing
from .._stability.floquet import check_single
from .._status import Interrupted, is_traced
from .checkpoint import Checkpoint
from .flood import Flood
from .grid import Grid
from .plan import Plan
from .table import Table, bytes_per_point
from .walk import step_program
from .workers import Cluster, Threads, Workers, checked_memory, connected

if TYPE_CHECKING:
    import xarray


def sweep(
    orbit: Orbit,
    grid: Mapping[str, Any],
    *,
    tol: float = 1e-6,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    memory: float | None = None,
    progress: bool = False,
) -> "xarray.Dataset":
    """The orbit's period, amplitude and stability at every point of a grid of parameters.

    Each point is reached from a solved neighbour, in steps short enough to stay on the branch of
    `orbit`, and is refined until it meets `tol`. Points are solved in batches, on all local
    devices. Ctrl-C raises `Interrupted`, whose `.partial` is the dataset so far.

    Args:
        orbit: The first orbit. Its parameters need not be on the grid, or near it.
        grid: The values of each parameter, in any order. The grid is every combination.
        tol: The relative error allowed in a period, and the absolute error in an exponent.
        checkpoint: A file to keep progress in. If it exists, the sweep resumes from it.
        client: A `dask.distributed.Client`, or the address of a scheduler, to solve on.
        memory: The bytes that batches may use: on the CPU, on each accelerator, or in each Dask
            task. By default a quarter of the machine's memory, or half of the accelerator's.
        progress: Whether to show a progress bar.

    Returns:
        A dataset with a dimension for each parameter, holding `period`, `amplitude`, `leading`
        (with a last dimension `mode`), `stable`, `error`, `ok`, `result` and `reason`. Where `ok`
        is false the numbers are NaN, `stable` is false, and `reason` says why.

    ```python
    orbit = hb.find_orbit(hb.models.rate_ring())
    chart = hb.sweep(orbit, {"tau_inter": [1.0, 1.2, 1.4], "node.beta": [9, 10]})
    assert chart.stable.sel({"node.beta": 10}).values.tolist() == [True, True, False]
    ```
    """
    orbit, tol = _checked_orbit(orbit), check_tolerance(tol)
    modes = orbit._system().wiring.copies
    points = Grid.of(orbit.model, grid, bytes_per_point(modes))
    plan = Plan.of(orbit, points.parameters, tol)
    each = _bytes_for_one(orbit, plan)
    budget = checked_memory(memory, each)
    table = Table(points.size, modes)
    labels = {"model": type(orbit.model).__name__, "tol": tol, "wave": orbit.wave or 0}
    width = 2 * points.size // max(points.shape)
    with connected(client) as dask:
        file = None if checkpoint is None else Checkpoint(checkpoint, orbit, points, tol)
        workers = Cluster(plan, budget, width, dask) if dask else Threads(plan, budget, each, width)
        try:
            with contextlib.closing(workers):
                _fill(table, orbit, points, workers, file, progress)
        except KeyboardInterrupt:
            raise Interrupted(table.dataset(points, False, **labels)) from None
    return table.dataset(points, True, **labels)


def _checked_orbit(orbit: Any) -> Orbit:
    if not isinstance(orbit, Orbit):
        raise TypeError(
            f"sweep starts from an Orbit, not {type(orbit).__name__}. Pass hb.find_orbit(model)."
        )
    if is_traced(orbit) or is_staged():
        raise TypeError(
            "sweep cannot run under jit, vmap or grad. There, use find_orbit with an Orbit as "
            "its guess."
        )
    check_single(orbit)
    if orbit.result not in adaptive.FOUND:
        raise ValueError(f"There is no orbit to start from: its solve ended with {orbit.result}.")
    return jax.tree.map(lambda x: jax.device_get(x) if isinstance(x, jax.Array) else x, orbit)


def _bytes_for_one(orbit: Orbit, plan: Plan) -> float:
    """Refuses a first orbit whose own solve or spectrum cannot fit."""
    system, harmonics = plan.system, fourier.round_up(orbit.harmonics)
    sizes = sizing.sizes_for(system, orbit._base, orbit._extent, 1)
    adaptive.check_size(system, harmonics)
    sizing.check_size(system, sizes)
    return max(step_program(system, harmonics).bytes_needed, sizing.bytes_needed(system, sizes))


def _fill(
    table: Table, orbit: Orbit, grid: Grid, workers: Workers, file: Checkpoint | None, show: bool
) -> None:
    from tqdm.auto import tqdm

    cycles = file.load(table) if file else {}
    flood = Flood(grid, table, workers)

    def save() -> None:
        if file:
            seeds = flood.waiting | flood.front
            file.save(table, {point: seed.cycle for point, seed in seeds.items()})

    def on_progress(points: int) -> None:
        bar.update(points)
        if file and file.due:
            save()

    done = int(table.done.sum())
    with tqdm(total=grid.size, initial=done, unit="point", disable=not show) as bar:
        if cycles or done:
            flood.resume(cycles)
        else:
            flood.start(workers.plan.origin, orbit._base.cycle)
        try:
            flood.run(on_progress)
        finally:
            save()
        bar.update(grid.size - bar.n)  # the points with no orbit
