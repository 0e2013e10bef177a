"""The delayed terms of the compiled monodromy operator: what they add to the equations of a cell.

    sum over terms and stencil entries of chi B P y_(n - age)

Here y_n holds the values at the Gauss points of cell n, P is the matrix of a stencil entry, and chi
is the term's character in an invariant subspace. Several perturbations advance at once, along a
last axis of *columns*. A *trajectory* has a row for each node in each cell, oldest first.

A *local* term reads the node that it acts on, and a *remote* term is an edge that may read another.
Edges are *pooled* if they act only through their weighted sum, so that a node has one B for all.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..._discretisation.equations import Variational
from ..._model.terms import Graph
from ..._numerics.arrays import Integer, NDArray, record, static
from .cells import Scheme
from .delay_stencils import Stencil, stencils_of
from .lumping import Lump, should_lump
from .operator import Mesh, characters_of, on_cells, unfold


def _in_cell(array: NDArray, cell: Array) -> NDArray:
    """Take a cell's row from an array that may have one row for all cells."""
    return array[0] if len(array) == 1 else array[cell]


def _project(
    matrices: Float[NDArray, "terms entries from to"],
    cells_read: Inexact[NDArray, "terms entries read from columns"],
) -> Inexact[NDArray, "terms read to columns"]:
    """Apply each entry's matrix to the cell that it reads, and sum the entries of each term.

    For the two entries of a constant lag, XLA's product of matrices is several times slower than a
    plain sum. For the many entries of a kernel, it is several times quicker.
    """
    if matrices.shape[1] <= 2:
        return (matrices[:, :, None, :, :, None] * cells_read[..., None, :]).sum(axis=(1, 3))
    # Indices: n term, w entry, d component, f from point, t to point, l column.
    return jnp.einsum("nwft,nwdfl->ndtl", matrices, cells_read)


@record
class Terms:
    """The terms are those of one stencil, which are all local or all remote."""

    graph: Graph  # unfolded, with only these terms
    stencil: Stencil  # if the terms are pooled, its B has a row for each node, and one column
    implicit: Float[NDArray, "cells terms from to"]  # the sum of the entries of age 0
    # Each term's weight, or 1 unless it is pooled. `in_subspaces` multiplies in its character.
    factors: Inexact[NDArray, "terms columns"]
    history: int = static()  # in cells
    is_local: bool = static()
    is_pooled: bool = static(default=False)
    is_lumped: bool = static(default=False)

    def in_subspaces(self, subspaces: Int[Array, " columns"]) -> "Terms | Lump":
        """Prepare to act on columns that lie in these invariant subspaces."""
        factors = self.factors * characters_of(self.graph, subspaces)
        if self.is_lumped:
            return Lump.of(self.stencil, factors, self.history)
        return dataclasses.replace(self, factors=factors)

    def strengths_by_age(self) -> Float[Array, " history"]:
        """Sum the sizes of B, each at the oldest cell that its term reads. The newest is first."""
        strengths = jnp.abs(self.stencil.jacobians).max(axis=(0, 2, 3, 4))
        if self.is_pooled:
            strengths = strengths.max() * jnp.abs(self.factors[:, 0])
        oldest = self.stencil.ages.max(axis=(0, 2))
        return jnp.zeros(self.history).at[oldest - 1].add(strengths)

    def rates(self, trajectory: Array, cell: Array) -> Inexact[NDArray, "nodes dim POINTS columns"]:
        """Return what the terms add to a cell, whose own rows of the trajectory are still zero."""
        stencil = self.stencil
        ages = _in_cell(stencil.ages, cell)
        rows = (self.history + cell - ages) * self.graph.nodes + self.graph.sources[:, None]
        earlier = self._components_read(trajectory).at[rows].get(mode="promise_in_bounds")
        if stencil.inner is not None:
            inner = stencil.inner_at(self.graph.sources, self.graph.symmetry.phases, cell - ages)
            earlier = (inner[..., None] * earlier[:, :, None]).sum(3)
        return self._rates_from(_in_cell(stencil.matrices, cell), earlier, cell)

    def short_rates(self, current: Array, cell: Array) -> NDArray:
        """Return what delays shorter than a cell add to it, if it holds `current`."""
        at_sources = self.graph.gather(self._components_read(current))
        matrices = _in_cell(self.implicit, cell)
        return self._rates_from(matrices[:, None], at_sources[:, None], cell)

    def short_blocks(self) -> Inexact[Array, "cells nodes dim to dim from columns"]:
        """Return the matrices by which local terms, shorter than a cell, read that cell itself."""
        stencil = self.stencil
        # Indices: c cell, n term, i j k components, t to point, f from point, l column.
        blocks = jnp.einsum("cnijt,cnft->cnitjf", stencil.jacobians, self.implicit)
        if stencil.inner is not None:
            cells = jnp.arange(len(blocks))[:, None, None]
            inner = stencil.inner_at(self.graph.sources, self.graph.symmetry.phases, cells)
            blocks = jnp.einsum("cnitjf,cnjkf->cnitkf", blocks, inner[:, :, 0])
        # Only the edges of a single node are local, and differ from one subspace to another.
        factors = self.factors if self.graph.nodes == 1 else self.factors[:, :1]
        by_node = blocks.reshape(len(blocks), self.graph.nodes, -1, *blocks.shape[2:])
        factors = factors.reshape(self.graph.nodes, -1, factors.shape[-1])
        return jnp.einsum("cneitjf,nel->cnitjfl", by_node, factors)

    def _components_read(self, cells: Array) -> Array:
        return cells[:, : self.stencil.jacobians.shape[3]]

    def _rates_from(
        self,
        matrices: Float[NDArray, "terms entries from to"],
        cells_read: Inexact[NDArray, "terms entries read from columns"],
        cell: Array,
    ) -> NDArray:
        """Project the cells that the terms read, multiply by chi B, and sum for each node."""
        delayed = _project(matrices, cells_read) * self.factors[:, None, None]
        if self.is_pooled:
            return self._times_jacobians(self.graph.scatter(delayed), cell)
        rates = self._times_jacobians(delayed, cell)
        if self.is_local:  # these are in the order of their nodes
            return rates.reshape(self.graph.nodes, -1, *rates.shape[1:]).sum(axis=1)
        return self.graph.scatter(rates)

    def _times_jacobians(
        self, delayed: Inexact[NDArray, "rows read POINTS columns"], cell: Array
    ) -> Inexact[Array, "rows dim POINTS columns"]:
        return (self.stencil.jacobians[cell][..., None] * delayed[:, None]).sum(axis=2)


def terms_of(
    equation: Variational, scheme: Scheme, degree_drop: Integer, mesh: Mesh
) -> tuple[Terms, ...]:
    """Put the terms of a scaled equation on the mesh, with the edges last."""
    unfolded = unfold(equation.graph)
    graph = unfolded.graph
    is_lumped = should_lump(equation, mesh.history)
    # Unless they are lumped, a single node's edges are local terms like its own, each with its B.
    are_edges_apart = is_lumped or graph.nodes > 1
    first_apart = equation.graph.edges.start if are_edges_apart else len(equation.graph)
    local, apart = np.split(np.arange(len(equation.graph)), [first_apart])

    def on_mesh(stencil: Stencil) -> Terms:
        is_short = (stencil.ages == 0)[..., None, None]
        return Terms(
            graph=graph.only(stencil.terms),
            stencil=stencil,
            implicit=jnp.where(is_short, stencil.matrices, 0).sum(axis=2),
            factors=jnp.ones((len(stencil.terms), 1)),
            history=mesh.history,
            is_local=bool(stencil.terms[0] < graph.remote.start),
        )

    local_terms = tuple(map(on_mesh, stencils_of(equation, scheme, degree_drop, mesh, local)))
    if not apart.size:
        return local_terms
    (stencil,) = stencils_of(equation, scheme, degree_drop, mesh, apart)
    if equation.weights is None:
        return (*local_terms, on_mesh(stencil))
    # Each node responds to its drive, which is a weighted sum of first components.
    responses = on_cells(equation.delayed[first_apart:, :, :1], scheme, mesh)
    edges = on_mesh(stencil._replace(jacobians=unfolded.by_node(responses)))
    weights = jnp.tile(equation.weights, graph.symmetry.phases)[:, None]
    pooled = dataclasses.replace(edges, factors=weights, is_pooled=True, is_lumped=is_lumped)
    return (*local_terms, pooled)
