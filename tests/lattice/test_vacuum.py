"""Layers, wires and molecules in a cell that claims to be periodic, as one from a CIF or POSCAR does."""

import warnings
from collections import Counter
from itertools import product

import numpy as np
import pytest
from ase import Atoms
from ase.build import mx2
from ase.cluster import Icosahedron
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from invariants import match, quick, record, scrambled, vectors
from spingraph_ext import SpinGraphWarning, generate
from spingraph_ext.lattice.parent import find_parent
from spingraph_ext.lattice.vacuum import extent_of

ORDERINGS = {"order": "collinear", "equal_moments": True, "limit": None}
SEEDS = st.integers(0, 10**6)


def layer():
    return mx2("VS2", kind="1T", vacuum=8)


def ring(corners, radius=2.5):
    angles = 2 * np.pi * np.arange(corners) / corners
    return Atoms(f"Fe{corners}", radius * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]))


def wire():
    atoms = ring(3)
    atoms.cell, atoms.pbc = [17, 19, 2.9], [False, False, True]
    return atoms


def as_from_a_file(atoms):
    atoms = atoms.copy()
    atoms.pbc = True
    atoms.wrap()
    return atoms


def census(atoms, **options):
    results = generate(atoms, **ORDERINGS, **options)
    return Counter((len(r), round(abs(vectors(r).sum()), 3), record(r)["symmetry"]["k_index"]) for r in results)


@quick
@given(st.sampled_from([layer, wire]), SEEDS, st.sampled_from([(0, 0), (1 / 3, 2 / 3), (0.21, 0.4)]))
def test_any_cell_gives_the_orderings_of_the_layer_or_wire_alone(build, seed, lean):
    alone = build()
    stack = alone.copy()
    stack.cell[np.argmin(alone.pbc)] += lean[: alone.pbc.sum()] @ alone.cell[alone.pbc]
    stack = as_from_a_file(scrambled(stack, seed)[0])
    assert census(stack, max_cell_size=3) == census(alone, max_cell_size=3)
    for result in generate(stack, limit=6):
        assert (stack.numbers[match(result.positions, stack)] == result.numbers).all()
        assert result.get_volume() / len(result) == pytest.approx(stack.get_volume() / len(stack))


def test_results_keep_the_height_of_the_cell():
    stack = as_from_a_file(layer())
    with warnings.catch_warnings():
        warnings.simplefilter("error", SpinGraphWarning)
        assert all(np.allclose(result.cell[2], stack.cell[2]) for result in generate(stack))


@pytest.mark.parametrize("options", [{"q": [0, 0, "1/2"]}, {"supercell": [1, 1, 2], "kind": "antiferromagnet"}])
def test_a_cell_or_q_across_the_vacuum_does_what_it_says(options):
    stack = as_from_a_file(layer())
    (result,) = generate(stack, **ORDERINGS, **options)
    assert np.allclose(result.cell[2], 2 * stack.cell[2]) and not vectors(result).sum()


def test_a_gap_that_could_be_part_of_a_solid_is_reported():
    with pytest.warns(SpinGraphWarning, match="taken as a layer"):
        generate(Atoms("Fe", cell=[3, 3, 9], pbc=True))


@pytest.mark.parametrize(("height", "repeats"), [(7.9, True), (8.0, False)])
def test_the_vacuum_starts_at_8_angstrom(height, repeats):
    parent = find_parent(np.diag([3, 3, height + 2]), np.array([[0, 0, 0], [0, 0, 2.0]]), np.array([0, 1]))
    assert extent_of(parent).periodic == (True, True, repeats)


def brute_force_orderings(atoms):
    """Up/down patterns of equal atoms, told apart by the lengths of their antiparallel pairs and their net moment."""
    distances = atoms.get_all_distances().round(3)
    patterns = map(np.array, product((1, -1), repeat=len(atoms)))
    return len({tuple(sorted(tuple(sorted(row)) for row in distances * np.outer(p, p))) for p in patterns})


CUBE = Atoms("Fe8", list(product((0, 2.4), repeat=3)))
CLUSTERS = [Atoms("Fe"), ring(2), ring(3), ring(4), ring(6), CUBE[[0, 3, 5, 6]], CUBE]


@pytest.mark.parametrize("box", [None, 20])
@pytest.mark.parametrize("cluster", CLUSTERS, ids=lambda cluster: str(cluster.symbols))
def test_a_cluster_gets_each_ordering_once(cluster, box):
    atoms = cluster.copy()
    atoms.positions = Rotation.from_rotvec([0.3, 0.5, 0.9]).apply(atoms.positions)
    if box:
        atoms.cell = [box, box + 1, box + 2]
        atoms = as_from_a_file(atoms)
    results = generate(atoms, **ORDERINGS)
    assert len(results) == brute_force_orderings(cluster)
    assert all(np.allclose(r.positions, atoms.positions) and np.allclose(r.cell, atoms.cell) for r in results)


def test_a_triangle_has_the_120_degree_state():
    (result,) = generate(ring(3), zero_total=True, equal_moments=True, moments=1)
    assert np.allclose(vectors(result) @ vectors(result).T, 1.5 * np.eye(3) - 0.5)


@pytest.mark.parametrize(("cluster", "used"), [(ring(5), "4 of .* 20"), (Icosahedron("Fe", 2, 3.5), "24 of .* 120")])
def test_a_fivefold_axis_is_reported(cluster, used):
    with pytest.warns(SpinGraphWarning, match=used):
        generate(cluster, limit=1)


@pytest.mark.parametrize("options", [{"supercell": [2, 2, 1]}, {"q": ["1/2", 0, 0]}])
def test_a_cell_or_q_within_a_leaning_layer_has_the_symmetry_of_the_layer(options):
    alone, stack = layer(), layer()
    stack.cell[2] += (0.21, 0.4) @ stack.cell[:2]
    stack = as_from_a_file(stack)
    assert census(stack, **options) == census(alone, **options)
    assert all(np.allclose(result.cell[2], stack.cell[2]) for result in generate(stack, **options))


def test_one_number_as_the_supercell_warns_that_it_stacks_a_layer():
    layer = Atoms("Fe", cell=[3, 3, 20], pbc=True)
    with pytest.warns(SpinGraphWarning, match="across its vacuum"):
        assert len(generate(layer, supercell=2, limit=1)[0]) == 8
