"""Step 7: the last check of a structure, against all of its group rather than the generators that built it."""

from collections.abc import Sequence

import numpy as np

from spingraph_ext.groups.fixed_random import normal_numbers
from spingraph_ext.groups.isotropy import Isotropy
from spingraph_ext.lattice.tolerances import ZERO_RESIDUAL
from spingraph_ext.search.constraints import Constraints
from spingraph_ext.search.family import FamilyArrays

_MOST_IMAGES = 2**14  # elements × sites, up to which every element is checked
_SAMPLED_ELEMENTS = 32


def verify(families: Sequence[FamilyArrays], patterns: np.ndarray, constraints: Constraints) -> None:
    """Raise RuntimeError, which means a fault in this package, unless the patterns (b, N, 3) meet every condition.

    Each has its own family, and the families share a compatible group.
    """
    group, subgroups = families[0].group, [family.subgroup for family in families]
    # One row for each pair of a pattern and an element of its subgroup.
    parts = {subgroup: _checked_members(subgroup) for subgroup in dict.fromkeys(subgroups)}
    elements, spins = zip(*(parts[subgroup] for subgroup in subgroups), strict=True)
    rows = np.arange(len(patterns)).repeat(list(map(len, elements)))
    sites = group.permutations[np.concatenate(elements)]
    images = patterns.reshape(-1, 3).take(sites + len(group.cell) * rows[:, None], axis=0)
    residuals = {
        "its group": images @ np.concatenate(spins) - patterns[rows],
        "its spin-only constraint": patterns @ np.array([subgroup.allowed_axes for subgroup in subgroups]) - patterns,
    }
    if group.waves is not None:
        residuals["its Fourier support"] = group.project(patterns) - patterns
    if constraints.zero_total:
        lengths = constraints.lengths[group.cell.local]
        residuals["zero total moment"] = lengths @ patterns / (len(lengths) * constraints.lengths.max())
    if constraints.equal_moments:
        residuals["equal moment lengths"] = np.linalg.norm(patterns, axis=2) - 1
    for condition, residual in residuals.items():
        if not np.abs(residual).max() <= ZERO_RESIDUAL:
            raise RuntimeError(f"A generated structure breaks {condition}. Please report this crystal as a bug.")


def _checked_members(subgroup: Isotropy) -> tuple[np.ndarray, np.ndarray]:
    """All the elements (k,) of a subgroup, or a random sample of a large one, and their spin matrices (k, 3, 3).

    The elements that keep a pattern form a group. If that is not all of K it is at most half, so a wrong pattern passes
    the sample with a chance under 2⁻³².
    """
    if len(subgroup.members) * len(subgroup.group.cell) <= _MOST_IMAGES:
        return subgroup.members, subgroup.spins
    places = normal_numbers(0, len(subgroup.members)).argsort()[:_SAMPLED_ELEMENTS]
    return subgroup.members[places], subgroup.spins[places]
