"""CPU time and peak memory for the first ten structures of cells without symmetry.

Usage: python benchmarks/large_cells.py [SITES ...]

Each cell is a shaken cubic grid of Fe and O with that many Fe. Each call runs in a fresh process, after a small one
that pays for the imports. The peak is that of the whole process.
"""

import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

import numpy as np
from ase import Atoms

from spingraph_ext import generate


def shaken_grid(sites):
    side, random = int(np.ceil((2 * sites) ** (1 / 3))), np.random.default_rng(0)
    points = np.indices((side, side, side)).reshape(3, -1).T[: 2 * sites]
    return Atoms(["Fe", "O"] * sites, random.normal(points, 0.06) * 2.1, cell=[side * 2.1] * 3, pbc=True)


def measure(sites, symmetry):
    warnings.simplefilter("ignore")
    generate(shaken_grid(4), "Fe", symmetry=symmetry, limit=1)
    crystal, start = shaken_grid(sites), time.process_time()
    count = len(generate(crystal, "Fe", symmetry=symmetry, limit=10))
    seconds, megabytes = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return f"{sites} sites, {symmetry}: {count} structures in {seconds:.1f} s, peak {megabytes:.0f} MB"


if __name__ == "__main__":
    for arguments in product(map(int, sys.argv[1:] or (250, 1000, 2000)), ("ssg", "msg")):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            print(process.submit(measure, *arguments).result(), flush=True)
