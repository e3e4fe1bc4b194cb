"""Estimate the share of the rows that is background, and the density below which a row is that.

*Probes* stand for the background: points spread evenly over the rows' convex hull or their box, or
on the graph route rows whose columns are shuffled. Their heights are compared with the rows'.
"""

from contextlib import suppress

import numpy as np
from scipy.spatial import ConvexHull, QhullError
from scipy.special import gammaln

from dlsddr.core.ascent.field import Fit
from dlsddr.core.jit import Array
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sample.observations import Observations

# Tuned on the molecules and the pure noise of `benchmarks.accuracy`.
#: A row is background below this many times its density. Over two, as smoothing widens a cluster.
RATIO = 2.5
# The share of the probes that is taken to lie clear of all clusters. More is steadier, and
# overstates a background that clusters fill.
_EMPTIEST = 1 / 3
# Three such shares for the empty balls, whose estimates differ if the rows thin out.
_BALL_SHARES = np.array([1.5, 1, 0.4]) * _EMPTIEST
# A spline rises at each row, so its lowest parts may have so many times too few, and empty balls do
# better. More takes the narrow gaps between clusters for a background.
_MOST_SHORTFALL = 5
# The factor by which the hull's edge alone makes those differ. Lower takes noise for tails.
_EDGE_FALL = 1.5
# Rows beyond so many spreads would make the hull mostly void, and up to this share are left out.
_FARTHEST, _MOST_OUTLIERS = 10.0, 0.05
# Limits of time. The hull and the empty balls also lose their meaning in many columns.
_ROWS, _PROBES, _MOST_HULL_COLUMNS = 16_384, 4096, 3
# In log area. A sphere whose projection stretches less is probed as if it were flat.
_SLIGHT_STRETCH = 0.1
# Against overflow, and against a hull so thin that no probe on the sphere falls in it.
_MOST_THINNING, _LEAST_INSIDE = 10, 0.01


def storey_share(probes: Array, heights: Array, weights: Array) -> float:
    """Return the background's share of the rows, from those as low as the lowest ``probes``.

    The rows have ``heights`` and ``weights`` (n,) that add up to 1. This is Storey's estimate.
    """
    edge = np.quantile(probes, _EMPTIEST, method="lower")
    return min((weights[heights <= edge].sum() + 1 / len(heights)) / np.mean(probes <= edge), 1)


def likeliest_floor(probes: Array, heights: Array, weights: Array, share: float) -> float:
    """Return the height that puts the fewest rows on the wrong side (Bayes's rule)."""
    probes, order = np.sort(probes), np.argsort(heights)
    below = np.r_[0, weights[order].cumsum()][heights[order].searchsorted(probes)]
    gains = 2 * share * np.arange(1, len(probes) + 1) / len(probes) - below
    return float(probes[gains.argmax()])


def even_floor(fit: Fit, observed: Observations, rng: np.random.Generator) -> float:
    """Return the log density at which a row is as likely to be of an even background as not."""
    rows = observed.take(slice(_ROWS))
    offsets = np.abs(rows.points).max(axis=1)
    # A column's scale leaves out its gaps, so whole clusters may lie many spreads away.
    rows = rows.take(offsets < max(_FARTHEST, 2 * np.quantile(offsets, 1 - _MOST_OUTLIERS)))
    probes, inner, log_volume = _even_probes(rows.points, fit.space, rng)
    weights = rows.weights * inner / rows.weights.sum()
    found = fit.field.log_density(probes), fit.field.log_density(rows.points), weights
    share, least = storey_share(*found), -np.inf
    if probes.shape[1] <= _MOST_HULL_COLUMNS:
        log_spacing, thinning = _log_spacing(rows.points, probes, fit.space)
        by_balls = np.exp(log_volume - log_spacing) / len(rows) / thinning
        share = min(by_balls, _MOST_SHORTFALL * share, 1)
    else:  # a wide component stands for the background, and its own middle is higher than that
        least = likeliest_floor(*found, share)
    return max(float(np.log(RATIO * share * fit.sites.weights.sum() + 1e-300) - log_volume), least)


def _log_spacing(points: Array, probes: Array, space: Space) -> tuple[float, float]:
    """Return the log volume for each row, from the probes' empty balls, and how that thins out."""
    size, shares = points.shape[1], _BALL_SHARES
    gaps = space.kd_tree(points).query(probes)[0] * np.exp(-space.log_stretch(probes) / size)
    radii = np.quantile(gaps, 1 - shares)
    log_balls = size / 2 * np.log(np.pi) - gammaln(size / 2 + 1) + size * np.log(radii + 1e-300)
    fuller, middle, emptier = log_balls - np.log(-np.log(shares))
    # An even background gives the same from any share. Tails thin out, and go on doing so.
    return middle, np.exp(2 * np.clip(emptier - fuller - np.log(_EDGE_FALL), 0, _MOST_THINNING))


def _even_probes(
    points: Array, space: Space, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """Return probes of the hull or the box, a mask of the rows within it, and its log volume."""
    size, inner = points.shape[1], np.ones(len(points), bool)
    if 1 < size <= _MOST_HULL_COLUMNS and not space.periods.any():
        with suppress(QhullError):  # flat, or too few rows
            hull = ConvexHull(points)
            inner[hull.vertices] = False
            if space.log_stretch(points).max() > _SLIGHT_STRETCH:
                probes, log_area = _probe_sphere(points, hull.equations, space, rng)
                return probes, inner, log_area
            middle = points[hull.vertices].mean(axis=0)
            cones = points[hull.simplices] - middle
            volumes = np.abs(np.linalg.det(cones))
            chosen = cones[rng.choice(len(cones), _PROBES, p=volumes / volumes.sum())]
            mixes = rng.dirichlet(np.ones(size + 1), _PROBES)[:, 1:]
            return middle + np.einsum("nc,nca->na", mixes, chosen), inner, np.log(hull.volume)
    inner[points.argmin(axis=0)] = inner[points.argmax(axis=0)] = size > _MOST_HULL_COLUMNS
    low, high = points.min(axis=0), points.max(axis=0)
    if space.log_stretch(points).max() > _SLIGHT_STRETCH:
        walls = np.c_[np.r_[np.eye(size), -np.eye(size)], np.r_[-high, low]]
        probes, log_volume = _probe_sphere(points, walls, space, rng)
        return probes, inner, log_volume
    return rng.uniform(low, high, (_PROBES, size)), inner, np.log(high - low + 1e-9).sum()


def _probe_sphere(
    points: Array, walls: Array, space: Space, rng: np.random.Generator
) -> tuple[Array, float]:
    """Return probes that are even on the sphere, within flat ``walls``, and its log volume."""
    # Within the flat radius r lies the area pi s, where s = r^2 / (1 + curvature r^2).
    widest = (points[:, :2] ** 2).sum(axis=1).max()
    cap = widest / (1 + space.curvature * widest)
    areas, angles = cap * rng.random(4 * _PROBES), 2 * np.pi * rng.random(4 * _PROBES)
    probes = (
        np.sqrt(areas / (1 - space.curvature * areas))[:, None]
        * np.c_[np.cos(angles), np.sin(angles)]
    )
    low, high = points[:, 2:].min(axis=0), points[:, 2:].max(axis=0)
    probes = np.c_[probes, rng.uniform(low, high, (len(probes), len(low)))]
    outside = (probes @ walls[:, :-1].T + walls[:, -1]).max(axis=1)
    inside = outside <= max(0, np.quantile(outside, _LEAST_INSIDE))
    return probes[inside][:_PROBES], float(
        np.log(np.pi * cap * inside.mean() * np.prod(high - low + 1e-9))
    )
