"""The command as a process: imports, encodings and pipes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from pymatgen.core import Structure

COMMAND = [sys.executable, "-m", "spingraph_ext.cli"]
IRON = str(Path(__file__).parents[2] / "tutorials" / "crystals" / "Fe.cif")


@pytest.mark.parametrize("words", [[], ["--version"], ["generate", "--help"], ["fit", "--help"]])
def test_help_imports_nothing_heavy_and_suits_an_ascii_terminal(words):
    environment = os.environ | {"PYTHONIOENCODING": "ascii", "PYTHONPROFILEIMPORTTIME": "1"}
    done = subprocess.run([*COMMAND, *words], capture_output=True, encoding="ascii", env=environment)
    assert done.returncode == 0 and "spingraph" in done.stdout and "\\" not in done.stdout
    assert "argparse" in done.stderr and "numpy" not in done.stderr


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")
def test_a_closed_pipe_is_quiet_and_costs_no_file(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    words = ["generate", IRON, "--magnetic", "Fe", "--limit", "2", "--quiet", "-o", str(tmp_path)]
    done = subprocess.run([*COMMAND, *words], stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (done.returncode, done.stderr, len(list(tmp_path.iterdir()))) == (141, "", 2)


SLOW_TO_IMPORT = {
    *("scipy", "networkx", "matplotlib", "pandas", "plotly", "sympy", "findspingroup", "tqdm", "ase.io"),
    *("pymatgen.io.ase", "pymatgen.io.vasp", "pymatgen.symmetry.analyzer"),
    *("spingraph_ext.view", "spingraph_ext.spinmodel", "spingraph_ext.workflows", "spingraph_ext.diffraction"),
}


@pytest.mark.parametrize("line", ["generate MnO.cif --limit 10", "suggest POSCAR", "generate cubic.cif"])
def test_a_small_search_imports_nothing_slow(tmp_path, line):
    """Together these imports take several times as long as the search, and scipy's alone as long as all of it."""
    shutil.copy(Path(IRON).with_name("MnO.cif"), tmp_path)
    crystal = Structure.from_file(tmp_path / "MnO.cif")
    crystal.to(tmp_path / "POSCAR", fmt="poscar")
    crystal.to(tmp_path / "cubic.cif", symprec=0.01)  # with 192 operations, as a database gives it
    script = "import sys; from spingraph_ext.cli import main; print(main(), *sys.modules)"
    command, name, *options = line.split()
    words = [command, str(tmp_path / name), *options, "--quiet"]
    done = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, text=True, errors="replace")
    code, *modules = done.stdout.splitlines()[-1].split()
    assert code == "0" and "spingraph_ext.search" in modules and not SLOW_TO_IMPORT & set(modules)
