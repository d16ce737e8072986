"""Stored JSON names SymmetricMagneticTransformation by this module, so the name must stay importable from here."""

from spingraph_ext.plugins.transformation import SymmetricMagneticTransformation

__all__ = ["SymmetricMagneticTransformation"]
