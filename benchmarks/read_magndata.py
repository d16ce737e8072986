"""How many MAGNDATA structures give their published BNS number after `read_magnetic`.

    python benchmarks/read_magndata.py [PATH]              a folder or .tar.gz of mcifs (default: findspingroup's)
    python benchmarks/read_magndata.py --cases FILE.jsonl  structures stored as records, through `write_magnetic`

A file that gives another number is listed with the cause. Each record is written as mcif and spinCIF. Ours,
pymatgen's and findspingroup's readers must return its moments, and the mcif must still give the number with its
coordinates cut to four decimals and its moments to three. Labels come from moyopy, applied directly to what was read.
"""

import argparse
import json
import re
import tarfile
import tempfile
import warnings
from collections import Counter
from importlib.util import find_spec
from pathlib import Path

import moyopy
import numpy as np
from pymatgen.core import Lattice, Structure
from scipy.spatial import KDTree

from spingraph_ext import MagneticStructure, SpinGraphError, identify, read_magnetic, write_magnetic
from spingraph_ext.io.files import read_operations

STATED = re.compile(r"_space_group[._]magn[._](?:number|name)_BNS\s+\W?(\d+\.\d+)")  # two files swap the two


def bns_number(structure: MagneticStructure, moment_tolerance: float = 0.02) -> str:
    return moyopy.MagneticSpaceGroupType(dataset(structure, moment_tolerance).uni_number).bns_number


def dataset(structure: MagneticStructure, moment_tolerance: float) -> moyopy.MoyoNonCollinearMagneticDataset:
    names = [str(sorted((str(s), round(share, 3)) for s, share in site.species.items())) for site in structure]
    cell = moyopy.NonCollinearMagneticCell(
        structure.lattice.matrix.tolist(),
        structure.frac_coords.tolist(),
        np.unique(names, return_inverse=True)[1].tolist(),
        structure.moments.tolist(),
    )
    return moyopy.MoyoNonCollinearMagneticDataset(cell, symprec=0.01, mag_symprec=moment_tolerance)


def fault(path: Path, stated: str) -> str | None:
    """Why the file does not give its stated number, if it does not."""
    try:
        structure = read_magnetic(path)
        found, independent = identify(structure).bns, bns_number(structure)
    except ValueError as error:
        return f"refused: {str(error).removeprefix(f'{path}: ')}"
    if found == stated:
        return None
    count, listed = len(dataset(structure, 1e-4).magnetic_operations), len(read_operations(path))
    return (
        f"identify gives {found} and moyopy {independent}. At 0.0001 μB moyopy gives {bns_number(structure, 1e-4)}, "
        f"with {count} operations where the file lists {listed}."
    )


def published_files(source: Path) -> None:
    with tempfile.TemporaryDirectory() as unpacked:
        if source.is_file():
            with tarfile.open(source) as archive:
                archive.extractall(unpacked, filter="data")
            source = Path(unpacked)
        right, total = 0, 0
        for path in sorted(source.rglob("*.mcif")):
            if stated := STATED.search(path.read_text(errors="replace")):
                cause = fault(path, stated[1])
                total, right = total + 1, right + (cause is None)
                if cause:
                    print(f"{path.name}: published {stated[1]}; {cause}", flush=True)
    print(f"{right} of {total} files give their published BNS number")


def from_record(case: dict) -> MagneticStructure:
    supercell = np.array(case["supercell"])
    structure = MagneticStructure(case["lattice"], case["species"], case["positions"]) * supercell
    tree, moments = KDTree(boxed(structure.frac_coords), boxsize=1), np.zeros((len(structure), 3))
    for site, shift, moment in case["moments"]:
        moments[tree.query(boxed(np.add(case["positions"][site], shift) @ np.linalg.inv(supercell)))[1]] = moment
    return structure.add_site_property("magmom", moments)


def boxed(points: np.ndarray) -> np.ndarray:
    return points % 1 % 1


def same(first: MagneticStructure, second: MagneticStructure) -> bool:
    """Whether two cells hold the same atoms and moments, up to a rigid rotation."""
    sign = np.sign(np.linalg.det(first.lattice.matrix))
    turn = np.linalg.solve(second.lattice.matrix, sign * first.lattice.matrix)
    distances, sites = KDTree(boxed(second.frac_coords), boxsize=1).query(boxed(sign * first.frac_coords))
    return (
        len(first) == len(second)
        and distances.max() < 1e-3
        and np.array_equal(first.atomic_numbers, np.array(second.atomic_numbers)[sites])
        and np.abs(second.moments[sites] @ turn - first.moments).max() < 2e-3
    )


def by_pymatgen(path: Path) -> MagneticStructure:
    return MagneticStructure.from_sites(Structure.from_file(path).sites)


def by_findspingroup(path: Path) -> MagneticStructure:
    from findspingroup.io import parse_structure_file

    (parameters, positions, elements, _, _, moments), notes = parse_structure_file(path, return_metadata=True)
    lattice = Lattice.from_parameters(*parameters, vesta=True)
    basis = np.eye(3) if notes["spin_setting"] == "cartesian" else lattice.matrix / parameters[:3, None]
    return MagneticStructure(lattice, elements, positions, site_properties={"magmom": np.array(moments) @ basis})


def cut_digits(text: str) -> str:
    atoms, moments = text.split("_atom_site_moment.label")
    head, atoms = atoms.split("_atom_site_label")

    def cut(part: str, digits: int) -> str:
        return re.sub(r"(?<= )-?\d+\.\d+", lambda match: f"{float(match[0]):.{digits}f}", part)

    return f"{head}_atom_site_label{cut(atoms, 4)}_atom_site_moment.label{cut(moments, 3)}"


def check_record(case: dict, folder: Path, spin: bool) -> dict[str, bool]:
    structure, mcif, scif, cut = from_record(case), folder / "a.mcif", folder / "a.scif", folder / "cut.mcif"
    write_magnetic(structure, mcif, overwrite=True)
    cut.write_text(cut_digits(mcif.read_text()))
    results = {
        "mcif states the published number": STATED.findall(mcif.read_text()) == [case["bns"]],
        "mcif gives it when read": bns_number(read_magnetic(mcif)) == case["bns"],
        "mcif gives it with digits cut": bns_number(read_magnetic(cut)) == case["bns"],
        "mcif moments, our reader": same(structure, read_magnetic(mcif)),
        "mcif moments, pymatgen": same(structure, by_pymatgen(mcif)),
        "mcif moments, findspingroup": same(structure, by_findspingroup(mcif)),
    }
    if spin:
        write_magnetic(structure, scif, overwrite=True)
        results["spinCIF moments, our reader"] = same(structure, read_magnetic(scif))
        results["spinCIF moments, findspingroup"] = same(structure, by_findspingroup(scif))
    return results


def stored_records(path: Path, step: int, spin_step: int) -> None:
    right, total = Counter(), Counter()
    with tempfile.TemporaryDirectory() as folder:
        for index, case in enumerate(map(json.loads, path.read_text().splitlines()[::step])):
            try:
                results = {"no error": True, **check_record(case, Path(folder), index % spin_step == 0)}
            except (SpinGraphError, ValueError) as error:
                results = {"no error": False}
                print(case["id"], error)
            total.update(list(results))
            right.update(name for name, passed in results.items() if passed)
            if failed := [name for name, passed in results.items() if not passed]:
                print(case["id"], case["formula"], "fails:", "; ".join(failed), flush=True)
    for name, count in total.items():
        print(f"{name}: {right[name]} of {count}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--cases", type=Path)
    parser.add_argument("--step", type=int, default=1, help="take every STEP-th record")
    parser.add_argument("--spin-step", type=int, default=10, help="write spinCIF for every SPIN_STEP-th of those")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.cases:
        stored_records(options.cases, options.step, options.spin_step)
    else:
        published_files(options.folder or Path(find_spec("findspingroup").origin).parent / "examples")
