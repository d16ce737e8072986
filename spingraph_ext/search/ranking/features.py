"""What the ranking measures on a pattern. Each feature is zero for the likeliest structures and never negative."""

from functools import cached_property

import numpy as np

from spingraph_ext.groups.compatible import CompatibleGroup
from spingraph_ext.lattice.cell import MagneticCell
from spingraph_ext.lattice.directions import crystal_axes, frames, trial_directions
from spingraph_ext.lattice.neighbours import Bonds, bridges, local_axes, nearest_bonds
from spingraph_ext.lattice.parent import ParentCell
from spingraph_ext.lattice.tolerances import NEGLIGIBLE

Features = dict[str, np.ndarray | float]
_LARGEST_SPACE = 600  # components of a pattern, past which irreps are not told apart
_EIGENVECTOR = 1 - 1e-10  # the squared cosine between an eigenvector and its image, but for rounding
_NO_LENGTH = 1e-12  # added to a length before dividing by it, so that the rounding on an empty site stays small
_SPIN_DIRECTIONS = trial_directions(np.eye(3)[[2, 0, 1]])


class Surroundings:
    """The geometry of the crystal around its magnetic sites."""

    def __init__(self, parent: ParentCell, sites: np.ndarray) -> None:
        self.parent, self.sites = parent, sites

    @cached_property
    def bonds(self) -> tuple[Bonds, np.ndarray, np.ndarray]:
        """The nearest bonds, and weights (bonds,) on those between like atoms: by distance, and by bridge."""
        bonds, kinds = nearest_bonds(self.parent, self.sites), self.parent.kinds[self.sites]
        like = kinds[bonds.first] == kinds[bonds.second]
        near, straight = like * bonds.lengths**-4.0, like * bridges(self.parent, self.sites, bonds)
        return bonds, near / (near.sum() or 1), straight / max(straight.sum(), len(self.sites))

    @cached_property
    def axes(self) -> np.ndarray:
        return crystal_axes(self.parent)

    @cached_property
    def directions(self) -> np.ndarray:
        return trial_directions(self.axes)

    @cached_property
    def frames(self) -> np.ndarray:
        return frames(self.axes, self.directions)

    @cached_property
    def local_axes(self) -> np.ndarray:
        return local_axes(self.parent, self.sites)

    def sampling_axes(self, group: CompatibleGroup) -> tuple[np.ndarray, np.ndarray | None]:
        """Where a continuum is sampled: directions (m, 3), and each site's axes (N, 3, 3) if spins are locked."""
        if not group.magnetic:
            return _SPIN_DIRECTIONS, None
        return self.directions, self.local_axes[group.cell.local]


class CellFeatures:
    """The features of patterns (b, N, 3) in one magnetic cell. `group` is its compatible group in an unnamed parent."""

    def __init__(self, surroundings: Surroundings, lengths: np.ndarray, group: CompatibleGroup) -> None:
        self.surroundings, self.group = surroundings, group
        self.cell: MagneticCell = group.cell
        self.lengths = lengths[self.cell.local]

    @cached_property
    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The two sites (cells, bonds) of each bond of the magnetic cell."""
        bonds, points = self.surroundings.bonds[0], self.cell.points[:, None]
        return self.cell.index(bonds.first, points), self.cell.index(bonds.second, points + bonds.shifts)

    def angles(self, patterns: np.ndarray) -> Features:
        """The features that stay when the whole pattern is turned."""
        lengths = np.sqrt(np.einsum("bni,bni->bn", patterns, patterns))
        units = patterns / (lengths[:, :, None] + _NO_LENGTH)
        (first, second), (_, near, straight) = self._ends, self.surroundings.bonds
        cosines = np.einsum("bcki,bcki->bck", units[:, first], units[:, second])
        return {
            "bridged": ((1 + cosines) @ straight).sum(1) / (2 * self.cell.cells),
            "oblique": ((1 - cosines**2) @ near).sum(1) / self.cell.cells,
            "net": np.sqrt(((self.lengths @ patterns) ** 2).sum(1)) / (lengths @ self.lengths),
            "unequal": 1.0 * (np.abs(lengths - 1).max(1) > NEGLIGIBLE) + (lengths.min(1) < NEGLIGIBLE),
        }

    def orientation(self, patterns: np.ndarray) -> Features:
        """The features that, under a magnetic parent, depend on how the pattern lies in the crystal."""
        if not self.group.magnetic:
            return {"mixed": self._mixed(patterns)}
        squares = np.einsum("bni,bni->bn", patterns, patterns)
        along = ((patterns @ self.surroundings.axes.T) ** 2).max(2)
        return {
            "mixed": self._mixed(patterns.reshape(len(patterns), -1, 1)),
            "off_axis": (along <= squares * (1 - NEGLIGIBLE)).mean(1),
        }

    def _mixed(self, patterns: np.ndarray) -> np.ndarray:
        """1 for a pattern that needs several irreps of the parent: it is then no eigenvector of a central element."""
        if patterns.shape[1] > _LARGEST_SPACE:
            return np.zeros(len(patterns))
        moved, patterns = (self._central @ patterns).reshape(len(patterns), -1), patterns.reshape(len(patterns), -1)
        return 1.0 * ((moved * patterns).sum(1) ** 2 < _EIGENVECTOR * (moved**2).sum(1) * (patterns**2).sum(1))

    @cached_property
    def _central(self) -> np.ndarray:
        """A random combination of the group's matrices, averaged over conjugation: a different number on each irrep."""
        group, size = self.group, len(self.cell)
        spins = group.spins if group.magnetic else np.ones((len(group), 1, 1))
        blocks = np.zeros((size, size, *spins.shape[1:]))
        weights = np.cos(np.arange(len(group)) ** 2.0)
        np.add.at(blocks, (group.permutations, np.arange(size)), (weights[:, None, None] * spins)[:, None])
        # Every element is a translation times one element for each rotation; time reversal commutes with everything.
        translations = np.flatnonzero((group.operations == 0) & (spins[:, 0, 0] > 0))
        for elements in (translations, np.unique(group.operations, return_index=True)[1]):
            total = np.zeros_like(blocks)
            for sites, spin in zip(group.permutations[elements], spins[elements], strict=True):
                moved = blocks[sites[:, None], sites]
                total += spin.T @ moved @ spin if len(spin) == 3 and elements is not translations else moved
            blocks = total
        matrix = blocks.transpose(0, 2, 1, 3).reshape(size * spins.shape[1], -1)
        return matrix + matrix.T
