"""Boxes in which to look for the symmetry of a wire, whose two other cell vectors mean nothing."""

from collections.abc import Iterator

import numpy as np

_SAME_RADIUS = 0.1  # Å; generous, since a box that is tried in vain does no harm
_MOST_MIRRORS = 24


def boxes(lattice: np.ndarray, points: np.ndarray, kinds: np.ndarray, axis: int) -> Iterator[np.ndarray]:
    """Square and hexagonal lattices (3, 3) that keep row `axis`, one turned to each mirror that the atoms may have."""
    along = lattice[axis] / np.linalg.norm(lattice[axis])
    offsets = points - points.mean(0)
    offsets -= np.outer(offsets @ along, along)
    radii = np.linalg.norm(offsets, axis=1)
    others = [other for other in range(3) if other != axis]
    directions = lattice[others[:1]]
    if radii.max() > _SAME_RADIUS:
        # A mirror keeps the outermost atom, or swaps it with a like one, and so holds their sum or difference.
        outer = radii.argmax()
        like = offsets[(kinds == kinds[outer]) & (radii > radii[outer] - _SAME_RADIUS)][:_MOST_MIRRORS]
        directions = np.array([max(offsets[outer] + o, offsets[outer] - o, key=np.linalg.norm) for o in like])
    for direction in directions:
        first = direction * np.linalg.norm(lattice[others[1]]) / np.linalg.norm(direction)
        for angle in (np.pi / 2, 2 * np.pi / 3):
            box = lattice.copy()
            box[others] = first, np.cos(angle) * first + np.sin(angle) * np.cross(along, first)
            yield box
