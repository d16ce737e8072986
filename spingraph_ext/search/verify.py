"""Step 7: the last check of a structure, against all of its group rather than the generators that built it."""

from collections.abc import Sequence

import numpy as np

from spingraph_ext.lattice.tolerances import ZERO_RESIDUAL
from spingraph_ext.search.constraints import Constraints
from spingraph_ext.search.family import FamilyArrays


def verify(families: Sequence[FamilyArrays], patterns: np.ndarray, constraints: Constraints) -> None:
    """Raise RuntimeError, which means a fault in this package, unless the patterns (b, N, 3) meet every condition.

    Each has its own family, and the families share a compatible group.
    """
    group, subgroups = families[0].group, [family.subgroup for family in families]
    # One row for each pair of a pattern and an element of its subgroup.
    rows = np.arange(len(patterns)).repeat([len(subgroup.members) for subgroup in subgroups])
    sites = group.permutations[np.concatenate([subgroup.members for subgroup in subgroups])]
    images = patterns.reshape(-1, 3).take(sites + len(group.cell) * rows[:, None], axis=0)
    residuals = {
        "its group": images @ np.concatenate([subgroup.spins for subgroup in subgroups]) - patterns[rows],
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
