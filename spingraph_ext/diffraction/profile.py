"""The shape of a powder line: a pseudo-Voigt of unit area, whose two flanks may differ in width."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

_REACH = 5  # full widths on each side; the background takes up what a Lorentzian has beyond
_LN16 = np.log(16)


class Shapes(NamedTuple):
    """Arrays (lines,)."""

    centre: np.ndarray  # 2θ in degrees
    width: np.ndarray  # full width at half maximum, in degrees
    eta: np.ndarray  # the Lorentzian share
    skew: np.ndarray  # from -1 to 1: the flank at higher angles is 1 + skew times as wide, and the other 1 - skew


class Profiles:
    """Lines on a rising grid of angles, as sparse matrices (points, lines)."""

    def __init__(self, angles: np.ndarray, shapes: Shapes) -> None:
        first, last = (np.searchsorted(angles, shapes.centre + side * _REACH * shapes.width) for side in (-1, 1))
        self._starts = np.append(0, np.cumsum(last - first))
        self._points = np.arange(self._starts[-1]) + np.repeat(first - self._starts[:-1], last - first)
        self._size = len(angles), len(first)
        centre, self._width, self._eta, skew = (np.repeat(values, last - first) for values in shapes)
        offset = angles[self._points] - centre
        self._side = np.sign(offset)
        self._flank = 1 + skew * self._side
        self._u = offset / (self._width * self._flank)
        self._gauss = np.sqrt(_LN16 / np.pi) * np.exp(-_LN16 * self._u**2) / self._width
        self._lorentz = 2 / np.pi / (1 + 4 * self._u**2) / self._width
        self._values = self._gauss + self._eta * (self._lorentz - self._gauss)
        self.matrix = self._sparse(self._values)

    def _sparse(self, values: np.ndarray) -> csc_array:
        return csc_array((values, self._points, self._starts), shape=self._size)

    def slopes(self) -> list[csc_array]:
        """The derivatives of `matrix` by each field of `Shapes`."""
        u, eta = self._u, self._eta
        by_u = -u * (2 * _LN16 * (1 - eta) * self._gauss + 8 * eta * self._lorentz / (1 + 4 * u**2))
        by_centre = -by_u / (self._width * self._flank)
        by_width = -(self._values + u * by_u) / self._width
        by_skew = -u * by_u * self._side / self._flank
        return [self._sparse(slope) for slope in (by_centre, by_width, self._lorentz - self._gauss, by_skew)]
