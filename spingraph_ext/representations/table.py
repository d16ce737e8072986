"""The characters that define the standard labels of irreps (Cracknell, Davies, Miller and Love), such as GM4+.

They are derived from ISO-IR: H. T. Stokes, B. J. Campbell and R. Cordes, Acta Cryst. A69, 388 (2013), by
benchmarks/make_irrep_table.py. Line 0 of the file holds that credit, and line n the space group number n.

Everything here is in the conventional cell of the standard setting: origin choice 2, monoclinic axis b with cell
choice 1, and hexagonal axes. A translation t has the character exp(+2πi k·t), so an operation of the little group has

    χ(R|t) = c(R) exp(2πi k·t),

where the factor c(R) is the same all along a line or plane. The table holds c.
"""

import gzip
import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

TABLE_FILE = Path(__file__).with_name("characters.jsonl.gz")
TRANSLATION_STEPS = 12  # translations and special points are stored as multiples of 1/12
PHASE_STEPS = 48  # phases are stored as multiples of 1/48 of a turn

_PRIMITIVE_VECTORS = {
    "P": np.eye(3),
    "A": np.array([[2, 0, 0], [0, 1, 1], [0, -1, 1]]) / 2,
    "C": np.array([[1, 1, 0], [-1, 1, 0], [0, 0, 2]]) / 2,
    "F": np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]]) / 2,
    "I": np.array([[-1, 1, 1], [1, -1, 1], [1, 1, -1]]) / 2,
    "R": np.array([[2, 1, 1], [-1, 1, 1], [-1, -2, 1]]) / 3,
}


def primitive_vectors(centring: str) -> np.ndarray:
    """A primitive cell (3, 3), as rows in units of the conventional one, for the first letter of a group's symbol."""
    return _PRIMITIVE_VECTORS[centring]


@dataclass(frozen=True, eq=False)
class Star:
    """A point, line or plane of the Brillouin zone, with the m small irreps of its first arm k + Σ α directions."""

    k: np.ndarray  # (3,)
    directions: np.ndarray  # (0 to 3, 3)
    little: np.ndarray  # (g,) the places of the operations that keep the arm
    labels: tuple[str, ...]  # (m,) such as "GM3+"
    conjugates: tuple[str, ...]  # (m,) the label of the complex conjugate; "" if real, its own if pseudoreal
    factors: np.ndarray  # (m, g) complex: c(R)

    @property
    def real_labels(self) -> tuple[str, ...]:
        """For each irrep, the real one that it belongs to. A complex pair is joined, as in GM3+GM4+ or K1KA1."""
        names = []
        for place, (label, conjugate) in enumerate(zip(self.labels, self.conjugates, strict=True)):
            names.append(conjugate + label if conjugate in self.labels[:place] else label + conjugate)
        return tuple(names)


@dataclass(frozen=True, eq=False)
class StandardGroup:
    """A space group in its standard setting, with p operations x → R x + t on fractional columns."""

    number: int
    symbol: str
    rotations: np.ndarray  # (p, 3, 3) integer
    translations: np.ndarray  # (p, 3)
    stars: tuple[Star, ...]  # points first, then lines, planes and the general point

    @property
    def primitive(self) -> np.ndarray:
        """A primitive cell (3, 3), as rows in units of the conventional one."""
        return primitive_vectors(self.symbol[0])

    def places(self, rotations: np.ndarray) -> np.ndarray:
        """The operation that has each of the rotations (g, 3, 3), or -1."""
        same = (np.rint(rotations).reshape(-1, 1, 9) == self.rotations.reshape(-1, 9)).all(2)
        return np.where(same.any(1), same.argmax(1), -1)


@cache
def standard_group(number: int) -> StandardGroup:
    """The space group with this number, from 1 to 230."""
    record = json.loads(_lines()[number])
    stars = sorted(map(_star, record["stars"]), key=lambda star: len(star.directions))
    translations = np.array(record["translations"]) / TRANSLATION_STEPS
    return StandardGroup(number, record["symbol"], np.array(record["rotations"]), translations, tuple(stars))


@cache
def _lines() -> list[bytes]:
    return gzip.decompress(TABLE_FILE.read_bytes()).splitlines()


def _star(record: dict[str, Any]) -> Star:
    labels, conjugates, polar_forms = zip(*record["irreps"], strict=True)
    squares, steps = np.moveaxis(np.array(polar_forms), 2, 0)
    factors = np.sqrt(squares) * np.exp(2j * np.pi * steps / PHASE_STEPS)
    k, directions = np.array(record["k"]) / TRANSLATION_STEPS, np.array(record["directions"]).reshape(-1, 3)
    return Star(k, directions, np.array(record["little"]), labels, conjugates, factors)
