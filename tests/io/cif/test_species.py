"""Type symbols that say more than an element."""

import pytest

import support
from spingraph_ext import SpinGraphError
from spingraph_ext.io import read_crystal


def test_a_spin_in_a_type_symbol_is_not_skipped(tmp_path):
    text = support.structure("MnO").to(fmt="cif")
    (tmp_path / "plain.cif").write_text(text.replace("  Mn  Mn", "  Mn2+  Mn"))
    (tmp_path / "spin.cif").write_text(text.replace("  Mn  Mn", "  Mn2+,spin=5  Mn"))
    assert "Mn2+" in [str(species) for species in read_crystal(tmp_path / "plain.cif").species]
    with pytest.raises(SpinGraphError, match="spin=5.*not understood"):
        read_crystal(tmp_path / "spin.cif")
