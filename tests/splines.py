"""A plain reading of a hierarchical spline, node by node, and small fits to test on."""

import numpy as np
from scipy.interpolate import BSpline

from dlsddr.core.fields.mixture import kernel_fit
from dlsddr.core.mixture.student import build_mixture
from dlsddr.core.ratios.log_density import no_kernels
from dlsddr.core.sample.geometry import flat_space
from dlsddr.core.sample.observations import Observations
from dlsddr.core.sample.stream import Prepared
from dlsddr.core.spline.cascade import fit_in_memory, make_plan
from dlsddr.core.spline.lattice import lay_out

CUBIC = BSpline.basis_element(np.arange(-2.0, 3.0), extrapolate=False)


def design(places, nodes, index):
    """Return a derivative (n, nodes) of the B-splines at ``nodes``; lengths are in cells."""
    factors = [CUBIC(places[:, None, a] - nodes[:, a], order) for a, order in enumerate(index)]
    return np.nan_to_num(factors).prod(axis=0)


def own_nodes(corners):
    """Return the centres (B * 4 ** D, D) of the nodes that bricks own."""
    size = corners.shape[1]
    return (4 * corners[:, None] + np.argwhere(np.ones([4] * size)) - 1).reshape(-1, size)


def derivative(spline, points, index):
    """Add up every level of a spline that does not wrap, and its faint Gaussian."""
    lattice, index = spline.lattice, np.array(index)
    roots = np.argwhere(np.ones(4 * lattice.roots + 3)) - 1
    top, precisions = lattice.faint_gaussian()
    terms = [(0, roots, top - (roots - 2 * lattice.roots) ** 2 @ precisions / 2)]
    for level, (bricks, corners) in enumerate(spline.levels()):
        values = spline.corrections[bricks].ravel()
        terms.append((level, own_nodes(corners)[values != 0], values[values != 0]))
    return sum(
        design((points - lattice.origin) / lattice.cell(level), nodes, index)
        @ values
        / np.prod(lattice.cell(level) ** index)
        for level, nodes, values in terms
    )


def prepared(points, weights=None):
    weights = np.ones(len(points)) if weights is None else weights
    return Prepared(points, weights, np.random.default_rng(0).integers(2**62, size=len(points)))


def plan_for(points, space=None, **changes):
    bounds, size = np.array([points.min(axis=0), points.max(axis=0)]), points.shape[1]
    return make_plan(lay_out(bounds, space or flat_space(size)), len(points), 0)._replace(**changes)


def fit(points, space=None, **changes):
    return fit_in_memory(plan_for(points, space, **changes), prepared(points))


def exact_fit(means, variances, counts):
    """Return the `Fit` of a known mixture of Gaussians with diagonal covariances, and its rows."""
    means, variances, counts = (np.array(part, float) for part in (means, variances, counts))
    size, rng = means.shape[1], np.random.default_rng(0)
    which = rng.permutation(np.repeat(np.arange(len(means)), counts.astype(int)))
    points = rng.normal(means[which], np.sqrt(variances[which]))
    rows = Observations(points, np.ones(len(points)), np.full(size, 1e-12))
    base = build_mixture(counts / counts.sum(), means, variances[:, None] * np.eye(size), 1e7)
    return kernel_fit(base, no_kernels(size), rows, flat_space(size)), rows
