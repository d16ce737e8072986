"""Scenes, and the matplotlib and plotly figures, checked by what they draw."""

from collections import Counter
from io import BytesIO

import matplotlib.image
import numpy as np
import pytest
from ase import Atoms
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib._pylab_helpers import Gcf
from matplotlib.patches import FancyArrowPatch
from pymatgen.core import Lattice, Structure

import support
from spingraph_ext import LimitError, MagneticStructure, SpinGraphError, enumerate_families, generate, view
from spingraph_ext.view.camera import camera
from spingraph_ext.view.scene import build_scene


def one_atom(moment):
    return Atoms("Fe", cell=[4, 4, 4], positions=[[2, 2, 2]], magmoms=[moment], pbc=True)


def pixels(figure):
    figure.savefig(buffer := BytesIO(), format="png", dpi=60)
    buffer.seek(0)
    return matplotlib.image.imread(buffer)[::-1, :, :3]


@pytest.mark.parametrize(
    ("moment", "angles", "expected"),
    [
        ([2, 0, 0], (90, -90), [1, 0]),
        ([0, 2, 0], (90, -90), [0, 1]),
        (-2, (0, -90), [0, -1]),
        ([0, 1, 1], (0, 180), [-1, 1]),
    ],
)
def test_the_painted_arrow_points_along_the_moment(moment, angles, expected):
    image = pixels(view.plot_structures(one_atom(moment), view=angles, titles=""))
    red = np.argwhere(np.abs(image - np.array([214, 40, 40]) / 255).max(2) < 0.05)[:, ::-1]
    heavy_end = red.mean(0) - (red.min(0) + red.max(0)) / 2
    assert heavy_end @ expected / np.linalg.norm(heavy_end) / np.linalg.norm(expected) > 0.9


@settings(derandomize=True, deadline=None, database=None, max_examples=25)
@given(st.integers(0, 10**6))
def test_any_cell_is_drawn_unmirrored_with_every_moment(seed):
    random = np.random.default_rng(seed)
    lattice = np.diag(random.choice([-5, 4, 6, 25], 3)) + random.normal(size=(3, 3)) / 2
    moments = random.normal(size=(3, 3))
    structure = MagneticStructure(lattice, ["Fe", "Mn", "O"], random.integers(-4, 8, (3, 3)) / 4)
    scene = build_scene(structure.add_site_property("magmom", moments.tolist()))
    shifts = scene.positions @ np.linalg.inv(lattice) - structure.frac_coords[scene.sites]
    assert set(scene.sites) == {0, 1, 2} and shifts == pytest.approx(np.rint(shifts))
    scale = np.linalg.norm(scene.arrows[0]) / np.linalg.norm(moments[scene.sites[0]])
    assert scene.arrows == pytest.approx(scale * moments[scene.sites])
    turn = camera(scene)
    assert turn @ turn.T == pytest.approx(np.eye(3)) and np.linalg.det(turn) > 0


def test_faces_are_filled_and_a_slab_is_kept_in_one_piece():
    iron = MagneticStructure(
        np.eye(3) * 3, ["Fe", "Fe"], [[1 - 1e-9, 0, 0], [0.5] * 3], site_properties={"magmom": [2, -2]}
    )
    assert Counter(build_scene(iron).sites.tolist()) == {0: 8, 1: 1}
    assert Counter(build_scene(iron, (2, 1, 1)).sites.tolist()) == {0: 12, 1: 2}
    slab = build_scene(MagneticStructure(np.diag([3, 3, 20]), ["Fe", "O"], [[0.5, 0.5, 0.95], [0.5, 0.5, 0.05]]))
    assert np.ptp(slab.positions[:, 2]) == pytest.approx(2) and len(slab.edges) == 4


def test_panels_are_titled_and_leave_pyplot_alone():
    before, results = Gcf.get_num_fig_managers(), generate(support.atoms("MnF2"), kind="altermagnet", limit=1)
    bare = results[0].copy()
    bare.info = {}
    shared = Structure(Lattice.cubic(3), [{"Fe": 0.6, "Co": 0.4}], [[0, 0, 0]])
    figure = view.plot_structures([results[0], bare, shared], columns=2)
    titles = [axes.get_title() for axes in figure.axes]
    assert titles == ["altermagnet of ferromagnetic chains\nSSG 136.65.1"] * 2 + ["nonmagnetic"]
    figure.savefig(svg := BytesIO(), format="svg")
    assert b"<image" not in svg.getvalue() and Gcf.get_num_fig_managers() == before
    assert view.plot_structures(bare, titles=r"$\nonsense$")._repr_png_().startswith(b"\x89PNG")


def test_the_plotly_arrow_ends_in_a_tip_along_the_moment():
    structure = Structure(np.eye(3) * 4, ["Fe"], [[0.5] * 3], site_properties={"magmom": [[1, 2, -2]]}, labels=["<b>"])
    traces = {trace.name: trace for trace in view.plot_structure_3d(structure).data}
    points = np.transpose([traces["moments"].x, traces["moments"].y, traces["moments"].z]) - 2
    along = points @ np.array([1, 2, -2]) / 3
    widths = np.linalg.norm(np.cross(points, [1, 2, -2]), axis=1)
    assert widths[along > along.max() - 1e-3].max() < 1e-3 and along[widths.argmax()] > 0
    assert traces["Fe"].text == ("site 0: &lt;b&gt;<br>moment (1.000, 2.000, -2.000) μB",)


def test_the_bars_count_each_symmetry():
    results = generate(support.atoms("MnF2"), symmetry="msg", limit=20)
    axes = view.plot_symmetry_counts(results).axes[0]
    names, drawn = [label.get_text() for label in axes.get_xticklabels()], Counter()
    for bar in axes.patches:
        drawn[names[round(bar.get_center()[0])]] += bar.get_height()
    assert drawn == Counter(atoms.info["spingraph"]["symmetry"]["bns"] for atoms in results)


@pytest.mark.parametrize("options", [{"q": ["1/3", 0, 0]}, {"supercell": [2, 1, 1], "symmetry": "msg"}])
def test_the_graph_shows_every_vertex_and_edge(options):
    family = enumerate_families(support.structure("MnF2"), **options)[-1]
    figure, graph = view.plot_graph(family), family.graph
    axes = figure.axes[0]
    assert len(axes.texts) == len(graph) and len(axes.patches) == len(graph) + graph.number_of_edges()
    solid = [patch for patch in axes.patches if isinstance(patch, FancyArrowPatch) and patch.get_linestyle() == "solid"]
    assert len(solid) == len(graph) - len(set(dict(graph.nodes(data="component")).values()))
    assert pixels(figure).std() > 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"repeat": (0, 1, 1)}, "three whole numbers"),
        ({"repeat": (99, 99, 99)}, "limit is 5000"),
        ({"view": "top"}, "elevation"),
        ({"view": [(0, 0), None]}, "2 views for 1"),
        ({"titles": ["a", "b"]}, "2 titles for 1"),
        ({"columns": 0}, "columns=0"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(SpinGraphError, match=cause):
        view.plot_structures(one_atom(2), **options)


def test_wrong_objects_are_named():
    with pytest.raises(SpinGraphError, match="no structures"):
        view.plot_symmetry_counts([])
    with pytest.raises(SpinGraphError, match="no constraint graph"):
        view.plot_graph(one_atom(2))
    with pytest.raises(LimitError, match="write_page"):
        view.plot_structures([one_atom(2)] * 101)


def test_a_notebook_says_why_it_has_no_picture():
    assert "No picture: A notebook draws up to 1000" in view.notebook_html(one_atom(2) * (11, 10, 10))
    assert "NaN" in view.notebook_html(Structure(np.eye(3), ["Fe"], [[np.nan, 0, 0]]))


def test_every_public_name_loads():
    assert all(callable(getattr(view, name)) for name in view.__all__)
