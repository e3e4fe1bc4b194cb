"""A plain float64 NumPy reading of the paper: the reference for the compiled kernels.

It imports nothing from the package. With k(x, c) = exp(-|x - c|^2 / (2 sigma^2)), derivatives
taken with respect to x, b centres and P = D (D + 1) / 2 pairs j <= k in row-major order:

    g_j(x)  = sum_i beta[j, i] d_j k(x, c_i)                                  widths (D,)
    H_jk(x) = sum_i alpha[p, i] k(x, c_i) + beta[p, i] d_j d_k k(x, c_i)      widths (P,)
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermeval
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist, pdist

# The paper's grids. Widths are multiples of a column's median distance.
N_CENTERS = 100
CLUSTER_WIDTHS = np.geomspace(0.5, 5, 10)
CLUSTER_PENALTIES = np.logspace(-3, 0, 10)
RIDGE_WIDTHS = np.logspace(-0.3, 1, 10)
RIDGE_PENALTIES = np.logspace(-4, 0, 10)

# What the paper leaves open. Lengths are multiples of the mean width of the gradient model.
N_FOLDS = 5
# The gradient's penalty is lambda |beta / sigma^2|^2, as if its basis were (c_j - x_j) k(x, c).
# The printed lambda |beta|^2 (power 0) favours narrow kernels, and misses the paper's vowel score.
GRADIENT_PENALTY_POWER = 4
MAX_ITER = 500
STEP_TOLERANCE = 1e-4
GAIN_TOLERANCE = 1e-8
MERGE_RADIUS = 0.1
FALLBACK_LENGTHS = 0.5 ** np.arange(16)
CANCELLATION = 1e-6  # f_j is "close to zero" below this share of the sum of its terms' sizes


class Ends(NamedTuple):
    points: np.ndarray
    n_iter: np.ndarray
    converged: np.ndarray


# Section 2.4: the ratio of any derivative to the density.


def kernel(points, centers, width):
    return np.exp(-cdist(points, centers, "sqeuclidean") / (2 * width**2))


def kernel_derivative(points, centers, width, index):
    """d^index k(x, c), shape (n, b); ``index`` holds one order for each column."""
    values = kernel(points, centers, width)
    for j, order in enumerate(index):
        if order:
            scaled = (centers[:, j] - points[:, j, None]) / width
            values *= hermeval(scaled, [0] * order + [1]) / width**order
    return values


def basis(points, centers, width, index, *, kernels=True):
    """psi and d^index psi, each (n, 2b) with the kernels first, or (n, b) without them."""
    once = kernel_derivative(points, centers, width, index)
    twice = kernel_derivative(points, centers, width, [2 * order for order in index])
    if not kernels:
        return once, twice
    return np.hstack([kernel(points, centers, width), once]), np.hstack([once, twice])


def moments(points, centers, width, index, *, kernels=True):
    """G and h, as means over the rows."""
    psi, d_psi = basis(points, centers, width, index, kernels=kernels)
    return psi.T @ psi / len(points), d_psi.mean(axis=0)


def solve(G, h, penalty, index):
    return (-1) ** sum(index) * np.linalg.solve(G + penalty * np.eye(len(h)), h)


def loss(theta, G, h, index):
    """The squared error of the ratio, less a constant."""
    return theta @ G @ theta - 2 * (-1) ** sum(index) * theta @ h


def cross_validate(
    points, centers, index, widths, penalties, folds, *, center_folds=None, kernels=True, power=0
):
    """CV(t), shape (width, penalty, fold).

    ``folds`` numbers each row's fold from 0. With ``center_folds``, the fold of the row that each
    centre came from, a held-out fold's rows do not serve as centres. Each penalty is divided by
    the width to the ``power``.
    """
    scores = np.empty((len(widths), len(penalties), folds.max() + 1))
    for w, t in np.ndindex(len(widths), folds.max() + 1):
        kept = centers if center_folds is None else centers[center_folds != t]
        training = moments(points[folds != t], kept, widths[w], index, kernels=kernels)
        held_out = moments(points[folds == t], kept, widths[w], index, kernels=kernels)
        for p, penalty in enumerate(np.divide(penalties, widths[w] ** power)):
            scores[w, p, t] = loss(solve(*training, penalty, index), *held_out, index)
    return scores


def fit_ratio(
    points, center_rows, index, widths, penalties, folds, *, kernels=True, power=0, over=np.mean
):
    """The width that cross-validates best, and the coefficients from all rows."""
    centers = points[center_rows]
    center_folds = folds[center_rows]
    scores = cross_validate(
        points,
        centers,
        index,
        widths,
        penalties,
        folds,
        center_folds=center_folds,
        kernels=kernels,
        power=power,
    )
    w, p = np.unravel_index(over(scores, axis=2).argmin(), scores.shape[:2])
    G, h = moments(points, centers, widths[w], index, kernels=kernels)
    return widths[w], solve(G, h, penalties[p] / widths[w] ** power, index)


def median_distances(points):
    return np.array([np.median(pdist(column[:, None])) for column in points.T])


def draw_centers_and_folds(n_rows, seed, n_centers=N_CENTERS, n_folds=N_FOLDS):
    rng = np.random.default_rng(seed)
    return rng.permutation(n_rows)[:n_centers], rng.permutation(n_rows) % n_folds


def fit_gradient(
    points,
    *,
    seed=0,
    n_centers=N_CENTERS,
    widths=CLUSTER_WIDTHS,
    penalties=CLUSTER_PENALTIES,
    power=GRADIENT_PENALTY_POWER,
):
    """(centers, widths, beta). For ridges, pass the ridge grids."""
    rows, folds = draw_centers_and_folds(len(points), seed, n_centers)
    indices = np.eye(points.shape[1], dtype=int)
    fits = [
        fit_ratio(
            points, rows, index, widths * median, penalties, folds, kernels=False, power=power
        )
        for index, median in zip(indices, median_distances(points), strict=True)
    ]
    chosen, beta = map(np.array, zip(*fits, strict=True))
    return points[rows], chosen, beta


def pairs(n_features):
    """(j, k, multi-index) for j <= k in row-major order."""
    unit = np.eye(n_features, dtype=int)
    return [(j, k, unit[j] + unit[k]) for j in range(n_features) for k in range(j, n_features)]


def fit_hessian(
    points, *, seed=0, n_centers=N_CENTERS, widths=RIDGE_WIDTHS, penalties=RIDGE_PENALTIES
):
    """(widths, alpha, beta), on the centres that ``fit_gradient`` draws from the same seed."""
    rows, folds = draw_centers_and_folds(len(points), seed, n_centers)
    medians = median_distances(points)
    fits = [
        fit_ratio(points, rows, index, widths * np.sqrt(medians[j] * medians[k]), penalties, folds)
        for j, k, index in pairs(points.shape[1])
    ]
    chosen, theta = map(np.array, zip(*fits, strict=True))
    return chosen, *np.hsplit(theta, 2)


# Section 3.3: climbing to a mode.


def _column_terms(points, centers, width, beta_j, j):
    """g_j, the shift m_j, and whether their denominator f_j is clear of zero."""
    values = kernel(points, centers, width)
    f = values @ beta_j
    pull = values @ (beta_j * centers[:, j]) - f * points[:, j]
    stable = np.abs(f) > CANCELLATION * (values @ np.abs(beta_j))
    return pull / width**2, np.divide(pull, f, out=np.zeros_like(f), where=stable), stable


def gradient_and_shift(points, centers, widths, beta):
    """g and m, each (n, D), and whether every f_j is clear of zero, (n,)."""
    terms = [_column_terms(points, centers, w, beta[j], j) for j, w in enumerate(widths)]
    g, shift, stable = map(np.column_stack, zip(*terms, strict=True))
    return g, shift, stable.all(axis=1)


def gradient(points, centers, widths, beta):
    return gradient_and_shift(points, centers, widths, beta)[0]


def path_integral(start, end, centers, widths, beta):
    """The estimate of log p(end) - log p(start), moving one column at a time.

    g_j is the derivative along column j of a sum of kernels, so each leg is a difference of sums.
    """
    here = np.array(start, dtype=float)
    total = np.zeros(len(here))
    for j, width in enumerate(widths):
        before = kernel(here, centers, width)
        here[:, j] = end[:, j]
        total += (kernel(here, centers, width) - before) @ beta[j]
    return total


def ascend(points, direction, centers, widths, beta):
    """The step along ``direction`` with the largest path integral, and that integral.

    A point that no step raises stays where it is.
    """
    size = np.linalg.norm(direction, axis=1, keepdims=True)
    unit = np.divide(direction, size, out=np.zeros_like(direction), where=size > 0)
    best, best_gain = points.copy(), np.zeros(len(points))
    for length in FALLBACK_LENGTHS * np.mean(widths):
        trial = points + length * unit
        gain = path_integral(points, trial, centers, widths, beta)
        better = gain > best_gain
        best[better], best_gain[better] = trial[better], gain[better]
    return best, best_gain


def _iterate(points, propose, model, max_iter, step_tolerance, gain_tolerance):
    """Repeat ``propose``, which gives (next points, stable, fallback direction), point by point."""
    points = np.array(points, dtype=float)
    n_iter = np.zeros(len(points), dtype=int)
    moving = np.ones(len(points), dtype=bool)
    for _ in range(max_iter):
        if not moving.any():
            break
        old = points[moving]
        new, stable, direction = propose(old)
        gain = path_integral(old, new, *model)
        failed = (gain < 0) | ~stable
        if failed.any():
            new[failed], gain[failed] = ascend(old[failed], direction[failed], *model)
        points[moving] = new
        n_iter[moving] += 1
        step = np.linalg.norm(new - old, axis=1) / np.mean(model[1])
        moving[moving] = (step >= step_tolerance) & (gain >= gain_tolerance)
    return Ends(points, n_iter, ~moving)


def climb(
    points,
    centers,
    widths,
    beta,
    *,
    update="simultaneous",
    max_iter=MAX_ITER,
    step_tolerance=STEP_TOLERANCE,
    gain_tolerance=GAIN_TOLERANCE,
):
    """LSLDGC's mode seeking, with the "simultaneous" or the "coordinate" update."""
    model = centers, widths, beta

    def simultaneous(old):
        g, shift, stable = gradient_and_shift(old, *model)
        return old + shift, stable, g

    def coordinate(old):
        new, stable = old.copy(), np.ones(len(old), dtype=bool)
        for j, width in enumerate(widths):
            _, shift, clear = _column_terms(new, centers, width, beta[j], j)
            new[:, j] += shift
            stable &= clear
        return new, stable, gradient(old, *model)

    propose = {"simultaneous": simultaneous, "coordinate": coordinate}[update]
    return _iterate(points, propose, model, max_iter, step_tolerance, gain_tolerance)


def merge(ends, widths, radius=MERGE_RADIUS):
    """Labels: end points joined by a chain of short hops share a mode."""
    return connected_components(cdist(ends, ends) < radius * np.mean(widths), directed=False)[1]


def cluster(points, *, seed=0, update="simultaneous"):
    """The whole of LSLDGC, on points that the caller has standardised or not."""
    centers, widths, beta = fit_gradient(points, seed=seed)
    return merge(climb(points, centers, widths, beta, update=update).points, widths)


# Section 4.3: moving onto a ridge.


def hessian_ratio(points, centers, widths, alpha, beta):
    """H, shape (n, D, D)."""
    n_rows, n_features = points.shape
    H = np.empty((n_rows, n_features, n_features))
    for p, (j, k, index) in enumerate(pairs(n_features)):
        H[:, j, k] = H[:, k, j] = (
            kernel(points, centers, widths[p]) @ alpha[p]
            + kernel_derivative(points, centers, widths[p], index) @ beta[p]
        )
    return H


def inverse_local_covariance(g, H):
    return g[:, :, None] * g[:, None, :] - H


def projector(g, H, ridge_dim):
    """L, onto the D - d eigenvectors of the inverse local covariance with the largest values."""
    across = np.linalg.eigh(inverse_local_covariance(g, H))[1][:, :, ridge_dim:]
    return across @ across.transpose(0, 2, 1)


def project(
    points,
    centers,
    widths,
    beta,
    hessian_widths,
    hessian_alpha,
    hessian_beta,
    *,
    ridge_dim=1,
    max_iter=MAX_ITER,
    step_tolerance=STEP_TOLERANCE,
    gain_tolerance=GAIN_TOLERANCE,
):
    """LSDRF's projected update. As in the paper, the end points are not checked for a ridge."""
    model = centers, widths, beta

    def propose(old):
        g, shift, stable = gradient_and_shift(old, *model)
        H = hessian_ratio(old, centers, hessian_widths, hessian_alpha, hessian_beta)
        L = projector(g, H, ridge_dim)
        return old + np.einsum("njk,nk->nj", L, shift), stable, np.einsum("njk,nk->nj", L, g)

    return _iterate(points, propose, model, max_iter, step_tolerance, gain_tolerance)
