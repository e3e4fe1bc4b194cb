"""Fit a straight line or a plane to the rows around a place, and say how surely it is there."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dlsddr.core.flats.contrast import (
    EDGES,
    REACH,
    WIDEST,
    cubes_along,
    guess_frames,
    measure_contrasts,
)
from dlsddr.core.jit import Array, plain, take
from dlsddr.core.modes.significance import rises_of
from dlsddr.core.sample.geometry import Space

# Chance gives the best of a window's guesses about this many standard errors.
_WORTH_REFINING = 3.0
# The least ratio of a flat's spread along to its half-width.
_LEAST_ASPECT = 1.6
# Chance takes about this much from the evenness of a few dozen rows.
_NEARLY_EVEN = 0.92


class Flats(NamedTuple):
    """Pieces of lines or planes. They have three coordinates, also in two columns."""

    centres: Array  # (F, 3)
    frames: Array  # (F, 3, 3) unit axes: first those along, then those across
    spreads: Array  # (F, dim) standard deviations along
    half_widths: Array  # (F,)
    heights: Array  # (F,) the density within the half-width, above the ground
    grounds: Array  # (F,) the density of the fuller flank
    crowding: Array  # (F,) the squared significance of one cube of its width
    significance: Array  # (F,) in standard errors
    windows: Array  # (F,) the rows in its window


class Tile(NamedTuple):
    """Rows (n, 3) with their weights, and what is looked for among them."""

    points: Array
    weights: Array
    index: KDTree
    space: Space
    dim: int  # of the flats
    size: int  # of the columns

    @classmethod
    def of(cls, points: Array, weights: Array, space: Space, dim: int) -> "Tile":
        extra = 0, 3 - points.shape[1]
        padded = np.pad(points, [(0, 0), extra])
        space = Space(np.pad(space.lows, extra), np.pad(space.periods, extra), 0.0)
        return cls(padded, weights, space.kd_tree(padded), space, dim, points.shape[1])


class Windows(NamedTuple):
    """Balls that each hold k rows."""

    places: Array  # (S, 3)
    radii: Array  # (S,)
    members: Array  # (S, k) nearest first
    rows: Array  # (S, k, 3) in radii from the place
    weights: Array  # (S, k) in independent observations
    worth: Array  # (S,) the observations to a unit of weight


def open_windows(tile: Tile, places: Array, k: int) -> Windows:
    gaps, members = tile.index.query(places, k)
    radii, weights = gaps[:, -1] + 1e-12, tile.weights[members]
    rows = tile.space.between(places[:, None], tile.points[members]) / radii[:, None, None]
    # Uneven weights are worth fewer rows (Kish).
    worth = np.minimum(weights.sum(axis=1) / (weights**2).sum(axis=1), 1)
    return Windows(places, radii, members, plain(rows), plain(weights * worth[:, None]), worth)


def discover(tile: Tile, places: Array, k: int) -> tuple[Flats, Array]:
    """Do as `follow`, with no direction to start from. Hopeless places are left out."""
    windows = open_windows(tile, places, k)
    frames, (rises, edges, *_) = guess_frames(windows.rows, windows.weights, tile.dim)
    kept = rises > _WORTH_REFINING
    return _fit(tile, take(windows, kept), frames[kept], EDGES[edges[kept].astype(int)])


def follow(tile: Tile, starts: Flats, k: int) -> tuple[Flats, Array]:
    """Fit a flat to the ``k`` rows around each of the ``starts``.

    Also return the rows (F, k) that lie on it, and -1 for the others.
    """
    windows = open_windows(tile, starts.centres, k)
    return _fit(tile, windows, starts.frames, starts.half_widths / windows.radii)


def _fit(tile: Tile, windows: Windows, frames: Array, halves: Array) -> tuple[Flats, Array]:
    (_, radii, members, rows, weights, worth), dim = windows, tile.dim
    centres = np.zeros((len(rows), 3))
    for _ in range(2):
        for _ in range(2):
            # Tukey's biweight, which ends a little beyond the half-width.
            beside = _across(rows, centres, frames, dim) / (1.5 * halves[:, None]) ** 2
            centres, frames, _ = _principal_axes(rows, weights * (1 - beside).clip(0) ** 2)
        _, edges, inside, flank, room, shoulder = measure_contrasts(
            rows, weights, centres, frames, dim
        )
        halves = EDGES[edges.astype(int)]
    is_on = _across(rows, centres, frames, dim) < halves[:, None] ** 2
    middles, axes, spreads = _tightened(rows, weights * is_on, dim)
    even = inside * _evenness(rows @ axes[:, :dim].mT, is_on)
    significance = rises_of(even, flank, even * room / flank)
    # At the widest edge, the structure may well be wider than the window can tell.
    significance *= (edges > WIDEST) & (spreads[:, dim - 1] > _LEAST_ASPECT * halves)
    excess, cubes = (inside - flank / room).clip(1e-9), cubes_along(halves, dim)
    # Rows just beyond the half-width tell that chance has chosen one that is too narrow.
    widening = 1 + (2 * shoulder - np.sqrt(shoulder) - flank / room).clip(0) / excess
    volumes = worth * cubes * (2 * halves * radii) ** tile.size
    flats = Flats(
        windows.places + radii[:, None] * middles,
        axes,
        radii[:, None] * spreads[:, :dim],
        radii * halves * np.minimum(widening, 1.5),
        excess / volumes,
        flank / room / volumes,
        (widening**2 * 2 * spreads[:, dim] / halves) ** dim * excess**2 / (inside + 1e-9) / cubes,
        significance,
        np.full(len(rows), rows.shape[1]),
    )
    is_on &= np.einsum("ska,ska->sk", rows, rows) < REACH**2 + halves[:, None] ** 2
    return flats, np.where(is_on, members, -1)


def _tightened(rows: Array, weights: Array, dim: int) -> tuple[Array, Array, Array]:
    """Do as `_principal_axes`, with a biweight on the scale of the rows' own distances.

    They may lie far closer than the least half-width, with some beyond a crease among them.
    """
    (middles, axes, spreads), kept = _principal_axes(rows, weights), weights
    for _ in range(4):
        beside = _across(rows, middles, axes, dim)
        usual = (kept * np.sqrt(beside)).sum(axis=1) / (kept.sum(axis=1) + 1e-300)
        kept = weights * (1 - beside / (4 * usual[:, None] + 1e-9) ** 2).clip(0) ** 2
        middles, axes, _ = _principal_axes(rows, kept)
    return middles, axes, spreads


def _across(rows: Array, centres: Array, frames: Array, dim: int) -> Array:
    """Return the squared distances (S, k) from the flats."""
    offsets = rows @ frames[:, dim:].mT - centres[:, None] @ frames[:, dim:].mT
    return np.einsum("ska,ska->sk", offsets, offsets)


def _principal_axes(rows: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return the means (S, 3), the axes (S, 3, 3) and the spreads (S, 3), the widest first."""
    shares = (weights / (weights.sum(axis=1, keepdims=True) + 1e-300))[:, None]
    means = shares @ rows
    variances, axes = np.linalg.eigh((rows.mT * shares) @ rows - means.mT @ means)
    return plain(means[:, 0]), plain(axes.mT[:, ::-1]), np.sqrt(variances[:, ::-1].clip(1e-18))


def _evenness(along: Array, is_on: Array) -> Array:
    """Return about 1 for rows (S, k, dim) that lie at random, and about 0 for rows in clumps.

    Among random rows, the gaps come to 1 - 1/e of the whole if none counts for more than the mean.
    """
    gaps = np.nan_to_num(
        np.diff(np.sort(np.where(is_on[..., None], along, np.nan), axis=1), axis=1)
    )
    whole = gaps.sum(axis=1, keepdims=True) + 1e-300
    usual = whole / (is_on.sum(axis=1)[:, None, None] - 1).clip(1)
    shares = (np.minimum(gaps, usual) / whole).sum(axis=1).min(axis=1) / (1 - 1 / np.e)
    return np.minimum(shares / _NEARLY_EVEN, 1) ** 4
