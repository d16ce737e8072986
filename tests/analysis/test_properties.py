"""Allowed properties against the textbook cases, and domains against brute force."""

import math

import numpy as np
import pytest
import spglib
from ase.spacegroup import crystal
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import orders
import support
from invariants import vectors
from spingraph_ext import LimitError, MagneticStructure, SpinGraphError, SpinGraphWarning, generate, identify
from spingraph_ext.adapters.convert import as_magnetic
from spingraph_ext.analysis import domains, properties


def test_the_magnetoelectric_tensor_of_cr2o3():
    found = properties(orders.cr2o3())
    assert (found.point_group, found.allowed, found.spin_splitting) == ("-3'm'", ("magnetoelectric",), None)
    assert np.allclose(found.magnetoelectric, [np.diag([1, 1, 0]), np.diag([0, 0, 1])])
    assert found.piezomagnetic.shape == (0, 3, 3, 3)
    flopped = properties(orders.cr2o3((1, 0, 0)))  # above the spin-flop field the tensor is off the diagonal
    assert flopped.point_group == "2'/m" and np.allclose(np.einsum("nii->ni", flopped.magnetoelectric), 0)


def test_tensors_turn_with_the_frame_and_their_text_does_not():
    turn, structure = Rotation.from_rotvec([0.3, -0.5, 0.9]).as_matrix(), orders.cr2o3()
    structure.set_cell(structure.cell @ turn.T, scale_atoms=True)
    structure.arrays["initial_magmoms"] = structure.get_initial_magnetic_moments() @ turn.T
    found = properties(structure)
    upright = found.frame @ found.magnetoelectric @ found.frame.T
    assert np.allclose(np.abs(found.frame[2] @ turn[:, 2]), 1) and np.linalg.matrix_rank(upright.reshape(2, 9)) == 2
    assert np.allclose(upright, [np.diag([one[0, 0], one[0, 0], one[2, 2]]) for one in upright])
    assert "magnetoelectric xx + yy, zz" in repr(found)


def test_weak_ferromagnets_and_piezomagnets():
    lamno3 = properties(orders.a_type_lamno3())
    assert lamno3.point_group == "m'm'm" and np.allclose(lamno3.magnetisation, [[0, 1, 0]])
    (hall,) = properties(orders.mn3sn()).anomalous_hall
    assert hall[2] == 0
    mnf2 = properties(orders.two_sublattices(support.atoms("MnF2")))
    assert mnf2.allowed == ("piezomagnetic",) and "xyz + yxz, zxy" in repr(mnf2)
    assert np.allclose(mnf2.piezomagnetic, mnf2.piezomagnetic.swapaxes(2, 3))
    assert (properties(orders.mno()).point_group, properties(orders.mno()).allowed) == ("2/m1'", ())


def spiral(first, second):
    """Along z, in a tetragonal crystal, with a period of three cells."""
    chain = crystal("Mn", [(0, 0, 0)], spacegroup=123, cellpar=[4, 4, 3, 90, 90, 90]) * (1, 1, 3)
    angles = 2 * np.pi * np.arange(3) / 3
    return orders.with_moments(chain, np.outer(np.cos(angles), first) + np.outer(np.sin(angles), second))


def test_a_cycloid_is_polar_normal_to_q_in_its_plane_and_a_helix_is_not():
    assert np.allclose(properties(spiral([1, 0, 0], [0, 0, 1])).polarisation, [[1, 0, 0]])
    assert len(properties(spiral([1, 0, 0], [0, 1, 0])).polarisation) == 0


WAVES = {
    "s-wave": lambda: orders.with_moments(support.atoms("Fe"), [[0, 0, 2.2]]),
    "p-wave": lambda: spiral([1, 0, 0], [0, 1, 0]),
    "d-wave": lambda: orders.two_sublattices(support.atoms("MnF2")),
    "f-wave": lambda: generate(support.atoms("VCl2"), q=["1/3", "1/3", 0], order="coplanar", limit=1)[0],
    "g-wave": lambda: orders.two_sublattices(support.atoms("MnTe"), (1, 0, 0)),
    "i-wave, planar": lambda: orders.two_sublattices(
        crystal(["Mn", "O"], [(0, 0, 0), (0.36, 0.11, 0)], spacegroup=192, cellpar=[7, 7, 6, 90, 90, 120])
    ),
    "i-wave, cubic": lambda: orders.two_sublattices(
        crystal(["Mn", "O"], [(0, 0, 0), (0.25, 0, 0.5)], spacegroup=223, cellpar=[5, 5, 5, 90, 90, 90]), (0.6, 0, 0.8)
    ),
}


@pytest.mark.parametrize("name", WAVES)
def test_wave_types(name):
    assert properties(WAVES[name]()).spin_splitting == name[:6]


@pytest.mark.parametrize(("height", "wave"), [(5, "d-wave"), (25, None)])
def test_a_layer_has_no_splitting_that_needs_k_across_it(height, wave):
    sites = [(0.25, 0.1, 0.5), (0.1, 0.3, 0.5 + 1 / height), (0.2, 0.4, 0.5 - 0.5 / height)]
    layer = crystal(["Mn", "O", "F"], sites, spacegroup=1, cellpar=[6, 7, height, 90, 90, 100])
    image = layer.copy()  # by the twofold normal, which alone relates the two sublattices
    image.positions *= (-1, -1, 1)
    assert properties(orders.two_sublattices((layer + image)[[0, 3, 1, 2, 4, 5]])).spin_splitting == wave


@pytest.mark.filterwarnings("error::spingraph_ext.SpinGraphWarning")
def test_without_spin_axes_only_the_tensors_warn():
    (structure,) = generate(support.structure("MnTe"), kind="altermagnet", limit=1)
    found = properties(structure)
    assert found.spin_splitting == "g-wave" and "for some direction" in repr(found)
    general = properties(orders.two_sublattices(support.atoms("MnTe"), (0.6, 0.16, 0.8)))
    assert found.allowed == general.allowed == ("magnetisation", "anomalous_hall", "piezomagnetic")
    with pytest.warns(SpinGraphWarning, match="no direction"):
        assert len(found.magnetisation) == 0  # along z, as it happens to be


@pytest.mark.parametrize(("name", "q"), [("Cr2O3", [0, 0, 0]), ("Mn3Sn", [0, 0, 0]), ("MnF2", [0, 0, "1/2"])])
def test_what_some_spin_axes_allow_is_what_random_ones_do_and_the_wave_type_is_the_same(name, q):
    turn = Rotation.from_rotvec([0.4, -1.1, 0.7]).as_matrix()
    for structure in generate(support.atoms(name), q=q, limit=8):
        free, turned = properties(structure), orders.with_moments(structure, vectors(structure) @ turn)
        del turned.info["spingraph"]
        found = properties(turned, moment_tolerance=1e-4)
        assert (found.allowed, found.spin_splitting) == (free.allowed, free.spin_splitting)


def moments_at(points, atoms):
    """The moments of a periodic structure at Cartesian points, each of which must hold an atom."""
    tree = KDTree(atoms.get_scaled_positions() % 1 % 1, boxsize=1)
    distances, sites = tree.query(points @ np.linalg.inv(atoms.cell) % 1 % 1)
    assert distances.max() < 1e-4
    return atoms.get_initial_magnetic_moments()[sites]


def by_brute_force(structure, points):
    """The moments at these points in every image of the structure, under spglib's operations of its crystal."""
    whole = spglib.get_symmetry((structure.cell, structure.get_scaled_positions(), structure.numbers), 1e-3)
    found = set()
    for rotation, translation in zip(whole["rotations"], whole["translations"], strict=True):
        turn = structure.cell.T @ rotation @ np.linalg.inv(structure.cell.T)
        moments = moments_at((points - translation @ structure.cell) @ turn, structure) @ turn.T
        found |= {key(moments), key(-moments)}
    return found


def key(moments):
    return (moments.round(3) + 0.0).tobytes()


@pytest.mark.parametrize(
    ("make", "counts"),
    [
        (orders.mno, {"configuration": 4, "orientation": 3, "time reversal": 2}),
        (orders.triple_q, {"translation": 4, "time reversal": 2}),
        (orders.mn3sn, {"orientation": 3, "time reversal": 2}),
        (orders.cr2o3, {"time reversal": 2}),
        (
            lambda: spiral([1, 0, 0], [0, 1, 0]),
            {"orientation": 2, "chirality": 2, "translation": 3, "time reversal": 2},
        ),
    ],
)
def test_domains_are_all_the_images_each_once(make, counts):
    structure = make()
    found = domains(structure)
    assert {name: count for name, count in found.counts.items() if count > 1} == counts
    assert len(found) == math.prod(counts.values()) and repr(found).startswith(f"{len(found)} domains")
    assert np.allclose(found[0].get_initial_magnetic_moments(), structure.get_initial_magnetic_moments())
    assert all(np.allclose(one.positions, structure.positions) for one in found)
    assert {key(one.get_initial_magnetic_moments()) for one in found} == by_brute_force(structure, structure.positions)


def test_domains_on_other_arms_get_other_cells_of_the_same_crystal():
    structure = orders.fcc_waves([([0, 0, 0.5], [1.0, 0, 0])], (1, 1, 2))
    cube = structure * (2, 2, 1)
    found = domains(structure)
    assert found.counts["configuration"] == 3 and len({key(np.abs(one.cell)) for one in found}) == 3
    assert sorted(key(moments_at(cube.positions, one)) for one in found) == sorted(by_brute_force(cube, cube.positions))
    assert all(np.linalg.det(one.cell) > 0 for one in found)


def test_without_spin_orbit_coupling_only_the_arms_of_mno_are_left():
    (structure,) = generate(support.structure("MnO"), q=[0.5, 0.5, 0.5], order="collinear", limit=1)
    found = domains(structure, symmetry="ssg")
    assert len(found) == found.counts["configuration"] == 4
    assert all(isinstance(one, MagneticStructure) and np.ndim(one.site_properties["magmom"]) == 1 for one in found)
    assert len({identify(one).g0 for one in found}) == 1
    with pytest.warns(SpinGraphWarning, match="no direction"):
        domains(structure)


def test_domains_refuse_no_order_and_too_many(monkeypatch):
    with pytest.raises(SpinGraphError, match="no domains"):
        domains(orders.with_moments(support.atoms("Fe"), [[0, 0, 0]]))
    monkeypatch.setattr("spingraph_ext.analysis.structures.MAX_DOMAIN_ATOMS", 1000)
    with pytest.raises(LimitError, match="24 domains of 64 atoms"):
        domains(as_magnetic(orders.mno()))
