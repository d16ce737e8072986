"""The whole list of a request: first the places that the prior fills, then the rest, verified and without repeats."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice

import numpy as np

from spingraph_ext.chemistry.descriptors import Environment
from spingraph_ext.chemistry.sites import Chemistry
from spingraph_ext.graph.fourier import support
from spingraph_ext.lattice.integer import IDENTITY
from spingraph_ext.search.candidates import Candidate, Candidates
from spingraph_ext.search.constraints import Constraints
from spingraph_ext.search.equivalence import Equivalence
from spingraph_ext.search.finishing import Finisher, RankedStructure
from spingraph_ext.search.hidden import warn_of_hidden_altermagnets
from spingraph_ext.search.pool import Pool, draw
from spingraph_ext.search.ranking.cost import MISSING_WAVE
from spingraph_ext.search.ranking.picking import OpenChances, Picker
from spingraph_ext.search.ranking.prior import Prior
from spingraph_ext.search.ranking.scoring import ScoredBatch, Scorer
from spingraph_ext.search.request import Request
from spingraph_ext.search.verify import verify
from spingraph_ext.vocabulary import KINDS, SpinOrder

EARLY_PLACES = 32


class Stream:
    """The structures, best first. `exhaustive` says that all will be taken, so that too many are refused."""

    def __init__(
        self, request: Request, constraints: Constraints, chemistry: Chemistry, prior: Prior, exhaustive: bool = False
    ) -> None:
        if request.kinds == ("ferromagnet",) and request.orders == (SpinOrder.COLLINEAR,) and constraints.equal_moments:
            request = replace(request, max_size=1)  # equal parallel moments have the crystal's own cell
        lists_orderings = SpinOrder.COLLINEAR in request.orders and constraints.equal_moments is not False
        if exhaustive and lists_orderings and not request.magnetic:
            request.check_all_orderings()
        self.request, self.constraints = request, replace(constraints, orders=request.orders, kinds=request.kinds)
        warn_of_hidden_altermagnets(request, self.constraints)
        self.candidates = Candidates(request, self.constraints, exhaustive)
        self._source = iter(self.candidates)
        self._finisher = Finisher(request, self.constraints)
        self.scorer = Scorer(Environment(chemistry.on(request.parent), request.sites), prior)

    def __iter__(self) -> Iterator[RankedStructure]:
        """The ferromagnet if no q is given, the prior's picks, and then one or more members of every other family."""
        first = self._structures(self._pick(candidate) for candidate in self.pool.ferromagnets)
        yield from islice(chain(first, self.picks()), EARLY_PLACES)
        self.candidates.early = False
        chances = np.concatenate([np.zeros(0), *(one.chances for one in self._scored)])
        pooled = [self.pool.candidates[row] for row in np.argsort(-chances, kind="stable")]
        rest = chain(pooled, self.pool.others, (candidate for _, candidate in self._source))
        yield from self._structures((candidate, None) for candidate in rest if not candidate.optional)

    def picks(self) -> Iterator[RankedStructure]:
        """Structures of the pool with their probabilities, each the one that adds the most to the list so far."""
        places = self.pool.places
        return self._structures(self._pick(places[part.batch][row]) for part, row in iter(self._picker.best, None))

    def ferromagnet(self) -> RankedStructure | None:
        """Pick the structure whose moments are all parallel, unless it has been given. It need not hold the given q."""
        cell, classes = self.request.cell(IDENTITY), self._finisher.classes
        pattern = self.scorer.parallel_moments(cell, self.request.magnetic)
        probability = self._picker.take(cell, pattern)
        if not classes.is_new(cell, pattern):
            return None
        return replace(self._finisher.finished(classes.whole_group(cell), pattern), probability=probability)

    @cached_property
    def pool(self) -> Pool:
        return draw(self._source, Equivalence(self.candidates.crystal_group))

    @cached_property
    def _scored(self) -> list[ScoredBatch]:
        """A structure that lacks some of the given q falls far back."""
        waves, batches = self.request.waves, self.pool.batches
        penalties: np.ndarray | float = 0.0
        if waves is not None and batches:
            held = [support(one.cell, waves.select(waves.fit(one.cell.form)), one.patterns).sum(1) for one in batches]
            penalties = MISSING_WAVE * (np.concatenate(held) < len(waves))
        return self.scorer.scored(batches, self.request.magnetic, penalties)

    @cached_property
    def _picker(self) -> Picker:
        magnetic = self.request.magnetic
        coverage = self.scorer.coverage(self._scored, magnetic, blind=self.request.waves is None)
        groups = [self.scorer.whole_group(one.batch.cell, magnetic) for one in self._scored]
        pairs = zip(self._scored, groups, strict=True)
        return Picker([OpenChances(one.batch, coverage * one.chances, g, self.constraints.lengths) for one, g in pairs])

    def _pick(self, candidate: Candidate) -> tuple[Candidate, float]:
        return candidate, self._picker.take(candidate.family.cell, candidate.pattern)

    def _structures(self, candidates: Iterable[tuple[Candidate, float | None]]) -> Iterator[RankedStructure]:
        """Those that are new and of a wanted kind, verified and labelled."""
        classes = self._finisher.classes
        for candidate, probability in candidates:
            family = candidate.family
            classes.adopt(family.group)
            if classes.is_new(family.cell, candidate.pattern):
                verify(family, candidate.member, self.constraints)
                found = self._finisher.finished(family.group, candidate.pattern, candidate.free_parameters)
                if self.request.kinds == KINDS or found.symmetry.kind in self.request.kinds:
                    yield replace(found, probability=probability)
