import numpy as np
from numpy.testing import assert_allclose
from scipy.stats import chi2

from dlsddr.core.modes.background import Background
from dlsddr.core.modes.background_cut import cluster_significance
from dlsddr.core.modes.ranks import height_quantiles, rank_heights
from dlsddr.core.modes.tree import Tree


def test_peaks_are_pooled_by_size_and_one_without_rows_is_a_gaussian(rng):
    owners = np.repeat([0, 1], [6000, 2000])
    heights = rng.random(8000) + (owners == 0)
    quantiles = height_quantiles(np.array([2.0, 1, 5]), 3, owners, heights, np.ones(8000))
    ranking = rank_heights(quantiles, np.array([3.0, 1, 9]), np.array([1, 1, 0]))
    outputs = np.array([2, 1.5, 1, 0.5, -9])
    found = ranking.outlier_scores(np.ones(5, int), outputs, None)
    assert_allclose(found, [0, 0.375, 0.75, 0.875, 1], atol=0.015)
    depths = np.array([0.1, 1, 3])
    found = ranking.outlier_scores(np.zeros(3, int), 5 - depths, None)
    assert_allclose(found, chi2.cdf(2 * depths, 3), atol=0.005)
    found = ranking.outlier_scores(np.array([1, -1]), np.full(2, 1.5), np.array([0, 1.0]))
    assert_allclose(found, [0.5, 1], atol=0.015)


def test_each_cluster_has_its_own_saddle_or_else_the_ground():
    peaks = np.zeros((4, 1)), np.array([9.0, 8, 7, 6]), np.full(4, 1000.0)
    saddles = np.array([[0, 1], [1, 3], [1, 2]]), np.array([0.0, 5, 6]), np.array([30.0, 4, 1])
    tree, labels = Tree(*peaks, *saddles, 2.0, np.arange(4)), np.array([2, 0, 0, 1])
    background = Background(1.0, np.array([900.0, 20, 30, 800]), np.array([900.0, 10, 15, 8]))
    assert cluster_significance(tree, background, labels, False).tolist() == [30, 4, 30]
    # Fifty rows where 25 were expected, by the Poisson deviance.
    on_background = np.sqrt(2 * (50 * np.log(2) - 25))
    assert_allclose(
        cluster_significance(tree, background, labels, True), [on_background, 4, 0], 0.01
    )
