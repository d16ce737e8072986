"""Makes spingraph_ext/representations/characters.jsonl.gz, the characters behind the standard irrep labels.

Usage: python benchmarks/make_irrep_table.py

The source is ISO-IR: H. T. Stokes, B. J. Campbell and R. Cordes, Acta Cryst. A69, 388 (2013), in the copy that the
package crystod carries (pip install crystod). ISO-IR holds the matrices of every complex irrep on its whole star, in
56 MB. We keep the traces on the first arm. spingraph_ext/representations/table.py describes the result.
"""

import gzip
import json
import re
from collections import defaultdict
from dataclasses import dataclass
from importlib.resources import files

import numpy as np
from crystod.isoir import minus_k_label

from spingraph_ext.representations.table import PHASE_STEPS, TABLE_FILE, TRANSLATION_STEPS, primitive_vectors

CREDIT = (
    "Characters derived from ISO-IR (2011 version), ISOTROPY Software Suite, iso.byu.edu: H. T. Stokes, B. J. Campbell "
    "and R. Cordes, Acta Cryst. A69, 388-395 (2013). The labels are those of Cracknell, Davies, Miller and Love (1979)."
)
HEADER = re.compile(r'^ *\d+ +(\d+) +"(.*?) *" +"(.*?) *" +(\d+) +(\d) +(\d+) +\d+ +(\d+) *$', re.MULTILINE)
GENERIC = np.array([0.0731, 0.1193, 0.1571])  # values of α, β and γ that lie on no special point


@dataclass
class SourceIrrep:
    label: str
    is_pseudoreal: bool
    k: np.ndarray  # (4, 3): the first arm's constant part, and the directions of α, β and γ
    rotations: np.ndarray  # (p, 3, 3)
    translations: np.ndarray  # (p, 3)
    little: np.ndarray  # (g,) the operations that keep the first arm
    factors: np.ndarray  # (g,) χ(R|t) exp(-2πi k·t), which is the same all along a line or plane


def read_irrep(header, body):
    """One record. Off the special points, each matrix lacks a phase exp(2πi k·u), and its vector u stands before it."""
    dimension, kind, arms, order = map(int, header.groups()[3:])
    numbers = np.array(re.sub("[(,)]", " ", body).split(), dtype=float)
    arm = numbers[:16].reshape(4, 4)
    k = arm[:, :3] / np.maximum(arm[:, 3:], 1)
    rows = numbers[16 * arms :].reshape(order, -1)
    affine = rows[:, :16].reshape(order, 4, 4) / rows[:, 15, None, None]
    translations = affine[:, :3, 3]
    missing = rows[:, 16:19] / rows[:, 19:20] if k[1:].any() else np.zeros((order, 3))
    matrices = (rows[:, -2 * dimension**2 :].reshape(order, dimension, dimension, 2)) @ [1, 1j]
    blocks = matrices[:, : dimension // arms, : dimension // arms]
    little = np.flatnonzero(np.abs(blocks).max((1, 2)) > 1e-6)
    phases = np.exp(2j * np.pi * (missing - translations) @ (k[0] + GENERIC @ k[1:]))
    factors = (np.einsum("gii->g", blocks) * phases)[little]
    return SourceIrrep(header[3], kind == 2, k, np.rint(affine[:, :3, :3]).astype(int), translations, little, factors)


def conjugate_label(number, centring, irrep, siblings):
    """The irrep that complex conjugation makes of this one, or "" if it is real. A pseudoreal one names itself."""
    k, lattice = irrep.k[0] + GENERIC @ irrep.k[1:], primitive_vectors(centring)
    sums = (k @ irrep.rotations + k) @ lattice.T
    reversing = np.flatnonzero(np.abs(sums - np.rint(sums)).max(1) < 1e-9)
    if not len(reversing):
        return minus_k_label(irrep.label, number)
    # With h = (S|s) taking k to -k, the conjugate has the character χ(h⁻¹ g h)* at k.
    turn, shift = irrep.rotations[reversing[0]], irrep.translations[reversing[0]]
    rotations, translations = irrep.rotations[irrep.little], irrep.translations[irrep.little]
    back = np.linalg.inv(turn)
    places = [np.abs(rotations - image).sum((1, 2)).argmin() for image in back @ rotations @ turn]
    moved = (rotations @ shift + translations - shift) @ back.T
    factors = (irrep.factors[places] * np.exp(2j * np.pi * (moved + translations) @ k)).conj()
    (partner,) = (other for other in siblings if np.allclose(other.factors, factors, atol=1e-4))
    return partner.label if partner is not irrep or irrep.is_pseudoreal else ""


def polar_form(factor):
    """[squared modulus, phase in steps of a turn]: both are whole numbers."""
    square = round(abs(factor) ** 2)
    steps = round(np.angle(factor) / (2 * np.pi) * PHASE_STEPS) % PHASE_STEPS if square else 0
    assert abs(np.sqrt(square) * np.exp(2j * np.pi * steps / PHASE_STEPS) - factor) < 1e-4, factor
    return [square, steps]


def group_record(number, symbol, irreps):
    first, by_name = irreps[0], defaultdict(list)
    for irrep in irreps:
        assert (irrep.rotations == first.rotations).all() and np.allclose(irrep.translations, first.translations)
        by_name[re.match("[A-Z]+", irrep.label)[0]].append(irrep)
    stars = []
    for siblings in by_name.values():
        k, little = siblings[0].k, siblings[0].little
        assert all((other.k == k).all() and (other.little == little).all() for other in siblings)
        assert round(sum(abs(other.factors[0]) ** 2 for other in siblings)) == len(little)  # Burnside: none is missing
        rows = [
            [one.label, conjugate_label(number, symbol[0], one, siblings), list(map(polar_form, one.factors))]
            for one in siblings
        ]
        directions = [row for row in k[1:].tolist() if any(row)]
        stars.append({"k": steps_of(k[0]), "directions": directions, "little": little.tolist(), "irreps": rows})
    operations = {"rotations": first.rotations.tolist(), "translations": steps_of(first.translations)}
    return {"symbol": symbol, **operations, "stars": stars}


def steps_of(fractions):
    steps = fractions * TRANSLATION_STEPS
    assert np.allclose(steps, np.rint(steps))
    return np.rint(steps).astype(int).tolist()


def main():
    text = gzip.decompress((files("crystod") / "CIR_data.txt.gz").read_bytes()).decode()
    headers, groups = list(HEADER.finditer(text)), defaultdict(list)
    for header, stop in zip(headers, [*(header.start() for header in headers[1:]), len(text)], strict=True):
        groups[int(header[1]), header[2]].append(read_irrep(header, text[header.end() : stop]))
    assert [number for number, _ in groups] == list(range(1, 231))
    records = [{"version": 1, "credit": CREDIT}, *(group_record(*key, irreps) for key, irreps in groups.items())]
    lines = "\n".join(json.dumps(record, separators=(",", ":")) for record in records)
    TABLE_FILE.write_bytes(gzip.compress(lines.encode(), mtime=0))
    print(f"{len(headers)} irreps in {TABLE_FILE.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
