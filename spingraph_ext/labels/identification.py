"""The symmetry of any magnetic structure, from its arrays."""

import numpy as np

from spingraph_ext.errors import SpinGraphError
from spingraph_ext.labels.symmetry import Symmetry
from spingraph_ext.lattice.cell import MagneticCell
from spingraph_ext.lattice.crystal import CrystalArrays, element_of
from spingraph_ext.lattice.integer import hermite


def symmetry_of(crystal: CrystalArrays, symprec: float = 0.01, moment_tolerance: float = 0.02) -> Symmetry:
    """The maximal symmetry, with tolerances in Å and μB. An orbit is magnetic if any of its atoms has a moment."""
    parent = crystal.find_parent(symprec)
    if crystal.moments is None:
        raise SpinGraphError(
            "The structure has no moments. Set the site property 'magmom' or ASE's initial moments, or read an mcif."
        )
    orbits = parent.orbits[parent.input_sites]
    carrying = np.linalg.norm(crystal.moments, axis=1) > moment_tolerance
    chosen = np.isin(orbits, orbits[carrying] if carrying.any() else orbits[0])
    sites, local = np.unique(parent.input_sites[chosen], return_inverse=True)
    cell = MagneticCell(parent, sites, hermite(parent.input_matrix))
    moments = np.zeros((len(cell), 3))
    if carrying.any():
        moments[cell.index(local, parent.input_shifts[chosen])] = crystal.moments[chosen]
    elements = [element_of(crystal.species[atom][0]) for atom in np.unique(parent.input_sites, return_index=True)[1]]
    return Symmetry(cell, moments, moment_tolerance, elements=elements)
