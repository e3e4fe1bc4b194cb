"""Ties are spread as the rounding made them, and repeats count as what they are worth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import kstest

from dlsddr.core.sample.observations import dequantized_observations, distinct_rows, typical_count


def observe(X, rng, weights=1.0):
    points, counts = distinct_rows(X, np.broadcast_to(weights, len(X)).astype(float))
    return points, dequantized_observations(points, counts, rng, 100_000)


def test_rows_with_no_ties_are_only_shuffled(rng):
    points, observed = observe(rng.normal(size=(1000, 3)), rng)
    assert_array_equal(observed.points, points[observed.sources])
    assert_array_equal(observed.weights, 1)
    assert observed.roundings == (None,) * 3


def test_a_rounded_column_is_spread_evenly_over_its_step(rng):
    X = np.c_[rng.normal(size=5000).round(1), rng.normal(size=5000)]
    points, observed = observe(X, rng)
    moves = observed.points - points[observed.sources]
    is_inner = np.abs(points[observed.sources, 0]) < 2
    assert kstest(moves[is_inner, 0], "uniform", (-0.05, 0.1)).pvalue > 1e-3
    assert not moves[:, 1].any()
    assert_allclose(observed.min_variance, [0.1**2 / 12, 0], atol=1e-12)


def test_the_logs_of_counts_get_steps_that_follow_them(rng):
    points, observed = observe(np.c_[np.log1p(rng.poisson(6, 5000)), rng.random(5000)], rng)
    given, spread = (np.expm1(each[:, 0]) for each in (points[observed.sources], observed.points))
    assert np.abs(spread - given)[(given > 1) & (given < 12)].max() == pytest.approx(0.5, abs=0.1)


def test_two_categories_stay_apart(rng):
    _, observed = observe(np.c_[rng.integers(2, size=2000), rng.random(2000)], rng)
    assert np.abs(observed.points[:, 0] - 0.5).min() > 0.25


def test_the_counts_of_a_histogram_are_so_many_observations(rng):
    _, observed = observe(rng.normal(size=(20_000, 2)).round(1), rng)
    assert observed.is_histogram and len(observed) == observed.weights.sum() == 20_000


def test_scattered_rows_count_once_however_often_each_is_repeated(rng):
    _, observed = observe(rng.normal(size=(500, 2)), rng, 1000)
    assert not observed.is_histogram and observed.weights.sum() == 500


def test_uneven_weights_are_worth_kishs_effective_size(rng):
    weights = rng.uniform(0.1, 3, 10_000)
    worth = weights.sum() / typical_count(weights)
    assert worth == pytest.approx(weights.sum() ** 2 / (weights @ weights), rel=0.01)
