"""The edges of the list: several q, chiral pairs, filters, and what must not depend on the input's setting."""

import warnings
from itertools import combinations

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.spacegroup import crystal as from_space_group
from hypothesis import given
from hypothesis import strategies as st

import support
from invariants import equivalent_pairs, quick, record, scrambled, span, vectors
from spingraph_ext import SpinGraphWarning, enumerate_families, generate, iter_structures

UPPER_HANDS = {78, 95, 96, 145, 153, 154, 170, 172, 179, 181, 213}
GAMMA = [0, 0, 0]


def family_labels(crystal, **options):
    families = enumerate_families(crystal, **options)
    return sorted(
        (len(f.q), f.dimension, f.order, f.g0, f.l0, f.k_index, f.bns if options["symmetry"] == "msg" else "")
        for f in families
    )


@pytest.mark.parametrize("symmetry", ["ssg", "msg"])
@pytest.mark.parametrize(
    ("name", "waves"),
    [
        ("VCl2", [GAMMA, ["1/3", "1/3", 0]]),
        ("MnF2", [GAMMA, ["1/2", 0, 0], [0, 0, "1/2"]]),
        ("VCl2", [[0, 0, "1/6"], [0, 0, "1/2"]]),
    ],
)
def test_several_q_give_the_families_of_every_subset_once(name, waves, symmetry):
    crystal, expected = support.atoms(name), []
    for size in range(1, len(waves) + 1):
        for subset in combinations(waves, size):
            expected += family_labels(crystal, q=subset, require_all_q=True, symmetry=symmetry)
    assert family_labels(crystal, q=waves, symmetry=symmetry) == sorted(expected)


def test_a_pure_wave_is_listed_where_symmetry_would_let_a_uniform_part_in():
    families = enumerate_families(support.atoms("VCl2"), q=[GAMMA, ["1/3", "1/3", 0]], order="collinear")
    on_vanadium = [span(f.basis[:, f.basis.any((0, 2)) | (np.array(f.cell.atomic_numbers) == 23), 2]) for f in families]
    cosine = np.sort(np.diag(span([[2, -1, -1]])))
    assert any(np.allclose(np.sort(np.diag(projector)), cosine) for projector in on_vanadium)


@pytest.mark.parametrize("symmetry", ["ssg", "msg"])
@pytest.mark.parametrize("arms", [2, 3])
def test_equivalent_arms_give_one_set_of_single_q_families(arms, symmetry):
    crystal, star = support.atoms("VCl2"), [["1/3", 0, 0], [0, "1/3", 0], ["1/3", "-1/3", 0]]
    single = [labels for labels in family_labels(crystal, q=star[:arms], symmetry=symmetry) if labels[0] == 1]
    assert single == family_labels(crystal, q=star[0], symmetry=symmetry)


def test_more_vectors_than_subsets_are_taken_of_still_give_each_single_q():
    crystal, waves = support.atoms("VCl2"), [[0, 0, f"{n}/12"] for n in range(7)]
    single = [labels for labels in family_labels(crystal, q=waves, symmetry="msg") if labels[0] == 1]
    assert single == sorted(labels for q in waves for labels in family_labels(crystal, q=q, symmetry="msg"))


def test_two_q_do_not_hide_an_altermagnet():
    places = [[0, 0, 0.5], [0.5, 0, 0], [0, 0.5, 0], [0.5, 0.5, 0.22], [0.5, 0.5, 0.78], [0, 0, 0]]
    crystal = Atoms("KV2Se2O", scaled_positions=places, cell=[3.95, 3.95, 7.31], pbc=True)
    options = {"magnetic": "V", "q": [GAMMA, ["1/2", 0, 0]], "order": "collinear", "equal_moments": True, "limit": None}
    unfiltered = [r for r in generate(crystal, **options) if record(r)["kind"] == "altermagnet"]
    assert len(generate(crystal, kind="altermagnet", **options)) == len(unfiltered) > 0


@pytest.mark.parametrize(
    "options",
    [
        {"symmetry": "msg", "q": [0, 0, 1], "limit": 32},
        {"supercell": 1, "max_cell_size": 2, "order": "collinear", "equal_moments": True, "limit": None},
    ],
)
def test_only_the_lower_hand_is_listed(options):
    basis = [(0.125, 0.125, 0.125), (0.5, 0.5, 0.5), (0.26, 0.26, 0.26)]
    spinel = from_space_group(["Zn", "V", "O"], basis, spacegroup=227, setting=2, cellpar=[8.41] * 3 + [90] * 3)
    for crystal in (spinel, Atoms(spinel.numbers, -spinel.positions, cell=spinel.cell, pbc=True)):
        labels = [record(r)["symmetry"] for r in generate(crystal, "V", **options)]
        numbers = {int(one["bns"].split(".")[0]) if one["bns"] else one["l0"] for one in labels}
        assert numbers & {76, 91, 92} and not numbers & UPPER_HANDS


@pytest.mark.parametrize(("q", "meaning"), [([1, 1, 1], "Γ"), ([1, 1, "3/2"], r"\(0, 0, 1/2\)")])
def test_a_q_that_a_defect_has_folded_back_is_reported(q, meaning):
    ideal = bulk("NiO", "rocksalt", a=4.17, cubic=True) * 2
    doped = ideal.copy()
    doped.symbols[0] = "Li"
    with pytest.warns(SpinGraphWarning, match=f"is the same as {meaning}"):
        generate(doped, "Ni", q=q, order="collinear", limit=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", SpinGraphWarning)
        generate(ideal, "Ni", q=[1, 1, 1], order="collinear", limit=1)


def geometry(result):
    """Labels, and the sorted scalar products of the moments, which no change of setting alters."""
    moments, labels = vectors(result), record(result)
    return [labels["kind"], *labels["symmetry"].values()], np.sort((moments @ moments.T).ravel())


@quick
@given(
    st.sampled_from(["MnTe", "Mn3Sn", "Cr2O3", "CrI3", "MnF2"]),
    st.sampled_from(["ssg", "msg"]),
    st.sampled_from([None, (0, 0, 0), (0.5, 0, 0)]),
    st.integers(0, 10**6),
)
def test_the_candidates_do_not_depend_on_the_setting(name, symmetry, q, seed):
    crystal = support.atoms(name)
    other, change = scrambled(crystal, seed)
    first = generate(crystal, symmetry=symmetry, q=q, limit=20)
    second = generate(other, symmetry=symmetry, q=q and change @ q, limit=20)
    for (labels, products), (other_labels, other_products) in zip(
        map(geometry, first), map(geometry, second), strict=True
    ):
        assert labels == other_labels and np.allclose(products, other_products, atol=1e-6)


def test_the_first_structure_ignores_origin_and_atom_order():
    basis = [(0, 0, 0), (0, 0.5, 0.25), (0, 0, 0.338)]
    crystal = from_space_group(["Cs", "Co", "Se"], basis, spacegroup=139, cellpar=[3.84, 3.84, 15.04, 90, 90, 90])
    settings = (scrambled(crystal, seed) for seed in range(6))
    firsts = [record(generate(other, "Co", q=change @ [0, 0, 1], limit=1)[0])["symmetry"] for other, change in settings]
    assert all(first == firsts[0] for first in firsts)


@pytest.mark.parametrize("symmetry", ["ssg", "msg"])
def test_a_polygon_of_moments_that_closes_flat_is_listed_once(symmetry):
    basis = [(0, 0, 0), (0.5, 0, 0.5), (0.27, 0.08, 0.11), (0.06, 0.21, 0.31)]
    crystal = from_space_group(["Mn", "Mn", "F", "O"], basis, spacegroup=14, cellpar=[6.05, 7.76, 7.81, 90, 90.8, 90])
    results = generate(crystal, "Mn", symmetry=symmetry, q=GAMMA, zero_total=True, moments=1)
    assert equivalent_pairs(crystal, results, symmetry, (1, 1, 1)) == []
    for moments in map(vectors, results):
        sines = np.linalg.norm(np.cross(moments[:, None], moments), axis=2)
        assert not ((sines > 1e-9) & (sines < 1e-4)).any()


def altermagnet_warnings(call, crystal, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(support.atoms(crystal), **options)
    return sum("altermagnet" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("call", [generate, iter_structures, enumerate_families])
@pytest.mark.parametrize("symmetry", ["ssg", "msg", "136.499"])
def test_hidden_altermagnets_are_reported(call, symmetry):
    options = {"symmetry": symmetry, "supercell": 1}
    assert altermagnet_warnings(call, "MnF2", kind="antiferromagnet", **options) == 1
    assert not altermagnet_warnings(call, "MnF2", kind=["antiferromagnet", "altermagnet"], **options)
    assert not altermagnet_warnings(call, "MnF2", kind="antiferromagnet", order="coplanar", **options)


@pytest.mark.parametrize("call", [generate, enumerate_families])
@pytest.mark.parametrize(("crystal", "options"), [("MnO", {}), ("MnF2", {"q": [0, 0, "1/2"]})])
def test_no_altermagnet_is_reported_where_none_is_hidden(call, crystal, options):
    assert not altermagnet_warnings(call, crystal, kind="antiferromagnet", **options)
