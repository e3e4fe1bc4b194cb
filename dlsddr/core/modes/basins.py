"""The basins of a sum of pieces, and the passes between them, in steps that tasks can share."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dlsddr.core.ascent.mean_shift import ascend
from dlsddr.core.ascent.status import Status
from dlsddr.core.jit import Array, kernel, plain, plain_parts
from dlsddr.core.local.bins import MAX_FEATURES
from dlsddr.core.local.lookup import gather, make_near, strongest
from dlsddr.core.local.pieces import Pieces, unpack, window_rows
from dlsddr.core.mixture.student import GAUSSIAN_DOF, build_mixture
from dlsddr.core.modes.flood import Landscape, Passes, flood, tiling_ripple
from dlsddr.core.modes.saddles import best_of_each
from dlsddr.core.modes.tree import Tree
from dlsddr.core.ratios.log_density import derivatives

_PATHS_PER_PAIR = 3
# Along a path. The first step is tried on all paths, and the rest on the best of each pair.
_STEPS = np.array([4, 1, 2, 3, 5, 6, 7]) / 8
_NEIGHBOURS = 6
_LEGS = 3, 6, 16
# Gaussians put in place of windows that a hard edge cuts stand about this much too high.
_OVERSHOOT = 0.15
_TILING_PIECES = 512
_LONGEST_VALLEY = 3.0
# A piece is a stray where rows lie this many of the columns' own spreads apart.
_STRAY_SPACING = 100.0


class Climbs(NamedTuple):
    """From the mean of each piece, to a peak or else to the mean of a higher piece."""

    heights: Array  # (K,) where it starts
    reached: Array  # (K,) the strongest piece where it ends
    is_joined: Array  # (K,) whether it goes on as that piece does; if not, that names the peak
    ends: Array  # (K, D)
    end_heights: Array  # (K,)
    steps: Array  # (K,)


def _heights(pieces: Pieces, points: Array) -> Array:
    return derivatives(pieces, points, "height")[0]


def climb_pieces(pieces: Pieces, max_iter: int, which: slice) -> Climbs:
    pieces, ends = plain_parts(pieces), plain(pieces.means[:, which].T.copy())
    count, one_group, left = len(ends), np.zeros(len(pieces.weights), np.int32), max_iter
    heights, steps, reached = _heights(pieces, ends), np.zeros(count, int), np.empty(count, int)
    is_joined, todo = np.zeros(count, bool), np.arange(count)
    for leg in (*_LEGS, max_iter):
        ascent = ascend(pieces, ends[todo], max_iter=min(leg, left))
        left -= min(leg, left)
        ends[todo], reached[todo] = ascent.ends, strongest(pieces, one_group, ascent.ends)[0]
        steps[todo] += ascent.steps
        # Most of a climb is its slow end, which the first piece to get there may do for all.
        todo = todo[ascent.status != Status.CONVERGED]
        onward = ends[todo] + pieces.space.between(ends[todo], pieces.means.T[reached[todo]])
        lowest = np.minimum(*(_heights(pieces, at) for at in (onward, (onward + ends[todo]) / 2)))
        is_joined[todo] = lowest > heights[todo] + 1e-9
        todo = todo[~is_joined[todo]]
    end_heights = np.full(count, -np.inf)
    end_heights[~is_joined] = _heights(pieces, ends[~is_joined])
    return Climbs(heights, reached, is_joined, pieces.space.wrap(ends), end_heights, steps)


def gather_basins(weights: Array, climbs: Climbs) -> Landscape:
    """One peak under two names does no harm, as the pass between them has no depth."""
    last = np.where(climbs.is_joined, climbs.reached, np.arange(len(climbs.reached)))
    while climbs.is_joined[last].any():
        last = last[last]
    names = climbs.reached[last]
    order = np.lexsort((-climbs.end_heights, names))
    is_first = np.diff(names[order], prepend=-2) > 0
    basins, tops = np.empty(len(order), np.int32), order[is_first]
    basins[order] = np.cumsum(is_first) - 1
    peaks = climbs.ends[tops], climbs.end_heights[tops], np.bincount(basins, weights)
    return Landscape(*peaks, basins, climbs.heights, weights)


def find_passes(pieces: Pieces, land: Landscape, which: slice) -> Passes:
    """Try paths from the pieces ``which`` to those of other basins that overlap them most."""
    pieces, basins = plain_parts(pieces), plain(land.basins, np.int32)
    own = np.arange(*which.indices(len(basins)))
    rivals, overlaps = _rivals(pieces, basins, own)
    ends = np.c_[np.repeat(own, rivals.shape[1]), rivals.ravel()][rivals.ravel() >= 0]
    pairs = np.sort(basins[ends], axis=1)
    best = best_of_each(pairs, overlaps[rivals >= 0], _PATHS_PER_PAIR)
    return _walk(pieces, pairs[best], pieces.means.T[ends[best]], land.heights[ends[best]])


def neighbouring_peaks(pieces: Pieces, land: Landscape) -> Array:
    """Return pairs (E, 2) of nearby peaks, enough to connect all."""
    count, pairs = len(land.peaks), np.empty((0, 2), int)
    leaders = np.arange(count)
    while len(leaders) > 1:
        places, ranks = land.peaks[leaders], range(2, min(_NEIGHBOURS + 1, len(leaders)) + 1)
        others = leaders[pieces.space.kd_tree(places).query(places, list(ranks), eps=0.5)[1]]
        pairs = np.vstack([pairs, np.c_[np.repeat(leaders, others.shape[1]), others.ravel()]])
        links = coo_array((np.ones(len(pairs)), pairs.T), (count, count))
        leaders = np.unique(connected_components(links, directed=False)[1], return_index=True)[1]
    codes = np.unique(np.sort(pairs, axis=1) @ [count, 1])
    return np.c_[codes // count, codes % count]


def cross_gaps(pieces: Pieces, land: Landscape, pairs: Array, part: slice) -> Passes:
    """Try the straight paths between a ``part`` of the ``pairs`` of peaks."""
    return _walk(pieces, pairs[part], land.peaks[pairs[part]], land.peak_heights[pairs[part]])


def flood_pieces(pieces: Pieces, land: Landscape, passes: Passes, min_size: float) -> Tree:
    """Return the tree, with the peak of each piece."""
    tree = flood(land, passes, _ripple(pieces), min_size)
    lowest = min(-len(pieces.means) * np.log(_STRAY_SPACING), land.heights.max())
    return tree._replace(owners=np.where(land.heights >= lowest, tree.owners[land.basins], -1))


def _ripple(pieces: Pieces) -> float:
    """Return how far the model itself may be off, in log density, however many rows it has."""
    if len(pieces.means) <= MAX_FEATURES:
        return _OVERSHOOT
    heaviest = np.argsort(-pieces.weights, kind="stable")[:_TILING_PIECES]
    means, precisions = unpack(pieces, heaviest)
    lumps = build_mixture(pieces.weights[heaviest], means, np.linalg.inv(precisions), GAUSSIAN_DOF)
    return tiling_ripple(lumps)


@kernel
def _rivals(pieces: Pieces, basins: Array, own: Array) -> tuple[Array, Array]:
    """Return the strongest piece, and its log value, of two other basins at each piece's mean."""
    near = make_near(pieces)
    rivals, logs = np.full((len(own), 2), -1), np.full((len(own), 2), -np.inf)
    for i, k in enumerate(own):
        for a in range(len(near.point)):
            near.point[a] = pieces.means[a, k]
        count, taken = gather(pieces, near), -1
        for rank in range(2):
            for m in range(count):
                basin = basins[near.found[m]]
                if basin != basins[k] and basin != taken and near.logs[m] > logs[i, rank]:
                    rivals[i, rank], logs[i, rank] = near.found[m], near.logs[m]
            taken = basins[rivals[i, 0]]
    return rivals, logs


def _walk(pieces: Pieces, pairs: Array, ends: Array, end_heights: Array) -> Passes:
    """Return the best path of each pair, between ``ends`` (E, 2, D) of known heights (E, 2)."""
    size, starts = ends.shape[2], ends[:, 0]
    ways = pieces.space.between(starts, ends[:, 1])
    paths = starts[:, None] + np.r_[0, 1, _STEPS][:, None] * ways[:, None]
    heights = np.c_[end_heights, np.full((len(pairs), len(_STEPS)), np.inf)]
    heights[:, 2] = _heights(pieces, paths[:, 2])
    # Each step can only lower a path, so one that is already lower than a finished one has lost.
    names = np.unique(pairs @ [1 << 32, 1], return_inverse=True)[1]
    is_done = np.zeros(len(pairs), bool)
    while not is_done[best := best_of_each(names[:, None], heights.min(axis=1), 1)].all():
        todo = np.sort(best[~is_done[best]])
        rest = _heights(pieces, paths[todo, 3:].reshape(-1, size))
        heights[todo, 3:], is_done[todo] = rest.reshape(len(todo), -1), True
    best = np.sort(best)
    pairs, starts, ways, heights = pairs[best], starts[best], ways[best], heights[best]
    lowest = paths[best, heights.argmin(axis=1)]
    end_heights, heights = heights[:, :2].min(axis=1), heights.min(axis=1)
    stiffness, hessian = derivatives(pieces, lowest, "stiffness", "hessian")
    rows = 1 + window_rows(pieces, lowest, heights, stiffness) * _valley_windows(stiffness, hessian)
    # Rows cannot show a gap to be emptier than one row in it. That also orders the empty gaps.
    emptiest = -size * np.log(pieces.space.lengths(starts, ways, np.ones(size)) + 1e-300)
    heights = np.maximum(heights, np.minimum(emptiest, end_heights))
    return Passes(pairs, heights, heights, rows, np.zeros(pairs.shape))


def _valley_windows(stiffness: Array, hessian: Array) -> Array | float:
    """Return over how many windows a valley runs on, from how little it is bent across its pass."""
    if not 1 < stiffness.shape[1] <= MAX_FEATURES:
        return 1.0
    values, vectors = np.linalg.eigh(stiffness)
    whiteners = vectors / np.sqrt(np.maximum(values, 1e-15 * values[:, -1:]))[:, None]
    bends = np.linalg.eigvalsh(-whiteners.mT @ hessian @ whiteners)[:, 1:]
    return (bends.clip(_LONGEST_VALLEY**-2, 1) ** -0.5).prod(axis=1)
