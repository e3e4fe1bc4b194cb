"""How low the valley at each saddle lies, and how many rows that rests on.

A spline follows the rows' counts, so its curvature gives the valley's size, and the rows in it only
correct its level. A mixture that tiles a ring or a box leaves ripples, and overshoots at hard
edges. There the rows are counted on the saddle and on its two sides, and a valley is only as deep
as both the model and the rows make it.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from dlsddr.core.ascent.field import Fit
from dlsddr.core.jit import Array
from dlsddr.core.modes.basins import Landscape, Peaks
from dlsddr.core.modes.saddles import Saddles, highest_saddles
from dlsddr.core.modes.significance import rises_of
from dlsddr.core.sample.observations import Observations

# In cells, a spline's valley is this thick along the way, and at most this long across it.
_VALLEY_THICKNESS, _LONGEST_VALLEY = 2.5, 20.0
# A spline can put a peak on any couple of rows.
_SPENT_ROWS = 2.0
# A mixture's windows are thin along the way to resolve the valley, as shares of its legs, and wide
# across it to catch enough rows.
_THICKNESSES = np.array([0.14, 0.22, 0.34])


class Valleys(NamedTuple):
    pairs: Array  # (E, 2) basins
    heights: Array  # (E,) of the saddle
    levels: Array  # (E,) the log density that the rows give the valley
    rows: Array  # (E,) how many that rests on, at least 1
    rises: Array  # (E, 2) of the rows just beside it, if they were counted
    spent: float = 0.0  # the rows of a side that are no evidence for it
    overshoots: Array | float = 0.0  # (P,) by how much each basin's heights may be too high


def measure_valleys(fit: Fit, land: Landscape, saddles: Saddles, observed: Observations) -> Valleys:
    """Measure the highest of the ``saddles``. ``observed`` is a sample of the rows."""
    if fit.field.follows_counts:
        return _from_curvature(fit, land, highest_saddles(saddles, len(land.sizes), 0), observed)
    # Counts may change the order of a mixture's saddles, so more than a tree of them are kept.
    return _from_rows(fit, land, highest_saddles(saddles, len(land.sizes), 5), observed)


def _from_curvature(fit: Fit, land: Landscape, saddles: Saddles, observed: Observations) -> Valleys:
    found, size = fit.field.at(saddles.places, 2), saddles.places.shape[1]
    cells, (bends, axes) = 0.5 / np.sqrt(found.stiffness[:, :1, 0]), np.linalg.eigh(-found.hessian)
    along, across = np.abs(bends[:, :1]), np.maximum(bends[:, 1:], 1e-100)
    # A valley that is bent more along the way than across it runs on. A neck in a thin curve is
    # bent far more across, and the rows beside it say nothing of it.
    lengths = 4 * np.sqrt(np.pi / across) * np.maximum(along / across, 0.1)
    volumes = (
        _VALLEY_THICKNESS * cells[:, 0] * np.minimum(lengths, _LONGEST_VALLEY * cells).prod(axis=1)
    )
    # Rows cannot show a gap to be emptier than one row in it. That also orders the empty gaps.
    ways = saddles.ends[:, 1] - saddles.ends[:, 0]
    emptiest = -size * np.log(fit.space.lengths(saddles.ends[:, 0], ways, np.ones(size)) + 1e-300)
    end_heights = fit.field.log_density(saddles.ends.reshape(-1, size)).reshape(-1, 2).min(axis=1)
    heights = np.maximum(saddles.heights, np.minimum(emptiest, end_heights))
    widths = np.c_[(along + (3 * cells) ** -2) ** -0.5, np.minimum(across**-0.5, 6 * cells)]
    tops = land.peaks.heights[saddles.pairs]
    misfits = _log_misfits(fit, saddles.places, axes.mT, widths, observed)
    # They may fill the valley, or double its depth.
    depths = (tops.min(axis=1) - heights).clip(0)
    misfits = misfits.clip(-depths, depths)
    levels, stretch = heights + misfits, fit.space.log_stretch(saddles.places)
    overshoots = _overshoots(fit, land.peaks, observed)
    tops = tops - overshoots[saddles.pairs]
    rows = 1 + volumes * np.exp(np.minimum(saddles.heights - stretch, 500))
    ratios = np.exp(np.minimum(tops - levels[:, None], 50))
    # Against the same volume around each peak, which holds at most half of its basin.
    peak_rows = np.minimum(rows[:, None] * ratios, (land.sizes[saddles.pairs] - _SPENT_ROWS) / 2)
    rises = rises_of(peak_rows, rows[:, None], ratios * np.exp(-fit.field.ripple))
    return Valleys(saddles.pairs, heights, levels, rows, rises, _SPENT_ROWS, overshoots)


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
    if len(fit.space.periods) > 1 and not fit.space.periods.any():
        edges = np.maximum(edges, 1.5 * _is_beside_rim(fit, peaks, observed.points, 3 * cells))
    # Few rows blur an edge, and leave no overshoot.
    return 0.2 * edges * min(fit.sites.weights.sum() / 10_000, 1)


def _is_beside_rim(fit: Fit, peaks: Peaks, points: Array, reaches: Array) -> Array:
    """Look likewise straight outwards, where a round edge lies askew to the cells."""
    middle, is_beside = points.mean(axis=0), np.zeros(len(reaches), bool)
    rim = points[np.argsort(((points - middle) ** 2).sum(axis=1))[-500:]]
    for some in np.array_split(np.arange(len(reaches)), len(reaches) // 4096 + 1):
        places, ways = peaks.places[some], peaks.places[some] - middle
        ways /= np.linalg.norm(ways, axis=1, keepdims=True) + 1e-300
        gaps = (ways @ rim.T).max(axis=1) - (ways * places).sum(axis=1)
        falls = peaks.heights[some] - fit.field.log_density(places + gaps[:, None] * ways)
        is_beside[some] = (np.abs(gaps) < reaches[some]) & (falls < 2)
    return is_beside


def _log_misfits(
    fit: Fit, places: Array, axes: Array, widths: Array, observed: Observations
) -> Array:
    """Return the log of the rows over what the field expects, in Gaussian windows.

    These lie at ``places`` (E, D), with ``widths`` (E, D) along ``axes`` (E, D, D). Smoothing fills
    a narrow valley. A sample that is a share of all rows corrects that share of it.
    """
    share, size = observed.weights.sum() / fit.sites.weights.sum(), places.shape[1]
    if share < 0.1 or not len(places):
        return np.zeros(len(places))
    nodes, masses = np.polynomial.hermite_e.hermegauss(4)
    which = np.argwhere(np.ones([len(nodes)] * size))
    probes = places[:, None] + nodes[which] * widths[:, None] @ axes
    heights = fit.field.log_density(probes.reshape(-1, size)).reshape(len(places), -1)
    densities = np.exp(np.minimum(heights - fit.space.log_stretch(probes), 500))
    expected = share * widths.prod(axis=1) * (densities @ masses[which].prod(axis=1))
    index, counted = fit.space.kd_tree(observed.points), np.zeros(len(places))
    for e, place in enumerate(places):
        near = index.query_ball_point(place, 3 * widths[e].max(), return_sorted=False)
        white = fit.space.between(place, observed.points[near]) @ axes[e].T / widths[e]
        counted[e] = np.exp(-np.einsum("na,na->n", white, white) / 2) @ observed.weights[near]
    one_row = 2 ** (-size / 2)  # its mean weight in the window
    return share * np.log((counted + one_row) / (expected + one_row))


def _from_rows(fit: Fit, land: Landscape, saddles: Saddles, observed: Observations) -> Valleys:
    count, _, size = saddles.ends.shape
    at_ends = fit.field.at(saddles.ends.reshape(-1, size), 1)
    end_heights = at_ends.height.reshape(count, 2)
    scales = np.linalg.inv(at_ends.stiffness).reshape(count, 2, size, size).mean(axis=1)
    parts = fit.field.strongest(observed.points, land.basins, fit.reach)[0]
    owners = np.where(parts < 0, len(land.sizes), land.basins[parts])
    members = np.split(
        np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners, minlength=len(land.sizes)))
    )
    # A valley that no piece reaches is merely very deep.
    lowest = np.maximum(saddles.heights, end_heights.min(axis=1) - 600)
    found, depths = np.zeros((count, 4)), end_heights - lowest[:, None]
    for e, ((one, other), place) in enumerate(zip(saddles.pairs, saddles.places, strict=True)):
        if len(members[one]) and len(members[other]):
            near = np.r_[members[one], members[other]]
            offsets = fit.space.between(place, observed.points[near])
            window = saddles.ends[e] - place, scales[e], depths[e]
            found[e] = _count(offsets, observed.weights[near], *window)
    dips, counts, rises = found[:, 0], np.maximum(found[:, 1], 1), found[:, 2:]
    unseen = (depths.min(axis=1) - dips).clip(0)
    # A window that catches enough rows may be wider than the valley, so it fills only a ripple.
    filled = unseen.clip(0, fit.field.ripple)
    # The model knows a depth better than a count does, which may blur away half of it.
    heights = lowest + (filled - dips - 2 / np.sqrt(counts)).clip(0)
    counts = np.maximum(counts * np.exp(filled - unseen), 1)
    # Rows cannot show a gap to be emptier than one row in it, whatever the tails say.
    ways = np.diff(saddles.ends, axis=1)
    lengths = np.sqrt(np.einsum("eia,eai->e", ways, np.linalg.solve(scales, ways.mT)))
    room = land.sizes[saddles.pairs] * lengths[:, None] / np.sqrt(2 * np.pi) / counts[:, None]
    emptiest = (end_heights - np.log(np.maximum(room, 1))).min(axis=1)
    levels = np.maximum(lowest + filled, emptiest)
    heights = np.where(np.isfinite(saddles.heights), heights, levels)
    return Valleys(saddles.pairs, heights, levels, counts, rises)


def _count(
    offsets: Array, weights: Array, ends: Array, scale: Array, depths: Array
) -> tuple[float, ...]:
    """Return the dip, the rows in the valley, and the rise of each side. The saddle is at 0."""
    variances, axes = np.linalg.eigh(scale)
    whitener = axes / np.sqrt(np.maximum(variances, 1e-15 * variances[-1]))
    white, centres = offsets @ whitener, np.vstack([0 * ends[0], ends]) @ whitener
    length = np.linalg.norm(centres[2] - centres[1]) + 1e-100
    route = (centres[2] - centres[1]) / length
    along = white @ route - (centres @ route)[:, None]
    across = cdist(centres, white, "sqeuclidean") - along**2
    # Beside a tight lump the valley is narrow, and a broad side has room for a thick window.
    legs = np.maximum(np.abs(centres[1:] @ route), 1e-3 * length)
    thicknesses = np.outer(_THICKNESSES, [legs.min(), *legs])
    exponents = (along / thicknesses[..., None]) ** 2 + across.clip(0) / max(len(route), 2)
    windows = np.exp(-np.minimum(exponents / 2, 100))
    sums, squares = windows @ weights + 1e-40, windows**2 @ weights + 1e-40
    # As Kish's effective numbers of rows, which are Poisson counts near enough.
    counts = sums * (sums.sum(axis=1) / squares.sum(axis=1))[:, None]
    dips = np.log(sums / thicknesses)[:, 1:] - np.log(sums / thicknesses)[:, :1]
    # A dip of under a tenth is no valley, however many rows show it.
    ratios = np.exp(np.minimum(dips - 0.1, depths))
    rises = rises_of(counts[:, 1:], np.maximum(counts[:, :1], 1), ratios)
    best = rises.min(axis=1).argmax() if rises.min(axis=1).any() else -1
    return max(dips[best].min(), 0), counts[best, 0], *rises[best]
