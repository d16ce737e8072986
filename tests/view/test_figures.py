"""The matplotlib and plotly figures, checked by what they draw."""

from collections import Counter
from io import BytesIO

import matplotlib.image
import numpy as np
import pytest
from ase import Atoms
from matplotlib._pylab_helpers import Gcf
from matplotlib.colors import to_rgb
from matplotlib.patches import FancyArrowPatch
from pymatgen.core import Lattice, Structure

import magnets
import support
from spingraph_ext import LimitError, SpinGraphError, enumerate_families, generate, view


def one_atom(moment):
    return Atoms("Fe", cell=[4, 4, 4], positions=[[2, 2, 2]], magmoms=[moment], pbc=True)


def pixels(figure):
    figure.savefig(buffer := BytesIO(), format="png", dpi=60)
    buffer.seek(0)
    return matplotlib.image.imread(buffer)[::-1, :, :3]


def pixels_of(image, colour):
    """The places (x, y) that have a colour, in light or in shade."""
    shades = np.linspace(0.7, 1, 7)[:, None] * to_rgb(colour)
    return np.argwhere(np.abs(image[:, :, None] - shades).max(3).min(2) < 0.06)[:, ::-1]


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
    image = pixels(view.plot_structures(one_atom(moment), cell="given", view=angles, titles=""))
    arrow = pixels_of(image, "#1e64c8" if moment == -2 else "#d62828")
    along = arrow @ expected / np.linalg.norm(expected)
    across = np.abs((arrow - arrow.mean(0)) @ [expected[1], -expected[0]]) / np.linalg.norm(expected)
    assert np.ptp(along) > 6 * across.max() and along[across.argmax()] > np.median([along.min(), along.max()])


@pytest.mark.parametrize(("angles", "front"), [((0, -90), "Mn"), ((0, 90), "Fe"), ("b", "Fe"), ((0, -1, 0), "Mn")])
def test_the_nearer_atom_hides_the_other(angles, front):
    pair = Atoms("MnFe", [[2, 1, 2], [2, 3.5, 2]], cell=[4, 5, 4], magmoms=[2, -2], pbc=True)
    colors = {"Mn": "lime", "Fe": "magenta"}
    image = pixels(view.plot_structures(pair, cell="given", view=angles, colors=colors, show=[], titles=""))[45:]
    assert {name for name, colour in colors.items() if len(pixels_of(image, colour)) > 9} == {front}


def test_a_monolayer_shows_up_and_down_as_discs_of_two_colours():
    figure = view.plot_structures(magnets.honeycomb("zigzag"), titles="")
    image = pixels(figure)
    up, down = (len(pixels_of(image, colour)) for colour in ("#d62828", "#1e64c8"))
    assert up > 400 and down == pytest.approx(up, rel=0.35)
    assert sorted(text.get_text() for text in figure.axes[0].get_legend().texts) == ["Fe ⊗", "Fe ⊙"]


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
    traces = {trace.name: trace for trace in view.plot_structure_3d(structure, cell="given").data}
    points = np.transpose([traces["moments"].x, traces["moments"].y, traces["moments"].z]) - 2
    along = points @ np.array([1, 2, -2]) / 3
    widths = np.linalg.norm(np.cross(points, [1, 2, -2]), axis=1)
    assert widths[along > along.max() - 1e-3].max() < 1e-3 and along[widths.argmax()] > 0
    assert set(traces["Fe"].text) == {"&lt;b&gt;"} and traces["Fe"].customdata[0].tolist() == [0, 1, 2, -2]
    assert {"<i>a</i>", "<i>b</i>", "<i>c</i>"} <= set(traces["axes"].text)


@pytest.mark.parametrize(("show", "guides"), [(None, {"polyhedra"}), (["bonds", "net"], {"bonds", "net"}), ([], set())])
def test_the_plotly_legend_switches_each_element_and_guide(show, guides):
    figure = view.plot_structure_3d(magnets.orthoferrite(), show=show)
    names = [trace.name for trace in figure.data if trace.showlegend is not False]
    assert sorted(names) == sorted({"La", "Fe", "O", "moments", "cell", "axes"} | guides)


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
        ({"repeat": (0, 1, 1)}, "numbers above 0"),
        ({"repeat": (1, 1)}, "numbers above 0"),
        ({"repeat": 0.01, "cell": "given"}, "leaves no atom"),
        ({"repeat": (99, 1, 1), "cell": "conventional"}, "396 Å long"),
        ({"cell": "primitive"}, "'conventional', 'given' or 'layer'"),
        ({"show": "polyhedral"}, "Did you mean 'polyhedra'"),
        ({"colors": "red"}, "dictionary"),
        ({"colors": {"iron": "red"}}, "element such as"),
        ({"colors": {"up": "rot"}}, "no colour"),
        ({"sizes": {"arrows": 0}}, "factor above 0"),
        ({"view": (0, 0, 0)}, "a direction"),
        ({"repeat": (99, 99, 99)}, "limit is 5000"),
        ({"view": "top"}, "elevation"),
        ({"view": [(0, 0), None]}, "2 views for 1"),
        ({"titles": ["a", "b"]}, "2 titles for 1"),
        ({"titles": 5}, "titles=5"),
        ({"colors": {"Fe": "none"}}, "magnetic_only"),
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
    with pytest.raises(SpinGraphError, match="no room for its atoms"):
        view.plot_structures(Structure(np.eye(3) * 0.29, ["Fe"], [[0, 0, 0]]))
    with pytest.raises(LimitError, match="write_page"):
        view.plot_structures([one_atom(2)] * 101)


def test_a_notebook_says_why_it_has_no_picture():
    assert "No picture: A notebook draws up to 1000" in view.notebook_html(one_atom(2) * (11, 10, 10))
    assert "NaN" in view.notebook_html(Structure(np.eye(3), ["Fe"], [[np.nan, 0, 0]]))


def test_every_public_name_loads():
    assert all(callable(getattr(view, name)) for name in view.__all__)


def legend_of(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().texts]


def test_a_shared_site_is_named_by_all_its_elements():
    species = [{"Zn2+": 0.6, "Mn2+": 0.3, "Mn3+": 0.1}, "O2-"]
    alloy = Structure(np.eye(3) * 3, species, [[0, 0, 0], [0.5] * 3], site_properties={"magmom": [2, 0]})
    assert legend_of(view.plot_structures(alloy, titles="")) == ["Zn/Mn", "O"]
    assert "Zn/Mn" in [trace.name for trace in view.plot_structure_3d(alloy).data]
    assert '"Zn/Mn"' in view.notebook_html(alloy)


def test_the_legend_names_an_atom_that_its_induced_moment_covers():
    layer = Atoms("CrI", [[0, 0, 9], [2, 2, 10]], cell=[4, 4, 20], magmoms=[3, -0.12], pbc=True)
    assert legend_of(view.plot_structures(layer, titles="")) == ["Cr ⊙", "I ⊗"]
