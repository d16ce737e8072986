"""What `enumerate_families(..., incommensurate=True)` returns, and the approximants of its members."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from modulated import parent_of, random_member
from pymatgen.core import Lattice, Structure

from spingraph_ext import LimitError, SpinGraphError, enumerate_families, generate, identify
from spingraph_ext.analysis import decompose
from spingraph_ext.cli import main

CHROMIUM = bulk("Cr", cubic=True)
Q = [0, 0, 0.9512]
SCREW = Structure.from_spacegroup(152, Lattice.hexagonal(4, 6), ["Mn", "O"], [(0.3, 0, 1 / 3), (0.37, 0.11, 0.07)])
CENTRED = Structure.from_spacegroup(63, Lattice.orthorhombic(4, 5, 6), ["Mn"], [(0, 0.2, 0.25)])


def families_of(crystal=CHROMIUM, q=Q, **options):
    return enumerate_families(crystal, q=q, incommensurate=True, **options)


def test_one_atom_has_the_textbook_orders_without_spin_orbit_coupling():
    rows = [(family.shape, family.order, family.dimension, str(family.irreps)) for family in families_of()]
    assert rows == [
        ("spiral", "coplanar", 1, "DT1"),
        ("spin-density wave", "collinear", 1, "DT1"),
        ("elliptical spiral", "coplanar", 2, "DT1"),
    ]
    cone, fan = families_of(q=[[0, 0, 0], Q], require_all_q=True)[:2]
    assert (cone.shape, cone.dimension, cone.kind, fan.shape) == ("cone", 2, "ferrimagnet", "fan")
    assert cone.q == [(0, 0, 0), (0, 0, 0.9512)]


def test_a_cycloid_is_polar_and_needs_two_irreps_while_a_helix_is_neither():
    families = families_of(symmetry="msg")
    (helix,) = (family for family in families if family.shape == "helix")
    assert (helix.point_group, helix.dimension, str(helix.irreps), helix.allowed) == ("4221'", 1, "mDT5", ())
    cycloid = families_of(symmetry="msg", allows="polarisation")[0]
    assert (cycloid.shape, cycloid.point_group, str(cycloid.irreps)) == ("elliptical cycloid", "mm21'", "mDT4 & mDT5")
    assert families[-1].dimension == 5  # three complex amplitudes, less the phase
    assert [family.label for family in families_of(symmetry="msg", irrep="mDT4")] == ["139.532 I4/mmm1'"]
    assert {family.order for family in families_of(symmetry="msg", order="collinear")} == {"collinear"}
    assert not families_of(kind="ferromagnet")


@pytest.mark.parametrize("symmetry", ["msg", "ssg"])
@pytest.mark.parametrize(
    ("crystal", "q"), [(SCREW, [0.333, 0.333, 0.21]), (CENTRED, [[0, 0, 0], [0.31, 0, 0.5]]), (CENTRED, [1, 0, 0.13])]
)
def test_every_superspace_operation_keeps_a_member(crystal, q, symmetry):
    rng = np.random.default_rng(0)
    families = families_of(crystal, q, magnetic="Mn", symmetry=symmetry)
    parent = parent_of(families[0])
    positions = parent["positions"] @ np.linalg.inv(parent["input_cell"])
    for family in families[:: 1 + len(families) // 25]:
        (constant, wave), group = random_member(family, rng), family.operations

        def moments(atoms, x4, constant=constant, wave=wave, q=group.q):
            return constant[atoms] + 2 * (wave[atoms] * np.exp(-2j * np.pi * (x4 - positions[atoms] @ q))[:, None]).real

        every, x4 = np.arange(len(positions)), rng.random(len(positions))
        for rotation, translation, spin in zip(group.rotations, group.translations, group.spins, strict=True):
            moved = np.column_stack([positions, x4]) @ rotation.T + translation
            gaps = (moved[:, None, :3] - positions) @ parent["input_cell"]
            targets = np.abs(gaps - np.rint(gaps)).sum(2).argmin(1)
            assert np.allclose(moments(targets, moved[:, 3]), moments(every, x4) @ spin.T, atol=1e-7)
        if (axis := group.spiral_axis) is not None:
            before = moments(every, x4)
            assert np.allclose(moments(every, x4 + 0.25), np.outer(before @ axis, axis) + np.cross(axis, before))


def test_the_list_does_not_depend_on_the_cell_the_origin_or_the_form_of_q():
    def summary(crystal, q):
        families = families_of(crystal, [[0, 0, 0], q], symmetry="msg")
        return sorted((family.label, family.dimension, family.order) for family in families)

    moved, matrix = CENTRED.copy(), np.array([[1, 0, 1], [0, 1, 0], [0, 1, 2]])
    moved.translate_sites(range(len(moved)), [0.13, 0.27, 0.41])
    assert summary(CENTRED, [0.31, 0, 0.5]) == summary(moved * matrix, matrix @ [-0.62 + 1, 1, -0.5])


def test_a_rounded_third_is_exact_only_where_symmetry_fixes_it():
    assert families_of(SCREW, [0.333, 0.333, 0.333], magnetic="Mn")[0].q[0] == pytest.approx((1 / 3, 1 / 3, 0.333))


def test_an_approximant_is_near_q_keeps_it_and_has_the_familys_irreps():
    spiral, wave = families_of()[:2]
    atoms = spiral.structure([2.0])
    record = atoms.info["spingraph"]
    assert record["q"] == [["0", "0", "20/21"]] and record["incommensurate"]["q"] == [Q]
    assert np.allclose(np.linalg.norm(atoms.get_initial_magnetic_moments(), axis=1), 2)
    assert identify(atoms).order == "coplanar" and [part.label for part in decompose(atoms, symmetry="ssg")] == ["DT1"]
    atoms = wave.structure([0.6], q=[0, 0, "9/10"], phase=0.25)
    expected = 0.6 * np.cos(2 * np.pi * (0.9 * atoms.positions[:, 2] / CHROMIUM.cell[2, 2] + 0.25))
    assert len(atoms) == 20 and np.allclose(atoms.get_initial_magnetic_moments(), expected)
    assert list(map(repr, families_of(atoms))) == list(map(repr, families_of()))  # q still refers to the small cell


def test_an_approximant_avoids_special_points():
    record = families_of(q=[0, 0, 0.999])[0].structure([1]).info["spingraph"]
    assert record["q"] == [["0", "0", "334/335"]]


LAYER = Atoms("Fe", cell=[3, 3, 0], pbc=[True, True, False])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"q": None}, "needs a propagation vector"),
        ({"q": [0, 0, 0]}, "Give one incommensurate vector"),
        ({"q": [Q, [0.9512, 0, 0]]}, "Give one incommensurate vector"),
        ({"q": [0, 0, 1]}, "special point of Im-3m"),
        ({"q": [0, 0, float("nan")]}, "finite numbers"),
        ({"q": [0, 0, 1e9]}, "component past"),
        ({"supercell": 2}, "no cell fits q"),
        ({"symmetry": "139.532"}, "no named parent"),
        ({"allows": "polarisation"}, "needs symmetry='msg'"),
        ({"irrep": "mDT9", "symmetry": "msg"}, "not an irrep"),
        ({"crystal": LAYER}, "not periodic"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(SpinGraphError, match=message):
        families_of(**options)


def test_bad_members_and_large_cells_are_refused(monkeypatch):
    family = families_of()[0]
    for arguments in ({"coefficients": [1, 2]}, {"q": [0, 0, 0.5]}, {"phase": "a"}):
        with pytest.raises(SpinGraphError, match=f"{next(iter(arguments))}="):
            family.structure(**{"coefficients": [1], **arguments})
    monkeypatch.setattr("spingraph_ext.incommensurate.group.MAX_SITES", 2)
    with pytest.raises(LimitError, match="3 magnetic sites"):
        families_of(SCREW, magnetic="Mn")


@pytest.mark.parametrize("call", [generate, enumerate_families])
def test_without_the_option_q_is_refused_and_the_option_is_named(call):
    with pytest.raises(SpinGraphError, match="is incommensurate.*incommensurate=True"):
        call(CHROMIUM, q=Q)


def test_the_command(tmp_path, capsys):
    CHROMIUM.write(path := str(tmp_path / "Cr.cif"))
    words = ["families", path, "--q", "0", "0", "0.9512", "--symmetry", "msg", "--limit", "1"]
    assert main(words) != 0 and "--incommensurate" in capsys.readouterr().err
    assert main([*words, "--incommensurate"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert "mDT4" in lines[1] and "-x1,-x2,-x3,-x4,+1" in lines and lines[-1].endswith("(0, 0, 0.5 a1)")
    assert main([*words, "--incommensurate", "-o", str(tmp_path / "models")]) != 0
    assert not (tmp_path / "models").exists()
