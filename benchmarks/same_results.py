"""Do two checkouts give the same results, and how fast? For changes that should alter nothing.

Usage: python benchmarks/same_results.py OTHER_CHECKOUT [--cases 100] [--seed 0]

Each checkout runs `generate` and `enumerate_families` on a seeded sample of the measured structures, given their q and
magnetic sites, under "ssg" and "msg". Lists must agree in order, labels, cells, moments and bases. The checkouts take
turns, case by case, so that a change in the load of the machine slows both alike.
"""

import argparse
import random
import sys
import time
from collections import Counter
from itertools import product
from pathlib import Path

import numpy as np

import measured
from timing import fresh_process

SAME_NUMBER = 1e-8  # Å or μB
RECORD_KEYS = ("q", "symmetry", "order", "kind", "free_parameters", "supercell")


def describe_structure(structure):
    record = structure.properties["spingraph"]
    return [record[key] for key in RECORD_KEYS], [structure.lattice.matrix, structure.cart_coords, structure.moments]


def describe_family(family):
    return [family.dimension, family.order, family.q], [family.basis]


def run(case):
    """{(call, symmetry): (CPU seconds, a pair of labels and arrays for each result)}, in this process."""
    from spingraph_ext import SpinGraphError, enumerate_families, generate

    calls = {generate: describe_structure, enumerate_families: describe_family}
    outcomes = {}
    for call, symmetry in product(calls, ("ssg", "msg")):
        arguments, start = measured.arguments(case), time.process_time()
        try:
            results = [calls[call](result) for result in call(**arguments, symmetry=symmetry)]
        except SpinGraphError as error:
            results = [([str(error)], [])]
        outcomes[call.__name__, symmetry] = time.process_time() - start, results
    return outcomes


def agree(first, second):
    if [labels for labels, _ in first] != [labels for labels, _ in second]:
        return False
    pairs = (
        pair for (_, ours), (_, theirs) in zip(first, second, strict=True) for pair in zip(ours, theirs, strict=True)
    )
    return all(a.shape == b.shape and np.allclose(a, b, rtol=0, atol=SAME_NUMBER) for a, b in pairs)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", type=Path)
    parser.add_argument("--cases", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if not (args.other / "spingraph_ext").is_dir():
        parser.error(f"{args.other} holds no spingraph_ext.")
    cases = random.Random(args.seed).sample(measured.cases(), args.cases)
    totals = {}
    with fresh_process(measured.ROOT) as ours, fresh_process(args.other.resolve()) as theirs:
        for process in (ours, theirs):  # so that no timed call pays for imports
            process.submit(run, cases[0]).result()
        for case in cases:
            here, there = (process.submit(run, case).result() for process in (ours, theirs))
            for key, (seconds, results) in here.items():
                same = agree(results, there[key][1])
                if not same:
                    print("Differs:", case["id"], *key)
                totals.setdefault(key, Counter()).update(
                    same=same, results=len(results), here=seconds, there=there[key][0]
                )
    for (call, symmetry), total in totals.items():
        print(
            f"{call} {symmetry}: {total['same']} of {len(cases)} lists agree ({total['results']} results); "
            f"CPU {total['here']:.1f} s here, {total['there']:.1f} s there"
        )
    sys.exit(any(total["same"] < len(cases) for total in totals.values()))


if __name__ == "__main__":
    main()
