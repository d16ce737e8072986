"""The physical conditions on structures.

The search holds each moment in units of its site's wanted length. That keeps all symmetry, since lengths are the same
over each orbit of the crystal, and it lets short moments count as much as long ones in every tolerance.
"""

from dataclasses import dataclass

import numpy as np

from spingraph_ext.vocabulary import ALL_ORDERS, KINDS, SpinOrder


@dataclass(frozen=True, eq=False)
class Constraints:
    lengths: np.ndarray  # (n,) the wanted moment length of each magnetic atom of the parent, μB
    equal_moments: bool | None = None
    zero_total: bool = False
    seed: int = 0
    orders: tuple[SpinOrder, ...] = ALL_ORDERS
    kinds: tuple[str, ...] = KINDS

    @property
    def net_kinds(self) -> set[str]:
        """The wanted kinds, as `labels.kind.net_kinds` names them."""
        return {"antiferromagnet" if kind == "altermagnet" else kind for kind in self.kinds}
