"""Whether a modulated pattern lies in a family, up to a crystal operation, a phase and a spin operation.

It uses spglib's operations and the public amplitudes alone. A pattern is a pair (S(Γ), S(q)) of arrays (atoms, 3).
"""

import numpy as np
import spglib

ANGLES = np.linspace(0, 2 * np.pi, 14400, endpoint=False)
TURNS = np.array([np.ones_like(ANGLES), *(wave(h * ANGLES) for h in (1, 2) for wave in (np.cos, np.sin))])
PAIRS = (TURNS[:, None] * TURNS).reshape(25, -1)
COARSE_PAIRS = PAIRS[:, ::100].copy()


def parent_of(family):
    structure = family.structure(np.ones(family.dimension))
    parent = (structure.info if hasattr(structure, "info") else structure.properties)["spingraph"]["parent"]
    return {key: np.array(value) for key, value in parent.items()}


def random_member(family, rng, factors=1):
    coefficients = rng.normal(size=family.dimension)
    parts = {any(q): np.tensordot(coefficients, values, 1) for q, values in family.fourier_amplitudes.items()}
    return parts.get(False, 0 * parts[True]).real, parts[True] * factors


def images(parent, q, pattern, magnetic):
    """The pattern after each operation that keeps ±q, which is in the primitive reciprocal basis."""
    lattice, positions = parent["lattice"], parent["positions"]
    found = spglib.get_symmetry((lattice, positions, np.unique(parent["species"], return_inverse=True)[1]), 1e-3)
    for rotation, translation in zip(found["rotations"], found["translations"], strict=True):
        for sign in (1, -1):
            if not np.allclose((gap := q @ rotation - sign * q), np.rint(gap)):
                continue
            gaps = (positions @ rotation.T + translation)[:, None] - positions
            targets = np.abs(gaps - np.rint(gaps)).sum(2).argmin(1)
            shifts = np.rint(gaps[np.arange(len(gaps)), targets])
            spin = lattice.T @ rotation @ np.linalg.inv(lattice.T) if magnetic else np.eye(3)
            wave = (pattern[1] if sign > 0 else pattern[1].conj()) * np.exp(2j * np.pi * shifts @ q)[:, None]
            constant, wave = (part[np.argsort(targets)] @ spin.T for part in (pattern[0], wave))
            yield from [(constant, wave), (-constant, -wave)][: 1 + magnetic]


def features(pattern, magnetic):
    """Rows (5, k), which `TURNS` combines into the pattern at any phase, or under "ssg" its scalar products."""
    constant, wave = pattern
    parts = [constant, wave, 0 * wave]
    if not magnetic:
        parts = [np.hstack([constant @ constant.T, wave @ wave.conj().T]), constant @ wave.T, wave @ wave.T]
    terms = [(0, 1), (1, 1), (1, 1j), (2, 1), (2, 1j)]
    rows = np.array(
        [np.concatenate([(h == own) * z * part.ravel() for own, part in enumerate(parts)]) for h, z in terms]
    )
    return np.hstack([rows.real, rows.imag]) / np.linalg.norm(TURNS[:, 0] @ rows)


class Spans:
    """The linear spans of some families, after their amplitudes S(q) have been multiplied by `factors`."""

    def __init__(self, families, magnetic, factors=1):
        self.families, self.magnetic, self.spans, rng = families, magnetic, [], np.random.default_rng(0)
        for family in families:
            count = family.dimension if magnetic else family.dimension * (family.dimension + 1) // 2
            members = [TURNS[:, 0] @ features(random_member(family, rng, factors), magnetic) for _ in range(count + 3)]
            _, sizes, rows = np.linalg.svd(members, full_matrices=False)
            self.spans.append(rows[sizes > 1e-8])

    def holding(self, parent, q, pattern, tolerance=1e-6):
        """The families that hold the pattern, the smallest first. `tolerance` is on the squared relative misfit."""
        rows = np.array([features(image, self.magnetic) for image in images(parent, q, pattern, self.magnetic)])
        found = []
        for family, span in zip(self.families, self.spans, strict=True):
            rest = rows - rows @ span.T @ span
            squares = (rest @ rest.transpose(0, 2, 1)).reshape(-1, 25)
            squares = squares[(squares @ COARSE_PAIRS).min(1) < tolerance + 0.01]  # a coarse scan of the phase first
            if any((row @ PAIRS).min() < tolerance for row in squares):
                found.append(family)
        return sorted(found, key=lambda family: family.dimension)
