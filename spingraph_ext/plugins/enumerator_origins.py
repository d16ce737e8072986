"""Sorting up-and-down orderings into the strategies and origins that pymatgen's enumerator names."""

from collections.abc import Sequence

import numpy as np

STRATEGIES = (
    "ferromagnetic",
    "antiferromagnetic",
    "ferrimagnetic_by_motif",
    "ferrimagnetic_by_species",
    "antiferromagnetic_by_motif",
    "nonmagnetic",
)


def automatic_strategies(species: np.ndarray, motifs: np.ndarray) -> list[str]:
    """What `automatic=True` adds, from the species and the Wyckoff symbol of each magnetic site."""
    if len(set(species)) > 1:
        return ["ferrimagnetic_by_species"]
    return ["ferrimagnetic_by_motif", "antiferromagnetic_by_motif"] if len(set(motifs)) > 1 else []


def origin_of(signs: np.ndarray, species: np.ndarray, motifs: np.ndarray, strategies: Sequence[str]) -> str | None:
    """The origin of an ordering, or None for the ferromagnet and for one that no strategy asks for.

    The arrays have one entry for each magnetic site: +1 or -1, the species, and the Wyckoff symbol.
    """
    if abs(signs.sum()) == len(signs):
        return None
    if signs.sum() == 0 and "antiferromagnetic" in strategies:
        return "afm"
    by_motif = "ferrimagnetic_by_motif" in strategies and len(set(motifs)) > 1
    by_species = "ferrimagnetic_by_species" in strategies and len(set(species)) > 1
    if by_motif:
        flipped, compensated = _pattern(signs, motifs)
        if flipped or compensated:
            return f"ferri_by_motif_{'_'.join(flipped)}_flip" if flipped else f"ferri_by_motif_{compensated}"
    if by_species:
        flipped, compensated = _pattern(signs, species)
        if flipped or compensated:
            return f"ferri_by_{'_'.join(flipped)}" if flipped else f"ferri_by_{compensated}_afm"
    return "ferri" if (by_motif or by_species) and signs.sum() else None


def _pattern(signs: np.ndarray, groups: np.ndarray) -> tuple[list[str], str | None]:
    """The groups that oppose the largest, if each is uniform; and the compensated one, if all else is parallel."""
    names = sorted(set(groups), key=lambda name: (-(groups == name).sum(), name))
    means = {name: signs[groups == name].mean() for name in names}
    if all(abs(mean) == 1 for mean in means.values()):
        return [name for name in names if means[name] != means[names[0]]], None
    alone = (name for name in names if means[name] == 0 and abs(signs[groups != name].mean()) == 1)
    return [], next(alone, None)
