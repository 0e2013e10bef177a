"""What a sweep in progress saves, and what must be the same for it to resume.

A sweep first *descends* from a coarse lattice to the whole grid, and then *floods* what that has
missed, from a *front* of solved points. The descent resumes from the table of results alone. The
flood needs the solutions on its front too.
"""

import hashlib
from collections.abc import Mapping, Sequence

import numpy as np

from .._discretisation.point import Point
from .._model.equations import Model
from .._model.fingerprint import make_probes, model_name, responses
from .._model.parameters import list_parameters, with_parameters
from .._model.reduction import equation_of
from .._runtime.archive import Archive, Fact, FileName
from .._solutions.results import AbstractSolution, Orbit
from .._solutions.solver_view import SolverView
from .grid import Grid
from .table import Table

_VERSION = 1  # of the file's format
# The first solution may have been solved again, to another tolerance, so it may differ by this.
_SAME_START = 1e-4


class Checkpoint(Archive):
    """A checkpoint holds each table and, once its descent is over, the solutions of its front.

    A sweep from a list `has_sheets`. The names of each table's arrays then have a prefix.
    """

    def __init__(
        self, path: FileName, tables: Sequence[Table], grid: Grid, tol: float, *, has_sheets: bool
    ) -> None:
        firsts = [table.first for table in tables]
        if has_sheets:
            kind = "checkpoint of a sweep from a list"
            facts = _facts_of_sheets(firsts, grid, tol)
        else:
            kind = "sweep checkpoint"
            facts = _facts_of_sweep(firsts[0], grid, tol)
        super().__init__(path, kind, _VERSION, facts)
        self._prefixes = {
            table: f"sheet {index} " if has_sheets else "" for index, table in enumerate(tables)
        }
        self._arrays = self.read() or {}  # of all the tables, since each save writes the whole file

    def save(self, table: Table, front: dict[int, Point], descending: bool) -> None:
        """Write the file, with this table and the solutions of its front brought up to date."""
        arrays = table.columns | {"descending": np.array(descending)} | _front_to_arrays(front)
        prefix = self._prefixes[table]
        self._arrays |= {prefix + name: array for name, array in arrays.items()}
        self.write(self._arrays)

    def load(self, table: Table) -> dict[int, Point] | None:
        """Fill the table from the file, and return its front, or `None` if it is still descending.

        A table that is not yet in the file is written now, so that a bad path fails early.
        """
        prefix = self._prefixes[table]
        saved = {
            name.removeprefix(prefix): array
            for name, array in self._arrays.items()
            if name.startswith(prefix)
        }
        if not saved:
            self.save(table, {}, descending=True)
            return None
        table.columns = {name: saved[name] for name in table.columns}
        # A file with no entry "descending" resumes by the flood, unless it holds no work at all.
        has_work = len(saved["points"]) or table.done.any()
        if saved.get("descending", not has_work):
            return None
        return _front_from_arrays(saved, table)


def _front_to_arrays(front: dict[int, Point]) -> dict[str, np.ndarray]:
    """Flatten the solutions of a front. Their samples, at even times, are joined end to end."""
    solutions = [solution.on(solution.basis.densest) for solution in front.values()]
    samples = [solution.samples for solution in solutions]
    return {
        "points": np.array(list(front), int),
        "periods": np.array([solution.time_unit for solution in solutions]),
        "frequencies": np.array([solution.frequency or 0.0 for solution in solutions]),
        "counts": np.array([solution.basis.size for solution in solutions], int),
        "samples": np.concatenate(samples, axis=-1) if samples else np.zeros(0),
    }


def _front_from_arrays(saved: Mapping[str, np.ndarray], table: Table) -> dict[int, Point]:
    """Rebuild the solutions that `_front_to_arrays` has flattened."""
    profiles = np.split(saved["samples"], np.cumsum(saved["counts"])[:-1], axis=-1)
    periods = saved["periods"]
    frequencies = saved.get("frequencies", 0 * periods)
    frame = SolverView(table.first).point.frame
    front = {}
    # An empty front still splits into one profile, so the lengths may differ.
    entries = zip(saved["points"].tolist(), profiles, periods, frequencies, strict=False)
    for point, samples, period, frequency in entries:
        solution = Point.steady(samples[..., 0]) if table.steady else Point.orbit(samples, period)
        front[point] = solution.in_frame(frame, frequency)
    return front


def _digest(arrays: Mapping[str, object]) -> np.ndarray:
    """Hash the names, the shapes and the numbers of some arrays, in their order."""
    digest = hashlib.sha256()
    for name, array in arrays.items():
        header = f"{name} {np.asarray(array).shape}".encode()
        digest.update(header + np.asarray(array, float).tobytes())
    return np.array(digest.hexdigest())


def _behaviour(model: Model, grid: Grid) -> np.ndarray:
    """Evaluate the model's rates and delays at fixed probes, as one flat array.

    An edit to the equations changes these numbers, even if it changes no name.
    """
    # A term that vanishes at the first solution's parameters shows at a corner of the grid.
    at_corner = with_parameters(model, grid.corner(-1))
    parts = []
    for equation in map(equation_of, (model, at_corner)):
        probed = responses(equation, make_probes(equation, None))
        parts += [np.ravel(probed["responses"]), np.ravel(probed["delays"])]
    return np.concatenate(parts)


def _mean_state(solution: AbstractSolution) -> np.ndarray:
    """Return the solution's mean state, flat, with zero for what is within the solver's error."""
    view = SolverView(solution)
    state = np.asarray(view.even_point.samples).mean(axis=-1)
    is_significant = np.abs(state) > _SAME_START * view.solution.scale
    return np.where(is_significant, state, 0).ravel()


def model_facts(model: Model, grid: Grid) -> list[Fact]:
    """Return the two facts that identify a model: its name and parameters, then its equations."""
    return [
        Fact("model", _digest({model_name(model): 0} | list_parameters(model))),
        Fact("model: its equations differ", _behaviour(model, grid)),
    ]


def _facts_of_sweep(first: AbstractSolution, grid: Grid, tol: float) -> list[Fact]:
    """List what identifies a sweep from one solution, in the order in which it is checked."""
    measures = [first.period, first.amplitude] if isinstance(first, Orbit) else _mean_state(first)
    if SolverView(first).point.frame.turns:
        measures = [*measures, first.frequency]
    parameters, equations = model_facts(first.model, grid)
    names = [parameter.name for parameter in grid.parameters]
    return [
        parameters,
        Fact("grid", _digest(dict(zip(names, grid.axes, strict=True)))),
        Fact("tolerance", np.array(tol)),
        Fact("wave", np.array(str(first.clusters or first.wave))),
        Fact("first orbit", np.asarray(measures, float), _SAME_START),
        equations,
    ]


def _facts_of_sheets(firsts: Sequence[AbstractSolution], grid: Grid, tol: float) -> list[Fact]:
    """List what identifies a sweep from a list of solutions."""
    facts = [Fact("number of starting solutions", np.array(len(firsts)))]
    for index, first in enumerate(firsts):
        of_sheet = _facts_of_sweep(first, grid, tol)
        # Mirror images have one period and one amplitude, but their means tell them apart.
        of_sheet.append(Fact("mean state", _mean_state(first), _SAME_START))
        facts += [fact._replace(name=f"{fact.name}, in sheet {index}") for fact in of_sheet]
    return facts
