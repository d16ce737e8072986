"""The propagation vectors that are worth trying when none is given."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from spingraph_ext.lattice.integer import reducing_matrix, rounded, volume
from spingraph_ext.lattice.parent import ParentCell
from spingraph_ext.lattice.propagation import Waves
from spingraph_ext.lattice.vacuum import extent_of

_GRID = 12  # every vector that is tried is a multiple of 1/12
_MOST_OF_ORDER = {3: 3, 4: 6, 6: 2}  # stars: those that keep the most symmetry, then the shortest
_MOST_SITES = 32  # in a cell of more than two primitive ones; larger cells have too many orders to guess among
_MOST_ARMS = 4
_NEARLY_EQUAL = 1.06  # the longest side of a triangle over its shortest

# How many families to open, collinear ones and others. They follow how often each sort of q is measured.
_AT_GAMMA, _DOUBLED, _LONGER, _UP_UP_DOWN, _SEVERAL_ARMS = (24, 24), (10, 7), (2, 2), (2, 0), (1, 3)


@dataclass(frozen=True, eq=False)
class Trial:
    """A set of waves that must all be present."""

    waves: Waves
    collinear: int  # how many such families to open
    noncollinear: int

    @property
    def cells(self) -> int:
        return volume(self.waves.lattice)

    @property
    def of_order_two(self) -> bool:
        """Whether each wave is its own opposite: Γ, or a doubling."""
        return self.waves.denominator <= 2


def trials(parent: ParentCell, sites: int) -> Iterator[Trial]:
    """Γ, each star of order 2 with its multi-q states, and the most symmetric stars of order 3, 4 and 6.

    `sites` counts the magnetic atoms of the parent, and no wave varies across a vacuum.
    """
    gamma, across = np.zeros(3, dtype=int), extent_of(parent).across
    yield Trial(_waves([gamma]), *_AT_GAMMA)
    for star in _stars(parent, 2, across):
        yield Trial(_waves(star[:1]), *_DOUBLED)
        if len(star) <= _MOST_ARMS:
            for arms in _distinct_choices(parent, star):
                if volume(_waves(arms).lattice) * sites <= _MOST_SITES:
                    yield Trial(_waves(arms), *_SEVERAL_ARMS)
    has_threefold_axis = (np.einsum("gii->g", parent.rotations) == 0).any()
    for order, most in _MOST_OF_ORDER.items():
        if order * sites > _MOST_SITES or (order == 6 and not has_threefold_axis):  # 120° layers, stacked antiparallel
            continue
        stars = _stars(parent, order, across)
        turning = _likeliest(parent, [star for star in stars if _gives_120_degrees(parent, star)], 1)
        for star in {star.tobytes(): star for star in _likeliest(parent, stars, most) + turning}.values():
            yield Trial(_waves(star[:1]), *_LONGER)
            if order == 3:  # up-up-down has a uniform part
                yield Trial(_waves([gamma, star[0]]), *_UP_UP_DOWN)


def _waves(vectors: Sequence[np.ndarray] | np.ndarray) -> Waves:
    numerators = np.unique(np.vstack([vectors, -np.array(vectors)]) % _GRID, axis=0)
    divisor = np.gcd.reduce([_GRID, *numerators.ravel()])
    return Waves(numerators // divisor, _GRID // divisor)


def _stars(parent: ParentCell, order: int, across: np.ndarray) -> list[np.ndarray]:
    """The stars (arms, 3) of the vectors of this order, in twelfths, with no phase along the rows of `across`."""
    stars: list[np.ndarray] = []
    seen: set[tuple[int, ...]] = set()
    grid = np.array(list(product(range(0, _GRID, _GRID // order), repeat=3)))
    of_this_order = np.gcd.reduce(grid, axis=1, initial=_GRID) == _GRID // order
    for vector in grid[of_this_order & ~(grid @ across.T % _GRID).any(1)]:
        if tuple(vector.tolist()) not in seen:
            images = vector @ parent.rotations
            stars.append(np.unique(np.vstack([images, -images]) % _GRID, axis=0))
            seen.update(map(tuple, stars[-1].tolist()))
    return stars


def _distinct_choices(parent: ParentCell, star: np.ndarray) -> Iterator[np.ndarray]:
    """The whole star, and one pair of its arms from each class of pairs."""
    seen: set[bytes] = set()
    for arms in (np.array(pair) for pair in combinations(star, 2)):
        if arms.tobytes() not in seen:
            seen.update(np.unique(image % _GRID, axis=0).tobytes() for image in arms @ parent.rotations)
            yield arms
    if len(star) > 2:
        yield star


def _gives_120_degrees(parent: ParentCell, star: np.ndarray) -> bool:
    """Whether the shortest translations form triangles, and an arm turns by 120° along each of their sides.

    In a rhombohedral stack of triangular layers such a star is neither the most symmetric nor the shortest.
    """
    rows = reducing_matrix(parent.lattice, parent.periodic)[list(parent.periodic)]
    rows = rows[np.argsort(np.linalg.norm(rows @ parent.lattice, axis=1))]
    for sides in (np.array([*rows[:2], rows[0] + sign * rows[1]]) for sign in (1, -1) if len(rows) > 1):
        lengths = np.linalg.norm(sides @ parent.lattice, axis=1)
        if lengths.max() < _NEARLY_EQUAL * lengths.min():
            return bool(np.isin(star @ sides.T % _GRID, (_GRID // 3, 2 * _GRID // 3)).all(1).any())
    return False


def _likeliest(parent: ParentCell, stars: list[np.ndarray], most: int) -> list[np.ndarray]:
    """The stars with the fewest arms, and among them the shortest. Those that tie with the last are all kept."""
    keys = [(len(star), round(float(np.linalg.norm(_shortest_form(parent, star[0] / _GRID))), 5)) for star in stars]
    last = sorted(keys)[:most][-1] if stars else None
    return [star for star, key in zip(stars, keys, strict=True) if last is not None and key <= last]


def _shortest_form(parent: ParentCell, q: np.ndarray) -> np.ndarray:
    """The Cartesian vector, in 1/Å without 2π, of a fractional q (3,) in the first Brillouin zone."""
    reciprocal = np.linalg.inv(parent.lattice).T
    reduced = reducing_matrix(reciprocal, parent.periodic) @ reciprocal
    fractional = q @ reciprocal @ np.linalg.inv(reduced)
    near = (fractional - rounded(fractional) + np.array(list(product((-1, 0, 1), repeat=3)))) @ reduced
    return near[np.linalg.norm(near, axis=1).argmin()]
