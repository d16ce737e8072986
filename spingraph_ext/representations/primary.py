"""Which irreps drive an order, and which only follow.

The primary irreps are those whose parts alone lower the symmetry to that of the whole pattern. The others are
secondary: symmetry allows them once the primary ones are there. A continuous transition has one primary irrep (Landau).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from spingraph_ext.lattice.cell import MagneticCell
from spingraph_ext.representations.decomposition import parts_of
from spingraph_ext.representations.setting import Setting

_KEPT = 1e-9  # how far below 1 the overlap of a pattern with its image may be; it is quadratic in their difference
_BATCH = 2**20  # operations × sites that are held at once


@dataclass(frozen=True)
class OrderIrreps:
    """The irreps of a family, by their role.

    Attributes:
        primary: If `single`, each irrep that gives the family's symmetry by itself; nearly always there is one.
            Otherwise a set of irreps that gives it together, and from which none can be left out.
        secondary: The other irreps that this symmetry allows.
        single: Whether one irrep is enough.
        setting: The standard setting to which the labels refer.
    """

    primary: tuple[str, ...]
    secondary: tuple[str, ...]
    single: bool
    setting: str

    def __str__(self) -> str:
        """Such as "mGM3+ (mGM2+)", or "mGM1+ & mGM4+" when both are needed. Secondary irreps are in brackets."""
        primary = (" or " if self.single else " & ").join(self.primary)
        return f"{primary} ({', '.join(self.secondary)})" if self.secondary else primary


def order_irreps(setting: Setting, cell: MagneticCell, pattern: np.ndarray, axial: bool) -> OrderIrreps:
    """For an exactly symmetric pattern (N, 3), such as a family's generic member. `axial` is as for `parts_of`."""
    parts = parts_of(setting, cell, pattern, axial)
    primary, single = [0], True
    if len(parts) > 1:
        primary, single = primary_parts(len(parts), _SymmetryOfSums(cell, [part.pattern for part in parts], axial).size)
    secondary = [place for place in range(len(parts)) if place not in primary]
    primary_labels, secondary_labels = (tuple(parts[place].label for place in some) for some in (primary, secondary))
    return OrderIrreps(primary_labels, secondary_labels, single, setting.text)


class _SymmetryOfSums:
    """How much symmetry is left by the sum of any of a pattern's parts.

    For an operation h and moments M (N, 3), let C(h) = Σ_i M(h i) ⊗ M(i), a 3×3 matrix. By Cauchy and Schwarz, h keeps
    M up to time reversal if |Σ C(h) ∘ R| = tr C(1), where R turns axial vectors; and h keeps M up to some spin rotation
    if ‖C(h)‖ = ‖C(1)‖. Different irreps stay orthogonal under h, so the overlaps of a sum are the sums of the parts'.
    """

    def __init__(self, cell: MagneticCell, patterns: list[np.ndarray], axial: bool) -> None:
        operations, permutations = _operations(cell)
        batches = np.array_split(permutations, 1 + permutations.size // _BATCH)
        units = [pattern / np.linalg.norm(pattern) for pattern in patterns]  # a small part breaks as much symmetry
        self._axial = axial
        self._overlaps = np.array(
            [np.concatenate([unit[rows].transpose(0, 2, 1) @ unit for rows in batches]) for unit in units]
        )
        if axial:
            self._overlaps = (self._overlaps * cell.parent.axial[operations]).sum((2, 3))

    def size(self, chosen: list[int]) -> tuple[int, int]:
        """The spin axes on which the sum is free to turn, and the operations that keep it. Less is less symmetric."""
        overlaps = self._overlaps[chosen].sum(0)
        if self._axial:
            free_axes, matches = 0, np.abs(overlaps)
        else:
            free_axes, matches = int((np.linalg.eigvalsh(overlaps[0]) < _KEPT).sum()), (overlaps**2).sum((1, 2))
        return free_axes, int((matches > matches[0] * (1 - _KEPT)).sum())


def primary_parts(count: int, size: Callable[[list[int]], tuple[int, ...]]) -> tuple[list[int], bool]:
    """The places of the primary parts, and whether each is enough alone. `size` measures the symmetry of a sum."""
    every = list(range(count))
    lowest = size(every)
    if alone := [place for place in every if size([place]) == lowest]:
        return alone, True
    chosen: list[int] = []
    while not chosen or size(chosen) > lowest:  # add the part that breaks the most symmetry
        left = (place for place in every if place not in chosen)
        chosen.append(min(left, key=lambda place: size([*chosen, place])))
    for place in chosen[:-1]:  # a later one can make an earlier one needless
        if size(others := [other for other in chosen if other != place]) == lowest:
            chosen = others
    return sorted(chosen), False


@lru_cache(maxsize=4)
def _operations(cell: MagneticCell) -> tuple[np.ndarray, np.ndarray]:
    """The parent's operations (h,) that keep the cell, each with every translation, and their site images (h, N)."""
    operations = np.repeat(np.flatnonzero(cell.preserving), cell.cells)
    return operations, cell.move(operations, np.tile(cell.points, (int(cell.preserving.sum()), 1)))
