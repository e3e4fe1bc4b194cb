"""How surely both sides of each saddle stand above it, by the rows in the valley and beside it.

The field says where the rows are to be counted. A spline follows the rows' counts, so it knows the
course of a long, bent valley. A mixture that tiles a figure leaves ripples, so its rows are counted
along a straight line, and its own heights matter only where it is sure of an empty gap.
"""

import numpy as np

from dlsddr.core.ascent.field import Fit
from dlsddr.core.jit import Array
from dlsddr.core.modes.basins import Landscape, Peaks, Sampled
from dlsddr.core.modes.branches import branches_at
from dlsddr.core.modes.profiles import LEAST_DIP, count_profiles, scan_profiles
from dlsddr.core.modes.saddles import Saddles
from dlsddr.core.modes.significance import rises_of
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sample.observations import Observations
from dlsddr.core.sample.scaling import weighted_quantiles

# In cells, a spline's valley is this thick along the way, and at most this long across it.
_VALLEY_THICKNESS, _LONGEST_VALLEY = 2.5, 20.0
# A field can put a peak on any couple of rows.
_SPENT_ROWS = 2.0
# In log density. Components that tile a thick figure leave shallower valleys than this.
_DEEPEST_RIPPLE = 3.0
# In standard errors. The rows around a gap that is so sure are many, and need no counting.
_BEYOND_DOUBT = 15.0


def measure_valleys(
    fit: Fit, land: Landscape, saddles: Saddles, sample: Sampled
) -> tuple[Array, Array]:
    """Return the log density (E,) and the significance (E,) of ``saddles`` that form a tree."""
    size, ways = saddles.places.shape[1], saddles.ends[:, 1] - saddles.ends[:, 0]
    # Rows cannot show a gap to be emptier than one row in it. That also orders the empty gaps.
    emptiest = -size * np.log(fit.space.lengths(saddles.ends[:, 0], ways, np.ones(size)) + 1e-300)
    at_ends = fit.field.log_density(saddles.ends.reshape(-1, size)).reshape(-1, 2)
    heights = np.maximum(saddles.heights, np.minimum(emptiest, at_ends.min(axis=1)))
    measure = _along_valleys if fit.field.follows_counts else _across_valleys
    rises, sizes = measure(fit, land, saddles, heights, sample)
    # A side far smaller than the usual basin is the best of so many more chance clumps.
    (usual,) = weighted_quantiles(land.sizes, land.sizes + 1e-300, [0.5])
    places = np.maximum(usual / (sizes.min(axis=1) + 1), 1)
    return heights, np.sqrt((rises**2 - 3 * np.log(places)).clip(0))


def _across_valleys(
    fit: Fit, land: Landscape, saddles: Saddles, heights: Array, sample: Sampled
) -> tuple[Array, Array]:
    count, _, size = saddles.ends.shape
    sides = branches_at(land, land.heights, saddles.pairs, saddles.heights)
    depths = sides.tops - saddles.heights[:, None]
    stiffness = fit.field.at(saddles.ends.reshape(-1, size), 1).stiffness
    shapes = np.linalg.inv(stiffness).reshape(count, 2, size, size)
    ratios = np.exp((depths - _DEEPEST_RIPPLE).clip(0, 600))
    in_gaps = rises_of(sides.sizes - 1, 1.0, ratios).min(axis=1)
    rows = sample.rows, sample.index, sample.basins
    profiles = count_profiles(*rows, fit.space, saddles, shapes, in_gaps < _BEYOND_DOUBT)
    return np.maximum(scan_profiles(*profiles, depths), in_gaps), sides.sizes


def _along_valleys(
    fit: Fit, land: Landscape, saddles: Saddles, heights: Array, sample: Sampled
) -> tuple[Array, Array]:
    found = fit.field.at(saddles.places, 2)
    cells, bends = 0.5 / np.sqrt(found.stiffness[:, :1, 0]), np.linalg.eigvalsh(-found.hessian)
    along, across = np.abs(bends[:, :1]), np.maximum(bends[:, 1:], 1e-100)
    # A valley that is bent more along the way than across it runs on. A neck in a thin curve is
    # bent far more across, and the rows beside it say nothing of it.
    lengths = 4 * np.sqrt(np.pi / across) * np.maximum(along / across, 0.1)
    volumes = (
        _VALLEY_THICKNESS * cells[:, 0] * np.minimum(lengths, _LONGEST_VALLEY * cells).prod(axis=1)
    )
    levels = heights + _stretches(fit.space, saddles.places, cells[:, 0])
    stretch = fit.space.log_stretch(saddles.places)
    overshoots = _overshoots(fit, land.peaks, sample.rows)
    tops = (land.peaks.heights - overshoots)[saddles.pairs]
    rows = 1 + volumes * np.exp(np.minimum(saddles.heights - stretch, 500))
    ratios = np.exp(np.minimum(tops - levels[:, None], 50))
    # Against the same volume around each peak, which holds at most half of its basin.
    peak_rows = np.minimum(rows[:, None] * ratios, (land.sizes[saddles.pairs] - _SPENT_ROWS) / 2)
    rises = rises_of(peak_rows, rows[:, None], ratios * np.exp(-LEAST_DIP))
    # And against all of each side that stands above the valley.
    trusted = land.heights - overshoots[land.basins] - LEAST_DIP
    sides = branches_at(land, trusted, saddles.pairs, levels)
    whole = rises_of(sides.masses - _SPENT_ROWS, rows[:, None], np.exp(sides.means.clip(max=600)))
    return np.maximum(rises, whole).min(axis=1), sides.sizes


def _overshoots(fit: Fit, peaks: Peaks, observed: Observations) -> Array:
    """Return by how much each peak may be too high for lying beside a hard edge (as Gibbs's are).

    That is where the range of a column ends within three cells, while the density is still high.
    """
    cells = 0.5 / np.sqrt(fit.field.at(peaks.places, 1).stiffness[:, 0, 0])
    edges = np.zeros(len(cells))
    for axis in np.flatnonzero(fit.space.periods == 0):
        for end in (observed.points[:, axis].min(), observed.points[:, axis].max()):
            near = np.flatnonzero(np.abs(peaks.places[:, axis] - end) < 3 * cells)
            probes = peaks.places[near]
            probes[:, axis] = end
            edges[near] += fit.field.log_density(probes) > peaks.heights[near] - 2
    # Few rows blur an edge, and leave no overshoot.
    at_edges = 0.2 * edges * min(fit.sites.weights.sum() / 10_000, 1)
    return at_edges + _stretches(fit.space, peaks.places, cells)


def _stretches(space: Space, places: Array, cells: Array) -> Array:
    """Return by how much a sphere's log stretch changes within a cell, which cannot follow that.

    It is next to nothing but at the pole of the projection.
    """
    outer = np.linalg.norm(places, axis=1) + cells
    return space.log_stretch(outer[:, None]) - space.log_stretch(places)
