"""Error rates on generated inputs: figures stay whole, valleys are found, and ground is told."""

import cases
import clouds
import numpy as np
import pytest
import scenes
from sklearn.metrics import adjusted_rand_score as ari

from dlsddr import LSLDGC, load

pytestmark = pytest.mark.filterwarnings("ignore:A shallow mode", "ignore:Of .* points")


def fit(X, **settings):
    return LSLDGC(random_state=0, **settings).fit(X)


@pytest.mark.long
# Small figures of the kinds set aside are a known weakness: see "Error rates" in the manual.
@pytest.mark.parametrize(("kinds", "least"), [(scenes.KNOWN, 9), (scenes.SET_ASIDE, 6)])
@pytest.mark.thorough
def test_scenes(kinds, least):
    drawn = [scenes.scene(seed, kinds, most_rows=2000) for seed in range(10)]
    assert sum(scenes.is_right(truth, fit(X).labels_) for X, truth, _ in drawn) >= least


@pytest.mark.long
@pytest.mark.parametrize(("size", "n_rows"), [(2, 40_000), (3, 3000), (5, 300), (8, 3000)])
def test_a_thin_ring_is_one_cluster_in_any_units(size, n_rows, rng):
    X = scenes.figure(scenes.KNOWN["ring"], n_rows, size, 3e-4, rng)
    assert fit(X).n_clusters_ == 1
    assert fit(X * 10.0 ** (np.arange(size) % 2), standardize=False).n_clusters_ == 1


@pytest.mark.long
@pytest.mark.parametrize("size", [1, 2, 3, 8])
def test_two_gaussians_three_and_a_half_apart_are_two_clusters(size, rng):
    for _ in range(5):
        X = rng.normal(np.outer(np.arange(2000) % 2, 3.5 * np.eye(size)[0]))
        assert fit(X @ np.linalg.qr(rng.normal(size=(size, size)))[0]).n_clusters_ == 2


@pytest.mark.long
@pytest.mark.parametrize("transform", [np.log1p, np.sqrt, lambda counts: np.arcsinh(counts / 5)])
@pytest.mark.parametrize("size", [1, 2])
def test_transformed_counts_have_the_clusters_of_the_amounts(transform, size, rng):
    few = rng.negative_binomial(2, 1 / 3, (2000, size))
    many = rng.negative_binomial(20, 1 / 6, (2000, size))
    assert fit(transform(few)).n_clusters_ == 1
    assert fit(transform(np.r_[few, many])).n_clusters_ == 2


@pytest.mark.long
@pytest.mark.parametrize("case", cases.GROUND_CASES)
def test_clusters_stand_out_from_uneven_ground(case, rng):
    X, truth = case(rng)
    model = fit(X, cluster_all=False)
    assert model.n_clusters_ == truth.max() + 1
    assert ari(truth, model.labels_) > 0.8
    assert model.membership(X)[model.labels_ >= 0].min() < 0.7  # a rim is as likely ground


def test_a_wide_lump_is_the_ground_of_a_clump_on_its_flank(rng):
    X = np.r_[rng.normal(size=(8000, 2)), rng.normal([1.8, 0], 0.03, (200, 2))]
    assert ari(np.arange(8200) >= 8000, fit(X, cluster_all=False).labels_) > 0.9


@pytest.mark.long
@pytest.mark.parametrize("rows", [(3000, 150, 50), (30_000, 30, 10), (50, 50, 10_000)])
def test_the_widest_gaps_are_parted_first_whatever_the_sizes(rows, rng):
    X, truth = cases.uneven_families(rng, rows)
    model = fit(X, n_clusters=3)
    assert ari(truth, model.labels_) == 1
    assert 3 in model.levels_[:2]


def test_walls_are_a_stable_level_above_their_scan_lines(rng):
    X, truth = cases.scanned_walls(rng)
    model = fit(X)
    assert 4 in model.levels_[:2]
    assert ari(truth, model.cut(n_clusters=4).labels_) == 1


@pytest.mark.long
def test_sparse_curves_are_told_apart_in_most_draws(rng):
    """The manual has a mean ARI of 0.9 for these, and their failures are whole."""
    draws = [scenes.bundle(scenes.BUNDLES[kind], 120, rng) for kind in ["lines", "wires"] * 6]
    assert sum(ari(truth, fit(X).labels_) > 0.98 for X, truth in draws) >= 9


def test_clusters_that_lie_many_spreads_apart_are_no_background(rng):
    X, truth = clouds.slanted_lines(rng, slope=0)
    assert ari(truth, fit(X, cluster_all=False).labels_) > 0.95


@pytest.mark.parametrize("slope", [0, 0.5])
def test_curves_side_by_side_are_firm_clusters_and_are_stored(slope, rng, tmp_path):
    X, truth = clouds.slanted_lines(rng, slope)
    model = fit(X, n_bootstrap=2)
    assert ari(truth, model.labels_) > 0.98 and np.median(model.membership(X)) > 0.9
    model.save(tmp_path / "model.zarr")
    stored = load(tmp_path / "model.zarr")
    assert (stored.predict(X) == model.labels_).all()
    assert stored.cut(n_clusters=1).predict(X).tolist() == [0] * len(X)


@pytest.mark.parametrize(("count", "n_rows", "size"), [(4, 400, 12), (5, 300, 8), (6, 600, 20)])
def test_blobs_in_a_row_among_columns_of_noise(count, n_rows, size, rng):
    truth = np.arange(n_rows) % count
    assert ari(truth, fit(rng.normal(10.0 * np.outer(truth, np.eye(size)[0]))).labels_) == 1


def test_linked_rings_among_columns_of_faint_noise(rng):
    truth, X = np.arange(2000) % 2, 0.02 * rng.normal(size=(2000, 12))
    x, y = clouds.ring(2000, rng).T
    X[:, :3] += np.c_[x + truth, y * (1 - truth), y * truth]
    assert ari(truth, fit(X, standardize=False).labels_) == 1
