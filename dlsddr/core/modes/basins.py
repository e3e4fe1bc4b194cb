"""Climb from every site, and gather the ends into peaks and their basins of attraction."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dlsddr.core.ascent.field import AscentOptions, Fit, Sites
from dlsddr.core.ascent.mean_shift import EVERYWHERE
from dlsddr.core.jit import Array, take
from dlsddr.core.sample.observations import Observations

# In log density. A peak out of reach is lowered by so much that it joins any other.
_OUT_OF_REACH = 100
# The sample stands for all rows unless they weigh this many times as much: more than rounding.
_LARGER = 1.01


class Peaks(NamedTuple):
    """A peak goes by the part of the field that it lies in.

    One peak under two names does no harm, as the saddle between them has no depth.
    """

    names: Array  # (P,)
    places: Array  # (P, D)
    heights: Array  # (P,) log density


class Climbs(NamedTuple):
    heights: Array  # (S,) at each site
    reached: Array  # (S,) the name of the peak that it climbs to
    peaks: Peaks
    steps: Array  # (1,) of the longest climb


class Watershed(NamedTuple):
    peaks: Peaks
    sizes: Array  # (P,) the weight of each basin
    basins: Array  # (S,) the peak of each site
    heights: Array  # (S,) log density
    weights: Array  # (S,)


def climb_sites(
    fit: Fit,
    which: slice,
    *,
    max_iter: int,
    bounds: Array,
    pull_in: Callable[[Array], Array] | None = None,
) -> Climbs:
    """Climb from the sites ``which``. Peaks stay within the rows' working ``bounds`` (2, D).

    With randoms, ``pull_in`` moves them into the footprint.
    """
    field, starts = fit.field, fit.sites.places[which]
    ascent = field.move(starts, AscentOptions(max_iter))
    # A smooth field rounds off a hard edge, and may then peak just beyond it.
    ends = fit.space.wrap(ascent.ends).clip(*bounds)
    ends = pull_in(ends) if pull_in else ends
    names = field.strongest(ends, np.zeros(field.n_parts, np.int32), EVERYWHERE)[0]
    names = np.where(names < 0, fit.sites.numbers[which], names)
    peaks = _highest_of_each(Peaks(names, ends, field.log_density(ends)))
    # Rows beyond the reach get no label, so a peak there would be a cluster of none.
    is_beyond = field.strongest(peaks.places, np.zeros(field.n_parts, np.int32), fit.reach)[0] < 0
    peaks.heights[is_beyond] -= _OUT_OF_REACH
    return Climbs(field.log_density(starts), names, peaks, ascent.steps.max(keepdims=True))


def gather_basins(weights: Array, climbs: Climbs) -> Watershed:
    peaks = _highest_of_each(climbs.peaks)
    basins = np.searchsorted(peaks.names, climbs.reached).astype(np.int32)
    return Watershed(peaks, np.bincount(basins, weights), basins, climbs.heights, weights)


@dataclass(frozen=True)
class Sampled:
    """A sample of the rows, and what is worked out for them once it is needed."""

    fit: Fit
    watershed: Watershed
    rows: Observations

    @cached_property
    def index(self) -> KDTree:
        return self.fit.space.kd_tree(self.rows.points)

    @cached_property
    def basins(self) -> Array:
        return basins_of(self.fit, self.watershed, parts_of(self.fit, self.rows.points))


def rows_or_sites(fit: Fit, observed: Observations) -> Sites:
    """Return points that stand for all rows: the ``observed`` ones, or a spline's finer sites."""
    factor = fit.sites.weights.sum() / observed.weights.sum()
    if fit.field.follows_counts and factor > _LARGER:
        return fit.sites
    return Sites(parts_of(fit, observed.points), observed.points, factor * observed.weights)


def parts_of(fit: Fit, points: Array) -> Array:
    """Return the part of the field to which each of ``points`` most belongs, or -1."""
    return fit.field.strongest(points, np.zeros(fit.field.n_parts, np.int32), fit.reach)[0]


def basins_of(fit: Fit, watershed: Watershed, parts: Array) -> Array:
    basins = np.full(fit.field.n_parts + 1, -1, np.int32)
    basins[fit.sites.numbers] = watershed.basins
    return basins[parts]


def _highest_of_each(peaks: Peaks) -> Peaks:
    return take(peaks, best_of_each(peaks.names, peaks.heights, 1))


def best_of_each(names: Array, scores: Array, most: int) -> Array:
    """Return the positions of the ``most`` highest ``scores`` of each name, by ascending name."""
    order = np.lexsort((-scores, names))
    places, is_first = np.arange(len(order)), np.diff(names[order], prepend=-1) != 0
    return order[places - np.maximum.accumulate(places * is_first) < most]
