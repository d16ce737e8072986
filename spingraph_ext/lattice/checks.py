"""Refusal of cells that describe no crystal."""

from collections.abc import Sequence
from numbers import Real

import numpy as np

from spingraph_ext.errors import LimitError, SpinGraphError
from spingraph_ext.lattice.integer import reducing_matrix
from spingraph_ext.lattice.nearby import PointSet

MAX_ATOMS = 20_000
MAX_SYMPREC = 0.5  # Å
CLOSEST = 0.3  # Å; less than half of the shortest bond, that of H2
SINGULAR_CELL = 1e-4  # Å; a cell that is thinner than this has dependent vectors
_INSIDE_BOX = 1 - 1e-12  # the tree refuses a point on the far face of its box
_PADDING = 10  # Å of vacuum, at least, along a direction that does not repeat


def check_cell(lattice: np.ndarray, points: np.ndarray, symprec: float, periodic: Sequence[bool]) -> np.ndarray:
    """The lattice to analyse: the given one, with each non-periodic row replaced by a long normal one."""
    if not isinstance(symprec, Real) or not 0 < float(symprec) <= MAX_SYMPREC:
        raise SpinGraphError(f"symprec={symprec!r} must be a distance above 0 and up to {MAX_SYMPREC} Å. Try 0.01.")
    if not len(points):
        raise SpinGraphError("The crystal has no atoms. Pass a structure with at least one site.")
    if len(points) > MAX_ATOMS:
        raise LimitError(f"The cell has {len(points)} atoms and the limit is {MAX_ATOMS}. Pass a smaller cell.")
    if not np.isfinite(lattice).all():
        raise SpinGraphError(f"The lattice {lattice.tolist()} holds NaN or infinity. Give finite cell vectors.")
    if (bad := (~np.isfinite(points)).nonzero()[0]).size:
        raise SpinGraphError(f"The position of atom {bad[0]} holds NaN or infinity. Give finite coordinates.")
    repeats = np.array(periodic, dtype=bool)
    if not repeats.any():
        diameter = 2 * np.linalg.norm(points - points.mean(0), axis=1).max()
        size = 2 * (diameter + _PADDING)
        _check_distances(size * np.eye(3), points)
        return size * np.eye(3)
    lattice = np.array(lattice, dtype=float)
    # The volume over the sum of the squared edges is a lower bound on the smallest singular value.
    if not repeats.all() or abs(np.linalg.det(lattice)) <= SINGULAR_CELL * np.vdot(lattice, lattice):
        lattice = _padded(lattice, points, repeats)
    _check_distances(reducing_matrix(lattice, periodic) @ lattice, points)
    return lattice


def _padded(lattice: np.ndarray, points: np.ndarray, repeats: np.ndarray) -> np.ndarray:
    """The lattice with long normal rows where it does not repeat. Dependent periodic rows are refused."""
    _, sizes, frame = np.linalg.svd(lattice[repeats])
    if sizes[-1] < SINGULAR_CELL:
        raise SpinGraphError(f"The lattice {lattice.tolist()} is singular. Give independent cell vectors.")
    lattice = lattice.copy()
    for count, (axis, normal) in enumerate(zip((~repeats).nonzero()[0], frame[len(sizes) :], strict=True)):
        # Longer than any periodic vector and than twice the sample, so that it adds no symmetry of its own.
        length = (2 + count) * (np.ptp(points @ normal) + sizes.max() + _PADDING)
        lattice[axis] = normal * (length if normal @ lattice[axis] >= 0 else -length)
    return lattice


def cell_heights(inverse: np.ndarray) -> np.ndarray:
    """The distances (3,) between the opposite faces of a cell, from the inverse (3, 3) of its rows."""
    return (inverse**2).sum(0) ** -0.5


def periodic_tree(lattice: np.ndarray, fractional: np.ndarray, by_largest: bool = False) -> tuple[PointSet, np.ndarray]:
    """A periodic tree of points (n, 3) by their distances in Å along the normals of the faces, and the heights (3,).

    Points that are close are close along each normal, so this finds them in a cell of any shape.
    """
    heights = cell_heights(np.linalg.inv(lattice))
    return PointSet(fractional % 1 % 1 * heights * _INSIDE_BOX, heights, by_largest), heights


def _check_distances(lattice: np.ndarray, points: np.ndarray) -> None:
    fractional = points @ np.linalg.inv(lattice)
    tree, heights = periodic_tree(lattice, fractional, by_largest=True)
    if heights.min() < CLOSEST:
        raise SpinGraphError(f"The cell is only {heights.min():.3f} Å thick, so atoms overlap. Give its vectors in Å.")
    if not len(pairs := tree.pairs(CLOSEST)):
        return
    first, second = pairs.T
    gaps = fractional[first] - fractional[second]
    distances = np.linalg.norm((gaps - np.rint(gaps)) @ lattice, axis=1)
    if distances.min() < CLOSEST:
        atom, other = first[distances.argmin()], second[distances.argmin()]
        raise SpinGraphError(
            f"Atoms {atom} and {other} overlap: they are {distances.min():.3f} Å apart, under {CLOSEST} Å. "
            "Remove one, or merge them into one shared site."
        )
