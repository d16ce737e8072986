"""A family as a model to refine: its orbits, the form of their moments, and its mcif."""

import numpy as np

from spingraph_ext.adapters.structure import MagneticStructure
from spingraph_ext.api.layout import Layout
from spingraph_ext.groups.spin_group import SpinGroup
from spingraph_ext.io.cif.expressions import format_moment_form
from spingraph_ext.io.cif.frames import unit_rows
from spingraph_ext.io.cif.parent_items import ParentFrame
from spingraph_ext.io.cif.writer import model_text
from spingraph_ext.labels.symmetry import Symmetry
from spingraph_ext.lattice.propagation import Vector
from spingraph_ext.search.family import FamilyArrays

_TRIES = 8  # members that are tried as the start of a refinement
_CLEARLY_LOWER = 0.05  # of the longest moment: how far such a member should be from any more symmetric one


def moment_forms(family: FamilyArrays, layout: Layout, basis: np.ndarray) -> dict[int, str]:
    """For the first atom of each orbit of magnetic sites, the moments that the basis (d, atoms, 3) gives it.

    Under a magnetic space group the components are along the axes of the user's cell, and otherwise Cartesian.
    """
    symmetry, cell = family.symmetry, family.cell
    # Without a named parent, K is the whole symmetry of a generic member, which can reach outside G_Q.
    images = family.group.permutations[family.subgroup.members]
    if not family.group.named:
        images = symmetry._permutations[symmetry._magnetic[0]] if family.group.magnetic else symmetry._permutations
    orbits = images.min(0)[layout.site_numbers(cell)]
    atoms = layout.magnetic[np.sort(np.unique(orbits, return_index=True)[1])]
    axes = unit_rows(cell.parent.input_matrix @ cell.parent.lattice) if family.group.magnetic else np.eye(3)
    return {atom: format_moment_form(basis[:, atom] @ np.linalg.inv(axes)) for atom in atoms.tolist()}


def mcif_text(family: FamilyArrays, layout: Layout, basis: np.ndarray, group: SpinGroup, q: list[Vector]) -> str:
    """The mcif of a member, on the exactly symmetric parent. `basis` is (d, N, 3) on the family's own cell."""
    parent, bare = family.cell.parent, layout.bare_structure()
    pattern = _clear_member(family, basis)
    pattern *= np.min(layout.crystal.lengths[family.cell.local] / np.maximum(np.linalg.norm(pattern, axis=1), 1e-9))
    member = MagneticStructure(
        layout.matrix @ parent.lattice,
        bare.species_and_occu,
        (parent.positions[layout.site_map] + layout.translations) @ np.linalg.inv(layout.matrix),
        site_properties={**bare.site_properties, "magmom": layout.spread(family.cell, pattern).tolist()},
        labels=bare.labels,
    )
    frame = ParentFrame(parent, parent.input_matrix @ parent.lattice, np.zeros(3), np.array(q, dtype=float))
    return model_text(member, group, frame, magnetic=layout.magnetic.tolist())


def _clear_member(family: FamilyArrays, basis: np.ndarray) -> np.ndarray:
    """A member (N, 3) that programs with a tolerance will not take for a more symmetric one."""
    wanted = len(family.symmetry.magnetic_operations)
    for coefficients in np.random.default_rng(0).uniform(0.2, 1, (_TRIES, len(basis))):
        pattern = np.tensordot(coefficients, basis, 1)
        found = Symmetry(family.cell, pattern / np.linalg.norm(pattern, axis=1).max(), _CLEARLY_LOWER)
        if found._cell.cells == family.cell.cells and len(found.magnetic_operations) == wanted:
            break
    return pattern
