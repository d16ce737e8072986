"""The order in which to run candidates, so that each adds the most to the chance of having started in the right state.

A calculation that starts near the answer relaxes into it. A pick therefore also takes the chances of the candidates
near it, which then fall back. Its probability is all that it took, so the probabilities of a list add up.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from spingraph_ext.groups.compatible import CompatibleGroup
from spingraph_ext.lattice.cell import MagneticCell
from spingraph_ext.lattice.tolerances import NEGLIGIBLE, ROUNDING, ROUNDING_DIGITS
from spingraph_ext.search.ranking.batch import Batch
from spingraph_ext.search.ranking.candidate_table import directions

# The share of a candidate's chance that a pick takes, by the mean cosine between their moments: from 26° to 14°.
_COSINES, _TAKEN = (0.9, 0.97), (0.0, 1.0)


class OpenChances:
    """The chances of one batch that no pick has taken yet."""

    def __init__(self, batch: Batch, chances: np.ndarray, group: CompatibleGroup, lengths: np.ndarray) -> None:
        """`group` is the whole group of the batch's cell, and `lengths` (n,) are those of its magnetic atoms."""
        self.batch, self.chances, self.group = batch, chances.copy(), group
        self._lengths = lengths

    def weighted(self, patterns: np.ndarray) -> np.ndarray:
        """Directions (b, N, 3) whose weights sum to 1.

        Long moments count more: they fix the energy, and they are the ones that a measurement sees.
        """
        units, weights = directions(patterns), self._lengths[self.batch.cell.local] ** 2
        return units * (weights / (units.any(2) @ weights + ROUNDING)[:, None])[:, :, None]

    @cached_property
    def own_weighted(self) -> np.ndarray:
        return self.weighted(self.batch.patterns)

    def overlaps(self, weighted: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        """The mean cosine of `weighted` directions with the best image of a pattern (N, 3). Low ones may be too low."""
        images = directions(pattern)[self.group.permutations]
        if self.group.magnetic:
            images = (images @ self.group.spins).reshape(len(images), -1)
            return (weighted.reshape(len(weighted), -1) @ images.T).max(1)
        # The best spin rotation gives the sum of the singular values of Σ e e'ᵀ. Their root sum of squares equals that
        # for a collinear pattern, and for others it is at least that sum over the root of the number of spin axes.
        _, extents, spin_axes = np.linalg.svd(pattern, full_matrices=False)
        images = images @ spin_axes[extents > NEGLIGIBLE].T  # (order, N, axes)
        # Images that differ only by a spin rotation have the same scalar products, and one of them will do.
        probed = self.group.random_pattern[:, 0] @ images / np.sqrt(len(pattern))
        images = images[np.unique((probed**2).sum(1).round(ROUNDING_DIGITS), return_index=True)[1]]
        crossed = np.tensordot(weighted, images, (1, 1)).transpose(0, 2, 1, 3)
        sums = np.sqrt(np.einsum("bgij,bgij->bg", crossed, crossed))
        if (axes := images.shape[2]) > 1:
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

    def total(self) -> float:
        """The sum of the open chances."""
        return sum(float(part.chances.sum()) for part in self.parts)

    def limit(self, most: float) -> None:
        """Scale the open chances down, if they add up to more than this."""
        if (total := self.total()) > most:
            for part in self.parts:
                part.chances *= most / total

    def take(self, cell: MagneticCell, pattern: np.ndarray) -> float:
        """Pick a pattern (N, 3), and return its probability."""
        total = 0.0
        for part in self.parts:
            own = on_sites(cell, pattern, part.batch.cell)
            if own is not None and own.any() and len(rows := np.flatnonzero(part.chances)):
                overlaps = part.overlaps(part.own_weighted[rows], own)
                taken = part.chances[rows] * np.interp(overlaps, _COSINES, _TAKEN)
                part.chances[rows] -= taken
                total += float(taken.sum())
        return total


def on_sites(cell: MagneticCell, patterns: np.ndarray, other: MagneticCell) -> np.ndarray | None:
    """Patterns (..., N, 3) on the sites of another cell, if that has the same lattice and no further sites."""
    if cell.form.tolist() != other.form.tolist():
        return None
    sites, other_sites = set(cell.sites.tolist()), set(other.sites.tolist())
    if not other_sites < sites:
        return patterns if other_sites == sites else None
    return patterns[..., np.isin(cell.sites[cell.local], other.sites), :]
