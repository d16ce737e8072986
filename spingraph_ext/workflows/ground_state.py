"""The ground-state search with any ASE calculator."""

import inspect
import os
import weakref
from collections.abc import Callable, Iterable
from copy import deepcopy
from typing import Any

import numpy as np
from ase import Atoms
from pymatgen.core import IStructure

from spingraph_ext.errors import SpinGraphError
from spingraph_ext.io.dft.common import atoms_with, positive, starting_moments
from spingraph_ext.io.dft.incar import is_on
from spingraph_ext.workflows.outcome import ANGLE_TOLERANCE, MOMENT_TOLERANCE, judge
from spingraph_ext.workflows.run_database import Calculation, RunDatabase
from spingraph_ext.workflows.runs import Ranking, Run


def find_ground_state(
    structures: Iterable[IStructure | Atoms],
    calculator: Callable[..., Any],
    *,
    relax: Callable[[Atoms], Any] | None = None,
    database: str | os.PathLike[str] | None = None,
    label: str = "",
    retry_failed: bool = True,
    spin_orbit: bool | None = None,
    moment_tolerance: float = MOMENT_TOLERANCE,
    angle_tolerance: float = ANGLE_TOLERANCE,
    progress: Callable[[int, int], Any] | None = None,
) -> Ranking:
    """Calculate each magnetic structure, and rank them by energy per atom. A failed run does not stop the others.

    Args:
        structures: magnetic structures of one compound, in any cells.
        calculator: makes a new calculator for each run. It takes no argument, or a copy of the Atoms. It returns the
            calculator, or Atoms in the same order with one attached, as `gpaw_atoms` and `vasp_atoms` do.
        relax: called with the Atoms before the energy is taken, to run an optimiser on them.
        database: an ASE .db file. Each run is stored as it ends, and those that it holds are not repeated.
        label: tells searches with different calculator settings apart within one database.
        retry_failed: whether a run that the database holds as failed is tried again.
        spin_orbit: whether turning all moments together counts as a move. None asks the calculator (VASP or GPAW).
        moment_tolerance: μB. A smaller moment counts as zero, and moments this close count as equal.
        angle_tolerance: degrees. A run in which a moment turns further has moved.
        progress: called as `progress(done, total)` after each run.
    """
    tolerances = positive(moment_tolerance, "moment_tolerance"), positive(angle_tolerance, "angle_tolerance")
    starts = _starting_atoms(structures)
    factory = _Factory(calculator)
    stored = None if database is None else RunDatabase(database, str(label))
    runs = []
    for index, start in enumerate(starts):
        known = None if stored is None else stored.get(start)
        result = known if known and not (known.error and retry_failed) else _calculate(start, factory, relax)
        if result.error:
            status, message = "failed", result.error
        else:
            coupled = result.spin_orbit if spin_orbit is None else spin_orbit
            status, message = judge(start.get_initial_magnetic_moments(), result.moments, coupled, *tolerances)
        if stored is not None and result is not known:
            stored.put(start, result, status)
        final = atoms_with(start, start.get_initial_magnetic_moments() if result.moments is None else result.moments)
        final.set_cell(result.cell, apply_constraint=False)
        final.positions = result.positions
        runs.append(Run(index, status, message, result.energy, final, tolerances[0]))
        if progress is not None:
            progress(len(runs), len(starts))
    return Ranking(runs)


class _FactoryError(SpinGraphError):
    """A fault of the factory that would spoil every run, and so stops the search."""


class _Factory:
    """The user's factory, checked to give a new calculator each time."""

    def __init__(self, make: Callable[..., Any]) -> None:
        if not callable(make) or (hasattr(make, "get_potential_energy") and not isinstance(make, type)):
            raise SpinGraphError(
                f"calculator is a {type(make).__name__}, and a reused calculator may return the previous energy. "
                "Pass a function that makes a new one, such as lambda atoms: gpaw_atoms(atoms, ...)."
            )
        self._make = make
        self._made: list[weakref.ref[Any]] = []
        parameters = inspect.signature(make).parameters.values()
        first = next((p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)), None)
        self._takes_atoms = first is not None and (first.default is first.empty or first.name == "atoms")

    def attached(self, start: Atoms) -> Atoms:
        """A copy of the Atoms with a new calculator."""
        atoms = deepcopy(start)
        made = self._make(atoms) if self._takes_atoms else self._make()
        if isinstance(made, Atoms):
            atoms = made
        elif made is not None:
            atoms.calc = made
        if not hasattr(atoms.calc, "get_potential_energy"):
            raise _FactoryError(f"The calculator factory returned {made!r}. Return a calculator, or Atoms with one.")
        if len(atoms) != len(start) or (atoms.numbers != start.numbers).any():
            raise _FactoryError("The calculator factory changed the atoms or their order. Keep them as they are.")
        if any(earlier() is atoms.calc for earlier in self._made):
            raise _FactoryError(
                "The calculator factory returned the same calculator twice, and a reused one may return the previous "
                "energy. Make a new calculator in each call."
            )
        self._made.append(weakref.ref(atoms.calc))
        return atoms


def _starting_atoms(structures: Iterable[IStructure | Atoms]) -> list[Atoms]:
    listed = [structures] if isinstance(structures, IStructure | Atoms) else list(structures)
    starts = [deepcopy(atoms_with(structure, starting_moments(structure, None))) for structure in listed]
    if not starts:
        raise SpinGraphError("There are no structures to calculate. Pass the results of generate().")
    formulas = sorted({atoms.get_chemical_formula(empirical=True) for atoms in starts})
    if len(formulas) > 1:
        raise SpinGraphError(f"The energies of {formulas} cannot be ranked together. Search one compound at a time.")
    return starts


def _calculate(start: Atoms, factory: _Factory, relax: Callable[[Atoms], Any] | None) -> Calculation:
    try:
        atoms = factory.attached(start)
        if atoms.get_initial_magnetic_moments().ndim == 2 and _gpaw_parameter(atoms.calc, "magmoms", ()) is None:
            raise SpinGraphError("GPAW does not read vector moments from the Atoms. Make it with gpaw_atoms(atoms).")
        if relax is not None:
            relax(atoms)
        energy = float(atoms.get_potential_energy())
        moments = _final_moments(atoms, start.get_initial_magnetic_moments())
        if not np.isfinite(energy) or (moments is not None and not np.isfinite(moments).all()):
            raise ArithmeticError("the energy or the moments are not finite")
        if getattr(atoms.calc, "converged", None) is False:  # ASE's Vasp returns the last energy all the same
            raise ArithmeticError("the calculation did not converge")
        return Calculation(atoms.cell.array, atoms.positions, energy, moments, _has_spin_orbit(atoms.calc), "")
    except _FactoryError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".removesuffix(": ")
        return Calculation(start.cell.array, start.positions, None, None, False, cause)


def _final_moments(atoms: Atoms, start: np.ndarray) -> np.ndarray | None:
    """(n,) or (n, 3) in μB. GPAW's `magmoms` are only the z components of its vectors."""
    calc = atoms.calc
    if hasattr(calc, "get_non_collinear_magnetic_moments"):
        vectors = np.array(calc.get_non_collinear_magnetic_moments(), dtype=float)
        if start.ndim == 2 or np.ndim(_gpaw_parameter(calc, "magmoms")) == 2:
            return vectors
    try:
        moments = np.array(atoms.get_magnetic_moments(), dtype=float)
    except (NotImplementedError, AttributeError):
        return None
    if moments.ndim == 1 and start.ndim == 2 and start[:, :2].any():
        return None  # one component of each vector, or its length: the directions are lost
    return moments if moments.shape in ((len(atoms),), (len(atoms), 3)) else None


def _has_spin_orbit(calc: Any) -> bool:
    mode = _gpaw_parameter(calc, "mode")
    return bool(getattr(mode, "soc", False)) or is_on(getattr(calc, "bool_params", {}).get("lsorbit"))


def _gpaw_parameter(calc: Any, name: str, for_other_calculators: Any = None) -> Any:
    return getattr(getattr(calc, "params", None), name, for_other_calculators)
