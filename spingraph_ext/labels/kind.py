"""The kinds of magnet that the moments alone tell apart. An altermagnet also needs its symmetry operations."""

import numpy as np

from spingraph_ext.lattice.cell import MagneticCell

_ACUTE = 1e-6  # the least cosine of an acute angle, so that rounding cannot make one of a right angle
_IN_ONE_CONE = 0.72  # the cosine of 44°: moments this near to one of them need no comparing in pairs
_ROWS = 512  # moments compared with all others at a time, which bounds the memory


def net_kinds(cell: MagneticCell, patterns: np.ndarray, tolerance: float) -> list[str]:
    """For each pattern (b, N, 3), "antiferromagnet" (altermagnets too), "ferromagnet" or "ferrimagnet"."""
    orbits = cell.parent.orbits[cell.sites]
    of_atoms = np.ones(cell.cells) @ patterns.reshape(len(patterns), len(orbits), cell.cells, 3)
    means = np.zeros((orbits.max() + 1, len(patterns), 3))
    np.add.at(means, orbits, (of_atoms / (np.bincount(orbits)[orbits, None] * cell.cells)).transpose(1, 0, 2))
    # Two opposite moments whose lengths differ by the tolerance have a mean of half of it.
    compensated = np.einsum("obi,obi->ob", means, means).max(0) <= (tolerance / 2) ** 2
    kinds = ["antiferromagnet" if zero else "ferrimagnet" for zero in compensated.tolist()]
    if "ferrimagnet" in kinds:
        # One obtuse angle to the longest moment rules out a ferromagnet, and most patterns have one.
        squares = np.einsum("bni,bni->bn", patterns, patterns)
        longest = patterns[np.arange(len(patterns)), squares.argmax(1), :, None]
        has_obtuse = (((patterns @ longest)[:, :, 0] < 0) & (squares > tolerance**2)).any(1)
        for row in np.flatnonzero(~(compensated | has_obtuse)).tolist():
            kinds[row] = "ferromagnet" if _all_acute(patterns[row], tolerance) else "ferrimagnet"
    return kinds


def _all_acute(moments: np.ndarray, tolerance: float) -> bool:
    lengths = np.sqrt((moments * moments).sum(1))
    units = moments[lengths > tolerance] / lengths[lengths > tolerance, None]
    if not len(units) or (units @ units[0]).min() > _IN_ONE_CONE:
        return True
    return all((units[start : start + _ROWS] @ units.T).min() > _ACUTE for start in range(0, len(units), _ROWS))
