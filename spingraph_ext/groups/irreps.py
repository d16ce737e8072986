"""The real irreducible representations, up to three dimensions, inside a permutation action."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate

import numpy as np

from spingraph_ext.groups.fixed_random import normal_numbers

SMALL_ORDER = 96  # up to this order the irreps of a group come from its table, and are remembered
_DEGENERATE = 1e-11  # eigenvalues this close, relative to the largest, belong to one irreducible space
_ABSENT = 1e-6  # an eigenvalue this small, relative to the largest, belongs to a space that the random vectors miss
_CHARACTER_SCALE = 1e6  # characters are compared to six decimals
_OFF_THE_HALF = 0.123  # added before rounding them, so that no simple number lies where the rounding changes


@dataclass(frozen=True, eq=False)
class Irreps:
    """Inequivalent real orthogonal irreps of a group of order h, the smallest first."""

    matrices: list[np.ndarray]  # each (h, d, d)
    characters: np.ndarray  # (count, h)

    @cached_property
    def dimensions(self) -> list[int]:
        return [matrices.shape[1] for matrices in self.matrices]

    @cached_property
    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """The first columns of all the irreps side by side (h, Σd), and where each irrep's start."""
        if max(self.dimensions, default=1) == 1:
            return self.characters.T, np.arange(len(self.matrices))
        return np.hstack([m[:, :, 0] for m in self.matrices]), np.array([0, *accumulate(self.dimensions[:-1])])


def group_irreps(table: np.ndarray) -> Irreps:
    """All of them for the group with this Cayley table. Small groups recur, so they are remembered."""
    if len(table) > SMALL_ORDER:
        return action_irreps(table)
    return _remembered(table.astype(np.int8).tobytes(), len(table))


@lru_cache(maxsize=4096)
def _remembered(table: bytes, order: int) -> Irreps:
    if not any(table[:: order + 1]):  # the diagonal: every square is the identity
        return _sign_irreps(table, order)
    return action_irreps(np.frombuffer(table, dtype=np.int8).reshape(order, order).astype(int))


def _sign_irreps(table: bytes, order: int) -> Irreps:
    """Those of a group in which every element is its own inverse: each generator has a sign of its own choice."""
    elements, rows = [0], [[1.0]]
    for generator in range(order):
        if generator not in elements:
            elements += [table[generator * order + element] for element in elements]
            rows = [row + [sign * value for value in row] for row in rows for sign in (1, -1)]
    places = sorted(range(order), key=elements.__getitem__)
    characters = np.array(sorted(([row[place] for place in places] for row in rows), reverse=True))
    return Irreps(list(characters[:, :, None, None]), characters)


def action_irreps(permutations: np.ndarray, within: np.ndarray | None = None) -> Irreps:
    """Those in the action (h, n) of a group whose first element is the identity, or `within` a part of it.

    A random symmetric matrix, averaged over the group, commutes with it; so its eigenspaces are irreducible.
    The part is given by orthonormal columns (n, m) that span an invariant space.
    """
    order, size = permutations.shape
    orbits = normal_numbers(0, 4 * size).reshape(4, size).take(permutations, axis=1).reshape(-1, size)
    if within is not None:
        orbits = orbits @ within
    values, vectors = np.linalg.eigh(orbits.T @ orbits)
    if within is not None:
        vectors = within @ vectors
    edges = [0, *((values[1:] - values[:-1] > _DEGENERATE * values[-1]).nonzero()[0] + 1).tolist(), len(values)]
    found: dict[tuple[int, ...], np.ndarray] = {}
    for start, stop in zip(edges, edges[1:], strict=False):
        if stop - start <= 3 and values[start] > _ABSENT * values[-1]:
            space = vectors[:, start:stop]
            matrices = space.take(permutations, axis=0).transpose(0, 2, 1) @ space
            characters = matrices.trace(0, 1, 2)
            key = tuple(np.rint(_OFF_THE_HALF - _CHARACTER_SCALE * characters).astype(int).tolist())
            if key not in found:
                found[key] = _aligned(matrices)
    # By dimension, which is the first character; then by falling characters, so the trivial irrep leads.
    ordered = [found[key] for key in sorted(found, key=lambda key: (-key[0], key))]
    return Irreps(ordered, np.array([m.trace(0, 1, 2) for m in ordered]).reshape(-1, order))


def _aligned(matrices: np.ndarray) -> np.ndarray:
    """The irrep in a frame along its symmetry axes, so that bases come out with simple numbers."""
    if matrices.shape[1] == 1:
        return np.sign(matrices)
    signs = np.sign(np.linalg.det(matrices))
    if matrices.shape[1] == 2:
        if signs.min() > 0:
            return matrices
        symmetric = -matrices[signs.argmin()]
    else:
        # A cubic group. Its twofold axes are along the cube's, except that with fourfold axes only their squares are.
        proper = matrices * signs[:, None, None]
        traces = np.rint(np.einsum("hii->h", proper))
        fourfold = proper[traces == 1]
        twofold = fourfold @ fourfold if len(fourfold) else proper[traces == -1]
        symmetric = np.tensordot(normal_numbers(0, len(twofold)), twofold, 1)
    frame = np.linalg.eigh(symmetric)[1]
    return frame.T @ matrices @ frame
