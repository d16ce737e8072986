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
    """One orbit of bonds. e_i·tensor·e_j = J e_i·e_j + dm·(e_i × e_j) + e_i·gamma·e_j on the bond `vector`."""

    label: str  # the number in its parameters' names
    distance: float  # Å
    species: tuple[str, str]  # of i and j
    origin: np.ndarray  # (3,) Cartesian position of i, Å
    vector: np.ndarray  # (3,) Cartesian, from i to j, Å
    neighbours: int  # of i, in this orbit
    J: float  # negative is ferromagnetic
    dm: np.ndarray  # (3,)
    gamma: np.ndarray  # (3, 3) traceless and symmetric
    biquadratic: float  # B of B [(e_i·e_j)² − 1/3]
    J_error: float  # one standard deviation; NaN when unknown
    dm_error: np.ndarray  # (3,)
    gamma_error: np.ndarray  # (3, 3)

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
    """One orbit of sites, whose first member has the energy e·tensor·e."""

    label: str  # as in its parameters' names
    position: np.ndarray  # (3,) Cartesian, Å
    tensor: np.ndarray  # (3, 3) traceless and symmetric


@dataclass(frozen=True, eq=False)
class Candidate:
    """A magnetic structure with the model's energy."""

    structure: Configuration = field(repr=False)
    energy: float  # of its whole cell, E0 included
    energy_per_site: float  # for each magnetic atom, without E0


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
