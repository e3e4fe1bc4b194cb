"""Flats as Gaussians, and the share of each row that they take from the spline."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit

from dlsddr.core.ascent.density import Terms, derivatives
from dlsddr.core.flats.windows import Flats, Tile
from dlsddr.core.jit import Array, plain, plain_parts
from dlsddr.core.pieces.lookup import strongest_pieces
from dlsddr.core.pieces.pieces import Gaussians, Pieces, build_pieces
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sample.sampling import Block
from dlsddr.core.sample.stream import Prepared, Stream, whole_steps

# In half-widths, for a line. It is wider than the rows, so that neighbours merge into one crest.
_THICKNESS = 0.55
# Where the flanks are empty, a claim still ends at this share of the crest.
_LEAST_GROUND = 0.01
# A flat that has this share of a row has all of it, or the crumbs would make a ridge of their own.
_WHOLE = 0.9
# Of the spread of its window, by which a flat is longer than its own rows.
_SMOOTHING = 0.7


class Claims(NamedTuple):
    density: Gaussians  # their weights are rows
    odds: Gaussians  # they add up to the odds of a row's being on a flat, against the ground


def index_gaussians(gaussians: Gaussians, space: Space) -> Pieces:
    return plain_parts(build_pieces(*gaussians, space=space)[0])


def make_claims(tile: Tile, flats: Flats, space: Space, share: float) -> Claims:
    """Give each flat the rows that it claims most strongly; the tile has a ``share`` of all.

    Along itself it then follows those rows, so that the flats add up to their smoothed density.
    """
    size, dim = tile.size, tile.dim
    along, across = flats.frames[:, :dim, :size], flats.frames[:, dim:, :size]
    window = (along.mT * flats.spreads[:, None] ** 2) @ along
    thickness = (_THICKNESS * flats.half_widths[:, None, None]) ** 2 * dim * across.mT @ across
    contrasts = 1 / np.maximum(flats.grounds / flats.heights, _LEAST_GROUND)
    means, covariances, points = (
        flats.centres[:, :size],
        window + thickness,
        plain(tile.points[:, :size]),
    )
    peaks = np.linalg.det(2 * np.pi * covariances) ** -0.5
    odds = Gaussians(contrasts / peaks, means, covariances)
    claimed = tile.weights * claimed_shares(index_gaussians(odds, space), points)
    pieces, order = build_pieces(flats.heights / peaks, means, covariances, space=space)
    owners = order[strongest_pieces(plain_parts(pieces), np.zeros(len(order), np.int32), points)[0]]
    sums = csr_array((claimed, (owners, np.arange(len(points)))), (len(means), len(points)))
    weights = sums.sum(axis=1) + 1e-9
    offsets = (space.between(means[owners], points)[:, None] @ (along.mT @ along)[owners])[:, 0]
    shifts = sums @ offsets / weights[:, None]
    offsets -= shifts[owners]
    own = sums @ (offsets[:, :, None] * offsets[:, None]).reshape(len(points), -1)
    own = own.reshape(window.shape) / weights[:, None, None] + _SMOOTHING**2 * window + thickness
    return Claims(Gaussians(weights / share, means + shifts, own), odds)


def claimed_shares(odds: Pieces, points: Array) -> Array:
    terms = Terms(0.0, pieces=odds)
    order, shares = terms.order(points), np.empty(len(points))
    shares[order] = expit(derivatives(terms, points[order], 0).height)
    return np.minimum(shares / _WHOLE, 1)


@dataclass(frozen=True, repr=False)
class Unclaimed:
    """Prepares what the flats leave of a block's rows."""

    stream: Stream
    odds: Pieces

    def __call__(self, block: Block) -> Prepared:
        rows = self.stream(block)
        left = whole_steps(rows.weights * (1 - claimed_shares(self.odds, rows.points)))
        return rows._replace(weights=left).take(np.flatnonzero(left))
