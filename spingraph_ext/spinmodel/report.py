"""The record of a fit, which the fitting makes and the model keeps."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class FitReport:
    """How well a fit went, over the n configurations that it used."""

    indices: np.ndarray = field(repr=False)  # (n,) in the list that was passed
    cells: np.ndarray = field(repr=False)  # (n,) primitive cells in each
    energies: np.ndarray = field(repr=False)  # (n,) total, as given
    predicted: np.ndarray = field(repr=False)  # (n,) total, from the model
    covariance: np.ndarray = field(repr=False)  # (1 + parameters, same) eV², E0 first; NaN without spare data
    cv_rmse: float  # leave-one-out error, for each configuration
    condition: float  # of the whitened design matrix

    @property
    def rmse(self) -> float:
        """The root-mean-square residual, for each configuration."""
        return float(np.sqrt(((self.energies - self.predicted) ** 2).mean()))

    @property
    def rmse_per_cell(self) -> float:
        """The root-mean-square residual, for each primitive cell."""
        return float(np.sqrt((((self.energies - self.predicted) / self.cells) ** 2).mean()))
