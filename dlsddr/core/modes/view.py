"""A plane in which the clusters of a wide table lie apart.

Each cluster has a disc of its own, near those of like clusters. Within it, rows lie as they do
along the cluster's two widest axes. So it is a picture of the answer, and no evidence for it.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dlsddr.core.jit import Array
from dlsddr.core.sample.neighbours import closeness

# All are chosen by eye, and change only the picture.
# So many standard deviations from its middle, a row is at 0.7 of the radius.
_RIM = 2.0
# Discs keep this factor of their radii apart. Each has this share of the mean area besides its own.
_MARGIN, _LEAST_AREA = 1.1, 0.1
# The rounds in which discs are pushed apart, the share of a radius by which they start off, and the
# factor by which a crowd that cannot make room by itself is then spread.
_ROUNDS, _NUDGE, _SPREADING = 200, 1e-3, 1.005
# Rows that are placed at once.
_TILE_ROWS = 512


class View(NamedTuple):
    middles: Array  # (C, R) in the working coordinates
    axes: Array  # (C, 2, R) over the standard deviations along them
    centres: Array  # (C, 2)
    radii: Array  # (C,)

    @property
    def extent(self) -> Array:
        """The range (2, 2) of each axis."""
        reach = _MARGIN * self.radii[:, None]
        return np.c_[(self.centres - reach).min(axis=0), (self.centres + reach).max(axis=0)]

    def place(self, points: Array, labels: Array) -> Array:
        """Return the places (n, 2) of working ``points``; with no label, by the nearest one."""
        labels, strays = labels.copy(), np.flatnonzero(labels < 0)
        places = np.empty((len(points), 2), np.float32)
        with np.errstate(over="ignore", invalid="ignore"):  # an extreme row has no place
            for some, scores in closeness(points[strays], self.middles):
                labels[strays[some]] = scores.argmax(axis=1)
            for start in range(0, len(points), _TILE_ROWS):
                own = labels[some := slice(start, start + _TILE_ROWS)]
                offsets = np.einsum("nar,nr->na", self.axes[own], points[some] - self.middles[own])
                offsets /= np.sqrt((offsets**2).sum(axis=1, keepdims=True) + _RIM**2)
                places[some] = self.centres[own] + self.radii[own, None] * offsets
        return places


def make_view(middles: Array, axes: Array, sizes: Array) -> View:
    """Lay out clusters by their ``middles`` (C, R), ``axes`` (C, 1 or 2, R) and ``sizes`` (C,)."""
    shares = sizes / sizes.sum()
    radii = np.sqrt(shares + _LEAST_AREA / len(shares))
    centred = middles - shares @ middles
    plane = _with_two_signed(np.linalg.svd(centred * radii[:, None], full_matrices=False)[2][None])
    centres = centred @ plane[0].T
    centres /= np.sqrt(shares @ (centres**2).sum(axis=1)) + 1e-300
    single = middles.astype(np.float32), _with_two_signed(axes).astype(np.float32)
    return View(*single, _pushed_apart(centres, _MARGIN * radii), radii)


def _with_two_signed(axes: Array) -> Array:
    """Keep two of ``axes`` (C, k, R), with signs that do not depend on the machine."""
    axes = np.concatenate([axes[:, :2], 0 * axes[:, :1]], axis=1)[:, :2]
    return axes * np.sign(np.take_along_axis(axes, np.abs(axes).argmax(axis=2)[..., None], 2))


def _pushed_apart(centres: Array, radii: Array) -> Array:
    """Move discs until none overlap."""
    turns = np.arange(len(radii))
    centres = centres + _NUDGE * radii[:, None] * np.c_[np.cos(turns), np.sin(turns)]
    for step in range(2 * _ROUNDS):
        near = KDTree(centres).query_ball_point(centres, 2 * radii)
        one, two = np.repeat(turns, list(map(len, near))), np.concatenate(near).astype(int)
        is_smaller = (radii[two] < radii[one]) | ((radii[two] == radii[one]) & (two > one))
        one, two = one[is_smaller], two[is_smaller]
        ways = centres[two] - centres[one]
        overlaps = ((radii[one] + radii[two]) / np.hypot(*ways.T) - 1).clip(0)
        if overlaps.max(initial=0) < (_MARGIN - 1) / 2:
            break
        masses = radii[one] ** 2 / (radii[one] ** 2 + radii[two] ** 2)
        np.add.at(centres, two, ways * (overlaps * masses)[:, None])
        np.add.at(centres, one, ways * (overlaps * (masses - 1))[:, None])
        centres *= _SPREADING if step > _ROUNDS // 4 else 1
    return centres
