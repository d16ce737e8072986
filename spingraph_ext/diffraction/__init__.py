"""Neutron powder diffraction: the pattern of a structure, and the structure of a pattern. See docs/diffraction.md."""

from spingraph_ext.diffraction.simulation import powder_pattern, structure_factors
from spingraph_ext.diffraction.solver import solve_pattern

__all__ = ["powder_pattern", "solve_pattern", "structure_factors"]
