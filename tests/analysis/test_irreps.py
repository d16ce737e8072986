"""Irreps of crystals and of structures, against published analyses and against each other."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
from ase.build import make_supercell
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import orders
import support
from invariants import quick
from spingraph_ext import LimitError, SpinGraphError, SpinGraphWarning, generate, identify
from spingraph_ext.analysis import decompose, irreps

HALF = Fraction(1, 2)


def contents(representation):
    return {irrep.label: (irrep.dimension, irrep.multiplicity) for irrep in representation}


def shares(structure, **options):
    return {part.label: round(part.share, 3) for part in decompose(structure, **options)}


def test_lamno3_has_four_irreps_of_three_modes_with_their_published_groups():
    crystal = orders.lamno3()
    found = irreps(crystal, [0, 0, 0], "Mn")
    assert contents(found) == {f"mGM{n}+": (1, 3) for n in (1, 2, 3, 4)}
    assert found[0].sites == {"Mn:4b": 3} and found[0].setting == "Pnma (a,b,c;0,0,0)"
    assert found[0].setting in repr(found) and "(0, 1, 0)" in found[0].table()
    groups = [identify(orders.with_moments(crystal, irrep.basis.real.sum(0))).bns_symbol for irrep in found]
    assert groups == ["Pnma", "Pn'm'a", "Pnm'a'", "Pn'ma'"]


def test_the_canting_of_lamno3_is_in_the_same_irrep_but_not_without_spin_orbit_coupling():
    (part,) = decompose(orders.a_type_lamno3(canting=0.3))
    assert (part.label, part.q) == ("mGM4+", [(0, 0, 0)])
    assert part.amplitude == pytest.approx(2 * np.hypot(3.87, 0.3))
    assert shares(orders.a_type_lamno3(canting=0.3), symmetry="ssg") == {"GM2+": 0.994, "GM1+": 0.006}


def test_mno_at_l():
    found = irreps(orders.rock_salt(), ["1/2", "1/2", "1/2"])
    assert contents(found) == {"mL2+": (1, 1), "mL3+": (2, 1)}
    assert np.allclose(np.abs(found[0].basis[0, :4]), 3**-0.5) and np.allclose(found[1].basis @ [1, 1, 1], 0)
    (part,) = decompose(orders.mno())
    assert (part.label, part.q, part.setting) == ("mL3+", [(HALF, HALF, HALF)], "Fm-3m (1/2a,1/2b,1/2c;0,0,0)")
    assert shares(orders.fcc_waves([([0.5, 0.5, 0.5], [0, 0, 3.0])], 2)) == {"mL3+": 0.667, "mL2+": 0.333}


def test_labels_follow_the_origin_and_the_setting_says_which():
    on_oxygen, anywhere = orders.rock_salt(), orders.rock_salt()
    on_oxygen.translate([2.223] * 3)
    anywhere.translate([0.4446, 0, 0])
    assert list(contents(irreps(on_oxygen, [0.5] * 3))) == ["mL1-", "mL3-"]
    assert [(one.label, one.setting) for one in irreps(anywhere, [0.5] * 3)][0] == ("mL2+", "Fm-3m (a,b,c;1/10,0,0)")


def test_mn3sn():
    even = {
        label: sizes for label, sizes in contents(irreps(support.atoms("Mn3Sn"), [0, 0, 0])).items() if "+" in label
    }
    assert even == {"mGM2+": (1, 1), "mGM3+": (1, 1), "mGM4+": (1, 1), "mGM5+": (2, 1), "mGM6+": (2, 2)}
    assert identify(orders.mn3sn()).bns in ("63.463", "63.464")
    assert shares(orders.mn3sn()) == {"mGM6+": 1}


def test_a_triple_q_state_is_one_irrep_on_three_arms():
    (part,) = decompose(orders.triple_q())
    assert part.label == "mX3+" and sorted(part.q) == [(0, 0, 1), (0, 1, 0), (1, 0, 0)]
    assert part.amplitude == pytest.approx(3**0.5)


def test_two_places_on_one_line_are_two_components():
    found = decompose(orders.fcc_waves([([0, 0, 0.25], [0, 0, 2.0]), ([0, 0, 0.75], [0, 0, 1.0])], (1, 1, 4)))
    assert [(part.label, part.q[0][2], round(part.share, 6)) for part in found] == [
        ("mDT4", 0.25, 0.8),
        ("mDT4", 0.75, 0.2),
    ]


def test_incommensurate_vectors_and_joined_pairs():
    assert set(contents(irreps(support.atoms("MnTe"), [0, 0, 0.1651]))) <= {f"mDT{n}" for n in range(1, 7)}
    assert all(one.label.startswith("mP") for one in irreps(support.atoms("MnTe"), ["1/3", 0.333, 0.1651]))
    assert contents(irreps(orders.crystal_of(147), [0, 0, 0], "Fe"))["mGM2+GM3+"] == (2, 3)
    for q in (0.2, -0.2):
        assert list(contents(irreps(orders.crystal_of(75), [0, 0, q], "Fe"))) == [f"mLD{n}LE{n}" for n in range(1, 5)]
    assert contents(irreps(orders.crystal_of(19), [0.5] * 3, "Fe")) == {"mR1R1": (4, 3)}


@quick
@given(
    st.sampled_from([1, 4, 12, 19, 36, 61, 76, 82, 92, 136, 143, 148, 152, 174, 176, 198, 205]),
    st.tuples(*[st.sampled_from([0, 0, 1 / 2, 1 / 3, 1])] * 3),
    st.sampled_from(["msg", "ssg"]),
)
def test_basis_vectors_are_complete_and_each_makes_a_structure_of_its_own_irrep(number, q, symmetry):
    crystal, rng = orders.crystal_of(number), np.random.default_rng(0)
    found = irreps(crystal, q, "Fe", symmetry=symmetry, symprec=1e-3)
    vectors = np.concatenate([irrep.basis.reshape(len(irrep.basis), -1) for irrep in found])
    sites = len(crystal) // 2 // {"P": 1, "R": 3}.get(found[0].setting[0], 2)
    assert (
        len(vectors)
        == sum(one.dimension * one.multiplicity for one in found)
        == sites * (3 if symmetry == "msg" else 1)
    )
    overlaps = vectors @ vectors.conj().T
    assert np.allclose(overlaps, np.diag(overlaps.diagonal()), atol=1e-6)

    irrep = found[rng.integers(len(found))]
    repeat = [Fraction(x).limit_denominator(3).denominator for x in q]
    amplitudes = np.tensordot(rng.normal(size=(len(irrep.basis), 2)) @ [1, 1j], irrep.basis, 1)
    amplitudes = amplitudes if symmetry == "msg" else np.outer(amplitudes, [1, 1j, 0.5])
    phases = np.exp(-2j * np.pi * np.indices(repeat).reshape(3, -1).T @ q)
    moments = (phases[:, None, None] * amplitudes).real.reshape(-1, 3)
    (part,) = decompose(orders.with_moments(crystal * repeat, moments), symmetry=symmetry, symprec=1e-3)
    assert part.label == irrep.label and np.allclose(part.moments, moments, atol=1e-6)


def test_copies_of_an_irrep_transform_with_the_same_matrices():
    crystal = support.atoms("Mn3Sn")
    (irrep,) = (one for one in irreps(crystal, [0, 0, 0]) if one.label == "mGM6+")
    turn = Rotation.from_euler("z", 120, degrees=True).as_matrix()
    gaps = (crystal.positions @ turn.T)[:, None] - crystal.positions
    images = np.abs(np.sin(np.pi * gaps @ np.linalg.inv(crystal.cell))).sum(2).argmin(1)
    copies = irrep.basis.reshape(2, 2, -1, 3)
    first, second = (np.einsum("ani,bni->ab", one[:, images], one @ turn.T) / (one[0] ** 2).sum() for one in copies)
    assert np.allclose(first, second) and np.trace(first) == pytest.approx(-1)


@pytest.mark.parametrize("number", [2, 12, 14, 61, 63, 88, 148, 164, 205])
def test_labels_depend_on_neither_the_cell_nor_on_turning_a_standard_one(number):
    crystal = orders.crystal_of(number) * (2, 1, 1)
    moments = np.random.default_rng(0).normal(size=(len(crystal), 3)) * (crystal.numbers == 26)[:, None]
    structure = orders.with_moments(crystal, moments)
    found = decompose(structure, symprec=1e-3)
    assert np.allclose(sum(part.moments for part in found), moments) and sum(p.share for p in found) == pytest.approx(1)
    for matrix in ([[1, 1, 0], [0, 1, 1], [1, 1, 1]], [[0, 1, 0], [1, 0, 0], [0, 1, 2]]):  # the second is left-handed
        assert shares(make_supercell(structure, matrix), symprec=1e-3) == shares(structure, symprec=1e-3)
    turned = orders.crystal_of(number)
    turned.rotate(77, (1, 2, 3), rotate_cell=True)
    assert irreps(turned, [0.5, 0, 0], "Fe", symprec=1e-3)[0].setting.endswith("(a,b,c;0,0,0)")


def test_generated_structures_are_named_as_their_crystal_is():
    crystal = orders.lamno3()
    crystal.rotate(100, (1, 2, 3), rotate_cell=True)
    for structure in generate(crystal, "Mn", symmetry="msg", q=[0.5, 0.5, 0], limit=3):
        assert set(shares(structure)) <= set(contents(irreps(crystal, [0.5, 0.5, 0], "Mn")))


def test_noise_below_the_tolerance_is_no_component():
    structure = orders.a_type_lamno3()
    structure.arrays["initial_magmoms"][:4] += np.random.default_rng(0).normal(0, 0.002, (4, 3))
    assert shares(structure) == {"mGM4+": 1}
    assert decompose(orders.with_moments(structure, np.zeros((1, 3)))) == []


def test_moments_without_a_direction_warn_unless_it_does_not_matter():
    for options in ({"order": "collinear"}, {"order": "coplanar"}):
        (structure,) = generate(support.structure("Mn3Sn"), q=[0, 0, 0], limit=1, **options)
        with pytest.warns(SpinGraphWarning, match="no direction"):
            decompose(structure)
        with warnings.catch_warnings():
            warnings.simplefilter("error", SpinGraphWarning)
            assert decompose(structure, symmetry="ssg")[0].label.startswith("GM")


@pytest.mark.filterwarnings("error::spingraph_ext.SpinGraphWarning")
def test_vectors_that_the_user_puts_along_z_have_a_direction():
    (structure,) = generate(support.structure("MnF2"), kind="altermagnet", limit=1)
    structure.add_site_property("magmom", [[0, 0, moment] for moment in structure.site_properties["magmom"]])
    assert shares(structure) == {"mGM2+": 1}


@pytest.mark.parametrize(
    "q",
    [
        [0, 0],
        [[0, 0, 0], [0.5, 0, 0]],
        [0, 0, float("nan")],
        [0, 0, float("inf")],
        [0, "1/0", 0],
        None,
        "L",
        [1e300, 0, 0],
    ],
)
def test_a_bad_q_is_refused(q):
    with pytest.raises(SpinGraphError, match="q="):
        irreps(support.atoms("MnO"), q)


def test_other_refusals(monkeypatch):
    layer = support.atoms("CrI3")
    layer.pbc = (True, True, False)
    with pytest.raises(SpinGraphError, match="not periodic"):
        irreps(layer, [0, 0, 0.21])
    with pytest.raises(SpinGraphError, match="symmetry='62.448'"):
        decompose(orders.mno(), symmetry="62.448")
    with pytest.raises(SpinGraphError, match="no moments"):
        decompose(layer)
    monkeypatch.setattr("spingraph_ext.representations.decomposition.MAX_CELLS", 3)
    with pytest.raises(LimitError, match="4 primitive cells"):
        decompose(orders.triple_q())
