# %% [markdown]
# # 5. A ground-state search: iron
#
# **Extras:** the second half needs `pip install ".[atomate2]"`, run in the clone. With `pip install ".[gpaw]"` the
# energies are real DFT. Without it a made-up Heisenberg model stands in, and the output says so.
#
# Is bcc iron a ferromagnet? We list the up/down orderings of its cubic cell, calculate each, and rank them. One cell
# for all gives them the same k-points, so that much of the error cancels.

# %%
from contextlib import chdir
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator

from spingraph_ext import generate
from spingraph_ext.io import gpaw_atoms
from spingraph_ext.spinmodel import SpinModel, allowed_terms
from spingraph_ext.workflows import find_ground_state

iron = bulk("Fe", cubic=True)
options = {"supercell": [1, 1, 1], "order": "collinear", "equal_moments": True, "moments": {"Fe": 2.3}}
candidates = generate(iron, **options)
print(candidates)

# %% [markdown]
# ## With an ASE calculator
#
# Each run needs a new calculator, so you pass a function that makes one. These GPAW settings take seconds and are far
# from converged. For VASP, return `vasp_atoms(atoms, ...)` from `spingraph_ext.io`.


# %%
def dft(atoms):
    return gpaw_atoms(
        atoms,
        mode={"name": "pw", "ecut": 300},
        kpts=(4, 4, 4),
        occupations={"name": "fermi-dirac", "width": 0.1},
        convergence={"energy": 1e-2, "density": 1e-2, "eigenstates": 1e-3},
        txt=None,
    )


def heisenberg(atoms):
    """Not DFT: eight bonds of -0.05 eV between the cell's two atoms, whose moments stay as they are."""
    moments = atoms.get_initial_magnetic_moments()
    return SinglePointCalculator(atoms, energy=-8 * 0.05 * np.sign(moments[0] * moments[1]), magmoms=moments)


calculator = dft if find_spec("gpaw") else heisenberg
print("Energies from", "GPAW" if calculator is dft else "a made-up Heisenberg model, since GPAW is not installed")

with TemporaryDirectory() as folder:
    database = Path(folder) / "iron.db"
    ranking = find_ground_state(candidates, calculator, database=database)
    resumed = find_ground_state(candidates, calculator, database=database)  # reads the database, and runs nothing
print(ranking)
print("Moments of the ground state:", ranking[0].moments.round(2))

gap = ranking[1].energy_per_atom - ranking[0].energy_per_atom
assert [(run.status, run.symmetry.kind) for run in ranking] == [("ok", "ferromagnet"), ("ok", "antiferromagnet")]
assert np.allclose(abs(ranking[0].moments), 2.2, atol=0.3)  # μB; the moments stay near their starting length
assert 0.2 < gap < 0.6
assert [run.energy for run in resumed] == [run.energy for run in ranking]

# %% [markdown]
# Read the **status** before the energy. DFT is free to leave the state that it starts in: "collapsed" means that a
# moment vanished, and "moved" that it ended in another state. The database keeps each run as it ends, so after a crash
# the same call runs only what is missing.
#
# ## Among hundreds of candidates
#
# Cells of up to four atoms hold about 200 structures. With `adaptive=True` a spin model is fitted to the runs so far,
# and only the promising ones are calculated. To keep this quick, a made-up model with competing exchange gives the
# energies. `dft` would do as well, with k-points of one density in all cells.

# %%
made_up = SpinModel(allowed_terms(iron, cutoff=3.0, terms="isotropic"), {"J1": -0.010, "J2": 0.012})
many = generate(iron, max_cell_size=4, equal_moments=True, moments={"Fe": 2.3}, limit=None)


def competing(atoms):
    return SinglePointCalculator(atoms, energy=made_up.energy(atoms), magmoms=atoms.get_initial_magnetic_moments())


search = find_ground_state(many, competing, adaptive=True)
print(search)

lowest = min(made_up.energy(atoms) / len(atoms) for atoms in many)  # with DFT, this check would cost 200 runs
assert len(search) < 20 and search[0].energy_per_atom <= lowest + search.energy_tolerance

# %% [markdown]
# ## As a jobflow flow
#
# With VASP set up for atomate2, `MagneticOrderingsMaker(generate_options=options).make(structure)` is all you need: it
# relaxes each ordering, runs it statically and ranks the results.
#
# **VASP is not run here.** The Maker below takes the place of atomate2's VASP job, and gets its energy and moments from
# the calculator above. The flow, jobflow and the summary are the real ones. atomate2 will warn that nothing is relaxed.

# %%
if not find_spec("atomate2"):
    print('The second half needs atomate2. In the clone, run: pip install ".[atomate2]"')
    raise SystemExit

from atomate2.vasp.jobs.core import StaticMaker  # noqa: E402
from emmet.core.tasks import OutputDoc, TaskDoc  # noqa: E402
from emmet.core.vasp.calculation import CalculationInput  # noqa: E402
from jobflow import JobStore, job, run_locally  # noqa: E402
from maggma.stores import MemoryStore  # noqa: E402
from pymatgen.core import Structure  # noqa: E402

from spingraph_ext.workflows import MagneticOrderingsMaker  # noqa: E402


class InPlaceOfVasp(StaticMaker):
    @job
    def make(self, structure, prev_dir=None):
        (run,) = find_ground_state([structure], calculator)
        final = structure.copy(site_properties={"magmom": run.moments.tolist()})
        return TaskDoc(
            dir_name=str(Path.cwd()),
            calcs_reversed=[],
            structure=final,
            input=CalculationInput(structure=structure, incar={"NSW": 0}),
            output=OutputDoc(structure=final, energy=run.energy, energy_per_atom=run.energy_per_atom),
        )


maker = MagneticOrderingsMaker(static_maker=InPlaceOfVasp(), relax_maker=None, generate_options=options)
flow = maker.make(Structure.from_ase_atoms(iron))

store = JobStore(MemoryStore())
with TemporaryDirectory() as folder, chdir(folder):
    run_locally(flow, store=store, create_folders=True, raise_immediately=True, log=False)
summary = flow.output.resolve(store)

outputs = sorted(summary.outputs, key=lambda output: output.energy_per_atom)
for output in outputs:
    print(f"{1000 * output.energy_above_ground_state_per_atom:6.1f} meV/atom, moments", np.round(output.magmoms, 2))

assert summary.ground_state_ordering.value == "FM"
assert np.isclose(outputs[1].energy_above_ground_state_per_atom, gap, atol=1e-3)  # both routes agree

# %% [markdown]
# For a real search, converge the settings, allow larger cells with `max_cell_size`, and drop `order="collinear"` to
# take in noncollinear states. The Maker takes `adaptive=True` too, and `spingraph next` does the same through a queue.
