"""Ask the rows whether a curve is real: there must be more of them on it than beside it.

A smooth model of an even background still has ridges, and one along every hard edge.
"""

import numpy as np
from scipy.spatial import KDTree

from dlsddr.core.jit import Array

_MOST_ROWS = 50_000
_SCALES = (1, 2, 4)  # a curve's true width may be several of its radii
_FLANK = 2.5
_LEAST_RATIO = 1.2
_STANDARD_ERRORS = 2.5


class Contrast:
    """Counts of rows around curves."""

    def __init__(self, points: Array, weights: Array) -> None:
        # Evenly spaced picks along the summed weights turn weights into repeats.
        passed = np.cumsum(weights)
        count = int(np.clip(passed[-1].round(), 1, _MOST_ROWS))
        picks = np.searchsorted(passed, (np.arange(count) + 0.5) * passed[-1] / count)
        self._tree = KDTree(points[picks])

    def stands_out(self, vertices: Array, radii: Array) -> bool:
        """Tell whether balls along a curve hold clearly more rows than those on either side."""
        sideways = _normals(vertices) * _FLANK
        for scale in _SCALES:
            some = slice(min(scale, len(vertices)) // 2, None, scale)
            reach = scale * radii[some]
            aside = sideways[some] * reach[:, None]
            on, left, right = (
                self._tree.query_ball_point(vertices[some] + shift, reach, return_length=True).sum()
                for shift in (0, aside, -aside)
            )
            beside = max(left, right)
            if on - _LEAST_RATIO * beside > _STANDARD_ERRORS * np.sqrt(on + beside):
                return True
        return False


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
