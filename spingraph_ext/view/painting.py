"""A scene as flat shapes in the order in which to paint them, so that PDF and SVG are vector graphics.

Solids are cut into short pieces and painted from the back. Sorting by the depth of the centre is exact for spheres that
do not intersect, and a short piece is nearly one. Shading is a stack of ever smaller and lighter shapes, which leaves
no seams. Coordinates are the camera's: x to the right, y up and z towards the viewer, in Å.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import PathCollection
from matplotlib.path import Path

from spingraph_ext.view.scene import Scene
from spingraph_ext.view.solids import DISC_RADIUS, HEAD_RADIUS, Rods, arrow_rods, arrow_sizes, end_on, stick_rods

LIGHT = np.array([-0.4, 0.5, 0.77])  # towards the lamp
_CIRCLE = Path.unit_circle()
_CLEAR, _WHITE, _OUTLINE = (0, 0, 0, 0), (1, 1, 1, 1), (0.15, 0.15, 0.15, 1)
_PIECE = 0.5  # Å, the most depth that one piece of a line spans
_SMALL = 0.013  # of the picture's width; a solid with a smaller radius has a third of the shades

# Each shade's size, as a part of the whole, and its tone: below 1 is towards black and above 1 towards white.
_SPHERE = (
    *((1, 0.5), (0.94, 0.74), (0.88, 0.82), (0.8, 0.89), (0.7, 0.95)),
    *((0.58, 1), (0.44, 1.15), (0.31, 1.35), (0.2, 1.6), (0.11, 1.85)),
)
_ARROW = ((1, 0.6), (0.76, 0.78), (0.6, 0.9), (0.45, 1), (0.26, 1.14), (0.12, 1.32))
_STICK = ((1, 0.6), (0.5, 0.95))


class Shape(NamedTuple):
    depth: float
    path: Path
    face: Any
    edge: Any = _CLEAR
    width: float = 0.0  # points


def paint(scene: Scene, turn: np.ndarray) -> PathCollection:
    """Everything that the camera `turn` sees. Shapes of equal depth keep their order."""
    motif, centres, arrows = scene.motif, scene.positions @ turn.T, scene.arrows @ turn.T
    width, discs = np.ptp(centres[:, :2], axis=0).max(), end_on(scene, turn)
    step = 1 if HEAD_RADIUS * arrow_sizes(scene).max() > _SMALL * width else 3
    shapes = [
        *_outline(motif.box.edges @ turn.T, motif.box.from_above),
        *_panes(scene, centres),
        *_rods(stick_rods(scene, scene.sticks), turn, _STICK, capped=False),
        *_rods(arrow_rods(scene, np.flatnonzero(arrows.any(1) & ~discs)), turn, _ARROW[::step], capped=True),
    ]
    radii, colours = motif.radii[scene.sites], motif.colours[scene.sites]
    small = radii[scene.balls] < _SMALL * width
    for atoms, shades in ((scene.balls[small], _SPHERE[::3]), (scene.balls[~small], _SPHERE)):
        shapes += _spheres(centres[atoms], radii[atoms], colours[atoms], shades)
    radii, colours = DISC_RADIUS * arrow_sizes(scene), motif.arrow_colours[scene.sites]
    for atom in np.flatnonzero(discs):
        shapes += _disc(centres[atom], radii[atom], colours[atom], arrows[atom, 2] > 0)
    for centre in scene.vacancies @ turn.T:
        shapes += _vacancy(centre, motif.vacancy_radius)
    shapes.sort(key=lambda shape: shape.depth)
    _, paths, faces, edges, widths = zip(*shapes, strict=True)
    return PathCollection(paths, facecolors=faces, edgecolors=edges, linewidths=widths, joinstyle="round", snap=False)


def _toned(colours: np.ndarray, tone: float) -> list[Any]:
    """Opaque RGBA for colours (k, 3)."""
    toned = colours * tone if tone <= 1 else colours + (tone - 1) * (1 - colours)
    return np.column_stack([toned, np.ones(len(colours))]).tolist()


def _circle(centre: np.ndarray, radius: float) -> Path:
    return Path(centre[:2] + radius * np.asarray(_CIRCLE.vertices), _CIRCLE.codes)


def _spheres(centres: np.ndarray, radii: np.ndarray, colours: np.ndarray, shades: tuple) -> Iterator[Shape]:
    for size, tone in shades:
        middles = centres + np.outer(radii * 0.8 * max(0.94 - size, 0), LIGHT)
        for depth, middle, radius, colour in zip(centres[:, 2], middles, radii, _toned(colours, tone), strict=True):
            yield Shape(depth, _circle(middle, size * radius), colour)


def _rods(rods: Rods, turn: np.ndarray, shades: tuple, capped: bool) -> Iterator[Shape]:
    """Each rod's side, and if `capped` the disc at its start where that faces the viewer.

    Around the axis u, the angle φ counts from e1, the direction normal to u that is nearest to the viewer. With the
    slope s = (r_start - r_end) / length, the side's normal is along e1 cos φ + e2 sin φ + s u. It faces the viewer
    where cos φ > -s u_z / e1_z, which gives the outline.
    """
    starts, ends = rods.starts @ turn.T, rods.ends @ turn.T
    lengths = np.maximum(np.linalg.norm(ends - starts, axis=1), 1e-9)
    u = (ends - starts) / lengths[:, None]
    around = np.arctan2(u[:, 1], u[:, 0])
    e2 = np.column_stack([np.sin(around), -np.cos(around), 0 * around])
    e1 = np.cross(e2, u)
    slopes = (rods.radii[:, 0] - rods.radii[:, 1]) / lengths
    widest = np.arccos(np.clip(-slopes * u[:, 2] / np.maximum(e1[:, 2], 1e-9), -1, 1))
    brightest = np.clip(np.arctan2(e2 @ LIGHT, e1 @ LIGHT), -0.5 * widest, 0.5 * widest)
    depths = (starts[:, 2] + ends[:, 2]) / 2

    def rim(centres: np.ndarray, radii: np.ndarray, angles: np.ndarray) -> np.ndarray:
        spokes = np.cos(angles)[..., None] * e1[:, None, :2] + np.sin(angles)[..., None] * e2[:, None, :2]
        return np.asarray(centres[:, None, :2] + radii[:, None, None] * spokes)

    for place, (size, tone) in enumerate(shades):
        spread = np.linspace(-1, 1, 5 if not capped else 17 if size > 0.5 else 7)
        angles = ((1 - size) * brightest)[:, None] + size * widest[:, None] * spread
        overlap = 0.004 * place * u  # each shade covers the ends of the one below, or a dark line would show there
        near, far = rim(starts - overlap, rods.radii[:, 0], angles), rim(ends + overlap, rods.radii[:, 1], angles)
        sides = np.concatenate([near, far[:, ::-1]], axis=1)
        yield from map(Shape, depths, map(Path, sides), _toned(rods.colours, tone))
    if capped:
        caps = rim(starts, rods.radii[:, 0], np.tile(np.linspace(0, 2 * np.pi, 25), (len(u), 1)))
        facing = u[:, 2] < 0
        yield from map(Shape, depths[facing], map(Path, caps[facing]), _toned(rods.colours[facing], 0.8))


def _disc(centre: np.ndarray, radius: float, colour: np.ndarray, towards: bool) -> Iterator[Shape]:
    """The sign ⊙ for a moment that points at the viewer, or ⊗ for one that points away."""
    depth = centre[2] + radius
    yield Shape(depth, _circle(centre, radius), (*colour, 1), (*0.6 * colour, 1), 0.5)
    if towards:
        yield Shape(depth, _circle(centre, 0.24 * radius), _WHITE)
    else:
        bar = radius * np.array([[0.42, 0.3], [0.3, 0.42], [-0.42, -0.3], [-0.3, -0.42]])
        yield from (Shape(depth, Path(centre[:2] + bar * (side, 1)), _WHITE) for side in (1, -1))


def _vacancy(centre: np.ndarray, radius: float) -> Iterator[Shape]:
    """A dashed ring, in front of all else, since it would be lost inside the cell and hides nothing."""
    for start in range(0, 360, 45):
        dash = Path.arc(start, start + 28)
        path = Path(centre[:2] + radius * np.asarray(dash.vertices), dash.codes)
        yield from (Shape(np.inf, path, _CLEAR, colour, width) for colour, width in ((_WHITE, 2.6), (_OUTLINE, 1.3)))


def _panes(scene: Scene, centres: np.ndarray) -> Iterator[Shape]:
    """The front of a polyhedron is fainter than its back, so that the arrow inside stays clear."""
    for pane in scene.panes:
        corners = centres[pane.corners]
        (x1, y1, z1), (x2, y2, z2) = (corners[1:3] - corners[0]).tolist()
        normal = np.array([y1 * z2 - z1 * y2, z1 * x2 - x1 * z2, x1 * y2 - y1 * x2])
        front = pane.closed and normal[2] > 0
        lit = abs(normal @ LIGHT) / max(np.linalg.norm(normal), 1e-9)
        tint = (0.58 + 0.42 * pane.colour) * (0.84 + 0.16 * lit)
        path = Path(corners[[*range(len(corners)), 0], :2], closed=True)
        if front:
            yield Shape(corners[:, 2].mean(), path, (*tint, 0.17), (*0.75 * tint, 0.9), 0.45)
        else:
            yield Shape(corners[:, 2].min() - 1e-3, path, (*tint, 0.5), (*0.8 * tint, 0.4 * pane.closed), 0.3)


def _outline(edges: np.ndarray, behind: bool) -> Iterator[Shape]:
    for start, end in edges:
        points = np.linspace(start, end, 2 + min(int(abs(end[2] - start[2]) / _PIECE), 40))
        for piece in np.stack([points[:-1], points[1:]], axis=1):
            yield Shape(piece[:, 2].min() - (2 if behind else 0.3), Path(piece[:, :2]), _CLEAR, _OUTLINE, 0.6)
