"""Whether the links between two groups of rows are a bottleneck, which is a valley in the graph.

Sweep a border through both groups, and count the links that it cuts. Against the share of the rows
behind it, that is an isoperimetric profile. For a single log-concave blob the profile is concave
(Bobkov), and along an even curve or sheet it is flat, however those are bent and in any number of
columns. So a valley is where the profile sags below one of its chords.
"""

import numpy as np
from scipy.sparse import csr_array

from dlsddr.core.graph.links import links_within
from dlsddr.core.jit import Array

# Set by trial on the Gaussians and the real tables of `benchmarks.wide`.
# A border is chosen to cut few links. The more they cluster on few rows, the more that alone gains:
# by this power of their overdispersion. More joins more clusters.
_SELECTION = 0.25
# The threshold is 2 log10(rows / this), within these limits. Lower parts more, noise too.
_THRESHOLD_ROWS, _THRESHOLD_LIMITS = 300, (1, 3)
# The steps of diffusion that order two groups' rows. Fewer leave the far ends in disorder.
_DIFFUSION_STEPS = 6
# Where chords end, from the border and in sizes of the smaller group. More give chance more tries.
_REACHES = np.array([0.12, 0.25, 0.4, 0.6, 1, 2])


def sags(links: csr_array, groups: Array, pairs: Array) -> tuple[Array, Array]:
    """Return the links (E,) across the border of each pair, and on the highest chord over it.

    The ``pairs`` (E, 2) of the rows' ``groups`` (n,) share none. The counts are divided by
    their overdispersion.
    """
    places = np.full(max(groups.max(), pairs.max()) + 1, -1)
    places[pairs.ravel()] = np.arange(pairs.size)
    rows = np.flatnonzero(places[groups] >= 0)
    owners, is_second = np.divmod(places[groups[rows]], 2)
    inside = links_within(links[rows][:, rows], owners)
    starts, ends, weights = (listed := inside.tocoo()).row, listed.col, listed.data
    crossing = np.where(is_second, inside @ (1 - is_second), inside @ is_second)
    across = np.bincount(owners, crossing) / 2
    # Links that share a row come and go together, as they do along a curve or a sheet.
    dispersion = (np.bincount(owners, crossing**2) / (4 * across + 1e-9)).clip(1)

    degrees, sides = inside.sum(axis=1) + 1e-9, 2.0 * is_second - 1
    for _ in range(_DIFFUSION_STEPS):  # this orders the rows from one far end to the other
        sides = (inside @ sides + 1e-9 * sides) / degrees
    order = np.lexsort((sides, owners))
    ranks = np.argsort(order)
    changes = np.bincount(ranks[starts], weights * np.sign(ranks[ends] - ranks[starts]), len(rows))
    profile, volumes = np.r_[0, np.cumsum(changes)], np.r_[0, np.cumsum(degrees[order])]

    sizes = np.bincount(2 * owners + is_second, minlength=pairs.size).reshape(-1, 2)
    borders = sizes.cumsum()[::2]
    reaches = np.ceil(sizes.min(axis=1)[:, None] * _REACHES).astype(int)
    lefts = (borders[:, None] - np.minimum(reaches, sizes[:, :1]))[:, :, None]
    rights = (borders[:, None] + np.minimum(reaches, sizes[:, 1:]))[:, None, :]
    shares = (volumes[borders, None, None] - volumes[lefts]) / (volumes[rights] - volumes[lefts])
    chords = profile[lefts] + shares * (profile[rights] - profile[lefts])
    counts = np.minimum(across, profile[borders]), chords.max(axis=(1, 2))
    return counts[0].clip(0) / dispersion, counts[1].clip(0) / dispersion ** (1 + _SELECTION)


def significance(across: Array, chords: Array) -> Array:
    """Return in standard errors how surely the ``chords`` exceed the links ``across`` a border.

    The root of a Poisson count has the variance 1/4.
    """
    return np.sqrt(2) * (np.sqrt(chords) - np.sqrt(across + 1))


def least_significance(n_rows: int) -> float:
    """Return the threshold for a valley. It rises with the rows, which offer more chance borders.

    It can be so low because a group must pass it against each of its partners.
    """
    return float(np.clip(2 * np.log10(n_rows / _THRESHOLD_ROWS), *_THRESHOLD_LIMITS))
