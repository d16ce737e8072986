"""Step 7: the maximal stabiliser K_max of a pattern of moments, under the whole symmetry of the crystal."""

from collections.abc import Callable

import numpy as np

from spingraph_ext.lattice.cell import MagneticCell
from spingraph_ext.lattice.integer import cell_index, hermite

Spatial = tuple[np.ndarray, np.ndarray, np.ndarray]  # parent operations (h,), shifts (h, 3), site images (h, N)
_BATCH = 2**18  # pairs of an operation and a site that are held at a time
_SAMPLED_SITES = 12  # a wrong operation passes a site about every other time, so few pass twelve
_TIGHTEST = 1e-5  # μB; below this only rounding is left, and halving the tolerance again cannot close a group


def smallest_cell(cell: MagneticCell, moments: np.ndarray, tolerance: float) -> tuple[MagneticCell, np.ndarray]:
    """The primitive magnetic cell of moments (N, 3), and the moments in it, averaged over their copies."""
    if cell.cells == 1:
        return cell, moments
    identity = np.zeros(cell.cells, dtype=int)
    kept = _survivors(cell, identity, cell.points, moments, lambda images, own: _close(images, own, tolerance))
    if len(kept) == 1:
        return cell, moments
    smaller = MagneticCell(cell.parent, cell.sites, hermite(np.vstack([cell.form, cell.points[kept]])))
    means = np.zeros((len(smaller), 3))
    np.add.at(means, smaller.sites_of(cell), moments * (smaller.cells / cell.cells))
    if np.linalg.norm(means[smaller.sites_of(cell)] - moments, axis=1).max() > tolerance:
        return smallest_cell(cell, moments, tolerance / 2)  # a slow drift: each step is within tolerance, their sum not
    return smaller, means


def spin_stabiliser(cell: MagneticCell, moments: np.ndarray, tolerance: float) -> Spatial:
    """The operations that map the moments to themselves after some spin rotation."""

    def passes(images: np.ndarray, own: np.ndarray) -> np.ndarray:
        return _close(images, own @ best_rotations(images, own).transpose(0, 2, 1), tolerance)

    operations = np.repeat(np.flatnonzero(cell.preserving), cell.cells)
    shifts = np.tile(cell.points, (int(cell.preserving.sum()), 1))
    kept = _survivors(cell, operations, shifts, moments, passes)
    if not is_closed(cell, operations[kept], shifts[kept], np.ones(len(kept))):
        return spin_stabiliser(cell, moments, tolerance / 2)
    return operations[kept], shifts[kept], cell.move(operations[kept], shifts[kept])


def magnetic_stabiliser(
    cell: MagneticCell, spatial: Spatial, moments: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The places of the spatial operations that keep the moments as axial vectors, and each one's sign η."""
    operations, shifts, permutations = spatial
    images = moments[permutations]
    turned = moments @ cell.parent.axial[operations].transpose(0, 2, 1)
    while True:
        plain, primed = (np.flatnonzero(_close(images, sign * turned, tolerance)) for sign in (1, -1))
        kept, signs = np.concatenate([plain, primed]), np.repeat([1.0, -1.0], [len(plain), len(primed)])
        if tolerance < _TIGHTEST or is_closed(cell, operations[kept], shifts[kept], signs):
            return kept, signs
        tolerance /= 2


def best_rotations(images: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """The orthogonal matrices (g, 3, 3) that take moments (N, 3) closest to each of the images (g, N, 3).

    The misfit Σ |S'_i - O S_i|² is least where tr(Oᵀ C) is greatest, with C = Σ S'_i S_iᵀ. For C = U D Vᵀ that is at
    O = U Vᵀ (the orthogonal Procrustes problem).
    """
    left, _, right = np.linalg.svd(images.transpose(0, 2, 1) @ moments)
    return left @ right


def is_closed(cell: MagneticCell, operations: np.ndarray, shifts: np.ndarray, signs: np.ndarray) -> bool:
    """Whether signed operations form a group. Those found within a tolerance need not.

    The operation (g, s) after (h, t) is the parent's operation g h, followed by the translation R_g t + s and by the
    lattice vector that the parent's table gives for g h. Their signs multiply.
    """
    products, offsets = cell.parent.products
    present = np.zeros((len(products), cell.cells, 2), dtype=bool)
    present[operations, cell_index(cell.form, shifts), (signs < 0).astype(int)] = True
    for first in np.array_split(np.arange(len(operations)), 1 + len(operations) ** 2 // _BATCH):
        pairs = operations[first, None], operations
        moved = shifts @ cell.parent.rotations[operations[first]].transpose(0, 2, 1) + shifts[first, None]
        cells, primed = cell_index(cell.form, moved + offsets[pairs]), signs[first, None] != signs
        if not present[products[pairs], cells, primed.astype(int)].all():
            return False
    return True


def _close(images: np.ndarray, expected: np.ndarray, tolerance: float) -> np.ndarray:
    gaps = images - expected
    return np.einsum("gni,gni->gn", gaps, gaps).max(1) <= tolerance**2


def _survivors(
    cell: MagneticCell,
    operations: np.ndarray,
    shifts: np.ndarray,
    moments: np.ndarray,
    passes: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    """The places of the operations that pass. In a large cell a few sites rule out most of them first."""
    kept = np.arange(len(operations))
    samples = [np.arange(len(cell))]
    if len(cell) * len(kept) > _BATCH:
        samples.insert(0, np.random.default_rng(0).permutation(len(cell))[:_SAMPLED_SITES])
    for sites in samples:
        batches = np.array_split(kept, 1 + len(kept) * len(sites) // _BATCH)
        images = ((rows, moments[cell.move(operations[rows], shifts[rows], only=sites)]) for rows in batches)
        kept = np.concatenate([rows[passes(moved, moments[sites])] for rows, moved in images])
    return kept
