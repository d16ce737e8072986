"""The up/down orderings of a small cell, all at once.

With few sites there are fewer sign patterns to test than subgroups and graphs to go through. Each pattern's family
then follows from its stabiliser. Tests check that this gives the same orderings as the search by families.
"""

from dataclasses import dataclass

import numpy as np

from spingraph_ext.groups.compatible import CompatibleGroup
from spingraph_ext.groups.isotropy import Isotropy
from spingraph_ext.labels.exact import exact_symmetries
from spingraph_ext.lattice.integer import rounded
from spingraph_ext.search.constraints import Constraints
from spingraph_ext.search.family import FamilyArrays
from spingraph_ext.search.ranking.cost import family_features
from spingraph_ext.search.ranking.features import Features
from spingraph_ext.search.request import Request
from spingraph_ext.search.signs import all_signs
from spingraph_ext.vocabulary import KINDS, SpinOrder

MOST_SITES = 12


def applies(group: CompatibleGroup, constraints: Constraints) -> bool:
    """Whether the structures wanted from this cell are just its up/down orderings, and few enough."""
    free = group.waves is None and not (group.named or group.magnetic)
    plain = constraints.orders == (SpinOrder.COLLINEAR,) and not constraints.zero_total
    return free and plain and bool(constraints.equal_moments) and len(group.cell) <= MOST_SITES


@dataclass(frozen=True, eq=False)
class Orderings:
    """One pattern of each class that needs the whole cell."""

    patterns: np.ndarray  # (b, N, 3)
    dimensions: list[int]  # of each one's own family
    features: Features  # of those families, each (b,)
    family: FamilyArrays  # of all the collinear patterns of the cell


def orderings(request: Request, group: CompatibleGroup, kinds: tuple[str, ...]) -> Orderings | None:
    """Those of the wanted kinds, or None if there are none."""
    size, signs = len(group.cell), all_signs(len(group.cell))
    # Read as a binary number, with 1 for down and site 0 as the highest digit, a pattern gives its own row in `signs`.
    # `images` (patterns, order) holds the number of each image, or of its reverse if that is smaller. A class is
    # represented by its smallest number. Floats hold these numbers exactly, and are quicker to multiply.
    images = (signs < 0) @ 2.0 ** (size - 1 - group.permutations.T)
    images = np.minimum(images, 2**size - 1 - images)
    rows = np.flatnonzero(images.min(1) == images[:, 0])
    # An element that keeps a pattern multiplies it by ±1, the sign at the image of site 0. That is K's irrep.
    characters = (images[rows] == rows[:, None]) * signs[rows][:, group.permutations[:, 0]]  # zero outside K
    patterns = signs[rows, :, None] * (0, 0, 1) + 0.0
    keep = ~((characters > 0) & group.pure_translations).any(1)
    if kinds != KINDS and keep.any():
        keep[keep] = [symmetry.kind in kinds for symmetry in exact_symmetries(group, patterns[keep])]
    if not keep.any():
        return None
    characters, orders = characters[keep], np.count_nonzero(characters[keep], axis=1)
    dimensions = rounded(characters @ group.site_characters / orders).tolist()
    # The features of a family depend on its order and dimension alone.
    keys = list(zip(orders.tolist(), dimensions, strict=True))
    examples = dict(zip(keys, characters, strict=True))
    known = {key: family_features(request, _family(group, character, key[1])) for key, character in examples.items()}
    features: Features = {name: np.array([known[key][name] for key in keys]) for name in known[keys[0]]}
    return Orderings(patterns[keep], dimensions, features, _family(group, np.ones(1), size))


def _family(group: CompatibleGroup, character: np.ndarray, dimension: int) -> FamilyArrays:
    """That of the subgroup with a character of ±1 on some of the first elements, and 0 on the others."""
    members = character.nonzero()[0]
    every, irrep = np.arange(len(members)), character[members].reshape(-1, 1, 1)
    return FamilyArrays(Isotropy(group, members, every, dimension, (irrep,), every))
