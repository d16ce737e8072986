"""Step 6: members of a family under the physical constraints, which act on its coefficients and never on one site."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from spingraph_ext.groups.compatible import normalised
from spingraph_ext.labels.kind import net_kinds
from spingraph_ext.search.constraints import Constraints
from spingraph_ext.search.family import FamilyArrays
from spingraph_ext.search.lengths import equalised, freedom
from spingraph_ext.search.signs import sign_solutions
from spingraph_ext.vocabulary import ALL_ORDERS

_RANDOM_STARTS = 4
_SOLVER_STARTS = 24
_NEAR_SYMMETRY = 2e-3  # a solver's result that is this close to a more symmetric pattern counts as that pattern


@dataclass(frozen=True, eq=False)
class Members:
    """Inequivalent patterns with exactly the family's symmetry."""

    patterns: np.ndarray  # (b, N, 3), in units of the wanted lengths
    isolated: bool  # each is wanted; otherwise they sample a continuum, for which one stands


class MemberSearch:
    """The members of one family. Lengths are equal over each orbit of K, so one site stands for each orbit."""

    def __init__(self, family: FamilyArrays, constraints: Constraints) -> None:
        self.family, self.constraints = family, constraints
        self.basis = family.solved()
        compensated = constraints.net_kinds == {"antiferromagnet"}
        if constraints.zero_total or compensated:
            summed = family.cell.orbit_means if compensated else constraints.lengths[None, family.cell.local]
            vectors, sizes, _ = np.linalg.svd((summed @ self.basis).reshape(len(self.basis), -1))
            self.basis = np.tensordot(vectors[:, int((sizes > 1e-8).sum()) :].T, self.basis, 1)
        leaders = np.flatnonzero(
            family.group.permutations[family.subgroup.members].min(0) == np.arange(len(family.cell))
        )
        blocks = self.basis[:, leaders].transpose(1, 0, 2)
        sizes, axes = np.linalg.eigh(blocks.transpose(0, 2, 1) @ blocks)
        ranks = (sizes > 1e-10).sum(1)
        self.has_empty_sites = not ranks.all()
        self.sites, self.ranks = leaders[ranks > 0], ranks[ranks > 0]
        self.blocks = blocks[ranks > 0]  # (orbits, d, 3)
        self.axes = (axes * (sizes > 1e-10)[:, None])[ranks > 0]  # (orbits, 3, 3), the allowed directions as columns

    @cached_property
    def _random(self) -> np.random.Generator:
        return np.random.default_rng([self.constraints.seed, len(self.basis), len(self.family.subgroup.members)])

    @property
    def free_signs(self) -> int:
        """How many signs `batches` chooses freely, counting a zero total moment as one fewer."""
        lines = self.constraints.equal_moments is not False and len(self.basis) and self.ranks.max() == 1
        return len(self.basis) if lines and len(self.sites) <= len(self.basis) + 1 else 0

    def batches(self, directions: np.ndarray, local_axes: np.ndarray | None, samples: int) -> Iterator[Members]:
        """Members with the wanted lengths; failing that, and if allowed, with free lengths.

        A continuum is sampled at up to `samples` points, with moments along `directions` (m, 3) or along the
        `local_axes` (N, 3, 3) of their sites where symmetry allows, and at a few random ones.
        """
        wanted = self.constraints.equal_moments
        if not len(self.basis) or (wanted and self.has_empty_sites):
            return
        found = False
        if wanted is not False and self.ranks.max() == 1:
            for coefficients in sign_solutions((self.blocks @ self.axes[:, :, 2:])[:, :, 0].T):
                patterns = self._exact(coefficients, 1e-8)
                found = found or bool(len(patterns))
                yield Members(patterns, isolated=not self.has_empty_sites)
                if found and self.has_empty_sites:
                    return
        elif wanted is not False:
            members = self._solved_members(self._aligned_moments(directions, local_axes, samples))
            if found := bool(len(members.patterns)):
                yield members
        if not found and not wanted:
            yield Members(self._free_members()[: 1 if wanted is False else None], isolated=False)

    def _solved_members(self, aligned: np.ndarray) -> Members:
        """Random starts serve only where aligned ones give nothing, or could miss one of a finite set."""
        solutions = equalised(self.blocks, self._coefficients(aligned))
        patterns = self._exact(solutions, _NEAR_SYMMETRY)
        if not len(patterns) or not self._decoupled:
            count = _RANDOM_STARTS if self._decoupled else _SOLVER_STARTS
            solutions = np.vstack([solutions, equalised(self.blocks, self._coefficients(self._random_moments(count)))])
        isolated = bool(len(solutions)) and freedom(self.blocks, solutions[-1], self.family.subgroup.irreps) <= 0
        if not len(patterns) or (isolated and not self._decoupled):
            patterns = self._exact(solutions, _NEAR_SYMMETRY)
        return Members(patterns, isolated and not self.has_empty_sites)

    @cached_property
    def _projectors(self) -> np.ndarray:
        return self.axes @ self.axes.transpose(0, 2, 1)

    def _random_moments(self, count: int) -> np.ndarray:
        """Unit moments (count, orbits, 3) for the leading sites."""
        moments = (self._random.normal(size=(count, len(self.sites), 1, 3)) @ self._projectors)[:, :, 0]
        return moments / np.linalg.norm(moments, axis=2, keepdims=True)

    def _aligned_moments(self, directions: np.ndarray, local_axes: np.ndarray | None, samples: int) -> np.ndarray:
        """Unit moments (s, orbits, 3) for the leading sites: every choice of allowed trial directions, or a sample."""
        lines = np.tile(directions, (len(self.sites), 1, 1))
        if local_axes is not None:
            lines = np.hstack([lines, local_axes[self.sites]])
        lines = lines @ self._projectors
        norms = np.linalg.norm(lines, axis=2)
        rows, order = np.arange(len(lines))[:, None], np.argsort(-norms.round(6), axis=1, kind="stable")
        lines = (lines / (norms[:, :, None] + 1e-300))[rows, order]
        repeated = np.tril(np.abs(lines @ lines.transpose(0, 2, 1)) > 0.995, -1).any(2) | (norms[rows, order] < 1e-6)
        lines = lines[rows, np.argsort(repeated, axis=1, kind="stable")]
        counts = (~repeated).sum(1)
        sizes = np.concatenate([counts[:1], 2 * counts[1:]])  # the first sign is time reversal
        if np.prod(sizes, dtype=float) <= samples:
            picks = np.array(list(product(*map(range, sizes))))
        else:
            picks = self._random.integers(sizes, size=(samples, len(sizes)))
        return lines[rows.T, picks % counts] * np.where(picks < counts, 1, -1)[:, :, None]

    @property
    def _decoupled(self) -> bool:
        """Whether each orbit has coefficients of its own, as when neither Q nor the total moment ties them."""
        return bool(self.ranks.sum() == len(self.basis))

    def _coefficients(self, moments: np.ndarray) -> np.ndarray:
        """Those (s, d) of the members nearest to moments (s, orbits, 3) on the leading sites."""
        rows = self.blocks.transpose(1, 0, 2).reshape(len(self.basis), -1)
        return np.linalg.solve(rows @ rows.T, rows @ moments.reshape(len(moments), -1).T).T

    def _free_members(self) -> np.ndarray:
        """A few generic members, scaled as a whole so that the longest moment has its wanted length."""
        for _ in range(8):
            moments = self._random_moments(_RANDOM_STARTS)
            if self.constraints.kinds == ("ferromagnet",):  # lean them all one way
                moments = 0.3 * moments + self._random.normal(size=3) @ self._projectors
            coefficients = self._coefficients(moments * self._random.uniform(0.4, 1, (*moments.shape[:2], 1)))
            coefficients /= np.linalg.norm(np.tensordot(coefficients, self.blocks, (1, 1)), axis=2).max(1)[:, None]
            for gap in (0.05, 1e-5):
                if len(patterns := self._exact(coefficients, gap)):
                    return patterns
            if (
                len(self.basis) < self.family.dimension
            ):  # a zero total can leave only members of more symmetric families
                break
        return patterns

    def _exact(self, coefficients: np.ndarray, gap: float) -> np.ndarray:
        """The patterns (b, N, 3) that no operation outside K brings within `gap` of themselves; one of each class."""
        family = self.family
        patterns = (coefficients @ self.basis.reshape(len(self.basis), -1)).reshape(
            len(coefficients), *self.basis.shape[1:]
        )
        if not len(patterns):
            return patterns
        prints = family.group.fingerprints(normalised(patterns))
        keep = (np.abs(prints - prints[:, :1]) < gap).sum(1) == len(family.subgroup.members)
        free = family.group.parent_group.free
        if (rank := family.subgroup.rank - 3 + len(free)) and (rank > 1 or len(free) < 3):
            sizes = np.linalg.svd(patterns @ free.T, compute_uv=False)
            keep &= sizes[:, rank - 1] > max(gap, 1e-6) * np.linalg.norm(patterns, axis=(1, 2))
        if len(free) < 3 and self.constraints.orders != ALL_ORDERS:
            sizes = np.linalg.svd(normalised(patterns), compute_uv=False)
            keep &= np.isin((sizes > 1e-7).sum(1), self.constraints.orders)
        if family.group.parent_group.named:
            keep &= family.fill_the_cell(patterns)
        patterns = patterns[keep][first_of_each_class(prints[keep])]
        if len(wanted := self.constraints.net_kinds) < 3 and len(patterns):
            patterns = patterns[[kind in wanted for kind in net_kinds(family.cell, patterns, 1e-6)]]
        return patterns


def first_of_each_class(prints: np.ndarray) -> np.ndarray:
    """The places of the first of each set of equivalent patterns, from their fingerprints (b, order)."""
    if len(prints) <= 1:
        return np.arange(len(prints))
    return np.sort(np.unique(prints.real.max(1).round(9), return_index=True)[1])
