"""The stand-in for pymatgen's enumerator, read with pymatgen's own analyzer."""

import inspect
from itertools import combinations

import numpy as np
import pytest
from pymatgen.analysis.magnetism import analyzer
from pymatgen.core import Lattice, Structure
from pymatgen.io.vasp.sets import MPRelaxSet

import support
from spingraph_ext import SpinGraphError
from spingraph_ext.workflows import MagneticStructureEnumerator

NIO = Structure.from_spacegroup(225, Lattice.cubic(4.17), ["Ni", "O"], [[0, 0, 0], [0.5, 0.5, 0.5]])
ALLOY = Structure(Lattice.cubic(2.86), ["Fe", "Co"], [[0, 0, 0], [0.5, 0.5, 0.5]])


def cells(size):
    return {"transformation_kwargs": {"max_cell_size": size}}


def spins(structure):
    return np.array([specie.spin for specie in structure.species])


def test_constructor_and_attributes_are_pymatgens():
    def defaults(kind):
        return [(name, parameter.default) for name, parameter in inspect.signature(kind).parameters.items()]

    assert defaults(MagneticStructureEnumerator) == defaults(analyzer.MagneticStructureEnumerator)
    # The ferromagnet is all that pymatgen gives without enumlib.
    theirs = analyzer.MagneticStructureEnumerator(NIO, strategies=("ferromagnetic",))
    ours = MagneticStructureEnumerator(NIO, strategies="ferromagnetic")
    assert set(vars(theirs)) - set(vars(ours)) == set()
    assert ours.available_strategies == theirs.available_strategies
    assert ours.ordered_structure_origins == theirs.ordered_structure_origins
    assert ours.ordered_structures[0].species == theirs.ordered_structures[0].species


@pytest.mark.parametrize(
    ("crystal", "options", "count"),
    [(NIO, {}, 8), (NIO, cells(2), 3), (support.structure("MnF2"), cells(1), 2), (support.structure("Cr2O3"), {}, 4)],
)
def test_counts(crystal, options, count):
    """NiO and MnF2 as pymatgen gives them with enumlib; Cr2O3 has three compensated orderings in its own cell."""
    enumerator = MagneticStructureEnumerator(crystal, **options)
    assert enumerator.ordered_structure_origins == ["fm"] + ["afm"] * (count - 1)
    read = [analyzer.CollinearMagneticStructureAnalyzer(one) for one in enumerator.ordered_structures]
    assert [one.ordering.value for one in read] == ["FM"] + ["AFM"] * (count - 1)
    assert not any(first.matches_ordering(second.structure) for first, second in combinations(read, 2))
    assert enumerator.input_index is None


def test_the_ferrimagnet_of_magnetite():
    enumerator = MagneticStructureEnumerator(support.structure("Fe3O4"))
    found = dict(zip(enumerator.ordered_structure_origins, enumerator.ordered_structures, strict=True))
    (neel,) = [structure for origin, structure in found.items() if origin.endswith("_flip")]
    oxygens = [len(neel.get_neighbors(site, 2.3)) for site in neel if site.specie.spin]
    signs = np.sign(spins(neel)[spins(neel) != 0])
    assert abs(signs @ np.where(np.array(oxygens) == 6, 1, -1)) == 6
    partial = [structure for origin, structure in found.items() if origin.startswith("afm_by_motif")]
    assert sorted(np.count_nonzero(spins(one)) for one in partial) == [2, 4]


def test_two_species():
    enumerator = MagneticStructureEnumerator(ALLOY, {"Fe": 3, "Co": 2}, truncate_by_symmetry=False)
    found = dict(zip(enumerator.ordered_structure_origins, enumerator.ordered_structures, strict=True))
    assert sorted(spins(found["afm_by_Co"])) == [-2, 0, 0, 2]
    assert abs(spins(found["ferri_by_Fe_afm"]).sum()) == 4


def test_a_whole_species_is_flipped():
    permalloy = Structure.from_spacegroup(221, Lattice.cubic(3.55), ["Fe", "Ni"], [[0, 0, 0], [0.5, 0.5, 0]])
    enumerator = MagneticStructureEnumerator(permalloy, {"Fe": 2, "Ni": 1})
    flipped = enumerator.ordered_structures[enumerator.ordered_structure_origins.index("ferri_by_Fe")]
    assert abs(spins(flipped).sum()) == 1


def test_a_zero_default_and_the_incar():
    enumerator = MagneticStructureEnumerator(NIO, {"Ni": 1, "O": 0}, ("antiferromagnetic",), **cells(2))
    assert enumerator.ordered_structure_origins == ["afm", "afm"]
    assert sorted(MPRelaxSet(enumerator.ordered_structures[0]).incar["MAGMOM"]) == [-1, 0, 0, 1]


def test_limits_give_a_prefix():
    full = MagneticStructureEnumerator(NIO, max_orderings=None).ordered_structures
    for limit in (1, 2, 5):
        assert MagneticStructureEnumerator(NIO, max_orderings=limit).ordered_structures == full[:limit]


@pytest.mark.parametrize("axis", [1.0, np.array([0.6, 0, 0.8])])
def test_the_inputs_own_ordering_is_found_or_added(axis):
    crystal = support.structure("MnF2")
    signs = iter([4, -4])
    crystal.add_site_property("magmom", [axis * (next(signs) if s.symbol == "Mn" else 0) for s in crystal.species])
    enumerator = MagneticStructureEnumerator(crystal, **cells(1))
    assert (enumerator.input_index, enumerator.input_origin) == (1, "afm")
    only = MagneticStructureEnumerator(crystal, strategies=["ferromagnetic"])
    assert only.ordered_structure_origins == ["fm", "input"] and only.input_index is None


@pytest.mark.parametrize(
    ("crystal", "options", "cause"),
    [
        (ALLOY.copy({"magmom": [[1, 0, 0], [0, 1, 0]]}), {}, "non-collinear"),
        (Structure(ALLOY.lattice, [{"Fe": 0.5, "Co": 0.5}], [[0, 0, 0]]), {}, "ordered approximation"),
        (Structure(ALLOY.lattice, ["Al"], [[0, 0, 0]]), {}, "default_magmoms"),
        (NIO, {"strategies": ["helical"]}, "helical"),
        (NIO, {"transformation_kwargs": {"energy_model": None}}, "energy_model"),
        (NIO, {"max_orderings": 0}, "max_orderings"),
    ],
)
def test_refusals(crystal, options, cause):
    with pytest.raises(SpinGraphError, match=cause):
        MagneticStructureEnumerator(crystal, **options)
