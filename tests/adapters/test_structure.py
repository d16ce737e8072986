"""MagneticStructure keeps its moments and its provenance right where Structure does not."""

import copy
import inspect
import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from monty.json import MontyDecoder, MontyEncoder
from pymatgen.core import Lattice, Species, Structure, SymmOp
from pymatgen.core.operations import MagSymmOp
from pymatgen.electronic_structure.core import Magmom
from pymatgen.transformations.standard_transformations import (
    PrimitiveCellTransformation,
    RotationTransformation,
    SupercellTransformation,
)
from scipy.spatial.transform import Rotation

import support
from spingraph_ext import MagneticStructure, SpinGraphError, generate, write_magnetic

CUBE = np.eye(3) * 2.87
BCC = [[0, 0, 0], [0.5, 0.5, 0.5]]


def iron(moments, species=("Fe", "Fe")):
    return MagneticStructure(CUBE, species, BCC, site_properties={"magmom": moments})


def recorded():
    """A CsCl-type cell doubled along a, with opposite canted moments and the provenance of that."""
    record = {
        "version": 1,
        "parent": {"lattice": CUBE.tolist(), "species": ["Mn", "Al"], "positions": BCC},
        "supercell": [[2, 0, 0], [0, 1, 0], [0, 0, 1]],
        "site_map": [0, 1, 0, 1],
        "q": [["1/2", "0", "0"]],
        "symmetry": {"parent": "msg", "bns": "2.7"},
        "order": "collinear",
        "kind": "antiferromagnet",
        "rank": 1,
    }
    return MagneticStructure(
        np.diag([2, 1, 1]) @ CUBE,
        ["Mn", "Al", "Mn", "Al"],
        [[0, 0, 0], [0.25, 0.5, 0.5], [0.5, 0, 0], [0.75, 0.5, 0.5]],
        site_properties={"magmom": [[1, 2, 3], None, [-1, -2, -3], None]},
        properties={"spingraph": record, "note": "kept"},
    )


def assert_record_fits(structure):
    record = structure.properties["spingraph"]
    parent = np.array(record["parent"]["lattice"])
    assert np.allclose(record["supercell"] @ parent, structure.lattice.matrix)
    offsets = (
        structure.cart_coords @ np.linalg.inv(parent) - np.array(record["parent"]["positions"])[record["site_map"]]
    )
    assert np.allclose(offsets, np.rint(offsets), atol=1e-6)
    assert [record["parent"]["species"][i] for i in record["site_map"]] == [s.symbol for s in structure.species]
    json.dumps(record)


def assert_same_magnet(new, old):
    """Every site of `new` lies on a site of `old` with the same species and moment, at the same density."""
    assert new.volume / len(new) == pytest.approx(old.volume / len(old))
    distances = old.lattice.get_all_distances(old.lattice.get_fractional_coords(new.cart_coords), old.frac_coords)
    assert distances.min(1).max() < 1e-6
    assert new.species == [old.species[i] for i in distances.argmin(1)]
    assert np.allclose(new.moments, old.moments[distances.argmin(1)])


def test_constructor_is_structures_own():
    ours, theirs = (inspect.signature(cls).parameters.values() for cls in (MagneticStructure, Structure))
    assert [(p.name, p.default) for p in ours] == [(p.name, p.default) for p in theirs]


@pytest.mark.parametrize("kind", [list, tuple, np.array, Magmom])
def test_vectors_become_lists_of_python_floats(kind):
    moments = iron([kind([1, 2, 3]), None]).site_properties["magmom"]
    assert moments == [[1, 2, 3], [0, 0, 0]]
    assert {type(m) for m in moments} == {list} and {type(x) for m in moments for x in m} == {float}


def test_numbers_become_python_floats_and_lie_along_z():
    structure = iron([np.float32(2), None])
    assert [(m, type(m)) for m in structure.site_properties["magmom"]] == [(2, float), (0, float)]
    assert structure.moments.tolist() == [[0, 0, 2], [0, 0, 0]]
    assert iron([2, [1, 0, 0]]).site_properties["magmom"] == [[0, 0, 2], [1, 0, 0]]


def test_magmom_with_its_own_axis_is_made_cartesian():
    assert np.allclose(iron([Magmom(2, saxis=(1, 0, 0)), 0]).moments[0], [2, 0, 0])


def test_spin_moves_from_the_species_to_magmom():
    structure = MagneticStructure(CUBE, [Species("Fe", 2, spin=4), Species("Fe", None, spin=-4)], BCC)
    assert structure.site_properties["magmom"] == [4, -4]
    assert [str(species) for species in structure.species] == ["Fe2+", "Fe"]
    assert structure.add_spin_by_site([1, -2]).site_properties["magmom"] == [1, -2]
    assert iron([1, 1], ["Fe", "Al"]).add_spin_by_element({"Fe": 3}).site_properties["magmom"] == [3, 0]


@pytest.mark.parametrize("bad", [[np.nan, 0], [[1, 2], 0], ["up", 0], [[0, np.inf, 0], 0], [1j, 0], [1], [1, 2, 3]])
def test_bad_moments_are_refused(bad):
    with pytest.raises(SpinGraphError, match="moment"):
        iron(bad)


def test_calculated_moments_turn_with_the_crystal():
    structure = iron([[2, 0, 0], [0, 2, 0]]).add_site_property("final_magmom", [[1, 0, 0], [0, 1, 0]])
    turned = RotationTransformation([0, 0, 1], 90).apply_transformation(structure)
    assert np.allclose(turned.site_properties["final_magmom"], [[0, 1, 0], [-1, 0, 0]])


def test_a_list_or_a_path_in_place_of_a_structure_is_explained(tmp_path):
    with pytest.raises(SpinGraphError, match=r"one structure.*structures\[0\]"):
        write_magnetic(generate(support.structure("MnTe"), limit=2), tmp_path / "x.mcif")
    with pytest.raises(SpinGraphError, match="read_magnetic"):
        write_magnetic("x.mcif", tmp_path / "y.mcif")


def test_a_refused_edit_changes_nothing():
    structure = iron([1, -1])
    with pytest.raises(SpinGraphError):
        structure.add_site_property("magmom", [2, np.nan])
    assert structure.site_properties["magmom"] == [1, -1]


def test_no_moment_is_shared():
    given = [1.0, 0.0, 0.0]
    structure = iron([given, given])
    others = [structure.copy(), structure * 2, structure.get_sorted_structure(), structure.to_primitive()]
    lists = [given] + [site.properties["magmom"] for each in [structure, *others] for site in each]
    assert len({id(moment) for moment in lists}) == len(lists)
    structure.moments[:] = 9
    structure.as_dict()["sites"][0]["properties"]["magmom"][0] = 9
    assert structure.moments.tolist() == [given, given]


def test_added_sites_get_a_zero_of_the_same_form():
    structure = iron([[1, 0, 0], [0, 1, 0]]).append("H", [0.5, 0, 0]).replace(0, "Al")
    assert structure.site_properties["magmom"] == [[0, 0, 0], [0, 1, 0], [0, 0, 0]]


SAME_CRYSTAL = {
    "copy": lambda s: s.copy(),
    "sanitize": lambda s: s.copy(sanitize=True),
    "deepcopy": copy.deepcopy,
    "pickle": lambda s: pickle.loads(pickle.dumps(s)),
    "monty": lambda s: json.loads(json.dumps(s, cls=MontyEncoder), cls=MontyDecoder),
    "from_str": lambda s: MagneticStructure.from_str(s.to(fmt="json"), fmt="json"),
    "sorted": lambda s: s.get_sorted_structure(reverse=True),
    "sort": lambda s: s.copy().sort(key=lambda site: -site.a),
    "times": lambda s: s * (2, 1, 3),
    "times from the left": lambda s: 2 * s,
    "make_supercell": lambda s: s.copy().make_supercell([[1, 1, 0], [-1, 1, 0], [0, 0, 1]]),
    "make_supercell copy": lambda s: s.make_supercell(2, in_place=False),
    "SupercellTransformation": SupercellTransformation.from_scaling_factors(1, 2, 1).apply_transformation,
    "niggli": lambda s: (s * [[1, 3, 0], [0, 1, 0], [0, 2, 1]]).get_reduced_structure(),
    "LLL": lambda s: (s * [[1, 3, 0], [0, 1, 0], [0, 2, 1]]).get_reduced_structure("LLL"),
    "primitive": lambda s: (s * 2).get_primitive_structure(),
    "PrimitiveCellTransformation": lambda s: PrimitiveCellTransformation().apply_transformation(s * 2),
    "to_primitive": lambda s: (s * (1, 3, 1)).to_primitive(),
    "to_conventional": lambda s: (s * (1, 3, 1)).to_conventional(),
}


@pytest.mark.parametrize("name", SAME_CRYSTAL)
def test_operations_keep_class_moments_and_provenance(name):
    old = recorded()
    new = SAME_CRYSTAL[name](old)
    assert type(new) is MagneticStructure and old == recorded()
    assert_same_magnet(new, old)
    assert_record_fits(new)
    assert new.properties["note"] == "kept" and new.properties["spingraph"]["symmetry"]["bns"] == "2.7"


def test_supercell_matches_pymatgens_site_for_site():
    matrix = [[1, 1, 0], [-1, 2, 0], [0, 1, 2]]
    ours, theirs = recorded() * matrix, Structure.from_sites(recorded().sites) * matrix
    assert np.allclose(np.sin(np.pi * (ours.frac_coords - theirs.frac_coords)), 0)
    assert ours.species == theirs.species and ours.site_properties == theirs.site_properties
    assert ours.labels in (theirs.labels, theirs.copy().relabel_sites(ignore_uniq=True).labels)  # by pymatgen's version


@pytest.mark.parametrize("bad", [0, 1.5, (1, 2), "big", [[1, 0, 0]] * 3])
def test_bad_supercells_are_refused(bad):
    with pytest.raises(SpinGraphError, match="supercell"):
        recorded() * bad


@pytest.mark.parametrize(("moments", "sites"), [([2, -2], 2), ([2, 2], 1), ([[0, 0, 2], [1e-12, 0, 2]], 1)])
def test_primitive_cell_is_the_magnetic_one(moments, sites):
    structure = iron(moments) * (2, 1, 1)
    assert len(structure.get_primitive_structure()) == len(structure.to_primitive()) == sites
    assert np.allclose(structure.to_conventional().lattice.parameters, [2.87] * 3 + [90] * 3)


def test_a_slab_keeps_its_open_axis():
    slab = MagneticStructure(
        Lattice([[3, 0, 0], [0, 4, 0], [3, 0, 20]], pbc=(True, True, False)), ["Fe"], [[0, 0, 0.5]]
    )
    big = slab.add_site_property("magmom", [2]) * [[2, 1, 0], [0, 2, 0], [0, 0, 1]]
    for new in (big.get_primitive_structure(), big.get_reduced_structure(), big.to_conventional()):
        assert new.pbc == (True, True, False) and np.allclose(new.lattice.matrix[2], [3, 0, 20])
        assert_same_magnet(new, slab)
    assert len(big.get_primitive_structure()) == 1


@settings(derandomize=True, deadline=None, database=None, max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([1, -1]))
def test_moments_turn_as_axial_vectors(seed, sign):
    matrix = sign * Rotation.random(random_state=seed).as_matrix()
    old = recorded()
    new = old.copy().apply_operation(SymmOp.from_rotation_and_translation(matrix, [0.3, 0.1, seed % 7]))
    assert np.allclose(new.moments, sign * old.moments @ matrix.T)
    assert_record_fits(new)
    assert ("symmetry" in new.properties["spingraph"]) == (sign == 1)


def test_other_ways_to_rotate():
    turned = [[-2, 1, 3], [0, 0, 0], [2, -1, -3], [0, 0, 0]]
    assert np.allclose(RotationTransformation([0, 0, 1], 90).apply_transformation(recorded()).moments, turned)
    assert np.allclose(recorded().rotate_sites([0], np.pi / 2).moments[::2], [turned[0], [-1, -2, -3]])
    fractional = iron([[1, 2, 3], 0]).apply_operation(SymmOp.from_xyz_str("-y,x,z"), fractional=True)
    assert np.allclose(fractional.moments[0], turned[0])
    assert iron([2, -1]).apply_operation(MagSymmOp.from_xyzt_str("x,y,z,-1")).site_properties["magmom"] == [-2, 1]


def test_collinear_numbers_stay_numbers_under_rotation():
    assert RotationTransformation([1, 0, 0], 90).apply_transformation(iron([2, -2])).site_properties["magmom"] == [
        2,
        -2,
    ]


GEOMETRY = {"parent", "supercell", "site_map"}
EDITS = {
    "one component": (lambda s: s[0].properties["magmom"].__setitem__(0, 9.0), GEOMETRY),
    "all moments": (lambda s: s.add_site_property("magmom", [1, 0, 1, 0]), GEOMETRY),
    "no moments": (lambda s: s.remove_site_property("magmom"), GEOMETRY),
    "strain": (lambda s: s.apply_strain([0.1, 0, 0]), GEOMETRY | {"q", "order"}),
    "move": (lambda s: s.translate_sites([1], [0.05, 0, 0]), {"order"}),
    "substitute": (lambda s: s.replace_species({"Al": "Ga"}), {"order"}),
    "remove": (lambda s: s.remove_sites([1]), set()),
    "reverse": (lambda s: s.reverse(), set()),
    "scale": (lambda s: s.scale_lattice(60), GEOMETRY | {"q", "order", "symmetry", "kind", "rank"}),
    "charges": (
        lambda s: s.add_oxidation_state_by_site([2, 3, 2, 3]),
        GEOMETRY | {"q", "order", "symmetry", "kind", "rank"},
    ),
}


@pytest.mark.parametrize("name", EDITS)
def test_edits_leave_only_what_still_holds(name):
    edit, kept = EDITS[name]
    old = recorded()
    new = old.copy()
    edit(new)
    for seen in (pickle.loads(pickle.dumps(new)), new.copy(), new):
        assert set(seen.properties["spingraph"]) == kept | {"version"}
    if "parent" in kept:
        assert_record_fits(new)
    assert old == recorded()


def test_generated_provenance_follows_a_chain_of_operations():
    for old in generate(support.structure("MnTe"), limit=4):
        new = RotationTransformation([1, 2, 3], 40).apply_transformation((old * (1, 2, 1)).get_sorted_structure())
        assert_record_fits(new.to_primitive())


def test_equal_moments_outlives_a_strain_but_not_new_moments():
    (structure,) = generate(support.structure("MnTe"), limit=1)
    assert structure.apply_strain([0.1, 0, 0]).properties["spingraph"]["equal_moments"] is True
    assert "equal_moments" not in structure.add_site_property("magmom", [1, 2, 0, 0]).properties["spingraph"]


def test_provenance_handed_to_other_sites_is_dropped():
    old = recorded()
    assert MagneticStructure.from_sites(old[::-1], properties=old.properties).properties["spingraph"] == {"version": 1}


def test_stored_json_opens_and_newer_is_refused():
    data = json.loads((support.DATA / "structure_v1.json").read_text())
    structure = MontyDecoder().process_decoded(data)
    assert type(structure) is MagneticStructure and structure == recorded()
    with pytest.raises(SpinGraphError, match="version 2.*Upgrade"):
        MagneticStructure.from_dict({**data, "format_version": 2})


@pytest.mark.parametrize("name", ["x.mcif", "x.scif", "x.extxyz", "x.json"])
def test_to_and_from_file_keep_moments(name, tmp_path):
    recorded().to(tmp_path / name)
    new = MagneticStructure.from_file(tmp_path / name)
    assert type(new) is MagneticStructure and len(new) == 4
    assert_same_magnet(new, recorded())


def test_other_formats_are_left_to_pymatgen(tmp_path):
    for name in ("POSCAR", "x.cif", "x.xsf"):
        recorded().to(tmp_path / name)
        assert MagneticStructure.from_file(tmp_path / name).composition == recorded().composition
