"""Step 6: which of a family's members have exactly its symmetry, and are of a wanted order and kind."""

from dataclasses import dataclass

import numpy as np

from spingraph_ext.groups.compatible import matches_identity, normalised
from spingraph_ext.labels.kind import net_kinds
from spingraph_ext.lattice.tolerances import NEGLIGIBLE, ROUNDING_DIGITS
from spingraph_ext.search.constraints import Constraints
from spingraph_ext.search.family import FamilyArrays
from spingraph_ext.vocabulary import ALL_ORDERS

_UNUSED_AXIS = 1e-7  # a singular value of a pattern with unit norm, along a spin axis that it does not use
_BATCH_MOMENTS = 2**15  # patterns × sites that are made and ranked at once
_SMALLEST_BATCH, _LARGEST_BATCH = 16, 1024


@dataclass(frozen=True, eq=False)
class Members:
    """Inequivalent patterns with exactly the family's symmetry."""

    patterns: np.ndarray  # (b, N, 3), in units of the wanted lengths
    isolated: bool  # each is wanted; otherwise they sample a continuum, for which one stands


def batch_size(family: FamilyArrays) -> int:
    """How many members to make at once."""
    return min(max(_BATCH_MOMENTS // len(family.cell), _SMALLEST_BATCH), _LARGEST_BATCH)


def exact_members(family: FamilyArrays, constraints: Constraints, patterns: np.ndarray, gap: float) -> np.ndarray:
    """The patterns (b, N, 3) that no operation outside K brings within `gap` of themselves; one of each class."""
    if not len(patterns):
        return patterns
    fingerprints = family.group.fingerprints(normalised(patterns))
    keep = matches_identity(fingerprints, gap).sum(1) == len(family.subgroup.members)
    # A pattern that leaves one of K's free spin axes empty has a larger spin-only group. A collinear one cannot.
    free, used = family.group.free_axes, family.subgroup.free_axes_used
    if used and (used > 1 or len(free) < 3):
        extents = np.linalg.svd(patterns @ free.T, compute_uv=False)
        keep &= extents[:, used - 1] > max(gap, NEGLIGIBLE) * np.linalg.norm(patterns, axis=(1, 2))
    if len(free) < 3 and constraints.orders != ALL_ORDERS:  # with locked axes, K does not fix the order
        extents = np.linalg.svd(normalised(patterns), compute_uv=False)
        keep &= np.isin((extents > _UNUSED_AXIS).sum(1), constraints.orders)
    if family.group.named:
        keep &= family.fill_the_cell(patterns)
    patterns = patterns[keep][first_of_each_class(fingerprints[keep])]
    if len(wanted := constraints.net_kinds) < 3 and len(patterns):
        patterns = patterns[[kind in wanted for kind in net_kinds(family.cell, patterns, NEGLIGIBLE)]]
    return patterns


def first_of_each_class(fingerprints: np.ndarray) -> np.ndarray:
    """The places of the first of each set of equivalent patterns, from their fingerprints (b, order)."""
    if len(fingerprints) <= 1:
        return np.arange(len(fingerprints))
    return np.sort(np.unique(fingerprints.real.max(1).round(ROUNDING_DIGITS), return_index=True)[1])
