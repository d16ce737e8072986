"""One fixed choice between the two hands of a chiral family, so that labels do not depend on the input's setting.

A parent with a mirror or an inversion makes a family and its mirror image one class, yet the two can have different
numbers, such as P4₁ (76) and P4₃ (78). The representative is the hand with the lower number.
"""

import numpy as np

from spingraph_ext.groups.compatible import CompatibleGroup
from spingraph_ext.groups.isotropy import Isotropy
from spingraph_ext.labels.numbers import bns_number, space_group_number
from spingraph_ext.lattice.tolerances import SAME_TRACE

_PAIRS = {76: 78, 91: 95, 92: 96, 144: 145, 151: 153, 152: 154, 169: 170, 171: 172, 178: 179, 180: 181, 212: 213}


def with_lower_hands(group: CompatibleGroup, subgroups: list[Isotropy]) -> list[Isotropy]:
    """The same classes, each chiral one in the hand with the lower number."""
    rotations = group.cell.parent.rotations
    improper = np.linalg.det(rotations) < 0
    # A score that is positive just for subgroups with no improper operation and an axis of order 3, 4 or 6.
    scores = np.where(improper, -len(group), np.isin(np.einsum("gii->g", rotations), (0, 1, 2)))[group.operations]
    if scores.min() >= 0 or scores.max() <= 0:
        return subgroups
    mirror = int(scores.argmin())
    return [k.conjugate(mirror) if scores[k.members].sum() > 0 and _is_upper_hand(k) else k for k in subgroups]


def _is_upper_hand(subgroup: Isotropy) -> bool:
    group = subgroup.group
    if group.magnetic:
        return int(bns_number(subgroup.spin_group()).split(".")[0]) in _PAIRS.values()
    leaving_spins = subgroup.members[np.einsum("gii->g", subgroup.spins) > 3 - SAME_TRACE]
    for members in (subgroup.members, leaving_spins):
        number = space_group_number(group.cell, group.operations[members], group.shifts[members])
        if number in _PAIRS or number in _PAIRS.values():
            return number not in _PAIRS
    return False
