"""The standard setting in which a crystal's irreps are named.

A space group has several standard settings, which its normaliser relates: other axes, or another origin. Labels can
differ between them. We take the one that is nearest to the way in which the crystal was given:

1. The axes are the given cell's, if it is a standard one.
2. Otherwise they lie as a CIF reader would put them in the Cartesian frame: a near x, b near y and c near z. This does
   not depend on the cell, so a crystal and its supercells get the same axes.
3. The origin is the standard one that is nearest to the Cartesian origin.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property, lru_cache
from itertools import product

import moyopy
import numpy as np

from spingraph_ext.lattice.integer import IDENTITY, is_integer, reducing_matrix, rounded
from spingraph_ext.lattice.parent import ParentCell
from spingraph_ext.representations.table import TRANSLATION_STEPS, StandardGroup, standard_group

_SAME_LENGTH = 0.01  # Å; lengths that differ by less are a tie, so that noise does not choose the setting
_SAME_CELL = 0.02  # in cell units: the given cell may be strained a little against the symmetric one
_PAST_HALF = 0.501  # origins are wrapped to just past 1/2, so that noise cannot move one at 1/2 to -1/2
_NOISY_ORIGIN = 5e-4  # of an axis; the noise of a relaxation moves the origin by less than this
_ORIGIN_STEPS = 24  # standard origins lie apart by multiples of 1/24 of the axes
# The weight of each axis's cosine with x, y and z. They are unequal so that no two sets of axes tie.
_ALIGNMENT = np.array([[1.0, 0.031, 0.007], [-0.013, 0.9, 0.017], [0.003, 0.002, 1.1]])


@dataclass(frozen=True, eq=False)
class Setting:
    """A conventional cell and an origin in which the parent's operations are those of the table."""

    parent: ParentCell
    group: StandardGroup
    matrix: np.ndarray  # (3, 3) integer: the conventional cell's rows in units of the parent lattice
    origin: np.ndarray  # (3,) fractional in the parent lattice

    @property
    def axes(self) -> np.ndarray:
        """The conventional cell (3, 3): Cartesian rows, Å."""
        return self.matrix @ self.parent.lattice

    @property
    def frame(self) -> np.ndarray:
        """The usual Cartesian axes for tensors, as unit rows (3, 3): z along c, and y normal to both a and c."""
        a, _, c = self.axes
        axes = np.array([np.cross(np.cross(c, a), c), np.cross(c, a), c])
        return axes / np.linalg.norm(axes, axis=1, keepdims=True)

    @cached_property
    def operations(self) -> tuple[np.ndarray, np.ndarray]:
        """The parent's rotations (p, 3, 3) and translations (p, 3) in this setting."""
        parent, inverse = self.parent, np.linalg.inv(self.matrix)
        translations = (parent.translations + (parent.rotations - IDENTITY) @ self.origin) @ inverse
        exact = np.rint(translations * TRANSLATION_STEPS) / TRANSLATION_STEPS
        return rounded(inverse.T @ parent.rotations @ self.matrix.T), exact

    @cached_property
    def text(self) -> str:
        """Such as "Pnma (b,c,a;0,0,1/2)": the standard axes and origin in units of the cell that was passed."""
        to_input = np.linalg.inv(self.parent.input_matrix)
        axes = ",".join(map(_axis_text, self.matrix @ to_input))
        return f"{self.parent.symbol} ({axes};{','.join(map(_number_text, self.origin @ to_input))})"


@lru_cache(maxsize=16)
def own_setting(parent: ParentCell) -> Setting:
    """The setting for the cell from which the parent was found."""
    return nearest_setting(parent, parent.input_matrix @ parent.lattice)


def nearest_setting(parent: ParentCell, given: np.ndarray) -> Setting:
    """The setting for a crystal that was given in the cell with these Cartesian rows (3, 3), in Å."""
    operations = (parent.rotations.tolist(), parent.translations.tolist())
    found = moyopy.SpaceGroup(*operations, basis=parent.lattice.tolist(), setting=moyopy.Setting.standard())
    centring = moyopy.HallSymbolEntry(found.hall_number).centering  # `found.linear` leads to a primitive cell
    matrix = (np.array(found.linear) @ np.array(centring.linear)).T
    group, start = standard_group(found.number), np.array(found.origin_shift)
    for change in changes_of_axes(group, matrix @ parent.lattice, given):
        if len(shifts := origin_shifts(group, tuple(change.ravel().tolist()))):
            matrix = change @ matrix
            origins = start @ np.linalg.inv(matrix) + shifts
            return Setting(parent, group, matrix, nearest_origin(group, origins, matrix @ parent.lattice) @ matrix)
    raise RuntimeError(f"No standard setting of {parent.symbol} was found. Please report this crystal as a bug.")


def changes_of_axes(group: StandardGroup, axes: np.ndarray, given: np.ndarray) -> Iterator[np.ndarray]:
    """Integer matrices that make other right-handed axes, the most wanted first. Not all keep the group's form."""
    as_given = given @ np.linalg.inv(axes)
    if is_integer(as_given, _SAME_CELL).all() and round(np.linalg.det(rounded(as_given))) == 1:
        yield rounded(as_given)
    system = _system(group.number)
    shortest = reducing_matrix(axes, (system in ("triclinic", "monoclinic"), system == "triclinic", True))
    changes = _trial_changes(system) @ (shortest if system in ("triclinic", "monoclinic") else IDENTITY)
    cells = changes @ axes
    lengths = np.linalg.norm(cells, axis=2)
    is_zero = np.abs(cells) < _SAME_LENGTH
    a_along_x = is_zero[:, 0, 1] & is_zero[:, 0, 2] & is_zero[:, 1, 2]  # as ASE builds a cell from its parameters
    c_along_z = is_zero[:, 2, 0] & is_zero[:, 2, 1] & is_zero[:, 0, 1]  # as pymatgen does
    upright = (a_along_x | c_along_z) & (np.einsum("nii->ni", cells) > 0).all(1)
    acute_beta = (system == "monoclinic") & ((cells[:, 0] * cells[:, 2]).sum(1) > _SAME_LENGTH)
    size = np.rint((lengths.sum(1) - lengths.sum(1).min()) / _SAME_LENGTH)
    alignment = (cells / lengths[:, :, None] * _ALIGNMENT).sum((1, 2))
    yield from changes[np.lexsort((-alignment, size, acute_beta, ~upright))]  # the last key counts most


def _system(number: int) -> str:
    if number <= 15:
        return "triclinic" if number <= 2 else "monoclinic"
    return "hexagonal" if 143 <= number <= 194 else "rectangular"


@cache
def _trial_changes(system: str) -> np.ndarray:
    """The changes of axes (n, 3, 3) that are tried, all of determinant 1."""
    if system == "hexagonal":
        return standard_group(177).rotations.transpose(0, 2, 1)  # the rotations of 622
    if system == "rectangular":
        return standard_group(207).rotations  # those of 432
    if system == "monoclinic":
        entries = product(range(-2, 3), repeat=4)
        trials = np.array([[[p, 0, q], [0, p * s - q * r, 0], [r, 0, s]] for p, q, r, s in entries])
    else:
        trials = np.indices((3,) * 9).reshape(9, -1).T.reshape(-1, 3, 3) - 1
    return trials[rounded(np.linalg.det(trials)) == 1]


@lru_cache(maxsize=1024)
def origin_shifts(group: StandardGroup, entries: tuple[int, ...]) -> np.ndarray:
    """Every shift (s, 3) of the origin, in the new axes, after which the group has its standard form again.

    Moving the origin to s turns (R|t) into (R|t + (R - 1) s).
    """
    change, to_primitive = np.reshape(entries, (3, 3)), np.linalg.inv(group.primitive)
    inverse = np.linalg.inv(change)
    places = group.places(inverse.T @ group.rotations @ change.T)
    if places.min() < 0 or not is_integer(group.primitive @ change @ to_primitive).all():
        return np.zeros((0, 3))
    shifts = np.indices(np.where(_polar_axes(group), 1, _ORIGIN_STEPS).tolist()).reshape(3, -1).T / _ORIGIN_STEPS
    for place, translation in zip(places, group.translations @ inverse, strict=True):
        gaps = translation + shifts @ (group.rotations[place] - IDENTITY).T - group.translations[place]
        shifts = shifts[is_integer(gaps @ to_primitive).all(1)]
    return shifts


def _polar_axes(group: StandardGroup) -> np.ndarray:
    """For each axis (3,), whether every rotation keeps it, so that the origin is free along it."""
    return (group.rotations == IDENTITY).all((0, 1))


def nearest_origin(group: StandardGroup, origins: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Of fractional origins (s, 3), the one nearest to zero; of equally near ones, the most positive."""
    origins = np.where(_polar_axes(group), 0, origins - np.ceil(origins - _PAST_HALF))
    distances = np.linalg.norm(origins @ axes, axis=1)
    nearest = origins[distances < distances.min() + _SAME_LENGTH]
    return max(nearest, key=lambda origin: origin.round(2).tolist())


def _axis_text(row: np.ndarray) -> str:
    """Such as "1/2a-b"."""
    factors = (Fraction(value).limit_denominator(10_000) for value in row)
    terms = [
        f"{'+' if factor > 0 else '-'}{'' if abs(factor) == 1 else abs(factor)}{name}"
        for factor, name in zip(factors, "abc", strict=True)
        if factor
    ]
    return "".join(terms).removeprefix("+")


def _number_text(value: float) -> str:
    if abs(value - (usual := Fraction(round(value * _ORIGIN_STEPS), _ORIGIN_STEPS))) < _NOISY_ORIGIN:
        return str(usual)
    fraction = Fraction(value).limit_denominator(48)
    return str(fraction) if abs(fraction - value) < 1e-4 else f"{value:.4f}"
