"""Magnetic CIF and spinCIF text, with the structure's own symmetry."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pymatgen.core import Lattice

from spingraph_ext.adapters.crystal_arrays import crystal_arrays
from spingraph_ext.adapters.structure import MagneticStructure
from spingraph_ext.errors import warn
from spingraph_ext.groups.spin_group import SpinGroup
from spingraph_ext.io.cif import setting as cif_setting
from spingraph_ext.io.cif.expressions import format_linear, format_number
from spingraph_ext.io.cif.frames import CELL_TAGS, FORMAT_VERSION, standard_lattice, unit_rows
from spingraph_ext.io.cif.setting import Setting
from spingraph_ext.io.cif.shared_sites import SPECIES_MOMENTS, WHOLE_SITE_TAG, occupants
from spingraph_ext.labels.identification import symmetry_of
from spingraph_ext.lattice.integer import is_integer
from spingraph_ext.parents.polish import wrapped

_SUBGROUP_NOTE = (
    "# The label is that of the whole structure. The operations listed may be a subgroup:",
    "# those that preserve this cell and reproduce every position and moment.",
)


def cif_text(structure: MagneticStructure, spin_group: bool) -> str:
    """The structure in its own cell, under its spin space group (spinCIF) or its magnetic space group (mcif)."""
    # A CIF cell is right-handed. Reversing all three axes gives one without mirroring the crystal.
    sign = np.sign(np.linalg.det(structure.lattice.matrix))
    lattice = sign * structure.lattice.matrix
    crystal = MagneticStructure(
        lattice,
        structure.species_and_occu,
        sign * structure.frac_coords,
        site_properties={
            "magmom": structure.moments.tolist(),
            SPECIES_MOMENTS: [site.properties.get(SPECIES_MOMENTS) for site in structure],
        },
        labels=structure.labels,
    )
    found = symmetry_of(crystal_arrays(crystal))
    name = "operations" if spin_group else "magnetic_operations"
    setting = cif_setting.setting_of(crystal, getattr(found, name))
    if setting is None:
        strict = symmetry_of(crystal_arrays(crystal), symprec=2e-4, moment_tolerance=2e-4)
        setting = cif_setting.setting_of(crystal, getattr(strict, name)) or cif_setting.no_symmetry(crystal)
        setting = setting._replace(complete=False)

    parameters = np.array(Lattice(lattice).parameters)
    axes = np.linalg.solve(standard_lattice(parameters), lattice)
    lines = ["#\\#CIF_2.0", "data_" + re.sub(r"[^\w.]", "_", crystal.composition.reduced_formula, flags=re.ASCII)]
    lines += ['_audit_creation_method "spingraph_ext"', f"_spingraph.format_version {FORMAT_VERSION}"]
    if not np.allclose(axes, np.eye(3), atol=1e-9):
        lines.append(f'_spingraph.cartesian_axes "{format_linear(axes, "ijk")}"')
    if isinstance(structure[0].properties.get("magmom"), float):
        lines.append("_spingraph.moment_form scalar")
    lines += _parent(crystal, found)
    lines += ["", *(f"{tag} {_decimal(value)}" for tag, value in zip(CELL_TAGS, parameters, strict=True)), ""]
    lines += () if setting.complete else _SUBGROUP_NOTE
    if spin_group:
        frame = lattice if _is_whole(setting, lattice) else axes
        lines += _spin_symmetry(setting, found, frame)
        tags = [f"_atom_site_spin_moment.{name}" for name in ("label", "axis_u", "axis_v", "axis_w", "magnitude")]
    else:
        frame = lattice
        lines += _magnetic_symmetry(setting, found)
        tags = [f"_atom_site_moment.{name}" for name in ("label", *(f"crystalaxis_{x}" for x in "xyz"), "magnitude")]
    return "\n".join(lines + _atoms(crystal, setting, frame, tags)) + "\n"


def _parent(crystal: MagneticStructure, found: Any) -> list[str]:
    """The parent group and the propagation vectors, which refer to its standard cell (else to the primitive one)."""
    parent, lines = cif_setting.parent_setting(crystal), [""]
    if parent is None:
        cell, origin = np.rint(crystal.lattice.matrix @ np.linalg.inv(found.parent_lattice)), np.zeros(3)
    else:
        cell, origin = parent.cell, wrapped(parent.origin)
        lines += [
            f'_parent_space_group.name_H-M_alt "{parent.symbol}"',
            f"_parent_space_group.IT_number {parent.number}",
        ]
        lines.append('_parent_space_group.transform_Pp_abc "a,b,c;0,0,0"')
    transform = f"{format_linear(cell, 'abc')};{','.join(map(format_number, origin))}"
    lines.append(f'_parent_space_group.child_transform_Pp_abc "{transform}"')
    in_primitive = np.linalg.solve(cell, np.rint(crystal.lattice.matrix @ np.linalg.inv(found.parent_lattice)))
    vectors = [in_primitive @ np.array(q, dtype=float) for q in found.q] or [np.zeros(3)]
    rows = [(f"k{index}", f"[{' '.join(map(format_number, k))}]") for index, k in enumerate(vectors, 1)]
    return lines + _loop(("_parent_propagation_vector.id", "_parent_propagation_vector.kxkykz"), rows)


def _magnetic_symmetry(setting: Setting, found: Any) -> list[str]:
    lines = [f"_space_group_magn.number_BNS {found.bns}", f'_space_group_magn.name_BNS "{found.bns_symbol}"']
    for name, group in (("operation", setting.operations), ("centering", setting.centring)):
        tag = f"_space_group_symop_magn_{name}"
        lines += _loop((f"{tag}.id", f"{tag}.xyz"), enumerate(_triplets(group), 1))
    return lines


def _spin_symmetry(setting: Setting, found: Any, frame: np.ndarray) -> list[str]:
    group, line, plane = setting.operations, ".", "."
    if group.spin_only == "collinear":
        line = _direction(group.axis, group.lattice)
    elif group.spin_only == "coplanar":
        plane = _direction(group.axis, frame)
    lines = [
        f'_space_group_spin.transform_spinframe_P_abc "{format_linear(frame @ np.linalg.inv(group.lattice), "abc")}"',
        f"_space_group_spin.collinear_direction_xyz {line}",
        f"_space_group_spin.coplanar_perp_uvw {plane}",
        f"_space_group_spin.number_Chen_Liu {_ssg_index(found)}",
    ]
    for name, part in (("operation", setting.operations), ("lattice", setting.centring)):
        tag = f"_space_group_symop_spin_{name}"
        spins = [format_linear(spin, "uvw") for spin in _in_frame(part.spins, frame)]
        rows = zip(range(1, len(part) + 1), _triplets(part), spins, strict=True)
        lines += _loop((f"{tag}.id", f"{tag}.xyzt", f"{tag}.uvw"), rows)
    return lines


def _ssg_index(found: Any) -> str:
    """The index, or CIF's "unknown" for a group outside the published tables: the operations still define it."""
    return f'"{found.ssg}"' if found.order != "nonmagnetic" and found.ssg[0].isdigit() else "?"


def _atoms(crystal: MagneticStructure, setting: Setting, frame: np.ndarray, moment_tags: list[str]) -> list[str]:
    sites, moments, charges, whole = [], [], {}, []
    used: set[str] = set()
    to_components = np.linalg.inv(unit_rows(frame))
    site_moments = crystal.moments
    for index, position, allowed in setting.atoms:
        site = crystal[index]
        parts, is_mean = occupants(site, site_moments[index])
        for species, occupancy, own_label, factor, rest in parts:
            given = own_label or (site.label if site.label != site.species_string else None)
            label, symbol = _label(given, species.symbol, used), species.symbol
            moment = allowed @ (factor * site_moments[index] + rest)
            if np.linalg.norm(rest - allowed @ rest) > cif_setting.MOMENT_TOLERANCE:
                warn(f"The moment of {label} has less symmetry than its shared site's mean. It was symmetrised.")
            if factor and not is_mean and moment.any():
                whole.append((label,))
            if (charge := getattr(species, "oxi_state", None)) is not None:
                symbol += f"{abs(charge):g}{'-' if charge < 0 else '+'}"
                charges[symbol] = f"{charge:g}"
            sites.append((label, symbol, *map(_decimal, position), _decimal(occupancy)))
            moments.append((label, *map(_decimal, (*moment @ to_components, np.linalg.norm(moment)))))
    tags = [f"_atom_site_{name}" for name in ("label", "type_symbol", "fract_x", "fract_y", "fract_z", "occupancy")]
    lines = _loop(("_atom_type_symbol", "_atom_type_oxidation_number"), charges.items()) if charges else []
    lines += _loop((WHOLE_SITE_TAG,), whole) if whole else []
    return lines + _loop(tags, sites) + _loop(moment_tags, [row for row in moments if float(row[-1])] or moments[:1])


def _label(own: str | None, symbol: str, used: set[str]) -> str:
    """The atom's own label if it has one, cut down to one plain word that no other atom has."""
    stem = re.sub(r"[^\w+.()-]", "_", str(own), flags=re.ASCII)[:60] if own else symbol
    if not re.match(r"(?!(data|loop|save|stop|global)_)[a-z]", stem, re.IGNORECASE):
        stem = f"{symbol}_{stem}"
    label, count = stem if own else f"{stem}1", 1
    while label in used:
        count += 1
        label = f"{stem}_{count}" if own else f"{stem}{count}"
    used.add(label)
    return label


def _triplets(group: SpinGroup) -> list[str]:
    parts = zip(group.rotations, wrapped(np.round(group.translations, 9)), group.time_reversals, strict=True)
    return [f"{format_linear(rotation, 'xyz', shift)},{'-1' if flip else '+1'}" for rotation, shift, flip in parts]


def _in_frame(spins: np.ndarray, frame: np.ndarray) -> np.ndarray:
    matrices = np.linalg.inv(frame.T) @ spins @ frame.T
    return np.where(is_integer(matrices), np.rint(matrices), matrices)


def _is_whole(setting: Setting, lattice: np.ndarray) -> bool:
    """Whether the spin parts are integer matrices in the lattice basis, which then makes the plainest spin frame."""
    return all(is_integer(_in_frame(part.spins, lattice)).all() for part in (setting.operations, setting.centring))


def _direction(axis: Any, basis: np.ndarray) -> str:
    components = axis @ np.linalg.inv(basis)
    return '"' + ",".join(map(format_number, components / components[np.abs(components).argmax()])) + '"'


def _decimal(value: Any) -> str:
    return np.format_float_positional(round(float(value), 10) + 0.0, trim="0")


def _loop(tags: Sequence[str], rows: Iterable[Sequence[Any]]) -> list[str]:
    return ["", "loop_", *tags, *(" ".join(map(str, row)) for row in rows)]
