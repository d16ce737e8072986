"""What names and shells both read from patterns (b, N, 3): where the moments point, and which sites order."""

from collections import defaultdict

import numpy as np

from spingraph_ext.lattice.cell import MagneticCell


def directions(moments: np.ndarray, tolerance: float) -> np.ndarray:
    """Unit vectors (b, N, 3), and zero where a moment is within the tolerance of none."""
    lengths = np.sqrt(np.einsum("bni,bni->bn", moments, moments))
    lengths[lengths <= tolerance] = np.inf
    return moments / lengths[:, :, None]


def has_moment(units: np.ndarray) -> np.ndarray:
    """Whether each of some unit or zero vectors (b, N, 3) is a unit vector."""
    return np.einsum("bni,bni->bn", units, units) > 0


def alignment_with_axis(units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The signs (b, n) of unit or zero moments along their main axis, and the least cosine (b,) of any with it."""
    if not units[:, :, :2].any():
        return np.sign(units[:, :, 2]), np.ones(len(units))
    along = (units @ np.linalg.eigh(units.transpose(0, 2, 1) @ units)[1][:, :, -1:])[:, :, 0]
    present = has_moment(units)
    return np.where(along < 0, -1.0, 1.0) * present, np.abs(along).min(1, initial=1, where=present)


def rows_by_sublattice(cell: MagneticCell, units: np.ndarray) -> dict[tuple[int, ...], list[int]]:
    """The rows of a batch, by the places in `cell.sites` of the orbits on which they have any moment."""
    atoms_order = has_moment(units).reshape(len(units), len(cell.sites), -1).any(2)
    if atoms_order.all():
        return {tuple(range(len(cell.sites))): list(range(len(units)))}
    orbits = cell.parent.orbits[cell.sites]
    orbits_order = np.zeros((orbits.max() + 1, len(units)), dtype=bool)
    np.logical_or.at(orbits_order, orbits, atoms_order.T)
    found = defaultdict(list)
    for row, ordering in enumerate(orbits_order[orbits].T):
        found[tuple(ordering.nonzero()[0].tolist())].append(row)
    return found
