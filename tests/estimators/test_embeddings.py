"""The graph route, the cosine metric, and the view."""

import pickle

import clouds
import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import KNeighborsClassifier

import dlsddr
from dlsddr import LSLDGC, DlsddrWarning, InputError
from dlsddr.cli import main
from dlsddr.estimators.loading import from_record, to_record

pytestmark = pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")


def fit(X, sample_weight=None, **settings):
    return LSLDGC(random_state=0, **settings).fit(X, sample_weight=sample_weight)


@pytest.fixture(scope="module")
def topics():
    X, truth = clouds.topics(50, 6000, 128, np.random.default_rng(0))
    return X[:3000], truth[:3000], fit(X[:3000]), X[3000:], truth[3000:]


def test_a_long_tail_of_topics_and_new_rows(topics):
    X, truth, model, new, new_truth = topics
    assert 48 <= model.n_clusters_ <= 52 and model.levels_[0] == model.n_clusters_
    assert adjusted_rand_score(truth, model.labels_) > 0.99
    assert adjusted_rand_score(new_truth, model.predict(new)) > 0.99
    assert (np.diff(np.bincount(model.labels_)) <= 0).all()
    means = np.array([X[model.labels_ == k].mean(axis=0) for k in range(model.n_clusters_)])
    assert np.linalg.norm(model.cluster_centers_ - means, axis=1).max() < 0.25  # topics: 0.8 apart
    assert model.tree_.size.sum() == pytest.approx(3000)
    assert_allclose(model.score_samples(model.tree_.peak), model.tree_.log_density, atol=0.01)


def test_membership_is_a_half_between_two_topics_and_low_off_all(topics, rng):
    X, _, model, *_ = topics
    assert np.median(model.membership(X)) > 0.99
    way = np.linspace(*model.cluster_centers_[:2], 201)
    assert model.membership(way).min() == pytest.approx(0.5, abs=0.05)
    assert np.median(model.membership(rng.permuted(X, axis=0))) < 0.5


@pytest.mark.long
def test_units_order_and_chunks_change_nothing(topics, rng):
    X, _, model, *_ = topics
    assert_array_equal(fit(da.from_array(X, (700, -1))).labels_, model.labels_)
    assert_array_equal(fit(X[::-1]).labels_[::-1], model.labels_)
    moved = X * 10 ** rng.uniform(-6, 6, 128)
    assert adjusted_rand_score(fit(moved).labels_, model.labels_) > 0.995
    assert adjusted_rand_score(fit(X.astype(float) + 1e7).labels_, model.labels_) > 0.995


def test_a_constant_column_is_that_constant_in_the_modes(topics):
    model = fit(np.insert(topics[0], [0, 9, 40], 7, axis=1))
    assert_array_equal(model.cluster_centers_[:, [0, 10, 42]], 7)


def test_tight_topics_stay_whole_above_their_background(rng):
    X, truth = clouds.draw_topics(clouds.topic_centres(40, 128, rng), 4000, rng, noise=0.01)
    assert adjusted_rand_score(truth, fit(X, cluster_all=False).labels_) > 0.99


def test_missing_and_wild_rows_get_no_label(topics):
    X, truth = topics[0].copy(), topics[1]
    X[0, 3], X[1], X[2, 5] = np.nan, 1e30, -9999
    model = fit(X)
    assert model.status_[:4].tolist() == [4, 2, 2, 0] and (model.labels_[:3] == -1).all()
    assert adjusted_rand_score(truth[3:], model.labels_[3:]) > 0.99
    assert_array_equal(model.membership(X[:3]), 0)


@pytest.mark.long
@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_one_gaussian_is_one_cluster(power, rng):
    assert fit(clouds.falling_gaussian(2000, 384, rng, power)).n_clusters_ == 1


@pytest.mark.long
@pytest.mark.parametrize("count", [1, 3, 12])
def test_sparse_counts(count, rng):
    X, truth = clouds.sparse_counts(count, 2000, 800, rng)
    assert adjusted_rand_score(truth, fit(X).labels_) > 0.85


def test_few_rows_of_overlapping_classes_are_not_one_cluster():
    X, truth = load_digits(return_X_y=True)
    X = X[:400] + np.random.default_rng(0).normal(0, 4, (400, 64))
    assert adjusted_rand_score(truth[:400], fit(X).labels_) > 0.4


def test_winding_sheets_are_never_mixed(rng):
    X, truth = clouds.winding_figures(5, 2500, 150, rng)
    model = fit(X)
    assert len(set(zip(truth, model.labels_, strict=True))) == model.n_clusters_
    assert 5 in model.levels_ and adjusted_rand_score(truth, model.cut(n_clusters=5).labels_) == 1


def test_families_are_a_level(rng):
    truth = rng.integers(0, 60, 3000)
    centres = rng.normal(size=(60, 120)) + 3 * rng.normal(size=(3, 120))[np.arange(60) % 3]
    model = fit(centres[truth] + 0.7 * rng.normal(size=(3000, 120)))
    assert {3, 60} <= set(model.levels_[:2])
    assert adjusted_rand_score(truth % 3, model.cut(n_clusters=3).labels_) == 1


@pytest.mark.long
def test_a_background_of_unrelated_rows(topics, rng):
    X, truth = topics[:2]
    X, truth = np.r_[X, rng.permuted(X[:1200], axis=0)], np.r_[truth, np.full(1200, -1)]
    labels = fit(X, cluster_all=False).labels_
    assert np.mean(labels[3000:] == -1) > 0.9 and adjusted_rand_score(truth, labels) > 0.85


@pytest.mark.long
def test_weights_count_in_sizes_and_the_least_size(topics):
    X, truth = topics[:2]
    weights = np.where(truth == 30, 200.0, 2.0)
    assert_array_equal(fit(X, weights).labels_ == 0, truth == 30)
    sizes = np.bincount(fit(X, weights, min_cluster_size=150).labels_, weights)
    assert sizes.min() >= 150 and len(sizes) >= np.sum(np.bincount(truth, weights) >= 150)


@pytest.mark.long
def test_the_bootstrap_gives_about_the_error_of_a_mean(topics):
    X, model = topics[0], fit(topics[0], n_bootstrap=8)
    own = X[model.labels_ == 0]
    ratio = model.mode_errors_[0].mean() / (own.std(axis=0).mean() / np.sqrt(len(own)))
    assert 0.5 < ratio < 2 and (model.mode_frequencies_[:20] == 1).all()


@pytest.mark.long
def test_arguments_that_a_graph_cannot_use_are_warned_of(topics):
    with pytest.warns(DlsddrWarning, match="n_folds and update can have no effect"):
        fit(topics[0], n_folds=3, update="coordinate")
    assert fit(topics[0][:600], n_centers=20).n_directions_ <= 24


def test_a_model_is_stored_whole_and_checked(topics):
    X, _, model, *_ = topics
    twin = pickle.loads(pickle.dumps(model))
    assert twin.tree_ == model.tree_ and (twin.levels_ == model.levels_).all()
    assert_array_equal(twin.membership(X), model.membership(X))
    attrs, arrays = to_record(model)
    for name, value in [("model.part_peaks", -1), ("model.field.variance", 0)]:
        with pytest.raises(dlsddr.StoreError, match="damaged"):
            from_record(attrs, arrays | {name: np.full_like(arrays[name], value)})
    with pytest.raises(dlsddr.StoreError, match="damaged"):
        from_record(attrs, arrays | {"model.frame.cosine": np.array(3.0)})


@pytest.mark.long
def test_a_job_on_more_rows_than_its_sample(client, rng, tmp_path):
    X, truth = clouds.topics(40, 20_000, 128, rng)
    zarr.create_array(tmp_path / "in", data=X, chunks=(3000, 128))
    result = dlsddr.cluster(tmp_path / "in", tmp_path / "out", sample_size=4000).compute()
    assert adjusted_rand_score(truth, result["label"]) > 0.99
    assert (np.diff(result["cluster_size"]) <= 0).all()
    assert dlsddr.load(tmp_path / "out").tree_.size.sum() == pytest.approx(20_000, rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["f2", "f4"])
def test_narrow_floats_stay_narrow(kind, topics, tmp_path):
    X, truth = topics[0].astype(kind), topics[1]
    zarr.create_array(tmp_path / "in.zarr", data=X)
    pd.DataFrame({"vector": list(X)}).to_parquet(tmp_path / "in.parquet")
    for name in ("in.zarr", "in.parquet"):
        points = dlsddr.open_points(tmp_path / name)
        assert points.dtype == points.values.dtype == kind
        assert_array_equal(points, X)
    assert adjusted_rand_score(truth, fit(X).labels_) > 0.99
    assert adjusted_rand_score(truth, dlsddr.cluster(points, tmp_path / "out")["label"]) > 0.99


@pytest.mark.long
@pytest.mark.parametrize("size", [2, 3, 4, 12, 200])
def test_with_cosine_only_the_direction_counts(size, rng):
    centres = np.r_[-np.eye(size)[:1], np.eye(size)[:2]]  # the first lies on the seam
    truth = rng.choice(3, 1500, p=[0.5, 0.3, 0.2])
    X = (centres[truth] + 0.1 * rng.normal(size=(1500, size))) * 10 ** rng.uniform(-9, 9, (1500, 1))
    X[0], X[1, 0] = 0, np.nan
    with pytest.warns(DlsddrWarning, match="1 are all zeros"):
        model = fit(X, metric="cosine")
    assert_array_equal(model.labels_, [-1, -1, *truth[2:]])
    assert model.status_[:3].tolist() == [6, 4, 0]
    assert_allclose(np.linalg.norm(model.cluster_centers_, axis=1), 1, rtol=1e-5)
    assert ((model.cluster_centers_ * centres).sum(axis=1) > 0.98).all()
    twin = pickle.loads(pickle.dumps(model))
    assert_array_equal(twin.predict(1e200 * X), model.labels_)
    assert np.isnan(twin.score_samples(X[:3])).tolist() == [True, True, False]
    assert twin.cut(n_clusters=2).n_clusters_ == 2


@pytest.mark.long
@pytest.mark.parametrize("size", [2, 3, 4, 6, 30])
def test_even_directions_are_one_cluster(size, rng):
    assert fit(rng.normal(size=(3000, size)), metric="cosine").n_clusters_ == 1


def test_cosine_in_one_column_is_the_sign(rng):
    X = rng.normal(0.5, 1, (300, 1))
    assert_array_equal(fit(X, metric="cosine").labels_, X[:, 0] < 0)


def test_cosine_with_a_bootstrap_and_with_the_paper(rng):
    X = np.repeat(np.eye(3), 150, axis=0) + 0.1 * rng.normal(size=(450, 3))
    errors = fit(X, metric="cosine", n_bootstrap=5).mode_errors_
    assert errors.shape == (3, 3) and 0.002 < errors.max() < 0.08
    assert fit(X, metric="cosine", preset="paper", n_clusters=3).cluster_centers_.shape == (3, 3)


@pytest.mark.parametrize("settings", [{"metric": "l1"}, {"metric": "cosine", "period": 1}])
def test_a_bad_metric_is_refused(settings, rng):
    with pytest.raises(InputError, match="metric"):
        fit(rng.normal(size=(50, 2)), **settings)


@pytest.mark.long
@pytest.mark.parametrize("count", [4, 50], ids=["few directions", "graph"])
def test_a_result_keeps_a_view_in_which_clusters_are_apart(count, rng, tmp_path):
    X = clouds.topics(count, 3000, 128, rng)[0]
    X[7] = np.nan
    result = dlsddr.cluster(X, tmp_path / "out").compute()
    places, labels = (np.delete(result[name].values, 7, axis=0) for name in ("view", "label"))
    reader = KNeighborsClassifier(1).fit(places[::2], labels[::2])
    assert reader.score(places[1::2], labels[1::2]) > 0.99
    assert reader.score(result["mode_view"].values, np.arange(labels.max() + 1)) == 1
    assert np.isnan(result["view"][7]).all()
    model = dlsddr.load(tmp_path / "out")
    for ax in (dlsddr.plot.result(tmp_path / "out").axes[0], dlsddr.plot.clusters(model, X)):
        assert "disc" in ax.get_title("left") and ax.get_xlim()[1] > places[:, 0].max()
    assert dlsddr.plot.clusters(model, X, features=(3, 4)).get_xlabel() == "feature 3"
    assert dlsddr.plot.tree(model) and dlsddr.plot.gradient(model, X)
    plt.close("all")


def test_the_command_takes_the_metric(rng, tmp_path, capsys):
    X = np.repeat(np.eye(3), 200, axis=0) + 0.1 * rng.normal(size=(600, 3))
    np.save(tmp_path / "in.npy", np.r_[X * rng.uniform(1, 900, (600, 1)), np.zeros((1, 3))])
    assert (
        main(["cluster", *(str(tmp_path / n) for n in ("in.npy", "out")), "--metric=cosine"]) == 0
    )
    said = "".join(capsys.readouterr())
    assert "1 are all zeros" in said and "noise" not in said
    assert dlsddr.open_result(tmp_path / "out").sizes["cluster"] == 3
    assert zarr.open_array(tmp_path / "out/overview/density")[:].sum() == 600
