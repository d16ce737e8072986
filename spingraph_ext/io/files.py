"""Reading and writing crystals, magnetic structures and groups. The format follows from the file's name."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from pymatgen.core import Structure

from spingraph_ext.adapters.convert import PymatgenAdapter, as_magnetic
from spingraph_ext.adapters.structure import MagneticStructure
from spingraph_ext.errors import SpinGraphError
from spingraph_ext.groups.spin_group import SpinGroup
from spingraph_ext.io import plain_formats
from spingraph_ext.io.atomic import write_text
from spingraph_ext.io.cif.atoms import has_atoms, has_moments
from spingraph_ext.io.cif.operations import is_magnetic
from spingraph_ext.io.cif.reader import block_group, block_structure
from spingraph_ext.io.cif.syntax import parse_blocks
from spingraph_ext.io.cif.writer import cif_text
from spingraph_ext.io.decoding import read_text
from spingraph_ext.io.poscar import poscar_structure

FilePath = str | os.PathLike[str]
_EXTENSIONS = {"xyz": "extxyz", "vasp": "poscar"} | {
    name: name for name in ("cif", "mcif", "scif", "extxyz", "json", "poscar")
}


def read_crystal(path: FilePath, *, block: str | int | None = None) -> Structure:
    """The crystal in a CIF, mcif, spinCIF, POSCAR, extxyz or JSON file, with its moments if it has any.

    The cell and the site labels are the file's own. POSCAR, extxyz and JSON keep their frame and atom order; a CIF
    has a along x and b in the xy plane. `block` chooses among several structures, by data block name or by index.
    """
    with _reading(path) as (text, format):
        return PymatgenAdapter.from_magnetic(parse_structure(text, format, block, need_moments=False))


def read_magnetic(path: FilePath, *, block: str | int | None = None) -> MagneticStructure:
    """The full cell, with its moments, of an mcif, spinCIF, extxyz or JSON file. A file without moments is refused.

    `block` chooses among several structures, by data block name or by index.
    """
    with _reading(path) as (text, format):
        return parse_structure(text, format, block)


def read_operations(path: FilePath, *, block: str | int | None = None) -> SpinGroup:
    """The operations of an mcif, spinCIF or JSON file, in the frame of `read_magnetic`. Atoms are not needed."""
    with _reading(path) as (text, format):
        if format == "json":
            from spingraph_ext.parents.serialise import group_from_dict

            return group_from_dict(plain_formats.parse_json(text))
        blocks = [found for found in parse_blocks(text) if is_magnetic(found)] if format.endswith("cif") else []
        if not blocks:
            raise SpinGraphError("The file has no magnetic or spin operations. Pass an mcif, spinCIF or JSON file.")
        return block_group(_chosen(blocks, block))


def write_magnetic(structure: Structure | Atoms, path: FilePath, *, overwrite: bool = False) -> None:
    """Write a .mcif, .scif, .extxyz (.xyz) or .json file, whole or not at all. Add .gz to compress it."""
    format = named_format(_as_path(path))
    if format not in ("mcif", "scif", "extxyz", "json") or Path(path).suffix.lower() in (".bz2", ".xz"):
        raise SpinGraphError(f"{path} names no format that holds moments. End it in .mcif, .scif, .extxyz or .json.")
    write_text(path, magnetic_text(structure, format), overwrite=overwrite)


def magnetic_text(structure: Structure | Atoms, format: str) -> str:
    """The text of a file in the format "mcif", "scif", "extxyz" or "json"."""
    magnetic = as_magnetic(structure)
    if not len(magnetic):
        raise SpinGraphError("The structure has no sites. Pass one with at least one atom.")
    match _EXTENSIONS.get(str(format).lower()):
        case "mcif" | "scif" as name:
            return cif_text(magnetic, spin_group=name == "scif")
        case "extxyz":
            return plain_formats.xyz_text(magnetic)
        case "json":
            return plain_formats.json_text(magnetic)
    raise SpinGraphError(f"The format {format!r} is not one that holds moments. Use mcif, scif, extxyz or json.")


def named_format(path: Path) -> str | None:
    """The format that a file's name stands for, if any."""
    name = re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())
    return _EXTENSIONS.get(Path(name).suffix[1:]) or ("poscar" if re.search("poscar|contcar", name) else None)


def parse_structure(
    text: str, format: str, block: str | int | None = None, need_moments: bool = True
) -> MagneticStructure:
    """The structure in the text of a file."""
    entries: list[Any]
    build: Callable[[Any], Structure]
    if format.endswith("cif"):
        entries, build = [found for found in parse_blocks(text) if has_atoms(found)], block_structure
        if need_moments and block is None:
            entries = [found for found in entries if has_moments(found)] or entries
    elif format == "extxyz":
        entries, build = plain_formats.xyz_frames(text), plain_formats.xyz_structure
    elif format == "json":
        entries, build = plain_formats.json_entries(text), plain_formats.json_structure
    else:
        entries, build = [text], poscar_structure
    if not entries:
        raise SpinGraphError(f"The file lists no atoms as {format} does. Check that it is complete and in that format.")
    structure = as_magnetic(build(_chosen(entries, block)))
    if not len(structure):
        raise SpinGraphError("The file lists no atoms. Check that it is complete.")
    if not (np.isfinite(structure.lattice.matrix).all() and np.isfinite(structure.frac_coords).all()):
        raise SpinGraphError("The cell or a position holds NaN or infinity. Give finite numbers.")
    if need_moments and "magmom" not in structure[0].properties:
        raise SpinGraphError("The file holds no magnetic moments. Use read_crystal for a crystal without them.")
    return structure


def _as_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise SpinGraphError(f"A {type(path).__name__} is not a file name. Pass a string or a Path.")
    return Path(path)


@contextmanager
def _reading(path: FilePath) -> Iterator[tuple[str, str]]:
    """The text and format of a file. What goes wrong inside the block is reported with the file's name."""
    path, format = _as_path(path), "text"
    try:
        text = read_text(path)
        format = named_format(path) or _format_by_content(text)
        yield text, format
    except SpinGraphError as error:
        raise type(error)(f"{path}: {error}") from error
    except (ValueError, LookupError, TypeError, AttributeError, AssertionError, RuntimeError, OSError) as error:
        # pymatgen's and ASE's parsers have no error type of their own for a malformed file.
        raise SpinGraphError(
            f"{path}: The file is not valid {format} ({type(error).__name__}: {str(error)[:200]}). "
            "Check that it is complete and in that format."
        ) from error


def _format_by_content(text: str) -> str:
    head = text.lstrip()[:10_000]
    for format, pattern in (
        ("json", r"\A[{\[]"),
        ("extxyz", r"\A\d+\s*\n.*Lattice="),
        ("cif", r"^\s*(data_|_cell[._]length)"),
        ("poscar", r"^\s*-?[\d.]+.*\n(\s*(-?[\d.]\S*\s+){3}){3}(.*\n){1,4}\s*(direct|cartesian)"),
    ):
        if re.search(pattern, head, re.IGNORECASE | re.MULTILINE):
            return format
    raise SpinGraphError("The format is not known. Use CIF, mcif, spinCIF, POSCAR, extxyz or JSON, with its extension.")


def _chosen(entries: list[Any], block: str | int | None) -> Any:
    """The entry that `block` names, or else the only one. Copies of one entry count once."""
    names = [getattr(entry, "name", index) for index, entry in enumerate(entries)]
    listing = f"{len(entries)} structures ({', '.join(map(repr, names[:6]))}{', ...' * (len(names) > 6)})"
    if block is None:
        contents = [entry.items if hasattr(entry, "name") else entry for entry in entries]
        if all(content == contents[0] for content in contents):
            return entries[0]
        raise SpinGraphError(
            f"The file holds {listing} in separate data blocks or frames. "
            "Save the one you want in a file of its own, or choose it with block= in Python."
        )
    if isinstance(block, int | np.integer) and -len(entries) <= block < len(entries):
        return entries[block]
    if block in names:
        return entries[names.index(block)]
    raise SpinGraphError(f"block={block!r} is not in the file, which holds {listing}. Choose one of those.")
