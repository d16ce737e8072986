# %% [markdown]
# # 6. Energy mapping, through to an ordering temperature and magnons: MnF2
#
# We fit exchange constants to the energies of a few magnetic structures, and get the ground state, the Néel
# temperature and the magnons from them.
#
# **The energies here are synthetic.** They come from made-up constants and noise, not from DFT, so that this runs in
# seconds and the fit can be checked against a known answer. The results are no prediction for MnF2.
#
# The convention is E = E0 + Σ J e_i·e_j, with unit vectors e and each bond counted once. Negative J is ferromagnetic.
# Values are in eV, and printed tables in meV.

# %%
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from ase.units import kB

from spingraph_ext import fit_spin_model, generate, identify, select_configurations
from spingraph_ext.spinmodel import allowed_terms, smallest_supercell
from spingraph_ext.view import plot_interactions, plot_magnons

CRYSTALS = Path(globals().get("__file__", "notebook")).parent / "crystals"  # a notebook runs in tutorials/

# %% [markdown]
# ## What to calculate
#
# Within 5 Å, Mn has three shells of neighbours. `terms="isotropic"` gives each a Heisenberg J, which suits energies
# without spin-orbit coupling. In too small a cell different bonds join the same two atoms and cannot be told apart, so
# we ask for the smallest cell that separates them, and for the structures in it that best determine the constants.

# %%
crystal = CRYSTALS / "MnF2.cif"
model_options = {"cutoff": 5.0, "terms": "isotropic"}
print(allowed_terms(crystal, **model_options).table())

supercell = smallest_supercell(crystal, **model_options)
configurations = select_configurations(crystal, supercell=supercell, count=8, **model_options)
print(f"{len(configurations)} structures of {len(configurations[0])} atoms, in the supercell", supercell, sep="\n")

# %% [markdown]
# ## The energies
#
# This is where you would run DFT on each structure, as in tutorial 5. In its place we sum over pymatgen's neighbour
# list, and add 0.1 meV of noise.

# %%
TRUE_J = {3.3: -0.4e-3, 3.8: 2.6e-3, 4.9: 0.05e-3}  # eV, by bond length in Å


def synthetic_energy(structure):
    spins = np.sign(structure.site_properties["magmom"])
    first, second, _, distances = structure.get_neighbor_list(5.0)
    exchange = np.array([TRUE_J.get(distance, 0) for distance in distances.round(1)])
    return -6.0 * len(structure) + (exchange * spins[first] * spins[second]).sum() / 2  # the list has each bond twice


rng = np.random.default_rng(0)
energies = [synthetic_energy(structure) + rng.normal(0, 1e-4) for structure in configurations]

# %% [markdown]
# ## The fit
#
# Compare the leave-one-out error with the residual. If it is far larger, calculate more structures.

# %%
model = fit_spin_model(crystal, configurations, energies, **model_options)
print(model.table())

j1, j2, j3 = (pair.J for pair in model.pairs)
assert np.allclose([j1, j2, j3], list(TRUE_J.values()), atol=2e-5)

# %% [markdown]
# ## The ground state
#
# The model ranks any structure of this crystal, also those that it was not fitted to. J2 couples the two sublattices
# antiferromagnetically, which gives the altermagnet of tutorial 4.

# %%
ranked = model.rank(generate(crystal, equal_moments=True, limit=20))
for candidate in ranked[:4]:
    gap = candidate.energy_per_site - ranked[0].energy_per_site
    print(f"{1000 * gap:5.2f} meV/Mn ", identify(candidate.structure))

assert identify(ranked[0].structure).kind == "altermagnet"

# %% [markdown]
# ## The ordering temperature
#
# Mean-field theory is instant, and too high because it ignores fluctuations. Monte Carlo includes them. Both treat the
# spins as classical. The lattices and the run are small here: for a result to quote, raise `size` and `sweeps` until
# it no longer changes. Both errors include the uncertainty of the fit.

# %%
mean_field = model.mean_field()
monte_carlo = model.monte_carlo(size=3, sweeps=600, seed=0)
print(f"Mean field:  {mean_field.temperature:.1f} ± {mean_field.error:.1f} K")
print(f"Monte Carlo: {monte_carlo.temperature:.1f} ± {monte_carlo.error:.1f} K, by {monte_carlo.method}")

# Each Mn has 2 parallel neighbours at J1, 8 opposite ones at J2 and 4 parallel ones at J3.
assert np.isclose(mean_field.temperature, (-2 * j1 + 8 * j2 - 4 * j3) / (3 * kB), rtol=1e-3)
# J2 alone makes a bcc net, for which the ratio is 0.77.
assert 0.70 < monte_carlo.temperature / mean_field.temperature < 0.85

# %% [markdown]
# ## Magnons
#
# Linear spin waves about the ground state give one band for each Mn, with S half the moment. A state that is not stable
# would give a warning. Papers on spin waves often write a bond as −2 J S·S, and the table can do the same.

# %%
ground_state = ranked[0].structure
bands = model.magnons(ground_state, [[0, 0, 0], [0, 0, 0.5]])
print(np.round(1000 * bands, 2), "meV at Γ and Z")
print(model.table("-2J S.S"))

# At Z a spin's two neighbours along c precess against it, and the other sublattice gives only its mean field.
assert np.allclose(bands[1], (8 * j2 - 4 * j1) / 2.5)

# %% [markdown]
# ## Keep it
#
# `export` also writes input for Sunny, SpinW, magnopy, Spirit, VAMPIRE and UppASD.

# %%
with TemporaryDirectory() as name:
    folder = Path(name)
    model.export(folder / "MnF2.json", "json")
    plot_interactions(model).savefig(folder / "MnF2.png")
    plot_magnons(model, ground_state).savefig(folder / "magnons.png")
    print(sorted(path.name for path in folder.iterdir()))
