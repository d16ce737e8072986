"""A structure as a plotly figure. Everything is a mesh, because plotly's markers and cones do not scale with a zoom."""

from html import escape
from typing import Any

import numpy as np
import plotly.graph_objects as go
from matplotlib.colors import to_hex

from spingraph_ext.adapters.convert import as_magnetic
from spingraph_ext.view.camera import camera
from spingraph_ext.view.motif import build_motif
from spingraph_ext.view.options import Cell, Colors, Repeat, Show, Sizes, View, checked_options
from spingraph_ext.view.scene import Scene, build_scene
from spingraph_ext.view.solids import DISC_RADIUS, Rods, arrow_rods, arrow_sizes, end_on, stick_rods

_MANY = 800  # atoms, above which each solid has half as many sides
_LIGHTING = {"ambient": 0.78, "diffuse": 0.4, "specular": 0.3, "roughness": 0.4, "fresnel": 0}
_EXACT_NORMALS = {"vertexnormalsepsilon": 0, "facenormalsepsilon": 0}  # or plotly leaves small triangles unlit


def plot_structure_3d(
    structure: Any,
    *,
    cell: Cell = None,
    repeat: Repeat = None,
    view: View = None,
    show: Show = None,
    colors: Colors = None,
    sizes: Sizes = None,
    magnetic_only: bool = False,
) -> go.Figure:
    """Draw one magnetic structure to turn and zoom, with each site's moment on hover.

    Args:
        structure: A Structure or Atoms.
        cell: "conventional", "given" or "layer". This option and those below are as in `plot_structures`.
        repeat: How many of that cell to draw along a, b and c.
        view: The first view: an axis, a direction (u, v, w), or (elevation, azimuth) in degrees.
        show: Any of "bonds", "polyhedra" and "net".
        colors: Colours for elements, and for the arrows "up" and "down".
        sizes: Factors on the size of "atoms", "arrows", "bonds" or an element.
        magnetic_only: Leave out the atoms that have no moment.

    Returns:
        A plotly figure, for `.show()` or `.write_html(path)`. Its legend switches each element and guide on and off.

    Raises:
        LimitError: For more than 5000 atoms.
    """
    options, magnetic = checked_options(cell, repeat, show, colors, sizes, magnetic_only), as_magnetic(structure)
    scene = build_scene(build_motif(magnetic, options))
    turn, sides = camera(scene, view), 16 if len(scene.sites) < _MANY else 8
    labels = np.array([escape(str(label)) for label in magnetic.labels])
    traces = [_lines(scene.motif.box.edges, "cell", "#262626"), *_atoms(scene, labels, sides)]
    if scene.arrows.any():
        traces.append(_rods(arrow_rods(scene, np.flatnonzero(scene.arrows.any(1))), "moments", sides))
    if scene.motif.box.from_above and end_on(scene, turn).any():
        traces.append(_rods(_discs(scene, turn), "up and down", sides))
    if len(scene.vacancies):
        hollows = scene.vacancies[:, None, None] + scene.motif.vacancy_radius * _ball(sides)
        traces.append(_mesh(hollows, scene.motif.vacancies.label, color="#262626", opacity=0.35, hoverinfo="name"))
    for guide in scene.motif.show:
        traces += _guide(scene, guide, sides // 2)
    points = np.concatenate([scene.positions, scene.motif.box.edges.reshape(-1, 3)])
    margin = np.linalg.norm(scene.motif.arrows, axis=1).max() + 2 * scene.motif.radii.max()  # Å
    triad, tips = _triad(scene, points, turn, margin)
    return go.Figure([*traces, triad], _layout(np.concatenate([points, tips]), turn, margin))


def _layout(points: np.ndarray, turn: np.ndarray, margin: float) -> dict[str, Any]:
    span, middle = np.ptp(points, axis=0) + margin + 1, (points.min(0) + points.max(0)) / 2
    axes = {
        f"{name}axis": {"visible": False, "range": [centre - size / 2, centre + size / 2]}
        for name, centre, size in zip("xyz", middle, span, strict=True)
    }
    eye = {"eye": _xyz(2 * turn[2]), "up": _xyz(turn[1]), "projection": {"type": "orthographic"}}
    # An orthographic scene is 2 units high, and in most windows wider.
    width, height = 2 * np.abs((points - middle) @ turn[:2].T).max(0) + margin
    room = {"aspectmode": "manual", "aspectratio": _xyz(1.9 * span / max(height, width / 1.2)), "dragmode": "orbit"}
    return {"scene": {**axes, **room, "camera": eye}, "margin": dict.fromkeys("lrtb", 10), "template": "none"}


def _xyz(points: np.ndarray) -> dict[str, Any]:
    return dict(zip("xyz", points.T.tolist(), strict=True))


def _lines(segments: np.ndarray, name: str, colour: str, **style: Any) -> go.Scatter3d:
    points = np.concatenate([segments.round(3), np.full((len(segments), 1, 3), None)], axis=1).reshape(-1, 3)
    line = {"color": colour, "width": 2}
    return go.Scatter3d(**_xyz(points), line=line, name=name, hoverinfo="skip", **{"mode": "lines", **style})


def _triad(scene: Scene, points: np.ndarray, turn: np.ndarray, margin: float) -> tuple[go.Scatter3d, np.ndarray]:
    """The axes a, b and c at the lower left of the first view, and their tips (3, 3)."""
    seen, cell = points @ turn.T, scene.motif.box.cell
    length = 0.1 * np.ptp(seen, axis=0).max() + 0.5
    origin = np.array([seen[:, 0].min() - length - margin / 2, seen[:, 1].min(), seen[:, 2].mean()]) @ turn
    tips = origin + length * cell / np.linalg.norm(cell, axis=1, keepdims=True)
    names = [text for name in "abc" for text in ("", f"<i>{name}</i>", "")]
    segments = np.stack([np.tile(origin, (3, 1)), tips], axis=1)
    return _lines(segments, "axes", "#333333", mode="lines+text", text=names), segments.reshape(-1, 3)


def _mesh(rings: np.ndarray, name: str, **style: Any) -> go.Mesh3d:
    """Solids of revolution, each given as rings of vertices: (solids, rings, sides, 3)."""
    numbers = np.arange(rings.size // 3, dtype=np.int32).reshape(rings.shape[:3])
    low, high, beside = numbers[:, :-1], numbers[:, 1:], np.roll(numbers, 1, axis=2)
    halves = [np.stack(half, axis=-1) for half in ((low, high, beside[:, :-1]), (high, beside[:, 1:], beside[:, :-1]))]
    i, j, k = np.concatenate(halves).reshape(-1, 3).T
    x, y, z = rings.reshape(-1, 3).T.astype(np.float32)
    light = {"lighting": _LIGHTING | _EXACT_NORMALS, "lightposition": {"x": -1e4, "y": 2e4, "z": 0}}
    return go.Mesh3d(x=x, y=y, z=z, i=i, j=j, k=k, name=name, legendgroup=name, showlegend=True, **light, **style)


def _ball(sides: int) -> np.ndarray:
    """The unit sphere as rings of vertices: (rings, sides, 3)."""
    down, around = np.linspace(np.pi, 0, sides // 2 + 1)[:, None], np.linspace(0, 2 * np.pi, sides, endpoint=False)
    return np.stack(np.broadcast_arrays(np.sin(down) * np.cos(around), np.sin(down) * np.sin(around), np.cos(down)), -1)


def _atoms(scene: Scene, labels: np.ndarray, sides: int) -> list[go.Mesh3d]:
    """One mesh of spheres for each element, and for each mixture on a shared site."""
    ball = _ball(sides)
    motif, names, traces = scene.motif, scene.motif.sites.names[scene.sites[scene.balls]], []
    numbers = ", ".join(f"%{{customdata[{n + 1}]:.3f}}" for n in range(motif.values.shape[1]))
    moment = numbers if motif.values.shape[1] == 1 else f"({numbers})"
    template = f"site %{{customdata[0]}}: %{{text}}<br>moment {moment} μB<extra></extra>"
    for name in dict.fromkeys(names.tolist()):
        atoms = scene.balls[names == name]
        sites, centres = scene.sites[atoms], scene.positions[atoms]
        rings = centres[:, None, None] + motif.radii[sites, None, None, None] * ball
        owners = np.repeat(sites, ball.size // 3)
        facts = np.column_stack([owners, motif.values[owners].round(3) + 0.0]).astype(np.float32)
        hover = {"customdata": facts, "text": labels[owners], "hovertemplate": template}
        traces.append(_mesh(rings, name, color=to_hex(motif.colours[sites[0]]), **hover))
    return traces


def _rods(rods: Rods, name: str, sides: int) -> go.Mesh3d:
    """Each has a flat disc at its start, with its own rim so that the edge stays sharp."""
    axes = rods.ends - rods.starts
    axes /= np.maximum(np.linalg.norm(axes, axis=1, keepdims=True), 1e-9)
    first = np.cross(axes, np.eye(3)[np.abs(axes).argmin(1)])
    first /= np.maximum(np.linalg.norm(first, axis=1, keepdims=True), 1e-9)
    angles = np.linspace(0, 2 * np.pi, sides, endpoint=False)[:, None]
    rims = np.cos(angles) * first[:, None] + np.sin(angles) * np.cross(axes, first)[:, None]
    centres = np.stack([rods.starts, rods.starts, rods.starts, rods.ends], axis=1)
    radii = np.column_stack([np.zeros(len(axes)), rods.radii[:, [0, 0, 1]]])
    rings = centres[:, :, None] + radii[:, :, None, None] * rims[:, None]
    colours = np.repeat([to_hex(colour) for colour in rods.colours], 4 * sides)
    return _mesh(rings, name, vertexcolor=colours, hoverinfo="skip")


def _discs(scene: Scene, turn: np.ndarray) -> Rods:
    """A plate in its arrow's colour on each atom whose arrow the camera sees end-on."""
    atoms = end_on(scene, turn)
    sites, radii = scene.sites[atoms], DISC_RADIUS * arrow_sizes(scene)[atoms]
    rise = np.outer(scene.motif.radii[sites], turn[2])
    top, bottom = (scene.positions[atoms] + height * rise for height in (1.02, 0.8))
    return Rods(top, bottom, np.column_stack([radii, radii]), scene.motif.arrow_colours[sites])


def _guide(scene: Scene, guide: str, sides: int) -> list[Any]:
    """The sticks and panes of "bonds", "polyhedra" or "net", which one entry of the legend switches."""
    sticks = [stick for stick in scene.sticks if stick.guide == guide]
    panes = [pane for pane in scene.panes if pane.guide == guide]
    traces: list[Any] = [_rods(stick_rods(scene, sticks), guide, sides)] if sticks else []
    if panes:
        fans = [(pane, n) for pane in panes for n in range(1, len(pane.corners) - 1)]
        i, j, k = np.array([(pane.corners[0], *pane.corners[n : n + 2]) for pane, n in fans]).T
        colours = [to_hex(0.4 + 0.6 * pane.colour) for pane, _ in fans]
        style = {"opacity": 0.3, "flatshading": True, "hoverinfo": "skip", "lighting": _LIGHTING | _EXACT_NORMALS}
        entry = {"name": guide, "legendgroup": guide, "showlegend": not sticks}
        traces.append(go.Mesh3d(**_xyz(scene.positions.round(3)), i=i, j=j, k=k, facecolor=colours, **style, **entry))
    if panes and not sticks:
        sides_of = (zip(pane.corners, np.roll(pane.corners, 1).tolist(), strict=True) for pane in panes)
        edges = sorted({(min(pair), max(pair)) for pairs in sides_of for pair in pairs})
        traces.append(_lines(scene.positions[edges], guide, "#a0a0a8", legendgroup=guide, showlegend=False))
    return traces
