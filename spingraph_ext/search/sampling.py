"""Where a continuum of members is sampled: the lines along which each site's moment is tried."""

import numpy as np

from spingraph_ext.lattice.tolerances import NEGLIGIBLE, NEGLIGIBLE_DIGITS, TINY
from spingraph_ext.search.family import FamilyArrays

RANDOM_STARTS = 4  # where each orbit turns by itself, so that every start is a solution
NEAR_SYMMETRY = 2e-3  # a sample that is this close to a more symmetric pattern counts as that pattern
_SAME_LINE = 0.995  # the cosine, 6°, from which two trial directions of a site count as one


def trial_lines(
    projectors: np.ndarray, directions: np.ndarray, local_axes: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors (sites, m, 3) that each site allows, and how many (sites,) of the first are distinct.

    The `directions` (m, 3), and each site's `local_axes` (sites, 3, 3), are projected onto what the site allows
    (sites, 3, 3). Those that lose least come first, so an axis that is allowed as it is outlasts the projections that
    fall near it.
    """
    projected = directions @ projectors
    if local_axes is not None:
        projected = np.hstack([projected, local_axes @ projectors])
    norms = np.sqrt(np.einsum("smi,smi->sm", projected, projected))
    each_site = np.arange(len(projectors))[:, None]
    longest_first = np.argsort(-norms.round(NEGLIGIBLE_DIGITS), axis=1, kind="stable")
    lines = (projected / (norms[:, :, None] + TINY))[each_site, longest_first]
    # The first line that is near a line is that line itself, unless an earlier one is.
    first_near = (np.abs(lines @ lines.transpose(0, 2, 1)) > _SAME_LINE).argmax(2)
    is_useless = (first_near < np.arange(lines.shape[1])) | (norms[each_site, longest_first] < NEGLIGIBLE)
    return lines[each_site, np.argsort(is_useless, axis=1, kind="stable")], (~is_useless).sum(1)


def random_source(family: FamilyArrays, dimension: int, seed: int) -> np.random.Generator:
    """For the samples of one family, so that they do not depend on which others were sampled before."""
    return np.random.default_rng([seed, dimension, len(family.subgroup.members)])


def free_turns(irreps: tuple[np.ndarray, ...]) -> int:
    """The dimension of the spin rotations that keep a family: they mix copies of one irrep, or turn a complex one."""
    copies = max((sum(other is irrep for other in irreps) for irrep in irreps), default=0)
    planes = sum(irrep.shape[1] == 2 and np.linalg.det(irrep).min() > 0 for irrep in irreps)
    return int(copies * (copies - 1) // 2 + planes)
