"""A family as arrays: the space of patterns that a subgroup K fixes, from its constraint graph."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

import numpy as np

from spingraph_ext.graph.build import Generators, fourier_graphs, real_amplitude_graphs, real_graphs, spin_only_loops
from spingraph_ext.graph.fourier import project_basis, support, to_moments
from spingraph_ext.graph.solver import ConstraintGraphs, solve
from spingraph_ext.groups.compatible import CompatibleGroup
from spingraph_ext.groups.isotropy import Isotropy, generators_of
from spingraph_ext.labels.numbers import space_group_number
from spingraph_ext.labels.symmetry import Symmetry
from spingraph_ext.lattice.cell import MagneticCell
from spingraph_ext.lattice.propagation import Waves
from spingraph_ext.lattice.tolerances import NEGLIGIBLE, ROUNDING, SAME_TRACE, ZERO_RESIDUAL
from spingraph_ext.vocabulary import SpinOrder

_BATCH_SITES = 1000  # in all the graphs that are solved side by side
_NOISE = 1e-12  # entries of a basis under this are set to zero, so that tables print clean


class FamilyArrays:
    """The family of one subgroup. `cell` is the primitive magnetic cell of its generic member."""

    def __init__(self, subgroup: Isotropy) -> None:
        self.subgroup, self.group, self.dimension = subgroup, subgroup.group, subgroup.dimension
        self.cell, self.waves = self.group.cell, self.group.waves

    def solved(self) -> np.ndarray:
        """Its basis in `cell`."""
        return solved([self])[0]

    @cached_property
    def generic(self) -> np.ndarray:
        """A member (N, 3) with no accidental symmetry: a fixed random pattern, averaged over K."""
        pattern = self.group.random_pattern @ self.subgroup.allowed_axes
        images = pattern[self.group.permutations[self.subgroup.members]] @ self.subgroup.spins
        total = images.sum(0)
        return total / np.abs(total).max()

    @property
    def has_empty_sites(self) -> bool:
        """Whether some magnetic site never has a moment."""
        return bool(np.abs(self.generic).max(1).min() < ROUNDING)

    @property
    def is_compensated(self) -> bool:
        """Whether no member has a net moment on any orbit of the crystal."""
        return bool(np.abs(self.cell.orbit_means @ self.generic).max() < ROUNDING)

    @cached_property
    def symmetry(self) -> Symmetry:
        """The maximal symmetry of the generic member, under the whole symmetry of the crystal."""
        return Symmetry(self.cell, self.generic, ROUNDING)

    @cached_property
    def numbers(self) -> tuple[int, int, int]:
        """G0, L0 and the k-index: of K under a named spin space group, and otherwise of the generic member."""
        if not self.group.named or self.group.magnetic:
            return self.symmetry.g0, self.symmetry.l0, self.symmetry.k_index
        members = self.subgroup.members
        operations, shifts = self.group.operations[members], self.group.shifts[members]
        spins = self.subgroup.spins
        # The mean of the spin-only elements projects onto the spin axes that they leave for moments.
        is_spin_only = (operations == 0) & ~shifts.any(1)
        allowed = spins[is_spin_only].mean(0) @ self.subgroup.allowed_axes
        leaves_spins = np.abs(spins @ allowed - allowed).max((1, 2)) < SAME_TRACE
        g0 = space_group_number(self.cell, operations, shifts)
        l0 = space_group_number(self.cell, operations[leaves_spins], shifts[leaves_spins])
        return g0, l0, len(np.unique(shifts[operations == 0], axis=0))

    @cached_property
    def order(self) -> SpinOrder:
        """How the generic member's moments lie."""
        if len(self.group.free_axes) == 3:
            return self.subgroup.highest_order
        return SpinOrder(int(np.linalg.matrix_rank(self.generic, tol=ZERO_RESIDUAL)))

    @cached_property
    def kind(self) -> str:
        """The kind of a generic member. A family is a ferromagnet only if all of its members are."""
        kind = self.symmetry.kind
        return "ferrimagnet" if kind == "ferromagnet" and not self._always_parallel() else kind

    def _always_parallel(self) -> bool:
        """Whether every site's moment is the same function of the coefficients, times a positive number."""
        if self.dimension > 3:
            return False
        basis = self.solved()
        reference = basis[:, np.abs(basis).sum((0, 2)).argmax()].ravel()
        rows = basis.transpose(1, 0, 2).reshape(basis.shape[1], -1)
        along_reference = np.outer(np.abs(rows @ reference), reference) / (reference @ reference)
        return bool(np.allclose(rows, along_reference, atol=ZERO_RESIDUAL))

    @cached_property
    def held_waves(self) -> Waves:
        """The support of the generic member, when the request has waves."""
        assert self.waves is not None
        return self.waves.select(support(self.cell, self.waves, self.generic[None])[0])

    def fill_the_cell(self, patterns: np.ndarray) -> np.ndarray:
        """For each pattern (b, N, 3), whether no smaller cell holds it. A named parent can lack that translation."""
        moved = self.cell.move(np.zeros(self.cell.cells - 1, dtype=int), self.cell.points[1:])
        return (np.abs(patterns[:, moved] - patterns[:, None]).max((2, 3), initial=0) > NEGLIGIBLE).all(1)


def graphs(families: Sequence[FamilyArrays], supercell: MagneticCell | None = None) -> ConstraintGraphs:
    """For families of one compatible group: the real-space graphs of a supercell, else the Fourier graphs if Q is
    given, else the real-space graphs of their own cell."""
    group, (generators, elements) = families[0].group, _generators(families, supercell)
    if supercell is None and group.waves is not None:
        return fourier_graphs(group.cell, group.waves, group.turned_waves, generators)
    if supercell is None or supercell.cells == group.cell.cells:
        return real_graphs(group.cell, generators, group.permutations[elements])
    return real_graphs(supercell, generators)


def _generators(families: Sequence[FamilyArrays], supercell: MagneticCell | None) -> tuple[Generators, np.ndarray]:
    """Those of the families' graphs, and the elements (g, b) of the compatible group among them."""
    group, subgroups = families[0].group, [family.subgroup for family in families]
    elements, spins = (array.swapaxes(0, 1) for array in generators_of(subgroups))
    operations, shifts = group.operations[elements], group.shifts[elements]
    if supercell is not None and supercell.cells > group.cell.cells:
        # The translations of the primitive magnetic cell are generators too.
        steps = group.cell.form[supercell.index(np.zeros(3, dtype=int), group.cell.form) > 0]
        added = np.zeros((len(steps), len(families)), dtype=int)
        operations = np.concatenate([operations, added])
        shifts = np.concatenate([shifts, added[..., None] + steps[:, None]])
        spins = np.concatenate([spins, added[..., None, None] + np.eye(3)])
    orders = [subgroup.highest_order for subgroup in subgroups]  # in one group, they decide the spin-only part
    loops = {order: spin_only_loops(*subgroups[orders.index(order)].spin_only) for order in set(orders)}
    return Generators(operations, shifts, spins, np.array([loops[order] for order in orders])), elements


def solved(families: Sequence[FamilyArrays], supercell: MagneticCell | None = None) -> list[np.ndarray]:
    """The orthogonal bases (dimension, N, 3) that `graphs` gives. Each vector's longest moment has length 1."""
    group, cell, waves = families[0].group, families[0].cell, families[0].waves
    if supercell is None and cell.cells == 1:  # only Γ fits, whose amplitudes are the moments themselves
        supercell, waves = cell, None
    if waves is not None and supercell is None and waves.pair_count == len(waves):
        real_half = real_amplitude_graphs(cell, waves, group.turned_waves, _generators(families, None)[0])
        vectors, owners = solve(real_half).dense()
    else:
        vectors, owners = solve(graphs(families, supercell)).dense()
    if waves is not None and supercell is None:
        parts = vectors.reshape(len(vectors), -1, len(waves), vectors.shape[2])
        vectors = to_moments(cell, waves, parts if parts.shape[3] == 3 else parts[..., :3] + 1j * parts[..., 3:])
    elif waves is not None and supercell is not None:
        projected = [project_basis(supercell, waves, vectors[owners == owner]) for owner in range(len(families))]
        vectors, owners = np.vstack(projected), np.repeat(np.arange(len(families)), list(map(len, projected)))
    vectors = vectors / np.sqrt((vectors**2 @ np.ones(3)).max(1))[:, None, None]
    vectors[np.abs(vectors) < _NOISE] = 0
    dimensions = [family.dimension for family in families]
    if np.bincount(owners).tolist() != dimensions:
        raise RuntimeError("A graph and the characters give different dimensions. Please report this crystal as a bug.")
    return [vectors[stop - size : stop] for size, stop in zip(dimensions, accumulate(dimensions), strict=True)]


class Bases:
    """The bases of many families, solved on first use. Small graphs are solved in batches, which is much quicker."""

    def __init__(self, families: Sequence[FamilyArrays], supercell: MagneticCell | None) -> None:
        self.supercell = supercell
        self._solved: dict[FamilyArrays, np.ndarray] = {}
        self._batches: dict[FamilyArrays, list[FamilyArrays]] = {}
        of_group: dict[CompatibleGroup, list[FamilyArrays]] = defaultdict(list)
        for family in families:
            of_group[family.group].append(family)
        for group, same in of_group.items():
            size = math.ceil(_BATCH_SITES / len(supercell or group.cell))
            for batch in (same[start : start + size] for start in range(0, len(same), size)):
                self._batches.update(dict.fromkeys(batch, batch))

    def of(self, family: FamilyArrays) -> np.ndarray:
        if family not in self._solved:
            self._solved.update(zip(self._batches[family], solved(self._batches[family], self.supercell), strict=True))
        return self._solved[family]
