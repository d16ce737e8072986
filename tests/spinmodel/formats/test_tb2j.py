"""Reading TB2J's exchange.out. The sample has made-up couplings, and was written by TB2J 0.9.22 itself."""

import gzip

import numpy as np
import pytest
from ase import Atoms
from scipy.spatial.transform import Rotation

import support
from spingraph_ext.errors import SpinGraphError
from spingraph_ext.spinmodel import SpinModel, SpinModelWarning, allowed_terms

pytestmark = pytest.mark.filterwarnings("error::spingraph_ext.spinmodel.SpinModelWarning")
SAMPLE = support.DATA / "tb2j_exchange.out"
RULE = "=" * 90


def iron_file(path, couplings):
    """As old versions write the cubic cell of bcc iron; `couplings` gives J_iso for the pairs' directions."""
    lines = [
        RULE,
        "Cell (Angstrom):",
        " 2.830 -0.000 0.000",
        " 0.000 2.830 0.000",
        " 0.000 0.000 2.830",
        RULE,
        "Atoms:",
    ]
    lines += ["Atom number x y z w_charge w_magmom", "Fe1 0.0 0.0 0.0 8.0 2.2", "Fe2 1.415 1.415 1.415 8.0 -2.2"]
    lines += ["Total 16.0 0.0", RULE, "Exchange:"]
    for cell in np.ndindex(2, 2, 2):
        vector, value = 1.415 - 2.83 * np.array(cell), couplings(cell)
        lines += ["-" * 88, f"  Fe1 Fe2 {tuple(-n for n in cell)} {value} {tuple(vector.round(3).tolist())} 2.451"]
        lines += [f"J_iso: {value}", "Orbital contributions:", " [[ 0.564 -0.   ]", " [-0.    -5.059]]"]
    path.write_text("\n".join(lines))
    return path


def test_the_file_that_tb2j_wrote():
    model = SpinModel.from_tb2j(SAMPLE)
    assert len(model.values) == 11 and 1e3 * model.values["A(Cr)zz"] == pytest.approx(2.93587436)
    # The first pair of the file runs along y. This is its "Combined J tensor".
    along_y = np.array([[-0.055, 0, -1.811], [0, 1.423, 0], [-1.811, 0, 0.085]])
    assert np.linalg.eigvalsh(1e3 * model.pairs[0].tensor) == pytest.approx(np.linalg.eigvalsh(-2 * along_y), abs=3e-3)
    assert model.basis.crystal.moments == pytest.approx(3.1)
    assert SpinModel.from_tb2j(SAMPLE, cutoff=4).basis.names == model.basis.names[:5]


def test_magnopy_reads_the_same_pair_energies():
    magnopy = pytest.importorskip("magnopy")
    model, theirs = SpinModel.from_tb2j(SAMPLE), magnopy.make_supercell(magnopy.io.load_tb2j(SAMPLE), (3, 3, 1))
    pairs = SpinModel(model.basis, model.values | {"A(Cr)zz": 0})  # magnopy reads no single-ion terms
    atoms, spins = support.atoms("CrI3").repeat((3, 3, 1)), Rotation.random(18, random_state=0).apply([0, 0, 1])
    gaps = np.array(theirs.magnetic_atoms.positions)[:, None] - atoms.get_scaled_positions()
    atoms.arrays["initial_magmoms"] = np.zeros((72, 3))
    atoms.arrays["initial_magmoms"][abs(gaps - np.rint(gaps)).sum(2).argmin(1)] = spins
    assert 1e3 * pairs.energy(atoms) == pytest.approx(magnopy.Energy(theirs).E_0(spins), abs=0.01)


@pytest.mark.parametrize(("name", "cutoff"), [("CrI3", 7), ("Mn3Sn", 3), ("Cr2O3", 3.5)])
def test_our_export_returns(tmp_path, name, cutoff):
    basis, rng = (
        allowed_terms(support.atoms(name), cutoff=cutoff, terms={"single_ion": False}),
        np.random.default_rng(0),
    )
    model = SpinModel(basis, {name: 1e-3 * rng.normal() for name in basis.names})
    model.export(tmp_path / "exchange.out", "tb2j")
    assert SpinModel.from_tb2j(tmp_path).values == pytest.approx(model.values)


def test_a_magnetic_cell_is_reduced_and_unequal_bonds_are_averaged(tmp_path):
    assert SpinModel.from_tb2j(iron_file(tmp_path / "a", lambda cell: 18.0)).values == pytest.approx({"J1": -0.036})
    with pytest.warns(SpinModelWarning, match="averaged.*2.45 Å by 7 meV"):
        model = SpinModel.from_tb2j(iron_file(tmp_path / "b", lambda cell: 18.0 if any(cell) else 22.0))
    assert model.values == pytest.approx({"J1": -0.037})


def test_uniaxial_anisotropy(tmp_path):
    chain = Atoms("Fe", cell=[2.5, 9, 11], pbc=True)
    SpinModel(allowed_terms(chain, cutoff=3, terms="isotropic"), {"J1": 0.01}).export(tmp_path / "a", "tb2j")
    section = f"{'-' * 90}\nSingle Ion Anisotropy (meV): \nAtom number k1 k1dir\nFe1 0.3000 ( 0.0, 0.0, 1.0)\n"
    (tmp_path / "b").write_text((tmp_path / "a").read_text().replace(f"{RULE}\nExchange", f"{section}{RULE}\nExchange"))
    assert SpinModel.from_tb2j(tmp_path / "b").single_ions[0].tensor == pytest.approx(1e-4 * np.diag([1, 1, -2]))


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace(" -", " −").replace("   ", "\t").encode(),
        lambda text: gzip.compress(text.replace("\n", "\n\n").encode()),
    ],
)
def test_however_it_was_saved(tmp_path, resave):
    (tmp_path / "a").write_bytes(resave(SAMPLE.read_text()))
    assert SpinModel.from_tb2j(tmp_path / "a").values == SpinModel.from_tb2j(SAMPLE).values


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: "hello", "no section 'Cell"),
        (lambda text: text[: text.rindex("[Testing!]J_ani")], "cut off"),
        (lambda text: text[: text.rindex("J_ani") + 30], "9 numbers"),
        (lambda text: text.replace("0.4842 ", "0,4842 "), "5 numbers"),
        (lambda text: text.replace("6.72000000", "7.72000000"), "does not fit the cell"),
        (lambda text: text.replace("Cr1   Cr2", "Cr1   Cr3"), "Cr3"),
        (lambda text: text.replace("3.1000", "0.0000"), "without a moment"),
    ],
)
def test_damaged_files(tmp_path, spoil, message):
    (tmp_path / "a.out").write_text(spoil(SAMPLE.read_text()))
    with pytest.raises(SpinGraphError, match=f"a.out.*{message}"):
        SpinModel.from_tb2j(tmp_path / "a.out")
