"""The Gauss-Legendre rule of quadrature."""

import functools

import numpy as np
from numpy.polynomial import legendre


@functools.cache
def gauss(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and the weights of the Gauss-Legendre rule on the unit interval."""
    nodes, weights = legendre.leggauss(points)
    rule = (nodes + 1) / 2, weights / 2
    for array in rule:
        array.flags.writeable = False  # every caller gets these same arrays
    return rule
