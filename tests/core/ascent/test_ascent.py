"""Against the oracle, NumPy and finite differences."""

import numpy as np
import oracle
import pytest
import splines
from clouds import blobs, noisy, ring
from densities import random_log_density
from numpy.testing import assert_allclose

from dlsddr.core.ascent.eigen import diagonalize, largest_eigenvalue
from dlsddr.core.ascent.fixed_point import iterate
from dlsddr.core.ascent.mean_shift import EVERYWHERE, ascend
from dlsddr.core.ascent.status import Status
from dlsddr.core.fields.spline import SplineField
from dlsddr.core.ratios.kernel_sums import Ratios, derivative_indices


def as_ratios(gradient, hessian=None):
    centers, widths, beta = gradient
    indices, alpha = derivative_indices(centers.shape[1], 1), np.zeros_like(beta)
    if hessian is not None:
        indices += derivative_indices(centers.shape[1], 2)
        widths, alpha, beta = map(np.concatenate, zip((widths, alpha, beta), hessian, strict=True))
    return Ratios(centers, np.array(indices), widths, alpha, beta)


@pytest.mark.parametrize("update", ["simultaneous", "coordinate"])
@pytest.mark.parametrize("size", [2, 4])
def test_climb_matches_the_oracle(update, size, rng):
    points = blobs(400, rng, size)[0]
    gradient = oracle.fit_gradient(points, n_centers=50)
    starts = np.vstack([points, 1.5 * points[:100]])  # the outer ones need the fallback
    expected = oracle.climb(starts, *gradient, update=update)
    settings = {"max_iter": oracle.MAX_ITER, "by_coordinate": update == "coordinate"}
    found = iterate(as_ratios(gradient), starts, reach=EVERYWHERE, **settings)
    assert np.mean(np.abs(found.ends - expected.points).max(axis=1) < 1e-5) > 0.99
    assert np.mean(found.steps == expected.n_iter) > 0.99


@pytest.mark.parametrize(("size", "ridge_dim"), [(2, 1), (3, 1), (3, 2)])
def test_projection_matches_the_oracle_and_ends_on_a_ridge(size, ridge_dim, rng):
    points = noisy(np.pad(ring(400, rng), ((0, 0), (0, size - 2))), 0.15, rng)
    points[:, 2:] *= 4 if ridge_dim == 2 else 1
    grid = {"widths": oracle.RIDGE_WIDTHS[::3], "penalties": oracle.RIDGE_PENALTIES[::3]}
    gradient = oracle.fit_gradient(points, n_centers=40, **grid)
    hessian = oracle.fit_hessian(points, n_centers=40, **grid)
    model, settings = as_ratios(gradient, hessian), {"max_iter": 100, "ridge_dim": ridge_dim}
    expected = oracle.project(points, *gradient, *hessian, **settings)
    found = iterate(model, points, reach=EVERYWHERE, settle=False, **settings)
    assert np.mean(np.abs(found.ends - expected.points).max(axis=1) < 1e-4) > 0.97

    settled = iterate(model, points, reach=EVERYWHERE, **settings)
    ends = settled.ends[settled.status == Status.CONVERGED]
    g = oracle.gradient(ends, *gradient)
    inverse = oracle.inverse_local_covariance(g, oracle.hessian_ratio(ends, gradient[0], *hessian))
    values, vectors = np.linalg.eigh(inverse)
    across = np.einsum("nak,na->nk", vectors, g)[:, ridge_dim:]
    assert len(ends) > 320
    assert values[:, ridge_dim].min() > 0
    assert np.abs(across / np.sqrt(values[:, ridge_dim:])).max() < 0.051


@pytest.mark.parametrize("size", [2, 3, 6, 16])
def test_jacobi_matches_lapack(size, rng):
    matrices = rng.normal(size=(32, size, size)) * np.logspace(0, 3, size)
    matrices = matrices + matrices.mT
    matrices[0], matrices[1] = np.eye(size), 0
    lanes, vectors = matrices.T.copy(), np.empty((size, size, 32))
    diagonalize(lanes, vectors, 32, np.empty((2, 32)))
    values = np.einsum("aan->na", lanes)
    assert_allclose(np.sort(values), np.linalg.eigvalsh(matrices), atol=1e-6)
    assert_allclose(matrices @ vectors.T, vectors.T * values[:, None], atol=1e-4)


def test_the_largest_eigenvalue_matches_lapack(rng):
    matrices = rng.normal(size=(200, 3, 3))
    matrices = matrices + matrices.mT
    matrices[:3] = np.eye(3), np.zeros((3, 3)), np.diag([-1.0, 2, 2])
    found = [largest_eigenvalue(*matrix[np.tril_indices(3)]) for matrix in matrices]
    assert_allclose(found, np.linalg.eigvalsh(matrices)[:, -1], atol=1e-4)


@pytest.mark.parametrize(("size", "ridge_dim"), [(1, 0), (2, 0), (2, 1), (3, 0), (3, 1), (3, 2)])
def test_ascent_on_a_spline_meets_the_definition(size, ridge_dim, rng):
    starts = (blobs(5000, rng, 3)[0] * [1, 2, 1])[:, :size]
    field = SplineField(splines.fit(starts).spline, 0.0)
    found = ascend(field.terms, starts, max_iter=100, ridge_dim=ridge_dim)
    arrived = found.status == Status.CONVERGED
    height, _, _, gradient, _, hessian = field.at(found.ends[arrived], 2)
    values, vectors = (part[..., : size - ridge_dim] for part in np.linalg.eigh(hessian))
    assert arrived.mean() > 0.97 and np.median(found.steps) < 12
    assert (height > field.log_density(starts[arrived]) - 1e-4).all()
    assert values.max() < 0
    assert np.abs(np.einsum("nak,na->nk", vectors, gradient) / np.sqrt(-values)).max() < 2e-2


@pytest.mark.parametrize("ridge_dim", [0, 1, 2])
@pytest.mark.parametrize("size", [3, 5])
def test_ascent_ends_meet_the_definition(size, ridge_dim, rng):
    (model, _, height), starts = random_log_density(rng, size), 2 * rng.normal(size=(300, size))
    found = ascend(model.terms, starts, max_iter=300, ridge_dim=ridge_dim)
    arrived = found.status == Status.CONVERGED
    *_, gradient, _, hessian = model.at(found.ends[arrived], 2)
    values, vectors = np.linalg.eigh(hessian)
    across = size - ridge_dim
    assert arrived.mean() > 0.9
    assert (height(found.ends) > height(starts) - 1e-6).all()
    assert values[:, across - 1].max() < 0
    assert np.abs(np.einsum("nak,na->nk", vectors, gradient)[:, :across]).max() < 1e-2
