"""Refine a density in too many columns for a lattice: each piece splits on its own rows.

A row is given to one of the pieces around it, with that piece's share as the chance. Where the
model is right, a piece's own rows are then Gaussian, and where it is wrong they ask for more.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import Array, concatenate, exp, kernel, plain, plain_parts, take
from dlsddr.core.mixture.em import MIN_ROWS, Kernels, shrink
from dlsddr.core.mixture.growth import grow_mixture, polish
from dlsddr.core.mixture.student import GAUSSIAN_DOF, separation
from dlsddr.core.pieces.lookup import gather, make_near
from dlsddr.core.pieces.pieces import Gaussians, Pieces
from dlsddr.core.sample.observations import Observations, typical_count
from dlsddr.core.sample.sampling import Block
from dlsddr.core.sample.stream import Stream

#: The most rows on which a piece is tried, and the most pieces that it becomes in one round.
OWN_ROWS, MOST_PARTS = 8192, 48
_NEGLIGIBLE_SHARE = 1e-4
_SEPARATE = 0.95


class OwnRows(NamedTuple):
    owners: Array  # (n,) a piece, or K for the rows that none reaches
    keys: Array  # (n,) uniform
    points: Array  # (n, D)
    weights: Array  # (n,)


class Shared(NamedTuple):
    """What some blocks give to the pieces."""

    sums: Array  # (K, D + 1, D + 1) of the products of (1, offset from the mean); lower triangles
    stray_weight: float
    rows: OwnRows


@dataclass(frozen=True, repr=False)
class Sharing:
    """The step of one pass. A piece keeps its own rows at its entry in ``rates``."""

    stream: Stream
    pieces: Pieces
    rates: Array  # (K + 1,)
    turn: int

    def __call__(self, block: Block) -> Shared:
        points, weights, _, kept = self.stream(block)
        draws, keys = (self.stream.uniforms(block, 3 + k, self.turn)[kept] for k in range(2))
        sums, owners = _share(plain_parts(self.pieces), plain(points), plain(weights), draws)
        rows = take(
            OwnRows(owners, keys, points, weights), np.flatnonzero(keys < self.rates[owners])
        )
        return merge_shared(Shared(sums, weights[owners == len(sums)].sum(), rows))


def merge_shared(*parts: Shared) -> Shared:
    """Nobody knows beforehand how many strays there are, so those of the least keys are kept."""
    rows, sums = concatenate([part.rows for part in parts]), sum(part.sums for part in parts)
    is_stray = rows.owners == len(parts[0].sums)
    if is_stray.sum() > OWN_ROWS:
        rows = take(rows, ~is_stray | (rows.keys < np.sort(rows.keys[is_stray])[OWN_ROWS]))
    return Shared(np.asarray(sums), sum(part.stray_weight for part in parts), rows)


@kernel
def _share(pieces: Pieces, points: Array, weights: Array, draws: Array) -> tuple[Array, Array]:
    near, (size, n_pieces) = make_near(pieces), pieces.means.shape
    sums, owners = np.zeros((n_pieces, size + 1, size + 1)), np.full(len(points), n_pieces)
    offsets = np.ones(size + 1)
    for i in range(len(points)):
        for a in range(size):
            near.point[a] = points[i, a]
        count, top, total, passed = gather(pieces, near), -np.inf, 0.0, 0.0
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
                offsets[a + 1] = points[i, a] - pieces.means[a, k]
            for a in range(size + 1 if share > _NEGLIGIBLE_SHARE else 0):
                factor = share * weights[i] * offsets[a]
                for b in range(a + 1):
                    sums[k, a, b] += factor * offsets[b]
    return sums, owners


def refit_pieces(pieces: Pieces, floor: Array, shared: Shared) -> tuple[Array, Gaussians]:
    """Fit each piece to its share of all rows. Also return those that hold rows enough."""
    sums = shared.sums + np.tril(shared.sums, -1).mT
    alive = np.flatnonzero(sums[:, 0, 0] >= min(MIN_ROWS, sums[:, 0, 0].max()))
    weights, firsts = sums[alive, 0, 0], sums[alive, 0, 1:]
    shifts = firsts / weights[:, None]
    scatters = sums[alive, 1:, 1:] - firsts[:, :, None] * shifts[:, None]
    fit = shrink(weights, pieces.means.T[alive] + shifts, scatters, GAUSSIAN_DOF, floor, None)
    return alive, Gaussians(weights, fit.means, fit.scales)


def as_gaussians(observed: Observations, kernels: Kernels, weight: float) -> Gaussians:
    """Refit ``kernels`` without their long tails, and scale them to a total ``weight``."""
    fit = polish(observed, replace(kernels, dof=GAUSSIAN_DOF))
    return Gaussians(fit.counts * (weight / fit.counts.sum()), fit.means, fit.scales)


def split_pieces(
    floor: Array, seed: int, owners: Array, shared: Shared
) -> dict[int, tuple[Gaussians, bool]]:
    """Return the parts of those of ``owners`` that are better split, and the strays' pieces.

    Also tell whether to try the parts in turn. Those that merely tile one lump hide no other.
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
        scale = np.sqrt(np.median((own.points - origin) ** 2, axis=0).mean() + floor.mean())
        weights = own.weights / typical_count(own.weights)
        observed = Observations((own.points - origin) / scale, weights, floor / scale**2)
        kernels = grow_mixture(
            observed, np.random.default_rng([seed, owner]), MOST_PARTS, patience=0
        )
        if len(kernels) > 1 or is_stray:
            weight = shared.stray_weight if is_stray else shared.sums[owner, 0, 0]
            weights, means, covariances = as_gaussians(observed, kernels, weight)
            apart = not is_stray and separation(kernels.mixture, observed.points[:1000]) > _SEPARATE
            again = apart or len(kernels) >= MOST_PARTS
            found[owner] = Gaussians(weights, means * scale + origin, covariances * scale**2), again
    return found
