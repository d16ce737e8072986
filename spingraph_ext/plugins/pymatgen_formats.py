"""The formats "scif" and "magcif" for pymatgen.

pymatgen keeps `*.mcif` and the name "mcif" for its own reader, so a plain Structure reaches ours as fmt="magcif".
Only a pymatgen that has a registry of formats loads this module. With an older one, use MagneticStructure.
"""

from functools import partial
from typing import Any

from pymatgen.core import Structure
from pymatgen.io.registry import StructureFormat, register_structure_format

from spingraph_ext.adapters.convert import as_magnetic
from spingraph_ext.adapters.structure import MagneticStructure
from spingraph_ext.io.files import parse_structure, read_crystal
from spingraph_ext.io.structure_methods import write_with_moments


def _reduced(structure: Structure, primitive: bool) -> MagneticStructure:
    return as_magnetic(structure).get_primitive_structure() if primitive else as_magnetic(structure)


def _read_str(text: str, primitive: bool = False, **options: Any) -> MagneticStructure:
    return _reduced(parse_structure(text, "cif", options.get("block"), need_moments=False), primitive)


def _read_file(filename: Any, primitive: bool = False, **options: Any) -> MagneticStructure:
    return _reduced(read_crystal(filename, block=options.get("block")), primitive)


def _write(structure: Structure, filename: Any = "", *, fmt: str, **options: Any) -> Any:
    return write_with_moments(structure, filename, fmt, **options)


for _name in ("scif", "magcif"):
    register_structure_format(
        StructureFormat(
            name=_name,
            patterns=(f"*.{_name}", f"*.{_name}.gz"),
            read_str=_read_str,
            read_file=_read_file,
            write_str=partial(_write, fmt=_name),
            write_file=partial(_write, fmt=_name),
        )
    )
