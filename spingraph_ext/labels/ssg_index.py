"""The index of a spin space group in findspingroup's database."""

import logging
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from spingraph_ext.groups.spin_group import SpinGroup
from spingraph_ext.lattice.integer import IDENTITY, reducing_matrix
from spingraph_ext.parents.findspingroup_access import MAX_K_INDEX, index_of
from spingraph_ext.parents.polish import in_cell, polished, wrapped
from spingraph_ext.vocabulary import SpinOrder

NO_INDEX = "no index"
_KEY_DIGITS = 6  # groups that agree to these decimals share an answer
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Query:
    key: tuple[str, bytes]
    group: SpinGroup = field(compare=False)


def ssg_index(group: SpinGroup) -> str:
    """The index G0.L0.ik.n, with .L (collinear) or .P, .P1, .P2, .P3 (coplanar), or "no index".

    The group may be in any cell, origin and frame. Listed spin-only operations count by the moments they allow:
    a spin mirror makes the group coplanar and a spin rotation collinear. There is no index for a group that allows
    no moment, for a k-index above 8, or for the few other groups that the database lacks.
    """
    group = _with_spin_only_part(polished(group))
    if group.spin_only == "full" or (group.rotations == IDENTITY).all((1, 2)).sum() > MAX_K_INDEX:
        return NO_INDEX
    group = _standardised(group)
    numbers = [group.rotations, group.translations, group.spins, np.zeros(3) if group.axis is None else group.axis]
    key = (np.concatenate([part.ravel() for part in numbers]).round(_KEY_DIGITS) + 0.0).tobytes()
    return _look_up(_Query((group.spin_only, key), group))


@lru_cache(maxsize=1024)
def _look_up(query: _Query) -> str:
    try:
        return index_of(query.group) or NO_INDEX
    except (ValueError, LookupError, TypeError, AttributeError, StopIteration) as error:
        logger.info("findspingroup gave no index for %r: %r", query.group, error)
        return NO_INDEX


def _with_spin_only_part(group: SpinGroup) -> SpinGroup:
    """The group with its listed spin-only operations replaced by all those that fix the same moments."""
    spin_only = group.spins[(group.rotations == IDENTITY).all((1, 2)) & ~group.translations.any(1)]
    if len(spin_only) == 1:
        return group
    allowed = spin_only.mean(0)  # the projector on the moments that they fix
    if group.axis is not None:
        along = np.outer(group.axis, group.axis)
        allowed = allowed @ (along if group.spin_only == "collinear" else np.eye(3) - along)
    directions = np.linalg.eigh(allowed)[1].T
    match SpinOrder(round(np.trace(allowed))):  # a projector's trace is the dimension that it keeps
        case SpinOrder.COPLANAR:
            return polished(replace(group, spin_only="coplanar", axis=directions[0]))
        case SpinOrder.COLLINEAR:
            return polished(replace(group, spin_only="collinear", axis=directions[2]))
    return replace(group, spin_only="full", axis=None)


def _standardised(group: SpinGroup) -> SpinGroup:
    """The group in a short right-handed cell with an exact metric and rational translations."""
    group = in_cell(group, reducing_matrix(group.lattice) * int(np.sign(np.linalg.det(group.lattice))))
    metric = (group.rotations.transpose(0, 2, 1) @ group.lattice @ group.lattice.T @ group.rotations).mean(0)
    # The mean translation is the centre of the origin's images; from there translations are multiples of 1/n.
    translations = group.translations - (IDENTITY - group.rotations) @ group.translations.mean(0)
    translations = np.rint(translations * len(group)) / len(group)
    return replace(group, lattice=np.linalg.cholesky(metric), translations=wrapped(translations))
