"""Step 3: subgroups by cyclic extension of the Cayley table, one for each conjugacy class.

Only stabilisers are visited. After each extension K → ⟨K, g⟩, the subgroup is closed: it is enlarged by every element
that fixes the same space. None is lost: a solvable stabiliser L has a chain 1 = M₀ ◁ M₁ ◁ ... ◁ L with prime steps,
M_i+1 normalises the closure of M_i, and so the closures form a chain of cyclic extensions that ends in L.

Closing needs no linear algebra. For random vectors w and r let f(h) = w·D(h) r. The sum F(h) of f(k h) over k in K
tests h against a generic vector that K fixes, so the closure of K is the set of h with F(h) = F(1).
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spingraph_ext.groups.fixed_random import random_words
from spingraph_ext.groups.table import FEW_PRODUCTS, CayleyTable

_TOLERANCE = 1e-9  # of F, relative to the largest f; two independent parts must both agree
_HALF = 0.5  # a sum of characters over a subgroup is a whole number: its order times the dimension that it fixes
_BATCH = 2**17  # entries of the Cayley table that are read at once


class Subgroup(NamedTuple):
    """The representative of a conjugacy class."""

    members: np.ndarray  # ascending
    normaliser: np.ndarray


def stabilisers(
    group: CayleyTable,
    coefficient: np.ndarray,
    *,
    characters: np.ndarray | None = None,
    visit: Callable[[Subgroup], bool],
) -> None:
    """Call `visit` on one subgroup of each class of stabilisers; its answer says whether to look at larger ones.

    Args:
        group: A solvable group.
        coefficient: (order,) complex, the function f of a representation D.
        characters: (order,) the trace of D. With it, subgroups that fix no vector are left out, and so are those
            that meet a conjugacy class on which it is set to -∞.
    """
    search = _Extension(group, coefficient, characters)
    start = (np.abs(coefficient - coefficient[0]) < search.tolerance).nonzero()[0]
    waiting = [search.register(start)] if search.allows(start) else []
    while waiting:
        subgroup = waiting.pop()
        if visit(subgroup):
            waiting.extend(search.extend(subgroup))


class _Cosets(NamedTuple):
    """The m right cosets K h of a subgroup K. The first is K itself."""

    elements: np.ndarray  # (|K|, m): each column lists a coset, from one element h in the first row
    place_of: np.ndarray  # (order,) the coset of each element of the group
    keys: np.ndarray  # (m,) the sum of the random words of each


class _Extension:
    """A set of elements is known by its key, the 64-bit sum of a random word for each: a bit set folded into one word.

    The key of a union of cosets is the sum of their keys, so a subgroup is recognised before its members are listed.
    """

    def __init__(self, group: CayleyTable, coefficient: np.ndarray, characters: np.ndarray | None) -> None:
        self.group, self.coefficient, self.characters = group, coefficient, characters
        self.tolerance = _TOLERANCE * np.abs(coefficient).max()
        self.words = random_words(len(group))
        self.seen: set[int] = set()

    @cached_property
    def powers(self) -> dict[int, np.ndarray]:
        """For each prime p, the powers 0 to p (order, p + 1) of every element."""
        elements = self.group.elements
        columns = [0 * elements, elements]
        while len(columns) <= max(self.group.primes, default=0):
            columns.append(self.group.times(elements, columns[-1]))
        powers = np.array(columns).T
        return {prime: powers[:, : prime + 1] for prime in self.group.primes}

    def allows(self, members: np.ndarray) -> bool:
        """Whether a subgroup fixes some vector and has no forbidden element."""
        return self.characters is None or self.characters[members].sum() > _HALF

    def register(self, members: np.ndarray) -> Subgroup:
        """Mark a whole class as seen. Its representative has the earliest elements, hence the shortest translations."""
        group = self.group
        if group.is_abelian:
            return Subgroup(np.sort(members), group.elements)
        if len(members) * len(group) <= FEW_PRODUCTS:
            conjugates = group.conjugates(members)
            keys = self.words[conjugates].sum(0)
            best = conjugates.sum(0).argmin()
            giving_best = (keys == keys[best]).nonzero()[0]
        else:  # the elements of one coset of the normaliser all give the same conjugate
            normaliser = self._normaliser(members)
            leaders = group.transversal(normaliser)
            conjugates = group.conjugates(members, leaders)
            keys, totals = self.words.take(conjugates).sum(0), conjugates.sum(0)
            earliest = (totals == totals.min()).nonzero()[0]
            cosets = group.table[normaliser[:, None], leaders[earliest]]
            first = cosets.min(0).argmin()
            best, giving_best = earliest[first], np.sort(cosets[:, first])
        self.seen.update(keys.tolist())
        # The g that give this conjugate are the first of them times its normaliser.
        normaliser = group.table[group.inverse[giving_best[0]]][giving_best]
        return Subgroup(np.sort(conjugates[:, best]).astype(np.intp), normaliser.astype(np.intp))

    def _normaliser(self, members: np.ndarray) -> np.ndarray:
        """The cosets K g whose g conjugates some generators of K into K."""
        group = self.group
        inside = np.zeros(len(group), dtype=bool)
        inside[members] = True
        leaders = group.transversal(members)
        leaders = leaders[inside.take(group.conjugates(group.chain_generators(members), leaders)).all(0)]
        return group.times(members[:, None], leaders).ravel()

    def extend(self, subgroup: Subgroup) -> Iterator[Subgroup]:
        """The new classes among the closures of ⟨K, g⟩, for g in the normaliser with g^p in K for a prime p.

        Such a g makes ⟨K, g⟩ = K ∪ K g ∪ ... ∪ K g^(p-1), so the extension is held as its cycle 1, g, ..., g^(p-1).
        """
        index = len(subgroup.normaliser) // len(subgroup.members)
        if index == 1:
            return
        cosets = self._cosets(subgroup.members)
        # Every element of K g gives the same extension, so the first is tried from each coset other than K.
        others = subgroup.normaliser[1:]
        steps = others[cosets.elements.min(0)[cosets.place_of[others]] == others]
        for prime, powers in self.powers.items():
            if index % prime:  # by Lagrange's theorem, normaliser / K then has no element of order p
                continue
            returning = steps[cosets.place_of[powers[steps, prime]] == 0]  # g^p is in K
            cycles = cosets.place_of[powers[returning, :prime]]
            if self.characters is not None:  # keep those that `allows` would pass
                cycles = cycles[self.characters.take(cosets.elements).sum(0)[cycles].sum(1) > _HALF]
            pending = dict(zip(cosets.keys[cycles].sum(1).tolist(), range(len(cycles)), strict=True))
            batch_size = max(1, _BATCH // (prime * len(cosets.keys)))
            # Each new class marks all its conjugates as seen, which strikes many pending extensions off.
            while pending := {key: row for key, row in pending.items() if key not in self.seen}:
                batch = list(pending)[:batch_size]
                yield from self._new_closures(cycles[[pending[key] for key in batch]], cosets)
                self.seen.update(batch)

    def _cosets(self, members: np.ndarray) -> _Cosets:
        group = self.group
        elements = group.times(members[:, None], group.transversal(members))
        place_of = np.empty(len(group), dtype=np.intp)
        place_of[elements] = group.elements[: elements.shape[1]]
        return _Cosets(elements, place_of, self.words.take(elements).sum(0))

    def _new_closures(self, cycles: np.ndarray, cosets: _Cosets) -> Iterator[Subgroup]:
        """The closures, not yet seen, of the extensions with these cycles (c, p) of cosets.

        For L = ⟨K, g⟩ the sum of f over L h is F_L(h) = Σ_j F(g^j h): p terms, however large K is. It is constant on
        each coset K h, so one h of each is tested. The closure is the union of the cosets with F_L(h) = F_L(1).
        """
        leaders, sums = cosets.elements[0], self.coefficient.take(cosets.elements).sum(0)
        products = cosets.place_of.take(self.group.times(leaders[cycles[:, 1:, None]], leaders))  # (c, p - 1, m): g^j h
        real_sums = sums.real + sums.real.take(products).sum(1)
        # Pairs of an extension and a coset, extension by extension. Each run starts with coset 0, which is K.
        extensions, matches = (np.abs(real_sums - real_sums[:, :1]) < self.tolerance).nonzero()
        # The imaginary part is a second, independent test, needed only where the first has passed.
        imag_sums = sums.imag[matches] + sums.imag[products[extensions, :, matches]].sum(1)
        imag_at_identity = imag_sums[matches == 0][extensions]
        matches = matches[np.abs(imag_sums - imag_at_identity) < self.tolerance]

        starts = (matches == 0).nonzero()[0].tolist()
        closure_keys = np.add.reduceat(cosets.keys[matches], starts).tolist()
        for key, start, stop in zip(closure_keys, starts, [*starts[1:], None], strict=True):
            if key not in self.seen:
                self.seen.add(key)
                closure = cosets.elements[:, matches[start:stop]].ravel()
                if self.allows(closure):
                    yield self.register(closure)
