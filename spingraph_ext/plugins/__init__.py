"""What pymatgen and ASE load or subclass."""
