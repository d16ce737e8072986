"""The families of an incommensurate wave: one for each class of superspace groups that some pattern has exactly."""

from collections.abc import Collection
from functools import cached_property
from itertools import groupby

import numpy as np

from spingraph_ext.graph.build import on_real_and_imaginary, spin_only_loops
from spingraph_ext.graph.solver import ConstraintGraphs, solve
from spingraph_ext.groups.fixed_random import random_words
from spingraph_ext.groups.isotropy import Isotropy
from spingraph_ext.groups.isotropy_search import isotropy_subgroups
from spingraph_ext.incommensurate.group import PhaseGroup
from spingraph_ext.incommensurate.symmetry import kept_operations
from spingraph_ext.incommensurate.wave import Amplitudes
from spingraph_ext.lattice.tolerances import NEGLIGIBLE, ROUNDING
from spingraph_ext.vocabulary import SpinOrder

_TRACE_SCALE = 1e6  # traces of spin matrices are compared to six decimals
_TRACE_OFFSET = 4.1234567  # makes them positive, and keeps simple numbers from where the rounding changes


class ModulatedFamily:
    """The patterns that a subgroup K of a `PhaseGroup` fixes."""

    def __init__(self, group: PhaseGroup, subgroup: Isotropy) -> None:
        self.group, self.subgroup, self.wave = group, subgroup, group.wave
        self.reverses_q = bool((group.signs[subgroup.members] < 0).any())
        # An operation that reverses q pins the phase. Without one, a coefficient would only shift the wave along.
        self.dimension = subgroup.dimension - (not self.reverses_q)

    @cached_property
    def basis(self) -> Amplitudes:
        """Orthogonal patterns (dimension, n, 3), the constant ones first. The longest moment of each has length 1."""
        constants, waves = self._solved_constants(), self._solved_waves()
        if not self.reverses_q:
            # The space holds -a with each a, so on the way there any one coefficient passes through 0: a shift of the
            # phase removes it. That of the vector nearest to i times the first one is left out.
            overlaps = np.einsum("ni,dni->d", (1j * waves[0]).conj(), waves).real
            waves = np.delete(waves, np.abs(overlaps).argmax(), axis=0)
        if len(constants) + len(waves) != self.dimension:
            raise RuntimeError("A graph and the characters give different dimensions. Please report this as a bug.")
        squares = (np.abs(waves) ** 2).sum(2) + np.abs((waves**2).sum(2))  # twice the squared long half-axis
        waves = waves / np.sqrt(squares.max(1) / 2)[:, None, None]
        return Amplitudes(np.concatenate([constants, 0 * waves.real]), np.concatenate([0j * constants, waves]))

    @cached_property
    def shifts(self) -> np.ndarray:
        """The shift of y (k,) in each element of K, after y = 0 has been moved to where it is customary.

        There one operation that reverses q does not shift x4: the inversion if K has it, and if possible without time
        reversal. Moving y = 0 by δ takes 2δ off the shift of every such operation, and leaves the others alone.
        """
        group, members, parent = self.group, self.subgroup.members, self.wave.parent
        shifts, operations = group.steps[members] / group.step_count, group.operations[members]
        reverses_time = group.magnetic & (np.linalg.det(self.subgroup.spins) < 0)
        is_inversion = np.einsum("gii->g", parent.rotations[operations]) == -3
        first = np.lexsort((reverses_time, ~is_inversion, group.signs[members]))[0]  # the last key counts most
        twice_delta = shifts[first] + parent.translations[operations[first]] @ self.wave.rational
        return shifts - twice_delta * (group.signs[members] < 0)

    @cached_property
    def _generators(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Elements (g,) that generate K, the identity among them, with their spin matrices (g, 3, 3) and shifts."""
        places = np.append(0, self.subgroup.generators).astype(int)
        return self.subgroup.members[places], self.subgroup.spins[places], self.shifts[places]

    def _solved(self, matrices: np.ndarray, loops: np.ndarray) -> np.ndarray:
        """The null space (d, n, k) of the graph with a vertex for each site, and these edge matrices (g, n, k, k)."""
        targets = self.wave.targets[self.group.operations[self._generators[0]]]
        return solve(ConstraintGraphs(targets[:, None], matrices[:, None], loops[None])).dense()[0]

    def _solved_constants(self) -> np.ndarray:
        """C_j = O C_i along each edge."""
        if not self.group.with_gamma:
            return np.zeros((0, len(self.wave.sites), 3))
        matrices = self._generators[1][:, None].repeat(len(self.wave.sites), axis=1)
        return self._solved(matrices, spin_only_loops(*self.subgroup.spin_only))

    def _solved_waves(self) -> np.ndarray:
        """The Fourier graph: a_j = exp(2πi shift) O a_i along each edge, with a_i* if the operation reverses q."""
        group, (elements, spins, own_shifts) = self.group, self._generators
        shifts = self.wave.turns[group.operations[elements]] + own_shifts[:, None]
        matrices = on_real_and_imaginary(np.exp(2j * np.pi * shifts)[..., None, None] * spins[:, None])
        matrices[..., 3:] *= group.signs[elements, None, None, None]
        vectors = self._solved(matrices, on_real_and_imaginary(spin_only_loops(*self.subgroup.spin_only)))
        return vectors[..., :3] + 1j * vectors[..., 3:]

    def member(self, coefficients: np.ndarray) -> Amplitudes:
        return Amplitudes(*(np.tensordot(coefficients, part, 1) for part in self.basis))

    @cached_property
    def generic(self) -> Amplitudes:
        """A member with no accidental symmetry: a fixed random pattern, averaged over K."""
        group, subgroup = self.group, self.subgroup
        turns = (subgroup.spins.transpose(0, 2, 1) @ subgroup.allowed_axes).reshape(-1, 9)
        # The elements with one spatial operation move the sites alike, so their spin matrices are summed first.
        has_operation = np.arange(len(self.wave.signs))[:, None] == group.operations[subgroup.members]
        present = has_operation.any(1)
        constant, wave = (
            np.tensordot(
                images[present], ((has_operation[present] * phases) @ turns).reshape(-1, 3, 3), ([0, 2], [0, 1])
            )
            for images, phases in zip(group.random_images, (1, np.exp(2j * np.pi * self.shifts)), strict=True)
        )
        size = np.abs([constant, wave]).max()
        return Amplitudes(constant / size, wave / size)

    @property
    def has_constant(self) -> bool:
        """Whether the members have a part at Γ."""
        return bool(np.abs(self.generic.constant).max() > NEGLIGIBLE)

    @property
    def order(self) -> SpinOrder:
        if not self.group.magnetic:
            return self.subgroup.highest_order
        constant, wave = self.generic
        return SpinOrder(int(np.linalg.matrix_rank(np.vstack([constant, wave.real, wave.imag]), tol=NEGLIGIBLE)))

    @property
    def kind(self) -> str:
        """The wave has no net moment, so only the constant part can leave one on an orbit."""
        orbits = self.wave.parent.orbits[self.wave.sites]
        nets = (np.unique(orbits)[:, None] == orbits) @ self.generic.constant
        return "ferrimagnet" if np.abs(nets).max() > NEGLIGIBLE else "antiferromagnet"

    @property
    def is_exact(self) -> bool:
        """Whether K is all the symmetry of a generic member, which may be symmetric about any value of the phase."""
        if self.reverses_q:
            return True
        return not kept_operations(self.wave, self.generic, self.group.magnetic)[self.wave.signs < 0].any()


def modulated_families(group: PhaseGroup, orders: Collection[SpinOrder]) -> list[ModulatedFamily]:
    """One of each class. Those without Γ come first, then those with no empty site, then the most symmetric."""
    table = group.cayley_table()
    classes: dict[tuple[int, int], Isotropy] = {}
    words = random_words(len(group))
    for _, same_members in groupby(isotropy_subgroups(group, orders), key=lambda subgroup: subgroup.members.tobytes()):
        subgroups = list(same_members)
        conjugates = table.conjugates(subgroups[0].members)
        image_words = words.take(np.hstack([conjugates, group.half_step_images.take(conjugates)]).T)
        for subgroup in subgroups:
            classes.setdefault(_class_key(image_words, subgroup), subgroup)
    families = (ModulatedFamily(group, subgroup) for subgroup in classes.values())
    return sorted((family for family in families if family.is_exact and family.order in orders), key=_rank)


def _class_key(image_words: np.ndarray, subgroup: Isotropy) -> tuple[int, int]:
    """The same for subgroups that differ by a conjugation, or by half a step of y, which the search cannot make.

    A subgroup is known by the sum of a random word for each element, weighted by the trace of its spin matrix.
    `image_words` (images, k) are the words of the members under each of those changes.
    """
    traces = np.rint((np.einsum("gii->g", subgroup.spins) + _TRACE_OFFSET) * _TRACE_SCALE).astype(np.uint64)
    return subgroup.free_axes_used, int((image_words @ traces).min())


def _rank(family: ModulatedFamily) -> tuple[bool, bool, int, int, int]:
    has_empty_sites = bool(np.abs(np.hstack(family.generic)).max(1).min() < ROUNDING)
    return family.has_constant, has_empty_sites, -len(family.subgroup.members), family.dimension, family.order
