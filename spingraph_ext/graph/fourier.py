"""Between moments and Fourier amplitudes, S_i(T) = Σ_q S_i(q) exp(-2πi q·T), and the projector P_Q."""

import numpy as np

from spingraph_ext.lattice.cell import MagneticCell
from spingraph_ext.lattice.propagation import Waves
from spingraph_ext.lattice.tolerances import NEGLIGIBLE

NO_AMPLITUDE = 1e-7  # an absent wave's amplitude is rounding, or the 1e-8 that a solver leaves


def to_moments(cell: MagneticCell, waves: Waves, amplitudes: np.ndarray) -> np.ndarray:
    """Patterns (b, N, 3) from amplitudes (b, sites, waves, 3)."""
    by_wave = amplitudes.transpose(2, 0, 1, 3).reshape(len(waves), -1)
    by_cell = (waves.phases(cell.points).conj() @ by_wave).real.reshape(cell.cells, -1, 3)
    return by_cell.transpose(1, 0, 2).reshape(len(amplitudes), len(cell), 3)


def to_amplitudes(cell: MagneticCell, waves: Waves, patterns: np.ndarray) -> np.ndarray:
    """Amplitudes (b, sites, waves, 3) of patterns (b, N, 3), for waves that fit the cell."""
    return waves.phases(cell.points).T @ patterns.reshape(len(patterns), -1, cell.cells, 3) / cell.cells


def support(cell: MagneticCell, waves: Waves, patterns: np.ndarray, tolerance: float = NO_AMPLITUDE) -> np.ndarray:
    """Whether each pattern (b, N, 3) holds each wave, shape (b, waves)."""
    return np.abs(to_amplitudes(cell, waves, patterns)).max((1, 3)) > tolerance


def project_basis(cell: MagneticCell, waves: Waves, basis: np.ndarray) -> np.ndarray:
    """Step 6: P_Q B, without zero or dependent vectors. The basis (d, N, 3) is orthogonal, and so is the result."""
    projected = to_moments(cell, waves, to_amplitudes(cell, waves, basis)).reshape(len(basis), -1)
    kept = []
    for row in range(len(projected)):
        if (norm := np.linalg.norm(projected[row])) > NEGLIGIBLE:
            kept.append(unit := projected[row] / norm)
            projected[row:] -= np.outer(projected[row:] @ unit, unit)
    return np.array(kept).reshape(len(kept), len(cell), 3)
