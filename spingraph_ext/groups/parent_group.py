"""The parent group G in one form for every choice of `symmetry`.

Spin space splits into a locked part, on which each operation has a definite matrix, and a free part, on which all
of O(n) belongs to the group. A magnetic space group locks three axes, a collinear spin space group one, and
`symmetry="ssg"` none. The listed operations are therefore the finite component group, and the continuous part is exact.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spingraph_ext.errors import SpinGraphError
from spingraph_ext.groups.spin_group import SpinGroup
from spingraph_ext.groups.table import CayleyTable
from spingraph_ext.lattice.integer import IDENTITY, hermite, is_integer, rounded
from spingraph_ext.lattice.parent import ParentCell
from spingraph_ext.lattice.tolerances import SAME_FINGERPRINT

_PROBE = np.sqrt([2.0, 3, 5, 7, 11, 13, 17, 19, 23])  # rationally independent weights that tell 3×3 matrices apart
_PRODUCT_ERROR = 1e-7  # of that weighted sum for a product of two polished matrices
_WHOLE_SHIFT = 0.05  # in cells; a group with rounded numbers still differs from the crystal's by whole translations


@dataclass(frozen=True, eq=False)
class ParentGroup:
    """Operation k is `parent` operation `operations[k]`, then the translation `shifts[k]`, with `spins[k]` on spins."""

    parent: ParentCell
    operations: np.ndarray  # (g,) the identity is first
    shifts: np.ndarray  # (g, 3) integer
    spins: np.ndarray  # (g, 3, 3) Cartesian; zero on the free part
    lattice: np.ndarray  # (3, 3) Hermite form of the translations that leave spins alone
    free: np.ndarray  # (n, 3) orthonormal Cartesian axes of the free part
    magnetic: bool  # spins turn with the lattice
    named: bool = False

    @classmethod
    def grey(cls, parent: ParentCell) -> "ParentGroup":
        """The space group times time reversal."""
        operations = np.tile(np.arange(len(parent.rotations)), 2)
        spins = np.concatenate([parent.axial, -parent.axial])
        return cls(parent, operations, np.zeros((len(spins), 3), int), spins, IDENTITY, np.zeros((0, 3)), True)

    @classmethod
    def isotropic(cls, parent: ParentCell) -> "ParentGroup":
        """The space group times all of O(3) on spins."""
        count = len(parent.rotations)
        return cls(
            parent, np.arange(count), np.zeros((count, 3), int), np.zeros((count, 3, 3)), IDENTITY, np.eye(3), False
        )

    @classmethod
    def from_group(cls, parent: ParentCell, group: SpinGroup) -> "ParentGroup":
        """From a group that is placed in the crystal's frame and origin."""
        matrix = rounded(group.lattice @ np.linalg.inv(parent.lattice))
        operations = parent.rotation_index(rounded(matrix.T @ group.rotations @ np.linalg.inv(matrix.T)))
        shifts = group.translations @ matrix - parent.translations[operations]
        if (operations < 0).any() or not is_integer(shifts, _WHOLE_SHIFT).all():
            raise SpinGraphError(f"The group is not a symmetry of this {parent.symbol} crystal. Check its setting.")
        spins, free = group.spins, np.zeros((0, 3))
        if group.spin_only == "full":
            spins, free = np.zeros_like(spins), np.eye(3)
        elif group.axis is not None and group.spin_only != "none":
            along = np.outer(group.axis, group.axis)
            if group.spin_only == "collinear":
                spins, free = along @ spins @ along, normal_axes(group.axis)
            else:
                spins = np.concatenate([spins, spins @ (np.eye(3) - 2 * along)])
                operations, shifts = np.tile(operations, 2), np.tile(shifts, (2, 1))
        result = cls(parent, operations, rounded(shifts), spins, hermite(matrix), free, group.is_magnetic_group, True)
        if not CayleyTable(result.spin_table[2]).is_solvable():
            raise SpinGraphError(
                "The group's spin part is icosahedral, so cyclic extension would miss some of its subgroups. "
                "Use symmetry='ssg', which covers every spin space group that the crystal can have."
            )
        return result

    @cached_property
    def spatial_lattice(self) -> np.ndarray:
        """The Hermite form of the translations of G0, whatever they do to spins."""
        return hermite(np.vstack([self.lattice, self.shifts[self.operations == 0]]))

    def variants(self, kept: np.ndarray) -> list["ParentGroup"]:
        """This group and its images under the crystal's operations, up to those (p,) that a request has `kept`."""
        products, offsets = self.parent.products
        own, uncovered, found = np.unique(self.operations), np.ones(len(products), dtype=bool), []
        while uncovered.any():
            # g G g⁻¹ is the same, to the request, for every g in one double coset (kept) g (own).
            g = int(uncovered.argmax())
            uncovered[products[np.flatnonzero(kept)[:, None], products[g, own]]] = False
            g_inverse = products[g].argmin()
            operations = products[products[g, self.operations], g_inverse]
            # The shift T' of h' = g h g⁻¹ follows from h' g = g h: T' + t(h', g) = R_g T + t(g, h).
            rotation, axial = self.parent.rotations[g], self.parent.axial[g]
            shifts = self.shifts @ rotation.T + offsets[g, self.operations] - offsets[operations, g]
            spins, lattice = axial @ self.spins @ axial.T, hermite(self.lattice @ rotation.T)
            image = ParentGroup(
                self.parent, operations, shifts, spins, lattice, self.free @ axial.T, self.magnetic, True
            )
            found.append(image if g else self)
        return found

    @cached_property
    def spin_table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct spin matrices (u, 3, 3), each operation's place (g,) among them, and their products (u, u)."""
        if len(self.free) == 3:  # every matrix is zero
            return self.spins[:1], np.zeros(len(self.spins), dtype=int), np.zeros((1, 1), dtype=int)
        values = self.spins.reshape(-1, 9) @ _PROBE
        first, labels = np.unique((np.abs(values[:, None] - values) < SAME_FINGERPRINT).argmax(1), return_inverse=True)
        matrices, values = self.spins[first], values[first]
        products = (matrices[:, None] @ matrices).reshape(len(first), -1, 9) @ _PROBE
        order = np.argsort(values)
        table = order[np.searchsorted(values[order] + SAME_FINGERPRINT, products) % len(order)]
        if np.abs(values[table] - products).max() > _PRODUCT_ERROR:
            raise SpinGraphError("The group's spin matrices are not closed under products. List every operation.")
        return matrices, labels, table


def normal_axes(axis: np.ndarray) -> np.ndarray:
    """Two unit vectors (2, 3) that make a right-handed frame with a unit `axis`; x and y for z."""
    first = np.eye(3)[np.argmax(np.abs(axis) < 0.7)]  # the first Cartesian axis that is over 45° from it
    first = first - axis * (first @ axis)
    first /= np.linalg.norm(first)
    return np.array([first, np.cross(axis, first)])
