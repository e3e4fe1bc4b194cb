"""The compiled kernels and the bases, against the oracle, NumPy and finite differences."""

import numpy as np
import oracle
import pytest
from clouds import blobs, noisy, ring
from numpy.testing import assert_allclose
from scipy.stats import multivariate_t

from dlsddr.core import jit
from dlsddr.core.ascent import EVERYWHERE, ascend
from dlsddr.core.basis import DerivativeBasis, GradientBasis, Rows
from dlsddr.core.eigen import diagonalize
from dlsddr.core.em import refine, shrink, tile
from dlsddr.core.fixed_point import iterate
from dlsddr.core.mixture import build_mixture, mixture_ratio
from dlsddr.core.potential import Potential, derivatives
from dlsddr.core.ratios import Ratios, derivative_indices
from dlsddr.core.selection import fold_moments, fold_slices, score_fold, solve
from dlsddr.core.status import Status


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def differentiate(function, points, index, step=1e-2):
    """Central differences of fourth order, one derivative at a time."""
    if not any(index):
        return function(points)
    axis = np.flatnonzero(index)[0]
    unit = np.eye(len(index), dtype=int)[axis]
    terms = [
        factor * differentiate(function, points + k * step * unit, index - unit, step)
        for k, factor in ((-2, 1), (-1, -8), (1, 8), (2, -1))
    ]
    return sum(terms) / (12 * step)


def random_potential(rng, size, dof=5.0):
    factors = rng.normal(size=(4, size, size)) * 0.3 + np.eye(size)
    shares, means, scales = (
        rng.dirichlet([5] * 4),
        2 * rng.normal(size=(4, size)),
        factors @ factors.mT,
    )
    seen = max(size - 1, 2)
    lens, centers = rng.normal(size=(seen, size)) / 2, rng.normal(size=(20, seen))
    widths, coefficients = rng.uniform(0.7, 2, 20), 0.3 * rng.normal(size=20)

    def base(x):
        parts = zip(shares, means, scales, strict=True)
        return sum(share * multivariate_t(mean, scale, dof).pdf(x) for share, mean, scale in parts)

    def height(x):
        distances = (((x @ lens.T)[:, None] - centers) ** 2).sum(axis=2)
        return np.log(base(x)) + np.exp(-distances / (2 * widths**2)) @ coefficients

    mixture = build_mixture(shares, means, scales, dof)
    return Potential(mixture, lens, centers, widths, coefficients), base, height


def test_exp_and_log_match_numpy(rng):
    values = np.r_[rng.uniform(-690, 690, 500), rng.normal(size=500), 0]
    assert_allclose([jit.exp(x) for x in values], np.exp(values), rtol=2e-11)
    assert_allclose([jit.log(x) for x in np.exp(values)], values, atol=1e-12)


@pytest.mark.parametrize("index", [(1, 0), (0, 2), (1, 1), (2, 1), (0, 3)])
def test_basis_derivatives_match_finite_differences(index, rng):
    basis, points = DerivativeBasis(rng.normal(size=(7, 2)), 0.9, index), rng.normal(size=(30, 2))
    values, slopes = basis.functions(points)
    expected = differentiate(lambda x: basis.functions(x)[0], points, np.array(index))
    assert_allclose(slopes, expected, atol=1e-4)
    assert_allclose(values[:, 7:], expected[:, :7], atol=1e-4)


@pytest.mark.parametrize("index", [(1, 0, 0), (0, 1, 1), (2, 1, 0), (0, 0, 4)])
def test_mixture_ratios_match_finite_differences(index, rng):
    (model, base, _), points = random_potential(rng, 3), rng.normal(size=(20, 3))
    expected = differentiate(base, points, np.array(index)) / base(points)
    assert_allclose(mixture_ratio(model.base, points, index), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("size", [2, 5])
def test_potential_matches_finite_differences(size, rng):
    (model, _, height), points = random_potential(rng, size), rng.normal(size=(150, size))
    found, gradient, hessian = derivatives(model, points, "height", "gradient", "hessian")
    unit = np.eye(size, dtype=int)
    assert_allclose(found, height(points), atol=1e-9)
    assert_allclose(gradient.T, [differentiate(height, points, a) for a in unit], atol=1e-5)
    second = [[differentiate(height, points, a + b) for a in unit] for b in unit]
    assert_allclose(hessian.T, second, atol=1e-4)


@pytest.mark.parametrize("n_centers", [12, 250])
def test_shared_moments_are_the_sum_over_the_axes(n_centers, rng):
    points, offsets = 3 * rng.normal(size=(2, 1500, 3))
    weights, centers = rng.uniform(0.5, 2, 1500), points[:n_centers] + 0.1
    rows = Rows(points, weights, offsets)
    joint = GradientBasis(centers, np.full(n_centers, 0.4)).moments(rows)
    parts = [
        DerivativeBasis(centers, 0.4, index, False, 0.4).moments(
            Rows(points, weights, offsets[:, j])
        )
        for j, index in enumerate(derivative_indices(3, 1))
    ]
    assert_allclose(joint.gram, sum(part.gram for part in parts), atol=1e-8)
    assert_allclose(joint.target, sum(part.target for part in parts), atol=1e-8)


@pytest.mark.parametrize("index", [(1, 0), (1, 1), (2, 1)])
def test_cross_validation_matches_the_oracle(index, rng):
    points, penalties = blobs(300, rng)[0], np.array([1e-3, 0.1])
    folds = np.concatenate(
        [np.full(s.stop - s.start, t) for t, s in enumerate(fold_slices(300, 5))]
    )
    basis = DerivativeBasis(points[::10], 0.8, index, center_folds=folds[::10])
    sums = fold_moments(basis, Rows(points, np.ones(300), np.zeros(300)), 5)
    scores = np.transpose([score_fold(basis, sums, t, penalties, False)[0] for t in range(5)])
    expected = oracle.cross_validate(
        points, points[::10], index, [0.8], penalties, folds, center_folds=folds[::10]
    )
    assert_allclose(scores, expected[0], rtol=1e-6)


def test_nonnegative_solution_meets_the_optimality_conditions(rng):
    points = blobs(300, rng)[0]
    rows = Rows(points, np.ones(300), np.zeros(300))
    moments = DerivativeBasis(points[:40], 1.0, (1, 0), False).moments(rows)
    assert solve(moments, np.array([1e-3])).min() < 0
    beta = solve(moments, np.array([1e-3]), nonnegative=True)[:, 0]
    slope = (moments.gram @ beta - moments.target) / 300 + 1e-3 * beta
    assert beta.min() == 0
    assert slope.min() > -1e-9
    assert_allclose(slope[beta > 0], 0, atol=1e-9)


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


@pytest.mark.parametrize("ridge_dim", [0, 1, 2])
@pytest.mark.parametrize("size", [3, 5])
def test_ascent_ends_meet_the_definition(size, ridge_dim, rng):
    (model, _, height), starts = random_potential(rng, size), 2 * rng.normal(size=(300, size))
    found = ascend(model, starts, max_iter=300, ridge_dim=ridge_dim)
    arrived = found.status == Status.CONVERGED
    gradient, hessian = derivatives(model, found.ends[arrived], "gradient", "hessian")
    values, vectors = np.linalg.eigh(hessian)
    across = size - ridge_dim
    assert arrived.mean() > 0.9
    assert (height(found.ends) > height(starts) - 1e-6).all()
    assert values[:, across - 1].max() < 0
    assert np.abs(np.einsum("nak,na->nk", vectors, gradient)[:, :across]).max() < 1e-2


def test_leave_one_out_score_matches_refitting_without_each_row(rng):
    points, floor, shape = rng.normal(size=(80, 2)) * [1, 2], np.zeros(2), np.diag([1.0, 4.0])

    def fit(rows):
        start = shrink(np.ones(1), np.zeros((1, 2)), shape[None], 1e4, floor, shape)
        return refine(tile(rows, np.ones(len(rows))), start, floor, 5, keep_shape=True)

    def log_density(kernels, row):
        return multivariate_t(kernels.means[0], kernels.scales[0], 1e4).logpdf(row)

    whole = fit(points)
    expected = sum(log_density(fit(np.delete(points, i, 0)).kernels, points[i]) for i in range(80))
    optimism = log_density(whole.kernels, points).sum() - expected
    assert optimism > 3
    # The score leaves the shares adding up to 1 - 1/n, which costs every model the same 1.
    assert whole.score + 1 == pytest.approx(expected, abs=0.1 * optimism)
