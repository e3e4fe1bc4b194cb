"""The significance of a valley, against counts that can be worked out by hand."""

import numpy as np
import pytest
from scipy.stats import norm

from dlsddr.core.fields.spline import spline_fit
from dlsddr.core.modes.basins import Sampled, climb_sites, gather_basins
from dlsddr.core.modes.saddles import between_peaks
from dlsddr.core.modes.valleys import measure_valleys
from dlsddr.core.sample.observations import Observations
from tests import splines

ALL = slice(None)


def valley(gap, sizes, as_spline, rows=None):
    """Return the height and the significance of the saddle between two round Gaussians."""
    fit, observed = splines.exact_fit([[0, 0], [gap, 0]], np.ones((2, 2)), sizes)
    fit = spline_fit(splines.fit(observed.points), fit.space) if as_spline else fit
    if rows is not None:
        observed = Observations(rows, np.ones(len(rows)), np.zeros(2))
    climbs = climb_sites(fit, ALL, max_iter=200, bounds=np.outer([-np.inf, np.inf], [1, 1]))
    watershed = gather_basins(fit.sites.weights, climbs)
    saddles = between_peaks(fit, watershed, np.argsort(-watershed.sizes)[None, :2], ALL)
    heights, found = measure_valleys(fit, watershed, saddles, Sampled(fit, watershed, observed))
    return heights[0], found[0]


@pytest.mark.parametrize("as_spline", [False, True])
def test_a_valley_is_about_as_sure_as_the_counts_in_two_strips_make_it(as_spline):
    """The strips are one and a half standard deviations wide, on a peak and in the valley."""
    peak, middle = (
        5000 * np.diff(norm.cdf(np.subtract.outer([at - 0.75, at + 0.75], [0, 4])), axis=0).sum()
        for at in (0, 2)
    )
    height, found = valley(4, [5000, 5000], as_spline)
    assert height == pytest.approx(np.log(10_000 * norm.pdf(2) * norm.pdf(0)), abs=0.15)
    assert 0.5 < found / ((peak - middle) / np.sqrt(peak + middle)) < 1.5


@pytest.mark.parametrize("as_spline", [False, True])
def test_a_wider_gap_and_a_larger_lesser_side_are_surer(as_spline):
    near, far, lopsided = (
        valley(gap, sizes, as_spline)[1]
        for gap, sizes in [(4, [2000, 2000]), (6, [2000, 2000]), (6, [2000, 100])]
    )
    assert 3 < near < far and 3 < lopsided < far


def test_a_gap_is_no_emptier_than_one_row_in_it():
    assert valley(100, [500, 500], False)[0] == pytest.approx(-2 * np.log(100), abs=0.01)


def test_a_ripple_of_a_mixture_on_even_rows_is_no_valley(rng):
    draws = (np.c_[rng.uniform(-3, 7, 4000), rng.normal(size=4000)] for _ in range(20))
    assert sum(valley(4, [2000, 2000], False, rows)[1] > 2.06 for rows in draws) <= 1
