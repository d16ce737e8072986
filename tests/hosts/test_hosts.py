"""Defect cells and slabs are built from a known crystal and order, which must then be found again."""

import ast
import re

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, make_supercell, surface
from ase.calculators.singlepoint import SinglePointCalculator
from ase.neighborlist import neighbor_list
from ase.spacegroup import crystal
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import support
from invariants import quick
from spingraph_ext import MagneticStructure, SpinGraphError, SpinGraphWarning, generate, identify
from spingraph_ext.adapters.crystal_arrays import crystal_arrays
from spingraph_ext.api.transfer import transfer_order
from spingraph_ext.hosts.host import find_host
from spingraph_ext.lattice.cell import MagneticCell

NIO = bulk("NiO", "rocksalt", 4.17, cubic=True)
ORTHOFERRITE = crystal(
    ["La", "Fe", "O", "O"],
    [(0.029, 0.25, 0.993), (0, 0, 0.5), (0.489, 0.25, 0.072), (0.281, 0.039, 0.719)],
    spacegroup=62,
    cellpar=[5.565, 7.855, 5.556, 90, 90, 90],
)
SEEDS = st.integers(0, 10**6)


def type_two():
    atoms = bulk("NiO", "rocksalt", 4.17) * (2, 1, 1)
    atoms.set_initial_magnetic_moments([2, 0, -2, 0])
    return atoms


def relaxed(atoms, seed, noise=0.03, strain=0.005):
    """Rattled, strained, turned, shifted and shuffled."""
    atoms, rng = atoms.copy(), np.random.default_rng(seed)
    atoms.positions += rng.normal(0, noise, (len(atoms), 3))
    change = (np.eye(3) + rng.uniform(-strain, strain, (3, 3))) @ Rotation.random(random_state=seed).as_matrix()
    atoms.set_cell(atoms.cell.array @ change, scale_atoms=True)
    atoms.positions += 3 * rng.normal(size=3)
    atoms.wrap()
    return atoms[rng.permutation(len(atoms))]


def with_defect(atoms, defect):
    atoms = atoms.copy()
    if defect == "vacancy":
        del atoms[0]
    elif defect == "dopant":
        atoms.symbols[0] = "Li"
    elif defect == "interstitial":
        places = np.random.default_rng(0).random((40, 3))
        gaps = places[:, None] - atoms.get_scaled_positions()
        emptiest = np.linalg.norm((gaps - gaps.round()) @ atoms.cell, axis=2).min(1).argmax()
        atoms += Atoms("Li", [places[emptiest] @ atoms.cell])
    return atoms


def host_of(atoms):
    arrays = crystal_arrays(atoms)
    return find_host(arrays, arrays.find_parent(0.01))


def across_oxygen(atoms, moments=None):
    """The products of the moments on second neighbours of NiO's metal lattice."""
    moments = atoms.get_initial_magnetic_moments() if moments is None else moments
    first, second, lengths = neighbor_list("ijd", atoms, 4.6)
    products = (moments[first] * moments[second])[lengths > 3.75]
    return set(np.sign(products[products != 0]).tolist())


HOSTS = {
    "CrI3": ((2, 2, 1), 162),
    "MnO": (3, 225),
    "LaFeO3": ((2, 1, 2), 62),
    "MnF2": (2, 136),
    "Fe": (3, 229),
    "MnTe": ((3, 3, 1), 194),
}


@pytest.mark.parametrize("name", HOSTS)
@pytest.mark.parametrize(
    ("defect", "noise"), [("vacancy", 0), ("vacancy", 0.04), ("dopant", 0.04), ("interstitial", 0.04), (None, 0.04)]
)
def test_the_host_is_found(name, defect, noise):
    repeat, group = HOSTS[name]
    given = relaxed(
        with_defect((ORTHOFERRITE if name == "LaFeO3" else support.atoms(name)) * repeat, defect), 1, noise, noise / 8
    )
    host = host_of(given)
    parent, on_site = host.crystal.find_parent(1e-5), host.sites >= 0
    assert parent.number == group and len(parent.kinds) == len(host.crystal.kinds)
    assert (host.vacancies, (~host.native).sum()) == (defect == "vacancy", defect in ("dopant", "interstitial"))
    places = host.crystal.positions[host.sites] @ np.linalg.inv(host.crystal.lattice) + host.translations
    rebuilt = places @ np.linalg.solve(host.matrix, given.cell)
    assert np.linalg.norm(rebuilt - given.positions, axis=1)[on_site].max() < 0.25


@pytest.mark.parametrize("name", support.CRYSTALS)
def test_an_ideal_crystal_has_no_host(name):
    assert host_of(support.atoms(name) * (2, 1, 1)) is None


def test_ordered_compounds_and_triclinic_crystals_have_no_host():
    ordered = bulk("Cu", cubic=True)
    ordered.symbols[0] = "Au"
    places = [[0.02, 0.1, 0], [0.45, 0.6, 0.2], [0.8, 0.3, 0.5], [0.2, 0.7, 0.65], [0.55, 0.05, 0.8]]
    triclinic = Atoms("Fe2O3", scaled_positions=places, cell=[4.1, 4.9, 5.6, 81, 99, 104], pbc=True)
    assert host_of(ordered * 2) is None and host_of(ORTHOFERRITE) is None and host_of(triclinic) is None
    assert len(host_of(relaxed(with_defect(triclinic * 2, "vacancy"), 0)).crystal.kinds) == 5


@pytest.mark.parametrize("periodic", [True, False])
def test_the_host_of_a_slab_is_the_ideal_slab(periodic):
    slab = surface(NIO, (1, 0, 0), 3, vacuum=7) * (2, 2, 1)
    slab.pbc = (True, True, periodic)
    host = host_of(relaxed(with_defect(slab, "vacancy"), 2))
    assert (len(host.crystal.kinds), host.vacancies, host.native.all()) == (12, 1, True)


def test_a_pattern_is_laid_on_an_alloy():
    alloy = NIO * 2
    alloy.symbols[np.random.default_rng(0).choice(np.flatnonzero(alloy.numbers == 28), 8, replace=False)] = "Co"
    alloy = relaxed(alloy, 3)
    host = host_of(alloy)
    nickel = np.array([host.crystal.species.index(("Ni",))])
    parent = host.crystal.find_parent(0.01)
    cell = MagneticCell(parent, nickel, 2 * np.eye(3, dtype=int))
    cube = np.sqrt(2) * np.linalg.norm(parent.lattice[0])
    diagonal = np.cross(*(alloy.cell[1:] - alloy.cell[0]))  # the cube's [111], whose planes are a/√3 apart
    planes = np.rint(cell.points @ parent.lattice @ diagonal / np.linalg.norm(diagonal) * np.sqrt(3) / cube)
    moments = host.lay(cell, np.outer((-1) ** planes, [0, 0, 2]), np.full(len(alloy), 3.0))[:, 2]
    assert np.abs(moments).tolist() == [{"Ni": 2, "Co": 3, "O": 0}[symbol] for symbol in alloy.symbols]
    assert across_oxygen(alloy, moments) == {-1}


@quick
@given(st.sampled_from(["vacancy", "dopant", "interstitial"]), SEEDS)
def test_an_order_moves_to_a_defect_cell(defect, seed):
    target = relaxed(with_defect(NIO * 2, defect), seed, 0.05, 0.03)
    found = transfer_order(type_two(), target)
    assert np.array_equal(found.positions, target.positions) and np.array_equal(found.numbers, target.numbers)
    assert np.abs(found.get_initial_magnetic_moments()).tolist() == (2 * (target.numbers == 28)).tolist()
    assert across_oxygen(found) == {-1} and not target.has("initial_magmoms")


@pytest.mark.parametrize("face", [(1, 0, 0), (1, 1, 0), (1, 1, 1)])
@pytest.mark.parametrize("pbc", [True, (True, True, False), (True, False, False), False])
def test_an_order_moves_to_slabs_wires_and_clusters(face, pbc):
    slab = surface(NIO, face, 3, vacuum=3.5) * (2, 2, 1)
    slab.pbc = pbc
    assert across_oxygen(transfer_order(type_two(), relaxed(slab, 4))) == {-1}


@quick
@given(st.sampled_from(["LaMnO3", "Mn3Sn", "MnTe", "CrI3"]), st.integers(0, 5), SEEDS)
def test_vector_moments_turn_with_the_lattice(name, place, seed):
    source = generate(support.atoms(name), symmetry="msg", limit=6)[place]
    bare = source * (1, 2, 1)
    bare.set_initial_magnetic_moments(None)
    found, wanted = identify(transfer_order(source, relaxed(bare, seed, 0, 0))), identify(source)
    assert (found.bns, found.name) == (wanted.bns, wanted.name)


def test_the_same_frame_keeps_the_same_domain():
    source = generate(support.atoms("Mn3Sn"), symmetry="msg", limit=8)[-1]
    target = with_defect(source * 2, "vacancy")
    assert np.allclose(transfer_order(source, target).arrays["initial_magmoms"], target.arrays["initial_magmoms"])


def test_every_domain_is_tried():
    source = Atoms("Fe2", [[0, 0, 0], [2.6, 0, 0]], cell=[5.2, 2.6, 2.6], pbc=True, magmoms=[2, -2])
    target = Atoms("Fe", cell=[2.6] * 3, pbc=True) * (3, 3, 2)
    moments = transfer_order(source, target).get_initial_magnetic_moments()
    assert abs(moments @ np.sign(target.positions[:, 2] - 1)) == 2 * len(target)


@pytest.mark.parametrize(("target", "cells"), [(NIO, 2), (NIO * (3, 2, 2), 2), (surface(NIO, (1, 0, 0), 2, 6), 2)])
def test_the_supercell_that_is_asked_for_fits(target, cells):
    with pytest.raises(SpinGraphError, match="needs the supercell") as caught:
        transfer_order(type_two(), target)
    asked = np.array(ast.literal_eval(re.search(r"supercell (.*) of the target", str(caught.value))[1]))
    larger = make_supercell(target, asked if asked.ndim == 2 else np.diag(asked))
    assert len(larger) == cells * len(target) and across_oxygen(transfer_order(type_two(), larger)) == {-1}


def test_magnetic_dopants_and_interstitials_get_moments():
    target = NIO * 2 + Atoms("Fe", [[1.04] * 3])
    target.symbols[0] = "Mn"
    with pytest.warns(SpinGraphWarning, match="1 Fe"):
        found = transfer_order(type_two(), target)
    moments = found.get_initial_magnetic_moments()
    assert across_oxygen(found[:-1]) == {-1} and abs(moments[0]) > 2 and abs(moments[-1]) > 2


def test_results_forget_the_target_s_calculation():
    target = NIO * 2
    target.calc, target.info["energy"] = SinglePointCalculator(target, magmoms=np.ones(len(target))), -1.0
    found = transfer_order(type_two(), target)
    assert found.calc is None and "energy" not in found.info
    source = generate(support.structure("MnF2"), kind="altermagnet")[0]
    structure = transfer_order(source, support.structure("MnF2") * 2)
    assert isinstance(structure, MagneticStructure) and identify(structure).kind == "altermagnet"


@pytest.mark.parametrize(
    ("source", "target", "words"),
    [
        (type_two(), bulk("NiO", "zincblende", 4.4) * 2, "not a cell of the source's crystal"),
        (type_two(), bulk("MgO", "rocksalt", 4.2), "moments on Ni"),
        (NIO, NIO, "no moments"),
    ],
)
def test_refusals(source, target, words):
    with pytest.raises(SpinGraphError, match=words):
        transfer_order(source, target)
