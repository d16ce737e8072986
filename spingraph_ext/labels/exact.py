"""The symmetry of patterns that this package has built, worked out for a batch of them at once.

Such patterns are exact, so one random reading of each image tells all. With complex weights w on the sites, element g
reads the spin vector v_g = Σ_i w[g i] S_i. If g keeps the pattern with the spin matrix O, that is S[g i] = O S[i], then
O v_g = v_e for the identity e. So g belongs to K_max if v_g·v_g = v_e·v_e, it leaves the spins alone if v_g = v_e, and
it belongs to the magnetic space group if its own rotation takes v_g to ±v_e.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np

from spingraph_ext.groups.compatible import CompatibleGroup, matches_identity, normalised
from spingraph_ext.labels.extent import keeps_or_reverses_k
from spingraph_ext.labels.kind import net_kinds
from spingraph_ext.labels.symmetry import EXACT, Symmetry, spin_frames
from spingraph_ext.vocabulary import SpinOrder

_SAME_SQUARE = 1e-7  # of v·v for a pattern with unit norm, which a solver may have left 1e-8 from exact
_SAME_VECTOR = 1e-6  # of v itself


class _Stabilisers:
    """The elements that keep each pattern of a batch, all in one list, with those of a pattern side by side."""

    def __init__(self, group: CompatibleGroup, patterns: np.ndarray) -> None:
        self.group = group
        vectors = group.spin_vectors(normalised(patterns))
        keeps = matches_identity(np.square(vectors).sum(1), _SAME_SQUARE)
        rows, self.elements = np.divmod(np.flatnonzero(keeps), len(group))
        self.operations, self.shifts = group.operations[self.elements], group.shifts[self.elements]
        self.bounds = np.searchsorted(rows, np.arange(len(patterns) + 1))
        self._read, self._own = vectors[rows, :, self.elements], vectors[rows, :, 0]
        self.unturned = _are_zero(self._read - self._own)

    @cached_property
    def magnetic_signs(self) -> np.ndarray:
        """The sign η with which each element keeps its pattern as axial vectors, or 0 if it does not."""
        turned = np.einsum("gij,gj->gi", self.group.cell.parent.axial[self.operations], self._read)
        return 1.0 * _are_zero(turned - self._own) - _are_zero(turned + self._own)

    def counts(self, chosen: np.ndarray) -> list[int]:
        """For each pattern, how many of its elements are among the chosen ones."""
        return np.add.reduceat(chosen, self.bounds[:-1], dtype=int).tolist()


def _are_zero(vectors: np.ndarray) -> np.ndarray:
    return np.abs(vectors) @ np.ones(3) < _SAME_VECTOR


class ExactSymmetry(Symmetry):
    """The symmetry of one pattern of a batch. What the batch has found out stands in for the search of `Symmetry`."""

    def __init__(
        self, moments: np.ndarray, found: _Stabilisers, own: slice, order: SpinOrder, kind: str, k_index: int
    ) -> None:
        self._tolerance, self._elements, self._without_induced = EXACT, None, None
        self._cell, self._moments, self._found, self._own = found.group.cell, moments, found, own
        self._operations, self._shifts, self._unturned = found.operations[own], found.shifts[own], found.unturned[own]
        self._order, self.kind, self.k_index = order, kind, k_index

    @cached_property
    def _permutations(self) -> np.ndarray:  # type: ignore[override]
        return self._found.group.permutations[self._found.elements[self._own]]

    @cached_property
    def _magnetic_signs(self) -> tuple[np.ndarray, np.ndarray]:
        signs = self._found.magnetic_signs[self._own]
        kept = np.concatenate([(signs > 0).nonzero()[0], (signs < 0).nonzero()[0]])
        return kept, signs[kept]


def exact_symmetries(group: CompatibleGroup, patterns: np.ndarray) -> list[Symmetry]:
    """That of each pattern (b, N, 3) in its primitive cell. `group` is the cell's whole group, with free spins."""
    cell, found = group.cell, _Stabilisers(group, patterns)
    orders, kinds = spin_frames(patterns, EXACT)[0], net_kinds(cell, patterns, EXACT)
    flips = found.counts(~found.unturned)
    bounds = pairwise(found.bounds.tolist())
    if reversing := [row for row, order in enumerate(orders) if order is SpinOrder.COLLINEAR and flips[row]]:
        # As in `Symmetry.kind`: a flip with a rotation that takes k to ±k makes the two spins' bands degenerate.
        degenerate = found.counts(~found.unturned & keeps_or_reverses_k(cell.parent)[found.operations])
        for row in reversing:
            kinds[row] = "antiferromagnet" if degenerate[row] else "altermagnet"
    labels = zip(orders, kinds, found.counts(found.operations == 0), strict=True)
    return [
        ExactSymmetry(pattern, found, slice(*own), *known)
        for pattern, own, known in zip(patterns, bounds, labels, strict=True)
    ]
