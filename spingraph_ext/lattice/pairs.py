"""Pairs of nearby points in a periodic cell, and what they join up to."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from spingraph_ext.lattice.bonds import Bonds
from spingraph_ext.lattice.integer import reducing_matrix, rounded


@dataclass(frozen=True, eq=False)
class PeriodicPoints:
    """Points that repeat along some rows of a lattice."""

    lattice: np.ndarray  # (3, 3) rows, Å
    periodic: tuple[bool, ...]
    points: np.ndarray  # (n, 3) Cartesian, Å

    def __len__(self) -> int:
        return len(self.points)

    def within(self, radius: float) -> Bonds:
        """Every pair up to `radius` Å apart, once from each end, the shortest first."""
        change = reducing_matrix(self.lattice, self.periodic)
        inverse, repeats = np.linalg.inv(change @ self.lattice), np.array(self.periodic)
        fractional = self.points @ inverse
        home = -np.floor(fractional) * repeats
        margin = radius * np.linalg.norm(inverse, axis=0) * repeats  # the radius, in cells along each row
        reach = np.ceil(margin).astype(int)
        steps = np.indices(2 * reach + 1).reshape(3, -1).T - reach
        copies = fractional + home + steps[:, None]
        step, source = np.nonzero(((np.abs(copies - 0.5) <= 0.5 + margin) | ~repeats).all(2))
        centres, around = (fractional + home) @ change @ self.lattice, copies[step, source] @ change @ self.lattice
        found = KDTree(centres).sparse_distance_matrix(KDTree(around), radius, output_type="ndarray")
        found = np.sort(found[(found["i"] != source[found["j"]]) | steps[step[found["j"]]].any(1)], order="v")
        first, copy = found["i"], found["j"]
        shifts = rounded(steps[step[copy]] + home[source[copy]] - home[first]) @ change
        return Bonds(first, source[copy], shifts, around[copy] - centres[first], found["v"])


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
