"""Selections, moment lengths, site data and bad input."""

import json
import pickle
from fractions import Fraction

import numpy as np
import pytest
from ase import Atoms
from ase.constraints import FixAtoms
from pymatgen.core import Element, Lattice, Structure

import support
from invariants import record, vectors
from spingraph_ext import (
    LimitError,
    MagneticStructure,
    SpinGraphError,
    compatible_group,
    enumerate_families,
    generate,
    identify,
    iter_structures,
)


def first_lengths(crystal, *args, **options):
    return (
        np.linalg.norm(vectors(generate(crystal, *args, supercell=1, limit=1, **options)[0]), axis=1).round(6).tolist()
    )


def labelled_magnetite():
    crystal = support.structure("Fe3O4")
    return Structure(
        crystal.lattice, crystal.species, crystal.frac_coords, labels=["FeA"] * 2 + ["FeB"] * 4 + ["O1"] * 8
    )


@pytest.mark.parametrize("selector", ["FeB", "Fe:16d", "16d", [2, 3, 4, 5], range(2, 6), np.arange(2, 6), ["FeB", 2]])
def test_ways_to_select_one_orbit(selector):
    assert first_lengths(labelled_magnetite(), selector) == [0] * 2 + [5] * 4 + [0] * 8


def test_moment_lengths():
    crystal = labelled_magnetite()
    assert first_lengths(crystal, Element.Fe, moments={"FeA": 4, "Fe": 3.5, "Mn": 1})[:7] == [
        4,
        4,
        3.5,
        3.5,
        3.5,
        3.5,
        0,
    ]
    assert first_lengths(crystal, moments={"Fe": 1, "O": 0})[5:7] == [1, 0]
    crystal.add_site_property("magmom", [-4, -4, 3.6, 3.6, 3.8, 3.8] + [0.3] * 8)
    assert first_lengths(crystal)[:7] == [4, 4, 3.7, 3.7, 3.7, 3.7, 0]
    assert len(enumerate_families(crystal, supercell=1)) == len(enumerate_families(labelled_magnetite(), supercell=1))
    crystal.add_site_property("magmom", [2, 2] + [None] * 12)
    assert first_lengths(crystal)[:3] == [2, 2, 0]


def test_default_elements_and_lengths():
    assert first_lengths(support.structure("LaMnO3"))[:3] == [0, 5, 0]
    assert first_lengths(support.structure("LaMnO3").add_oxidation_state_by_guess())[:3] == [0, 4, 0]
    assert first_lengths(support.structure("Cd2Os2O7"))[3:5] == [2.2, 0]


def test_a_shared_site_is_one_species():
    crystal = Structure(Lattice.cubic(2.87), [{"Fe": 0.7, "Co": 0.3}] * 2, [[0, 0, 0], [0.5, 0.5, 0.5]])
    results = generate(crystal, "Co", supercell=1, order="collinear", equal_moments=True)
    assert [r.site_properties["magmom"] for r in results] == [[5, 5], [5, -5]]
    assert results[0][0].species == crystal[0].species


def test_a_split_orbit_is_refused_or_lowers_the_symmetry():
    with pytest.raises(SpinGraphError, match=r"splits an orbit.*lower_symmetry=True"):
        generate(support.atoms("MnTe"), [0])
    first = generate(support.atoms("MnTe"), [0], lower_symmetry=True)[0]
    assert (first.get_initial_magnetic_moments().tolist(), record(first)["symmetry"]["g0"]) == ([5, 0, 0, 0], 164)


def test_a_structure_keeps_its_site_data_and_is_not_modified():
    crystal = labelled_magnetite().add_oxidation_state_by_element({"Fe": 3, "O": -2})
    crystal.add_site_property("selective_dynamics", [[True, i > 5, True] for i in range(14)])
    crystal.properties["source"] = {"id": 7}
    before = crystal.as_dict()
    first, second = generate(crystal, supercell=[1, 1, 2], limit=2)
    assert type(first) is MagneticStructure and first.properties["source"] == {"id": 7}
    for site, atom in zip(first, record(first)["site_map"], strict=True):
        assert (site.label, site.species) == (crystal[atom].label, crystal[atom].species)
        assert site.properties["selective_dynamics"] == crystal[atom].properties["selective_dynamics"]
    first[0].properties["selective_dynamics"][0] = first.properties["source"]["id"] = False
    assert second[0].properties["selective_dynamics"][0] and crystal.as_dict() == before


def test_atoms_keep_their_arrays_and_constraints():
    atoms = support.atoms("MnTe")
    atoms.set_tags([1, 2, 3, 4])
    atoms.set_constraint(FixAtoms([2]))
    atoms.info = {"name": "MnTe", "energy": -1.0}
    result = generate(atoms, supercell=[2, 1, 1], limit=1)[0]
    assert type(result) is Atoms and result.get_tags().tolist() == [1, 1, 2, 2, 3, 3, 4, 4]
    assert result.constraints[0].index.tolist() == [4, 5]
    assert set(result.info) == {"name", "spingraph"} and not atoms.has("initial_magmoms")


def test_moments_are_plain_python_and_the_provenance_is_plain_json():
    results = generate(support.structure("MnTe"), supercell=[1, 1, 3], limit=None)
    for result in results:
        moments, provenance = result.site_properties["magmom"], record(result)
        scalar = provenance["order"] == "collinear"
        assert all(type(x) is float for m in moments for x in ([m] if scalar else m))
        assert json.loads(json.dumps(provenance)) == provenance
        parent = provenance["parent"]
        assert np.allclose(np.array(provenance["supercell"]) @ parent["lattice"], result.lattice.matrix)
        gaps = (
            result.cart_coords @ np.linalg.inv(parent["lattice"])
            - np.array(parent["positions"])[provenance["site_map"]]
        )
        assert np.allclose(gaps, gaps.round())
    assert type(generate(support.structure("MnTe"), symmetry="msg", limit=1)[0].site_properties["magmom"][0]) is list
    assert pickle.loads(pickle.dumps(results)) == results


def test_lists_print_as_tables():
    results, families = (
        generate(support.atoms("MnTe"), limit=3),
        enumerate_families(support.atoms("MnTe"), symmetry="msg"),
    )
    assert str(results).splitlines()[1].split()[:5] == ["1", "SSG", "194.194.1", "collinear", "ferromagnet"]
    assert results[:2]._repr_html_().count("<tr>") == 3
    assert "BNS 194.268" in repr(families) and repr(families[0]).startswith("Family(")


@pytest.mark.parametrize(
    "q",
    [[0.333, 0, 0], [1 / 3, 0, 0], [Fraction(1, 3), 0, 0], "1/3 0 0", [["1/3", "0", "0"]], np.array([0.3333, 0, 0])],
)
def test_spellings_of_q(q):
    assert enumerate_families(support.atoms("CrI3"), q=q)[0].q == [(Fraction(1, 3), 0, 0)]


@pytest.mark.parametrize(
    ("options", "order"),
    [
        ({"supercell": 1}, 24),
        ({"supercell": [3, 3, 1]}, 216),
        ({"supercell": [3, 1, 1]}, 24),
        ({"q": ["1/3", "1/3", 0]}, 72),
        ({"q": ["1/3", 0, 0], "supercell": [3, 3, 1]}, 72),
    ],
)
def test_compatible_groups(options, order):
    group = compatible_group(support.atoms("CrI3"), symmetry="msg", **options)
    assert len(group) == order and group.is_magnetic_group
    assert len(compatible_group(support.atoms("CrI3"), **options)) == order // 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"magnetic": "Fe"}, r"'Fe', which matches no site.*Cr:2d"),
        ({"magnetic": []}, "No site is magnetic"),
        ({"magnetic": 8}, "site 8.*0 to 7"),
        ({"moments": {"Cr": 0}}, "No site is magnetic"),
        ({"moments": {"Cr": float("nan")}}, "nan"),
        ({"moments": {"Chromium": 3}}, "Chromium"),
        ({"supercell": [1, 0, 1]}, "singular"),
        ({"supercell": [1.5, 1, 1]}, "fractional"),
        ({"supercell": [2, 2]}, "three integers"),
        ({"supercell": [2, 1, 1], "q": ["1/3", 0, 0]}, r"does not fit.*supercell=\[3, 1, 1\]"),
        ({"q": [0.137, 0, 0]}, r"incommensurate.*\(3/22, 0, 0\)"),
        ({"q": [float("nan"), 0, 0]}, "NaN"),
        ({"q": [0.5, 0]}, "three components"),
        ({"symmetry": "mgs"}, "'mgs' is not a known name"),
        ({"symmetry": 166.101}, "as a string"),
        ({"symmetry": "225.117"}, "162"),
        ({"order": "colinear"}, "'collinear'"),
        ({"kind": "weak"}, "'altermagnet'"),
        ({"limit": -1}, "limit=-1"),
        ({"equal_moments": "no"}, "True or False"),
        ({"symprec": 3}, "symprec=3"),
        ({"q": ["1/3", 0, 0], "max_cell_size": 2}, "more than max_cell_size=2"),
        ({"q": [0.01, 0, 0]}, "'1/100'"),
        ({"moments": 1e-7}, "from 0.001"),
        ({"symmetry": "2.7", "max_cell_size": 9}, "limit of 8"),
        ({"require_all_q": True}, "Give q"),
    ],
)
def test_bad_options_name_the_cause(options, message):
    with pytest.raises(SpinGraphError, match=message):
        iter_structures(support.atoms("CrI3"), **options)


def test_bad_crystals_name_the_cause():
    crystal = support.atoms("MnO")
    with pytest.raises(SpinGraphError, match="Atoms 0 and 2 overlap"):
        generate(crystal + crystal[:1])
    with pytest.raises(SpinGraphError, match="No site is magnetic"):
        generate(crystal[1:])
    with pytest.raises(SpinGraphError, match="is a dict"):
        generate({})
    with pytest.raises(SpinGraphError, match="no moments"):
        identify(crystal)
    crystal.positions[1, 0] = np.nan
    with pytest.raises(SpinGraphError, match="atom 1 holds NaN"):
        generate(crystal)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"supercell": 6}, "order 20736"),
        ({"supercell": 20}, "8000 magnetic sites"),
        ({"max_cell_size": 33}, "limit of 32"),
        ({"q": ["1/201", 0, 0]}, "denominator 201"),
        ({"supercell": 4, "symmetry": "ssg", "limit": None}, r"10\^15 up/down orderings"),
    ],
)
def test_limits(options, message):
    with pytest.raises(LimitError, match=message):
        generate(support.atoms("MnO"), **{"symmetry": "msg", **options})
