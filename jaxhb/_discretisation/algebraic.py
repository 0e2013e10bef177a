"""A variational equation with constraints, solved for its rates and its algebraic variables.

    P y' = A y + sum of B_e y_e   gives   P y' + Q y = G^-1 (A P y + sum of B_e y_e)

Q projects onto the algebraic variables, P = 1 - Q onto the differential ones, and G = P - A Q. Only
in the second form do the sizes of the coefficients say how fast y moves.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._model.past import Past
from .._model.terms import Graph
from .._numerics.arrays import NDArray, backend
from .._numerics.dense import invert


class SolvedEquation(NamedTuple):
    """A solved equation holds Q, and the coefficients on the right of the second form."""

    algebraic: NDArray  # Q: (nodes, dim, dim)
    instant: NDArray  # G^-1 A P: (samples, nodes, dim, dim)
    delayed: NDArray  # G^-1 B: (samples, terms, dim, dim); zero for the terms taken into A or Q

    def echoes(self, graph: Graph, past: Past) -> NDArray:
        """Return each term's gain from delayed algebraic variables to present ones.

        The shape is that of `delayed`. An average smooths what it reads, so its gain is zero.
        """
        gains = self.algebraic[graph.targets] @ self.delayed @ self.algebraic[graph.sources]
        return gains * ~past.is_average[:, None, None]


def _inverses(matrices: NDArray) -> NDArray:
    """Invert a stack of matrices, with finite results even where a guess makes one singular."""
    if backend(matrices) is not jnp:
        finite = np.nan_to_num(matrices)
        is_regular = np.abs(np.linalg.det(finite))[..., None, None] > 0
        return np.linalg.inv(np.where(is_regular, finite, np.eye(matrices.shape[-1])))
    stack_last = jnp.moveaxis(matrices, (-2, -1), (0, 1))
    inverses = jnp.moveaxis(invert(stack_last), (0, 1), (-2, -1))
    return jnp.nan_to_num(inverses, posinf=0, neginf=0)


def solved_for_rates(
    graph: Graph, past: Past, instant: NDArray, delayed: NDArray
) -> SolvedEquation:
    """Solve a variational equation for its rates and its algebraic variables.

    The arguments are the fields of a `Variational` that has not been scaled. There each node's mass
    matrix appears as the term Q y', which `past.present` lists.
    """
    xp = backend(instant, delayed, past.lags)
    terms = np.arange(len(graph))
    # A term by which a node reads its own state with no lag belongs in A.
    is_filtered = past.is_average | np.isin(terms, past.slopes)
    is_instant = (past.lags == 0) & ~is_filtered & (terms < graph.edges.start)
    is_kept = ~is_instant & ~np.isin(terms, past.present)
    instant = instant + graph.scatter(delayed * is_instant[:, None, None, None])
    algebraic = delayed[np.array(past.present), ..., 0]
    differential = np.eye(instant.shape[1]) - algebraic

    instant = xp.moveaxis(instant, -1, 0)
    delayed = xp.moveaxis(delayed * is_kept[:, None, None, None], -1, 0)
    inverses = _inverses(differential - instant @ algebraic)
    return SolvedEquation(
        algebraic=algebraic,
        instant=inverses @ instant @ differential,
        delayed=inverses[:, graph.targets] @ delayed,
    )
