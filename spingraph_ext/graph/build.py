"""Step 4: the real-space and the Fourier-space constraint graphs of a set of generators."""

from dataclasses import dataclass

import numpy as np

from spingraph_ext.graph.solver import ConstraintGraphs
from spingraph_ext.groups.spin_group import SpinOnly
from spingraph_ext.lattice.cell import MagneticCell
from spingraph_ext.lattice.integer import cell_index
from spingraph_ext.lattice.propagation import Waves

_SO3 = np.cross(np.eye(3)[:, None], np.eye(3)).transpose(0, 2, 1)  # the Lie algebra: _SO3[a] @ x = e_a × x
_CONJUGATION = np.diag([1.0, 1, 1, -1, -1, -1])


@dataclass(frozen=True, eq=False)
class Generators:
    """Those of b groups: parent-cell operations, each followed by a lattice translation, with their spin matrices."""

    operations: np.ndarray  # (g, b)
    shifts: np.ndarray  # (g, b, 3) integer
    spins: np.ndarray  # (g, b, 3, 3) Cartesian
    loops: np.ndarray  # (b, l, 3, 3) from `spin_only_loops`


def spin_only_loops(spin_only: SpinOnly, axis: np.ndarray | None) -> np.ndarray:
    """The self-loops L (l, 3, 3): the Lie algebra of SO(3) or SO(2), the projector off a mirror's plane, or zero."""
    if spin_only == "full":
        return _SO3
    if spin_only == "none" or axis is None:
        return np.zeros((1, 3, 3))
    if spin_only == "coplanar":
        return (axis[:, None] * axis)[None]
    return (axis @ _SO3.reshape(3, 9)).reshape(1, 3, 3)


def real_graphs(cell: MagneticCell, generators: Generators, targets: np.ndarray | None = None) -> ConstraintGraphs:
    """A vertex for each site, and S_j = O S_i along each edge. `targets` (g, b, N) are the j, if they are known."""
    if targets is None:
        # The graphs of a batch share most of their generators.
        operations, shifts = generators.operations.ravel(), generators.shifts.reshape(-1, 3)
        codes = operations * cell.cells + cell_index(cell.form, shifts)
        _, first, places = np.unique(codes, return_index=True, return_inverse=True)
        targets = cell.move(operations[first], shifts[first])[places]
    matrices = np.broadcast_to(generators.spins[:, :, None], (*generators.operations.shape, len(cell), 3, 3))
    return ConstraintGraphs(targets.reshape(matrices.shape[:3]), matrices, generators.loops)


def fourier_graphs(
    cell: MagneticCell, waves: Waves, wave_images: np.ndarray, generators: Generators
) -> ConstraintGraphs:
    """Vertex i × len(waves) + m holds (Re, Im) of S_i(q_m), and S_j(q') = exp(i q'·T_ij) O S_i(q) along each edge.

    `wave_images` (p, waves) is the place of q' for each parent operation. The last generator is the conjugation
    constraint, S_i(-q) = S_i(q)*.
    """
    edge_targets, phases = _fourier_edges(cell, waves, wave_images, generators)
    count, batch, vertices = edge_targets.shape
    matrices = np.empty((count + 1, batch, vertices, 6, 6))
    matrices[:count] = on_real_and_imaginary(phases * generators.spins[:, :, None])
    matrices[count] = _CONJUGATION
    targets = np.empty((count + 1, batch, vertices), dtype=int)
    targets[:count] = edge_targets
    targets[count] = (np.arange(0, vertices, len(waves))[:, None] + waves.opposite).ravel()
    return ConstraintGraphs(targets, matrices, on_real_and_imaginary(generators.loops))


def real_amplitude_graphs(
    cell: MagneticCell, waves: Waves, wave_images: np.ndarray, generators: Generators
) -> ConstraintGraphs:
    """The real half of `fourier_graphs`. It is all that conjugation leaves where each q is its own opposite."""
    targets, phases = _fourier_edges(cell, waves, wave_images, generators)
    return ConstraintGraphs(targets, phases.real * generators.spins[:, :, None], generators.loops)


def _fourier_edges(
    cell: MagneticCell, waves: Waves, wave_images: np.ndarray, generators: Generators
) -> tuple[np.ndarray, np.ndarray]:
    """The target (g, b, V) of each edge, and its phase exp(i q'·T_ij), shape (g, b, V, 1, 1)."""
    (images, offsets), operations = cell.site_images, generators.operations
    shape = (*operations.shape, len(cell.sites) * len(waves))
    steps = offsets[operations] + generators.shifts[:, :, None]  # (g, b, sites, 3): T_ij
    target_waves = wave_images[operations]
    turns = steps @ waves.numerators[target_waves].transpose(0, 1, 3, 2) % waves.denominator
    targets = images[operations][..., None] * len(waves) + target_waves[:, :, None]
    return targets.reshape(shape), np.exp(2j * np.pi / waves.denominator * turns).reshape(*shape, 1, 1)


def on_real_and_imaginary(blocks: np.ndarray) -> np.ndarray:
    """Complex matrices A + iB (..., 3, 3) as they act on (Re, Im): [[A, -B], [B, A]], shape (..., 6, 6)."""
    matrices = np.empty((*blocks.shape[:-2], 6, 6))
    matrices[..., :3, :3] = matrices[..., 3:, 3:] = blocks.real
    matrices[..., 3:, :3], matrices[..., :3, 3:] = blocks.imag, -blocks.imag
    return matrices
