"""Count the rows of a window on a line or a plane, and on its flanks (a matched filter).

A window is a ball of radius 1 around the origin. Its rows have three coordinates, of which the last
is zero in two columns.
"""

import numpy as np

from dlsddr.core.jit import Array, highest_bit, inlined, kernel, lean
from dlsddr.core.modes.significance import rise

#: Rows are counted this far along, so that the flanks stay within the ball.
REACH = 0.8
#: The distances across up to which they are counted. Each halves the square of the one before.
EDGES = 0.6 * 0.5 ** (np.arange(13) / 2)
#: The first of those that can be a half-width, with room for flanks.
WIDEST = 3
_SECTORS = 8
_DIRECTIONS = 12


@inlined
def cubes_along(half_width: float, dim: int) -> float:
    """Return how many cubes of a flat's width make up its length or its area."""
    return REACH / half_width if dim == 1 else np.pi / 4 * (REACH / half_width) ** 2


@lean
def _count(
    rows: Array, weights: Array, centre: Array, frame: Array, dim: int, counts: Array
) -> None:
    """Fill in the weight (edges, sectors) within each distance of a flat, on each side of it."""
    counts[:] = 0.0
    shift = centre[0] * frame[1, 0] + centre[1] * frame[1, 1] + centre[2] * frame[1, 2]
    lift = centre[0] * frame[2, 0] + centre[1] * frame[2, 1] + centre[2] * frame[2, 2]
    for i in range(len(rows)):
        x, y, z = rows[i, 0], rows[i, 1], rows[i, 2]
        t = x * frame[0, 0] + y * frame[0, 1] + z * frame[0, 2]
        u = x * frame[1, 0] + y * frame[1, 1] + z * frame[1, 2]
        v = x * frame[2, 0] + y * frame[2, 1] + z * frame[2, 2] - lift
        along, u = (t * t, u - shift) if dim == 1 else (t * t + u * u, 0.0)
        closeness = EDGES[0] ** 2 / (u * u + v * v + 1e-9)
        if along < REACH**2 and closeness >= 1:
            # Neighbouring sectors differ in one bit (a Gray code).
            sector = 4 * (v < 0) + 2 * (u < 0) + (abs(u) < abs(v))
            counts[min(highest_bit(np.int64(closeness)), len(EDGES) - 1), sector] += weights[i]
    for edge in range(len(EDGES) - 2, -1, -1):
        for sector in range(_SECTORS):
            counts[edge, sector] += counts[edge + 1, sector]


@lean
def _fullest(counts: Array, inner: int, outer: int) -> float:
    """Return the most rows that a quarter of a turn holds between two edges."""
    most = 1e-9
    for step in range(_SECTORS):
        after = (step + 1) % _SECTORS
        one, two = step ^ step >> 1, after ^ after >> 1
        both = counts[outer, one] + counts[outer, two]
        most = max(most, both - counts[inner, one] - counts[inner, two])
    return most


@lean
def _best_width(counts: Array, dim: int) -> tuple[float, ...]:
    """Return the greatest rise, its edge, its rows, and those and the relative width of a flank.

    Last come the rows out to twice the half-width, on the fullest side.

    The fullest flank counts, so that an edge is no ridge. Around a line its width is that which a
    sheet would fill, so that a line within a sheet is none either.
    """
    best = 0.0, float(WIDEST), 0.0, 1e-9, 1.0, 0.0
    for edge in range(WIDEST, len(EDGES)):
        inside = 0.0
        for sector in range(_SECTORS):
            inside += counts[edge, sector]
        if inside < cubes_along(EDGES[edge], dim):  # or each line of a grid would be a curve
            break
        for outer in range(edge - WIDEST, max(edge - WIDEST - 5, -1), -2):
            flank, room = _fullest(counts, edge, outer), (EDGES[outer] / EDGES[edge] - 1) / 2
            found = rise(inside, flank, inside * room / flank)
            if found > best[0]:
                best = found, float(edge), inside, flank, room, _fullest(counts, edge, edge - 2)
    return best


@kernel
def measure_contrasts(
    rows: Array, weights: Array, centres: Array, frames: Array, dim: int
) -> Array:
    """Return `_best_width` (6, S) of windows with ``rows`` (S, k, 3) and ``weights`` (S, k).

    Each flat passes through its centre (S, 3), along the first ``dim`` rows of its frame (S, 3, 3).
    """
    found, counts = np.empty((6, len(rows))), np.empty((len(EDGES), _SECTORS))
    for s in range(len(rows)):
        _count(rows[s], weights[s], centres[s], frames[s], dim, counts)
        for part, value in enumerate(_best_width(counts, dim)):
            found[part, s] = value
    return found


def guess_frames(rows: Array, weights: Array, dim: int) -> tuple[Array, Array]:
    """Try flats through the origin and some outer rows (RANSAC); return the best, and its contrast.

    The ``rows`` (S, k, 3) are in order of their distance.
    """
    count, k = weights.shape
    best, contrasts = np.zeros((count, 3, 3)), np.full((6, count), -1.0)
    origins = np.zeros((count, 3))
    for outer in np.linspace(k // 2, k - 1, _DIRECTIONS).astype(int):
        first = _unit(rows[:, outer] + 1e-12)
        # A line in two columns keeps its third axis out of their plane.
        other = rows[:, outer - k // 4] if dim == 2 else np.cross([1e-9, 0, 1], first)
        third = _unit(np.cross(first, other + np.array([0, 1e-12, 0])))
        frames = np.stack([first, np.cross(third, first), third], axis=1)
        found = measure_contrasts(rows, weights, origins, frames, dim)
        is_better = found[0] > contrasts[0]
        best[is_better], contrasts[:, is_better] = frames[is_better], found[:, is_better]
    return best, contrasts


def _unit(vectors: Array) -> Array:
    return vectors / np.sqrt(np.einsum("na,na->n", vectors, vectors) + 1e-300)[:, None]
