"""A sweep shares the rows among the Gaussians, refits those, and splits the ones that hide more."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dlsddr.core.gaussians.splitting import Sharing, merge_shared, refit_gaussians, split_gaussians
from dlsddr.core.gaussians.truncated import build_gaussians
from dlsddr.core.sample.geometry import flat_space
from dlsddr.core.sample.sampling import Block
from dlsddr.core.sample.stream import Stream

CENTRES, FINEST = 10.0 * np.array([[-5, 0, 0, 0], [5, 1, 0, 0], [5, -1, 0, 0]]), np.full(4, 1e-9)


@pytest.fixture
def rows(rng):
    return rng.normal(CENTRES[np.arange(6000) % 3])


def share(rows, cuts=()):
    """The model has one Gaussian for the first blob, and one for the other two."""
    spreads = np.array([np.eye(4) * 2, np.diag([2, 110, 2, 2])])
    model, _ = build_gaussians(np.array([2000.0, 4000]), CENTRES[:2] * [1, 0, 0, 0], spreads)
    step = Sharing(Stream(flat_space(4), 0), model, np.ones(3), 0)
    blocks = zip([0, *cuts], np.split(rows, cuts), strict=True)
    return model, merge_shared(*(step(Block(0, start, block)) for start, block in blocks))


def test_a_refit_gives_each_gaussian_the_moments_of_its_rows(rows):
    model, shared = share(rows)
    _, (weights, means, covariances) = refit_gaussians(model, FINEST, shared)
    for k, own in enumerate([rows[rows[:, 0] < 0], rows[rows[:, 0] > 0]]):
        assert weights[k] == pytest.approx(len(own), rel=1e-3)
        assert_allclose(means[k], own.mean(axis=0), atol=0.01)
        assert_allclose(covariances[k], np.cov(own.T), rtol=0.02, atol=0.03)


def test_the_edges_of_the_blocks_change_nothing(rows):
    (_, whole), (_, parts) = share(rows), share(rows, [7, 2500])
    assert_allclose(parts.sums, whole.sums)
    assert_array_equal(parts.rows.owners, whole.rows.owners)


def test_only_the_gaussian_that_hides_two_blobs_is_split(rows):
    found = split_gaussians(FINEST, 0, np.arange(2), share(rows)[1])
    assert list(found) == [1]
    (weights, means, _), may_hide_more = found[1]
    assert_allclose(means[np.argsort(-means[:, 1])], CENTRES[1:], atol=0.1)
    assert_allclose(weights, 2000, rtol=0.01)
    assert may_hide_more


def test_rows_that_no_gaussian_reaches_get_their_own(rows, rng):
    _, shared = share(np.r_[rows, rng.normal(200, 1, (100, 4))])
    (weights, means, _), _ = split_gaussians(FINEST, 0, np.array([2]), shared)[2]
    assert_allclose(means[weights.argmax()], 200, atol=0.4)
    assert weights.max() == pytest.approx(100, rel=0.05)
