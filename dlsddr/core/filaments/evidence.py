"""The one test of a ridge, for curves and for sheets: does it stand above its flanks?

The contrast is in standard errors of the rows' counts, which grow with their clumping. That is
measured along the ridge: clumps make the density as rough along it as across, and a curve does not.
"""

from typing import NamedTuple

import numpy as np

from dlsddr.core.ascent.eigen import symmetric_eigen
from dlsddr.core.ascent.field import Fit
from dlsddr.core.blur.widths import Evidence
from dlsddr.core.filaments.nodes import NearNodes, Nodes
from dlsddr.core.jit import Array, take

# Set by trial on `benchmarks.maps`, and on the rows with no curve of `benchmarks.clumps`.
# In widths of the ridge, where its own rows have fallen to 2%. Further lies on the next ridge.
_FLANK = 2.8
# A node's clumping is a mean over about as many nodes as so many steps to a neighbour reach. A
# neighbour that is so much higher or lower in log density counts less, by a factor e. More of
# either is steadier, and mixes a curve's clumping with its background's.
_POOLING_STEPS, _ALIKE = 6, 0.5
# Measured: the roughness of a lone clump, which no field exceeds, and the variance that it means.
_ROUGHEST, _DISPERSION = 0.65, 0.6

# The rest trade faint curves against false ones.
# Steered kernels bend an even density by some percent, which more rows than this would show.
_MOST_ROWS = 250.0
#: In standard errors. A crest is where the noise is highest, so it scores this much by chance.
CHANCE = 1.35
# Of Student's t. The clumping is only estimated, so no one window may count for much.
_DEGREES = 1.6
# In windows, what a dip between a link's ends counts for.
_DIP = 3.0
# A longer valley counts as one beyond this depth in log density, and so many standard errors.
_LEAST_VALLEY, _CHANCE_VALLEY = 0.7, 3.0
# What a ridge pays for each unit of the log of all places, in squares of the threshold.
_PLACE = 0.67
# And what it pays in each window, as the number of routes grows exponentially with their length.
_ROUTE = 0.55
# The share of the measured clumping that is beyond its own error.
_SURE_CLUMPING = 0.75
#: Limits on logarithms, against overflow and against minus infinity.
HIGHEST, LOWEST = 100, -1e3


class Spanned(NamedTuple):
    pairs: Array  # (E, 2) nodes, ascending
    lowest: Array  # (E,) the least log density on the way between them
    shoulders: Array  # (E,) to which the ridge soon rises on both sides


class Links(NamedTuple):
    pairs: Array  # (E, 2) nodes, ascending
    gains: Array  # (E,) the log of how much likelier a curve is here than a ridge of the noise
    windows: Array  # (E,) the observations of the ridge that it is worth


class Threshold(NamedTuple):
    least: float  # significance
    known: float = 0.0  # that of the surest ridge of these rows at any other width


class Assessment(NamedTuple):
    """What a search has found for and against its ridges."""

    evidence: Evidence  # of those that stay; it adds up to their gains, less all prices
    strongest: Array  # (D,) a place on the ridge that is nearest to staying, or surest
    significance: float  # of that ridge, if it had no sure ones beside it
    width: float  # of that ridge, as a standard deviation

    @classmethod
    def of_nothing(cls, size: int) -> "Assessment":
        return cls(Evidence(np.empty((0, size)), *np.empty((2, 0))), np.zeros(size), 0.0, 0.0)


class Pruned(NamedTuple):
    pairs: Array  # (E, 2) the nodes of the links that stay, ascending
    significance: Array  # (E,) of each one's branch or its network, whichever is less
    assessment: Assessment


def with_clumping(fit: Fit, nodes: Nodes, neighbours: NearNodes) -> Nodes:
    """Divide the counts by the factor by which their variance exceeds Poisson's.

    With n independent rows under a kernel, the roughness is about 1 / n. It diffuses among nodes
    of a like height, so that a curve's clumping is not that of its background.
    """
    near = np.c_[np.arange(len(nodes.radii)), neighbours.others]
    shares = np.exp(-np.abs(nodes.heights[near] - nodes.heights[:, None]) / _ALIKE)
    shares /= shares.sum(axis=1, keepdims=True)
    rows = np.exp(np.minimum(nodes.heights + nodes.volumes, HIGHEST))
    # Fitted kernels ripple by themselves, so their heights must not weigh one node against another.
    weights = rows if fit.field.follows_counts else np.ones(len(rows))
    factors = _DISPERSION * np.minimum(nodes.roughness, _ROUGHEST) * weights
    for _ in range(_POOLING_STEPS):
        factors = np.einsum("nk,nk->n", shares, factors[near])
    factors = np.maximum(factors * rows / (weights + 1e-300), 1)
    volumes = nodes.volumes - np.log(factors + rows / _MOST_ROWS)
    return nodes._replace(volumes=volumes, clumping=factors)


def contrast(heights: Array, others: Array, volumes: Array) -> Array:
    """Return in standard errors how far ``heights`` exceed ``others``; all three are logarithms.

    Square roots give counts a constant variance.
    """
    high, low = (np.exp(np.minimum(each + volumes, HIGHEST) / 2) for each in (heights, others))
    return np.sqrt(2) * (high - low)


def highest_flanks(fit: Fit, places: Array, sideways: Array) -> Array:
    """Return the log density of the fullest flank, so that the edge of a survey is no ridge.

    ``sideways`` (n, D - d, D) are steps of one width.
    """
    probes = places[:, None] + _FLANK * np.concatenate([sideways, -sideways], axis=1)
    heights = fit.field.at(probes.reshape(-1, places.shape[1])).height
    return heights.reshape(probes.shape[:2]).max(axis=1)


def log_likelihood_ratio(scores: Array | float) -> Array:
    """Return that of ``scores`` in standard errors, which is about half their square if low."""
    return (_DEGREES + 1) / 2 * np.log1p(np.maximum(scores, 0) ** 2 / _DEGREES)


def gains_of(scores: Array) -> Array:
    """Return what a window with each of these ``scores`` tells beyond chance."""
    return log_likelihood_ratio(scores) - log_likelihood_ratio(CHANCE)


def dip_losses(scores: Array) -> Array:
    """Return what a link loses for dipping below both its ends by so many standard errors."""
    return _DIP * log_likelihood_ratio(scores)


def significance_of(gains: Array) -> Array:
    """Turn a log-likelihood ratio back into standard errors."""
    return np.sqrt(2 * gains.clip(0))


def assess(
    nodes: Nodes,
    corners: Array,
    owners: Array,
    gains: Array,
    windows: Array,
    threshold: Threshold,
    most_doubt: float = 1.0,
    *,
    pools_odds: bool,
) -> tuple[Array, Assessment]:
    """Return the significance of each network or sheet: the owners of the links or the faces.

    Each has been picked from all places and all routes, and pays for the logarithm of how many
    those are (Bonferroni's allowance). A place is cheaper where sure ridges are common; without
    ``pools_odds`` only in the assessment, where the full price would favour widths with few nodes.
    It is dearer by the rows' clumping, up to ``most_doubt``, as that is itself an estimate.
    ``corners`` are a node of each link or face.
    """
    places, n_nodes = nodes.places[corners], len(nodes.places)
    factors, sizes = _SURE_CLUMPING * nodes.clumping[corners], np.bincount(owners)
    doubts = np.bincount(owners, factors.clip(1, most_doubt)) / sizes.clip(1)
    totals = np.bincount(owners, gains - _ROUTE * windows)
    prices = _PLACE * doubts.clip(1)
    alone = np.sqrt(totals.clip(0) / (prices * np.log(n_nodes + 1)))
    best = np.lexsort((gains, alone[owners]))[-1]
    sureness = np.where(alone < alone.max(), alone, max(alone.max(), threshold.known))
    order = np.argsort(-sureness, kind="stable")
    sureness = np.r_[np.inf, sureness[order]]
    log_odds = np.log((n_nodes + 1) / (np.r_[0, sizes[order].cumsum()] + 1)).clip(1)
    # A higher threshold leaves fewer sure ridges, and so raises the price. Like a q-value, the
    # significance is the highest threshold that a network passes at that threshold's own price.
    rank = np.searchsorted(-(sureness**2) * log_odds, -totals / prices, "right").clip(1) - 1
    passed = np.sqrt(totals.clip(0) / (prices * log_odds[rank]))
    significance = np.maximum(passed, np.r_[sureness, 0][rank + 1] * (totals > 0))
    profits = totals - threshold.least**2 * prices * log_odds[sureness > threshold.least][-1]
    shares = gains.clip(0) / (np.bincount(owners, gains.clip(0))[owners] + 1e-300)
    evidence = Evidence(places, shares * profits[owners], nodes.widths[corners])
    nearest = places[best], alone[owners[best]], nodes.widths[corners[best]]
    assessment = Assessment(take(evidence, profits[owners] > 0), *nearest)
    return significance if pools_odds else alone, assessment


def lowest_between(fit: Fit, nodes: Nodes, pairs: Array, part: int, n_parts: int) -> Array:
    """Return the least log density on the way between each of a part of the ``pairs``."""
    pairs = np.array_split(pairs, n_parts)[part]
    starts, ends = nodes.places[pairs.T]
    ways = fit.space.between(starts, ends)
    inner = [fit.field.at(starts + share * ways).height for share in (1 / 3, 2 / 3)]
    return np.min([*inner, *nodes.heights[pairs.T]], axis=0).clip(LOWEST)


def measure_links(fit: Fit, nodes: Nodes, spanned: Spanned, part: int, n_parts: int) -> Links:
    """Score each half of a link against its flanks, and take off what it dips."""
    pairs, lowest, shoulders = (np.array_split(each, n_parts)[part] for each in spanned)
    starts, ends = nodes.places[pairs.T]
    ways, volumes = fit.space.between(starts, ends), nodes.volumes[pairs].mean(axis=1)
    lengths, widest = np.linalg.norm(ways, axis=1), nodes.widths[pairs].max(axis=1, keepdims=True)
    across, gains = np.linalg.qr(ways[:, :, None], mode="complete")[0].mT[:, 1:], 0 * lengths
    for places in (starts + ways / 4, ends - ways / 4):
        found = fit.field.at(places, 2)
        # Across the link, the ridge is as wide as the Hessian in that plane makes it.
        bends, turns = symmetric_eigen(-across @ found.hessian @ across.mT)
        widths = np.minimum(bends.clip(1e-300) ** -0.5, widest)
        flanks = highest_flanks(fit, places, turns.mT @ across * widths[:, :, None])
        # A link that climbs the side of another ridge bends more along than across.
        along = -np.einsum("na,nab,nb->n", ways, found.hessian, ways) / (lengths**2 + 1e-300)
        shares = (bends[:, 0] / np.maximum(along, np.abs(bends[:, 0]) + 1e-300)).clip(0)
        gains += gains_of(shares * contrast(found.height, flanks, volumes)) / 2
    valleys = contrast(shoulders - _LEAST_VALLEY, lowest, volumes) - _CHANCE_VALLEY
    dips = dip_losses(
        np.maximum(contrast(nodes.heights[pairs].min(axis=1), lowest, volumes), valleys)
    )
    windows = lengths / nodes.windows[pairs].mean(axis=1)
    return Links(pairs, gains * windows - dips, windows)
