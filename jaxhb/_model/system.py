"""The delay system: the one form in which every solver sees a model.

    x_i'(t) = f_i(t, x_i(t), the delayed terms whose target is i)

A delayed term reads the past of one node, its source: the state a lag ago, its derivative, or an
average. A plain equation has one node, and so has a symmetric state of a ring. Work and memory go
per term. All states are in real coordinates.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.arrays import NDArray, Scalar, record, static
from .layout import Layout
from .parameters import Variable
from .past import Past
from .symmetry import Symmetry
from .terms import Graph

State = Float[NDArray, "nodes dim"]
Delayed = Float[NDArray, "terms dim"]
Written = TypeVar("Written")  # the type of a system's `model`


@record
class DelaySystem(ABC, Generic[Written]):
    """A delay system is a model seen as nodes and delayed terms.

    Every subclass must be a `record` too. The defaults here suit constant, discrete delays.

    Attributes:
        model: What the system was made from, which holds the parameters.
        graph: The source and the target of each term.
        dim: How many real coordinates a node has.
        layout: The kinds of a node's own terms, and what its equation declares.
        frequency: The frequency of the rotating frame in which the equations are written, if any.
        node_types: The types of the pytree nodes in `model`. With these in the system's treedef,
            JAX's own caches tell a user's types apart too: see `Structure`.
    """

    model: Written
    graph: Graph
    dim: int = static()
    layout: Layout = static(default=Layout())
    frequency: Scalar | None = None
    node_types: tuple[type, ...] = static(default=())

    @abstractmethod
    def delays(self) -> Float[Array, " terms"]:
        """Return the constant lag of each term, which is zero for an average.

        If any lag varies, all are given as zero, and only `lags` has their values.
        """

    @abstractmethod
    def rhs(self, x: State, delayed: Delayed, t: Scalar = 0.0) -> State:
        """Return x'. Row i depends only on `x[i]` and on the terms whose target is i."""

    def lags(self, x: State, delayed: Delayed, t: Scalar = 0.0) -> Float[Array, " terms"]:
        """Return the lag of each term at one time.

        A lag depends only on t, on the state of its target, and on terms that are less deeply
        nested. `resolve` finds the lags and the terms together.
        """
        return self.delays()

    def past(self) -> Past:
        """Describe how the terms read the past, with the lags that `delays` gives."""
        return Past(lags=self.delays())

    def signal(self, entry: int, x: State) -> State:
        """Return for each node the function of its state whose past this entry of `delays` reads.

        That is the state itself, except for a kernel with `of`.
        """
        return x

    def forcing_period(self) -> Array:
        """Return the period of the forcing. Only a system whose layout is `forced` has one."""
        raise NotImplementedError

    def generator(self) -> Array:
        """Return the generator of the continuous symmetry, as the matrix that `group` describes."""
        raise NotImplementedError

    def algebraic_projectors(self) -> Array:
        """Return for each node the projector onto its algebraic variables, the Q of `mass`."""
        raise NotImplementedError

    def declared_field(self, x: State) -> State:
        """Evaluate each node's own `symmetry(x)`, which should agree with the `generator`."""
        raise NotImplementedError

    def signals(self, read: Delayed) -> Delayed:
        """Return the `signal` that each term reads, given the state of each term's source."""
        for entry in self.layout.mapped:
            rows = self.graph.rows(entry)
            read = jnp.asarray(read).at[rows].set(self.signal(entry, read[rows]))
        return read

    def at_rest(self, read: Delayed) -> Delayed:
        """Return the value of each term if its source has always had the state in `read`."""
        if not self.layout.filters:
            return read
        return self.past().filter(np.zeros(1)) * self.signals(read)

    def resolve(
        self,
        lags_of: Callable[[NDArray], NDArray],
        read: Callable[[NDArray], NDArray],
        first: NDArray,
    ) -> tuple[NDArray, NDArray]:
        """Return the terms and their lags, where a lag may depend on other terms.

        Each pass settles one more level of nesting, so the result is exact.

        Args:
            lags_of: Gives the lags from the terms.
            read: Gives the terms from the lags.
            first: Any stand-in for the terms, to start from.
        """
        terms = first
        for _ in range(max(self.layout.depth, 1)):
            lags = lags_of(terms)
            terms = read(lags)
        return terms, lags

    @property
    def pools_edges(self) -> bool:
        """A system pools its edges if `rhs` uses only a weighted sum of their first components."""
        return False

    def pooled_weights(self) -> Float[Array, " edges"] | None:
        """Return the weight of each edge if the system `pools_edges`, and otherwise `None`."""
        return None

    def pool(self, delayed: NDArray) -> NDArray:
        """Replace the rows of the edges by one weighted sum for each node, if they can be pooled.

        This is linear, so harmonic balance can do it to amplitudes, and then transform one signal
        for each node instead of each edge.
        """
        return delayed

    def pooled_rhs(self, x: State, pooled: NDArray, t: Scalar = 0.0) -> State:
        """Return x' from terms that have been through `pool`."""
        return self.rhs(x, pooled, t)

    def least_exponent(self) -> Scalar:
        """Return the real part below which exponents depend on edges left out as negligible."""
        return -jnp.inf

    def longest_possible_delay(self) -> Scalar:
        """Return the longest delay of an edge, counting those that were left out."""
        return 0.0

    @property
    def shape(self) -> tuple[int, int]:
        """A state has the shape (nodes, dim)."""
        return self.graph.nodes, self.dim

    @property
    def symmetry(self) -> Symmetry:
        return self.graph.symmetry

    def unreduced(self) -> Self:
        """Return the system on whose nodes the modes of a perturbation live.

        For clusters that is the system with every node. Any other system returns itself.
        """
        return self

    def at(self, parameter: Variable, value: Scalar) -> Self:
        """Copy the system with another value of one parameter."""
        return dataclasses.replace(self, model=parameter.set(self.model, value))

    def at_parameters(self, parameters: Sequence[Variable], parameter_values: NDArray) -> Self:
        """Copy the system with other values of several parameters."""
        system = self
        for index, parameter in enumerate(parameters):
            system = system.at(parameter, parameter_values[index])
        return system

    def in_frame(self, frequency: Scalar | None) -> Self:
        """Write the system in a frame that turns at this frequency. `None` changes nothing."""
        return self if frequency is None else dataclasses.replace(self, frequency=frequency)

    @property
    def is_angle(self) -> np.ndarray:
        """A mask of shape (dim,) marks the coordinates that are angles."""
        return np.isin(np.arange(self.dim), self.layout.angles)

    def jacobians(self, x: State, pooled: NDArray, t: Scalar = 0.0) -> tuple[Array, Array]:
        """Differentiate each node's rate in its own state, and in its rows of `pooled`.

        The results have the shapes (nodes, dim, dim) and (len(pooled), dim, dim).
        """
        return row_jacobians(lambda x, pooled: self.pooled_rhs(x, pooled, t), x, pooled)


class ParameterSetting(NamedTuple):
    """A setting gives values to some parameters of a system.

    The points of a batch share one system, but each may have its own values.
    """

    parameters: tuple[Variable, ...]
    parameter_values: NDArray

    @property
    def named(self) -> dict[str, Scalar]:
        """A dictionary holds the values by the names of their parameters."""
        return {
            parameter.name: self.parameter_values[index]
            for index, parameter in enumerate(self.parameters)
        }


# This setting leaves every parameter as the model has it.
AS_GIVEN = ParameterSetting((), np.zeros(0))


def row_jacobians(function: Callable[..., NDArray], *arguments: NDArray) -> tuple:
    """Return the Jacobian blocks of a function in which each input row affects one output row.

    The arguments and the value have shapes (rows, dim, ...), each with its own number of rows.
    Since no two rows of the value share an input, `dim` pullbacks give every block at once.

    Returns:
        For each argument, an array of shape (rows, dim, dim, ...). Entry [r, i, j] is the
        derivative in component j of row r, of component i of the row that it affects.
    """
    value, pullback = jax.vjp(function, *arguments)
    dim = value.shape[1]
    unit_vectors = jnp.eye(dim).reshape(dim, 1, dim, *[1] * (value.ndim - 2))
    cotangents = jnp.broadcast_to(unit_vectors, (dim, *value.shape))
    return jax.vmap(pullback, out_axes=1)(cotangents)
