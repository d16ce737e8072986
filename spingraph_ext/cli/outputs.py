"""The files that `spingraph generate` writes, and the checks that come before the work."""

import argparse
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from spingraph_ext.cli.terminal import progress
from spingraph_ext.errors import SpinGraphError

_FORMATS = ("mcif", "scif", "extxyz", "json", "vasp")


def add_options(parser: argparse.ArgumentParser) -> None:
    """The options that choose the files."""
    add = parser.add_argument_group("files to write").add_argument
    add("-o", "--output", metavar="DIR", help="write each structure into this folder, numbered by rank")
    add("--format", type=str.lower, choices=_FORMATS, help="default: mcif; vasp gives a folder of input for each")
    add(
        "--spin-orbit",
        action=argparse.BooleanOptionalAction,
        help="for vasp: LSORBIT (default: on when the parent is a magnetic space group)",
    )
    add("--constrain", choices=("axis", "direction", "moment"), help="for vasp: hold the moments")
    add("--html", metavar="PAGE", help="write a page to sort, filter and view the structures offline")
    add("--overwrite", action="store_true", help="replace existing files")


def check(args: argparse.Namespace) -> None:
    """Refuse now what could not be written later."""
    if args.format is not None and args.output is None:
        raise SpinGraphError(f"--format {args.format} has no folder to write to. Add --output DIR.")
    if args.format != "vasp" and (args.spin_orbit is not None or args.constrain):
        raise SpinGraphError("--spin-orbit and --constrain apply to VASP input. Add --output DIR --format vasp.")
    if args.output is not None:
        folder = Path(args.output)
        _check_folder(next(path for path in (folder, *folder.parents) if os.path.lexists(path)))
        for path in _earlier(args):
            _check_replaceable(path, args, is_folder=args.format == "vasp")
    if args.html is not None:
        page, folder = Path(args.html), Path(args.output or ".").resolve()
        to_be_made = (folder, *folder.parents)
        if page.resolve() in to_be_made:
            raise SpinGraphError(f"--html {page} names a folder. Give a file, such as {page / 'structures.html'}.")
        if page.parent.exists() or page.parent.resolve() not in to_be_made:
            _check_folder(page.parent)
        if os.path.lexists(page):
            _check_replaceable(page, args, is_folder=False)


def write_structures(structures: Sequence[Any], args: argparse.Namespace) -> list[str]:
    """Write one file or folder for each structure, and return notes for the user."""
    from spingraph_ext.io.files import write_magnetic

    folder, (stem, suffix) = Path(args.output), _name_parts(args)
    notes: list[str] = []
    digits = max(3, len(str(len(structures))))
    paths = [folder / f"{stem}_{rank:0{digits}}{suffix}" for rank in range(1, len(structures) + 1)]
    write: Any = write_magnetic
    if args.format == "vasp":
        write, notes = _vasp_writer(structures[0], args)
    folder.mkdir(parents=True, exist_ok=True)
    with progress("Writing", args.quiet) as report:
        for done, (structure, path) in enumerate(zip(structures, paths, strict=True), 1):
            write(structure, path, overwrite=args.overwrite)
            report(done, len(paths))
    if stale := sorted(set(_earlier(args)) - set(paths)):
        notes.append(f"warning: {folder} still holds {counted(len(stale))} of an earlier run, from {stale[0].name}.")
    return [f"Wrote {counted(len(paths))}: {paths[0]}{f' to {paths[-1].name}' if paths[1:] else ''}.", *notes]


def counted(count: int, noun: str = "structure") -> str:
    """Such as "1 structure" or "2 structures"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _vasp_writer(first: Any, args: argparse.Namespace) -> tuple[Any, list[str]]:
    from functools import partial

    from pymatgen.core import SETTINGS

    from spingraph_ext.io.dft.vasp import write_vasp

    magnetic_parent = first.properties["spingraph"]["symmetry"]["bns"] is not None
    spin_orbit = magnetic_parent if args.spin_orbit is None else args.spin_orbit
    spec = not SETTINGS.get("PMG_VASP_PSP_DIR")
    notes = [f"The input is pymatgen's MPStaticSet, {'with' if spin_orbit else 'without'} spin-orbit coupling."]
    notes += ["PMG_VASP_PSP_DIR is not set, so POTCAR.spec names the potentials in place of a POTCAR."] * spec
    return partial(write_vasp, potcar_spec=spec, spin_orbit=spin_orbit, constrain=args.constrain or False), notes


def _name_parts(args: argparse.Namespace) -> tuple[str, str]:
    stem = Path(re.sub(r"(?i)\.(gz|bz2|xz)$", "", Path(args.file).name)).stem
    return stem, "" if args.format == "vasp" else f".{args.format or 'mcif'}"


def _earlier(args: argparse.Namespace) -> list[Path]:
    """What the folder holds under the names that this run uses, whatever its number of structures."""
    folder, (stem, suffix) = Path(args.output), map(re.escape, _name_parts(args))
    pattern = re.compile(rf"{stem}_\d{{3,}}{suffix}")
    return sorted(path for path in folder.iterdir() if pattern.fullmatch(path.name)) if folder.is_dir() else []


def _check_folder(folder: Path) -> None:
    if not folder.is_dir():
        raise SpinGraphError(f"{folder} is not a folder. Make it, or choose another place.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise SpinGraphError(f"The folder {folder} cannot be written to. Choose another.")


def _check_replaceable(path: Path, args: argparse.Namespace, is_folder: bool) -> None:
    if path.is_dir() != is_folder:
        raise SpinGraphError(f"{path} is in the way of a {'folder' if is_folder else 'file'}. Choose another name.")
    if path.resolve() == Path(args.file).resolve():
        raise SpinGraphError(f"{path} is the input file. Choose another name.")
    if not args.overwrite:
        raise SpinGraphError(f"{path} exists already. Choose another place, or pass --overwrite.")
