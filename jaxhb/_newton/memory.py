"""Which bases Newton's method has room for."""

import math

from .._discretisation import components
from .._discretisation.basis import Basis
from .._discretisation.point import Point
from .._discretisation.resolution import can_hold
from .._model.system import DelaySystem
from .._runtime.machine import check_memory, memory_limit
from . import linear, sparse


def bytes_needed(system: DelaySystem, basis: Basis) -> float:
    """Estimate the memory that Newton's method takes for one solution in this basis."""
    shape = (*system.shape, basis.size)
    if components.applies(system):
        return sparse.memory_needed(shape)
    return linear.memory_needed(shape, len(system.graph))


def check_size(system: DelaySystem, basis: Basis) -> None:
    """Refuse a basis in which one solution would not fit in memory."""
    subject = f"An orbit of {math.prod(system.shape)} components with {basis.harmonics} harmonics"
    check_memory(bytes_needed(system, basis), subject, "Use fewer harmonics or a looser `tol`.")


def finer_basis(
    system: DelaySystem, basis: Basis, wanted: float = 0, most: float = math.inf
) -> Basis | None:
    """Return the first finer basis with the `wanted` harmonics, or else the finest that fits.

    A basis fits if it has at `most` so many harmonics, and the memory suffices. If no finer basis
    fits, the result is `None`.
    """
    allowed = [finer for finer in basis.refinements() if finer.harmonics <= most]
    fitting = [finer for finer in allowed if bytes_needed(system, finer) <= memory_limit()]
    if not fitting:
        return None
    chosen = next((finer for finer in fitting if finer.harmonics >= wanted), fitting[-1])
    return basis.resized(chosen.size)


def next_basis(system: DelaySystem, point: Point) -> Basis | None:
    """Return the next finer basis, or `None` if that does not fit or cannot hold an orbit."""
    basis = finer_basis(system, point.basis)
    return basis if basis and can_hold(system, basis) else None
