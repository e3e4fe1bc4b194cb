"""Curves whose width varies fivefold, and planes of a known attitude, in an even background."""

import numpy as np
from scipy.spatial import KDTree


def _rising(t):
    return 1 + 4 * t


def _waving(t):
    return 3 + 2 * np.cos(2 * np.pi * t)


def _turning(t, turns):
    return np.c_[np.cos(2 * np.pi * turns * t), np.sin(2 * np.pi * turns * t)]


#: For t from 0 to 1: the place, and the width in units of the least.
CURVES = {
    "line": (lambda t: np.c_[8 * t, 3 * t], _rising),
    "sine": (lambda t: np.c_[10 * t, np.sin(2 * np.pi * t)], _waving),
    "ring": (lambda t: 2 * _turning(t, 1), _waving),
    "spiral": (lambda t: (1 + 2 * t[:, None]) * _turning(t, 1.5), lambda t: 5**t),
    "line in space": (lambda t: np.c_[6 * t, 3 * t, 4 * t], _rising),
    "helix": (lambda t: np.c_[1.5 * _turning(t, 1), 4 * t], _waving),
}
LEAST_WIDTH = 0.02


def with_background(rows, share, rng):
    low, high = rows.min(axis=0) - 0.5, rows.max(axis=0) + 0.5
    count = round(len(rows) * share / (1 - share))
    return np.r_[rows, rng.uniform(low, high, (count, rows.shape[1]))]


def widening_curve(kind, n_rows, rng, background=0.3):
    """Return the rows, and the function from places to the true widths, or NaN if off it."""
    (place, width), t = CURVES[kind], rng.random(n_rows)
    rows = place(t)
    rows += LEAST_WIDTH * width(t)[:, None] * rng.normal(size=rows.shape)
    fine = np.linspace(0, 1, 5000)
    index = KDTree(place(fine))
    rows = with_background(rows, background, rng)

    def truth(places):
        gaps, nearest = index.query(places)
        widths = LEAST_WIDTH * width(fine[nearest])
        return np.where(gaps < 2 * widths, widths, np.nan)

    return rows, truth


def plane(strike, dip, n_rows, rng, thickness=0.02, background=0.3):
    """Return rows as east, north and up, on a rectangle that dips to the right of its strike."""
    s, d = np.radians([strike, dip])
    along = np.array([np.sin(s), np.cos(s), 0])
    down = np.array([np.cos(s) * np.cos(d), -np.sin(s) * np.cos(d), -np.sin(d)])
    rows = rng.uniform(-1, 1, (n_rows, 2)) @ [1.5 * along, down]
    rows += thickness * rng.normal(size=(n_rows, 1)) * np.cross(along, down)
    return with_background(rows, background, rng)


def turn_between(one, other):
    return np.abs((one - other + 180) % 360 - 180)
