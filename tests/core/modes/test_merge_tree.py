"""The measure of significance and the tree's cuts, against closed forms and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.stats import power_divergence

from dlsddr.core.modes.basins import Landscape, Peaks
from dlsddr.core.modes.merge_tree import merge_tree
from dlsddr.core.modes.significance import least_significance, rise
from dlsddr.core.modes.tree import Level, cut_tree
from dlsddr.core.modes.valleys import Valleys


@pytest.mark.parametrize(("side", "valley", "ratio"), [(50, 10, 3), (3, 1, 200), (9, 400, 1.5)])
def test_a_rise_is_the_root_of_the_g_statistic(side, valley, ratio):
    volumes = np.array([side / ratio, valley])
    expected = (side + valley) * volumes / volumes.sum()
    statistic, _ = power_divergence([side, valley], expected, lambda_="log-likelihood")
    assert rise(side, valley, ratio) == pytest.approx(np.sqrt(statistic), rel=1e-6)
    assert rise(side, valley, 1 / ratio) == 0


def test_many_sure_rises_lower_the_bar():
    assert least_significance(np.array([2.6, 0.5, 0.1]), 12) > 2.6
    assert least_significance(np.array([9.0, 8.0, 2.6]), 12) < 2.6


def landscape(tops, pairs, heights, sizes):
    count, tops, heights = len(tops), np.array(tops, float), np.array(heights, float)
    land = Landscape(
        Peaks(np.arange(count), np.arange(count)[:, None], tops),
        sizes,
        np.arange(count),
        tops,
        sizes,
    )
    rows, rises = np.full(len(pairs), 20.0), np.zeros((len(pairs), 2))
    return land, Valleys(np.array(pairs), heights, heights, rows, rises)


def test_the_tree_keeps_the_highest_saddles_that_connect_all(rng):
    pairs = np.argwhere(np.triu(np.ones((30, 30)), 1))
    heights = -rng.random(len(pairs))
    tree = merge_tree(*landscape(1 + rng.random(30), pairs, heights, np.full(30, 100.0)), 0, 0)
    expected = minimum_spanning_tree(coo_array((-heights, pairs.T), (30, 30))).data
    assert_allclose(np.sort(-tree.saddles), np.sort(expected))
    assert (np.diff(tree.significance) <= 0).all()


def test_cuts_of_a_chain():
    # Two hills, each with a ripple; the second ripple is the bridge between them.
    chain = [5, 4.9, 2.1, 4], [[0, 1], [1, 2], [2, 3]], [4.8, 2, 2.05]
    land, saddles = landscape(*chain, np.array([100.0, 100, 10, 100]))
    tree = merge_tree(land, saddles, 0.15, 0)
    default = cut_tree(tree, Level())
    assert_array_equal(default.labels[tree.owners], [0, 0, 1, 1])
    assert_allclose(default.depths, [np.inf, 2])
    assert [len(cut_tree(tree, Level(min_depth=d)).leaders) for d in (0, 0.07, 1, 3)] == [
        4,
        3,
        2,
        1,
    ]
    assert len(cut_tree(merge_tree(land, saddles, 0.15, 111), Level()).leaders) == 1
