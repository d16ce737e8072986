"""Space-group and BNS numbers of lists of operations, from moyopy.

spglib gives None for many valid subgroups in tripled and centred cells, so it serves only as a cross-check in tests.
"""

from functools import lru_cache

import moyopy
import numpy as np

from spingraph_ext.groups.spin_group import SpinGroup
from spingraph_ext.lattice.cell import MagneticCell
from spingraph_ext.lattice.integer import hermite, rounded


def space_group_number(cell: MagneticCell, operations: np.ndarray, shifts: np.ndarray) -> int:
    """The type of the space group that these spatial operations generate with the cell's translations."""
    return _space_group_number(cell, *(np.asarray(part, dtype=int).tobytes() for part in (operations, shifts)))


@lru_cache(maxsize=1024)
def _space_group_number(cell: MagneticCell, operation_bytes: bytes, shift_bytes: bytes) -> int:
    parent, listed = cell.parent, np.frombuffer(operation_bytes, dtype=int)
    shifts, matrix = np.frombuffer(shift_bytes, dtype=int).reshape(-1, 3), cell.form
    if (listed == 0).sum() > 1:  # operation 0 is the identity, so these are translations that shrink the cell
        matrix = hermite(cell.form.tolist() + shifts[listed == 0].tolist())
    places = list(dict(zip(listed.tolist(), range(len(listed)), strict=True)).values())  # one for each rotation
    operations, shifts = listed[places], shifts[places]
    if len(operations) == 1:
        return 1  # P1
    if len(operations) == 2 and parent.rotations[operations].trace(axis1=1, axis2=2).min() == -3:
        return 2  # P-1
    # With the cell's vectors as the rows of M, a fractional column x of the parent is M⁻ᵀ x in that cell.
    inverse = np.linalg.inv(matrix)
    rotations = rounded(inverse.T @ parent.rotations[operations] @ matrix.T)
    translations = (parent.translations[operations] + shifts) @ inverse
    basis = matrix @ parent.lattice
    return moyopy.SpaceGroup(rotations.tolist(), translations.tolist(), basis=basis.tolist()).number


def bns_number(group: SpinGroup) -> str:
    """The BNS number of a magnetic space group that is given in its primitive cell."""
    operations = (group.rotations.tolist(), group.translations.tolist(), group.time_reversals.tolist())
    found = moyopy.MagneticSpaceGroup(*operations, basis=group.lattice.tolist())
    return moyopy.MagneticSpaceGroupType(found.uni_number).bns_number
