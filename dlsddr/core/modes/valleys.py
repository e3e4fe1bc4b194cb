"""How surely both sides of each saddle stand above it, by the rows in the valley and beside it.

The field says where the rows are to be counted. A spline follows the rows' counts, so it knows the
course of a long, bent valley. A mixture that tiles a figure leaves ripples, so its rows are counted
along a straight line, and its own heights matter only where it is sure of an empty gap.
"""

import numpy as np

from dlsddr.core.ascent.field import Fit
from dlsddr.core.jit import Array
from dlsddr.core.modes.basins import Peaks, Sampled, Watershed
from dlsddr.core.modes.profiles import LEAST_DIP, count_profiles, scan_profiles
from dlsddr.core.modes.saddles import Saddles
from dlsddr.core.modes.sides import sides_at
from dlsddr.core.modes.significance import likelihood_ratio_z
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sample.observations import Observations
from dlsddr.core.sample.scaling import weighted_quantiles

# Set by trial on `benchmarks.scenes` and the hard shapes of `benchmarks.accuracy`.
# The volume of a valley on a field that follows the counts; a larger one parts more clusters.
# In cells, its thickness along the way, and the most that it extends across.
_VALLEY_THICKNESS, _LONGEST_VALLEY = 2.5, 20.0
# Its extent in roots of pi over the curvature across, and the least share of that which a neck has.
_VALLEY_EXTENT, _NARROWEST_NECK = 4, 0.1

# Allowances; larger ones join more clusters.
# A field can put a peak on any couple of rows, so those do not count.
_SPENT_ROWS = 2.0
# A side that is k times smaller than the usual basin loses this times log k from its z squared.
_SEARCH_ALLOWANCE = 3
# In log density. Components that tile a thick figure leave shallower valleys than this.
_DEEPEST_RIPPLE = 3.0
# In log density, a spline's overshoot at a hard edge, and the rows from which all of it shows.
_OVERSHOOT, _SHARP_EDGE_ROWS = 0.2, 10_000
# A peak is beside one if a column ends within so many cells, and the log density has fallen less.
_EDGE_CELLS, _EDGE_FALL = 3, 2

# In standard errors. Counting the rows around a gap that is so sure would only cost time.
_BEYOND_DOUBT = 15.0
# In log density, against overflow.
_HIGHEST, _DEEPEST = 500, 50


def measure_valleys(
    fit: Fit, watershed: Watershed, saddles: Saddles, sample: Sampled
) -> tuple[Array, Array]:
    """Return the log density (E,) and the significance (E,) of ``saddles`` that form a tree."""
    heights = np.maximum(saddles.heights, _least_heights(fit, saddles.ends))
    measure = _by_fitted_counts if fit.field.follows_counts else _by_sampled_rows
    z_scores, sizes = measure(fit, watershed, saddles, heights, sample)
    # A side far smaller than the usual basin is the best of so many more chance clumps.
    (usual,) = weighted_quantiles(watershed.sizes, watershed.sizes + 1e-300, [0.5])
    places = np.maximum(usual / (sizes.min(axis=1) + 1), 1)
    return heights, np.sqrt((z_scores**2 - _SEARCH_ALLOWANCE * np.log(places)).clip(0))


def _least_heights(fit: Fit, ends: Array) -> Array:
    """Rows cannot show a gap to be emptier than one row in it. That also orders the empty gaps."""
    size, ways = ends.shape[2], ends[:, 1] - ends[:, 0]
    emptiest = -size * np.log(fit.space.lengths(ends[:, 0], ways, np.ones(size)) + 1e-300)
    at_ends = fit.field.log_density(ends.reshape(-1, size)).reshape(-1, 2)
    return np.minimum(emptiest, at_ends.min(axis=1))


def _by_sampled_rows(
    fit: Fit, watershed: Watershed, saddles: Saddles, heights: Array, sample: Sampled
) -> tuple[Array, Array]:
    count, _, size = saddles.ends.shape
    sides = sides_at(watershed, watershed.heights, saddles.pairs, saddles.heights)
    depths = sides.tops - saddles.heights[:, None]
    stiffness = fit.field.at(saddles.ends.reshape(-1, size), 1).stiffness
    shapes = np.linalg.inv(stiffness).reshape(count, 2, size, size)
    ratios = np.exp((depths - _DEEPEST_RIPPLE).clip(0, _HIGHEST))
    in_gaps = likelihood_ratio_z(sides.sizes - 1, 1.0, ratios).min(axis=1)
    rows = sample.rows, sample.index, sample.basins
    profiles = count_profiles(*rows, fit.space, saddles, shapes, in_gaps < _BEYOND_DOUBT)
    return np.maximum(scan_profiles(*profiles, depths), in_gaps), sides.sizes


def _by_fitted_counts(
    fit: Fit, watershed: Watershed, saddles: Saddles, heights: Array, sample: Sampled
) -> tuple[Array, Array]:
    rows, levels = _valley_rows(fit, saddles, heights)
    overshoots = _overshoots(fit, watershed.peaks, sample.rows)
    rises = (watershed.peaks.heights - overshoots)[saddles.pairs] - levels[:, None]
    z_scores = _against_peaks(rows, rises, watershed.sizes[saddles.pairs])
    # And against all of each side that stands above the valley.
    trusted = watershed.heights - overshoots[watershed.basins] - LEAST_DIP
    sides = sides_at(watershed, trusted, saddles.pairs, levels)
    del trusted, rises  # A large model has tens of millions of sites.
    whole = likelihood_ratio_z(
        sides.masses - _SPENT_ROWS, rows[:, None], np.exp(sides.means.clip(max=_HIGHEST))
    )
    return np.maximum(z_scores, whole).min(axis=1), sides.sizes


def _valley_rows(fit: Fit, saddles: Saddles, heights: Array) -> tuple[Array, Array]:
    """Return the rows (E,) that each valley holds, and the most that its log density may be."""
    found = fit.field.at(saddles.places, 2)
    cells, bends = 0.5 / np.sqrt(found.stiffness[:, :1, 0]), np.linalg.eigvalsh(-found.hessian)
    along, across = np.abs(bends[:, :1]), np.maximum(bends[:, 1:], 1e-100)
    # A valley that is bent more along the way than across it runs on. A neck in a thin curve is
    # bent far more across, and the rows beside it say nothing of it.
    lengths = _VALLEY_EXTENT * np.sqrt(np.pi / across) * np.maximum(along / across, _NARROWEST_NECK)
    volumes = (
        _VALLEY_THICKNESS * cells[:, 0] * np.minimum(lengths, _LONGEST_VALLEY * cells).prod(axis=1)
    )
    stretch = fit.space.log_stretch(saddles.places)
    rows = 1 + volumes * np.exp(np.minimum(saddles.heights - stretch, _HIGHEST))
    return rows, heights + _stretches(fit.space, saddles.places, cells[:, 0])


def _against_peaks(rows: Array, rises: Array, sizes: Array) -> Array:
    """Test against the same volume around each peak, which holds at most half of its basin."""
    ratios = np.exp(np.minimum(rises, _DEEPEST))
    peak_rows = np.minimum(rows[:, None] * ratios, (sizes - _SPENT_ROWS) / 2)
    return likelihood_ratio_z(peak_rows, rows[:, None], ratios * np.exp(-LEAST_DIP))


def _overshoots(fit: Fit, peaks: Peaks, observed: Observations) -> Array:
    """Return by how much each peak may be too high for lying beside a hard edge (as Gibbs's are).

    That is where the range of a column ends within a few cells, while the density is still high.
    """
    cells = 0.5 / np.sqrt(fit.field.at(peaks.places, 1).stiffness[:, 0, 0])
    edges = np.zeros(len(cells))
    for axis in np.flatnonzero(fit.space.periods == 0):
        for end in (observed.points[:, axis].min(), observed.points[:, axis].max()):
            near = np.flatnonzero(np.abs(peaks.places[:, axis] - end) < _EDGE_CELLS * cells)
            probes = peaks.places[near]
            probes[:, axis] = end
            edges[near] += fit.field.log_density(probes) > peaks.heights[near] - _EDGE_FALL
    # Few rows blur an edge, and leave no overshoot.
    at_edges = _OVERSHOOT * edges * min(fit.sites.weights.sum() / _SHARP_EDGE_ROWS, 1)
    return at_edges + _stretches(fit.space, peaks.places, cells)


def _stretches(space: Space, places: Array, cells: Array) -> Array:
    """Return by how much a sphere's log stretch changes within a cell, which cannot follow that.

    It is next to nothing but at the pole of the projection.
    """
    outer = np.linalg.norm(places[:, :2], axis=1) + cells
    return space.log_stretch(outer[:, None]) - space.log_stretch(places)
