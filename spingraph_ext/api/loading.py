"""The first step of every public call: a path is read here, once. Below this, a crystal is a Structure or Atoms."""

import os

from ase import Atoms
from pymatgen.core import IStructure

from spingraph_ext.adapters.calculated import is_calculated, moments_note
from spingraph_ext.adapters.crystal_arrays import Crystal
from spingraph_ext.api.argument_types import CrystalLike
from spingraph_ext.errors import SpinGraphError, warn


def load_crystal(crystal: CrystalLike) -> Crystal:
    """The Structure or Atoms itself, or the crystal in a file or in the folder of a run."""
    if isinstance(crystal, str | os.PathLike):
        from spingraph_ext.io.files import read_crystal  # the readers take a while to import

        return read_crystal(crystal)
    if not isinstance(crystal, IStructure | Atoms):
        wanted = "one of its items" if isinstance(crystal, list) else "a Structure, Atoms or the path of a file"
        raise SpinGraphError(f"The crystal is a {type(crystal).__name__}. Pass {wanted}.")
    if not is_calculated(crystal) and (note := moments_note(crystal)):
        warn(note)
    return crystal
