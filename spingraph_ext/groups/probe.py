"""A random linear function of every image of a pattern under a group, from which fingerprints are made.

With fixed complex weights w on the sites, element g reads f(g) = Σ_i w[g i] · O_g S_i. As one matrix, of the size
order × sites, that is quick only while it fits the processor's cache. In a supercell each element is a translation t
after one of a few rotations r, and then f(t r) = Σ_j w[t j] · (r S)_j: the pattern is rotated, the weights are
translated, and the two small tables are multiplied.
"""

import numpy as np


class Probe:
    """Reads patterns that have k numbers on each site: moments, or their components along one axis."""

    def __init__(self, weights: np.ndarray, permutations: np.ndarray, spins: np.ndarray | None, rotations: int) -> None:
        """`weights` (N, k) are complex, `permutations` (order, N) move the sites and `spins` (order, k, k) turn them.

        Element t × `rotations` + r must be element r followed by the pure translation t × `rotations`. If every
        element counts as a rotation, one matrix is used.
        """
        self._is_direct = rotations == len(permutations)
        if self._is_direct:
            read = weights[permutations] if spins is None else weights[permutations] @ spins
        else:
            read = weights[permutations[::rotations]]
            self._sources = np.argsort(permutations[:rotations], axis=1)
            self._turns = None if spins is None else spins[:rotations].transpose(0, 2, 1).copy()
        # Real and imaginary parts lie side by side, as a real product takes half the work of a complex one.
        self._matrix = np.ascontiguousarray(read.reshape(len(read), -1).T).view(float)

    def __call__(self, patterns: np.ndarray, rotations: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The complex readings (b, translations, rotations) of real patterns (b, N, k), or (b, N) if k is 1."""
        size, columns = self._matrix.shape
        if self._is_direct:
            return (patterns.reshape(-1, size) @ self._matrix).view(complex)[:, None, rotations]
        rotated = patterns.take(self._sources[rotations], axis=1)
        if self._turns is not None:
            rotated = rotated @ self._turns[rotations]
        readings = (rotated.reshape(-1, size) @ self._matrix).view(complex)
        return readings.reshape(*rotated.shape[:2], columns // 2).transpose(0, 2, 1)


class NarrowProbe:
    """The same readings, for patterns in a space of few dimensions: those of its basis are made once and combined."""

    def __init__(self, probe: Probe, basis: np.ndarray, width: int) -> None:
        """`basis` (N, m) has orthonormal columns, which span each of the `width` components of a pattern."""
        self._basis = np.kron(basis, np.eye(width))  # (N k, m k)
        self._readings = np.ascontiguousarray(probe(self._basis.T.reshape(-1, len(basis), width)))

    def __call__(self, patterns: np.ndarray, rotations: np.ndarray | slice = slice(None)) -> np.ndarray:
        readings = np.ascontiguousarray(self._readings[:, :, rotations])
        coordinates = patterns.reshape(-1, len(self._basis)) @ self._basis
        combined = coordinates @ readings.reshape(len(readings), -1).view(float)
        return combined.view(complex).reshape(len(coordinates), *readings.shape[1:])
