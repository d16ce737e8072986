"""What the exports write: a model's couplings, site by site and bond by bond."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from spingraph_ext.spinmodel.basis.allowed import AllowedTerms
from spingraph_ext.spinmodel.basis.bonds import reverse
from spingraph_ext.spinmodel.basis.geometry import IdealCrystal
from spingraph_ext.spinmodel.basis.harmonics import quadrupole_matrix
from spingraph_ext.spinmodel.basis.kinds import LEVI_CIVITA
from spingraph_ext.spinmodel.checks import warn
from spingraph_ext.spinmodel.predictions.hamiltonian import couplings, single_ion

CREDIT = "Spin Hamiltonian written by spingraph_ext"
ZERO = 1e-12  # meV: the last place that is written
_ON_THE_FACE = 1e-9  # of a cell edge: an atom this far below a face is on it, not across the cell
_UNIAXIAL = 1e-6  # of the largest principal value: the other two are equal if they are this close


@dataclass(frozen=True)
class Content:
    """The magnetic atoms of the primitive cell and their couplings; Cartesian, Å and meV, for unit spins."""

    crystal: IdealCrystal
    lattice: np.ndarray  # (3, 3) rows
    names: list[str]  # such as "Cr2"
    points: np.ndarray  # (sites, 3)
    moments: np.ndarray  # (sites,) Bohr magnetons
    anisotropy: np.ndarray  # (sites, 3, 3)
    bonds: np.ndarray  # (n, 5), each once
    tensors: np.ndarray  # (n, 3, 3)
    biquadratic: np.ndarray  # (n,) B of B (e_i·e_j)²

    @classmethod
    def of(cls, basis: AllowedTerms, values: np.ndarray) -> Self:
        """From parameters in meV."""
        crystal = basis.crystal
        bilinear = couplings(basis, values, (1, 1))
        quadrupolar = couplings(basis, values * (basis.letters == "B"), (2, 2))
        tensors = dict(zip(map(tuple, bilinear[0].tolist()), bilinear[1], strict=True))
        squares = dict(zip(map(tuple, quadrupolar[0].tolist()), 1.5 * quadrupolar[1][:, 0, 0], strict=True))
        bonds = list(tensors | squares)
        return cls(
            crystal,
            crystal.lattice,
            [numbered(crystal.species)[site] for site in crystal.sites],
            crystal.points[crystal.sites],
            crystal.moments,
            quadrupole_matrix(single_ion(basis, values, 2)),
            np.array(bonds, dtype=int).reshape(-1, 5),
            np.array([tensors.get(bond, np.zeros((3, 3))) for bond in bonds]).reshape(-1, 3, 3),
            np.array([squares.get(bond, 0.0) for bond in bonds]),
        )

    @property
    def elements(self) -> list[str]:
        return [self.crystal.species[site] for site in self.crystal.sites]

    @property
    def fractional(self) -> np.ndarray:
        return self.points @ np.linalg.inv(self.lattice)

    @property
    def vectors(self) -> np.ndarray:
        """From the first atom of each bond to the second, (n, 3)."""
        return self.points[self.bonds[:, 1]] + self.bonds[:, 2:] @ self.lattice - self.points[self.bonds[:, 0]]

    def both_ways(self) -> Self:
        """With each bond listed from both ends."""
        tensors = np.concatenate([self.tensors, self.tensors.swapaxes(1, 2)])
        bonds = np.vstack([self.bonds, reverse(self.bonds)])
        return replace(self, bonds=bonds, tensors=tensors, biquadratic=np.tile(self.biquadratic, 2))

    def in_standard_cell(self) -> Self:
        """With a right-handed lattice and the atoms inside its cell, which some programs would otherwise impose."""
        hand = int(np.sign(np.linalg.det(self.lattice)))
        lattice = hand * self.lattice
        moves = np.floor(hand * self.fractional + _ON_THE_FACE).astype(int)
        shifts = hand * self.bonds[:, 2:] + moves[self.bonds[:, 1]] - moves[self.bonds[:, 0]]
        bonds = np.hstack([self.bonds[:, :2], shifts])
        return replace(self, lattice=lattice, points=self.points - moves @ lattice, bonds=bonds)

    def repeats(self) -> tuple[np.ndarray, np.ndarray]:
        """Along each axis (3,), whether the couplings repeat, and a number of cells for a first simulation."""
        periodic = np.array(self.crystal.periodic) & self.bonds[:, 2:].any(0)
        return periodic, np.where(periodic, np.maximum(8, 2 * abs(self.bonds[:, 2:]).max(0, initial=0) + 1), 1)

    def uniaxial(self, program: str) -> tuple[np.ndarray, np.ndarray]:
        """K (sites,) and n (sites, 3) of the term K (n·e)² that is nearest to each site's anisotropy."""
        values, axes = np.linalg.eigh(self.anisotropy)
        site, main = np.arange(len(values)), abs(values).argmax(1)
        # The traceless tensor of K (n·e)² has the values 2K/3, −K/3 and −K/3. What the middle one has beyond is lost.
        if (rhombic := abs(2 * values[:, 1] + values[site, main]).max()) > _UNIAXIAL * abs(values).max() + ZERO:
            warn(
                f"The {program} format has one anisotropy axis for each site, so it leaves out a difference of "
                f"{rhombic:.3g} meV between the two other axes."
            )
        return 1.5 * values[site, main], axes[site, :, main]


def numbered(species: tuple[str, ...]) -> list[str]:
    """Each atom's element with its count so far, such as "Cr2"."""
    return [f"{name}{species[: index + 1].count(name)}" for index, name in enumerate(species)]


def parts(tensor: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """J, D (3,) and Γ (3, 3) of an exchange tensor."""
    exchange = np.trace(tensor) / 3
    return exchange, np.tensordot(LEVI_CIVITA, tensor) / 2, (tensor + tensor.T) / 2 - exchange * np.eye(3)


def row(numbers: Iterable[float], style: str = "z.12f", joint: str = " ") -> str:
    return joint.join(format(number, style) for number in numbers)
