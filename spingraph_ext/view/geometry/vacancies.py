"""The sites of the ideal crystal that a cell with defects leaves empty."""

from collections import Counter
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spingraph_ext.errors import SpinGraphError
from spingraph_ext.hosts.host import find_host
from spingraph_ext.lattice.crystal import CrystalArrays
from spingraph_ext.lattice.integer import cell_index, cell_points, hermite
from spingraph_ext.view.geometry.axes import EXACT, MOST_ATOMS
from spingraph_ext.view.geometry.box import Box
from spingraph_ext.view.geometry.sites import Sites

_MOST_MISSING = 0.5  # for each atom of the element; with more, the gaps belong to the compound and are no defects
_EMPTY = 1.2  # Å; a site with an atom nearer than this is not empty, though that atom has moved off it


class Vacancies(NamedTuple):
    points: np.ndarray  # (v, 3) Cartesian, Å
    anchors: np.ndarray  # (v, 3), as those of a box's atoms
    label: str  # such as "O vacancy"


def find_vacancies(sites: Sites, box: Box) -> Vacancies:
    """Each is anchored as its nearest atom is, so that it is drawn with its own layer."""
    points, anchors, missing = [], [], set()
    rows = np.vstack([sites.lattice, sites.points])
    for point, element in _empty_sites(rows.tobytes(), tuple(sites.symbols), sites.periodic):
        steps = sites.shortest(point - sites.points)
        distances = np.linalg.norm(steps, axis=1)
        if distances[nearest := distances.argmin()] > _EMPTY:
            points.append(sites.points[nearest] + steps[nearest])
            anchors.append(box.anchors[nearest] + _along_layer(steps[nearest], box))
            missing.add(element)
    label = f"{missing.pop()} vacancy" if len(missing) == 1 else "vacancy"
    return Vacancies(np.reshape(points, (-1, 3)), np.reshape(anchors, (-1, 3)), label)


def _along_layer(step: np.ndarray, box: Box) -> np.ndarray:
    """A step (3,) without its part across the slab or the layers, if there are any."""
    if box.flat.any():
        return np.asarray(step @ np.linalg.inv(box.cell) * ~box.flat @ box.cell)
    return step if box.normal is None else step - (step @ box.normal) * box.normal


@lru_cache(maxsize=32)  # the candidates of one list share a few cells
def _empty_sites(data: bytes, symbols: tuple[str, ...], periodic: tuple[bool, ...]) -> list[tuple[np.ndarray, str]]:
    """The place (3,) and the element of each site of the host that has no atom."""
    if sum(periodic) < 2 or len(symbols) > MOST_ATOMS:
        return []
    lattice, points = np.split(np.frombuffer(data).reshape(-1, 3), [3])
    kinds = np.unique(symbols, return_inverse=True)[1]
    crystal = CrystalArrays(lattice, periodic, points, kinds, [(name,) for name in symbols], [""] * len(kinds), None)
    try:
        host = find_host(crystal, crystal.find_parent(EXACT))
    except SpinGraphError:
        return []
    if host is None or not host.vacancies:
        return []
    form, rows = hermite(host.matrix), np.linalg.solve(host.matrix, lattice)
    cells, taken = cell_points(form), cell_index(form, host.translations)
    # The host is free of the cell's strain, which is put back along the rows that repeat.
    strained = np.where(np.array(periodic)[:, None], rows, host.crystal.lattice)
    homes = host.crystal.positions @ np.linalg.solve(host.crystal.lattice, strained)
    empty = [
        (home + cell @ rows, species[0])
        for site, (home, species) in enumerate(zip(homes, host.crystal.species, strict=True))
        for cell in cells[~np.isin(cell_index(form, cells), taken[host.sites == site])]
    ]
    missing = Counter(element for _, element in empty)
    return [(place, name) for place, name in empty if missing[name] < _MOST_MISSING * symbols.count(name)]
