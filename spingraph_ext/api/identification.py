"""The symmetry of any magnetic structure."""

from numbers import Real

import numpy as np

from spingraph_ext.adapters.crystal_arrays import crystal_arrays
from spingraph_ext.api.argument_types import CrystalLike
from spingraph_ext.api.loading import load_crystal
from spingraph_ext.errors import SpinGraphError
from spingraph_ext.labels.identification import symmetry_of
from spingraph_ext.labels.symmetry import Symmetry


def identify(structure: CrystalLike, symprec: float = 0.01, moment_tolerance: float = 0.02) -> Symmetry:
    """The maximal symmetry of a magnetic structure, whatever cell it is given in.

    Args:
        structure: A Structure with `magmom`, Atoms with moments, or a path. Plain numbers count as along Cartesian z.
        symprec: How far apart, in Å, two positions may be and count as one.
        moment_tolerance: The same for two moments, in μB.

    Returns:
        An object with `bns`, `bns_symbol`, `ssg`, `order`, `kind`, `g0`, `l0`, `k_index`, `q`, `parent_lattice`,
        `operations` (the spin space group) and `magnetic_operations`.
    """
    if not isinstance(moment_tolerance, Real) or not 0 < float(moment_tolerance) < np.inf:
        raise SpinGraphError(f"moment_tolerance={moment_tolerance!r} must be a number of μB above 0. Try 0.02.")
    return symmetry_of(crystal_arrays(load_crystal(structure)), symprec, float(moment_tolerance))
