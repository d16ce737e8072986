"""The warning for a request that asks for antiferromagnets and thereby passes over altermagnets."""

from dataclasses import replace
from itertools import islice

from spingraph_ext.errors import warn
from spingraph_ext.groups.parent_group import ParentGroup
from spingraph_ext.labels.symmetry import Symmetry
from spingraph_ext.search.candidates import Candidates
from spingraph_ext.search.constraints import Constraints
from spingraph_ext.search.kinds import HIDDEN_ALTERMAGNETS, leaves_out_altermagnets
from spingraph_ext.search.request import Request
from spingraph_ext.vocabulary import SpinOrder

_MOST_CELLS = 8  # in the cells that are looked through when no q is given, so that the look stays cheap
_MOST_CANDIDATES = 200  # under a named parent, whose families do not tell; otherwise the first one is an altermagnet


def warn_of_hidden_altermagnets(request: Request, constraints: Constraints) -> None:
    """Warn if the request wants antiferromagnets only, and an altermagnet meets all its other conditions."""
    if not leaves_out_altermagnets(request.kinds) or SpinOrder.COLLINEAR not in request.orders:
        return
    kinds, orders = ("altermagnet",), (SpinOrder.COLLINEAR,)
    probe = replace(request, kinds=kinds, orders=orders)
    if request.waves is None:
        probe = replace(probe, max_size=min(request.max_size or _MOST_CELLS, _MOST_CELLS))
    if request.magnetic and not request.named and constraints.equal_moments is not False:
        probe = replace(probe, groups=(ParentGroup.isotropic(request.parent),))  # each of these would be oriented
    candidates = islice(Candidates(probe, replace(constraints, kinds=kinds, orders=orders)), _MOST_CANDIDATES)
    if any(Symmetry(one.family.cell, one.pattern).kind == "altermagnet" for _, one in candidates):
        warn(HIDDEN_ALTERMAGNETS)
