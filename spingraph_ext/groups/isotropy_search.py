"""Step 3: the subgroups K that are the exact symmetry of a pattern which needs the whole magnetic cell.

With locked spins, K is a stabiliser in the compatible group. With free spin axes, its spatial part H is the stabiliser
of the pattern's scalar products S_i·S_j, and H acts on the spins by a sum of real irreps from its action on the sites.
"""

from collections.abc import Collection, Iterable, Iterator
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from spingraph_ext.groups.compatible import CompatibleGroup
from spingraph_ext.groups.fixed_random import normal_numbers
from spingraph_ext.groups.irreps import SMALL_ORDER, Irreps, action_irreps, group_irreps
from spingraph_ext.groups.isotropy import Isotropy
from spingraph_ext.groups.subgroups import Subgroup, stabilisers
from spingraph_ext.lattice.tolerances import ROUNDING, SAME_FINGERPRINT, SAME_TRACE
from spingraph_ext.vocabulary import ALL_ORDERS, SpinOrder

_HALF = 0.5  # sums of characters over a subgroup are whole numbers

IrrepSum = tuple[int, ...]  # places in a list of irreps, with repeats


def isotropy_subgroups(
    group: CompatibleGroup, orders: Collection[SpinOrder] = ALL_ORDERS, fewest_pairs: int = 1
) -> list[Isotropy]:
    """One for each conjugacy class, of those whose generic pattern holds at least `fewest_pairs` of the pairs ±q.

    With no locked axis, only those whose patterns have one of the `orders`.
    """
    return _Search(group, orders, fewest_pairs).run()


class _Search:
    """Works in the quotient by the elements that act trivially on the moments, and lifts what it finds."""

    def __init__(self, group: CompatibleGroup, orders: Collection[SpinOrder], fewest_pairs: int) -> None:
        self.group, self.free_count, self.fewest_pairs = group, len(group.free_axes), fewest_pairs
        self.sum_dimensions = orders if self.free_count == 3 else range(self.free_count + 1)
        # The function f of `subgroups`, for the action on the locked axes and for that on one number at each site.
        locked = group.locked_fingerprints(group.random_pattern[None])[0]
        scalar = group.read_on_sites(group.random_pattern @ group.free_axes[0]) if self.free_count else 0 * locked
        both = locked + scalar
        trivial = (np.abs(both - both[0]) < ROUNDING * np.abs(both).max()).nonzero()[0]
        self.table, self.leaders, self.coset_of = group.cayley_table().quotient(trivial)
        self.locked, self.scalar = locked[self.leaders], scalar[self.leaders]
        self.site_characters = group.site_characters[self.leaders]
        self.is_translation = np.bincount(self.coset_of, group.pure_translations) > 0
        self.found: list[Isotropy] = []

    @cached_property
    def characters(self) -> np.ndarray:
        return self.group.characters[self.leaders]

    def run(self) -> list[Isotropy]:
        if self.free_count:
            # Up to a rotation of the free axes, a pattern is its matrix of scalar products: the squared action.
            stabilisers(self.table, self.locked + self.scalar**2, visit=self._add_spin_parts)
        else:  # a pattern that a pure translation keeps belongs to a smaller cell
            characters = np.where(self.is_translation, -np.inf, self.characters)
            stabilisers(self.table, self.locked, characters=characters, visit=self._add)
        return self.found

    def _lift(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A subgroup of the quotient as `members`, `generators` and `rows` of an `Isotropy`."""
        places, rows = np.array(self.table.generators(members), dtype=int), self.table.elements[: len(members)]
        if len(self.table) == len(self.group):
            return members, places, rows
        row_of = np.full(len(self.table), -1)
        row_of[members] = rows
        row_of = row_of[self.coset_of]
        lifted = (row_of >= 0).nonzero()[0]
        return lifted, lifted.searchsorted(self.leaders[members[places]]), row_of[lifted]

    def _locked_dimension(self, members: np.ndarray) -> int:
        """The dimension that a subgroup fixes on the locked axes: the mean of its characters."""
        return round(self.characters[members].sum() / len(members))

    def _locked_pairs(self, members: np.ndarray) -> np.ndarray:
        """Whether a subgroup fixes a pattern on the locked axes at each pair ±q."""
        elements = self.leaders[members]
        return np.asarray(self.group.spins[elements].trace(0, 1, 2) @ self.group.pair_characters[elements] > _HALF)

    def _add(self, subgroup: Subgroup) -> bool:
        if self.fewest_pairs > 1 and np.count_nonzero(self._locked_pairs(subgroup.members)) < self.fewest_pairs:
            return False
        members, generators, _ = self._lift(subgroup.members)
        self.found.append(Isotropy(self.group, members, generators, self._locked_dimension(subgroup.members)))
        return True

    def _add_spin_parts(self, subgroup: Subgroup) -> bool:
        """Record each sum of irreps of H that, with H, is the exact symmetry of a pattern in this cell.

        A pattern obeys S_h(i) = D(h) S_i for an irrep D just when its components span a copy of D in the action on the
        sites. That action leaves such a pattern ⟨χ_D, χ_sites⟩ free real coefficients: one for each copy of a real
        irrep, and two for each copy of a complex pair.

        Returns False when no sum needs the whole cell and holds enough of Q. Then none does for a larger H, whose sums
        restrict to these.
        """
        members = subgroup.members
        within = self.group.narrow_basis
        if len(members) > max(SMALL_ORDER, len(self.group.cell) if within is None else within.shape[1]):
            irreps = action_irreps(self.group.permutations[self.leaders[members]], within)  # the smaller matrices
        else:
            irreps = group_irreps(self.table.restricted(members))
        overlaps = irreps.characters @ self.site_characters[members]
        coefficients = [round(overlap / len(members)) for overlap in overlaps.tolist()]
        sums = self._needing_whole_cell(_sums(irreps.dimensions, coefficients, self.sum_dimensions), members, irreps)
        if sums and self.fewest_pairs > 1:
            sums = self._holding_enough_pairs(sums, members, irreps)
        if not sums:
            return False

        locked_dimension = self._locked_dimension(members) if self.free_count < 3 else 0
        sums = self._exact([parts for parts in sums if parts or locked_dimension], members, irreps)
        if sums:
            lifted, generators, rows = self._lift(members)
            for parts in self._distinct(sums, subgroup, irreps.characters):
                dimension = locked_dimension + sum([coefficients[part] for part in parts])
                matrices = tuple([irreps.matrices[part] for part in parts])
                self.found.append(Isotropy(self.group, lifted, generators, dimension, matrices, rows))
        return True

    def _needing_whole_cell(self, sums: Iterator[IrrepSum], members: np.ndarray, irreps: Irreps) -> list[IrrepSum]:
        """The sums in which every translation of H turns some spin. The others belong to a smaller cell."""
        translations = self.is_translation[members].nonzero()[0]
        if not len(translations):
            return list(sums)
        ignored = irreps.characters[:, translations] > irreps.characters[:, :1] - SAME_TRACE  # (irreps, translations)
        return _sharing_at_most(0, sums, ignored)

    def _holding_enough_pairs(self, sums: list[IrrepSum], members: np.ndarray, irreps: Irreps) -> list[IrrepSum]:
        """A sum holds the pairs ±q at which one of its irreps, or the locked part, has a pattern."""
        open_pairs = ~self._locked_pairs(members)
        lacks = irreps.characters @ self.group.pair_characters[self.leaders[members]] < _HALF  # (irreps, pairs)
        return _sharing_at_most(len(open_pairs) - self.fewest_pairs, sums, lacks[:, open_pairs])

    def _exact(self, sums: list[IrrepSum], members: np.ndarray, irreps: Irreps) -> list[IrrepSum]:
        """The sums whose generic pattern has no symmetry outside H.

        From a random number r_i at each site, S = Σ_h D(h) e₁ (h r) is a generic pattern of the irrep D. Its image
        under g, read with the random site weights w, is the spin vector v(g) = Σ_h f(g h) D(h) e₁. No spin rotation
        changes v·v, so g keeps the scalar products of S just when v(g)·v(g) = v(1)·v(1). The irreps of a sum have
        independent amplitudes, so g keeps the sum's pattern when it keeps that of each irrep, and the locked part.
        """
        if not sums or len(members) == len(self.table):
            return sums
        leaders = self.table.inverse[self.table.transversal(members)]
        cosets = self.table.table[leaders[:, None], members]  # (cosets, h): each g H once, H itself first
        first_columns, irrep_starts = irreps.columns
        squares = (self.scalar[cosets] @ first_columns) ** 2  # of v(g), for all the irreps side by side
        if len(irrep_starts) < squares.shape[1]:
            squares = np.add.reduceat(squares, irrep_starts, axis=1)
        keeps = np.abs(squares[1:] - squares[0]) <= SAME_FINGERPRINT * np.abs(squares).max(0)  # (cosets - 1, irreps)
        if self.free_count < 3:
            locked = self.locked[cosets].sum(1)
            keeps = keeps[np.abs(locked[1:] - locked[0]) < ROUNDING * np.abs(self.locked).max()]
        return _sharing_at_most(0, sums, keeps.T)

    def _distinct(self, sums: list[IrrepSum], subgroup: Subgroup, characters: np.ndarray) -> Iterator[IrrepSum]:
        """One sum from each class under the normaliser of H, whose element n takes the irrep D(h) to D(n⁻¹ h n)."""
        if len(sums) == 1 or self.table.is_abelian or len(subgroup.normaliser) == len(subgroup.members):
            yield from sums
            return
        # An irrep is known by a randomly weighted sum of its characters.
        weights = normal_numbers(3, len(self.table))
        own_keys = characters @ weights[subgroup.members]  # (irreps,)
        image_keys = characters @ weights[self.table.conjugates(subgroup.members, subgroup.normaliser)]
        permutations = set(map(tuple, np.abs(image_keys.T[:, :, None] - own_keys).argmin(2).tolist()))
        if len(permutations) == 1:
            yield from sums
            return
        seen: set[IrrepSum] = set()
        for parts in sums:
            if tuple(sorted(parts)) not in seen:
                seen.update(tuple(sorted([images[part] for part in parts])) for images in permutations)
                yield parts


def _sums(dimensions: list[int], coefficients: list[int], totals: Collection[int]) -> Iterator[IrrepSum]:
    """The sums of irreps whose dimensions add up to one of `totals`, none taken more often than it occurs."""
    lines, planes, spaces = (
        [irrep for irrep, dimension in enumerate(dimensions) if dimension == size and coefficients[irrep]]
        for size in (1, 2, 3)
    )
    for total in totals:
        for parts in combinations_with_replacement(lines, total):
            # Of two or three sorted parts, only the one at place 1 can be repeated.
            if total < 2 or parts.count(parts[1]) <= coefficients[parts[1]]:
                yield parts
        if total == 2:
            yield from ((plane,) for plane in planes)
        if total == 3:
            yield from ((plane, line) for plane in planes for line in lines)
            yield from ((space,) for space in spaces)


def _sharing_at_most(count: int, sums: Iterable[IrrepSum], sets: np.ndarray) -> list[IrrepSum]:
    """The sums for which at most `count` columns of `sets` (irreps, m) are true for every part."""
    # Each row is read as one integer, with a byte for each column, so that rows are intersected by `&`.
    width, text = sets.shape[1], sets.tobytes()
    rows = [int.from_bytes(text[row * width : (row + 1) * width], "little") for row in range(len(sets))]
    every, kept = int.from_bytes(b"\x01" * width, "little"), []
    for parts in sums:
        shared = every
        for part in parts:
            shared &= rows[part]
        if shared.bit_count() <= count:
            kept.append(parts)
    return kept
