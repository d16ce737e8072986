"""The field's words for patterns that are told by the angles between moments, or by their waves."""

from functools import lru_cache

import numpy as np

from spingraph_ext.labels.naming.sublattice import SHELLS, CellBonds
from spingraph_ext.lattice.cell import MagneticCell
from spingraph_ext.lattice.propagation import Waves

_SAME_COSINE = 0.12  # 8° at an angle of 120°; measured triangles and tetrahedra of moments are this true
_SAME_LENGTH = 1.05  # parts the bonds between two chains from those that also climb along them
_SECOND_FCC_SHELL = 1.57  # times the first: half way between the second, √2, and the third, √3
_ALONG_LOCAL_AXIS = 0.6  # a pyrochlore's local axis has the cosine 0.82 with each bond; this allows a tilt of 18°
_WEAK_WAVE = 0.05  # of the strongest wave's weight
_MOST_CELLS = 256  # the work of finding all waves grows with the square of this; larger cells go without "triple-q"
_MULTIPLES = {2: "double-q", 3: "triple-q"}


def fcc_pattern(bonds: CellBonds, units: np.ndarray) -> str | None:
    """Types I to III, which the second neighbours define whatever the number of waves. `units` is (N, 3)."""
    net, lengths = bonds.sublattice.net, bonds.sublattice.bonds.lengths
    if net is None or net.name != "fcc":
        return None
    end = np.searchsorted(lengths, _SECOND_FCC_SHELL * lengths[: net.size].mean())
    first, second = bonds.cosines(units, slice(net.size)), bonds.cosines(units, slice(net.size, end))
    if not second.size:
        return None
    if _all_near(second, -1):
        return "type II"
    if _all_near(second, 1) and first.mean() < -_SAME_COSINE:  # -1/3 in the bulk, and 0 for three up and one down
        return "type I"
    means = np.array([first.mean(), -second.mean()])  # any mixture of the waves (1, 1/2, 0) has -1/3 and +1/3
    return "type III" if _all_near(means, -1 / 3, _SAME_COSINE / 10) else None


def angle_pattern(bonds: CellBonds, units: np.ndarray) -> str | None:
    """The name of unit moments (N, 3) that are not collinear, from the angles between neighbours."""
    sublattice, net = bonds.sublattice, bonds.sublattice.net
    if net is not None and net.name == "pyrochlore" and (name := _ice_pattern(bonds, units, net.size)):
        return name
    near = max([sublattice.links, *sublattice.shell_ends[:SHELLS]])
    cosines, lengths = bonds.cosines(units, slice(near)), sublattice.bonds.lengths[:near]
    turned = np.abs(cosines) < 1 - _SAME_COSINE
    if not turned.any():
        return None
    first = int(turned.any(1).argmax())
    closest = cosines[turned & (lengths < _SAME_LENGTH * lengths[first])[:, None]]
    if first >= sublattice.nearest and sublattice.nearest_dimensions >= 2:
        return None  # only whole layers are turned, as in a spiral
    if _all_near(closest, -1 / 2) and _all_near(np.abs(cosines[turned]), 1 / 2):
        return "120°"
    if _all_near(cosines[: sublattice.nearest], -1 / 3) and _all_near(np.abs(cosines[turned]), 1 / 3):
        return "rotated all-in-all-out" if net is not None and net.name == "pyrochlore" else "tetrahedral"
    return None


def _ice_pattern(bonds: CellBonds, units: np.ndarray, size: int) -> str | None:
    """Moments that point into or out of the tetrahedra of a pyrochlore net, which has `size` bonds."""
    directions = bonds.sublattice.bonds.vectors[:size] / bonds.sublattice.bonds.lengths[:size, None]
    inward = np.einsum("bci,bi->bc", units[bonds.starts[:size]], directions)  # into the bond's own tetrahedron
    if np.abs(inward).min() < _ALONG_LOCAL_AXIS:
        return None
    alike = inward * np.einsum("bci,bi->bc", units[bonds.ends[:size]], -directions) > 0  # both in, or both out
    alike_at_sites = np.bincount(bonds.starts[:size].ravel(), alike.ravel())[bonds.sites]
    # Of a tetrahedron's six bonds, six are alike with four moments in, three with three, and two with two.
    if alike.all():
        return "all-in-all-out"
    if 3 * alike.sum() == alike.size:
        return "two-in-two-out"
    return "three-in-one-out" if 2 * alike.sum() == alike.size and not (alike_at_sites % 2).any() else None


def wave_pattern(cell: MagneticCell, moments: np.ndarray, collinear: bool) -> str | None:
    """ "double-q" or "triple-q" for so many arms of one star, and "spiral" for one wave that turns the moments.

    `moments` (sites, cells, 3) are those of one sublattice.
    """
    if not 1 < cell.cells <= _MOST_CELLS:
        return None
    phases, stars, own_opposite = _waves(cell)
    weights = (np.abs(phases @ moments) ** 2).sum((0, 2))
    held = weights > _WEAK_WAVE * weights.max()
    star_weights = np.bincount(stars, weights)
    strongest = star_weights[stars] > (1 - _WEAK_WAVE) * star_weights.max()
    if (arms := np.bincount(stars[held & strongest]).max()) > 1:
        return _MULTIPLES.get(arms, "multi-q")
    return "spiral" if not collinear and held.sum() == 1 and not own_opposite[held].any() else None


@lru_cache(maxsize=64)
def _waves(cell: MagneticCell) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For one of each pair ±q that fits the cell: its phases (waves, cells), a number for its star, and if q = -q."""
    waves = Waves.of_lattice(cell.form)
    arms = waves.rotated(np.concatenate([cell.parent.rotations, -cell.parent.rotations]))
    places = np.arange(len(waves))
    kept = places <= waves.opposite
    return waves.phases(cell.points).T[kept], arms.max(0)[kept], (places == waves.opposite)[kept]


def _all_near(cosines: np.ndarray, value: float, tolerance: float = _SAME_COSINE) -> bool:
    return bool(np.abs(cosines - value).max() < tolerance)
