"""Lengthen each cell's blur along the ridge, where the ridges around it agree on a direction.

A long kernel gathers the rows of a sparse curve, and leaves those of the next one alone. Where
directions disagree, as in noise, in a clump or at a junction, it stays round. This is Weickert's
coherence-enhancing smoothing, taken in one step.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dlsddr.core.ascent.eigen import symmetric_eigen
from dlsddr.core.ascent.field import DensityField
from dlsddr.core.blur.cells import Cells, coarser, group
from dlsddr.core.jit import Array
from dlsddr.core.sample.geometry import Space

# Set by trial on `benchmarks.maps` and the close curves of `benchmarks.solids`.
#: The round blur that gives the directions, in widths of the final one. Wider merges close curves.
PILOT = 1.6
# In widths, how far around a cell the directions must agree. Further is blind to bends.
_POOLING = 3.0
# The variance added along, in that of the blur, for each unit of the coherence's odds. More gathers
# sparser curves, and draws streaks in noise.
_GAIN = 4.0
# In widths, twice the most by which a ridge may bend away from a kernel along one length of it.
_SAG = 0.4
# How fast the coherence falls as the votes lie to one side. Less lets curves outgrow their ends.
_ONE_SIDED = 4.0
# The shares of a long and of a round kernel's pull that are undone, as measured on rings. A ridge
# is a mode, and does not move quite as a mean does.
_LONG_PULL, _ROUND_PULL = 0.9, 1.5


class Votes(NamedTuple):
    """The directions of the ridges, added up in cubes of twice the cells' side."""

    space: Space
    index: KDTree  # of the cubes' means
    tensors: Array  # (J, D, D)


class Steering(NamedTuple):
    tangents: Array  # (K, D, D) projectors onto the directions along the ridge
    coherence: Array  # (K,) from 0 to 1
    curvatures: Array  # (K, D) the ridge's mean curvature vector, towards the inside of its bend


def cast_votes(pilot: DensityField, cells: Cells, dim: int, some: slice) -> Array:
    """Return each cell's projector along the ridge, times its rows and how like a ridge that is."""
    bends, axes = symmetric_eigen(-pilot.at(cells.means[some], 2).hessian)
    sharpness = (bends[:, dim] - bends[:, dim - 1].clip(0)).clip(0) * cells.widths[some] ** 2
    along = axes[:, :, :dim]
    return (sharpness * cells.weights[some])[:, None, None] * (along @ along.mT)


def add_votes(space: Space, cells: Cells, *votes: Array) -> Votes:
    chosen, numbers = group(coarser(cells.corners))
    sums, tensors = np.zeros((len(chosen), cells.means.shape[1])), np.concatenate(votes)
    np.add.at(sums, numbers, cells.weights[:, None] * cells.means)
    pooled = np.zeros((len(chosen), *tensors.shape[1:]))
    np.add.at(pooled, numbers, tensors)
    return Votes(space, space.kd_tree(sums / np.bincount(numbers, cells.weights)[:, None]), pooled)


def steer(votes: Votes, cells: Cells, dim: int, some: slice) -> Steering:
    """Return the mean direction around each cell, and how well the ``votes`` agree on it."""
    means, reach = cells.means[some], _POOLING * cells.widths[some, None]
    ranks = [*range(1, min(4 << means.shape[1], votes.index.n) + 1)]
    gaps, near = votes.index.query(means, ranks)
    nearness, tensors = np.exp(-((gaps / reach) ** 2) / 2), votes.tensors[near]
    shares, axes = symmetric_eigen(np.einsum("nk,nkab->nab", nearness, tensors))
    tangents = axes[:, :, -dim:] @ axes[:, :, -dim:].mT
    coherence = dim * (shares[:, -dim] - shares[:, -dim - 1]) / (shares.sum(axis=1) + 1e-300)
    # A regression of the votes' directions on the way along the ridge.
    ways = votes.space.between(means[:, None], votes.index.data[near]) @ tangents
    turned = np.einsum("nk,nkab,nkb->nka", nearness, tensors, ways)
    turns = turned.sum(axis=1)
    turns -= np.einsum("nab,nb->na", tangents, turns)
    spreads = np.einsum("nka,nka->n", turned, ways) + shares.sum(axis=1) * cells.widths[some] ** 2
    # Near an end the votes lie to one side, and a long kernel would spill beyond it.
    masses = nearness * np.trace(tensors, axis1=2, axis2=3)
    offsets = np.einsum("nk,nka->na", masses, ways) / (masses.sum(axis=1, keepdims=True) + 1e-300)
    coherence /= 1 + _ONE_SIDED * ((offsets / reach) ** 2).sum(axis=1)
    return Steering(tangents, coherence, turns * (dim / (spreads + 1e-300))[:, None])


def round_kernels(cells: Cells, min_widths: Array, factor: float = 1.0) -> Array:
    """Return the covariances (K, D, D) of the blurred cells.

    No column is blurred by less than ``min_widths`` (D,), which hide the steps of its rounding.
    """
    widths = np.maximum(factor * cells.widths[:, None], min_widths)
    return cells.covariances + widths[:, None] ** 2 * np.eye(len(min_widths))


def steered_kernels(
    cells: Cells, min_widths: Array, steering: Steering, elongation: float
) -> tuple[Array, Array]:
    """Return means (K, D), and `round_kernels` with up to ``elongation`` times the blur along.

    A straight kernel would pull a ridge to the outside of a bend, and a round one to the inside,
    each by half its variance times the curvature. The means move against both.
    """
    odds = _GAIN * steering.coherence / (1 + 1e-9 - steering.coherence)
    added = cells.widths**2 * elongation * np.tanh(odds / elongation)
    added /= np.hypot(
        1, added * np.linalg.norm(steering.curvatures, axis=1) / (_SAG * cells.widths)
    )
    pulls = (_LONG_PULL * added - _ROUND_PULL * steering.coherence * cells.widths**2) / 2
    covariances = round_kernels(cells, min_widths) + added[:, None, None] * steering.tangents
    return cells.means + pulls[:, None] * steering.curvatures, covariances
