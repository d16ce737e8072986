"""A subgroup K of the parent with its spin part: the exact symmetry of some pattern.

On the free spin axes, the spatial subgroup H carries a sum of real irreps. With n free axes, a sum of fewer than n
dimensions leaves a spin-only part: the axial or the plane-reflection constraint.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from spingraph_ext.groups.compatible import CompatibleGroup
from spingraph_ext.groups.elements import cell_group
from spingraph_ext.groups.spin_group import SpinGroup, SpinOnly
from spingraph_ext.vocabulary import ALL_ORDERS, SpinOrder

_IDENTITY = np.eye(3)


@dataclass(eq=False)
class Isotropy:
    """A subgroup K of the parent, with its spin-only part."""

    group: CompatibleGroup
    members: np.ndarray  # (k,) elements of the compatible group
    generators: np.ndarray  # places in `members`; with the elements that act trivially on V_Q, they generate K
    dimension: int  # of the space that K fixes in V_Q
    irreps: tuple[np.ndarray, ...] = ()  # each (h, d, d), on the free spin axes
    rows: np.ndarray | None = None  # (k,) for each member, its row in the irreps
    free_axes_used: int = field(init=False)  # how many of the free spin axes can hold a moment
    highest_order: SpinOrder = field(init=False)  # of moments on every axis that K allows; locked ones may stay empty

    def __post_init__(self) -> None:
        self.free_axes_used = 0
        for irrep in self.irreps:
            self.free_axes_used += irrep.shape[1]
        self.highest_order = ALL_ORDERS[2 - len(self.group.free_axes) + self.free_axes_used]

    @cached_property
    def _axes(self) -> np.ndarray:
        """The free axes, the used ones first. A collinear pattern lies along z and a coplanar one in the xy plane."""
        free = self.group.free_axes
        return free[[2, 0, 1]] if len(free) == 3 and self.highest_order is SpinOrder.COLLINEAR else free

    @cached_property
    def allowed_axes(self) -> np.ndarray:
        """The projector (3, 3) onto the spin axes that can hold a moment."""
        unused = self._axes[self.free_axes_used :]
        return _IDENTITY - unused.T @ unused

    @cached_property
    def spins(self) -> np.ndarray:
        """The whole Cartesian spin matrix (k, 3, 3) of each member.

        It is block diagonal: the parent's matrix on the locked axes, each irrep on its own free axes, and the
        identity on the unused ones.
        """
        spins, axes = self.group.spins[self.members], self._axes
        if not len(axes):
            return spins
        blocks = np.empty((len(spins), len(axes), len(axes)))
        blocks[:] = _IDENTITY[: len(axes), : len(axes)]
        start = 0
        for irrep in self.irreps:
            stop = start + irrep.shape[1]
            blocks[:, start:stop, start:stop], start = irrep[self.rows], stop
        return spins + axes.T @ blocks @ axes

    @cached_property
    def spin_only(self) -> tuple[SpinOnly, np.ndarray | None]:
        """The kind of the spin-only part, and its axis."""
        if self.highest_order is SpinOrder.NONCOPLANAR:
            return "none", None
        if self.highest_order is SpinOrder.COPLANAR:
            return "coplanar", self._axes[-1]
        return "collinear", self._axes[0] if len(self._axes) == 3 else np.cross(*self._axes)

    def conjugate(self, element: int) -> "Isotropy":
        """g K g⁻¹ for an element g of the compatible group."""
        every, one = np.arange(len(self.group)), np.array([element])
        g_times, times_g = self.group.products(one, every)[0], self.group.products(every, one)[:, 0]
        times_g_inverse = np.argsort(times_g)
        return replace(self, members=times_g_inverse[g_times[self.members]])

    def spin_group(self) -> SpinGroup:
        """K as a list of operations in the magnetic cell."""
        group = self.group
        return cell_group(
            group.cell, group.operations[self.members], group.shifts[self.members], self.spins, *self.spin_only
        )


def generators_of(subgroups: Sequence[Isotropy]) -> tuple[np.ndarray, np.ndarray]:
    """The generators (b, g) of subgroups of one group, and their `spins` (b, g, 3, 3). Short rows end in 0."""
    group, free = subgroups[0].group, len(subgroups[0].group.free_axes)
    count = max([len(subgroup.generators) for subgroup in subgroups])
    elements = np.zeros((len(subgroups), count), dtype=int)
    for row, subgroup in enumerate(subgroups):
        elements[row, : len(subgroup.generators)] = subgroup.members[subgroup.generators]
    if not free:
        return elements, group.spins[elements]
    blocks = np.empty((len(subgroups), count, free, free))
    blocks[:] = _IDENTITY[:free, :free]
    for row, subgroup in enumerate(subgroups):
        if subgroup.rows is not None:
            rows, start = subgroup.rows[subgroup.generators], 0
            for irrep in subgroup.irreps:
                stop = start + irrep.shape[1]
                blocks[row, : len(rows), start:stop, start:stop], start = irrep.take(rows, axis=0), stop
    used = [subgroup.free_axes_used for subgroup in subgroups]
    axes_for = {count: subgroups[used.index(count)]._axes for count in set(used)}
    axes = np.array([axes_for[count] for count in used])[:, None]
    return elements, group.spins[elements] + axes.transpose(0, 1, 3, 2) @ blocks @ axes
