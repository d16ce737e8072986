"""Arrows and sticks as round solids, for the libraries that draw them. Lengths are in Å."""

from typing import NamedTuple

import numpy as np

from spingraph_ext.view.scene import Scene, Stick

# An arrow, in units of the longest one's length. painting.js is given these too.
SHAFT_RADIUS, HEAD_RADIUS, HEAD_LENGTH = 0.045, 0.115, 0.25
REACH, TAIL = 0.4, 0.3  # how far its two ends stand out of the atom
DISC_RADIUS, END_ON = 0.21, 0.97  # an arrow whose cosine with the line of sight is larger is drawn as ⊙ or ⊗
COAXIAL = 0.985  # the cosine above which a stick runs inside an arrow


class Rods(NamedTuple):
    """Cylinders, and cones whose radius at the end is zero."""

    starts: np.ndarray  # (r, 3)
    ends: np.ndarray  # (r, 3)
    radii: np.ndarray  # (r, 2) at the start and at the end
    colours: np.ndarray  # (r, 3)


def arrow_sizes(scene: Scene) -> np.ndarray:
    """The unit (m,) of each arrow's thickness. It falls more slowly than the length, so that a short one is seen."""
    longest = np.linalg.norm(scene.motif.arrows, axis=1).max()
    return np.asarray(scene.motif.girth * np.sqrt(np.linalg.norm(scene.arrows, axis=1) * longest))


def end_on(scene: Scene, turn: np.ndarray) -> np.ndarray:
    """For each atom (m,), whether its arrow points too nearly along the line of sight to be read."""
    return np.asarray(np.abs(scene.motif.sites.directions[scene.sites] @ turn[2]) > END_ON)


def arrow_rods(scene: Scene, atoms: np.ndarray) -> Rods:
    """The tails, shafts and heads of some atoms' arrows. What stands out of the atom is in proportion to the moment."""
    motif, sites = scene.motif, scene.sites[atoms]
    centres, radii, sizes = scene.positions[atoms], motif.radii[sites], arrow_sizes(scene)[atoms]
    lengths = np.linalg.norm(motif.arrows[sites], axis=1)
    units, shaft = motif.arrows[sites] / lengths[:, None], SHAFT_RADIUS * sizes
    surface = np.sqrt(np.maximum(radii**2 - shaft**2, 0))
    reach = radii + REACH * lengths
    neck = np.maximum(reach - HEAD_LENGTH * sizes / np.sqrt(motif.girth), radii)
    tail = radii + TAIL * lengths
    parts = [
        (-tail, -surface, shaft, shaft),
        (surface, neck, shaft, shaft),
        (neck, reach, HEAD_RADIUS * sizes, 0 * neck),
    ]
    return Rods(
        np.concatenate([centres + part[0][:, None] * units for part in parts]),
        np.concatenate([centres + part[1][:, None] * units for part in parts]),
        np.concatenate([np.column_stack(part[2:]) for part in parts]),
        np.tile(motif.arrow_colours[sites], (3, 1)),
    )


def stick_rods(scene: Scene, sticks: list[Stick]) -> Rods:
    """The two halves of each stick, from the surface of each atom to the middle."""
    ends = np.array([stick.ends for stick in sticks], dtype=int).reshape(-1, 2)
    radii = np.repeat([stick.radius for stick in sticks], 2)
    centres = scene.positions[ends.ravel()]
    halves = (scene.positions[ends[:, ::-1].ravel()] - centres) / 2
    lengths = np.maximum(np.linalg.norm(halves, axis=1), 1e-6)
    surface = np.sqrt(np.maximum(scene.motif.radii[scene.sites[ends.ravel()]] ** 2 - radii**2, 0))
    arrows = scene.arrows[ends.ravel()]
    along, full = (arrows * halves).sum(1) / lengths, np.linalg.norm(arrows, axis=1)
    inside = np.abs(along) > COAXIAL * full  # of the arrow, so the stick starts where that ends
    surface += inside * full * np.where(along > 0, 0.9 * REACH, TAIL)
    starts = centres + halves * np.minimum(surface / lengths, 0.99)[:, None]
    colours = np.reshape([stick.colours for stick in sticks], (-1, 3))
    return Rods(starts, centres + halves, np.column_stack([radii, radii]), colours)
