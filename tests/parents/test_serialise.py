"""The JSON form of a group, and the polishing of rounded operations."""

import copy
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import support
from spingraph_ext.errors import LimitError, SpinGraphError
from spingraph_ext.groups.spin_group import SpinGroup
from spingraph_ext.parents.polish import polished
from spingraph_ext.parents.serialise import group_from_dict, group_to_dict
from spingraph_ext.parents.ssg_database import ssg_operations

SAMPLE = json.loads((support.DATA / "group_v1.json").read_text())
EYE = np.eye(3, dtype=int).tolist()


def test_the_stored_sample_opens():
    data = copy.deepcopy(SAMPLE)
    group = group_from_dict(data)
    assert data == SAMPLE
    assert group.time_reversals.tolist() == [False, False, True, True]
    assert group.rotations.dtype.kind == "i" and group.rotations[1, 1].tolist() == [-3, 1, 0]


@pytest.mark.parametrize("index", ["162.157.8.1", "194.11.1.1.P", "194.164.1.1.L"])
def test_a_group_survives_json(index):
    group = ssg_operations(index)[0]
    again = group_from_dict(json.loads(json.dumps(group_to_dict(group))))
    for name in ("lattice", "rotations", "translations", "spins", "spin_only", "axis"):
        assert np.array_equal(getattr(again, name), getattr(group, name))


def test_fractions_and_a_long_axis_are_read():
    flip = {"rotation": EYE, "translation": ["1/2", "0.5", 0], "spin": [[1, 0, 0], [0, 1, 0], [0, 0, -1]]}
    operations = [flip, {"rotation": EYE, "spin": EYE}]
    group = group_from_dict(
        {"version": 1, "lattice": EYE, "spin_only": "collinear", "axis": [0, 0, 5], "operations": operations}
    )
    assert group.translations[0].tolist() == [0.5, 0.5, 0] and group.axis.tolist() == [0, 0, 1]


def changed(**fields):
    return {**SAMPLE, "operations": [*SAMPLE["operations"][:3], {**SAMPLE["operations"][3], **fields}]}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "is a JSON object"),
        ({**SAMPLE, "format": "other"}, "is a JSON object"),
        ({**SAMPLE, "version": 2}, "newer than 1"),
        ({**SAMPLE, "version": "1"}, '"version" is'),
        ({**SAMPLE, "spinonly": "none"}, "unknown key 'spinonly'"),
        ({"version": 1, "lattice": EYE}, "lacks the key 'operations'"),
        ({**SAMPLE, "lattice": [[1, 0, 0], [2, 0, 0], [0, 0, 1]]}, "singular"),
        ({**SAMPLE, "lattice": EYE}, "lengths or angles"),
        ({**SAMPLE, "spin_only": ["planar"]}, "is unknown"),
        ({**SAMPLE, "spin_only": "collinear"}, "needs an axis"),
        ({**SAMPLE, "axis": [0, 0, 1]}, 'needs "spin_only"'),
        ({**SAMPLE, "spin_only": "coplanar", "axis": [1, 0, 0]}, "keep or reverse the axis"),
        ({**SAMPLE, "operations": "x,y,z"}, "must be a list"),
        ({**SAMPLE, "operations": ["x,y,z"]}, "must be an object"),
        ({**SAMPLE, "operations": []}, "no operations"),
        ({**SAMPLE, "operations": SAMPLE["operations"][1:]}, "no identity"),
        ({**SAMPLE, "operations": SAMPLE["operations"][:3]}, "not closed"),
        (changed(spin=EYE), "not closed"),
        (changed(translation=[0, 0, 0.25]), "not closed"),
        (changed(translation=[0, 0]), "Operation 3.*must be 3 numbers"),
        (changed(translation=[0, 0, "1/0"]), "finite number"),
        (changed(translation=[0, 0, float("nan")]), "finite number"),
        (changed(translation=[0, 0, None]), "finite number"),
        (changed(spin=[1, 0, 0]), "3 rows of 3 numbers"),
        (changed(spin=[[0, -1, 0], [1, -1, 0], [0, 0, 1]]), "Operation 3.*not orthogonal"),
        (changed(rotation=[[0.5, 0, 0], [0, 1, 0], [0, 0, 1]]), "whole numbers"),
    ],
)
def test_refusals(data, message):
    with pytest.raises(SpinGraphError, match=message):
        group_from_dict(data)


def test_the_size_limit():
    with pytest.raises(LimitError, match="4096"):
        group_from_dict({**SAMPLE, "operations": SAMPLE["operations"] * 1025})


@settings(derandomize=True, deadline=None, database=None, max_examples=15)
@given(st.integers(2, 24), st.integers(1, 3), st.integers(0, 1000))
def test_a_rounded_helix_in_a_larger_cell_is_made_exact(steps, copies, seed):
    turn = Rotation.random(random_state=seed).as_matrix()
    heights = np.arange(steps * copies)[:, None] * [0, 0, 1]
    spins = turn @ Rotation.from_rotvec(2 * np.pi * heights / steps).as_matrix() @ turn.T
    translations = (heights / len(heights)).round(3)
    rough = SpinGroup(np.diag([3, 4, 50.0 * copies]), np.array([EYE] * len(heights)), translations, spins.round(3))
    group = polished(rough)
    assert len(group) == steps and np.isclose(np.linalg.det(group.lattice), 600)
    assert np.abs(group.spins - spins[:steps]).max() < 2e-3
    assert np.abs(group.spins[1] @ group.spins - np.roll(group.spins, -1, axis=0)).max() < 1e-13
    assert np.abs(group.translations @ group.lattice - heights[:steps] * 50 / steps).max() < 1e-12
