"""The files that `spingraph fit` reads: configurations and their energies."""

import math
import os
from pathlib import Path
from typing import Any

from spingraph_ext.errors import SpinGraphError

_NO_ENERGY = ("none", "null", "nan", "na", "n/a", "failed", "-")


def read_configurations(path: str) -> list[Any]:
    """The configurations of a file, of a run, of a folder of runs, or of the database of a search."""
    from spingraph_ext.io import runs
    from spingraph_ext.workflows.run_database import stored_runs

    if not os.path.exists(path):
        raise SpinGraphError(f"{path} is not a file or folder. Check the name.")
    return (Path(path).suffix == ".db" and stored_runs(path)) or runs.read_configurations(path)


def read_energies(path: str) -> list[float | None]:
    """The energies of a text file, one a line. A word such as None or NaN stands for a run that failed."""
    from spingraph_ext.io.decoding import read_text, typed_plainly

    try:
        lines = typed_plainly(read_text(Path(path))).split("\n")
    except SpinGraphError as error:
        raise type(error)(f"{path}: {error}") from error
    words = [(number, line.partition("#")[0].strip(" \t\"'")) for number, line in enumerate(lines, start=1)]
    return [_energy(word, f"Line {number} of {path}") for number, word in words if word]


def _energy(word: str, place: str) -> float | None:
    if word.lower() in _NO_ENERGY:
        return None
    try:
        energy = float(word.lower().replace("d", "e"))  # Fortran's exponent
    except ValueError:
        energy = math.nan
    if not math.isfinite(energy):
        raise SpinGraphError(
            f"{place} is {word[:40]!r}. Give one energy a line, with a decimal point, or None for a failed run."
        )
    return energy
