"""Cells of unequal width for a rough orbit: they end at its breaks, and are short where it is fast.

A cell is halved until polynomials hold the flow and the coefficients of the variational equation

    y' = A(t) y + sum over terms of B_e(t) y(t - lag_e(t))

in it. So a front or a short pulse costs a few cells, however narrow it is. Time counts in periods
here, and is called the phase. A *break* is a phase at which the equation is not smooth.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..._discretisation import chain_rule
from ..._discretisation.forcing import OFFSET, probes_of
from ..._discretisation.point import Point
from ..._model.system import DelaySystem
from ..._numerics.arrays import NDArray, to_host
from ..._numerics.gauss import gauss
from ..._numerics.intervals import locate
from . import cells
from .cells import POINTS

_FEWEST_CELLS = 12  # in a period
_HARMONICS_PER_CELL = 4  # before any is halved, if the orbit has no breaks
_RADIANS_PER_CELL = 3.0  # the most that the fastest perturbation may turn, or grow, in a cell
_MOST_HALVINGS = 24  # of any one cell
_MOST_ENTRIES = 2**22  # of the operator's sparse matrix
_ROUNDING = 1e-11  # the relative error that rounding leaves in an interpolated coefficient


class Coefficients(NamedTuple):
    """The coefficients of the variational equation are sampled on last axes (cells, points)."""

    flow: np.ndarray  # the orbit's own derivative: (dim, ...)
    instant: np.ndarray  # A: (dim, dim, ...)
    delayed: np.ndarray  # B: (terms, dim, dim, ...)
    lags: np.ndarray  # (terms, ...)

    @property
    def strengths(self) -> np.ndarray:
        """A strength is the size of one component's effect on another, as (dim, dim, ...).

        Instant self-damping is left out, since it makes nothing turn or grow.
        """
        is_diagonal = np.eye(len(self.flow), dtype=bool).reshape(*self.instant.shape[:2], 1, 1)
        undelayed = np.where(is_diagonal, self.instant.clip(min=0), abs(self.instant))
        return undelayed + abs(self.delayed).sum(axis=0)

    @property
    def rows(self) -> np.ndarray:
        """The rows list every function that a cell must resolve: the flow, A, B and the lags.

        Each lag is multiplied by the size of its B, so that a weak term asks for few cells.
        """
        shape = self.flow.shape[1:]
        weighted_lags = self.lags * abs(self.delayed).max(axis=(1, 2))
        parts = self.flow, self.instant, self.delayed, weighted_lags
        return np.concatenate([part.reshape(-1, *shape) for part in parts])


def gauss_phases(starts: np.ndarray, widths: np.ndarray, points: int) -> np.ndarray:
    """Return the phases of the Gauss points in these cells, as (cells, points)."""
    nodes, _ = gauss(points)
    return starts[:, None] + widths[:, None] * nodes


class Linearisation(NamedTuple):
    """A linearisation gives the variational equation about an orbit of one node, at any phases.

    The components are in units of `scale`.
    """

    evaluation: chain_rule.Evaluation
    scale: np.ndarray

    @classmethod
    def about(cls, system: DelaySystem, point: Point, scale: np.ndarray) -> "Linearisation":
        model = chain_rule.pointwise_for(system, (), point)
        return cls(chain_rule.Evaluation(model, point, np.zeros(1)), scale)

    @property
    def period(self) -> float:
        return float(self.evaluation.point.time_unit)

    def at(self, phases: np.ndarray) -> Coefficients:
        derivatives = self.evaluation.at(phases.ravel()).derivatives
        ratios = self.period * (self.scale / self.scale[:, None])[..., None]

        def shaped_like_phases(samples: NDArray) -> np.ndarray:
            return np.reshape(samples, samples.shape[:-1] + phases.shape)

        return Coefficients(
            flow=shaped_like_phases(derivatives.rates[0] * self.period / self.scale[:, None]),
            instant=shaped_like_phases(derivatives.instant[0] * ratios),
            delayed=shaped_like_phases(derivatives.delayed * ratios),
            lags=shaped_like_phases(derivatives.lags / self.period),
        )


def most_cells(system: DelaySystem) -> int:
    """Return the most cells for which the operator's sparse matrix is within its limit."""
    entries_per_cell = POINTS**2 * system.dim * (2 + len(system.graph) * system.dim)
    return _MOST_ENTRIES // entries_per_cell


@functools.cache
def _to_last_terms() -> np.ndarray:
    """Return the matrix from values at the Gauss points to their last two Legendre coefficients."""
    nodes, _ = gauss(POINTS)
    vandermonde = legendre.legvander(2 * nodes - 1, POINTS - 1)
    return np.linalg.inv(vandermonde)[-2:].T


def _are_coarse(coefficients: Coefficients, widths: np.ndarray, accuracy: float) -> np.ndarray:
    """Tell which cells are too wide for their coefficients, or for the fastest perturbation."""
    last_terms = abs(coefficients.rows @ _to_last_terms()).max(axis=(0, 2))
    strengths = np.moveaxis(coefficients.strengths.mean(axis=-1), -1, 0)
    fastest = abs(np.linalg.eigvals(np.nan_to_num(strengths, posinf=0))).max(axis=-1)
    return (widths * last_terms > accuracy) | (widths * fastest > _RADIANS_PER_CELL)


def _first_edges(point: Point, breaks: np.ndarray) -> np.ndarray:
    """Return edges that span one period, and that include the breaks or else follow the warp."""
    if len(breaks):
        return np.union1d(breaks, breaks[0] + np.linspace(0, 1, _FEWEST_CELLS + 1))
    # Steps that are even in a warped coordinate are short at the fronts.
    count = max(_FEWEST_CELLS, point.basis.harmonics // _HARMONICS_PER_CELL)
    starts = point.basis.phases_at(np.arange(count) / count)
    return np.append(starts, starts[0] + 1)


def graded_edges(
    equation: Linearisation, breaks: np.ndarray, accuracy: float, most: int
) -> np.ndarray | None:
    """Return the edges of the cells in one period, or `None` if that takes over `most` cells.

    `accuracy` limits the last Legendre terms of each coefficient, times the width of the cell.
    """
    edges = _first_edges(equation.evaluation.point, breaks)
    # These two describe the cells that have yet to be tested.
    starts = edges[:-1]
    widths = np.diff(edges)
    for _ in range(_MOST_HALVINGS):
        coefficients = equation.at(gauss_phases(starts, widths, POINTS))
        is_coarse = _are_coarse(coefficients, widths, accuracy)
        if not is_coarse.any():
            return edges
        half_widths = widths[is_coarse] / 2
        middles = starts[is_coarse] + half_widths
        starts = np.append(starts[is_coarse], middles)
        widths = np.tile(half_widths, 2)
        edges = np.union1d(edges, middles)
        if len(edges) > most:
            break
    return None


def halved(edges: np.ndarray) -> np.ndarray:
    """Add an edge in the middle of every cell."""
    return np.union1d(edges, (edges[:-1] + edges[1:]) / 2)


def unseen_rate(system: DelaySystem, equation: Linearisation, edges: np.ndarray) -> float:
    """Estimate how far an exponent could be moved by forcing that falls between the Gauss points.

    The forcing's *probes* are the phases at which it may have a pulse. At each, the coefficients
    are compared with the polynomials of the cell in which that probe lies.
    """
    cycles = equation.evaluation.point.frame.cycles
    if not cycles:
        return 0.0
    probes = to_host(probes_of(system)).repeated(cycles)
    phases = np.asarray(probes.phases[probes.present]) + OFFSET / cycles
    _, cell, positions = locate(edges, phases)
    widths = np.diff(edges)[cell]
    dim = len(equation.scale)  # the first `dim` rows hold the flow, which is not in the operator
    at_gauss_points = equation.at(gauss_phases(edges[cell], widths, POINTS)).rows[dim:]
    interpolated = (at_gauss_points * cells.basis(POINTS, positions)).sum(axis=-1)
    at_probes = equation.at(phases[:, None]).rows[dim:, :, 0]
    misfits = abs(at_probes - interpolated)
    # A polynomial that is merely truncated errs by about its last terms, which cancel in a cell.
    truncation = abs(at_gauss_points @ _to_last_terms()).sum(axis=-1)
    explained = truncation + _ROUNDING * abs(at_gauss_points).max(axis=-1)
    areas = widths / POINTS * (misfits - explained).clip(min=0).max(axis=0)
    return float(areas.sum()) / equation.period
