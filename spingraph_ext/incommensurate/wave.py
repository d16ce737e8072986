"""An incommensurate wave, and how the parent's operations act on its amplitudes.

The moment of site i in the cell at T is C_i + 2 Re[S_i exp(-2πi q·T)]. An operation that keeps ±q has q R = ε q + H,
with a sign ε and a reciprocal lattice vector H. So q splits into a free part, which has H = 0, and a rational part,
which symmetry fixes. In terms of the phase y = q·T + q_free·x_i the moment is C_i + Re[a_i exp(-2πi y)].

An operation takes site i of the cell at T to site j of the cell at R T + s, and so y to ε y + q_rational·s + q_free·t.
The last term is the same for all sites. A common shift of y costs no energy, so it is counted as a symmetry operation
of its own, and what is left does not depend on the irrational numbers at all.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spingraph_ext.lattice.integer import is_integer
from spingraph_ext.lattice.parent import ParentCell

SAME_Q = 1e-7  # in reciprocal cell units, as for the little groups of the irreps


class Amplitudes(NamedTuple):
    """Cartesian moments C + Re[a exp(-2πi y)] on n sites. Leading axes count patterns."""

    constant: np.ndarray  # (..., n, 3) real: C
    wave: np.ndarray  # (..., n, 3) complex: a


def wave_signs(rotations: np.ndarray, q: np.ndarray) -> np.ndarray:
    """For each rotation (p, 3, 3) of a primitive cell, ε: +1 if it keeps q, else -1 if it reverses q, else 0."""
    keeps, reverses = (is_integer(q @ rotations - sign * q, SAME_Q).all(1) for sign in (1, -1))
    return np.where(keeps, 1, -reverses.astype(int))


def free_projector(rotations: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The matrix (3, 3) that takes a row to the directions in which q can move and keep its symmetry."""
    signs = wave_signs(rotations, q)
    return np.tensordot(signs, rotations, 1) / np.count_nonzero(signs)


@dataclass(frozen=True, eq=False)
class Wave:
    """One pair ±q on the magnetic sites of a parent."""

    parent: ParentCell
    sites: np.ndarray  # (n,) the parent's magnetic atoms, ascending; whole orbits
    q: np.ndarray  # (3,) in the basis reciprocal to the parent lattice

    @cached_property
    def signs(self) -> np.ndarray:
        """ε (p,) of each operation of the parent, or 0 if it takes q to another arm of the star."""
        return wave_signs(self.parent.rotations, self.q)

    @cached_property
    def free(self) -> np.ndarray:
        return self.q @ free_projector(self.parent.rotations, self.q)

    @cached_property
    def rational(self) -> np.ndarray:
        """A mean of reciprocal lattice vectors H over the operations, so their number is a common denominator."""
        count = np.count_nonzero(self.signs)
        return np.rint((self.q - self.free) * count) / count

    @cached_property
    def targets(self) -> np.ndarray:
        """The site j (p, n) to which each operation takes each site i."""
        return np.searchsorted(self.sites, self.parent.images[:, self.sites])

    @cached_property
    def turns(self) -> np.ndarray:
        """q_rational·s (p, n): what each operation adds to the phase y of each site."""
        return self.parent.shifts[:, self.sites] @ self.rational

    @cached_property
    def to_fourier(self) -> np.ndarray:
        """The factors (n, 1) that make the Fourier amplitudes S of the amplitudes a."""
        return np.exp(-2j * np.pi * self.parent.positions[self.sites] @ self.free)[:, None] / 2

    def moments(
        self, pattern: Amplitudes, local: np.ndarray, translations: np.ndarray, shifts: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Those (k, 3) of the sites `sites[local]` in the cells at `translations` (k, 3), with `shifts` added to y."""
        phases = translations @ self.q + self.parent.positions[self.sites[local]] @ self.free + shifts
        return pattern.constant[local] + (pattern.wave[local] * np.exp(-2j * np.pi * phases)[:, None]).real

    def carried(self, operations: np.ndarray, pattern: Amplitudes) -> Amplitudes:
        """What each of g operations makes (g, n, 3) of one pattern, if it moves the sites but turns no spin."""
        rows, targets = np.arange(len(operations))[:, None], self.targets[operations]
        waves = np.where(self.signs[operations, None, None] > 0, pattern.wave, pattern.wave.conj())
        images = Amplitudes(np.empty(waves.shape), np.empty_like(waves))
        images.constant[rows, targets] = pattern.constant
        images.wave[rows, targets] = waves * np.exp(2j * np.pi * self.turns[operations])[..., None]
        return images
