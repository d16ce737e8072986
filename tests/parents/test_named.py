"""Named groups placed in crystals, against moyopy, findspingroup, the paper and a brute-force subgroup search."""

import random
from collections import Counter
from dataclasses import replace
from functools import cache
from itertools import product

import moyopy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import support
from spingraph_ext.errors import LimitError, SpinGraphError
from spingraph_ext.groups.spin_group import SpinGroup
from spingraph_ext.labels.ssg_index import ssg_index
from spingraph_ext.lattice.parent import find_parent
from spingraph_ext.parents.findspingroup_access import all_indices
from spingraph_ext.parents.named import named_parents

indices = cache(all_indices)
EYE = np.eye(3, dtype=int)
BNS = [moyopy.MagneticSpaceGroupType(serial).bns_number for serial in range(1, 1652)]


def parent_of(name, turn=EYE, shift=(0, 0, 0), repeat=1, scale=1.0):
    atoms = support.atoms(name).repeat(repeat)
    return find_parent(scale * atoms.cell[:] @ turn.T, scale * atoms.positions @ turn.T + shift, atoms.numbers)


def generated_parent(number, seed):
    """Three general orbits of a space group in a skewed, turned cell of either hand, with any origin."""
    rng = np.random.default_rng(seed)
    operations = moyopy.operations_from_number(number, primitive=True)
    rotations, translations = np.array(operations.rotations), np.array(operations.translations)
    shape = np.eye(3) + rng.uniform(-0.3, 0.3, (3, 3))
    lattice = np.linalg.cholesky((rotations.transpose(0, 2, 1) @ shape @ shape.T @ rotations).mean(0))
    lattice = 40 * lattice @ Rotation.random(random_state=seed).as_matrix()
    gaps = np.zeros((1, 3))
    while np.linalg.norm((gaps - np.rint(gaps)) @ lattice, axis=1).min() < 0.5:
        points = np.concatenate([rotations @ point + translations for point in rng.random((3, 3))])
        gaps = (points[:, None] - points)[np.triu_indices(len(points), 1)]
    change = (np.triu(rng.integers(-2, 3, (3, 3)), 1) + EYE) @ (np.tril(rng.integers(-1, 2, (3, 3)), -1) + EYE)
    change = change * rng.choice([-1, 1])
    parent = find_parent(change @ lattice, (points + rng.random(3)) @ lattice, np.repeat([0, 1, 2], len(rotations)))
    assert parent.number == number
    return parent


def whole(values, tolerance=1e-8):
    return np.abs(values - np.rint(values)) < tolerance


def check_placed(group, parent):
    """The promises of `named_parents`, checked on the atoms themselves."""
    matrix = group.lattice @ np.linalg.inv(parent.lattice)
    assert whole(matrix, 1e-11).all()
    assert (group.rotations[0] == EYE).all() and not group.translations[0].any()
    assert np.allclose(group.spins[0], EYE, rtol=0, atol=1e-12)
    assert np.allclose(group.spins @ group.spins.transpose(0, 2, 1), EYE, rtol=0, atol=1e-12)
    atoms = parent.positions @ np.linalg.inv(matrix)
    for rotation, translation, spin in zip(group.rotations, group.translations, group.spins, strict=True):
        moved = (atoms[:: max(1, len(atoms) // 4)] @ rotation.T + translation) @ matrix
        assert whole(moved[:, None] - parent.positions, 1e-7).all(2).any(1).all()
        other = len(group) // 3
        same = (
            (group.rotations == rotation @ group.rotations[other]).all((1, 2))
            & whole(group.translations - rotation @ group.translations[other] - translation).all(1)
            & (np.abs(group.spins - spin @ group.spins[other]).max((1, 2)) < 1e-11)
        )
        assert same.sum() == 1


def bns_of(group):
    parts = group.rotations.tolist(), group.translations.tolist(), group.time_reversals.tolist()
    return BNS[moyopy.MagneticSpaceGroup(*parts, basis=group.lattice.tolist()).uni_number - 1]


def cells(group, parent):
    """The number of the crystal's primitive cells in one of G0."""
    points = len(np.unique(group.translations[(group.rotations == EYE).all((1, 2))].round(6), axis=0))
    return round(abs(np.linalg.det(group.lattice) / np.linalg.det(parent.lattice)) / points)


@pytest.mark.parametrize("repeat", [1, (3, 1, 1)])
@pytest.mark.parametrize("seed", [None, 3])
def test_the_spin_mirror_of_the_paper_holds_u_and_z(seed, repeat):
    turn = EYE if seed is None else Rotation.random(random_state=seed).as_matrix()
    parent = parent_of("CrI3", turn, repeat=repeat)
    (group,) = named_parents("162.157.8.1", parent)
    check_placed(group, parent)
    a, b, c = support.atoms("CrI3").cell[:] @ turn.T
    assert len(group) == 96 and np.isclose(abs(np.linalg.det(group.lattice)), 8 * np.cross(a, b) @ c)
    in_layer = whole(group.translations - c @ np.linalg.inv(group.lattice)).all(1)
    (mirror,) = group.spins[(group.rotations == -EYE).all((1, 2)) & in_layer]
    u = (1 + 3**0.5 + 6**0.5) / 2 * a + b
    assert np.allclose(mirror @ u, u) and np.allclose(mirror @ c, c) and np.linalg.det(mirror) < 0


@pytest.mark.parametrize(
    ("name", "index", "spin_only"), [("MnTe", "194.164.1.1.L", "collinear"), ("Mn3Sn", "194.11.1.1.P", "coplanar")]
)
def test_the_axis_lies_along_z(name, index, spin_only):
    (group,) = named_parents(index, parent_of(name))
    assert group.spin_only == spin_only and np.allclose(group.axis, [0, 0, 1])


@pytest.mark.parametrize("number", range(1, 231, 3))
def test_a_bns_number_comes_back_from_a_scrambled_crystal(number):
    parent = generated_parent(number, seed=number)
    names = [name for name in BNS if name.startswith(f"{number}.")]
    types = [moyopy.MagneticSpaceGroupType(BNS.index(name) + 1).construct_type for name in names]
    name = [name for name, kind in zip(names, types, strict=True) if kind < 4][-1]
    for group in named_parents(name, parent):
        check_placed(group, parent)
        assert group.is_magnetic_group and bns_of(group) == name and cells(group, parent) == 1


@settings(derandomize=True, deadline=None, database=None, max_examples=15)
@given(st.integers(0, 2**32 - 1))
def test_an_index_comes_back_from_a_scrambled_crystal(seed):
    index = random.Random(seed).choice(indices())
    parent = generated_parent(int(index.split(".")[0]), seed % 1000)
    groups = named_parents(index, parent)
    for group in groups:
        check_placed(group, parent)
    assert ssg_index(groups[-1]) == index


def subgroup_classes(parent, all_lattices):
    """One of each class of the grey group's subgroups that hold the doubled lattice, by closing sets of elements.

    Without `all_lattices`, only those in which every translation of the crystal occurs, with or without reversal.
    """
    steps = np.array(list(product((0, 1), repeat=3)))
    rotations = np.repeat(parent.rotations, 16, axis=0)
    translations = np.repeat((parent.translations[:, None] + steps).reshape(-1, 3), 2, axis=0)
    flips = np.arange(len(rotations)) % 2
    table = np.empty((len(flips), len(flips)), dtype=int)
    for g in range(len(flips)):
        operation = parent.rotation_index(rotations[g] @ parent.rotations).repeat(16)
        step = np.rint(translations @ rotations[g].T + translations[g] - parent.translations[operation]).astype(int)
        table[g] = 16 * operation + (step % 2) @ [8, 4, 2] + (flips ^ flips[g])
    inverses = table.argmin(1)

    def closed(elements):
        while len(elements) < len(larger := np.unique(table[np.ix_(elements, elements)])):
            elements = larger
        return elements

    queue = [np.array([0])] if all_lattices else [closed(np.array([0, *(step + [8, 4, 2])])) for step in steps]
    extra = np.arange(len(flips))[all_lattices | (np.arange(len(flips)) % 16 < 2)]
    seen = set()
    for elements in queue:
        if elements.tobytes() not in seen:
            seen.update(row.tobytes() for row in np.sort(table[table[:, elements], inverses[:, None]], axis=1))
            queue += [closed(np.append(elements, g)) for g in np.setdiff1d(extra, table[:1, elements])]
            spins = (1 - 2 * flips[elements])[:, None, None] * parent.axial[elements // 16]
            yield SpinGroup(2 * parent.lattice, rotations[elements], translations[elements] / 2 % 1, spins)


def label(group):
    """The BNS number of a group in any cell, by moyopy from a structure of general orbits with moments."""
    rng = np.random.default_rng(0)
    points = np.concatenate([group.rotations @ point + group.translations for point in rng.random((3, 3))])
    moments = np.concatenate([group.spins @ moment for moment in rng.normal(size=(3, 3))])
    kinds = np.repeat([0, 1, 2], len(group)).tolist()
    cell = moyopy.NonCollinearMagneticCell(group.lattice.tolist(), points.tolist(), kinds, moments.tolist())
    return BNS[moyopy.MoyoNonCollinearMagneticDataset(cell).uni_number - 1]


def is_grey(group):
    return ((group.rotations == EYE).all((1, 2)) & whole(group.translations).all(1)).sum() > 1


@pytest.mark.parametrize("number", [2, 12, 63, 86, 166, 198])
def test_placements_of_bns_numbers_are_the_subgroup_classes(number):
    parent = generated_parent(number, seed=1)
    expected = Counter(label(group) for group in subgroup_classes(parent, False) if not is_grey(group))
    assert {name: len(named_parents(name, parent)) for name in expected} == expected


@pytest.mark.parametrize("number", [14])
def test_lattices_add_the_subgroup_classes_in_larger_cells(number):
    parent = generated_parent(number, seed=2)
    expected = Counter(label(group) for group in subgroup_classes(parent, True) if not is_grey(group))
    expected = {name: count for name, count in expected.items() if int(name.split(".")[0]) < 16}
    found = {}
    for name in expected:
        groups = named_parents(name, parent, lattices=[2 * EYE])
        found[name] = sum(whole(2 * parent.lattice @ np.linalg.inv(group.lattice)).all() for group in groups)
    assert found == expected


@pytest.mark.parametrize("number", [15, 150])
def test_placements_of_collinear_indices_are_the_subgroup_classes(number):
    parent = generated_parent(number, seed=3)
    expected = Counter()
    for group in subgroup_classes(parent, False):
        if not is_grey(group):
            spins = np.where(group.time_reversals[:, None, None], -EYE, EYE)
            expected[ssg_index(replace(group, spins=spins, spin_only="collinear", axis=EYE[2]))] += 1
    assert {index: len(named_parents(index, parent)) for index in expected} == expected


@pytest.mark.parametrize(("name", "order"), [("MnO", 7), ("Co", 5), ("LaMnO3", 3)])
def test_a_helix_in_p1_has_one_placement_for_each_star_of_wave_vectors(name, order):
    parent = parent_of(name)
    waves = np.array(list(product(range(order), repeat=3)))[1:]
    stars = {frozenset(map(tuple, np.vstack([k @ parent.rotations, -k @ parent.rotations]) % order)) for k in waves}
    assert len(named_parents(f"1.1.{order}.1", parent)) == len(stars)


def test_the_measured_groups_of_mnte_and_mno():
    assert [cells(group, parent_of("MnTe")) for group in named_parents("63.457", parent_of("MnTe"))] == [1]
    parent = parent_of("MnO")
    groups = named_parents("15.90", parent)
    assert {cells(group, parent) for group in groups} == {1}
    cube = support.atoms("MnO").get_volume() / len(support.atoms("MnO")) * 8
    # Type II order: some placement reverses the cube's edge, and some (k along a cube axis) does not.
    reverses = {not whole(cube ** (1 / 3) * np.linalg.inv(group.lattice)).all() for group in groups}
    assert reverses == {True, False}


@pytest.mark.parametrize(("name", "bns", "size"), [("Fe", "221.92", 2), ("Fe", "230.148", 8), ("MnTe", "169.113", 3)])
def test_the_smallest_cell_is_taken_when_the_primitive_one_does_not_fit(name, bns, size):
    parent = parent_of(name)
    for group in named_parents(bns, parent):
        check_placed(group, parent)
        assert cells(group, parent) == size and bns_of(group) == bns


def test_a_slab_is_not_repeated_through_its_vacuum():
    atoms = support.atoms("CrI3")
    assert cells(named_parents("163.79", parent_of("CrI3"))[0], parent_of("CrI3")) == 2
    with pytest.raises(SpinGraphError, match="P-31c"):
        named_parents(
            "163.79", find_parent(atoms.cell[:], atoms.positions, atoms.numbers, periodic=(True, True, False))
        )


def test_a_rounded_group_that_fits_stays_where_it_is():
    parent = parent_of("Mn3Sn", shift=(0.3, 0.1, 0.7))
    (exact,) = named_parents("194.11.1.1.P", parent)
    turn = Rotation.random(random_state=5).as_matrix()
    exact = replace(exact, spins=turn @ exact.spins @ turn.T, axis=turn @ exact.axis)
    parts = {name: getattr(exact, name).round(3)[::-1] for name in ("rotations", "translations", "spins")}
    (group,) = named_parents(replace(exact, lattice=1.01 * exact.lattice, **parts), parent)
    check_placed(group, parent)
    for rotation, translation, spin in zip(group.rotations, group.translations, group.spins, strict=True):
        (same,) = np.flatnonzero((exact.rotations == rotation).all((1, 2)))
        assert whole(exact.translations[same] - translation).all() and np.abs(exact.spins[same] - spin).max() < 1e-3


def test_a_group_from_another_frame_keeps_its_cell_and_carries_its_spin_frame():
    """Its cell is three of the crystal's, though a group of its type also fits in one."""
    source = parent_of("MnTe")
    groups = named_parents("11.53", source, lattices=[np.diag([3, 1, 1])])
    original = next(group for group in groups if cells(group, source) == 3)
    parent = parent_of("MnTe", Rotation.random(random_state=7).as_matrix(), (0.4, 0.2, 0.9), scale=1.02)
    for group in named_parents(original, parent):
        check_placed(group, parent)
        assert cells(group, parent) == 3 and group.is_magnetic_group and bns_of(group) == "11.53"

    (original,) = named_parents("194.164.1.1.L", source)
    (group,) = named_parents(original, parent)
    assert np.allclose(np.cross(group.axis, parent.lattice[2]), 0)


def test_a_group_from_another_compound_is_placed_by_its_type():
    (original,) = named_parents("194.268", parent_of("MnTe"))
    (group,) = named_parents(original, parent := parent_of("Co"))
    check_placed(group, parent)
    assert bns_of(group) == "194.268"


@pytest.mark.parametrize(
    ("symmetry", "message"),
    [
        ("62.448", r"needs space group Pnma \(No. 62\), but the crystal has P-31m \(No. 162\)"),
        ("194.164.1.1.L", r"P6_3/mmc \(No. 194\).*P-31m"),
        ("162.999", "run from 162.73 to 162.78"),
        ("300.1", "1.1 to 230.149"),
        ("162.157.8.7", "end in 1 to 6"),
        ("162.157.9.1", "None starts 162.157.9"),
        ("999.999.1.1", "None starts"),
        ("162.157.8.1.L", "With these numbers it has 162.157.8.1"),
        ("53.2.1.1.P", r"53.2.1.1.P1, 53.2.1.1.P2, 53.2.1.1.P3"),
        ("162.157.8", "names no group"),
        ("", "names no group"),
        (166.101, "as text"),
    ],
)
def test_refusals(symmetry, message):
    with pytest.raises(SpinGraphError, match=message):
        named_parents(symmetry, parent_of("CrI3"))


def test_bad_lattices_are_refused():
    with pytest.raises(SpinGraphError, match="independent integer rows"):
        named_parents("2.4", parent_of("CrI3"), lattices=[np.zeros((3, 3))])
    with pytest.raises(LimitError, match="512"):
        named_parents("2.4", parent_of("CrI3"), lattices=[100 * EYE])


@pytest.mark.parametrize("index", ["2.1.2.1.P1", "14.2.1.1.L", "15.9.1.1.L", "62.14.1.1.L", "166.148.1.1.L"])
def test_a_standard_cell_gives_the_spin_frame_even_when_it_is_not_the_shortest(index):
    operations = moyopy.operations_from_number(int(index.split(".")[0]))
    rotations, translations = np.array(operations.rotations), np.array(operations.translations)
    shape = 4 * np.array([[30, 0, 0], [3, 20, 0], [-70, 4, 25]])
    lattice = np.linalg.cholesky((rotations.transpose(0, 2, 1) @ shape @ shape.T @ rotations).mean(0))
    turn = Rotation.random(random_state=4).as_matrix()
    points = np.concatenate([rotations @ point + translations for point in np.random.default_rng(0).random((3, 3))])
    parent = find_parent(lattice @ turn, points @ lattice @ turn, np.repeat([0, 1, 2], len(rotations)))
    assert np.allclose(named_parents(index, parent)[0].axis, turn[2])


def test_a_screw_axis_keeps_its_hand():
    parent = generated_parent(78, seed=0)
    (group,) = named_parents("76.7", parent)
    assert bns_of(group) == "76.7" and cells(group, parent) == 3
