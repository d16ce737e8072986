"""Time this package beside its peers and its first release, in one run: python benchmarks/speed.py [PART ...]

The peers come from `pip install ".[benchmarks]"` and from Debian's gap-core and gap-smallgrp. Times are CPU seconds of
one thread. Only start_up counts imports. Our caches are emptied before every timed call.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import sys
import warnings

import speed_peers
import speed_scaling

PARTS = (
    speed_peers.start_up,
    speed_peers.ssg_families,
    speed_peers.suggestions,
    speed_peers.given_q,
    speed_peers.msg_families,
    speed_peers.collinear,
    speed_scaling.many_orderings,
    speed_scaling.large_group,
    speed_scaling.long_period,
    speed_scaling.no_symmetry,
    speed_scaling.graph,
)


def main():
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    names = parser.parse_args().parts or list(parts)
    if unknown := [name for name in names if name not in parts]:
        parser.error(f"There is no part {unknown[0]!r}. Choose from {', '.join(parts)}.")
    sys.stdout.reconfigure(line_buffering=True)
    warnings.simplefilter("ignore")
    for name in names:
        parts[name]()


if __name__ == "__main__":
    main()
