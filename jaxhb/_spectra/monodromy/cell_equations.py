"""The linear system of each cell, for a small system on the host.

    y_n (slope - A - reads of age 0) = sum over the other reads of chi y_(n - age) R

Here y_n is a row of values at the Gauss points of cell n. A *read* takes one component of one node
from the cell that lies `age` cells back, and its matrix R adds to all the components of its target
node. R is a stencil entry times B, or the scheme's inflow from the previous cell. The character chi
is the factor of the read's term in an invariant subspace.

Each point of a batch has two *equations*: the main one, and then its less accurate check.
At a steady state all the cells are alike, and each axis of cells has one entry that serves for all.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._discretisation.equations import Variational
from ..._model.terms import Graph
from ..._numerics.arrays import NDArray
from ..._numerics.host_batch import count_of, rows_of
from .cells import POINTS, Scheme, make_scheme
from .delay_stencils import Stencil, stencils_of
from .operator import Mesh, characters_of, on_cells, unfold

_INFLOW = -1  # stands in place of a term's index, for the reads of the inflow


class Reads(NamedTuple):
    """The reads are all the ways in which a cell depends on y, in an earlier cell or in itself."""

    terms: np.ndarray  # the delayed term from which each comes, or `_INFLOW`
    targets: np.ndarray  # the node to which each adds
    sources: np.ndarray  # the component that each takes, numbered node * dim + component
    ages: np.ndarray  # (equations, cells, reads)
    matrices: np.ndarray  # (equations, cells, reads, from, dim * to)

    @classmethod
    def joined(cls, lists: Sequence["Reads"]) -> "Reads":
        terms, targets, sources, ages, matrices = zip(*lists, strict=True)
        return cls(
            terms=np.concatenate(terms),
            targets=np.concatenate(targets),
            sources=np.concatenate(sources),
            ages=np.concatenate(ages, axis=2),
            matrices=np.concatenate(matrices, axis=2),
        )


def _by_equation(pair: Sequence[NDArray], point_count: int) -> np.ndarray:
    """Interleave a main and a check array, so that each equation of each point has a row."""
    rows = np.stack([rows_of(array, point_count) for array in pair], axis=1)
    return rows.reshape(2 * point_count, *rows.shape[2:])


def _inflow_reads(schemes: Sequence[Scheme], point_count: int, shape: tuple[int, ...]) -> Reads:
    """List the reads by which each component takes its own value from the previous cell."""
    cells, nodes, dim = shape
    sources = np.arange(nodes * dim)
    ages = np.ones((2 * point_count, cells, len(sources)), int)
    inflow = _by_equation([scheme.inflow.T for scheme in schemes], point_count)
    is_same_component = sources[:, None] % dim == np.arange(dim)
    # Indices: e equation, r read, f from point, w written component, t to point.
    in_any_cell = np.einsum("eft,rw->erfwt", inflow, is_same_component)
    in_any_cell = in_any_cell.reshape(len(inflow), 1, len(sources), POINTS, dim * POINTS)
    matrices = np.broadcast_to(in_any_cell, (*ages.shape, POINTS, dim * POINTS))
    return Reads(np.full(len(sources), _INFLOW), sources // dim, sources, ages, matrices)


def _stencil_reads(pair: Sequence[Stencil], graph: Graph, point_count: int) -> Reads:
    """List the reads of a main and a check stencil, without those that are always zero."""
    ages = _by_equation([stencil.ages for stencil in pair], point_count)
    entries = _by_equation([stencil.matrices for stencil in pair], point_count)
    jacobians = _by_equation([stencil.jacobians for stencil in pair], point_count)
    equations, cells, _, dim = jacobians.shape[:4]
    is_ever_nonzero = np.asarray(jacobians.any(axis=(0, 1)))
    is_read = np.asarray(is_ever_nonzero.any(axis=(1, 3)))  # (terms, dim)
    inner = None
    if pair[0].inner is not None:  # the terms read C y, and not y
        cell = np.arange(cells)[:, None, None]
        sources = graph.sources[pair[0].terms]
        phases = graph.symmetry.phases
        inner = np.array([one.inner_at(sources, phases, cell - one.ages) for one in pair])
        is_read = np.asarray((is_read[..., None] & inner.any(axis=(0, 1, 3, 6))).any(axis=1))
    has_entry = np.asarray(entries.any(axis=(0, 1, 4, 5)))  # (terms, entries)
    term, entry, component = np.nonzero(has_entry[..., None] & is_read[:, None])

    if inner is None:
        factors = jacobians.swapaxes(3, 4)[:, :, term, component, None]
    else:
        inner = inner.swapaxes(4, 5)[:, :, term, entry, component]
        # Indices: e equation, c cell, r read, w written and j inner component, f from, t to point.
        factors = np.einsum("ecrwjt,ecrjf->ecrfwt", jacobians[:, :, term], inner)
    matrices = np.multiply(factors, entries[:, :, term, entry, :, None], order="C")
    terms = np.asarray(pair[0].terms)[term]
    return Reads(
        terms=terms,
        targets=np.asarray(graph.targets)[terms],
        sources=np.asarray(graph.sources)[terms] * dim + component,
        ages=np.broadcast_to(ages[:, :, term, entry], (equations, cells, len(terms))),
        matrices=matrices.reshape(equations, cells, len(terms), POINTS, dim * POINTS),
    )


def _runs_to_sum(reads: Reads) -> list[np.ndarray] | None:
    """Group the reads that have the same target, source and ages.

    Many edges of one node read the same few cells, and each such group is summed into one matrix.
    The result is `None` unless that more than halves their number.
    """
    count = len(reads.terms)
    order = np.lexsort((reads.ages[0, 0], reads.sources, reads.targets))
    keys = np.vstack([reads.targets, reads.sources, reads.ages.reshape(-1, count)])[:, order]
    starts = np.flatnonzero((keys[:, 1:] != keys[:, :-1]).any(axis=0)) + 1
    if 2 * (len(starts) + 1) >= count:
        return None
    return [order[start:end] for start, end in itertools.pairwise([0, *starts, count])]


class _PackedRun(NamedTuple):
    """A packed run holds the matrices of some reads, so that one product sums them."""

    reads: np.ndarray
    columns: slice  # outside these the matrices are zero, as for a component that no edge drives
    matrices: np.ndarray  # (equations, reads, cells * from * columns)

    @classmethod
    def of(cls, all_matrices: np.ndarray, reads: np.ndarray) -> "_PackedRun":
        matrices = all_matrices.swapaxes(1, 2)[:, reads]
        width = matrices.shape[-1]
        is_ever_nonzero = np.asarray(matrices.any(axis=1))
        is_used = np.asarray(is_ever_nonzero.reshape(-1, width).any(axis=0))
        columns = slice(is_used.argmax(), width - is_used[::-1].argmax())
        return cls(reads, columns, matrices[..., columns].reshape(len(matrices), len(reads), -1))


def _times_real(factors: np.ndarray, real_matrices: np.ndarray) -> np.ndarray:
    """Multiply stacks of matrices, without the complex copy of the second that NumPy would make."""
    if np.isrealobj(factors):
        return factors @ real_matrices
    parts = np.concatenate([factors.real, factors.imag], axis=-2) @ real_matrices
    real, imaginary = np.split(parts, 2, axis=-2)
    return real + 1j * imaginary


class CellEquations:
    """The cell equations hold the reads of a subperiod, in the form that all subspaces share.

    A *slot* is one read, or a group of reads that are summed.

    Attributes:
        shape: The numbers of cells, nodes and components in a subperiod.
        instant: A, times the width of a cell, as (equations, cells, nodes, dim, dim, POINTS).
        reads: The reads, before they are multiplied by their characters.
        targets: The target of each slot. `sources` and `ages` are those of the slots too.
        joins_nodes: Whether a delay between different nodes is shorter than a cell.
    """

    def __init__(self, pair: Sequence[Variational], scale: NDArray, mesh: Mesh) -> None:
        """Discretise a main and a check equation, with components in units of `scale`."""
        harmonics = pair[0].basis.harmonics
        unfolded = unfold(pair[0].graph)
        self.graph = unfolded.graph
        self.point_count = count_of(pair, scale) or 1
        self.schemes = [make_scheme(POINTS - drop, harmonics, mesh.cells) for drop in range(2)]
        all_terms = np.arange(len(pair[0].graph))
        distinct = slice(None if harmonics else 1)  # the cells that differ
        instants = []
        stencils = []
        for degree_drop, (equation, scheme) in enumerate(zip(pair, self.schemes, strict=True)):
            scaled = equation.scaled(scale, equation.time_unit / mesh.cells)
            instants.append(unfolded.by_node(on_cells(scaled.instant, scheme, mesh))[distinct])
            of_equation = stencils_of(scaled, scheme, degree_drop, mesh, all_terms)
            stencils.append([stencil.in_cells(distinct) for stencil in of_equation])
        self.instant = _by_equation(instants, self.point_count)
        cells = mesh.cells // self.graph.symmetry.phases
        self.shape: tuple[int, ...] = (cells, *self.instant.shape[2:4])

        lists = [_inflow_reads(self.schemes, self.point_count, self.instant.shape[1:4])]
        for stencil_pair in zip(*stencils, strict=True):
            lists.append(_stencil_reads(stencil_pair, self.graph, self.point_count))
        self.reads = reads = Reads.joined(lists)
        self._runs = _runs_to_sum(reads)
        slots = slice(None) if self._runs is None else [run[0] for run in self._runs]
        self.targets = reads.targets[slots]
        self.sources = reads.sources[slots]
        self.ages = reads.ages[..., slots]

        _, _, dim = self.shape
        self._implicit_slots = np.flatnonzero((self.ages == 0).any(axis=(0, 1)))
        is_between_nodes = self.targets != self.sources // dim
        self.joins_nodes = bool(is_between_nodes[self._implicit_slots].any())

    def characters(self, subspaces: np.ndarray) -> np.ndarray:
        """Return the character of each read, on a new last axis of an array of subspaces."""
        of_terms = characters_of(self.graph, subspaces.ravel())
        with_inflow = np.vstack([of_terms, np.ones(subspaces.size)])  # `_INFLOW` is the last row
        return with_inflow[self.reads.terms].T.reshape(*subspaces.shape, -1)

    def shares_inverses(self, characters: np.ndarray) -> bool:
        """Tell whether the left side of the equations is the same for all these characters."""
        is_implicit = (self.reads.ages == 0).any(axis=(0, 1))
        return bool((characters[..., is_implicit] == 1).all())

    def shares_matrices(self, characters: np.ndarray) -> bool:
        """Tell whether these characters can multiply y, and so stay out of all the matrices."""
        return self._runs is None and self.shares_inverses(characters)

    def slot_matrices(self, characters: np.ndarray) -> np.ndarray:
        """Compute each slot's matrix, with characters of the shape (equations, subspaces, reads).

        The result has the shape (equations, subspaces, cells, slots, from, dim * to).
        """
        matrices = self.reads.matrices
        if self._runs is None:
            return matrices[:, None] * characters[:, :, None, :, None, None]
        equations, cells, _, *matrix_shape = matrices.shape
        leading_shape = equations, characters.shape[1], cells
        sums = np.zeros((*leading_shape, len(self._runs), *matrix_shape), characters.dtype)
        for slot, run in enumerate(self._packed_runs):
            total = _times_real(characters[..., run.reads], run.matrices)
            sums[:, :, :, slot, :, run.columns] = total.reshape(*leading_shape, POINTS, -1)
        return sums

    @functools.cached_property
    def _packed_runs(self) -> list[_PackedRun]:
        """The runs are packed once, for all the groups of subspaces."""
        return [_PackedRun.of(self.reads.matrices, run) for run in self._runs or ()]

    def inverses(self, slot_matrices: np.ndarray) -> np.ndarray:
        """Invert the left side of each cell's equations, given its `slot_matrices`.

        The result has the shape (equations, subspaces, cells, groups, size, size). A group is one
        node, or all of them if `joins_nodes`. If any cell is singular, the whole result is NaN.
        """
        _, nodes, dim = self.shape
        leading_shape = slot_matrices.shape[:3]
        group_nodes = nodes if self.joins_nodes else 1
        # The further axes are the source's node, component and point, and then the target's node
        # within the group, component and point.
        shape = *leading_shape, nodes, dim, POINTS, group_nodes, dim, POINTS
        matrices = np.zeros(shape, slot_matrices.dtype)
        slopes = _by_equation([scheme.slope.T for scheme in self.schemes], self.point_count)
        # Each `einsum` here is a view of a diagonal, into which the terms are written.
        own = matrices[..., 0, :, :]
        if self.joins_nodes:
            own = np.einsum("escnjfnit->escnjfit", matrices)
        np.einsum("escnjfjt->escnjft", own)[...] = slopes[:, None, None, None, None]
        np.einsum("escnjtit->escnijt", own)[...] -= self.instant[:, None]
        for slot in self._implicit_slots:
            is_implicit = self.ages[:, None, :, slot, None, None] == 0
            block = slot_matrices[:, :, :, slot] * is_implicit
            block = block.reshape(*leading_shape, POINTS, dim, POINTS)
            node, component = divmod(self.sources[slot], dim)
            from_source = matrices[:, :, :, node, component]
            from_source[..., self.targets[slot] % group_nodes, :, :] -= block
        size = group_nodes * dim * POINTS
        matrices = matrices.reshape(*leading_shape, -1, size, size)
        try:
            return np.linalg.inv(matrices)
        except np.linalg.LinAlgError:
            return np.nan * matrices
