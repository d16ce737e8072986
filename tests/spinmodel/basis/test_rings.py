"""Three- and four-spin terms, against sums over the plaquettes of a triangular lattice written out here."""

import json
from contextlib import suppress

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st
from monty.serialization import loadfn
from scipy.spatial.transform import Rotation

import support
from spingraph_ext import enumerate_families, identify, select_configurations
from spingraph_ext.errors import LimitError, SpinGraphError
from spingraph_ext.spinmodel import (
    SpinModel,
    SpinModelWarning,
    Terms,
    allowed_terms,
    fit_spin_model,
    smallest_supercell,
)
from spingraph_ext.spinmodel.predictions.sampler import Sampler

LAYER = Atoms("Mn", cell=[2.8, 2.8, 20, 90, 90, 60], pbc=[True, True, False], magmoms=[3])
ISOTROPIC = {"dm": 0, "symmetric": 0, "single_ion": False}
OPTIONS = {"cutoff": 5, "terms": Terms(three_spin=3, four_spin=3, **ISOTROPIC)}
J1, J2, Y, K = 0.02, 0.008, 0.0004, 0.001


def plaquette_energy(e, three=Y, ring=K):
    """For spins (n, m, 3): exchange, Y Σ (e_i·e_j)(e_j·e_k) on triangles, and the ring exchange on rhombi."""

    def dot(first, second):
        return (np.roll(e, np.negative(first), (0, 1)) * np.roll(e, np.negative(second), (0, 1))).sum(-1)

    o = (0, 0)
    total = J1 * sum(dot(o, step) for step in [(1, 0), (0, 1), (-1, 1)])
    total += J2 * sum(dot(o, step) for step in [(1, 1), (-1, 2), (-2, 1)])
    for a, b, c in [(o, (1, 0), (0, 1)), ((1, 0), (1, 1), (0, 1))]:
        total += three * (dot(a, b) * dot(b, c) + dot(b, c) * dot(c, a) + dot(c, a) * dot(a, b))
    for a, b, c, d in [(o, (1, 0), (1, 1), (0, 1)), (o, (0, 1), (-1, 2), (-1, 1)), (o, (-1, 1), (-2, 1), (-1, 0))]:
        total += ring * (dot(a, b) * dot(c, d) + dot(a, d) * dot(b, c) - dot(a, c) * dot(b, d))
    return total.sum()


def state(e):
    atoms = LAYER.repeat((*e.shape[:2], 1))
    atoms.arrays["initial_magmoms"] = 3 * e.reshape(-1, 3)
    return atoms


def random_spins(shape, seed):
    return Rotation.random(np.prod(shape), random_state=seed).apply([0, 0, 1]).reshape(*shape, 3)


@pytest.fixture(scope="module")
def model():
    spins = [random_spins((4, 5), seed) for seed in range(10)]
    return fit_spin_model(LAYER, map(state, spins), map(plaquette_energy, spins), **OPTIONS)


def test_the_ring_exchange_returns(model):
    # Each nearest bond is the far side of two triangles, which give it Y/3 each.
    assert model.values == pytest.approx({"J1": J1 + 2 * Y / 3, "J2": J2, "Y1": Y, "R1a": K, "R1b": -K}, abs=1e-12)
    assert "R1a [(e1·e2)(e3·e4) + (e1·e4)(e2·e3)]" in model.table() and "R1b [(e1·e3)(e2·e4)]" in model.basis.table()


@settings(derandomize=True, deadline=None, database=None, max_examples=10)
@given(st.integers(1, 4), st.integers(1, 4), st.integers(0, 1000))
def test_energy_and_torque_in_any_cell(model, rows, columns, seed):
    e = random_spins((rows, columns), seed)
    assert model.energy(state(e)) == pytest.approx(plaquette_energy(e), abs=1e-12)
    ahead, behind = e.copy(), e.copy()
    ahead[0, 0], behind[0, 0] = (Rotation.from_rotvec([angle, 0, 0]).apply(e[0, 0]) for angle in (1e-5, -1e-5))
    slope = (plaquette_energy(ahead) - plaquette_energy(behind)) / 2e-5
    assert model.torques(state(e))[0, 0] == pytest.approx(-slope, abs=1e-9)


def test_one_run_with_torques_gives_them_too(model):
    atoms = state(random_spins((4, 5), 0))
    assert fit_spin_model(LAYER, [atoms], False, torques=[model.torques(atoms)], **OPTIONS).values == pytest.approx(
        model.values
    )


def test_symmetric_configurations_determine_them(model):
    states = select_configurations(LAYER, supercell=smallest_supercell(LAYER, **OPTIONS), **OPTIONS)
    assert fit_spin_model(LAYER, states, map(model.energy, states), **OPTIONS).values == pytest.approx(model.values)


@pytest.mark.parametrize(("ring", "order", "waves"), [(K, "noncoplanar", 3), (-K, "collinear", 1)])
def test_its_sign_picks_three_waves_or_one(ring, order, waves):
    """Exchange alone gives the stripes at M and their tetrahedral sum the same energy."""
    spins = [random_spins((4, 5), seed) for seed in range(10)]
    model = fit_spin_model(LAYER, map(state, spins), [plaquette_energy(e, 0, ring) for e in spins], **OPTIONS)
    families = enumerate_families(LAYER, q=[["1/2", 0, 0], [0, "1/2", 0], ["1/2", "1/2", 0]])
    lowest = []
    for family in families:
        with suppress(SpinGraphError):  # some have no member with equal lengths
            lowest.append(model.minimize(family, starts=2))
    best = min(lowest, key=lambda found: found.energy_per_site)
    assert identify(best.structure).order == order and len(identify(best.structure).q) == waves
    assert best.energy_per_site == pytest.approx(-J1 - J2 + (ring / 3 if waves == 3 else 3 * ring))


@pytest.mark.parametrize(
    ("crystal", "reach", "products"),
    [
        (bulk("Fe", "sc", a=2.5), 2.6, {"R1a": 6, "R1b": 3}),  # 3 squares
        # 8 triangles. 2 tetrahedra, 12 bent and 12 flat rhombi, and 3 squares.
        (bulk("Ni"), 2.6, {"Y1": 24, "R1": 6, "R2a": 24, "R2b": 12, "R3a": 24, "R3b": 12, "R4a": 6, "R4b": 3}),
    ],
)
@pytest.mark.filterwarnings("ignore:No ring")
def test_rings_of_cubic_lattices(crystal, reach, products):
    basis = allowed_terms(crystal.repeat((1, 2, 1)), cutoff=0, terms=Terms(three_spin=reach, four_spin=reach))
    assert sorted((ring.kind, len(ring.legs)) for ring in basis.rings) == sorted((n[0], m) for n, m in products.items())
    with pytest.raises(LimitError, match="four_spin=9"):
        allowed_terms(crystal, cutoff=3, terms=Terms(four_spin=9))


def test_the_sampler_has_the_right_energy_and_temperature(model):
    """In equilibrium ⟨|∇E|²⟩ = kT ⟨∇²E⟩, and on the sphere ∇² multiplies a harmonic of degree l by −l(l + 1)."""
    values, form, rng = np.array([0, 0, 0.004, 0.003, -0.002]), np.diag([6, 6, 1]), np.random.default_rng(0)
    sampler = Sampler(model.basis, values, form, np.full(24, 0.006), rng.normal(size=(36, 3)), rng)
    squares, curvatures = [], []
    for sweep in range(45):
        sampler.sweep()
        if sweep >= 15 and sweep % 3 == 0:
            spins = sampler.spins.T.astype(float)
            terms = model.basis.features(form, spins)[:, 1:] * values
            assert sampler.energies() == pytest.approx(terms.sum(1), abs=1e-7)
            curvatures.append(-36 * terms @ [0, 0, 2 + 6 + 2, 8, 8])
            squares += [((model.basis.torque_features(form, one) @ values) ** 2).sum() for one in spins]
    assert np.mean(squares) / np.mean(curvatures) == pytest.approx(0.006, rel=0.05)


def test_storage(model, tmp_path):
    e = random_spins((3, 2), 0)
    stored = json.loads(json.dumps(model.as_dict(), allow_nan=False))
    assert stored["version"] == 2 and SpinModel.from_dict(stored).table() == model.table()
    fixture = loadfn(support.DATA / "spin_model_v2.json")
    assert fixture.energy(state(e)) == pytest.approx(plaquette_energy(e)) and fixture.fit.torque_rmse < 1e-12
    with pytest.warns(SpinModelWarning, match="cannot hold three-spin terms or four-spin terms"):
        assert model.export(tmp_path / "model.jl", "sunny") == ("Y1", "R1a", "R1b")
