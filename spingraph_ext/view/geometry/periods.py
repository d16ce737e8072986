"""How many conventional cells it takes to show a magnetic order."""

from itertools import permutations, product

import numpy as np

from spingraph_ext.lattice.integer import cell_index, cell_points, hermite, rounded, volume
from spingraph_ext.view.geometry.axes import ParentAxes
from spingraph_ext.view.geometry.sites import NO_MOMENT, Sites

READABLE_ATOMS, _READABLE_LENGTH = 700, 50.0  # a box past either (the length is in Å) is cut down if it can be
_SAME_MOMENT = 0.03  # of a site's scale, which covers the scatter of a calculation's moments


def cell_counts(sites: Sites, parent: ParentAxes) -> tuple[np.ndarray, np.ndarray]:
    """The conventional cells (3,) to draw along each axis, and those (3,) after which the order repeats.

    A whole period is drawn, or else enough to hold every moment.

    The order repeats after n cells along an axis A when n A is a translation of the magnetic lattice. That box can be
    far larger than the magnetic cell: for q = (1/8, 1/8, 1/8) it has 512 cells, though a row of 8 holds every moment.
    """
    form = _magnetic_lattice(sites, parent)
    multiples = np.arange(1, volume(form) + 1)[:, None, None] * parent.conventional
    periods = (cell_index(form, multiples) == 0).argmax(0) + 1
    lengths = np.linalg.norm(parent.conventional @ np.linalg.solve(parent.supercell, sites.lattice), axis=1)
    lengths *= sites.periodic
    atoms = len(sites) * volume(parent.conventional) / volume(parent.supercell)
    if atoms * periods.prod() <= READABLE_ATOMS and (periods * lengths).max() <= _READABLE_LENGTH:
        return periods, periods
    boxes = [_covering(form, parent.conventional, order) for order in permutations(range(3))]
    return min(boxes, key=lambda counts: round(float(counts @ lengths), 2)), periods


def _magnetic_lattice(sites: Sites, parent: ParentAxes) -> np.ndarray:
    """The Hermite form (3, 3) of the primitive translations that keep every atom's element and moment."""
    form = hermite(parent.supercell)
    if parent.sites.min() < 0:
        return form
    kinds = np.unique(sites.symbols, return_inverse=True)[1] + 1.0  # 0 is left for a vacancy
    contents = np.column_stack([kinds, sites.moments / _moment_scales(sites)[:, None]])
    table = np.zeros((parent.sites.max() + 1, volume(form), 4))
    table[parent.sites, cell_index(form, parent.translations)] = contents
    kept = [
        step
        for step in cell_points(form)
        if np.abs(table[parent.sites, cell_index(form, parent.translations + step)] - contents).max() < _SAME_MOMENT
    ]
    # Small steps of a slow wave each pass, but their sums do not: those are no lattice, and no period.
    finer = hermite([*form, *kept])
    return finer if volume(finer) * len(kept) == volume(form) else form


def _moment_scales(sites: Sites) -> np.ndarray:
    """The length (n,) in μB against which a change in each moment is judged.

    That is the longest on its element, so that a weak sublattice keeps a period of its own. Induced moments follow
    their neighbours, and are judged against the longest of all. A change too small for an arrow never counts.
    """
    lengths = np.linalg.norm(sites.moments, axis=1)
    scales = np.full(len(sites), lengths.max())
    for element in set(sites.symbols[sites.magnetic]):
        scales[sites.symbols == element] = lengths[sites.symbols == element].max()
    return np.maximum(scales, 2 * NO_MOMENT / _SAME_MOMENT)


def _covering(form: np.ndarray, conventional: np.ndarray, order: tuple[int, ...]) -> np.ndarray:
    """The counts (3,) of a box that is grown along each axis in turn, for as long as it meets new primitive cells."""
    inside = np.array(list(product(range(volume(conventional)), repeat=3))) @ conventional / volume(conventional)
    cells = rounded(inside[(np.abs(inside - np.rint(inside)) < 1e-6).all(1)])  # the centring translations
    counts = np.ones(3, dtype=int)
    for axis in order:
        seen, slab = set(cell_index(form, cells).tolist()), cells
        while not seen.issuperset(new := cell_index(form, slab := slab + conventional[axis]).tolist()):
            seen.update(new)
            cells = np.vstack([cells, slab])
            counts[axis] += 1
    return counts
