"""The symmetry of a solution: it makes the equations smaller, and splits their linearisation.

Only one node of each group orbit is solved for. Each delayed term then reads its source through a
group element g, which acts on the solution as an advance in time, and on a perturbation of mode q
as the character chi_q(g) too. Modes that the monodromy operator mixes form one invariant subspace.

If the solution repeats L times a period up to a renumbering of its nodes, a subspace holds L modes.
Its operator advances by T / L, and the complex plane is cut into L equal *sectors*: the one in
which an eigenvalue lies tells which mode it belongs to.

Source: Golubitsky, Stewart and Schaeffer, Singularities and Groups in Bifurcation Theory II (1988).
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Integer, NDArray, backend, segment_sum


class ModeIndex(NamedTuple):
    """A mode index says, for each mode, where its exponents are among those that are computed."""

    subspace: np.ndarray  # the invariant subspace that holds the mode, or holds its conjugate
    sector: np.ndarray  # the sector of the complex plane in which the eigenvalues lie
    conjugated: np.ndarray  # whether the mode has the complex conjugates of those exponents


@dataclasses.dataclass(frozen=True)
class Symmetry:
    """A symmetry of a solution says which nodes are solved for, and how perturbations split.

    This base class stands for no symmetry, and every other symmetry overrides its members.

    Attributes:
        modes: How many modes a perturbation splits into.
        real: Whether every character is real, so that conjugate modes obey the same equation.
    """

    modes: int = 1
    real: bool = True

    @property
    def phases(self) -> int:
        """The solution repeats, up to a renumbering of its nodes, so many times in a period."""
        return 1

    @property
    def subspaces(self) -> np.ndarray:
        """The subspaces to compute are named by their first modes. The rest are conjugates."""
        return np.zeros(1, int)

    def advances(self, elements: NDArray) -> NDArray:
        """Return how far each group element moves the solution ahead, in periods."""
        return 0.0 * elements

    def characters(self, modes: NDArray, elements: NDArray) -> NDArray:
        """Return the factor by which each element multiplies each mode, as (mode, element)."""
        return backend(modes).ones((len(modes), len(elements)))

    def copies(self, mode: int = 0) -> tuple[NDArray, NDArray]:
        """Describe the copies of the solved nodes that make up the whole model.

        Returns:
            The advance of each copy in periods, and its factor in a perturbation of this mode.
        """
        return np.zeros(1), np.ones(1)

    def solved(self, nodes: int) -> np.ndarray:
        """Return the indices of the nodes that are solved for, in a model with so many `nodes`."""
        return np.arange(nodes)

    def lifted(self, solved: int) -> np.ndarray:
        """Return for each node of the `unreduced` system the index of the solved one it equals.

        `solved` is the number of nodes that are solved for.
        """
        return np.arange(solved)

    @property
    def repeats(self) -> NDArray | int:
        """Each solved node stands for so many nodes of the model."""
        return self.modes

    def project(self, modes: Integer, values: NDArray) -> NDArray:
        """Project perturbations, whose first axis is the nodes, onto their modes.

        `modes` is one mode, or one for each index of the last axis of `values`. Only clusters need
        this: the characters of a group already confine a perturbation to its mode.
        """
        return values

    def restrict(self, mode: Integer, matrix: NDArray) -> NDArray:
        """Return a matrix over the nodes with the identity in place of its part outside a mode."""
        return matrix

    def modes_in(self, subspace: int) -> np.ndarray:
        """List the modes that an invariant subspace holds."""
        return np.zeros(1, int)

    def conjugate(self, modes: NDArray) -> NDArray:
        """Return for each mode the one to which its complex conjugate belongs."""
        return modes

    def aliased(self, modes: Integer, turns: Integer) -> Integer:
        """Return the mode of a perturbation once 2 pi i turns / T is taken off its exponent."""
        return 0 * modes

    def index(self) -> ModeIndex:
        """Say where each mode's exponents are among those that are computed."""
        return ModeIndex(np.zeros(1, int), np.zeros(1, int), np.zeros(1, bool))

    def after_hopf(self, mode: int, frequency: float) -> "Symmetry":
        """Return the symmetry of the orbits that grow from this mode of a steady state."""
        return self

    def by_mode(self, table: NDArray) -> NDArray:
        """Rearrange computed values from the shape (subspace, sector, ...) to (mode, ...)."""
        subspace, sector, conjugated = self.index()
        rows = table[subspace, sector]
        conjugated = conjugated.reshape(-1, *[1] * (rows.ndim - 1))
        return backend(rows).where(conjugated, rows.conj(), rows)


@dataclasses.dataclass(frozen=True)
class Cyclic(Symmetry):
    """A cyclic symmetry is that of wave k on a ring of N nodes: x_j(t) = x_0(t + j k T / N).

    N is `modes` and k is `wave`. Group element j turns the ring by j places. Mode q is
    exp(lambda t + 2 pi i j q / N) z(t + j k T / N). The nodes are at L = N / gcd(k, N) different
    phases, and a subspace holds the L modes that are equal modulo gcd(k, N).
    """

    wave: int = 0

    @property
    def _gcd(self) -> int:
        return math.gcd(self.wave, self.modes)

    @property
    def phases(self) -> int:
        return self.modes // self._gcd

    @property
    def subspaces(self) -> np.ndarray:
        return np.arange(self._gcd // 2 + 1)

    def advances(self, elements: NDArray) -> NDArray:
        return (elements * self.wave % self.modes) / self.modes

    def characters(self, modes: NDArray, elements: NDArray) -> NDArray:
        xp = backend(modes, elements)
        angles = 2 * np.pi * (modes[:, None] * elements % self.modes) / self.modes
        # In a real symmetry each edge stands for its mirror image too, and their sines cancel.
        return xp.cos(angles) if self.real else xp.exp(1j * angles)

    def copies(self, mode: int = 0) -> tuple[NDArray, NDArray]:
        nodes = np.arange(self.modes)
        return self.advances(nodes), np.exp(2j * np.pi * mode * nodes / self.modes)

    def solved(self, nodes: int) -> np.ndarray:
        return np.zeros(1, int)

    def modes_in(self, subspace: int) -> np.ndarray:
        return np.arange(subspace, self.modes, self._gcd)

    def conjugate(self, modes: NDArray) -> NDArray:
        return -modes % self.modes

    def aliased(self, modes: Integer, turns: Integer) -> Integer:
        return (modes - turns * self.wave) % self.modes

    def index(self) -> ModeIndex:
        modes = np.arange(self.modes)
        gcd = self._gcd
        conjugated = modes % gcd > gcd // 2
        computed_modes = np.where(conjugated, self.conjugate(modes), modes)
        rank, subspace = np.divmod(computed_modes, gcd)
        # Sector s holds the mode `subspace` + s k modulo N, so rank = s k / gcd modulo L.
        inverse_of_wave = pow(self.wave // gcd, -1, self.phases)
        sector = rank * inverse_of_wave % self.phases
        return ModeIndex(subspace, sector, conjugated)

    def after_hopf(self, mode: int, frequency: float) -> "Cyclic":
        # Mode q at a negative frequency is mode -q at a positive one, and runs the other way.
        backward = frequency < 0 and not self.real
        return Cyclic(self.modes, wave=(-mode if backward else mode) % self.modes)


@dataclasses.dataclass(frozen=True)
class SeparateModes(Symmetry):
    """A symmetry with separate modes has a subspace for each mode, and never shifts time."""

    @property
    def subspaces(self) -> np.ndarray:
        return np.arange(self.modes)

    def advances(self, elements: NDArray) -> NDArray:
        return np.zeros(len(elements))

    def modes_in(self, subspace: int) -> np.ndarray:
        return np.array([subspace])

    def aliased(self, modes: Integer, turns: Integer) -> Integer:
        return modes + 0 * turns  # the modes are unchanged, but take the shape of both arguments

    def index(self) -> ModeIndex:
        return ModeIndex(self.subspaces, 0 * self.subspaces, np.zeros(self.modes, bool))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Partition(SeparateModes):
    """A partition groups the nodes into clusters that move as one.

    Mode 0 keeps the clusters whole, and each other mode breaks some. A break in one cluster may
    drive those of another mode, but never comes back. So each mode's exponents are those of the
    unreduced operator, projected onto that mode.

    Attributes:
        labels: The label of each node's cluster. Any integers will do.
        broken_by: The mode that breaks each cluster, in the order of the labels. It is 0 for a
            cluster of one node.
    """

    labels: tuple[int, ...]
    broken_by: tuple[int, ...]

    @functools.cached_property
    def members(self) -> np.ndarray:
        """Node i is a member of cluster `members[i]`, counted from 0 in the order of the labels."""
        _, cluster_of_node = np.unique(self.labels, return_inverse=True)
        return cluster_of_node

    @property
    def broken(self) -> tuple[tuple[int, ...], ...]:
        """Mode q breaks the clusters whose labels are `broken[q]`."""
        labels = np.unique(self.labels)
        broken_by = np.array(self.broken_by)
        return (), *(tuple(labels[broken_by == mode].tolist()) for mode in range(1, self.modes))

    def copies(self, mode: int = 0) -> tuple[NDArray, NDArray]:
        return np.zeros(len(self.labels)), np.ones(len(self.labels))

    def solved(self, nodes: int) -> np.ndarray:
        _, first_nodes = np.unique(self.labels, return_index=True)
        return first_nodes

    def lifted(self, solved: int) -> np.ndarray:
        return self.members

    @property
    def repeats(self) -> NDArray:
        return np.bincount(self.members)

    def unreduced(self) -> "Partition":
        """Return the same partition, as the symmetry of the system that has every node."""
        return _Unreduced(modes=self.modes, labels=self.labels, broken_by=self.broken_by)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Unreduced(Partition):
    """An unreduced partition picks each mode out of a perturbation of every node.

    Mode 0 is the mean over each cluster. Any other mode is the departure from that mean, on the
    clusters that the mode breaks.
    """

    def project(self, modes: Integer, values: NDArray) -> NDArray:
        xp = backend(values, modes)
        members = self.members
        column_shape = (-1,) + (1,) * (values.ndim - 1)
        sums = segment_sum(values, members, len(self.broken_by))
        means = (sums / self.repeats.reshape(column_shape))[members]
        is_broken = np.array(self.broken_by)[members].reshape(column_shape) == modes
        return xp.where(modes == 0, means, (values - means) * is_broken)

    def restrict(self, mode: Integer, matrix: NDArray) -> NDArray:
        identity = backend(matrix).eye(len(matrix))
        rows_by_node = (matrix - identity).reshape(len(self.labels), -1)
        return identity + self.project(mode, rows_by_node).reshape(matrix.shape)
