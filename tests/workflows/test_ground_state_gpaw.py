"""The search with real GPAW, on the two-atom cell of bcc iron."""

import os

import numpy as np
import pytest
from ase.build import bulk

from spingraph_ext import SpinGraphError, generate
from spingraph_ext.io import gpaw_atoms
from spingraph_ext.workflows import find_ground_state

gpaw = pytest.importorskip("gpaw")

CHEAP = {"mode": {"name": "pw", "ecut": 300}, "occupations": {"name": "fermi-dirac", "width": 0.1}, "txt": None}


def test_iron_is_ferromagnetic(tmp_path):
    cell = bulk("Fe", cubic=True)
    candidates = generate(
        cell, order="collinear", supercell=np.eye(3, dtype=int), moments={"Fe": 2.3}, equal_moments=True
    )
    database = tmp_path / "iron.db"

    def calculator(atoms, ecut=300):
        log = tmp_path / f"{atoms.info['spingraph']['rank']}.txt"
        return gpaw_atoms(atoms, kpts=(4, 4, 4), **CHEAP | {"txt": log, "mode": {"name": "pw", "ecut": ecut}})

    ranking = find_ground_state(candidates, calculator, database=database)
    assert [(run.status, run.symmetry.kind) for run in ranking] == [("ok", "ferromagnet"), ("ok", "antiferromagnet")]
    assert np.abs(ranking[0].moments) == pytest.approx(2.2, abs=0.3)
    assert 0.2 < ranking[1].energy_per_atom - ranking[0].energy_per_atom < 0.6
    resumed = find_ground_state(candidates, calculator, database=database)
    assert [run.energy for run in resumed] == [run.energy for run in ranking]
    with pytest.raises(SpinGraphError, match="ecut was 300 and is 400"):
        find_ground_state(candidates, lambda atoms: calculator(atoms, 400), database=database)
    assert ["Converged" in log.read_text() for log in tmp_path.glob("*.txt*")] == [True, True]


def test_vectors_that_gpaw_would_not_read_are_explained():
    cell = bulk("Fe")
    del cell.arrays["initial_magmoms"]
    cell.set_initial_magnetic_moments([[2.3, 0, 0]])
    (run,) = find_ground_state([cell], lambda: gpaw.GPAW(**CHEAP))
    assert run.status == "failed" and "gpaw_atoms" in run.message


@pytest.mark.skipif(os.environ.get("SPINGRAPH_SLOW") != "1", reason="a noncollinear DFT run; set SPINGRAPH_SLOW=1")
def test_a_constrained_run_holds_its_angle():
    cell = bulk("Fe", cubic=True)
    del cell.arrays["initial_magmoms"]
    cell.set_initial_magnetic_moments([[2.3, 0, 0], [0, 2.3, 0]])
    (run,) = find_ground_state([cell], lambda atoms: gpaw_atoms(atoms, constrain=True, kpts=(2, 2, 2), **CHEAP))
    assert (run.status, run.symmetry.order) == ("ok", "coplanar")
    first, second = run.moments / np.linalg.norm(run.moments, axis=1, keepdims=True)
    assert np.degrees(np.arccos(first @ second)) == pytest.approx(90, abs=4)
