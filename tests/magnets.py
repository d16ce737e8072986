"""Well-known magnets for the tests of pictures, from their space groups and Wyckoff positions, without provenance."""

import numpy as np
from pymatgen.core import Lattice, Structure


def _ordered(crystal, element, moment_at):
    moments = [moment_at(site) if site.specie.symbol == element else np.zeros(3) for site in crystal]
    return crystal.add_site_property("magmom", (np.round(moments, 9) + 0.0).tolist())


def nickel_oxide():
    """Type II order in its smallest cell, of four atoms."""
    crystal = Structure(2.085 * (1 + np.eye(3)), ["Ni", "Ni", "O", "O"], np.outer([0, 0.5, 0.25, 0.75], [1, 1, 1]))
    return _ordered(crystal, "Ni", lambda site: np.cos(np.pi * site.coords.sum() / 4.17) * np.array([0.7, 0.7, -1.4]))


def orthoferrite():
    """LaFeO3 in Pnma, with G-type order."""
    places = [[0.029, 0.25, 0.993], [0, 0, 0.5], [0.487, 0.25, 0.072], [0.282, 0.039, 0.718]]
    crystal = Structure.from_spacegroup(62, Lattice.orthorhombic(5.565, 7.855, 5.556), ["La", "Fe", "O", "O"], places)
    return _ordered(crystal, "Fe", lambda site: [0, 0, 4.6 * np.cos(2 * np.pi * site.frac_coords[:2].sum())])


def septuple_layers():
    """MnBi2Te4 in R-3m, with A-type order."""
    places = [[0, 0, 0], [0, 0, 0.424], [0, 0, 0.133], [0, 0, 0.294]]
    crystal = Structure.from_spacegroup(166, Lattice.hexagonal(4.33, 40.9), ["Mn", "Bi", "Te", "Te"], places)
    return _ordered(crystal * (1, 1, 2), "Mn", lambda site: [0, 0, 4 * np.cos(6 * np.pi * site.frac_coords[2])])


def pyrochlore():
    """The bare net of Fd-3m 16c, with all moments in or all out."""
    corners = np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]]) * 10.16 / 4
    crystal = Structure(5.08 * (1 - np.eye(3)), ["Os"] * 4, corners, coords_are_cartesian=True)
    return _ordered(crystal, "Os", lambda site: (corners.mean(0) - site.coords) / 2)


def honeycomb(order):
    """A monolayer in its rectangular cell, with "Néel", "zigzag" or "stripy" order as plain numbers."""
    signs = {"Néel": [1, -1, 1, -1], "zigzag": [1, 1, -1, -1], "stripy": [1, -1, -1, 1]}[order]
    places = [[0.5, 1 / 6, 0], [0, 1 / 3, 0], [0, 2 / 3, 0], [0.5, 5 / 6, 0]]
    return Structure(
        np.diag([6, 6 * 3**0.5, 20]), ["Fe"] * 4, places, site_properties={"magmom": 4.0 * np.array(signs)}
    )
