"""The results of a ground-state search."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from spingraph_ext.adapters import record_upkeep
from spingraph_ext.api.identification import identify
from spingraph_ext.io.dft.common import atoms_with


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """One calculation of a ground-state search.

    Attributes:
        index: the position of its structure in the list that was passed.
        status: "ok", "collapsed" (a moment vanished), "moved" (another state), "unchecked" (the calculator gave no
            site moments) or "failed".
        message: the reason for any status but "ok".
        energy: eV for the whole cell; None if the run failed.
    """

    index: int
    status: str
    message: str
    energy: float | None
    _atoms: Atoms = field(repr=False)
    _moment_tolerance: float = field(repr=False)

    @property
    def atoms(self) -> Atoms:
        """New Atoms in the final geometry, with the final moments as initial moments and the energy attached.

        A run that is "failed" or "unchecked" has the moments that it started from.
        """
        atoms = self._atoms.copy()
        record = atoms.info.get(record_upkeep.KEY)
        if self.moments is not None and isinstance(record, dict):
            stale = () if self.status == "ok" else ("q", "order", *record_upkeep.SYMMETRY)
            atoms.info[record_upkeep.KEY] = record_upkeep.without(record, "equal_moments", *stale)
        if self.energy is not None:
            atoms.calc = SinglePointCalculator(atoms, energy=self.energy)
            if self.moments is not None:
                atoms.calc.results["magmoms"] = self.moments
        return atoms

    @property
    def energy_per_atom(self) -> float | None:
        """eV, which is what runs are ranked by."""
        return None if self.energy is None else self.energy / len(self._atoms)

    @property
    def moments(self) -> np.ndarray | None:
        """A new array of the final moments in μB, (n,) or Cartesian (n, 3); None if they are not known."""
        return None if self.status in ("failed", "unchecked") else self._atoms.get_initial_magnetic_moments()

    @cached_property
    def symmetry(self) -> Any:
        """What `identify` finds for the final moments; None if they are not known."""
        return None if self.moments is None else final_symmetry(self._atoms, self.moments, self._moment_tolerance)

    def __repr__(self) -> str:
        energy = "" if self.energy is None else f", {self.energy_per_atom:.6f} eV/atom"
        return f"<Run {self.index}: {self.status}{energy}{', ' + self.message if self.message else ''}>"


class Ranking(tuple[Run, ...]):
    """Runs in order of energy per atom, lowest first, with the failed ones last."""

    __slots__ = ()

    def __new__(cls, runs: Iterable[Run]) -> Self:
        order = sorted(runs, key=lambda run: (run.energy is None, run.energy_per_atom or 0.0, run.index))
        return super().__new__(cls, order)

    def __repr__(self) -> str:
        lines = [f"{'input':>5}  {'meV/atom':>9}  {'status':<9}  {'final state':<27}  note"]
        for run in self:
            gap = "" if run.energy is None else f"{1000 * (run.energy_per_atom - self[0].energy_per_atom):.3f}"  # type: ignore[operator]
            lines.append(f"{run.index:>5}  {gap:>9}  {run.status:<9}  {_state(run):<27}  {run.message}".rstrip())
        return "\n".join(lines)


def final_symmetry(crystal: Any, moments: np.ndarray, tolerance: float) -> Any:
    """`identify` for calculated moments, (n,) or (n, 3) in μB, of which those within the tolerance count as zero."""
    moments = np.array(moments, dtype=float)
    moments[np.linalg.norm(moments.reshape(len(moments), -1), axis=1) <= tolerance] = 0
    return identify(atoms_with(crystal, moments), moment_tolerance=tolerance)


def _state(run: Run) -> str:
    try:
        symmetry = run.symmetry
    except ValueError:  # the table of energies is still wanted when a final geometry has no usable symmetry
        return "not identified"
    return "" if symmetry is None else " ".join(dict.fromkeys([symmetry.order, symmetry.kind]))
