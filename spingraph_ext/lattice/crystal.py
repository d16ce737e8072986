"""A crystal as plain arrays, which is all that the engine knows of it."""

import re
from dataclasses import dataclass

import numpy as np

from spingraph_ext.lattice.parent import ParentCell, find_parent


@dataclass(frozen=True, eq=False)
class CrystalArrays:
    lattice: np.ndarray  # (3, 3) rows, Å
    periodic: tuple[bool, ...]
    positions: np.ndarray  # (atoms, 3) Cartesian, Å
    kinds: np.ndarray  # (atoms,) equal for atoms with the same species, oxidation states and occupancies
    species: list[tuple[str, ...]]  # such as ("Fe3+",); a shared site has several, the largest share first
    labels: list[str]  # empty where there is none
    moments: np.ndarray | None  # (atoms, 3) Cartesian, μB; numbers lie along z

    def find_parent(self, symprec: float) -> ParentCell:
        """The primitive cell and space group of the crystal without its moments. `symprec` is in Å."""
        return find_parent(self.lattice, self.positions, self.kinds, symprec, self.periodic)


def element_of(species: str) -> str:
    """Fe for Fe3+."""
    return species if species.isascii() and species.isalpha() else re.split(r"[^A-Za-z]", species)[0]
