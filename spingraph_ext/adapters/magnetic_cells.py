"""Other cells of a magnetic crystal. Sites count as the same only when species and moment both agree."""

import warnings
from inspect import signature
from typing import Any

import numpy as np
import spglib
from pymatgen.core import Structure
from pymatgen.util.coord import lattice_points_in_supercell

from spingraph_ext.errors import SpinGraphError
from spingraph_ext.lattice.integer import hermite, reducing_matrix, rounded

SAME_MOMENT = 1e-3  # μB


def site_kinds(structure: Structure, moments: np.ndarray) -> np.ndarray:
    """For each site (n,), the first site with the same species and (n, 3) moment."""
    names = np.array([site.species_string for site in structure])
    kinds = np.full(len(names), -1)
    for index, name in enumerate(names):
        if kinds[index] < 0:
            alike = (names == name) & (np.linalg.norm(moments - moments[index], axis=1) < SAME_MOMENT)
            kinds[alike & (kinds < 0)] = index
    return kinds


def primitive_cell(
    structure: Structure, moments: np.ndarray, tolerance: float, use_site_props: bool, **options: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The magnetic primitive lattice (3, 3), its Cartesian points (m, 3) and the site (m,) that each one copies."""
    data = {key: values for key, values in structure.site_properties.items() if use_site_props and key != "magmom"}
    # pymatgen's new basis is upper triangular in the old one, so open axes put first stay out of the periodic ones.
    axes = np.argsort(structure.pbc, kind="stable")
    open_axes = ~np.array(structure.pbc)
    marked = Structure(
        structure.lattice.matrix[axes],
        structure.species_and_occu,
        structure.frac_coords[:, axes],
        site_properties={**data, "magmom": site_kinds(structure, moments).tolist()},
        labels=[str(index) for index in range(len(structure))],
    )
    reduce = options.pop("reduce", True) and not open_axes.any()
    if "reduce" in signature(marked.get_primitive_structure).parameters:  # pymatgen 2025 always reduces
        options["reduce"] = reduce
    primitive = marked.get_primitive_structure(tolerance, use_site_props=True, **options)
    lattice = primitive.lattice.matrix
    if not reduce and "reduce" not in options:
        lattice = _triangular_basis(lattice, marked.lattice.matrix)
    lattice = lattice[np.argsort(axes)]
    sources = np.array(primitive.labels, dtype=int)
    points = primitive.cart_coords
    if open_axes.any():
        lattice[open_axes] = structure.lattice.matrix[open_axes]
        points = structure.cart_coords[sources]
    order = np.argsort(sources)
    return lattice, points[order], sources[order]


def _triangular_basis(primitive: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """The basis (3, 3) of the primitive lattice in which the cell is an upper triangular integer matrix."""
    matrix = rounded(cell @ np.linalg.inv(primitive))
    # A change of basis acts on its columns, and `hermite` on rows, so it is mirrored in its other diagonal and back.
    return np.linalg.solve(hermite(matrix[::-1, ::-1].T)[::-1, ::-1].T, cell)


def conventional_matrix(primitive: Structure, moments: np.ndarray, symprec: float) -> np.ndarray:
    """The conventional cell as integer rows (3, 3) in units of a magnetic primitive cell.

    It is the crystal's own conventional cell when the moments repeat with it. Otherwise it is the conventional cell
    of the crystal in which sites with different moments count as different atoms.
    """
    if not all(primitive.pbc):
        return np.eye(3, dtype=int)
    for kinds in (site_kinds(primitive, 0 * moments), site_kinds(primitive, moments)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            try:
                cell: Any = (primitive.lattice.matrix, primitive.frac_coords, kinds)
                dataset = spglib.get_symmetry_dataset(cell, symprec=symprec)
            except spglib.SpglibError:
                dataset = None
        if dataset is not None:
            matrix = np.linalg.inv(dataset.transformation_matrix).T
            if np.allclose(matrix, np.rint(matrix), atol=1e-4):
                return np.rint(matrix).astype(int)
    raise SpinGraphError(f"No conventional cell was found with symprec={symprec}. Try another value, such as 0.01.")


def supercell_points(structure: Structure, scaling: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lattice (3, 3), Cartesian points (m, 3) and source sites (m,) of a supercell, in pymatgen's site order."""
    try:
        matrix = np.array(scaling, dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros((3, 3))
    if matrix.shape in ((), (1,), (3,)):
        matrix = matrix * np.eye(3)
    if matrix.shape != (3, 3) or not np.allclose(matrix, np.rint(matrix)) or abs(np.linalg.det(matrix)) < 0.5:
        raise SpinGraphError(f"The supercell {scaling!r} must be 1, 3 or 3×3 whole numbers with a non-zero volume.")
    lattice = np.rint(matrix) @ structure.lattice.matrix
    shifts = lattice_points_in_supercell(np.rint(matrix)) @ lattice
    points = (structure.cart_coords[:, None] + shifts).reshape(-1, 3)
    return lattice, points, np.repeat(np.arange(len(structure)), len(shifts))


def reduced_lattice(structure: Structure, algorithm: Any) -> np.ndarray:
    """The reduced lattice (3, 3) in the same frame. Non-periodic axes stay as they are."""
    if not all(structure.pbc):
        return reducing_matrix(structure.lattice.matrix, structure.pbc) @ structure.lattice.matrix
    return Structure(structure.lattice, ["H"], [[0, 0, 0]]).get_reduced_structure(algorithm).lattice.matrix
