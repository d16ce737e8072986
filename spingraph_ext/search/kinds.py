"""What a `kind` filter asks of one family, so that no sign patterns are walked for a kind that they cannot have."""

from collections.abc import Collection
from dataclasses import replace

from spingraph_ext.search.constraints import Constraints
from spingraph_ext.search.family import FamilyArrays
from spingraph_ext.search.request import Request
from spingraph_ext.vocabulary import KINDS, SpinOrder

_COMPENSATED = {"antiferromagnet", "altermagnet"}

HIDDEN_ALTERMAGNETS = (
    "kind='antiferromagnet' leaves out altermagnets, and this crystal has some: collinear, compensated orders that "
    "are often called antiferromagnets. Pass kind='compensated' to get both."
)


def leaves_out_altermagnets(kinds: Collection[str]) -> bool:
    """Whether antiferromagnets are wanted without altermagnets."""
    return "antiferromagnet" in kinds and "altermagnet" not in kinds


def searches_by_kind(request: Request, family: FamilyArrays, constraints: Constraints) -> list[Constraints]:
    """The constraints of each search that the family needs: none, if it holds no wanted kind.

    Ferromagnets and compensated members are rare among all, and each has its own short cut. So they are sought
    separately, unless ferrimagnets are wanted too.
    """
    if constraints.kinds == KINDS:
        return [constraints]
    kinds = set(constraints.kinds)
    if family.is_compensated:
        kinds &= _COMPENSATED
    if len(kinds & _COMPENSATED) == 1 and _decides_altermagnetism(request, family):
        kinds.discard("antiferromagnet" if family.kind == "altermagnet" else "altermagnet")
    parts = [kinds] if "ferrimagnet" in kinds else [kinds - _COMPENSATED, kinds & _COMPENSATED]
    return [replace(constraints, kinds=tuple(kind for kind in KINDS if kind in part)) for part in parts if part]


def _decides_altermagnetism(request: Request, family: FamilyArrays) -> bool:
    """Whether the members with exactly the family's symmetry are altermagnets just when its generic member is one.

    That needs K to be their whole spin space group. A magnetic group settles it only if it already fixes one spin axis
    and relates up to down.
    """
    if request.named or request.may_repeat:
        return False
    return not family.group.magnetic or (family.order is SpinOrder.COLLINEAR and family.is_compensated)
