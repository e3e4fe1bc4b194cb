"""Choose the width of the blur at each place, by the evidence for ridges on a series of octaves.

A width that is too fine resolves clumps and noise, and one that is too wide merges curves. Either
way fewer ridges pass the test. So they are sought at widths that double, and each place takes the
mean of those widths, weighted by what they find around it (scale selection, after Lindeberg).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dlsddr.core.blur.cells import (
    SIDE,
    Cells,
    bin_rows,
    coarsen,
    coarser,
    corners_of,
    group,
    merge_cells,
    names_of,
)
from dlsddr.core.hashing import find_keys
from dlsddr.core.jit import Array
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sample.stream import Prepared

# The widest cells have 2 to this power of the columns' spread, as wider ones show one blob.
_TOP_LEVEL = -1
# On the sphere, in radians. A wider cell could not follow the stretch of the projection.
_WIDEST_ANGLE = 0.25
# The octaves end where a row has fewer others than this in its cell, as no ridge can show there.
_LEAST_COMPANY, _MOST_OCTAVES = 0.15, 24

# Limits of time, set on `benchmarks.release`: an octave's budget of cells, from the rows.
_FEWEST_CELLS, _MOST_CELLS, _ROWS_PER_CELL = 2**15, 2**18, 100
# An octave of up to so many budgets is searched whole, and a larger one in tiles that fill so many.
_WHOLE_BUDGETS, _TILED_BUDGETS = 4, 2
# By columns, the levels from a cell to its tile.
_TILE_LEVELS = {2: 6, 3: 5}

# Set by trial on `benchmarks.maps` and `benchmarks.clumps`.
# In widths, how far around a place the evidence counts; and the gain that the whole map's is worth.
# More of either is steadier, and follows a change of width less.
_POOLING, _PRIOR = 14.0, 100.0
# It is pooled in cubes so many levels up, and from so many of those, times 2 for each column.
_POOLED_LEVELS, _POOLED_CUBES = 3, 6
# The gain that all octaves together must show, as each is another chance for the noise.
_LEAST_EVIDENCE = 10.0
# An octave's weight is this power of its evidence. Higher chooses more sharply, and less steadily.
_SHARPNESS = 3.0
# A blur that is less than this share of its ridge's width counts less, by this power of the ratio.
_LEAST_SHARE, _FALL = 0.55, 12


class Octave(NamedTuple):
    level: int
    tiles: Array | None = None  # the names of those that are searched, if not all


class Evidence(NamedTuple):
    """What the search of one octave has found."""

    places: Array  # (m, D) along its ridges
    gains: Array  # (m,) the log-likelihood ratio that each adds
    widths: Array  # (m,) of the ridge there, as a standard deviation


class Widths(NamedTuple):
    """The true width of the blur in the cells of one level, and anywhere else."""

    level: int
    names: Array  # (K,)
    values: Array  # (K + 1,)

    @classmethod
    def even(cls, width: float) -> "Widths":
        return cls(0, np.empty(0, np.int64), np.array([width]))

    def on_map(self, space: Space, points: Array) -> Array:
        """Return the widths at the ``points``, stretched as a sphere's projection is there."""
        corners, stretch = _on_level(space, points, self.level)
        return stretch * self.values[find_keys(self.names, names_of(corners))]


def _on_level(space: Space, points: Array, level: int) -> tuple[Array, Array]:
    """Return the corners of cells that are truly about that large, and the stretch of lengths."""
    stretch = np.exp(space.log_stretch(points) / 2) if space.curvature else np.ones(len(points))
    return corners_of(points, level + np.rint(np.log2(stretch))), stretch


def cells_at(widths: Widths, space: Space, rows: Prepared, side: float) -> Cells:
    """Gather ``rows`` in cells whose sides are about ``side`` times their ``widths``."""
    points = space.wrap(rows.points)
    own = widths.on_map(space, points)
    corners = corners_of(points, np.rint(np.log2(side * own)))
    if space.curvature and points.shape[1] > 2:  # The width is then even, and these do not stretch.
        level = np.rint(np.log2(side * widths.values[-1:]))
        corners[:, 2:-1] = corners_of(points[:, 2:], level.repeat(len(points)))[:, :-1]
    return bin_rows(corners, rows.weights, points, own)


def plan_octaves(space: Space, sample: Array, n_rows: int, least_width: float) -> list[Octave]:
    """Return the octaves, from the widest, for ``n_rows`` distinct rows with this ``sample``."""
    budget = np.clip(n_rows / _ROWS_PER_CELL, _FEWEST_CELLS, _MOST_CELLS)
    top, points = _TOP_LEVEL, space.wrap(sample)
    octaves: list[Octave] = []
    if space.curvature:
        top = min(top, int(np.floor(np.log2(_WIDEST_ANGLE / (2 * space.curvature**0.5)))))
    for level in range(top, top - _MOST_OCTAVES, -1):
        chosen, numbers = group(corners := _on_level(space, points, level)[0])
        sizes, factor = np.bincount(numbers), n_rows / len(points)
        company = (sizes[numbers] - 1) * factor
        if octaves and (company.mean() < _LEAST_COMPANY or 2.0**level / SIDE < least_width):
            break
        # Cells grow as a power of the rows, which the share of single ones gives (Good and Turing).
        count = len(sizes) * factor ** np.mean(sizes == 1)
        tiles = None
        if count > _WHOLE_BUDGETS * budget:
            tiles = _fullest(corners[chosen], sizes, _TILED_BUDGETS * budget / count)
        octaves.append(Octave(level, tiles))
    return octaves


def _tiles_of(corners: Array) -> Array:
    return names_of(coarser(corners, _TILE_LEVELS[corners.shape[1] - 1]))


def _fullest(corners: Array, sizes: Array, share: float) -> Array:
    """Return the fullest tiles, where fine detail can show, up to a ``share`` of the cells."""
    names, owners, counts = np.unique(_tiles_of(corners), return_inverse=True, return_counts=True)
    order = np.argsort(-np.bincount(owners, sizes), kind="stable")
    return names[order[: 1 + np.searchsorted(counts[order].cumsum(), share * len(corners))]]


def bin_octaves(octaves: Sequence[Octave], space: Space, rows: Prepared) -> list[Cells]:
    """Return the cells of each octave, in the tiles that it searches."""
    points, found = space.wrap(rows.points), []
    finest, stretch = _on_level(space, points, octaves[-1].level)
    for level, tiles in octaves:
        corners = coarser(finest, level - octaves[-1].level)
        kept: Array | slice = slice(None)
        if tiles is not None:
            kept = np.flatnonzero(np.isin(_tiles_of(corners), tiles))
        own = corners, rows.weights, points, stretch * 2.0**level / SIDE
        found.append(bin_rows(*(part[kept] for part in own)))
    return found


def merge_octaves(*parts: list[Cells]) -> list[Cells]:
    return [merge_cells(*octave) for octave in zip(*parts, strict=True)]


def choose_widths(
    space: Space,
    octaves: Sequence[Octave],
    cells: Sequence[Cells],
    found: Sequence[Evidence],
    dim: int,
) -> Widths | None:
    """Weigh the octaves at each place by their evidence for each row; None if there is little."""
    found = [_discounted(space, *each) for each in zip(octaves, found, strict=True)]
    telling = [k for k, evidence in enumerate(found) if evidence.gains.sum() > 0]
    if sum(evidence.gains.sum() for evidence in found) < _LEAST_EVIDENCE:
        return None
    finest = max([0, *(k for k in range(telling[-1] + 1) if octaves[k].tiles is None)])
    places, rates, amounts = cells[finest].means, [], []
    overall = np.array([found[k].gains.sum() / cells[k].weights.sum() for k in telling])
    for k, rate in zip(telling, overall, strict=True):
        gains, rows = np.zeros(len(places)), np.ones(len(places))
        if octaves[k].tiles is None:
            gains, rows = _local_evidence(space, cells[k], found[k], places)
        rates.append(gains / rows if octaves[k].tiles is None else rate * rows)
        amounts.append(gains)
    # Halving the width doubles a curve's windows, and a sheet's twice.
    fair = np.array([2.0 ** ((dim - 1) * octaves[k].level) for k in telling])
    rates, overall = fair[:, None] * rates, fair * overall
    local = np.max(amounts, axis=0) * rates / (np.max(rates, axis=0) + 1e-300)
    votes = (np.c_[local, 0 * overall] + _PRIOR * overall[:, None] / overall.max()) ** _SHARPNESS
    levels = np.array([octaves[k].level for k in telling]) @ votes / votes.sum(axis=0)
    return Widths(octaves[finest].level, names_of(cells[finest].corners), np.exp2(levels) / SIDE)


def _discounted(space: Space, octave: Octave, found: Evidence) -> Evidence:
    """A blur that is far finer than its ridge adds noise, and no detail."""
    blurs = np.exp(space.log_stretch(found.places) / 2) * 2.0**octave.level / SIDE
    shares = np.minimum(blurs / (_LEAST_SHARE * found.widths), 1)
    return found._replace(gains=found.gains * shares**_FALL)


def _local_evidence(
    space: Space, cells: Cells, found: Evidence, places: Array
) -> tuple[Array, Array]:
    """Return the gains and the rows around the ``places``."""
    coarse = coarsen(cells, _POOLED_LEVELS)
    index = space.kd_tree(coarse.means)
    gains = np.bincount(index.query(found.places)[1], found.gains, index.n)
    count = min(_POOLED_CUBES << places.shape[1], index.n)
    gaps, near = index.query(places, [*range(1, count + 1)])
    nearness = np.exp(-((gaps / (_POOLING * coarse.widths[near])) ** 2) / 2)
    rows = (nearness * coarse.weights[near]).sum(axis=1) + 1e-100
    return (nearness * gains[near]).sum(axis=1), rows
