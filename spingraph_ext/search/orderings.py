"""The up/down orderings of a small cell, all at once.

With few sites there are fewer sign patterns to test than subgroups and graphs to go through. Each pattern's family
then follows from its stabiliser. Tests check that this gives the same orderings as the search by families.
"""

import numpy as np

from spingraph_ext.groups.compatible import CompatibleGroup
from spingraph_ext.groups.isotropy import Isotropy
from spingraph_ext.search.constraints import Constraints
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
    size, signs = len(group.cell), all_signs(len(group.cell))
    # A pattern is the binary number of its down spins, which is its row. Each image is reversed if site 0 is down.
    images = (signs < 0) @ 2.0 ** (size - 1 - group.permutations.T)
    images = np.minimum(images, 2**size - 1 - images)
    rows = np.flatnonzero(images.min(1) == images[:, 0])
    # An element that keeps a pattern multiplies it by ±1, the sign at the image of site 0. That is K's irrep.
    characters = (images[rows] == rows[:, None]) * signs[rows][:, group.permutations[:, 0]] + 0.0  # zero outside K
    needs_whole_cell = ~((characters > 0) & group.pure_translations).any(1)
    characters, patterns = characters[needs_whole_cell], np.zeros((needs_whole_cell.sum(), size, 3))
    patterns[:, :, 2] = signs[rows[needs_whole_cell]]
    dimensions = np.rint(characters @ group.site_characters / np.abs(characters).sum(1)).astype(int).tolist()
    known: dict[bytes, FamilyArrays] = {}
    families = []
    for character, dimension in zip(characters, dimensions, strict=True):
        if (key := character.tobytes()) not in known:
            members = character.nonzero()[0]
            every, irrep = np.arange(len(members)), character[members].reshape(-1, 1, 1)
            known[key] = FamilyArrays(Isotropy(group, members, every, dimension, (irrep,), every))
        families.append(known[key])
    return patterns, families
