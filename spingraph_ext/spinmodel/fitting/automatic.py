"""cutoff="auto": how many shells of each kind of term the data call for.

Each kind takes its nearest n shells. A choice is scored by the length of the shortest description of the data that
it allows (gMDL; Hansen and Yu, J. Am. Stat. Assoc. 96, 746, 2001). For n equations, k parameters, the mean square S
of the residuals and F = (explained sum of squares) / (k S), that is (n/2) ln S + (k/2) ln F. So a parameter must lower
the residuals by more, the cleaner the data are. Unlike cross-validation, it needs no state to be dispensable.
The nearest exchange is fitted first and not counted, since it would make every other term look negligible.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np

from spingraph_ext.lattice.parent import ParentCell
from spingraph_ext.spinmodel.basis.allowed import AllowedTerms
from spingraph_ext.spinmodel.basis.bonds import DISTANCE_DECIMALS, bond_orbits, shortest_bond
from spingraph_ext.spinmodel.basis.terms import PAIR_FIELDS, RING_FIELDS, NotAsked, Terms
from spingraph_ext.spinmodel.fitting.aliasing import APART, compressed, independent
from spingraph_ext.spinmodel.fitting.equations import Equations
from spingraph_ext.spinmodel.fitting.regression import solve

LONGEST = 15.0  # Å: no longer bond is tried, unless the shortest is over half of this
SHELLS = {"J": 40, "D": 8, "G": 8, "B": 8, "Q": 2, "Y": 2, "R": 2}  # the most bond orbits that each kind may span
EXACT = 1e-7  # of the targets' size: smaller residuals are rounding error, which no further term should chase
SHELL_COST = 1.0  # added for each shell, since the best of many choices fits a little by luck


def is_open(terms: Terms, kind: str) -> bool:
    """Whether the data decide on a kind. One that has its own cutoff is taken as given."""
    if kind in "AK":
        return kind == "A"
    reach = getattr(terms, (PAIR_FIELDS | RING_FIELDS)[kind])
    return reach is None or (isinstance(reach, NotAsked) and not terms.rank4)


def widest_terms(parent: ParentCell, sites: np.ndarray, terms: Terms) -> Terms:
    """The terms from which to choose: each open kind gets the longest cutoff that is tried."""
    cutoff = shortest_bond(parent, sites)
    longest = max(LONGEST, 2 * cutoff)
    wanted = max([SHELLS["J"], *(terms.shells or ())])
    while len(orbits := bond_orbits(parent, sites, cutoff)) < wanted and cutoff < longest:
        cutoff = min(1.3 * cutoff, longest)
    distances = [orbit.distance for orbit, _ in orbits]
    skipped = terms.shells[0] - 1 if terms.shells else 0
    reaches = {
        name: distances[: wanted if kind == "J" else skipped + SHELLS[kind]][-1]
        for kind, name in (PAIR_FIELDS | RING_FIELDS).items()
        if is_open(terms, kind)
    }
    return replace(terms, **reaches)  # type: ignore[arg-type]


def chosen_parameters(basis: AllowedTerms, equations: Equations, terms: Terms) -> np.ndarray:
    """A mask (parameters,) of the best choice. It always has the nearest exchange, and may hold terms that alias."""
    # A choice gives each open kind a number of shells. A parameter's shell is the place of its bond length among those
    # of its kind, from 1.
    kinds = [kind for kind in "JBADGQYR" if kind in basis.kinds and is_open(terms, kind)]
    shells = np.zeros((len(kinds), len(basis)), dtype=int)
    for row, kind in zip(shells, kinds, strict=True):
        own = basis.letters == kind
        row[own] = np.unique(basis.distances[own].round(DISTANCE_DECIMALS), return_inverse=True)[1] + 1
    ranges = [range(int(kind == "J"), row.max() + 1) for kind, row in zip(kinds, shells, strict=True)]
    simplest, richest = (tuple(options[end] for options in ranges) for end in (0, -1))

    def mask(choice: tuple[int, ...]) -> np.ndarray:
        return np.asarray((shells <= np.array(choice, dtype=int)[:, None]).all(0))

    length = _description_length(basis, equations, mask(simplest))

    @cache
    def cost(choice: tuple[int, ...]) -> float:
        return length(mask(choice)) + SHELL_COST * sum(choice)

    # Terms can stand in for one another, so two kinds change at a time: the first, and each of the others in turn.
    found = []
    for best in (simplest, richest):
        before = None
        while best != before:
            before = best
            for other in range(len(kinds)):
                options = [ranges[place] if place in (0, other) else [best[place]] for place in range(len(kinds))]
                best = min(product(*options), key=cost)
        found.append(best)
    best = min([simplest, *found], key=cost)
    return mask(best) if mask(best).any() else mask((1,) * len(kinds))


def _description_length(
    basis: AllowedTerms, equations: Equations, certain: np.ndarray
) -> Callable[[np.ndarray], float]:
    """The score of a mask of parameters, on what is left after E0 and the `certain` ones, which every choice has."""
    weights = np.sqrt(equations.shares) / equations.noise
    if equations.of_torque.any() and (keep := independent(basis, equations.rows)).any():
        weights = solve(equations.subset(keep), basis.subset(keep).whitening).weights
    table = np.column_stack([equations.rows * np.diag(basis.whitening), equations.targets]) * weights[:, None]
    table = compressed(table)
    least = APART * np.linalg.norm(table[:, 1:-1], axis=0).max()
    floor = EXACT**2 * (table[:, -1] @ table[:, -1]) + np.finfo(float).tiny

    def remainder(columns: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, int]:
        """What the columns cannot fit of the others, and their rank."""
        left, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        span = left[:, sizes > least]
        return others - span @ (span.T @ others), span.shape[1]

    table, used = remainder(table[:, np.r_[True, certain, False]], table[:, 1:])
    design, targets = table[:, :-1], table[:, -1]
    count, total = round(equations.shares.sum()) - used, targets @ targets

    def length(chosen: np.ndarray) -> float:
        residuals, rank = remainder(design[:, chosen], targets)
        if rank >= count:
            return np.inf
        squares = max(residuals @ residuals, floor)
        variance = squares / (count - rank)
        strength = max(
            (total - squares) / (max(rank, 1) * variance), count, 1
        )  # so no parameter is cheaper than in BIC
        return count / 2 * np.log(variance) + rank / 2 * np.log(strength)

    return length
