"""Index → operations → index, for a seeded sample of findspingroup's database.

The sample has equal shares for the 7 crystal systems times the 3 orders. With --scramble each group is first moved to a
skewed cell of either hand, with a random origin, frame and spin frame. With --build-only the indices, drawn evenly
from the whole database, are only built and checked to be groups.

    python benchmarks/ssg_round_trip.py [--size 420] [--seed 0] [--scramble] [--build-only]
"""

import argparse
import random
import statistics
import sys
import time
from bisect import bisect_left
from collections import defaultdict

import numpy as np
from scipy.spatial.transform import Rotation

from spingraph_ext.groups.spin_group import SpinGroup
from spingraph_ext.labels.ssg_index import ssg_index
from spingraph_ext.parents.findspingroup_access import all_indices
from spingraph_ext.parents.ssg_database import ssg_operations

SYSTEMS = {2: "triclinic", 15: "monoclinic", 74: "orthorhombic", 142: "tetragonal", 167: "trigonal"}
SYSTEMS |= {194: "hexagonal", 230: "cubic"}


def sample(size, seed):
    """Indices for each (crystal system, order); a stratum that is too small gives all it has."""
    strata = defaultdict(list)
    for index in all_indices():
        system = list(SYSTEMS.values())[bisect_left(list(SYSTEMS), int(index.split(".")[0]))]
        strata[system, "collinear" if "L" in index else "coplanar" if "P" in index else "noncoplanar"].append(index)
    rng, share = random.Random(seed), -(-size // len(strata))
    return {name: rng.sample(members, min(share, len(members))) for name, members in sorted(strata.items())}


def scrambled(group, rng):
    eye = np.eye(3, dtype=int)
    cell = (np.triu(rng.integers(-2, 3, (3, 3)), 1) + eye) @ (np.tril(rng.integers(-2, 3, (3, 3)), -1) + eye)
    cell, (frame, turn) = cell * rng.choice([-1, 1]), Rotation.random(2, random_state=rng).as_matrix()
    inverse, order = np.linalg.inv(cell), rng.permutation(len(group))
    rotations = np.rint(inverse.T @ group.rotations @ cell.T).astype(int)
    translations = group.translations @ inverse + (eye - rotations) @ rng.random(3)
    spins, axis = turn @ group.spins @ turn.T, None if group.axis is None else turn @ group.axis
    parts = rotations[order], translations[order], spins[order]
    return SpinGroup(cell @ group.lattice @ frame, *parts, group.spin_only, axis)


def round_trip(size, seed, scramble):
    rng, times, misses = np.random.default_rng(seed), [], 0
    for (system, order), indices in sample(size, seed).items():
        wrong = []
        for index in indices:
            group = ssg_operations(index)[0]
            start = time.process_time()
            found = ssg_index(scrambled(group, rng) if scramble else group)
            times.append(time.process_time() - start)
            if found != index:
                wrong.append(f"{index} → {found}")
        misses += len(wrong)
        print(f"{system:13}{order:12}{len(indices) - len(wrong):4} of {len(indices):<4}", *wrong, flush=True)
    print(f"{len(times) - misses} of {len(times)} came back")
    print(f"CPU seconds for one label: median {statistics.median(times):.2f}, most {max(times):.1f}")
    return misses


def build(size, seed):
    misses = 0
    indices = all_indices()
    indices = random.Random(seed).sample(indices, min(size, len(indices)))
    for index in indices:
        try:
            ssg_operations(index)
        except ValueError as error:
            misses += 1
            print(index, error, flush=True)
    print(f"{len(indices) - misses} of {len(indices)} built")
    return misses


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--size", type=int, default=420)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scramble", action="store_true")
    parser.add_argument("--build-only", action="store_true")
    options = parser.parse_args()
    size, seed = options.size, options.seed
    sys.exit(bool(build(size, seed) if options.build_only else round_trip(size, seed, options.scramble)))
