"""Exact arithmetic on integer lattices. A lattice is a 3×3 integer matrix whose rows are its vectors."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import permutations, product

import numpy as np

from spingraph_ext.lattice.tolerances import NEGLIGIBLE

IDENTITY = np.eye(3, dtype=int)
IDENTITY.flags.writeable = False


def hermite(vectors: Iterable[Sequence[int]] | np.ndarray) -> np.ndarray:
    """The Hermite normal form (3, 3), upper triangular, of the full-rank lattice that the vectors generate."""
    rows = np.array(vectors if isinstance(vectors, np.ndarray) else list(vectors), dtype=int).tolist()
    a = ab = ac = b = bc = c = 0  # the rows (a, ab, ac), (0, b, bc) and (0, 0, c) so far
    for x, y, z in rows:  # Euclid's algorithm on whole rows clears each entry of the new one in turn
        while x:
            step = a // x
            a, ab, ac, x, y, z = x, y, z, a - step * x, ab - step * y, ac - step * z
        while y:
            step = b // y
            b, bc, y, z = y, z, b - step * y, bc - step * z
        c = math.gcd(c, z)
    if a < 0:
        a, ab, ac = -a, -ab, -ac
    if b < 0:
        b, bc = -b, -bc
    step, ab = divmod(ab, b)
    return np.array([a, ab, (ac - step * bc) % c, 0, b, bc % c, 0, 0, c]).reshape(3, 3)


def volume(matrix: np.ndarray) -> int:
    """The number of primitive cells in the lattice's cell."""
    (a, b, c), (d, e, f), (g, h, i) = np.asarray(matrix).tolist()
    return abs(round(a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)))


def adjugate(matrix: np.ndarray) -> np.ndarray:
    """The inverse of an integer matrix (3, 3) times its `volume`, which is again an integer matrix."""
    (a, b, c), (d, e, f), (g, h, i) = matrix.tolist()
    rows = [
        [e * i - f * h, c * h - b * i, b * f - c * e],
        [f * g - d * i, a * i - c * g, c * d - a * f],
        [d * h - e * g, b * g - a * h, a * e - b * d],
    ]
    return np.array(rows) if a * rows[0][0] + b * rows[1][0] + c * rows[2][0] > 0 else -np.array(rows)


def is_integer(values: np.ndarray, tolerance: float = NEGLIGIBLE) -> np.ndarray:
    """Element by element, whether a value is a whole number."""
    return np.abs(values - np.rint(values)) < tolerance


def rounded(values: np.ndarray) -> np.ndarray:
    """The nearest integers."""
    return np.rint(values).astype(int)


def contains(lattice: np.ndarray, vectors: np.ndarray) -> bool:
    """Whether every row of `vectors` belongs to the lattice."""
    return bool(is_integer(vectors @ np.linalg.inv(lattice)).all())


def same_lattices(forms: np.ndarray, inverses: np.ndarray) -> np.ndarray:
    """Whether each of m lattices, given by its inverse, is each of p lattices of the same size: shape (m, p)."""
    return np.asarray(is_integer(forms.reshape(-1, 3) @ inverses).reshape(len(inverses), -1, 9).all(2))


def cell_points(form: np.ndarray) -> np.ndarray:
    """One primitive translation (cells, 3) for each class modulo a lattice in Hermite form; zero comes first."""
    return np.array(list(product(*map(range, form.diagonal().tolist()))))


def cell_index(form: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """For integer vectors (..., 3), the row of `cell_points(form)` that each equals modulo the lattice."""
    (a, ab, ac), (_, b, bc), (_, _, c) = form.tolist()
    if a * b * c == 1:
        return np.zeros(vectors.shape[:-1], dtype=int)
    if a * b == 1:  # only the last component counts, once the first two are cleared
        return vectors @ np.array([-ac, -bc, 1]) % c
    # Subtract whole rows of the triangular form, first to last; each changes only the later components.
    steps, x = np.divmod(vectors[..., 0], a)
    more, y = np.divmod(vectors[..., 1] - steps * ab, b)
    return (x * b + y) * c + (vectors[..., 2] - steps * ac - more * bc) % c


def reducing_matrix(lattice: np.ndarray, periodic: Sequence[bool] = (True, True, True)) -> np.ndarray:
    """The integer matrix of determinant 1 that makes the periodic rows of a Cartesian lattice shortest."""
    change, axes = IDENTITY.copy(), [axis for axis in range(3) if periodic[axis]]
    rows = lattice
    while step := _shortening((rows @ rows.T).tolist(), axes):
        change[step[0]] -= np.array(step[1]) @ change
        rows = change @ lattice
    return change


def _shortening(metric: list[list[float]], axes: list[int]) -> tuple[int, list[int]] | None:
    """A row, and multiples of the others that shorten it. With none left the basis is Minkowski-reduced."""
    for i, j in permutations(axes, 2):
        if abs(ratio := metric[i][j] / metric[j][j]) > 0.5 + NEGLIGIBLE:
            return i, [round(ratio) * (k == j) for k in range(3)]
    for i, j, k in permutations(axes, 3):
        if 2 * (abs(metric[i][j]) + abs(metric[i][k]) + abs(metric[j][k])) <= metric[j][j] + metric[k][k]:
            continue  # no choice of signs gives a gain
        for a, b in ((1, 1), (1, -1), (-1, -1)):
            # |v_i|² - |v_i - a v_j - b v_k|²
            gain = 2 * (a * metric[i][j] + b * metric[i][k] - a * b * metric[j][k]) - metric[j][j] - metric[k][k]
            if gain > NEGLIGIBLE * metric[i][i]:
                return i, [a * (m == j) + b * (m == k) for m in range(3)]
    return None


@lru_cache(maxsize=1024)
def diagonalised(rows: tuple[tuple[int, ...], ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unimodular U (m, m) and V (3, 3) that make U A V diagonal, and its positive entries, which come first."""
    matrix, left, right = np.array(rows), np.eye(len(rows), dtype=int), IDENTITY.copy()
    rank = 0
    while (rest := np.abs(matrix[rank:, rank:])).any():
        # Bring the smallest entry to the corner and reduce its row and column by it, until both are clear.
        row, column = np.argwhere(rest == rest[rest > 0].min())[0] + rank
        sign = np.sign(matrix[row, column])
        for array in (matrix, left):
            array[[rank, row]] = sign * array[[row, rank]]
        for array in (matrix, right):
            array[:, [rank, column]] = array[:, [column, rank]]
        below, after = matrix[rank + 1 :, rank] // matrix[rank, rank], matrix[rank, rank + 1 :] // matrix[rank, rank]
        for array in (matrix, left):
            array[rank + 1 :] -= np.outer(below, array[rank])
        for array in (matrix, right):
            array[:, rank + 1 :] -= np.outer(array[:, rank], after)
        rank += not (matrix[rank + 1 :, rank].any() or matrix[rank, rank + 1 :].any())
    return left, matrix.diagonal()[:rank], right
