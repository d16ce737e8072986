"""A model's energy in one supercell, as a sparse quadratic form in the harmonics of the spins, plus the ring terms."""

import numpy as np
from scipy import sparse

from spingraph_ext.lattice.integer import volume
from spingraph_ext.spinmodel.basis.allowed import AllowedTerms
from spingraph_ext.spinmodel.basis.features import bond_ends
from spingraph_ext.spinmodel.basis.harmonics import harmonic_gradient, harmonics
from spingraph_ext.spinmodel.basis.kinds import ROUNDING
from spingraph_ext.spinmodel.basis.rings import leg_spins, product_gradient, product_values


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


def ring_products(basis: AllowedTerms, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The legs (n, 4, 4) of the products (a·b)(c·d) of one primitive cell, and their strengths (n,) in eV."""
    legs, strengths = [np.zeros((0, 4, 4), dtype=int)], [np.zeros(0)]
    for ring, value in zip(basis.rings, basis.ring_part(values), strict=True):
        if value:
            legs.append(ring.products[0])
            strengths.append(value * ring.products[1])
    return np.vstack(legs), np.concatenate(strengths)


def links(basis: AllowedTerms, values: np.ndarray) -> np.ndarray:
    """The bonds (n, 5) between every two different spins that share a term."""
    legs = ring_products(basis, values)[0]
    first, second = (legs[:, ends].reshape(-1, 4) for ends in np.triu_indices(4, 1))
    in_rings = np.column_stack([first[:, 0], second[:, 0], second[:, 1:] - first[:, 1:]])[(first != second).any(1)]
    return np.vstack(
        [*(couplings(basis, values, (degree, degree))[0] for degree in (1, 2)), np.unique(in_rings, axis=0)]
    )


class Hamiltonian:
    """E − E0 = Σ_l (½ Y_l·W_l·Y_l + h_l·Y_l) + Σ s (a·b)(c·d). Y_l holds the harmonics of all spins, spin after spin.

    Attributes:
        pairs: W_l for each degree that has pair terms: symmetric, in eV.
        fields: h_l (spins, 2l+1) for each degree that occurs, in eV.
        members: The spins a, b, c and d (4, products) of the ring terms.
        strengths: Their s (products,), in eV.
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
                bond, row, column = np.nonzero(abs(tensors) > ROUNDING * abs(tensors).max())
                places = (starts[bond] * width + row[:, None]).ravel(), (ends[bond] * width + column[:, None]).ravel()
                entries = np.repeat(tensors[bond, row, column], cells)
                half = sparse.csr_array((entries, places), shape=(self.size * width,) * 2)
                self.pairs[degree] = sparse.csr_array(half + half.T)
            field = single_ion(basis, values, degree)
            if degree == 1 or len(bonds) or field.any():
                self.fields[degree] = np.tile(field, (cells, 1))
        legs, strengths = ring_products(basis, values)
        self.members, self.strengths = leg_spins(legs, form, sites).reshape(4, -1), np.repeat(strengths, cells)

    def evaluate(self, spins: np.ndarray) -> tuple[float, np.ndarray]:
        """The energy without E0, and its derivative (spins, 3), for Cartesian vectors (spins, 3); in eV."""
        energy, gradient = 0.0, np.zeros(spins.shape)
        for degree, field in self.fields.items():
            values = harmonics(spins, degree)
            mean = (self.pairs[degree] @ values.ravel()).reshape(values.shape) if degree in self.pairs else 0.0
            energy += float(((field + mean / 2) * values).sum())
            gradient += harmonic_gradient(spins, degree, field + mean)
        if len(self.strengths):
            energy += float(product_values(spins, self.members) @ self.strengths)
            gradient += product_gradient(spins, self.members, self.strengths)
        return energy, gradient

    def scale(self) -> float:
        """A bound, in eV, on the couplings of any one spin."""
        pairs = sum(float(abs(matrix).sum(1).max()) for matrix in self.pairs.values())
        rings = float(np.bincount(self.members.ravel(), np.tile(abs(self.strengths), 4)).max(initial=0))
        return pairs + rings + sum(float(abs(field).sum(1).max()) for field in self.fields.values())
