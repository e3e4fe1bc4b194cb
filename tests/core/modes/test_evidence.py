"""What rows say of valleys, of thin figures and of the ground, where the answer is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import KDTree
from scipy.stats import norm

from dlsddr.core.modes.local_background import local_floors
from dlsddr.core.modes.manifolds import (
    PATCH,
    flat_patches,
    link_on_manifolds,
    link_on_thick_manifolds,
    patches_at,
)
from dlsddr.core.modes.profiles import count_profiles, scan_profiles
from dlsddr.core.modes.saddles import Saddles
from dlsddr.core.sample.geometry import flat_space
from dlsddr.core.sample.observations import Observations
from tests import clouds


def profile(X, weights=1.0, basins=0):
    size = X.shape[1]
    rows = Observations(X, np.broadcast_to(weights, len(X)), np.zeros(size))
    ends = np.outer([-2, 2], np.eye(size)[0])[None]
    shapes = np.tile(np.eye(size), (1, 2, 1, 1))
    saddle = Saddles(np.array([[0, 1]]), np.zeros(1), np.zeros((1, size)), ends)
    space, basins = flat_space(size), np.broadcast_to(basins, len(X))
    return count_profiles(rows, space.kd_tree(X), basins, space, saddle, shapes, np.ones(1, bool))


def z_score(X, basins=0):
    return scan_profiles(*profile(X, 1.0, basins), np.full((1, 2), np.inf))[0]


def test_a_profile_is_the_density_along_the_line(rng):
    counts, edges = profile(rng.normal([0.5, 0, 0], size=(400_000, 3)))
    shares = np.abs(np.diff(norm.cdf(np.outer([-1, 1], np.r_[0, edges[0]]), 0.5)))
    for tube in counts[0, 0]:
        assert_allclose(tube / tube.sum(), shares / shares.sum(), atol=0.003)


def test_a_weight_counts_as_so_many_rows(rng):
    X = rng.normal(size=(500, 2))
    assert_allclose(profile(X, 3.0)[0], profile(np.tile(X, (3, 1)))[0])


@pytest.mark.parametrize("size", [1, 2, 8])
def test_an_even_figure_seldom_dips_and_two_lumps_do(size, rng):
    def draw(along):
        return np.c_[along, rng.normal(size=(len(along), size - 1))]

    assert np.mean([z_score(draw(rng.uniform(-6, 6, 1000))) > 2.06 for _ in range(200)]) < 0.04
    assert z_score(draw(rng.normal(rng.choice([-2, 2], 1000)))) > 5


def test_the_rows_of_other_clusters_raise_no_side(rng):
    X = np.r_[rng.uniform(-6, 6, 1000), rng.normal(rng.choice([-2, 2], 1000), 0.3)][:, None]
    assert z_score(X, -1 * (np.arange(2000) >= 1000)) < 2 < 10 < z_score(X)


def test_a_step_is_no_valley(rng):
    assert z_score(np.r_[rng.uniform(-6, 6, 10_000), rng.uniform(1, 6, 90_000)][:, None]) < 2


def test_curves_and_sheets_are_flat_and_lumps_are_not(rng):
    def share(spreads, shift=0):
        patches = rng.uniform(-1, 1, (500, PATCH, len(spreads))) * spreads
        patches[:, ::2, 0] += shift
        return flat_patches(patches).mean()

    assert share([1, 0.05]) == share([1, 0.05, 0.05, 0.05]) == share([1, 1, 0.02]) == 1
    assert share([1]) == share([1, 1]) == share([1, 1, 1]) == share([1, 1], shift=50) == 0


def test_a_patch_is_flat_across_the_seam_of_a_period():
    turns = np.linspace(0, 1, 200, endpoint=False)
    index = KDTree(np.c_[turns, 5 + 0 * turns], boxsize=[1, 0])
    _, reaches, is_flat = patches_at(index, np.arange(200))
    assert is_flat.all()
    assert_allclose(reaches, PATCH / 2 / 200, rtol=0.3)  # the neighbours are approximate


def threads(X, basins):
    pairs, _ = link_on_manifolds(KDTree(X), basins.astype(int), np.arange(len(X)), basins.max() + 1)
    return np.sort(pairs, axis=1).tolist()


def test_a_thread_joins_the_basins_along_it_but_not_across_a_gap(rng):
    X = clouds.noisy(clouds.segment([0, 0], [4, 0], 800, rng), 1e-3, rng)
    basins = X[:, 0].clip(0, 3.5).astype(int)
    assert threads(X, basins) == [[0, 1], [1, 2], [2, 3]]
    X[basins > 1, 0] += 0.3
    assert threads(X, basins) == [[0, 1], [2, 3]]


def test_a_bridge_between_lumps_and_a_deep_valley_are_no_threads(rng):
    lumps = rng.normal(rng.choice([-5, 5], (3000, 1)) * [1, 0])
    bridged = np.r_[lumps, clouds.segment([-3, 0], [3, 0], 300, rng)]
    assert threads(bridged, 1 * (bridged[:, 0] > 0)) == []
    along = rng.normal(rng.choice([-3, 3], 20_000))
    assert threads(np.c_[along, rng.normal(0, 1e-6, 20_000)], 1 * (along > 0)) == []


@pytest.mark.parametrize(("size", "side"), [(2, 60), (3, 25), (5, 16)])
def test_the_ground_starts_where_it_is_about_as_dense_as_the_lump(size, side, rng):
    def floor(n_ground):
        X = np.r_[rng.normal(size=(1000, size)), rng.uniform(-side / 2, side / 2, (n_ground, size))]
        heights = np.log(1000 * norm.pdf(X).prod(axis=1) + n_ground / side**size)
        labels = np.zeros(len(X), int)
        return local_floors(heights.max(keepdims=True), labels, heights, labels + 1.0, size)[0]

    assert floor(0) == -np.inf
    assert 1.5 < np.exp(floor(5000)) / (5000 / side**size) < 4


@pytest.mark.parametrize("size", [20, 39, 40, 49, 100])
def test_a_gaussian_in_many_columns_has_no_background(size, rng):
    heights, labels = -rng.gamma(size / 2, size=5000), np.zeros(5000, int)
    assert local_floors(np.zeros(1), labels, heights, labels + 1.0, size).tolist() == [-np.inf]


@pytest.mark.parametrize("clumps", [2, 3])
def test_a_row_of_tight_clumps_is_no_thread(clumps, rng):
    places = np.c_[np.arange(24) % clumps, np.zeros(24)]
    assert not flat_patches(places + 0.03 * rng.normal(size=(200, 24, 2))).any()
    assert flat_patches(rng.random((200, 24, 2)) * [1, 0.02]).mean() > 0.97


@pytest.mark.parametrize("gap", [0, 0.03])
def test_a_thick_curve_is_joined_unless_an_empty_gap_runs_along_it(gap, rng):
    along, sides = rng.random(8000), np.arange(8000) % 2
    X = np.c_[along, gap * sides + 0.003 * rng.normal(size=8000)]
    clusters = sides if gap else (along > 0.5).astype(int)
    links = link_on_thick_manifolds(flat_space(2), KDTree(X), X, clusters)
    assert np.sort(clusters[links]).tolist() == ([] if gap else [[0, 1]])


def test_ground_shows_by_a_dip_below_a_lump_of_any_shape(rng):
    lump, ground = rng.uniform(6, 13, 300), rng.normal(2, 0.7, 400)

    def floor(heights):
        rows = np.zeros(len(heights), int), heights, np.ones(len(heights))
        return local_floors(np.array([13.0]), *rows, 3, only_dips=True)[0]

    assert 2.7 < floor(np.r_[lump, ground]) < 4
    assert floor(lump) == floor(13 - rng.exponential(3, 3000)) == -np.inf
