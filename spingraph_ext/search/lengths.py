"""Equal moment lengths where moments can turn: quadratic conditions on a family's coefficients."""

import numpy as np

from spingraph_ext.lattice.tolerances import NEGLIGIBLE, TINY

_CONVERGED = 1e-13  # the error of a length, a little above machine precision
_MOST_STEPS = 60  # where two solutions meet, a step only halves the error
_FREE_STEPS = 5  # after these, a start is dropped as soon as a step leaves more than _PROGRESS of its error
_PROGRESS = 0.9
_LEAST_DAMPING, _DAMPING = 1e-12, 1e-3  # relative to J Jᵀ; the second is times the squared error
_NEVER_SINGULAR = 1e-30  # for a start with no moments, where J is zero


def equalised(blocks: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The coefficients c with |c @ B| = 1 for each of the blocks B (orbits, d, 3), reached from starts (s, d).

    The residual of an orbit is r = |c @ B| - 1, and its gradient is B times the unit moment: a row of J. Gauss-Newton
    takes the shortest step that cancels r to first order, -Jᵀ (J Jᵀ + λ)⁻¹ r, so a solution stays near its start.
    The damping λ carries it through places where the rows of J are dependent.
    """
    solutions, previous_errors = [starts[:0]], np.full(len(starts), np.inf)
    coefficients = starts
    for step in range(_MOST_STEPS):
        moments = np.tensordot(coefficients, blocks, (1, 1))
        lengths = np.linalg.norm(moments, axis=2)
        errors = np.abs(lengths - 1).max(1)
        solutions.append(coefficients[errors < _CONVERGED])
        active = (errors >= _CONVERGED) & ((errors < _PROGRESS * previous_errors) | (step < _FREE_STEPS))
        if not active.any():
            break
        coefficients, previous_errors, lengths = coefficients[active], errors[active], lengths[active]
        units = moments[active] / (lengths[:, :, None] + TINY)
        jacobians = (blocks @ units[..., None])[..., 0]  # (s, orbits, d)
        normal = jacobians @ jacobians.transpose(0, 2, 1)
        damping = (_LEAST_DAMPING + _DAMPING * previous_errors**2) * normal.max((1, 2)) + _NEVER_SINGULAR
        normal += damping[:, None, None] * np.eye(len(blocks))
        coefficients = coefficients - (np.linalg.solve(normal, (lengths - 1)[..., None]) * jacobians).sum(1)
    return np.vstack(solutions)


def freedom(blocks: np.ndarray, solution: np.ndarray, irreps: tuple[np.ndarray, ...]) -> int:
    """The dimension of the set of solutions near one, not counting rotations of the spin axes that carry `irreps`."""
    moments = np.tensordot(solution, blocks, (0, 1))
    jacobian = (blocks @ moments[:, :, None])[:, :, 0]
    count = len(solution) - np.linalg.matrix_rank(jacobian, tol=NEGLIGIBLE)
    # Rotations keep the family when they mix copies of one irrep, or turn the plane of a complex one.
    copies = max((sum(other is irrep for other in irreps) for irrep in irreps), default=0)
    planes = sum(irrep.shape[1] == 2 and np.linalg.det(irrep).min() > 0 for irrep in irreps)
    return int(count - copies * (copies - 1) // 2 - planes)
