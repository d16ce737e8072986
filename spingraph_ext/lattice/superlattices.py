"""The superlattices that a request covers, smallest first, one for each class under a set of rotations."""

import heapq
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from spingraph_ext.errors import SpinGraphError
from spingraph_ext.lattice.integer import IDENTITY, cell_points, hermite, is_integer, rounded, same_lattices, volume
from spingraph_ext.lattice.propagation import Waves


def parse_supercell(supercell: Any, periodic: Sequence[bool]) -> np.ndarray:
    """The integer matrix (3, 3), vectors as rows, for one number, three numbers or a matrix."""
    try:
        matrix = np.array(supercell, dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape == ():
        matrix = np.where(periodic, matrix, 1)
    if matrix.shape == (3,):
        matrix = np.diag(matrix)
    if matrix.shape != (3, 3) or not (np.abs(matrix) < 1e6).all():
        raise SpinGraphError(f"supercell={supercell!r} is not a cell. Give three integers or a 3×3 integer matrix.")
    if not is_integer(matrix).all():
        raise SpinGraphError(
            f"supercell={supercell!r} is fractional. Give whole numbers; for a smaller cell, pass the primitive one."
        )
    if volume(matrix) == 0:
        raise SpinGraphError(f"supercell={supercell!r} is singular: it has no volume. Give three independent vectors.")
    for axis in np.flatnonzero(np.logical_not(periodic)):
        if (matrix[axis] != IDENTITY[axis]).any() or (matrix[:, axis] != IDENTITY[axis]).any():
            raise SpinGraphError(
                f"supercell={supercell!r} changes cell vector {axis}, along which the crystal is not periodic. "
                "Leave that vector alone, or set pbc=True."
            )
    return rounded(matrix)


def forms_of_size(size: int, periodic: Sequence[bool]) -> np.ndarray:
    """Every superlattice (m, 3, 3) of `size` primitive cells, in Hermite form."""
    forms = []
    divisors = [d for d in range(size, 0, -1) if size % d == 0]
    for a, b in product(divisors, repeat=2):
        c, rest = divmod(size, a * b)
        if not rest and all(repeats or n == 1 for repeats, n in zip(periodic, (a, b, c), strict=True)):
            steps = product(
                range(b if periodic[0] else 1), range(c if periodic[0] else 1), range(c if periodic[1] else 1)
            )
            forms += [((a, ab, ac), (0, b, bc), (0, 0, c)) for ab, ac, bc in steps]
    return np.array(forms)


def generated_forms(waves: Waves) -> Iterator[np.ndarray]:
    """For each size in turn, the lattices (m, 3, 3) of the patterns that hold some of the waves and no others."""
    form = waves.lattice
    if waves.pair_count == 1:
        yield form[None]
        return
    points = cell_points(form)
    # A lattice is held as the set of these translations that it contains, which are those with no phase.
    phase_free = (waves.numerators @ points.T) % waves.denominator == 0
    # Adding a wave intersects two such sets, and the fewer translations are left, the larger the cell.
    of_one_wave = {int.from_bytes(np.packbits(row, bitorder="little").tobytes(), "little") for row in phase_free}
    seen = set(of_one_wave)
    queue = sorted((len(points) // bits.bit_count(), bits) for bits in of_one_wave)
    while queue:
        size, forms = queue[0][0], []
        while queue and queue[0][0] == size:
            bits = heapq.heappop(queue)[1]
            forms.append(hermite([*form.tolist(), *(points[i] for i in range(len(points)) if bits >> i & 1)]))
            for smaller in {bits & other for other in of_one_wave} - seen:
                seen.add(smaller)
                heapq.heappush(queue, (len(points) // smaller.bit_count(), smaller))
        yield np.array(sorted(forms, key=plainness))


def plainness(form: np.ndarray) -> tuple[int, list[list[int]]]:
    """A key that puts diagonal Hermite forms first, and among them those that are long along the first axes."""
    return int(np.count_nonzero(form)), (-form).tolist()


def distinct_forms(forms: np.ndarray, rotations: np.ndarray) -> list[np.ndarray]:
    """The first of each class of equal-sized lattices (m, 3, 3) under integer rotations (p, 3, 3)."""
    if len(forms) <= 1:
        return list(forms)
    inverses = np.linalg.inv(forms)
    # R and -R give the same lattice.
    proper = rotations * rounded(np.linalg.det(rotations))[:, None, None]
    rotations = np.array(list({rotation.tobytes(): rotation for rotation in proper}.values()))
    kept = []
    left = np.arange(len(forms))
    while left.size:
        kept.append(forms[left[0]])
        images = forms[left[0]] @ rotations.transpose(0, 2, 1)
        left = left[~same_lattices(images, inverses[left]).any(1)]
    return kept
