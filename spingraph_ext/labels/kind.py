"""The kinds of magnet that the moments alone tell apart. An altermagnet also needs its symmetry operations."""

import numpy as np

from spingraph_ext.lattice.cell import MagneticCell

_ACUTE = 1e-6  # the least cosine of an acute angle, so that rounding cannot make one of a right angle
_ROWS = 512  # moments compared with all others at a time, which bounds the memory


def net_kinds(cell: MagneticCell, patterns: np.ndarray, tolerance: float) -> list[str]:
    """For each pattern (b, N, 3), "antiferromagnet" (altermagnets too), "ferromagnet" or "ferrimagnet"."""
    nets = cell.orbit_means @ patterns
    # Two opposite moments whose lengths differ by the tolerance have a mean of half of it.
    compensated = ((nets * nets).sum(2).max(1) <= (tolerance / 2) ** 2).tolist()
    return [
        "antiferromagnet" if zero else "ferromagnet" if _all_acute(pattern, tolerance) else "ferrimagnet"
        for zero, pattern in zip(compensated, patterns, strict=True)
    ]


def _all_acute(moments: np.ndarray, tolerance: float) -> bool:
    lengths = np.sqrt((moments * moments).sum(1))
    units = moments[lengths > tolerance] / lengths[lengths > tolerance, None]
    return all((units[start : start + _ROWS] @ units.T).min() > _ACUTE for start in range(0, len(units), _ROWS))
