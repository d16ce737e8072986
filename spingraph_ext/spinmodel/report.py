"""The record of a fit, which the fitting makes and the model keeps."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class FitReport:
    """How well a fit went, over the n energies and the torques on t magnetic atoms that it used. All in eV."""

    indices: np.ndarray = field(repr=False)  # (n,) in the list that was passed
    cells: np.ndarray = field(repr=False)  # (n,) primitive cells in each
    energies: np.ndarray = field(repr=False)  # (n,) total, as given
    predicted: np.ndarray = field(repr=False)  # (n,) total, from the model
    covariance: np.ndarray = field(repr=False)  # (1 + parameters, same) eV², E0 first; NaN without spare data
    cv_rmse: float  # of the energy of a state that is left out, for each configuration
    condition: float  # of the whitened design matrix
    torque_indices: np.ndarray = field(repr=False, default_factory=lambda: np.zeros(0, dtype=int))  # with torques
    torques: np.ndarray = field(repr=False, default_factory=lambda: np.zeros((0, 3)))  # (t, 3), in the crystal's frame
    predicted_torques: np.ndarray = field(repr=False, default_factory=lambda: np.zeros((0, 3)))  # (t, 3)

    @property
    def rmse(self) -> float:
        """The root-mean-square residual, for each configuration."""
        return root_mean_square(self.energies - self.predicted)

    @property
    def rmse_per_cell(self) -> float:
        """The root-mean-square residual, for each primitive cell."""
        return root_mean_square((self.energies - self.predicted) / self.cells)

    @property
    def torque_rmse(self) -> float:
        """The root-mean-square residual of a Cartesian component of a torque."""
        return root_mean_square(self.torques - self.predicted_torques)


def root_mean_square(values: np.ndarray) -> float:
    """NaN if there are no values."""
    return float(np.sqrt((values**2).mean())) if values.size else np.nan
