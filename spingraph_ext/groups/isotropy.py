"""The subgroups K that are the exact symmetry of a pattern which needs the whole magnetic cell.

On the free spin axes, a spatial subgroup H carries a sum of real irreps from its action on the sites. With n free
axes, a sum of fewer than n dimensions leaves a spin-only part: the axial or the plane-reflection constraint.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from spingraph_ext.groups.compatible import CompatibleGroup, cell_group
from spingraph_ext.groups.irreps import action_irreps, group_irreps
from spingraph_ext.groups.spin_group import SpinGroup, SpinOnly
from spingraph_ext.groups.subgroups import Subgroup, stabilisers


@dataclass(frozen=True, eq=False)
class Isotropy:
    """A subgroup K of the parent, with its spin-only part."""

    group: CompatibleGroup
    members: np.ndarray  # (k,) elements of the compatible group
    generators: np.ndarray  # places in `members`; with the elements that act trivially on V_Q, they generate K
    dimension: int  # of the space that K fixes in V_Q
    irreps: tuple[np.ndarray, ...] = ()  # each (h, d, d), on the free spin axes
    rows: np.ndarray | None = None  # (k,) for each member, its row in the irreps

    @cached_property
    def rank(self) -> int:
        """How many spin axes, locked or free, can hold a moment."""
        return 3 - len(self.group.parent_group.free) + sum(irrep.shape[1] for irrep in self.irreps)

    @cached_property
    def _axes(self) -> np.ndarray:
        """The free axes, the used ones first. A collinear pattern lies along z and a coplanar one in the xy plane."""
        free = self.group.parent_group.free
        return free[[2, 0, 1]] if len(free) == 3 and self.rank == 1 else free

    @cached_property
    def allowed_axes(self) -> np.ndarray:
        """The projector (3, 3) onto the spin axes that can hold a moment."""
        unused = self._axes[len(self._axes) + self.rank - 3 :]
        return np.eye(3) - unused.T @ unused

    @cached_property
    def spins(self) -> np.ndarray:
        """The whole Cartesian spin matrix (k, 3, 3) of each member."""
        spins, start = self.group.spins[self.members], 0
        for irrep in self.irreps:
            axes = self._axes[start : (start := start + irrep.shape[1])]
            spins = spins + axes.T @ irrep[self.rows] @ axes
        return spins + self._axes[start:].T @ self._axes[start:] if start < len(self._axes) else spins

    @cached_property
    def spin_only(self) -> tuple[SpinOnly, np.ndarray | None]:
        """The kind of the spin-only part, and its axis."""
        if self.rank == 3:
            return "none", None
        if self.rank == 2:
            return "coplanar", self._axes[-1]
        return "collinear", self._axes[0] if len(self._axes) == 3 else np.cross(*self._axes)

    def conjugate(self, element: int) -> "Isotropy":
        """g K g⁻¹ for an element g of the compatible group."""
        every, one = np.arange(len(self.group)), np.array([element])
        left, right = self.group.products(one, every)[0], self.group.products(every, one)[:, 0]
        return replace(self, members=np.argsort(right)[left[self.members]])

    def spin_group(self) -> SpinGroup:
        group = self.group
        return cell_group(
            group.cell, group.operations[self.members], group.shifts[self.members], self.spins, *self.spin_only
        )


def isotropy_subgroups(group: CompatibleGroup, ranks: Collection[int] = (1, 2, 3)) -> list[Isotropy]:
    """One for each conjugacy class. With no locked axis, only those whose patterns span one of `ranks` dimensions."""
    return _Search(group, ranks).run()


class _Search:
    def __init__(self, group: CompatibleGroup, ranks: Collection[int]) -> None:
        self.group, self.free = group, len(group.parent_group.free)
        self.ranks = ranks if self.free == 3 else range(self.free + 1)
        locked = group.locked_fingerprints(group.random_pattern[None])[0]
        scalar = np.zeros_like(locked)
        if self.free:
            scalar = group.site_probes @ (group.random_pattern @ group.parent_group.free[0])
        # Operations that act trivially on the moments are divided out.
        faithful = locked + scalar
        kernel = np.flatnonzero(np.abs(faithful - faithful[0]) < 1e-9 * np.abs(faithful).max())
        self.table, self.first, self.cosets = group.cayley_table().quotient(kernel)
        self.locked, self.scalar = locked[self.first], scalar[self.first]
        self.characters, self.site_characters = group.characters[self.first], group.site_characters[self.first]
        self.translations = np.bincount(self.cosets, group.pure_translations) > 0
        self.weights = np.random.default_rng(3).normal(size=len(self.table))
        self.found: list[Isotropy] = []

    def run(self) -> list[Isotropy]:
        if self.free:
            # Up to a rotation of the free axes, a pattern is its matrix of scalar products: the squared action.
            stabilisers(self.table, self.locked + self.scalar**2, visit=self._add_spin_parts)
        else:
            stabilisers(
                self.table, self.locked, characters=self.characters, forbidden=self.translations, visit=self._add
            )
        return self.found

    def _lift(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A subgroup of the quotient as elements of the whole group, with their generators and their rows."""
        rows = np.full(len(self.table), -1)
        rows[members] = np.arange(len(members))
        rows = rows[self.cosets]
        lifted = np.flatnonzero(rows >= 0)
        generators = np.searchsorted(lifted, self.first[members[self.table.generators(members)]])
        return lifted, generators, rows[lifted]

    def _add(self, subgroup: Subgroup) -> bool:
        members, generators, _ = self._lift(subgroup.members)
        dimension = round(self.characters[subgroup.members].sum() / len(subgroup.members))
        self.found.append(Isotropy(self.group, members, generators, dimension))
        return True

    def _add_spin_parts(self, subgroup: Subgroup) -> bool:
        """Record each exact sum of irreps. False when no sum tells the translations apart, here or in a larger H."""
        members = subgroup.members
        if len(members) > max(96, len(self.group.cell)):
            irreps = action_irreps(self.group.permutations[self.first[members]])
        else:
            irreps = group_irreps(self.table.restricted(members))
        counts = np.rint(irreps.characters @ self.site_characters[members] / len(members)).astype(int).tolist()
        dimensions = irreps.dimensions
        blind = _bit_sets((irreps.characters > irreps.characters[:, :1] - 1e-7) & self.translations[members])
        every = _bit_sets(self.translations[members][None])[0]
        sums = [parts for parts in _sums(dimensions, counts, self.ranks) if not _common(blind, parts, every)]
        if not sums:
            return False

        # For each irrep, the elements outside H that preserve the scalar products of its generic pattern.
        cosets = self.table.table[:, members]
        cosets = cosets[cosets.min(1) == np.arange(len(cosets))]
        columns, starts = irreps.columns
        prints = np.add.reduceat((self.scalar[cosets] @ columns) ** 2, starts, axis=1).T
        gaps = np.abs(prints - prints[:, :1])
        extra = _bit_sets(gaps[:, 1:] <= 1e-8 * np.abs(prints).max(1, keepdims=True))
        outside, locked_dimension = (1 << len(cosets) - 1) - 1, 0
        if self.free < 3:
            locked = self.locked[cosets].sum(1)
            outside = _bit_sets(np.abs(locked[None, 1:] - locked[0]) < 1e-9 * np.abs(self.locked).max())[0]
            locked_dimension = round(self.characters[members].sum() / len(members))
        sums = [parts for parts in sums if (parts or locked_dimension) and not _common(extra, parts, outside)]
        if sums:
            lifted, generators, rows = self._lift(members)
            for parts in self._distinct(sums, subgroup, irreps.characters):
                dimension = locked_dimension + sum(counts[part] for part in parts)
                matrices = tuple(irreps.matrices[part] for part in parts)
                self.found.append(Isotropy(self.group, lifted, generators, dimension, matrices, rows))
        return True

    def _distinct(
        self, sums: list[tuple[int, ...]], subgroup: Subgroup, characters: np.ndarray
    ) -> Iterator[tuple[int, ...]]:
        """One sum from each class under the normaliser of H, which permutes the irreps."""
        if len(sums) == 1 or len(subgroup.normaliser) == len(subgroup.members):
            yield from sums
            return
        keys = characters @ self.weights[self.table.conjugates(subgroup.members, subgroup.normaliser)]
        own = characters @ self.weights[subgroup.members]
        moves = set(map(tuple, np.abs(keys.T[:, :, None] - own).argmin(2).tolist()))
        seen: set[tuple[int, ...]] = set()
        for parts in sums:
            if tuple(sorted(parts)) not in seen:
                seen.update(tuple(sorted([move[part] for part in parts])) for move in moves)
                yield parts


def _sums(dimensions: list[int], counts: list[int], ranks: Collection[int]) -> Iterator[tuple[int, ...]]:
    """The sums of irreps with a dimension in `ranks`, none taken more often than it occurs."""
    one, two, three = ([i for i, d in enumerate(dimensions) if d == size and counts[i]] for size in (1, 2, 3))
    for rank in ranks:
        for parts in combinations_with_replacement(one, rank):
            if rank < 2 or parts.count(parts[1]) <= counts[parts[1]]:  # a repeated irrep includes the middle one
                yield parts
        if rank == 2:
            yield from ((part,) for part in two)
        if rank == 3:
            yield from ((plane, axis) for plane in two for axis in one)
            yield from ((part,) for part in three)


def _bit_sets(rows: np.ndarray) -> list[int]:
    return [int.from_bytes(row.tobytes(), "little") for row in np.packbits(rows, axis=1, bitorder="little")]


def _common(sets: list[int], parts: tuple[int, ...], start: int) -> int:
    for part in parts:
        start &= sets[part]
    return start
