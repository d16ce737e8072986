"""The operations of a CIF data block that names its group but does not list it."""

from fractions import Fraction
from math import lcm

import gemmi
import moyopy
import numpy as np

from spingraph_ext.errors import SpinGraphError
from spingraph_ext.io.cif.expressions import format_linear, parse_linear
from spingraph_ext.io.cif.frames import block_lattice
from spingraph_ext.io.cif.syntax import Block
from spingraph_ext.lattice.integer import cell_points, hermite

BNS_TAGS = ("_space_group_magn.number_BNS", "_magnetic_space_group_BNS_number")


def from_symbol(block: Block) -> list[str]:
    """The `x,y,z` operations of the Hall symbol, Hermann-Mauguin symbol or number; P 1 if there is none."""
    hall = block.value("_space_group_name_Hall", "_symmetry_space_group_name_Hall")
    name = block.value("_space_group_name_H-M_alt", "_symmetry_space_group_name_H-M")
    name = name or block.value("_space_group_IT_number", "_symmetry_Int_Tables_number") or "P 1"
    if hall:
        try:
            return [operation.triplet() for operation in gemmi.symops_from_hall(hall)]
        except (RuntimeError, ValueError) as error:
            raise SpinGraphError(f"The Hall symbol {hall!r} is not known. List the operations in the file.") from error
    lattice = block_lattice(block)
    hexagonal = abs(lattice[1] @ lattice[2]) < 1e-6 and lattice[0] @ lattice[1] < -1e-6
    choice = block.value("_space_group_IT_coordinate_system_code")
    found = gemmi.find_spacegroup_by_name(name.replace("_", ""))
    if found is None:
        raise SpinGraphError(f"The space group {name!r} is not known. List the operations in the file.")
    if found.ext in ("H", "R"):
        found = gemmi.find_spacegroup_by_name(f"{found.hm}:{'H' if hexagonal else 'R'}")
    elif found.ext in ("1", "2") and ":" not in name:
        if choice not in ("1", "2"):
            raise SpinGraphError(
                f"The space group {name!r} has two origins and the file lists no operations. "
                f"Write '{found.hm}:1' or '{found.hm}:2'."
            )
        found = gemmi.find_spacegroup_by_name(f"{found.hm}:{choice}")
    return [operation.triplet() for operation in found.operations()]


def from_bns_number(block: Block) -> list[str]:
    """The `x,y,z,+1` operations of the BNS number, in the file's setting."""
    bns = block.value(*BNS_TAGS)
    uni = next((n for n in range(1, 1652) if moyopy.MagneticSpaceGroupType(n).bns_number == bns), None)
    setting = block.value(
        "_space_group_magn.transform_BNS_Pp_abc", "_magnetic_space_group.transform_to_standard_Pp_abc"
    )
    if uni is None or setting is None:
        lack = "is not a BNS number" if uni is None else "comes without _space_group_magn.transform_BNS_Pp_abc"
        raise SpinGraphError(f"The file lists no magnetic operations, and {bns!r} {lack}. List the operations.")
    basis, _, origin = setting.partition(";")
    cell, shift = parse_linear(basis, "abc")[:, :3], parse_linear(origin or "0,0,0", "abc")[:, 3]
    scale = lcm(*(Fraction(value).limit_denominator(48).denominator for value in cell.ravel()))
    if abs(np.linalg.det(cell)) < 1e-4 or scale > 48:
        raise SpinGraphError(f"The setting {setting!r} is singular or not a lattice. List the operations.")
    table = moyopy.magnetic_operations_from_uni_number(uni)
    rotations = cell.T @ np.array(table.rotations) @ np.linalg.inv(cell.T)
    translations = np.array(table.translations) @ cell + shift - rotations @ shift
    form = hermite(np.rint(scale * np.vstack([cell, np.eye(3)])))
    centring = cell_points(hermite(np.rint(scale * np.linalg.inv(form)))) @ form / scale % 1
    texts = (
        f"{format_linear(rotation, 'xyz', np.round(translation + step, 9) % 1)},{-1 if reverses else 1}"
        for rotation, translation, reverses in zip(rotations, translations, table.time_reversals, strict=True)
        for step in centring
    )
    return list(dict.fromkeys(texts))
