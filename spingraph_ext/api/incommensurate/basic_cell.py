"""The cell to which the true q of an approximant refers."""

import numpy as np
from ase import Atoms
from pymatgen.core import Lattice, Structure

from spingraph_ext.adapters.convert import moments_of
from spingraph_ext.adapters.crystal_arrays import Crystal, crystal_arrays
from spingraph_ext.incommensurate.approximant import TRUE_Q
from spingraph_ext.lattice.integer import is_integer
from spingraph_ext.parents.polish import wrapped

_WHOLE = 1e-3  # in cells; a stored lattice may be rounded


def basic_cell(crystal: Crystal) -> Crystal:
    """An approximant folded back into the cell of its superspace file or family. Any other crystal stays as it is.

    Each site gets the longest of its copies' moments as a plain number, so that the same sites count as magnetic.
    """
    record = (crystal.info if isinstance(crystal, Atoms) else crystal.properties).get("spingraph")
    if not isinstance(record, dict) or TRUE_Q not in record:
        return crystal
    from spingraph_ext.io.cif.sites import SAME_SITE, clusters  # the readers take a while to import

    arrays, lattice = crystal_arrays(crystal), np.array(record[TRUE_Q]["cell"])
    supercell, positions = arrays.lattice @ np.linalg.inv(lattice), wrapped(arrays.positions @ np.linalg.inv(lattice))
    firsts, sites = np.unique(clusters(positions, lattice, SAME_SITE), return_inverse=True)
    if not is_integer(supercell, _WHOLE).all() or len(firsts) * abs(np.linalg.det(supercell)) > len(sites) + 0.5:
        return crystal  # it has been edited since
    lengths, moments = np.zeros(len(firsts)), moments_of(crystal)
    if moments is not None:
        np.maximum.at(lengths, sites, np.linalg.norm(moments.reshape(len(sites), -1), axis=1))
    if isinstance(crystal, Atoms):
        return Atoms(
            crystal.numbers[firsts], cell=lattice, scaled_positions=positions[firsts], pbc=crystal.pbc, magmoms=lengths
        )
    return Structure(
        Lattice(lattice, pbc=crystal.lattice.pbc),
        [crystal[first].species for first in firsts],
        positions[firsts],
        site_properties={"magmom": lengths.tolist()},
        labels=[crystal[first].label for first in firsts],
    )
