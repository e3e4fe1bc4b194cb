"""A sum of Gaussians and its tree, against sums over all Gaussians."""

import numpy as np
import pytest
from densities import differentiate
from numpy.testing import assert_allclose, assert_array_equal

from dlsddr.core.fields.mixture import GaussianSumField
from dlsddr.core.gaussians.lookup import _find_runs, make_near, strongest_gaussians
from dlsddr.core.gaussians.truncated import Gaussians, build_gaussians


def scattered(count, size, rng, side=4.0):
    factors = (np.eye(size) + 0.2 * rng.normal(size=(count, size, size))) * rng.uniform(
        0.3, 1, (count, 1, 1)
    )
    return Gaussians(
        rng.uniform(0.1, 5, count), rng.uniform(0, side, (count, size)), factors @ factors.mT
    )


def each_value(given, points, cutoff):
    offsets = points[:, None] - given.means
    distances = np.einsum("nka,kab,nkb->nk", offsets, np.linalg.inv(given.covariances), offsets)
    tangent = np.exp(-cutoff / 2) * (1 + (cutoff - distances) / 2)
    profiles = (np.exp(-distances / 2) - tangent) * (distances < cutoff)
    return profiles * given.weights / np.sqrt(np.linalg.det(2 * np.pi * given.covariances))


@pytest.mark.parametrize(("size", "count"), [(1, 40), (2, 300), (3, 300), (5, 100), (5, 3)])
def test_derivatives_match_a_sum_over_all_gaussians(size, count, rng):
    given = scattered(count, size, rng)
    gaussians, order = build_gaussians(*given)
    points, unit = given.means[:40] + 0.1, np.eye(size, dtype=int)

    def height(x):
        return np.log(each_value(given, x, gaussians.cutoff).sum(axis=1))

    found, _, _, gradient, _, hessian = GaussianSumField(gaussians).at(points, 2)
    assert_allclose(found, height(points), atol=1e-9)
    assert_allclose(gradient.T, [differentiate(height, points, a, 1e-5) for a in unit], atol=1e-6)
    second = [[differentiate(height, points, a + b, 1e-4) for a in unit] for b in unit]
    # The Hessian has a step where a Gaussian ends, which differences may straddle.
    assert np.isclose(hessian.T, second, atol=2e-3, rtol=1e-3).mean() > 0.97
    best, _ = strongest_gaussians(gaussians, np.zeros(count, np.int32), points)
    assert np.mean(order[best] == each_value(given, points, 1e3).argmax(axis=1)) == 1


def test_beyond_all_gaussians_there_is_only_a_nearest(rng):
    gaussians, _ = build_gaussians(*scattered(500, 3, rng))
    points = 30 * rng.normal(size=(200, 3))
    distances = np.linalg.norm(points[:, None] - gaussians.means.T, axis=2)
    gaps, expected = distances.min(axis=1), distances.argmin(axis=1)
    assert_array_equal(
        GaussianSumField(gaussians).nearest(points, 40.0), np.where(gaps < 40, expected, -1)
    )
    assert (GaussianSumField(gaussians).at(points[gaps > 20]).height == -np.inf).all()


def test_a_point_meets_as_many_gaussians_in_a_model_a_hundred_times_the_size(rng):
    met = []
    for count in (1000, 100_000):
        gaussians, _ = build_gaussians(*scattered(count, 2, rng, side=np.sqrt(count)))
        near, total = make_near(gaussians), 0
        for point in gaussians.means.T[:: count // 200]:
            near.point[:] = point
            total += np.diff(near.runs[: _find_runs(gaussians, near)]).sum()
        met.append(total)
    assert met[1] < 1.5 * met[0]
