"""The adapters lose nothing and share nothing."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, mx2
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms
from pymatgen.core import IStructure, Lattice, Species, Structure
from pymatgen.electronic_structure.core import Magmom
from pymatgen.io.ase import AseAtomsAdaptor

import support
from spingraph_ext import AseAdapter, MagneticStructure, PymatgenAdapter, SpinGraphError, generate
from spingraph_ext.adapters.convert import as_magnetic, moments_of

VECTORS = [[3.0, 0.0, 0.0], [-1.5, 2.5, 0.0], [0.0, 0.0, 0.0]]


def decorated(cls=Structure):
    return cls(
        Lattice([[0, 4, 0], [4, 0.5, 0], [1, 0, 9]], pbc=(True, True, False)),
        [Species("Mn", 2), Species("Mn", 2.5), "O"],
        [[0, 0, 0], [0.5, 0.5, 0.25], [1.25, 0, -0.5]],
        site_properties={
            "magmom": [Magmom(vector) for vector in VECTORS],
            "selective_dynamics": [[True] * 3, [False] * 3, [True, False, True]],
            "wyckoff": ["2a", "2a", "4 f"],
            "ragged": [[1], [1, 2], None],
            "mixed": [1, "one", 2.5],
        },
        labels=["Mn1", "Mn B", None],
        properties={"source": {"id": [1, 2]}},
    )


@pytest.mark.parametrize("adapter", [AseAdapter, PymatgenAdapter])
@pytest.mark.parametrize("cls", [Structure, IStructure])
def test_round_trip_keeps_everything(adapter, cls):
    magnetic = as_magnetic(decorated(cls))
    assert magnetic.site_properties["magmom"] == VECTORS
    back = adapter.to_magnetic(adapter.from_magnetic(magnetic))
    assert type(back) is MagneticStructure and back.pbc == (True, True, False)
    assert np.allclose(back.cart_coords, magnetic.cart_coords) and back.lattice == magnetic.lattice
    assert (back.species, back.labels) == (magnetic.species, ["Mn1", "Mn B", "O"])
    assert (back.site_properties, back.properties) == (magnetic.site_properties, magnetic.properties)


def test_results_share_nothing_with_the_input():
    structure = decorated()
    magnetic = as_magnetic(structure)
    plain, atoms = PymatgenAdapter.from_magnetic(magnetic), AseAdapter.from_magnetic(magnetic)
    assert type(plain) is Structure and type(atoms) is Atoms
    for properties in (magnetic.properties, plain.properties, atoms.info):
        properties["source"]["id"].append(3)
        assert properties["source"]["id"] == [1, 2, 3]
    magnetic[0].properties["ragged"].append(5)
    assert structure.properties == {"source": {"id": [1, 2]}} and structure[0].properties["ragged"] == [1]


def test_atoms_round_trip():
    atoms = bulk("Fe", cubic=True)
    atoms.set_tags([1, 2])
    atoms.set_masses([54, 57])
    atoms.set_initial_charges([0.5, -0.5])
    atoms.set_velocities([[1, 0, 0], [0, 2, 0]])
    atoms.set_constraint(FixAtoms([1]))
    back = AseAdapter.from_magnetic(AseAdapter.to_magnetic(atoms))
    assert set(back.arrays) == set(atoms.arrays) and back.constraints[0].index.tolist() == [1]
    for name, array in atoms.arrays.items():
        assert back.arrays[name].shape == array.shape and np.allclose(back.arrays[name], array), name


def test_pymatgens_adaptor_agrees_with_ours():
    magnetic = as_magnetic(support.structure("Cr2O3")).add_oxidation_state_by_element({"Cr": 3, "O": -2})
    magnetic.add_site_property("magmom", np.arange(30).reshape(10, 3))
    for back in (
        as_magnetic(AseAtomsAdaptor.get_atoms(magnetic)),
        as_magnetic(AseAtomsAdaptor.get_structure(AseAdapter.from_magnetic(magnetic))),
    ):
        assert back.species == magnetic.species and back.site_properties == magnetic.site_properties


def test_moments_of():
    atoms = support.atoms("Co")
    assert moments_of(atoms) is None and moments_of(support.structure("Co")) is None
    atoms.calc = SinglePointCalculator(atoms, magmoms=[1.5, -1.5])
    assert moments_of(atoms).tolist() == as_magnetic(atoms).site_properties["final_magmom"] == [1.5, -1.5]
    atoms.set_initial_magnetic_moments(VECTORS[:2])
    assert moments_of(atoms).tolist() == VECTORS[:2]
    assert moments_of(support.structure("Co").add_spin_by_site([2, -2])).tolist() == [2, -2]


def test_a_sheet_without_a_third_vector():
    atoms = mx2()
    structure = as_magnetic(atoms)
    assert structure.pbc == (True, True, False) and np.allclose(structure.cart_coords, atoms.positions)
    assert not atoms.cell[2].any()


def test_provenance_that_went_stale_on_atoms_is_dropped():
    atoms = generate(support.atoms("MnF2"), limit=1)[0]
    assert as_magnetic(atoms).properties["spingraph"] == atoms.info["spingraph"]
    for changed in (atoms.repeat((2, 1, 1)), atoms[::-1]):
        assert as_magnetic(changed).properties["spingraph"] == {"version": 1}


def test_refusals_name_the_cause():
    shared = Structure(np.eye(3) * 3, [{"Fe": 0.5, "Ni": 0.5}], [[0, 0, 0]], labels=["M1"])
    with pytest.raises(SpinGraphError, match=r"Site 0 \(M1\) is shared"):
        AseAdapter.from_magnetic(shared)
    with pytest.raises(SpinGraphError, match="missing or singular"):
        as_magnetic(Atoms("Fe", pbc=True))
    with pytest.raises(SpinGraphError, match="one structure, not a list"):
        as_magnetic([1, 2])
