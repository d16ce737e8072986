"""A model's energy in one supercell, as a sparse quadratic form in the harmonics of the spins."""

import numpy as np
from scipy import sparse

from spingraph_ext.lattice.integer import volume
from spingraph_ext.spinmodel.basis.allowed import AllowedTerms, bond_ends
from spingraph_ext.spinmodel.basis.harmonics import harmonic_gradient, harmonics


def couplings(basis: AllowedTerms, values: np.ndarray, degrees: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The bonds (n, 5) of one primitive cell, each once, and their summed tensors (n, d, d') in eV."""
    totals: dict = {}
    for term, part in basis.split(values):
        if term.degrees == degrees and part.any():
            totals[term.orbit] = totals.get(term.orbit, 0) + np.tensordot(part, term.tensors, 1)
    empty = np.zeros((0, 2 * degrees[0] + 1, 2 * degrees[1] + 1))
    bonds = np.vstack([np.zeros((0, 5), dtype=int), *(orbit.bonds for orbit in totals)])
    return bonds, np.concatenate([empty, *totals.values()])


def single_ion(basis: AllowedTerms, values: np.ndarray, degree: int) -> np.ndarray:
    """The coefficients (sites, 2l+1), in eV, of the harmonics of one degree on each site of the primitive cell."""
    coefficients = np.zeros((len(basis.crystal.sites), 2 * degree + 1))
    bonds, tensors = couplings(basis, values, (degree, 0))
    coefficients[bonds[:, 0]] = tensors[..., 0]
    return coefficients


class Hamiltonian:
    """E − E0 = Σ_l (½ Y_l·W_l·Y_l + h_l·Y_l), where Y_l holds the harmonics of all spins, spin after spin.

    Attributes:
        pairs: W_l for each degree that has pair terms: symmetric, in eV.
        fields: h_l (spins, 2l+1) for each degree that occurs, in eV.
    """

    def __init__(self, basis: AllowedTerms, values: np.ndarray, form: np.ndarray) -> None:
        sites, cells = len(basis.crystal.sites), volume(form)
        self.size = cells * sites
        self.pairs: dict[int, sparse.csr_array] = {}
        self.fields: dict[int, np.ndarray] = {}
        for degree in (1, 2, 4):
            width = 2 * degree + 1
            bonds, tensors = couplings(basis, values, (degree, degree))
            if len(bonds):
                starts, ends = bond_ends(bonds, form, sites)
                bond, row, column = np.nonzero(abs(tensors) > 1e-13 * abs(tensors).max())
                places = (starts[bond] * width + row[:, None]).ravel(), (ends[bond] * width + column[:, None]).ravel()
                entries = np.repeat(tensors[bond, row, column], cells)
                half = sparse.csr_array((entries, places), shape=(self.size * width,) * 2)
                self.pairs[degree] = sparse.csr_array(half + half.T)
            field = single_ion(basis, values, degree)
            if degree == 1 or len(bonds) or field.any():
                self.fields[degree] = np.tile(field, (cells, 1))

    def evaluate(self, spins: np.ndarray) -> tuple[float, np.ndarray]:
        """The energy without E0, and its derivative (spins, 3), for Cartesian vectors (spins, 3); in eV."""
        energy, gradient = 0.0, np.zeros(spins.shape)
        for degree, field in self.fields.items():
            values = harmonics(spins, degree)
            mean = (self.pairs[degree] @ values.ravel()).reshape(values.shape) if degree in self.pairs else 0.0
            energy += float(((field + mean / 2) * values).sum())
            gradient += harmonic_gradient(spins, degree, field + mean)
        return energy, gradient

    def scale(self) -> float:
        """A bound, in eV, on the couplings of any one spin."""
        pairs = sum(float(abs(matrix).sum(1).max()) for matrix in self.pairs.values())
        return pairs + sum(float(abs(field).sum(1).max()) for field in self.fields.values())
