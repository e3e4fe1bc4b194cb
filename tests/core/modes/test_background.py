"""The share and the floor of a background, and the cut of a tree above it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from dlsddr.core.modes.background import Background
from dlsddr.core.modes.background_cut import cut_above_background, z_above_background
from dlsddr.core.modes.even_background import likeliest_floor, storey_share
from dlsddr.core.modes.tree import CutRule, Tree


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_the_share_and_the_floor_of_two_gaussians_are_bayess(share, rng):
    is_member = rng.random(200_000) > share
    found = rng.normal(size=100_000), rng.normal(4.0 * is_member), np.full(200_000, 1 / 200_000)
    assert storey_share(*found) == pytest.approx(share, rel=0.03)
    crossing = 2 + np.log(share / (1 - share)) / 4
    assert likeliest_floor(*found, share) == pytest.approx(crossing, abs=0.1)


def test_rows_that_are_all_like_the_probes_are_all_background(rng):
    found = rng.normal(size=5000), rng.normal(size=5000), np.full(5000, 1 / 5000)
    assert storey_share(*found) > 0.9
    assert norm.cdf(likeliest_floor(*found, 1.0)) > 0.99


def chain(saddles, significance, masses, expected):
    """Peaks of falling heights in a row, on a background whose floor is 0."""
    count, pairs = len(masses), np.arange(len(saddles))[:, None] + [0, 1]
    peaks = np.zeros((count, 2)), 5.0 - 0.1 * np.arange(count), np.full(count, 10_000 / count)
    tree = Tree(*peaks, pairs, np.array(saddles), np.array(significance), 2.0, np.arange(count))
    return tree, Background(0.0, np.array(masses, float), np.array(expected, float))


def test_a_saddle_below_the_floor_parts_clusters_however_unsure_it_is():
    tree, background = chain([1.0, -1.0], [0.0, 0.0], [300] * 3, [10] * 3)
    cut, limits = cut_above_background(tree, background, CutRule())
    assert_array_equal(cut.labels, [0, 0, 1])
    assert_array_equal(limits, [0, 0])


def test_a_clump_that_chance_explains_is_background_unless_a_number_is_asked_for():
    tree, background = chain([-1.0, -1.0], [0.0, 0.0], [300, 300, 8], [10, 10, 3])
    assert_array_equal(cut_above_background(tree, background, CutRule())[1], [0, 0, np.inf])
    assert_array_equal(cut_above_background(tree, background, CutRule(n_clusters=3))[1], [0] * 3)


def test_a_faint_cluster_is_plausible_beside_many_like_it():
    def is_kept(others):
        count = len(others) + 1
        tree, background = chain(
            [-1.0] * len(others), [0.0] * len(others), [*others, 12], [2] * count
        )
        return cut_above_background(tree, background, CutRule())[1][-1] < np.inf

    assert is_kept([20] * 10) and not is_kept([2000] * 3) and not is_kept([3] * 10)


def test_the_z_score_of_few_rows_among_many_is_poissons():
    tree, background = chain([-1.0], [0.0], [30, 5], [10, 5])
    deviance = 2 * (30 * np.log(30 / 10) - 20)
    assert_allclose(z_above_background(tree, background, np.arange(2)), [deviance**0.5, 0], 0.01)
