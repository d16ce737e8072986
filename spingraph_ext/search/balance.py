"""Signs that make many vectors add up to zero, when only a few of the vectors differ."""

from functools import lru_cache

import numpy as np

from spingraph_ext.lattice.tolerances import ROUNDING_DIGITS

_MOST_DIFFERENT = 24  # vectors; with more this is the subset-sum problem, and an exact zero would be an accident
_MOST_NODES = 2000  # of the integer program


def cancelling_signs(vectors: np.ndarray, random: np.random.Generator) -> np.ndarray | None:
    """Random signs (m,) with signs @ vectors = 0 for vectors (m, 3), or None if none are found."""
    # Each vector is turned to one side of a plane that holds no simple direction, so that opposite ones become equal.
    sides = np.where(vectors @ np.sqrt([2.0, 3, 5]) < 0, -1.0, 1.0)
    keys = (vectors * sides[:, None]).round(ROUNDING_DIGITS) + 0.0
    different, classes, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    positives: tuple[int, ...] | None = tuple(counts // 2)
    if (counts % 2 * different.any(1)).any():
        positives = _positive_counts(tuple(map(tuple, different.tolist())), tuple(counts.tolist()))
    if positives is None:
        return None
    for place, count in enumerate(positives):
        sides[random.permutation(np.flatnonzero(classes.ravel() == place))[count:]] *= -1
    return sides


@lru_cache(maxsize=256)
def _positive_counts(vectors: tuple[tuple[float, ...], ...], counts: tuple[int, ...]) -> tuple[int, ...] | None:
    """How many, k, of the n copies of each vector v to take as positive, for Σ (2k - n) v = 0."""
    from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import, and seldom needed

    if len(counts) > _MOST_DIFFERENT:
        return None
    columns = np.transpose(vectors)
    half_total = columns @ counts / 2
    result = milp(
        np.zeros(len(counts)),
        integrality=np.ones(len(counts)),
        bounds=Bounds(0, np.array(counts)),
        constraints=LinearConstraint(columns, half_total, half_total),
        options={"node_limit": _MOST_NODES},
    )
    return None if result.x is None else tuple(np.rint(result.x).astype(int).tolist())
