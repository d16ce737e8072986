"""Entry points that teach ase.io the magnetic CIF and spinCIF formats.

ASE loads this module with ase.io, so everything else is imported on use.
"""

from typing import TYPE_CHECKING

from ase.utils.plugins import ExternalIOFormat

if TYPE_CHECKING:
    from ase import Atoms

MCIF = ExternalIOFormat("Magnetic CIF", "1S", module=__name__, ext="mcif")
SCIF = ExternalIOFormat("Spin CIF", "1S", module=__name__, ext="scif")


def read_mcif(filename: str, block: str | int | None = None) -> "Atoms":
    """The full cell of a magnetic CIF or spinCIF file, with its initial magnetic moments."""
    from spingraph_ext.adapters.convert import AseAdapter, as_magnetic
    from spingraph_ext.io.files import read_crystal

    return AseAdapter.from_magnetic(as_magnetic(read_crystal(filename, block=block)))


read_scif = read_mcif


def write_mcif(filename: str, atoms: "Atoms") -> None:
    """Write a magnetic CIF. Like every ASE writer, it replaces an existing file."""
    _write(filename, atoms, "mcif")


def write_scif(filename: str, atoms: "Atoms") -> None:
    """Write a spinCIF. Like every ASE writer, it replaces an existing file."""
    _write(filename, atoms, "scif")


def _write(filename: str, atoms: "Atoms", format: str) -> None:
    from spingraph_ext.io.atomic import write_text
    from spingraph_ext.io.files import magnetic_text

    write_text(filename, magnetic_text(atoms, format), overwrite=True)
