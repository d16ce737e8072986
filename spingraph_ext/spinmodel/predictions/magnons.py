"""Linear spin waves about any periodic state, with every term of the model taken classically.

Tilt each spin by x along u and y along v, where (u, v, e) is a right-handed frame and e is the spin's direction:

    e → e (1 − (x² + y²)/2) + x u + y v

To second order the energy rises by ½ ξ·H·ξ, where ξ lists the x and y of all spins and

    H_ij = (u_i, v_i)ᵀ ∂²E/∂e_i∂e_j (u_j, v_j) − δ_ij e_i·∂E/∂e_i.

√S x and √S y are conjugate, as [S_x, S_y] = iS shows. So a wave ξ ∝ exp(2πi q·T − iωt) obeys ħω ξ = σ M(q) ξ, where
M = H/√(S_i S_j) and σ = [[0, i], [−i, 0]] on each spin. Half of the solutions have ξ†σξ > 0 and are the magnons at q.
The others are those at −q, with the opposite sign. The state is stable when M(q) is nowhere negative.
"""

from collections.abc import Iterator
from fractions import Fraction
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from spingraph_ext.errors import LimitError, SpinGraphError
from spingraph_ext.lattice.integer import volume
from spingraph_ext.spinmodel.basis.allowed import AllowedTerms
from spingraph_ext.spinmodel.basis.features import bond_ends
from spingraph_ext.spinmodel.basis.harmonics import NO_MOMENT, harmonic_gradient, harmonic_hessian, harmonics
from spingraph_ext.spinmodel.basis.rings import leg_spins
from spingraph_ext.spinmodel.checks import warn
from spingraph_ext.spinmodel.predictions.hamiltonian import Hamiltonian, couplings, ring_products

MAX_SPINS = 500
OUT_OF_BALANCE = 1e-3  # of a spin's couplings: the torque of a tilt by 0.06°, which moments to three places stay under
_NEGATIVE = 1e-6  # of the largest curvature: Goldstone modes of a state that is rounded to six figures stay above it
_SIGMA = np.array([[0, 1j], [-1j, 0]])

Blocks = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # spins i and j (n,), translations (n, 3), (n, 3, 3)


def magnon_energies(
    basis: AllowedTerms, values: np.ndarray, form: np.ndarray, moments: np.ndarray, q: ArrayLike
) -> np.ndarray:
    """See `SpinModel.magnons`. `moments` (cells × sites, 3) are in the crystal's frame, in the supercell `form`."""
    waves = checked_waves(q) @ np.linalg.inv(basis.crystal.input_matrix).T
    lengths = np.linalg.norm(moments, axis=1)
    if len(moments) > MAX_SPINS:
        raise LimitError(f"The state has {len(moments)} spins, and the limit is {MAX_SPINS}. Pass its smallest cell.")
    if (lengths <= NO_MOMENT).any():
        raise SpinGraphError("A magnetic atom of this state has no moment, so it has no spin waves. Give each one.")
    spins, hamiltonian = moments / lengths[:, None], Hamiltonian(basis, values, form)
    gradient = hamiltonian.evaluate(spins)[1]
    if (torque := np.linalg.norm(np.cross(gradient, spins), axis=1).max()) > OUT_OF_BALANCE * hamiltonian.scale():
        warn(
            f"The state is unstable: its spins feel torques of up to {1e3 * torque:.3g} meV, so it is not in "
            "equilibrium and its spin waves mean little. Use the structure that model.minimize gives."
        )

    sideways = np.cross(spins, np.eye(3)[abs(spins).argmin(1)])
    sideways /= np.linalg.norm(sideways, axis=1)[:, None]
    frames = np.stack([sideways, np.cross(spins, sideways)], axis=2) / np.sqrt(lengths / 2)[:, None, None]
    on_site = _on_site(hamiltonian, spins) - (gradient * spins).sum(1)[:, None, None] * np.eye(3)
    everyone = np.arange(len(spins))
    parts = [(everyone, everyone, np.zeros((len(spins), 3)), on_site / 2)]  # the conjugate adds the other half
    parts += [*_between_ends(basis, values, form, spins), *_between_legs(basis, values, form, spins)]
    first, second, shifts, blocks = map(np.concatenate, zip(*parts, strict=True))
    blocks = frames[first].swapaxes(1, 2) @ blocks @ frames[second]

    def curvature(wave: np.ndarray) -> np.ndarray:
        """M(q), of shape (2 × spins, same), in eV; for q in the primitive reciprocal basis."""
        half = np.zeros((len(spins), len(spins), 2, 2), dtype=complex)
        np.add.at(half, (first, second), blocks * np.exp(2j * np.pi * shifts @ wave)[:, None, None])
        flat = half.swapaxes(1, 2).reshape(2 * len(spins), -1)
        return flat + flat.conj().T

    trials = np.vstack([waves, _trial_waves(form, abs(shifts).sum(0) > 0)])
    lowest = np.array([np.linalg.eigvalsh(curvature(wave))[0] for wave in trials])
    unstable = lowest < -_NEGATIVE * hamiltonian.scale() / (lengths.min() / 2)
    if unstable.any():
        worst = trials[lowest.argmin()] @ basis.crystal.input_matrix.T
        warn(
            f"The state is unstable: a spin wave at q = ({', '.join(f'{x:z.3f}' for x in worst)}) lowers its energy. "
            "Imaginary magnon energies are given as negative ones. model.rank and model.minimize find lower states."
        )
    bands = [_energies(curvature(wave), bool(bad)) for wave, bad in zip(waves, unstable, strict=False)]
    return np.array(bands).reshape(len(waves), len(spins))


def checked_waves(q: ArrayLike) -> np.ndarray:
    """One wave vector or several, as (n, 3). Components may be strings such as "1/3"."""
    try:
        waves = np.array([[float(Fraction(x)) if isinstance(x, str) else x for x in row] for row in np.atleast_2d(q)])
        if waves.ndim == 2 and waves.shape[1] == 3 and np.isfinite(waves := waves.astype(float)).all():
            return waves
    except (TypeError, ValueError, ZeroDivisionError):
        pass
    raise SpinGraphError(f"q={q!r:.60} cannot be used. Give wave vectors of three numbers, such as [[0.5, 0, 0]].")


def _trial_waves(form: np.ndarray, coupled: np.ndarray) -> np.ndarray:
    """Where else to look for an instability: a grid over the state's zone, and long waves, which DM terms favour."""
    steps = 2 * max(1, round(6 / volume(form) ** (1 / max(coupled.sum(), 1))))
    grid = np.indices(np.where(coupled, steps, 1).tolist()).reshape(3, -1).T / steps @ np.linalg.inv(form).T
    return np.vstack([grid, *(size * np.eye(3)[coupled] for size in (0.002, 0.01, 0.04))])


def _energies(curvature: np.ndarray, unstable: bool) -> np.ndarray:
    """The magnons (spins,) at one wave vector, ascending."""
    count = len(curvature) // 2
    sigma = np.kron(np.eye(count), _SIGMA)
    if not unstable:  # σM has the eigenvalues of √M σ √M, which is Hermitian and so copes with Goldstone modes
        values, vectors = np.linalg.eigh(curvature)
        root = vectors * np.sqrt(np.maximum(values, 0))
        return np.maximum(np.linalg.eigvalsh(root.conj().T @ sigma @ root)[count:], 0)
    energies, modes = np.linalg.eig(sigma @ curvature)
    # Growing modes have no norm, and come in conjugate pairs of which one is taken.
    growing = abs(energies.imag) > np.sqrt(_NEGATIVE) * abs(curvature).max()
    norms = np.einsum("am,ab,bm->m", modes.conj(), sigma, modes).real
    taken = np.argsort(np.where(growing, np.sign(energies.imag), norms))[count:]
    return np.sort(np.where(growing, -abs(energies.imag), energies.real)[taken])


def _on_site(hamiltonian: Hamiltonian, spins: np.ndarray) -> np.ndarray:
    """∂²E/∂e_i∂e_i (spins, 3, 3) from the curvature of each spin's own harmonics."""
    total = np.zeros((len(spins), 3, 3))
    for degree, coefficients in hamiltonian.fields.items():
        if degree in hamiltonian.pairs:
            coefficients = coefficients + (hamiltonian.pairs[degree] @ harmonics(spins, degree).ravel()).reshape(
                coefficients.shape
            )
        total += harmonic_hessian(spins, degree, coefficients)
    return total


def _between_ends(basis: AllowedTerms, values: np.ndarray, form: np.ndarray, spins: np.ndarray) -> Iterator[Blocks]:
    """∂²E/∂e_i∂e_j of the pair terms, for each bond in one direction."""
    for degree in (1, 2):
        bonds, tensors = couplings(basis, values, (degree, degree))
        starts, ends = bond_ends(bonds, form, len(basis.crystal.sites))
        slopes = harmonic_gradient(spins, degree, np.eye(2 * degree + 1)[:, None]).swapaxes(0, 1)  # (spins, 2l+1, 3)
        blocks = slopes[starts].swapaxes(-1, -2) @ tensors[:, None] @ slopes[ends]
        yield starts.ravel(), ends.ravel(), np.repeat(bonds[:, 2:], volume(form), axis=0), blocks.reshape(-1, 3, 3)


def _between_legs(basis: AllowedTerms, values: np.ndarray, form: np.ndarray, spins: np.ndarray) -> Iterator[Blocks]:
    """The second derivatives of the products (a·b)(c·d), for each two of their legs in one order."""
    legs, strengths = ring_products(basis, values)
    members = leg_spins(legs, form, len(basis.crystal.sites)).reshape(4, -1)
    vectors, weights = spins[members], np.repeat(strengths, volume(form))[:, None, None]
    for one, other in combinations(range(4), 2):
        left, right = (vectors[leg] for leg in range(4) if leg not in (one, other))
        if (one, other) in ((0, 1), (2, 3)):  # ∂²/∂a∂b is (c·d) times the unit matrix
            blocks = (left * right).sum(1)[:, None, None] * np.eye(3)
        else:  # ∂²/∂a∂c is b dᵀ
            blocks = left[:, :, None] * right[:, None]
        shifts = np.repeat(legs[:, other, 1:] - legs[:, one, 1:], volume(form), axis=0)
        yield members[one], members[other], shifts, weights * blocks
