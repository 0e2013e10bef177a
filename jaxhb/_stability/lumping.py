"""The many edges of a ring in synchrony, summed into one convolution for each mode.

They all read the same node and act through the same drive. Once they are summed, a step costs as
much as the history is long, however many nodes the ring has.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from .._model.system import DelaySystem, Wiring
from .symmetry import Symmetry

_FEWEST_EDGES = 16  # fewer are quicker one by one


def pays(system: DelaySystem, history: int) -> bool:
    wiring = system.wiring
    if wiring.nodes * Symmetry.of(wiring).phases > 1 or system.pooled_weights() is None:
        return False
    # An edge by itself works on every component of a few cells; the sum, on one of every cell.
    edges = len(wiring.sources) - wiring.own
    return edges >= _FEWEST_EDGES and 4 * system.dim * edges > history


class Lump(NamedTuple):
    wiring: Wiring  # of the edges alone
    lags: Int[Array, " edges"]
    projections: Float[Array, "edges 2 from to"]  # times the weights

    def kernel(
        self, gains: Inexact[Array, "edges lanes"], history: int
    ) -> Inexact[Array, "lanes to ages from"]:
        """Maps the cells of the history, and lastly the cell being solved, to the drive."""
        terms = self.projections[..., None] * gains[:, None, None, None]
        cells = history - 1 - self.lags[:, None] + jnp.arange(2)
        kernel = jnp.zeros((history + 1, *terms.shape[2:]), terms.dtype)
        return kernel.at[cells].add(terms, mode="promise_in_bounds").transpose(3, 2, 0, 1)
