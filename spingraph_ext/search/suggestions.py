"""The few structures worth calculating when no cell and no q is given."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import compress, product

import numpy as np

from spingraph_ext.chemistry.descriptors import Environment
from spingraph_ext.chemistry.ordering import ion_table
from spingraph_ext.chemistry.sites import Chemistry
from spingraph_ext.lattice.cell import MagneticCell
from spingraph_ext.lattice.integer import IDENTITY
from spingraph_ext.search.blind_pool import BlindPool
from spingraph_ext.search.constraints import Constraints
from spingraph_ext.search.equivalence import Equivalence
from spingraph_ext.search.finishing import Finisher, RankedStructure
from spingraph_ext.search.hidden import warn_of_hidden_altermagnets
from spingraph_ext.search.ranking.candidate_table import directions
from spingraph_ext.search.ranking.picking import OpenChances, Picker
from spingraph_ext.search.ranking.prior import Prior
from spingraph_ext.search.ranking.scoring import Scorer
from spingraph_ext.search.request import Request
from spingraph_ext.search.setting import StandardRequest

_MOST_IONS = 4  # distinct ones, past which all are taken to order together
_LEAST_CHANCE, _MOST_PARTIAL = 0.08, 2  # of the choices of ions that are tried beside all of them
_SAME_PART = 0.99  # the mean cosine at which a structure counts as holding the order of some of its ions
_NO_FIELD = 1e-6  # of the summed strengths of a site's bonds


class Suggestions:
    """`picks` gives structures with probabilities, best first. The request has no cell and an unnamed parent.

    With `partial`, some of the magnetic ions may stay out of the order. The work is done in the standard description
    of the crystal, so the list does not depend on the origin, the order of the atoms or the cell.
    """

    def __init__(
        self, request: Request, constraints: Constraints, chemistry: Chemistry, prior: Prior, partial: bool
    ) -> None:
        constraints = replace(constraints, orders=request.orders, kinds=request.kinds)
        warn_of_hidden_altermagnets(request, constraints)
        self._finisher = Finisher(request, constraints)
        self._standard = StandardRequest(request, constraints, self._finisher.spin_classes.group)
        self.request, self.constraints, self.prior = self._standard.request, self._standard.constraints, prior
        self.chemistry = chemistry.on(self.request.parent, self._standard.atoms)
        self.whole = Scorer(Environment(self.chemistry, self.request.sites), prior)
        self._partial, self._classes = partial, Equivalence(self.request.groups[0])

    def site_choices(self) -> list[tuple[np.ndarray, float]]:
        """All the magnetic sites, and then the likelier parts of them, each with its chance of being what orders."""
        sites, ions = self.request.sites, self.whole.environment.ions
        distinct, table = ion_table(ions)
        if not self._partial or not 1 < len(distinct) <= _MOST_IONS:
            return [(sites, 1.0)]
        ordered = self.prior.ordering.chance(table)
        masks = list(product((True, False), repeat=len(distinct)))[:-1]  # all of them first; none is no choice
        chances = np.where(masks, ordered, 1 - ordered).prod(1)
        chances /= chances.sum()
        likely = [row for row in 1 + np.argsort(-chances[1:], kind="stable") if chances[row] > _LEAST_CHANCE]
        rows = [0, *likely[:_MOST_PARTIAL]]
        chosen = [set(compress(distinct, masks[row])) for row in rows]
        shares = chances[rows] / chances[rows].sum()
        return [(sites[[ion in some for ion in ions]], share) for some, share in zip(chosen, shares, strict=True)]

    def pool(self, sites: np.ndarray) -> BlindPool:
        lengths = self.constraints.lengths[np.isin(self.request.sites, sites)]
        return BlindPool(replace(self.request, sites=sites), replace(self.constraints, lengths=lengths))

    @cached_property
    def _picker(self) -> Picker:
        parts, magnetic = [], self.request.magnetic
        for sites, share in self.site_choices():
            is_whole = len(sites) == len(self.request.sites)
            scorer = self.whole if is_whole else Scorer(Environment(self.chemistry, sites), self.prior)
            pool = self.pool(sites)
            scored = scorer.scored(pool.batches(scorer), magnetic)
            share *= scorer.coverage(scored, magnetic, blind=True)
            for one in scored:
                group = scorer.whole_group(one.batch.cell, magnetic)
                parts.append(OpenChances(one.batch, share * one.chances, group, pool.constraints.lengths))
        return Picker(parts)

    def picks(self) -> Iterator[RankedStructure]:
        while (best := self._picker.best()) is not None:
            part, row = best
            cell, pattern = self._completed(part, part.batch.patterns[row])
            found = self._picked(cell, pattern)
            part.chances[row] = 0
            if found is not None and found.symmetry.kind in self.request.kinds:
                yield found

    def ferromagnet(self) -> RankedStructure | None:
        """Pick the structure whose moments are all parallel, unless it has been picked."""
        cell = self.request.cell(IDENTITY)
        return self._picked(cell, self.whole.parallel_moments(cell, self.request.magnetic))

    def _picked(self, cell: MagneticCell, pattern: np.ndarray) -> RankedStructure | None:
        probability = self._picker.take(cell, pattern)
        if not self._classes.is_new(cell, pattern):
            return None
        group, pattern = self._standard.restored(self._classes.whole_group(cell), pattern)
        return replace(self._finisher.finished(group, pattern), probability=probability)

    def _completed(self, part: OpenChances, pattern: np.ndarray) -> tuple[MagneticCell, np.ndarray]:
        """The order (N, 3) of some ions, with moments on the other ions too.

        The likeliest structure of all the ions that holds this order is right in either case, so it comes first.
        Failing that, the others follow the exchange field of the ordered ones, and stay disordered where it vanishes.
        """
        cell = self.request.cell(part.batch.cell.form)
        is_ordered = np.isin(cell.sites[cell.local], part.batch.cell.sites)
        if is_ordered.all():
            return cell, pattern
        holding = []
        for one in self._picker.parts:
            if len(one.batch.cell) == len(cell) and np.array_equal(one.batch.cell.form, cell.form):
                on_part = one.batch.patterns[:, is_ordered]
                holds = np.flatnonzero(part.overlaps(on_part, pattern) > _SAME_PART)
                holding += [(one.chances[row], one.batch.patterns[row]) for row in holds]
        if holding:
            return cell, max(holding, key=lambda entry: entry[0])[1]

        moments = np.zeros((len(cell), 3))
        moments[is_ordered] = pattern
        fields = self.whole.expected.exchange_fields(cell, moments)
        follows = ~is_ordered & (np.linalg.norm(fields, axis=1) > _NO_FIELD)
        moments[follows] = directions(fields[follows])
        return cell, moments
