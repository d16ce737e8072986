"""Bonds between the sites of a periodic cell."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Bonds:
    """Bond b runs from `sites[first[b]]` in the home cell to `sites[second[b]]` in the cell at `shifts[b]`."""

    first: np.ndarray
    second: np.ndarray
    shifts: np.ndarray  # (b, 3) integer
    vectors: np.ndarray  # (b, 3) Cartesian, Å
    lengths: np.ndarray  # Å
