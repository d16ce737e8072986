"""The affine maps x → P x + p that carry one space group into another.

Both are in primitive cells, so P is an integer matrix. Its columns are the guest's cell vectors in the host's cell.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product

import numpy as np

from spingraph_ext.lattice.integer import IDENTITY, diagonalised, is_integer, reducing_matrix, rounded
from spingraph_ext.lattice.tolerances import NEGLIGIBLE, NEGLIGIBLE_DIGITS

_WHOLE = 1e-4  # entries here are fractions with denominators of a few hundred at most, so a wide margin is safe
_ORDER_OF_TRACE = {3: 1, -1: 2, 0: 3, 1: 4, 2: 6}
# Changes of the axes a and c of a monoclinic cell (a, c, b): one for each class modulo 2, and generators of the rest.
_CELL_CHOICES = [(1, 0, 0, 1), (0, 1, 1, 0), (1, 1, 0, 1), (1, 0, 1, 1), (1, 1, 1, 0), (0, 1, 1, 1)]
_EVEN_CHANGES = [(1, 2, 0, 1), (1, 0, 2, 1), (-1, 0, 0, 1), (1, 0, 0, -1)]


@dataclass(frozen=True, eq=False)
class SpaceGroup:
    """One operation x → R x + t for each rotation, on fractional columns of a primitive cell; the identity is first."""

    lattice: np.ndarray  # (3, 3) rows, Å
    rotations: np.ndarray  # (p, 3, 3) integer
    translations: np.ndarray  # (p, 3)

    @cached_property
    def _indices(self) -> dict[bytes, int]:
        return {rotation.tobytes(): index for index, rotation in enumerate(self.rotations.astype(int))}

    def find(self, rotations: np.ndarray) -> np.ndarray:
        """The operation (n,) that has each rotation (n, 3, 3), or -1."""
        found = np.array([self._indices.get(rotation.tobytes(), -1) for rotation in rounded(rotations)], dtype=int)
        return np.where(is_integer(rotations, _WHOLE).all((1, 2)), found, -1)

    @cached_property
    def generators(self) -> list[int]:
        """A few operations that generate the group together with the lattice."""
        chosen, reached = [], {0}
        for index in np.argsort(-_orders(self.rotations), kind="stable").tolist():
            if index not in reached:
                chosen.append(index)
                size = 0
                while size < len(reached):
                    size = len(reached)
                    products = self.rotations[chosen, None] @ self.rotations[list(reached)]
                    reached.update(self.find(products.reshape(-1, 3, 3)).tolist())
        return chosen or [0]

    @cached_property
    def laue_class(self) -> int:
        """1 (triclinic), 2 (monoclinic), 222 (orthorhombic), or else the highest order of an axis."""
        orders = _orders(_proper(self.rotations))
        return 222 if orders.max() == 2 and len(orders) == 4 else int(orders.max())

    @cached_property
    def frame(self) -> np.ndarray:
        """Lattice vectors (3, 3), in columns, along the symmetry axes."""
        return next(_frames(self.rotations, self.lattice, self.laue_class))


def rotation_types(rotations: np.ndarray) -> np.ndarray:
    """For each rotation (n,), a row (n, 14) that marks its type, which no change of cell alters."""
    signs = rounded(np.linalg.det(rotations))
    return np.eye(14, dtype=int)[np.trace(rotations, axis1=1, axis2=2) + 3 + 7 * (signs < 0)]


def linear_maps(guest: SpaceGroup, host: SpaceGroup, sublattice: np.ndarray) -> Iterator[np.ndarray]:
    """The P that keep handedness, carry the guest's lattice onto `sublattice` (rows) and its rotations into the host's.

    A monoclinic or triclinic guest has infinitely many: these, times the products of `cell_changes`.
    """
    cell = reducing_matrix(sublattice @ host.lattice) @ sublattice
    rotations = np.linalg.inv(cell.T) @ host.rotations @ cell.T
    rotations = rounded(rotations[is_integer(rotations).all((1, 2))])
    frames = list(_frames(rotations, cell @ host.lattice, guest.laue_class))
    changes = np.reshape(frames, (-1, 3, 3)) @ np.linalg.inv(guest.frame)
    changes = changes[is_integer(changes).all((1, 2)) & (np.abs(np.abs(np.linalg.det(changes)) - 1) < NEGLIGIBLE)]
    for matrix in cell.T @ rounded(changes):
        hand = int(np.sign(np.linalg.det(matrix.T @ host.lattice) * np.linalg.det(guest.lattice)))
        if carries_rotations(guest, host, matrix):
            yield hand * matrix


def carries_rotations(guest: SpaceGroup, host: SpaceGroup, matrix: np.ndarray) -> bool:
    """Whether P takes every rotation of the guest to one of the host."""
    return bool((host.find(matrix @ guest.rotations[guest.generators] @ np.linalg.inv(matrix)) >= 0).all())


def cell_changes(group: SpaceGroup) -> list[np.ndarray]:
    """Generators (3, 3) of the changes of cell that `linear_maps` omits. They keep the group, but for its origin."""
    if group.laue_class == 1:
        return [np.roll(IDENTITY, 1, axis=0), np.array([[1, 1, 0], [0, 1, 0], [0, 0, 1]])]
    if group.laue_class == 2:
        return [rounded(group.frame @ _in_plane(*change) @ np.linalg.inv(group.frame)) for change in _EVEN_CHANGES]
    return []


def origins(guest: SpaceGroup, host: SpaceGroup, matrix: np.ndarray) -> np.ndarray:
    """Every p (m, 3) that goes with P, modulo the host's lattice and polar directions; the nearest to 0 first.

    They solve (1 - R) p = t_host - P t_guest modulo whole numbers, for each generator. Stacked, that is A p = b. With
    U A V diagonal and p = V y, row k reads d_k y_k = (U b)_k: it has d_k solutions.
    A row with d_k = 0 only demands that (U b)_k is whole.
    """
    images = host.find(matrix @ guest.rotations[guest.generators] @ np.linalg.inv(matrix))
    left, divisors, right = diagonalised(tuple(map(tuple, (IDENTITY - host.rotations[images]).reshape(-1, 3).tolist())))
    targets = left @ (host.translations[images] - guest.translations[guest.generators] @ matrix.T).ravel()
    rank = len(divisors)
    if not is_integer(targets[rank:], _WHOLE).all():
        return np.empty((0, 3))
    steps = np.array(list(product(*map(range, divisors))))
    shifts = (targets[:rank] + steps) / divisors @ right[:, :rank].T
    shifts -= np.rint(shifts)
    return shifts[np.argsort(np.linalg.norm(shifts @ host.lattice, axis=1).round(NEGLIGIBLE_DIGITS), kind="stable")]


def _proper(rotations: np.ndarray) -> np.ndarray:
    return np.unique(rotations * rounded(np.linalg.det(rotations))[:, None, None], axis=0)


def _orders(rotations: np.ndarray) -> np.ndarray:
    """The order (n,) of the proper part of each rotation."""
    traces = np.trace(rotations, axis1=1, axis2=2) * rounded(np.linalg.det(rotations))
    return np.array([_ORDER_OF_TRACE[trace] for trace in traces.tolist()])


def _in_plane(a: int, b: int, c: int, d: int) -> np.ndarray:
    return np.array([[a, b, 0], [c, d, 0], [0, 0, a * d - b * c]])


def _frames(rotations: np.ndarray, lattice: np.ndarray, laue_class: int) -> Iterator[np.ndarray]:
    """Triples (3, 3) of shortest lattice vectors, in columns, along and across the axes of subgroups of a class.

    They are defined by the group alone, so an isomorphism takes one to another. Of two opposite ones only one is given.
    """
    if laue_class == 1:
        yield reducing_matrix(lattice).T
        return
    proper = _proper(rotations)
    turns = proper[_orders(proper) == (2 if laue_class == 222 else laue_class)]
    if laue_class == 222:
        for first, second in permutations(turns, 2):
            if (first @ second == second @ first).all():
                frame = np.transpose([_axis(turn, 2) for turn in (first, second, first @ second)])
                yield from (frame * (1, *signs) for signs in product((1, -1), repeat=2))
        return
    for turn in turns:
        powers = np.array([np.linalg.matrix_power(turn, power) for power in range(laue_class)])
        basis = diagonalised(tuple(map(tuple, powers.sum(0).tolist())))[2].T[::-1]  # the first two span the plane
        plane = (reducing_matrix(basis @ lattice, (True, True, False)) @ basis)[:2]
        axis = _axis(turn, laue_class)
        if laue_class == 2:
            frame = np.transpose([*plane, axis])
            yield from (frame @ _in_plane(*choice) for choice in _CELL_CHOICES)
        else:
            for vector, sign in product(powers @ plane[0], (1, -1)):
                yield np.transpose([vector, turn @ vector, sign * axis])


def _axis(turn: np.ndarray, order: int) -> np.ndarray:
    total = np.sum([np.linalg.matrix_power(turn, power) for power in range(order)], axis=0)
    column = total[:, np.abs(total).sum(0).argmax()]
    return column // np.gcd.reduce(column)
