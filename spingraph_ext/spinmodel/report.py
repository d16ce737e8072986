"""The record of a fit, which the fitting makes and the model keeps."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class FitReport:
    """How well a fit went, over the n energies and the torques on t magnetic atoms that it used. All in eV.

    Attributes:
        indices: (n,) the places of those configurations in the list that was passed.
        cells: (n,) the number of primitive cells in each.
        energies: (n,) their total energies, as given.
        predicted: (n,) their total energies, from the model.
        covariance: (1 + parameters, 1 + parameters) in eV², with E0 first. It is NaN without spare data.
        cv_rmse: The error in the energy of a state that is left out of the fit, for each configuration.
        condition: The condition number of the whitened design matrix.
        torque_indices: The places of the configurations whose torques were used.
        torques: (t, 3) as given, in the crystal's Cartesian frame.
        predicted_torques: (t, 3) from the model.
    """

    indices: np.ndarray = field(repr=False)
    cells: np.ndarray = field(repr=False)
    energies: np.ndarray = field(repr=False)
    predicted: np.ndarray = field(repr=False)
    covariance: np.ndarray = field(repr=False)
    cv_rmse: float
    condition: float
    torque_indices: np.ndarray = field(repr=False, default_factory=lambda: np.zeros(0, dtype=int))
    torques: np.ndarray = field(repr=False, default_factory=lambda: np.zeros((0, 3)))
    predicted_torques: np.ndarray = field(repr=False, default_factory=lambda: np.zeros((0, 3)))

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
