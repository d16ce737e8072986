"""How the adaptive search fares with terms that its model lacks, and whether its confidence is honest.

Usage: python benchmarks/adaptive_search.py [--models N] [--seed S]

Made-up energies stand in for DFT. Each has random exchange on four distances, falling as 1/d³, and one further part.
A search is right if its lowest run is within its own stated tolerance of the lowest candidate. Each search is also
cut off after five runs, to test low confidences.
"""

import argparse
import warnings
from pathlib import Path

import ase.io
import numpy as np
from ase.calculators.singlepoint import SinglePointCalculator
from pymatgen.optimization.neighbors import find_points_in_spheres

from spingraph_ext import SpinGraphWarning, generate
from spingraph_ext.workflows import find_ground_state

CRYSTALS = Path(__file__).parents[1] / "tutorials" / "crystals"
NAMES = ("Fe", "MnO", "MnF2", "VCl2", "Mn3Sn")
REACH = 4  # in units of the shortest bond; the search's own model ends near 2.6
# The further part's standard deviation over the candidates, in units of that of the exchange.
PARTS = {
    "nothing": 0,
    "oscillating far exchange": 0.3,
    "four-spin term": 0.3,
    "random": 0.1,
    "dipolar anisotropy": 0.02,
}


def bonds_of(atoms, reach):
    """The unit spins, and for each bond its two ends, its direction and its length."""
    moments = atoms.get_initial_magnetic_moments()
    moments = moments if moments.ndim == 2 else np.outer(moments, [0, 0, 1])
    lengths = np.linalg.norm(moments, axis=1)
    points, cell = atoms.positions[lengths > 0], atoms.cell.array.copy()
    i, j, images, distances = find_points_in_spheres(points, points, reach, np.ones(3, int), cell)
    i, j, images, distances = (values[distances > 0.1] for values in (i, j, images, distances))
    along = (points[j] + images @ cell - points[i]) / distances[:, None]
    return moments[lengths > 0] / lengths[lengths > 0, None], i, j, along, distances


def sums_of(candidates):
    """The distances, and for each candidate and atom: Σ e·e by distance, a four-spin sum and the dipolar sum."""
    nearest = bonds_of(candidates[0], 8.0)[-1].min()
    shells = np.unique(bonds_of(candidates[0], REACH * nearest - 0.05)[-1].round(2))
    rows = []
    for atoms in candidates:
        spins, i, j, along, distances = bonds_of(atoms, REACH * nearest - 0.05)
        cosines, near = (spins[i] * spins[j]).sum(axis=1), distances < 1.25 * nearest
        pairs = np.bincount(abs(distances[:, None] - shells).argmin(axis=1), cosines, len(shells))
        around = np.bincount(i[near], cosines[near], len(spins))
        four_spin = around[i[near]] @ around[j[near]]  # (e_h·e_i)(e_j·e_k) along each path of three bonds
        dipolar = (cosines - 3 * (spins[i] * along).sum(axis=1) * (spins[j] * along).sum(axis=1)) @ distances**-3.0
        rows.append(np.append(pairs, [four_spin, dipolar]) / len(atoms))
    return shells, np.array(rows)


def made_up_energies(part, shells, sums, random):
    falling = (shells[0] / shells) ** 3
    exchange = sums[:, :4] @ (0.01 * random.normal(size=4) * falling[:4])
    wave = np.cos(random.uniform(1, 3) * shells + random.uniform(0, 2 * np.pi))
    further = {
        "oscillating far exchange": sums[:, 4:-2] @ (falling * wave)[4:],
        "four-spin term": sums[:, -2],
        "dipolar anisotropy": sums[:, -1],
    }.get(part, random.normal(size=len(sums)))
    return exchange + random.choice([-1, 1]) * PARTS[part] * exchange.std() * further / further.std()


def search(candidates, energies, **options):
    """The number of runs, whether the search was right, and its confidence."""

    def calculator(atoms):
        return SinglePointCalculator(atoms, energy=len(atoms) * energies[atoms.info["spingraph"]["rank"] - 1])

    ranking = find_ground_state(candidates, calculator, adaptive=True, **options)
    return len(ranking), ranking[0].energy_per_atom <= energies.min() + ranking.energy_tolerance, ranking.confidence


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--models", type=int, default=8, help="for each crystal and part")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore", SpinGraphWarning)
    random, whole, cut = np.random.default_rng(args.seed), {part: [] for part in PARTS}, []
    for name in NAMES:
        for symmetry, cells in (("ssg", 4), ("msg", 2)):
            crystal = ase.io.read(CRYSTALS / f"{name}.cif")
            candidates = generate(crystal, symmetry=symmetry, max_cell_size=cells, equal_moments=True, limit=150)
            shells, sums = sums_of(candidates)
            for part in (part for part in PARTS if ("anisotropy" in part) == (symmetry == "msg")):
                for _ in range(args.models):
                    energies = made_up_energies(part, shells, sums, random)
                    whole[part].append(search(candidates, energies))
                    cut.append(search(candidates, energies, max_runs=5))
    for part, rows in whole.items():
        runs, right, confidence = np.array(rows).T
        print(
            f"{part} ({PARTS[part]:.0%}): {right.sum():.0f} of {len(rows)} right, mean confidence "
            f"{confidence.mean():.1%}; runs median {np.median(runs):.0f}, 90th percentile {np.quantile(runs, 0.9):.0f}"
        )
    for third in np.array_split(sorted(cut, key=lambda row: row[2]), 3):
        print(f"cut off after five runs: confidence {third[:, 2].mean():.0%}, right {third[:, 1].mean():.0%}")


if __name__ == "__main__":
    main()
