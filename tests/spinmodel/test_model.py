"""The model as a calculator, in storage, and in other programs."""

import json
import pickle

import numpy as np
import pytest
from ase import Atoms
from monty.json import MontyDecoder, MontyEncoder
from monty.serialization import loadfn
from scipy.spatial.transform import Rotation

import support
from spingraph_ext.errors import SpinGraphError
from spingraph_ext.spinmodel import SpinModel, SpinModelWarning, Terms, allowed_terms


def random_model(crystal, cutoff, kinds, **terms):
    basis, rng = allowed_terms(crystal, cutoff=cutoff, terms=Terms(**terms)), np.random.default_rng(1)
    return SpinModel(basis, {name: 1e-3 * rng.normal() for name in basis.names if name[0] in kinds})


def test_calculator_follows_the_moments(known, fitted):
    first, second = known.random((2, 1, 1), 2)
    first.calc = fitted
    assert first.get_potential_energy() == pytest.approx(first.info["energy"], abs=1e-9)
    first.set_initial_magnetic_moments(second.get_initial_magnetic_moments())
    assert first.get_potential_energy() == pytest.approx(second.info["energy"], abs=1e-9)


@pytest.mark.parametrize("cell", [(1, 1, 1), (2, 2, 1)])
def test_torques_are_the_slope_of_the_energy(known, cell):
    model = random_model(known.crystal, 8, "AKJDGBQ", rank4=7, single_ion_rank4=True, spin=2)
    (atoms,) = known.random(cell, 1)
    atoms.rotate(40, (1, 2, 3), rotate_cell=True)
    torques, moments = model.get_property("torques", atoms), atoms.get_initial_magnetic_moments()
    assert model.torques(atoms) == pytest.approx(torques)
    assert abs(torques[0]).max() > 1e-4 and not torques[atoms.symbols == "I"].any()
    for axis in np.eye(3):
        energies = []
        for angle in (1e-5, -1e-5):
            atoms.arrays["initial_magmoms"][0] = Rotation.from_rotvec(angle * axis).apply(moments[0])
            energies.append(model.energy(atoms))
        assert torques[0] @ axis == pytest.approx((energies[1] - energies[0]) / 2e-5, abs=1e-9)


def test_rank_compares_cells_of_different_size(known, fitted):
    candidates = known.random((1, 1, 1), 4) + known.random((3, 1, 1), 4)
    expected = sorted(candidates, key=lambda atoms: atoms.info["energy"] / len(atoms))
    assert all(found.structure is atoms for found, atoms in zip(fitted.rank(candidates), expected, strict=True))


def test_round_trips(known, fitted, tmp_path):
    (atoms,) = known.random((2, 3, 1), 1)
    assert fitted.export(tmp_path / "model.json", "json") == ()
    decoded = json.loads(json.dumps(fitted, cls=MontyEncoder), cls=MontyDecoder)
    for copy in (decoded, loadfn(tmp_path / "model.json"), pickle.loads(pickle.dumps(fitted))):
        assert copy.energy(atoms) == pytest.approx(atoms.info["energy"], abs=1e-9)
        assert copy.table() == fitted.table() and copy.as_dict() == fitted.as_dict()


@pytest.mark.parametrize("suffix", ["json", "pickle"])
def test_a_stored_model_of_version_1_opens(suffix):
    path = support.DATA / f"spin_model_v1.{suffix}"
    model = loadfn(path) if suffix == "json" else pickle.loads(path.read_bytes())
    atoms = support.atoms("CrI3")
    atoms.set_initial_magnetic_moments([3, 3, 0, 0, 0, 0, 0, 0])
    assert model.energy(atoms) == pytest.approx(-30 + 3 * (-0.005 - 0.0002) + 2 * -0.0003)
    assert model.rmse < 1e-9


def test_newer_or_broken_storage_is_refused(fitted):
    assert fitted.as_dict()["version"] == 1  # which earlier releases open
    with pytest.raises(SpinGraphError, match="version 3.*Upgrade"):
        SpinModel.from_dict(fitted.as_dict() | {"version": 3})
    with pytest.raises(SpinGraphError, match="not a whole"):
        SpinModel.from_dict(fitted.as_dict() | {"values": {}})


def test_bad_values(fitted):
    for values, message in (({"J9": 1}, "no parameter J9"), ({"J1": float("inf")}, "finite"), ([1], "dict")):
        with pytest.raises(SpinGraphError, match=message):
            SpinModel(fitted.basis, values)


def test_exports_say_what_they_leave_out_and_do_not_overwrite(fitted, tmp_path):
    for format, kinds in (("magnopy", "BQ"), ("tb2j", "ABQ"), ("spirit", "GBQ")):
        with pytest.warns(SpinModelWarning, match=f"{format} format cannot hold"):
            lost = fitted.export(tmp_path / format, format)
        assert lost == tuple(name for name in fitted.values if name[0] in kinds)
        with pytest.raises(SpinGraphError, match="overwrite"):
            fitted.export(tmp_path / format, format)
    with pytest.raises(SpinGraphError, match="magnopy, tb2j, spirit"):
        fitted.export(tmp_path / "other", "mumax")


def energy_at(model, crystal, repeats, points, spins):
    """The model's energy in meV for spins at the Cartesian positions where another program put them."""
    atoms = Atoms(crystal.numbers, crystal.positions, cell=crystal.cell, pbc=True).repeat(repeats)
    gaps = (points[:, None] - atoms.positions) @ np.linalg.inv(atoms.cell.array)
    distances = abs(gaps - np.rint(gaps)).sum(2)
    assert distances.min(1).max() < 1e-4
    moments = np.zeros((len(atoms), 3))
    moments[distances.argmin(1)] = spins
    atoms.set_initial_magnetic_moments(moments)
    return 1e3 * model.energy(atoms)


CASES = [("CrI3", 7.0, (3, 3, 1)), ("Mn3Sn", 3.0, (3, 3, 2))]


@pytest.mark.parametrize(("format", "kinds"), [("magnopy", "AJDG"), ("magnopy", "D"), ("tb2j", "JDG")])
@pytest.mark.parametrize(("name", "cutoff", "repeats"), CASES)
def test_magnopy_gives_our_energy(tmp_path, format, kinds, name, cutoff, repeats):
    magnopy = pytest.importorskip("magnopy")
    crystal = support.atoms(name)
    model = random_model(crystal, cutoff, kinds)
    assert model.export(tmp_path / "model.txt", format) == ()
    load = magnopy.io.load_grogu if format == "magnopy" else magnopy.io.load_tb2j
    theirs = magnopy.make_supercell(load(tmp_path / "model.txt"), repeats)
    points = np.array(theirs.magnetic_atoms.positions) @ theirs.cell
    spins = Rotation.random(len(points), random_state=0).apply([0, 0, 1])
    expected = energy_at(model, crystal, repeats, points, spins)
    assert abs(expected) > 0.05
    assert magnopy.Energy(theirs).E_0(spins) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("kinds", ["AJD", "D", "A"])
@pytest.mark.parametrize(("name", "cutoff", "repeats"), CASES)
def test_spirit_gives_our_energy(tmp_path, monkeypatch, kinds, name, cutoff, repeats):
    pytest.importorskip("spirit")
    from spirit import geometry, state, system

    monkeypatch.chdir(tmp_path)
    crystal = support.atoms(name)
    model = random_model(crystal, cutoff, kinds)
    assert model.export("model.cfg", "spirit") == ()
    with state.State("model.cfg", quiet=True) as handle:
        spins = system.get_spin_directions(handle)
        spins[:] = Rotation.random(len(spins), random_state=0).apply([0, 0, 1])
        system.update_data(handle)
        expected = energy_at(model, crystal, geometry.get_n_cells(handle), geometry.get_positions(handle), spins)
        assert abs(expected) > 0.05
        assert system.get_energy(handle) == pytest.approx(expected, abs=2e-3)  # it returns single precision
