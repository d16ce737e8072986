"""A model in other programs' formats, each converted to that program's convention. None of them holds E0."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from spingraph_ext.errors import SpinGraphError
from spingraph_ext.io.atomic import write_text
from spingraph_ext.spinmodel.basis.bonds import reverse
from spingraph_ext.spinmodel.basis.harmonics import quadrupole_matrix
from spingraph_ext.spinmodel.basis.kinds import KINDS, LEVI_CIVITA
from spingraph_ext.spinmodel.checks import some, warn
from spingraph_ext.spinmodel.predictions.hamiltonian import couplings, single_ion
from spingraph_ext.spinmodel.predictions.network import significant

if TYPE_CHECKING:
    from spingraph_ext.spinmodel.model import SpinModel


@dataclass(frozen=True)
class _Bilinear:
    """The bilinear part of a model on the magnetic atoms of the primitive cell; Cartesian, Å and meV."""

    lattice: np.ndarray  # (3, 3) rows
    periodic: tuple[bool, ...]
    names: list[str]
    points: np.ndarray  # (sites, 3)
    moments: np.ndarray  # (sites,) Bohr magnetons
    anisotropy: np.ndarray  # (sites, 3, 3)
    bonds: np.ndarray  # (n, 5), each once
    tensors: np.ndarray  # (n, 3, 3)

    def ordered_pairs(self) -> list[tuple[str, str, np.ndarray, np.ndarray, np.ndarray]]:
        """Each bond from both ends: the two names, the lattice translation, the bond vector and the tensor."""
        bonds = np.vstack([self.bonds, reverse(self.bonds)])
        vectors = self.points[bonds[:, 1]] + bonds[:, 2:] @ self.lattice - self.points[bonds[:, 0]]
        tensors = np.concatenate([self.tensors, self.tensors.swapaxes(1, 2)])
        rows = zip(bonds, vectors, tensors, strict=True)
        return [(self.names[bond[0]], self.names[bond[1]], bond[2:], vector, tensor) for bond, vector, tensor in rows]


def export_model(model: "SpinModel", path: str | os.PathLike[str], format: str, overwrite: bool) -> tuple[str, ...]:
    """Write the file, and return the names of the non-zero parameters that the format cannot hold."""
    if format == "json":
        write_text(path, json.dumps(model.as_dict(), allow_nan=False) + "\n", overwrite=overwrite)
        return ()
    if not isinstance(format, str) or format not in FORMATS:
        raise SpinGraphError(f"format={format!r} is unknown. Use one of {', '.join(FORMATS)} or json.")
    writer, holds = FORMATS[format]
    basis, crystal = model.basis, model.basis.crystal
    values = 1e3 * significant(np.array(list(model.values.values())))
    lost = [(term, part) for term, part in basis.split(values) if term.kind not in holds and part.any()]
    content = _Bilinear(
        crystal.lattice,
        crystal.periodic,
        [f"{crystal.species[site]}{number}" for number, site in enumerate(crystal.sites, 1)],
        crystal.points[crystal.sites],
        crystal.moments,
        quadrupole_matrix(single_ion(basis, values, 2)),
        *couplings(basis, values, (1, 1)),
    )
    write_text(path, "\n".join(writer(content)) + "\n", overwrite=overwrite)
    names = tuple(name for term, part in lost for name, value in zip(term.names, part, strict=True) if value)
    if names:
        titles = " or ".join(dict.fromkeys(KINDS[term.kind].title for term, _ in lost))
        warn(
            f"The {format} format cannot hold {titles}, "
            f"so it leaves out {some(names)}; the largest is {max(abs(part).max() for _, part in lost):.3g} meV."
        )
    return names


def _grogu(model: _Bilinear) -> list[str]:
    """E = ½ Σ over ordered pairs + Σ e·A·e, so the tensors go in unchanged."""
    section, rule = "=" * 80, "-" * 80
    lines = [section, "Spin Hamiltonian written by spingraph_ext", section, "Hamiltonian convention"]
    lines += ["Double counting      true", "Normalized spins     true"]
    lines += ["Intra-atomic factor  +1", "Exchange factor      +0.5", section, "Cell (Ang)", *map(_row, model.lattice)]
    lines += [
        section,
        "Magnetic sites",
        f"Number of sites {len(model.names)}",
        "Name x (Ang) y (Ang) z (Ang) s sx sy sz",
    ]
    for name, point, moment in zip(model.names, model.points, model.moments, strict=True):
        lines.append(f"{name} {_row([*point, moment / 2, 0, 0, 1])}")
    lines += [section, "Intra-atomic anisotropy tensor (meV)"]
    for name, tensor in zip(model.names, model.anisotropy, strict=True):
        lines += [rule, name, "Matrix", *map(_row, tensor)]
    lines += [rule, section, "Exchange tensor (meV)", f"Number of pairs {2 * len(model.bonds)}"]
    lines += [rule, "Name1 Name2 i j k d (Ang)"]
    for first, second, shift, vector, tensor in model.ordered_pairs():
        lines += [
            rule,
            f"{first} {second} {_row(shift, 'd')} {np.linalg.norm(vector):.6f}",
            "Matrix",
            *map(_row, tensor),
        ]
    return [*lines, rule, section]


def _tb2j(model: _Bilinear) -> list[str]:
    """E = −Σ over ordered pairs, so each tensor is multiplied by −½."""
    section, rule = "=" * 90, "-" * 88
    lines = [
        section,
        "Spin Hamiltonian written by spingraph_ext",
        section,
        "Cell (Angstrom):",
        *map(_row, model.lattice),
    ]
    lines += ["", section, "Atoms:", "(Magnetic atoms only)", "Atom_number x y z w_charge w_magmom"]
    for name, point, moment in zip(model.names, model.points, model.moments, strict=True):
        lines.append(f"{name} {_row([*point, 0, moment])}")
    lines += [
        f"Total {_row([0, model.moments.sum()])}",
        "",
        section,
        "Exchange:",
        "i j R J_iso(meV) vector distance(A)",
    ]
    for first, second, shift, vector, tensor in model.ordered_pairs():
        exchange, dm, gamma = _parts(-tensor / 2)
        place = f"({_row(vector, joint=', ')}) {np.linalg.norm(vector):.6f}"
        lines += [rule, f"{first} {second} ({_row(shift, 'd', ', ')}) {_row([exchange])} {place}"]
        lines += [
            f"J_iso: {_row([exchange])}",
            f"DMI: ({_row(dm)})",
            "J_ani:",
            *(f"[{_row(row)}]" for row in gamma),
            "",
        ]
    return lines


def _spirit(model: _Bilinear) -> list[str]:
    """E = −Σ_bonds [J e_i·e_j + D·(e_i × e_j)] − Σ K (n·e)², so every sign turns, and A becomes its principal axes."""
    repeats = np.array(model.periodic) & model.bonds[:, 2:].any(0)
    cells = np.where(repeats, np.maximum(8, 2 * abs(model.bonds[:, 2:]).max(0, initial=0) + 1), 1)
    lines = [
        "# Spin Hamiltonian written by spingraph_ext, in meV",
        "",
        "bravais_vectors",
        *map(_row, model.lattice),
        "",
    ]
    lines += ["basis", str(len(model.names)), *map(_row, model.points @ np.linalg.inv(model.lattice)), ""]
    lines += [f"mu_s {_row(model.moments)}", f"n_basis_cells {_row(cells, 'd')}", "", "hamiltonian heisenberg_pairs"]
    lines += [
        f"boundary_conditions {_row(repeats.astype(int), 'd')}",
        "external_field_magnitude 0",
        "ddi_method none",
        "",
    ]
    axes = [
        f"{site} {_row([-value, *axis])}"
        for site, (values, vectors) in enumerate(map(np.linalg.eigh, model.anisotropy))
        for value, axis in zip(values, vectors.T, strict=True)
        if abs(value) > 1e-12
    ]
    if axes:
        lines += [f"n_anisotropy {len(axes)}", "i K Kx Ky Kz", *axes, ""]
    lines += [f"n_interaction_pairs {len(model.bonds)}", "i j da db dc Jij Dij Dijx Dijy Dijz"]
    for bond, tensor in zip(model.bonds, model.tensors, strict=True):
        exchange, dm, _ = _parts(-tensor)
        size = np.linalg.norm(dm)
        lines.append(f"{_row(bond, 'd')} {_row([exchange, size, *(dm / size if size > 1e-12 else (0, 0, 1))])}")
    return lines


def _parts(tensor: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    exchange = np.trace(tensor) / 3
    return exchange, np.tensordot(LEVI_CIVITA, tensor) / 2, (tensor + tensor.T) / 2 - exchange * np.eye(3)


def _row(numbers: Any, style: str = "z.12f", joint: str = " ") -> str:
    return joint.join(format(number, style) for number in numbers)


FORMATS: dict[str, tuple[Callable[[_Bilinear], list[str]], str]] = {  # each writer, and the kinds of term it holds
    "magnopy": (_grogu, "AJDG"),
    "tb2j": (_tb2j, "JDG"),
    "spirit": (_spirit, "AJD"),
}
