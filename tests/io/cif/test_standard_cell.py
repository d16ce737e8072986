"""The BNS setting of groups and of written structures, against spglib's tables, pymatgen and MAGNDATA's files."""

import re
import tarfile

import moyopy
import numpy as np
import pytest
import spglib
from pymatgen.core import Structure
from scipy.spatial.transform import Rotation

import support
from spingraph_ext import MagneticStructure, generate, identify
from spingraph_ext.groups.spin_group import SpinGroup
from spingraph_ext.io.cif.expressions import parse_linear
from spingraph_ext.io.cif.parent_items import spaced
from spingraph_ext.io.cif.standard_cell import standard_cell
from spingraph_ext.io.cif.syntax import parse_blocks
from spingraph_ext.io.cif.writer import cif_text
from spingraph_ext.io.files import parse_structure
from spingraph_ext.parents.bns_database import bns_operations
from spingraph_ext.parents.polish import in_cell

PLAIN_OPERATION = re.compile(r"((-?[xyz]|x-y|-x\+y)(\+\d+/\d+)?,){3}[+-]1")  # all that GSAS-II's importer parses


def keys(rotations, translations, reversals):
    rows = np.column_stack([np.reshape(rotations, (-1, 9)), np.rint(24 * translations) % 24, reversals])
    assert np.allclose(24 * translations, np.rint(24 * translations), atol=1e-6)
    return set(map(tuple, np.rint(rows).astype(int).tolist()))


def check_group(serial):
    """The group, in a random cell, frame and origin, is led back to the operations of the tables."""
    random = np.random.default_rng(serial)
    group = bns_operations(moyopy.MagneticSpaceGroupType(serial).bns_number)[0]
    shear = (np.eye(3) + np.triu(random.integers(-1, 2, (3, 3)), 1))[random.permutation(3)]
    group, turn, shift = in_cell(group, shear), Rotation.random(rng=random).as_matrix(), random.random(3)
    translations = group.translations + (group.rotations - np.eye(3)) @ shift
    group = SpinGroup(group.lattice @ turn.T, group.rotations, translations, turn @ group.spins @ turn.T)

    standard = standard_cell(group, group.lattice)
    to_standard = group.lattice @ np.linalg.inv(standard.lattice)
    rotations = to_standard.T @ group.rotations @ np.linalg.inv(to_standard.T)
    origin = standard.origin @ np.linalg.inv(standard.lattice)
    moved = group.translations @ to_standard + (rotations - np.eye(3)) @ origin
    own = standard.operations
    table = keys(own.rotations, own.translations, own.time_reversals)
    assert standard.serial == serial and np.linalg.det(standard.lattice) > 0
    assert keys(rotations, moved, group.time_reversals) <= table
    assert len(table) == round(len(group) / abs(np.linalg.det(to_standard)))
    return table


@pytest.mark.parametrize("start", range(1, 1652, 240))
def test_groups_are_led_to_the_tables(start):
    for serial in range(start, min(start + 240, 1652), 3 if start == 1 else 13):
        table, number = check_group(serial), moyopy.MagneticSpaceGroupType(serial).number
        halls = [hall for hall in range(1, 531) if moyopy.HallSymbolEntry(hall).number == number]
        hall = halls[moyopy.HallSymbolEntry(halls[0]).setting == "1"]  # origin choice 2
        theirs = spglib.get_magnetic_symmetry_from_database(serial, hall)
        assert table == keys(theirs["rotations"], theirs["translations"], theirs["time_reversals"])


@pytest.mark.parametrize(
    ("symbol", "fields"),
    [("P_c4_322", "P_c 4_3 2 2"), ("P6_3'/m'mc'", "P 6_3'/m' m c'"), ("P_S-1", "P_S -1"), ("Fd-3m", "F d -3 m")],
)
def test_symbols_are_spaced(symbol, fields):
    assert spaced(symbol) == fields


@pytest.mark.parametrize(("name", "symmetry"), [("MnO", "msg"), ("Fe", "ssg"), ("Mn3Sn", "msg"), ("MnTe", "ssg")])
def test_structures_in_their_conventional_cell(name, symmetry):
    for structure in generate(support.structure(name), symmetry=symmetry, limit=6):
        text = cif_text(structure, spin_group=False, conventional=True)
        block, ours, theirs = parse_blocks(text)[0], parse_structure(text, "mcif"), Structure.from_str(text, "cif")
        operations = [block.column(f"_space_group_symop_magn_{loop}.xyz") for loop in ("operation", "centering")]
        assert all(map(PLAIN_OPERATION.fullmatch, operations[0] + operations[1]))
        assert identify(ours, loose=False).bns == block.value("_space_group_magn.number_BNS") == identify(structure).bns
        assert np.ndim(ours[0].magmom) == np.ndim(structure[0].magmom)
        # Our reader restores the frame. One shift of the origin then takes every atom and moment to the structure's.
        points = ours.cart_coords - ours.cart_coords[0] + structure.cart_coords[0]
        sites = structure.lattice.get_all_distances(points @ structure.lattice.inv_matrix, structure.frac_coords)
        assert sites.min(1).max() < 2e-3 and np.allclose(structure.moments[sites.argmin(1)], ours.moments, atol=1e-6)
        order = ours.lattice.get_all_distances(ours.frac_coords, theirs.frac_coords).argmin(1)
        along_axes = MagneticStructure.from_sites(theirs.sites).moments[order] @ theirs.lattice.matrix.T
        assert len(theirs) == len(ours) and np.allclose(along_axes, ours.moments @ ours.lattice.matrix.T, atol=1e-3)


@pytest.mark.parametrize("conventional", [False, True])
def test_q_refers_to_the_cell_that_was_passed(conventional):
    """In primitive bcc axes, the point H is (1/2, 1/2, -1/2). Without the provenance it is in the cubic cell."""
    iron = Structure(1.43 * (np.ones((3, 3)) - 2 * np.eye(3)), ["Fe"], [[0, 0, 0]])
    structure = generate(iron, q=["1/2", "1/2", "-1/2"], symmetry="msg", limit=1)[0]
    for one, parent in (
        (structure, iron.lattice.matrix),
        (MagneticStructure.from_sites(structure.sites), 2.86 * np.eye(3)),
    ):
        text = cif_text(one, spin_group=False, conventional=conventional)
        q = parse_linear(re.search(r"k1 \[(.*)\]", text)[1].replace(" ", ","), "abc")[:, 3]
        axes = parse_linear(re.search(r'child_transform_Pp_abc "(.*);', text)[1], "abc")[:, :3]
        back = parse_structure(text, "mcif")
        assert np.allclose(axes @ parent @ parent.T @ axes.T, back.lattice.metric_tensor, atol=1e-6)
        phases = np.cos(2 * np.pi * (back.frac_coords - back.frac_coords[0]) @ axes @ q)
        assert np.allclose(back.moments, np.outer(phases, back.moments[0]), atol=1e-6) and phases.min() < 0
        assert (one is structure) == (q.tolist() == [0.5, 0.5, -0.5])


def test_noise_does_not_lower_the_conventional_group():
    structure = generate(support.structure("MnTe"), symmetry="msg", kind="altermagnet", limit=1)[0]
    noisy = MagneticStructure.from_sites((structure * [1, 2, 1]).sites).perturb(0.003, min_distance=0.003, seed=1)
    back = parse_structure(cif_text(noisy, spin_group=False, conventional=True), "mcif")
    assert identify(back, symprec=1e-5, moment_tolerance=1e-5).bns == identify(structure).bns


@pytest.mark.filterwarnings("ignore::spingraph_ext.SpinGraphWarning")
def test_published_files_written_again_state_the_same():
    """Their constraints are ours, and our transformation alone gives back the listed operations' structure."""
    with tarfile.open(support.shared("magndata/files.tar.gz")) as archive:
        texts = [archive.extractfile(entry).read().decode(errors="replace") for entry in archive.getmembers()[5::70]]
    for published in texts:
        structure = parse_structure(published, "mcif")
        text = cif_text(structure, spin_group=False)
        theirs, ours = (
            dict(zip(*(block.column(f"_atom_site_moment.{name}") for name in ("label", "symmform")), strict=True))
            for block in (parse_blocks(published)[0], parse_blocks(text)[0])
        )
        assert ours.keys() & theirs.keys()
        for label in ours.keys() & theirs.keys():
            spans = [parse_linear(forms[label].replace("m", ""), "xyz")[:, :3] for forms in (ours, theirs)]
            assert len({*map(np.linalg.matrix_rank, (*spans, np.hstack(spans)))}) == 1, (label, ours, theirs)
        listed, named = (parse_structure(one, "mcif") for one in (text, text.replace("_space_group_symop_magn", "_x")))
        order = listed.lattice.get_all_distances(listed.frac_coords, named.frac_coords).argmin(1)
        assert len(named) == len(structure) and np.allclose(named.moments[order], listed.moments, atol=1e-6)
