import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from sklearn.metrics import adjusted_rand_score

from dlsddr.datasets import curve, noisy_curve, three_blobs
from dlsddr.metrics import two_way_ridge_error

UPDATES = ["simultaneous", "coordinate"]


@pytest.fixture
def model(rng):
    """Mixed signs and unequal widths, so that the field has a curl and fixed-point steps fail."""
    return rng.normal(size=(12, 3)), np.array([0.7, 1.0, 1.4]), rng.normal(0.3, 1, size=(3, 12))


@pytest.mark.parametrize("index", [(0, 0), (1, 0), (1, 1), (0, 2), (2, 1), (3, 2)])
@pytest.mark.parametrize("column", [0, 1])
def test_each_derivative_is_the_slope_of_the_one_before(rng, index, column):
    points, centers = rng.normal(size=(2, 6, 2))
    unit = np.eye(2, dtype=int)[column]
    above, below = (
        oracle.kernel_derivative(points + step * unit, centers, 0.8, index)
        for step in (1e-5, -1e-5)
    )
    found = oracle.kernel_derivative(points, centers, 0.8, index + unit)
    assert_allclose(found, (above - below) / 2e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("index", "truth"),
    [
        ((1, 0), lambda x, y: -x),
        ((1, 1), lambda x, y: x * y),
        ((2, 1), lambda x, y: (1 - x**2) * y),
    ],
)
def test_ratios_of_a_gaussian_match_the_closed_form(rng, index, truth):
    X = rng.normal(size=(20_000, 2))
    theta = oracle.solve(*oracle.moments(X, X[:30], 2.5, index), 1e-5, index)
    found, expected = oracle.basis(X[:500], X[:30], 2.5, index)[0] @ theta, truth(*X[:500].T)
    assert np.abs(found - expected).mean() < 0.3 * np.abs(expected).mean()


def test_cross_validation_scores_the_held_out_rows(rng):
    X, folds = rng.normal(size=(40, 1)), np.arange(40) % 2
    scores = oracle.cross_validate(X, X[:6], [1], [0.9], [0.1], folds, center_folds=folds[:6])
    theta = oracle.solve(*oracle.moments(X[1::2], X[1:6:2], 0.9, [1]), 0.1, [1])
    below, ratio, above = (
        oracle.basis(X[::2] + step, X[1:6:2], 0.9, [1])[0] @ theta for step in (-1e-5, 0, 1e-5)
    )
    assert scores[0, 0, 0] == pytest.approx(np.mean(ratio**2 + 2 * (above - below) / 2e-5))


def test_path_integral_matches_quadrature(rng, model):
    start, end = rng.normal(size=(2, 3))

    def slope(value, j):
        return oracle.gradient(np.r_[end[:j], value, start[j + 1 :]][None], *model)[0, j]

    expected = sum(quad(slope, start[j], end[j], args=(j,))[0] for j in range(3))
    assert oracle.path_integral(start[None], end[None], *model)[0] == pytest.approx(expected)


def test_equal_coefficients_give_a_mean_shift_step(rng):
    X = rng.normal(size=(20, 2))
    weights = oracle.kernel(X, X, 0.6)
    moved = oracle.climb(X, X, np.full(2, 0.6), np.ones((2, 20)), max_iter=1).points
    assert_allclose(moved, weights @ X / weights.sum(axis=1, keepdims=True))


@pytest.mark.parametrize("update", UPDATES)
def test_no_step_climbs_down(rng, model, update):
    X = rng.normal(size=(200, 3))
    unchecked = X + oracle.gradient_and_shift(X, *model)[1]
    assert (oracle.path_integral(X, unchecked, *model) < 0).any()
    moved = oracle.climb(X, *model, update=update, max_iter=1).points
    assert (oracle.path_integral(X, moved, *model) > 0).all()


def test_a_point_beyond_every_kernel_stays_put(model):
    assert_allclose(oracle.climb(np.full((1, 3), 1e3), *model).points, 1e3)


@pytest.mark.parametrize("update", UPDATES)
def test_three_blobs_are_found(update):
    X, labels = three_blobs(300, random_state=0)
    assert adjusted_rand_score(labels, oracle.cluster(X, update=update)) > 0.98


@pytest.mark.parametrize("ridge_dim", [1, 2])
def test_a_gaussian_projects_onto_its_longest_axes(rng, ridge_dim):
    # One kernel for each column makes g parallel to -x, and a wide one makes H constant.
    center, X = np.zeros((1, 3)), rng.normal(0, 0.3, size=(10, 3))
    alpha = np.array([[-1.0], [0], [0], [-5], [0], [-9]])
    hessian = np.full(6, 1e3), alpha, np.zeros((6, 1))
    ends = oracle.project(X, center, np.ones(3), np.ones((3, 1)), *hessian, ridge_dim=ridge_dim)
    assert_allclose(ends.points[:, ridge_dim:], 0, atol=1e-3)
    assert_allclose(ends.points[:, :ridge_dim], X[:, :ridge_dim], atol=0.03)


def test_the_ridge_of_a_circle_is_found():
    X = noisy_curve("circle", 600, random_state=0)
    grids = {"widths": oracle.RIDGE_WIDTHS, "penalties": oracle.RIDGE_PENALTIES}
    first = oracle.fit_gradient(X, n_centers=40, **grids)
    ends = oracle.project(X, *first, *oracle.fit_hessian(X, n_centers=40))
    assert ends.converged.mean() > 0.99  # g has a curl, so a point can cycle while it "climbs"
    assert two_way_ridge_error(ends.points, curve("circle")) < 0.03
