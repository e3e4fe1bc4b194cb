"""Peaks, saddles, valleys and labels, on densities whose landscape is known."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import norm

from dlsddr.core.fields.spline import spline_fit
from dlsddr.core.modes.background import measure_background
from dlsddr.core.modes.basins import best_of_each, climb_sites, gather_basins
from dlsddr.core.modes.merge_tree import merge_tree, peaks_of_parts
from dlsddr.core.modes.saddles import (
    Saddles,
    between_peaks,
    between_sites,
    highest_saddles,
    neighbouring_peaks,
    spanning_saddles,
)
from dlsddr.core.sample.geometry import flat_space
from dlsddr.core.sample.observations import Observations
from tests import splines

ALL, UNBOUNDED = slice(None), np.outer([-np.inf, np.inf], [1, 1])


def pair(gap=4.0, rows=20_000, as_spline=False):
    fit, observed = splines.exact_fit([[0, 0], [gap, 0]], np.ones((2, 2)), [2 * rows, rows])
    return spline_fit(splines.fit(observed.points), fit.space) if as_spline else fit, observed


def landscape(fit, bounds=UNBOUNDED):
    return gather_basins(fit.sites.weights, climb_sites(fit, ALL, max_iter=200, bounds=bounds))


def tree_of(fit, observed, min_size=0):
    watershed = landscape(fit)
    near = between_peaks(fit, watershed, neighbouring_peaks(fit.space, watershed), ALL)
    saddles = spanning_saddles(between_sites(fit, watershed, ALL), near)
    return peaks_of_parts(merge_tree(fit, watershed, saddles, observed, min_size), fit, watershed)


@pytest.mark.parametrize(("as_spline", "slack"), [(False, 0.02), (True, 0.15)])
def test_peaks_and_their_saddle_are_those_of_the_density(as_spline, slack):
    def height(x):
        return np.log(40_000 * norm.pdf(x) + 20_000 * norm.pdf(x - 4)) + norm.logpdf(0)

    fit, _ = pair(as_spline=as_spline)
    watershed, lowest = landscape(fit), minimize_scalar(height, bounds=(1, 3))
    two = np.argsort(-watershed.sizes)[:2]
    np.testing.assert_allclose(watershed.peaks.places[two], [[0, 0], [4, 0]], atol=slack)
    np.testing.assert_allclose(watershed.sizes[two], [40_000, 20_000], rtol=slack)
    for found in (
        between_sites(fit, watershed, ALL),
        between_peaks(fit, watershed, two[None], ALL),
    ):
        (own,) = np.flatnonzero(np.isin(found.pairs, two).all(axis=1))
        assert found.heights[own] == pytest.approx(lowest.fun, abs=slack)
        np.testing.assert_allclose(found.places[own], [lowest.x, 0], atol=0.3)


def test_a_peak_stays_within_the_bounds():
    watershed = landscape(pair()[0], np.array([[0.5, -9], [9, 9]]))
    assert watershed.peaks.places[:, 0].min() == 0.5


@pytest.mark.parametrize("as_spline", [False, True])
def test_significance_grows_as_the_root_of_the_rows(as_spline):
    few, many = (tree_of(*pair(5, rows, as_spline))[0] for rows in (500, 8000))
    assert few.significance[0] > few.least_significance
    assert many.significance[0] / few.significance[0] == pytest.approx(4, rel=0.3)


def test_a_valley_that_the_rows_do_not_have_is_not_significant():
    fit, _ = pair(3.5, 2000)
    even = np.random.default_rng(0).normal([1.5, 0], [2.5, 1], (6000, 2))
    _, own = pair(3.5, 2000)
    filled = tree_of(fit, Observations(even, own.weights, own.min_variance))[0]
    assert filled.significance[0] < filled.least_significance < tree_of(fit, own)[0].significance[0]


def test_a_side_of_too_few_rows_is_joined_for_good():
    assert [len(tree_of(*pair(6, 300), least)[0].peaks) for least in (290, 310)] == [2, 1]


def test_far_groups_of_peaks_are_connected():
    means = np.r_[np.arange(9), 1000 + np.arange(9)][:, None] * [10, 0]
    fit, _ = splines.exact_fit(means, np.ones((18, 2)), [50] * 18)
    watershed = landscape(fit)
    sides = watershed.peaks.places[neighbouring_peaks(fit.space, watershed), 0] > 500
    assert (sides[:, 0] != sides[:, 1]).any()


def test_the_highest_saddles_are_a_maximum_spanning_tree():
    pairs, heights = np.array([[0, 1], [1, 0], [1, 2], [0, 2], [2, 3]]), np.array([1.0, 5, 4, 3, 0])
    kept = highest_saddles(Saddles(pairs, heights, pairs, pairs), 4, 0)
    assert sorted(kept.heights) == [0, 4, 5]
    assert best_of_each(np.array([7, 2, 7, 7]), np.array([1, 0, 3, 2]), 2).tolist() == [1, 2, 3]


def test_the_background_of_a_spline_has_its_true_density():
    rng = np.random.default_rng(0)
    X = rng.permutation(np.r_[rng.uniform(-2, 2, (8000, 2)), rng.normal(0, 0.1, (2000, 2))])
    fit = spline_fit(splines.fit(X), flat_space(2))
    observed = Observations(X, np.ones(len(X)), np.zeros(2))
    tree, peaks = tree_of(fit, observed)
    found = measure_background(fit, tree, peaks, observed, rng)
    assert np.exp(found.floor) == pytest.approx(2.5 * 8000 / 16, rel=0.15)
    assert (found.masses - found.expected).max() == pytest.approx(2000, rel=0.1)
