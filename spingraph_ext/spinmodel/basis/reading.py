"""The energy and the final moments that one configuration carries."""

import os
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError
from ase.calculators.singlepoint import SinglePointCalculator
from pymatgen.core import IStructure

from spingraph_ext.adapters.convert import moments_of
from spingraph_ext.adapters.moment_values import as_vectors, plain_moments
from spingraph_ext.errors import SpinGraphError
from spingraph_ext.spinmodel.checks import warn


def is_record(item: Any) -> bool:
    """Whether the item wraps a structure and its energy, as a search result or a computed entry does."""
    return not isinstance(item, Atoms | IStructure) and hasattr(item, "energy")


def structure_of(item: Any) -> Atoms | IStructure:
    """The item itself, or the structure in a record."""
    structure = item
    if is_record(item):
        structure = getattr(item, "atoms", None)
        structure = getattr(item, "structure", None) if structure is None else structure
    if not isinstance(structure, Atoms | IStructure):
        raise SpinGraphError(
            f"It is a {type(item).__name__}. Pass an Atoms, a Structure, or a result with .atoms and .energy."
        )
    return structure


def energy_of(item: Any) -> Any:
    """The energy of a record, else of the attached calculator, else under "energy" in `info` or `properties`."""
    if is_record(item):
        return item.energy
    structure = structure_of(item)
    calculator = getattr(structure, "calc", None)
    if isinstance(structure, Atoms) and calculator is not None:
        try:
            return structure.get_potential_energy()
        except PropertyNotImplementedError:
            pass
    elif isinstance(calculator, SinglePointCalculator) and "energy" in calculator.results:
        return calculator.results["energy"]
    stored = (structure.info if isinstance(structure, Atoms) else structure.properties).get("energy")
    if stored is None:
        raise SpinGraphError(
            "It has no energy, or its atoms changed after the calculation. "
            "Pass energies=[...], attach a calculator, or store 'energy' in its info or properties."
        )
    return stored


def checked_energy(value: Any) -> float:
    """The value as a finite float."""
    number = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    if isinstance(number, bool) or not isinstance(number, Real) or not isfinite(number):
        raise SpinGraphError(f"Its energy is {value!r}. Give a finite number in eV, or None for a failed run.")
    return float(number)


def final_moments(structure: Atoms | IStructure) -> np.ndarray:
    """Cartesian moments (atoms, 3): the calculated ones if any, else the initial ones. Numbers are along z."""
    calculated = _calculated(structure)
    if calculated is None:
        return initial_moments(structure)
    final = np.array(plain_moments(calculated), dtype=float)
    initial = moments_of(structure)
    if final.ndim == 2 or initial is None or initial.ndim == 1 or not initial.any():
        return as_vectors(final, len(structure))
    _, sizes, axes = np.linalg.svd(initial, full_matrices=False)
    if sizes[1:].max(initial=0) > 0.02 * sizes[0]:
        raise SpinGraphError(
            "It started noncollinear, but its final moments are single numbers, so their directions are lost. "
            "Store the final moments as vectors, or remove them to use the initial directions."
        )
    return np.outer(final, axes[0])


def initial_moments(structure: Atoms | IStructure) -> np.ndarray:
    """The Cartesian moments (atoms, 3) that are set on the structure. Numbers are along z."""
    moments = moments_of(structure)
    if moments is None:
        raise SpinGraphError("It has no magnetic moments. Set 'magmom', or ASE's initial magnetic moments.")
    return as_vectors(moments, len(structure))


def _calculated(structure: Atoms | IStructure) -> Any:
    if isinstance(structure, IStructure):
        values = structure.site_properties.get("final_magmom")
        return None if values is None or all(value is None for value in values) else values
    results = getattr(structure.calc, "results", {})
    vectors = results.get("non_collinear_magmoms")  # GPAW's "magmoms" are only the z components
    values = results.get("magmoms") if vectors is None else vectors
    if values is not None and structure.calc.check_state(structure):
        warn("A calculator's moments belong to other atoms than those it is attached to, and were not used.")
        values = None
    return structure.arrays.get("final_magmom", structure.arrays.get("magmoms")) if values is None else values


def as_list(name: str, items: Any) -> list[Any]:
    """The items of a collection. One structure or one path is refused, since it would be read atom by atom."""
    if isinstance(items, Atoms | IStructure | str | os.PathLike | dict) or not hasattr(items, "__iter__"):
        raise SpinGraphError(f"{name} is a single {type(items).__name__}. Pass a list, one for each configuration.")
    return list(items)
