"""Cosets, normalisers and subgroup classes against brute force, in groups large enough for the chain of prime steps."""

from functools import cache
from itertools import permutations

import numpy as np
import pytest
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st

from spingraph_ext.groups.compatible import CompatibleGroup
from spingraph_ext.groups.irreps import action_irreps, group_irreps
from spingraph_ext.groups.parent_group import ParentGroup
from spingraph_ext.groups.subgroups import stabilisers
from spingraph_ext.groups.table import CayleyTable
from spingraph_ext.lattice.cell import MagneticCell
from spingraph_ext.lattice.parent import find_parent
from spingraph_ext.lattice.propagation import Waves


def compatible(element, shape, make=ParentGroup.grey, waves=None):
    crystal = bulk(element)
    parent = find_parent(crystal.cell.array, crystal.positions, crystal.numbers)
    return CompatibleGroup(make(parent), MagneticCell(parent, np.arange(len(crystal)), np.diag(shape)), waves)


@cache
def large_table(element, shape):
    return compatible(element, shape).cayley_table()


def closure(table, elements):
    members = np.union1d(elements, [0]).astype(int)
    while len(larger := np.unique(table[np.ix_(members, members)])) > len(members):
        members = larger.astype(int)
    return members


@pytest.mark.parametrize("element, shape", [("Ni", (2, 2, 2)), ("Co", (3, 3, 1)), ("Co", (1, 1, 9))])
@settings(max_examples=15, deadline=None, derandomize=True)
@given(picks=st.lists(st.integers(0, 10**6), max_size=3))
def test_cosets_cover_the_group_once_and_generators_give_the_subgroup(element, shape, picks):
    group = large_table(element, shape)
    members = closure(group.table, [pick % len(group) for pick in picks])
    assert sorted(group.table[np.ix_(members, group.transversal(members))].ravel()) == list(range(len(group)))
    for generators in (members[group.generators(members)], group.chain_generators(members)):
        assert closure(group.table, generators).tolist() == members.tolist()


def test_a_large_table_composes_as_the_permutations_and_spins_do():
    group = compatible("Co", (3, 3, 1))
    table = group.cayley_table().table
    assert (group.permutations[table] == group.permutations[:, group.permutations]).all()
    assert np.allclose(group.spins[table], group.spins[:, None] @ group.spins)


@pytest.mark.parametrize("points, solvable", [(1, True), (4, True), (5, False)])
def test_the_symmetric_groups_are_solvable_up_to_four_points(points, solvable):
    places = {one: place for place, one in enumerate(permutations(range(points)))}
    table = np.array([[places[tuple(a[i] for i in b)] for b in places] for a in places])
    assert CayleyTable(table).is_solvable() is solvable


def test_the_regular_action_gives_the_33_classes_of_subgroups_of_the_cube():
    group = compatible("Ni", (1, 1, 1), ParentGroup.isotropic).cayley_table()
    found = []
    coefficient = np.random.default_rng(0).normal(size=(48, 2)) @ [1, 1j]
    stabilisers(group, coefficient, visit=lambda subgroup: not found.append(subgroup))
    assert (len(found), sum(48 // len(subgroup.normaliser) for subgroup in found)) == (33, 98)


def test_normalisers_in_a_large_group_hold_just_the_elements_that_keep_the_subgroup():
    group, found = compatible("Ni", (2, 2, 2)), []
    table = group.cayley_table()
    coefficient = group.locked_fingerprints(group.random_pattern[None])[0]
    stabilisers(table, coefficient, characters=group.characters, visit=lambda subgroup: not found.append(subgroup))
    classes = set()
    for members, normaliser in found:
        conjugates = np.sort(table.table[table.inverse, table.table[members]], axis=0).T
        assert sorted(normaliser) == np.flatnonzero((conjugates == members).all(1)).tolist()
        classes.add(min(map(tuple, conjugates.tolist())))
    assert len(classes) == len(found) > 100


def test_a_group_of_involutions_has_the_irreps_of_its_regular_action():
    order = np.array([0, 5, 3, 6, 1, 7, 2, 4])
    table = np.argsort(order)[order[:, None] ^ order]
    assert (group_irreps(table).characters == action_irreps(table).characters).all()


@pytest.mark.parametrize("make", [ParentGroup.grey, ParentGroup.isotropic])
def test_a_long_period_is_read_in_its_few_waves_as_it_is_on_all_sites(make):
    narrow = compatible("Co", (1, 1, 23), make, Waves(np.array([[0, 0, 2], [0, 0, 21]]), 23))
    whole = CompatibleGroup(narrow.parent_group, narrow.cell)
    patterns = narrow.project(np.random.default_rng(0).normal(size=(2, 46, 3)))
    assert narrow.narrow_basis.shape == (46, 4)
    assert np.allclose(narrow.fingerprints(patterns), whole.fingerprints(patterns))
    every = action_irreps(whole.permutations).characters
    present = every[np.abs(every @ narrow.site_characters) > 1]
    assert np.allclose(action_irreps(narrow.permutations, narrow.narrow_basis).characters, present)
