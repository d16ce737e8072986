"""Single shells, aliased bonds, terms chosen from the data, and errors that repeated states do not shrink."""

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from pymatgen.core import Structure

import support
from spingraph_ext.errors import SpinGraphError
from spingraph_ext.spinmodel import SpinModel, SpinModelWarning, Terms, allowed_terms, fit_spin_model

pytestmark = pytest.mark.filterwarnings("error::spingraph_ext.spinmodel.SpinModelWarning")
IRON = bulk("Fe", a=2.83)


def real_runs(name):
    return ase.io.read(support.shared(f"energies/{name}.extxyz"), ":")


def iron_runs(values, count, noise, tilt=None):
    truth, rng = (
        SpinModel(allowed_terms(IRON, cutoff=5, terms=Terms(biquadratic=3)), values, -8),
        np.random.default_rng(1),
    )
    states = [IRON.repeat(4) for _ in range(count)]
    for atoms in states:
        spins = rng.normal(size=(64, 3)) + (0 if tilt is None else [0, 0, 1 / (tilt * rng.uniform(0.5, 1))])
        atoms.arrays["initial_magmoms"] = 2 * spins / np.linalg.norm(spins, axis=1)[:, None]
        atoms.info["energy"] = truth.energy(atoms) + noise * rng.normal()
    return states


def test_two_runs_of_nickel_oxide_give_its_second_neighbours():
    cell = Structure(4.17 * (np.eye(3) + 1) / 2, ["Ni", "Ni", "O", "O"], [[0] * 3, [0.5] * 3, [0.25] * 3, [0.75] * 3])
    states = [cell.copy({"magmom": [2, sign * 2, 0, 0]}) for sign in (1, -1)]
    terms = Terms(dm=0, symmetric=0, single_ion=False, shells=[2])
    with pytest.warns(SpinModelWarning, match="no error can be estimated"):  # each Ni has 3 such bonds to its name
        model = fit_spin_model(cell, states, [6 * 0.019, -6 * 0.019], cutoff=4.2, terms=terms)
    assert model.values == pytest.approx({"J2": 0.019})


def test_shells_keep_their_numbers_and_are_checked():
    names = allowed_terms(support.atoms("CrI3"), cutoff=8, terms={"shells": (3, 1), "symmetric": 0}).names
    assert names == ("A(Cr)zz", "J1", "J3")
    for shells, message in [([9], "only 2 lie within"), ([0], "1 or more"), (2, "such as"), ([], "such as")]:
        with pytest.raises(SpinGraphError, match=message):
            allowed_terms(IRON, cutoff=3, terms={"shells": shells})


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"single_ion_rank4": True}, "Fe gets no rank-4.*S = 1"),
        ({"biquadratic": 2}, "biquadratic=2 Å reaches no bond"),
        ({"three_spin": 2.6}, "no three-spin terms"),
    ],
)
def test_a_term_that_was_asked_for_and_is_absent_warns(terms, message):
    with pytest.warns(SpinModelWarning, match=message):
        assert allowed_terms(IRON, cutoff=2.6, terms=terms).names == ("J1", "G1xy")


def test_the_kept_bond_includes_those_that_alias_it(known_model):
    known = known_model(IRON, "Fe", 4.8, isotropic=True)
    runs, options = known.random(2 - 2 * np.eye(3, dtype=int), 9), {"cutoff": 4.8, "terms": "isotropic"}
    with pytest.raises(SpinGraphError, match="drop_aliased=True"):
        fit_spin_model(IRON, runs, **options)
    with pytest.warns(SpinModelWarning, match=r"J4 \(4.69 Å\) aliases J1\."):
        model = fit_spin_model(IRON, runs, drop_aliased=True, **options)
    truth = known.parameters(SpinModel(allowed_terms(IRON, **options), {}))
    # In two cubic cells along each edge, the 24 fourth neighbours are the 8 nearest again.
    assert model.values == pytest.approx({"J1": truth["J1"] + 3 * truth["J4"], "J2": truth["J2"], "J3": truth["J3"]})


@pytest.mark.parametrize(
    ("values", "count", "noise"),
    [
        ({"J1": -0.02}, 8, 0),
        ({"J1": -0.02}, 30, 1e-3),
        ({"J1": -0.02, "B1": -0.002, "J2": 0.005, "J3": 0.001}, 8, 0),
        ({"J1": -0.02, "G1xy": 5e-4, "J2": 0.005}, 20, 1e-4),
    ],
)
def test_auto_finds_the_terms_that_made_the_energies(values, count, noise):
    assert fit_spin_model(IRON, iron_runs(values, count, noise), cutoff="auto").values == pytest.approx(
        values, abs=1e-4
    )


def test_auto_keeps_to_what_is_given():
    runs = iron_runs({"J1": -0.02, "B1": -0.002, "G1xy": 0.002}, 16, 1e-5)
    for terms, kinds in [("isotropic", "JB"), (Terms(biquadratic=0), "JG"), (Terms(four_spin=2.5), "JGBR")]:
        assert fit_spin_model(IRON, runs, cutoff="auto", terms=terms).basis.kinds <= set(kinds)
    assert "R" in fit_spin_model(IRON, runs, cutoff="auto", terms=terms).basis.kinds
    with pytest.raises(SpinGraphError, match='also takes "auto"'):
        fit_spin_model(IRON, runs, cutoff="automatic")


def test_auto_on_real_four_state_runs_of_cri3():
    runs = real_runs("sym4state_CrI3")
    values = fit_spin_model(runs[0], runs, magnetic="Cr", cutoff="auto").values
    assert 1e3 * values["J1"] == pytest.approx(-10.64, abs=0.2) and {"J2", "B1"} <= set(values)


def test_small_tilts_do_not_separate_biquadratic_exchange():
    runs = iron_runs({"J1": -0.02, "B1": -0.002}, 12, 1e-5, tilt=0.15)
    with pytest.warns(SpinModelWarning) as caught:
        model = fit_spin_model(IRON, runs, cutoff=2.6, terms=Terms(symmetric=0, biquadratic=2.6))
    assert "combination of J1 and B1" in str(caught[0].message)
    assert model.uncertainties["B1"] > 0  # close as they are, these states are distinct


def test_two_states_in_four_real_runs_give_no_error():
    runs = real_runs("pmg_Ta2CoO6")
    with pytest.warns(SpinModelWarning, match="2 are distinct states"):
        model = fit_spin_model(runs[-1], runs, magnetic="Co", cutoff=4.85, terms="isotropic")
    assert np.isnan([model.uncertainties["J1"], model.cv_rmse, model.mean_field().error]).all()


def test_a_state_counts_once_in_any_cell_domain_or_spin_frame(known):
    runs, options = known.random((2, 1, 1), 6), {"cutoff": 4, "terms": "isotropic"}
    larger, turned, flipped = runs[0].repeat((1, 2, 1)), runs[1].copy(), runs[2].copy()
    larger.info["energy"] *= 2
    turned.rotate(120, "z", rotate_cell=True)
    flipped.arrays["initial_magmoms"] *= -1
    plain = fit_spin_model(known.crystal, runs, **options)
    repeated = fit_spin_model(known.crystal, [*runs, larger, turned, flipped, runs[0]], **options)
    assert repeated.values == pytest.approx(plain.values)
    assert repeated.uncertainties == pytest.approx(plain.uncertainties)


def test_states_that_only_the_model_confuses_stay_distinct():
    chain, runs = ase.Atoms("Fe", cell=[2.5, 20, 30], pbc=True), []
    for signs, energy in [("++++++++", -0.08), ("++++----", -0.04), ("++------", -0.03)]:
        runs.append(chain.repeat((8, 1, 1)))
        runs[-1].set_initial_magnetic_moments([float(sign + "2") for sign in signs])
        runs[-1].info["energy"] = energy
    assert fit_spin_model(chain, runs, cutoff=2.6, terms="isotropic").uncertainties["J1"] > 1e-3
