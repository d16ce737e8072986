"""The parts of speed.py that time large jobs: beside the first release, or beside the same job at a smaller size."""

import tracemalloc
from itertools import product

import numpy as np
from ase import Atoms
from ase.build import bulk
from scipy.linalg import null_space

import measured
from timing import checkout_of, fresh_process, peak_megabytes, timed

RELEASE = "cbf6807"


def count_structures(crystal, **options):
    """CPU seconds, the count and the peak memory in MB, after a small call that pays for the imports."""
    from spingraph_ext import iter_structures

    for symmetry in ("ssg", "msg"):
        list(iter_structures(measured.crystal("MnF2"), symmetry=symmetry, limit=10))
    return *timed(lambda: sum(1 for _ in iter_structures(crystal, **options))), peak_megabytes()


def in_fresh_process(crystal, checkout=measured.ROOT, **options):
    with fresh_process(checkout) as process:
        return process.submit(count_structures, crystal, **options).result()


def beside_release(title, crystal, rounds=3, **options):
    """The two take turns, and each one's best round counts."""
    with checkout_of(RELEASE) as checkout:
        runs = [
            [in_fresh_process(crystal, side, **options) for side in (measured.ROOT, checkout)] for _ in range(rounds)
        ]
    ours, theirs = (min(side) for side in zip(*runs, strict=True))
    sides = (f"{seconds:.2f} s ({count} structures, peak {peak:.0f} MB)" for seconds, count, peak in (ours, theirs))
    print(f"{title}: now {next(sides)}, {RELEASE} {next(sides)}, ratio {theirs[0] / ours[0]:.1f}")


def large_group():
    options = {"crystal": measured.crystal("MnO"), "symmetry": "msg", "supercell": 4}
    beside_release("MnO 4x4x4, msg, first ten", **options, limit=10)
    beside_release("MnO 4x4x4, msg, all", **options, limit=None, rounds=1)


def long_period():
    for symmetry in ("ssg", "msg"):
        options = {"q": ["1/199", 0, 0], "symmetry": symmetry, "limit": 10}
        beside_release(f"MnF2 with q = (1/199, 0, 0), {symmetry}, first ten", measured.crystal("MnF2"), **options)


def many_orderings():
    for cells in (10, 12, 14, 16):
        options = {"order": "collinear", "equal_moments": True, "max_cell_size": cells, "limit": None}
        seconds, count, peak = in_fresh_process(bulk("Ni"), **options)
        print(
            f"fcc orderings to {cells} cells: {count} in {seconds:.2f} s, {1000 * seconds / count:.2f} ms each, "
            f"peak {peak:.0f} MB"
        )


def shaken_grid(sites):
    """A cubic grid of Fe and O with that many Fe, shaken so that it has no symmetry."""
    side, random = int(np.ceil((2 * sites) ** (1 / 3))), np.random.default_rng(0)
    points = np.indices((side, side, side)).reshape(3, -1).T[: 2 * sites]
    return Atoms(["Fe", "O"] * sites, random.normal(points, 0.06) * 2.1, cell=[side * 2.1] * 3, pbc=True)


def no_symmetry():
    """The default range has doubled cells up to 1,000 sites only, so the crystal's own cell is timed as well."""
    sizes = (200, 500, 1000, 2000)
    for symmetry, (name, cell) in product(("ssg", "msg"), {"default range": {}, "own cell": {"supercell": 1}}.items()):
        options = {"magnetic": "Fe", "symmetry": symmetry, "limit": 10, **cell}
        times, _, peaks = zip(*(in_fresh_process(shaken_grid(size), **options) for size in sizes), strict=True)
        listed = ", ".join(f"{size} sites {seconds:.2f} s" for size, seconds in zip(sizes, times, strict=True))
        exponent = np.polyfit(np.log(sizes), np.log(times), 1)[0]
        print(
            f"no symmetry, first ten, {symmetry}, {name}: {listed}; exponent {exponent:.2f}; peak {max(peaks):.0f} MB"
        )


def graph():
    """One family of a simple cubic lattice: inversion, a screw of the spins along a, a flip along b, and c."""
    from spingraph_ext.graph.build import Generators, real_graphs, spin_only_loops
    from spingraph_ext.graph.solver import solve
    from spingraph_ext.lattice.cell import MagneticCell
    from spingraph_ext.lattice.parent import find_parent

    parent = find_parent(3 * np.eye(3), np.zeros((1, 3)), np.zeros(1))
    operations = parent.rotation_index(np.array([-np.eye(3), *[np.eye(3)] * 3], dtype=int))
    for shape in ((5, 4, 5), (10, 10, 10), (25, 20, 20)):
        cos, sin = np.cos(2 * np.pi / shape[0]), np.sin(2 * np.pi / shape[0])
        spins = np.array(
            [np.diag([1, -1, 1]), [[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]], np.diag([-1, -1, 1]), np.eye(3)]
        )
        generators = Generators(
            operations[:, None],
            np.eye(4, 3, k=-1, dtype=int)[:, None],
            spins[:, None],
            spin_only_loops("none", None)[None],
        )
        cell = MagneticCell(parent, np.zeros(1, dtype=int), np.diag(shape))

        def run(cell=cell, generators=generators):
            return solve(real_graphs(cell, generators)).dense()[0]

        seconds, basis = min((timed(run) for _ in range(5)), key=lambda pair: pair[0])
        tracemalloc.start()
        run()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        line = f"graph, {len(cell)} sites: {1000 * seconds:.2f} ms, {peak / 1e6:.2f} MB, dimension {len(basis)}"
        if len(cell) <= 1000:
            identity = np.eye(len(cell))
            edges = zip(real_graphs(cell, generators).targets[:, 0], spins, strict=True)
            rows = np.vstack(
                [np.kron(identity[targets], np.eye(3)) - np.kron(identity, spin) for targets, spin in edges]
            )
            dense, null = timed(lambda rows=rows: null_space(np.linalg.qr(rows, mode="r"), rcond=1e-9))
            assert null.shape[1] == len(basis)
            line += f"; dense {1000 * dense:.0f} ms, {rows.nbytes / 1e6:.0f} MB for its matrix"
        print(line)
