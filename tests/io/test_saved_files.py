"""Every format, saved the ways that people save files, gives the clean result or a message naming the cause."""

import bz2
import gzip
import json

import ase.io
import numpy as np
import pytest
from ase.io.jsonio import encode
from pymatgen.core import Structure
from pymatgen.io.ase import MSONAtoms

import support
from spingraph_ext import SpinGraphError, read_magnetic
from spingraph_ext.io.files import read_crystal

POSCAR = """Eisenoxid, Müller
2.0
0.0 1.5 1.5
1.5 0.0 1.5
-1.5 -1.5 0.0
O Fe O
1 1 1
Direct
0.25 0.25 0.25
0.0 0.0 0.0
-0.25 0.75 0.75
"""
XYZ = """2
Lattice="0 3 0 -3 0 0 0 0 4" Properties=species:S:1:pos:R:3:magmoms:R:1 by="Müller" energy=-3.5
O 0.0 1.5 2.0 0.0
Fe -1.5 0.0 0.0 -2.2
"""
TEXTS = {
    "x.mcif": (support.DATA / "made_up.mcif").read_text().replace("Author", "Müller"),
    "x.cif": (support.DATA.parents[1] / "tutorials/crystals/MnTe.cif").read_text() + "# Müller\n",
    "x.scif": (support.DATA / "structure_v1.scif").read_text(),
    "x.json": (support.DATA / "structure_v1.json").read_text().replace("kept", "Müller"),
    "contcar": POSCAR,
    "x.extxyz": XYZ,
}
SAVED = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Latin-1": lambda text: text.encode("latin-1"),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "blank lines around": lambda text: f"\n\n{text}\n\n".encode(),
    "no last newline": lambda text: text.rstrip().encode(),
}


def read(folder, name, data, **options):
    (folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return read_crystal(folder / name, **options)


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("name", TEXTS)
def test_encodings_and_names(name, way, tmp_path):
    clean = read(tmp_path, name, TEXTS[name])
    for other in (name.upper() + ".GZ" * (way == "gzip"), "saved.txt"):
        structure = read(tmp_path, other, SAVED[way](TEXTS[name]))
        assert type(structure) is Structure and structure.as_dict() == clean.as_dict()


def test_poscar_keeps_its_frame_and_order(tmp_path):
    structure = read(tmp_path, "POSCAR", POSCAR)
    assert [str(species) for species in structure.species] == ["O", "Fe", "O"]
    assert structure.lattice.matrix.tolist() == [[0, 3, 3], [3, 0, 3], [-3, -3, 0]]
    assert structure.frac_coords[2].tolist() == [-0.25, 0.75, 0.75]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("Eisenoxid, Müller", ""),
        ("Eisenoxid, Müller", "3"),
        ("O Fe O", "O_s/0e38 Fe_pv/a1 O"),
        ("2.0\n", "2.0 2.0 2.0\n"),
        ("2.0\n", "-54\n"),
        ("2.0\n", "2.0D0 ! scale\n"),
        ("0.75 0.75\n", "0.75 0.75\n\n0 0 0\n0 0 0\n0 0 0\n"),
        ("Direct\n0.25 0.25 0.25\n0.0 0.0 0.0\n-0.25 0.75 0.75", "Cart\n0 0 0.75\n0 0 0\n0 -1.5 0.75"),
    ],
)
def test_poscar_forms(old, new, tmp_path):
    clean, structure = (read(tmp_path, "POSCAR", text) for text in (POSCAR, POSCAR.replace(old, new)))
    assert structure.species == clean.species and np.allclose(structure.lattice.matrix, clean.lattice.matrix)
    assert np.allclose(structure.cart_coords, clean.cart_coords)


@pytest.mark.parametrize("column", ["magmoms", "initial_magmoms", "magmom"])
def test_extxyz_moment_columns(column, tmp_path):
    structure = read(tmp_path, "x.xyz", XYZ.replace("magmoms", column))
    assert structure.site_properties["magmom"] == [0, -2.2] and structure.properties == {"by": "Müller", "energy": -3.5}
    assert np.allclose(structure.cart_coords, [[0, 1.5, 2], [-1.5, 0, 0]])


def test_json_from_ase_and_pymatgen(tmp_path):
    atoms = support.atoms("Co")
    atoms.set_initial_magnetic_moments([[1, 0, 0], [0, 1, 0]])
    ase.io.write(tmp_path / "x.json", atoms)
    plain = read_crystal(tmp_path / "x.json")
    for text in (
        encode(atoms),
        MSONAtoms(atoms).to_json(),
        plain.to_json(),
        json.dumps([{"structure": plain.as_dict()}]),
    ):
        assert read(tmp_path, "y.json", text).site_properties["magmom"] == [[1, 0, 0], [0, 1, 0]]


def test_frames_are_chosen_and_never_guessed(tmp_path):
    text = XYZ + XYZ.replace("-2.2", "1.0")
    assert read(tmp_path, "x.xyz", text, block=-1).site_properties["magmom"] == [0, 1]
    for block, message in ((None, "holds 2 structures"), (2, "block=2 is not in the file")):
        with pytest.raises(SpinGraphError, match=message):
            read(tmp_path, "x.xyz", text, block=block)


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("x.cif", "", "empty"),
        ("x.cif", "<html>Not found</html>", "lists no atoms"),
        ("x.cif", bytes(range(256)), "not text"),
        ("x.cif.gz", gzip.compress(POSCAR.encode(), mtime=0)[:40], "damaged"),
        ("x.docx", "words", "format is not known"),
        ("POSCAR", POSCAR.replace("O Fe O\n", ""), "VASP 4"),
        ("POSCAR", POSCAR.removesuffix("-0.25 0.75 0.75\n"), "lists 3 atoms"),
        ("POSCAR", POSCAR.replace("1 1 1", "1 1"), "3 symbols and 2 counts"),
        ("POSCAR", POSCAR.replace("0.0 0.0 0.0", "nan 0.0 0.0"), "NaN"),
        ("x.xyz", "1\nwater\nO 0 0 0\n", "no cell"),
        ("x.xyz", XYZ.replace("2\n", "3\n", 1), "announces 3 atoms"),
        ("x.xyz", XYZ.replace("by=", 'spingraph_extra="_JSON {\\"version\\": 2}" by='), "version 2"),
        ("x.json", '{"a": 1', "not valid at line 1"),
        ("x.json", '{"a": 1}', "lists no atoms"),
        ("x.json", '{"sites": [{"properties": {"a": {"@module": "this", "@class": "s"}}}]}', "name code to load"),
    ],
)
def test_refusals(name, data, message, tmp_path):
    with pytest.raises(SpinGraphError, match=f"{name}: .*{message}"):
        read(tmp_path, name, data)


def test_paths_that_are_no_file(tmp_path):
    for path, message in ((tmp_path / "x.cif", "No such file"), (tmp_path, "directory"), (3, "not a file name")):
        with pytest.raises(SpinGraphError, match=message):
            read_magnetic(path)
