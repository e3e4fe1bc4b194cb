import numpy as np
import pytest
from scipy.stats import multivariate_normal

from dlsddr.datasets import curve
from dlsddr.errors import InputError
from dlsddr.metrics import held_out_log_density, ridge_error, two_way_ridge_error

CIRCLE = curve("circle", 4000)
MEASURES = [ridge_error, two_way_ridge_error, held_out_log_density]


@pytest.mark.parametrize("measure", [ridge_error, two_way_ridge_error])
def test_concentric_circles_differ_by_their_radii(measure):
    assert measure(1.1 * CIRCLE, CIRCLE) == pytest.approx(0.1)


def test_only_the_two_way_error_sees_a_gap():
    half = CIRCLE[:2001]
    assert ridge_error(half, CIRCLE) == 0
    mean_chord = 4 / np.pi * (2 - np.sqrt(2))  # of 2 sin(a / 2) over a quarter turn
    assert two_way_ridge_error(half, CIRCLE) == pytest.approx(mean_chord / 4, rel=1e-4)


@pytest.mark.parametrize("measure", MEASURES)
def test_rows_without_an_answer_are_left_out(measure):
    ridge = 1.1 * CIRCLE[::100]
    assert measure(np.vstack([ridge, [np.nan, 5]]), CIRCLE) == measure(ridge, CIRCLE)


@pytest.mark.parametrize("offset", [0, 1e7])
def test_log_density_is_that_of_a_gaussian_mixture(offset):
    X, ridge = np.split(np.random.default_rng(0).normal(size=(60, 3)), [50])
    density = np.mean([multivariate_normal(row, 0.4**2).pdf(ridge) for row in X], axis=0)
    found = held_out_log_density(ridge + offset, X + offset, bandwidth=0.4)
    assert found == pytest.approx(np.log(density).mean())


def test_log_density_stays_finite_far_from_the_data():
    found = held_out_log_density([[100.0]], [[0.0]], bandwidth=1.0)
    assert found == pytest.approx(-5000 - np.log(2 * np.pi) / 2)


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize(
    ("ridge", "cause"),
    [
        ([[0, 0, 0]], "3 columns"),
        ([0, 0], "shape"),
        ([[np.nan, 0]], "no row"),
        ([[np.inf, 0]], "infinite"),
        ([["a", "b"]], "numbers"),
    ],
)
def test_a_bad_ridge_is_explained(measure, ridge, cause):
    with pytest.raises(InputError, match=cause):
        measure(ridge, CIRCLE)
