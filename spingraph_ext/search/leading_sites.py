"""Step 6: the members of a family in terms of one leading site for each orbit of K, which fixes the others."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from spingraph_ext.lattice.tolerances import ZERO_RESIDUAL
from spingraph_ext.search.constraints import Constraints
from spingraph_ext.search.family import FamilyArrays
from spingraph_ext.search.sampling import PROJECTOR_NOISE, signed_lines

_NO_MOMENT = 1e-10  # the squared size of the moments that a site can have along an axis that is forbidden to it


class LeadingSites(ABC):
    """The first site of each orbit that can have a moment."""

    sites: np.ndarray  # (orbits,)
    projectors: np.ndarray  # (orbits, 3, 3) onto the directions that each allows
    ranks: list[int]  # of the projectors: 1 where a moment is confined to a line
    has_empty_sites: bool
    dimension: int  # of the space of members

    @abstractmethod
    def members(self, moments: np.ndarray) -> np.ndarray:
        """The members (s, N, 3) nearest to allowed moments (s, orbits, 3) on the leading sites."""

    @abstractmethod
    def _last_axes(self) -> np.ndarray:
        """One allowed unit vector (orbits, 3) for each."""

    @cached_property
    def lines(self) -> np.ndarray:
        """The unit vectors (orbits, 3) along which the moments lie if all ranks are 1, none opposed to the first."""
        lines = self._last_axes()
        return signed_lines(lines, lines[0])


class FreeSites(LeadingSites):
    """The patterns that K keeps, with no other condition: each orbit has parameters of its own, and needs no basis.

    If the element with spin matrix O takes site i to the leading site, S_i = Oᵀ S_leading. The leading site's own
    moment is confined by the mean spin matrix of the elements that fix it.
    """

    def __init__(self, family: FamilyArrays) -> None:
        subgroup = family.subgroup
        images = family.group.permutations[subgroup.members]
        self._firsts, self._spins = images.min(0), subgroup.spins[images.argmin(0)]
        leaders = (self._firsts == images[subgroup.members.argmin()]).nonzero()[0]  # element 0 is the identity
        fixing = (images[:, leaders] == leaders).T
        sums = (fixing @ subgroup.spins.reshape(-1, 9)).reshape(-1, 3) @ subgroup.allowed_axes
        projectors = sums.reshape(-1, 9) / fixing.sum(1, keepdims=True)
        projectors[np.abs(projectors) < PROJECTOR_NOISE] = 0
        ranks = (projectors[:, ::4].sum(1) + 0.5).astype(int)  # the trace
        has_moment = ranks.nonzero()[0]
        self.sites, self.projectors = leaders[has_moment], projectors[has_moment].reshape(-1, 3, 3)
        self.ranks, self.has_empty_sites = ranks[has_moment].tolist(), len(has_moment) < len(leaders)
        self.dimension = sum(self.ranks)

    def members(self, moments: np.ndarray) -> np.ndarray:
        by_site = np.zeros((len(self._firsts), len(moments), 3))
        by_site[self.sites] = moments.transpose(1, 0, 2)
        return (by_site[self._firsts] @ self._spins).transpose(1, 0, 2).copy()

    def _last_axes(self) -> np.ndarray:
        return np.linalg.eigh(self.projectors)[1][:, :, 2]


class TiedSites(LeadingSites):
    """The patterns c @ basis, for a basis (d, N, 3) in which Q or a net moment may tie the orbits together."""

    def __init__(self, leaders: np.ndarray, basis: np.ndarray) -> None:
        self.basis, self.dimension = basis, len(basis)
        # The moment of a leading site is c @ B for its block B (d, 3), so it can point anywhere in the range of BᵀB.
        blocks = basis[:, leaders].transpose(1, 0, 2)
        squared_sizes, axes = np.linalg.eigh(blocks.transpose(0, 2, 1) @ blocks)
        is_allowed = squared_sizes > _NO_MOMENT
        has_moment = is_allowed.any(1)
        self.sites, self.has_empty_sites = leaders[has_moment], not has_moment.all()
        self.ranks = is_allowed.sum(1)[has_moment].tolist()
        self.blocks = blocks[has_moment]  # (orbits, d, 3)
        self._axes = (axes * is_allowed[:, None])[has_moment]  # (orbits, 3, 3), the allowed directions as columns
        self.projectors = self._axes @ self._axes.transpose(0, 2, 1)

    @cached_property
    def _least_squares(self) -> np.ndarray:
        rows = self.blocks.transpose(1, 0, 2).reshape(self.dimension, -1)
        return np.linalg.solve(rows @ rows.T, rows).T

    def coefficients(self, moments: np.ndarray) -> np.ndarray:
        """Those (s, d) of the members nearest to moments (s, orbits, 3) on the leading sites."""
        return moments.reshape(len(moments), -1) @ self._least_squares

    def patterns(self, coefficients: np.ndarray) -> np.ndarray:
        """The members (s, N, 3) with coefficients (s, d)."""
        return (coefficients @ self.basis.reshape(self.dimension, -1)).reshape(-1, *self.basis.shape[1:])

    def members(self, moments: np.ndarray) -> np.ndarray:
        return self.patterns(self.coefficients(moments))

    def _last_axes(self) -> np.ndarray:
        return self._axes[:, :, 2]


def leading_sites(family: FamilyArrays, constraints: Constraints) -> LeadingSites:
    """For the members whose total moment, or that of each orbit of the crystal, is zero if it has to be."""
    free, compensated = FreeSites(family), constraints.net_kinds == {"antiferromagnet"}
    must_cancel = (compensated or constraints.zero_total) and not family.is_compensated
    if not must_cancel and free.dimension == family.dimension:
        return free
    basis = family.solved()
    if must_cancel:
        # Net moments are linear in the coefficients, so the allowed ones are the left null space of this matrix.
        weights = family.cell.orbit_means if compensated else constraints.lengths[None, family.cell.local]
        vectors, sizes, _ = np.linalg.svd((weights @ basis).reshape(len(basis), -1))
        basis = np.tensordot(vectors[:, int((sizes > ZERO_RESIDUAL).sum()) :].T, basis, 1)
    tied = TiedSites(free.sites, basis)
    tied.has_empty_sites |= free.has_empty_sites
    return tied
