"""Puts a structure's name together from its kind and the pattern on each magnetic element. See docs/names.md."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from spingraph_ext.labels.naming.collinear import layer_pattern, neighbour_pattern, net_pattern
from spingraph_ext.labels.naming.noncollinear import angle_pattern, fcc_pattern, wave_pattern
from spingraph_ext.labels.naming.sublattice import SHELLS, cell_bonds
from spingraph_ext.lattice.cell import MagneticCell

_ON_AXIS = np.cos(np.radians(3))  # moments this near one line are named as collinear, and no canting is mentioned
_NEAR_AXIS = np.cos(np.radians(25))  # and these still take the name of their main component
_SLIGHT = 0.01  # a net moment, or a part of the squared moments, under this share of the whole counts as none
_ACROSS = 0.1  # the share of the staggered part's square that may lie along the net moment of a canted structure
_SAME_ANGLE = 3.0  # degrees, within which a shell is shown with one angle
_FERROMAGNETIC = "ferromagnetic"
_IMPLY_ANGLES = ("120°", "all-in", "tetrahedral", "spiral", "-q")  # patterns that need no "noncollinear" before them


class Description:
    """The words for moments (N, 3), in μB. Those under `tolerance` μB count as none."""

    def __init__(self, cell: MagneticCell, moments: np.ndarray, tolerance: float) -> None:
        self._cell, self._moments, self._tolerance = cell, moments, tolerance
        self._units = _directions(moments, tolerance)
        orbits = cell.parent.orbits[cell.sites]
        carrying = set(orbits[self._units.reshape(len(orbits), -1).any(1)].tolist())
        self._local = tuple(place for place, orbit in enumerate(orbits.tolist()) if orbit in carrying)

    def shells(self) -> str:
        """How the nearest three shells are aligned, such as "50% AF, AF, FM" or "120°, FM, 120°"."""
        if not self._local:
            return ""
        bonds = cell_bonds(self._cell, self._local)
        ends = [0, *bonds.sublattice.shell_ends[:SHELLS]]
        first, second = self._units[bonds.starts[: ends[-1]]], self._units[bonds.ends[: ends[-1]]]
        angles = np.degrees(np.arccos(np.einsum("bci,bci->bc", first, second).clip(-1, 1)))
        ordered = first.any(2) & second.any(2)
        return ", ".join(_alignment(angles[start:end][ordered[start:end]]) for start, end in pairwise(ends))

    def name(self, order: str, kind: str, elements: Sequence[str]) -> str:
        """The name, given the labels `order` and `kind`, and the element of each of the parent's atoms."""
        if not self._local:
            return kind
        if kind == "ferromagnet":
            return kind if _alignment_with_axis(self._units)[1] > _ON_AXIS else "canted ferromagnet"
        sublattices: dict[str, tuple[int, ...]] = {}
        for place in self._local:
            element = elements[self._cell.sites[place]]
            sublattices[element] = (*sublattices.get(element, ()), place)
        moments, before, noun = self._moments, "", kind
        if kind == "ferrimagnet":
            if order != "collinear" and (staggered := self._without_canting(sublattices)) is not None:
                moments, before, noun = staggered, "canted", "antiferromagnet"
            elif np.linalg.norm(moments.sum(0)) < _SLIGHT * np.linalg.norm(moments, axis=1).sum():
                noun = "compensated ferrimagnet"
        units = _directions(moments, self._tolerance)
        if len(sublattices) == 1 and (ice := self._ice_name()):
            return ice
        patterns = {element: self._pattern(moments, units, local) for element, local in sorted(sublattices.items())}
        pattern, after = self._combined(patterns, sublattices, moments, units)
        if not self._units[cell_bonds(self._cell, self._local).sites].any(2).all():
            before = f"{before} partly ordered"
        if not (before or pattern or after) and noun == kind:
            before = order
        elif not before and not after.startswith("(") and not any(word in pattern for word in _IMPLY_ANGLES):
            before = "noncollinear" if _alignment_with_axis(units)[1] < _ON_AXIS else ""
        return " ".join(f"{before} {pattern} {noun} {after}".split())

    def _ice_name(self) -> str | None:
        """A pyrochlore with two or three moments into each tetrahedron has a net moment, but is not canted."""
        bonds = cell_bonds(self._cell, self._local)
        if bonds.sublattice.net is None or bonds.sublattice.net.name != "pyrochlore":
            return None
        pattern = angle_pattern(bonds, self._units)
        return f"{pattern} spin ice" if pattern in ("two-in-two-out", "three-in-one-out") else None

    def _without_canting(self, sublattices: dict[str, tuple[int, ...]]) -> np.ndarray | None:
        """The staggered part (N, 3) of a canted antiferromagnet, or None if the moments are not one.

        Each element's mean moment is taken off. What is left must be the larger part. The net moment must be slight
        or lie across it, since one along it is a ferrimagnet's.
        """
        staggered = self._moments.copy()
        for local in sublattices.values():
            sites = cell_bonds(self._cell, local).sites.ravel()
            staggered[sites] -= staggered[sites].mean(0)
        share, net = (staggered**2).sum() / (self._moments**2).sum(), self._moments.sum(0)
        across = ((staggered @ net) ** 2).sum() < _ACROSS * (staggered**2).sum() * (net @ net)
        has_net = np.linalg.norm(net) > self._tolerance
        return staggered if has_net and (share > 1 - _SLIGHT or (share > 0.5 - _SLIGHT and across)) else None

    def _pattern(self, moments: np.ndarray, units: np.ndarray, local: tuple[int, ...]) -> str:
        """The pattern on one sublattice, or "" if it has no name."""
        bonds = cell_bonds(self._cell, local)
        own = units[bonds.sites.ravel()]
        if not own.any():
            return _FERROMAGNETIC  # it was all taken off as canting
        own_signs, alignment = _alignment_with_axis(own)
        collinear = alignment > _NEAR_AXIS
        waves = wave_pattern(self._cell, moments[bonds.sites], collinear)
        if not own_signs.all():
            return waves or ""
        if not collinear:
            if pattern := fcc_pattern(bonds, units) or angle_pattern(bonds, units):
                return f"{waves} {pattern}" if waves and waves != "spiral" else pattern
            pattern = neighbour_pattern(bonds, units)
            return f"{waves} {pattern}" if waves and pattern == "Néel" else waves or pattern or ""
        if own_signs.min() == own_signs.max():
            return _FERROMAGNETIC
        signs = np.zeros(len(units))
        signs[bonds.sites.ravel()] = own_signs
        if pattern := fcc_pattern(bonds, signs[:, None]):
            return f"{waves} {pattern}" if waves else pattern
        if pattern := net_pattern(bonds, signs) or waves:
            return pattern
        pattern = neighbour_pattern(bonds, signs[:, None])
        return pattern if pattern == "Néel" else layer_pattern(bonds, signs) or pattern or ""

    def _combined(
        self,
        patterns: dict[str, str],
        sublattices: dict[str, tuple[int, ...]],
        moments: np.ndarray,
        units: np.ndarray,
    ) -> tuple[str, str]:
        """The words before and after the noun, from each element's pattern."""
        distinct = set(patterns.values())
        if distinct == {_FERROMAGNETIC} and len(patterns) > 1:
            totals = {name: moments[cell_bonds(self._cell, sublattices[name]).sites].sum((0, 1)) for name in patterns}
            lead = max(totals.values(), key=lambda total: round(float(total @ total), 3))
            if _alignment_with_axis(units)[1] < _NEAR_AXIS:
                return "", ""
            up = [name for name, total in totals.items() if total @ lead > 0]
            return "", f"({', '.join(up)} up; {', '.join(name for name in totals if name not in up)} down)"
        if len(distinct) == 1:
            (pattern,) = distinct
            return ("", pattern) if pattern.startswith("of ") else (pattern.replace(_FERROMAGNETIC, ""), "")
        parts = (
            f"{name} {pattern.removeprefix('of ').split(' (')[0]}" for name, pattern in patterns.items() if pattern
        )
        return "", f"({'; '.join(parts)})"


def _directions(moments: np.ndarray, tolerance: float) -> np.ndarray:
    """Unit vectors (N, 3), and zero where a moment is within the tolerance of none."""
    lengths = np.sqrt((moments * moments).sum(1, keepdims=True))
    return np.asarray(moments / np.where(lengths > tolerance, lengths, np.inf))


def _alignment_with_axis(units: np.ndarray) -> tuple[np.ndarray, float]:
    """The signs (n,) of unit or zero moments along their main axis, and the least cosine of any with that axis."""
    along = units @ np.linalg.eigh(units.T @ units)[1][:, -1]
    present = units.any(1)
    return np.where(along < 0, -1, 1) * present, float(np.abs(along[present]).min(initial=1))


def _alignment(angles: np.ndarray) -> str:
    """One shell's angles, in degrees, as a word."""
    if not len(angles):
        return "none"
    parallel, antiparallel = (angles < _SAME_ANGLE).sum(), (angles > 180 - _SAME_ANGLE).sum()
    if parallel + antiparallel == len(angles):
        return "AF" if not parallel else "FM" if not antiparallel else f"{antiparallel / len(angles):.0%} AF"
    least, most = angles.min(), angles.max()
    return f"{angles.mean():.0f}°" if most - least < _SAME_ANGLE else f"{least:.0f}-{most:.0f}°"
