"""A pattern of moments as a sum of parts, one for each real irrep of the parent."""

from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from spingraph_ext.errors import LimitError
from spingraph_ext.graph.fourier import to_amplitudes
from spingraph_ext.lattice.cell import MagneticCell
from spingraph_ext.lattice.propagation import Vector, Waves
from spingraph_ext.representations.little_group import full_label, little_group
from spingraph_ext.representations.setting import Setting

MAX_CELLS = 2_000  # primitive cells in a magnetic cell; time and memory grow as its square
_ABSENT = 1e-6  # a part this much smaller than the whole pattern is a rounding error


@dataclass(frozen=True, eq=False)
class Part:
    """All of a pattern that belongs to one irrep, over every arm of its star."""

    label: str
    q: list[Vector]  # the arms that are present, one of each pair ±q, in the setting's conventional cell
    pattern: np.ndarray  # (N, 3)


def parts_of(setting: Setting, cell: MagneticCell, pattern: np.ndarray, axial: bool) -> list[Part]:
    """The parts of a pattern (N, 3), by the length of q and then by label. They are orthogonal, and sum to it.

    With `axial` the irreps are those of moments that turn with the lattice. Without it they are those of the sites
    alone, which is all that counts when there is no spin-orbit coupling.
    """
    if cell.cells > MAX_CELLS:
        raise LimitError(
            f"The magnetic cell holds {cell.cells} primitive cells, and the limit for irreps is {MAX_CELLS}. "
            "Analyse a smaller cell, or raise moment_tolerance if noise hides a shorter period."
        )
    waves, names = _named_waves(setting, cell)
    amplitudes = to_amplitudes(cell, waves, pattern[None])[0].transpose(1, 0, 2)  # (waves, n, 3)
    phases = waves.phases(cell.points).conj().T  # (waves, cells)
    smallest = _ABSENT * np.linalg.norm(pattern) / np.sqrt(cell.cells)

    # Two places on one line share their labels, but are different irreps: the key holds the place too.
    patterns: dict[tuple[str, tuple[float, ...]], np.ndarray] = defaultdict(lambda: np.zeros(pattern.shape))
    arms = defaultdict(list)
    for wave in np.flatnonzero(np.linalg.norm(amplitudes, axis=(1, 2)) > smallest):
        little = little_group(setting, tuple((waves.numerators[wave] / waves.denominator).tolist()))
        projected = np.tensordot(little.projectors, little.images(cell.sites, amplitudes[wave], axial), 1)
        for label, members in little.real_irreps.items():
            if np.linalg.norm(amplitude := projected[members].sum(0)) > smallest:
                moments = (amplitude[:, None] * phases[wave, :, None]).real.reshape(-1, 3)
                patterns[label, little.parameters] += moments if little.is_real else 2 * moments  # -q adds as much
                arms[label, little.parameters].append(names[wave])
    return [Part(full_label(key[0], axial), arms[key], moments) for key, moments in patterns.items()]


@lru_cache(maxsize=64)
def _named_waves(setting: Setting, cell: MagneticCell) -> tuple[Waves, list[Vector]]:
    return Waves.of_lattice(cell.form).pairs(cell.parent.lattice, setting.matrix)
