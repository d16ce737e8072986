"""The commensurate vector that stands in for an incommensurate one, when a periodic cell is needed."""

from fractions import Fraction

import numpy as np

from spingraph_ext.errors import LimitError
from spingraph_ext.incommensurate.wave import SAME_Q, free_projector, wave_signs
from spingraph_ext.lattice.integer import IDENTITY
from spingraph_ext.lattice.propagation import Vector, decimal_q
from spingraph_ext.lattice.tolerances import ROUNDING_DIGITS

TOLERANCE = 0.002  # on each component, in the reciprocal basis of the user's cell; about the error of a measured q
MAX_CELLS = 2_000
TRUE_Q = "incommensurate"  # the key in the provenance record of an approximant


def approximant(q: np.ndarray, rotations: np.ndarray, input_matrix: np.ndarray = IDENTITY) -> list[Vector]:
    """The vectors within TOLERANCE of q (d, 3) that have the least denominator, among those with the same symmetry.

    All are in the basis reciprocal to the cell in which the `rotations` (p, 3, 3) are given. The user's cell is
    `input_matrix` times that one. Each result lies on the same line or plane as its q and on no special point of it,
    so that it has the same irreps.
    """
    counts = np.arange(1, MAX_CELLS + 1)[:, None, None]
    numerators = np.rint(counts * q).astype(int)
    errors = numerators / counts - q  # (counts, d, 3)
    along_line = np.einsum("cdi,dij->cdj", errors, np.array([free_projector(rotations, vector) for vector in q]))
    is_near = np.abs(errors @ input_matrix.T).max((1, 2)) <= TOLERANCE
    stays_on_line = np.abs(along_line - errors).max((1, 2)) < SAME_Q
    differs_from_opposite = (2 * numerators % counts).any(2).all(1)
    for row in np.flatnonzero(is_near & stays_on_line & differs_from_opposite).tolist():
        pairs = zip(q, numerators[row] / counts[row], strict=True)
        if all((wave_signs(rotations, true) == wave_signs(rotations, near)).all() for true, near in pairs):
            return [tuple(Fraction(x, row + 1) for x in vector) for vector in numerators[row].tolist()]
    raise LimitError(
        f"No supercell of up to {MAX_CELLS} cells fits a vector within {TOLERANCE} of "
        f"q={decimal_q(input_matrix @ q[0])}. Give the crystal in its primitive or conventional cell."
    )


def true_q_record(q: np.ndarray, lattice: np.ndarray) -> dict[str, list[list[float]]]:
    """What the provenance of an approximant keeps: the true vectors (d, 3), and the cell (3, 3) that they refer to."""
    return {"q": (q.round(ROUNDING_DIGITS) + 0.0).tolist(), "cell": lattice.tolist()}
