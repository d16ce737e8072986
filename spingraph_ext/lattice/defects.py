"""A short cut to the space group of a large cell that is periodic but for a vacancy.

spglib tries a translation for each atom of the rarest kind, and in such a cell nearly every one fits nearly every atom:
the time grows as the cube of the cell. Atoms with different neighbours are never equivalent, so they can be given
different kinds beforehand. The few around the vacancy are then the rarest.
"""

import numpy as np

from spingraph_ext.lattice.pairs import PeriodicPoints

_LARGE = 200  # atoms; under this the plain search is quick
_REACH = 4.0  # Å, which holds the first neighbours of any atom
_CLEAR_GAP = 8  # times symprec: each end of a bond, and of its image, may be off by symprec, and a margin of two


def told_apart(lattice: np.ndarray, positions: np.ndarray, kinds: np.ndarray, symprec: float) -> np.ndarray:
    """Kinds (n,) that also tell how many neighbours an atom has. Positions (n, 3) are fractional."""
    if len(kinds) < _LARGE:
        return kinds
    bonds = PeriodicPoints(lattice, (True, True, True), positions @ lattice).within(_REACH)
    # Neighbours are counted up to a length that no bond has, so that no error within symprec changes a count.
    gaps = np.flatnonzero(np.diff(bonds.lengths, append=_REACH) > _CLEAR_GAP * symprec)
    if not gaps.size:
        return kinds
    counts = np.bincount(bonds.first[: gaps[-1] + 1], minlength=len(kinds))
    return np.unique(kinds * (counts.max() + 1) + counts, return_inverse=True)[1]
