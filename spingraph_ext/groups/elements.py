"""Step 2: the compatible groups G_sc, G_Q and G_sc,Q, modulo the translations of the magnetic cell."""

from functools import cached_property

import numpy as np

from spingraph_ext.groups.parent_group import ParentGroup
from spingraph_ext.groups.spin_group import SpinGroup, SpinOnly
from spingraph_ext.groups.table import CayleyTable
from spingraph_ext.lattice.cell import MagneticCell
from spingraph_ext.lattice.integer import cell_index, hermite, is_integer, rounded, volume
from spingraph_ext.lattice.propagation import Waves
from spingraph_ext.lattice.tolerances import ROUNDING, ROUNDING_DIGITS

_TABLE_BATCH = 2**19  # entries of the Cayley table that are made at once
_SMALL_TABLE = 128  # the order up to which its entries are as wide as an index, which is quicker to use
_MANY_IMAGES = 2**19  # order × sites, past which permutations are held in half the memory


def allowed_operations(group: ParentGroup, cell: MagneticCell, waves: Waves | None) -> np.ndarray:
    """The places in the parent group of the operations that preserve the superlattice and the set Q."""
    keep = cell.preserving
    if waves is not None and np.count_nonzero(waves.numerators):  # every operation keeps Γ
        keep = keep & waves.preserved_by(cell.parent.rotations)
    return keep[group.operations].nonzero()[0]


def compatible_order(group: ParentGroup, cell: MagneticCell, waves: Waves | None) -> int:
    """An upper bound on the order of the compatible group, without building it. It is exact for an unnamed parent."""
    shared = volume(hermite(np.vstack([group.lattice, cell.form])))
    return len(allowed_operations(group, cell, waves)) * cell.cells // shared


def _named_elements(group: ParentGroup, cell: MagneticCell, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each element, its place in a named parent group and its primitive cell, from the places that are kept."""
    matrices, labels, _ = group.spin_table
    reachable = hermite(np.vstack([group.lattice, cell.form]))
    steps = cell.points[is_integer(cell.points @ np.linalg.inv(reachable)).all(1)]
    cells = cell_index(cell.form, steps[:, None] + group.shifts[kept]).ravel()
    kept = np.tile(kept, len(steps))
    # The group's own cell may be the larger one, and then elements repeat.
    codes = (cells * len(cell.parent.rotations) + group.operations[kept]) * len(matrices) + labels[kept]
    first = np.unique(codes, return_index=True)[1]
    # Representatives of classes use early elements: short translations, and spin matrices near the identity.
    nearness = (group.spins[kept[first]] * (np.diag([3, 2, 1]) + 1)).sum((1, 2)).round(ROUNDING_DIGITS)
    first = first[np.lexsort((-nearness, group.operations[kept[first]], cells[first]))]
    return kept[first], cells[first]


class CompatibleElements:
    """The elements of the finite group of one magnetic cell, their products, and how they move the sites.

    Element k is the parent-cell operation `operations[k]`, then the translation `shifts[k]`, with `spins[k]` on the
    locked part of spin space. A translation of the cell that carries a spin rotation in a named parent stays in the
    group as a spin-only element. Under an unnamed parent, the first elements are the operations with no translation,
    and the same then follow with each translation in turn.
    """

    def __init__(self, group: ParentGroup, cell: MagneticCell, waves: Waves | None = None) -> None:
        self.parent_group, self.cell = group, cell
        self.magnetic, self.named, self.free_axes = group.magnetic, group.named, group.free
        self.kept_waves = waves  # the set that the elements permute; `waves` are those of it that fit the cell
        self.waves = None if waves is None else waves.select(waves.fit(cell.form))
        kept, labels = allowed_operations(group, cell, waves), group.spin_table[1]
        # Each kept operation is followed by each translation of the parent group, modulo the magnetic cell.
        if group.named:
            kept, cells = _named_elements(group, cell, kept)
        else:
            cells, places = np.divmod(np.arange(cell.cells * len(kept)), len(kept))
            kept = kept[places]
        self.operations, self._cells, self._labels = group.operations[kept], cells, labels[kept]
        self.shifts, self.spins = cell.points[cells], group.spins[kept]

    def __len__(self) -> int:
        return len(self.operations)

    @cached_property
    def _addition(self) -> np.ndarray:
        """The primitive cell (cells, cells) that the sum of two translations reaches."""
        points = self.cell.points
        return cell_index(self.cell.form, points[:, None] + points)

    @cached_property
    def permutations(self) -> np.ndarray:
        """The site (order, N) to which each element takes each site."""
        cell, (atoms, offsets) = self.cell, self.cell.site_images
        if cell.cells == 1:
            return atoms[self.operations]
        rotated = cell.points @ cell.parent.rotations.transpose(0, 2, 1)
        cells = cell_index(cell.form, offsets[:, :, None] + rotated[:, None])  # (p, atoms, cells), with no translation
        if self.named:
            moved = self._addition[self._cells[:, None, None], cells[self.operations]]
            return (cell.cells * atoms[self.operations, :, None] + moved).reshape(len(self), -1)
        kept = self.operations[: len(self) // cell.cells]
        addition = self._addition.astype(np.int32) if len(self) * len(cell) > _MANY_IMAGES else self._addition
        moved = addition.take(cells[kept], axis=1)  # (translations, kept, atoms, cells)
        moved += cell.cells * atoms[kept, :, None].astype(moved.dtype)
        return moved.reshape(len(self), -1)

    @cached_property
    def turned_waves(self) -> np.ndarray:
        """The place (p, waves) to which each operation of the parent cell takes each of this cell's waves."""
        assert self.waves is not None
        return self.waves.rotated(self.cell.parent.rotations)

    @cached_property
    def pure_translations(self) -> np.ndarray:
        """For each element, whether it is a translation other than zero that leaves the locked spin axes alone."""
        return (self.operations == 0) & (self._labels == 0) & (self._cells > 0)

    @cached_property
    def unprimed(self) -> np.ndarray:
        """The elements of a magnetic group that do not reverse time."""
        return np.flatnonzero(np.linalg.det(self.spins) > 0)

    @cached_property
    def _places(self) -> np.ndarray:
        """The element for each parent operation, spin matrix and primitive cell, or -1."""
        shape = (len(self.cell.parent.rotations), len(self.parent_group.spin_table[0]), self.cell.cells)
        places = np.full(shape, -1, dtype=np.int16)
        places[self.operations, self._labels, self._cells] = np.arange(len(self))
        return places

    @cached_property
    def _rotated_cells(self) -> np.ndarray:
        """The cell (p, order) of the product of each parent operation with each element."""
        parent = self.cell.parent
        offsets = parent.products[1][:, self.operations]
        return cell_index(self.cell.form, self.shifts @ parent.rotations.transpose(0, 2, 1) + offsets)

    def find(self, operations: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """The elements (k,) that are operations (k,) of the parent group followed by lattice translations (k, 3)."""
        group = self.parent_group
        cells = cell_index(self.cell.form, group.shifts[operations] + shifts)
        return self._places[group.operations[operations], group.spin_table[1][operations], cells].astype(int)

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The elements (len(left), len(right)) that are the products, or -1 where one is not in the group.

        {O‖g|T} {O'‖g'|T'} = {O O'‖g g'|T + R T' + t(g, g')}, where t is the offset in `ParentCell.products`.
        """
        first = self.operations[left]
        spins = cells = np.zeros((), dtype=int)
        operations = self.cell.parent.products[0].take(first, 0).take(self.operations[right], 1)
        if len(self.free_axes) < 3:
            spins = self.parent_group.spin_table[2].take(self._labels[left], 0).take(self._labels[right], 1)
        if self.cell.cells > 1:
            cells = self._addition[self._cells[left, None], self._rotated_cells.take(right, 1).take(first, 0)]
        return self._places[operations, spins, cells]

    def cayley_table(self) -> CayleyTable:
        """The multiplication table, checked for identity, closure and inverses. It is large, so it is not kept."""
        order = len(self)
        every = np.arange(order)
        if order <= _SMALL_TABLE:
            return CayleyTable(self.products(every, every).astype(np.intp))
        if not self.named:  # g (t r) = (g t) r, for the translations t and the first elements r
            step = order // self.cell.cells
            first, translations = every[:step], every[::step]
            # With g = t' r', g t = t' (r' t), and t' changes only the primitive cell of an element.
            translated = (step * self._addition[:, :, None] + first).astype(np.int16).reshape(-1, order)
            times_translation = translated.take(self.products(first, translations), axis=1).reshape(order, -1)
            table = self.products(every, first).take(times_translation, axis=0)
            return CayleyTable(table.reshape(order, order))
        table, step = np.empty((order, order), dtype=np.int16), max(1, _TABLE_BATCH // order)
        for start in range(0, order, step):
            table[start : start + step] = self.products(every[start : start + step], every)
        return CayleyTable(table)

    def as_spin_group(self) -> SpinGroup:
        """All the elements, with the continuous part that the free spin axes carry."""
        free = self.free_axes
        elements = (self.cell, self.operations, self.shifts, self.spins + free.T @ free)
        if len(free) == 2:
            return cell_group(*elements, "collinear", np.cross(*free))
        return cell_group(*elements, "full" if len(free) else "none")


def cell_group(
    cell: MagneticCell,
    operations: np.ndarray,
    shifts: np.ndarray,
    spins: np.ndarray,
    spin_only: SpinOnly = "none",
    axis: np.ndarray | None = None,
) -> SpinGroup:
    """Operations given in the parent's basis, rewritten in the shortest basis of the magnetic cell."""
    parent, inverse = cell.parent, np.linalg.inv(cell.basis)
    rotations = rounded(inverse.T @ parent.rotations[operations] @ cell.basis.T)
    translations = (parent.translations[operations] + shifts) @ inverse
    translations -= np.floor(translations + ROUNDING)
    return SpinGroup(cell.basis @ parent.lattice, rotations, translations, spins, spin_only, axis)
