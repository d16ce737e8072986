"""How often `decompose` gives the irreps that MAGNDATA publishes, and why it does not in the other cases.

    python benchmarks/measured_irreps.py           the records in ../shared, whose crystals spglib has standardised
    python benchmarks/measured_irreps.py --files   the same entries as their mcif files, in the published frame

A case agrees if its largest component has one of the published labels. A miss gets the first cause that fits.
"""

import argparse
import re
import statistics
import tarfile
import tempfile
import time
from collections import defaultdict
from itertools import islice
from pathlib import Path

import numpy as np

from measured import SHARED, cases
from read_magndata import from_record
from spingraph_ext import SpinGraphError, identify, read_magnetic
from spingraph_ext.analysis import decompose
from spingraph_ext.representations.decomposition import parts_of
from spingraph_ext.representations.setting import Setting, changes_of_axes, origin_shifts, own_setting


def joined(text):
    """The irreps that labels name: GM3+ and GM4+ for mGM3+GM4+."""
    return set(re.findall(r"[A-Z]+\d+[+-]?", text.removeprefix("m").upper()))


def published(text):
    """A file's irreps, and the number of its parent's space group."""
    loop = re.search(r"_irrep_id(.*?)\n(?:loop_|_(?!irrep))", text, re.DOTALL)
    labels = re.findall(r"^\s*['\"]?(m[A-Z]\S*)", loop[1], re.MULTILINE) if loop else []
    number = re.search(r"_parent_space_group.IT_number\s+(\d+)", text)
    return set().union(*map(joined, labels)), number and int(number[1])


def cause(structure, components, labels, number):
    symmetry = identify(structure, loose=False)
    own = own_setting(symmetry._cell.parent)

    def agrees(change):
        matrix = change @ own.matrix
        for shift in origin_shifts(own.group, tuple(change.ravel().tolist())):
            setting = Setting(own.parent, own.group, matrix, own.origin + shift @ matrix)
            parts = parts_of(setting, symmetry._cell, symmetry._moments, axial=True)
            if joined(max(parts, key=lambda part: (part.pattern**2).sum()).label) & labels:
                return True
        return False

    if number not in (None, own.group.number):
        return "the atoms have another space group than the published parent"
    if agrees(np.eye(3, dtype=int)):
        return "the published label is that at another standard origin"
    if any(map(agrees, islice(changes_of_axes(own.group, own.axes, own.axes), 200))):
        return "the published label is that for other standard axes"
    if any(joined(component.label) & labels for component in components):
        return "the published label is that of a smaller component"
    if not labels & {label for star in own.group.stars for label in star.labels}:
        return "the space group has no irrep with the published label"
    return "the published label is of another irrep in every setting"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--files", action="store_true")
    from_files, records, misses, seconds = parser.parse_args().files, cases(), defaultdict(list), []
    with tempfile.TemporaryDirectory() as folder, tarfile.open(SHARED / "magndata/files.tar.gz") as archive:
        archive.extractall(folder, filter="data")
        paths = {path.stem: path for path in Path(folder).rglob("*.mcif")}
        for case in records:
            labels, number = published(paths[case["id"]].read_text("latin-1"))
            if not labels:
                continue
            try:
                structure = read_magnetic(paths[case["id"]]) if from_files else from_record(case)
            except SpinGraphError as error:
                print(f"{case['id']} is left out: {error}")
                continue
            start = time.process_time()
            components = decompose(structure, loose=False)
            seconds.append(time.process_time() - start)
            if not joined(components[0].label) & labels:
                misses[cause(structure, components, labels, number)].append(case["id"])
    share = 1 - sum(map(len, misses.values())) / len(seconds)
    print(f"{share:.1%} of {len(seconds)} agree, in a median of {statistics.median(seconds) * 1000:.0f} ms of CPU time")
    for reason, entries in sorted(misses.items(), key=lambda item: -len(item[1])):
        print(f"{len(entries):3} {reason}: {' '.join(entries)}")


if __name__ == "__main__":
    main()
