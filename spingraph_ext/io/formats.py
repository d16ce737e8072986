"""Which format a file has, and which file of a folder speaks for the run in it."""

import re
from pathlib import Path

from spingraph_ext.errors import SpinGraphError
from spingraph_ext.io.decoding import read_text

EXTENSIONS = {"xyz": "extxyz", "vasp": "poscar"} | {
    name: name for name in ("cif", "mcif", "scif", "extxyz", "json", "poscar")
}
# The first that matches counts.
_SIGNS = {
    "vasprun.xml": r"<modeling>",
    "OUTCAR": r"\A(?:.*\n){0,20}?\s*vasp\.\d\.\d",
    "pw.x output": r"Program PWSCF",
    "pw.x input": r"^\s*&system\b",
    "json": r"\A[{\[]",
    "extxyz": r"\A\d+\s*\n.*Lattice=",
    "cif": r"^\s*(data_|_cell[._]length)",
    "vasp-xdatcar": r"^\s*Direct configuration=",
    "poscar": r"^\s*-?[\d.]+.*\n(\s*(-?[\d.]\S*\s+){3}){3}(.*\n){1,4}\s*(direct|cartesian)",
}
_HEAD = 10_000  # characters in which a sign is looked for
_PW_NAMES = re.compile(r"(?i)\.(pw[io]|in|inp|out|log)$|^(in|out)(put)?\b")


def plain_name(path: Path) -> str:
    """The name without the ending of a compressed file."""
    return re.sub(r"(?i)\.(gz|bz2|xz)$", "", path.name)


def named_format(path: Path) -> str | None:
    """The format that a file's name stands for, if any."""
    name = plain_name(path).lower()
    return EXTENSIONS.get(Path(name).suffix[1:]) or ("poscar" if re.search("poscar|contcar", name) else None)


def file_format(path: Path, text: str) -> str:
    """One of our own names, or else ASE's. `text` is empty for a binary file."""
    format = None
    if text:
        format = named_format(path) or ("INCAR" if "incar" in path.name.lower() else _format_by_content(text))
    if format is None:
        from spingraph_ext.io.ase_files import ase_format  # ASE's readers take a while to import

        format = ase_format(path)
    if format is None:
        raise SpinGraphError(
            "The format is not known. Use CIF, mcif, spinCIF, POSCAR, extxyz, JSON, the files of VASP or pw.x, "
            "or another format that ASE reads, with its extension."
        )
    return {"vasp-out": "OUTCAR", "vasp-xml": "vasprun.xml", "espresso-out": "pw.x output"}.get(format, format)


def run_file(folder: Path) -> Path | None:
    """The output of the VASP or pw.x run in a folder, else its input, else None."""
    try:
        files = sorted(path for path in folder.iterdir() if path.is_file() and path.stat().st_size)
    except OSError as error:
        raise SpinGraphError(f"The directory cannot be read: {error.strerror}. Check the path.") from error
    for name in ("OUTCAR", "vasprun.xml"):
        found = [path for path in files if path.name.startswith(name)]
        if found:
            return next((path for path in found if plain_name(path) == name), None) or _only(found)
    formats = {path: _format_by_content(_head(path)) for path in files if _PW_NAMES.search(plain_name(path))}
    for format in ("pw.x output", "pw.x input"):
        if found := [path for path in formats if formats[path] == format]:
            return _only(found)
    return next((path for path in files if plain_name(path) == "INCAR"), None)


def holds_output(folder: Path) -> bool:
    """Whether VASP or pw.x has started in the folder."""
    try:
        found = run_file(folder)
    except SpinGraphError:  # it holds several runs
        return True
    return found is not None and plain_name(found) != "INCAR" and _format_by_content(_head(found)) != "pw.x input"


def _only(paths: list[Path]) -> Path:
    if len(paths) > 1:
        names = ", ".join(path.name for path in paths[:4])
        raise SpinGraphError(f"The directory holds {len(paths)} runs ({names}). Name the file that you want.")
    return paths[0]


def _head(path: Path) -> str:
    try:
        return read_text(path)
    except SpinGraphError:  # some other program's file
        return ""


def _format_by_content(text: str) -> str | None:
    head = text.lstrip()[:_HEAD]
    return next((name for name, sign in _SIGNS.items() if re.search(sign, head, re.IGNORECASE | re.MULTILINE)), None)
