"""What the code for peaks and curves takes for granted of every kind of field."""

import pickle

import numpy as np
import pytest

from dlsddr.core.fields.mixture import kernel_fit
from dlsddr.core.fields.spline import spline_fit
from dlsddr.core.gaussians.truncated import build_gaussians
from dlsddr.core.lanes import locality_order
from dlsddr.core.ratios.log_density import no_kernels
from tests import clouds, splines

MEANS, COUNTS = np.array([[-1.0, 0], [1, 0]]), np.array([6000.0, 3000])


@pytest.fixture(params=["mixture", "pieces", "spline"])
def fit(request):
    fit, rows = splines.exact_fit(MEANS, np.full((2, 2), 0.09), COUNTS)
    if request.param == "pieces":
        gaussians, _ = build_gaussians(COUNTS, MEANS, 0.09 * np.array([np.eye(2)] * 2))
        return kernel_fit(gaussians, no_kernels(2), rows, fit.space)
    return spline_fit(splines.fit(rows.points), fit.space) if request.param == "spline" else fit


def test_the_density_and_the_sites_each_add_up_to_the_rows(fit):
    # A Gaussian is lowered a little, so that it ends.
    grid = np.mgrid[-3:3:0.02, -2:2:0.02].reshape(2, -1).T
    assert np.exp(fit.field.log_density(grid)).sum() * 0.02**2 == pytest.approx(9000, rel=0.04)
    assert fit.sites.weights.sum() == pytest.approx(9000)
    mean = np.average(fit.sites.places, axis=0, weights=fit.sites.weights)
    np.testing.assert_allclose(mean, [-1 / 3, 0], atol=0.02)


def test_derivatives_agree_with_finite_differences(fit):
    points, field = np.random.default_rng(0).normal(MEANS[0], 0.2, (50, 2)), fit.field
    found = field.at(points, 2)
    np.testing.assert_allclose(found.gradient, clouds.slope(field.log_density, points), atol=1e-3)
    first = clouds.slope(lambda X: field.gradient(X)[:, 0], points)
    np.testing.assert_allclose(found.hessian[:, 0], first, atol=1e-2)


def test_parts_share_out_the_points_and_meet_their_rivals(fit):
    sides = (fit.sites.places[:, 0] > 0).astype(np.int32)
    groups = np.full(fit.field.n_parts, -1, np.int32)
    groups[fit.sites.numbers] = sides
    parts, shares = fit.field.strongest(np.r_[MEANS, [[1e6, 0]]], groups, fit.reach)
    assert (groups[parts[:2]].tolist(), parts[2]) == ([0, 1], -1)
    assert shares[:2].min() > 0.99
    rivals = sides[fit.field.rivals(fit.sites, sides, slice(None))]
    assert (rivals.sum(axis=1) == 1).all()


def test_a_point_does_not_depend_on_its_neighbours_or_on_a_pickle(fit):
    points = np.random.default_rng(0).normal(0, 1, (500, 2))
    twin = pickle.loads(pickle.dumps(fit.field))
    np.testing.assert_allclose(twin.log_density(points[::-1])[::-1], fit.field.log_density(points))


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_the_locality_order_is_a_permutation_that_shortens_the_way(size):
    points = np.random.default_rng(0).normal(size=(20_000, size))
    order = locality_order(np.r_[points, np.outer([np.nan, np.inf, -np.inf], np.ones(size))])
    assert sorted(order) == list(range(20_003))
    assert np.median(np.abs(np.diff(points[order[order < 20_000], :3], axis=0))) < 0.15
