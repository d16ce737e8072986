"""Fit the ranking weights to measured structures: python benchmarks/fit_ranking.py ssg|msg [--candidates 200]

For each case, the first candidates under the present weights are collected with their features. The fit makes the
measured structure as likely as it can under chances in proportion to exp(-cost). Five-fold cross-validation keeps all
the cases of a formula in one fold. Scores here rerank the collected candidates; `generate`'s differ a little.
Copy the printed weights into spingraph_ext/search/ranking.py.
"""

import argparse
import sys
import zlib
from itertools import islice

import numpy as np
from scipy.optimize import minimize

import measured
from spingraph_ext.api.options import Options
from spingraph_ext.api.planning import plan
from spingraph_ext.api.selection import prepare
from spingraph_ext.search.constraints import Constraints
from spingraph_ext.search.equivalence import Equivalence
from spingraph_ext.search.ranking.cost import NEAR_COPY, WEIGHTS
from spingraph_ext.search.stream import Stream

sys.path.append(str(measured.SHARED / "tools"))
HIT = 0.95


def collect(case, symmetry, count):
    """Features (c, weights), whether each candidate is the measured structure, and a test for near-copies."""
    from score_magndata import Measured, match

    target = Measured(case)
    prepared = prepare(target.parent, case["magnetic_sites"])
    request = plan(prepared, Options(symmetry=symmetry, q=case["q"])).request
    stream, parent = Stream(request, Constraints(prepared.lengths)), prepared.parent
    cell = request.common_cell
    positions = (parent.positions[cell.sites][cell.local] + cell.translations) @ parent.lattice
    sites = match(target.points, positions, cell.form @ parent.lattice)
    weighted = target.images * np.linalg.norm(target.images, axis=2, keepdims=True) / (target.moments**2).sum()
    fresh = (c for _, c in stream.candidates if stream.classes.is_new(c.family.cell, c.pattern))
    features, hits, patterns = [], [], []
    for candidate in islice(fresh, count):
        if candidate.family.cell.cells < cell.cells:
            continue
        pattern = candidate.pattern[sites]
        crossed = weighted.transpose(0, 2, 1) @ (pattern / (np.linalg.norm(pattern, axis=1, keepdims=True) + 1e-9))
        overlaps = (
            np.einsum("gii->g", crossed) if symmetry == "msg" else np.linalg.svd(crossed, compute_uv=False).sum(1)
        )
        values = (np.ravel(candidate.features.get(name, 0.0)) for name in WEIGHTS)
        features.append([value[candidate.row % len(value)] for value in values])
        hits.append(np.abs(overlaps).max() >= HIT)
        patterns.append(candidate.pattern)
    return np.reshape(features, (-1, len(WEIGHTS))), np.array(hits, dtype=bool), (stream.classes.group, cell, patterns)


def fit(pools):
    pools = [pool for pool in pools if pool[1].any()]
    features, hits = np.vstack([pool[0] for pool in pools]), np.concatenate([pool[1] for pool in pools])
    owners = np.repeat(np.arange(len(pools)), [len(pool[1]) for pool in pools])

    def loss(weights):
        chances = np.exp(-features @ weights)
        totals, right = np.bincount(owners, chances), np.bincount(owners, chances * hits)
        slope = features.T @ (chances * hits / right[owners] - chances / totals[owners]) / len(pools)
        return np.log(totals / right).mean() + 1e-3 * weights @ weights, slope + 2e-3 * weights

    return minimize(loss, np.ones(len(WEIGHTS)), jac=True, bounds=[(0, None)] * len(WEIGHTS)).x


def position(pool, weights):
    """The measured structure's place among the first 30, with near-copies passed over."""
    features, hits, (group, cell, patterns) = pool
    earlier, place = Equivalence(group), 0
    for row in np.argsort((features @ weights).round(9), kind="stable") if hits.any() else ():
        if not earlier.has_near_copy(cell, patterns[row], NEAR_COPY):
            place += 1
            if hits[row] or place > 30:
                return place
            earlier.add_original(cell, patterns[row])
    return 31


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("symmetry", choices=["ssg", "msg"])
    parser.add_argument("--candidates", type=int, default=200)
    args = parser.parse_args()
    cases = measured.cases()
    pools = [collect(case, args.symmetry, args.candidates) for case in cases]
    weights = fit(pools)
    print("weights:", dict(zip(WEIGHTS, weights.round(1).tolist(), strict=True)))
    folds = [zlib.crc32(case["formula"].encode()) % 5 for case in cases]
    held_out = [fit([pool for pool, fold in zip(pools, folds, strict=True) if fold != k]) for k in range(5)]
    print("largest change of a weight between folds:", np.ptp(held_out, axis=0).max().round(2))
    for name, chosen in (("fitted to all", [weights] * len(pools)), ("cross-validated", [held_out[k] for k in folds])):
        places = np.array(list(map(position, pools, chosen)))
        print(f"{name}:", ", ".join(f"top {n} {(places <= n).mean():.1%}" for n in (1, 3, 10, 30)))


if __name__ == "__main__":
    main()
