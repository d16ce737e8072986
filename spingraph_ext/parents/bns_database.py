"""From a BNS number to the operations of the magnetic space group."""

import re
from functools import cache

import moyopy
import numpy as np

from spingraph_ext.errors import SpinGraphError
from spingraph_ext.groups.spin_group import SpinGroup
from spingraph_ext.parents.polish import invariant_lattice, polished

BNS_NUMBER = re.compile(r"[0-9]{1,6}\.[0-9]{1,6}")


def bns_operations(number: str) -> tuple[SpinGroup, np.ndarray]:
    """The group of a BNS number, and its BNS cell (3, 3) in rows, Å, with arbitrary lengths."""
    if number not in _serial_numbers():
        start = number.partition(".")[0] + "."
        near = [known for known in _serial_numbers() if known.startswith(start)]
        hint = (
            f"Those that start {start} run from {near[0]} to {near[-1]}." if near else "They run from 1.1 to 230.149."
        )
        raise SpinGraphError(f"No magnetic space group has the BNS number {number!r}. {hint}")
    operations = moyopy.magnetic_operations_from_uni_number(_serial_numbers()[number])
    rotations = np.array(operations.rotations)
    lattice = invariant_lattice(rotations)
    signs = np.where(operations.time_reversals, -1, 1) * np.sign(np.linalg.det(rotations))
    spins = signs[:, None, None] * lattice.T @ rotations @ np.linalg.inv(lattice.T)
    return polished(SpinGroup(lattice, rotations, np.array(operations.translations), spins)), lattice


@cache
def _serial_numbers() -> dict[str, int]:
    return {moyopy.MagneticSpaceGroupType(serial).bns_number: serial for serial in range(1, 1652)}
