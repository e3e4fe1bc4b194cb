"""Find the saddles between neighbouring basins.

Each is the lowest point of a real path from one basin to the other, so none is reported too high.
"""

from typing import NamedTuple

import numpy as np

from dlsddr.core.ascent.field import AscentOptions, DensityField, Fit
from dlsddr.core.jit import Array, concatenate, take
from dlsddr.core.modes.basins import Watershed, best_of_each
from dlsddr.core.modes.tree import connect, join
from dlsddr.core.sample.geometry import Space

# Set by trial on `benchmarks.scenes`. More of each of the first five costs time, and less leaves
# saddles too low, which cuts bent figures.
# The neighbours to which each peak tries a path, and the paths that each two basins try.
_NEIGHBOURS, _PATHS = 6, 2
# The saddles of each basin that are worked out, on a field whose sites lie side by side.
_HIGHEST_SADDLES = 3
# The points of a path, the steps by which they move uphill, and the shares of a step that they try.
_BEADS, _RELAXING_STEPS, _STEP_SHARES = 9, 3, (1, 0.3)
# In log density. A path over a third blob ties with that blob's own, and must lose: rows are
# counted along a mixture's path, and would be the wrong ones.
_DETOUR = 0.3
# The values that a batch of paths has in each bead, so that it stays in the cache.
_BATCH_VALUES = 2**16


class Saddles(NamedTuple):
    pairs: Array  # (E, 2) basins
    heights: Array  # (E,) log density
    places: Array  # (E, D)
    ends: Array  # (E, 2, D) of the path


def pair_names(pairs: Array) -> Array:
    """Return a whole number for each pair (E, 2), in whichever order it is."""
    return np.minimum(*pairs.T).astype(np.int64) << 32 | np.maximum(*pairs.T)


def between_sites(fit: Fit, watershed: Watershed, which: slice) -> Saddles:
    """Try paths from the sites ``which`` to their neighbours in other basins."""
    sites = fit.field.rivals(fit.sites, watershed.basins, which)
    starts, ends = fit.sites.places[sites.T]
    middles = fit.field.at(starts + fit.space.between(starts, ends) / 2).height
    heights = np.minimum(np.minimum(*watershed.heights[sites.T]), middles)
    names = pair_names(watershed.basins[sites])
    tried = best_of_each(names, heights, _PATHS)
    if fit.field.follows_counts:  # only a basin's highest few can be in the tree
        rough = Saddles(watershed.basins[sites], heights, starts, starts)
        needed = pair_names(highest_saddles(rough, len(watershed.sizes), _HIGHEST_SADDLES).pairs)
        tried = tried[np.isin(names[tried], needed)]
    sites = sites[tried]
    ends = fit.sites.places[sites]
    if fit.field.follows_counts:  # a site beside a crest lies lower than the saddle on it
        ends = fit.field.move(ends.reshape(-1, ends.shape[2]), AscentOptions(2)).ends.reshape(
            ends.shape
        )
    return _walk(fit, watershed.basins[sites], ends)


def neighbouring_peaks(space: Space, watershed: Watershed) -> Array:
    """Return pairs (E, 2) of nearby peaks, enough to connect all."""
    count, pairs = len(watershed.sizes), np.empty((0, 2), int)
    leaders = np.arange(count)
    while len(leaders) > 1:
        places, ranks = (
            watershed.peaks.places[leaders],
            range(2, min(_NEIGHBOURS + 1, len(leaders)) + 1),
        )
        others = leaders[space.kd_tree(places).query(places, list(ranks), eps=0.5)[1]]
        pairs = np.vstack([pairs, np.c_[np.repeat(leaders, others.shape[1]), others.ravel()]])
        leaders = np.unique(connect(pairs, count))
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    return pairs[np.unique(pair_names(pairs), return_index=True)[1]]


def between_peaks(fit: Fit, watershed: Watershed, pairs: Array, part: slice) -> Saddles:
    """Try paths between a ``part`` of the ``pairs`` of peaks. These also cross empty space."""
    # A spline's sites lie side by side, so only the straight ways across its gaps are new.
    ends = watershed.peaks.places[pairs[part]]
    return _walk(fit, pairs[part], ends, relaxes=not fit.field.follows_counts)


def highest_saddles(saddles: Saddles, n_basins: int, each: int) -> Saddles:
    """Keep the highest saddles that connect all basins, and so many of ``each`` basin."""
    saddles = take(saddles, best_of_each(pair_names(saddles.pairs), saddles.heights, 1))
    pairs, heights = saddles.pairs, saddles.heights
    kept, down = np.zeros(len(pairs), bool), np.argsort(-heights, kind="stable")
    kept[best_of_each(pairs.ravel(), np.repeat(heights, 2), each) // 2] = True
    joins = join(pairs[down], np.zeros(n_basins))
    kept[down[joins.higher != joins.lower]] = True
    return take(saddles, kept)


def spanning_saddles(*parts: Saddles) -> Saddles:
    """Keep the highest that connect the basins. No other is in the tree of more saddles either."""
    found = concatenate(parts)
    return highest_saddles(found, int(found.pairs.max(initial=0)) + 1, 0)


def _walk(fit: Fit, pairs: Array, ends: Array, *, relaxes: bool = True) -> Saddles:
    """Return the saddle on the best path of each of the ``pairs``, between ``ends`` (E, 2, D)."""
    field, size = fit.field, ends.shape[2]
    ends = np.stack([ends[:, 0], ends[:, 0] + fit.space.between(ends[:, 0], ends[:, 1])], axis=1)
    heights, places = np.empty(len(ends)), np.empty((len(ends), size))
    step = max(_BATCH_VALUES // size**2, 16)
    for start in range(0, len(ends), step):
        some = slice(start, start + step)
        straight = np.linspace(ends[some, 0], ends[some, 1], _BEADS, axis=1)
        heights[some], places[some] = _lowest(field, straight)
        if relaxes:
            higher, at = _lowest(field, _relax(field, straight))
            places[some] = np.where((heights[some] > higher)[:, None], places[some], at)
            heights[some] = np.maximum(heights[some], higher)
    best = best_of_each(pair_names(pairs), heights, 1)
    return take(Saddles(pairs, heights, places, ends), best)


def _relax(field: DensityField, paths: Array) -> Array:
    """Move the inner beads of ``paths`` (E, beads, D) uphill and across (the string method)."""
    size, inner = paths.shape[2], paths[:, 1:-1].reshape(-1, paths.shape[2]).copy()
    ways = np.repeat(paths[:, -1] - paths[:, 0], _BEADS - 2, axis=0)
    for _ in range(_RELAXING_STEPS):
        here = field.at(inner, 1)
        if field.follows_counts:  # its cells are cubes
            steps: Array = here.gradient / here.stiffness[:, :1, 0]
        else:
            stiffness = here.stiffness + 1e-300 * np.eye(size)
            steps = np.linalg.solve(stiffness, here.gradient[..., None])[..., 0]
        pulls = np.einsum("nab,nb->na", here.stiffness, ways)
        along = (pulls * steps).sum(axis=1) / ((pulls * ways).sum(axis=1) + 1e-300)
        steps -= along[:, None] * ways
        best, reached = inner.copy(), here.height
        for share in _STEP_SHARES:
            heights = field.at(inner + share * steps).height
            is_higher = heights > reached
            best[is_higher], reached = (inner + share * steps)[is_higher], np.fmax(reached, heights)
        inner = best
    return np.concatenate(
        [paths[:, :1], inner.reshape(len(paths), -1, size), paths[:, -1:]], axis=1
    )


def _lowest(field: DensityField, paths: Array) -> tuple[Array, Array]:
    """Return the height and the place of the lowest point on each of ``paths`` (E, beads, D)."""
    rows, size, detours = np.arange(len(paths)), paths.shape[2], np.zeros(len(paths), bool)
    for parts in (2, 4):  # the second look is a closer one
        legs = np.linspace(paths[:, :-1], paths[:, 1:], parts, endpoint=False, axis=2)
        paths = np.concatenate([legs.reshape(len(paths), -1, size), paths[:, -1:]], axis=1)
        heights = field.at(paths.reshape(-1, size)).height.reshape(paths.shape[:2])
        dips = heights[:, 1:-1] < np.minimum(heights[:, :-2], heights[:, 2:])
        detours |= (dips.sum(axis=1) > 1) & (not field.follows_counts)
        lowest = heights.argmin(axis=1)
        place = paths[rows, lowest]
        paths = paths[rows[:, None], (lowest[:, None] + [-1, 0, 1]).clip(0, paths.shape[1] - 1)]
    return heights.min(axis=1) - _DETOUR * detours, place
