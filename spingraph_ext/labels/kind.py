"""The kinds of magnet that the moments alone tell apart. An altermagnet also needs its symmetry operations."""

import numpy as np

from spingraph_ext.lattice.cell import MagneticCell


def net_kinds(cell: MagneticCell, patterns: np.ndarray, tolerance: float) -> list[str]:
    """For each pattern (b, N, 3), "antiferromagnet" (altermagnets too), "ferromagnet" or "ferrimagnet"."""
    nets = cell.orbit_means @ patterns
    compensated = ((nets * nets).sum(2).max(1) <= (tolerance / 2) ** 2).tolist()
    return [
        "antiferromagnet" if zero else "ferromagnet" if _all_acute(pattern, tolerance) else "ferrimagnet"
        for zero, pattern in zip(compensated, patterns, strict=True)
    ]


def _all_acute(moments: np.ndarray, tolerance: float) -> bool:
    lengths = np.sqrt((moments * moments).sum(1))
    units = moments[lengths > tolerance] / lengths[lengths > tolerance, None]
    return all((units[start : start + 512] @ units.T).min() > 1e-6 for start in range(0, len(units), 512))
