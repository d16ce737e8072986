"""`identify` and its command give the irreps, the allowed properties and the domains."""

import pickle

import pytest

import orders
import support
from spingraph_ext import generate, identify, write_magnetic
from spingraph_ext.cli import main


def test_the_result_and_the_command(tmp_path, capsys):
    found = pickle.loads(pickle.dumps(identify(orders.cr2o3())))
    assert (found.irreps[0].label, found.properties.point_group) == ("mGM1-", "-3'm'")
    write_magnetic(orders.cr2o3(), path := tmp_path / "Cr2O3.mcif")
    assert main(["identify", str(path)]) == 0
    text = capsys.readouterr().out
    assert all(words in text for words in ("mGM1- 100.0%", "R-3c (", "magnetoelectric xx + yy, zz", "2 domains"))


@pytest.mark.filterwarnings("error::spingraph_ext.SpinGraphWarning")
def test_moments_without_a_direction_get_what_holds_for_any(tmp_path, capsys):
    (structure,) = generate(support.structure("MnF2"), kind="altermagnet", limit=1)
    assert identify(structure).irreps[0].label == "GM4+"  # B2g, as the d-wave is
    write_magnetic(structure, path := tmp_path / "MnF2.mcif")
    assert main(["identify", str(path)]) == 0
    assert "depends on the direction" in capsys.readouterr().out
