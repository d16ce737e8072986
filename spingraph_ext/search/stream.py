"""Step 7: the list of structures, verified, labelled, and without repeats or early near-copies."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from spingraph_ext.labels.symmetry import Symmetry
from spingraph_ext.lattice.cell import MagneticCell
from spingraph_ext.search.candidates import Candidate, Candidates
from spingraph_ext.search.constraints import Constraints
from spingraph_ext.search.equivalence import Equivalence
from spingraph_ext.search.hands import lower_hand
from spingraph_ext.search.hidden import warn_of_hidden_altermagnets
from spingraph_ext.search.ranking import cost as ranking
from spingraph_ext.search.request import Request
from spingraph_ext.search.verify import verify
from spingraph_ext.vocabulary import KINDS, SpinOrder

EARLY_PLACES = 32


@dataclass(frozen=True, eq=False)
class RankedStructure:
    """A structure as arrays, in its primitive magnetic cell."""

    cell: MagneticCell
    pattern: np.ndarray  # (N, 3), μB
    symmetry: Symmetry
    free_parameters: int


class Stream:
    """The structures, best first. `exhaustive` says that all will be taken, so that too many are refused."""

    def __init__(self, request: Request, constraints: Constraints, exhaustive: bool = False) -> None:
        magnetic = request.magnetic
        if request.kinds == ("ferromagnet",) and request.orders == (SpinOrder.COLLINEAR,) and constraints.equal_moments:
            request = replace(request, max_size=1)  # equal parallel moments have the crystal's own cell
        if (
            exhaustive
            and not magnetic
            and SpinOrder.COLLINEAR in request.orders
            and constraints.equal_moments is not False
        ):
            request.check_all_orderings()
        self.request, self.constraints = request, replace(constraints, orders=request.orders, kinds=request.kinds)
        warn_of_hidden_altermagnets(request, self.constraints)
        self.candidates = Candidates(request, self.constraints, exhaustive)
        self.spin_classes = Equivalence(self.candidates.isotropic)
        self.classes = Equivalence(self.candidates.crystal_group) if magnetic else self.spin_classes

    def __iter__(self) -> Iterator[RankedStructure]:
        given = 0
        for cost, candidate in self.candidates:
            cell, pattern, early = candidate.family.cell, candidate.pattern, self.candidates.early
            self.classes.adopt(candidate.family.group)
            if early and not candidate.deferred and self.classes.has_near_copy(cell, pattern, ranking.NEAR_COPY):
                if not candidate.optional:
                    self.candidates.push(cost + ranking.NEAR_COPY_COST, replace(candidate, deferred=True))
            elif self.classes.is_new(cell, pattern):
                found = self._finished(candidate)
                if self.request.kinds == KINDS or found.symmetry.kind in self.request.kinds:
                    if early:
                        self.classes.add_original(cell, pattern)
                    given += 1
                    self.candidates.early = given < EARLY_PLACES
                    yield found

    def _finished(self, candidate: Candidate) -> RankedStructure:
        """Verified, and with K_max recomputed from its moments under the whole symmetry of the crystal."""
        family, pattern = candidate.family, candidate.pattern
        verify(family, candidate.member, self.constraints)
        symmetry = self._symmetry(family.cell, pattern)
        if (image := lower_hand(family.group, pattern, symmetry, self.request.magnetic)) is not None:
            pattern, symmetry = image, self._symmetry(family.cell, image)
        moments = pattern * self.constraints.lengths[family.cell.local, None]
        return RankedStructure(family.cell, moments, symmetry, candidate.free_parameters)

    def _symmetry(self, cell: MagneticCell, pattern: np.ndarray) -> Symmetry:
        whole = self.spin_classes.whole_group(cell)
        keeps = whole.stabilisers(pattern[None])[0]
        return Symmetry(
            cell, pattern, spatial=(whole.operations[keeps], whole.shifts[keeps], whole.permutations[keeps])
        )
