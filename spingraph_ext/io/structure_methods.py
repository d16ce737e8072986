"""The work behind `MagneticStructure.to` and `MagneticStructure.from_file`."""

from pathlib import Path
from typing import Any

from pymatgen.core import Structure

from spingraph_ext.errors import SpinGraphError
from spingraph_ext.io.atomic import write_text
from spingraph_ext.io.files import magnetic_text, read_crystal
from spingraph_ext.io.formats import named_format

_OURS = {"mcif": "mcif", "magcif": "mcif", "scif": "scif", "extxyz": "extxyz"}


def write_with_moments(structure: Structure, filename: Any, fmt: str, **options: Any) -> str | None:
    """The text, also written to `filename` if given, in a format with moments; None for pymatgen's other formats."""
    format = _OURS.get(fmt.lower() or named_format(Path(filename)) or "")
    if format is None:
        return None
    if unknown := sorted(set(options) - {"write_magmoms"}):
        raise SpinGraphError(f"The options {unknown} do not apply to {format}. Leave them out, or use CifWriter.")
    text = magnetic_text(structure, format)
    if filename:
        write_text(filename, text, overwrite=True)
    return text


def read_with_moments(filename: Any, fmt: str = "", **options: Any) -> Structure:
    """The structure in a file: by our readers where moments are at stake, otherwise by pymatgen's."""
    if fmt.lower() in _OURS or named_format(Path(filename)) in (*_OURS, "json"):
        return read_crystal(filename, block=options.get("block"))
    return Structure.from_file(filename, **options)
