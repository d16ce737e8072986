"""Counts of allowed parameters against character theory and Sunny, and which cells can determine them."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.spacegroup import crystal
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import support
from spingraph_ext.errors import LimitError, SpinGraphError
from spingraph_ext.spinmodel import SpinModel, Terms, allowed_terms, fit_spin_model, smallest_supercell

HEXAGONAL = [6, 6, 30, 90, 90, 120]
LATTICES = {  # crystal, cutoff, parameters, of which DM, neighbours, single-ion
    "CrI3": (support.atoms("CrI3"), 13.5, [4, 6, 4, 6, 5, 6], [0, 2, 0, 0, 1, 2], [3, 6, 3, 6, 6, 6], 1),
    "pyrochlore": (
        Atoms("Fe4", scaled_positions=np.eye(4, 3) / 2, cell=bulk("Fe", "fcc", a=10).cell, pbc=True),
        8.0,
        [4, 6, 4, 4, 6],
        [1, 2, 0, 0, 2],
        [6, 12, 6, 6, 12],
        1,
    ),
    "diamond": (bulk("Fe", "diamond", a=6), 6.1, [2, 4, 4, 2], [0, 1, 0, 0], [4, 12, 12, 6], 0),
    "fcc": (bulk("Fe", "fcc", a=4), 5.7, [3, 2, 4, 3], [0, 0, 0, 0], [12, 6, 24, 12], 0),
    "kagome": (
        crystal("Fe", [(0.5, 0, 0)], spacegroup=191, cellpar=HEXAGONAL),
        6.1,
        [4, 4, 4, 3],
        [1, 1, 0, 0],
        [4, 4, 4, 2],
        2,
    ),
}


def counts(basis, kinds):
    orbits = [orbit for orbit in basis.orbits if orbit.distance]
    return [sum(len(t.names) for t in basis.terms if t.orbit is orbit and t.kind in kinds) for orbit in orbits]


def check_counts(atoms, cutoff, total, dm, neighbours, single_ion):
    basis = allowed_terms(atoms, cutoff=cutoff)
    assert counts(basis, "JDG") == total
    assert counts(basis, "D") == dm
    assert [pair.neighbours for pair in SpinModel(basis, {}).pairs] == neighbours
    assert sum(name.startswith("A") for name in basis.names) == single_ion


@pytest.mark.parametrize("name", LATTICES)
def test_parameter_counts(name):
    check_counts(*LATTICES[name])


@settings(derandomize=True, deadline=None, database=None, max_examples=10)
@given(st.sampled_from(list(LATTICES)), st.integers(0, 1000))
def test_counts_do_not_depend_on_cell_frame_origin_or_order(name, seed):
    atoms, *expected = LATTICES[name]
    rng = np.random.default_rng(seed)
    atoms = atoms.repeat((2, 1, 1))
    turn = Rotation.random(random_state=seed).as_matrix()
    moved = Atoms(atoms.numbers, (atoms.positions + rng.normal(size=3)) @ turn, cell=atoms.cell @ turn, pbc=True)
    check_counts(moved[rng.permutation(len(moved))], *expected)


def test_each_kind_has_its_own_cutoff():
    cri3 = support.atoms("CrI3")
    assert len(allowed_terms(cri3, cutoff=13)) == 26
    basis = allowed_terms(cri3, cutoff=13.5, terms=Terms(dm=7, symmetric=8, rank4=7, biquadratic=8))
    assert counts(basis, "BQ") == [9, 15, 1, 0, 0, 0]
    assert counts(basis, "JDG") == [4, 6, 4, 1, 1, 1]
    assert allowed_terms(cri3, cutoff=8, terms="isotropic").names == ("J1", "J2", "J3")
    assert allowed_terms(cri3, cutoff=4, terms={"symmetric": 0}).names == ("A(Cr)zz", "J1")


@pytest.mark.filterwarnings("ignore:Cr gets no rank-4")
@pytest.mark.parametrize(("moment", "spin", "expected"), [(3, None, 0), (3.9, None, 2), (3, 2, 2), (5, {"Cr": 1.5}, 0)])
def test_rank4_single_ion_terms_need_a_spin_of_two(moment, spin, expected):
    cri3 = support.atoms("CrI3")
    cri3.set_initial_magnetic_moments(moment * (cri3.symbols == "Cr"))
    basis = allowed_terms(cri3, cutoff=4, terms=Terms(single_ion_rank4=True, spin=spin))
    assert sum(name.startswith("K") for name in basis.names) == expected  # D3 has two invariants of degree 4


def test_table_shows_the_form_of_each_bond():
    lines = [line.split() for line in allowed_terms(bulk("Fe", "sc", a=2.5), cutoff=2.6).table().splitlines()]
    assert "by (2.500, 0.000, 0.000)" in " ".join(lines[-4])
    assert [" ".join(line) for line in lines[-3:]] == ["J1 - 2 G1zz 0 0", "0 J1 + G1zz 0", "0 0 J1 + G1zz"]


@pytest.mark.parametrize(
    ("cell", "found"), [((1, 1, 1), 3), ((2, 2, 1), 11), ((3, 3, 1), 21), ((3, 2, 1), 26), ((4, 2, 1), 26)]
)
def test_what_random_spins_determine_in_cri3(known, cell, found):
    configurations = known.random(cell, 40)
    if found == 26:
        assert len(fit_spin_model(known.crystal, configurations, cutoff=13).values) == 26
    else:
        with pytest.raises(SpinGraphError, match=f"only {found} of the 26 parameters"):
            fit_spin_model(known.crystal, configurations, cutoff=13)


def test_smallest_supercell(known):
    assert sorted(np.diag(smallest_supercell(known.crystal, cutoff=13, diagonal=True))) == [1, 2, 3]
    matrix = smallest_supercell(known.crystal, cutoff=13)
    assert round(np.linalg.det(matrix)) == 5
    assert len(fit_spin_model(known.crystal, known.random(matrix, 40), cutoff=13).values) == 26
    for smaller in [[[4, 0, 0], [shift, 1, 0], [0, 0, 1]] for shift in range(4)]:
        with pytest.raises(SpinGraphError, match="whatever the spins"):
            fit_spin_model(known.crystal, known.random(smaller, 40), cutoff=13)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cutoff": 2}, "shortest bond is 3.880"),
        ({"cutoff": -1}, "cutoff=-1"),
        ({"cutoff": float("nan")}, "cutoff=nan"),
        ({"cutoff": 5, "terms": "quartic"}, "'isotropic', 'bilinear'"),
        ({"cutoff": 5, "terms": {"dmi": 4}}, "dm, symmetric"),
        ({"cutoff": 5, "terms": {"dm": True}}, "dm=True"),
        ({"cutoff": 5, "terms": {"spin": {"Fe": 2}}}, "magnetic elements"),
        ({"cutoff": 0, "terms": "isotropic"}, "allows none"),
        ({"cutoff": 5, "magnetic": 0}, "splits an orbit.*or pass a crystal"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(SpinGraphError, match=message):
        allowed_terms(support.atoms("CrI3"), **options)


@pytest.mark.parametrize("cutoff", [60, 1e9])
def test_huge_cutoffs_are_refused(cutoff):
    with pytest.raises(LimitError, match="Lower"):
        allowed_terms(support.atoms("CrI3"), cutoff=cutoff)


@pytest.mark.parametrize(
    ("terms", "formula"),
    [
        ("isotropic", "E0 + Σ_bonds J e_i·e_j"),
        ("bilinear", "E0 + Σ_bonds e_i·J·e_j + Σ_sites e_i·A·e_i"),
        (Terms(dm=0, symmetric=0, single_ion=False, biquadratic=2.6), "E0 + Σ_bonds J e_i·e_j + terms B"),
    ],
)
def test_the_table_states_only_the_terms_that_the_model_has(terms, formula):
    assert allowed_terms(bulk("Co"), cutoff=2.6, terms=terms).table().startswith(f"E = {formula};")
