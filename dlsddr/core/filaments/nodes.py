"""String nodes along the ridges of a density."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dlsddr.core.ascent.eigen import symmetric_eigen
from dlsddr.core.ascent.field import AscentOptions, Fit
from dlsddr.core.ascent.status import Status
from dlsddr.core.jit import Array, compiled, plain, take
from dlsddr.core.sample.geometry import Space

# Limits of time. Every ridge has seeds close by, so those that take more steps add nothing.
_MOST_STEPS, _NEIGHBOURS = 12, 12
# Set by trial on `benchmarks.maps`.
# The longest link, in node radii or, if that is more, in the kernels' lengths along the ridge.
# Longer ones close more junctions, and join more neighbours.
_REACH, _KERNEL_REACH = 5.0, 3.0
# A window is this share of the ridge's width long, but at most so many node radii, and at least
# this share of the kernels' length. Shorter ones count the same rows as more evidence.
_WINDOW, _LONGEST_WINDOW, _ALONG = 0.65, 2.0, 0.2


class Nodes(NamedTuple):
    places: Array  # (N, D)
    radii: Array  # (N,) the resolution: no other node lies nearer
    lengths: Array  # (N,) the standard deviation of the smoothing along the ridge
    heights: Array  # (N,) log density
    widths: Array  # (N,) the standard deviation across the ridge, in its widest direction
    windows: Array  # (N,) the length of a stretch that counts as one observation of it
    volumes: Array  # (N,) the log of that whose rows make the height, over their clumping
    roughness: Array  # (N,) the squared bend of the log density along the ridge, in kernel lengths
    clumping: Array  # (N,) by what factor the variance of the counts exceeds Poisson's

    @property
    def reaches(self) -> Array:
        return np.maximum(_REACH * self.radii, _KERNEL_REACH * self.lengths)


class NearNodes(NamedTuple):
    """The nearest other nodes. Where there are too few, a node is its own, infinitely far."""

    gaps: Array  # (N, k) ascending
    others: Array  # (N, k)


def find_nodes(fit: Fit, seeds: Array, options: AscentOptions) -> Nodes:
    """Move the ``seeds`` (n, D) onto the ridge."""
    dim = options.ridge_dim
    ascent = fit.field.move(
        seeds, AscentOptions(min(options.max_iter, _MOST_STEPS), dim), fit.reach
    )
    places = fit.space.wrap(ascent.ends[ascent.status == Status.CONVERGED])
    return thin_nodes(nodes_at(fit, places, dim)[0], fit.space)


def nodes_at(fit: Fit, places: Array, dim: int) -> tuple[Nodes, Array, Array]:
    """Describe ``places`` on a ridge of ``dim`` dimensions.

    Also return their axes (n, D, D): unit vectors along, and then steps of one width across.
    And their roundness (n,): from 0 to 1, the most that the field bends along for each unit across.
    """
    found = fit.field.at(places, 2)
    bends, axes = symmetric_eigen(-found.hessian)
    kernels = (axes * (found.stiffness @ axes)).sum(axis=1).clip(1e-100) ** -0.5
    spreads = bends[:, dim:].clip(1e-100) ** -0.5
    radii, lengths, widths = fit.field.ridge_scales(kernels, spreads, dim)
    volumes = np.log(np.sqrt(2 * np.pi) * widths).sum(axis=1) - fit.space.log_stretch(places)
    volumes += dim * np.log(np.sqrt(4 * np.pi) * lengths)
    windows = (_WINDOW * spreads[:, 0]).clip(_WINDOW * widths[:, 0], _LONGEST_WINDOW * radii)
    windows = np.maximum(windows, _ALONG * lengths)
    roughness = (bends[:, :dim] ** 2).mean(axis=1) * lengths**4
    axes = axes.mT * np.c_[np.ones((len(places), dim)), widths][:, :, None]
    # A round tube would have this variance along, under kernels that are longer than they are wide.
    tubes = spreads[:, 0] ** 2 + (kernels[:, dim - 1] ** 2 - kernels[:, dim] ** 2).clip(0)
    roundness = (bends[:, dim - 1] * tubes).clip(0, 1)
    scales = radii, lengths, found.height, widths[:, 0], windows, volumes, roughness
    return Nodes(places, *scales, np.ones(len(places))), axes, roundness


def thin_nodes(nodes: Nodes, space: Space) -> Nodes:
    """From the highest down, keep each node that has none within its radius."""
    nodes = take(nodes, np.argsort(-nodes.heights, kind="stable"))
    while True:
        gaps, others = find_neighbours(nodes, space, nodes.radii.max(initial=0))
        is_close = gaps < nodes.radii[:, None]
        count, nodes = len(gaps), take(nodes, _spaced(plain(others, np.int64), is_close))
        # A crowd may exceed the neighbours that one round sees.
        if not is_close[:, -1].any() or len(nodes.radii) == count:
            return nodes


def find_neighbours(nodes: Nodes, space: Space, reach: float = np.inf) -> NearNodes:
    return some_neighbours(nodes, space.kd_tree(nodes.places), 0, 1, reach)


def some_neighbours(
    nodes: Nodes, index: KDTree, part: int, n_parts: int, reach: float = np.inf
) -> NearNodes:
    """Return those of a part of the nodes, all of which are in the ``index``."""
    own = np.array_split(np.arange(len(nodes.radii)), n_parts)[part][:, None]
    gaps, others = index.query(nodes.places[own[:, 0]], [*range(1, _NEIGHBOURS + 2)], 0, 2, reach)
    # Of several nodes in one place, any may come first.
    gaps, others = gaps[:, 1:], np.where(others == own, others[:, :1], others)[:, 1:]
    return NearNodes(gaps, np.where(np.isfinite(gaps), others, own))


@compiled
def _spaced(others: Array, is_close: Array) -> Array:
    kept = np.ones(len(others), np.bool_)
    for node in range(len(others)):
        for rank in range(others.shape[1]):
            if is_close[node, rank] and others[node, rank] < node and kept[others[node, rank]]:
                kept[node] = False
    return kept


def nearby_pairs(nodes: Nodes, neighbours: NearNodes) -> Array:
    """Return the pairs (E, 2) of nodes within each other's reach, ascending."""
    gaps, others = neighbours
    own, rank = np.nonzero(gaps < np.sqrt(nodes.reaches[:, None] * nodes.reaches[others]))
    pairs, count = np.sort(np.c_[own, others[own, rank]], axis=1), max(len(gaps), 1)
    names = np.sort(pairs @ [count, 1])  # `unique` takes ten times as long
    return np.column_stack(np.divmod(names[np.diff(names, prepend=-1) > 0], count))
