"""One term of a spin Hamiltonian: one kind of coupling on one orbit of sites or bonds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spingraph_ext.spinmodel.basis.bonds import Orbit
from spingraph_ext.spinmodel.basis.kinds import KINDS, turn


@dataclass(frozen=True, eq=False)
class Term:
    """The parameters of one kind on one orbit."""

    kind: str  # a key of KINDS
    orbit: Orbit
    names: tuple[str, ...]  # (k,)
    forms: np.ndarray  # (k, d, d') on the orbit's first bond, in the crystal's Cartesian frame

    @property
    def degrees(self) -> tuple[int, int]:
        return KINDS[self.kind].degrees

    @cached_property
    def tensors(self) -> np.ndarray:
        """The forms (k, bonds, d, d') on every bond of the orbit."""
        return turn(self.forms, self.degrees, self.orbit.rotations)
