"""Discontinuous Galerkin in time: a function is a polynomial on each of equal cells.

The polynomial is held by its values at the cell's Gauss points. A delayed copy is *projected* onto
a cell, not sampled, which keeps the multipliers' order at 2 p - 1 for p points whatever the delays.
The scheme is L-stable, so stiff components give no false multipliers.

Every matrix here is for the cell [0, 1]. In a shape, `from` counts the Gauss points of the cell
that is read, and `to` those of the cell that is written.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev, legendre

from ..._numerics.arrays import NDArray, backend
from ..._numerics.gauss import gauss

POINTS = 8  # Gauss points in a cell
_SHIFT_TERMS = 2 * POINTS  # a projection is a polynomial in the shift with this many terms


class CellMatrices(NamedTuple):
    """The cell matrices turn y' = f into `slope @ y = inflow @ y_previous + f`."""

    slope: np.ndarray  # (to, from): the derivative, with the jump from zero at the cell's start
    lift: np.ndarray  # (to,): what a unit value at the end of the previous cell adds to f
    at_end: np.ndarray  # (from,): evaluates a polynomial at the end of its cell

    @property
    def inflow(self) -> np.ndarray:
        return np.outer(self.lift, self.at_end)


class Scheme(NamedTuple):
    """A scheme holds the matrices for one degree, padded to `POINTS` so that shapes never vary.

    On a cell of unit width, y' = f becomes `slope @ y = inflow @ y_previous + f`.
    """

    # (aliases, POINTS, cells): harmonic number `alias * cells + j`, projected onto the first cell
    filters: NDArray
    slope: NDArray  # (to, from)
    inflow: NDArray  # (to, from)
    used: NDArray  # (POINTS,): 0 for a point that only pads a lower degree
    projection: NDArray  # (_SHIFT_TERMS, 2, from, to): Chebyshev coefficients in the shift


@functools.cache
def _legendre_series(points: int, derivative: int) -> np.ndarray:
    """Expand a derivative of each Lagrange polynomial in Legendre's, as (degree, points)."""
    nodes, _ = gauss(points)
    series = np.linalg.inv(legendre.legvander(2 * nodes - 1, points - 1))
    return legendre.legder(series, derivative, scl=2)


def basis(points: int, where: float | NDArray, derivative: int = 0) -> np.ndarray:
    """Evaluate the Lagrange polynomials of the Gauss points, in the shape (*where, points)."""
    polynomials = legendre.legval(2 * np.asarray(where) - 1, _legendre_series(points, derivative))
    return np.moveaxis(polynomials, 0, -1)


@functools.cache
def cell_matrices(points: int) -> CellMatrices:
    nodes, weights = gauss(points)
    at_start = basis(points, 0.0)
    lift = at_start / weights
    slope = basis(points, nodes, derivative=1) + np.outer(lift, at_start)
    return CellMatrices(slope, lift, at_end=basis(points, 1.0))


def _projected_harmonics(points: int, harmonics: int, cells: int) -> np.ndarray:
    """Project each harmonic onto the first cell of a period, as (aliases, cells, points)."""
    aliases = harmonics // cells + 1
    numbers = np.arange(aliases * cells).reshape(-1, cells, 1)
    # Each further alias turns once more within the cell, so the quadrature needs more points.
    fine_nodes, fine_weights = gauss(points + 8 + 3 * aliases)
    multiplicities = np.where(numbers == 0, 1, 2)  # a harmonic stands for its conjugate too
    exponentials = multiplicities * np.exp(2j * np.pi * numbers * fine_nodes / cells)
    _, weights = gauss(points)
    return (exponentials * fine_weights) @ basis(points, fine_nodes) / weights


@functools.cache
def _projection_series(points: int) -> np.ndarray:
    """Expand the projection of a shifted function in Chebyshev polynomials of the shift.

    Delayed by a fraction s of its width, a cell reads its predecessor on [0, s], and itself on
    [s, 1]. Those two parts lie along the second axis of (_SHIFT_TERMS, 2, from, to).
    """
    nodes, weights = gauss(points)

    def overlap(start: float, end: float, offset: float) -> np.ndarray:
        where = start + (end - start) * nodes
        tested = (end - start) * weights[:, None] * basis(points, where) / weights
        return basis(points, where + offset).T @ tested

    shifts = (chebyshev.chebpts1(_SHIFT_TERMS) + 1) / 2
    table = np.array([[overlap(0, s, 1 - s), overlap(s, 1, -s)] for s in shifts])
    vandermonde = chebyshev.chebvander(2 * shifts - 1, _SHIFT_TERMS - 1)
    series = np.linalg.solve(vandermonde, table.reshape(_SHIFT_TERMS, -1))
    return series.reshape(table.shape)


@functools.cache
def make_scheme(points: int, harmonics: int, cells: int) -> Scheme:
    """Build the scheme for coefficients with so many harmonics, on so many cells of a period."""

    def padded(array: np.ndarray, point_axes: int) -> np.ndarray:
        unchanged = [(0, 0)] * (array.ndim - point_axes)
        return np.pad(array, unchanged + [(0, POINTS - points)] * point_axes)

    matrices = cell_matrices(points)
    used = padded(np.ones(points), 1)
    return Scheme(
        filters=padded(_projected_harmonics(points, harmonics, cells), 1).swapaxes(1, 2),
        slope=padded(matrices.slope, 2) + np.diag(1 - used),  # an unused point solves y = 0
        inflow=padded(matrices.inflow, 2),
        used=used,
        projection=padded(_projection_series(points), 2),
    )


@functools.cache
def lagrange_tables() -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss points u, and their Lagrange polynomials in falling powers of 2 u - 1.

    The shapes are (2, POINTS) and (2, powers, POINTS). The first row of each is for the full
    degree. The second is for one degree less, and is padded with zeros.
    """
    all_nodes = np.zeros((2, POINTS))
    all_series = np.zeros((2, POINTS, POINTS))
    for degree_drop in range(2):
        points = POINTS - degree_drop
        nodes, _ = gauss(points)
        all_nodes[degree_drop, :points] = nodes
        all_series[degree_drop, degree_drop:, :points] = np.linalg.inv(np.vander(2 * nodes - 1))
    return all_nodes, all_series


def chebyshev_terms(shifts: NDArray) -> NDArray:
    """Evaluate the Chebyshev polynomials of `Scheme.projection`, along a new first axis."""
    if backend(shifts) is not jnp:
        degrees = np.arange(_SHIFT_TERMS).reshape(-1, *[1] * shifts.ndim)
        return np.cos(degrees * np.arccos(2 * shifts - 1))
    x = 2 * jnp.asarray(shifts) - 1

    def recur(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        previous, current = pair
        return (current, 2 * x * current - previous), previous

    _, polynomials = lax.scan(recur, (x**0, x), length=_SHIFT_TERMS)
    return polynomials


def projections(
    scheme: Scheme, shifts: Float[NDArray, " terms"]
) -> Float[NDArray, "terms 2 from to"]:
    """Return the matrices that delay a function on a cell by these fractions of its width.

    Each shift has two matrices. The first acts on the cell's predecessor, and the second on the
    cell itself.
    """
    flat = chebyshev_terms(shifts).T @ scheme.projection.reshape(_SHIFT_TERMS, -1)
    return flat.reshape(len(shifts), *scheme.projection.shape[1:])
