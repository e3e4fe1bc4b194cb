"""Tables as they come: with fill values, clipped or copied rows, and wild weights."""

import warnings

import clouds
import numpy as np
import pandas as pd
import pytest
import scenes
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score as ari

from dlsddr import LSDRF, LSLDGC, DlsddrWarning
from dlsddr.core.ascent.status import Status

pytestmark = pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")


def fit(X, weights=None, seed=0, **settings):
    return LSLDGC(random_state=seed, **settings).fit(X, sample_weight=weights)


def in_a_row(n_rows, size, rng):
    truth = np.arange(n_rows) % 3
    return rng.normal(10.0 * np.outer(truth, np.eye(size)[0])), truth


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr("dlsddr.estimators._preparation._SAMPLE_ROWS", 3000)


@pytest.mark.parametrize(("size", "gap"), [(2, 60), (2, 1e4), (5, 1e7)])
def test_two_areas_far_apart(size, gap, rng):
    X, truth = in_a_row(3000, size, rng)
    X[1500:, 0], truth[1500:] = X[1500:, 0] + gap, truth[1500:] + 3
    assert ari(truth, fit(X).labels_) > 0.99


@pytest.mark.parametrize("size", [2, 5])
@pytest.mark.parametrize("jitter", [1e-3, 1e-7, 1e-12])
def test_levels_with_a_jitter_stay_apart_and_in_reach(jitter, size, rng):
    X, truth = rng.normal(size=(900, size)), np.arange(900) % 3
    X[:, 0] = rng.normal(truth**2, jitter)  # even steps would be a rounding
    assert ari(truth, fit(X).labels_) > 0.99


def test_both_areas_keep_their_curves_and_stand_out_from_no_ground(rng):
    shifts = np.outer(np.arange(3000) % 2, [1e4, 0])
    X = clouds.noisy(clouds.ring(3000, rng), 0.05, rng) + shifts
    assert_allclose(LSDRF(random_state=0).fit(X).filaments(X)["length"], [2 * np.pi] * 2, 0.03)
    X, truth = in_a_row(3000, 2, rng)
    assert ari(truth + 3 * (shifts[:, 0] > 0), fit(X + shifts, cluster_all=False).labels_) > 0.9


@pytest.mark.parametrize(("fill", "count"), [(-9999, 1), (1e30, 2)])
def test_a_fill_value_merges_nothing(fill, count, rng):
    X, truth = in_a_row(1500, 2, rng)
    X[:40, :count] = fill
    assert ari(truth[40:], fit(X).labels_[40:]) > 0.99


def test_a_fill_value_hides_no_curve(rng):
    X = clouds.noisy(clouds.ring(1500, rng), 0.05, rng)
    X[:30] = 1e30
    assert_allclose(LSDRF(random_state=0).fit(X).filaments(X)["length"], [2 * np.pi], rtol=0.03)


@pytest.mark.parametrize("size", [2, 6])
@pytest.mark.parametrize("kind", ["masses", "counts"])
def test_wild_weights_make_no_clusters(kind, size, rng):
    X, truth = in_a_row(4000, size, rng)
    weights = rng.zipf(2, 4000) if kind == "counts" else 1 + rng.pareto(1.35, 4000)
    with pytest.warns(DlsddrWarning, match="far heavier"):
        assert ari(truth, fit(X, weights).labels_) > 0.98


def test_a_pile_still_counts_in_the_order_of_size(rng):
    X = np.r_[rng.normal(0, 1, (3000, 2)), rng.normal(12, 1, (600, 2)), np.full((9000, 2), 12.3)]
    assert_allclose(fit(X).cluster_centers_, [[12, 12], [0, 0]], atol=0.4)
    assert fit(X, min_cluster_size=500).n_clusters_ == 2


@pytest.mark.parametrize("size", [1, 2, 4])
def test_some_rows_in_whole_units(size, rng):
    X = rng.normal(size=(4000, size)).round(3)
    X[:1000] = X[:1000].round()
    with pytest.warns(DlsddrWarning, match="far heavier|coarser grid"):
        assert fit(X).n_clusters_ == 1


def test_piles_are_capped_beyond_the_sample_too(small_sample, rng):
    X = rng.normal(size=(30_000, 2))
    X[:6000] = X[:6].repeat(1000, axis=0)
    assert fit(X).n_clusters_ == 1


@pytest.mark.parametrize("n_rows", [2500, 12_000])
def test_a_clipped_column_is_named_and_splits_nothing(n_rows, small_sample, rng):
    X = pd.DataFrame(rng.normal([8, 8, 8, 1.3], 1, (n_rows, 4)).clip(0), columns=list("abcd"))
    with pytest.warns(DlsddrWarning, match="% of 'd' lies at 0"):
        assert_allclose(fit(X).cluster_centers_, [[8, 8, 8, 1.3]], atol=0.25)


@pytest.mark.parametrize("size", [2, 8, 200])
def test_near_copies_are_no_clusters(size, rng):
    X, truth = in_a_row(300, min(size, 8), rng)
    X = X @ rng.normal(size=(8, size)) if size > 8 else X
    with pytest.warns(DlsddrWarning, match="80% of the rows are near copies"):
        model = fit(rng.normal(X.repeat(5, axis=0), 1e-6))
    assert ari(truth.repeat(5), model.labels_) > 0.98


def test_ordinary_rounded_rows_get_no_warning(rng):
    X = in_a_row(3000, 2, rng)[0].round(1)
    with warnings.catch_warnings(action="error"):
        assert fit(X).n_clusters_ == 3


@pytest.mark.parametrize("slope", [0, 2])
def test_rows_that_the_sample_lacks_keep_their_column(slope, small_sample, rng):
    X = np.outer(rng.normal(size=150_000), [1, slope])
    X[:12] = rng.normal([0, 50], 0.1, (12, 2))
    model = fit(X)
    assert model.n_directions_ == 2
    assert np.flatnonzero(model.labels_ != 0).tolist() == list(range(12))


def test_a_row_far_off_in_a_constant_column_is_out_of_reach(rng):
    model = fit(np.c_[rng.normal(size=500), np.full(500, 2020)])
    rows = [[0, 2020], [0, 2021], [0, 1e6]]
    assert model.predict(rows).tolist() == [0, 0, -1]
    assert model.status(rows)[-1] == Status.OUT_OF_REACH


def test_close_curves_beside_redundant_columns(rng):
    X = scenes.bundle(scenes.BUNDLES["lines"], 120, rng)[0]
    assert ari(fit(X).labels_, fit(np.c_[X, X[:, 0], 0 * X[:, 0]]).labels_) > 0.99


@pytest.mark.parametrize(("side", "size", "each"), [(4, 2, 7), (3, 3, 6)])
def test_tiny_groups(side, size, each, rng):
    centres = 35 * np.indices([side] * size).reshape(size, -1).T
    truth = np.arange(len(centres)).repeat(each)
    assert ari(truth, fit(rng.normal(rng.uniform(centres - 5, centres + 5)[truth])).labels_) == 1


def test_vectors_that_are_like_no_other_are_background(rng):
    truth = np.r_[np.arange(60).repeat(rng.integers(12, 29, 60)), 60 + np.arange(200)]
    X = rng.normal(rng.normal(size=(260, 384))[truth], 0.8)
    labels = fit(X, metric="cosine", cluster_all=False).labels_
    assert (labels[truth >= 60] == -1).mean() > 0.9
    assert ari(truth[truth < 60], labels[truth < 60]) > 0.98
