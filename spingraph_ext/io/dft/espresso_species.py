"""Quantum ESPRESSO's species: one for each element and moment, and the tags that give them their moments."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from string import ascii_lowercase, digits
from typing import NamedTuple

import numpy as np
from ase import Atoms

from spingraph_ext.errors import LimitError, SpinGraphError

SAME_MOMENT = 1e-5  # μB
_VALENCE = re.compile(r"""z_valence\s*=\s*["']\s*([\d.eE+-]+)|^\s*([\d.eE+-]+)\s+Z valence""", re.M)  # UPF 2, UPF 1
_HUBBARD_LINE = re.compile(r"\s*(U|J0|J|B|E2|E3|ALPHA|V)\s+([A-Z][a-z]?)-", re.I)


class Kind(NamedTuple):
    """A species. `mass` is in daltons, and `moment` in μB: shape () if collinear, or (3,) Cartesian."""

    label: str
    element: str
    mass: float
    moment: np.ndarray


def split_species(atoms: Atoms, moments: np.ndarray, limit: int) -> tuple[list[Kind], list[int]]:
    """The species in order of first appearance, and the index among them of each atom."""
    kinds: list[Kind] = []
    indices = []
    for element, mass, moment in zip(atoms.symbols, atoms.get_masses().tolist(), moments, strict=True):
        same = (
            index
            for index, kind in enumerate(kinds)
            if (kind.element, kind.mass) == (element, mass) and np.abs(kind.moment - moment).max() < SAME_MOMENT
        )
        indices.append(next(same, len(kinds)))
        if indices[-1] == len(kinds):
            kinds.append(Kind(element, element, mass, moment))
    if len(kinds) > limit:
        raise LimitError(
            f"The distinct moments need {len(kinds)} species, and pw.x takes {limit}. "
            f"Compile it with a larger ntypx and pass max_species={len(kinds)}."
        )
    totals, seen = Counter(kind.element for kind in kinds), Counter[str]()
    for index, kind in enumerate(kinds):
        if totals[kind.element] > 1:
            seen[kind.element] += 1
            kinds[index] = kind._replace(label=_label(kind.element, seen[kind.element]))
    return kinds, indices


def magnetization_tags(
    kinds: list[Kind], valence: Mapping[str, float], constrained: bool, version: str | None
) -> dict[str, float]:
    """`starting_magnetization`, and for vectors `angle1` (from z) and `angle2` (from x, about z) in degrees."""
    moments = np.array([kind.moment for kind in kinds])
    sizes = moments if moments.ndim == 1 else np.linalg.norm(moments, axis=1)
    values = _targets(kinds, sizes, valence, version) if constrained else _starts(kinds, sizes, valence)
    tags = {}
    for number, (value, moment) in enumerate(zip(values, moments, strict=True), start=1):
        tags[f"starting_magnetization({number})"] = value
        if moments.ndim == 2 and value:
            x, y, z = moment
            tags[f"angle1({number})"] = np.degrees(np.arctan2(np.hypot(x, y), z))
            tags[f"angle2({number})"] = np.degrees(np.arctan2(y, x)) % 360
    return {name: round(float(value), 8) for name, value in tags.items()}


def read_valences(folder: str | Path | None, files: Mapping[str, str]) -> dict[str, float]:
    """The valence electrons of those pseudopotential files that are found, under the same keys."""
    found = {}
    for key, name in files.items():
        path = Path(folder or os.environ.get("ESPRESSO_PSEUDO") or ".") / name
        if path.is_file() and (match := _VALENCE.search(path.read_text(encoding="latin-1"))):
            found[key] = float(match[1] or match[2])
    return found


def with_split_hubbard(cards: str, kinds: list[Kind]) -> str:
    """The cards, with each on-site line of a HUBBARD card, such as "U Mn-3d 4", repeated for the element's species."""
    lines = []
    for line in cards.splitlines():
        match = _HUBBARD_LINE.match(line)
        if match and match[1].upper() == "V":
            if any(kind.label != kind.element and f" {kind.element}-" in line for kind in kinds):
                raise SpinGraphError(f"{line!r} names an element that is split by moment. Use its species' labels.")
            match = None
        labels = [kind.label for kind in kinds if match and kind.element == match[2].capitalize()]
        lines += [line[: match.start(2)] + label + line[match.end(2) :] for label in labels if match] or [line]
    return "".join(line + "\n" for line in lines)


def _label(element: str, number: int) -> str:
    """At most three characters where that is possible, which is the limit of older versions."""
    marks = digits + ascii_lowercase
    return element + (marks[number] if len(element) == 2 and number < len(marks) else str(number))


def _starts(kinds: list[Kind], sizes: np.ndarray, valence: Mapping[str, float]) -> np.ndarray:
    """Fractions of the valence charge, which all versions read alike; else μB, which 7.3 assumes if any reaches 1."""
    if not _unknown(kinds, sizes, valence):
        fractions = sizes / [valence.get(kind.element, 1.0) for kind in kinds]
        if np.abs(fractions).max() > 1:
            element = kinds[np.abs(fractions).argmax()].element
            raise SpinGraphError(
                f"The moment of {element} is more than its {valence[element]:g} valence electrons can carry. "
                "Use a smaller moment, or a pseudopotential that keeps the magnetic shell in the valence."
            )
        return np.clip(fractions, -1 + 1e-6, 1 - 1e-6)  # a 1 would switch all species to μB
    if np.abs(sizes).max() < 1:
        _require_valence(kinds, sizes, valence)
    return sizes


def _targets(kinds: list[Kind], sizes: np.ndarray, valence: Mapping[str, float], version: str | None) -> np.ndarray:
    """pw.x takes the same numbers as the constraint's target in μB, from 7.3 on after dividing by the valence."""
    match = re.match(r"v?(\d+)(?:\.(\d+))?", str(version))
    if match is None:
        raise SpinGraphError(
            f"version={version!r} does not tell how pw.x will read the constrained moments, which changed in 7.3. "
            "Give its version, as in version='7.4'."
        )
    if (int(match[1]), int(match[2] or 0)) < (7, 3) or np.abs(sizes).max() < 1:
        return sizes
    _require_valence(kinds, sizes, valence)
    return sizes * [valence.get(kind.element, 1.0) for kind in kinds]


def _unknown(kinds: list[Kind], sizes: np.ndarray, valence: Mapping[str, float]) -> list[str]:
    return sorted({kind.element for kind, size in zip(kinds, sizes, strict=True) if size} - set(valence))


def _require_valence(kinds: list[Kind], sizes: np.ndarray, valence: Mapping[str, float]) -> None:
    if missing := _unknown(kinds, sizes, valence):
        raise SpinGraphError(
            f"These moments cannot be written without the number of valence electrons of {missing}. "
            f"Set pseudo_dir in input_data, or pass valence={{'{missing[0]}': ...}}."
        )
