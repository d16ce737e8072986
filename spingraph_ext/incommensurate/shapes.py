"""The words for the curve that a moment traces as the phase runs: helix, cycloid, spin-density wave or cone."""

import numpy as np

from spingraph_ext.incommensurate.wave import Amplitudes, Wave
from spingraph_ext.lattice.tolerances import NEGLIGIBLE, TINY


def shape_of(wave: Wave, pattern: Amplitudes, magnetic: bool) -> str:
    """The distinct shapes on the sites, joined by " + ". Only spin-orbit coupling tells a helix from a cycloid."""
    direction = _unit(wave.free @ np.linalg.inv(wave.parent.lattice).T) if magnetic else None
    shapes = (_site_shape(constant, amplitude, direction) for constant, amplitude in zip(*pattern, strict=True))
    return " + ".join(dict.fromkeys(filter(None, shapes)))


def _site_shape(constant: np.ndarray, amplitude: np.ndarray, direction: np.ndarray | None) -> str:
    """For the moment C + Re[a exp(-2πi y)], which runs round the ellipse with the conjugate radii Re a and Im a."""
    has_constant = np.linalg.norm(constant) > NEGLIGIBLE
    if np.linalg.norm(amplitude) < NEGLIGIBLE:
        return "constant" if has_constant else ""
    amplitude = _unit(amplitude)
    is_upright = has_constant and abs(_unit(constant) @ amplitude) < NEGLIGIBLE  # C is normal to the ellipse
    offset = " with offset" if has_constant else ""
    normal = np.cross(amplitude.real, amplitude.imag)
    if np.linalg.norm(normal) < NEGLIGIBLE:
        return "fan" if is_upright else f"spin-density wave{offset}"
    name = "spiral"
    if direction is not None:
        is_across, holds_q = abs(direction @ amplitude) < NEGLIGIBLE, abs(direction @ _unit(normal)) < NEGLIGIBLE
        name = "helix" if is_across else "cycloid" if holds_q else "oblique spiral"
    if is_upright:
        name, offset = {"cycloid": "transverse cone", "oblique spiral": "oblique cone"}.get(name, "cone"), ""
    return f"{'elliptical ' if abs(amplitude @ amplitude) > NEGLIGIBLE else ''}{name}{offset}"


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / (np.linalg.norm(vector) + TINY)
