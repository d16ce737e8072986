"""An ordering temperature from the Monte Carlo series of two lattices: the crossing of their Binder cumulants."""

from dataclasses import dataclass, field

import numpy as np
from ase.units import kB
from numpy.polynomial import Polynomial

from spingraph_ext.errors import SpinGraphError
from spingraph_ext.spinmodel.checks import warn

BLOCKS = 10


@dataclass(frozen=True, eq=False)
class MonteCarlo:
    """An ordering temperature from Monte Carlo runs on two lattices, with the curves that gave it.

    Attributes:
        temperature: In K.
        error: One standard deviation in K, of the sampling and of the fit together.
        method: "Binder crossing", "specific-heat peak" or "no order".
        spins: The number of spins in each of the two lattices.
        temperatures: The temperatures that were sampled, in K.
        binder: (2, temperatures) the cumulant 1 − ⟨m⁴⟩ / (3 ⟨m²⟩²) of each lattice.
        specific_heat: (2, temperatures) in kB for each spin.
        order: (2, temperatures) the order parameter √⟨m²⟩, which is at most 1.
        fit_error: The part of `error` that the parameters' uncertainty causes, in K. It is NaN when that is unknown.
    """

    temperature: float
    error: float
    method: str
    spins: tuple[int, ...]
    temperatures: np.ndarray = field(repr=False)
    binder: np.ndarray = field(repr=False)
    specific_heat: np.ndarray = field(repr=False)
    order: np.ndarray = field(repr=False)
    fit_error: float = 0.0

    @property
    def sampling_error(self) -> float:
        """The rest of `error`, in K. For a specific-heat peak it includes the peak's drift with size."""
        return float(np.sqrt(max(self.error**2 - np.nan_to_num(self.fit_error) ** 2, 0)))


class NoTransition(SpinGraphError):
    """The temperatures kT, in eV, hold no transition. `colder` says on which side the specific heat rises."""

    def __init__(self, kT: np.ndarray, heat: np.ndarray) -> None:
        super().__init__(
            f"Monte Carlo found no transition between {kT[0] / kB:.4g} and {kT[-1] / kB:.4g} K. "
            "The model may be too frustrated to order; try a larger size and more sweeps."
        )
        self.colder = bool(heat.argmax() == 0)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return SpinGraphError, (str(self),)


def onset(kT: np.ndarray, series: np.ndarray, spins: tuple[int, ...], dimension: int) -> float:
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
        raise NoTransition(kT, heat)
    return float(kT[heat.argmax()])


def analyse(kT: np.ndarray, series: np.ndarray, spins: tuple[int, ...]) -> MonteCarlo:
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
            raise NoTransition(kT, heat[1, 0])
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
