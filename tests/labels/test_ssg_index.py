"""SSG indices from operations, against published labels and the database's own."""

import json
import random
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import support
from spingraph_ext.groups.spin_group import SpinGroup
from spingraph_ext.labels import ssg_index as module
from spingraph_ext.labels.ssg_index import ssg_index
from spingraph_ext.parents.findspingroup_access import all_indices
from spingraph_ext.parents.serialise import group_from_dict
from spingraph_ext.parents.ssg_database import ssg_operations

EYE = np.eye(3, dtype=int)
TABLE_1 = group_from_dict(json.loads((support.DATA / "group_v1.json").read_text()))


def times(group, spin_only):
    """The group multiplied by a finite spin-only group."""
    count = len(spin_only)
    spins = np.concatenate([matrix @ group.spins for matrix in spin_only])
    return SpinGroup(
        group.lattice, np.tile(group.rotations, (count, 1, 1)), np.tile(group.translations, (count, 1)), spins
    )


def test_indices_come_back_from_their_operations():
    special = ["162.157.8.1", "182.4.4.2", "1.1.1.1.P", "1.1.2.2.P1", "1.1.2.2.P2", "53.2.1.1.P2", "53.2.1.1.P3"]
    indices = special + random.Random(0).sample(all_indices(), 15)
    assert [ssg_index(ssg_operations(index)[0]) for index in indices] == indices


@pytest.mark.parametrize("index", ["194.164.1.1.L", "194.11.1.1.P", "53.2.1.1.P3"])
def test_cell_frame_and_the_part_that_the_spin_only_group_leaves_open_do_not_matter(index):
    group, rng = ssg_operations(index)[0], np.random.default_rng(1)
    if group.spin_only == "collinear":
        loose = Rotation.from_rotvec(rng.normal(size=(len(group), 1)) * [0, 0, 1]).as_matrix()
    else:
        loose = np.array([np.diag([1, 1, sign]) for sign in rng.choice([-1, 1], len(group))])
    cell, (frame, turn) = np.array([[1, 4, 0], [0, -1, 0], [2, 3, 1]]), Rotation.random(2, random_state=1).as_matrix()
    inverse = np.linalg.inv(cell)
    rotations = np.rint(inverse.T @ group.rotations @ cell.T)
    translations = group.translations @ inverse + (EYE - rotations) @ rng.random(3)
    spins = turn @ loose @ group.spins @ turn.T
    assert (
        ssg_index(SpinGroup(cell @ group.lattice @ frame, rotations, translations, spins, group.spin_only, turn[:, 2]))
        == index
    )


def test_the_group_of_the_papers_table_1():
    assert ssg_index(TABLE_1) == "12.8.1.3"


def test_listed_spin_only_operations_count_by_the_moments_that_they_allow():
    assert ssg_index(times(TABLE_1, [EYE, TABLE_1.spins[2]])) == "12.12.1.1.P"
    mnte = ssg_operations("194.164.1.1.L")[0]
    for order in (2, 3, 4):
        turns = Rotation.from_rotvec(np.arange(order)[:, None] * [0, 0, 2 * np.pi / order]).as_matrix()
        assert ssg_index(times(mnte, turns)) == "194.164.1.1.L"
    assert ssg_index(times(mnte, [EYE, -EYE])) == "no index"
    assert ssg_index(replace(mnte, spin_only="full", axis=None)) == "no index"


@pytest.mark.parametrize(("steps", "index"), [(5, "1.1.5.1.P"), (9, "no index")])
def test_the_database_ends_at_a_k_index_of_8(steps, index):
    heights = np.arange(steps)[:, None] * [0, 0, 1 / steps]
    spins = Rotation.from_rotvec(2 * np.pi * heights).as_matrix()
    assert (
        ssg_index(SpinGroup(np.diag([3, 4, 20.0]), np.array([EYE] * steps), heights, spins, "coplanar", EYE[2]))
        == index
    )


def test_spinspg_operations_of_an_altermagnet():
    spinspg = pytest.importorskip("spinspg")
    atoms = support.atoms("MnTe")
    moments = np.zeros((4, 3))
    moments[atoms.numbers == 25] = [[1, 2, 2], [-1, -2, -2]]
    _, rotations, translations, spins = spinspg.get_spin_symmetry(
        atoms.cell[:], atoms.get_scaled_positions(), atoms.numbers, moments
    )
    assert (
        ssg_index(SpinGroup(atoms.cell[:], rotations, translations, spins, "collinear", np.array([1, 2, 2]) / 3))
        == "194.164.1.1.L"
    )


def test_a_second_call_does_not_reach_findspingroup(monkeypatch):
    first = ssg_index(TABLE_1)
    monkeypatch.setattr(module, "index_of", lambda group: pytest.fail("not cached"))
    assert ssg_index(replace(TABLE_1, lattice=2 * TABLE_1.lattice)) == first


def test_the_first_call_changes_no_global_state_and_prints_nothing():
    script = """
import sys, warnings, numpy as np
from spingraph_ext.parents.ssg_database import ssg_operations
from spingraph_ext.labels.ssg_index import ssg_index
group = ssg_operations("194.164.1.1.L")[0]
assert "findspingroup" not in sys.modules
state = lambda: (list(sys.path), np.get_printoptions(), list(warnings.filters), np.geterr())
before = state()
assert ssg_index(group) == "194.164.1.1.L" and state() == before
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")
