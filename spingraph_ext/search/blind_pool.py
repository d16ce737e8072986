"""The pool of a crystal whose propagation vector is not known: a few families at each likely q."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from spingraph_ext.groups.compatible import CompatibleGroup
from spingraph_ext.groups.parent_group import ParentGroup
from spingraph_ext.lattice.tolerances import ROUNDING_DIGITS
from spingraph_ext.search.constraints import Constraints
from spingraph_ext.search.family import FamilyArrays
from spingraph_ext.search.family_list import families_of
from spingraph_ext.search.large_members import MOST_PIECES
from spingraph_ext.search.members import MemberSearch
from spingraph_ext.search.orient import orientations
from spingraph_ext.search.ranking.batch import Batch
from spingraph_ext.search.ranking.cost import family_cost
from spingraph_ext.search.ranking.features import Surroundings
from spingraph_ext.search.ranking.picking import OpenChances, Picker
from spingraph_ext.search.ranking.scoring import ScoredBatch, Scorer
from spingraph_ext.search.ranking.wave_vectors import Trial, trials
from spingraph_ext.search.request import Request
from spingraph_ext.vocabulary import SpinOrder

MOST_SITES = MOST_PIECES  # in the parent; a larger cell has no families that could be sampled this way
_SAMPLES = 32  # of one continuum
_ORIENTED = 30  # patterns of exchange that are turned along the crystal's axes
_FULLY_ORIENTED, _FEW_ORIENTATIONS = 12, 10  # past the first of them, only the most symmetric orientations are kept
_FULL_LENGTH = 1e-6  # how closely a moment must have its wanted length


class BlindPool:
    """The candidates of a request that has no cell and an unnamed parent."""

    def __init__(self, request: Request, constraints: Constraints) -> None:
        self.request, self.constraints = request, constraints
        self._surroundings = Surroundings(request.parent, request.sites)
        self._trials = [
            trial for trial in trials(request.parent, len(request.sites)) if trial.cells <= (request.max_size or np.inf)
        ]

    def batches(self, scorer: Scorer) -> list[Batch]:
        """The candidates to be scored.

        Under magnetic space groups they are the likeliest patterns of exchange, turned along the crystal's axes, and
        the noncollinear magnetic families, in which the axes of each site can set the angles.
        """
        by_exchange = [scorer.thinned(batch) for batch in self.spin_batches]
        if not self.request.magnetic:
            return by_exchange
        oriented = self._oriented(scorer.scored(by_exchange, magnetic=False), scorer)
        return oriented + [scorer.thinned(batch) for batch in self.magnetic_batches]

    @cached_property
    def spin_batches(self) -> list[Batch]:
        return self._members_of(ParentGroup.isotropic(self.request.parent), self._trials)

    @cached_property
    def magnetic_batches(self) -> list[Batch]:
        return self._members_of(self.request.groups[0], [trial for trial in self._trials if trial.of_order_two])

    def _members_of(self, parent_group: ParentGroup, some: Sequence[Trial]) -> list[Batch]:
        batches = []
        for trial in some:
            orders = [order for order in self.request.orders if trial.noncollinear or order is SpinOrder.COLLINEAR]
            request = replace(
                self.request, groups=(parent_group,), waves=trial.waves, orders=tuple(orders), require_all_q=True
            )
            group = CompatibleGroup(parent_group, request.cell(trial.waves.lattice), trial.waves)
            found = []
            for family in _most_symmetric(request, group, trial):
                patterns, isolated = _members(MemberSearch(family, self.constraints), self._surroundings)
                samples = 0.0 if isolated else math.log2(max(1, len(patterns)))
                found += [(pattern, samples, family.subgroup.spins) for pattern in patterns]
            if found:
                members, sampled, spins = zip(*found, strict=True)
                batches.append(Batch(group.cell, np.array(members), np.array(sampled), spins))
        return batches

    def _oriented(self, scored: list[ScoredBatch], scorer: Scorer) -> list[Batch]:
        parts = [
            OpenChances(one.batch, one.chances, scorer.whole_group(one.batch.cell, False), self.constraints.lengths)
            for one in scored
        ]
        picker, around = Picker(parts), self._surroundings
        turned: dict[Batch, list[tuple[np.ndarray, float]]] = defaultdict(list)
        for place, (part, row) in enumerate(islice(iter(picker.best, None), _ORIENTED)):
            batch, pattern = part.batch, part.batch.patterns[row]
            picker.take(batch.cell, pattern)
            group = scorer.whole_group(batch.cell, magnetic=True)
            found = orientations(pattern, batch.spins[row], group, around.directions, around.frames).patterns
            most = None if place < _FULLY_ORIENTED else _FEW_ORIENTATIONS
            turned[batch] += [(one, batch.samples[row]) for one in found[:most]]
        return [
            Batch(batch.cell, np.array([one for one, _ in found]), np.array([samples for _, samples in found]))
            for batch, found in turned.items()
        ]


def _most_symmetric(request: Request, group: CompatibleGroup, trial: Trial) -> list[FamilyArrays]:
    """The trial's share of the families, by index and dimension. Those that tie with the last one come too."""
    costs = {family: round(family_cost(request, family), ROUNDING_DIGITS) for family in families_of(request, group)}
    chosen = []
    for collinear, count in ((True, 0 if group.magnetic else trial.collinear), (False, trial.noncollinear)):
        fitting = _fitting(request, sorted(costs, key=costs.__getitem__), collinear)
        first = list(islice(fitting, count))
        chosen += first + [tie for tie in islice(fitting, count) if costs[tie] == costs[first[-1]]]
    return chosen


def _fitting(request: Request, families: list[FamilyArrays], collinear: bool) -> Iterator[FamilyArrays]:
    for family in families:
        if (family.order is SpinOrder.COLLINEAR) == collinear and family.order in request.orders:
            has_moment = np.abs(family.generic).max(1) > _FULL_LENGTH
            whole_orbits = np.isin((family.cell.orbit_means @ has_moment).round(ROUNDING_DIGITS), (0, 1)).all()
            if whole_orbits:
                yield family


def _members(search: MemberSearch, surroundings: Surroundings) -> tuple[np.ndarray, bool]:
    """The first members (b, N, 3) whose moments have their full length or none, and whether they are isolated."""
    directions, local_axes = surroundings.sampling_axes(search.family.group)
    for members in islice(search.batches(directions, local_axes, _SAMPLES), 1):
        lengths = np.linalg.norm(members.patterns, axis=2)
        return members.patterns[(np.minimum(lengths, np.abs(lengths - 1)) < _FULL_LENGTH).all(1)], members.isolated
    return np.zeros((0, len(search.family.cell), 3)), True
