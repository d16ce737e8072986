"""Fits to torques: real constrained VASP runs, and slopes of the separate model in conftest.py."""

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st
from pymatgen.io.ase import AseAtomsAdaptor
from scipy.spatial.transform import Rotation

import support
from spingraph_ext import MagneticStructure, select_configurations
from spingraph_ext.errors import SpinGraphError
from spingraph_ext.spinmodel import SpinModel, SpinModelWarning, Terms, allowed_terms, fit_spin_model

OPTIONS = {"cutoff": 8.0, "terms": Terms(rank4=4.0)}
IRON = [-40.659, -22.987, -0.093, 2.656, 2.172, -0.579, -0.115, -0.506, 2.173, -11.708, 0.261, 0.675, 2.179]  # Magesty


def real_runs(name):
    runs = ase.io.read(support.shared(f"energies/{name}.extxyz"), ":")
    return runs, [np.cross(run.get_magnetic_moments(), run.arrays["constr_field"]) for run in runs]


def slopes(known, atoms):
    """−e × ∂E/∂e as the energy's fall for each radian about x, y and z."""
    torques, turned = np.zeros((len(atoms), 3)), atoms.copy()
    for atom in np.flatnonzero(atoms.symbols == known.element):
        for axis in range(3):
            for angle in (1e-4, -1e-4):
                moments = atoms.get_initial_magnetic_moments()
                moments[atom] = Rotation.from_rotvec(angle * np.eye(3)[axis]).apply(moments[atom])
                turned.arrays["initial_magmoms"] = moments
                torques[atom, axis] -= known.energy(turned) / (2 * angle)
    return torques


@pytest.fixture(scope="module")
def runs(known):
    configurations = known.random((3, 2, 1), 3)
    return configurations, [slopes(known, atoms) for atoms in configurations]


def test_all_couplings_of_iron():
    runs, torques = real_runs("fe128")
    with pytest.warns(SpinModelWarning, match=r"J10 \(7.35 Å\) aliases J4"):
        model = fit_spin_model(runs[0], runs, cutoff=10, terms="isotropic", torques=torques, drop_aliased=True)
    assert [1e3 * pair.J for pair in model.pairs] == pytest.approx(IRON, abs=0.01)


@pytest.mark.filterwarnings("ignore:The data cannot determine")
def test_one_run_gives_the_exchange_of_iron_within_its_errors():
    runs, torques = real_runs("fe128")
    model = fit_spin_model(runs[0], runs[:1], cutoff=10, terms="isotropic", torques=torques[:1], drop_aliased=True)
    assert 1e3 * model.values["J1"] == pytest.approx(IRON[0], abs=1)
    deviations = [(pair.J - 1e-3 * value) / pair.J_error for pair, value in zip(model.pairs, IRON, strict=True)]
    assert 0.5 < np.sqrt(np.mean(np.square(deviations))) < 2


@pytest.mark.filterwarnings("ignore:Moment")
def test_the_dm_vector_of_fege():
    runs, torques = real_runs("fege")
    terms = Terms(dm=3, symmetric=0, single_ion=False)
    pair = fit_spin_model(runs[0], runs, magnetic="Fe", cutoff=4.8, terms=terms, torques=torques).pairs[0]
    assert pytest.approx(0.625, abs=0.2) == 1e3 * pair.D and pair.dm_error.max() < 2e-4


@pytest.mark.filterwarnings("ignore:The data cannot determine")
def test_fept_needs_its_torques():
    runs, torques = real_runs("fept")
    with pytest.raises(SpinGraphError, match="only 2 of the 5"):
        fit_spin_model(runs[0], runs, magnetic=["Fe", "Pt"], cutoff=3.8, terms="isotropic")
    pair = fit_spin_model(runs[0], runs, magnetic=["Fe", "Pt"], cutoff="auto", torques=torques).pairs[0]
    assert sorted(pair.species) == ["Fe", "Pt"] and pytest.approx(-27.13, abs=0.3) == 1e3 * pair.J


@settings(derandomize=True, deadline=None, database=None, max_examples=4)
@given(st.integers(0, 1000), st.sampled_from([None, False]))
def test_three_runs_give_every_parameter_in_any_frame_and_order(known, runs, seed, energies):
    turn, order = Rotation.random(random_state=seed).as_matrix(), np.random.default_rng(seed).permutation(48)
    moved = [atoms[order] for atoms in runs[0]]
    for atoms in moved:
        atoms.positions, atoms.cell = atoms.positions @ turn, atoms.cell @ turn
        atoms.arrays["initial_magmoms"] = atoms.arrays["initial_magmoms"] @ turn
    model = fit_spin_model(known.crystal, moved, energies, torques=[one[order] @ turn for one in runs[1]], **OPTIONS)
    assert model.values == pytest.approx(known.parameters(model), abs=1e-7)
    assert model.e0 == pytest.approx(0 if energies is False else known.e0, abs=1e-7)
    assert ("E0 unknown" in " ".join(model.table().split())) == (energies is False)
    assert SpinModel.from_dict(model.as_dict()).table() == model.table()


def test_configurations_carry_their_torques(known, runs, tmp_path):
    carrying = [atoms.copy() for atoms in runs[0]]
    for atoms, torques in zip(carrying, runs[1], strict=True):
        atoms.arrays["torques"] = torques
    del carrying[0].info["energy"]
    ase.io.write(tmp_path / "run.extxyz", carrying[2])
    items = [carrying[0], AseAtomsAdaptor.get_structure(carrying[1]), tmp_path / "run.extxyz"]
    model = fit_spin_model(known.crystal, items, **OPTIONS)
    assert model.values == pytest.approx(known.parameters(model), abs=1e-7)
    assert model.fit.indices.tolist() == [1, 2] and model.fit.torque_indices.tolist() == [0, 1, 2]
    with pytest.raises(SpinGraphError, match="2 configurations determine only"):
        fit_spin_model(known.crystal, carrying[1:], torques=False, **OPTIONS)
    with pytest.warns(SpinModelWarning, match="Configurations 1 have no energy"):
        model = fit_spin_model(known.crystal, carrying, [-1.0, None, -1.0], cutoff=4, terms="isotropic")
    assert model.fit.torque_indices.tolist() == [0, 2]


def test_torques_that_symmetry_repeats_or_forbids_do_not_shrink_the_errors(known):
    small = known.random((2, 1, 1), 2)
    torques = [slopes(known, atoms) for atoms in small]
    collinear = small[0].repeat((2, 2, 1))
    collinear.arrays["initial_magmoms"] *= [0, 0, 1]
    collinear.arrays["initial_magmoms"] = 3 * np.sign(collinear.arrays["initial_magmoms"])
    more = [small[0].repeat((2, 3, 1)), small[1], small[1], collinear]
    more_torques = [np.tile(torques[0], (6, 1)), torques[1], torques[1], np.zeros((len(collinear), 3))]
    plain, repeated = (
        fit_spin_model(known.crystal, items, False, torques=values, cutoff=4, terms="isotropic")
        for items, values in ((small, torques), (more, more_torques))
    )
    with pytest.raises(SpinGraphError, match="vanish whatever"):
        fit_spin_model(known.crystal, more[3:], False, torques=more_torques[3:], cutoff=4, terms="isotropic")
    assert repeated.values == pytest.approx(plain.values)
    assert repeated.uncertainties == pytest.approx(plain.uncertainties) and plain.uncertainties["J1"] > 1e-5


@pytest.mark.parametrize(("energy_noise", "torque_noise"), [(1e-5, 3e-3), (3e-2, 1e-5)])
def test_the_better_kind_of_data_gets_the_weight(energy_noise, torque_noise):
    iron, rng = bulk("Fe"), np.random.default_rng(0)
    truth = SpinModel(allowed_terms(iron, cutoff=4.2, terms="isotropic"), {"J1": -0.02, "J2": 0.004})
    states = select_configurations(iron, supercell=3, cutoff=4.2, terms="isotropic", torques=True, count=25)
    energies = [truth.energy(state) + energy_noise * rng.normal() for state in states]
    torques = [truth.torques(state) + torque_noise * rng.normal(size=(27, 3)) for state in states]
    model = fit_spin_model(iron, states, energies, torques=torques, cutoff=4.2, terms="isotropic")
    for name, value in truth.values.items():
        assert abs(model.values[name] - value) < 4 * model.uncertainties[name] < 2e-5


@pytest.mark.parametrize("factor", [-1, 0.5, 1000])
def test_torques_in_another_convention_are_noticed(known, fitted, factor):
    states = known.random((3, 2, 1), 12)
    with pytest.warns(SpinModelWarning, match="energies and the torques disagree"):
        fit_spin_model(known.crystal, states, torques=[factor * fitted.torques(s) for s in states], **OPTIONS)


def test_bad_torques(known, runs):
    for options, message in [
        ({"torques": runs[1][:2]}, "3 configurations and 2 torques"),
        ({"torques": [one[:12] for one in runs[1]]}, r"Configuration 0 .*\(48, 3\)"),
        ({"torques": [one * np.nan for one in runs[1]]}, "NaN"),
        ({"torques": ["x"] * 3}, "not numbers"),
        ({"torques": False, "energies": False}, "nothing to fit"),
        ({"energies": False}, "any torques"),
        ({"drop_aliased": "yes"}, "True or False"),
    ]:
        with pytest.raises(SpinGraphError, match=message):
            fit_spin_model(known.crystal, runs[0], cutoff=4, **options)
    fields = [np.roll(one, 1, axis=1) for one in runs[1]]
    with pytest.warns(SpinModelWarning, match="along the moments"):
        fit_spin_model(known.crystal, runs[0], False, torques=fields, cutoff=4)


@pytest.mark.parametrize("as_structure", [False, True])
def test_a_few_chosen_states_determine_everything(known, fitted, as_structure):
    crystal = support.structure("CrI3") if as_structure else known.crystal
    options = {"supercell": (3, 2, 1), "moments": 3, "torques": True, **OPTIONS}
    states = select_configurations(crystal, **options)
    assert len(states) == 10 and all(isinstance(state, MagneticStructure) == as_structure for state in states)
    first, other = (fitted.energy(select_configurations(crystal, seed=n, **options)[0]) for n in (0, 1))
    assert fitted.energy(states[0]) == first != other
    model = fit_spin_model(crystal, states[:3], False, torques=[fitted.torques(s) for s in states[:3]], **OPTIONS)
    assert model.values == pytest.approx(fitted.values, abs=1e-9) and model.basis.crystal.moments == pytest.approx(3)
    with pytest.raises(SpinGraphError, match="count=1 .*undetermined"):
        select_configurations(crystal, count=1, **(options | {"terms": Terms(rank4=7)}))
