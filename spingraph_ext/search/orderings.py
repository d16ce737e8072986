"""The up/down orderings of a small cell, all at once.

With few sites there are fewer sign patterns to test than subgroups and graphs to go through. Each pattern's family
then follows from its stabiliser. Tests check that this gives the same orderings as the search by families.
"""

import numpy as np

from spingraph_ext.groups.compatible import CompatibleGroup, matches_identity, normalised
from spingraph_ext.groups.isotropy import Isotropy
from spingraph_ext.lattice.tolerances import SAME_FINGERPRINT
from spingraph_ext.search.constraints import Constraints
from spingraph_ext.search.exact import first_of_each_class
from spingraph_ext.search.family import FamilyArrays
from spingraph_ext.search.signs import all_signs
from spingraph_ext.vocabulary import SpinOrder

MOST_SITES = 12


def applies(group: CompatibleGroup, constraints: Constraints) -> bool:
    """Whether the structures wanted from this cell are just its up/down orderings, and few enough."""
    free = group.waves is None and not (group.named or group.magnetic)
    plain = constraints.orders == (SpinOrder.COLLINEAR,) and not constraints.zero_total
    return free and plain and bool(constraints.equal_moments) and len(group.cell) <= MOST_SITES


def orderings(group: CompatibleGroup) -> tuple[np.ndarray, list[FamilyArrays]]:
    """One pattern (b, N, 3) of each class that needs the whole cell, and its family."""
    signs = all_signs(len(group.cell))
    patterns = np.zeros((*signs.shape, 3))
    patterns[:, :, 2] = signs
    fingerprints = group.fingerprints(normalised(patterns))
    rows = np.array(first_of_each_class(fingerprints))
    # An element that keeps a pattern multiplies it by ±1, the sign at the image of site 0. That is K's irrep.
    keeps = matches_identity(fingerprints[rows], SAME_FINGERPRINT)
    characters = keeps * signs[rows][:, group.permutations[:, 0]] + 0.0  # (b, order), zero outside K
    needs_whole_cell = ~((characters > 0) & group.pure_translations).any(1)
    known: dict[bytes, FamilyArrays] = {}
    families = []
    for character in characters[needs_whole_cell]:
        if (key := character.tobytes()) not in known:
            members = np.flatnonzero(character)
            every, dimension = np.arange(len(members)), round(character @ group.site_characters / len(members))
            irrep = character[members, None, None]
            known[key] = FamilyArrays(Isotropy(group, members, every, dimension, (irrep,), every))
        families.append(known[key])
    return patterns[rows[needs_whole_cell]], families
