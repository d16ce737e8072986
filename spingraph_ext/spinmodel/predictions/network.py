"""The directions in which a model's couplings connect the crystal: a layer, a chain or all of space."""

from itertools import product

import networkx as nx
import numpy as np

from spingraph_ext.lattice.integer import reducing_matrix, volume
from spingraph_ext.spinmodel.basis.allowed import AllowedTerms
from spingraph_ext.spinmodel.predictions.hamiltonian import couplings

NEGLIGIBLE = 1e-9  # of the largest parameter: rounding error of a fit


def significant(values: np.ndarray) -> np.ndarray:
    """The parameters, with zero for those that are mere rounding error."""
    return np.where(abs(values) > NEGLIGIBLE * abs(values).max(), values, 0)


def connected_axes(basis: AllowedTerms, values: np.ndarray) -> tuple[np.ndarray, int]:
    """A short basis (3, 3) of the primitive lattice, in integers, and how many of its first rows the bonds span."""
    crystal = basis.crystal
    bonds = np.vstack([couplings(basis, values, (degree, degree))[0] for degree in (1, 2)])
    tree = nx.DiGraph()
    for i, j, *shift in bonds.tolist():
        tree.add_edges_from([(i, j, {"shift": np.array(shift)}), (j, i, {"shift": -np.array(shift)})])
    offsets = np.zeros((len(crystal.sites), 3), dtype=int)
    for i, j in nx.dfs_edges(tree):
        offsets[j] = offsets[i] + tree.edges[i, j]["shift"]
    loops = offsets[bonds[:, 0]] + bonds[:, 2:] - offsets[bonds[:, 1]]
    _, sizes, frame = np.linalg.svd(loops.T @ loops)
    dimension = int(np.count_nonzero(sizes > 1e-6))

    vectors = np.array(list(product(range(3, -4, -1), repeat=3))) @ reducing_matrix(crystal.lattice, crystal.periodic)
    vectors = vectors[np.argsort(np.round(np.linalg.norm(vectors @ crystal.lattice, axis=1), 6), kind="stable")][1:]
    spanned = (abs(vectors @ frame[dimension:].T) < 1e-6).all(1)
    rows: list[np.ndarray] = []
    for place in range(3):
        options = vectors[spanned] if place < dimension else vectors
        rows.append(next(vector for vector in options if _extends_to_basis([*rows, vector])))
    return np.array(rows), dimension


def _extends_to_basis(rows: list[np.ndarray]) -> bool:
    if len(rows) == 3:
        return volume(np.array(rows)) == 1
    return bool(np.gcd.reduce(rows[0] if len(rows) == 1 else np.cross(rows[0], rows[1])) == 1)
