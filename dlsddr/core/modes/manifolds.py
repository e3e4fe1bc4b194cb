"""Find the basins that a manifold, an unbroken thin curve or sheet of rows, passes through.

A field cannot tell how thin such a figure is. Its heights there follow its own cells or components,
and the columns' scales, so its valleys are no evidence. The rows' neighbours are. A figure that is
thick beside the spacing of all its rows is thin beside that of a few, so those are looked at too.
"""

import numpy as np
from scipy.spatial import KDTree

from dlsddr.core.jit import Array
from dlsddr.core.modes.basins import best_of_each
from dlsddr.core.modes.saddles import pair_names
from dlsddr.core.modes.tree import connect
from dlsddr.core.sample.geometry import Space

#: The points of a patch. The nearest two thirds of them join their basins: a chance gap in a curve
#: is that long once in ten million rows. More would join figures that are further apart.
PATCH, _INNER = 24, 16
# Greenwood's statistic of the gaps along a patch. Even rows give 0.08, and three clumps over 0.2.
_BROKEN = 0.18

# Set by trial on `benchmarks.scenes`. Each trades figures that stay whole against false joins.
# A patch is flat if its variance falls to this share from its first axis or its second.
_FLAT = 0.05
# Thin figures hold at least this share of the patches of what they join. Else they are bridges.
_LEAST_SHARE = 0.2
# A patch this much wider than is usual there lies in a real valley.
_WIDEST = 5.0
# The rows that each cluster keeps in the coarser looks. With fewer, a row of blobs is a curve.
_FEWER_ROWS = 1000, 400, 150

#: Limits of time: the most patches in one look, and those that choose a route.
PROBES, _ROUTE_PROBES = 2**14, 512
# By what share a neighbour may be further off than the true one.
_SLACK = 0.3


def flat_patches(offsets: Array) -> Array:
    """Mark the patches (n, k, D) that are a stretch of a curve or a sheet, and no row of clumps."""
    centred = offsets - offsets.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(centred.mT @ centred)
    leading = variances[:, :-4:-1]
    is_flat = (leading[:, 1:] < _FLAT * leading[:, :-1]).any(axis=1)
    gaps = np.diff(np.sort((centred @ axes[:, :, -1:])[..., 0], axis=1))
    return is_flat & ((gaps**2).sum(axis=1) < _BROKEN * gaps.sum(axis=1) ** 2)


def patches_at(index: KDTree, probes: Array) -> tuple[Array, Array, Array]:
    """Return the points (n, k) around the ``probes`` (n,), their reach, and which are flat."""
    gaps, members = index.query(index.data[probes], PATCH, eps=_SLACK)
    offsets = index.data[members] - index.data[probes, None]
    if index.boxsize is not None:
        offsets -= index.boxsize * np.rint(offsets / np.where(index.boxsize, index.boxsize, 1))
    return members, gaps[:, -1], flat_patches(offsets)


def _other_basins(index: KDTree, basins: Array, probes: Array, first: int) -> tuple[Array, ...]:
    """Return each flat patch's number from ``first`` beside each other basin in it.

    Also return the reach of all patches, and which are flat.
    """
    members, reaches, is_flat = patches_at(index, probes)
    others = basins[members[:, :_INNER]]
    is_other = is_flat[:, None] & (others >= 0) & (others != basins[probes, None])
    return first + np.nonzero(is_other)[0], others[is_other], reaches.copy(), is_flat


def link_on_manifolds(
    index: KDTree, basins: Array, probes: Array, count: int
) -> tuple[Array, Array]:
    """Return the pairs (E, 2) of the ``count`` basins that are joined, and a probe between each.

    ``basins`` (n,) are those of the points in the ``index``, or -1.
    """
    probes = probes[basins[probes] >= 0]
    starts, own = range(0, max(len(probes), 1), PROBES), basins[probes]
    parts = [_other_basins(index, basins, probes[at : at + PROBES], at) for at in starts]
    which, others, reaches, is_flat = map(np.concatenate, zip(*parts, strict=True))
    pairs = np.c_[own[which], others]
    figures = connect(pairs, count)[own]
    patches = np.bincount(figures)[figures]
    usual = np.exp(np.bincount(figures, np.log(reaches + 1e-300))[figures] / patches)
    is_thin = np.bincount(figures, is_flat)[figures] >= _LEAST_SHARE * patches
    kept = np.flatnonzero((is_thin & (reaches < _WIDEST * usual))[which])
    kept = kept[np.unique(pair_names(pairs[kept]), return_index=True)[1]]
    return pairs[kept], probes[which[kept]]


def link_on_thick_manifolds(space: Space, index: KDTree, points: Array, clusters: Array) -> Array:
    """Return pairs (E, 2) of touching ``points`` (n, D) whose ``clusters`` (n,) are one figure.

    The points are in random order, and in the ``index``. Those of no cluster have -1.
    """
    count, found, kept = clusters.max() + 1, np.empty((0, 2), int), np.arange(len(points))
    nearest = np.full((len(points), _INNER // 2), -1)
    for most in _FEWER_ROWS:
        groups = np.r_[connect(clusters[found], count), -1][clusters]
        sizes = np.r_[np.bincount(groups + 1, minlength=count + 1)[1:], 0]
        if np.count_nonzero(sizes >= PATCH) < 2 or sizes.max() <= most:
            continue
        kept = np.sort(kept[best_of_each(groups[kept] + 1, -kept, most)])
        kept = kept[sizes[groups[kept]] >= PATCH]
        fewer, probes = space.kd_tree(points[kept]), np.arange(min(len(kept), PROBES))
        first = best_of_each(groups[kept[probes]], -probes, _INNER)
        if not patches_at(fewer, first)[2].any():  # a quick look at each
            continue
        pairs = link_on_manifolds(fewer, groups[kept], probes, count)[0]
        if len(pairs):
            # Two figures side by side look like one from afar, but an empty gap parts them.
            is_paired = np.isin(groups, pairs)
            # In the tree's own order, each search finds the last one's nodes in the cache.
            new = index.indices[(is_paired & (nearest[:, 0] < 0))[index.indices]]
            nearest[new] = index.query(index.data[new], nearest.shape[1], eps=_SLACK)[1]
            rows, rank = np.nonzero(is_paired[:, None] & (groups[nearest] != groups[:, None]))
            links = np.c_[rows, nearest[rows, rank]]
            names = pair_names(groups[links])
            wanted = np.flatnonzero(np.isin(names, pair_names(pairs)))
            found = np.r_[found, links[wanted[np.unique(names[wanted], return_index=True)[1]]]]
    return found


def has_close_curves(space: Space, points: Array) -> bool:
    """Tell whether many ``points`` (n, D), in random order, lie in line with few neighbours only.

    A lone curve has some at its corners, and is better left to the spline.
    """
    if len(points) < PATCH or points.shape[1] < 2:
        return False
    probes = points[:_ROUTE_PROBES]
    offsets = space.between(probes[:, None], points[space.kd_tree(points).query(probes, PATCH)[1]])
    return bool(np.mean(_are_lines(offsets[:, : PATCH // 3]) & ~_are_lines(offsets)) > _LEAST_SHARE)


def _are_lines(offsets: Array) -> Array:
    centred = offsets - offsets.mean(axis=1, keepdims=True)
    variances = np.linalg.eigvalsh(centred.mT @ centred)
    return np.asarray(variances[:, -2] < _FLAT * variances[:, -1])
