"""Labels made for a batch of patterns, against `identify`, which searches each structure by itself, and spglib."""

import numpy as np
import pytest
import spglib
from ase import Atoms
from ase.build import bulk

import support
from invariants import record
from spingraph_ext import generate, identify, iter_structures

CASES = [("MnO", {"supercell": [2, 2, 1]}), ("MnF2", {"q": [0, 0, "1/4"]}), ("MnTe", {"max_cell_size": 3})]


@pytest.mark.parametrize("symmetry", ["ssg", "msg"])
@pytest.mark.parametrize(("name", "options"), CASES)
def test_a_record_says_what_identify_finds(name, options, symmetry):
    for structure in generate(support.atoms(name), symmetry=symmetry, limit=60, **options)[::4]:
        found, noted = identify(structure, moment_tolerance=1e-5), record(structure)
        labels = {"bns": found.bns if symmetry == "msg" else None, "g0": found.g0, "l0": found.l0}
        assert noted["symmetry"] == {"parent": symmetry, "k_index": found.k_index, **labels}
        assert [noted[key] for key in ("order", "kind", "name")] == [found.order, found.kind, found.name]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_groups_that_share_a_look_up_have_their_own_bns_numbers():
    pairs = []
    for structure in generate(support.atoms("MnO"), symmetry="msg", supercell=2, limit=None)[::2]:
        cell = structure.cell.array, structure.get_scaled_positions(), structure.numbers
        found = spglib.get_magnetic_symmetry_dataset((*cell, structure.get_initial_magnetic_moments()), symprec=1e-4)
        if found is not None:  # it gives up on a few
            pairs.append((spglib.get_magnetic_spacegroup_type(found.uni_number), record(structure)["symmetry"]))
    assert len(pairs) > 80
    assert [theirs.bns_number for theirs, _ in pairs] == [ours["bns"] for _, ours in pairs]


def test_how_far_the_list_reads_ahead_changes_nothing():
    options = {"max_cell_size": 3, "symmetry": "msg", "limit": 90}
    at_once, one_by_one = generate(bulk("Ni"), **options), list(iter_structures(bulk("Ni"), **options))
    assert [record(one) for one in at_once] == [record(one) for one in one_by_one]
    for first, second in zip(at_once, one_by_one, strict=True):
        assert np.array_equal(first.get_initial_magnetic_moments(), second.get_initial_magnetic_moments())


@pytest.mark.parametrize("make", [support.atoms, support.structure])
def test_structures_of_one_cell_share_nothing(make):
    crystal = make("MnF2")
    data = crystal.info if isinstance(crystal, Atoms) else crystal.properties
    data["notes"] = {"runs": []}
    first, second = generate(crystal, supercell=1, symmetry="msg", limit=2)
    before = second.copy()
    if isinstance(first, Atoms):
        first.positions += 1
        first.cell[0] *= 2
        first.pbc[0], first.numbers[0] = False, 26
        first.info["notes"]["runs"].append(1)
        assert second == before and second.info["notes"] == data["notes"] == {"runs": []}
    else:
        first[0].frac_coords[0] += 0.1
        first.lattice.pbc = (True, True, False)
        assert second.pbc == crystal.pbc == (True, True, True) and first[0].lattice is first.lattice
        first[0].properties["magmom"][0] = 9.0
        first.properties["notes"]["runs"].append(1)
        assert second == before and second.properties["notes"] == data["notes"] == {"runs": []}
        assert "symmetry" in second.properties["spingraph"] and "symmetry" not in first.properties["spingraph"]


def test_a_twisted_g_type_order_has_no_triangles():
    crystal = bulk("Fe", "sc", a=3.0).repeat((2, 2, 6))
    x, y, z = (crystal.positions / 3).T
    angles = np.pi * (x + y) + 2 * np.pi / 3 * z
    crystal.set_initial_magnetic_moments(3 * np.column_stack([np.cos(angles), np.sin(angles), 0 * z]))
    assert identify(crystal).name == "spiral antiferromagnet"


def test_a_vacancy_does_not_rename_an_antiferromagnet():
    crystal = bulk("NiO", "rocksalt", a=4.2, cubic=True).repeat(2)
    layers = np.rint(crystal.positions.sum(1) / 4.2)
    crystal.set_initial_magnetic_moments(np.where(crystal.symbols == "Ni", 2 * (-1) ** layers, 0))
    del crystal[1]
    crystal.rattle(0.03, seed=1)
    found = identify(crystal)
    assert (found.kind, found.name) == ("ferrimagnet", "type II antiferromagnet")
