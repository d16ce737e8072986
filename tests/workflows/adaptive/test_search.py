"""The adaptive search, against the full list of energies from a toy that shares no code with its model."""

import json
import pickle
from functools import cache

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from monty.json import MontyDecoder
from pymatgen.optimization.neighbors import find_points_in_spheres
from scipy.spatial.transform import Rotation

import support
from spingraph_ext import SpinGraphWarning, generate
from spingraph_ext.workflows import find_ground_state

EXCHANGE = {3.2: 0.010, 4.5: 0.012, 5.5: -0.001}  # eV, by the longest bond in Å: the first three shells of MnO


@cache
def candidates(**options):
    return generate(support.atoms("MnO"), **{"max_cell_size": 4, "equal_moments": True, "limit": 60} | options)


def vectors(moments):
    return moments if moments.ndim == 2 else np.outer(moments, [0, 0, 1])


def energy_of(atoms, moments=None, easy_axis=None):
    moments = vectors(atoms.get_initial_magnetic_moments() if moments is None else moments)[atoms.symbols == "Mn"]
    spins = moments / np.maximum(np.linalg.norm(moments, axis=1, keepdims=True), 1e-9)
    points = np.ascontiguousarray(atoms.positions[atoms.symbols == "Mn"])
    first, second, _, distances = find_points_in_spheres(points, points, 5.5, np.ones(3, int), atoms.cell.array.copy())
    couplings = np.array(list(EXCHANGE.values()))[np.searchsorted(list(EXCHANGE), distances)] * (distances > 0.1)
    cubic = 0 if easy_axis is None else easy_axis * (spins**4).sum()
    return couplings @ (spins[first] * spins[second]).sum(axis=1) / 2 + cubic - 7 * len(atoms)


def toy(atoms):
    return SinglePointCalculator(atoms, energy=energy_of(atoms), magmoms=atoms.get_initial_magnetic_moments())


def lowest(structures, **options):
    return min(energy_of(atoms, **options) / len(atoms) for atoms in structures)


def rank_of(atoms):
    return atoms.info["spingraph"]["rank"] - 1


def order_of_runs(structures, calculator=toy, **options):
    started = []

    def factory(atoms):
        started.append(rank_of(atoms))
        return calculator(atoms)

    return started, find_ground_state(structures, factory, adaptive=True, **options)


def test_few_runs_find_the_lowest_and_the_model():
    ranking = find_ground_state(candidates(), toy, adaptive=True)
    assert len(ranking) <= 12 and ranking[0].energy_per_atom == pytest.approx(lowest(candidates()), abs=1e-9)
    assert 0.95 <= ranking.confidence < 1 and f"{len(ranking)} of 60 candidates" in repr(ranking)
    model = MontyDecoder().process_decoded(json.loads(json.dumps(ranking.model.as_dict(), allow_nan=False)))
    for name, value in zip(("J1", "J2", "J3"), EXCHANGE.values(), strict=True):
        assert abs(model.values[name] - value) < 3 * model.uncertainties[name] < 0.01
    assert sorted(one.index for one in ranking.predictions) == list(range(60))
    for one in ranking.predictions:
        atoms = candidates()[one.index]
        assert abs(one.energy_per_atom - energy_of(atoms) / len(atoms)) < 4 * one.uncertainty + 1e-9
    assert pickle.loads(pickle.dumps(ranking)).confidence == ranking.confidence


def test_the_unit_and_the_zero_of_energy_do_not_matter():
    def scaled(atoms):
        return SinglePointCalculator(atoms, energy=1e-3 * energy_of(atoms) - 500 * len(atoms))

    assert order_of_runs(candidates(), scaled)[0][:4] == order_of_runs(candidates())[0][:4]


def test_structures_without_provenance_in_any_order_frame_and_origin():
    random, bare = np.random.default_rng(0), []
    for atoms in candidates()[:25][::-1]:
        atoms, turn = atoms[random.permutation(len(atoms))], Rotation.random(rng=random).as_matrix()
        positions, moments = (atoms.positions + random.normal(size=3)) @ turn, atoms.get_initial_magnetic_moments()
        bare.append(Atoms(atoms.numbers, positions, cell=atoms.cell @ turn, pbc=True, magmoms=moments))
    ranking = find_ground_state(bare, toy, adaptive=True)
    assert len(ranking) <= 12 and ranking[0].energy_per_atom == pytest.approx(lowest(bare), abs=1e-9)


def test_unequal_lengths_that_cost_energy():
    structures = candidates()[:20] + candidates(equal_moments=False, limit=40)

    def energy(atoms):
        lengths = np.linalg.norm(vectors(atoms.get_initial_magnetic_moments()), axis=1)[atoms.symbols == "Mn"]
        return energy_of(atoms) + (1 - (lengths / 5) ** 2).sum()

    ranking = find_ground_state(structures, lambda one: SinglePointCalculator(one, energy=energy(one)), adaptive=True)
    assert len(ranking) < 20
    assert ranking[0].energy_per_atom == pytest.approx(min(energy(one) / len(one) for one in structures))


@pytest.mark.parametrize("cubic", [1e-4, -1e-4])
def test_the_easy_axis_is_found_beside_far_larger_exchange(cubic):
    structures = candidates(symmetry="msg", max_cell_size=2)

    def calculator(atoms):
        return SinglePointCalculator(atoms, energy=energy_of(atoms, easy_axis=cubic))

    ranking = find_ground_state(structures, calculator, adaptive=True)
    assert len(ranking) < len(structures) and "K" in ranking.model.basis.kinds
    assert ranking[0].energy_per_atom == pytest.approx(lowest(structures, easy_axis=cubic), abs=1e-9)


def test_runs_that_move_are_fitted_as_they_end_and_those_that_collapse_are_not():
    first, second, third = order_of_runs(candidates())[0][:3]

    def unruly(atoms):
        moments = atoms.get_initial_magnetic_moments()
        if rank_of(atoms) == first:
            return SinglePointCalculator(atoms, energy=-6.0 * len(atoms), magmoms=0 * moments)
        if rank_of(atoms) in (second, third):
            moments = vectors(moments).copy()
            moments[moments.any(axis=1).argmax()] = [3, 4, 0]
        return SinglePointCalculator(atoms, energy=energy_of(atoms, moments), magmoms=moments)

    ranking = find_ground_state(candidates(), unruly, adaptive=True)
    statuses, fit = {run.index: run.status for run in ranking}, ranking.model.fit
    assert statuses[first] == "collapsed" and first not in fit.indices
    assert {index for index in statuses if statuses[index] == "moved"} & set(fit.indices)
    assert fit.rmse_per_cell < 1e-3 and len(ranking) <= 16


def test_a_site_that_never_keeps_its_moment_is_left_out_of_the_model():
    structures = [atoms.copy() for atoms in candidates()]
    for atoms in structures:
        atoms.arrays["initial_magmoms"][atoms.symbols == "O"] = 0.6

    def calculator(atoms):
        moments = (atoms.get_initial_magnetic_moments().T * (atoms.symbols == "Mn")).T
        return SinglePointCalculator(atoms, energy=energy_of(atoms), magmoms=moments)

    ranking = find_ground_state(structures, calculator, adaptive=True, spin_orbit=False)
    assert len(ranking) <= 12 and {pair.species for pair in ranking.model.pairs} == {("Mn", "Mn")}
    assert ranking[0].energy_per_atom == pytest.approx(lowest(structures), abs=1e-9)


def test_a_failed_favourite_lowers_the_confidence():
    least = lowest(candidates())

    def fails_at_the_bottom(atoms):
        return 1 / 0 if energy_of(atoms) / len(atoms) < least + 1e-4 else toy(atoms)

    with pytest.warns(SpinGraphWarning, match="one of them may be the lowest"):
        ranking = find_ground_state(candidates(), fails_at_the_bottom, adaptive=True)
    assert ranking.confidence < 0.5 and ranking[-1].status == "failed"


def test_a_broken_calculator_does_not_use_up_the_list():
    with pytest.warns(SpinGraphWarning, match="gave up"):
        ranking = find_ground_state(candidates(), lambda: 1 / 0, adaptive=True)
    assert (len(ranking), ranking.confidence, ranking.model) == (10, 0, None)


def test_equal_energies_and_short_lists():
    flat = find_ground_state(candidates(), lambda atoms: SinglePointCalculator(atoms, energy=0.0), adaptive=True)
    assert len(flat) == 4
    for count in (1, 3):
        ranking = find_ground_state(candidates()[:count], toy, adaptive=True)
        assert (len(ranking), ranking.confidence) == (count, 1)


def test_a_search_that_was_cut_short_resumes_to_the_same_end(tmp_path):
    options = {"adaptive": True, "database": tmp_path / "runs.db"}
    with pytest.warns(SpinGraphWarning, match="max_runs=3"):
        assert len(find_ground_state(candidates(), toy, max_runs=3, **options)) == 3
    resumed, whole = find_ground_state(candidates(), toy, **options), order_of_runs(candidates())[1]
    assert [run.index for run in resumed] == [run.index for run in whole] and resumed.confidence == whole.confidence
    assert len(find_ground_state(candidates(), lambda: 1 / 0, **options)) == len(whole)


def test_an_isotropic_energy_does_not_cost_every_orientation():
    structures = candidates(symmetry="msg", max_cell_size=2)
    ranking = find_ground_state(structures, toy, adaptive=True)
    assert len(ranking) <= 12 and ranking[0].energy_per_atom == pytest.approx(lowest(structures), abs=1e-9)


def test_a_prior_probability_chooses_the_first_run():
    structures = [atoms.copy() for atoms in candidates()[:8]]
    for index, atoms in enumerate(structures):
        atoms.info = {"spingraph": atoms.info["spingraph"] | {"probability": 0.5 if index == 5 else 0.01}}
    assert order_of_runs(structures)[0][0] == 5


@pytest.mark.parametrize("periodic", [True, False])
def test_a_wire_and_a_ring_molecule(periodic):
    ring = [[2.5 * np.cos(angle), 2.5 * np.sin(angle), 0] for angle in np.arange(6) * np.pi / 3]
    crystal = Atoms("Fe", cell=[2.5, 12, 12], pbc=[True, False, False]) if periodic else Atoms("Fe6", ring)
    structures = generate(crystal, order="collinear", equal_moments=True, **{"max_cell_size": 4} if periodic else {})

    def calculator(atoms):
        signs = np.sign(atoms.get_initial_magnetic_moments())[np.argsort(atoms.positions[:, 0]) if periodic else ...]
        return SinglePointCalculator(atoms, energy=0.01 * signs @ np.roll(signs, 1))

    assert find_ground_state(structures, calculator, adaptive=True)[0].energy_per_atom == pytest.approx(-0.01)
