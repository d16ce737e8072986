"""A finite group as its Cayley table, with no crystallography. Element 0 is the identity."""

from functools import cached_property

import numpy as np

from spingraph_ext.errors import SpinGraphError

FEW_PRODUCTS = 4096  # entries of the table that are quicker to read than to avoid


class CayleyTable:
    """`table[a, b]` is the product a b, or -1 where it is missing. The group axioms are checked on construction."""

    def __init__(self, table: np.ndarray) -> None:
        self.elements = elements = np.arange(len(table))
        self.table = table
        self.inverse = table.argmin(1)
        self._transversals: dict[int, np.ndarray] = {}
        if table.min() < 0:
            raise SpinGraphError("The operations are not closed under products. List every operation of the group.")
        if not table[0].tolist() == table[:, 0].tolist() == elements.tolist():
            raise SpinGraphError("The first operation is not the identity. List the identity first.")
        if np.count_nonzero(table[elements, self.inverse]) or np.count_nonzero(table[self.inverse, elements]):
            raise SpinGraphError("An operation has no inverse among the others. List every operation of the group.")

    def __len__(self) -> int:
        return len(self.table)

    @cached_property
    def primes(self) -> list[int]:
        """The primes that divide the order."""
        primes, rest, factor = [], len(self), 2
        while rest > 1:
            if rest % factor == 0:
                primes.append(factor)
            while rest % factor == 0:
                rest //= factor
            factor += 1
        return primes

    @cached_property
    def is_abelian(self) -> bool:
        """Whether all elements commute. The search stops at the first pair that does not."""
        return all(self.table[g].tolist() == self.table[:, g].tolist() for g in self.generators(self.elements))

    def times(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The products of two arrays of elements that broadcast together. It is quicker than indexing a large table."""
        return self.table.take(np.multiply(left, len(self.table), dtype=np.intp) + right).astype(np.intp, copy=False)

    def conjugates(self, members: np.ndarray, by: np.ndarray | None = None) -> np.ndarray:
        """g⁻¹ k g, shape (len(members), len(by)), for each member k and each g of `by` (the whole group)."""
        if by is None:
            return self.table[self.inverse, self.table[members]]
        return self.times(self.inverse[by], self.times(members[:, None], by))

    def restricted(self, members: np.ndarray) -> np.ndarray:
        """The table of a subgroup, in terms of places in `members`."""
        places = np.zeros(len(self), dtype=self.table.dtype)
        places[members] = self.elements[: len(members)]
        return places[self.table[members[:, None], members]]

    def quotient(self, kernel: np.ndarray) -> tuple["CayleyTable", np.ndarray, np.ndarray]:
        """The group modulo a normal subgroup, the first element of each coset, and each element's coset."""
        if len(kernel) == 1:
            return self, self.elements, self.elements
        first_of = self.table[kernel].min(0)
        first = (first_of == self.elements).nonzero()[0]
        cosets = first.searchsorted(first_of)
        return CayleyTable(cosets.astype(self.table.dtype).take(self.table[first].take(first, 1))), first, cosets

    def transversal(self, members: np.ndarray) -> np.ndarray:
        """One element g of each right coset K g of a subgroup K, the identity first. The group must be solvable.

        Along the chain G_i of `_chain`, K ∩ G_i either grows at step i or does not. If it does, then G_i is
        (K ∩ G_i) G_i-1, and the cosets need no new representatives. If not, each is multiplied by the powers of g_i.
        So the representatives are the elements that use none of the steps at which K grows.
        """
        if len(members) * len(self) <= FEW_PRODUCTS:
            return (self.table[members].min(0) == self.elements).nonzero()[0]
        used_steps, last_step = self._chain
        if (growing := int(np.bitwise_or.reduce(last_step[members]))) not in self._transversals:
            self._transversals[growing] = (used_steps & growing == 0).nonzero()[0]
        return self._transversals[growing]

    def chain_generators(self, members: np.ndarray) -> np.ndarray:
        """Elements that generate a subgroup of a solvable group: one for each step of the chain at which it grows."""
        return np.array(list(dict(zip(self._chain[1][members].tolist(), members.tolist(), strict=True)).values()))

    @cached_property
    def _chain(self) -> tuple[np.ndarray, np.ndarray]:
        """For each element, as bits (order,), the steps i that it uses, and the last of them.

        The chain 1 = G₀ ◁ G₁ ◁ ... ◁ G has steps G_i = ⟨G_i-1, g_i⟩ of prime index p_i. Each element is then one
        product g₁^e₁ g₂^e₂ ... with 0 ≤ e_i < p_i, and it uses the steps with e_i > 0. The chain runs through the
        commutator subgroups, because every group between two successive ones is normal in the larger.
        """
        used_steps, last_step = np.zeros((2, len(self)), dtype=np.int16)
        members, inside, step = self.elements[:1], self.elements == 0, 1
        for larger in reversed(self._commutator_subgroups()):
            while len(members) < len(larger):
                powers = [int(larger[inside[larger].argmin()])]
                while not inside[powers[-1]]:
                    powers.append(int(self.table[powers[-1], powers[0]]))
                prime = next(prime for prime in self.primes if len(powers) % prime == 0)
                stride = len(powers) // prime  # this power of the element has prime order modulo G_i-1
                new = self.table[members[:, None], powers[stride - 1 : -1 : stride]]
                used_steps[new], last_step[new], inside[new] = used_steps[members, None] | step, step, True
                members, step = np.append(members, new), 2 * step
        return used_steps, last_step

    def generators(self, members: np.ndarray) -> list[int]:
        """The places in `members`, a subgroup with the identity first, of a few elements that generate it."""
        return self._generate(members.tolist(), len(members))[0]

    def _generate(self, elements: list[int], most: int) -> tuple[list[int], set[int]]:
        """The places of the elements that those before them do not generate, and the group of all, up to a size.

        Each one enlarges the group L so far by whole cosets r L, where r is a generator times an earlier r (Dimino).
        """
        product = self.table.item
        places: list[int] = []
        reached = {0}
        for place, element in enumerate(elements):
            if element in reached:
                continue
            places.append(place)
            smaller, leaders = list(reached), [0]
            for leader in leaders:
                for generator in places:
                    if (new := product(elements[generator], leader)) not in reached:
                        leaders.append(new)
                        reached.update([product(new, member) for member in smaller])
            if len(reached) == most:
                break
        return places, reached

    def _commutator_subgroups(self) -> list[np.ndarray]:
        """G, its commutator subgroup, that one's, and so on while they shrink."""
        chain = [self.elements]
        while True:
            # The commutators of the generators with all members generate a normal subgroup with an abelian quotient.
            generators = chain[-1][self.generators(chain[-1])]
            commutators = self.table[self.inverse[generators, None], self.conjugates(generators, chain[-1])]
            derived = self._generate(np.unique(commutators).tolist(), len(chain[-1]))[1]
            if len(derived) == len(chain[-1]):
                return chain
            chain.append(np.array(sorted(derived)))

    def is_solvable(self) -> bool:
        """Whether the chain of commutator subgroups ends in the identity."""
        return len(self._commutator_subgroups()[-1]) == 1
