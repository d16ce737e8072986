"""What a picture of a structure is made of: its cell, bonds, polyhedra and magnetic net."""
