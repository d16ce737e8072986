"""Structures as a matplotlib figure."""

from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from spingraph_ext.errors import LimitError, SpinGraphError
from spingraph_ext.view.camera import cameras
from spingraph_ext.view.canvas import NotebookFigure
from spingraph_ext.view.captions import caption, headline, listed
from spingraph_ext.view.motif import build_motif
from spingraph_ext.view.options import Cell, Colors, Repeat, Show, Sizes, View, checked_options
from spingraph_ext.view.painting import paint
from spingraph_ext.view.scene import Scene, build_scene
from spingraph_ext.view.solids import end_on

MAX_PANELS = 100
_PANELS = (4.4, 3.6, 3.0)  # inches, a panel's width in a row of one, of two and of more
_FOOT, _TRIAD = 0.62, 0.2  # inches: the strip below a panel, and an axis of the triad
_LEGEND_WIDTH, _MARKER_WIDTH = 34, 3.5  # letters: a legend's row beside the triad, and the marker of an entry
_TALLEST = 1.6  # times a panel's width


def plot_structures(
    structures: Any,
    *,
    titles: Sequence[str] | str | None = None,
    columns: int = 4,
    cell: Cell = None,
    repeat: Repeat = None,
    view: View | Sequence[View] = None,
    show: Show = None,
    colors: Colors = None,
    sizes: Sizes = None,
    magnetic_only: bool = False,
) -> Figure:
    """Draw magnetic structures for a paper, one in each panel, with their moments as arrows.

    Args:
        structures: A Structure or Atoms, or several. Moments that are plain numbers have no direction. They are
            drawn upright, or along Cartesian z with `cell="given"`.
        titles: One for each panel, shown as typed. The default gives the order's name and its symmetry.
        columns: The most panels in a row.
        cell: "conventional" is the crystal's conventional cell, repeated until it holds the order. "given" is the
            structure's own cell. "layer" is one sheet of magnetic atoms, seen from above. None is "conventional",
            unless that would be too large.
        repeat: How many of that cell to draw along a, b and c, or one number for all. Fractions cut the cell. None
            draws one, or more of a layer or of a narrow cell.
        view: The axis "a", "b" or "c" or a direction (u, v, w) that points at the reader, or (elevation above the ab
            plane, azimuth from a) in degrees. A list gives one for each panel. None chooses a clear view, which
            is the same for all structures of one crystal.
        show: Any of "bonds", "polyhedra" and "net", which joins nearest magnetic neighbours. [] shows none of them,
            and None chooses what suits the crystal.
        colors: matplotlib colours for elements and for the arrows "up" and "down", such as {"O": "red"}. The colours
            that are not given keep clear of those that are.
        sizes: Factors on the usual size of "atoms", "arrows", "bonds" or an element, such as {"arrows": 1.3}.
        magnetic_only: Leave out the atoms that have no moment.

    Returns:
        A figure that pyplot does not know of. `figure.savefig("name.pdf")` saves it; PDF and SVG are vector graphics.

    Raises:
        LimitError: For more than 100 panels, or more than 5000 atoms in one.
    """
    options, found = checked_options(cell, repeat, show, colors, sizes, magnetic_only), listed(structures)
    if len(found) > MAX_PANELS:
        raise LimitError(f"{len(found)} panels are past the limit of {MAX_PANELS}. Pass a slice, or use write_page.")
    if not isinstance(columns, Integral) or columns < 1:
        raise SpinGraphError(f"columns={columns!r} cannot be used. Give a whole number from 1.")
    scenes = [build_scene(build_motif(structure, options)) for structure in found]
    if titles is None:
        titles = [f"{headline(labels)}\n{labels.symmetry}".strip() for labels in map(caption, found)]
    if not isinstance(titles, Iterable):
        raise SpinGraphError(f"titles={titles!r} cannot be used. Give a list with one text for each structure.")
    titles = [titles] if isinstance(titles, str) else list(titles)
    if len(titles) != len(found):
        raise SpinGraphError(f"There are {len(titles)} titles for {len(found)} structures. Give one for each.")
    several = isinstance(view, list | tuple) and not any(isinstance(item, Real) for item in view)
    views: Any = view if several else [view] * len(found)
    if len(views) != len(found):
        raise SpinGraphError(f"There are {len(views)} views for {len(found)} structures. Give one, or one for each.")
    return draw_scenes(scenes, cameras(scenes, views), titles, min(columns, len(found)))


def draw_scenes(scenes: Sequence[Scene], turns: Sequence[np.ndarray], titles: Sequence[str], columns: int) -> Figure:
    """A grid of scenes, each with its axes and a legend of its elements below it. A row is as tall as it needs."""
    paintings = list(map(paint, scenes, turns))
    points = [np.concatenate([np.asarray(path.vertices) for path in shapes.get_paths()]) for shapes in paintings]
    spans = [1.03 * np.ptp(corners, axis=0) for corners in points]  # Å
    starts, panel = range(0, len(scenes), columns), _PANELS[min(columns, len(_PANELS)) - 1]
    talls = [panel * min(max(y / x for x, y in spans[start : start + columns]), _TALLEST) for start in starts]
    heading = 0.18 * max(len(str(title).splitlines()) for title in titles) + 0.12  # inches
    width, height = panel * columns, sum(talls) + len(talls) * (heading + _FOOT)
    figure = NotebookFigure(figsize=(width, height))
    for place, (scene, turn, title) in enumerate(zip(scenes, turns, titles, strict=True)):
        row, column = divmod(place, columns)
        bottom = height - sum(talls[: row + 1]) - (row + 1) * (heading + _FOOT)
        size = np.array([0.96 * panel, talls[row] + _FOOT])  # inches
        axes = figure.add_axes(((column + 0.02) / columns, bottom / height, size[0] / width, size[1] / height))
        axes.add_collection(paintings[place], autolim=False)
        scale = (spans[place] / (size[0], talls[row])).max()  # Å to the inch
        middle = (points[place].min(0) + points[place].max(0)) / 2
        low = middle - scale * (size + (0, _FOOT)) / 2
        axes.set(xlim=(low[0], low[0] + scale * size[0]), ylim=(low[1], low[1] + scale * size[1]), aspect="equal")
        axes.set_axis_off()
        axes.set_title(str(title), fontsize=10, parse_math=False, pad=4)
        _triad(axes, scene.motif.box.cell @ turn.T, low + scale * _FOOT / 2, scale * _TRIAD)
        _legend(axes, scene, turn)
    return figure


def _triad(axes: Axes, cell: np.ndarray, origin: np.ndarray, length: float) -> None:
    """The directions of a, b and c, from the rows of `cell` in the camera's frame."""
    directions, labels = (cell / np.linalg.norm(cell, axis=1, keepdims=True))[:, :2], np.full((1, 2), np.inf)
    for name, direction in sorted(zip("abc", directions, strict=True), key=lambda axis: -np.linalg.norm(axis[1])):
        if (seen := np.linalg.norm(direction)) > 0.15:
            head = length * min(0.28, 0.6 * seen)
            shape = {"width": 0.035 * length, "head_width": 0.2 * length, "head_length": head, "linewidth": 0}
            axes.arrow(*origin, *length * direction, length_includes_head=True, color="0.2", clip_on=False, **shape)
            label = direction * (1 + 0.3 / seen)
            if np.linalg.norm(labels - label, axis=1).min() < 0.7:  # it steps aside, away from the longer axis
                aside = np.array([-direction[1], direction[0]]) / seen
                label = max(label + 0.3 * aside, label - 0.3 * aside, key=lambda at: np.abs(labels - at).sum(1).min())
            labels, (x, y) = np.vstack([labels, label]), origin + length * label
            axes.text(x, y, name, color="0.2", fontsize=8, style="italic", ha="center", va="center")


def _legend(axes: Axes, scene: Scene, turn: np.ndarray) -> None:
    """The elements, the magnetic ones first. An atom under the sign ⊙ or ⊗ is listed with that sign's colour."""
    motif = scene.motif
    entries: dict[str, Line2D] = {}
    atoms = sorted(set(zip(scene.sites[scene.balls].tolist(), end_on(scene, turn)[scene.balls].tolist(), strict=True)))
    for site, covered in sorted(atoms, key=lambda atom: not motif.sites.magnetic[atom[0]]):
        name, colour = str(motif.sites.names[site]), motif.colours[site]
        if covered:
            name, colour = f"{name} {'⊙' if motif.arrows[site] @ turn[2] > 0 else '⊗'}", motif.arrow_colours[site]
        entries.setdefault(name, Line2D([], [], ls="", marker="o", ms=7, mfc=colour, mec=0.55 * colour, mew=0.5))
    if len(scene.vacancies):
        entries[motif.vacancies.label] = Line2D([], [], ls="", marker="$◌$", ms=9, color="0.15", mew=0.5)
    spacing: dict[str, Any] = {"handletextpad": 0.1, "columnspacing": 0.6, "handlelength": 1.2, "labelspacing": 0.2}
    widths = np.cumsum(sorted((len(name) + _MARKER_WIDTH for name in entries), reverse=True))
    columns = int(np.clip((widths <= _LEGEND_WIDTH).sum(), 1, 5))
    axes.legend(
        entries.values(), list(entries), loc="lower right", ncols=columns, frameon=False, fontsize=8.5, **spacing
    )
