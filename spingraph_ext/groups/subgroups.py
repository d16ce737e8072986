"""Step 3: subgroups by cyclic extension of the Cayley table, one for each conjugacy class.

Only stabilisers are visited. After each extension K → ⟨K, g⟩, the subgroup is closed: it is enlarged by every element
that fixes the same space. None is lost: a solvable stabiliser L has a chain 1 = M₀ ◁ M₁ ◁ ... ◁ L with prime steps,
M_i+1 normalises the closure of M_i, and so the closures form a chain of cyclic extensions that ends in L.

Closing needs no linear algebra. For random vectors w and r let f(h) = w·D(h) r. The sum F(h) of f(k h) over k in K
tests h against a generic vector that K fixes, so the closure of K is the set of h with F(h) = F(1).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spingraph_ext.groups.table import CayleyTable

_TOLERANCE = 1e-9  # of F, relative to the largest f; two independent parts must both agree
_HALF = 0.5  # a sum of characters over a subgroup is a whole number: its order times the dimension that it fixes
_BATCH = 2**17  # entries of the Cayley table that are read at once


@dataclass(frozen=True, eq=False)
class Subgroup:
    """The representative of a conjugacy class."""

    members: np.ndarray  # ascending
    normaliser: np.ndarray


def stabilisers(
    group: CayleyTable,
    coefficient: np.ndarray,
    *,
    characters: np.ndarray | None = None,
    forbidden: np.ndarray | None = None,
    visit: Callable[[Subgroup], bool],
) -> None:
    """Call `visit` on one subgroup of each class of stabilisers; its answer says whether to look at larger ones.

    Args:
        group: A solvable group.
        coefficient: (order,) complex, the function f of a representation D.
        characters: (order,) the trace of D. With it, subgroups that fix no vector are left out.
        forbidden: (order,) a union of conjugacy classes. Subgroups that meet it are left out.
    """
    search = _Extension(group, coefficient, characters, forbidden)
    start = np.flatnonzero(np.abs(coefficient - coefficient[0]) < search.tolerance)
    waiting = [search.register(start)] if search.allows(start) else []
    while waiting:
        subgroup = waiting.pop()
        if visit(subgroup):
            waiting.extend(search.extend(subgroup))


@dataclass(frozen=True, eq=False)
class _Cosets:
    """The right cosets K h of a subgroup K. Every array has one column or entry for each element h of the group."""

    elements: np.ndarray  # (|K|, order): column h lists K h
    leader_of: np.ndarray  # the first element of K h, which is 0 just when h is in K
    leaders: np.ndarray  # (order / |K|,) one element of each coset, the identity first
    real: np.ndarray  # F(h), the sum of f over K h
    imag: np.ndarray
    keys: np.ndarray  # the sum of the random words of K h


class _Extension:
    """A set of elements is known by its key, the 64-bit sum of a random word for each: a bit set folded into one word.

    The key of a union of cosets is the sum of their keys, so a subgroup is recognised before its members are listed.
    """

    def __init__(
        self, group: CayleyTable, coefficient: np.ndarray, characters: np.ndarray | None, forbidden: np.ndarray | None
    ) -> None:
        self.group, self.characters, self.forbidden = group, characters, forbidden
        self.real, self.imag = coefficient.real.copy(), coefficient.imag.copy()
        self.tolerance = _TOLERANCE * np.abs(coefficient).max()
        self.words = np.random.default_rng(0).integers(2**64, size=len(group), dtype=np.uint64)
        self.seen: set[int] = set()

    @cached_property
    def powers(self) -> dict[int, np.ndarray]:
        """For each prime p, the powers 0 to p (order, p + 1) of every element."""
        elements = np.arange(len(self.group))
        columns = [np.zeros_like(elements), elements]
        while len(columns) <= max(self.group.primes, default=0):
            columns.append(self.group.table[columns[-1], elements])
        return {prime: np.stack(columns[: prime + 1], axis=1) for prime in self.group.primes}

    def allows(self, members: np.ndarray) -> bool:
        """Whether a subgroup fixes some vector and has no forbidden element."""
        if self.forbidden is not None and self.forbidden[members].any():
            return False
        return self.characters is None or self.characters[members].sum() > _HALF

    def register(self, members: np.ndarray) -> Subgroup:
        """Mark a whole class as seen. Its representative has the earliest elements, hence the shortest translations."""
        conjugates = self.group.conjugates(members)
        keys = self.words[conjugates].sum(0)
        self.seen.update(keys.tolist())
        best = conjugates.sum(0).argmin()
        # The g that give this conjugate are the coset best × normaliser.
        normaliser = self.group.table[self.group.inverse[best]][keys == keys[best]]
        return Subgroup(np.sort(conjugates[:, best]).astype(int), normaliser.astype(int))

    def extend(self, subgroup: Subgroup) -> Iterator[Subgroup]:
        """The new classes among the closures of ⟨K, g⟩, for g in the normaliser with g^p in K for a prime p.

        Such a g makes ⟨K, g⟩ = K ∪ K g ∪ ... ∪ K g^(p-1), so the extension is held as its cycle 1, g, ..., g^(p-1).
        """
        index = len(subgroup.normaliser) // len(subgroup.members)
        if index == 1:
            return
        cosets = self._cosets(subgroup.members)
        normaliser = subgroup.normaliser
        # Every element of K g gives the same extension, so one is tried from each coset other than K.
        steps = normaliser[(cosets.leader_of[normaliser] == normaliser) & (normaliser > 0)]
        for prime, powers in self.powers.items():
            if index % prime:  # by Lagrange's theorem, normaliser / K then has no element of order p
                continue
            cycles = self._allowed_cycles(powers[steps], cosets)
            pending = dict(zip(cosets.keys[cycles].sum(1).tolist(), range(len(cycles)), strict=True))
            batch_size = max(1, _BATCH // (prime * len(cosets.leaders)))
            # Each new class marks all its conjugates as seen, which strikes many pending extensions off.
            while pending := {key: row for key, row in pending.items() if key not in self.seen}:
                batch = list(pending)[:batch_size]
                yield from self._new_closures(cycles[[pending[key] for key in batch]], cosets)
                self.seen.update(batch)

    def _cosets(self, members: np.ndarray) -> _Cosets:
        elements = self.group.table[members].astype(np.intp)
        leader_of = elements.min(0)
        leaders = np.flatnonzero(leader_of == np.arange(len(leader_of)))
        sums = (values[elements].sum(0) for values in (self.real, self.imag, self.words))
        return _Cosets(elements, leader_of, leaders, *sums)

    def _allowed_cycles(self, powers: np.ndarray, cosets: _Cosets) -> np.ndarray:
        """From the powers 0 to p (b, p + 1) of some g, the cycles (c, p) that make a subgroup which `allows` passes."""
        returns_to_subgroup = cosets.leader_of[powers[:, -1]] == 0
        cycles = powers[returns_to_subgroup, :-1]
        if self.characters is not None:
            cycles = cycles[self.characters[cosets.elements[:, cycles]].sum((0, 2)) > _HALF]
        if self.forbidden is not None:
            cycles = cycles[~self.forbidden[cosets.elements[:, cycles]].any((0, 2))]
        return cycles

    def _new_closures(self, cycles: np.ndarray, cosets: _Cosets) -> Iterator[Subgroup]:
        """The closures, not yet seen, of the extensions with these cycles (c, p).

        For L = ⟨K, g⟩ the sum of f over L h is F_L(h) = Σ_j F(g^j h): p terms, however large K is. It is constant on
        each coset K h, so only the leaders are tested. The closure is the union of the cosets with F_L(h) = F_L(1).
        """
        products = self.group.table[cycles[:, :, None], cosets.leaders]  # (c, p, cosets): g^j h
        real_sums = cosets.real[products].sum(1)
        # Pairs of an extension and a coset, extension by extension. Each run starts with coset 0, which is K.
        extensions, matches = np.nonzero(np.abs(real_sums - real_sums[:, :1]) < self.tolerance)
        # The imaginary part is a second, independent test, needed only where the first has passed.
        imag_sums = cosets.imag[products[extensions, :, matches]].sum(1)
        imag_at_identity = imag_sums[matches == 0][extensions]
        matches = matches[np.abs(imag_sums - imag_at_identity) < self.tolerance]

        starts, leaders = np.flatnonzero(matches == 0), cosets.leaders[matches]
        closure_keys = np.add.reduceat(cosets.keys[leaders], starts).tolist()
        for key, start, stop in zip(closure_keys, starts.tolist(), [*starts[1:].tolist(), None], strict=True):
            if key not in self.seen:
                self.seen.add(key)
                closure = cosets.elements[:, leaders[start:stop]].ravel()
                if self.allows(closure):
                    yield self.register(closure)
