"""What a model reports. Energies are in eV, and tensors are in the crystal's Cartesian frame."""

from dataclasses import dataclass, field

import numpy as np

from spingraph_ext.spinmodel.basis.allowed import AllowedTerms
from spingraph_ext.spinmodel.basis.bonds import Orbit
from spingraph_ext.spinmodel.basis.configuration import Configuration
from spingraph_ext.spinmodel.basis.harmonics import quadrupole_matrix
from spingraph_ext.spinmodel.basis.kinds import LEVI_CIVITA


@dataclass(frozen=True, eq=False, repr=False)
class Pair:
    """The couplings on one orbit of bonds, in eV and in the crystal's Cartesian frame.

    On the bond `vector`, e_i·tensor·e_j = J e_i·e_j + dm·(e_i × e_j) + e_i·gamma·e_j.

    Attributes:
        label: The number in its parameters' names.
        distance: The length of the bond, in Å.
        species: The elements of i and j.
        origin: (3,) the position of i, in Å.
        vector: (3,) from i to j, in Å.
        neighbours: How many bonds of this orbit the site i has.
        J: The Heisenberg exchange. Negative is ferromagnetic.
        dm: (3,) the Dzyaloshinskii-Moriya vector.
        gamma: (3, 3) the traceless, symmetric exchange.
        biquadratic: B of the term B [(e_i·e_j)² − 1/3].
        J_error, dm_error, gamma_error: One standard deviation of each, or NaN when it is unknown.
    """

    label: str
    distance: float
    species: tuple[str, str]
    origin: np.ndarray
    vector: np.ndarray
    neighbours: int
    J: float
    dm: np.ndarray
    gamma: np.ndarray
    biquadratic: float
    J_error: float
    dm_error: np.ndarray
    gamma_error: np.ndarray

    @property
    def tensor(self) -> np.ndarray:
        """The full exchange tensor (3, 3)."""
        return self.J * np.eye(3) + np.tensordot(self.dm, LEVI_CIVITA, 1) + self.gamma

    @property
    def D(self) -> float:
        """The length of the Dzyaloshinskii-Moriya vector."""
        return float(np.linalg.norm(self.dm))

    @property
    def Gamma(self) -> float:
        """The Frobenius norm of `gamma` over √3."""
        return float(np.linalg.norm(self.gamma) / np.sqrt(3))

    def __repr__(self) -> str:
        values = f"J={1e3 * self.J:.4g}, D={1e3 * self.D:.4g}, Gamma={1e3 * self.Gamma:.4g} meV"
        return f"Pair({self.label}: {'-'.join(self.species)} at {self.distance:.3f} Å, {values})"


@dataclass(frozen=True, eq=False)
class SingleIon:
    """The anisotropy of one orbit of sites, whose first member has the energy e·tensor·e.

    Attributes:
        label: As in its parameters' names.
        position: (3,) of the first member, Cartesian, in Å.
        tensor: (3, 3) traceless and symmetric, in eV and in the crystal's Cartesian frame.
    """

    label: str
    position: np.ndarray
    tensor: np.ndarray


@dataclass(frozen=True, eq=False)
class Candidate:
    """A magnetic structure with the model's energy.

    Attributes:
        structure: The Structure or Atoms.
        energy: Of its whole cell, in eV, with E0.
        energy_per_site: For each magnetic atom, in eV, without E0.
    """

    structure: Configuration = field(repr=False)
    energy: float
    energy_per_site: float


def pairs_of(basis: AllowedTerms, values: np.ndarray, covariance: np.ndarray) -> tuple[Pair, ...]:
    """The bond orbits, from the parameters (p,) and their covariance (p, p)."""
    crystal = basis.crystal
    rows = {(term.orbit, term.kind): (term.forms, at) for term, at in basis.split(np.arange(len(basis)))}

    def part(orbit: Orbit, kind: str) -> tuple[np.ndarray, np.ndarray]:
        forms, at = rows.get((orbit, kind), (np.zeros((0, 3, 3)), np.arange(0)))
        variance = np.einsum("kab,kl,lab->ab", forms, covariance[np.ix_(at, at)], forms)
        return np.tensordot(values[at], forms, 1), np.sqrt(abs(variance))

    pairs = []
    for orbit in (orbit for orbit in basis.orbits if orbit.distance):
        i, j = crystal.sites[orbit.bonds[0, :2]]
        (exchange, exchange_error), (skew, skew_error), (gamma, gamma_error) = (part(orbit, kind) for kind in "JDG")
        cyclic = ([1, 2, 0], [2, 0, 1])
        pairs.append(
            Pair(
                label=orbit.label,
                distance=orbit.distance,
                species=(crystal.species[i], crystal.species[j]),
                origin=crystal.points[i].copy(),
                vector=crystal.points[j] + orbit.bonds[0, 2:] @ crystal.lattice - crystal.points[i],
                neighbours=int(np.count_nonzero(orbit.bonds[:, :2] == orbit.bonds[0, 0])),
                J=float(exchange[0, 0]),
                dm=skew[cyclic],
                gamma=gamma,
                biquadratic=float(1.5 * part(orbit, "B")[0][0, 0]),
                J_error=float(exchange_error[0, 0]),
                dm_error=skew_error[cyclic],
                gamma_error=gamma_error,
            )
        )
    return tuple(pairs)


def single_ions_of(basis: AllowedTerms, values: np.ndarray) -> tuple[SingleIon, ...]:
    """The site orbits that have a rank-2 single-ion term."""
    return tuple(
        SingleIon(
            term.orbit.label.strip("()"),
            basis.crystal.points[basis.crystal.sites[term.orbit.bonds[0, 0]]].copy(),
            quadrupole_matrix(part @ term.forms[..., 0]),
        )
        for term, part in basis.split(values)
        if term.kind == "A"
    )
