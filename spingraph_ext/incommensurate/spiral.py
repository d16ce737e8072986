"""A member as a spin spiral: moments that every translation turns about one axis."""

import numpy as np

from spingraph_ext.errors import SpinGraphError
from spingraph_ext.groups.parent_group import normal_axes
from spingraph_ext.incommensurate.wave import Amplitudes, Wave
from spingraph_ext.lattice.integer import reducing_matrix
from spingraph_ext.lattice.tolerances import NEGLIGIBLE, ROUNDING_DIGITS

_OFF_CIRCLE = 0.01  # of the longest amplitude; coefficients that were rounded still give a spiral
_NEIGHBOURS = np.indices((3, 3, 3)).reshape(3, -1).T - 1


def about_z(member: Amplitudes) -> Amplitudes:
    """The member with all spins turned alike, so that a rising phase y turns them right-handedly about z.

    Then each a is a multiple of (1, i, 0), since Re[(1, i, 0) exp(-2πi y)] = (cos 2πy, sin 2πy, 0), and C lies along z.
    """
    lengths = np.linalg.norm(member.wave, axis=1)
    longest = member.wave[lengths.argmax()]
    axis = np.cross(longest.real, longest.imag)
    if np.linalg.norm(axis) > NEGLIGIBLE * lengths.max() ** 2:
        axis /= np.linalg.norm(axis)
        frame = np.vstack([normal_axes(axis), axis])
        constant, wave = member.constant @ frame.T, member.wave @ frame.T
        circle = np.array([1, 1j, 0])
        spiral = Amplitudes(constant * [0, 0, 1], np.outer(wave @ circle.conj() / 2, circle))
        if np.abs([constant - spiral.constant, wave - spiral.wave]).max() < _OFF_CIRCLE * lengths.max():
            return spiral
    raise SpinGraphError(
        "This member is no spin spiral: its moments do not all run round circles, in one sense and about one axis. "
        "Choose a helix, cone or circular cycloid, or calculate an approximant from structure()."
    )


def shortest_q(wave: Wave) -> np.ndarray:
    """The form (3,) of q in the first Brillouin zone, in the basis reciprocal to the parent lattice."""
    reciprocal = np.linalg.inv(wave.parent.lattice).T
    change = reducing_matrix(reciprocal, wave.parent.periodic)
    options = wave.q - (np.rint(wave.q @ np.linalg.inv(change)) + _NEIGHBOURS * wave.parent.periodic) @ change
    return options[np.linalg.norm(options @ reciprocal, axis=1).round(ROUNDING_DIGITS).argmin()]
