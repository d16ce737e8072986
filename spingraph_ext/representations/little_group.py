"""The small irreps at any wave vector q, with their labels, and the action of the little group on Fourier amplitudes.

The moment in the cell at T is S exp(-2πi q·T). A translation t therefore multiplies the amplitude S by exp(+2πi q·t),
which is the table's convention with k = q.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from spingraph_ext.lattice.integer import is_integer
from spingraph_ext.representations.setting import Setting
from spingraph_ext.representations.table import StandardGroup, Star

_SAME_Q = 1e-7  # in reciprocal cell units
_NEARBY = np.indices((5, 5, 5)).reshape(3, -1).T - 2  # enough reciprocal vectors to reach every tabulated arm


@dataclass(frozen=True, eq=False)
class LittleGroup:
    """The g operations of the parent that keep q, and their m small irreps."""

    setting: Setting
    q: np.ndarray  # (3,) in the basis reciprocal to the parent lattice
    operations: np.ndarray  # (g,) places among the parent's
    star: Star
    parameters: tuple[float, ...]  # the place on a line or plane, the same for each arm and for -q
    characters: np.ndarray  # (m, g) complex, in the order of `star.labels`

    @cached_property
    def is_real(self) -> bool:
        """Whether -q is q, so that amplitudes are real."""
        return bool(is_integer(2 * self.q, _SAME_Q).all())

    @cached_property
    def projectors(self) -> np.ndarray:
        """The weights (m, g) of the operations in the projector on each irrep, P = (d/g) Σ χ(h)* h."""
        return self.characters[:, :1] * self.characters.conj() / len(self.operations)

    @cached_property
    def real_irreps(self) -> dict[str, list[int]]:
        """For the label of each real irrep, the one or two small irreps that make it up."""
        labels = self.star.real_labels
        return {label: [place for place, own in enumerate(labels) if own == label] for label in labels}

    def images(self, sites: np.ndarray, amplitudes: np.ndarray, axial: bool) -> np.ndarray:
        """What each operation makes (g, ..., n, c) of amplitudes (..., n, c) on whole orbits `sites` (n,).

        With `axial` the c = 3 components turn as a moment does. Without it they are only carried from site to site.
        An operation takes site i of the cell at T to site j of the cell at R T + s, so S'(j) = exp(2πi q·s) R S(i).
        """
        parent = self.setting.parent
        images = np.empty((len(self.operations), *amplitudes.shape), dtype=complex)
        targets = np.searchsorted(sites, parent.images[self.operations][:, sites])
        phases = np.exp(2j * np.pi * parent.shifts[self.operations][:, sites] @ self.q)
        for image, operation, target, phase in zip(images, self.operations, targets, phases, strict=True):
            image[..., target, :] = phase[:, None] * (amplitudes @ parent.axial[operation].T if axial else amplitudes)
        return images


def full_label(label: str, axial: bool) -> str:
    """A magnetic irrep is odd under time reversal, which the prefix m marks. An irrep of the sites alone has none."""
    return "m" + label if axial else label


@lru_cache(maxsize=4096)
def little_group(setting: Setting, q: tuple[float, ...]) -> LittleGroup:
    """For q in the basis reciprocal to the parent lattice. It need not be commensurate."""
    wave, group = np.array(q), setting.group
    operations = np.flatnonzero(is_integer(wave @ setting.parent.rotations - wave, _SAME_Q).all(1))
    star, parameters, place, is_opposite = _tabulated_arm(group, setting.matrix @ wave, len(operations))

    # The operation h = (S|s) takes the tabulated arm k to ±q. So χ at ±q of an operation g is χ at k of h⁻¹ g h.
    rotations, translations = (part[operations] for part in setting.operations)
    turn, shift = group.rotations[place], group.translations[place]
    back = np.linalg.inv(turn)
    columns = np.searchsorted(star.little, group.places(back @ rotations @ turn))
    moved = (rotations @ shift + translations - shift) @ back.T
    k = star.k + parameters @ star.directions
    characters = star.factors[:, columns] * np.exp(2j * np.pi * moved @ k)
    characters = characters.conj() if is_opposite else characters
    return LittleGroup(setting, wave, operations, star, tuple(parameters.round(6).tolist()), characters)


def _tabulated_arm(group: StandardGroup, q: np.ndarray, order: int) -> tuple[Star, np.ndarray, int, bool]:
    """The star that holds q or -q, its parameters, the operation that takes its first arm there, and whether to -q.

    Many values of a line's parameter give the same star. The standard label is that at the smallest, positive first.
    """
    arms = np.concatenate([q @ group.rotations, -q @ group.rotations])
    steps = _NEARBY - np.rint(arms)[:, None]
    owners, columns = np.nonzero(is_integer(steps @ group.primitive.T).all(2))  # those of the reciprocal lattice
    equivalents = arms[owners] + steps[owners, columns]
    for star in group.stars:
        if len(star.little) != order:
            continue
        parameters = (equivalents - star.k) @ np.linalg.pinv(star.directions)
        gaps = star.k + parameters @ star.directions - equivalents
        if len(rows := np.flatnonzero(np.abs(gaps).max(1) < 10 * _SAME_Q)):
            values = parameters[rows].round(7)
            best = rows[np.lexsort((*-values.T[::-1], (values**2).sum(1).round(7)))[0]]  # a tie goes to +q
            is_opposite, place = divmod(int(owners[best]), len(group.rotations))
            return star, parameters[best], place, bool(is_opposite)
    raise RuntimeError(f"q={q.tolist()} lies on no star of {group.symbol}. Please report this as a bug.")
