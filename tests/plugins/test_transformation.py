"""The transformation under pymatgen's own protocol, and through JSON."""

import inspect
import json
import pickle
from fractions import Fraction

import numpy as np
import pytest
from ase import Atoms
from monty.json import MontyDecoder, MontyEncoder, jsanitize
from pymatgen.alchemy.materials import TransformedStructure
from pymatgen.alchemy.transmuters import StandardTransmuter
from pymatgen.core import Element, Lattice, Species, Structure

import support
from spingraph_ext import MagneticStructure, SpinGraphError, generate, identify, write_magnetic
from spingraph_ext import SymmetricMagneticTransformation as Transformation


def iron(moments=None):
    data = None if moments is None else {"magmom": moments}
    return Structure(Lattice.cubic(2.87), ["Fe", "Fe"], [[0, 0, 0], [0.5, 0.5, 0.5]], site_properties=data)


def moments(structures):
    return [structure.site_properties["magmom"] for structure in structures]


def everything(transformation, crystal):
    return moments(entry["structure"] for entry in transformation.apply_transformation(crystal, True))


def test_it_takes_every_option_of_generate_with_the_same_default():
    own = inspect.signature(Transformation).parameters
    wanted = {name: option.default for name, option in inspect.signature(generate).parameters.items()}
    del wanted["crystal"]
    assert {name: option.default for name, option in own.items()} == wanted | {"suggest": False}


def test_a_false_flag_gives_the_ferromagnet_and_leaves_the_input_alone():
    crystal = iron()
    best = Transformation(moments={"Fe": 2.2}).apply_transformation(crystal)
    assert isinstance(best, MagneticStructure)
    assert moments([best]) == [[pytest.approx(2.2)] * len(best)]
    assert crystal == iron() and not crystal.site_properties


@pytest.mark.parametrize(("flag", "count"), [(True, 4), (np.True_, 4), (1, 1), (2, 2), (np.int64(3), 3), (99, 4)])
def test_a_true_flag_always_gives_dictionaries(flag, count):
    ranked = Transformation(max_cell_size=3, limit=4).apply_transformation(iron(), flag)
    assert moments(entry["structure"] for entry in ranked) == moments(generate(iron(), max_cell_size=3, limit=count))
    assert [entry["rank"] for entry in ranked] == list(range(1, count + 1))
    assert not any("transformation" in entry for entry in ranked)


@pytest.mark.parametrize(("extend", "count"), [(False, 1), (2, 2), (True, 3)])
def test_a_transmuter_gets_as_many_as_it_asks_for(extend, count):
    transmuter = StandardTransmuter([TransformedStructure(iron())], [Transformation(limit=3)], extend)
    results = transmuter.transformed_structures
    assert moments(result.final_structure for result in results) == moments(generate(iron(), limit=count))
    assert [result.final_structure.properties["spingraph"]["rank"] for result in results] == list(range(1, count + 1))


def test_a_history_survives_json_and_can_be_replayed():
    transformed = TransformedStructure(iron())
    other = transformed.append_transformation(Transformation(symmetry="msg", q=[Fraction(1, 2), 0, 0]), 2)[0]
    loaded = TransformedStructure.from_dict(json.loads(json.dumps(other.as_dict(), cls=MontyEncoder)))
    assert moments([loaded.final_structure]) == moments([other.final_structure])
    assert (
        loaded.final_structure.properties["spingraph"]["rank"] == loaded.history[-1]["output_parameters"]["rank"] == 2
    )
    assert everything(Transformation.from_dict(loaded.history[-1]), iron())[1] == moments([other.final_structure])[0]


@pytest.mark.parametrize("flag", [False, True, 3])
def test_no_result_is_a_clear_error(flag):
    nothing = Transformation(max_cell_size=1, zero_total=True)
    with pytest.raises(SpinGraphError, match=r"No magnetic structure.*max_cell_size=1, zero_total=True"):
        TransformedStructure(iron()).append_transformation(nothing, flag)


def check_round_trips(options, crystal):
    expected = moments(generate(crystal, limit=3, **options))
    original = Transformation(limit=3, **options)
    assert expected and everything(original, crystal) == expected
    for copy in (
        json.loads(json.dumps(original.as_dict()), cls=MontyDecoder),
        MontyDecoder().process_decoded(jsanitize(original, strict=True)),
        pickle.loads(pickle.dumps(original)),
    ):
        assert copy.as_dict() == original.as_dict()
        assert everything(copy, crystal) == expected


@pytest.mark.parametrize(
    "options",
    [
        {"q": (Fraction(-1, 3), 0, 0), "require_all_q": np.True_},
        {"q": np.array([[0.5, 0, 0], [0, 0.5, 0]]), "order": {"collinear", "coplanar"}},
        {"magnetic": Element("Fe"), "moments": {Element("Fe"): Fraction(5, 2)}, "seed": np.int64(3)},
        {"magnetic": np.arange(2), "moments": {0: 1, np.int64(1): np.float32(2.5)}, "lower_symmetry": True},
        {"magnetic": range(2), "moments": {(0, 1): 3}, "supercell": np.diag([1, 1, 2]), "kind": "antiferromagnet"},
        {"symmetry": "139.537", "max_cell_size": 1, "moments": 2},
    ],
)
def test_awkward_options_survive_json(options):
    check_round_trips(options, iron())


def test_species_survive_json():
    ion = Species("Fe", 2)
    check_round_trips({"magnetic": [ion], "moments": {ion: 3.7}}, iron().add_oxidation_state_by_element({"Fe": 2}))


def test_groups_and_structures_as_the_parent_survive_json():
    parent = iron([[0, 0, 2], [0, 0, -2]])
    atoms = Atoms("Fe2", cell=[2.87] * 3, scaled_positions=parent.frac_coords, magmoms=[2, -2], pbc=True)
    for symmetry in (identify(parent).magnetic_operations, identify(parent), parent, atoms):
        check_round_trips({"symmetry": symmetry, "supercell": [1, 1, 1]}, iron())


@pytest.mark.parametrize("spelling", [str, lambda path: path])
def test_a_parent_file_is_not_needed_later(tmp_path, spelling):
    write_magnetic(iron([[0, 0, 2], [0, 0, -2]]), path := tmp_path / "parent.mcif")
    options = {"symmetry": spelling(path), "supercell": [1, 1, 1], "limit": 2}
    expected, text = moments(generate(iron(), **options)), json.dumps(Transformation(**options).as_dict())
    path.unlink()
    assert everything(json.loads(text, cls=MontyDecoder), iron()) == expected


def test_the_stored_sample_opens_and_newer_versions_are_refused():
    stored = json.loads((support.DATA / "transformation_v1.json").read_text())
    loaded = MontyDecoder().process_decoded(stored)
    assert (loaded.q, loaded.moments, len(loaded.symmetry)) == ([["0", "0", "1"]], {"Fe": 2.5, (0, 1): 2}, 2)
    assert np.linalg.norm(everything(loaded, iron())[0], axis=1) == pytest.approx(2)
    with pytest.raises(SpinGraphError, match="version 2.*Upgrade"):
        Transformation.from_dict({**stored, "format_version": 2})
    with pytest.raises(SpinGraphError, match="no options.*colour"):
        Transformation.from_dict({**stored, "colour": 2})


@pytest.mark.parametrize(
    "options", [{"order": "spiral"}, {"q": [0.123, 0, 0]}, {"limit": 0}, {"symmetry": "absent.mcif"}, {"zero_total": 2}]
)
def test_bad_options_are_refused_before_a_job_is_sent_off(options):
    with pytest.raises(SpinGraphError, match=next(iter(options))):
        Transformation(**options)
