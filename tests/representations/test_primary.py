"""Primary and secondary irreps of families, against published lists and against the symmetry of each component."""

import numpy as np
import pytest

import orders
import support
from spingraph_ext import enumerate_families, identify
from spingraph_ext.analysis import decompose


def test_the_families_of_mno_at_l():
    families = enumerate_families(support.atoms("MnO"), symmetry="msg", q=[0.5, 0.5, 0.5])
    assert {family.bns: str(family.irreps) for family in families} == {
        "167.108": "mL2+",
        "15.90": "mL3+ (mL2+)",  # along [1 1 -2], from where it may tilt towards [1 1 1]
        "12.63": "mL3+",  # along [1 -1 0]
        "2.7": "mL3+ (mL2+)",
    }


def test_lamno3_needs_two_irreps_for_a_monoclinic_order():
    found = [(f.dimension, f.irreps) for f in enumerate_families(orders.lamno3(), "Mn", symmetry="msg", q=[0, 0, 0])]
    assert all(one.single == (d == 3) for d, one in found)
    assert sorted(str(one) for dimension, one in found if dimension == 6) == [
        f"mGM{first}+ & mGM{second}+" for first in range(1, 5) for second in range(first + 1, 5)
    ]


@pytest.mark.parametrize(
    ("name", "symmetry", "options"),
    [("Mn3Sn", "msg", {"q": [0, 0, 0]}), ("Mn3Sn", "ssg", {"q": [0, 0, 0]}), ("VCl2", "ssg", {"supercell": [2, 2, 1]})],
)
def test_the_primary_components_alone_have_the_symmetry_of_the_whole(name, symmetry, options):
    def size(structure):
        found = identify(structure, moment_tolerance=1e-6)
        group = found.magnetic_operations if symmetry == "msg" else found.operations
        return group.spin_only, round(len(group) / abs(np.linalg.det(group.lattice)), 9)

    for family in enumerate_families(support.atoms(name), symmetry=symmetry, **options)[::2]:
        member = family.structure(np.sqrt(np.arange(2, 2 + family.dimension) + 0.3))
        parts = {part.label: part.moments for part in decompose(member, symmetry=symmetry, moment_tolerance=1e-6)}
        found, whole = family.irreps, size(member)
        assert sorted(found.primary + found.secondary) == sorted(parts)
        alone = {label for label, moments in parts.items() if size(orders.with_moments(member, moments)) == whole}
        assert alone == (set(found.primary) if found.single else set())
        assert size(orders.with_moments(member, sum(parts[label] for label in found.primary))) == whole
