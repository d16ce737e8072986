"""All pairs of atoms within a distance, in time and memory in proportion to their number."""

from dataclasses import dataclass

import numpy as np

from spingraph_ext.lattice.nearby import PointSet
from spingraph_ext.lattice.pairs import PeriodicPoints
from spingraph_ext.lattice.parent import ParentCell

_SAME_POINT = 1e-3  # Å; an atom is no neighbour of itself


@dataclass(frozen=True, eq=False)
class Contacts:
    """Contact c runs from `centres[first[c]]` in the home cell to `others[second[c]]` in the cell at `shifts[c]`."""

    first: np.ndarray  # ascending
    second: np.ndarray
    shifts: np.ndarray  # (c, 3) integer
    vectors: np.ndarray  # (c, 3) Cartesian, Å
    lengths: np.ndarray  # Å; ascending for each centre

    def __len__(self) -> int:
        return len(self.first)

    def select(self, keep: np.ndarray) -> "Contacts":
        return Contacts(self.first[keep], self.second[keep], self.shifts[keep], self.vectors[keep], self.lengths[keep])

    def shortest(self, centres: int) -> np.ndarray:
        """For each centre, its shortest contact in Å, or infinity."""
        lengths = np.full(centres, np.inf)
        np.minimum.at(lengths, self.first, self.lengths)
        return lengths


def contacts(parent: ParentCell, centres: np.ndarray, others: np.ndarray, cutoff: float) -> Contacts:
    """From each of the parent's atoms `centres` to every copy of the atoms `others` within `cutoff` Å."""
    around = PeriodicPoints(parent.lattice, parent.periodic, parent.positions[others] @ parent.lattice)
    sources, translations = around.copies(cutoff)
    home = around.homeward(parent.positions[centres] @ parent.lattice)
    points = (parent.positions[others][sources] + translations) @ parent.lattice
    starts = (parent.positions[centres] + home) @ parent.lattice
    first, found, lengths = PointSet(points).within(starts, cutoff)
    order = np.lexsort((lengths, first))
    order = order[lengths[order] > _SAME_POINT]
    first, found, lengths = first[order], found[order], lengths[order]
    return Contacts(first, sources[found], translations[found] - home[first], points[found] - starts[first], lengths)
