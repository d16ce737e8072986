"""Representation analysis, domains and allowed properties. See docs/irreps.md and docs/properties.md."""

from spingraph_ext.analysis.magnetic_representation import irreps
from spingraph_ext.analysis.structures import decompose, domains, properties

__all__ = ["decompose", "domains", "irreps", "properties"]
