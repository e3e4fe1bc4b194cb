"""Flats for clusters: whether rows lie on close, thin curves, and which flats make one curve."""

import numpy as np

from dlsddr.core.flats.crests import principal_axes
from dlsddr.core.jit import Array
from dlsddr.core.modes.threads import FLAT, LEAST_SHARE, PATCH
from dlsddr.core.pieces.pieces import Pieces
from dlsddr.core.sample.geometry import Space


def has_close_curves(space: Space, points: Array) -> bool:
    """Tell whether many ``points`` (n, D), in random order, lie in line with few neighbours only.

    A lone curve has some at its corners, and is better left to the spline.
    """
    if len(points) < PATCH or points.shape[1] < 2:
        return False
    probes = points[:512]
    offsets = space.between(probes[:, None], points[space.kd_tree(points).query(probes, PATCH)[1]])
    return bool(np.mean(_are_lines(offsets[:, : PATCH // 3]) & ~_are_lines(offsets)) > LEAST_SHARE)


def _are_lines(offsets: Array) -> Array:
    centred = offsets - offsets.mean(axis=1, keepdims=True)
    variances = np.linalg.eigvalsh(centred.mT @ centred)
    return np.asarray(variances[:, -2] < FLAT * variances[:, -1])


def link_flats(flats: Pieces) -> tuple[Array, Array]:
    """Return the pairs (E, 2) of short lines that go on from each other, and a place between each.

    They overlap, or lie end to end on one arc, whose chord is parallel to the mean of their axes
    (co-circularity, after Parent and Zucker).
    """
    means, spreads, axes = principal_axes(flats, slice(None))
    ranks = [*range(1, min(len(means), PATCH) + 1)]
    near = flats.space.kd_tree(means).query(means, ranks)[1]
    pairs = np.c_[np.arange(len(means)).repeat(len(ranks)), near.ravel()]
    ways, covariances = (
        flats.space.between(*means[pairs.T]),
        (axes.mT * spreads[:, None] ** 2) @ axes,
    )
    pulls = np.linalg.solve(covariances[pairs].sum(axis=1), ways[..., None])[..., 0]
    overlap = (ways * pulls).sum(axis=1) < 6  # in squared standard deviations

    one, two = axes[pairs.T, 0]
    cosines = (one * two).sum(axis=1)
    chords = one + np.copysign(1, cosines)[:, None] * two
    along = np.abs((ways * chords).sum(axis=1)) / np.linalg.norm(chords, axis=1)
    across = np.sqrt(((ways**2).sum(axis=1) - along**2).clip(0))
    lengths, widths = spreads[pairs].sum(axis=1).T[:2]
    # A curve that bends is a true arc only roughly.
    allowed = widths + 0.1 * along * np.sqrt((1 - cosines**2).clip(0))
    kept = overlap | ((along < 3 * lengths) & (across < allowed) & (np.abs(cosines) > 0.5))
    places = means[pairs[:, 0]] + np.einsum("nab,nb->na", covariances[pairs[:, 0]], pulls)
    return pairs[kept], places[kept]
