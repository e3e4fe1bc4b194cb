"""Places on the crests of flats, from which an ascent may start."""

import numpy as np

from dlsddr.core.jit import Array, plain
from dlsddr.core.pieces.pieces import Pieces, unpack
from dlsddr.core.pieces.tree import nearest
from dlsddr.core.spline.basis import grid


def principal_axes(flats: Pieces, which: Array | slice) -> tuple[Array, Array, Array]:
    """Return the means (n, D), the spreads (n, D) from the widest, and their axes (n, D, D)."""
    means, precisions = unpack(flats, which)
    values, vectors = np.linalg.eigh(precisions)
    return means, values**-0.5, vectors.mT


def spread_along(flats: Pieces, dim: int) -> Array:
    """Return places that cover each flat, a few thicknesses apart."""
    means, spreads, axes = principal_axes(flats, slice(None))
    counts = np.ceil(2.5 / dim * spreads[:, 0] / spreads[:, dim]).astype(int).clip(max=64 // dim**2)
    places = []
    for count in np.unique(counts):
        own, steps = counts == count, 4 * (grid(count, dim) + 0.5) / count - 2
        found = means[own, None] + (steps * spreads[own, None, :dim]) @ axes[own, :dim]
        places.append(found.reshape(-1, means.shape[1]))
    return np.vstack(places)


def nearest_crests(flats: Pieces, points: Array, dim: int) -> Array:
    """Return the way from each point to the crest of the flat whose middle is nearest."""
    points = flats.space.wrap(points)
    which, back = np.unique(nearest(flats, plain(points), np.inf), return_inverse=True)
    means, spreads, axes = (part[back] for part in principal_axes(flats, which))
    limits = 2 * spreads[:, :dim]
    along = np.einsum("nda,na->nd", axes[:, :dim], points - means).clip(-limits, limits)
    return means + np.einsum("nd,nda->na", along, axes[:, :dim]) - points
