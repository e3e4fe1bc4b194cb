"""Cells, their kernels and their widths, against moments and closed forms."""

import clouds
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from dlsddr.core.ascent.eigen import symmetric_eigen
from dlsddr.core.blur import cells, steering, validation, widths
from dlsddr.core.blur.ratios import hermite
from dlsddr.core.fields.blurred import blurred_fit
from dlsddr.core.jit import take
from dlsddr.core.sample.geometry import flat_space

SPACE, NO_FLOOR = flat_space(2), np.zeros(2)


def binned(X, level, weights=None):
    corners = cells.corners_of(X, np.full(len(X), level))
    weights = np.ones(len(X)) if weights is None else weights
    return cells.bin_rows(corners, weights, X, np.full(len(X), 2.0**level))


def steered(found):
    pilot = blurred_fit(SPACE, found, steering.round_kernels(found, NO_FLOOR, steering.PILOT))
    votes = steering.add_votes(
        SPACE, found, steering.cast_votes(pilot.field, found, 1, slice(None))
    )
    return steering.steer(votes, found, 1, slice(None))


def test_cells_have_the_moments_of_their_rows_on_any_blocks(rng):
    X, weights = rng.normal(size=(600, 3)), rng.uniform(0.5, 2, 600)
    whole = binned(X, 1, weights)
    parts = (binned(X[some], 0, weights[some]) for some in np.array_split(rng.permutation(600), 4))
    for one, other in zip(whole[:4], cells.coarsen(cells.merge_cells(*parts)), strict=False):
        assert_allclose(one, other, atol=1e-12)
    k = whole.weights.argmax()
    own = (np.floor(X / 2) == whole.corners[k, :3]).all(axis=1)
    assert_allclose(whole.means[k], np.average(X[own], axis=0, weights=weights[own]))
    assert_allclose(whole.covariances[k], np.cov(X[own].T, aweights=weights[own], bias=True))


@pytest.mark.parametrize("most", [1, 50])
def test_bounded_cells_keep_all_weight(most, rng):
    parts = [cells.Bounded(binned(rng.normal(size=(500, 2)), -3)) for _ in range(2)]
    found, steps = cells.merge_bounded(most, *parts)
    assert len(found.weights) <= most and steps > 0
    assert found.weights.sum() == 1000


def test_only_a_lone_wild_row_is_a_stray():
    X = np.array([[0.0, 0], [15, 0], [-9999, 0], [500, 500], [501, 502]])
    assert sorted(cells.without_outliers(binned(X, -1), 10).means[:, 0]) == [0, 15, 500, 501]


def test_steering_finds_the_tangent_and_the_curvature_of_a_ring(rng):
    found = binned(clouds.noisy(2 * clouds.ring(20_000, rng), 0.02, rng), -4)
    tangents, coherence, curvatures = steered(found)
    outwards = found.means / np.linalg.norm(found.means, axis=1, keepdims=True)
    assert np.median(np.abs(np.einsum("nab,nb->na", tangents, outwards))) < 0.02
    assert np.median(coherence) > 0.9
    assert np.median((curvatures * outwards).sum(axis=1)) == pytest.approx(-0.5, rel=0.2)


def test_kernels_stay_short_in_noise_and_at_an_end(rng):
    noise = binned(rng.random((20_000, 2)), -6)
    line = binned(clouds.noisy(clouds.segment((0, 0), (1, 0), 5000, rng), 0.01, rng), -6)
    coherence, from_middle = steered(line).coherence, np.abs(line.means[:, 0] - 0.5)
    assert np.median(steered(noise).coherence) < 0.5
    assert np.median(coherence[from_middle < 0.4]) > 0.9 > 0.5 > coherence[from_middle > 0.5].max()


def test_the_held_out_loss_of_a_gaussian_is_minus_its_fisher_information(rng):
    one = cells.Cells(np.zeros((1, 3), int), np.array([1e9]), np.zeros((1, 2)), None, np.ones(1))
    field = blurred_fit(SPACE, one, np.eye(2)[None] * 4).field
    held = take(one._replace(covariances=np.zeros(1)), np.zeros(40_000, int))
    held = held._replace(means=rng.normal(size=(40_000, 2)))
    # For a variance of 4, the mean of |g|^2 + 2 div g is 2 / 16 - 4 / 4.
    assert validation.held_out_loss(field, held, 1.0) == pytest.approx(-0.875, rel=0.02)


def test_the_folds_share_out_whole_cells(rng):
    found = binned(rng.normal(size=(3000, 2)), -3)
    held = [validation.split_fold(found, fold, 5)[1] for fold in range(5)]
    assert sum(part.weights.sum() for part in held) == 3000
    assert min(len(part.weights) for part in held) > len(found.weights) / 7


def test_the_ladder_ends_where_rows_are_alone_or_rounded(rng):
    X = rng.random((4096, 2))
    assert [octave.level for octave in widths.plan_octaves(SPACE, X, 4096, 0)] == [
        *range(-1, -8, -1)
    ]
    assert widths.plan_octaves(SPACE, X, 4096, 0.05)[-1].level == -3
    large = widths.plan_octaves(SPACE, X, 2**26, 0)
    assert large[0].tiles is None and 0 < len(large[-1].tiles) < 100


def test_each_region_gets_the_width_that_has_evidence_there(rng):
    X = np.r_[rng.random((2000, 2)), rng.random((2000, 2)) + 20]
    octaves, found = [widths.Octave(-3), widths.Octave(-5)], []
    for (level, _), own in zip(octaves, (X[:500], X[-500:]), strict=True):
        found.append(widths.Evidence(own, np.full(500, 10.0), np.full(500, 2.0**level / 2)))
    chosen = widths.choose_widths(SPACE, octaves, [binned(X, -3), binned(X, -5)], found, 1)
    assert_allclose(chosen.on_map(SPACE, X[[0, -1]]), np.exp2([-3, -5]) / cells.SIDE, rtol=0.05)
    nothing = [take(each, slice(0)) for each in found]
    assert widths.choose_widths(SPACE, octaves, [], nothing, 1) is None


def test_hermites_recurrence_agrees_with_finite_differences(rng):
    covariance, X = np.array([[1.0, 0.4], [0.4, 0.5]]), rng.normal(size=(5, 2))
    precision, density = np.linalg.inv(covariance), multivariate_normal(cov=covariance).pdf

    def derivative(points, axes):
        if not axes:
            return density(points)
        step = 1e-3 * np.eye(2)[axes[0]]
        return (derivative(points + step, axes[1:]) - derivative(points - step, axes[1:])) / 2e-3

    found = hermite(-X @ precision, np.tile(precision, (5, 1, 1)), np.array([[0, 1], [2, 1]]))
    wanted = [derivative(X, axes) / density(X) for axes in ([1], [0, 0, 1])]
    assert_allclose(found, wanted, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_small_eigenproblems_agree_with_lapack(size, rng):
    matrices = rng.normal(size=(300, size, size))
    matrices, matrices[0] = matrices + matrices.mT, np.eye(size)
    values, vectors = symmetric_eigen(matrices)
    assert_allclose(values, np.linalg.eigvalsh(matrices), atol=1e-9)
    assert_allclose(vectors * values[:, None] @ vectors.mT, matrices, atol=1e-9)
