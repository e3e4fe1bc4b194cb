"""The neighbour graph and its test of a valley, against plain NumPy and known answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

from dlsddr.core.ascent.field import AscentOptions
from dlsddr.core.fields.microclusters import MicroclusterField
from dlsddr.core.graph.agglomeration import climb, gather_microclusters, join_microclusters
from dlsddr.core.graph.bottlenecks import least_significance, sags, significance
from dlsddr.core.graph.hierarchy import join_clusters
from dlsddr.core.graph.links import disjoint_pairs, link_rows, links_between, links_within
from dlsddr.core.modes.tree import connect
from dlsddr.core.modes.view import make_view
from dlsddr.core.sample.axes import neighbour_scaler, principal_axes
from dlsddr.core.sample.neighbours import nearest_others
from tests import clouds


def graph_of(X):
    return link_rows(nearest_others(30, X, slice(None)))


@pytest.mark.parametrize("n_rows", [40, 1500, 1507])
def test_neighbours_are_the_nearest(n_rows, rng):
    X = rng.normal(size=(n_rows, 9))
    expected = np.argsort(cdist(X, X), axis=1)[:, 1:8]
    found = nearest_others(7, X, slice(5, None))
    assert_array_equal(found.rows, expected[5:])
    halves = np.sort(cdist(X, X, "sqeuclidean"))[5:, 1:8] / 2
    assert_allclose(found.lags, halves - halves[:, :1], atol=1e-5)


def test_sums_over_groups(rng):
    links, groups = graph_of(rng.normal(size=(100, 3))), rng.integers(0, 4, 100)
    dense, adds = links.toarray(), np.eye(5)[groups]
    assert_allclose(dense, dense.T)
    assert_allclose(links_between(links, groups, 5).toarray(), adds.T @ dense @ adds)
    assert_allclose(links_within(links, groups).toarray(), dense * (adds @ adds.T))


def test_pairs_share_no_group_and_none_jumps_the_queue():
    pairs = np.array([[0, 1], [1, 2], [0, 3], [2, 3], [4, 5]])
    assert disjoint_pairs(pairs).tolist() == [0, 4]


def test_the_profile_of_two_cliques_on_a_bridge():
    """Half a clique of 20 has 100 links to its other half."""
    dense = np.kron(np.eye(2), 1 - np.eye(20))
    dense[19, 20] = dense[20, 19] = 1
    across, chords = sags(csr_array(dense), np.arange(40) // 20, np.array([[0, 1]]))
    assert across == pytest.approx(1) and chords == pytest.approx(8 * 12)


@pytest.mark.parametrize("size", [2, 10, 100])
@pytest.mark.parametrize("gap", [0, 8])
def test_a_cut_is_a_valley_only_between_two_lumps(size, gap, rng):
    X = rng.normal(size=(1000, size))
    X[:500, 0] += gap
    sides = (X[:, 0] > gap / 2).astype(int)
    (found,) = significance(*sags(graph_of(X), sides, np.array([[0, 1]])))
    assert (found > least_significance(len(X))) == (gap > 0)


def test_microclusters_are_small_and_pure_and_join_into_the_topics(rng):
    X, truth = clouds.topics(12, 1200, 64, rng)
    links = graph_of(X)
    microclusters = gather_microclusters(links)
    assert np.bincount(microclusters).min() >= 8 and np.bincount(microclusters).mean() < 20
    joined = join_microclusters(links, microclusters, rng)
    labels = connect(joined.pairs, len(joined.distinctness))[joined.microclusters]
    assert adjusted_rand_score(truth, labels) == 1
    assert (
        joined.significance.max() <= least_significance(len(X)) < joined.distinctness[labels].min()
    )


def test_a_misplaced_row_climbs_home(rng):
    truth = np.arange(200) // 100
    links, groups = graph_of(rng.normal(size=(200, 5)) + 9 * truth[:, None]), truth.copy()
    groups[::17] ^= 1
    for _ in range(8):
        groups = groups[climb(links, groups, rng)]
    assert_array_equal(groups, truth)


def test_linked_clusters_join_first_and_then_the_nearest():
    between = 1000.0 * np.eye(4)
    between[0, 3] = between[3, 0] = 5
    pairs, gaps = join_clusters(between, np.array([[0.0], [50], [51], [10]]))
    assert np.sort(pairs).tolist() == [[0, 3], [1, 2], [1, 3]] and (np.diff(gaps) > 0).all()
    assert gaps[0] == pytest.approx(np.log(0.25 / (5 / 1005)), abs=1e-3)


def test_the_field_is_its_sum_of_kernels(rng):
    means, weights = rng.normal(size=(20, 6)).astype("f4"), rng.uniform(1, 9, 20)
    field, points = MicroclusterField(means, weights, 0.7), rng.normal(size=(30, 6))

    def exact(points):
        return np.log(np.exp(-cdist(points, means, "sqeuclidean") / 1.4) @ weights)

    assert_allclose(field.log_density(points), exact(points), atol=1e-4)
    assert_allclose(field.gradient(points), clouds.slope(exact, points), atol=1e-3)
    assert np.abs(field.gradient(field.move(points, AscentOptions(500)).ends)).max() < 0.02


@pytest.mark.parametrize("shape", [(300, 20), (20, 300)])
def test_principal_axes_are_the_singular_vectors(shape, rng):
    rows = rng.normal(size=shape)
    (variances, axes), (_, values, right) = principal_axes(rows, 5), np.linalg.svd(rows)
    assert_allclose(variances, values**2)
    assert_allclose(np.abs(right[:5] @ axes), np.eye(5), atol=1e-8)


def test_only_structure_beyond_a_few_axes_counts_as_deep(rng):
    tables = (
        clouds.topics(60, 2000, 100, rng)[0],
        clouds.topics(5, 2000, 100, rng)[0],
        clouds.falling_gaussian(2000, 100, rng),
    )
    assert [neighbour_scaler(X, "columns", rng)[1] for X in tables] == [True, False, False]


@pytest.mark.parametrize("count", [1, 2, 700])
@pytest.mark.parametrize("size", [1, 30])
def test_no_two_discs_of_a_view_overlap(count, size, rng):
    middles, axes = rng.normal(size=(count, size)), rng.normal(size=(count, min(size, 2), size))
    view = make_view(middles, axes, 1 / np.arange(1, count + 1))
    gaps = cdist(view.centres, view.centres) - view.radii - view.radii[:, None]
    assert (gaps[~np.eye(count, dtype=bool)] > 0).all()
    labels = rng.integers(0, count, 2000)
    places = view.place(middles[labels] + rng.normal(size=(2000, size)), labels)
    assert (np.hypot(*(places - view.centres[labels]).T) <= 1.001 * view.radii[labels]).all()
