"""The candidates that the prior chooses among.

The prior's weights can be negative, so it gives no bound by which to open families lazily. It orders a pool instead:
the first candidates by the cheap cost of cost.py. The pool never depends on the limit, so a shorter list is a prefix.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spingraph_ext.search.candidates import Candidate
from spingraph_ext.search.equivalence import Equivalence
from spingraph_ext.search.ranking.batch import Batch
from spingraph_ext.search.ranking.cost import LAST

POOL_SIZE = 200  # for one request, under spin space groups
_WITH_DIRECTIONS = 2  # how many times more under magnetic space groups, where each pattern has several orientations
_MOST_MOMENTS = 20_000  # candidates × sites, so that a large cell gets a small pool


@dataclass(frozen=True, eq=False)
class Pool:
    """The first candidates of a request."""

    places: dict[Batch, list[Candidate]]  # the distinct ones, by magnetic cell
    others: list[Candidate]  # what else was taken from the queue on the way
    ferromagnets: list[Candidate]  # the one that the queue puts first, if it does

    @property
    def batches(self) -> list[Batch]:
        return list(self.places)

    @cached_property
    def candidates(self) -> list[Candidate]:
        """The distinct ones, in the order of the batches' rows."""
        return [candidate for same_cell in self.places.values() for candidate in same_cell]


def draw(source: Iterator[tuple[float, Candidate]], classes: Equivalence) -> Pool:
    """Take a pool from a queue of (cost, candidate). It ends before those that are to come last."""
    size = POOL_SIZE * (_WITH_DIRECTIONS if classes.group.magnetic else 1)
    by_cell: dict[bytes, list[Candidate]] = defaultdict(list)
    others, ferromagnets, moments = [], [], 0
    for cost, candidate in source:
        cell = candidate.family.cell
        classes.adopt(candidate.family.group)
        if cost < 0:
            ferromagnets.append(candidate)
        if cost < LAST and classes.is_new(cell, candidate.pattern):
            by_cell[cell.form.tobytes()].append(candidate)
            size, moments = size - 1, moments + len(cell)
        else:
            others.append(candidate)
        if not size or moments > _MOST_MOMENTS or cost >= LAST:
            break
    return Pool({_batch(same_cell): same_cell for same_cell in by_cell.values()}, others, ferromagnets)


def _batch(candidates: list[Candidate]) -> Batch:
    samples = np.array([one.features.get("sampled", 0.0) for one in candidates], dtype=float)
    return Batch(candidates[0].family.cell, np.array([one.pattern for one in candidates]), samples)
