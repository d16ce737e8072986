"""The allowed form of each term, as text."""

from collections.abc import Sequence, Set
from itertools import groupby
from string import ascii_lowercase

import numpy as np

from spingraph_ext.spinmodel.basis.bonds import Orbit
from spingraph_ext.spinmodel.basis.geometry import IdealCrystal
from spingraph_ext.spinmodel.basis.harmonics import quadrupole_matrix
from spingraph_ext.spinmodel.basis.kinds import KINDS
from spingraph_ext.spinmodel.basis.orbit_term import Term
from spingraph_ext.spinmodel.basis.rings import RingTerm

_UNPRINTED = 1e-6  # weights are of order 1 and are printed to four figures


def energy_formula(kinds: Set[str]) -> str:
    """The energy of a model with these kinds of term, and its convention. J is a matrix if there is a D or a Γ."""
    parts = ["E0"]
    if kinds & set("JDG"):
        parts.append("Σ_bonds e_i·J·e_j" if kinds & set("DG") else "Σ_bonds J e_i·e_j")
    if "A" in kinds:
        parts.append("Σ_sites e_i·A·e_i")
    if higher := [letter for letter in "BQKYR" if letter in kinds]:
        parts.append(f"terms {', '.join(higher)}")
    return f"E = {' + '.join(parts)}; unit spins, each bond once, J < 0 ferromagnetic"


def forms_table(
    crystal: IdealCrystal, orbits: Sequence[Orbit], allowed: Sequence[Term], rings: Sequence[RingTerm]
) -> str:
    """For each orbit, its first member and the Cartesian matrix or the products of spins allowed there."""
    kinds = {term.kind for term in allowed} | {ring.kind for ring in rings}
    lines = [energy_formula(kinds), f"{sum(len(term.names) for term in allowed) + len(rings)} parameters"]
    for orbit in orbits:
        i, j = crystal.sites[orbit.bonds[0, :2]]
        start = f"{crystal.species[i]} at {_vector(crystal.points[i])}"
        if orbit.distance:
            step = crystal.points[j] + orbit.bonds[0, 2:] @ crystal.lattice - crystal.points[i]
            count = np.count_nonzero(orbit.bonds[:, :2] == orbit.bonds[0, 0])
            ends = f"from {start} by {_vector(step)} to {crystal.species[j]}"
            lines += ["", f"Bond {orbit.label}, {orbit.distance:.3f} Å, {count} neighbours: {ends}"]
        else:
            lines += ["", f"Site {start}"]
        terms = [term for term in allowed if term.orbit is orbit]
        bilinear = [term for term in terms if term.kind in "AJDG"]
        if [term.kind for term in bilinear] == ["J"]:
            lines.append(f"  {bilinear[0].names[0]} e_i·e_j")
        elif bilinear:
            names = [name for term in bilinear for name in term.names]
            forms = np.concatenate([quadrupole_matrix(t.forms[..., 0]) if t.kind == "A" else t.forms for t in bilinear])
            lines += columns([[_sum(forms[:, row, column], names) for column in range(3)] for row in range(3)])
        lines += [f"  {KINDS[term.kind].title}: {' '.join(term.names)}" for term in terms if term.kind in "KBQ"]
    return "\n".join([*lines, *ring_lines(crystal, rings)])


def ring_lines(crystal: IdealCrystal, rings: Sequence[RingTerm]) -> list[str]:
    """For each orbit of rings, the corners of its first member and what each parameter multiplies there."""
    lines = []
    for label, members in groupby(rings, lambda ring: ring.name.rstrip(ascii_lowercase)):
        terms = list(members)
        atoms = crystal.sites[terms[0].corners[:, 0]]
        points = crystal.points[atoms] + terms[0].corners[:, 1:] @ crystal.lattice
        lines += ["", f"Ring {label}, sides up to {terms[0].distance:.3f} Å"]
        lines += [f"  e{n + 1}: {crystal.species[atom]} at {_vector(points[n])}" for n, atom in enumerate(atoms)]
        lines += [f"  {term.name} [{term.formula()}]" for term in terms]
    return lines


def _vector(values: np.ndarray) -> str:
    return "(" + ", ".join(f"{value:z.3f}" for value in values) + ")"


def _sum(weights: np.ndarray, names: Sequence[str]) -> str:
    text = ""
    for weight, name in zip(weights, names, strict=True):
        if abs(weight) > _UNPRINTED:
            factor = "" if abs(abs(weight) - 1) < _UNPRINTED else f"{abs(weight):.4g} "
            text += (" - " if weight < 0 else " + ") + factor + name
    return ("-" + text[3:] if text.startswith(" -") else text[3:]) or "0"


def columns(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "".join(cell.rjust(width + 3) for cell, width in zip(row, widths, strict=True))[1:].rstrip() for row in rows
    ]
