"""Step 6: members of a family under the physical constraints, which act on its coefficients and never on one site."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from spingraph_ext.groups.compatible import matches_identity, normalised
from spingraph_ext.labels.kind import net_kinds
from spingraph_ext.lattice.tolerances import (
    NEGLIGIBLE,
    NEGLIGIBLE_DIGITS,
    ROUNDING_DIGITS,
    SAME_FINGERPRINT,
    TINY,
    ZERO_RESIDUAL,
)
from spingraph_ext.search.constraints import Constraints
from spingraph_ext.search.family import FamilyArrays
from spingraph_ext.search.lengths import equalised, freedom
from spingraph_ext.search.signs import sign_solutions
from spingraph_ext.vocabulary import ALL_ORDERS

_RANDOM_STARTS = 4  # where each orbit turns by itself, so that every start is a solution
_SOLVER_STARTS = 24  # where orbits are tied together
_FREE_ROUNDS = 8  # of random members with free lengths, before a family is given up
_NEAR_SYMMETRY = 2e-3  # a solver's result that is this close to a more symmetric pattern counts as that pattern
_CLEAR_GAPS = (0.05, 1e-5)  # a random member should be plainly less symmetric than others, and failing that, measurably
_NO_MOMENT = 1e-10  # the squared size of the moments that a site can have along an axis that is forbidden to it
_SAME_LINE = 0.995  # the cosine, 6°, from which two trial directions of a site count as one
_UNUSED_AXIS = 1e-7  # a singular value of a pattern with unit norm, along a spin axis that it does not use
_SHORTEST_FREE = 0.4  # of the wanted length, for the random lengths of a generic member
_SPREAD = 0.3  # of moments about their common direction, in a generic ferromagnet


@dataclass(frozen=True, eq=False)
class Members:
    """Inequivalent patterns with exactly the family's symmetry."""

    patterns: np.ndarray  # (b, N, 3), in units of the wanted lengths
    isolated: bool  # each is wanted; otherwise they sample a continuum, for which one stands


class MemberSearch:
    """The members of one family. Lengths are equal over each orbit of K, so one site stands for each orbit."""

    def __init__(self, family: FamilyArrays, constraints: Constraints) -> None:
        self.family, self.constraints = family, constraints
        self.basis = _with_net_moments_cancelled(family, constraints)  # (d, N, 3)
        first_of_orbit = family.group.permutations[family.subgroup.members].min(0)
        leaders = np.flatnonzero(first_of_orbit == np.arange(len(family.cell)))
        # The moment of a leading site is c @ B for its block B (d, 3), so it can point anywhere in the range of BᵀB.
        blocks = self.basis[:, leaders].transpose(1, 0, 2)
        squared_sizes, axes = np.linalg.eigh(blocks.transpose(0, 2, 1) @ blocks)
        is_allowed = squared_sizes > _NO_MOMENT
        has_moment = is_allowed.any(1)
        self.has_empty_sites = not has_moment.all()
        self.sites = leaders[has_moment]
        self.ranks = is_allowed.sum(1)[has_moment]  # of the blocks: 1 where a moment is confined to a line
        self.blocks = blocks[has_moment]  # (orbits, d, 3)
        self.axes = (axes * is_allowed[:, None])[has_moment]  # (orbits, 3, 3), the allowed directions as columns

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
            along_lines = (self.blocks @ self.axes[:, :, 2:])[:, :, 0].T  # (d, orbits); the allowed axis is the last
            for coefficients in sign_solutions(along_lines):
                patterns = self._exact(coefficients, SAME_FINGERPRINT)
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
        """Onto the directions (orbits, 3, 3) that each leading site allows."""
        return self.axes @ self.axes.transpose(0, 2, 1)

    def _random_moments(self, count: int) -> np.ndarray:
        """Unit moments (count, orbits, 3) for the leading sites."""
        moments = (self._random.normal(size=(count, len(self.sites), 1, 3)) @ self._projectors)[:, :, 0]
        return moments / np.linalg.norm(moments, axis=2, keepdims=True)

    def _aligned_moments(self, directions: np.ndarray, local_axes: np.ndarray | None, samples: int) -> np.ndarray:
        """Unit moments (s, orbits, 3) for the leading sites: every choice of allowed trial directions, or a sample.

        A site with n lines has 2n choices: choice k is line k, and choice n + k its opposite. Reversing all the
        moments gives the same structure, so the first site keeps its sign.
        """
        lines, line_counts = self._trial_lines(directions, local_axes)
        choice_counts = np.concatenate([line_counts[:1], 2 * line_counts[1:]])
        if np.prod(choice_counts, dtype=float) <= samples:
            choices = np.array(list(product(*map(range, choice_counts))))
        else:
            choices = self._random.integers(choice_counts, size=(samples, len(choice_counts)))
        signs = np.where(choices < line_counts, 1, -1)
        return lines[np.arange(len(lines)), choices % line_counts] * signs[:, :, None]

    def _trial_lines(self, directions: np.ndarray, local_axes: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Unit vectors (orbits, m, 3) that each leading site allows, and how many (orbits,) of the first are distinct.

        Each trial direction is projected onto what the site allows. Those that lose least come first, so an axis that
        is allowed as it is outlasts the projections that fall near it.
        """
        trials = np.tile(directions, (len(self.sites), 1, 1))
        if local_axes is not None:
            trials = np.hstack([trials, local_axes[self.sites]])
        projected = trials @ self._projectors
        norms = np.linalg.norm(projected, axis=2)
        each_site = np.arange(len(trials))[:, None]
        longest_first = np.argsort(-norms.round(NEGLIGIBLE_DIGITS), axis=1, kind="stable")
        lines = (projected / (norms[:, :, None] + TINY))[each_site, longest_first]
        near_earlier_line = np.tril(np.abs(lines @ lines.transpose(0, 2, 1)) > _SAME_LINE, -1).any(2)
        is_useless = near_earlier_line | (norms[each_site, longest_first] < NEGLIGIBLE)
        return lines[each_site, np.argsort(is_useless, axis=1, kind="stable")], (~is_useless).sum(1)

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
        for _ in range(_FREE_ROUNDS):
            moments = self._random_moments(_RANDOM_STARTS)
            if self.constraints.kinds == ("ferromagnet",):  # lean them all one way
                moments = _SPREAD * moments + self._random.normal(size=3) @ self._projectors
            lengths = self._random.uniform(_SHORTEST_FREE, 1, (*moments.shape[:2], 1))
            coefficients = self._coefficients(moments * lengths)
            coefficients /= np.linalg.norm(np.tensordot(coefficients, self.blocks, (1, 1)), axis=2).max(1)[:, None]
            for gap in _CLEAR_GAPS:
                if len(patterns := self._exact(coefficients, gap)):
                    return patterns
            if len(self.basis) < self.family.dimension:
                break  # a zero total can leave only members of more symmetric families
        return patterns

    def _exact(self, coefficients: np.ndarray, gap: float) -> np.ndarray:
        """The patterns (b, N, 3) that no operation outside K brings within `gap` of themselves; one of each class."""
        family = self.family
        patterns = (coefficients @ self.basis.reshape(len(self.basis), -1)).reshape(
            len(coefficients), *self.basis.shape[1:]
        )
        if not len(patterns):
            return patterns
        fingerprints = family.group.fingerprints(normalised(patterns))
        keep = matches_identity(fingerprints, gap).sum(1) == len(family.subgroup.members)
        # A pattern that leaves one of K's free spin axes empty has a larger spin-only group. A collinear one cannot.
        free, used = family.group.free_axes, family.subgroup.free_axes_used
        if used and (used > 1 or len(free) < 3):
            extents = np.linalg.svd(patterns @ free.T, compute_uv=False)
            keep &= extents[:, used - 1] > max(gap, NEGLIGIBLE) * np.linalg.norm(patterns, axis=(1, 2))
        if len(free) < 3 and self.constraints.orders != ALL_ORDERS:  # with locked axes, K does not fix the order
            extents = np.linalg.svd(normalised(patterns), compute_uv=False)
            keep &= np.isin((extents > _UNUSED_AXIS).sum(1), self.constraints.orders)
        if family.group.named:
            keep &= family.fill_the_cell(patterns)
        patterns = patterns[keep][first_of_each_class(fingerprints[keep])]
        if len(wanted := self.constraints.net_kinds) < 3 and len(patterns):
            patterns = patterns[[kind in wanted for kind in net_kinds(family.cell, patterns, NEGLIGIBLE)]]
        return patterns


def _with_net_moments_cancelled(family: FamilyArrays, constraints: Constraints) -> np.ndarray:
    """A basis (d, N, 3) of the members whose total moment, or that of each orbit, is zero if it has to be."""
    basis = family.solved()
    compensated = constraints.net_kinds == {"antiferromagnet"}
    if not (constraints.zero_total or compensated):
        return basis
    # Net moments are linear in the coefficients, so the allowed ones are the left null space of this matrix.
    weights = family.cell.orbit_means if compensated else constraints.lengths[None, family.cell.local]
    net_moments = (weights @ basis).reshape(len(basis), -1)
    vectors, sizes, _ = np.linalg.svd(net_moments)
    null_space = vectors[:, int((sizes > ZERO_RESIDUAL).sum()) :]
    return np.tensordot(null_space.T, basis, 1)


def first_of_each_class(fingerprints: np.ndarray) -> np.ndarray:
    """The places of the first of each set of equivalent patterns, from their fingerprints (b, order)."""
    if len(fingerprints) <= 1:
        return np.arange(len(fingerprints))
    return np.sort(np.unique(fingerprints.real.max(1).round(ROUNDING_DIGITS), return_index=True)[1])
