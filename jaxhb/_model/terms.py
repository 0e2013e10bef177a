"""The graph of a system's delayed terms."""

import dataclasses

import numpy as np

from .._numerics.arrays import NDArray, backend, record, segment_sum, static
from .symmetry import Symmetry


@record
class Graph:
    """A graph says which node each delayed term reads, and which node it drives.

    The terms by which nodes read their own past come first, node by node, and then the edges.

    Attributes:
        targets: The node whose equation each term enters.
        sources: The node whose past each term reads.
        elements: The element of the symmetry through which each term reads its source.
        own: How many terms each node has for its own past.
        nodes: How many nodes are solved for.
        symmetry: The symmetry by which the model was reduced to those nodes.
    """

    targets: NDArray
    sources: NDArray
    elements: NDArray
    own: int = static()
    nodes: int = static(default=1)
    symmetry: Symmetry = static(default=Symmetry())

    def __len__(self) -> int:
        return len(self.sources)

    @property
    def edges(self) -> slice:
        """The edges are the terms that follow the nodes' own."""
        return slice(self.nodes * self.own, None)

    @property
    def local(self) -> int:
        """Each node has so many local terms, which are known to read that same node.

        They are its own terms and, if it is the only node, its edges too.
        """
        return len(self) if self.nodes == 1 else self.own

    @property
    def remote(self) -> slice:
        """The remote terms are those that are not local."""
        return slice(self.nodes * self.local, None)

    def rows(self, place: int) -> np.ndarray:
        """Return for each node the index of the term that has this place among its own terms."""
        return np.arange(self.nodes) * self.own + place

    def only(self, terms: slice | NDArray) -> "Graph":
        """Copy the graph with only these terms, for `gather` and `scatter`. `own` is unchanged."""
        return dataclasses.replace(
            self,
            targets=self.targets[terms],
            sources=self.sources[terms],
            elements=self.elements[terms],
        )

    def by_node(self, values: NDArray) -> NDArray:
        """Take the local terms' rows from an array over the terms, as (nodes, local, ...)."""
        return values[: self.remote.start].reshape(self.nodes, self.local, *values.shape[1:])

    def gather(self, values: NDArray, nodes: NDArray | None = None) -> NDArray:
        """Give each term the row of its source, from an array over the nodes.

        If `nodes` is given, it takes the place of the sources.
        """
        nodes = self.sources if nodes is None else nodes
        xp = backend(values, nodes)
        if self.nodes == 1:
            return xp.broadcast_to(values, (len(nodes), *values.shape[1:]))
        return xp.take(values, nodes, axis=0, mode="clip")

    def scatter(self, values: NDArray) -> NDArray:
        """Give each node the sum of the rows that target it, from an array over the terms."""
        if self.nodes == 1:
            return values.sum(axis=0, keepdims=True)
        return segment_sum(values, self.targets, self.nodes)
