"""Refine a density in too many columns for a lattice: each Gaussian splits on its own rows.

A row is given to one of the Gaussians around it, with that one's share as the chance. Where the
model is right, each one's own rows then follow it, and where it is wrong they ask for more.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dlsddr.core.gaussians.lookup import gather, make_near
from dlsddr.core.gaussians.truncated import Gaussians, GaussianSum
from dlsddr.core.jit import Array, compiled, concatenate, exp, plain, plain_parts, take
from dlsddr.core.mixture.em import MIN_ROWS, Components, shrink
from dlsddr.core.mixture.growth import grow_mixture, polish
from dlsddr.core.mixture.student import GAUSSIAN_DOF, separation
from dlsddr.core.sample.observations import Observations, typical_count
from dlsddr.core.sample.sampling import Block
from dlsddr.core.sample.stream import Stream

#: Limits of time and memory: the most rows on which a Gaussian is tried, and the most that it
#: becomes in one round. More find smaller parts in fewer sweeps.
OWN_ROWS, MOST_PARTS = 8192, 48
# A row adds nothing to a Gaussian that has less than this share of it.
_NEGLIGIBLE_SHARE = 1e-4
# Parts are tried in turn if their rows belong to one part by this share, as so many rows show.
# Set on the many blobs of `benchmarks.waiting`: less costs a sweep for parts that only tile a blob.
_SEPARATE, _PROBED_ROWS = 0.95, 1000


class OwnRows(NamedTuple):
    owners: Array  # (n,) a Gaussian, or K for the rows that none reaches
    keys: Array  # (n,) uniform
    points: Array  # (n, D)
    weights: Array  # (n,)


class Shared(NamedTuple):
    """What some blocks give to the Gaussians."""

    sums: Array  # (K, D + 1, D + 1) of the products of (1, offset from the mean); lower triangles
    stray_weight: float
    rows: OwnRows


@dataclass(frozen=True, repr=False)
class Sharing:
    """The step of one pass. A Gaussian keeps its own rows at its entry in ``rates``."""

    stream: Stream
    gaussians: GaussianSum
    rates: Array  # (K + 1,)
    turn: int

    def __call__(self, block: Block) -> Shared:
        points, weights, _, kept = self.stream(block)
        draws, keys = (self.stream.uniforms(block, 3 + k, self.turn)[kept] for k in range(2))
        sums, owners = _share(plain_parts(self.gaussians), plain(points), plain(weights), draws)
        rows = take(
            OwnRows(owners, keys, points, weights), np.flatnonzero(keys < self.rates[owners])
        )
        return merge_shared(Shared(sums, weights[owners == len(sums)].sum(), rows))


def merge_shared(*parts: Shared) -> Shared:
    """Nobody knows beforehand how many outliers there are, so those of the least keys are kept."""
    rows, sums = concatenate([part.rows for part in parts]), sum(part.sums for part in parts)
    is_stray = rows.owners == len(parts[0].sums)
    if is_stray.sum() > OWN_ROWS:
        rows = take(rows, ~is_stray | (rows.keys < np.sort(rows.keys[is_stray])[OWN_ROWS]))
    return Shared(np.asarray(sums), sum(part.stray_weight for part in parts), rows)


@compiled
def _share(
    gaussians: GaussianSum, points: Array, weights: Array, draws: Array
) -> tuple[Array, Array]:
    near, (size, n_gaussians) = make_near(gaussians), gaussians.means.shape
    sums, owners = np.zeros((n_gaussians, size + 1, size + 1)), np.full(len(points), n_gaussians)
    offsets = np.ones(size + 1)
    for i in range(len(points)):
        for a in range(size):
            near.point[a] = points[i, a]
        count, top, total, passed = gather(gaussians, near), -np.inf, 0.0, 0.0
        for m in range(count):
            top = max(top, near.logs[m])
        for m in range(count):
            near.logs[m] = exp(near.logs[m] - top)
            total += near.logs[m]
        for m in range(count):
            k, share = np.uint64(near.found[m]), near.logs[m] / total
            if passed <= draws[i]:
                owners[i] = k
            passed += share
            for a in range(size if share > _NEGLIGIBLE_SHARE else 0):
                offsets[a + 1] = points[i, a] - gaussians.means[a, k]
            for a in range(size + 1 if share > _NEGLIGIBLE_SHARE else 0):
                factor = share * weights[i] * offsets[a]
                for b in range(a + 1):
                    sums[k, a, b] += factor * offsets[b]
    return sums, owners


def refit_gaussians(
    gaussians: GaussianSum, min_variance: Array, shared: Shared
) -> tuple[Array, Gaussians]:
    """Fit each Gaussian to its share of all rows. Also return those that hold rows enough."""
    sums = shared.sums + np.tril(shared.sums, -1).mT
    alive = np.flatnonzero(sums[:, 0, 0] >= min(MIN_ROWS, sums[:, 0, 0].max()))
    weights, firsts = sums[alive, 0, 0], sums[alive, 0, 1:]
    shifts = firsts / weights[:, None]
    scatters = sums[alive, 1:, 1:] - firsts[:, :, None] * shifts[:, None]
    fit = shrink(
        weights, gaussians.means.T[alive] + shifts, scatters, GAUSSIAN_DOF, min_variance, None
    )
    return alive, Gaussians(weights, fit.means, fit.scales)


def as_gaussians(observed: Observations, components: Components, weight: float) -> Gaussians:
    """Refit ``components`` without their long tails, and scale them to a total ``weight``."""
    fit = polish(observed, replace(components, dof=GAUSSIAN_DOF))
    return Gaussians(fit.counts * (weight / fit.counts.sum()), fit.means, fit.scales)


def split_gaussians(
    min_variance: Array, seed: int, owners: Array, shared: Shared
) -> dict[int, tuple[Gaussians, bool]]:
    """Return the parts of those of ``owners`` that are better split, and the outliers' Gaussians.

    Also tell whether to try the parts in turn. Those that merely tile one blob hide no other.
    """
    rows, found = take(shared.rows, np.isin(shared.rows.owners, owners)), {}
    rows = take(rows, np.lexsort((rows.keys, rows.owners)))
    for owner in owners.tolist():
        own = take(rows, slice(*np.searchsorted(rows.owners, [owner, owner + 1])))
        is_stray = owner == len(shared.sums)
        if len(own.keys) < 2 * MIN_ROWS:
            continue
        # The growth expects rows around the origin, of about unit size.
        origin = np.median(own.points, axis=0)
        scale = np.sqrt(np.median((own.points - origin) ** 2, axis=0).mean() + min_variance.mean())
        weights = own.weights / typical_count(own.weights)
        observed = Observations((own.points - origin) / scale, weights, min_variance / scale**2)
        components = grow_mixture(
            observed, np.random.default_rng([seed, owner]), MOST_PARTS, patience=0
        )
        if len(components) > 1 or is_stray:
            weight = shared.stray_weight if is_stray else shared.sums[owner, 0, 0]
            weights, means, covariances = as_gaussians(observed, components, weight)
            probes = observed.points[:_PROBED_ROWS]
            apart = not is_stray and separation(components.mixture, probes) > _SEPARATE
            again = apart or len(components) >= MOST_PARTS
            found[owner] = Gaussians(weights, means * scale + origin, covariances * scale**2), again
    return found
