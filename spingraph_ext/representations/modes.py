"""The magnetic representation of one orbit at q: how often it holds each irrep, and the basis vectors.

Characters are enough for this. The projector on an irrep gives the space W of its c copies. Eigenspaces of the
operations narrow W to the first rows of those copies, and the operations then make each first row's partners.
"""

import numpy as np

from spingraph_ext.lattice.tolerances import NEGLIGIBLE
from spingraph_ext.representations.little_group import LittleGroup


def mode_counts(little: LittleGroup, sites: np.ndarray, axial: bool) -> dict[str, int]:
    """For each real irrep, the number of its basis vectors on an orbit (n,): dimension × multiplicity."""
    parent, operations = little.setting.parent, little.operations
    stays = parent.images[operations][:, sites] == sites
    phases = np.exp(2j * np.pi * parent.shifts[operations][:, sites] @ little.q)
    traces = (stays * phases).sum(1) * (np.einsum("gii->g", parent.axial[operations]) if axial else 1)
    counts = (little.projectors @ traces).real
    return {label: round(counts[members].sum()) for label, members in little.real_irreps.items()}


def dimension(little: LittleGroup, label: str) -> int:
    """Of a real irrep on one arm. It is twice the small irrep's when time reversal joins two of them at q."""
    place = little.real_irreps[label][0]
    is_joined = little.star.conjugates[place] in little.star.labels
    return round(little.characters[place, 0].real) * (2 if is_joined else 1)


def basis_vectors(little: LittleGroup, label: str, sites: np.ndarray, axial: bool) -> np.ndarray:
    """Orthogonal amplitudes (copies, dimension, n, 3 or 1) on an orbit (n,). They are real if -q is q.

    All copies transform with the same matrices. The longest amplitude of each copy's first vector has length 1.
    """
    width, axes = 3 if axial else 1, little.setting.axes
    size = len(sites) * width
    images = little.images(sites, np.eye(size).reshape(size, len(sites), width), axial)
    matrices = images.reshape(-1, size, size).transpose(0, 2, 1)  # (g, size, size), on columns
    projectors = np.tensordot(little.projectors[little.real_irreps[label]], matrices, 1)
    if little.is_real:
        matrices, projectors = matrices.real, projectors.sum(0, keepdims=True).real
    else:  # a phase changes no eigenspace, and this one keeps the operations' translations out of the partners
        shifts = little.setting.operations[1][little.operations] @ little.setting.matrix
        matrices = matrices * np.exp(-2j * np.pi * shifts @ little.q)[:, None, None]

    # Simple numbers come from operations that do not mix the axes, and from trial moments along the axes.
    mixing = (little.setting.operations[0][little.operations] * (1 - np.eye(3)) != 0).sum((1, 2))
    matrices = matrices[np.argsort(mixing, kind="stable")]
    trials = np.kron(np.eye(len(sites)), axes / np.linalg.norm(axes, axis=1, keepdims=True) if axial else 1)
    vectors = np.concatenate([_copies(matrices, projector, trials) for projector in projectors], axis=1)
    vectors = vectors.reshape(-1, dimension(little, label), len(sites), width)
    return vectors / np.linalg.norm(vectors[:, 0], axis=2).max(1)[:, None, None, None]


def _copies(matrices: np.ndarray, projector: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Orthonormal vectors (copies, d, size) that span the projector's space, from trial vectors as rows."""
    first_rows = _first_rows(matrices, projector)
    copies, left = [], projector
    for trial in trials:
        if np.linalg.norm(first := left @ (first_rows @ trial)) > NEGLIGIBLE:
            # The overlaps <h v, v> are the same for every unit first row v, so each copy gets the same matrices.
            copies.append(_orthonormal(matrices @ first))
            left = left - copies[-1].T @ copies[-1].conj()
    return np.array(copies)


def _first_rows(matrices: np.ndarray, projector: np.ndarray) -> np.ndarray:
    """The projector on a subspace within which no Hermitian combination of the operations tells vectors apart."""
    values, vectors = np.linalg.eigh(projector)
    space = vectors[:, values > 0.5]
    for matrix in matrices:
        for factor in (1, 1j) if np.iscomplexobj(matrices) else (1,):
            inside = factor * space.conj().T @ matrix @ space
            values, vectors = np.linalg.eigh(inside + inside.conj().T)
            same = np.abs(values[:, None] - values) < NEGLIGIBLE
            space = space @ vectors[:, same[::-1][same[::-1].sum(1).argmin()]]  # the smallest eigenspace, highest first
    return space @ space.conj().T


def _orthonormal(vectors: np.ndarray) -> np.ndarray:
    """Gram and Schmidt on rows, without the dependent ones."""
    found = np.zeros((0, vectors.shape[1]), dtype=vectors.dtype)
    for vector in vectors / np.linalg.norm(vectors[0]):
        rest = vector - (found.conj() @ vector) @ found
        if (length := np.linalg.norm(rest)) > NEGLIGIBLE:
            found = np.vstack([found, rest / length])
    return found
