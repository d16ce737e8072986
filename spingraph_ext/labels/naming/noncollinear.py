"""The field's words for patterns that are told by the angles between moments, or by their waves.

Each rule names a batch of b patterns, with None for those that it has no name for.
"""

from functools import lru_cache

import numpy as np

from spingraph_ext.labels.naming.directions import alignment_with_axis
from spingraph_ext.labels.naming.sublattice import SHELLS, CellBonds, Sublattice
from spingraph_ext.lattice.cell import MagneticCell
from spingraph_ext.lattice.propagation import Waves

_SAME_COSINE = 0.12  # 8° at an angle of 120°; measured triangles and tetrahedra of moments are this true
_NARROW_CONE = np.cos(np.radians(45))  # of three axes 120° apart in a plane, one is 60° or more off any line
_SAME_AXIS = np.cos(np.radians(30))  # half way to the next axis of a triangle of moments
_SAME_LENGTH = 1.05  # parts the bonds between two chains from those that also climb along them
_SECOND_FCC_SHELL = 1.57  # times the first: half way between the second, √2, and the third, √3
_ALONG_LOCAL_AXIS = 0.6  # a pyrochlore's local axis has the cosine 0.82 with each bond; this allows a tilt of 18°
_WEAK_WAVE = 0.05  # of the strongest wave's weight
_MOST_CELLS = 256  # the work of finding all waves grows with the square of this; larger cells go without "triple-q"
_WITHOUT_TRIANGLES = ("cubic", "square", "honeycomb")
_MULTIPLES = {2: "double-q", 3: "triple-q"}


def fcc_patterns(bonds: CellBonds, units: np.ndarray) -> list[str | None]:
    """Types I to III, which the second neighbours define whatever the number of waves. `units` is (b, N, axes)."""
    net, lengths = bonds.sublattice.net, bonds.sublattice.bonds.lengths
    if net is None or net.name != "fcc":
        return [None] * len(units)
    end = np.searchsorted(lengths, _SECOND_FCC_SHELL * lengths[: net.size].mean())
    if end <= net.size:
        return [None] * len(units)
    cosines = bonds.cosines(units, slice(end))
    first, second = cosines[:, : net.size], cosines[:, net.size :]
    figures = first.mean((1, 2)), second.mean((1, 2)), second.min((1, 2)), second.max((1, 2))
    return [_fcc_type(*row) for row in np.transpose(figures).tolist()]


def _fcc_type(first: float, second: float, least: float, most: float) -> str | None:
    """From the mean cosines of the first two shells, and the least and the greatest in the second."""
    if most < -1 + _SAME_COSINE:
        return "type II"
    if least > 1 - _SAME_COSINE and first < -_SAME_COSINE:  # -1/3 in the bulk, and 0 for three up and one down
        return "type I"
    # Any mixture of the waves (1, 1/2, 0) has -1/3 and +1/3.
    return "type III" if max(abs(first + 1 / 3), abs(second - 1 / 3)) < _SAME_COSINE / 10 else None


def angle_patterns(bonds: CellBonds, units: np.ndarray) -> list[str | None]:
    """The names of unit moments (b, N, 3) that are not collinear, from the angles between neighbours."""
    sublattice = bonds.sublattice
    names = ice_patterns(bonds, units)
    cosines = bonds.cosines(units, slice(max([sublattice.links, *sublattice.shell_ends[:SHELLS]])))
    lacks_right_angles = np.abs(cosines).min((1, 2), initial=1) > 1 / 3 - _SAME_COSINE
    own = units[:, bonds.sites.ravel()]
    is_spread = alignment_with_axis(own)[1] < _NARROW_CONE
    for row in np.flatnonzero(lacks_right_angles & is_spread).tolist():
        if not names[row] and (name := _angle_pattern(sublattice, cosines[row])) and _has_third_axis(own[row]):
            names[row] = name
    return names


def _has_third_axis(units: np.ndarray) -> bool:
    """Whether some unit moment (n, 3) lies neither along the first, nor along the one that is furthest from that."""
    along_first = np.abs(units @ units[0])
    along_second = np.abs(units @ units[along_first.argmin()])
    return bool(np.maximum(along_first, along_second).min() < _SAME_AXIS)


def _angle_pattern(sublattice: Sublattice, cosines: np.ndarray) -> str | None:
    """Triangles and tetrahedra of moments, from the cosines (bonds, cells) of the shortest bonds."""
    net, lengths = sublattice.net, sublattice.bonds.lengths[: len(cosines)]
    turned = np.abs(cosines) < 1 - _SAME_COSINE
    if not turned.any():
        return None
    first = int(turned.any(1).argmax())
    closest = cosines[turned & (lengths < _SAME_LENGTH * lengths[first])[:, None]]
    if first >= sublattice.nearest and sublattice.nearest_dimensions >= 2:
        return None  # only whole layers are turned, as in a spiral
    if net is not None and net.name in _WITHOUT_TRIANGLES and not turned[: net.size].all():
        return None  # a collinear pattern that is twisted along some axis
    if _all_near(closest, -1 / 2) and _all_near(np.abs(cosines[turned]), 1 / 2):
        return "120°"
    if _all_near(cosines[: sublattice.nearest], -1 / 3) and _all_near(np.abs(cosines[turned]), 1 / 3):
        return "rotated all-in-all-out" if net is not None and net.name == "pyrochlore" else "tetrahedral"
    return None


def ice_patterns(bonds: CellBonds, units: np.ndarray) -> list[str | None]:
    """The names of unit moments (b, N, 3) that point into or out of the tetrahedra of a pyrochlore net."""
    net = bonds.sublattice.net
    if net is None or net.name != "pyrochlore":
        return [None] * len(units)
    return [_ice_pattern(bonds, own, net.size) for own in units]


def _ice_pattern(bonds: CellBonds, units: np.ndarray, size: int) -> str | None:
    """For one pattern (N, 3), on a net with `size` bonds."""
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


def wave_patterns(cell: MagneticCell, moments: np.ndarray, collinear: np.ndarray) -> list[str | None]:
    """ "double-q" or "triple-q" for so many arms of one star, and "spiral" for one wave that turns the moments.

    `moments` (b, sites, cells, 3) are those of one sublattice, and `collinear` is (b,).
    """
    if not 1 < cell.cells <= _MOST_CELLS:
        return [None] * len(moments)
    phases, same_star, own_opposite = _waves(cell)
    amplitudes = (moments.transpose(0, 1, 3, 2).reshape(-1, cell.cells) @ phases.view(float)).view(complex)
    weights = (np.abs(amplitudes) ** 2).reshape(len(moments), -1, len(same_star)).sum(1)
    held = weights > _WEAK_WAVE * weights.max(1, keepdims=True)
    star_weights = weights @ same_star
    in_strongest = star_weights > (1 - _WEAK_WAVE) * star_weights.max(1, keepdims=True)
    arms = ((held & in_strongest) @ same_star).max(1).astype(int)
    is_spiral = ~collinear & (held.sum(1) == 1) & ~own_opposite[held.argmax(1)]
    return [
        _MULTIPLES.get(count, "multi-q") if count > 1 else "spiral" if spiral else None
        for count, spiral in zip(arms.tolist(), is_spiral.tolist(), strict=True)
    ]


@lru_cache(maxsize=64)
def _waves(cell: MagneticCell) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For one of each pair ±q that fits the cell: phases (cells, m), 1 (m, m) for two of one star, and if q = -q."""
    waves, rotations = Waves.of_lattice(cell.form), cell.parent.rotations
    images = waves.numerators @ np.concatenate([rotations, -rotations]) % waves.denominator
    codes = images @ waves.denominator ** np.arange(3)  # (2p, waves): a number for each image
    own, opposite = codes[0], codes[len(rotations)]
    kept = own <= opposite
    stars = codes.min(0)[kept]
    return waves.select(kept).phases(cell.points), 1.0 * (stars[:, None] == stars), (own == opposite)[kept]


def _all_near(cosines: np.ndarray, value: float) -> bool:
    return bool(np.abs(cosines - value).max() < _SAME_COSINE)
