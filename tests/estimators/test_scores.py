"""The significance of each cluster, and the outlier score of each row."""

import clouds
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2, kstest

import dlsddr
from dlsddr import LSLDGC, InputError
from dlsddr.estimators.loading import from_record, to_record

pytestmark = pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")


def fit(X, **settings):
    return LSLDGC(random_state=0, **settings).fit(X)


@pytest.mark.parametrize("size", [2, 6])
def test_the_score_in_a_gaussian_is_its_chi_squared_share(size, rng):
    offsets, is_wide = rng.normal(size=(8000, size)), np.arange(8000) % 4 == 0
    X = np.where(is_wide[:, None], 40 + 3 * offsets, offsets)
    errors = fit(X).outlier_score(X) - chi2.cdf((offsets**2).sum(axis=1), size)
    assert np.abs(errors[is_wide]).mean() < 0.04 > np.abs(errors[~is_wide]).mean()


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (lambda rng: clouds.noisy(clouds.ring(3000, rng), 0.1, rng), {}),
        (lambda rng: clouds.blobs(3000, rng)[0], {"bandwidth": 0.2}),
        (lambda rng: clouds.blobs(3000, rng)[0], {"n_clusters": 2}),
        (lambda rng: clouds.many_blobs(5, 500, 2, rng, 0.3)[0], {"cluster_all": False}),
        (lambda rng: clouds.topics(30, 3000, 200, rng)[0], {"metric": "cosine"}),
    ],
)
def test_a_clusters_own_scores_are_even(make, settings, rng):
    model = fit(X := make(rng), **settings)
    scores, labels = model.outlier_score(X), model.labels_
    assert scores.dtype == np.float32 and (scores[labels < 0] == 1).all()
    assert kstest(scores[labels >= 0], "uniform").statistic < 0.04
    assert np.isfinite(model.cluster_significance_).all()
    assert model.cluster_significance_.shape == (model.n_clusters_,)


def test_far_and_missing_rows_score_one_and_lazy_rows_stay_lazy(rng):
    rows = da.from_array(np.array([[1e8, 0], [np.nan, 0], clouds.BLOB_MEANS[0]]), 2)
    scores = fit(clouds.blobs(2000, rng)[0]).outlier_score(rows)
    assert isinstance(scores, da.Array)
    assert_allclose(scores, [1, 1, 0], atol=0.05)


def test_a_faint_cluster_is_less_significant_and_takes_nothing_from_the_others(rng):
    X = np.r_[rng.normal(0, 1, 4000), rng.normal(-9, 1, 1000), rng.normal(5, 0.4, 60)][:, None]
    model = fit(X)
    assert np.all(np.diff(model.cluster_significance_) < 0)
    assert model.cluster_significance_[2] > model.tree_.least_significance
    assert_array_equal(
        model.cut(n_clusters=2).cluster_significance_[1], model.cluster_significance_[1]
    )


def test_a_job_stores_both(tmp_path, rng):
    X = clouds.blobs(1500, rng)[0]
    result, model = dlsddr.cluster(X, tmp_path / "out"), dlsddr.load(tmp_path / "out")
    assert_array_equal(result["outlier_score"], model.outlier_score(X))
    assert_array_equal(result["cluster_significance"], model.cluster_significance_)


def test_a_model_without_the_densities_says_so(rng):
    attrs, arrays = to_record(fit(X := clouds.blobs(500, rng)[0]))
    del arrays["background.quantiles"]
    with pytest.raises(InputError, match="earlier version"):
        from_record(attrs, arrays).outlier_score(X)
    with pytest.raises(InputError, match='preset="paper"'):
        fit(X, preset="paper", n_centers=10).outlier_score(X)
