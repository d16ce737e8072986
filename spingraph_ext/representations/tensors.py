"""The tensors that a magnetic point group allows (Neumann's principle)."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from spingraph_ext.lattice.tolerances import NEGLIGIBLE
from spingraph_ext.representations.point_groups import PointGroup

_SHOWN = 5e-4  # a smaller component is left out of the text
_LEADING = 0.01  # a smaller one may only come from a frame that is a little off the axes, so it leads no tensor


@dataclass(frozen=True)
class TensorType:
    """How a Cartesian tensor transforms."""

    rank: int
    magnetic: bool  # one index is a moment's, so it is axial and odd under time reversal
    holds_stress: bool = False  # the last two indices are symmetric

    def _weights(self, group: PointGroup) -> np.ndarray:
        """The factor (h,) that each operation puts before its rotation of every index."""
        return group.signs * np.sign(np.linalg.det(group.rotations)) if self.magnetic else np.ones(len(group.signs))

    def count(self, group: PointGroup) -> int:
        """The number of free components, as the mean of the character."""
        traces = np.einsum("gii->g", group.rotations)
        characters = traces**self.rank
        if self.holds_stress:
            square_traces = np.einsum("gij,gji->g", group.rotations, group.rotations)
            characters = traces ** (self.rank - 2) * (traces**2 + square_traces) / 2
        return round(float((self._weights(group) * characters).mean()))

    def basis(self, group: PointGroup) -> np.ndarray:
        """The allowed tensors (count, 3, ...). Each has a leading component of 1, which is 0 in all the others."""
        size, actions = 3**self.rank, self._weights(group).reshape(-1, 1, 1)
        for _ in range(self.rank):
            actions = np.einsum("gab,gij->gaibj", actions, group.rotations).reshape(
                len(actions), 3 * len(actions[0]), -1
            )
        averaged = actions.mean(0).reshape(size, *(3,) * self.rank)
        if self.holds_stress:
            averaged = (averaged + averaged.swapaxes(-1, -2)) / 2
        allowed = np.linalg.svd(averaged.reshape(size, size))[2][: self.count(group)]
        return _echelon_form(allowed).reshape(-1, *(3,) * self.rank)

    def text(self, basis: np.ndarray) -> str:
        """The components that go together in each allowed tensor, such as "xx + yy, zz"."""
        names = ["".join(letters) for letters in product("xyz", repeat=self.rank)]
        sums = []
        for tensor in basis:
            terms = [
                f"{'+' if value > 0 else '-'} {abs(value):.3g} {name}".replace(" 1 ", " ")
                for name, value in zip(names, tensor.ravel(), strict=True)
                if abs(value) > _SHOWN and not (self.holds_stress and name[-2] > name[-1])
            ]
            sums.append(" ".join(terms).removeprefix("+ "))
        return ", ".join(sums) or "none"


TENSORS = {
    "magnetisation": TensorType(1, magnetic=True),
    "anomalous_hall": TensorType(1, magnetic=True),  # the vector (σ_yz, σ_zx, σ_xy) transforms as a moment does
    "polarisation": TensorType(1, magnetic=False),
    "magnetoelectric": TensorType(2, magnetic=True),  # P_i = α_ij H_j
    "piezomagnetic": TensorType(3, magnetic=True, holds_stress=True),  # M_i = Λ_ijk σ_jk
}


def _echelon_form(rows: np.ndarray) -> np.ndarray:
    """The reduced row echelon form of orthonormal rows."""
    pivots: list[int] = []
    for column in range(rows.shape[1]):
        if len(pivots) < len(rows) and np.linalg.svd(rows[:, [*pivots, column]], compute_uv=False)[-1] > _LEADING:
            pivots.append(column)
    if len(pivots) == len(rows):
        rows = np.linalg.solve(rows[:, pivots], rows)
    return np.where(np.abs(rows) < NEGLIGIBLE, 0.0, rows.round(12))
