"""The basis of allowed terms: what the crystal's symmetry lets a spin Hamiltonian contain. It holds no values."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from spingraph_ext.api.loading import load_crystal
from spingraph_ext.api.selection import prepare
from spingraph_ext.errors import LimitError, SpinGraphError
from spingraph_ext.lattice.integer import cell_index, cell_points, volume
from spingraph_ext.lattice.parent import ParentCell
from spingraph_ext.spinmodel.basis.bonds import Orbit, bond_orbits, shortest_bond, site_orbits
from spingraph_ext.spinmodel.basis.forms_table import forms_table
from spingraph_ext.spinmodel.basis.geometry import IdealCrystal, geometry_of
from spingraph_ext.spinmodel.basis.harmonics import harmonics
from spingraph_ext.spinmodel.basis.kinds import ISOTROPIC, KINDS, allowed_forms
from spingraph_ext.spinmodel.basis.orbit_term import Term
from spingraph_ext.spinmodel.basis.terms import TermsLike, as_terms

MAX_PARAMETERS = 1000


@dataclass(frozen=True, eq=False, repr=False)
class AllowedTerms:
    """The terms of a spin Hamiltonian that symmetry allows. `len` counts their parameters, without E0."""

    crystal: IdealCrystal
    terms: tuple[Term, ...]

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        counts = {kind: sum(len(term.names) for term in self.terms if term.kind == kind) for kind in KINDS}
        return f"AllowedTerms({len(self)} parameters: {', '.join(f'{n} {kind}' for kind, n in counts.items() if n)})"

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters, such as "A(Cr)zz", "J1" and "D2z"."""
        return tuple(name for term in self.terms for name in term.names)

    @cached_property
    def orbits(self) -> tuple[Orbit, ...]:
        """The orbits that carry a term: sites, then bonds by length."""
        return tuple(dict.fromkeys(term.orbit for term in self.terms))

    @property
    def kinds(self) -> set[str]:
        """The letters of the kinds of term that occur."""
        return {term.kind for term in self.terms}

    @property
    def is_isotropic(self) -> bool:
        """Whether turning all spins together leaves every term unchanged."""
        return self.kinds <= ISOTROPIC

    def table(self) -> str:
        """The allowed form on each site and bond, as text."""
        return forms_table(self.crystal, self.orbits, self.terms)

    @cached_property
    def whitening(self) -> np.ndarray:
        """W (1 + parameters, same): for random spins the columns of features @ W are uncorrelated and of one size.

        Ranks and condition numbers are taken after it, so they depend on neither the frame nor the naming.
        """
        blocks = [np.ones((1, 1))]
        for term in self.terms:
            flat = term.forms.reshape(len(term.names), -1)
            values, vectors = np.linalg.eigh(flat @ flat.T * len(term.orbit.bonds) / flat.shape[1])
            blocks.append(vectors / np.sqrt(values) @ vectors.T)
        return block_diag(*blocks)

    def features(self, form: np.ndarray, spins: np.ndarray) -> np.ndarray:
        """Rows (configurations, 1 + parameters) whose product with (E0, values) is the energy per primitive cell.

        `spins` (configurations, cells × sites, 3) are Cartesian unit vectors in the supercell of Hermite form `form`.
        """
        degrees = {degree for term in self.terms for degree in term.degrees}
        values = {degree: harmonics(spins, degree) for degree in degrees}
        ends = {orbit: bond_ends(orbit.bonds, form, len(self.crystal.sites)) for orbit in self.orbits}
        correlations: dict[tuple[Orbit, tuple[int, int]], np.ndarray] = {}
        columns = [np.ones((len(spins), 1))]
        for term in self.terms:
            if (key := (term.orbit, term.degrees)) not in correlations:
                left, right = (values[d][:, end] for d, end in zip(term.degrees, ends[term.orbit], strict=True))
                correlations[key] = (left.swapaxes(-1, -2) @ right).reshape(len(spins), -1) / volume(form)
            columns.append(correlations[key] @ term.tensors.reshape(len(term.names), -1).T)
        return np.hstack(columns)

    def split(self, values: np.ndarray) -> list[tuple[Term, np.ndarray]]:
        """Each term with its rows of an array that has one row for each parameter."""
        stops = np.cumsum([len(term.names) for term in self.terms])
        return list(zip(self.terms, np.split(values, stops[:-1]), strict=True))


def bond_ends(bonds: np.ndarray, form: np.ndarray, sites: int) -> tuple[np.ndarray, np.ndarray]:
    """The two spins (bonds, cells) of each copy of the bonds in a supercell. A spin's index is cell × sites + site."""
    cells = cell_points(form)
    targets = cell_index(form, bonds[:, None, 2:] + cells)
    return np.arange(len(cells)) * sites + bonds[:, :1], targets * sites + bonds[:, 1:2]


def allowed_terms(
    crystal: Any, *, magnetic: Any = None, cutoff: float, terms: TermsLike = "bilinear", symprec: float = 0.01
) -> AllowedTerms:
    """The terms that the symmetry of a Structure, an Atoms or a file allows between its magnetic atoms.

    Args:
        crystal: Any cell of the crystal. Tensors are in its Cartesian frame.
        magnetic: The magnetic sites, as in `generate`.
        cutoff: The longest bond, in Å.
        terms: "isotropic", "bilinear" (full pair tensors and the single-ion tensor), or a `Terms` or dict.
        symprec: The symmetry tolerance, in Å.
    """
    return build_basis(*ideal_crystal(crystal, magnetic, symprec), cutoff, terms)


def ideal_crystal(crystal: Any, magnetic: Any, symprec: float, moments: Any = None) -> tuple[ParentCell, IdealCrystal]:
    """The space group and the primitive cell of the user's crystal."""
    prepared = prepare(load_crystal(crystal), magnetic, moments, symprec, lower_symmetry=True)
    parent, given = prepared.parent, geometry_of(prepared.original)
    whole = prepared.arrays.find_parent(symprec)
    if len(set(parent.orbits)) > len(set(whole.orbits)):  # a configuration could then be laid on the wrong sites
        raise SpinGraphError(
            f"The selection splits an orbit of sites that are equivalent in {whole.symbol}, and a spin Hamiltonian "
            "has the crystal's symmetry. Treat the whole orbit alike, or pass a crystal in which the sites differ."
        )
    species = tuple(given.species[atom] for atom in np.unique(parent.input_sites, return_index=True)[1])
    order = np.argsort(prepared.sites)
    sites, lengths = np.asarray(prepared.sites)[order], np.asarray(prepared.lengths, dtype=float)[order]
    cell = (parent.lattice, parent.positions @ parent.lattice, species, parent.periodic)
    return parent, IdealCrystal(*cell, sites, lengths, parent.rotations, parent.input_matrix)


def build_basis(parent: ParentCell, crystal: IdealCrystal, cutoff: float, terms: TermsLike) -> AllowedTerms:
    """The allowed terms of a prepared crystal. Its moments decide which sites have S ≥ 2."""
    wanted = as_terms(terms)
    reach = wanted.reaches(cutoff)
    bonds = bond_orbits(parent, crystal.sites, max(reach.values()))
    if not bonds and max(reach.values()) > 0:
        raise SpinGraphError(
            f"No two magnetic atoms lie within the cutoff of {max(reach.values()):g} Å. "
            f"The shortest bond is {shortest_bond(parent, crystal.sites):.3f} Å: raise the cutoff past it."
        )
    elements = [crystal.species[site] for site in crystal.sites]
    if isinstance(wanted.spin, dict) and (unknown := sorted(set(wanted.spin) - set(elements))):
        raise SpinGraphError(f"spin names {unknown}, but the magnetic elements are {sorted(set(elements))}.")
    requests = []
    for orbit, stabiliser in site_orbits(parent, crystal.sites, list(crystal.species)):
        site = orbit.bonds[0, 0]
        large = wanted.spin_of(elements[site], float(crystal.moments[site])) >= 2
        flags = {"A": wanted.single_ion, "K": wanted.single_ion_rank4 and large}
        requests += [(kind, orbit, stabiliser) for kind, on in flags.items() if on]
    for orbit, stabiliser in bonds:
        requests += [(kind, orbit, stabiliser) for kind, limit in reach.items() if orbit.distance <= limit + 1e-6]

    found, count = [], 0
    for kind, orbit, stabiliser in requests:
        components, forms = allowed_forms(KINDS[kind], stabiliser.rotations, stabiliser.swaps)
        if components:
            found.append(Term(kind, orbit, tuple(kind + orbit.label + name for name in components), forms))
        if (count := count + len(components)) > MAX_PARAMETERS:
            raise LimitError(
                f"These terms pass the limit of {MAX_PARAMETERS} parameters at {orbit.distance:.2f} Å. "
                "Lower the cutoff, or keep the far shells isotropic with Terms(dm=..., symmetric=...)."
            )
    if not found:
        raise SpinGraphError(f"Symmetry allows none of terms={terms!r} with cutoff={cutoff}. Ask for more terms.")
    return AllowedTerms(crystal, tuple(found))
