"""The table and the settings, against irreptables, spgrep and the published numbers of groups."""

import re
import runpy
from collections import Counter
from pathlib import Path

import moyopy
import numpy as np
import pytest

from orders import crystal_of
from spingraph_ext import SpinGroup
from spingraph_ext.adapters.crystal_arrays import crystal_arrays
from spingraph_ext.parents.findspingroup_access import bns_symbols
from spingraph_ext.representations.little_group import little_group
from spingraph_ext.representations.point_groups import PointGroup, point_group_symbol
from spingraph_ext.representations.setting import own_setting
from spingraph_ext.representations.table import standard_group
from spingraph_ext.representations.tensors import TENSORS

# Every crystal system and centring; screws and glides, two origins, both hands, and stars without -k.
GROUPS = [2, 9, 14, 15, 40, 43, 62, 70, 76, 82, 88, 122, 141, 144, 161, 167, 174, 194, 198, 205, 220, 227]


def test_the_table_is_whole():
    assert sum(len(star.labels) for number in range(1, 231) for star in standard_group(number).stars) == 11_202


@pytest.mark.parametrize("number", GROUPS)
def test_labels_at_special_points_are_those_of_irreptables(number):
    pytest.importorskip("irreptables")
    compare = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "irrep_labels.py"))["disagreements"]
    count, wrong = compare(number)
    assert count > 0 and wrong == []


@pytest.mark.parametrize("number", GROUPS)
def test_characters_on_any_arm_of_any_star_are_those_of_spgrep(number):
    spgrep = pytest.importorskip("spgrep")
    rng = np.random.default_rng(number)
    parent = crystal_arrays(crystal_of(number)).find_parent(1e-3)
    setting = own_setting(parent)
    for star in setting.group.stars:
        k = star.k + np.array([0.07, 0.11, 0.19])[: len(star.directions)] @ star.directions
        arm = rng.choice([-1, 1]) * np.linalg.solve(setting.matrix, k) @ rng.choice(parent.rotations)
        q = arm + rng.integers(-2, 3, 3)
        little = little_group(setting, tuple(q))
        assert little.star is star
        if len(little.operations) <= 16:  # spgrep is slow on larger ones, which are all at special points
            operations = parent.rotations, parent.translations
            theirs, places = spgrep.get_spacegroup_irreps_from_primitive_symmetry(*operations, -q)  # its sign of q
            assert places.tolist() == little.operations.tolist()
            overlaps = np.einsum("mg,ngii->mn", little.characters.conj(), pad(theirs)) / len(places)
            assert np.allclose(np.sort(overlaps.real, axis=1), np.eye(len(theirs))[-1], atol=1e-6)


def pad(irreps):
    """The matrices, filled with zeros to one size."""
    return np.array([np.pad(one, [(0, 0), *[(0, 6 - one.shape[1])] * 2]) for one in irreps])


def test_all_magnetic_point_groups_have_their_symbols_and_the_published_numbers_of_tensors():
    allowed = {}
    for uni_number in range(1, 1652):
        kind = moyopy.MagneticSpaceGroupType(uni_number)
        if kind.construct_type == 4 and uni_number % 10:
            continue
        operations = moyopy.magnetic_operations_from_uni_number(uni_number, primitive=True)
        rotations, signs = np.array(operations.rotations), np.where(operations.time_reversals, -1, 1)
        lattice = np.linalg.cholesky((rotations.transpose(0, 2, 1) @ rotations).mean(0))
        group = SpinGroup(lattice, rotations, np.array(operations.translations), signs[:, None, None] * np.eye(3))
        symbol = point_group_symbol(group)
        assert symbol.endswith("1'") == (kind.construct_type in (2, 4) or symbol == "-1'")
        if kind.construct_type in (1, 3):
            assert elements(symbol) == elements(bns_symbols()[kind.bns_number][1:]), kind.bns_number
        if symbol not in allowed:
            bases = {name: tensor.basis(PointGroup.of(group)) for name, tensor in TENSORS.items()}
            allowed[symbol] = [name for name, basis in bases.items() if len(basis)]
    assert len(allowed) == 122
    counts = Counter(name for names in allowed.values() for name in names)  # Birss, Symmetry and Magnetism
    assert [counts[name] for name in ("magnetisation", "polarisation", "magnetoelectric", "piezomagnetic")] == [
        31,
        31,
        58,
        66,
    ]


def elements(symbol):
    """The axes and mirrors of a symbol in any order, with screws as rotations and glides as mirrors."""
    plain = re.sub("[a-en]", "m", re.sub(r"_\d", "", symbol))
    return sorted(part for part in re.findall(r"-?\w'?", plain) if part != "1")
