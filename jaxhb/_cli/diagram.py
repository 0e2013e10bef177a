"""`jaxhb diagram`: from a model to its stability diagram, in one parameter or two."""

import argparse
import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypedDict

from .._continuation.bifurcation import Bifurcation
from .._continuation.branch import Branch
from .._continuation.ends import has_failed
from .._continuation.verbs import check_bounds, continue_equilibrium, continue_orbit
from .._curves.curve import Curve
from .._curves.verbs import continue_bifurcation
from .._explore.explore import explore
from .._explore.known import lies_on
from .._model.equations import Model
from .._model.parameters import Parameter
from .._numerics.threads import importing
from .._reporting.status import Interrupted, SolveError
from .._solutions.results import Equilibrium, Orbit
from .options import Subparsers, add_model_options, add_output_option, load_model, output_folder
from .output import PARTIAL, tell
from .reports import report_branch, report_curves, report_diagram
from .starts import Start

# Each varied parameter has its (lo, hi). Branches are followed in the first parameter.
Ranges = dict[str, tuple[float, float]]

# Writing the results needs these modules, which are slow to import.
_OUTPUT_MODULES = "xarray", "h5netcdf", "matplotlib.figure"


class _StepOptions(TypedDict):
    """The step options are passed to every call that follows a branch or a curve."""

    tol: float
    max_points: int | None
    max_step: float | None
    progress: bool


def add_parser(subparsers: Subparsers) -> argparse.ArgumentParser:
    summary = "follow an orbit in one parameter, with its stability and bifurcations"
    parser = subparsers.add_parser("diagram", help=summary, description=summary)
    parser.add_argument(
        "--vary",
        nargs=3,
        action="append",
        required=True,
        metavar=("NAME", "LO", "HI"),
        help="the parameter and its range, which must contain the model's own value; with a "
        "second, each change of stability is then followed as a curve in both",
    )
    parser.add_argument(
        "--steady", action="store_true", help="follow the steady state near --history, not an orbit"
    )
    parser.add_argument(
        "--explore", action="store_true", help="follow every branch that can be found"
    )
    parser.add_argument(
        "--depth", type=int, metavar="N", help="with --explore, the most switches (default: 2)"
    )
    add_output_option(parser)
    parser.add_argument(
        "--max-points", type=int, metavar="N", help="the most steps to take in each direction"
    )
    parser.add_argument(
        "--max-step", type=float, metavar="SHARE", help="the longest step, as a share of the range"
    )
    add_model_options(parser)
    return parser


def run(arguments: argparse.Namespace) -> int:
    """Follow the branches, and then any curves. Incomplete results are written too, but fail."""
    if arguments.depth is not None and not arguments.explore:
        raise ValueError("--depth needs --explore.")
    model = load_model(arguments)
    ranges = _parse_ranges(model, arguments.vary)
    start = Start.from_options(model, arguments, steady=arguments.steady)
    folder = output_folder(arguments.out)
    options = _StepOptions(
        tol=arguments.tol,
        max_points=arguments.max_points,
        max_step=arguments.max_step,
        progress=True,
    )
    if arguments.explore:
        bifurcations, failures = _make_diagram(start, ranges, arguments.depth, options, folder)
    else:
        bifurcations, failures = _make_branch(start, ranges, options, folder)
    if len(ranges) > 1:
        failures += _make_curves(bifurcations, ranges, options, folder)
    for failure in failures:
        tell(f"jaxhb: error: {failure}")
    return 1 if failures else 0


def _parse_ranges(model: Model, varied: list[list[str]]) -> Ranges:
    """Read the NAME LO HI of each `--vary`. The range must contain the model's own value."""
    ranges = {}
    for name, *limits in varied:
        value = float(Parameter.find_scalar(model, name).get(model))
        ranges[name] = check_bounds(name, value, limits, f"move the start with --set {name}=VALUE")
    if len(ranges) > 2:
        raise ValueError("A diagram has one parameter or two. For more, use `jaxhb sweep`.")
    return ranges


def _make_branch(
    start: Start, ranges: Ranges, options: _StepOptions, folder: Path
) -> tuple[Sequence[Bifurcation], list[str]]:
    """Follow and report one branch. Return its bifurcations, and a message for any failure."""
    name, bounds = next(iter(ranges.items()))
    with _reporting_partial(report_branch, folder), importing(*_OUTPUT_MODULES):
        first = _first_solution(start, options["tol"])
        if isinstance(first, Equilibrium):
            branch = continue_equilibrium(first, name, bounds, **options)
        else:
            branch = continue_orbit(first, name, bounds, **options)
    report_branch(branch, folder)
    return branch.bifurcations, _failure_messages("The branch", branch)


def _make_diagram(
    start: Start, ranges: Ranges, depth: int | None, options: _StepOptions, folder: Path
) -> tuple[Sequence[Bifurcation], list[str]]:
    """Explore and report every branch. Return the bifurcations, and a message for each failure."""
    name, bounds = next(iter(ranges.items()))
    depth_option = {} if depth is None else {"depth": depth}
    with _reporting_partial(report_diagram, folder), importing(*_OUTPUT_MODULES):
        # `explore` makes its own search, so only a solution that options have chosen is found here.
        origin = start.model if start.is_default else _first_solution(start, options["tol"])
        diagram = explore(origin, name, bounds, **depth_option, **options)
    report_diagram(diagram, folder)
    return diagram.bifurcations, list(diagram.failures)


def _make_curves(
    bifurcations: Sequence[Bifurcation], ranges: Ranges, options: _StepOptions, folder: Path
) -> list[str]:
    """Follow and report the curves in two parameters. Return a message for each failure."""
    with _reporting_partial(report_curves, folder):
        curves, failures = _follow_curves(bifurcations, ranges, options)
    report_curves(curves, folder)
    for number, curve in enumerate(curves):
        failures += _failure_messages(f"Curve {number}", curve)
    return failures


def _follow_curves(
    bifurcations: Sequence[Bifurcation], ranges: Ranges, options: _StepOptions
) -> tuple[list[Curve], list[str]]:
    """Follow a curve through each change of stability that lies on no earlier curve.

    The result is the curves, and a message for each one that could not be started.
    """
    curves: list[Curve] = []
    failures = []
    for point in bifurcations:
        try:
            if point.changes_stability and not any(lies_on(point, curve) for curve in curves):
                curves.append(continue_bifurcation(point, ranges, **options))
        except SolveError as error:
            failures.append(f"No curve starts at the {point.kind} at {point.value:.7g}. {error}")
        except KeyboardInterrupt as stop:
            if isinstance(stop, Interrupted):
                curves.append(stop.partial)
            raise Interrupted(curves) from None
    return curves, failures


def _first_solution(start: Start, tol: float) -> Orbit | Equilibrium:
    tell(f"Finding the first {start.noun}")
    solution = start.solve(tol)
    tell(repr(solution))
    return solution


@contextlib.contextmanager
def _reporting_partial(report: Callable[[Any, Path, str], None], folder: Path) -> Iterator[None]:
    """Report what had been computed, if Ctrl-C interrupts the block."""
    try:
        yield
    except Interrupted as stop:
        report(stop.partial, folder, PARTIAL)
        raise


def _failure_messages(name: str, followed: Branch | Curve) -> list[str]:
    """Return one message if the branch or the curve is incomplete, and otherwise none."""
    if not has_failed(followed.result, followed.ends):
        return []
    return [f"{name} is incomplete. {followed.result.message}"]
