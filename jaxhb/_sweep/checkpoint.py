"""Saving a sweep in progress, as a NumPy archive with no pickle in it."""

import hashlib
import os
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import atomic_path
from .._balance.equations import Cycle
from .._balance.solutions import Orbit
from .._model.fingerprint import equation_of, make_probes, model_name, responses
from .._model.parameters import list_parameters, with_parameters
from .grid import Grid
from .table import Table

_FORMAT = "jaxhb sweep checkpoint 1"
_SECONDS = 1.0  # the least time between saves
_SHARE = 0.03  # of the time that saving may take


class Checkpoint:
    """Holds the table, and the orbits that the sweep has not finished with."""

    def __init__(self, path: str | os.PathLike[str], orbit: Orbit, grid: Grid, tol: float) -> None:
        self.path = Path(path).expanduser()
        self._identity = _identity(orbit, grid, tol)
        self._next = 0.0

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    def save(self, table: Table, cycles: dict[int, Cycle]) -> None:
        began = time.monotonic()
        arrays: dict[str, Any] = {f"is {name}": value for name, value in self._identity.items()}
        arrays |= table.columns | {
            "format": _FORMAT,
            "points": np.array(list(cycles), int),
            "periods": [cycle.period for cycle in cycles.values()],
            "counts": np.array([cycle.samples.shape[-1] for cycle in cycles.values()], int),
            "samples": np.concatenate([c.samples for c in cycles.values()] or [[]], axis=-1),
        }
        with atomic_path(self.path) as temporary, temporary.open("wb") as file:
            np.savez(file, **arrays)
        self._next = began + max(_SECONDS, (time.monotonic() - began) / _SHARE)

    def load(self, table: Table) -> dict[int, Cycle]:
        """Fills the table and gives the orbits. A new file is written now, to fail early."""
        if not self.path.is_file() or not self.path.stat().st_size:
            self.save(table, {})
            return {}
        cure = "Give another path, or delete that file to start again."
        try:
            with self.path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                saved = dict(archive)
        except (zipfile.BadZipFile, ValueError, EOFError):
            saved = {}
        if str(saved.get("format")) != _FORMAT:
            raise ValueError(
                f"{self.path} is damaged, or is not a sweep checkpoint of this version. {cure}"
            )
        for name, value in self._identity.items():
            if not _agree(saved[f"is {name}"], value, 1e-4 if name == "first orbit" else 1e-9):
                raise ValueError(f"The checkpoint {self.path} is of another {name}. {cure}")
        table.columns = {name: saved[name] for name in table.columns}
        samples = np.split(saved["samples"], np.cumsum(saved["counts"])[:-1], axis=-1)
        return dict(
            zip(saved["points"].tolist(), map(Cycle, samples, saved["periods"]), strict=False)
        )


def _agree(saved: np.ndarray, value: np.ndarray, rtol: float) -> bool:
    if saved.dtype.kind != "f" or saved.shape != value.shape:
        return np.array_equal(saved, value)
    # A rate can be a difference of larger terms, so the typical size sets the rounding error.
    typical = np.median(np.abs(np.nan_to_num(value, posinf=0, neginf=0)))
    return np.allclose(saved, value, rtol, 1e-5 * rtol * typical, equal_nan=True)


def _digest(named: dict[str, Any]) -> np.ndarray:
    digest = hashlib.sha256()
    for name, value in named.items():
        digest.update(f"{name} {np.shape(value)}".encode() + np.asarray(value, float).tobytes())
    return np.array(digest.hexdigest())


def _behaviour(model: Any, grid: Grid) -> np.ndarray:
    """Rates and delays at fixed probes. An edit to the equations changes these, and no name."""
    # A term that vanishes at the first orbit shows at a corner of the grid.
    corner = {p.name: axis[-1] for p, axis in zip(grid.parameters, grid.axes, strict=True)}
    equations = map(equation_of, (model, with_parameters(model, corner)))
    found = [responses(equation, make_probes(equation, None)) for equation in equations]
    parts = [each[name] for each in found for name in ("responses", "delays")]
    return np.concatenate([np.ravel(part) for part in parts])


def _identity(orbit: Orbit, grid: Grid, tol: float) -> dict[str, np.ndarray]:
    """What must be the same to resume, by the name that a refusal gives it."""
    names = [parameter.name for parameter in grid.parameters]
    return {
        "model": _digest({model_name(orbit.model): 0} | list_parameters(orbit.model)),
        "grid": _digest(dict(zip(names, grid.axes, strict=True))),
        "tolerance": np.array(tol),
        "wave": np.array(str(orbit.wave)),
        "first orbit": np.array([orbit.period, orbit.amplitude], float),
        "model: its equations differ": _behaviour(orbit.model, grid),
    }
