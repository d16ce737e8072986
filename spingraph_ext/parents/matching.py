"""Placements of a group that has a lattice of its own, which the crystal's must match in lengths and angles."""

import numpy as np

from spingraph_ext.lattice.integer import reducing_matrix, rounded
from spingraph_ext.lattice.tolerances import NEGLIGIBLE_DIGITS
from spingraph_ext.parents.embedding import SpaceGroup, carries_rotations
from spingraph_ext.parents.placement import Guest, Placement
from spingraph_ext.parents.polish import nearest_orthogonal

MAX_STRAIN = 0.05  # between a measured lattice and a relaxed one
MAX_OFFSET = 0.1  # Å, between the translations of two operations that count as one
_MAX_POINTS = 200_000  # of the host's lattice, among which images of the guest's vectors are sought
_MAX_IMAGES = 1000  # of one vector


def in_place(guest: Guest, host: SpaceGroup) -> Placement | None:
    """The group where it is, if it fits the host in that frame and origin."""
    matrix = _nearest_vectors(guest.g0.lattice, host).T
    placement = Placement(guest, host, matrix, np.zeros(3))
    if np.linalg.norm(placement.deformation - np.eye(3), 2) > MAX_STRAIN or not carries_rotations(
        guest.g0, host, matrix
    ):
        return None
    images = host.find(matrix @ guest.g0.rotations @ np.linalg.inv(matrix))
    gaps = (host.translations[images] - guest.g0.translations @ matrix.T) @ host.lattice
    gaps -= _nearest_vectors(gaps, host) @ host.lattice
    return placement if np.linalg.norm(gaps, axis=1).max() < MAX_OFFSET else None


def rigid_maps(guest: SpaceGroup, host: SpaceGroup) -> list[np.ndarray]:
    """The P that are rotations but for a strain under MAX_STRAIN and carry the rotations; the least turned first."""
    cell = guest.lattice[np.argsort(np.linalg.norm(guest.lattice, axis=1))]
    lengths = np.linalg.norm(cell[:2], axis=1)
    reduced = reducing_matrix(host.lattice) @ host.lattice
    reach = (lengths[1] * (1 + MAX_STRAIN) * np.linalg.norm(np.linalg.inv(reduced), axis=0)).astype(int)
    if np.prod(2.0 * reach + 1) > _MAX_POINTS:
        return []
    vectors = (np.indices(2 * reach + 1).reshape(3, -1).T - reach) @ reduced
    # The images of the two shortest vectors have their lengths, and the same scalar product.
    misfits = np.abs(np.linalg.norm(vectors, axis=1) / lengths[:, None] - 1)
    firsts, seconds = (vectors[np.argsort(row)[: min((row < MAX_STRAIN).sum(), _MAX_IMAGES)]] for row in misfits)
    i, j = np.nonzero(np.abs(firsts @ seconds.T - cell[0] @ cell[1]) < 2 * MAX_STRAIN * lengths.prod())

    # Two vectors and the handedness fix the rotation, and so the third vector.
    images = np.stack([firsts[i], seconds[j], np.cross(firsts[i], seconds[j])], axis=1)
    images[:, 2] /= np.sqrt(np.linalg.norm(images[:, 2], axis=1))[:, None]
    normal = np.cross(*cell[:2])
    turns = np.linalg.inv([*cell[:2], normal / np.sqrt(np.linalg.norm(normal))]) @ images
    rows = _nearest_vectors(guest.lattice @ turns, host)
    deformations = np.linalg.inv(guest.lattice) @ rows @ host.lattice
    strains = np.abs(np.linalg.svd(deformations, compute_uv=False) - 1).max(1)
    fitting = [k for k in np.flatnonzero(strains < MAX_STRAIN) if carries_rotations(guest, host, rows[k].T)]
    traces = np.trace(nearest_orthogonal(deformations), axis1=1, axis2=2).round(NEGLIGIBLE_DIGITS)
    fitting.sort(key=lambda k: -traces[k])
    return [rows[k].T for k in fitting]


def _nearest_vectors(vectors: np.ndarray, host: SpaceGroup) -> np.ndarray:
    """The host's lattice vectors (..., 3), as integer rows, next to Cartesian ones."""
    change = reducing_matrix(host.lattice)
    return rounded(vectors @ np.linalg.inv(change @ host.lattice)) @ change
