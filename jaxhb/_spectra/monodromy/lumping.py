"""The many edges of a single node, summed into one convolution for each mode.

A ring in synchrony reduces to one node with an edge for each neighbour. The edges all read that
node, and act only through their weighted sum, the *drive*. Once they are summed, a step costs as
much as the history is long, however many edges there are.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..._discretisation.equations import Variational
from ..._numerics.arrays import NDArray, slice_of
from .delay_stencils import Stencil

_FEWEST_EDGES = 16  # fewer edges are quicker one by one


def should_lump(equation: Variational, history: int) -> bool:
    """Tell whether the edges can be summed, and whether that is quicker for so long a history."""
    graph = equation.graph
    is_single_node = graph.nodes * graph.symmetry.phases == 1
    if not is_single_node or equation.weights is None:
        return False
    # An edge by itself works on every component of a few cells; the sum, on one of every cell.
    dim = equation.instant.shape[1]
    edges = len(graph) - graph.own
    return edges >= _FEWEST_EDGES and 4 * dim * edges > history


class Lump(NamedTuple):
    """A lump is the sum of a single node's edges. It acts as the node's local `Terms` do."""

    # This gives the drive from the first component, over the history and the cell being solved.
    kernel: Inexact[Array, "columns to cells from"]
    jacobians: Float[NDArray, "cells dim POINTS"]  # the response to the drive

    @classmethod
    def of(cls, edges: Stencil, factors: Inexact[NDArray, "edges columns"], history: int) -> "Lump":
        """Sum some pooled edges, each times its factor in each column."""
        (ages,) = edges.ages  # all cells read alike
        (matrices,) = edges.matrices
        entries = matrices[..., None] * factors[:, None, None, None]
        kernel = jnp.zeros((history + 1, *entries.shape[2:]), entries.dtype)
        kernel = kernel.at[history - ages].add(entries, mode="promise_in_bounds")
        return cls(kernel.transpose(3, 2, 0, 1), edges.jacobians[:, 0, :, 0])

    def rates(self, trajectory: Array, cell: Array) -> Inexact[NDArray, "1 dim POINTS columns"]:
        """Return what the edges add to a cell, whose own row of the trajectory is still zero."""
        window = slice_of(trajectory, cell, self.kernel.shape[2], axis=0)[:, 0]
        # Indices: a cell, f from point, t to point, l column.
        drive = jnp.einsum("afl,ltaf->tl", window, self.kernel)
        return self.jacobians[cell][None, ..., None] * drive

    def short_blocks(self) -> Inexact[Array, "cells 1 dim to dim from columns"]:
        """Return the matrices by which edges shorter than a cell read that cell itself."""
        is_first = np.arange(self.jacobians.shape[1]) == 0
        # Indices: c cell, i component, t to point, f from point, l column.
        blocks = jnp.einsum("cit,ltf->citfl", self.jacobians, self.kernel[:, :, -1])
        return blocks[:, None, :, :, None] * is_first[:, None, None]
