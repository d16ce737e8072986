"""Which subsets of several propagation vectors are searched on their own.

The support of a pattern is the set of waves that it holds, and its symmetry lies in the group that permutes that set.
G_Q alone would miss the symmetry of a state that lacks some of Q, and often the state itself: nothing in G_Q need
forbid the waves that it lacks. So each smaller support gets its own search, which keeps the families that fill it.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from spingraph_ext.lattice.propagation import Waves

MAX_PAIRS = 6  # of ±q, up to which every subset is searched


@dataclass(frozen=True, eq=False)
class Supports:
    """The supports of one request. Each is a mask over `waves`."""

    waves: Waves
    rotations: np.ndarray  # (p, 3, 3) integer, those of the crystal
    only_whole: bool  # every wave is required

    @cached_property
    def _pairs(self) -> np.ndarray:
        """For each wave (m,), the first of its pair ±q."""
        return np.minimum(np.arange(len(self.waves)), self.waves.opposite)

    @cached_property
    def complete(self) -> bool:
        """Whether every wanted family fills one of `searched`.

        Otherwise G_Q also gives those between one q and all that it singles out. That is so for a whole star, where
        this is the classical list of order-parameter directions, and for too many vectors to take every subset of.
        """
        count = self.waves.pair_count
        if self.only_whole or count <= 2:
            return True
        images = self.waves.rotated(self.rotations)
        is_one_star = images.min() >= 0 and len(np.unique(self._pairs[images[:, 0]])) == count
        return count <= MAX_PAIRS and not is_one_star

    @cached_property
    def searched(self) -> np.ndarray:
        """The supports (s, m) that are searched for the families that fill them, the largest first."""
        pairs = np.unique(self._pairs).tolist()
        sizes = [len(pairs)] if self.only_whole else range(len(pairs), 0, -1) if self.complete else [1]
        return np.array([np.isin(self._pairs, chosen) for size in sizes for chosen in combinations(pairs, size)])

    def distinct(self, rotations: np.ndarray) -> list[Waves]:
        """One of the `searched` supports from each class under integer rotations (g, 3, 3)."""
        if self.waves.pair_count == 1 or len(self.searched) == 1:
            return [self.waves]
        images, found = self.waves.rotated(rotations), []
        seen: set[frozenset[int]] = set()
        for support in self.searched:
            if frozenset(np.flatnonzero(support).tolist()) not in seen:
                seen.update(map(frozenset, images[:, support].tolist()))
                found.append(self.waves.select(support))
        return found
