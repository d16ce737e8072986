"""How a compatible group acts on patterns of moments: the projector P_Q, characters and fingerprints."""

from functools import cached_property

import numpy as np

from spingraph_ext.groups.elements import CompatibleElements
from spingraph_ext.groups.fixed_random import normal_numbers
from spingraph_ext.groups.probe import NarrowProbe, Probe

_MOST_READ_DIRECTLY = 2**13  # order × sites, up to which one matrix gives fingerprints soonest; see `Probe`
_FEWEST_TRANSLATIONS = 4  # for two tables to be clearly smaller than that matrix
_NARROW = 8  # cells for each wave of Q, from which it pays to work in a basis of V_Q
_KEEPS_PATTERN = 1e-7  # between fingerprints of a finished pattern, which a solver may have left 1e-8 from exact


def normalised(patterns: np.ndarray) -> np.ndarray:
    """Patterns (b, N, 3) scaled to unit norm, which is the scale that tolerances on fingerprints assume."""
    return patterns / np.sqrt(np.einsum("bni,bni->b", patterns, patterns))[:, None, None]


def matches_identity(fingerprints: np.ndarray, tolerance: float) -> np.ndarray:
    """From fingerprints (b, order), whether each element keeps each pattern. Element 0 is the identity."""
    return np.abs(fingerprints - fingerprints[:, :1]) < tolerance


class CompatibleGroup(CompatibleElements):
    """The finite group that acts on the patterns of one magnetic cell.

    With waves it acts on V_Q, the patterns that hold no other wave. Fingerprints are only for patterns that lie there.
    """

    @cached_property
    def _wave_basis(self) -> np.ndarray | None:
        """Orthonormal columns (cells, waves), the cosines and sines of Q; None when Q holds every wave of the cell."""
        if self.waves is None or len(self.waves) == self.cell.cells:
            return None
        phases = self.waves.phases(self.cell.points)
        return (phases.real + phases.imag) / np.sqrt(self.cell.cells)  # cos + sin for q is cos - sin for -q

    @cached_property
    def narrow_basis(self) -> np.ndarray | None:
        """Orthonormal columns (N, m) that span the scalar patterns of V_Q, if those are few, as for a long period."""
        if self._wave_basis is None or _NARROW * self._wave_basis.shape[1] > self.cell.cells:
            return None
        return np.kron(np.eye(len(self.cell.sites)), self._wave_basis)

    def project(self, patterns: np.ndarray) -> np.ndarray:
        """P_Q applied to patterns (..., N, k)."""
        if (basis := self._wave_basis) is None:
            return patterns
        return (basis @ (basis.T @ patterns.reshape(-1, self.cell.cells, patterns.shape[-1]))).reshape(patterns.shape)

    @cached_property
    def site_characters(self) -> np.ndarray:
        """The trace (order,) of each element on scalar patterns inside V_Q."""
        if self._wave_basis is None:
            return (self.permutations == np.arange(len(self.cell))).sum(1).astype(float)
        return self._wave_characters.sum(1)

    @cached_property
    def pair_characters(self) -> np.ndarray:
        """The share (order, pairs) of `site_characters` that comes from one wave of each pair ±q."""
        assert self.waves is not None
        return self._wave_characters[:, self.waves.opposite >= np.arange(len(self.waves))]

    @cached_property
    def _wave_characters(self) -> np.ndarray:
        """The share (order, waves) of each wave: if the element keeps q, `_phase_sums`, and otherwise zero."""
        assert self.waves is not None
        keeps_wave = (self.turned_waves == np.arange(len(self.waves)))[self.operations]
        return keeps_wave * self._phase_sums(self.waves.phases(self.cell.points).real)

    def _phase_sums(self, cosines: np.ndarray) -> np.ndarray:
        """Σ cos(2π q·T), shape (order, waves), over the atoms that an element takes to their own copy at some T.

        `cosines` (cells, waves) holds those terms for each primitive cell.
        """
        atoms, cells = np.divmod(self.permutations[:, :: self.cell.cells], self.cell.cells)
        return np.einsum("ga,gaw->gw", atoms == np.arange(len(self.cell.sites)), cosines[cells])

    @cached_property
    def characters(self) -> np.ndarray:
        """The trace (order,) on the locked part of V_Q. Its mean over a subgroup is the dimension that it fixes."""
        return self.site_characters * self.spins.trace(0, 1, 2)

    @cached_property
    def random_pattern(self) -> np.ndarray:
        """A fixed random pattern (N, 3) inside V_Q."""
        return self.project(normal_numbers(2, 3 * len(self.cell)).reshape(-1, 3))

    @cached_property
    def _probe(self) -> np.ndarray:
        """Fixed random complex weights (N, 3)."""
        return normal_numbers(1, 6 * len(self.cell)).view(complex).reshape(-1, 3)

    @cached_property
    def site_probes(self) -> np.ndarray:
        """Fixed random weights (order, N), read at the image of each site under each element."""
        return self._probe[:, 0][self.permutations]

    def read_on_sites(self, values: np.ndarray) -> np.ndarray:
        """A random linear function (order,) of the image of numbers on the sites (N,) under each element."""
        return self._free_probe(values[None]).ravel()

    @cached_property
    def _rotations(self) -> int:
        """How many elements `Probe` takes as rotations: all in a small or a named group, else those with no shift."""
        is_small = len(self) * len(self.cell) <= _MOST_READ_DIRECTLY or self.cell.cells < _FEWEST_TRANSLATIONS
        return len(self) if is_small or self.named else len(self) // self.cell.cells

    @cached_property
    def _locked_probe(self) -> Probe | NarrowProbe:
        return self._probe_of(self._probe, self.spins)

    @cached_property
    def _free_probe(self) -> Probe | NarrowProbe:
        return self._probe_of(self._probe[:, :1], None)

    def _probe_of(self, weights: np.ndarray, spins: np.ndarray | None) -> Probe | NarrowProbe:
        probe = Probe(weights, self.permutations, spins, self._rotations)
        return probe if self.narrow_basis is None else NarrowProbe(probe, self.narrow_basis, weights.shape[1])

    def locked_fingerprints(self, patterns: np.ndarray) -> np.ndarray:
        """A random linear function (b, order) of the image of each pattern (b, N, 3) under each element."""
        if len(self.free_axes) == 3:
            return np.zeros((len(patterns), len(self)), dtype=complex)
        if self._rotations == len(self):
            return self._locked_probe(patterns)[:, 0]
        # The second half of a grey group's rotations is the first with time reversal.
        unprimed = self._locked_probe(patterns, slice(self._rotations // 2))
        return np.concatenate([unprimed, -unprimed], axis=2).reshape(len(patterns), len(self))

    def spin_vectors(self, patterns: np.ndarray) -> np.ndarray:
        """The complex vector v = Σ_i w_g(i) S_i for each pattern (b, N, 3) and element g, shape (b, 3, order)."""
        components = patterns.transpose(0, 2, 1).reshape(-1, len(self.cell))
        return self._free_probe(components).reshape(len(patterns), 3, len(self))

    def _free_fingerprints(self, patterns: np.ndarray, rotations: np.ndarray | slice = slice(None)) -> np.ndarray:
        components = self.free_axes @ patterns.reshape(-1, 3).T
        components = components[components.any(1)]  # collinear patterns lie along one axis
        readings = self._free_probe(components.reshape(-1, len(self.cell)), rotations)
        shape = len(components), len(patterns), readings.shape[1] * readings.shape[2]
        return np.square(readings, order="C").reshape(shape).sum(0)

    def fingerprints(self, patterns: np.ndarray) -> np.ndarray:
        """Complex numbers (b, order), equal for two images just when a rotation of the free spin axes relates them.

        On the free axes it is v·v for the spin vector v = Σ_i w_g(i) S_i, with random complex weights w. That is a
        random linear function of the scalar products S_i·S_j, which fix a pattern up to such a rotation.
        """
        if not len(self.free_axes):
            return self.locked_fingerprints(patterns)
        squares = self._free_fingerprints(patterns)
        return squares if len(self.free_axes) == 3 else squares + self.locked_fingerprints(patterns)

    def coset_fingerprints(self, patterns: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, int]:
        """For patterns (b, N, 3) that a subgroup K keeps, fingerprints (b, m) with fewer repeats, the identity's first.

        All elements of a coset g K give one value. Each coset has equally many of the m, and that number is returned.
        """
        count = self._rotations
        if count == len(self):
            return self.fingerprints(patterns), len(members)
        every = np.arange(count)
        leading = np.flatnonzero((self.products(every, members) % count).min(1) == every)
        if self.magnetic:
            fingerprints = self._locked_probe(patterns, leading).reshape(len(patterns), -1)
        else:
            fingerprints = self._free_fingerprints(patterns, leading)
        return fingerprints, len(members) * len(leading) // count

    def stabilisers(self, patterns: np.ndarray) -> np.ndarray:
        """Whether each element keeps each pattern (b, N, 3), shape (b, order)."""
        return matches_identity(self.fingerprints(normalised(patterns)), _KEEPS_PATTERN)
