"""Ideal crystals of common structure types, with any elements on their sites."""

import numpy as np
from pymatgen.core import Lattice, Structure, SymmOp


def cubic(group, a, species, places):
    return Structure.from_spacegroup(group, Lattice.cubic(a), species, places)


def rock_salt(metal="Ni", anion="O", a=4.17):
    return cubic(225, a, [metal, anion], [[0, 0, 0], [0.5] * 3])


def perovskite(a_site, b_site, anion="O", a=3.92):
    return cubic(221, a, [b_site, a_site, anion], [[0, 0, 0], [0.5] * 3, [0.5, 0, 0]])


def double_perovskite(a_site, first, second, a=7.9):
    return cubic(225, a, [a_site, first, second, "O"], [[0.25] * 3, [0, 0, 0], [0.5] * 3, [0.253, 0, 0]])


def delafossite(a_site, b_site):
    places = [[0, 0, 0], [0, 0, 0.5], [0, 0, 0.108]]
    return Structure.from_spacegroup(166, Lattice.hexagonal(2.97, 17.1), [a_site, b_site, "O"], places)


def spinel(tetrahedral, octahedral, anion="O", a=8.35):
    return cubic(227, a, [tetrahedral, octahedral, anion], [[0, 0, 0], [0.625] * 3, [0.386] * 3])


def pyrite(metal, anion, a, x):
    return cubic(205, a, [metal, anion], [[0, 0, 0], [x] * 3])


def thcr2si2(large, metal, main, a=4.0, c=9.8, z=0.375):
    places = [[0, 0, 0], [0, 0.5, 0.25], [0, 0, z]]
    return Structure.from_spacegroup(139, Lattice.tetragonal(a, c), [large, metal, main], places)


def triangular_layer(metal="V", halogen="Cl"):
    """With vacuum, but periodic in three directions, as it is after a CIF."""
    return Structure.from_spacegroup(
        164, Lattice.hexagonal(3.6, 25), [metal, halogen], [[0, 0, 0], [1 / 3, 2 / 3, 0.057]]
    )


def scrambled(crystal, seed, noise=0.0):
    """Turned, shifted and shuffled, and displaced by `noise` Å."""
    random = np.random.default_rng(seed)
    order = random.permutation(len(crystal))
    points = crystal.cart_coords + random.normal(0, noise, (len(crystal), 3))
    moved = Structure(crystal.lattice, [crystal.species[i] for i in order], points[order], coords_are_cartesian=True)
    motion = SymmOp.from_axis_angle_and_translation(random.normal(size=3), 50, translation_vec=random.normal(size=3))
    return moved.apply_operation(motion)


def mean_cosine(structure, element, shortest, longest):
    """Between the moments of one element at distances in a range, in Å, from pymatgen's neighbour list."""
    units = structure.moments / np.linalg.norm(structure.moments, axis=1, keepdims=True).clip(1e-9)
    chosen = np.array([site.specie.symbol == element for site in structure])
    first, second, _, lengths = structure.get_neighbor_list(longest)
    keep = chosen[first] & chosen[second] & (lengths > shortest)
    return round(float((units[first] * units[second]).sum(1)[keep].mean()), 4)
