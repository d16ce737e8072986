"""Step 7: from a pattern to a structure, with its maximal symmetry and in the lower of its two hands."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spingraph_ext.groups.compatible import CompatibleGroup
from spingraph_ext.groups.parent_group import ParentGroup
from spingraph_ext.labels.exact import exact_symmetries
from spingraph_ext.labels.symmetry import Symmetry
from spingraph_ext.lattice.cell import MagneticCell
from spingraph_ext.lattice.tolerances import ROUNDING
from spingraph_ext.search.constraints import Constraints
from spingraph_ext.search.equivalence import Equivalence
from spingraph_ext.search.family_list import crystal_group
from spingraph_ext.search.hands import lower_hand
from spingraph_ext.search.request import Request

_SPANNED = 1e-6  # the singular value, as a share of the largest, from which the moments span a spin axis


@dataclass(frozen=True, eq=False)
class FinishedBatch:
    """Structures of one cell that were finished together, and can be described together."""

    cell: MagneticCell
    patterns: np.ndarray  # (b, N, 3), μB
    symmetries: list[Symmetry]


@dataclass(eq=False, slots=True)
class RankedStructure:
    """A structure as arrays, in its primitive magnetic cell."""

    cell: MagneticCell
    pattern: np.ndarray  # (N, 3), μB
    symmetry: Symmetry
    free_parameters: int
    probability: float | None = None  # that the crystal orders like this, and like no earlier one of the list
    place: tuple[FinishedBatch, int] | None = None  # the batch that it came in, and its row

    @property
    def is_parallel(self) -> bool:
        """Whether every site has a moment, and all point the same way."""
        lengths = np.linalg.norm(self.pattern, axis=1)
        return bool(lengths.all() and np.linalg.norm(self.pattern.sum(0)) > (1 - ROUNDING) * lengths.sum())


class Finisher:
    """Holds the classes of the structures given so far, and the whole group of each cell."""

    def __init__(self, request: Request, constraints: Constraints) -> None:
        self._magnetic, self._lengths = request.magnetic, constraints.lengths
        self.classes = Equivalence(crystal_group(request))
        self.spin_classes = Equivalence(ParentGroup.isotropic(request.parent)) if request.magnetic else self.classes

    def adopt(self, group: CompatibleGroup) -> None:
        """Reuse a group that the search has built, where it is the whole group of its cell."""
        self.classes.adopt(group)
        self.spin_classes.adopt(group)

    def finished(self, group: CompatibleGroup, pattern: np.ndarray, dimension: int | None = None) -> RankedStructure:
        """A pattern (N, 3) of a group's cell, in units of the wanted lengths, and the dimension of its family.

        K_max is recomputed from the moments, under the whole symmetry of the crystal.
        """
        return replace(self.finished_together(group, pattern[None], [dimension])[0], place=None)

    def finished_together(
        self, group: CompatibleGroup, patterns: np.ndarray, dimensions: Sequence[int | None]
    ) -> list[RankedStructure]:
        """The same for several patterns (b, N, 3)."""
        cell, whole = group.cell, self.spin_classes.whole_group(group.cell)
        symmetries, patterns = exact_symmetries(whole, patterns), patterns.copy()
        for row, symmetry in enumerate(symmetries):
            if (image := lower_hand(group, patterns[row], symmetry, self._magnetic)) is not None:
                patterns[row], symmetries[row] = image, exact_symmetries(whole, image[None])[0]
        batch = FinishedBatch(cell, patterns * self._lengths[cell.local, None], symmetries)
        known = [given or self._dimension(cell, patterns[row]) for row, given in enumerate(dimensions)]
        return [
            RankedStructure(cell, batch.patterns[row], symmetries[row], dimension, place=(batch, row))
            for row, dimension in enumerate(known)
        ]

    def _dimension(self, cell: MagneticCell, pattern: np.ndarray) -> int:
        """That of the space which K_max fixes: the mean over it of the trace on the sites times that on the spins."""
        whole = self.classes.whole_group(cell)
        keeps = whole.stabilisers(pattern[None])[0]
        if self._magnetic:
            return round(whole.characters[keeps].mean())
        # An operation acts on the spin axes as it does on the patterns of numbers that lie along them.
        along_axes, sizes, _ = np.linalg.svd(pattern, full_matrices=False)
        along_axes = along_axes[:, sizes > _SPANNED * sizes[0]]
        spin_traces = np.einsum("na,gna->g", along_axes, along_axes[whole.permutations[keeps]])
        return round((whole.site_characters[keeps] * spin_traces).mean())
