"""Balanced partitions: those in which nodes of one cluster can move as one.

The nodes of a cluster must be alike, and receive from each cluster the same weight at each delay.
Sources: Stewart, Golubitsky and Pivato, SIAM J. Appl. Dyn. Syst. 2 (2003), 609; for refinement by
splitting, Neuberger, Sieben and Swift, SIAM J. Appl. Dyn. Syst. 19 (2020), 964.
"""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

_EQUAL = 1e-12  # relative: rows that were scaled to one sum differ by rounding
_SAME_ENTRY = 1e-8  # of an eigenvector, or an eigenvalue
MOST_SPLIT = 12  # nodes in a cluster, up to which every split of it is tried


def classes(values: np.ndarray, gap: float | None = None) -> np.ndarray:
    """A number for each value, which those share that are within `gap`, or equal to rounding."""
    order = np.argsort(values)
    ranked, found = values[order], np.zeros(len(values), int)
    found[order[1:]] = np.cumsum(np.diff(ranked) > (gap or _EQUAL * np.abs(ranked[1:])))
    return found


def joined(*columns: np.ndarray) -> np.ndarray:
    """Labels that differ where any of these integers do, numbered as they first appear."""
    key = np.zeros(len(columns[0]), int)
    for column in columns:
        dense = np.unique(column, return_inverse=True)[1]
        _, first, key = np.unique(key * len(key) + dense, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[key]


def equal_rows(rows: np.ndarray, share: float = _SAME_ENTRY) -> np.ndarray:
    """Labels for rows that agree to this share of the largest entry."""
    mixed = rows.reshape(len(rows), -1) @ np.cos(np.arange(rows[0].size) ** 2.0)
    gap = share * np.abs(rows).max() + np.finfo(float).tiny
    return joined(classes(mixed.real, gap), classes(mixed.imag, gap))


@dataclasses.dataclass(frozen=True)
class Wiring:
    kinds: np.ndarray  # of each node; those of one kind have equal parameters
    targets: np.ndarray
    sources: np.ndarray
    weights: np.ndarray
    delays: np.ndarray  # as `classes`

    def _inputs(self, labels: np.ndarray) -> np.ndarray:
        """A hash of what each node receives from each cluster, at each delay."""
        hashes = np.zeros(len(labels), np.uint64)
        if not len(self.weights):
            return hashes
        channels = joined(labels[self.sources], self.delays)
        groups = joined(self.targets, channels)
        sums, sizes = (np.bincount(groups, each) for each in (self.weights, np.abs(self.weights)))
        first = np.unique(groups, return_index=True)[1]
        inputs = joined(channels[first], classes(sums))
        codes = np.random.default_rng(0).integers(2**63, size=len(first), dtype=np.uint64)[inputs]
        np.add.at(hashes, self.targets[first], codes * (np.abs(sums) > _EQUAL * sizes))
        return hashes

    def refined(self, labels: np.ndarray) -> np.ndarray:
        """The coarsest balanced partition that parts whatever nodes these labels do."""
        labels = joined(labels, self.kinds)
        while (finer := joined(labels, self._inputs(labels))).max() > labels.max():
            labels = finer
        return labels

    def fault(self, labels: np.ndarray) -> str | None:
        """Why a partition is not balanced."""
        leaders = np.unique(labels, return_index=True)[1][labels]
        causes = (
            "have different parameters",
            "get different weights from some cluster at some delay",
        )
        for marks, cause in zip((self.kinds, self._inputs(labels)), causes, strict=True):
            if len(unlike := np.flatnonzero(marks != marks[leaders])):
                return f"nodes {leaders[unlike[0]]} and {unlike[0]} {cause}"
        return None

    def modes(self, labels: np.ndarray, known: np.ndarray) -> np.ndarray:
        """For each cluster, the mode of the perturbations that break it; 0 if it is one node.

        Clusters share a mode if a break in each is felt in the other, or if they did in `known`.
        Source: Pecora and others, Nat. Commun. 5 (2014), 4079.
        """
        from scipy.sparse import coo_array, csgraph  # slow to import

        sizes, into, start = np.bincount(labels), labels[self.targets], labels[self.sources]
        felt = np.zeros(0, bool)
        if len(into):  # a source is not felt if it reaches every node of the cluster alike
            groups = joined(into, self.sources, self.delays, classes(self.weights))
            felt = (np.bincount(groups)[groups] < sizes[into]) & (sizes[start] > 1)
        together = np.nonzero((known[:, None] == known) & (known > 0))
        links = np.append(into[felt], together[0]), np.append(start[felt], together[1])
        graph = coo_array((np.ones(len(links[0])), links), (len(sizes),) * 2)
        parts = csgraph.connected_components(graph, connection="strong")[1]
        return joined(np.append(-1, np.where(sizes > 1, parts, -1)))[1:]

    def _eigenvector_splits(self, labels: np.ndarray) -> tuple[list[np.ndarray], bool]:
        """A finer partition holds an eigenvector of the weights that this one does not.

        So these splits lead to all, unless an eigenvalue is repeated.
        """
        random, count = np.random.default_rng(0), len(labels)
        matrix = np.diag(random.normal(size=count)[labels]) * np.abs(self.weights).max(
            initial=1e-300
        )
        factors = random.uniform(1, 2, self.delays.max(initial=0) + 1)[self.delays]
        np.add.at(matrix, (self.targets, self.sources), factors * self.weights)
        values, vectors = np.linalg.eig(matrix)
        groups, duals, found = equal_rows(values), np.linalg.pinv(vectors), []
        for group in range(groups.max() + 1):
            projector = vectors[:, groups == group] @ duals[groups == group]
            if (groups == group).sum() == 1:
                found.append(vectors[:, groups == group])
            else:  # the patterns that peak on a node, or between two
                found += [
                    *projector.T,
                    *(projector.T + projector[:, 0]),
                    *(projector.T + np.roll(projector.T, 1, 0)),
                ]
        return list(map(equal_rows, found)), groups.max() + 1 == count

    def _splits(self, labels: np.ndarray) -> tuple[list[np.ndarray], bool]:
        """Ways to part some cluster, and whether every finer partition refines one of them."""
        sizes, found = np.bincount(labels), []
        for nodes in (
            np.flatnonzero(labels == each) for each in np.flatnonzero(sizes <= MOST_SPLIT)
        ):
            for size in range(len(nodes) - 1, 0, -1):
                for chosen in itertools.combinations(nodes[1:], size):
                    found.append(np.isin(np.arange(len(labels)), chosen))
        more, complete = (
            self._eigenvector_splits(labels) if sizes.max() > MOST_SPLIT else ([], True)
        )
        return found + more, complete

    def finer(self, labels: np.ndarray) -> Iterator[tuple[np.ndarray, bool]]:
        """The balanced partitions within these labels, by their number of clusters.

        Each comes with whether it is sure that none with fewer clusters has been missed.
        """
        waiting, complete = {tuple(self.refined(labels).tolist())}, True
        while waiting:
            fewest = min(map(max, waiting))
            level = sorted(each for each in waiting if max(each) == fewest)
            yield from ((np.array(each), complete) for each in level)
            for each in map(np.array, level):
                splits, sure = self._splits(each)
                distinct = {tuple(joined(each, split).tolist()) for split in splits}
                waiting |= {tuple(self.refined(np.array(one)).tolist()) for one in distinct}
                complete &= sure
            waiting -= set(level)
