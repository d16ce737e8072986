"""Which points lie near which.

Importing scipy's k-d tree takes longer than a small crystal's whole search. So a few points are compared each with
each, and the tree is imported and built only once that would cost more than a millisecond or so.
"""

from functools import cached_property
from typing import Any

import numpy as np

_DIRECT_WORK = 200_000  # coordinates that one set compares directly, over all its calls, before it builds a tree


class PointSet:
    """Points (n, d) among which to look up others. Of points at the same distance, any may come first.

    Args:
        box: the edges (d,) of a periodic box with a corner at the origin, which must hold the points.
        by_largest: measure a distance by the largest difference of a coordinate, and not as the crow flies.
    """

    def __init__(self, points: np.ndarray, box: np.ndarray | None = None, by_largest: bool = False) -> None:
        self.points, self._box, self._norm = np.asarray(points, dtype=float), box, np.inf if by_largest else 2
        self._work = 0

    def nearest(self, places: np.ndarray, reach: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """For each place (..., d), the distance to the nearest point and its index: infinity and n if out of reach."""
        if self._needs_tree(places):
            return self._tree.query(places, p=self._norm, distance_upper_bound=reach)
        distances = self._distances(places)
        least, index = distances.min(-1), distances.argmin(-1)
        return np.where(least < reach, least, np.inf), np.where(least < reach, index, len(self.points))

    def several_nearest(self, places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The same (m, count) for the nearest `count` points of places (m, d), the nearest first."""
        if self._needs_tree(places):
            return self._tree.query(places, k=list(range(1, count + 1)), p=self._norm)
        distances, size = self._distances(places), len(self.points)
        if size < count:
            distances = np.hstack([distances, np.full((len(places), count - size), np.inf)])
        rows, found = np.arange(len(places))[:, None], np.argpartition(distances, count - 1, axis=1)[:, :count]
        found = found[rows, np.lexsort((found, distances[rows, found]))]
        return distances[rows, found], np.minimum(found, size)

    def within(self, places: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For every pair (c,) of one of the places (m, d) and a point up to `radius` apart: place, point, distance."""
        if self._needs_tree(places):
            others = PointSet(places if self._box is None else places % self._box % self._box, self._box)
            pairs = others._tree.sparse_distance_matrix(self._tree, radius, p=self._norm, output_type="ndarray")
            return pairs["i"], pairs["j"], pairs["v"]
        distances = self._distances(places)
        place, point = np.nonzero(distances <= radius)
        return place, point, distances[place, point]

    def pairs(self, radius: float) -> np.ndarray:
        """The pairs (c, 2) of two points up to `radius` apart, each once and with the lower index first."""
        if self._needs_tree(self.points):
            return self._tree.query_pairs(radius, p=self._norm, output_type="ndarray")
        pairs = np.array((self._distances(self.points) <= radius).nonzero()).T
        return pairs[pairs[:, 0] < pairs[:, 1]]

    def _needs_tree(self, places: np.ndarray) -> bool:
        self._work += places.size * len(self.points)
        return self._work > _DIRECT_WORK or not len(self.points)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.points, boxsize=self._box, balanced_tree=False, compact_nodes=False)

    def _distances(self, places: np.ndarray) -> np.ndarray:
        """From each place (..., d) to each point, (..., n)."""
        total = np.zeros((*places.shape[:-1], len(self.points)))
        for axis, coordinates in enumerate(self.points.T.copy()):
            gaps = places[..., axis, None] - coordinates
            if self._box is not None:
                gaps -= self._box[axis] * np.rint(gaps / self._box[axis])
            if self._norm == 2:
                total += np.square(gaps, out=gaps)
            else:
                np.maximum(total, np.abs(gaps, out=gaps), out=total)
        return np.sqrt(total, out=total) if self._norm == 2 else total


def first_linked(count: int, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """For each of `count` nodes, the lowest node that a chain of the links (l,) leads to, in either direction.

    Each node points to the lowest node of its piece so far. In one round every piece is hung on the lowest piece that
    it touches, and the pointers are followed to their ends. Two rounds at least halve the pieces that still have links.
    """
    lowest = np.arange(count)
    while (apart := starts != ends).any():
        starts, ends = starts[apart], ends[apart]
        np.minimum.at(lowest, np.maximum(starts, ends), np.minimum(starts, ends))
        while ((further := lowest[lowest]) != lowest).any():
            lowest = further
        starts, ends = lowest[starts], lowest[ends]
    return lowest
