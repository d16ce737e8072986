"""Labels of structures as a calculation leaves them: noisy, with induced moments, or in a slab."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, mx2
from ase.calculators.singlepoint import SinglePointCalculator
from ase.neighborlist import neighbor_list
from hypothesis import given
from hypothesis import strategies as st

import support
from invariants import quick, record
from spingraph_ext import SpinGraphError, SpinGraphWarning, generate, identify


def magnetised(name, moments):
    atoms = support.atoms(name)
    atoms.set_initial_magnetic_moments(moments)
    return atoms


def fluoride(direction=(0, 0, 1), canting=(0, 0, 0)):
    signs = np.array([1, -1, 0, 0, 0, 0])
    return magnetised("MnF2", 4.6 * np.outer(signs, direction) + np.outer(signs != 0, canting))


def disturbed(atoms, seed):
    """Each atom moved by 0.005 Å, and each moment changed by up to 2% of the longest, on the ligands too."""
    atoms, rng = atoms.copy(), np.random.default_rng(seed)
    steps = rng.normal(size=(2, len(atoms), 3))
    steps /= np.linalg.norm(steps, axis=2, keepdims=True)
    atoms.positions += 0.005 * steps[0]
    atoms.arrays["initial_magmoms"] += 0.02 * np.abs(atoms.arrays["initial_magmoms"]).max() * steps[1]
    return atoms


def labels(found):
    return found.kind, found.order, found.bns, found.g0, found.l0, found.name, found.shells


@quick
@given(st.sampled_from(["MnF2", "MnTe", "Mn3Sn", "MnO"]), st.integers(0, 3), st.integers(0, 10**6))
def test_loose_finds_the_intended_state_and_the_default_warns(name, place, seed):
    exact = generate(support.atoms(name), symmetry="msg", limit=4)[place]
    noisy = disturbed(exact, seed)
    assert labels(identify(noisy, loose=True)) == labels(identify(exact))
    with pytest.warns(SpinGraphWarning, match="loose=True"):
        identify(noisy)


def test_exact_structures_and_chosen_tolerances_give_no_warning():
    nearly_equal = generate(support.atoms("MnO"), equal_moments=False, limit=8)
    with warnings.catch_warnings():
        warnings.simplefilter("error", SpinGraphWarning)
        assert identify(fluoride((0, 1, 0), canting=(0.05, 0, 0))).name.startswith("canted antiferromagnet")
        assert [identify(one).kind for one in nearly_equal] == [record(one)["kind"] for one in nearly_equal]
        assert identify(disturbed(fluoride(), 0), loose=False).bns == "1.1"
        assert identify(disturbed(fluoride(), 0), moment_tolerance=0.001).bns == "1.1"


def test_results_of_calculations_are_loose_by_default():
    atoms = support.atoms("MnF2")
    atoms.calc = SinglePointCalculator(atoms, magmoms=[4.63, -4.57, 0.03, -0.02, 0.04, 0.01])
    assert (identify(atoms).kind, identify(atoms, loose=False).kind) == ("altermagnet", "ferrimagnet")
    with pytest.raises(SpinGraphError, match="loose='yes'"):
        identify(atoms, loose="yes")


def test_a_long_moment_does_not_swallow_a_short_one():
    atoms = Atoms("GdCu", scaled_positions=[[0, 0, 0], [0.5] * 3], cell=[3.5] * 3, pbc=True) * (2, 1, 1)
    atoms.set_initial_magnetic_moments([7.1, 0.3, 6.9, -0.3])
    assert identify(atoms, loose=True).name == "ferrimagnet (Cu A-type; Gd ferromagnetic)"


@pytest.mark.parametrize(
    ("other", "moment", "kind"), [("O", -0.08, "ferromagnet"), ("I", -0.6, "ferromagnet"), ("Ni", -0.08, "ferrimagnet")]
)
def test_induced_moments_do_not_change_the_kind(other, moment, kind):
    atoms = magnetised("MnF2", [2.1] * 2 + [moment] * 4)
    atoms.symbols[2:] = other
    assert identify(atoms).kind == kind


def test_tilted_induced_moments_leave_an_altermagnet_one():
    atoms = fluoride()
    atoms.arrays["initial_magmoms"][2:] = [[0.05, 0, 0], [-0.05, 0, 0], [0, 0.05, 0], [0, -0.05, 0]]
    assert identify(atoms, loose=False).kind == "altermagnet"


def test_q_in_the_given_cell_is_what_generate_takes():
    atoms = bulk("Fe", cubic=True)
    atoms.set_initial_magnetic_moments([2, -2])
    found = identify(atoms)
    assert found.q_in_cell == [(1, 0, 0)] and {abs(x) for x in found.q[0]} == {Fraction(1, 2)}
    assert identify(generate(atoms, q=found.q_in_cell)[0]).name == found.name == "Néel antiferromagnet"


def splitting(atoms):
    """The largest spin splitting of a tight-binding model with one orbital on each atom."""
    first, second, lengths, bonds = neighbor_list("ijdD", atoms, 5.0)
    moments, worst = np.diag(atoms.get_initial_magnetic_moments()) / 5, 0.0
    for k in np.random.default_rng(0).random((4, 3)) @ atoms.cell.reciprocal() * 2 * np.pi:
        hopping = np.diag(np.cos(atoms.numbers)).astype(complex)
        np.add.at(hopping, (first, second), np.exp(2.5 - lengths + 1j * bonds @ k))
        worst = max(worst, np.abs(np.linalg.eigvalsh(hopping + moments) - np.linalg.eigvalsh(hopping - moments)).max())
    return worst


def bilayer():
    lower = mx2("VSe2", "2H", a=3.33, thickness=3.2, vacuum=12)
    upper = lower.copy()
    upper.translate([0, 0, 6.2])
    return lower + upper


def lieb_layer():
    places = [[0.5, 0, 0.5], [0, 0.5, 0.5], [0, 0, 0.5], [0.5, 0.5, 0.42], [0.5, 0.5, 0.58]]
    return Atoms("V2OSe2", scaled_positions=places, cell=[3.9, 3.9, 20], pbc=[True, True, False])


def wire():
    """Only a mirror along the wire relates its two rows of V."""
    places = [[9, 10, 0], [11.6, 10, 0], [10.3, 11.4, 0.4], [10.3, 8.9, 1.7]]
    return Atoms("V2OSe", positions=places, cell=[20, 20, 3.3], pbc=[False, False, True])


@pytest.mark.parametrize("across_vacuum", [False, True])
@pytest.mark.parametrize(("build", "split"), [(bilayer, False), (lieb_layer, True), (wire, False)])
def test_a_layer_or_wire_is_an_altermagnet_only_if_its_bands_split(build, split, across_vacuum):
    atoms = build()
    atoms.pbc |= across_vacuum
    options = {"magnetic": "V", "q": [0, 0, 0], "order": "collinear"}
    (found,) = generate(atoms, kind="altermagnet" if split else "antiferromagnet", **options)
    assert bool(splitting(found) > 1e-6) == split
    assert identify(found).kind == record(found)["kind"]
    assert split or not generate(atoms, kind="altermagnet", **options)
