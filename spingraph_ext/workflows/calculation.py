"""What one run gave, whether it came from a calculator, a database or a program's output files."""

from typing import NamedTuple

import numpy as np
from ase import Atoms
from pymatgen.core import Structure

from spingraph_ext.adapters.calculated import run_record
from spingraph_ext.adapters.convert import moments_of
from spingraph_ext.workflows.settings import Settings


class Calculation(NamedTuple):
    """What a run gave: `cell` (3, 3) and `positions` (n, 3) in Å, `moments` (n,) or (n, 3) in μB, `energy` in eV."""

    cell: np.ndarray
    positions: np.ndarray
    energy: float | None
    moments: np.ndarray | None
    spin_orbit: bool | None  # None if the calculator cannot say
    error: str
    settings: Settings | None = None  # the calculator's
    log: str | None = None  # the file that GPAW wrote its log to

    @classmethod
    def failed(cls, start: Atoms, cause: str) -> "Calculation":
        return cls(start.cell.array, start.positions, None, None, None, cause)

    @classmethod
    def of_run(cls, final: Structure) -> "Calculation":
        """From what `read_run` gave: in the run's own atom order, and without a constraint's penalty."""
        record = run_record(final)
        moments = moments_of(final) if record["moments"] == "final" else None
        energy = final.properties["energy"]
        return cls(final.lattice.matrix, final.cart_coords, energy, moments, record["spin_orbit"], "")
