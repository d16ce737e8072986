"""The types in which a magnetic configuration may be given."""

from typing import Protocol

from ase import Atoms
from pymatgen.core import IStructure


class Record(Protocol):
    """A result with `.atoms` or `.structure`, such as a run of a search or one of pymatgen's computed entries."""

    @property
    def energy(self) -> float | None: ...


Configuration = Atoms | IStructure | Record
