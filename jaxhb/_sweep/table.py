"""The results of a sweep as they accumulate, and the dataset that they become.

A *row* holds the results of one point of the grid, by name. The rows of several points may be
stacked, along a first axis of each value. A `Table` keeps a column for each name.
"""

import math
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from .._discretisation.basis import Fourier
from .._discretisation.measures import amplitude_of
from .._newton.solution import Approximation
from .._numerics.arrays import NDArray, backend
from .._reporting.status import RESULTS
from .._solutions.results import AbstractSolution
from .._solutions.solver_view import SolverView
from .._spectra.exponents import Exponents
from .._version import __version__
from .grid import Grid

if TYPE_CHECKING:
    import xarray

# The `reason` of a point is the usual message of its code, unless a sweep has more to say.
_REASONS = {result: result.message for result in RESULTS} | {
    RESULTS.successful: "",
    RESULTS.steady_state: "The oscillation dies out before this point, leaving a steady state.",
    RESULTS.too_few_harmonics: "No truncation resolves the orbit to `tol`. Raise `tol`, and "
    "check that the right-hand side is smooth.",
    RESULTS.spectrum_unresolved: "There is an orbit, but its exponents did not reach `tol`. "
    "Raise `tol`.",
    RESULTS.delay_too_long: "There is an orbit, but a delay spans too many of its periods for "
    "its exponents to fit in memory.",
    RESULTS.not_finite: "The right-hand side gave NaN or infinity on the way to this point.",
    RESULTS.interrupted: "The sweep was interrupted before this point.",
}
_STEADY_REASONS = _REASONS | {
    RESULTS.orbit_lost: "The steady state could not be followed to this point from its "
    "neighbours: its branch may fold or run off to infinity before it.",
    RESULTS.spectrum_unresolved: "There is a steady state, but its roots did not reach `tol`. "
    "Raise `tol`.",
}

# The variables of the dataset, with their long names.
_OF_ORBITS = {"period": "period", "amplitude": "range of the first component"}
_OF_STEADY_STATES = {"state": "steady state", "frequency": "angular frequency of the leading root"}
_OF_TURNING = {"frame_frequency": "frequency of the frame in which the solution is taken"}
_OF_BOTH = {
    "leading": "real part of the leading exponent",
    "stable": "whether the solution is stable",
    "error": "larger of the solution's relative error and the absolute error of leading",
    "ok": "whether the point met tol",
    "result": "member of jaxhb.RESULTS",
    "reason": "why the point is not ok",
}

# An orbit's *outline* is its first few harmonics, which suffice to tell it from another orbit.
OUTLINE = Fourier.of(6)

_OTHER_BYTES = 32  # of a row, beside its leading exponents and its state

Row = dict[str, Any]


def _common_entries(solution: Approximation, leading: NDArray, errors: NDArray) -> Row:
    """Return the entries that the rows of orbits and of steady states share.

    `leading` is the real part of each mode's leading exponent, and `errors` are its errors.
    """
    row = {
        "leading": leading,
        "stable": (leading + errors < 0).all(),
        "error": backend(errors).maximum(solution.error, errors.max()),
        "scale": solution.scale,
    }
    if solution.point.frame.turns:
        row["frame_frequency"] = solution.point.frequency
    return row


def steady_row(solution: Approximation, roots: NDArray, leading: NDArray, errors: NDArray) -> Row:
    """Make a steady state's row from each mode's rightmost root, its real part and its error."""
    xp = backend(roots)
    root = roots[leading.argmax()]
    frequency = xp.where(xp.isfinite(root), xp.abs(root.imag), np.nan)
    row = {"state": solution.point.samples[..., 0], "frequency": frequency}
    return row | _common_entries(solution, leading, errors)


def row_of(solution: Approximation, exponents: Exponents) -> Row:
    """Make the row of an orbit or a steady state from its exponents."""
    point = solution.point
    if point.is_steady:
        rightmost = exponents.values[:, 0]
        return steady_row(solution, rightmost, exponents.leading, exponents.leading_errors)
    row = {
        "period": solution.time_scale,
        "amplitude": amplitude_of(point),
        "outline": point.on(point.basis.densest).on(OUTLINE).samples,
    }
    return row | _common_entries(solution, exponents.leading, exponents.leading_errors)


def bytes_per_point(modes: int, state: int = 1) -> int:
    """Estimate the bytes of one point's results, with so many modes and numbers of its state.

    They are held twice: in the table, and in the dataset, which is a copy if the grid is unsorted.
    """
    return 2 * (8 * (modes + state) + _OTHER_BYTES)


def numbers_of_state(first: AbstractSolution, *, is_compared: bool) -> int:
    """Count the numbers that each point keeps about its state: the state, or any outline."""
    view = SolverView(first)
    if view.point.is_steady:
        return math.prod(view.coordinates.real_shape)
    if is_compared:
        return math.prod(view.point.samples.shape[:2]) * OUTLINE.size
    return 1


def _float_columns(view: SolverView, is_compared: bool) -> dict[str, tuple[int, ...]]:
    """Name the columns that hold floats, each with the shape of one point's entry."""
    nodes, dim = view.point.samples.shape[:2]
    shapes: dict[str, tuple[int, ...]]
    if view.point.is_steady:
        shapes = {"state": (nodes, dim), "frequency": ()}
    else:
        shapes = {"period": (), "amplitude": ()}
    if view.point.frame.turns:
        shapes["frame_frequency"] = ()
    shapes["leading"] = (view.symmetry.modes,)
    shapes["error"] = ()
    if is_compared:
        shapes["scale"] = (dim,)
        if not view.point.is_steady:
            shapes["outline"] = (nodes, dim, OUTLINE.size)
    return shapes


class Table:
    """A table has a row for each of `size` points, for the sweep from the solution `first`.

    A table that `is_compared` with others also keeps what tells their solutions apart: the scale
    of each solution, and the outline of each orbit.
    """

    def __init__(self, size: int, first: AbstractSolution, *, is_compared: bool = False) -> None:
        view = SolverView(first)
        self.first = first
        self.steady = view.point.is_steady
        self._turns = view.point.frame.turns
        self._coordinates = view.coordinates
        self._partition = view.partition
        shapes = _float_columns(view, is_compared)
        self.columns: dict[str, np.ndarray] = {
            **{name: np.full((size, *shape), np.nan) for name, shape in shapes.items()},
            "stable": np.zeros(size, bool),
            "result": np.full(size, RESULTS.interrupted, np.int8),
            "done": np.zeros(size, bool),
        }

    @property
    def done(self) -> np.ndarray:
        """A point is done once its solution has been found and assessed, with success or not."""
        return self.columns["done"]

    def miss(self, point: int, code: RESULTS) -> None:
        """Note why a walk fell short of a point, unless a more telling reason is there already.

        The point is not done, since a walk from another side may yet arrive.
        """
        if self.columns["result"][point] in (RESULTS.interrupted, RESULTS.orbit_lost):
            self.columns["result"][point] = code

    def record(self, point: int, outcome: Row | RESULTS) -> None:
        """Finish a point, with its row or with the code that says why it has none."""
        if isinstance(outcome, RESULTS):
            self.columns["result"][point] = outcome
            self.done[point] = True
        else:
            self.record_many(point, outcome)

    def record_many(self, points: np.ndarray | int, rows: Row) -> None:
        """Finish some points with their stacked rows. Entries that have no column are dropped."""
        entries = rows | {"result": RESULTS.successful, "done": True}
        for name, entry in entries.items():
            if name in self.columns:
                self.columns[name][points] = entry

    @property
    def names(self) -> set[str]:
        """The names are those that the table's dataset takes for its variables and dimensions."""
        return set(self._descriptions).union(*self._last_dims.values())

    def dataset(
        self, grid: Grid, finished: bool, tol: float, taken: Collection[str] = ()
    ) -> "xarray.Dataset":
        """Make the dataset that the user gets, of a sweep that has `finished` or was interrupted.

        An axis of the grid is renamed if its name is among the table's `names`, or is `taken`.
        """
        import xarray

        columns = self.columns | self._status_columns(finished)
        if self.steady:
            columns["state"] = self._states_of_every_node(grid.size)
        dims = grid.dimensions(self.names.union(taken))
        variables = {
            name: (
                dims + self._last_dims.get(name, []),
                grid.as_given(columns[name]),
                {"long_name": description},
            )
            for name, description in self._descriptions.items()
        }
        modes = np.arange(columns["leading"].shape[1])
        coordinates = dict(zip(dims, grid.given, strict=True)) | {"mode": modes}
        model_name = type(self.first.model).__name__
        attributes = {"model": model_name, "tol": tol, "jaxhb_version": __version__}
        return xarray.Dataset(variables, coordinates, attributes)

    @property
    def _descriptions(self) -> dict[str, str]:
        """The descriptions give the long name of each variable of the dataset."""
        of_solution = _OF_STEADY_STATES if self.steady else _OF_ORBITS
        of_frame = _OF_TURNING if self._turns else {}
        return of_solution | of_frame | _OF_BOTH

    @property
    def _last_dims(self) -> dict[str, list[str]]:
        """The last dimensions are those that some variables have after the grid's."""
        dims = {"leading": ["mode"]}
        if self.steady:
            has_nodes = len(self._coordinates.shape) > 1
            dims["state"] = ["node", "component"] if has_nodes else ["component"]
        return dims

    def _status_columns(self, finished: bool) -> dict[str, np.ndarray]:
        """Return the columns `ok`, `result` and `reason`, as the user sees them."""
        codes = self.columns["result"].copy()
        if finished:  # no walk has come near the points that still have their first code
            codes[codes == RESULTS.interrupted] = RESULTS.orbit_lost
        else:  # a point that one walk has missed might yet have been reached
            codes[~self.done] = RESULTS.interrupted
        texts = _STEADY_REASONS if self.steady else _REASONS
        reason_of_code = np.empty(max(RESULTS) + 1, object)
        reason_of_code[list(texts)] = list(texts.values())
        return {"ok": codes == 0, "result": codes, "reason": reason_of_code[codes]}

    def _states_of_every_node(self, size: int) -> np.ndarray:
        """Return the steady states in the user's coordinates, with a shared state at each node."""
        shape = self._coordinates.shape
        states = self._coordinates.join(self.columns["state"])
        if self._partition:
            states = states[:, self._partition.members]
        of_every_node = np.broadcast_to(states, (size, math.prod(shape[:-1]), shape[-1]))
        return of_every_node.reshape(size, *shape).copy()
