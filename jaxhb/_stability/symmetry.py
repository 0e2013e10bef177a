"""How a ring's symmetry splits perturbations into *families* that evolve separately.

In synchrony a family is one mode. On wave k there are gcd(k, N) families, and L = N / gcd(k, N)
different phases. A co-moving frame would read the future there, so a family is instead L nodes,
advanced by T / L and renumbered by one place. That operator costs as much as one node for one
period. An eigenvalue of it gives the exponent and, by the sector that it lies in, the mode.

Those eigenvalues all crowd the unit circle, so the Krylov iteration uses the operator's power.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._balance.equations import Jacobians
from .._model.system import Wiring


class Symmetry(NamedTuple):
    modes: int
    wave: int

    @classmethod
    def of(cls, wiring: Wiring) -> "Symmetry":
        return cls(wiring.copies, wiring.wave)

    @property
    def families(self) -> int:
        return math.gcd(self.wave, self.modes)

    @property
    def phases(self) -> int:
        return self.modes // self.families

    @property
    def power(self) -> int:
        """Nearly a period. It shares no factor with L, so modes with one multiplier stay apart."""
        return max(self.phases - 1, 1)

    @property
    def computed(self) -> np.ndarray:
        """The other families are the complex conjugates of these."""
        return np.arange(self.families // 2 + 1)

    def sources(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each mode: the computed family and sector that hold it, and whether conjugated."""
        modes = np.arange(self.modes)
        conjugated = modes % self.families > self.families // 2
        laps, family = np.divmod(np.where(conjugated, -modes % self.modes, modes), self.families)
        sector = laps * pow(self.wave // self.families, -1, self.phases) % self.phases
        return family, sector, conjugated

    def by_mode(self, table: Array) -> Array:
        """From (computed family, sector, ...) to (mode, ...)."""
        family, sector, conjugated = self.sources()
        rows = table[family, sector]
        return jnp.where(conjugated.reshape(-1, *[1] * (rows.ndim - 1)), rows.conj(), rows)


def unfold(wiring: Wiring, parts: Jacobians) -> tuple[Wiring, Jacobians]:
    """Writes a wave out as one node for each phase, over a fraction of the period."""
    symmetry = Symmetry.of(wiring)
    phases, taps = symmetry.phases, len(wiring.sources)
    if phases == 1:
        return wiring, parts

    def own_first(count: int) -> tuple[np.ndarray, np.ndarray]:
        """The node and the place in it of each row, when every node has `count` rows."""
        halves = np.split(np.arange(phases * count).reshape(phases, count), [wiring.own], axis=1)
        return np.divmod(np.concatenate(halves, axis=None), count)

    target, tap = own_first(taps)
    offsets = jnp.asarray(wiring.offsets)[tap]
    sources = (target + offsets * (symmetry.wave // symmetry.families)) % phases
    instant, tapped = (
        part.reshape(phases, len(part) // phases, *part.shape[1:]).swapaxes(0, 1) for part in parts
    )
    unfolded = dataclasses.replace(
        wiring, targets=jnp.asarray(target), sources=sources, offsets=offsets, nodes=phases
    )
    return unfolded, Jacobians(instant[:, :, 0], tapped[:, *own_first(tapped.shape[2])])
