"""Look-ups among points and links, against scipy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from spingraph_ext.lattice.nearby import PointSet, first_linked

QUICK = settings(max_examples=30, derandomize=True, deadline=None)


@QUICK
@given(st.integers(0, 10**6), st.sampled_from([1, 3, 40, 4000]), st.booleans(), st.booleans())
def test_few_and_many_points_give_what_a_tree_gives(seed, count, periodic, by_largest):
    random, edges = np.random.default_rng(seed), np.array([3.0, 4.0, 5.0])
    points, places = random.random((count, 3)) * edges, (3 * random.random((20, 3)) - 1) * edges
    box, norm, radius = edges if periodic else None, np.inf if by_largest else 2, 2 / count ** (1 / 3)
    tree, ours = KDTree(points, boxsize=box), PointSet(points, box, by_largest)
    for found, expected in (
        (ours.nearest(places, radius), tree.query(places, p=norm, distance_upper_bound=radius)),
        (ours.several_nearest(places, 5), tree.query(places, k=5, p=norm)),
    ):
        assert found[0] == pytest.approx(expected[0]) and (found[1] == expected[1]).all()
    around = tree.query_ball_point(places, radius, p=norm)
    place, point, _ = ours.within(places, radius)
    assert sorted(zip(place, point, strict=True)) == [(i, j) for i, row in enumerate(around) for j in sorted(row)]
    assert sorted(map(tuple, ours.pairs(radius).tolist())) == sorted(tree.query_pairs(radius, p=norm))


@QUICK
@given(st.integers(0, 10**6), st.integers(1, 200), st.integers(0, 250))
def test_linked_nodes_are_scipys_components(seed, count, links):
    starts, ends = np.random.default_rng(seed).integers(count, size=(2, links))
    pieces = connected_components(coo_array((np.ones(links), (starts, ends)), shape=(count, count)), directed=False)[1]
    assert (first_linked(count, starts, ends) == np.unique(pieces, return_index=True)[1][pieces]).all()
