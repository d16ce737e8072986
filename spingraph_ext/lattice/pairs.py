"""Pairs of nearby points in a periodic cell, and what they join up to."""

from collections import defaultdict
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

    Each site is given a cell, such that some tree of bonds joins its piece without leaving those cells. A bond that
    reaches a site in another cell closes a loop through the boundary, and the difference is a translation of the piece.
    """
    roots, cells = _joined(bonds, count)
    loops = cells.take(bonds.first, axis=0) + bonds.shifts - cells.take(bonds.second, axis=0)
    closing = (np.abs(loops) @ np.ones(3, dtype=int)).nonzero()[0]
    owners, sizes = roots[bonds.first[closing]], np.bincount(roots)
    is_largest = sizes[owners] == sizes.max()
    pieces: dict[int, set[tuple[int, ...]]] = defaultdict(set)
    for owner, *loop in np.column_stack([owners, loops[closing]])[is_largest].tolist():
        pieces[owner].add(tuple(loop))
    distinct = dict.fromkeys(frozenset(pieces[owner]) for owner in sorted(pieces))
    return max(map(_independent, distinct), key=len, default=np.zeros((0, 3), dtype=int))


def _joined(bonds: Bonds, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each site the first site (count,) of its piece, and its cell (count, 3) when that one is in cell zero.

    In each round a piece is hung on a lower one that it touches, as in `first_linked`.
    """
    roots, cells = np.arange(count), np.zeros((count, 3), dtype=int)
    rows = np.flatnonzero(bonds.first != bonds.second)
    while len(rows):
        first, second = bonds.first[rows], bonds.second[rows]
        lower, upper = np.minimum(roots[first], roots[second]), np.maximum(roots[first], roots[second])
        # One number codes a lower piece and the bond to it, so that the minimum gives both.
        lowest = np.full(count, count * len(rows))
        np.minimum.at(lowest, upper, lower * len(rows) + np.arange(len(rows)))
        hung = np.flatnonzero(lowest < count * len(rows))
        by = lowest[hung] % len(rows)  # one bond for each piece that is hung
        gaps = cells[first[by]] + bonds.shifts[rows[by]] - cells[second[by]]
        cells[hung] = np.where((roots[second[by]] == hung)[:, None], gaps, -gaps)
        roots[hung] = lower[by]
        while ((further := roots[roots]) != roots).any():
            roots, cells = further, cells + cells[roots]
        rows = rows[roots[first] != roots[second]]
    return roots, cells


def _independent(vectors: frozenset[tuple[int, ...]]) -> np.ndarray:
    """A largest independent subset (d, 3) of integer vectors."""
    rows = np.array(sorted(vectors), dtype=int).reshape(-1, 3)
    rest, kept = rows, []
    while (left := np.flatnonzero(rest.any(1))).size:
        kept.append(left[0])
        pivot = rest[left[0]]
        rest = rest * (pivot @ pivot) - np.outer(rest @ pivot, pivot)  # the part normal to it, kept whole
        rest //= np.maximum(np.gcd.reduce(rest, axis=1), 1)[:, None]
    return rows[kept]
