"""One HTML page that lists candidates and shows each in 3D. It loads nothing, so it works offline."""

import os
import re
from collections.abc import Callable
from html import escape
from string import Template
from typing import Any

import numpy as np

from spingraph_ext.adapters.convert import moments_of
from spingraph_ext.adapters.crystal_arrays import crystal_arrays
from spingraph_ext.adapters.structure import MagneticStructure
from spingraph_ext.api.consequences import Identification
from spingraph_ext.api.tables import moments_text
from spingraph_ext.errors import LimitError, SpinGraphError
from spingraph_ext.io.atomic import write_text
from spingraph_ext.io.files import magnetic_text
from spingraph_ext.labels.identification import symmetry_of
from spingraph_ext.lattice.integer import volume
from spingraph_ext.view.browser import asset, scene_data, script_json
from spingraph_ext.view.camera import camera
from spingraph_ext.view.captions import caption, listed
from spingraph_ext.view.scene import build_scene


def write_page(
    structures: Any,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], Any] | None = None,
) -> None:
    """Write a page on which to sort, filter and view Structures or Atoms, and to download each as an mcif.

    `title` is shown as typed; the default is the formula. `progress(done, total)` is called after each structure.
    """
    if not overwrite and os.path.lexists(path):
        raise SpinGraphError(f"{path} exists already. Choose another name, or pass overwrite=True.")
    found, rows, details = listed(structures), [], []
    for place, structure in enumerate(found, 1):
        analysed = _analysed(structure)
        rows.append(_row(structure, place) | _filter_values(analysed))
        data = script_json(_details(structure) | {"lines": list(analysed._lines().items()) if analysed else []})
        # Each is a block of its own, which the browser parses only when its row is selected.
        details.append(f'<script type="application/json" id="s{place - 1}">{data}</script>')
        if progress is not None:
            progress(place, len(found))
    if title is None:
        title = "Magnetic structures of " + ", ".join(list(dict.fromkeys(s.reduced_formula for s in found))[:5])
    text = Template(asset("page.html")).substitute(
        title=escape(str(title).encode(errors="replace").decode()),
        style=asset("page.css"),
        rows=script_json(rows),
        details="\n".join(details),
        script=asset("viewer.js") + asset("page.js"),
    )
    write_text(path, text, overwrite=overwrite)


def _row(structure: MagneticStructure, place: int) -> dict[str, Any]:
    labels, record, moments = caption(structure), structure.properties.get("spingraph", {}), moments_of(structure)
    return labels._asdict() | {
        "rank": labels.rank or place,
        "formula": structure.reduced_formula,
        "file": re.sub(r"[^\w().]", "_", structure.reduced_formula) + f"_{labels.rank or place:03}.mcif",
        "cells": volume(np.array(record["supercell"])) if "supercell" in record else None,
        "atoms": len(structure),
        "net": round(float(np.linalg.norm(structure.moments.sum(0))), 2),
        "moments": "" if moments is None else moments_text(moments, record),
    }


def _analysed(structure: MagneticStructure) -> Identification | None:
    """None for a structure without moments, or whose space group cannot be found. Its picture is still shown."""
    try:
        return Identification(symmetry_of(crystal_arrays(structure)), structure) if structure.moments.any() else None
    except SpinGraphError:
        return None


def _filter_values(analysed: Identification | None) -> dict[str, list[str]]:
    if analysed is None:
        return {"irreps": [], "allows": []}
    try:
        labels = list(dict.fromkeys(component.label for component in analysed.irreps))
    except LimitError:
        labels = []
    wave = analysed.properties.spin_splitting
    return {"irreps": labels, "allows": [*([wave] if wave else []), *analysed.properties.allowed]}


def _details(structure: MagneticStructure) -> dict[str, Any]:
    details = {"mcif": magnetic_text(structure, "mcif")}
    try:
        scene = build_scene(structure)
    except LimitError as error:
        return details | {"problem": str(error)}
    return details | {"scene": scene_data(scene, camera(scene))}
