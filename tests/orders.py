"""Well-known magnetic structures, written down from their published moments, and a crystal of any space group."""

import moyopy
import numpy as np
from ase import Atoms
from ase.spacegroup import crystal

import support


def with_moments(atoms, moments):
    """The first atoms get these Cartesian moments."""
    atoms = atoms.copy()
    atoms.set_initial_magnetic_moments(None)
    atoms.set_initial_magnetic_moments(np.vstack([moments, np.zeros((len(atoms) - len(moments), 3))]))
    return atoms


def lamno3():
    """Pnma, with Mn first, at (0, 0, 1/2), (1/2, 0, 0), (0, 1/2, 1/2) and (1/2, 1/2, 0) in some order."""
    sites = [(0, 0, 0.5), (0.0513, 0.25, -0.0095), (0.4863, 0.25, 0.0755), (0.3085, 0.0408, -0.2773)]
    return crystal(["Mn", "La", "O", "O"], sites, spacegroup=62, cellpar=[5.7461, 7.6637, 5.5333, 90, 90, 90])


def a_type_lamno3(canting=0.0):
    """Layers that alternate along b, with moments along a and a net moment along b."""
    atoms = lamno3()
    return with_moments(
        atoms, [[3.87 * np.cos(2 * np.pi * y), canting, 0] for _, y, _ in atoms.get_scaled_positions()[:4]]
    )


def rock_salt():
    return crystal(["Mn", "O"], [(0, 0, 0), (0.5, 0.5, 0.5)], spacegroup=225, cellpar=[4.446] * 3 + [90] * 3)


def fcc_waves(waves, repeat):
    """MnO's crystal with the moments Σ S cos(2π q·r), for pairs (q, S)."""
    atoms = rock_salt() * repeat
    positions = atoms.positions / 4.446
    moments = sum(np.cos(2 * np.pi * positions @ q)[:, None] * np.array(amplitude) for q, amplitude in waves)
    return with_moments(atoms, moments * (atoms.numbers == 25)[:, None])


def mno():
    return fcc_waves([([0.5, 0.5, 0.5], [2.0, 2.0, -4.0])], 2)


def triple_q():
    """The tetrahedral state of the fcc lattice, as in γ-FeMn."""
    return fcc_waves([(axis, axis) for axis in np.eye(3)], 1)


def mn3sn():
    """The inverse triangle: the moment turns against the direction from the centre of its triangle."""
    atoms = support.atoms("Mn3Sn")
    angles = -np.radians([270, 30, 150] * 2)
    return with_moments(atoms, 3 * np.column_stack([np.cos(angles), np.sin(angles), np.zeros(6)]))


def cr2o3(direction=(0, 0, 1)):
    """Up, down, up, down along the threefold axis, at z = 0.15, 0.35, 0.65 and 0.85."""
    return with_moments(support.atoms("Cr2O3"), np.outer([-1, 1, 1, -1], direction) * 2.5)


def two_sublattices(atoms, direction=(0, 0, 1)):
    return with_moments(atoms, np.outer([4, -4], direction))


def crystal_of(number):
    """Fe and O on general positions, in the conventional cell of the standard setting."""
    operations = moyopy.operations_from_number(number)
    rotations = np.array(operations.rotations)
    cell = np.array([[11, 0, 0], [1.3, 12, 0], [-2.1, 0.7, 14]])
    metric = (rotations.transpose(0, 2, 1) @ cell @ cell.T @ rotations).mean(0)
    points = (
        np.einsum("gij,pj->pgi", rotations, [[0.031, 0.113, 0.197], [0.171, 0.293, 0.059]]) + operations.translations
    )
    symbols = f"Fe{len(rotations)}O{len(rotations)}"
    return Atoms(symbols, cell=np.linalg.cholesky(metric), scaled_positions=points.reshape(-1, 3) % 1, pbc=True)
