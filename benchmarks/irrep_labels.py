"""Compares our labels with those of irreptables (Bilbao's tables), at every special point of every space group.

Usage: python benchmarks/irrep_labels.py

For each group, a crystal is built from the operations that irreptables lists. Its setting is then found as for any
user's crystal, and the character of each irrep must be the one that irreptables has under the same label.
"""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from ase.cell import Cell

from spingraph_ext.lattice.parent import find_parent
from spingraph_ext.representations.little_group import little_group
from spingraph_ext.representations.setting import own_setting

CENTRINGS = {
    "P": [],
    "A": [[0, 3, 3]],
    "C": [[3, 3, 0]],
    "I": [[3, 3, 3]],
    "F": [[0, 3, 3], [3, 0, 3], [3, 3, 0]],
    "R": [[4, 2, 2], [2, 4, 4]],
}  # in sixths
CELLS = {  # for the groups up to each number
    2: [11, 12, 13, 81, 97, 103],
    15: [11, 12, 13, 90, 103, 90],
    74: [13, 11, 12, 90, 90, 90],
    142: [11, 11, 13, 90, 90, 90],
    194: [11, 11, 13, 90, 90, 120],
    230: [13, 13, 13, 90, 90, 90],
}
GENERAL_POINTS = np.array([[0.031, 0.113, 0.197], [0.171, 0.293, 0.059]])


def reference(number):
    """The centring, rotations, translations and (q, operations, {label: characters}) that irreptables has."""
    folder = Path(find_spec("irreptables").origin).parent / "data" / "tables"
    head, *points = (folder / f"irreps-SG={number}-scal.dat").read_text().split("kpoint")
    operations = np.array(head.split("symmetries=")[1].split(), dtype=float).reshape(-1, 12)
    found = []
    for point in points:
        title, *rows = point.strip().splitlines()
        q, places = (np.array(part.split(), dtype=float) for part in title.split(":")[1:])
        characters = {}
        for label, _, *numbers in map(str.split, rows):
            moduli, *phases = np.array(numbers, dtype=float).reshape(-1, len(places))
            characters[label] = moduli * np.exp(1j * np.pi * sum(phases))
        found.append((np.rint(q * 12) / 12, places.astype(int) - 1, characters))
    centring = head.split("name=")[1].strip()[0]
    return centring, operations[:, :9].reshape(-1, 3, 3), np.rint(operations[:, 9:] * 12) / 12, found


def disagreements(number):
    """The number of irreps that were compared, and the labels of those that differ."""
    centring, rotations, translations, points = reference(number)
    lattice = Cell.new(next(cell for last, cell in CELLS.items() if number <= last)).array
    orbits = np.einsum("gij,pj->pgi", rotations, GENERAL_POINTS) + translations
    positions = (orbits[:, :, None] + np.array([[0, 0, 0], *CENTRINGS[centring]]) / 6).reshape(-1, 3) % 1
    parent = find_parent(lattice, positions @ lattice, np.repeat([0, 1], len(positions) // 2), 1e-4)
    setting = own_setting(parent)
    assert parent.number == number and setting.text.endswith("(a,b,c;0,0,0)"), setting.text

    count, wrong = 0, []
    for q, places, characters in points:
        little = little_group(setting, tuple(np.linalg.solve(parent.input_matrix, q)))
        own_rotations, own_translations = (part[little.operations] for part in setting.operations)
        columns = [np.abs(own_rotations - rotation).sum((1, 2)).argmin() for rotation in rotations[places]]
        # Their operation is ours followed by a lattice translation.
        ours = little.characters[:, columns] * np.exp(
            2j * np.pi * (translations[places] - own_translations[columns]) @ q
        )
        by_label = dict(zip(little.star.labels, ours, strict=True))
        for label, theirs in characters.items():
            count += 1
            if label not in by_label or not np.allclose(by_label[label], theirs, atol=1e-3):
                wrong.append(label)
    return count, wrong


if __name__ == "__main__":
    results = {number: disagreements(number) for number in range(1, 231)}
    for number, (_, labels) in results.items():
        if labels:
            print(f"space group {number}: {' '.join(labels)}")
    total, differing = (sum(column) for column in zip(*((n, len(w)) for n, w in results.values()), strict=True))
    print(f"{total - differing} of {total} irreps at special points agree")
    raise SystemExit(differing > 0)
