"""What we write is read back the same by us, pymatgen, ASE and findspingroup."""

import gzip
import json
import re
import subprocess
import sys

import ase.io
import moyopy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymatgen.core import Lattice, Species, Structure, SymmOp
from scipy.spatial.transform import Rotation

import support
from spingraph_ext import (
    AseAdapter,
    MagneticStructure,
    SpinGraphError,
    generate,
    identify,
    read_magnetic,
    write_magnetic,
)
from spingraph_ext.adapters.convert import as_magnetic
from spingraph_ext.io.atomic import write_text
from spingraph_ext.io.files import magnetic_text, read_operations

TURN = SymmOp.from_rotation_and_translation(Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix(), [0.123, 0.456, 0.789])


def with_moments(name, moments):
    structure = as_magnetic(support.structure(name))
    magnetic = iter(moments)
    return structure.add_site_property(
        "magmom", [next(magnetic) if s.symbol == "Mn" else None for s in structure.species]
    )


def helix():
    """A fivefold helix of moments on a screw of atoms: chiral in both, with irrational spin matrices."""
    angles = 2 * np.pi * np.arange(5) / 5
    moments = [[2 * np.cos(angle), 2 * np.sin(angle), 0] for angle in angles]
    cell = MagneticStructure(
        Lattice.from_parameters(4, 5, 3, 80, 95, 105), ["Fe", "O", "N"], [[0, 0, 0], [0.3, 0.1, 0.2], [0.6, 0.5, 0.1]]
    )
    return (cell * (1, 1, 5)).add_site_property("magmom", moments + [None] * 10)


def hexagonal():
    return with_moments("MnTe", [[0, 4, 0], [0, -4, 0]])


CELLS = {
    "hexagonal": hexagonal,
    "a = 2b": lambda: hexagonal() * (2, 1, 1),
    "rotated": lambda: hexagonal().apply_operation(TURN),
    "left-handed": lambda: hexagonal() * [[0, 1, 0], [1, 0, 0], [0, 0, 1]],
    "triclinic": helix,
    "rotated left-handed triclinic": lambda: helix().apply_operation(TURN) * np.diag([1, -1, 1]),
    "numbers": lambda: with_moments("MnF2", [5, -5]),
}


def assert_same_in_space(new, old, tolerance=1e-6):
    """The same atoms and moments at the same Cartesian places."""
    assert len(new) == len(old) and new.volume == pytest.approx(old.volume)
    distances = old.lattice.get_all_distances(old.frac_coords, old.lattice.get_fractional_coords(new.cart_coords))
    assert distances.min(1).max() < tolerance
    assert [new[index].species for index in distances.argmin(1)] == old.species_and_occu
    assert np.allclose(new.moments[distances.argmin(1)], old.moments, atol=tolerance)


def turned_onto(structure, target):
    """A peer's result in the target's frame. The turn must be proper, or the crystal was mirrored."""
    rows = target.lattice.matrix * np.sign(np.linalg.det(target.lattice.matrix))
    matrix = np.linalg.solve(structure.lattice.matrix, rows).T
    assert np.allclose(matrix @ matrix.T, np.eye(3)) and np.linalg.det(matrix) > 0
    return structure.apply_operation(SymmOp.from_rotation_and_translation(matrix))


def moyopy_label(structure):
    small = structure.to_primitive()
    arrays = small.lattice.matrix.tolist(), small.frac_coords.tolist(), small.atomic_numbers, small.moments.tolist()
    dataset = moyopy.MoyoNonCollinearMagneticDataset(moyopy.NonCollinearMagneticCell(*arrays), symprec=1e-3)
    return moyopy.MagneticSpaceGroupType(dataset.uni_number).bns_number


@pytest.mark.parametrize("extension", ["mcif", "scif", "extxyz", "json", "mcif.gz"])
@pytest.mark.parametrize("name", CELLS)
def test_our_own_round_trip(name, extension, tmp_path):
    old = CELLS[name]()
    write_magnetic(old, tmp_path / f"x.{extension}")
    new = read_magnetic(tmp_path / f"x.{extension}")
    assert_same_in_space(new, old)
    assert type(new[0].properties["magmom"]) is type(old[0].properties["magmom"])


@pytest.mark.parametrize("name", CELLS)
def test_pymatgen_reads_our_mcif(name, tmp_path):
    old = CELLS[name]()
    write_magnetic(old, tmp_path / "x.mcif")
    new = as_magnetic(Structure.from_file(tmp_path / "x.mcif"))
    assert_same_in_space(turned_onto(new, old), old, 1e-3)
    assert f"number_BNS {moyopy_label(new)}\n" in (tmp_path / "x.mcif").read_text()


@pytest.mark.parametrize("extension", ["mcif", "scif"])
@pytest.mark.parametrize("name", CELLS)
def test_findspingroup_reads_our_files(name, extension, tmp_path):
    from findspingroup.io import parse_structure_file

    old, path = CELLS[name](), tmp_path / f"x.{extension}"
    write_magnetic(old, path)
    (parameters, positions, elements, _, _, moments), notes = parse_structure_file(path, return_metadata=True)
    lattice = Lattice.from_parameters(*parameters, vesta=True)
    basis = np.eye(3) if notes["spin_setting"] == "cartesian" else lattice.matrix / parameters[:3, None]
    new = MagneticStructure(lattice, elements, positions, site_properties={"magmom": np.array(moments) @ basis})
    assert_same_in_space(turned_onto(new, old), old, 1e-4)


def test_findspingroup_gives_the_labels_that_we_state(tmp_path):
    from findspingroup import find_spin_group_basic

    write_magnetic(CELLS["rotated"](), tmp_path / "x.scif")
    found = find_spin_group_basic(str(tmp_path / "x.scif"))
    assert (found["index"], found["msg_bns_number"]) == ("194.164.1.1.L", "63.462")
    assert 'number_Chen_Liu "194.164.1.1.L"' in (tmp_path / "x.scif").read_text()


def test_mcif_states_the_real_symmetry():
    # MnO orders with k = (1/2, 1/2, 1/2) in the cubic cell; moments along the diagonal give R_I-3c, 167.108.
    cubic = Structure.from_spacegroup("Fm-3m", Lattice.cubic(4.4), ["Mn", "O"], [[0, 0, 0], [0.5, 0.5, 0.5]])
    old = as_magnetic(cubic) * 2
    signs = np.cos(2 * np.pi * old.frac_coords.sum(1)) * [s.symbol == "Mn" for s in old.species]
    text = magnetic_text(old.add_site_property("magmom", np.outer(signs, [2, 2, 2])), "mcif")
    assert "number_BNS 167.108\n" in text and "IT_number 225\n" in text and text.isascii()
    assert len(re.findall(r"^\d+ \S+,[+-]1$", text, re.MULTILINE)) == 12 + 32
    assert len(re.findall(r"^\w+ (Mn|O) ", text, re.MULTILINE)) == 2
    assert re.findall(r"^k\d \[(.*)\]", text.replace("-", ""), re.MULTILINE) == ["1/2 1/2 1/2"]


@pytest.mark.parametrize("extension", ["mcif", "scif"])
@pytest.mark.parametrize("name", ["rotated", "rotated left-handed triclinic"])
def test_operations_hold_in_the_frame_of_the_structure(name, extension, tmp_path):
    write_magnetic(CELLS[name](), path := tmp_path / f"x.{extension}")
    structure, group = read_magnetic(path), read_operations(path)
    found = identify(structure)
    assert len(group) == len(found.operations if extension == "scif" else found.magnetic_operations)
    for rotation, translation, spin in zip(group.rotations, group.translations, group.spins, strict=True):
        moved = (structure.frac_coords @ rotation.T + translation) @ group.lattice
        image = MagneticStructure(group.lattice, structure.species, moved, coords_are_cartesian=True)
        assert_same_in_space(image.add_site_property("magmom", structure.moments @ spin.T), structure)
    if extension == "scif":
        along = np.abs(structure.moments[0] @ group.axis) / np.linalg.norm(structure.moments[0])
        assert along == pytest.approx({"collinear": 1, "coplanar": 0}[group.spin_only], abs=1e-6)


def test_operations_from_json(tmp_path):
    from spingraph_ext.parents.serialise import group_to_dict

    group = identify(hexagonal()).operations
    (tmp_path / "group.json").write_text(json.dumps(group_to_dict(group)), encoding="utf-16")
    assert np.allclose(read_operations(tmp_path / "group.json").spins, group.spins)


@settings(derandomize=True, deadline=None, database=None, max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([0, 1e-5, 1e-3, 1e-2]))
def test_noise_and_weak_canting_are_not_symmetrised_away(tmp_path_factory, seed, noise):
    random, old = np.random.default_rng(seed), hexagonal().apply_operation(TURN)
    old = MagneticStructure(
        old.lattice.matrix + random.normal(0, noise / 10, (3, 3)),
        old.species,
        old.frac_coords + random.normal(0, noise / 10, (4, 3)),
        site_properties={"magmom": old.moments + random.normal(0, noise, (4, 3))},
    )
    write_magnetic(old, path := tmp_path_factory.mktemp("noise") / "x.mcif")
    assert_same_in_space(read_magnetic(path), old, 2e-3)


def test_a_slow_weak_modulation_is_kept(tmp_path):
    old = MagneticStructure(np.eye(3) * 3, ["Fe"], [[0, 0, 0]]) * (1, 1, 60)
    old.add_site_property("magmom", 2 + 0.004 * np.cos(2 * np.pi * old.frac_coords[:, 2]))
    write_magnetic(old, tmp_path / "x.mcif")
    assert_same_in_space(read_magnetic(tmp_path / "x.mcif"), old, 1e-3)


@pytest.mark.parametrize("symmetry", ["ssg", "msg"])
def test_generated_structures(symmetry, tmp_path):
    for old in generate(support.structure("VCl2"), symmetry=symmetry, supercell=[3, 1, 1], limit=8):
        for extension in ("json", "extxyz", "mcif"):
            write_magnetic(old, path := tmp_path / f"x.{extension}", overwrite=True)
            assert_same_in_space(new := read_magnetic(path), old)
            assert extension == "mcif" or new.properties == old.properties


def decorated():
    return MagneticStructure(
        Lattice.orthorhombic(3, 4, 5),
        [Species("Fe", 3), Species("Fe", 2.5), Species("O", -2), "H"],
        [[0, 0, 0], [0.5, 0.5, 0.5], [0.5, 0, 0], [0, 0.5, 0]],
        site_properties={"magmom": [1, 1, 0, 0], "note": ["a b", "", "T", "c"], "shell": [[1], [1, 2], None, 3]},
        labels=["Fe1", "Fe1", "data_x\nloop_ 'O", "_#é"],
        properties={
            "title": 'two\nlines "quoted" \\ é',
            "code": "1 2",
            "pbc": "no",
            "energy": -1.5,
            "path": {"a": '\\"'},
        },
    )


@pytest.mark.parametrize("extension", ["extxyz", "json"])
def test_any_data_stay_data(extension, tmp_path):
    write_magnetic(old := decorated(), tmp_path / f"x.{extension}")
    new = read_magnetic(tmp_path / f"x.{extension}")
    assert (new.species, new.labels) == (old.species, old.labels)
    assert (new.site_properties, new.properties) == (old.site_properties, old.properties)


def test_labels_charges_and_shared_sites_in_mcif(tmp_path):
    old = decorated().replace(3, {"Co": 0.25, "Ni": 0.5}, properties={"magmom": 2})
    write_magnetic(old, tmp_path / "x.mcif")
    assert_same_in_space(new := read_magnetic(tmp_path / "x.mcif"), old)
    assert new.labels == ["Fe1", "Fe1_2", "O_data_x_loop___O", "Co1"]


@pytest.mark.parametrize("extension", ["mcif", "scif"])
def test_zero_moments(extension, tmp_path):
    write_magnetic(old := with_moments("MnTe", [0, 0]), tmp_path / f"x.{extension}")
    assert_same_in_space(read_magnetic(tmp_path / f"x.{extension}"), old)


@pytest.mark.parametrize("name", ["structure_v1.mcif", "structure_v1.scif", "structure_v1.extxyz"])
def test_stored_samples_open(name):
    assert_same_in_space(read_magnetic(support.DATA / name), CELLS["rotated"]())


@pytest.mark.parametrize("extension", ["mcif", "scif"])
def test_entry_points(extension, tmp_path):
    old, path = hexagonal(), tmp_path / f"x.{extension}"
    ase.io.write(path, AseAdapter.from_magnetic(old))
    assert_same_in_space(as_magnetic(ase.io.read(path)), old)
    pytest.importorskip("pymatgen.io.registry", reason="this pymatgen takes no formats from other packages")
    name = {"mcif": "magcif", "scif": "scif"}[extension]
    Structure.from_sites(old.sites).to(tmp_path / f"y.{name}", fmt=name)
    assert_same_in_space(as_magnetic(Structure.from_file(tmp_path / f"y.{name}")), old)


def test_a_fresh_process_finds_the_entry_points_and_ase_stays_light():
    pytest.importorskip("pymatgen.io.registry", reason="this pymatgen takes no formats from other packages")
    path = support.DATA / "structure_v1.scif"
    script = (
        "import sys, ase.io\n"
        "assert 'spingraph_ext.plugins.ase_formats' in sys.modules and not {'pymatgen', 'gemmi'} & set(sys.modules)\n"
        "from pymatgen.core import Structure\n"
        "print(Structure.from_file(sys.argv[1]).to(fmt='json'))"
    )
    output = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True, check=True).stdout
    assert_same_in_space(MagneticStructure.from_dict(json.loads(output)), CELLS["rotated"]())


def test_nothing_is_overwritten_or_half_written(tmp_path, monkeypatch):
    write_text(path := tmp_path / "x.json", "old")
    with pytest.raises(SpinGraphError, match="overwrite=True"):
        write_magnetic(hexagonal(), path)
    for name, message in (("x.cif", "no format that holds moments"), ("missing/x.json", "cannot be written")):
        with pytest.raises(SpinGraphError, match=message):
            write_magnetic(hexagonal(), tmp_path / name)

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(SpinGraphError, match="No space"):
        patch.setattr("os.fsync", full_disk)
        write_text(path, "new", overwrite=True)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"
    assert gzip.decompress(write_text(tmp_path / "x.gz", "é").read_bytes()).decode() == "é"


def test_the_conventional_cell_is_for_mcif_only(tmp_path):
    primitive = Structure(1.43 * (1 - 2 * np.eye(3)), ["Fe"], [[0, 0, 0]], site_properties={"magmom": [[0, 0, 2]]})
    write_magnetic(primitive, tmp_path / "a.mcif", cell="conventional")
    back = read_magnetic(tmp_path / "a.mcif")
    assert np.allclose(back.lattice.parameters, [2.86] * 3 + [90] * 3) and np.allclose(back.moments, [[0, 0, 2]] * 2)
    for name, cell in (("b.scif", "conventional"), ("b.mcif", "primitive")):
        with pytest.raises(SpinGraphError, match=f"cell='{cell}' cannot be used"):
            write_magnetic(primitive, tmp_path / name, cell=cell)
