"""Whether a DFT run stayed in the magnetic state that it started from."""

from typing import NamedTuple

import numpy as np

from spingraph_ext.adapters.moment_values import as_vectors

MOMENT_TOLERANCE = 0.1  # μB
ANGLE_TOLERANCE = 10.0  # degrees


class Tolerances(NamedTuple):
    """The last two arguments of `judge`."""

    moment: float = MOMENT_TOLERANCE
    angle: float = ANGLE_TOLERANCE


def judge(
    start: np.ndarray,
    final: np.ndarray | None,
    spin_orbit: bool,
    moment_tolerance: float = MOMENT_TOLERANCE,
    angle_tolerance: float = ANGLE_TOLERANCE,
) -> tuple[str, str]:
    """The status ("ok", "collapsed", "moved" or "unchecked") and its reason. Moments are (n,) or (n, 3), in μB.

    Reversing all moments never counts as a move, and without spin-orbit coupling neither does turning them together.
    """
    if final is None:
        return "unchecked", "the calculator gave no site moments, or not their directions"
    before, after = as_vectors(start, len(start)), as_vectors(final, len(final))
    old, new = np.linalg.norm(before, axis=1), np.linalg.norm(after, axis=1)
    started = old > moment_tolerance
    if (lost := np.flatnonzero(started & (new <= moment_tolerance))).size:
        return "collapsed", f"{_sites(lost)} lost the moment"
    # Ligands gain small induced moments. A site counts as newly magnetic from half the size of the largest moment.
    gained = np.flatnonzero(~started & (new > max(moment_tolerance, new.max() / 2)))
    if gained.size:
        return "moved", f"{_sites(gained)} gained a moment"
    if not started.any():
        return "ok", ""

    before, after = before[started] / old[started, None], after[started] / new[started, None]
    if spin_orbit:
        turn = np.eye(3) * (1 if np.vdot(before, after) >= 0 else -1)
    else:
        left, _, right = np.linalg.svd(before.T @ after)  # the orthogonal map that fits best
        turn = left @ right
    angles = np.degrees(np.arccos(np.einsum("ni,ni->n", before @ turn, after).clip(-1, 1)))
    if (turned := np.flatnonzero(started)[angles > angle_tolerance]).size:
        return "moved", f"{_sites(turned)} turned by up to {angles.max():.0f}°"
    return "ok", ""


def _sites(indices: np.ndarray) -> str:
    listed = ", ".join(map(str, indices[:6])) + (f" and {len(indices) - 6} more" if len(indices) > 6 else "")
    return f"site{'s' * (len(indices) > 1)} {listed}"
