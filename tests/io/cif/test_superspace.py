"""Superspace mcif files: published ones, and small ones whose moments are known in closed form."""

import re

import numpy as np
import pytest
from modulated import Spans, parent_of

from spingraph_ext import SpinGraphError, SpinGraphWarning, enumerate_families, read_magnetic
from spingraph_ext.analysis import decompose
from support import shared

pytestmark = pytest.mark.filterwarnings("ignore:The structure is incommensurate")

# A helix on a centred lattice: the operation makes the second half of each moment's circle, and the centring an atom.
HELIX = """data_helix
_cell_length_a 3
_cell_length_b 3
_cell_length_c 5
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
_cell_modulation_dimension 1
loop_
_cell_wave_vector_seq_id
_cell_wave_vector_x
_cell_wave_vector_y
_cell_wave_vector_z
1 0 0 0.2007(3)
loop_
_space_group_symop_magn_ssg_operation.algebraic
x1,x2,x3,x4,+1
-x1,-x2,x3,x4+1/2,+1
loop_
_space_group_symop_magn_ssg_centering.algebraic
x1,x2,x3,x4,+1
x1+1/2,x2+1/2,x3+1/2,x4,+1
loop_
_atom_site_label
_atom_site_type_symbol
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
Fe1 Fe 0 0 0.1
loop_
_atom_site_Fourier_wave_vector.seq_id
_atom_site_Fourier_wave_vector.q1_coeff
1 1
2 2
loop_
_atom_site_moment_Fourier.atom_site_label
_atom_site_moment_Fourier.axis
_atom_site_moment_Fourier.wave_vector_seq_id
_atom_site_moment_Fourier_param.cos
_atom_site_moment_Fourier_param.sin
Fe1 x 1 2 0
Fe1 y 1 0 2
Fe1 z 2 0 0.5
"""
ROWS = "_atom_site_Fourier_wave_vector.q1_coeff\n1 1\n2 2"


def read(tmp_path, *changes):
    text = HELIX
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    (tmp_path / "x.mcif").write_text(text)
    return read_magnetic(tmp_path / "x.mcif")


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        "_atom_site_Fourier_wave_vector.q_coeff\n1 [1]\n2 [2]",
        "_atom_site_Fourier_wave_vector.z\n1 0.2007\n2 0.4014",
    ],
)
def test_the_moments_are_the_fourier_series_at_the_approximants_q(tmp_path, rows):
    with pytest.warns(SpinGraphWarning, match=r"0\.2007.*approximant with q = \(0, 0, 1/5\)"):
        structure = read(tmp_path, ROWS, rows)
    angles = 2 * np.pi * structure.cart_coords[:, 2] / 25
    assert len(structure) == 10
    assert np.allclose(structure.moments.T, [2 * np.cos(angles), 2 * np.sin(angles), 0.5 * np.sin(2 * angles)])
    assert structure.properties["spingraph"]["incommensurate"]["q"] == [[0, 0, 0.2007]]


def test_an_operation_may_add_a_position_to_the_phase(tmp_path):
    """With q = (1/2, 0, γ) the twofold axis has x4 → x4 - x1, and an atom off the axis gets its phase from that."""
    changes = ("1 0 0 0.2007(3)", "1 0.5 0 0.2", "x4+1/2", "-x1+x4", "x1+1/2,x2+1/2,x3+1/2,x4,+1\n", "")
    structure = read(tmp_path, *changes, "Fe 0 0 0.1", "Fe 0.2 0.3 0.1")
    places = structure.cart_coords / [3, 3, 5]
    for place, moment in zip(places, structure.moments, strict=True):
        gaps = (places - place * [-1, -1, 1]) * [3, 3, 5] @ np.linalg.inv(structure.lattice.matrix)
        assert np.allclose(structure.moments[np.abs(gaps - np.rint(gaps)).sum(1).argmin()], moment * [-1, -1, 1])


def test_a_centring_that_shifts_the_phase_changes_the_propagation_vector(tmp_path):
    with pytest.warns(SpinGraphWarning, match=r"propagation vector is \(0, 0, 1\.2007\)"):
        structure = read(tmp_path, "x3+1/2,x4,", "x3+1/2,x4+1/2,")
    angles = 2 * np.pi * (1.2 * structure.cart_coords[:, 2] / 5 - 0.1)
    assert np.allclose(structure.moments[:, 0], 2 * np.cos(angles))


def test_two_modulation_vectors(tmp_path):
    structure = read(
        tmp_path,
        *("dimension 1", "dimension 2", "1 0 0 0.2007(3)", "1 0.2 0 0\n2 0 0.2 0", "x1+1/2,x2+1/2,x3+1/2,x4,+1\n", ""),
        *("-x1,-x2,x3,x4+1/2,+1", "x2,x1,-x3,x5,x4,+1", "x3,x4,+1", "x3,x4,x5,+1", "Fe 0 0 0.1", "Fe 0 0 0"),
        *(ROWS, "_atom_site_Fourier_wave_vector.q_coeff\n1 [1 0]\n2 [0 1]", "y 1 0 2\nFe1 z 2 0 0.5", "y 2 2 0"),
    )
    assert len(structure) == 25
    assert np.allclose(structure.moments, 2 * np.cos(2 * np.pi * structure.cart_coords / 15) * [1, 1, 0])


REFUSED = {
    "modulation of Fe1 breaks the symmetry": ("Fe1 z 2", "Fe1 z 1"),
    "does not fit q": ("1 0 0 0.2007(3)", "1 0.1 0 0.2007"),
    "modulation dimension is 2": ("dimension 1", "dimension 2"),
    "give no modulation": ("0.2007(3)", "0"),
    "'Fe2' has Fourier terms and 0 atom": ("Fe1 x", "Fe2 x"),
    "along mod with the wave vector 1 cannot be read": ("Fe1 x", "Fe1 mod"),
    "with the wave vector 3 cannot be read": ("z 2", "z 3"),
    "Give it once": ("Fe1 y 1", "Fe1 x 1"),
    "is no sum of the vectors q": ("2 2\n", "2 1.5\n"),
    "give 4 expressions": ("x4+1/2,+1", "x4+1/2"),
    "no modulation of its moments": ("param.cos\n_atom_site_moment_Fourier_param.sin", "param.modulus\n_other.phase"),
    "sawtooth": ("data_helix", "data_helix\n_atom_site_moment_special_func.sawtooth_ax 1"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_is_refused(tmp_path, message):
    with pytest.raises(SpinGraphError, match=f"x.mcif: .*{re.escape(message)}"):
        read(tmp_path, *REFUSED[message])


def test_a_modulation_of_the_positions_is_not_dropped_silently(tmp_path):
    with pytest.warns(SpinGraphWarning, match="also modulates positions"):
        read(tmp_path, "data_helix", "data_helix\n_atom_site_displace_Fourier.atom_site_label Fe1")


# From the files of MAGNDATA: irreps, point group, operations in the primitive cell, and free parameters. MnWO4 is given
# in a doubled cell, and its vector in the parent has the component 1/2 along b.
PUBLISHED = {
    "1.1.4_Cr": ({"mDT4"}, "4/mmm1'", 32, 1),
    "1.1.10_DyMn6Ge6": ({"mGM2+", "mDT6"}, "62'2'", 12, 7),
    "1.1.11_MnWO4": ({"mG1", "mG2"}, "21'", 4, 6),
    "1.1.12_MnWO4": ({"mG2"}, "2/m1'", 8, 3),
    "1.1.20_Li2IrO3": ({"mSM4"}, "mmm1'", 16, 3),
    "1.1.39_Ca3Co2O6": ({"mLD1"}, "-3m1'", 24, 1),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_structure_has_its_irreps_and_lies_in_the_family_of_its_group(name):
    labels, point_group, order, dimension = PUBLISHED[name]
    structure = read_magnetic(shared(f"diffraction/incommensurate/{name}.mcif"))
    assert {part.label for part in decompose(structure)} == labels

    record = structure.properties["spingraph"]["incommensurate"]
    cell, q = np.array(record["cell"]), record["q"][0] + np.array([0, "MnWO4" in name, 0])
    vectors = [[0, 0, 0], q] if "mGM2+" in labels else q
    families = enumerate_families(structure, q=vectors, symmetry="msg", incommensurate=True, require_all_q=True)
    parent = parent_of(families[0])

    # The file's amplitudes, by a Fourier sum over the approximant.
    places = structure.cart_coords @ np.linalg.inv(parent["lattice"])
    gaps = places[:, None] - parent["positions"]
    belongs = (np.abs(gaps - np.rint(gaps)).max(2) < 1e-2).T
    supercell = structure.lattice.matrix @ np.linalg.inv(cell)
    near, q = (
        np.linalg.solve(parent["input_cell"], v) for v in (np.linalg.solve(supercell, np.rint(supercell @ q)), q)
    )
    means = belongs / belongs.sum(1, keepdims=True)
    wave = means * np.exp(2j * np.pi * places @ near) @ structure.moments
    pattern = means @ structure.moments, wave * np.exp(-2j * np.pi * parent["positions"] @ q)[:, None]

    family = Spans(families, magnetic=True).holding(parent, q, pattern, tolerance=1e-5)[0]
    assert (set(family.irreps.primary), family.point_group, family.dimension) == (labels, point_group, dimension)
    assert len(family.operations) == order * round(np.linalg.det(parent["input_cell"]))
