"""Cross-validated scores of the real calls: each case is scored with the prior that was fitted without its fold.

Usage: score_prior.py FOLDER blind|given ssg|msg [--sample N] [--rows FILE]

FOLDER is that of fit_prior.py. `blind` is shared/tools/score_blind.py on `suggest`, and `given` is the measure `rank`
of shared/tools/score_magndata.py on `generate`.
"""

import argparse
import json
import pickle
import random
import sys
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np

import measured
from training_cases import fold_of

sys.path.append(str(measured.SHARED / "tools"))


def scored(case, prior, mode, symmetry):
    import score_blind
    import score_magndata

    module = "suggestion" if mode == "blind" else "generation"
    with patch(f"spingraph_ext.api.{module}.shipped_prior", lambda: prior):
        if mode == "blind":
            return score_blind.score(case, "suggest", symmetry, timeout=60)
        name, position, seconds, error = score_magndata.score(case, symmetry, "rank", timeout=60)
        return {"id": name, "position": position, "seconds": seconds, "error": error}


def report(rows):
    places, seconds = np.array([row["position"] or np.inf for row in rows]), [row["seconds"] for row in rows]
    print(
        f"{len(rows)} cases, first 1 / 3 / 10 / 30:", " / ".join(f"{(places <= n).mean():.1%}" for n in (1, 3, 10, 30))
    )
    print(f"median {np.median(seconds):.2f} s, slowest {max(seconds):.1f} s")
    print("errors:", [(row["id"], row["error"]) for row in rows if row["error"]])
    if any("promised" in row for row in rows):
        promised = np.array([row.get("promised", 0) for row in rows])
        for third in np.array_split(np.argsort(promised), 3):
            print(f"the first ten promise {promised[third].mean():.0%} and hold {(places[third] <= 10).mean():.0%}")
        print({name: f"{np.mean([row['sites'] == name for row in rows]):.1%}" for name in ("equal", "contain", "lack")})
        lengths = np.array([row["lengths"] for row in rows if row["lengths"]])
        print(f"lengths are off by {np.abs(np.subtract(*lengths.T)).mean():.2f} μB on average")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("mode", choices=["blind", "given"])
    parser.add_argument("symmetry", choices=["ssg", "msg"])
    parser.add_argument("--sample", type=int)
    parser.add_argument("--rows", type=Path, help="also write each case's row to this file, as JSON lines")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    priors, cases = pickle.loads((args.folder / "priors.pickle").read_bytes()), measured.cases()
    rows = []
    for case in random.Random(0).sample(cases, args.sample or len(cases)):
        rows.append(scored(case, priors[fold_of(case)], args.mode, args.symmetry))
        if args.rows:
            args.rows.write_text("".join(json.dumps(row) + "\n" for row in rows))
    report(rows)


if __name__ == "__main__":
    main()
