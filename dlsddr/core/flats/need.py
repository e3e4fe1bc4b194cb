"""Which flats are needed: those that show what a spline of the same rows would blur.

A straight flat is a poor likeness of a curve that is thick enough for the spline. It is a chord of
each bend, and overshoots each corner.
"""

import numpy as np

from dlsddr.core.ascent.density import Terms, derivatives
from dlsddr.core.flats.windows import Flats, Tile
from dlsddr.core.jit import Array, plain, take
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sample.stream import Prepared, hash_rows
from dlsddr.core.spline.basis import grid
from dlsddr.core.spline.cascade import fit_in_memory, make_plan
from dlsddr.core.spline.lattice import lay_out
from dlsddr.core.spline.octree import expand

# A flat is placed where its rows happen to lie, so it seems this much denser than they are.
_BY_CHANCE = 1.2


def needed_flats(tile: Tile, flats: Flats, steps: Array) -> Flats:
    """Keep those that are denser than the spline says, among neighbours.

    ``steps`` (D,) are those of the columns' rounding. What is thinner is a row of tied values.
    """
    across = flats.frames[:, tile.dim :, : tile.size]
    flats = take(flats, 4 * flats.half_widths > np.linalg.norm(across * steps, axis=2).max(axis=1))
    if not len(flats.centres):
        return flats
    excess = np.log((flats.heights + flats.grounds) / spline_densities(tile, flats, steps.min()))
    near = tile.space.kd_tree(flats.centres).query(flats.centres, [*range(1, 10)])[1]
    return take(flats, np.nanmean(np.r_[excess, np.nan][near], axis=1) > np.log(_BY_CHANCE))


def spline_densities(tile: Tile, flats: Flats, step: float) -> Array:
    """Return the mean density (F,) within each flat's half-width, by a spline of the tile."""
    size, points = tile.size, plain(tile.points[:, : tile.size])
    space = Space(tile.space.lows[:size], tile.space.periods[:size], 0.0)
    lattice = lay_out(np.quantile(points, [0, 1], axis=0), space)
    plan = make_plan(lattice, tile.weights.sum(), step, "ridges")
    spline = fit_in_memory(plan, Prepared(points, tile.weights, hash_rows(points, 0))).spline
    # The midpoint rule, on three parts of each axis.
    halves = np.c_[3**0.5 * flats.spreads, np.outer(flats.half_widths, np.ones(3 - tile.dim))]
    offsets = 2 / 3 * (grid(3, 3) - 1) * halves[:, None] @ flats.frames[..., :size]
    probes = (flats.centres[:, None, :size] + offsets).reshape(-1, size)
    heights = derivatives(Terms(0.0, tree=expand(spline)), probes, 0).height
    return np.exp(heights.clip(-500)).reshape(len(offsets), -1).mean(axis=1)
