"""The fields of the kernel route: least-squares kernels on top of a mixture."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree
from scipy.special import logsumexp

from dlsddr.core.ascent.density import Terms
from dlsddr.core.ascent.field import DensityField, Fit, Sites
from dlsddr.core.ascent.mean_shift import Reach
from dlsddr.core.gaussians.lookup import rival_gaussians, strongest_gaussians
from dlsddr.core.gaussians.truncated import GaussianSum, unpack
from dlsddr.core.jit import Array, plain, plain_parts
from dlsddr.core.mixture.student import (
    Mixture,
    component_shares,
    strongest_components,
)
from dlsddr.core.ratios.log_density import KernelSum, no_kernels
from dlsddr.core.sample.geometry import Space, flat_space
from dlsddr.core.sample.observations import Observations

# How far a field reaches, set on the outliers and the heavy tails of the tests. Further labels more
# of the tails, and more points of which the model knows nothing.
# In log density, below that share of the rows which is thinnest.
_TAIL_MARGIN, _THINNEST = 20.0, 0.001
# Beyond all Gaussians, in the columns' own spreads, further than a Gaussian's rows lie.
_OUTER_MARGIN = 10.0
# From the kernels' centres: a ridge is believed as far as the first share of the rows lies, and a
# point may start this many times as far as the second does.
_REMOTE_SHARES, _START_FACTOR = [0.995, 0.999], 3
# Limits of time: the rows that show all this, and the neighbours to which a component tries a path.
_PROBED_ROWS, _RIVALS = 10_000, 16


class _StoredMixture(NamedTuple):
    base: Mixture
    kernels: KernelSum
    curvature: float = 0.0  # of its `Space`


class MixtureField(_StoredMixture, DensityField):
    """The base has few enough components for every point to meet all."""

    def _terms(self) -> Terms:
        mixture, kernels = plain_parts(self.base), plain_parts(self.kernels)
        return Terms(float(self.curvature), mixture=mixture, kernels=kernels)

    @property
    def n_centers(self) -> int:
        return len(self.kernels.widths)

    @property
    def n_parts(self) -> int:
        return len(self.base.means)

    def strongest(self, points: Array, groups: Array, reach: Reach) -> tuple[Array, Array]:
        parts, shares, heights = strongest_components(points, self.base, groups)
        return np.where(heights >= reach.lowest_start, parts, -1), shares

    def rivals(self, sites: Sites, basins: Array, which: slice) -> Array:
        """Nearness is in the components' own widths. The pairs connect all basins."""
        _, means, whiteners, _ = self.base
        offsets = (means - means[:, None]) @ whiteners.mT
        closeness = 1 / (np.linalg.norm(offsets, axis=2) + 1e-9)
        gaps = 1 / (closeness + closeness.T)
        foreign = np.where(basins[:, None] == basins, np.inf, gaps)
        near = np.argsort(foreign, axis=1, kind="stable")[:, :_RIVALS]
        pairs = np.c_[np.repeat(np.arange(len(means)), near.shape[1]), near.ravel()]
        pairs = np.vstack(
            [pairs, np.column_stack(minimum_spanning_tree(csr_array(gaps)).nonzero())]
        )
        pairs = np.unique(np.sort(pairs, axis=1), axis=0)
        is_own = np.isin(pairs[:, 0], np.arange(len(means))[which])
        return pairs[is_own & (basins[pairs[:, 0]] != basins[pairs[:, 1]])]


def mixture_gradient(mixture: Mixture, points: Array) -> Array:
    return MixtureField(mixture, no_kernels(points.shape[1])).gradient(points)


class OnGaussians(DensityField):
    """Any number of Gaussians, of which a point meets the near ones."""

    gaussians: GaussianSum
    kernels: KernelSum | None

    def _terms(self) -> Terms:
        kernels = plain_parts(self.kernels or no_kernels(len(self.gaussians.means)))
        gaussians = plain_parts(self.gaussians)
        return Terms(gaussians.space.curvature, gaussians=gaussians, kernels=kernels)

    @property
    def n_centers(self) -> int:
        return len(self.gaussians.weights)

    n_parts = n_centers

    @cached_property
    def _index(self) -> KDTree:
        return flat_space(len(self.gaussians.means)).kd_tree(self.gaussians.means.T)

    def nearest(self, points: Array, limit: float = np.inf) -> Array:
        """Return the Gaussian whose mean is nearest to each point, or -1 beyond the ``limit``."""
        if not len(points):
            return np.empty(0, int)
        points = np.nan_to_num(points, nan=1e300)  # as for a latitude beyond a pole
        gaps, closest = self._index.query(points, distance_upper_bound=limit)
        return np.where(gaps < limit, closest, -1)

    def log_density(self, points: Array) -> Array:
        """Beyond all Gaussians, the nearest one goes on as a Gaussian."""
        order, heights = np.arange(len(points))[self.terms.order(points)], np.empty(len(points))
        heights[order] = super().log_density(points[order])
        beyond = np.flatnonzero(np.isneginf(heights))
        closest = self.nearest(points[beyond])
        means, precisions = unpack(self.gaussians, closest)
        offsets = self.gaussians.space.between(means, points[beyond])
        distances = np.einsum("na,nab,nb->n", offsets, precisions, offsets)
        heights[beyond] = self.gaussians.log_peaks[closest] - distances / 2
        return heights

    def strongest(self, points: Array, groups: Array, reach: Reach) -> tuple[Array, Array]:
        gaussians, order = self.terms.gaussians, np.arange(len(points))[self.terms.order(points)]
        assert gaussians is not None
        parts, shares = np.empty(len(points), int), np.empty(len(points))
        found = strongest_gaussians(gaussians, plain(groups, np.int32), plain(points[order]))
        parts[order], shares[order] = found
        beyond, limit = np.flatnonzero(parts < 0), _OUTER_MARGIN + points.shape[1] ** 0.5
        parts[beyond], shares[beyond] = self.nearest(points[beyond], limit), 1
        return parts, shares

    def rivals(self, sites: Sites, basins: Array, which: slice) -> Array:
        own = np.arange(len(basins))[which]
        found = rival_gaussians(self.terms.gaussians, plain(basins, np.int32), own)
        return np.c_[np.repeat(own, found.shape[1]), found.ravel()][found.ravel() >= 0]


class _StoredGaussians(NamedTuple):
    gaussians: GaussianSum
    kernels: KernelSum | None = None


class GaussianSumField(_StoredGaussians, OnGaussians):
    """The base is a sum of Gaussians."""


def kernel_fit(
    base: Mixture | GaussianSum,
    kernels: KernelSum,
    observed: Observations,
    space: Space,
    total: float = 0,
) -> Fit:
    """Put ``kernels`` on a ``base``, and learn from the rows how far the field can be trusted.

    A mixture that has seen more rows than the ``observed`` needs their ``total`` weight.
    """
    if isinstance(base, GaussianSum):
        sites = Sites(np.arange(len(base.weights)), base.means.T, base.weights)
        return Fit(GaussianSumField(base, kernels), sites, Reach(-1e300, np.inf, np.inf), space)
    rows, total = observed.take(slice(_PROBED_ROWS)), total or observed.weights.sum()
    found = MixtureField(base, kernels, space.curvature).at(rows.points)
    # The base adds up to one, so the rows tell what the whole does (importance sampling).
    shift = logsumexp(found.base_height - found.height, b=rows.weights / rows.weights.sum())
    shift += np.log(total)
    field = MixtureField(base._replace(log_peaks=base.log_peaks + shift), kernels, space.curvature)
    lowest = np.quantile(found.base_height, _THINNEST) + shift - _TAIL_MARGIN - rows.points.shape[1]
    # A component may hold rows that the sample lacks.
    lowest = min(lowest, field.base.log_peaks.min() - _TAIL_MARGIN / 2 - rows.points.shape[1])
    reach = Reach(float(lowest), np.inf, np.inf)
    if len(base.means) == 1 and len(kernels.widths):
        # One component knows little: away from the kernels' centres, the model is a guess.
        usual, rare = np.quantile(found.remoteness, _REMOTE_SHARES)
        reach = Reach(float(lowest), float(_START_FACTOR**2 * rare), float(usual))
    sites = Sites(np.arange(len(base.means)), base.means, total * component_shares(base))
    return Fit(field, sites, reach, space)
