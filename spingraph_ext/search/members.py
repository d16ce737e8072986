"""Step 6: members of a family under the physical constraints, which act on its coefficients and never on one site."""

from collections.abc import Iterator
from functools import cached_property
from itertools import product

import numpy as np

from spingraph_ext.lattice.tolerances import (
    NEGLIGIBLE,
    NEGLIGIBLE_DIGITS,
    SAME_FINGERPRINT,
    TINY,
    ZERO_RESIDUAL,
)
from spingraph_ext.search.constraints import Constraints
from spingraph_ext.search.exact import Members, batch_size, exact_members
from spingraph_ext.search.family import FamilyArrays
from spingraph_ext.search.lengths import equalised, freedom, sharpened
from spingraph_ext.search.signs import sign_solutions

_RANDOM_STARTS = 4  # where each orbit turns by itself, so that every start is a solution
_SOLVER_STARTS = 24  # where orbits are tied together
_FREE_ROUNDS = 8  # of random members with free lengths, before a family is given up
_NEAR_SYMMETRY = 2e-3  # a solver's result that is this close to a more symmetric pattern counts as that pattern
_CLEAR_GAPS = (0.05, 1e-5)  # a random member should be plainly less symmetric than others, and failing that, measurably
_NO_MOMENT = 1e-10  # the squared size of the moments that a site can have along an axis that is forbidden to it
_SAME_LINE = 0.995  # the cosine, 6°, from which two trial directions of a site count as one
SHORTEST_FREE = 0.4  # of the wanted length, for the random lengths of a generic member
SPREAD = 0.3  # of moments about their common direction, in a generic ferromagnet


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
        if not len(self.basis) or (wanted and self.has_empty_sites) or self._always_more_symmetric():
            return
        found = False
        if wanted is not False and self.ranks.max() == 1:
            lines = self.axes[:, :, 2]  # the allowed axis is the last
            lines = lines * np.where(lines @ lines[0] < -NEGLIGIBLE, -1, 1)[:, None]  # so the first signs are parallel
            along_lines = (self.blocks @ lines[:, :, None])[:, :, 0].T  # (d, orbits)
            for coefficients in sign_solutions(along_lines, batch_size(self.family)):
                patterns = self._exact(coefficients, SAME_FINGERPRINT)
                found = found or bool(len(patterns))
                yield Members(patterns, isolated=not self.has_empty_sites)
                if found and self.has_empty_sites:
                    return
                if self.constraints.kinds == ("ferromagnet",):
                    break
        elif wanted is not False:
            members = self._solved_members(
                self._aligned_moments(directions, local_axes, min(samples, batch_size(self.family)))
            )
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
        if len(patterns) and not self._decoupled:
            sharper = sharpened(self.blocks, self._coefficients(patterns[:, self.sites]))
            patterns = patterns if sharper is None else self._exact(sharper, _NEAR_SYMMETRY)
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
                moments = SPREAD * moments + self._random.normal(size=3) @ self._projectors
            lengths = self._random.uniform(SHORTEST_FREE, 1, (*moments.shape[:2], 1))
            coefficients = self._coefficients(moments * lengths)
            coefficients /= np.linalg.norm(np.tensordot(coefficients, self.blocks, (1, 1)), axis=2).max(1)[:, None]
            for gap in _CLEAR_GAPS:
                if len(patterns := self._exact(coefficients, gap)):
                    return patterns
            if len(self.basis) < self.family.dimension:
                break  # a zero total can leave only members of more symmetric families
        return patterns

    def _exact(self, coefficients: np.ndarray, gap: float) -> np.ndarray:
        return exact_members(self.family, self.constraints, np.tensordot(coefficients, self.basis, 1), gap)

    def _always_more_symmetric(self) -> bool:
        """Whether cancelling the net moments has left only members of other families, however many."""
        if len(self.basis) == self.family.dimension:
            return False
        generic = np.tensordot(np.cos(np.arange(len(self.basis)) ** 2.0), self.basis, 1)
        return self.family.group.stabilisers(generic[None]).sum() > len(self.family.subgroup.members)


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
