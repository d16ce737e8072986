"""What a picture holds, compared with crystals that are built here from their space groups and with pymatgen."""

from collections import Counter
from itertools import product

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.data import chemical_symbols
from ase.geometry import find_mic
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.colors import to_rgb
from pymatgen.core import Lattice, Structure
from scipy.spatial.transform import Rotation

import magnets
from spingraph_ext import LimitError, MagneticStructure, read_magnetic, write_magnetic
from spingraph_ext.adapters.convert import as_magnetic
from spingraph_ext.view.camera import camera, cameras
from spingraph_ext.view.motif import build_motif
from spingraph_ext.view.options import checked_options
from spingraph_ext.view.scene import build_scene

QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=15)


def scene_of(structure, **options):
    return build_scene(build_motif(as_magnetic(structure), checked_options(**options)))


def cell_of(scene):
    return Lattice(scene.motif.box.cell).parameters


def elements(scene):
    return scene.motif.sites.symbols[scene.sites]


def assert_true_to(structure, scene):
    """Each atom lies on a site of its element, by pymatgen's distances, and has that site's moment as its arrow."""
    distances = structure.lattice.get_all_distances(
        structure.lattice.get_fractional_coords(scene.positions), structure.frac_coords
    )
    sites = distances.argmin(1)
    assert distances.min(1).max() < 1e-6 and len(np.unique(scene.positions.round(3), axis=0)) == len(sites)
    assert [structure[site].specie.symbol for site in sites] == elements(scene).tolist()
    every = np.array(structure.site_properties["magmom"], dtype=float)
    scale = np.linalg.norm(scene.arrows) / np.linalg.norm(every[sites])
    assert scene.arrows == pytest.approx(scale * every[sites], abs=1e-9)
    assert {tuple(moment) for moment in every[sites].round(6)} == {tuple(moment) for moment in every.round(6)}


def in_another_setting(structure, seed):
    """The same magnet in a sheared supercell, with its atoms shuffled, its origin moved and its frame turned."""
    random = np.random.default_rng(seed)
    shear = np.eye(3, dtype=int) + np.triu(random.integers(-1, 2, (3, 3)), 1)
    cell = structure * (np.diag(random.permutation([1, 1, 2])) @ shear)
    turn, order = Rotation.random(random_state=seed).as_matrix(), random.permutation(len(cell))
    moments = (np.array(cell.site_properties["magmom"]) @ turn)[order].tolist()
    species, places = [cell.species[site] for site in order], cell.frac_coords[order] + random.random(3)
    return Structure(cell.lattice.matrix @ turn, species, places, site_properties={"magmom": moments})


@settings(QUICK, max_examples=6)
@given(st.integers(0, 10**6))
def test_any_setting_of_type_ii_order_is_drawn_as_the_doubled_cube(seed):
    structure = in_another_setting(magnets.nickel_oxide(), seed)
    scene = scene_of(structure)
    assert cell_of(scene) == pytest.approx([8.34] * 3 + [90] * 3) and np.linalg.det(scene.motif.box.cell) > 0
    assert len(scene.sites) == 5**3
    assert_true_to(structure, scene)


def test_the_sheets_of_type_ii_order_are_111_planes_of_parallel_moments():
    scene = scene_of(magnets.nickel_oxide())
    corners = np.array([pane.corners for pane in scene.panes])
    first, second, third = (scene.positions[corners] @ np.linalg.inv(scene.motif.box.cell)).transpose(1, 0, 2)
    normals = np.cross(second - first, third - first)
    assert np.linalg.matrix_rank(normals, tol=1e-6) == 1 and np.abs(normals / normals[:, :1]) == pytest.approx(1)
    assert np.ptp(scene.arrows[corners], axis=1).max() == 0


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    ("build", "parameters", "corners"),
    [
        (magnets.orthoferrite, (5.565, 7.855, 5.556, 90, 90, 90), 6),
        (magnets.septuple_layers, (4.33, 4.33, 40.9, 90, 90, 120), 6),
        (magnets.pyrochlore, (10.16, 10.16, 10.16, 90, 90, 90), None),
    ],
)
def test_a_file_without_provenance_gets_the_published_cell(build, parameters, corners, seed, tmp_path):
    write_magnetic(in_another_setting(build(), seed), path := tmp_path / "magnet.mcif")
    scene = scene_of(structure := read_magnetic(path))
    assert cell_of(scene) == pytest.approx(parameters, abs=1e-3)
    assert_true_to(structure, scene)
    if corners:  # every magnetic atom has its whole octahedron, also on a face of the cell
        faces = [pane.corners for pane in scene.panes]
        centres = scene.positions[scene.arrows.any(1)]
        assert len(faces) == 8 * len(centres)
        distances = np.linalg.norm(centres[:, None] - scene.positions[np.unique(faces)], axis=2)
        assert set((distances < 3.1).sum(1)) == {corners}
    else:  # the eight tetrahedra of the pyrochlore net in its cell
        assert 4 * 4 <= len(scene.panes) <= 4 * 8 and {pane.guide for pane in scene.panes} == {"net"}


def test_layers_are_whole():
    scene = scene_of(magnets.septuple_layers())
    heights, first = np.unique(scene.positions[:, 2].round(2), return_index=True)
    assert " ".join(elements(scene)[first]) == " ".join(["Te Bi Te Mn Te Bi Te"] * 4)
    bonded = np.array([stick.ends for stick in scene.sticks])
    assert {tuple(pair) for pair in elements(scene)[bonded]} == {("Bi", "Te")}


def test_a_relaxed_run_with_induced_moments_keeps_the_cube():
    structure, random = magnets.nickel_oxide(), np.random.default_rng(0)
    strain = np.eye(3) - 0.003 * np.ones((3, 3))  # exchange striction along [111]
    moments = np.array(structure.site_properties["magmom"]) + random.normal(0, 0.003, (4, 3))
    moments[[site.specie.symbol == "O" for site in structure]] = [0, 0, 0.05]
    places = structure.frac_coords + random.normal(0, 0.001, (4, 3))
    run = Structure(structure.lattice.matrix @ strain, structure.species, places, site_properties={"magmom": moments})
    scene = scene_of(run)
    assert cell_of(scene) == pytest.approx([8.32] * 3 + [90.3] * 3, abs=0.7) and len(scene.sites) == 125
    assert set(elements(scene)[[stick.ends[0] for stick in scene.sticks]]) == {"Ni"}
    assert_true_to(run, scene)


@pytest.mark.parametrize("defect", ["vacancy", "dopant", "interstitial"])
def test_a_defect_cell_is_drawn_on_its_hosts_axes_with_its_defect(defect):
    cell = magnets.nickel_oxide() * (2, 2, 3)
    if defect == "interstitial":
        cell.append("Li", cell[0].coords + 4.17 / 4, coords_are_cartesian=True, properties={"magmom": [0, 0, 0]})
    elif defect == "dopant":
        cell.replace(0, "Li", properties={"magmom": [0, 0, 0]})
    else:
        cell.remove_sites([0])
    cell.perturb(0.03, seed=0)
    scene = scene_of(cell)
    counts = np.array(cell_of(scene)[:3]) / 4.17
    assert counts == pytest.approx(np.rint(counts)) and cell_of(scene)[3:] == pytest.approx([90] * 3)
    assert set(scene.sites) == set(range(len(cell))) and len(scene.sites) < 1000
    assert bool(len(scene.vacancies)) == (defect == "vacancy")
    assert_true_to(cell, scene)


@pytest.mark.parametrize("cell", [None, "given"])
@pytest.mark.parametrize(("vacuum", "noise", "gone"), [(0, 0, 9), (0, 0.03, 20), (8, 0, 13), (8, 0.03, 62)])
def test_a_vacancy_is_marked_where_its_atom_was(vacuum, noise, gone, cell):
    atoms = bulk("NiO", "rocksalt", a=4.17, cubic=True) * 2
    if vacuum:
        atoms.center(vacuum=vacuum, axis=2)
    atoms.translate([0.3, -1.1, 0.7])
    atoms.rotate(35, (1, 2, 3), rotate_cell=True)
    assert not len(scene_of(atoms, cell=cell).vacancies)
    atom = atoms.pop(gone)
    atoms.rattle(noise, seed=0)
    scene = scene_of(atoms, cell=cell)
    assert len(scene.vacancies) and scene.motif.vacancies.label == f"{atom.symbol} vacancy"
    assert find_mic(scene.vacancies - atom.position, atoms.cell)[1].max() < 0.1


def test_a_site_that_is_filled_in_every_other_cell_has_no_vacancy():
    places = np.array(list(product(range(3), repeat=3))) * 2.6 + np.random.default_rng(0).uniform(-0.4, 0.4, (27, 3))
    for cells, marked in ((2, False), (4, True)):
        atoms = Atoms("Fe13Ge13C", places, cell=[7.8] * 3, pbc=True) * (1, 1, cells)
        assert bool(len(scene_of(atoms[:-1]).vacancies)) == marked


def turning(atoms, q):
    """With moments in the xy plane that turn by the wave vector q, which is in the cell's reciprocal basis."""
    angles = 2 * np.pi * atoms.get_scaled_positions() @ q
    atoms.set_array("initial_magmoms", None)
    lengths = 3 * (atoms.numbers > 20)[:, None]
    atoms.set_initial_magnetic_moments(lengths * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]))
    return atoms


def test_a_slow_helix_is_one_column_whose_sheets_are_not_joined():
    scene = scene_of(turning(bulk("Dy", "hcp", a=3.59, c=5.65) * (1, 1, 12), [0, 0, 1]))
    assert len(scene.sites) <= 4 * 25 and np.abs(scene.motif.net.links.vectors[:, 2]).max() < 1e-6


def test_a_stack_of_120_degree_layers_is_seen_from_above_without_polyhedra():
    places = [[0, 0, 0], [1 / 3, 2 / 3, 0.25], [2 / 3, 1 / 3, 0.75]]
    layers = Atoms("VCl2", cell=[3.6, 3.6, 5.83, 90, 90, 120], scaled_positions=places, pbc=True)
    scene = scene_of(turning(layers * (3, 3, 1), [1, 1, 0]))
    assert not scene.panes and abs(camera(scene)[2, 2]) == pytest.approx(1)


def test_arrows_in_a_tall_stack_are_long_but_stay_apart():
    scene = scene_of(magnets.septuple_layers())
    heights = np.unique((scene.positions[scene.arrows.any(1)] @ scene.motif.box.normal).round(2))
    assert 0.12 * scene.motif.box.length < np.linalg.norm(scene.arrows, axis=1).max() < np.diff(heights).min()


@pytest.mark.parametrize(("period", "direction"), [(7, (0, 0, 1)), (12, (1, 1, 1)), (90, (1, 1, 0))])
def test_a_long_period_shows_every_moment_in_a_small_picture(period, direction):
    rows = [[1, 0, -direction[0]], [0, 1, -direction[1]], [0, 0, period]] if direction[2] else None
    helix = Structure(np.eye(3) * 3, ["Fe"], [[0, 0, 0]]) * (rows or [[period, 0, 0], [-1, 1, 0], [0, 0, 1]])
    angles = 2 * np.pi * helix.cart_coords / 3 @ direction / period
    helix.add_site_property("magmom", np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]).round(9) + 0.0)
    scene = scene_of(helix)
    assert len(scene.sites) <= 20 * (period + 1)
    assert_true_to(helix, scene)


def test_a_very_large_cell_is_drawn_bare_or_refused():
    iron = Atoms("Fe2", cell=[2.87] * 3, scaled_positions=[[0, 0, 0], [0.5] * 3], magmoms=[2, -2], pbc=True)
    scene = scene_of(iron * (10, 10, 10))
    assert (len(scene.sites), len(scene.sticks)) == (11**3 + 10**3, 0)
    with pytest.raises(LimitError, match="5488 atoms"):
        scene_of(iron * (14, 14, 14))


def test_a_repeat_that_fitted_the_own_cell_is_still_drawn():
    assert cell_of(scene_of(small := magnets.nickel_oxide(), repeat=(5, 5, 5))) == pytest.approx(
        small.lattice.parameters
    )
    with pytest.raises(LimitError, match="8000 atoms"):
        scene_of(small, repeat=(5, 5, 5), cell="conventional")


def test_an_absurd_repeat_is_refused_by_the_limit():
    with pytest.raises(LimitError, match="the limit is 5000"):
        scene_of(magnets.nickel_oxide(), repeat=1e300)


@pytest.mark.parametrize("turn", range(3))
@pytest.mark.parametrize(("order", "alike"), [("Néel", 0), ("stripy", 1), ("zigzag", 2)])
def test_a_monolayer_is_seen_from_above_on_its_net(order, alike, turn):
    layer = magnets.honeycomb(order)
    rows, places = np.roll(layer.lattice.matrix, turn, axis=(0, 1)), np.roll(layer.frac_coords, turn, axis=1)
    scene = scene_of(Structure(rows, layer.species, places, site_properties=layer.site_properties))
    rows = camera(scene)
    assert np.abs(rows[2]) == pytest.approx(np.roll([0, 0, 1], turn)) and np.linalg.det(rows) > 0
    assert np.abs(scene.arrows @ rows[2]) == pytest.approx(np.linalg.norm(scene.arrows, axis=1))
    ends = np.array([stick.ends for stick in scene.sticks])
    inner = np.bincount(ends.ravel()) == 3
    parallel = ends[(scene.arrows[ends[:, 0]] * scene.arrows[ends[:, 1]]).sum(1) > 0]
    assert inner.sum() >= 18 and set(np.bincount(parallel.ravel(), minlength=len(inner))[inner]) == {alike}


def test_one_layer_is_cut_from_a_crystal():
    scene = scene_of(magnets.septuple_layers(), cell="layer")
    assert (
        np.ptp(scene.positions[scene.arrows.any(1), 2]) < 1e-6 and len(np.unique(scene.positions[:, 2].round(2))) == 7
    )
    assert camera(scene)[2] == pytest.approx([0, 0, 1])


def test_a_slab_is_kept_in_one_piece_and_seen_from_the_side():
    places = [[0, 0, 0.9], [0.5, 0.5, 0.97], [0, 0, 0.04], [0.5, 0.5, 0.11]]
    slab = Structure(np.diag([2.87, 2.87, 20.5]), ["Fe"] * 4, places, site_properties={"magmom": [2, -2, 2, -2]})
    scene = scene_of(slab * (2, 1, 1))
    assert np.ptp(scene.positions[:, 2]) == pytest.approx(0.21 * 20.5) and len(scene.motif.box.edges) == 4
    assert cell_of(scene)[:2] == pytest.approx([2.87, 2.87]) and abs(camera(scene)[2, 2]) < 0.5


@QUICK
@given(st.integers(0, 10**6), st.sampled_from([None, "given", "layer"]))
def test_any_cell_is_drawn_unmirrored_with_its_own_moments(seed, cell):
    random = np.random.default_rng(seed)
    lattice = np.diag(random.choice([-5, 4, 6, 25], 3)) + random.normal(size=(3, 3)) / 2
    places = random.permutation(list(product(range(4), repeat=3)))[:3] / 4 + random.integers(-1, 2, (3, 3))
    moments = {"magmom": random.normal(size=(3, 3)).tolist()}
    structure = Structure(lattice, ["Fe", "Mn", "O"], places, site_properties=moments)
    scene = scene_of(structure, cell=cell)
    if cell != "layer":
        assert_true_to(structure, scene)
    turn = camera(scene)
    assert len(scene.sites) and turn @ turn.T == pytest.approx(np.eye(3)) and np.linalg.det(turn) > 0


def test_the_given_cell_has_its_faces_filled_and_plain_numbers_along_z():
    iron = MagneticStructure(
        [[0, 3, 0], [0, 0, 3], [3, 0, 0]],
        ["Fe"] * 2,
        [[1 - 1e-9, 0, 0], [0.5] * 3],
        site_properties={"magmom": [2, -2]},
    )
    assert Counter(scene_of(iron, cell="given").sites.tolist()) == {0: 8, 1: 1}
    assert Counter(scene_of(iron, cell="given", repeat=(2, 1, 1)).sites.tolist()) == {0: 12, 1: 2}
    assert Counter(scene_of(iron, cell="given", repeat=(1, 1, 0.25)).sites.tolist()) == {0: 4}
    assert np.sign(scene_of(iron, cell="given").arrows[[0, -1]]).tolist() == [[0, 0, 1], [0, 0, -1]]


def test_bonds_are_those_that_pymatgen_finds_within_the_cutoff():
    structure = magnets.orthoferrite()
    scene = scene_of(structure, show="bonds")
    drawn = np.linalg.norm(np.diff(scene.positions[[stick.ends for stick in scene.sticks]], axis=1), axis=2).ravel()
    iron = next(site for site in structure if site.specie.symbol == "Fe")
    expected = [near.nn_distance for near in structure.get_neighbors(iron, 2.5)] * int(scene.arrows.any(1).sum())
    assert sorted(drawn) == pytest.approx(sorted(expected))


def seen_by_all(colours):
    """sRGB as seen normally, by protanopes and by deuteranopes (Viénot, Brettel and Mollon 1999), and in grey."""
    sights = [
        np.eye(3),
        [[0.112, 0.888, 0], [0.112, 0.888, 0], [0.004, -0.004, 1]],
        [[0.293, 0.707, 0], [0.293, 0.707, 0], [-0.022, 0.022, 1]],
        [[0.213, 0.715, 0.072]] * 3,
    ]
    return np.clip(colours**2.2 @ np.transpose(sights, (0, 2, 1)), 0, 1) ** (1 / 2.2)


@QUICK
@given(st.integers(0, 10**6), st.sampled_from([2, 4, 12]))
def test_no_atom_has_an_arrows_colour_for_any_reader(seed, count):
    random = np.random.default_rng(seed)
    symbols = random.choice(chemical_symbols[1:97], count, replace=False)
    places = random.permutation(list(product(range(3), repeat=3)))[:count] * 2.5
    moments = random.normal(size=(count, 3)) * (np.arange(count) % 3 < 2)[:, None]
    motif = scene_of(Atoms(symbols, places, magmoms=moments, cell=[7.5] * 3, pbc=True), cell="given").motif
    atoms, arrows = seen_by_all(motif.colours), seen_by_all(motif.arrow_colours[motif.arrows.any(1)])
    assert np.linalg.norm(atoms[:, :, None] - arrows[:, None], axis=3).min() > 0.25
    assert len(np.unique(motif.colours, axis=0)) == count


def test_colours_that_are_not_given_keep_clear_of_those_that_are():
    motif = scene_of(magnets.nickel_oxide(), colors={"O": "red", "down": "gold"}).motif
    atoms, arrows = np.unique(motif.colours, axis=0), np.unique(motif.arrow_colours[motif.sites.magnetic], axis=0)
    assert list(to_rgb("red")) in atoms.tolist() and list(to_rgb("gold")) in arrows.tolist()
    assert np.linalg.norm(seen_by_all(atoms)[:3, :, None] - seen_by_all(arrows)[:3, None], axis=3).min() > 0.25


def test_a_positive_number_is_red_wherever_it_stands():
    layer = magnets.honeycomb("Néel")
    layer.add_site_property("magmom", [-4, 4, -4, 4])
    assert scene_of(layer).motif.arrow_colours[1].tolist() == list(to_rgb("#d62828"))


def test_the_orders_of_one_crystal_share_a_view_that_shows_each():
    crystal = magnets.orthoferrite()
    signs = np.array(crystal.site_properties["magmom"])[:, 2:]
    scenes = [scene_of(crystal.copy({"magmom": (signs * axis).tolist()})) for axis in np.eye(3)]
    turns = np.array(cameras(scenes, [None] * 3))
    assert np.ptp(turns, axis=0).max() == 0 and np.abs(turns[0, 2]).max() < 0.8


def test_sizes_are_factors():
    usual = scene_of(magnets.nickel_oxide()).motif
    changed = scene_of(magnets.nickel_oxide(), sizes={"atoms": 2, "O": 0.25, "arrows": 0.5, "bonds": 3}).motif
    assert changed.radii / usual.radii == pytest.approx(np.where(usual.sites.symbols == "O", 0.5, 2))
    assert changed.arrows == pytest.approx(usual.arrows / 2) and changed.bond_radius == 3 * usual.bond_radius


@pytest.mark.parametrize(
    ("colors", "up", "down"),
    [({"up": "blue"}, "blue", "#d62828"), ({"down": "red"}, "#1e64c8", "red"), ({"O": "red"}, "#00785a", "#1e64c8")],
)
def test_up_and_down_stay_apart_and_do_not_swap_unasked(colors, up, down):
    atoms = Atoms("Ni2O", [[0, 0, 0], [2, 2, 2], [2, 0, 0]], magmoms=[2, -2, 0], cell=[4] * 3, pbc=True)
    assert scene_of(atoms, colors=colors).motif.arrow_colours[:2].tolist() == [list(to_rgb(up)), list(to_rgb(down))]


def test_a_weak_sublattice_keeps_its_longer_period():
    places = [[0, 0, 0], [0.5, 0, 0], [0.25, 0.5, 0.5], [0.75, 0.5, 0.5]]
    moments = {"magmom": [[0, 0, 5], [0, 0, 5], [0, 0, 0.07], [0, 0, -0.07]]}
    structure = Structure(np.diag([8, 4, 4]), ["Fe", "Fe", "Nd", "Nd"], places, site_properties=moments)
    assert sorted(cell_of(scene := scene_of(structure))[:3]) == pytest.approx([4, 4, 8])
    assert_true_to(structure, scene)


@pytest.mark.parametrize(
    ("build", "cell", "dashed"),
    [
        (magnets.nickel_oxide, None, False),
        (magnets.septuple_layers, None, True),
        (magnets.septuple_layers, "layer", False),
        (magnets.septuple_layers, "given", False),
    ],
)
def test_an_outline_is_solid_only_if_it_holds_a_period(build, cell, dashed):
    box = scene_of(structure := build(), cell=cell).motif.box
    moments, lattice = np.array(structure.site_properties["magmom"]), structure.lattice
    moved = [lattice.get_fractional_coords(structure.cart_coords + row) for row in box.cell[~box.flat]]
    partners = [lattice.get_all_distances(places, structure.frac_coords).argmin(1) for places in moved]
    assert np.allclose(moments[partners], moments) != dashed
    assert (len(box.edges) > 12) == ("part of a period" in box.description) == dashed


@pytest.mark.parametrize(("height", "panes", "sticks"), [(0, 1, 0), (1.2, 0, 4)])
def test_an_atom_above_a_square_of_ligands_gets_bonds_and_no_floating_face(height, panes, sticks):
    places = [[0, 0, height], [2, 0, 0], [0, 2, 0], [-2, 0, 0], [0, -2, 0]]
    scene = scene_of(Atoms("CeO4", np.add(places, 4), magmoms=[1, 0, 0, 0, 0], cell=[8] * 3, pbc=True), cell="given")
    assert (len(scene.panes), len(scene.sticks)) == (panes, sticks)


def test_hydrogen_is_bound_to_the_carbon_of_a_molecule():
    scene = scene_of(Atoms("HCN", [[3, 3, 2], [3, 3, 3.07], [3, 3, 4.22]], cell=[6] * 3, pbc=True), cell="given")
    assert {"".join(elements(scene)[list(stick.ends)]) for stick in scene.sticks} == {"HC", "CN"}


@pytest.mark.parametrize("signs", [(1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1)])
def test_the_arrows_of_a_small_cell_do_not_run_into_each_other(signs):
    atoms = bulk("Mn", "fcc", a=3.7, cubic=True)
    atoms.set_initial_magnetic_moments(np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) * signs)
    scene = scene_of(atoms)
    along = np.linspace(-0.4, 0.5, 10)[:, None, None]
    points = (scene.positions + along * scene.arrows) @ camera(scene)[:2].T
    gaps = np.linalg.norm(points[:, None, :, None] - points[None, :, None], axis=4).min((0, 1))
    assert (gaps[np.triu_indices(len(gaps), 1)] < 0.15).sum() <= 1
