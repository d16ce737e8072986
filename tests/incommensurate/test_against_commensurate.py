"""The families of an irrational q against those of a nearby fraction, which the search finds in a supercell."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from modulated import Spans, parent_of, random_member
from pymatgen.core import Lattice, Structure

from spingraph_ext import enumerate_families

SEEDED = settings(derandomize=True, deadline=None, database=None, phases=[Phase.generate])
HALF, THIRD = Fraction(1, 2), Fraction(1, 3)
MONOCLINIC, BOX = Lattice.monoclinic(4, 5, 6, 101), Lattice.orthorhombic(4, 5, 6)
SQUARE, HEXAGONAL = Lattice.tetragonal(4, 6), Lattice.hexagonal(4, 6)
# Space group, lattice, the magnetic site, and a line of the zone as a point and a direction.
CASES = [
    (2, Lattice.from_parameters(4, 5, 6, 80, 95, 101), (0.1, 0.2, 0.3), (0, 0, 0), (1, 2, 3)),
    (4, MONOCLINIC, (0.1, 0.2, 0.3), (HALF, 0, 0), (0, 1, 0)),
    (13, MONOCLINIC, (0.5, 0.68, 0.25), (0, HALF, 0), (1, 0, 2)),
    (14, MONOCLINIC, (0, 0, 0), (0, 0, HALF), (0, 1, 0)),
    (36, BOX, (0, 0.2, 0.3), (1, 0, 0), (0, 0, 1)),
    (63, BOX, (0, 0.2, 0.25), (0, 0, HALF), (1, 0, 0)),
    (70, BOX, (0, 0, 0), (0, 0, 0), (1, 0, 0)),
    (136, SQUARE, (0, 0, 0), (0, 0, 0), (1, 1, 0)),
    (82, SQUARE, (0, 0, 0), (HALF, HALF, 0), (0, 0, 1)),
    (136, SQUARE, (0, 0, 0), (0, 0, 0), (0, 0, 1)),
    (152, HEXAGONAL, (0.3, 0, 1 / 3), (0, 0, 0), (0, 0, 1)),
    (164, HEXAGONAL, (0, 0, 0), (THIRD, THIRD, 0), (0, 0, 1)),
]


def check_agreement(case, step, symmetry, with_gamma):
    """Compare the two lists both ways, and give the share of the incommensurate families that fit the supercell."""
    crystal, point, direction = crystal_of(case), np.array(case[3]), np.array(case[4])
    near, offset = point + step * direction, np.sqrt(2) * 1e-3 * direction
    gamma, options = [[0, 0, 0]] * with_gamma, {"magnetic": "Mn", "symmetry": symmetry, "require_all_q": True}
    fractional = enumerate_families(crystal, q=[*gamma, near], **options)
    near = near.astype(float)
    families = enumerate_families(crystal, q=[*gamma, near + offset], incommensurate=True, **options)

    parent, rng = parent_of(fractional[0]), np.random.default_rng(1)
    q, offset = (np.linalg.solve(parent["input_cell"], vector) for vector in (near, offset))
    spans = Spans(families, symmetry == "msg", np.exp(2j * np.pi * parent["positions"] @ offset)[:, None])
    met = set()
    for other in fractional:
        holding = spans.holding(parent, q, random_member(other, rng))
        holding = [family for family in holding if symmetry == "msg" or family.order == other.order]
        # A missing family would leave its patterns to a larger one, with more parameters than the supercell needs.
        assert holding[0].dimension <= other.dimension, other
        met |= {(family, other.order, other.dimension) for family in holding}

    cells = len(fractional[0].cell) // len(parent["positions"])
    fitting = [family for family in families if fits(family.operations, near, cells, with_gamma)]
    for family in fitting:
        # In a supercell the phase is one more parameter, unless an operation that reverses q pins it.
        dimension = family.dimension + (family.operations.rotations[:, 3, 3] > 0).all()
        assert (family, family.order, dimension) in met, family
    return len(fitting) / len(families)


def fits(group, q, cells, with_gamma):
    """Whether translations, which shift x4 by multiples of 1 / cells, can make up each operation's own shift.

    A prime cell cannot shift a wave by a half, third or quarter of its period, so groups that need that have no match.
    """
    translations = group.translations[group.rotations[:, 3, 3] > 0]
    # Without Γ, half a period only reverses all the moments, which needs no translation.
    steps = (translations[:, 3] - translations[:, :3] @ q) * (cells if with_gamma else np.lcm(cells, 2))
    return group.spiral_axis is not None or np.allclose(steps, np.rint(steps), atol=1e-6)


def crystal_of(case):
    number, lattice, site, _, _ = case
    return Structure.from_spacegroup(number, lattice, ["Mn", "O"], [site, (0.37, 0.11, 0.07)])


@settings(SEEDED, max_examples=12)
@given(st.sampled_from(CASES), st.sampled_from([23, 31, 43]), st.integers(1, 10), st.sampled_from(["msg", "ssg"]))
def test_a_nearby_q_with_a_large_prime_denominator_has_the_same_families(case, prime, numerator, symmetry):
    assert check_agreement(case, Fraction(numerator, prime), symmetry, with_gamma=False) > 0


@pytest.mark.parametrize("symmetry", ["msg", "ssg"])
def test_with_gamma_too(symmetry):
    assert check_agreement(CASES[0], Fraction(3, 23), symmetry, with_gamma=True) > 0


@pytest.mark.parametrize(("symmetry", "with_gamma"), [("msg", False), ("ssg", True)])
def test_a_cell_that_holds_every_needed_shift_has_every_family(symmetry, with_gamma):
    case = (191, HEXAGONAL, (0, 0, 0), (0, 0, 0), (0, 0, 1))
    assert check_agreement(case, Fraction(5, 24), symmetry, with_gamma) == 1


@pytest.mark.parametrize("case", [CASES[2], CASES[8], CASES[11]], ids=lambda case: case[0])
def test_no_family_is_listed_twice_or_below_its_symmetry(case):
    crystal, q = crystal_of(case), np.array(case[3], dtype=float) + 0.1234 * np.array(case[4])
    families = enumerate_families(crystal, "Mn", q=q, symmetry="msg", incommensurate=True)
    parent, spans, rng = parent_of(families[0]), Spans(families, True), np.random.default_rng(2)
    for family in families:
        holding = spans.holding(parent, np.linalg.solve(parent["input_cell"], q), random_member(family, rng))
        assert [other for other in holding if other.dimension <= family.dimension] == [family]
