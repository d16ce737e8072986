"""The order in which to run candidates, so that each adds the most to the chance of having started in the right state.

A calculation that starts near the answer relaxes into it. A pick therefore also takes the chances of the candidates
near it, which then fall back. Its probability is all that it took, so the probabilities of a list add up.
"""

from collections.abc import Sequence

import numpy as np

from spingraph_ext.groups.compatible import CompatibleGroup
from spingraph_ext.lattice.cell import MagneticCell
from spingraph_ext.lattice.tolerances import NEGLIGIBLE, ROUNDING
from spingraph_ext.search.ranking.batch import Batch
from spingraph_ext.search.ranking.candidate_table import directions

# The share of a candidate's chance that a pick takes, by the mean cosine between their moments: from 26° to 14°.
_COSINES, _TAKEN = (0.9, 0.97), (0.0, 1.0)


class OpenChances:
    """The chances of one batch that no pick has taken yet."""

    def __init__(self, batch: Batch, chances: np.ndarray, group: CompatibleGroup, lengths: np.ndarray) -> None:
        """`group` is the whole group of the batch's cell, and `lengths` (n,) are those of its magnetic atoms."""
        self.batch, self.chances, self.group = batch, chances.copy(), group
        # Long moments count more: they fix the energy, and they are the ones that a measurement sees.
        self._weights = lengths[batch.cell.local, None] ** 2

    def overlaps(self, others: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        """The mean cosine of some patterns (b, N, 3) with the best image of one (N, 3). Low ones may be understated."""
        weighted = directions(others) * self._weights
        weighted /= np.linalg.norm(weighted, axis=2).sum(1)[:, None, None] + ROUNDING
        images = directions(pattern)[self.group.permutations]
        if self.group.magnetic:
            images = (images @ self.group.spins).reshape(len(images), -1)
            return (weighted.reshape(len(others), -1) @ images.T).max(1)
        # The best spin rotation gives the sum of the singular values of Σ e e'ᵀ. Their root sum of squares equals that
        # for a collinear pattern, and for others it is at least that sum over the root of the number of spin axes.
        crossed = np.tensordot(weighted, images, (1, 1)).transpose(0, 2, 1, 3)
        sums = np.sqrt(np.einsum("bgij,bgij->bg", crossed, crossed))
        if (axes := np.linalg.matrix_rank(pattern, tol=NEGLIGIBLE)) > 1:
            close = sums * np.sqrt(axes) > _COSINES[0]
            sums[close] = np.linalg.svd(crossed[close], compute_uv=False).sum(1)
        return sums.max(1)


class Picker:
    """Batches may differ in their cell, and in which of the magnetic sites they order."""

    def __init__(self, parts: Sequence[OpenChances]) -> None:
        self.parts = parts

    def best(self) -> tuple[OpenChances, int] | None:
        """The candidate with the largest open chance; of equal ones, the first."""
        part = max(self.parts, key=lambda one: one.chances.max(), default=None)
        return None if part is None or not part.chances.any() else (part, int(part.chances.argmax()))

    def take(self, cell: MagneticCell, pattern: np.ndarray) -> float:
        """Pick a pattern (N, 3), and return its probability."""
        total = 0.0
        for part in self.parts:
            own = on_sites(cell, pattern, part.batch.cell)
            if own is not None and own.any() and len(rows := np.flatnonzero(part.chances)):
                overlaps = part.overlaps(part.batch.patterns[rows], own)
                taken = part.chances[rows] * np.interp(overlaps, _COSINES, _TAKEN)
                part.chances[rows] -= taken
                total += float(taken.sum())
        return total


def on_sites(cell: MagneticCell, patterns: np.ndarray, other: MagneticCell) -> np.ndarray | None:
    """Patterns (..., N, 3) on the sites of another cell, if that has the same lattice and no further sites."""
    if not np.array_equal(cell.form, other.form) or not np.isin(other.sites, cell.sites).all():
        return None
    return patterns[..., np.isin(cell.sites[cell.local], other.sites), :]
