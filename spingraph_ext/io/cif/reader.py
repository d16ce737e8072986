"""The full cell, or the group, that a CIF, magnetic CIF or spinCIF data block describes."""

import warnings
from dataclasses import replace
from fractions import Fraction
from math import lcm

import numpy as np
from pymatgen.core import Composition, Structure
from scipy.spatial import KDTree

from spingraph_ext.errors import LimitError, SpinGraphError
from spingraph_ext.groups.spin_group import SpinGroup
from spingraph_ext.io.cif.atoms import ListedAtom, has_atoms, has_moments, listed_atoms
from spingraph_ext.io.cif.frames import block_lattice, direction, spin_frame, spin_rotation
from spingraph_ext.io.cif.operations import block_operations, is_magnetic
from spingraph_ext.io.cif.syntax import Block
from spingraph_ext.lattice.integer import hermite, is_integer, rounded
from spingraph_ext.parents.polish import in_cell, nearest_orthogonal, wrapped

MAX_SITES = 200_000
SAME_SITE = 0.03  # Å; partly occupied positions further apart are a split site
ROUNDED_POSITION = 0.15  # Å; images of a whole atom this close can only be one atom with rounded coordinates
ROUNDED_MOMENT = 0.05  # μB, or that share of a moment over 1 μB
MAX_OCCUPANCY = 1.25  # refined occupancies up to this are scaled down to 1


def block_structure(block: Block) -> Structure:
    """All sites of the block's own cell, in the order of the listed atoms, each with its atom's label."""
    group = block_operations(block)
    if has_moments(block) and not is_magnetic(block) and len(group) > 1:
        raise SpinGraphError(
            "The file has moments, but its operations do not say which reverse time. "
            "List them under _space_group_symop_magn_operation.xyz, each ending in +1 or -1."
        )
    images: list[ListedAtom] = []
    for atom in listed_atoms(block, group.lattice):
        images += _orbit(atom, group)
        if len(images) > MAX_SITES:
            raise LimitError(f"The cell has over {MAX_SITES} sites. Save the structure in a smaller cell.")
    owners = _first_at_each(np.array([atom.position for atom in images]), group.lattice)
    shared: dict[int, list[ListedAtom]] = {}
    for owner, atom in zip(owners.tolist(), images, strict=True):
        shared.setdefault(owner, []).append(atom)
    species, vectors = zip(*(_site(atoms, len(group) > 1) for atoms in shared.values()), strict=True)
    moments = np.array(vectors).round(12) + 0.0
    if block.value("_spingraph.moment_form") == "scalar" and np.abs(moments[:, :2]).max() < 1e-6:
        moments = moments[:, 2]
    return Structure(
        group.lattice,
        species,
        [images[owner].position for owner in shared],
        site_properties={"magmom": moments.tolist()} if has_moments(block) else None,
        labels=[images[owner].label for owner in shared],
    )


def block_group(block: Block) -> SpinGroup:
    """The operations with their spin-only group, in the block's own cell if its rotations are whole numbers there."""
    group = block_operations(block)
    if not is_magnetic(block):
        raise SpinGraphError("The file has no magnetic or spin operations. Pass an mcif or a spinCIF file.")
    group = replace(group, spins=nearest_orthogonal(group.spins), translations=wrapped(group.translations))
    if not is_integer(group.rotations).all():
        plain = np.isclose(group.rotations, np.eye(3)).all((1, 2)) & np.isclose(group.spins, np.eye(3)).all((1, 2))
        steps = np.vstack([np.eye(3), group.translations[plain]])
        scale = lcm(*(Fraction(step).limit_denominator(96).denominator for step in steps.ravel()))
        cell = hermite(rounded(scale * steps)) / scale
        if not is_integer(np.linalg.inv(cell.T) @ group.rotations @ cell.T).all():
            raise SpinGraphError("The operations do not preserve the lattice. Check the list of centring translations.")
        group = in_cell(group, cell)
        keys = np.hstack([group.rotations.reshape(-1, 9), group.spins.reshape(-1, 9), group.translations])
        kept = np.sort(np.unique(np.round(keys, 5) + 0.0, axis=0, return_index=True)[1])
        group = SpinGroup(group.lattice, group.rotations[kept], group.translations[kept], group.spins[kept])
    return _with_spin_only(replace(group, rotations=rounded(group.rotations)), block)


def _with_spin_only(group: SpinGroup, block: Block) -> SpinGroup:
    lattice = block_lattice(block)
    line = block.value("_space_group_spin.collinear_direction_xyz", "_space_group_spin.collinear_direction")
    plane = block.value("_space_group_spin.coplanar_perp_uvw")
    if not line and not plane:
        return group
    if line:
        axis = direction(line, lattice @ spin_rotation(block, lattice).T)
    else:
        axis = direction(plane, spin_frame(block, lattice))
    if axis is None and line and has_atoms(block) and has_moments(block):  # a direction such as nx,ny,0
        moments = [atom.moment for atom in listed_atoms(block, lattice) if atom.moment is not None]
        axis = np.linalg.svd(moments)[2][0] if np.any(moments) else None
    if axis is None:
        raise SpinGraphError(f"The spin-only direction {line or plane!r} is not fixed. Give three numbers.")
    return replace(group, spin_only="collinear" if line else "coplanar", axis=axis)


def _orbit(atom: ListedAtom, group: SpinGroup) -> list[ListedAtom]:
    """The atom's images, after its position and moment are made exact under its site symmetry."""
    position, reach = atom.position, ROUNDED_POSITION if atom.occupancy > 0.75 else SAME_SITE
    for _ in range(8):
        offsets = group.rotations @ position + group.translations - position
        offsets -= np.rint(offsets)
        fixing = np.linalg.norm(offsets @ group.lattice, axis=1) < reach
        position = position + offsets[fixing].mean(0)
        if np.abs(offsets[fixing]).max() < 1e-12:
            break
    given = np.zeros(3) if atom.moment is None else atom.moment
    moment = (group.spins[fixing] @ given).mean(0)
    if not _alike(given, moment):
        raise SpinGraphError(
            f"The moment of {atom.label} breaks the symmetry of its site: {np.linalg.norm(given - moment):.2f} μB of "
            "it is forbidden by the file's operations. Correct the moment or the operations."
        )
    points = wrapped(group.rotations @ position + group.translations)
    kept = np.unique(_first_at_each(points, group.lattice)) if fixing.sum() > 1 else range(len(points))
    return [
        atom._replace(position=points[index], moment=None if atom.moment is None else group.spins[index] @ moment)
        for index in kept
    ]


def _first_at_each(points: np.ndarray, lattice: np.ndarray) -> np.ndarray:
    """For each fractional point (n, 3), the index of the first point at the same place."""
    lengths = np.linalg.norm(lattice, axis=1)
    scaled = np.minimum(points, 1 - 1e-12) * lengths
    return np.array([min(near) for near in KDTree(scaled, boxsize=lengths).query_ball_point(scaled, SAME_SITE / 2)])


def _site(atoms: list[ListedAtom], symmetric: bool) -> tuple[Composition, np.ndarray]:
    """The species of the atoms at one place, and their mean moment (3,) weighted by occupancy."""
    names = " and ".join(atom.label for atom in atoms)
    moments = np.array([np.zeros(3) if atom.moment is None else atom.moment for atom in atoms])
    total = sum(atom.occupancy for atom in atoms)
    if total > MAX_OCCUPANCY and symmetric and len(atoms) > 1 and len({atom[1:3] for atom in atoms}) == 1:
        known = [atom for atom in atoms if atom.moment is not None] or atoms
        if all(atom.moment is None or _alike(atom.moment, known[0].moment) for atom in known):
            warnings.warn(f"{names} are the same atom under the file's symmetry. It is kept once.", stacklevel=2)
            return _site(known[:1], symmetric)
    if total > MAX_OCCUPANCY:
        raise SpinGraphError(
            f"The site of {names} has a total occupancy of {total:g}. "
            "Remove the atom that overlaps, or give occupancies that add up to at most 1."
        )
    shares: dict = {}
    for atom in atoms:
        shares[atom.species] = shares.get(atom.species, 0) + atom.occupancy / max(total, 1)
    return Composition(shares), np.array([atom.occupancy for atom in atoms]) @ moments / total


def _alike(first: np.ndarray, second: np.ndarray | None) -> bool:
    return bool(np.linalg.norm(first - second) <= ROUNDED_MOMENT * max(1.0, float(np.linalg.norm(first))))
