"""Candidate structures, cheapest first, made only as they are asked for.

One queue holds finished candidates at their cost, and unopened work (a cell, a family, a batch of sign patterns) at a
lower bound on the costs inside it. Nothing depends on how many will be taken, so a shorter list is a prefix.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import count

import numpy as np

from spingraph_ext.graph.fourier import support
from spingraph_ext.groups.compatible import CompatibleGroup
from spingraph_ext.groups.parent_group import ParentGroup
from spingraph_ext.lattice.integer import volume
from spingraph_ext.lattice.parent import ParentCell
from spingraph_ext.lattice.tolerances import ROUNDING, ROUNDING_DIGITS
from spingraph_ext.search import orderings
from spingraph_ext.search.constraints import Constraints
from spingraph_ext.search.exact import Members
from spingraph_ext.search.family import FamilyArrays
from spingraph_ext.search.family_list import FamilyClasses, crystal_group, families_of
from spingraph_ext.search.kinds import searches_by_kind
from spingraph_ext.search.large_members import LargeMemberSearch, is_large
from spingraph_ext.search.members import MemberSearch
from spingraph_ext.search.orient import orientations
from spingraph_ext.search.ranking import cost as ranking
from spingraph_ext.search.ranking.features import CellFeatures, Features, Surroundings
from spingraph_ext.search.request import Request, check_orderings
from spingraph_ext.vocabulary import ALL_ORDERS, SpinOrder

_EARLY_SAMPLES, _LATE_SAMPLES = 64, 8  # of a continuum, during the early places and after them
_ORIENTED_SAMPLES = 3  # the best of them, which are oriented


@dataclass(frozen=True, eq=False)
class Candidate:
    family: FamilyArrays
    member: np.ndarray  # (N, 3), in the family; in units of the wanted lengths
    pattern: np.ndarray  # the member, or an oriented copy of it
    free_parameters: int
    optional: bool  # not needed to stand for a family, so it competes for the early places only
    features: Features  # of its whole batch
    row: int  # in that batch


@lru_cache(maxsize=4)
def _surroundings(parent: ParentCell, sites: tuple[int, ...]) -> Surroundings:
    """Shared between the requests for one crystal."""
    return Surroundings(parent, np.array(sites))


class CandidateQueue:
    """An iterable of (cost, Candidate), repeats included. The reader ends the early places by clearing `early`."""

    def __init__(self, request: Request, constraints: Constraints, exhaustive: bool = False) -> None:
        self.request, self.constraints, self.exhaustive = request, constraints, exhaustive
        self.crystal_group = crystal_group(request)
        self.surroundings = _surroundings(request.parent, tuple(request.sites.tolist()))
        self.isotropic = ParentGroup.isotropic(request.parent) if self.crystal_group.magnetic else self.crystal_group
        self.early = True
        self._classes = FamilyClasses(request)
        self._ferromagnet_due = request.waves is None
        self._cell_features: dict[tuple[bytes, int], CellFeatures] = {}
        self._queue: list[tuple[float, bool, int, bool, Candidate | Callable[[float], None]]] = []
        self._numbers = count()
        self.push(0.0, partial(self._open_size, request.forms_by_size(), None))

    def __len__(self) -> int:
        return len(self._queue)

    def __iter__(self) -> Iterator[tuple[float, Candidate]]:
        while self._queue:
            cost, _, _, optional, item = heapq.heappop(self._queue)
            if optional and not self.early:
                continue
            if isinstance(item, Candidate):
                yield cost, item
            else:
                item(cost)

    def push(self, cost: float, item: Candidate | Callable[[float], None], optional: bool = False) -> None:
        """At equal cost, work is opened before a candidate is given."""
        key = round(cost, ROUNDING_DIGITS), isinstance(item, Candidate), next(self._numbers)
        heapq.heappush(self._queue, (*key, optional, item))

    def _is_to_be_oriented(self, group: CompatibleGroup) -> bool:
        """Whether this spin-space-group search only supplies patterns to be oriented under a magnetic parent."""
        return self.crystal_group.magnetic and not group.magnetic

    def _is_optional(self, group: CompatibleGroup) -> bool:
        """Magnetic families hold collinear or coplanar members only by chance, so with such an `order` all are kept."""
        return self._is_to_be_oriented(group) and SpinOrder.NONCOPLANAR in self.request.orders

    def _features_of(self, group: CompatibleGroup) -> CellFeatures:
        if (key := (group.cell.form.tobytes(), id(group.kept_waves))) not in self._cell_features:
            if group.parent_group is not self.crystal_group:
                group = CompatibleGroup(self.crystal_group, group.cell, group.kept_waves)
            self._cell_features[key] = CellFeatures(self.surroundings, self.constraints.lengths, group)
        return self._cell_features[key]

    def _open_size(self, sizes: Iterator[np.ndarray], forms: np.ndarray | None, _: float) -> None:
        """Queue the cells with these lattices (m, 3, 3), and then the next size."""
        request = self.request
        for group in [] if forms is None else request.compatible_groups(forms):
            groups = [group]
            if group.magnetic and not group.named and self.constraints.equal_moments is not False:
                groups.append(CompatibleGroup(self.isotropic, group.cell, group.kept_waves))
            for one in groups:
                direct = orderings.applies(one, self.constraints) and not self._is_to_be_oriented(one)
                work = self._open_orderings if direct else self._open_cell
                self.push(ranking.cell_cost(request, group), partial(work, one), self._is_optional(one))
        if (forms := next(sizes, None)) is not None:
            self.push(ranking.size_cost(request, volume(forms[0])), partial(self._open_size, sizes, forms))

    def _open_cell(self, group: CompatibleGroup, _: float) -> None:
        families = families_of(self.request, group)
        bounds = [round(ranking.family_cost(self.request, family), ROUNDING_DIGITS) for family in families]
        for place, row in enumerate(sorted(range(len(families)), key=bounds.__getitem__)):
            work = partial(self._open_family, families[row])
            self.push(bounds[row] + ranking.crowding(place), work, self._is_optional(group))

    def _open_orderings(self, group: CompatibleGroup, bound: float) -> None:
        patterns, families = orderings.orderings(group)
        wanted = {family: bool(searches_by_kind(self.request, family, self.constraints)) for family in set(families)}
        patterns, families = patterns[[wanted[one] for one in families]], [one for one in families if wanted[one]]
        if not families:
            return
        cell_features = self._features_of(group)
        shared = [ranking.family_features(self.request, family) for family in families]
        features = cell_features.angles(patterns) | cell_features.orientation(patterns)
        features |= {name: np.array([one[name] for one in shared]) for name in shared[0]}
        costs = self._costs(group, patterns, features, bound, final=True)
        for row, (family, pattern) in enumerate(zip(families, patterns, strict=True)):
            self.push(costs[row], Candidate(family, pattern, pattern, family.dimension, False, features, row))

    def _open_family(self, family: FamilyArrays, bound: float) -> None:
        if not self._can_match(family) or not (searches := searches_by_kind(self.request, family, self.constraints)):
            return
        large = is_large(family)
        if not (large or self._is_to_be_oriented(family.group) or self._classes.first_like(family) is family):
            return
        for constraints in searches:
            search = LargeMemberSearch(family, constraints) if large else MemberSearch(family, constraints)
            if self.exhaustive and not self._is_optional(family.group) and constraints.kinds != ("ferromagnet",):
                check_orderings(search.free_signs, len(family.group))
            self._open_batch(family, self._batches(search), 1, bound)

    def _batches(self, search: MemberSearch | LargeMemberSearch) -> Iterator[Members]:
        if isinstance(search, LargeMemberSearch):
            return search.batches()
        samples = _EARLY_SAMPLES if self.early else _LATE_SAMPLES
        return search.batches(*self.surroundings.sampling_axes(search.family.group), samples)

    def _can_match(self, family: FamilyArrays) -> bool:
        """Quick reasons to pass over a family without solving its graph."""
        if self.request.orders != ALL_ORDERS and family.order not in self.request.orders:
            return False
        return not (self.constraints.equal_moments and family.has_empty_sites)

    def _open_batch(self, family: FamilyArrays, batches: Iterator[Members], number: int, bound: float) -> None:
        if (members := next(batches, None)) is None:
            return
        all_optional, to_orient = self._is_optional(family.group), self._is_to_be_oriented(family.group)
        # Batch n + 1 costs log(n) more than the first, so a family with endless batches lets the others pass.
        step = math.log(number / (number - 1)) if number > 1 else 0
        self.push(bound + step, partial(self._open_batch, family, batches, number + 1), all_optional)
        if not len(patterns := members.patterns):
            return
        cell_features = self._features_of(family.group)
        features = cell_features.angles(patterns) | ranking.family_features(self.request, family)
        features["sampled"] = 0.0 if members.isolated else math.log2(len(patterns))
        if not to_orient:
            features |= cell_features.orientation(patterns)
        costs = self._costs(family.group, patterns, features, bound, final=not to_orient)
        rows = sorted(range(len(costs)), key=costs.__getitem__)
        for place, row in enumerate(rows[:_ORIENTED_SAMPLES] if to_orient and not members.isolated else rows):
            optional = all_optional or (place > 0 and not members.isolated)
            if optional and not self.early:
                break
            one = Candidate(family, patterns[row], patterns[row], family.dimension, optional, features, row)
            self.push(costs[row], partial(self._orient, one) if to_orient else one, optional)

    def _orient(self, source: Candidate, bound: float) -> None:
        """Queue the ways to lay a spin-space-group structure along the crystal's axes."""
        family, surroundings = source.family, self.surroundings
        cell_features = self._features_of(family.group)
        oriented = orientations(
            source.member, family.subgroup.spins, cell_features.group, surroundings.directions, surroundings.frames
        )
        features: Features = {
            name: np.ravel(value)[source.row % np.size(value)] for name, value in source.features.items()
        }
        features |= cell_features.orientation(oriented.patterns)
        features["index"] = np.log2(len(cell_features.group) / 2 / oriented.orders)
        for row, cost in enumerate(self._costs(family.group, oriented.patterns, features, bound, final=True)):
            optional = source.optional or not oriented.leading[row]
            pattern, dimension = oriented.patterns[row], int(oriented.dimensions[row])
            self.push(cost, Candidate(family, source.member, pattern, dimension, optional, features, row), optional)

    def _costs(
        self, group: CompatibleGroup, patterns: np.ndarray, features: Features, bound: float, final: bool
    ) -> list[float]:
        """The cost of each pattern (b, N, 3), at least `bound`. It is not `final` if they are yet to be oriented."""
        request = self.request
        costs = ranking.cost(request, features)
        if request.waves is None:
            costs = costs + ranking.cell_cost(request, group) + ranking.LAST * (features["unequal"] > 0)
        elif group.waves is not None:
            costs = costs + ranking.MISSING_WAVE * (
                support(group.cell, group.waves, patterns).sum(1) < len(request.waves)
            )
        costs = np.maximum(bound, costs)
        if self._ferromagnet_due:
            parallel = np.broadcast_to((features["net"] > 1 - ROUNDING) & (features["unequal"] == 0), costs.shape)
            if parallel.any():
                costs[np.where(parallel, costs, np.inf).argmin()] = -1
                self._ferromagnet_due = not final
        return costs.round(ROUNDING_DIGITS).tolist()
