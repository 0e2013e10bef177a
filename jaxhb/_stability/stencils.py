"""The monodromy operator for any way of reading the past.

On the mesh, each term is a stencil: the sum over some earlier cells of a matrix times that cell.

    a constant lag   projects two cells
    a varying lag    takes each Gauss point from the cell that it falls in
    an average       sums the projections of all lags, with the density's moments in each cell
    a derivative     composes any of these with the scheme's own slope, jumps included
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from .._arrays import Integer, NDArray, Scalar, record
from .._balance.equations import Variational
from .._dense import invert
from .._model.densities import DEEP, Density, quadrature
from . import cells
from .advance import Advance, characters_of, iterate
from .cells import POINTS, Scheme
from .monodromy import LEAST_IMPORTANCE, Mesh, Monodromy, on_cells, unfold

Taps = tuple[Int[Array, "cells terms taps"], Float[Array, "cells terms taps from to"]]


class Stencil(NamedTuple):
    """Of some terms. What is the same in every cell has one row for all."""

    terms: NDArray
    ages: Int[Array, "cells terms taps"]
    matrices: Float[Array, "cells terms taps from to"]
    jacobians: Float[Array, "cells terms dim dim POINTS"]  # times the width of a cell
    inner: Float[Array, "period terms dim dim POINTS"] | None  # of the signal, in its source

    @property
    def inside(self) -> Float[Array, "cells terms from to"]:
        """What it reads of the cell that is being solved."""
        return jnp.where((self.ages == 0)[..., None, None], self.matrices, 0).sum(axis=2)


def _shifted(scheme: Scheme, lags: NDArray) -> Taps:
    whole = jnp.floor(lags).astype(int)
    return (whole[:, None] + np.array([1, 0]))[None], cells.projections(scheme, lags - whole)[None]


def _collocated(lower: Integer, lags: Float[Array, "cells terms POINTS"]) -> Taps:
    nodes, series = (jnp.asarray(each)[lower] for each in cells.lagrange_tables())
    ages = -jnp.floor(nodes - lags)
    within, values = 2 * (nodes - lags + ages)[..., None] - 1, jnp.zeros(())
    for row in series:
        values = values * within + row
    own_point = np.eye(POINTS)[:, None] * (nodes > 0)
    return ages.astype(int), values[..., None] * own_point


def _averaged(scheme: Scheme, density: Density, width: Scalar, history: int) -> Taps:
    delays, weights = quadrature(density, width * np.arange(history + 1), DEEP, 2 * POINTS)
    whole = jnp.clip(jnp.floor(delays.mean(axis=-1) / width).astype(int), 0, history - 1)
    polynomials = cells.chebyshev_terms(jnp.clip(delays / width - whole[..., None], -1, 2))
    by_cell = functools.partial(jax.ops.segment_sum, num_segments=history)
    moments = jax.vmap(by_cell)(jnp.moveaxis((polynomials * weights).sum(axis=-1), 0, -1), whole)
    earlier, later = jnp.unstack(jnp.tensordot(moments, scheme.projection, 1), axis=2)
    none = jnp.zeros_like(later[:, :1])
    matrices = jnp.concatenate([none, earlier], 1) + jnp.concatenate([later, none], 1)
    return jnp.broadcast_to(jnp.arange(history + 1), (1, *matrices.shape[:2])), matrices[None]


def _differentiated(scheme: Scheme, taps: Taps, width: Scalar) -> Taps:
    ages, matrices = taps
    parts = [scheme.slope.T @ matrices, -scheme.inflow.T @ matrices]
    return jnp.concatenate([ages, ages + 1], 2), jnp.concatenate(parts, 2) / width


def _all_taps(
    equation: Variational, scheme: Scheme, lower: Integer, mesh: Mesh
) -> list[tuple[np.ndarray, Taps]]:
    """For each group of like terms."""
    past, width = equation.past, equation.time_unit / mesh.cells

    def points(terms: np.ndarray) -> Taps:
        if past.swings is None:
            return _shifted(scheme, past.lags[terms] / width)
        return _collocated(lower, on_cells(past.sampled_lags[terms], scheme, mesh) / width)

    groups = [
        (np.array(terms), _averaged(scheme, density, width, mesh.history))
        for terms, density in zip(past.averages, past.densities, strict=True)
    ]
    if (slopes := np.array(past.slopes, int)).size:
        groups.append((slopes, _differentiated(scheme, points(slopes), width)))
    others = np.setdiff1d(np.arange(len(past.lags)), [t for terms, _ in groups for t in terms])
    return [*groups, (others, points(others))] if others.size else groups


@record
class StencilMonodromy(Monodromy):
    stencils: tuple[Stencil, ...]

    @classmethod
    def build(
        cls, equation: Variational, scale: NDArray, lower: Integer, tol: Scalar, mesh: Mesh
    ) -> "StencilMonodromy":
        width, past = equation.time_unit / mesh.cells, equation.past
        equation, scheme = equation.scaled(scale, width), cls.scheme_for(equation, lower, mesh)
        unfolded, delayed = unfold(equation.graph), on_cells(equation.delayed, scheme, mesh)
        inner = None if equation.inner is None else on_cells(equation.inner, scheme, mesh)
        stencils = []
        for terms, (ages, matrices) in _all_taps(equation, scheme, lower, mesh):
            rows = np.flatnonzero(np.isin(unfolded.terms, terms))
            parts, places = unfolded.parts[rows], np.searchsorted(terms, unfolded.terms[rows])
            ages, matrices, jacobians = (
                unfolded.by_stride(each, parts, places)
                for each in (jnp.clip(ages, 0, mesh.history), matrices, delayed[:, terms])
            )
            mapped = inner is not None and any(terms[0] in each for each in past.averages)
            own = inner[:, terms[places]] if inner is not None and mapped else None
            stencils.append(Stencil(rows, ages, matrices, jacobians, own))
        # The history is weighted as a fading memory, or an old, huge past would swamp the rest.
        since = width * np.arange(mesh.history)[::-1]
        recent = jnp.maximum(
            past.longest(), 2 * equation.time_unit / equation.graph.symmetry.phases
        )
        fading = jnp.exp(jnp.maximum(past.floor(), -1e30) * jnp.maximum(since - recent, 0))
        return cls(
            **cls.common(equation, scheme, tol, mesh, past.span() / width + bool(past.slopes)),
            importance=lax.stop_gradient(jnp.maximum(fading, LEAST_IMPORTANCE))[
                :, None, None, None
            ],
            stencils=tuple(stencils),
        )

    def advance(self, subspaces: Int[Array, " lanes"]) -> "StencilAdvance":
        characters = characters_of(self.graph, subspaces)
        return StencilAdvance(self, subspaces, characters, self._cell_inverses(characters))

    def inner_at(self, stencil: Stencil, cell: NDArray) -> Array:
        """At cells of the stride, or before it, given as (..., terms, taps)."""
        assert stencil.inner is not None
        first = jnp.asarray(self.graph.sources)[stencil.terms, None] * len(self.instant)
        first = first * (self.graph.symmetry.phases > 1)
        rows = np.arange(len(stencil.terms))[:, None]
        return stencil.inner[(first + cell) % self.mesh.cells, rows]

    def _cell_inverses(self, characters: Array) -> Inexact[Array, "cells nodes size size lanes"]:
        (count, nodes, dim), lanes = self.instant.shape[:3], characters.shape[1]
        # Axes: cell, node, to component, to point, from component, from point, lane.
        instant = self.instant.swapaxes(3, 4)[..., None] * np.eye(POINTS)[:, None]
        slope = np.eye(dim)[:, None, :, None] * self.scheme.slope[:, None]
        matrices = jnp.asarray(slope - instant)[..., None] * jnp.ones(lanes, characters.dtype)
        for stencil in self.stencils:
            blocks = jnp.einsum("cnijt,cnft->cnitjf", stencil.jacobians, stencil.inside)
            if stencil.inner is not None:
                inner = self.inner_at(stencil, jnp.arange(count)[:, None, None])[:, :, 0]
                blocks = jnp.einsum("cnitjf,cnjkf->cnitkf", blocks, inner)
            local = characters[stencil.terms] * (stencil.terms < self.graph.remote.start)[:, None]
            targets = jnp.asarray(self.graph.targets)[stencil.terms]
            matrices = matrices.at[:, targets].add(
                -blocks[..., None] * local[:, None, None, None, None]
            )
        matrices = matrices.reshape(count, nodes, dim * POINTS, dim * POINTS, lanes)
        return invert(matrices.transpose(2, 3, 0, 1, 4)).transpose(2, 3, 0, 1, 4)


def _in_cell(array: Array, index: Array) -> Array:
    return array[0] if len(array) == 1 else array[index]


class StencilAdvance(Advance):
    shared: StencilMonodromy

    def _response(self, stencil: Stencil, index: Array, read: Array) -> Array:
        """What the nodes receive from terms that hold `read`, which is (terms, dim, to, lanes)."""
        graph, read = self.shared.graph, read * self.characters[stencil.terms][:, None, None]
        rates = (stencil.jacobians[index][..., None] * read[:, None]).sum(axis=2)
        if graph.nodes == 1:
            return rates.sum(axis=0, keepdims=True)
        return jax.ops.segment_sum(rates, jnp.asarray(graph.targets)[stencil.terms], graph.nodes)

    def evolve(self, past: Inexact[Array, "history nodes dim POINTS lanes"]) -> Array:
        shared, sources = self.shared, jnp.asarray(self.shared.graph.sources)
        (history, nodes, dim, _), count = shared.shape, len(self.inverses)
        remote, last = shared.graph.remote.start, shared.stencils[-1]  # the edges are in the last

        def look_back(stencil: Stencil, values: Array, index: Array) -> Array:
            ages, matrices = (_in_cell(each, index) for each in (stencil.ages, stencil.matrices))
            rows = (history + index - ages) * nodes + sources[stencil.terms, None]
            taps = values.at[rows].get(mode="promise_in_bounds")
            if stencil.inner is not None:
                taps = (shared.inner_at(stencil, index - ages)[..., None] * taps[:, :, None]).sum(3)
            return self._response(stencil, index, jnp.einsum("nwft,nwdfl->ndtl", matrices, taps))

        def step(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
            values, previous = carry

            def solve(side: Array) -> Array:
                flat = side.reshape(nodes, 1, dim * POINTS, -1)
                return (self.inverses[index] * flat).sum(axis=2).reshape(side.shape)

            def echo(current: Array) -> Array:
                """What the short terms between nodes add to a cell that holds `current`."""
                read = jnp.einsum(
                    "nft,ndfl->ndtl", _in_cell(inside, index), current[sources[last.terms]]
                )
                return solve(self._response(last, index, read))

            # The cell being solved still holds zeros, so short terms read only what is known.
            known = (shared.scheme.inflow[..., None] * previous[:, :, None]).sum(axis=3)
            current = solve(known + sum(look_back(each, values, index) for each in shared.stencils))
            if remote < len(sources):
                repeat = functools.partial(iterate, accuracy=shared.accuracy)
                current = lax.custom_linear_solve(lambda y: y - echo(y), current, repeat, repeat)
            start = (history + index) * nodes
            return (lax.dynamic_update_slice_in_dim(values, current, start, 0), current), None

        inside = last.inside * (last.terms >= remote)[:, None, None]
        values = jnp.pad(past.reshape(-1, *past.shape[2:]), [(0, count * nodes)] + [(0, 0)] * 3)
        (values, _), _ = lax.scan(step, (values, past[-1]), jnp.arange(count))
        return values.reshape(history + count, *past.shape[1:])
