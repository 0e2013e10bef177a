"""The delay systems of what users write: one equation, a ring or a network.

`WrittenSystem` does all that concerns a node's own equation, and `CoupledSystem` adds the edges.
The three concrete classes say only where a node, a weight or a delay is found in their model.
"""

import dataclasses
import functools
from abc import abstractmethod
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import NDArray, Scalar, Tree, record, static
from . import group, turning
from .coordinates import as_complex, coordinates_in
from .delays import entries_of
from .densities import Density
from .equations import Equation, Node
from .graphs import Network, Ring
from .mass import mass_matrix_of
from .moduli import differentiable
from .past import Past
from .sparse import stored
from .system import Delayed, DelaySystem, State, Written
from .terms import Graph
from .user_methods import carried, edge_delay, evaluate, forcing_period_of

Coupled = TypeVar("Coupled", Ring, Network)

# An edge is negligible while it acts with less than this share of the strongest weight. That is far
# below any tolerance on an exponent.
_NEGLIGIBLE_EDGE = 1e-9


class WrittenSystem(DelaySystem[Written]):
    """A written system evaluates a user's equation at each of its nodes.

    `DelaySystem` describes the methods that have no docstring here.
    """

    @abstractmethod
    def node(self, index: NDArray) -> Equation:
        """Return the equation of one solved node, with that node's parameters."""

    @abstractmethod
    def map_nodes(self, function: Callable[..., Tree], *rows: NDArray | None) -> Tree:
        """Call `function(equation, *row)` for every node, and stack the results.

        Each of `rows` has a first axis for the nodes, or is `None`.
        """

    def _edge_lags(self, x: State) -> Array:
        """Return the lag of each edge, which may depend on the state of its target."""
        return jnp.zeros(0)

    def _drive(self, x: State, edges: NDArray) -> NDArray | None:
        """Return each node's drive from the values of the edges' terms, or `None` if uncoupled."""
        return None

    def _own_rows(self, by_term: NDArray) -> NDArray:
        """Take the nodes' own terms from an array over all terms, as (nodes, own, ...)."""
        graph = self.graph
        own_rows = by_term[: graph.nodes * graph.own]
        return own_rows.reshape(graph.nodes, graph.own, *by_term.shape[1:])

    def delays(self) -> Array:
        if self.layout.depth:
            return jnp.zeros(len(self.graph))
        node_lags = self.map_nodes(lambda node: entries_of(node).every_lag)
        return self._lags_of_all_terms(node_lags, jnp.ones(self.shape))  # any state will do

    def _lags_of_all_terms(self, node_lags: Array, x: State) -> Array:
        """Add the lags of the companions and the edges to those that each node's `delays` gives."""
        layout = self.layout
        if layout.turns and layout.filters:
            beside_averages = jnp.zeros((len(node_lags), 2 * len(layout.averages)))
            beside_slopes = node_lags[:, np.array(layout.slopes, int)]
            node_lags = jnp.hstack([node_lags, beside_slopes, beside_averages])
        return jnp.concatenate([node_lags.ravel(), self._edge_lags(x)])

    def lags(self, x: State, delayed: Delayed, t: Scalar = 0.0) -> Array:
        if not self.layout.depth:
            return self.delays()

        def lags_of_node(node: Equation, t: Array, x: Array, terms: Array) -> Array:
            def recall(first: int, lags: Array) -> NDArray:
                """Answer a call of the user's `past` from the terms that were read for it."""
                states = terms[self.layout.entries + first :][: len(lags)]
                if self.frequency is None:
                    return states
                return group.act(self.generator(), -self.frequency * lags, states)

            return entries_of(node, t, x, recall).every_lag

        def differentiable_lags(node: Equation, x: Array, terms: Array) -> Array:
            arguments = (jnp.asarray(argument, float) for argument in (t, x, terms))
            return differentiable(node, functools.partial(lags_of_node, node), *arguments)

        node_lags = self.map_nodes(differentiable_lags, x, self._own_rows(delayed))
        return self._lags_of_all_terms(node_lags, x)

    def _densities(self) -> tuple[Density, ...]:
        """Return the density of each average, and then those of any companions."""

        def densities_of(node: Equation) -> tuple[Density, ...]:
            return tuple(average._density() for average in entries_of(node).averages.values())

        densities = self.map_nodes(densities_of)
        if not self.layout.turns:
            return densities
        frequency = 0.0 if self.frequency is None else self.frequency
        return densities + turning.companion_densities(densities, self.generator(), frequency)

    def past(self) -> Past:
        layout = self.layout
        if not layout.filters:
            return Past(lags=self.delays())

        def terms_at(place: int) -> tuple[int, ...]:
            return tuple(self.graph.rows(place).tolist())

        companions_of_averages = range(layout.first_companion + len(layout.slopes), layout.terms)
        return Past(
            lags=self.delays(),
            densities=self._densities(),
            averages=tuple(map(terms_at, [*layout.averages, *companions_of_averages])),
            slopes=tuple(sorted(term for entry in layout.slopes for term in terms_at(entry))),
            present=terms_at(layout.entries - 1) if layout.has_mass_matrix else (),
        )

    def signal(self, entry: int, x: State) -> State:
        if entry not in self.layout.mapped:
            return x
        return self.map_nodes(lambda node, x: entries_of(node).averages[entry]._signal(node, x), x)

    def forcing_period(self) -> Array:
        return self.map_nodes(forcing_period_of).max()

    def generator(self) -> Array:
        return group.generator_of(self.node(np.zeros((), int)))

    def algebraic_projectors(self) -> Array:
        return self.map_nodes(lambda node: mass_matrix_of(node).algebraic)

    def declared_field(self, x: State) -> State:
        return self.map_nodes(group.declared_field, x)

    def _rates(self, x: State, own_terms: NDArray, drive: NDArray | None, t: Scalar) -> State:
        """Evaluate the user's `rhs` at every node. `own_terms` has the shape (nodes, own, dim)."""

        def rate(node: Equation, x: NDArray, delayed: NDArray, drive: NDArray | None) -> Array:
            return evaluate(node, t, x, delayed[: self.layout.entries], drive).astype(float)

        return self.map_nodes(rate, x, own_terms, drive)

    def rhs(self, x: State, delayed: Delayed, t: Scalar = 0.0) -> State:
        own_terms = self._own_rows(delayed)
        edges = delayed[self.graph.edges]
        frequency = self.frequency
        if frequency is None:
            return self._rates(x, own_terms, self._drive(x, edges), t)

        # In a rotating frame each term is turned back by the angle of its lag: see `turning`.
        generator = self.generator()
        lags = self.lags(x, delayed, t)
        densities = self._densities() if self.layout.averages else ()
        own_terms = turning.unturned(
            self.layout, generator, frequency, own_terms, self._own_rows(lags), densities
        )
        if len(edges):
            edges = group.act(generator, -frequency * lags[self.graph.edges], edges)
        rates = self._rates(x, own_terms, self._drive(x, edges), t)
        return rates - frequency * group.apply(generator, x)


@record
class LoneSystem(WrittenSystem[Equation]):
    """A lone system is that of a `DDE`, or of a `Node` with no drive."""

    def node(self, index: NDArray) -> Equation:
        return self.model

    def map_nodes(self, function: Callable[..., Tree], *rows: NDArray | None) -> Tree:
        result = function(self.model, *jax.tree.map(lambda array: array[0], rows))
        return jax.tree.map(lambda leaf: leaf[None], result)


@record
class CoupledSystem(WrittenSystem[Coupled]):
    """A coupled system has edges, whose weighted sum is the drive of each node.

    Attributes:
        varying: For each leaf of the model's node, whether it holds a value for each node.
        entries: Where each edge's weight and delay are in the model. Each subclass has its form.
        whole: If the system is reduced to clusters, the `graph` and the `entries` of all nodes.
    """

    varying: tuple[bool, ...] = static()
    entries: np.ndarray
    whole: tuple[Graph, np.ndarray] | None = None

    @abstractmethod
    def weights_and_delays(self) -> tuple[Float[Array, " edges"], Float[Array, " edges"]]:
        """Return the weight of each edge, and its delay before any `edge_delay` of the node."""

    def unreduced(self) -> Self:
        if self.whole is None:
            return self
        graph, entries = self.whole
        return dataclasses.replace(self, graph=graph, entries=entries, whole=None)

    def node(self, index: NDArray) -> Node:
        leaves, structure = jax.tree.flatten(self.model.node)
        if self.whole:  # the index counts clusters, but the leaves have a row for every node
            index = jnp.asarray(self.symmetry.solved(self.model.n))[index]
        own_leaves = [
            jnp.asarray(leaf)[index] if is_per_node else leaf
            for leaf, is_per_node in zip(leaves, self.varying, strict=True)
        ]
        return jax.tree.unflatten(structure, own_leaves)

    def map_nodes(self, function: Callable[..., Tree], *rows: NDArray | None) -> Tree:
        indices = jnp.arange(self.graph.nodes)
        return jax.vmap(lambda index, *row: function(self.node(index), *row))(indices, *rows)

    def _map_edges(self, function: Callable[..., Array], x: State, rows: NDArray) -> Array:
        """Call `function(node, state, row)` for every edge, with its target's node and state."""

        def of_edge(target: NDArray, row: NDArray) -> Array:
            state = x[0] if self.graph.nodes == 1 else jnp.asarray(x)[target]
            node = self.node(target)
            arguments = map(jnp.asarray, (state, row))
            return differentiable(node, functools.partial(function, node), *arguments)

        return jax.vmap(of_edge)(self.graph.targets[self.graph.edges], rows)

    def _edge_lags(self, x: State) -> Array:
        _, nominal = self.weights_and_delays()
        if not callable(getattr(self.model.node, "edge_delay", None)):
            return nominal
        return self._map_edges(lambda node, state, tau: edge_delay(node, tau, state), x, nominal)

    @property
    def pools_edges(self) -> bool:
        """The edges can be pooled if each carries just its source's first coordinate, delayed."""
        has_default_coupling = type(self.model.node).coupling is Node.coupling
        first_is_real = 0 not in coordinates_in(self.model.node).complex_components
        layout = self.layout
        return has_default_coupling and first_is_real and layout.is_plain and not layout.turns

    def _weighted_sums(self, by_edge: NDArray) -> NDArray:
        """Give each node the weighted sum of the rows of the edges into it."""
        weights, _ = self.weights_and_delays()
        weights = weights.reshape(-1, *[1] * (by_edge.ndim - 1))
        return self.graph.only(self.graph.edges).scatter(weights * by_edge)

    def _drive(self, x: State, edges: NDArray) -> NDArray:
        couplings = self._map_edges(carried, x, edges)
        if jnp.iscomplexobj(couplings):
            real = self._weighted_sums(couplings.real)
            imaginary = self._weighted_sums(couplings.imag)
            return as_complex(real, imaginary)
        return self._weighted_sums(couplings)

    def pooled_weights(self) -> Array | None:
        if not self.pools_edges:
            return None
        weights, _ = self.weights_and_delays()
        return weights

    def pool(self, delayed: NDArray) -> NDArray:
        if not self.pools_edges:
            return delayed
        drive = self._weighted_sums(delayed[self.graph.edges, :1])
        # The drive fills a whole row, so that it can be stacked under the nodes' own terms.
        drive_rows = jnp.broadcast_to(drive, (len(drive), *delayed.shape[1:]))
        return jnp.concatenate([delayed[: self.graph.edges.start], drive_rows])

    def pooled_rhs(self, x: State, pooled: NDArray, t: Scalar = 0.0) -> State:
        if not self.pools_edges:
            return self.rhs(x, pooled, t)
        return self._rates(x, self._own_rows(pooled), pooled[self.graph.edges, 0], t)


@record
class RingSystem(CoupledSystem[Ring]):
    """A ring system has one node that stands for all of a ring, or is written out node by node.

    Attributes:
        entries: The index of each edge in the ring's rows of weights and delays.
        repeats: A factor on each weight. It is 2 for an edge that also stands for its mirror image.
    """

    repeats: np.ndarray

    def weights_and_delays(self) -> tuple[Array, Array]:
        weights = jnp.asarray(self.model.weights)
        delays = jnp.asarray(self.model.delay_row())
        return weights[self.entries] * self.repeats, delays[self.entries]

    def longest_possible_delay(self) -> Scalar:
        return jnp.max(self.model.delay_row())

    def least_exponent(self) -> Scalar:
        sizes = jnp.abs(jnp.asarray(self.model.weights))
        is_kept = jnp.zeros(self.model.n, bool).at[self.entries].set(True)
        if self.symmetry.real:
            is_kept |= is_kept[-np.arange(self.model.n)]  # the mirror images
        # An edge that was left out would act on exp(lambda t) with the weight w exp(-lambda tau).
        # That is no longer negligible once Re lambda falls below the edge's limit.
        limits = jnp.log(sizes / sizes.max() / _NEGLIGIBLE_EDGE) / self.model.delay_row()
        return jnp.where(is_kept | (sizes == 0), -jnp.inf, limits).max()


@record
class NetworkSystem(CoupledSystem[Network]):
    """A network system has a term for each edge of a `Network`.

    Attributes:
        entries: For each edge, its index among the `stored` weights and among the `stored` delays.
    """

    def weights_and_delays(self) -> tuple[Array, Array]:
        network = self.model
        weights = jnp.asarray(stored(network.weights))[self.entries[:, 0]]
        delays = jnp.asarray(stored(network.delays))[self.entries[:, 1]]
        return network.strength * weights, delays / network.speed

    def longest_possible_delay(self) -> Scalar:
        return jnp.max(stored(self.model.delays)) / self.model.speed
