import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import norm
from sklearn.metrics import adjusted_rand_score
from sklearn.utils.estimator_checks import check_estimator

from dlsddr.baselines import SCMS, MeanShift, _kde
from dlsddr.baselines._bandwidths import log_error_terms
from dlsddr.datasets import curve, noisy_curve, three_blobs
from dlsddr.errors import DlsddrWarning, InputError
from dlsddr.metrics import ridge_error


def test_mean_shift_finds_the_three_blobs_largest_first():
    X, labels = three_blobs(600, random_state=0)
    model = MeanShift().fit(X + 1e7)
    assert adjusted_rand_score(labels, model.labels_) > 0.98
    assert len(model.cluster_centers_) == 3
    assert_allclose(model.cluster_centers_[0] - 1e7, [0, 1], atol=0.1)


def test_normal_reference_follows_its_formula():
    X = np.array([[-3.0, -3.0], [3.0, 3.0]])
    assert MeanShift().fit(X).bandwidth_ == pytest.approx(3 * (4 / 6) ** (1 / 8) * 2 ** (-1 / 8))


def test_least_squares_is_near_the_optimum_for_a_gaussian():
    X = np.random.default_rng(0).normal(size=(800, 2))
    assert 1 / 1.5 < SCMS().fit(X).bandwidth_ / 800 ** (-1 / 6) < 1.5


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_least_squares_follows_the_unit_in_many_dimensions(scale):
    X = np.random.default_rng(0).normal(size=(30, 100))
    assert SCMS().fit(X * scale).bandwidth_ == pytest.approx(SCMS().fit(X).bandwidth_ * scale)


@pytest.mark.parametrize("adaptive", [False, True])
def test_error_terms_match_quadrature_and_refitting(adaptive, monkeypatch):
    monkeypatch.setattr(_kde, "_BLOCK_VALUES", 70)
    x = np.random.default_rng(0).normal(size=20)

    def widths(x, m=4):
        return np.sort(np.abs(x - x[:, None]), axis=1)[:, m] if adaptive else 0.4

    grid = np.linspace(-15, 15, 6001)
    squared = np.trapezoid(norm.pdf(grid[:, None], x, widths(x)).mean(axis=1) ** 2, grid)
    rests = [np.delete(x, i) for i in range(len(x))]
    left_out = [norm.pdf(x[i], rest, widths(rest)).mean() for i, rest in enumerate(rests)]
    found = np.exp(log_error_terms(x[:, None], widths(x), widths(x, 5)))
    assert_allclose(found, [squared, 2 * np.mean(left_out)])


@pytest.mark.parametrize(("bandwidth", "ridge_dim"), [(0.4, 1), (0.4, 2), ("adaptive", 1)])
def test_scms_ends_where_the_gradient_lies_along_the_ridge(bandwidth, ridge_dim):
    X = noisy_curve("circle", 200, n_features=3, random_state=0)
    model = SCMS(bandwidth=bandwidth, ridge_dim=ridge_dim, tol=1e-8).fit(X)
    h, steps = model.bandwidth_, 1e-4 * np.eye(3)

    def log_density(points):
        return np.log((np.exp(-cdist(points, X, "sqeuclidean") / (2 * h**2)) / h**3).sum(axis=1))

    def gradient(point):
        return (log_density(point + steps) - log_density(point - steps)) / 2e-4

    for end in model.transform(X[::40]):
        hessian = np.array([gradient(end + step) - gradient(end - step) for step in steps]) / 2e-4
        values, vectors = np.linalg.eigh(hessian)
        assert_allclose(gradient(end) @ vectors[:, :-ridge_dim], 0, atol=1e-4)
        assert values[-ridge_dim - 1] < 0


@pytest.mark.parametrize("rule", ["least_squares", "coverage_risk", "adaptive"])
def test_each_rule_moves_points_towards_the_circle(rule):
    X = noisy_curve("circle", 300, random_state=0)
    ridge = SCMS(bandwidth=rule, random_state=0).fit_transform(X)
    assert ridge_error(ridge, curve("circle")) < 0.7 * ridge_error(X, curve("circle"))


def test_blocks_do_not_change_the_ridge(monkeypatch):
    X = noisy_curve("sine", 100, random_state=0)
    whole = SCMS(bandwidth=0.3).fit_transform(X)
    monkeypatch.setattr(_kde, "_BLOCK_VALUES", 700)
    assert_allclose(SCMS(bandwidth=0.3).fit_transform(X), whole, atol=1e-9)


def test_repeated_rows_keep_a_positive_adaptive_bandwidth():
    X = np.repeat(noisy_curve("circle", 20, random_state=0), 10, axis=0)
    assert SCMS(bandwidth="adaptive").fit(X).bandwidth_.min() > 0


def test_running_out_of_iterations_warns():
    with pytest.warns(DlsddrWarning, match="max_iter"):
        MeanShift(max_iter=1).fit(three_blobs(50, random_state=0)[0])


@pytest.mark.parametrize(
    ("model", "X", "cause"),
    [
        (MeanShift(bandwidth="adaptive"), np.eye(3), "least_squares"),
        (MeanShift(bandwidth=0), np.eye(3), "positive"),
        (MeanShift(max_iter=0), np.eye(3), "max_iter"),
        (MeanShift(), np.ones((3, 2)), "equal"),
        (MeanShift(), [[0, 1], [np.nan, 1]], "NaN"),
        (SCMS(), np.eye(9), "tied"),
        (SCMS(ridge_dim=3), np.eye(3), "ridge_dim"),
        (SCMS(bandwidth="adaptive"), np.eye(3), "6 rows"),
    ],
)
def test_bad_input_is_explained(model, X, cause):
    with pytest.raises(InputError, match=cause):
        model.fit(X)


@pytest.mark.parametrize("model", [MeanShift(), SCMS(bandwidth=1.0)])
def test_scikit_learn_checks_pass(model):
    expected = {"check_transformer_n_iter": "SCMS iterates in transform, not in fit."}
    results = check_estimator(model, expected_failed_checks=expected, on_skip=None, on_fail=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []
