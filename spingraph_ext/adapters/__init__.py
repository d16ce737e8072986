"""MagneticStructure, and conversion to and from pymatgen and ASE."""
