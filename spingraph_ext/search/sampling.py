"""What is the same wherever a continuum of members is sampled."""

from functools import lru_cache

import numpy as np

from spingraph_ext.search.family import FamilyArrays

RANDOM_STARTS = 4  # where each orbit turns by itself, so that every start is a solution
NEAR_SYMMETRY = 2e-3  # a sample that is this close to a more symmetric pattern counts as that pattern


def random_source(family: FamilyArrays, dimension: int, seed: int) -> np.random.Generator:
    """For the samples of one family, so that they do not depend on which others were sampled before."""
    return np.random.Generator(np.random.PCG64(_seeds(seed, dimension, len(family.subgroup.members))))


@lru_cache(maxsize=1024)
def _seeds(*numbers: int) -> np.random.SeedSequence:
    """Mixing the numbers takes longer than a small family's search, and many families have the same."""
    return np.random.SeedSequence(numbers)
