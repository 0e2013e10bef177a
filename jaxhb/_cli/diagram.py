"""`jaxhb diagram`: from a model to its stability diagram."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import plot
from .._continuation.branch import Branch
from .._continuation.verbs import check_bounds, continue_orbit
from .._io.netcdf import save
from .._io.spreadsheet import write_csv
from .._model.parameters import Parameter
from .._status import RESULTS, Interrupted
from .options import add_model_options, first_orbit, load_model, output_folder
from .output import importing, save_picture, tell


def add_parser(subparsers: Any) -> None:
    summary = "follow an orbit in one parameter, with its stability and bifurcations"
    parser = subparsers.add_parser("diagram", help=summary, description=summary)
    parser.add_argument(
        "--vary",
        nargs=3,
        required=True,
        metavar=("NAME", "LO", "HI"),
        help="the parameter and its range, which must contain the model's own value",
    )
    parser.add_argument(
        "--out", default="results", metavar="DIR", help="where to write (default: results)"
    )
    parser.add_argument(
        "--max-points", type=int, metavar="N", help="the most steps to take in each direction"
    )
    add_model_options(parser)


def run(arguments: argparse.Namespace) -> int:
    model, name = load_model(arguments), arguments.vary[0]
    bounds = _bounds(model, *arguments.vary)
    folder = output_folder(arguments.out)
    tell("Finding the first orbit")
    orbit = first_orbit(model, arguments)
    tell(repr(orbit))
    try:
        with importing("xarray", "h5netcdf", "matplotlib.figure"):
            branch = continue_orbit(
                orbit,
                name,
                bounds,
                tol=arguments.tol,
                max_points=arguments.max_points,
                progress=True,
            )
    except Interrupted as stop:
        # A part of a branch must not replace the whole one of an earlier run.
        _report(stop.partial, folder, ".partial")
        raise
    _report(branch, folder, "")
    if not branch.ok:
        tell(f"jaxhb: error: The branch is incomplete. {branch.result.message}")
    return 0 if branch.ok else 1


def _bounds(model: Any, name: str, *limits: str) -> tuple[float, float]:
    start = float(Parameter.find_scalar(model, name).get(model))
    return check_bounds(name, start, limits, f"move the start with --set {name}=VALUE")


def _report(branch: Branch, folder: Path, mark: str) -> None:
    writers: dict[str, Callable[[Path], None]] = {
        f"branch{mark}.nc": lambda path: save(path, branch),
        f"branch{mark}.csv": lambda path: write_csv(path, _points(branch)),
        f"bifurcations{mark}.csv": lambda path: write_csv(path, _bifurcations(branch)),
        f"diagram{mark}.png": lambda path: save_picture(path, plot.diagram, branch),
        f"exponents{mark}.png": lambda path: save_picture(path, plot.exponents, branch),
    }
    try:
        print(branch, flush=True)
    finally:  # a closed pipe must not lose the files
        for name, write in writers.items():
            write(folder / name)
    tell(f"Wrote {', '.join(writers)} in {folder}")


def _points(branch: Branch) -> dict[str, Any]:
    columns = {
        "period": branch.periods,
        "amplitude": branch.amplitudes,
        "stable": branch.stable,
        "error": branch.errors,
        "result": [RESULTS(code).name for code in branch.point_results],
    }
    columns |= {f"leading_{mode}": row for mode, row in enumerate(branch.leading.T)}
    return _headed(branch, branch.values, columns)


def _bifurcations(branch: Branch) -> dict[str, Any]:
    fields = ("kind", "mode", "error", "changes_stability", "change", "multiplicity", "frequency")
    found: Any = branch.bifurcations
    columns = {field: [getattr(b, field) for b in found] for field in fields}
    columns["period"] = [b.solution.period for b in found]
    return _headed(branch, [b.value for b in found], columns)


def _headed(branch: Branch, values: Any, columns: dict[str, Any]) -> dict[str, Any]:
    """Puts the parameter first, under its own name unless another column has that."""
    return {"value" if branch.parameter in columns else branch.parameter: values} | columns
