"""The compatible group of an incommensurate wave: the operations that keep ±q, with shifts of the phase y.

The shifts form a circle, but a finite part of it is enough. Let an operation of order n keep q, and let q_rational have
the denominator d. Its n-th power is a translation, which shifts y by a multiple of 1/d. The scalar products of the
moments hold the harmonics 0, ±1 and ±2 of y. So, unless every shift keeps them, the operation can keep them only
together with a shift by a multiple of 1/(2 n d). An operation that reverses q can come with any shift, but that only
says where y = 0 lies. Every symmetry group of a pattern is therefore conjugate to one with N = 2 n d shifts.
"""

import math
from fractions import Fraction
from functools import cached_property

import numpy as np

from spingraph_ext.errors import LimitError
from spingraph_ext.groups.compatible import CompatibleGroup
from spingraph_ext.groups.parent_group import ParentGroup
from spingraph_ext.incommensurate.wave import Amplitudes, Wave
from spingraph_ext.lattice.cell import MagneticCell
from spingraph_ext.lattice.integer import rounded

MAX_SITES = 400  # magnetic sites in the primitive cell
_FEWEST_STEPS = 5  # with fewer, the harmonics +2 and -2 of the scalar products would fall together or on ±1
_ORDER_OF_TRACE = {3: 1, -1: 2, 0: 3, 1: 4, 2: 6}  # of a proper rotation


class PhaseGroup(CompatibleGroup):
    """Element k is the parent-cell operation `operations[k]`, then a shift of y by `steps[k]` / N.

    It acts on each site at N values of y, which take the place of the primitive cells of a supercell. N is small, and
    the same all along a line of the Brillouin zone. The search for subgroups then needs no change.
    """

    def __init__(self, group: ParentGroup, wave: Wave, with_gamma: bool) -> None:
        if len(wave.sites) > MAX_SITES:
            raise LimitError(
                f"The primitive cell has {len(wave.sites)} magnetic sites, and the limit for an incommensurate q is "
                f"{MAX_SITES}. Pass fewer sites in `magnetic`."
            )
        self.parent_group, self.wave, self.with_gamma = group, wave, with_gamma
        self.magnetic, self.named, self.free_axes = group.magnetic, False, group.free
        self.step_count = _step_count(wave)
        self.cell = MagneticCell(wave.parent, wave.sites, np.diag([1, 1, self.step_count]))
        kept = np.flatnonzero(wave.signs[group.operations])
        self.steps, kept = np.repeat(np.arange(self.step_count), len(kept)), np.tile(kept, self.step_count)
        self.operations, self.spins = group.operations[kept], group.spins[kept]
        self.signs = wave.signs[self.operations]
        self._cells, self._labels = self.steps, group.spin_table[1][kept]

    @cached_property
    def permutations(self) -> np.ndarray:
        """Where (order, n N) each element takes site i at y = k / N, which has the number i N + k."""
        count, wave = self.step_count, self.wave
        offsets = rounded(wave.turns[self.operations] * count) + self.steps[:, None]
        phases = (self.signs[:, None, None] * np.arange(count) + offsets[:, :, None]) % count
        return (wave.targets[self.operations][:, :, None] * count + phases).reshape(len(self), -1)

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(g, m) (g', m') = (g g', m + ε m' + N q_rational·t(g, g')), with the offset t of `ParentCell.products`."""
        pairs = np.ix_(self.operations[left], self.operations[right])
        operations, offsets = self.wave.parent.products
        extra = rounded(offsets @ self.wave.rational * self.step_count)[pairs]
        steps = self.steps[left, None] + self.signs[left, None] * self.steps[right] + extra
        spins = self.parent_group.spin_table[2][self._labels[left]][:, self._labels[right]]
        return self._places[operations[pairs], spins, steps % self.step_count]

    @cached_property
    def half_step_images(self) -> np.ndarray:
        """What each element (order,) becomes when y = 0 moves by half a step: a reversal of q gains a whole one."""
        return self._places[self.operations, self._labels, (self.steps + (self.signs < 0)) % self.step_count]

    @cached_property
    def random_images(self) -> Amplitudes:
        """A fixed random pattern as each operation of the parent carries it (p, n, 3), for those that keep ±q."""
        constant, real, imaginary = np.random.default_rng(2).normal(size=(3, len(self.wave.sites), 3))
        pattern = Amplitudes(constant * self.with_gamma, real + 1j * imaginary)
        return self.wave.carried(np.arange(len(self.wave.signs)), pattern)

    @cached_property
    def _angles(self) -> np.ndarray:
        """The phase (N, harmonics) at each value of y of the harmonics 1, -1 and, with Γ, 0."""
        harmonics = [1, -1, 0] if self.with_gamma else [1, -1]
        return 2 * np.pi / self.step_count * np.outer(np.arange(self.step_count), harmonics)

    @cached_property
    def _wave_basis(self) -> np.ndarray:
        return (np.cos(self._angles) + np.sin(self._angles)) / np.sqrt(self.step_count)

    @cached_property
    def _wave_characters(self) -> np.ndarray:
        sums = self._phase_sums(np.cos(self._angles))
        sums[self.signs < 0, :2] = 0  # these operations exchange the harmonics ±1
        return sums


def _step_count(wave: Wave) -> int:
    """N = 2 n d, for the least common multiple n of the orders of the operations that keep q."""
    rotations = wave.parent.rotations[wave.signs > 0]
    signs = rounded(np.linalg.det(rotations))
    orders = [_ORDER_OF_TRACE[trace] for trace in (signs * np.einsum("gii->g", rotations)).tolist()]
    order = math.lcm(*orders, 2 if signs.min() < 0 else 1)
    denominator = math.lcm(*(Fraction(x).limit_denominator(len(wave.signs)).denominator for x in wave.rational))
    count = 2 * order * denominator
    return count * math.ceil(_FEWEST_STEPS / count)
