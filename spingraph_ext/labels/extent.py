"""The directions in which a crystal goes on: three for a solid, two for a layer or slab, and one for a wire."""

from functools import lru_cache

import numpy as np

from spingraph_ext.lattice.integer import reducing_matrix
from spingraph_ext.lattice.pairs import PeriodicPoints
from spingraph_ext.lattice.parent import ParentCell

_VACUUM = 8.0  # Å; an empty gap wider than this carries neither exchange nor hopping


@lru_cache(maxsize=16)
def without_vacuum(parent: ParentCell) -> tuple[np.ndarray, PeriodicPoints]:
    """A basis (3, 3), in units of the parent's lattice, and the parent's atoms repeated only where no vacuum lies.

    Atoms are moved by lattice vectors so that a slab which the cell's face cuts is in one piece.
    """
    basis = reducing_matrix(parent.lattice, parent.periodic)
    lattice, fractional = basis @ parent.lattice, parent.positions @ np.linalg.inv(basis)
    heights = 1 / np.linalg.norm(np.linalg.inv(lattice), axis=0)
    periodic = list(parent.periodic)
    for axis in np.flatnonzero(periodic):
        levels = np.sort(fractional[:, axis] % 1)
        gaps = np.diff(levels, append=levels[0] + 1)
        if gaps.max() * heights[axis] > _VACUUM:
            periodic[axis] = False
            fractional[:, axis] -= np.floor(fractional[:, axis] - levels[gaps.argmax()] - gaps.max() / 2)
    return basis, PeriodicPoints(lattice, tuple(periodic), fractional @ lattice)


@lru_cache(maxsize=16)
def keeps_or_reverses_k(parent: ParentCell) -> np.ndarray:
    """For each operation (p,), whether it takes every electron's wave vector k to k, or every k to -k.

    In a solid these are the identity and the inversion. In a layer k lies in the plane, so the layer's own mirror and
    its twofold normal join them. In a wire every operation does so.
    """
    basis, atoms = without_vacuum(parent)
    translations = basis[list(atoms.periodic)]
    images = translations @ parent.rotations.transpose(0, 2, 1)
    return np.asarray((images == translations).all((1, 2)) | (images == -translations).all((1, 2)))
