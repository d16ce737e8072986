"""The view that Jupyter shows for a MagneticStructure."""

from base64 import b64encode
from hashlib import sha256
from html import escape
from io import BytesIO
from typing import Any

from PIL import Image

from spingraph_ext.adapters.convert import as_magnetic
from spingraph_ext.errors import SpinGraphError
from spingraph_ext.view.browser import motif_data, script_json, viewer_script
from spingraph_ext.view.camera import camera
from spingraph_ext.view.captions import caption, headline
from spingraph_ext.view.motif import build_motif
from spingraph_ext.view.options import Cell, Colors, Repeat, Show, Sizes, View, checked_options
from spingraph_ext.view.scene import build_scene
from spingraph_ext.view.static import draw_scenes

_MAX_ATOMS = 1000  # a notebook shows this view unasked, so it must stay small and quick


def notebook_html(
    structure: Any,
    *,
    cell: Cell = None,
    repeat: Repeat = None,
    view: View = None,
    show: Show = None,
    colors: Colors = None,
    sizes: Sizes = None,
    magnetic_only: bool = False,
) -> str:
    """Make the 3D view that Jupyter shows for a MagneticStructure. It needs no network and no WebGL.

    Args:
        structure: A Structure or Atoms of up to 1000 atoms.
        cell: "conventional", "given" or "layer". This option and those below are as in `plot_structures`.
        repeat: How many of that cell to draw along a, b and c.
        view: The first view: an axis, a direction (u, v, w), or (elevation, azimuth) in degrees.
        show: Any of "bonds", "polyhedra" and "net".
        colors: Colours for elements, and for the arrows "up" and "down".
        sizes: Factors on the size of "atoms", "arrows", "bonds" or an element.
        magnetic_only: Leave out the atoms that have no moment.

    Returns:
        HTML for `IPython.display.HTML`, or a line that says why there is no picture. It holds a still picture, which
        its script replaces, because untrusted notebooks and GitHub run no scripts.
    """
    options, magnetic = checked_options(cell, repeat, show, colors, sizes, magnetic_only), as_magnetic(structure)
    text = f"{magnetic.composition.reduced_formula}, {len(magnetic)} atoms"
    try:
        if len(magnetic) > _MAX_ATOMS:
            raise SpinGraphError(f"A notebook draws up to {_MAX_ATOMS} unasked. Use view.plot_structure_3d.")
        scene = build_scene(build_motif(magnetic, options))
    except SpinGraphError as error:
        return f"<p>{escape(text)}. No picture: {escape(str(error))}</p>"
    if "symmetry" in magnetic.properties.get("spingraph", {}):
        labels = caption(magnetic)
        text += f": {headline(labels)}, {labels.symmetry}, q = {' '.join(labels.q)}"
    text += f". Outline: {scene.motif.box.description}."
    turn, drawn, packed = camera(scene, view), BytesIO(), BytesIO()
    draw_scenes([scene], [turn], [""], 1).savefig(drawn, format="png", dpi=72)
    Image.open(drawn).convert("RGB").quantize(96).save(packed, format="png")
    data = script_json(motif_data(scene.motif, turn))
    # Notebooks run a script apart from its place in the page, so it finds its box by a name taken from the content.
    name = f"spingraph-{sha256(data.encode()).hexdigest()[:16]}"
    return (
        f'<div><div>{escape(text)}</div><div class="{name}" style="max-width:520px">'
        f'<img alt="{escape(text)}" src="data:image/png;base64,{b64encode(packed.getvalue()).decode()}"></div>'
        f"<script>(() => {{\n{viewer_script()}\n"
        f'for (const box of document.querySelectorAll(".{name}")) if (box.querySelector("img")) {{\n'
        f'box.style.height = "440px"; createViewer(box).show({data});\n}}}})();</script></div>'
    )
