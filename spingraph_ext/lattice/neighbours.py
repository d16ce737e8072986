"""The surroundings of the magnetic sites: their nearest bonds and their local axes."""

from itertools import product

import numpy as np

from spingraph_ext.lattice.bonds import Bonds
from spingraph_ext.lattice.integer import reducing_matrix, rounded
from spingraph_ext.lattice.nearby import PointSet
from spingraph_ext.lattice.parent import ParentCell
from spingraph_ext.lattice.tolerances import NEGLIGIBLE, ROUNDING_DIGITS

_NEIGHBOURS = 18  # two shells of a close-packed or a simple cubic lattice
_LIGANDS = 12  # the highest usual coordination
_LIGAND_REACH = 1.25  # times a site's shortest bond to a ligand; this keeps both lengths of a Jahn-Teller octahedron


def _nearest(parent: ParentCell, sites: np.ndarray, others: np.ndarray, count: int, own: bool = True) -> Bonds:
    """From each site to its `count` nearest among `others`, without an incomplete last shell. `own`: it is one."""
    change = reducing_matrix(parent.lattice, parent.periodic)
    steps = np.array(list(product(*(range(-2, 3) if repeats else [0] for repeats in parent.periodic)))) @ change
    # The translation that brings each atom next to the origin, so that two short cells each way hold its neighbours.
    home = -rounded(parent.positions @ np.linalg.inv(change) * parent.periodic) @ change
    shifts = (steps[:, None] + home[others]).reshape(-1, 3)
    points = (shifts + np.tile(parent.positions[others], (len(steps), 1))) @ parent.lattice
    centres = (parent.positions + home)[sites] @ parent.lattice
    lengths, found = (values[:, int(own) :] for values in PointSet(points).several_nearest(centres, count + own + 1))
    first, places = np.nonzero(lengths < lengths[:, -1:] - NEGLIGIBLE)
    found = found[first, places]
    vectors = points[found] - centres[first]
    return Bonds(first, found % len(others), shifts[found] - home[sites[first]], vectors, lengths[first, places])


def nearest_bonds(parent: ParentCell, sites: np.ndarray) -> Bonds:
    """The bonds from each magnetic site to the nearest shells of them."""
    return _nearest(parent, sites, sites, _NEIGHBOURS)


def local_axes(parent: ParentCell, sites: np.ndarray) -> np.ndarray:
    """For each site, the principal axes (n, 3, 3), as rows, of the quadrupole of its nearest atoms."""
    bonds = _nearest(parent, sites, np.arange(len(parent.kinds)), _NEIGHBOURS)
    units = bonds.vectors / bonds.lengths[:, None]
    shortest = np.full(len(sites), np.inf)
    np.minimum.at(shortest, bonds.first, bonds.lengths)
    weights = (shortest[bonds.first] / bonds.lengths) ** 6
    shapes = np.zeros((len(sites), 3, 3))
    np.add.at(shapes, bonds.first, weights[:, None, None] * (units[:, :, None] * units[:, None] - np.eye(3) / 3))
    return np.linalg.eigh(shapes.round(ROUNDING_DIGITS))[1].transpose(0, 2, 1)


def bridges(parent: ParentCell, sites: np.ndarray, bonds: Bonds) -> np.ndarray:
    """For each bond, how straight the best path through a shared non-magnetic neighbour is: -cos θ, or 0 if acute."""
    others = np.setdiff1d(np.arange(len(parent.kinds)), sites)
    straight = np.zeros(len(bonds.first))
    if not len(others):
        return straight
    ligands = _nearest(parent, sites, others, _LIGANDS, own=False)
    if not len(ligands.first):
        return straight
    reach = np.full(len(sites), np.inf)
    np.minimum.at(reach, ligands.first, _LIGAND_REACH * ligands.lengths)
    close = ligands.lengths < reach[ligands.first]
    # Each bond with each ligand of its first site: the path goes out to the ligand, and from there to the second site.
    first_ligand = np.searchsorted(ligands.first, bonds.first)[:, None]  # those of one site follow each other
    places = np.minimum(first_ligand + np.arange(_LIGANDS), len(close) - 1)
    bond, column = np.nonzero((ligands.first[places] == bonds.first[:, None]) & close[places])
    ligand = places[bond, column]
    out, onward = ligands.vectors[ligand], bonds.vectors[bond] - ligands.vectors[ligand]
    lengths = np.linalg.norm(onward, axis=1)
    cosines = (out * onward).sum(1) / (lengths * ligands.lengths[ligand])
    np.maximum.at(straight, bond, cosines * (lengths < reach[bonds.second[bond]]))
    return straight
