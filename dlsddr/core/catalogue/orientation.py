"""Which way curves run and sheets lie, from their orientation tensors.

The axes are east, north and up. Angles are in degrees, and bearings run clockwise from the north.
"""

import numpy as np

from dlsddr.core.catalogue.pieces import Pieces
from dlsddr.core.jit import Array


def _principal_axes(pieces: Pieces, count: int, up: float) -> Array:
    """Return each owner's axes (count, 3, 3), from the least to the most like its tangents."""
    middles = pieces.starts + pieces.legs.sum(axis=1) / pieces.corners.shape[1]
    along = [pieces.metric.as_compass(middles, t) for t in pieces.tangents.swapaxes(0, 1)]
    if along[0].shape[1] > 3:
        return np.full((count, 3, 3), np.nan)
    tangents = np.pad(np.stack(along, 1), [(0, 0), (0, 0), (0, 3 - along[0].shape[1])]) * [1, 1, up]
    tensors = np.zeros((count, 3, 3))
    np.add.at(tensors, pieces.owners, pieces.sizes[:, None, None] * (tangents.mT @ tangents))
    return np.linalg.eigh(tensors)[1].mT


def azimuth_and_plunge(pieces: Pieces, count: int, up: float = 1) -> tuple[Array, Array]:
    """The azimuth is that of the lower end, and below 180 if neither is lower.

    ``up`` is -1 if the third column is a depth. In over three columns both are NaN.
    """
    east, north, rise = _principal_axes(pieces, count, up)[:, -1].T
    bearings = np.degrees(np.arctan2(east, north)) + 180 * (rise > 0)
    plunges = np.degrees(np.arctan2(np.abs(rise), np.hypot(east, north)))
    return bearings % np.where(plunges > 1e-9, 360, 180), plunges


def strike_and_dip(pieces: Pieces, count: int, up: float = 1) -> tuple[Array, Array]:
    """The sheet dips to the right of its strike."""
    east, north, rise = _principal_axes(pieces, count, up)[:, 0].T
    downhill = np.degrees(np.arctan2(east, north)) + 180 * (rise < 0)
    return (downhill - 90) % 360, np.degrees(np.arctan2(np.hypot(east, north), np.abs(rise)))
