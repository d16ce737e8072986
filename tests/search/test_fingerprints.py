"""Fingerprints against their definition, in cells small enough for one matrix and large enough for two tables."""

import numpy as np
import pytest
from ase.build import bulk

from spingraph_ext.groups.compatible import CompatibleGroup
from spingraph_ext.groups.parent_group import ParentGroup
from spingraph_ext.lattice.cell import MagneticCell
from spingraph_ext.lattice.parent import find_parent


@pytest.mark.parametrize("make", [ParentGroup.grey, ParentGroup.isotropic])
@pytest.mark.parametrize("form", [np.diag([1, 1, 2]), np.diag([3, 3, 2]), np.diag([4, 4, 3])])
def test_fingerprints_follow_the_images_and_cosets_lose_none(make, form):
    crystal = bulk("Co")
    parent = find_parent(crystal.cell.array, crystal.positions, crystal.numbers)
    group = CompatibleGroup(make(parent), MagneticCell(parent, np.arange(2), form))
    spins = group.spins if group.magnetic else np.tile(np.eye(3), (len(group), 1, 1))
    random = np.random.default_rng(0)
    pattern = random.normal(size=(len(group.cell), 3))
    images = np.zeros((len(group), *pattern.shape))
    for image, sites, spin in zip(images, group.permutations, spins, strict=True):
        image[sites] = pattern @ spin.T
    assert np.allclose(group.fingerprints(pattern[None])[0], group.fingerprints(images)[:, 0])

    for element in random.integers(len(group), size=6):
        members = [0]
        while power := int(group.products(np.array([element]), np.array(members[-1:]))[0, 0]):
            members.append(power)
        symmetric = images[members].sum(0)[None]
        whole, (few, repeats) = group.fingerprints(symmetric), group.coset_fingerprints(symmetric, np.array(members))
        assert np.allclose(np.sort(whole[0].real)[:: len(members)], np.sort(few[0].real)[::repeats])
        assert np.isclose(few[0, 0], whole[0, 0])
