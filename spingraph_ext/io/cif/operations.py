"""The symmetry operations of a CIF, magnetic CIF or spinCIF data block."""

import re
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from spingraph_ext.errors import LimitError, SpinGraphError
from spingraph_ext.groups.spin_group import SpinGroup
from spingraph_ext.io.cif.expressions import parse_linear
from spingraph_ext.io.cif.frames import block_lattice, spin_frame
from spingraph_ext.io.cif.symbols import BNS_TAGS, from_bns_number, from_symbol
from spingraph_ext.io.cif.syntax import Block

MAX_OPERATIONS = 100_000
_INCOMMENSURATE = (
    "_cell_wave_vector",
    "_space_group_symop_magn_ssg",
    "_space_group_symop_ssg",
    "_space_group_magn_ssg",
    "_atom_site_moment_fourier",
)
_MAGNETIC = ("_space_group_symop_magn_operation.xyz", "_magnetic_space_group_symop_operation_xyz")
_PLAIN = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz", "_symmetry_equiv.pos_as_xyz")


def is_magnetic(block: Block) -> bool:
    """Whether the block says how its operations act on moments."""
    timed = (block.value(*_PLAIN) or "").count(",") == 3
    return timed or bool(block.column(*_MAGNETIC, *BNS_TAGS)) or block.has("_space_group_symop_spin_operation")


def block_operations(block: Block) -> SpinGroup:
    """Every operation, centring included, in the block's own cell.

    The rotations are floats, since a cell of lower symmetry than its group makes some fractional. In a plain CIF the
    spins are those of operations without time reversal. The spin-only group is left to the caller.
    """
    if block.has(*_INCOMMENSURATE) or block.value("_cell_modulation_dimension") not in (None, "0"):
        raise SpinGraphError(
            "The structure is incommensurate (it has a modulation or a superspace group), and only commensurate "
            "structures can be read. Save a commensurate approximant in a supercell."
        )
    lattice = block_lattice(block)
    if block.has("_space_group_symop_spin_operation"):
        first, second = (_spin_loop(block, name, lattice) for name in ("operation", "lattice"))
    else:
        listed = block.column(*_MAGNETIC)
        plain = block.column(*_PLAIN)
        if not listed and block.value(*BNS_TAGS) and len(plain) != 1 and (block.value(*_PLAIN) or "").count(",") != 3:
            listed = list(from_bns_number(block))
        first = _locked(lattice, *_triplets(listed or plain or from_symbol(block)))
        second = _locked(lattice, *_triplets(block.column("_space_group_symop_magn_centering.xyz") or ["x,y,z"]))
    if len(first) * len(second) > MAX_OPERATIONS:
        raise LimitError(f"The file lists over {MAX_OPERATIONS} operations. Save the structure in a smaller cell.")
    group = _products(second, first)
    _check_group(group, first, second)
    return group


def cartesian(lattice: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """The Cartesian form (..., 3, 3) of matrices that act on columns of coordinates in a basis of rows."""
    return lattice.T @ rotations @ np.linalg.inv(lattice.T)


def _triplets(texts: list) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rotations (n, 3, 3), translations (n, 3) and time-reversal signs (n,) of `x,y,z` or `x,y,z,-1`."""
    rows, signs = [], []
    for text in texts:
        parts = re.sub(r"\s", "", text or "?").split(",")
        sign = parts.pop() if len(parts) == 4 else "1"
        if sign not in ("1", "+1", "-1"):
            raise SpinGraphError(f"The operation {text!r} ends in {sign!r}. Time reversal must be +1 or -1.")
        rows.append(parse_linear(",".join(parts), "xyz"))
        signs.append(int(sign))
    return np.array(rows)[:, :, :3], np.array(rows)[:, :, 3], np.array(signs)


def _locked(lattice: np.ndarray, rotations: np.ndarray, translations: np.ndarray, signs: np.ndarray) -> SpinGroup:
    """Operations whose spins turn with the lattice, as axial vectors."""
    factors = signs * np.sign(np.linalg.det(rotations))
    return SpinGroup(lattice, rotations, translations, factors[:, None, None] * cartesian(lattice, rotations))


def _spin_loop(block: Block, name: str, lattice: np.ndarray) -> SpinGroup:
    tag = f"_space_group_symop_spin_{name}"
    spatial, spin = block.column(f"{tag}.xyzt", f"{tag}.xyz"), block.column(f"{tag}.uvw")
    if name == "lattice" and not spatial and not spin:
        spatial, spin = ["x,y,z"], ["u,v,w"]
    if not spatial or len(spatial) != len(spin):
        raise SpinGraphError(f"The loop {tag} needs both an .xyzt and a .uvw column. Add the missing one.")
    rotations, translations, _ = _triplets(spatial)  # uvw holds time reversal already, as its determinant
    spins = np.array([parse_linear(text or "?", "uvw")[:, :3] for text in spin])
    return SpinGroup(lattice, rotations, translations, cartesian(spin_frame(block, lattice), spins))


def _products(left: SpinGroup, right: SpinGroup) -> SpinGroup:
    moved = np.einsum("aij,bj->abi", left.rotations, right.translations) + left.translations[:, None]
    return replace(
        left,
        rotations=(left.rotations[:, None] @ right.rotations).reshape(-1, 3, 3),
        translations=moved.reshape(-1, 3) % 1,
        spins=(left.spins[:, None] @ right.spins).reshape(-1, 3, 3),
    )


def _check_group(group: SpinGroup, first: SpinGroup, second: SpinGroup) -> None:
    """Refuse operations that do not fit the cell, or a list with some missing, which would lose atoms."""
    for what, matrices in (("positions", cartesian(group.lattice, group.rotations)), ("spins", group.spins)):
        misfit = np.abs(matrices @ matrices.transpose(0, 2, 1) - np.eye(3)).max((1, 2))
        if misfit.max() > 0.1:
            raise SpinGraphError(
                f"Operation {misfit.argmax() % len(first) + 1} does not turn {what} rigidly in this cell. "
                "Check the cell parameters against the setting of the operations."
            )

    def points(operations: SpinGroup) -> np.ndarray:
        phases = 2 * np.pi * operations.translations
        return np.hstack([operations.rotations.reshape(-1, 9), np.cos(phases), np.sin(phases)])

    tree = KDTree(points(group))
    for part in (first, second):
        some = slice(None, None, len(part) // 96 + 1)  # a long list is sampled
        sample = SpinGroup(part.lattice, part.rotations[some], part.translations[some], part.spins[some])
        if np.isinf(tree.query(points(_products(sample, part)), distance_upper_bound=0.05)[0]).any():
            raise SpinGraphError(
                f"The {len(group)} symmetry operations do not form a group: a product of two is not among them. "
                "Check the list for a missing or mistyped line."
            )
