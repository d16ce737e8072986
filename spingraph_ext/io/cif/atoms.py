"""The atoms that a CIF data block lists, before symmetry is applied."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from pymatgen.core import Element, Species

from spingraph_ext.errors import SpinGraphError
from spingraph_ext.io.cif.frames import cartesian_axes, spin_frame, unit_rows
from spingraph_ext.io.cif.syntax import Block, number


class ListedAtom(NamedTuple):
    label: str
    species: Element | Species
    occupancy: float
    position: np.ndarray  # (3,) fractional
    moment: np.ndarray | None  # (3,) Cartesian, μB; None if the file gives none


def has_atoms(block: Block) -> bool:
    return block.has("_atom_site_fract_", "_atom_site_cartn_")


def has_moments(block: Block) -> bool:
    return block.has("_atom_site_moment", "_atom_site_spin_moment")


def listed_atoms(block: Block, lattice: np.ndarray) -> list[ListedAtom]:
    """The rows of the atom loop, each with its moment. Rows with no occupancy are left out."""
    kind = "fract" if block.has("_atom_site_fract_") else "Cartn"
    count = max(len(block.column(f"_atom_site_{kind}_{axis}")) for axis in "xyz")
    names, types, shares, *coordinates = (
        _column(block, f"_atom_site_{name}", count)
        for name in ("label", "type_symbol", "occupancy", f"{kind}_x", f"{kind}_y", f"{kind}_z")
    )
    labels = [name or f"{symbol}{index}" for index, (name, symbol) in enumerate(zip(names, types, strict=True), 1)]
    charges = dict(zip(block.column("_atom_type_symbol"), block.column("_atom_type_oxidation_number"), strict=False))
    species = [_species(symbol, name, charges) for symbol, name in zip(types, names, strict=True)]
    moments = _assigned(_moment_rows(block, lattice), labels, species)
    to_fractional = np.eye(3) if kind == "fract" else cartesian_axes(block) @ np.linalg.inv(lattice)
    atoms = []
    for index, label in enumerate(labels):
        texts = zip("xyz", (column[index] for column in coordinates), strict=True)
        position = np.array([number(text, f"The {axis} coordinate of {label}") for axis, text in texts])
        occupancy = number(shares[index] or "1", f"The occupancy of {label}")
        if occupancy > 0:
            atoms.append(ListedAtom(label, species[index], occupancy, position @ to_fractional, moments.get(index)))
    if not atoms:
        raise SpinGraphError("No atom has an occupancy above 0. Correct _atom_site_occupancy.")
    return atoms


def _column(block: Block, tag: str, count: int) -> list[str | None]:
    values = block.column(tag) or [None] * count
    if len(values) != count:
        raise SpinGraphError(f"{tag} has {len(values)} values where {count} are needed. Put it in the same loop.")
    return values


def _species(symbol: str | None, label: str | None, charges: dict) -> Element | Species:
    """The species of a type symbol (Fe, FE, Fe3+, Fe+3, MFE3) or else of a label (Fe1, Ow2). Isotopes become H."""
    element = _element(symbol) or _element(label)
    if element is None:
        raise SpinGraphError(f"The atom {label!r} of type {symbol!r} names no element. Give its chemical symbol.")
    if text := charges.get(symbol or element):
        return Species(element, number(text, f"The oxidation number of {symbol or element}"))
    if match := re.fullmatch(r"[A-Za-z]+(?:(\d*\.?\d+)?([+-])|([+-])(\d*\.?\d+))", symbol or ""):
        return Species(element, float((match[2] or match[3]) + (match[1] or match[4] or "1")))
    return Element(element)


def _element(text: str | None) -> str | None:
    match = re.match(r"\d*([A-Za-z]+)", text or "")
    word = match[1] if match else ""
    form_factor = word[1:] if re.fullmatch(r"[MJ][A-Z]{2}", word) else ""  # FullProf writes MFE3 and JHO3
    for guess in ("O" if word.lower() == "wat" else word, form_factor, word[:2], word[:1]):
        if guess.title() in ("D", "T") and len(word) <= 2:
            return "H"
        if guess.title() not in ("", "D", "T") and Element.is_valid_symbol(guess.title()):
            return guess.title()
    return None


def _moment_rows(block: Block, lattice: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """The label and Cartesian moment of each row of the moment loop that has one."""
    if not has_moments(block):
        return []
    spin = block.has("_atom_site_spin_moment")
    loop = "_atom_site_spin_moment." if spin else "_atom_site_moment."
    labels = block.column(loop + "label")
    forms = {
        "crystalaxis": (("_x", "_y", "_z"), unit_rows(lattice)),
        "axis": (("_u", "_v", "_w"), unit_rows(spin_frame(block, lattice))),
        "Cartn": (("_x", "_y", "_z"), cartesian_axes(block)),
        "spherical": (("_modulus", "_polar", "_azimuthal"), cartesian_axes(block)),
    }
    found: dict[int, np.ndarray] = {}
    for form, (suffixes, basis) in forms.items():
        lists = _column(block, loop + form, len(labels))
        columns = [_column(block, loop + form + suffix, len(labels)) for suffix in suffixes]
        for index, label in enumerate(labels):
            listed: list[str | None] = [*(lists[index] or "").strip("[]").replace(",", " ").split()]
            texts = listed or [column[index] for column in columns]
            if index in found or not any(texts):
                continue
            values = [number(text, f"A component of the moment of {label}") for text in [*texts, None, None][:3]]
            if form == "spherical":
                polar, azimuth = np.radians(values[1:])
                unit = np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)
                values = [values[0] * component for component in unit]
            found[index] = np.array(values) @ basis
    if not found:
        raise SpinGraphError(f"The loop {loop[:-1]} has no labelled components. Give a label and three for each.")
    return [(labels[index] or "?", found[index]) for index in sorted(found)]


def _assigned(rows: list[tuple[str, np.ndarray]], labels: list[str], species: list) -> dict[int, np.ndarray]:
    """The moment of each atom that has one. Repeated labels are paired in order."""
    atoms, given = defaultdict(list), defaultdict(list)
    fold = str if {label for label, _ in rows} <= set(labels) else str.lower
    for index, label in enumerate(labels):
        atoms[fold(label)].append(index)
    for label, moment in rows:
        given[fold(label)].append((label, moment))
    assigned: dict[int, np.ndarray] = {}
    for key, entries in given.items():
        label, moments, owners = entries[0][0], [moment for _, moment in entries], atoms[key]
        if len(owners) == len(moments):
            assigned.update(zip(owners, moments, strict=True))
        elif len({species[owner] for owner in owners}) == 1 and np.allclose(moments, moments[0]):
            assigned.update(dict.fromkeys(owners, moments[0]))
        elif np.any(moments):
            raise SpinGraphError(
                f"The label {label!r} has {len(moments)} moment(s) and {len(owners)} atom(s). "
                "Give each atom its own label, and use the same one for its moment."
            )
    return assigned
