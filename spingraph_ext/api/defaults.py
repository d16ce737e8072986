"""Which sites are magnetic, and how long their moments are, when the user does not say."""

from functools import cache
from importlib.resources import files

import numpy as np
from ase.data import chemical_symbols
from monty.serialization import loadfn

from spingraph_ext.lattice.crystal import CrystalArrays, element_of

_USUAL = {*chemical_symbols[23:30], *chemical_symbols[58:71], *chemical_symbols[92:99]}  # V-Cu, Ce-Yb, U-Cf
_OCCASIONAL = {"Ti", "Nb", "Mo", "Tc", "Ru", "Rh", "W", "Re", "Os", "Ir"}  # magnetic only when no usual one is there
_UNLISTED = 0.6  # μB, as in pymatgen's VASP input sets


def default_selection(
    arrays: CrystalArrays, lengths: np.ndarray, excluded: np.ndarray, included: np.ndarray
) -> np.ndarray:
    """The atoms that carry moments (`lengths`, μB), else those of magnetic elements, with the user's exceptions."""
    elements = [set(map(element_of, species)) for species in arrays.species]
    usual, occasional = (np.array([bool(e & group) for e in elements]) & ~excluded for group in (_USUAL, _OCCASIONAL))
    # Induced moments are small beside the largest; on an element that is seldom magnetic, under half of it.
    carrying = lengths > np.maximum(0.05, np.where(usual | occasional, 0.04, 0.5) * lengths.max())
    if (carrying & ~excluded).any():
        return carrying | included
    return usual | included if (usual | included).any() else occasional


def default_length(species: tuple[str, ...]) -> float:
    """pymatgen's default for the ion, else for the element, in μB."""
    table = _pymatgen_defaults()
    return next((float(table[key]) for name in species for key in (name, element_of(name)) if key in table), _UNLISTED)


@cache
def _pymatgen_defaults() -> dict[str, float]:
    # Importing pymatgen's magnetism analyser takes seconds, so its data file is read directly where it can be found.
    try:
        return dict(loadfn(str(files("pymatgen.analysis") / "magnetism" / "default_magmoms.yaml")))
    except OSError:
        from pymatgen.analysis.magnetism.analyzer import DEFAULT_MAGMOMS

        return dict(DEFAULT_MAGMOMS)
