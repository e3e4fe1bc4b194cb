"""The rows' standard deviation across a curve or a sheet, at each vertex.

The distances of the rows near a vertex are fitted, by expectation maximisation, as a Gaussian on an
even background. The sums of each step are pooled with the neighbours' by Whittaker's smoother,
whose bias is taken off by Tukey's twicing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import gammaln

from dlsddr.core.catalogue.pieces import Pieces
from dlsddr.core.jit import Array

# Distances are counted in so many bins to an octave, which adds under 1% to a width, and in all.
_PER_OCTAVE, _BINS = 4, 1024
# The rows that each width rests on: this share of its ridge's, but within these bounds, at which
# its error is 12% and 5%. More would blur its changes along the ridge.
_POOLED_SHARE, _POOLED_ROWS = 1 / 8, (100, 600)
# In standard deviations beyond a usual row, how far the background is measured. Further out lies
# the next ridge, or the edge of the data.
_WINDOW = 3.0
# The first width, in spacings of the vertices. From a wider one, a faint stream is lost in the
# swell of its background.
_START = 0.5
# Limits of time: the pooling follows the rows on the ridge in each round, of so many steps.
_ROUNDS, _STEPS = 3, 15


class Distances(NamedTuple):
    """A sparse histogram of the rows' distances at each vertex."""

    cells: Array  # ascending: a vertex times the number of bins, plus a bin
    mass: Array
    n_rows: float

    def of_vertices(self, vertices: Array) -> "Distances":
        """Return those of some ascending ``vertices``, numbered by their place among them."""
        starts, stops = (self.cells.searchsorted((vertices + k) * np.int64(_BINS)) for k in (0, 1))
        at = np.arange(len(vertices)).repeat(stops - starts)
        own = np.arange(len(at)) + (stops - np.cumsum(stops - starts))[at]
        n_rows = self.n_rows * self.mass[own].sum() / self.mass.sum()
        return Distances(at * _BINS + self.cells[own] % _BINS, self.mass[own], n_rows)


def sum_by_cell(cells: Array, mass: Array) -> tuple[Array, Array]:
    distinct, position = np.unique(cells, return_inverse=True)
    return distinct, np.bincount(position, mass, len(distinct))


def count_distances(vertices: Array, across: Array, weights: Array | None) -> Distances:
    """Each has the shape (n,). A row at the vertex -1 does not count."""
    own = (vertices >= 0) if weights is None else (vertices >= 0) & (weights > 0)
    bins = np.rint(_PER_OCTAVE * np.log2(across[own] + 1e-300)) + _BINS // 2
    cells = vertices[own] * np.int64(_BINS) + bins.clip(0, _BINS - 1).astype(np.int64)
    mass = np.ones(len(cells)) if weights is None else weights[own]
    return Distances(*sum_by_cell(cells, mass), len(cells))


def merge_distances(*parts: Distances) -> Distances:
    cells, mass, n_rows = zip(*parts, strict=True)
    return Distances(*sum_by_cell(np.concatenate(cells), np.concatenate(mass)), sum(n_rows))


def fit_widths(pieces: Pieces, distances: Distances, count: int) -> Array:
    """Return the width at each of ``count`` vertices; NaN on a ridge with no row beside it."""
    dim = pieces.legs.shape[1]
    size = pieces.starts.shape[1] - pieces.metric.is_sphere - dim
    at, bins = np.divmod(distances.cells, _BINS)
    logs = (bins - _BINS // 2) * np.log(2) / _PER_OCTAVE
    mass = distances.mass * distances.n_rows / (distances.mass.sum() or 1)
    window = np.sqrt(size) + _WINDOW
    # The log of a Gaussian's peak over the density of as many rows spread evenly in the window.
    log_peak = size * np.log(window / np.sqrt(2)) - gammaln(size / 2 + 1)

    def pooled(*values: Array) -> Array:
        return smooth(np.column_stack([np.bincount(at, each, count) for each in values])).T

    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        smooth = _smoother(pieces, np.bincount(at, mass, count))
        rows, log_sums = pooled(mass, mass * logs)
        sizes = np.bincount(pieces.corners.ravel(), pieces.sizes.repeat(dim + 1), count)
        spacings = (smooth(sizes) / smooth(np.ones(count)) / (dim + 1)) ** (1 / dim)
        log_widths = np.log(_START) + np.minimum(log_sums / rows, np.log(spacings))
        odds = np.ones(count)
        for _ in range(_ROUNDS):
            for _ in range(_STEPS):
                scaled = logs - log_widths[at]
                near = mass * (0.5 - (scaled - np.log(window)) * _PER_OCTAVE / np.log(2)).clip(0, 1)
                squares = np.exp(2 * scaled)
                own = near / (1 + np.exp(squares / 2 - (np.log(odds) + log_peak)[at]))
                # Each row is measured in its vertex's width, or the wide would outweigh the rest.
                sums = pooled(own, near, own * log_widths[at], own * squares)
                log_widths = sums[2] / sums[0] + np.log(sums[3] / sums[0] / size) / 2
                odds = sums[0] / (sums[1] - sums[0]).clip(1e-6 * sums[0])
            smooth = _smoother(pieces, np.bincount(at, np.nan_to_num(own), count))
        # Pooling flattens the widest and the narrowest places; doing it again shows by how much.
        widths = np.exp(2 * log_widths - smooth(log_widths))
    return np.where(widths < 2.0 ** (1 - _BINS // 2 / _PER_OCTAVE), 0, widths)


def _smoother(pieces: Pieces, rows: Array) -> Callable[[Array], Array]:
    """Return the function that averages values (V, ...) over vertices with enough ``rows`` (V,)."""
    corners, owners = pieces.corners, np.unique(pieces.owners, return_inverse=True)[1]
    counts = np.bincount(owners)
    usual = np.bincount(owners, rows[corners].mean(axis=1)) / counts
    totals = usual * counts / pieces.legs.shape[1]  # A sheet has two faces to a vertex.
    vertices = ((_POOLED_SHARE * totals).clip(*_POOLED_ROWS) / usual.clip(0.01))[owners]
    # Its kernel of length L averages 4 L vertices of a curve, or 4 pi L^2 of a sheet. There each
    # edge is in two triangles, and six edges pull as hard as a square grid's 4 sqrt(3).
    is_curve = corners.shape[1] == 2
    stiffness = (vertices / 4) ** 2 / 2 if is_curve else vertices / (8 * np.sqrt(3) * np.pi)
    ends = corners.ravel(), np.roll(corners, 1, axis=1).ravel()
    links = sparse.coo_array((stiffness.repeat(corners.shape[1]), ends), (len(rows),) * 2)
    links = (links + links.T).tocsc()
    system = sparse.diags_array(1 + links.sum(axis=1)) - links
    return splu(system.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
