"""Ask the rows whether a curve is real: there must be more of them on it than beside it.

A smooth model of an even background still has ridges, and one along every hard edge.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial import KDTree

from dlsddr.core.jit import Array

_MOST_ROWS = 50_000
_SCALES = (1, 2, 4)  # a curve's true width may be several of its radii
_FLANK = 2.5
_LEAST_RATIO = 1.2
_STANDARD_ERRORS = 2.5
# A neck has less than this share of the rows that lie within so many radii on both sides.
_NECK_SHARE, _NECK_REACH = 0.15, 8
_BRIDGE_SHARE = 0.7


class FlankCounts:
    """Counts of rows around curves."""

    def __init__(self, points: Array, weights: Array) -> None:
        # Evenly spaced picks along the summed weights turn weights into repeats.
        passed = np.cumsum(weights)
        count = int(np.clip(passed[-1].round(), 1, _MOST_ROWS))
        picks = np.searchsorted(passed, (np.arange(count) + 0.5) * passed[-1] / count)
        self._tree = KDTree(points[picks])

    def _count(self, places: Array, radii: Array | float) -> Array:
        return self._tree.query_ball_point(places, radii, return_length=True)

    def stands_out(self, vertices: Array, radii: Array, judged: slice) -> bool:
        """Tell whether balls on the ``judged`` vertices hold more rows than those beside them."""
        sideways = _FLANK * _normals(vertices)[judged]
        vertices, radii = vertices[judged], radii[judged]
        for scale in _SCALES:
            if len(vertices) < 2 * scale - 1:  # a ball wider than the curve sees other things
                break
            some = slice(min(scale, len(vertices)) // 2, None, scale)
            reach = scale * radii[some]
            aside = sideways[some] * reach[:, None]
            on, *sides = (
                self._count(vertices[some] + shift, reach) for shift in (0, aside, -aside)
            )
            # Every ball has the same say, so that one rich clump cannot carry a whole curve.
            scores = [np.sum((on - _LEAST_RATIO * n) / np.sqrt(on + n + 1)) for n in sides]
            if min(scores) > _STANDARD_ERRORS * np.sqrt(len(on)):
                return True
        return False

    def carries_on(self, behind: Array, ahead: Array, radius: float) -> bool:
        """Tell whether the rows on a curve's last vertices, end first, go on to ``ahead``."""
        gap = np.linspace(behind[0], ahead, 5)[1:-1]
        there, here = (
            self._count(p, radius * np.sqrt(len(ahead) / 2)).mean() for p in (gap, behind)
        )
        return bool(there >= _BRIDGE_SHARE * here)

    def necks(self, vertices: Array, radius: float) -> Array:
        """Return the segments of a curve on which the rows all but stop between dense parts."""
        along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(vertices, axis=0), axis=1))]
        stops = np.linspace(0, along[-1], min(int(along[-1] / radius), 20 * len(vertices)) + 2)
        places = np.column_stack([np.interp(stops, along, column) for column in vertices.T])
        counts = self._count(places, radius * np.sqrt(vertices.shape[1] / 2))
        highest = sliding_window_view(np.pad(counts, _NECK_REACH), _NECK_REACH + 1).max(axis=1)
        shoulders = np.minimum(highest[: len(counts)], highest[_NECK_REACH:])
        thin = counts + 2 < _NECK_SHARE * shoulders
        return np.unique(np.searchsorted(along, stops[thin]).clip(1, len(along) - 1) - 1)


def _normals(vertices: Array) -> Array:
    """Return unit normals that stay on one side of the curve."""
    tangents = np.gradient(vertices, axis=0)
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True) + 1e-300
    normal, normals = np.eye(vertices.shape[1])[np.abs(tangents[0]).argmin()], []
    for tangent in tangents:
        normal = normal - (normal @ tangent) * tangent
        normal /= np.linalg.norm(normal) + 1e-300
        normals.append(normal)
    return np.array(normals)
