"""Against the oracle, NumPy and finite differences."""

import numpy as np
import oracle
import pytest
from clouds import blobs
from densities import differentiate, random_log_density
from numpy.testing import assert_allclose

from dlsddr.core.ratios.basis import DerivativeBasis, GradientBasis, Rows
from dlsddr.core.ratios.kernel_sums import derivative_indices
from dlsddr.core.ratios.selection import fold_moments, fold_slices, score_fold, solve


@pytest.mark.parametrize("index", [(1, 0), (0, 2), (1, 1), (2, 1), (0, 3)])
def test_basis_derivatives_match_finite_differences(index, rng):
    basis, points = DerivativeBasis(rng.normal(size=(7, 2)), 0.9, index), rng.normal(size=(30, 2))
    values, slopes = basis.functions(points)
    expected = differentiate(lambda x: basis.functions(x)[0], points, np.array(index))
    assert_allclose(slopes, expected, atol=1e-4)
    assert_allclose(values[:, 7:], expected[:, :7], atol=1e-4)


@pytest.mark.parametrize("size", [2, 5])
def test_log_density_matches_finite_differences(size, rng):
    (model, _, height), points = random_log_density(rng, size), rng.normal(size=(150, size))
    found, _, _, gradient, _, hessian = model.at(points, 2)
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
