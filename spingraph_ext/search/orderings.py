"""The up/down orderings of a small cell, all at once.

With few sites there are fewer sign patterns to test than subgroups and graphs to go through. Each pattern's family
then follows from its stabiliser. Tests check that this gives the same orderings as the search by families.
"""

import numpy as np

from spingraph_ext.groups.compatible import CompatibleGroup, normalised
from spingraph_ext.groups.isotropy import Isotropy
from spingraph_ext.search.constraints import Constraints
from spingraph_ext.search.family import FamilyArrays
from spingraph_ext.search.members import first_of_each_class
from spingraph_ext.vocabulary import SpinOrder

MOST_SITES = 12


def applies(group: CompatibleGroup, constraints: Constraints) -> bool:
    """Whether the structures wanted from this cell are just its up/down orderings, and few enough."""
    free = group.waves is None and not (group.parent_group.named or group.parent_group.magnetic)
    plain = constraints.orders == (SpinOrder.COLLINEAR,) and not constraints.zero_total
    return free and plain and bool(constraints.equal_moments) and len(group.cell) <= MOST_SITES


def orderings(group: CompatibleGroup) -> tuple[np.ndarray, list[FamilyArrays]]:
    """One pattern (b, N, 3) of each class that needs the whole cell, and its family."""
    size = len(group.cell)
    signs = 1.0 - 2 * (np.arange(2 ** (size - 1))[:, None] >> np.arange(size)[::-1] & 1)
    patterns = np.zeros((*signs.shape, 3))
    patterns[:, :, 2] = signs
    prints = group.fingerprints(normalised(patterns))
    rows = first_of_each_class(prints)
    keeps, flips = np.abs(prints[rows] - prints[rows, :1]) < 1e-8, signs[rows][:, group.permutations[:, 0]]
    whole = ~(keeps & group.pure_translations & (flips > 0)).any(1)
    known: dict[bytes, FamilyArrays] = {}
    families = []
    for character in keeps[whole] * flips[whole] + 0.0:
        if (key := character.tobytes()) not in known:
            members = np.flatnonzero(character)
            every, dimension = np.arange(len(members)), round(character @ group.site_characters / len(members))
            known[key] = FamilyArrays(
                Isotropy(group, members, every, dimension, (character[members, None, None],), every)
            )
        families.append(known[key])
    return patterns[rows[whole]], families
