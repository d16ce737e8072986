"""The overlap of many candidates with a measured structure, as shared/tools/score_blind.py defines it."""

import sys

import numpy as np

import measured

sys.path.append(str(measured.SHARED / "tools"))
HIT = 0.95


def target_of(case):
    from score_blind import Target

    return Target(case)


def overlaps(target, cell, patterns, symmetry):
    """For patterns (b, N, 3) of one magnetic cell, the mean cosine to the measured moments at the best alignment."""
    parent = cell.parent
    sites, shifts = target.locate((parent.positions[cell.sites][cell.local] + cell.translations) @ parent.lattice)
    supercell = np.rint(cell.form @ parent.lattice @ np.linalg.inv(target.lattice)).astype(int)
    waves, amplitudes = target.fold(supercell)  # (operations, waves, parent sites, 3)
    phases = np.exp(-2j * np.pi * shifts @ waves.T)  # (N, waves)
    steps = phases[sites == sites[0]] / phases[0]  # (translations, waves)
    images = np.einsum("tk,nk,gkni->gtni", steps, phases, amplitudes[:, :, sites]).real / len(waves)
    images = np.unique(images.reshape(-1, len(sites), 3).round(9) + 0.0, axis=0)
    units = patterns / (np.linalg.norm(patterns, axis=2, keepdims=True) + 1e-9)
    if symmetry == "msg":
        return np.abs(units.reshape(len(units), -1) @ images.reshape(len(images), -1).T).max(1)
    crossed = images.transpose(0, 2, 1) @ units[:, None]
    # The best spin rotation gives the sum of the singular values. It is found only where it could be a hit.
    found = np.linalg.norm(crossed, axis=(2, 3))
    close = found * np.sqrt(3) > HIT
    found[close] = np.linalg.svd(crossed[close], compute_uv=False).sum(1)
    return found.max(1)
