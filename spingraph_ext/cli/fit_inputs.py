"""The files that `spingraph fit` reads: configurations and their energies."""

import os
from pathlib import Path
from typing import Any

from spingraph_ext.errors import SpinGraphError


def read_configurations(path: str) -> list[Any]:
    """The configurations that a file holds."""
    import ase.io

    from spingraph_ext.io.files import read_magnetic
    from spingraph_ext.workflows.run_database import stored_runs

    if not os.path.isfile(path):
        raise SpinGraphError(f"{path} is not a file. Check the name.")
    suffix = Path(path.lower().removesuffix(".gz")).suffix
    if suffix in (".json", ".mcif", ".scif", ".cif"):
        return [read_magnetic(path)]
    if Path(path).suffix == ".db" and (runs := stored_runs(path)):
        return runs
    frames = ":" if suffix in (".extxyz", ".xyz", ".traj", ".db") else "-1:"
    try:
        return list(ase.io.read(os.path.abspath(path), frames, do_not_split_by_at_sign=True))
    except Exception as error:  # ASE's readers raise every type
        raise SpinGraphError(
            f"{path} cannot be read ({type(error).__name__}: {error}). Give a whole file in a format that ASE reads."
        ) from error


def read_energies(path: str) -> list[float]:
    """The energies of a text file, one a line."""
    try:
        lines = Path(path).read_text(encoding="utf-8-sig").splitlines()
        return [float(text) for line in lines if (text := line.partition("#")[0].strip())]
    except (OSError, ValueError) as error:
        raise SpinGraphError(f"{path} cannot be read ({error}). Give UTF-8 text with one energy a line.") from error
