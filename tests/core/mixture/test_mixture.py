"""Against the oracle, NumPy and finite differences."""

import numpy as np
import pytest
from densities import differentiate, random_log_density
from numpy.testing import assert_allclose
from scipy.stats import multivariate_t

from dlsddr.core.mixture.em import refine, shrink, tile
from dlsddr.core.mixture.splits import may_have_groups, slice_at_valleys
from dlsddr.core.mixture.student import mixture_ratio


@pytest.mark.parametrize("index", [(1, 0, 0), (0, 1, 1), (2, 1, 0), (0, 0, 4)])
def test_mixture_ratios_match_finite_differences(index, rng):
    (model, base, _), points = random_log_density(rng, 3), rng.normal(size=(20, 3))
    expected = differentiate(base, points, np.array(index)) / base(points)
    assert_allclose(mixture_ratio(model.base, points, index), expected, atol=1e-4, rtol=1e-4)


def test_leave_one_out_score_matches_refitting_without_each_row(rng):
    points, min_variance, shape = (
        rng.normal(size=(80, 2)) * [1, 2],
        np.zeros(2),
        np.diag([1.0, 4.0]),
    )

    def fit(rows):
        start = shrink(np.ones(1), np.zeros((1, 2)), shape[None], 1e4, min_variance, shape)
        return refine(tile(rows, np.ones(len(rows))), start, min_variance, 5, keep_shape=True)

    def log_density(components, row):
        return multivariate_t(components.means[0], components.scales[0], 1e4).logpdf(row)

    whole = fit(points)
    expected = sum(
        log_density(fit(np.delete(points, i, 0)).components, points[i]) for i in range(80)
    )
    optimism = log_density(whole.components, points).sum() - expected
    assert optimism > 3
    # The score leaves the shares adding up to 1 - 1/n, which costs every model the same 1.
    assert whole.score + 1 == pytest.approx(expected, abs=0.1 * optimism)


def test_rows_are_sliced_at_all_valleys_of_the_best_view(rng):
    truth, views = np.arange(500) % 5, rng.normal(size=(500, 6))
    assert slice_at_valleys(views, np.ones(500)) is None and not may_have_groups(views)
    views[:, 4] = 0.7 * (truth - 2) + 0.05 * views[:, 4]
    slices = slice_at_valleys(views, np.ones(500))
    assert slices.tolist() == truth.tolist()
    assert may_have_groups(views * [1, 1, 1, 1, 100, 1])
