"""Pairs of nearby points in a periodic cell, and what they join up to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spingraph_ext.lattice.bonds import Bonds
from spingraph_ext.lattice.integer import reducing_matrix, rounded
from spingraph_ext.lattice.nearby import PointSet


@dataclass(frozen=True, eq=False)
class PeriodicPoints:
    """Points that repeat along some rows of a lattice."""

    lattice: np.ndarray  # (3, 3) rows, Å
    periodic: tuple[bool, ...]
    points: np.ndarray  # (n, 3) Cartesian, Å

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def _short(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The change (3, 3) to the shortest cell, that cell's rows, and their inverse."""
        change = reducing_matrix(self.lattice, self.periodic)
        return change, change @ self.lattice, np.linalg.inv(change @ self.lattice)

    def homeward(self, points: np.ndarray) -> np.ndarray:
        """The lattice translations (..., 3) that take Cartesian points into the shortest cell."""
        change, _, inverse = self._short
        return -rounded(np.floor(points @ inverse) * self.periodic) @ change

    def shortest(self, vectors: np.ndarray) -> np.ndarray:
        """Cartesian vectors (..., 3) less whole cells. That is their shortest form if it is under half a cell."""
        _, rows, inverse = self._short
        return np.asarray(vectors - (np.rint(vectors @ inverse) * self.periodic) @ rows)

    def copies(self, margin: float) -> tuple[np.ndarray, np.ndarray]:
        """The points (c,) and lattice translations (c, 3) of all copies up to `margin` Å from the shortest cell."""
        change, _, inverse = self._short
        home = self.homeward(self.points)
        margins = margin * np.linalg.norm(inverse, axis=0) * self.periodic  # in cells along each row
        reach = np.ceil(margins).astype(int)
        steps = np.indices(2 * reach + 1).reshape(3, -1).T - reach
        places = (self.points + home @ self.lattice) @ inverse + steps[:, None]
        step, point = np.nonzero(((np.abs(places - 0.5) <= 0.5 + margins) | np.logical_not(self.periodic)).all(2))
        return point, home[point] + steps[step] @ change

    def within(self, radius: float) -> Bonds:
        """Every pair up to `radius` Å apart, once from each end, the shortest first."""
        home, (sources, translations) = self.homeward(self.points), self.copies(radius)
        centres, around = self.points + home @ self.lattice, self.points[sources] + translations @ self.lattice
        first, copy, lengths = PointSet(around).within(centres, radius)
        order = np.argsort(lengths, kind="stable")
        first, copy, lengths = first[order], copy[order], lengths[order]
        bonds = Bonds(first, sources[copy], translations[copy] - home[first], around[copy] - centres[first], lengths)
        return selected(bonds, (bonds.first != bonds.second) | bonds.shifts.any(1))

    def around(self, centre: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """The points (c,) with a copy within `radius` Å of a place, and the vectors (c, 3) to it, shortest first."""
        sources, translations = self.copies(radius)
        vectors = self.points[sources] + (translations - self.homeward(centre)) @ self.lattice - centre
        lengths = np.linalg.norm(vectors, axis=1)
        order = np.argsort(lengths, kind="stable")[: int((lengths <= radius).sum())]
        return sources[order], vectors[order]


def selected(bonds: Bonds, keep: np.ndarray | slice) -> Bonds:
    """Some of the bonds, by a mask, indices or a slice."""
    return Bonds(bonds.first[keep], bonds.second[keep], bonds.shifts[keep], bonds.vectors[keep], bonds.lengths[keep])


def spanned(bonds: Bonds, count: int) -> np.ndarray:
    """Independent translations (d, 3) along which bonds join `count` sites: d = 0 for clusters, 1 for chains,
    2 for layers and 3 for a framework. Of several separate pieces the one with most sites is taken.

    Each site is given the cell in which a walk along the bonds first meets it. A bond that reaches it in another cell
    closes a loop through the boundary, and the difference is a translation that the piece shares.
    """
    leaving: list[list[tuple[int, list[int]]]] = [[] for _ in range(count)]
    for first, second, shift in zip(bonds.first.tolist(), bonds.second.tolist(), bonds.shifts.tolist(), strict=True):
        leaving[first].append((second, shift))
    cells: dict[int, tuple[int, int, int]] = {}
    pieces = []
    for start in range(count):
        if start in cells:
            continue
        cells[start], piece, loops = (0, 0, 0), [start], set()
        for site in piece:
            x, y, z = cells[site]
            for other, (a, b, c) in leaving[site]:
                if other not in cells:
                    cells[other] = (x + a, y + b, z + c)
                    piece.append(other)
                u, v, w = cells[other]
                loops.add((x + a - u, y + b - v, z + c - w))
        pieces.append((len(piece), _independent(loops)))
    return max(pieces, key=lambda piece: (piece[0], len(piece[1])))[1]


def _independent(vectors: set[tuple[int, int, int]]) -> np.ndarray:
    """A largest independent subset (d, 3) of integer vectors."""
    rows = np.array(sorted(vectors), dtype=int).reshape(-1, 3)
    rest, kept = rows, []
    while (left := np.flatnonzero(rest.any(1))).size:
        kept.append(left[0])
        pivot = rest[left[0]]
        rest = rest * (pivot @ pivot) - np.outer(rest @ pivot, pivot)  # the part normal to it, kept whole
        rest //= np.maximum(np.gcd.reduce(rest, axis=1), 1)[:, None]
    return rows[kept]
