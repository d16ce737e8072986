"""The table of families and their mcifs, against MAGNDATA.

    python benchmarks/family_models.py CASES.jsonl FILES.tar.gz [--step N]

For each measured structure with one ±q, the families of its crystal, sites and q are listed under `symmetry="msg"`.

- MAGNDATA's notes say "k-maximal" where the group is among MAXMAGN's. The family that holds the measured moments and
  has the published group must then be `k_maximal`, and otherwise not.
- That family's mcif must give its group to moyopy, and the same moments to pymatgen as to our reader.
"""

import argparse
import json
import re
import tarfile
import tempfile
import warnings
from collections import Counter
from pathlib import Path

from pymatgen.core import Structure

from read_magndata import bns_number, by_pymatgen, from_record, same
from spingraph_ext import enumerate_families, identify, read_magnetic, write_magnetic

K_MAXIMAL = re.compile(r"^\s*k.ma.imal", re.IGNORECASE | re.MULTILINE)
PLAIN_OPERATION = re.compile(r"\d+ ((-?[xyz]|x-y|-x\+y)(\+\d+/\d+)?,){3}[+-]1")  # all that GSAS-II's importer parses


def has_plain_operations(path: Path) -> bool:
    lines = [line for line in path.read_text().splitlines() if re.fullmatch(r"\d+ .*,[+-]1", line)]
    return bool(lines) and all(map(PLAIN_OPERATION.fullmatch, lines))


def check(case: dict, notes: str, path: Path) -> dict[str, bool]:
    measured = from_record(case)
    write_magnetic(measured, path, overwrite=True, cell="conventional")
    results = {
        "structure in its conventional cell gives its group": bns_number(read_magnetic(path)) == case["bns"],
        "structure has plain operations": has_plain_operations(path),
    }
    if len(case["q"]) > 1:
        return results
    crystal = Structure(case["lattice"], case["species"], case["positions"])
    families = enumerate_families(crystal, case["magnetic_sites"], q=case["q"], symmetry="msg")
    # Several families can have one BNS number. The notes are compared only if those all agree.
    alike = [family for family in families if family.bns == case["bns"]]
    if len({family.k_maximal for family in alike}) == 1:
        stated = bool(K_MAXIMAL.search(notes))
        results[f"k_maximal is {stated}, as the notes have it"] = alike[0].k_maximal == stated
        results["maximal equals k_maximal"] = alike[0].maximal == alike[0].k_maximal
    for family in alike[:1]:
        family.write_mcif(path, overwrite=True)
        model = read_magnetic(path)
        results["family's mcif gives its group"] = bns_number(model) == identify(model, loose=False).bns == case["bns"]
        results["family's mcif has plain operations"] = has_plain_operations(path)
        results["family's mcif, pymatgen"] = same(model, by_pymatgen(path))
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", type=Path)
    parser.add_argument("files", type=Path)
    parser.add_argument("--step", type=int, default=1, help="take every STEP-th record")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with tarfile.open(options.files) as archive:
        texts = {Path(entry.name).stem: archive.extractfile(entry).read() for entry in archive if entry.isfile()}
    right, total = Counter(), Counter()
    with tempfile.TemporaryDirectory() as folder:
        for case in map(json.loads, options.cases.read_text().splitlines()[:: options.step]):
            results = check(case, texts[case["id"]].decode(errors="replace"), Path(folder, "a.mcif"))
            total.update(list(results))
            right.update(name for name, passed in results.items() if passed)
            if failed := [name for name, passed in results.items() if not passed]:
                print(case["id"], case["formula"], case["bns"], "fails:", "; ".join(failed), flush=True)
    for name, count in total.items():
        print(f"{name}: {right[name]} of {count}")
