"""The mean-field instability of the paramagnet.

A site alone in its single-ion potential has the susceptibility C/kT, with C = ⟨e e⟩. Order sets in at the highest T
for which kT is an eigenvalue of −√C J(q) √C. Rank-4 pair terms do not enter a linear instability.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from ase.units import kB
from scipy.linalg import block_diag
from scipy.optimize import brentq, minimize

from spingraph_ext.lattice.integer import reducing_matrix
from spingraph_ext.spinmodel.basis.allowed import AllowedTerms
from spingraph_ext.spinmodel.basis.harmonics import harmonics, sphere_grid
from spingraph_ext.spinmodel.predictions.hamiltonian import couplings, single_ion
from spingraph_ext.spinmodel.predictions.network import connected_axes, significant


@dataclass(frozen=True)
class MeanField:
    """Where mean-field theory orders."""

    temperature: float  # K
    q: tuple[float, ...]  # the shortest equivalent wave vector, in the reciprocal basis of the user's cell


class Waves:
    """The paramagnet's response to waves. Wave vectors are in the reciprocal basis of `axes`."""

    def __init__(self, basis: AllowedTerms, values: np.ndarray) -> None:
        self.axes, self.dimension = connected_axes(basis, values)
        self.sites = len(basis.crystal.sites)
        bonds, tensors = couplings(basis, values, (1, 1))
        self.coupled = bool(len(bonds))
        self._shifts, which = np.unique(bonds[:, 2:] @ np.linalg.inv(self.axes), axis=0, return_inverse=True)
        self._blocks = np.zeros((len(self._shifts), self.sites, 3, self.sites, 3))
        self._blocks[which.ravel(), bonds[:, 0], :, bonds[:, 1]] = tensors
        self._points, self._weights = sphere_grid(48)
        self._potential = sum(single_ion(basis, values, d) @ harmonics(self._points, d).T for d in (2, 4))

    def root(self, kT: float) -> np.ndarray:
        """√C (3 sites, 3 sites) at a temperature in eV."""
        weights = self._weights * np.exp((np.min(self._potential, axis=1, keepdims=True) - self._potential) / kT)
        moments = np.einsum("sp,pa,pb->sab", weights / weights.sum(1, keepdims=True), self._points, self._points)
        values, vectors = np.linalg.eigh(moments)
        return block_diag(*(vectors * np.sqrt(abs(values))[:, None] @ vectors.swapaxes(1, 2)))

    def matrices(self, q: np.ndarray, root: np.ndarray) -> np.ndarray:
        """−√C J(q) √C (..., 3 sites, 3 sites) in eV, for wave vectors (..., 3)."""
        half = np.tensordot(np.exp(2j * np.pi * q @ self._shifts.T), self._blocks, 1).reshape(
            *q.shape[:-1], *root.shape
        )
        return -root @ (half + half.conj().swapaxes(-1, -2)) @ root

    def strength(self, q: np.ndarray, root: np.ndarray) -> np.ndarray:
        """The largest eigenvalue (...) of `matrices`."""
        return np.linalg.eigvalsh(self.matrices(q, root))[..., -1]

    def grid(self, steps: int) -> np.ndarray:
        """The wave vectors (n, 3) that fit `steps` cells along each connected axis."""
        return np.indices([steps if axis < self.dimension else 1 for axis in range(3)]).reshape(3, -1).T / steps

    def instability(self) -> tuple[float, np.ndarray]:
        """kT in eV, and the wave vector (3,)."""
        if not self.coupled:
            return 0.0, np.zeros(3)
        kT = np.inf
        for _ in range(3 if np.any(self._potential) else 1):  # C depends on T, and the best wave a little on C
            q = self._best_wave(self.root(kT))
            ceiling = float(self.strength(q, np.eye(3 * self.sites)))
            kT = brentq(lambda t, q=q: self.strength(q, self.root(t)) - t, 1e-9 * ceiling, 1.01 * ceiling, xtol=1e-14)
        return kT, q

    def _best_wave(self, root: np.ndarray) -> np.ndarray:
        grid = self.grid(12 if self.dimension == 3 else 48)
        found = np.concatenate([self.strength(part, root) for part in np.array_split(grid, 1 + len(grid) // 200)])
        order = np.argsort(-np.round(found / found.max(), 10), kind="stable")
        best, top = grid[order[0]], found[order[0]]
        free = np.eye(3)[: self.dimension]
        # Equal values are mostly images of one another, so each start has a different one.
        starts = order[np.unique(-np.round(found[order] / top, 8), return_index=True)[1][:6]]
        for start in grid[starts] if self.dimension else []:
            simplex = np.vstack([np.zeros(self.dimension), 0.03 * np.eye(self.dimension)]) + free @ start
            options = {"initial_simplex": simplex, "xatol": 1e-7, "fatol": 1e-12 * top}
            result = minimize(
                lambda x: -self.strength(x @ free, root), simplex[0], method="Nelder-Mead", options=options
            )
            if -result.fun > top * (1 + 1e-9):
                best, top = result.x @ free, -result.fun
        return best


def mean_field(basis: AllowedTerms, values: np.ndarray) -> MeanField:
    """The ordering temperature and one arm of the star of its wave vector."""
    waves = Waves(basis, significant(values))
    kT, q = waves.instability()
    crystal = basis.crystal
    reciprocal = np.linalg.inv(waves.axes @ crystal.lattice).T
    change = reducing_matrix(reciprocal)
    shortest = q @ np.linalg.inv(change)
    images = (shortest - np.rint(shortest) + np.array(list(product((0, -1, 1), repeat=3)))) @ change @ reciprocal
    lengths = np.linalg.norm(images, axis=1)
    images = images[lengths < lengths.min() + 1e-7] @ (crystal.input_matrix @ crystal.lattice).T
    choices = np.round(np.vstack([images, -images]), 6) + 0.0
    return MeanField(float(kT / kB), max(map(tuple, choices.tolist())))
