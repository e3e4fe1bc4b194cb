"""The measure of significance and the tree's cuts, against closed forms and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm, power_divergence

from dlsddr.core.modes.basins import Peaks, Watershed
from dlsddr.core.modes.sides import sides_at
from dlsddr.core.modes.significance import FALSE_SHARE, least_significance, z_score
from dlsddr.core.modes.tree import CutRule, Tree, cut_tree, separations, stable_levels


@pytest.mark.parametrize(("side", "valley", "ratio"), [(50, 10, 3), (3, 1, 200), (9, 400, 1.5)])
def test_a_rise_is_the_root_of_the_g_statistic(side, valley, ratio):
    volumes = np.array([side / ratio, valley])
    expected = (side + valley) * volumes / volumes.sum()
    statistic, _ = power_divergence([side, valley], expected, lambda_="log-likelihood")
    assert z_score(side, valley, ratio) == pytest.approx(np.sqrt(statistic), rel=1e-6)
    assert z_score(side, valley, 1 / ratio) == 0


def test_the_bar_of_a_single_rise_is_a_normal_quantile():
    assert norm.sf(least_significance(np.array([9.0]))) == pytest.approx(0.02 / 1.02)


@pytest.mark.parametrize("n_real", [0, 5, 40])
def test_false_discoveries_keep_to_their_share(n_real, rng):
    shares = []
    for z_scores in rng.normal(size=(3000, 50)) + 5 * (np.arange(50) < n_real):
        kept = z_scores > least_significance(np.sort(z_scores)[::-1])
        shares.append(kept[n_real:].sum() / max(kept.sum(), 1))
    assert FALSE_SHARE / 2 < np.mean(shares) < 1.3 * FALSE_SHARE


def chain(tops, saddles, significance, sizes):
    pairs = np.c_[np.arange(len(saddles)), np.arange(len(saddles)) + 1]
    tops, saddles, significance, sizes = map(np.array, (tops, saddles, significance, sizes))
    return Tree(0 * tops[:, None], tops, sizes, pairs, saddles, significance, 2, None)


def test_cuts_of_a_chain():
    tree = chain([5, 4.9, 4, 3], [2, 3.5, 2.95], [9, 1, 0], [100.0] * 4)
    default = cut_tree(tree, CutRule())
    assert_array_equal(default.labels, [0, 1, 1, 1])
    assert_allclose(default.depths, [np.inf, 2.9])
    assert_array_equal(cut_tree(tree, CutRule(n_clusters=3)).labels, [0, 1, 2, 2])
    assert [len(cut_tree(tree, CutRule(min_depth=d)).leaders) for d in (0, 0.1, 1, 3)] == [
        4,
        3,
        2,
        1,
    ]


def test_levels_are_those_that_last_longest():
    tree = chain([5.0] * 5, [-20, -19, -2, 1], [9] * 4, [1000.0] * 5)
    assert stable_levels(tree).tolist() == [3, 5, 4, 2]
    assert stable_levels(tree._replace(least_significance=10)).tolist() == [1]


def test_a_gap_to_a_few_outliers_counts_as_narrower():
    gaps = separations(chain([5.0] * 3, [-3, -3], [9, 9], [1e6, 600, 4]))
    assert gaps[0] - gaps[1] == pytest.approx(np.log(100))


def test_the_sides_of_each_saddle():
    tops, sizes = np.array([5.0, 4, 3]), np.array([10.0, 20, 30])
    watershed = Watershed(Peaks(None, None, tops), sizes, np.arange(3), tops, sizes)
    found = sides_at(watershed, tops, np.array([[1, 2], [0, 1]]), np.array([1, 4.5]))
    assert_allclose(found.sizes, [[30, 30], [10, 20]])
    assert_allclose(found.tops, [[5, 3], [5, 4]])
    assert_allclose(found.masses, [[30, 30], [10, 0]])
    assert_allclose(found.means[0], [130 / 30 - 1, 2])
