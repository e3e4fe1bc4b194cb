"""More rows make the gradient better, and never lose clusters."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from dlsddr import LSDDR, LSLDGC
from tests import clouds


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most"), [("ring", 0.02), ("uneven wave", 0.045), ("helix", 0.06)]
)
def test_the_error_of_the_gradient_falls(name, most):
    density, rng = clouds.SMEARED[name], np.random.default_rng(0)
    X = density.draw(3_000_000, rng)
    few, many = (LSDDR(random_state=0).fit(rows).predict for rows in (X[:30_000], X))
    assert density.error(many, rng) < min(most, density.error(few, rng) / 2.4)


def test_the_ratio_is_the_slope_of_the_score():
    X = clouds.SMEARED["ring"].draw(20_000, np.random.default_rng(0))
    slope = clouds.slope(LSLDGC(random_state=0).fit(X).score_samples, X[:200])
    np.testing.assert_allclose(LSDDR(random_state=0).fit(X).predict(X[:200]), slope, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "edge"), [(3, 25_000), (6, 100_000), (12, 100_000)])
@pytest.mark.thorough
def test_touching_blobs_survive_a_few_more_rows(size, edge):
    X, truth = clouds.touching_blobs(edge + 100, size, np.random.default_rng(0))
    before, after = (
        adjusted_rand_score(truth[:n], LSLDGC(random_state=0).fit_predict(X[:n]))
        for n in (edge - 100, edge + 100)
    )
    # One draw is noisier than the mean that the benchmark takes.
    assert after > max(before - 0.02, 0.85)


@pytest.mark.long
def test_a_path_over_a_third_blob_does_not_stand_for_a_valley():
    X, truth = clouds.touching_blobs(300_000, 6, np.random.default_rng(100))
    model = LSLDGC(random_state=0).fit(X)
    assert model.n_clusters_ == 15 and adjusted_rand_score(truth, model.labels_) > 0.94


def test_a_steep_histogram_keeps_its_first_bin_and_its_later_peaks():
    x = np.arange(200.0)
    shape = 50 * np.exp(-x / 4) + np.exp(-((x - [[80], [150]]) ** 2) / 128).sum(axis=0)
    counts = np.random.default_rng(0).poisson(2000 * shape)
    model = LSLDGC(random_state=0).fit(x[:, None], sample_weight=counts)
    modes = np.sort(model.cluster_centers_.ravel())
    np.testing.assert_allclose(modes, [0, 80, 150], atol=1)
    assert modes[0] > -1e-12


def test_skewed_counts_with_one_large_column_each():
    rng = np.random.default_rng(0)
    truth = rng.integers(4, size=6000)
    X = rng.poisson(rng.gamma(5, 1.6 + 78 * np.eye(4)[truth]))
    assert adjusted_rand_score(truth, LSLDGC(random_state=0).fit_predict(X)) > 0.99


def test_nonnegative_on_a_spline_is_warned_of():
    with pytest.warns(UserWarning, match="nonnegative has no effect"):
        LSLDGC(nonnegative=True).fit(clouds.blobs(500, np.random.default_rng(0))[0])
