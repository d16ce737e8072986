"""Turns the engine's patterns into the user's objects, with their provenance."""

import math
from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np

from spingraph_ext.api.layout import Layout
from spingraph_ext.api.selection import MagneticCrystal
from spingraph_ext.labels.naming.name import Description
from spingraph_ext.labels.symmetry import EXACT, Symmetry
from spingraph_ext.lattice.cell import MagneticCell
from spingraph_ext.lattice.crystal import element_of
from spingraph_ext.lattice.propagation import Vector, Waves
from spingraph_ext.search.finishing import RankedStructure
from spingraph_ext.search.request import Request

PROVENANCE_VERSION = 1


class ResultBuilder:
    """The builder for one request. `given` are the user's vectors q, which keep their spelling in the results."""

    def __init__(self, crystal: MagneticCrystal, request: Request, name: str, given: list[Vector] | None) -> None:
        self.crystal, self.request, self.name, self.given = crystal, request, name, given or []
        self._elements = [element_of(species) for species in crystal.primitive[1]]
        self._layouts: dict[bytes, Layout] = {}
        self._names: dict[bytes, tuple[np.ndarray, list[Vector], list[list[str]]]] = {}

    def layout(self, cell: MagneticCell) -> Layout:
        """The atoms on which patterns of a primitive magnetic cell are returned."""
        cell = self.request.common_cell or cell
        if (key := cell.form.tobytes()) not in self._layouts:
            self._layouts[key] = Layout(self.crystal, cell, self.request.supercell)
        return self._layouts[key]

    def vectors(self, cell: MagneticCell, pattern: np.ndarray, as_text: bool = False) -> list[Any]:
        """The propagation vectors of a pattern (N, 3), one of each pair ±q, in the user's cell."""
        if (key := cell.form.tobytes()) not in self._names:
            waves, names = self._named_waves(cell)
            self._names[key] = waves.phases(cell.points).T / cell.cells, names, [list(map(str, name)) for name in names]
        transform, names, texts = self._names[key]
        held = (np.abs(transform @ pattern.reshape(-1, cell.cells, 3)).max((0, 2)) > 1e-7).tolist()
        return [list(text) for text in compress(texts, held)] if as_text else list(compress(names, held))

    def wave_names(self, waves: Waves) -> list[Vector]:
        """Each of some requested waves, -q included, in the user's cell."""
        both = [vector for given in self.given for vector in (given, tuple(-x for x in given))]
        places = waves.places(both, self.request.parent.input_matrix).tolist()
        return [both[places.index(place)] for place in range(len(waves))]

    def _named_waves(self, cell: MagneticCell) -> tuple[Waves, list[Vector]]:
        parent, waves = cell.parent, self.request.waves
        if waves is None:
            return Waves.of_lattice(cell.form).pairs(parent.lattice, parent.input_matrix)
        names: dict[int, Vector] = {}
        for vector, place in zip(self.given, waves.places(self.given, parent.input_matrix).tolist(), strict=True):
            if waves.fit(cell.form)[place] and waves.opposite[place] not in names:
                names.setdefault(place, vector)
        return waves.select(np.array(list(names))), list(names.values())

    def structures(self, found: Iterator[RankedStructure]) -> Iterator[Any]:
        for rank, one in enumerate(found, 1):
            yield self.structure(one.cell, one.pattern, one.symmetry, one.free_parameters, rank)

    def structure(
        self,
        cell: MagneticCell,
        pattern: np.ndarray,
        symmetry: Symmetry,
        free_parameters: int,
        rank: int | None = None,
        probability: float | None = None,
    ) -> Any:
        """The user's object for a pattern (N, 3) whose maximal symmetry is known."""
        group, layout = self.request.groups[0], self.layout(cell)
        labels = {"g0": symmetry.g0, "l0": symmetry.l0, "k_index": symmetry.k_index}
        words = Description(cell, pattern, EXACT)
        provenance = {
            "version": PROVENANCE_VERSION,
            **layout.geometry(),
            "q": self.vectors(cell, pattern, as_text=True),
            "symmetry": {"parent": self.name, "bns": symmetry.bns if group.magnetic else None, **labels},
            "order": symmetry.order,
            "kind": symmetry.kind,
            "name": words.name(symmetry.order, symmetry.kind, self._elements),
            "shells": words.shells(),
            "free_parameters": free_parameters,
            "equal_moments": bool(np.abs((pattern**2).sum(1) / self.crystal.lengths[cell.local] ** 2 - 1).max() < 1e-6),
        }
        if rank is not None:
            provenance["rank"] = rank
        if probability is not None:
            provenance["probability"] = math.floor(probability * 1e6) / 1e6  # down, so that a list never sums past 1
        moments = layout.spread(cell, pattern)
        if not group.named and not group.magnetic and not pattern[:, :2].any():
            moments = moments[:, 2]
        return layout.build(moments, provenance)
