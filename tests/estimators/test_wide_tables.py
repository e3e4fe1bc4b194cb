import pickle

import clouds
import dask.array as da
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

import dlsddr
from dlsddr import LSDRF, LSLDGC, DlsddrWarning, InputError, datasets

pytestmark = pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")


def fit(X, **settings):
    return LSLDGC(random_state=0, **settings).fit(X)


@pytest.mark.long
def test_groups_on_a_plane_in_noisy_columns(rng):
    X, truth = clouds.plane(3000, 768, rng)
    with pytest.warns(DlsddrWarning, match="768 columns were reduced to the 1. direction"):
        model = fit(X)
    assert adjusted_rand_score(truth, model.labels_) > 0.99
    means = np.array([X[model.labels_ == k].mean(axis=0) for k in range(12)])
    assert_allclose(model.cluster_centers_, means, atol=0.3)
    X[0, 5] = np.nan
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), [-1, *model.labels_[1:]])


@pytest.mark.long
def test_more_columns_than_rows(rng):
    X, truth = clouds.plane(600, 4096, rng, noise=0.3)
    assert adjusted_rand_score(truth, fit(X).labels_) > 0.95


@pytest.mark.parametrize("n_features", [60, 300])
def test_groups_in_single_columns_among_noise(n_features):
    X, truth = datasets.three_blobs(2000, n_features=n_features, random_state=0)
    model = fit(X)
    assert model.n_directions_ <= 3 and adjusted_rand_score(truth, model.labels_) > 0.98


def test_a_small_group_in_one_column(rng):
    truth, X = rng.random(2000) < 0.05, rng.normal(size=(2000, 80))
    X[:, 7] += 8 * truth
    assert adjusted_rand_score(truth, fit(X).labels_) > 0.98


def test_groups_that_fill_every_direction(rng):
    truth = rng.integers(0, 60, 3000)
    X = 8 * rng.normal(size=(60, 45))[truth] + rng.normal(size=(3000, 45))
    assert adjusted_rand_score(truth, fit(X).labels_) > 0.98


def test_noise_and_wild_rows_are_one_cluster(rng):
    X = rng.normal(size=(1500, 200))
    X[0], X[1, 3], X[:, 9] = 1e30, -9999, 5
    model = fit(X)
    assert model.n_clusters_ == 1 and model.labels_[0] == -1


def test_sparse_indicators(rng):
    X = np.eye(150)[np.repeat(np.arange(150), 4)]
    assert len(fit(X).labels_) == 600 and fit(X[:40]).n_directions_ <= 10


def test_digits():
    X, truth = load_digits(return_X_y=True)
    assert adjusted_rand_score(truth, fit(X).labels_) > 0.65


@pytest.mark.slow
@pytest.mark.thorough
def test_every_row_counts_in_a_job_of_few_directions(rng, tmp_path):
    X, truth = clouds.plane(90_000, 200, rng, n_directions=3, spread=10)
    zarr.create_array(tmp_path / "in", data=X.astype("f4"), chunks=(7000, 200))
    result = dlsddr.cluster(tmp_path / "in", tmp_path / "out")
    assert adjusted_rand_score(truth, result["label"]) > 0.95
    model = dlsddr.load(tmp_path / "out")
    assert model._state["tree"].sizes.sum() == pytest.approx(90_000, rel=0.02)
    assert model._state["unit"] == pytest.approx(1)
    again = model.predict(da.from_array(X.astype("f4"), (11_111, -1)))
    assert_array_equal(again, result["label"])


@pytest.mark.parametrize(
    ("model", "width"), [(LSLDGC(), 4097), (LSLDGC(preset="paper"), 101), (LSDRF(), 33)]
)
def test_too_many_columns_are_refused_before_any_read(model, width):
    with pytest.raises(InputError, match=f"more than the {width - 1}"):
        model.fit(da.empty((10**9, width), chunks=(10**6, -1)))
