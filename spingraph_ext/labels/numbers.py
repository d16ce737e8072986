"""Space-group and BNS numbers of lists of operations, from moyopy.

spglib gives None for many valid subgroups in tripled and centred cells, so it serves only as a cross-check in tests.
"""

from dataclasses import dataclass, field
from functools import lru_cache

import moyopy
import numpy as np

from spingraph_ext.groups.compatible import cell_group
from spingraph_ext.groups.spin_group import SpinGroup
from spingraph_ext.lattice.cell import MagneticCell
from spingraph_ext.lattice.integer import diagonalised, hermite, rounded


def space_group_number(cell: MagneticCell, operations: np.ndarray, shifts: np.ndarray) -> int:
    """The type of the space group that these spatial operations generate with the cell's translations."""
    if len(operations) == 1:
        return 1  # P1
    return _space_group_number(cell, np.asarray(operations, int).tobytes(), np.asarray(shifts, int).tobytes())


@lru_cache(maxsize=1024)
def _space_group_number(cell: MagneticCell, operation_bytes: bytes, shift_bytes: bytes) -> int:
    parent, listed = cell.parent, np.frombuffer(operation_bytes, dtype=int).tolist()
    places = dict(zip(listed, range(len(listed)), strict=True))  # one for each rotation
    if len(places) == 1:
        return 1  # P1
    if len(places) == 2 and parent.rotations[max(places)].trace() == -3:
        return 2  # P-1
    shifts, matrix = np.frombuffer(shift_bytes, dtype=int).reshape(-1, 3), cell.form
    if len(places) < len(listed):  # operation 0 is the identity, so these are translations that shrink the cell
        steps = [shift for operation, shift in zip(listed, shifts.tolist(), strict=True) if operation == 0]
        matrix = hermite(cell.form.tolist() + steps)
    operations, shifts = list(places), shifts[list(places.values())]
    # With the cell's vectors as the rows of M, a fractional column x of the parent is M⁻ᵀ x in that cell.
    inverse = np.linalg.inv(matrix)
    rotations = rounded(inverse.T @ parent.rotations[operations] @ matrix.T)
    translations = (parent.translations[operations] + shifts) @ inverse
    basis = matrix @ parent.lattice
    return moyopy.SpaceGroup(rotations.tolist(), translations.tolist(), basis=basis.tolist()).number


def magnetic_group_number(cell: MagneticCell, operations: np.ndarray, shifts: np.ndarray, primed: np.ndarray) -> str:
    """The BNS number of a group of operations (m,), shifts (m, 3) and time reversals (m,) in its primitive cell.

    Groups that differ only by their origin share one look-up, which is most of the cost of labelling a structure.
    """
    order = np.lexsort((primed, operations))
    operations, shifts, primed = operations[order], shifts[order], primed[order]
    rotations, invariants = _origin_invariants(cell, operations.tobytes())
    numbers = invariants @ (cell.parent.translations[operations] + shifts).ravel()
    key = rotations, primed.tobytes(), (rounded(numbers * len(operations)) % len(operations)).tobytes()
    return _magnetic_group_number(_MagneticGroup(key, (cell, operations, shifts, primed)))


@lru_cache(maxsize=2048)
def _origin_invariants(cell: MagneticCell, operation_bytes: bytes) -> tuple[bytes, np.ndarray]:
    """The rotations in the cell's shortest basis, and rows (r, 3m) that read invariants from the translations.

    Moving the origin by x adds (1 - R) x to each translation: A x in all, with the m matrices stacked in A (3m, 3).
    So two lists t of translations differ by an origin and by lattice vectors just when u·t agrees modulo 1 for every
    integer row u with u A = 0. These numbers are multiples of 1/m. The rows returned act on the parent's coordinates.
    """
    operations, inverse = np.frombuffer(operation_bytes, dtype=int), np.linalg.inv(cell.basis)
    rotations = rounded(inverse.T @ cell.parent.rotations[operations] @ cell.basis.T)
    left, diagonal, _ = diagonalised(tuple(map(tuple, (np.eye(3, dtype=int) - rotations).reshape(-1, 3).tolist())))
    rows = left[len(diagonal) :]
    return rotations.tobytes(), (rows.reshape(-1, 3) @ inverse.T).reshape(rows.shape)


@dataclass(frozen=True)
class _MagneticGroup:
    key: tuple[bytes, bytes, bytes]
    listed: tuple[MagneticCell, np.ndarray, np.ndarray, np.ndarray] = field(compare=False)


@lru_cache(maxsize=4096)
def _magnetic_group_number(group: _MagneticGroup) -> str:
    cell, operations, shifts, primed = group.listed
    spins = np.where(primed, -1, 1)[:, None, None] * cell.parent.axial[operations]
    return bns_number(cell_group(cell, operations, shifts, spins))


def bns_number(group: SpinGroup) -> str:
    """The BNS number of a magnetic space group that is given in its primitive cell."""
    operations = (group.rotations.tolist(), group.translations.tolist(), group.time_reversals.tolist())
    found = moyopy.MagneticSpaceGroup(*operations, basis=group.lattice.tolist())
    return moyopy.MagneticSpaceGroupType(found.uni_number).bns_number
