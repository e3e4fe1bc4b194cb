"""A shortcut to the membership of rows deep inside a large cluster, which is nearly Gaussian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from dlsddr.core.jit import Array
from dlsddr.core.mixture.student import Mixture
from dlsddr.legacy.ellipsoids import first_ellipsoid

_PROBES = 1000
# The shortcut stops short of the first probe whose membership it misses by this much.
_TOLERANCE, _SAFETY = 0.03, 0.9


class Inland(NamedTuple):
    """Within a core's limit, its cluster gives all the density, whose log is a quadratic."""

    cores: Mixture
    limits: Array  # (J,) squared distances
    terms: Array  # (J, 2 D + 1) of the constant, and of each white offset and its square


def _powers(cores: Mixture, core: int, points: Array) -> Array:
    white = (points - cores.means[core]) @ cores.whiteners[core].T
    return np.c_[np.ones(len(points)), white, white**2]


def find_inland(
    cores: Mixture,
    limits: Array,
    floor: float,
    shores: Array,
    measure: Callable[[int, Array], tuple[Array, Array]],
) -> Inland:
    """Probe each core. ``measure`` gives its cluster's log density and share at some points.

    A row below the core's entry in ``shores`` gets no label, so none near that is inland.
    """
    (count, size), shells = cores.means.shape, np.linspace(0, 1, _PROBES)
    white = np.random.default_rng(0).normal(size=(_PROBES, size))
    white *= np.sqrt(shells / (white**2).sum(axis=1))[:, None]
    limits, terms = limits.copy(), np.zeros((count, 2 * size + 1))
    for core in np.flatnonzero(limits > 0).tolist():
        offsets = np.linalg.solve(cores.whiteners[core], np.sqrt(limits[core]) * white.T).T
        heights, shares = measure(core, probes := cores.means[core] + offsets)
        powers, heights = _powers(cores, core, probes), np.maximum(heights, heights[0] - 50)
        terms[core] = np.linalg.lstsq(powers, np.nan_to_num(heights, neginf=-1e6))[0]
        with np.errstate(invalid="ignore"):
            misses = expit(powers @ terms[core] - floor) - shares * expit(heights - floor)
        is_sure = (np.abs(misses) < _TOLERANCE) & (
            np.minimum(heights, powers @ terms[core]) > shores[core] + 0.5
        )
        limits[core] *= _SAFETY * shells[~is_sure].min(initial=1)
    return Inland(cores, limits, terms)


def inland_heights(inland: Inland | None, points: Array) -> tuple[Array, Array]:
    """Return the log density of the ``points`` that are inland, and which those are."""
    heights = np.zeros(len(points))
    if inland is None:
        return heights, np.zeros(len(points), bool)
    owners = first_ellipsoid(points, inland.cores, inland.limits)
    for core, terms in enumerate(inland.terms):
        own = np.flatnonzero(owners == core)
        heights[own] = (_powers(inland.cores, core, points.take(own, axis=0)) * terms).sum(axis=1)
    return heights, owners >= 0
