"""Step 7: the last check of a structure, against all of its group rather than the generators that built it."""

import numpy as np

from spingraph_ext.lattice.tolerances import ZERO_RESIDUAL
from spingraph_ext.search.constraints import Constraints
from spingraph_ext.search.family import FamilyArrays


def verify(family: FamilyArrays, pattern: np.ndarray, constraints: Constraints) -> None:
    """Raise RuntimeError, which means a fault in this package, unless a pattern (N, 3) meets every condition."""
    subgroup = family.subgroup
    residuals = {
        "its group": pattern[family.group.permutations[subgroup.members]] @ subgroup.spins - pattern,
        "its spin-only constraint": pattern @ subgroup.allowed_axes - pattern,
    }
    if family.waves is not None:
        residuals["its Fourier support"] = family.group.project(pattern) - pattern
    if constraints.zero_total:
        residuals["zero total moment"] = (
            constraints.lengths[family.cell.local] @ pattern / (len(pattern) * constraints.lengths.max())
        )
    if constraints.equal_moments:
        residuals["equal moment lengths"] = np.linalg.norm(pattern, axis=1) - 1
    for condition, residual in residuals.items():
        if not np.abs(residual).max() <= ZERO_RESIDUAL:
            raise RuntimeError(f"A generated structure breaks {condition}. Please report this crystal as a bug.")
