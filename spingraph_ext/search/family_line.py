"""The families of one cell, waiting for their turn in the queue of candidates.

Where orbits turn freely, the next few families are sampled together with the one whose turn it is, as that costs
little more. What a family gives does not depend on which others were sampled with it.
"""

from collections import deque
from itertools import islice

from spingraph_ext.groups.compatible import CompatibleGroup
from spingraph_ext.lattice.tolerances import ROUNDING_DIGITS
from spingraph_ext.search.constraints import Constraints
from spingraph_ext.search.costs import CostedMembers, Costs
from spingraph_ext.search.exact import Members, batch_size
from spingraph_ext.search.family import FamilyArrays
from spingraph_ext.search.free_orbits import FreeOrbits
from spingraph_ext.search.ranking.cost import crowding
from spingraph_ext.vocabulary import ALL_ORDERS, KINDS

_FEWEST_AHEAD = 6  # families; later, as many as have had their turn
_MOST_MOMENTS = 2**14  # samples × sites, in all the families that are sampled together
_MOST_IMAGES = 2**17  # elements × sites, likewise


class FamilyLine:
    """One group's families, in the order of the lower bounds on their costs."""

    def __init__(self, families: list[FamilyArrays], constraints: Constraints, costs: Costs) -> None:
        self.group, self._constraints, self._costs = families[0].group, constraints, costs
        bounds = [round(bound, ROUNDING_DIGITS) for bound in costs.of_families(families)]
        order = sorted(range(len(families)), key=bounds.__getitem__)
        self._families, self._bounds = deque(families[row] for row in order), [bounds[row] for row in order]
        self._can_sample_ahead = _only_lengths_count(self.group, constraints) and _has_free_orbits(self.group)
        self._sampled: dict[tuple[FamilyArrays, int], CostedMembers | None] = {}

    def __len__(self) -> int:
        return len(self._families)

    @property
    def _place(self) -> int:
        return len(self._bounds) - len(self._families)

    @property
    def bound(self) -> float:
        """The cost at which the next family has its turn."""
        return self._bounds[self._place] + crowding(self._place)

    def pop(self) -> FamilyArrays:
        return self._families.popleft()

    def all_members(self, family: FamilyArrays, samples: int) -> CostedMembers | None:
        """What `MemberSearch` gives, in its only batch, for the family whose turn it is. None if it has to be asked."""
        if not self._can_sample_ahead:
            return None
        if (family, samples) not in self._sampled:
            self._sample(family, samples)
        return self._sampled.pop((family, samples))

    def _sample(self, first: FamilyArrays, samples: int) -> None:
        sites = len(self.group.cell)
        most = min(_MOST_MOMENTS // samples, _MOST_IMAGES // len(first.subgroup.members)) // sites
        families = [first, *islice(self._families, min(most, max(_FEWEST_AHEAD, self._place)))]
        axes = self._costs.surroundings.sampling_axes(self.group)
        found = zip(families, FreeOrbits(families, self._constraints.seed).members(*axes, samples), strict=True)
        whole = {family: members for family, members in found if members and self._is_all(family, members)}
        self._sampled = {(family, samples): None for family in families}
        if whole:
            for family, costed in zip(whole, self._costs.of_members(list(whole), list(whole.values())), strict=True):
                self._sampled[family, samples] = costed

    def _is_all(self, family: FamilyArrays, members: Members) -> bool:
        """Whether there is no further batch of sign patterns, and no need to try free lengths."""
        return len(members.patterns) > 0 and (not members.isolated or 2 ** (family.dimension - 1) <= batch_size(family))


def _only_lengths_count(group: CompatibleGroup, constraints: Constraints) -> bool:
    """Whether members are wanted with equal lengths, and need meet no other condition."""
    any_order = constraints.orders == ALL_ORDERS or not group.magnetic
    plain = constraints.kinds == KINDS and not constraints.zero_total
    return any_order and plain and constraints.equal_moments is not False and not group.named


def _has_free_orbits(group: CompatibleGroup) -> bool:
    """Whether Q ties no orbits together: it holds every wave of the cell, or is one wave of order two."""
    return group.waves is None or len(group.waves) in (1, group.cell.cells)
