"""Input for Quantum ESPRESSO's pw.x, which gives moments to species and not to sites."""

import os
from collections.abc import Mapping
from copy import deepcopy
from io import StringIO
from typing import Any

import numpy as np
from ase import Atoms
from ase.io.espresso import write_espresso_in
from ase.io.espresso_namelist.namelist import Namelist
from pymatgen.core import IStructure

from spingraph_ext.errors import SpinGraphError
from spingraph_ext.io.atomic import write_text
from spingraph_ext.io.dft.common import atoms_with, constraint_kind, positive, starting_moments
from spingraph_ext.io.dft.espresso_species import (
    Kind,
    magnetization_tags,
    read_valences,
    split_species,
    with_split_hubbard,
)

PENALTY = 1.0  # lambda, pw.x's own default
_DERIVED = ("starting_magnetization", "angle1", "angle2", "constrained_magnetization")


def write_espresso(
    structure: IStructure | Atoms,
    path: str | os.PathLike[str],
    pseudopotentials: Mapping[str, str],
    *,
    input_data: Mapping[str, Any] | None = None,
    spin_orbit: bool = False,
    noncollinear: bool | None = None,
    constrain: bool | str = False,
    penalty: float | None = None,
    valence: Mapping[str, float] | None = None,
    version: str | None = None,
    max_species: int = 10,
    overwrite: bool = False,
    **ase_options: Any,
) -> None:
    """Write a pw.x input file, with each element split into one species for each distinct moment.

    Args:
        pseudopotentials: the file name for each element.
        input_data: namelist values, flat or by section, as for ASE. A value for each species, such as `Hubbard_U`,
            is a dict by element.
        spin_orbit: switch on `lspinorb`. Moments given as plain numbers then lie along Cartesian z.
        noncollinear: None follows the moments (vectors or numbers); True and False convert them.
        constrain: "moment" or True holds length and direction on every atom, zero moments included.
        penalty: `lambda`, 1 by default.
        valence: valence electrons by element. By default they are read from the files in `pseudo_dir`.
        version: pw.x's version, such as "7.4". A constrained run needs it, as the unit of the target changed in 7.3.
        max_species: the number of species that pw.x was compiled for (`ntypx`).
        ase_options: `kpts`, `kspacing`, `koffset`, `crystal_coordinates` and `additional_cards`, as for ASE.
    """
    if unknown := set(ase_options) - {"kpts", "kspacing", "koffset", "crystal_coordinates", "additional_cards"}:
        raise SpinGraphError(f"The options {sorted(unknown)} are not known. Put pw.x's keywords in input_data.")
    namelists = _nested(input_data or {})
    system = namelists["system"]
    constrained = constraint_kind(constrain, ("moment",), "Quantum ESPRESSO") is not None
    if penalty is not None and not constrained:
        raise SpinGraphError("penalty belongs to a constrained run. Add constrain=True.")
    spin_orbit = spin_orbit or bool(system.get("lspinorb"))
    if noncollinear is None and (system.get("noncolin") or system.get("nspin") == 4):
        noncollinear = True
    moments = starting_moments(structure, noncollinear, spin_orbit)
    atoms = atoms_with(structure, None)
    kinds, kind_of_site = split_species(atoms, moments, max_species)
    if missing := sorted({kind.element for kind in kinds} - set(pseudopotentials)):
        raise SpinGraphError(f"pseudopotentials has no file for {missing}. Give one for each element.")

    _spread_over_species(system, kinds)
    for name in ("nspin", "noncolin"):
        system.pop(name, None)
    system.update({"nspin": 2} if moments.ndim == 1 else {"noncolin": True})
    system.update({"ibrav": system.get("ibrav", 0), "nat": len(atoms), "ntyp": len(kinds)})
    if spin_orbit:
        system["lspinorb"] = True
    if "occupations" not in system and "tot_magnetization" not in system:  # else pw.x stops in a collinear run
        system.update({"occupations": "smearing", "degauss": system.get("degauss", 0.01)})
    if constrained:
        system["constrained_magnetization"] = "atomic"
        system["lambda"] = positive(system.get("lambda", PENALTY) if penalty is None else penalty, "penalty")
    folder = namelists["control"].get("pseudo_dir")
    electrons = read_valences(folder, {kind.element: pseudopotentials[kind.element] for kind in kinds})
    electrons |= {str(name): positive(count, f"The valence of {name}") for name, count in (valence or {}).items()}
    system.update(magnetization_tags(kinds, electrons, constrained, version))

    extra = ase_options.pop("additional_cards", None) or ""
    extra = with_split_hubbard(extra if isinstance(extra, str) else "\n".join(extra), kinds)
    if moments.ndim == 2 and ase_options.get("kpts") is None and ase_options.get("kspacing") is None:
        ase_options["kpts"] = (1, 1, 1)  # pw.x has no real-valued Γ-only mode for spinors
    species = "".join(f"{kind.label} {kind.mass} {pseudopotentials[kind.element]}\n" for kind in kinds)
    cards = _geometry_cards(atoms, [kinds[index].label for index in kind_of_site], ase_options)
    write_text(path, f"{namelists.to_string()}ATOMIC_SPECIES\n{species}\n{cards}{extra}", overwrite=overwrite)


def _nested(input_data: Mapping[str, Any]) -> Namelist:
    """The values by section. ASE would drop a keyword that it does not know, and print numpy's numbers as code."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        return value.item() if isinstance(value, np.generic) else value

    namelists = Namelist(deepcopy(plain(input_data)))
    by_element = {key: namelists.pop(key) for key in list(namelists) if key.startswith(("hubbard", "starting_charge"))}
    flat = [key for key, value in namelists.items() if not isinstance(value, Mapping)]
    namelists.to_nested("pw")
    namelists["system"].update(by_element)
    if lost := [key for key in flat if not any(key in section for section in namelists.values())]:
        raise SpinGraphError(f"The section of {lost} is not known. Nest them, as in input_data={{'system': {{...}}}}.")
    system = namelists["system"]
    for key in system:
        if key.split("(")[0].strip() in _DERIVED or (key, system[key]) == ("nspin", 1):
            raise SpinGraphError(f"{key}={system[key]!r} would replace the structure's moments. Leave it out.")
    if system.get("ibrav", 0) != 0:
        raise SpinGraphError(f"ibrav={system['ibrav']!r} would turn the crystal against its moments. Leave it out.")
    return namelists


def _spread_over_species(system: Any, kinds: list[Kind]) -> None:
    """Turn `{"hubbard_u": {"Mn": 4}}` into one indexed value for each species of that element."""
    for key, value in list(system.items()):
        if isinstance(value, Mapping):
            del system[key]
            by_element = {str(element).capitalize(): item for element, item in value.items()}
            for number, kind in enumerate(kinds, start=1):
                if kind.element in by_element:
                    system[f"{key}({number})"] = by_element[kind.element]
        elif "(" in key and key.startswith(("hubbard", "starting_charge")):
            raise SpinGraphError(
                f"{key} counts species, and their number depends on the moments. "
                f"Give it by element, as in {{'{key.split('(')[0]}': {{'{kinds[0].element}': {value!r}}}}}."
            )


def _geometry_cards(atoms: Atoms, labels: list[str], options: Mapping[str, Any]) -> str:
    """ASE's cards from K_POINTS on, with each atom under the label of its species."""
    write_espresso_in(text := StringIO(), atoms, pseudopotentials=dict.fromkeys(atoms.symbols, "-"), **options)
    lines = text.getvalue().splitlines()
    start = next(number for number, line in enumerate(lines) if line.startswith("K_POINTS"))
    first = next(number for number, line in enumerate(lines) if line.startswith("ATOMIC_POSITIONS")) + 1
    for number, label in enumerate(labels, start=first):
        lines[number] = " ".join([label, *lines[number].split()[1:]])
    return "\n".join(lines[start:]) + "\n"
