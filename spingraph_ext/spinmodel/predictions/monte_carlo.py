"""The ordering temperature from Monte Carlo: a coarse scan of two sizes, then the crossing of their Binder cumulants.

The order parameter m² is the weight of the spins in the waves that mean-field theory finds most unstable. Chains
start in one of these waves: from a random start, cold ones freeze into domains.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from ase.units import kB
from numpy.polynomial import Polynomial

from spingraph_ext.checks import whole_number
from spingraph_ext.errors import LimitError, SpinGraphError
from spingraph_ext.lattice.integer import cell_points, hermite, is_integer
from spingraph_ext.spinmodel.basis.allowed import AllowedTerms
from spingraph_ext.spinmodel.basis.kinds import ISOTROPIC
from spingraph_ext.spinmodel.checks import warn
from spingraph_ext.spinmodel.predictions.hamiltonian import Hamiltonian
from spingraph_ext.spinmodel.predictions.mean_field import Waves
from spingraph_ext.spinmodel.predictions.network import significant
from spingraph_ext.spinmodel.predictions.sampler import Sampler

MAX_SPINS = 200_000
BLOCKS = 10
Progress = Callable[[int, int], None] | None


@dataclass(frozen=True, eq=False)
class MonteCarlo:
    """An ordering temperature, with the curves (2 sizes, temperatures) that gave it."""

    temperature: float  # K
    error: float  # K: one standard deviation of the sampling; for a specific-heat peak, also its drift with size
    method: str  # "Binder crossing", "specific-heat peak" or "no order"
    spins: tuple[int, ...]  # in the two lattices
    temperatures: np.ndarray = field(repr=False)  # K
    binder: np.ndarray = field(repr=False)  # 1 − ⟨m⁴⟩ / (3 ⟨m²⟩²)
    specific_heat: np.ndarray = field(repr=False)  # kB for each spin
    order: np.ndarray = field(repr=False)  # √⟨m²⟩, at most 1


def ordering_temperature(
    basis: AllowedTerms, values: np.ndarray, size: int | None, sweeps: int, seed: int, progress: Progress
) -> MonteCarlo:
    """See `SpinModel.monte_carlo`."""
    sweeps = whole_number("sweeps", sweeps, 10 * BLOCKS) // BLOCKS * BLOCKS
    rng, values = np.random.default_rng(whole_number("seed", seed, 0)), significant(values)
    waves = Waves(basis, values)
    isotropic = all(term.kind in ISOTROPIC for term, part in basis.split(values) if part.any())
    if waves.dimension < (3 if isotropic else 2):
        warn(
            f"The {'isotropic ' * isotropic}couplings connect the spins in {waves.dimension} dimensions, which cannot "
            "order above 0 K (Mermin and Wagner). Fit anisotropic terms, or raise the cutoff to join the layers."
        )
        return MonteCarlo(0.0, 0.0, "no order", (), np.zeros(0), *np.zeros((3, 2, 0)))
    ceiling, q = waves.instability()
    size = _edge(basis, waves, q, size)
    forms = [hermite(waves.axes * np.where(np.arange(3) < waves.dimension, n, 1)[:, None]) for n in (size, 2 * size)]
    root = waves.root(ceiling or np.inf)
    modes, starts = zip(*(_modes(waves, size, root, form) for form in forms), strict=True)
    spins = tuple(len(start) for start in starts)
    if basis.kinds & {"B", "Q"}:  # these can order the spins above the bilinear instability
        rank4 = np.concatenate([part * (term.degrees == (2, 2)) for term, part in basis.split(values)])
        ceiling += Hamiltonian(basis, rank4, forms[0]).scale() / 5

    done, total = 0, (1 + 2**waves.dimension) * (sweeps // 20 + sweeps // 10 + sweeps // 4 + sweeps)

    def run(lattice: int, kT: np.ndarray, warming: int, count: int) -> np.ndarray:
        """m² and the energy for each spin, (2, count, temperatures)."""
        nonlocal done
        sampler, series = (
            Sampler(basis, values, forms[lattice], kT, starts[lattice], rng),
            np.empty((2, count, len(kT))),
        )
        for step in range(-warming, count):
            sampler.sweep()
            if step >= 0:
                amplitudes = modes[lattice] @ sampler.spins.reshape(-1, len(kT))
                series[:, step] = (amplitudes**2).sum(0), sampler.energies()
            done += 2 ** (waves.dimension * lattice)
            if progress is not None:
                progress(done, total)
        return series

    scan = np.geomspace(0.04, 1.2, 32) * ceiling
    coarse = np.array([run(lattice, scan, sweeps // 20, sweeps // 10) for lattice in (0, 1)])
    kT = _onset(scan, coarse, spins, waves.dimension) * np.linspace(0.87, 1.09, 12)
    return _analyse(kT, np.array([run(lattice, kT, sweeps // 4, sweeps) for lattice in (0, 1)]), spins)


def _edge(basis: AllowedTerms, waves: Waves, q: np.ndarray, size: int | None) -> int:
    """Cells along an edge of the smaller lattice: more than a bond spans and, if possible, whole periods of q."""
    shifts = np.vstack([orbit.bonds[orbit.bonds[:, 0] == orbit.bonds[:, 1], 2:] for orbit in basis.orbits])
    least = max(2, round(abs(shifts @ np.linalg.inv(waves.axes))[:, : waves.dimension].max(initial=0)) + 1)
    if size is None:
        size = max(least, 3, round(((216 if waves.dimension == 3 else 288) / waves.sites) ** (1 / waves.dimension)))
        size = min(range(size, 2 * size + 1), key=lambda n: round(abs(n * q - np.rint(n * q)).max(), 2))
    size = whole_number("size", size, least)
    if (spins := (2 * size) ** waves.dimension * waves.sites) > MAX_SPINS:
        raise LimitError(f"size={size} makes a lattice of {spins} spins, and the limit is {MAX_SPINS}. Lower size.")
    if not is_integer(size * q, 0.05).all():
        warn(f"The mean-field wave vector does not fit {size} cells, which biases the result. Compare other sizes.")
    return size


def _modes(waves: Waves, size: int, root: np.ndarray, form: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows (modes, 3 × spins) whose products with the spins, squared and summed, are m²; and a start (spins, 3)."""
    grid = waves.grid(size)
    strengths, vectors = np.linalg.eigh(waves.matrices(grid, root))
    wave, band = np.nonzero(strengths >= strengths.max() * (1 - 1e-7))
    wave, band = wave[:72], band[:72]  # a flat band has no ordering wave, and its full weight would be slow to take
    cells = cell_points(form) @ np.linalg.inv(waves.axes)
    patterns = np.exp(2j * np.pi * grid[wave] @ cells.T)[:, :, None] * vectors[wave, :, band][:, None]
    patterns = patterns.reshape(len(wave), -1, 3) / (len(cells) * np.sqrt(waves.sites))
    single = patterns[wave == wave[0]]
    start = np.tensordot(np.exp(1j * (0.3 + 2.4 * np.arange(len(single)))), single, 1).real
    rows = patterns.swapaxes(1, 2).reshape(len(wave), -1)
    return np.vstack([rows.real, rows.imag]).astype(np.float32), start / abs(start).max() + 1e-3


def _onset(kT: np.ndarray, series: np.ndarray, spins: tuple[int, ...], dimension: int) -> float:
    """Roughly the transition, from series (2 sizes, m² and energy, sweeps, temperatures).

    Doubling the lattice leaves m² alone in the ordered phase and divides it by 2^d in the paramagnet. At a continuous
    transition the ratio is 2^(2−d−η): a half in three dimensions, and 0.84 in two, where it then falls slowly.
    """
    small, large = series[:, 0].mean(1)
    excess = large / small - (0.45 if dimension == 3 else 0.7)
    if (ordered := np.flatnonzero((excess[:-1] > 0) & (excess[1:] <= 0))).size:
        near = [ordered[-1] + 1, ordered[-1]]
        return float(np.interp(0, excess[near], kT[near]))
    heat = series[1, 1].var(0) * spins[1] / kT**2
    if heat.max() < 1.5 or heat.argmax() in (0, len(kT) - 1):  # frozen classical spins give 1
        raise _no_transition(kT)
    return float(kT[heat.argmax()])


def _no_transition(kT: np.ndarray) -> SpinGraphError:
    return SpinGraphError(
        f"Monte Carlo found no transition between {kT[0] / kB:.4g} and {kT[-1] / kB:.4g} K. "
        "The model may be too frustrated to order; try a larger size and more sweeps."
    )


def _analyse(kT: np.ndarray, series: np.ndarray, spins: tuple[int, ...]) -> MonteCarlo:
    """The result from series (2 sizes, m² and energy, sweeps, temperatures), with a jackknife over blocks of sweeps."""
    blocks = np.array([series, series**2]).reshape(2, 2, 2, BLOCKS, -1, len(kT)).mean(4)
    sums = blocks.sum(3, keepdims=True)
    first, second = np.concatenate([sums / BLOCKS, (sums - blocks) / (BLOCKS - 1)], axis=3)  # all, then each left out
    binder = 1 - second[:, 0] / (3 * first[:, 0] ** 2)
    heat = (second[:, 1] - first[:, 1] ** 2) * np.array(spins)[:, None, None] / kT**2
    gaps = binder[1] - binder[0]
    last = int(np.cumsum(gaps[0]).argmax())  # the larger lattice's cumulant is the higher one up to here
    if 0 < last < len(kT) - 1 and first[1, 0, 0, 0] > 0.5 * first[0, 0, 0, 0]:
        near = slice(last - 1, last + 3)
        found = np.array([_zero(kT[near], gap[near], kT[last : last + 2].mean()) for gap in gaps])
        method, drift = "Binder crossing", 0.0
    else:
        small, found = np.array([[_peak(kT, curve) for curve in curves] for curves in heat])
        method, drift = "specific-heat peak", float(np.hypot(found[0] - small[0], kT[1] - kT[0]))
        if heat[1, 0].argmax() in (0, len(kT) - 1):
            raise _no_transition(kT)
        warn("The Binder cumulants do not cross, so the specific-heat peak is given. Try a larger size or more sweeps.")
    error = np.hypot(found[1:].std() * np.sqrt(BLOCKS - 1), drift)
    curves = binder[:, 0], heat[:, 0], np.sqrt(first[:, 0, 0])
    return MonteCarlo(float(found[0] / kB), float(error / kB), method, spins, kT / kB, *curves)


def _zero(x: np.ndarray, y: np.ndarray, guess: float) -> float:
    roots = Polynomial.fit(x, y, min(2, len(x) - 1)).roots().real
    return float(np.clip(roots[abs(roots - guess).argmin()], x[0], x[-1]))


def _peak(x: np.ndarray, y: np.ndarray) -> float:
    top = int(np.clip(y.argmax(), 1, len(x) - 2))
    near = slice(top - 1, top + 2)
    return float(np.clip(Polynomial.fit(x[near], y[near], 2).deriv().roots()[0], x[top - 1], x[top + 1]))
