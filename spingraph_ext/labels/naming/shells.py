"""How the nearest shells of magnetic neighbours are aligned, in words."""

import math

import numpy as np

from spingraph_ext.labels.naming.directions import directions, has_moment, rows_by_sublattice
from spingraph_ext.labels.naming.sublattice import SHELLS, CellBonds, cell_bonds
from spingraph_ext.lattice.cell import MagneticCell

_SAME_ANGLE = 3.0  # degrees, within which a shell is shown with one angle
_PARALLEL = math.cos(math.radians(_SAME_ANGLE))


def shells(cell: MagneticCell, moments: np.ndarray, tolerance: float) -> list[str]:
    """For each pattern (b, N, 3), such as "50% AF, AF, FM" or "120°, FM, 120°". Moments under `tolerance` are none."""
    units, found = directions(moments, tolerance), [""] * len(moments)
    for local, rows in rows_by_sublattice(cell, units).items():
        if local and (bonds := cell_bonds(cell, local)).sublattice.shell_ends:
            for row, text in zip(rows, _shells(bonds, units[rows]), strict=True):
                found[row] = text
    return found


def _shells(bonds: CellBonds, units: np.ndarray) -> list[str]:
    ends = bonds.sublattice.shell_ends[:SHELLS]
    present = has_moment(units)
    units = units if units[:, :, :2].any() else units[:, :, 2:]
    # A bond to a site with no moment gets NaN, which every figure below passes over.
    cosines = bonds.cosines(np.where(present[:, :, None], units, np.nan), slice(ends[-1])).reshape(len(units), -1)
    bounds = [end * bonds.sites.shape[1] for end in (0, *ends)]
    starts, tests = bounds[:-1], (cosines > _PARALLEL, cosines < -_PARALLEL, ~np.isnan(cosines))
    counts = np.add.reduceat(tests, starts, axis=2, dtype=np.int32).transpose(1, 2, 0).tolist()
    extremes = np.stack([np.fmax.reduceat(cosines, starts, axis=1), np.fmin.reduceat(cosines, starts, axis=1)], axis=2)
    texts = []
    for row, ranges in enumerate(_degrees(extremes).tolist()):
        words = []
        for shell, (least, most) in enumerate(ranges):
            parallel, antiparallel, total = counts[row][shell]
            if parallel + antiparallel == total:
                words.append(_collinear_shell(antiparallel, total))
            elif most - least < _SAME_ANGLE:
                angles = _degrees(cosines[row, bounds[shell] : bounds[shell + 1]])
                words.append(f"{np.nansum(angles) / total:.0f}°")
            else:
                words.append(f"{least:.0f}-{most:.0f}°")
        texts.append(", ".join(words))
    return texts


def _collinear_shell(antiparallel: int, total: int) -> str:
    if not total:
        return "none"
    return "AF" if antiparallel == total else f"{antiparallel / total:.0%} AF" if antiparallel else "FM"


def _degrees(cosines: np.ndarray) -> np.ndarray:
    return np.degrees(np.arccos(cosines.clip(-1, 1)))
