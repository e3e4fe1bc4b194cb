"""Choose how many components the mixture has, by splitting them while that predicts rows better."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import gammaln

from dlsddr.core.jit import Array
from dlsddr.core.mixture.em import (
    MIN_ROWS,
    Components,
    ScoredMixture,
    own_share,
    refine,
    shrink,
    tile,
)
from dlsddr.core.mixture.splits import (
    isolated_groups,
    may_have_groups,
    propose_cuts,
    slice_at_valleys,
    views_of,
)
from dlsddr.core.mixture.student import GAUSSIAN_DOF
from dlsddr.core.sample.observations import Observations

#: Limits of time, set on `benchmarks.waiting`. Beyond so many, components are split one by one.
MAX_COMPONENTS = 512
# Some die or lose their last split, so a mixture with this share of those is full.
_FULL = 0.9
# Coarse structure is found on this many rows, before all of them are looked at.
_FIRST_ROWS = 12_000
# The rounds of splits, and the steps of EM: for all components, and for one alone.
_MAX_ROUNDS, _EM_STEPS, _SINGLE_STEPS = 40, 20, 10
# For each proposed cut, for the best of those, and for a fit that has hardly changed.
_PROPOSAL_STEPS, _SPLIT_STEPS, _TOUCH_STEPS = 2, 8, 3
# A failed split is tried again once its component has moved by this squared distance, or its rows
# have changed by this much in their log.
_MOVED, _RESIZED = 0.1, 0.2
# The degrees of freedom that are tried, the bins of the rows' distances, and the steps for each.
_DOFS, _TAIL_BINS, _TAIL_STEPS = (
    np.array([2, 3, 4, 6, 8, 12, 16, 32, 64, 256, GAUSSIAN_DOF]),
    512,
    10,
)

# Set by trial on `benchmarks.accuracy`.
# The first degrees of freedom. More let outliers pull the first component.
_FIRST_DOF = 8.0
# A row is an outlier at this mean squared distance. Less trims real tails from a Gaussian.
_OUTLYING = 100
# A split with less than this share of the round's best gain waits, as that one may explain it.
_LEAST_GAIN = 0.02
# The rounds that may gain nothing. With none, blobs that no single cut improves stay joined.
_PATIENCE = 2


def single_component(observed: Observations, dof: float = _FIRST_DOF) -> Components:
    """Fit one component, starting from the scaler's robust origin and scale."""
    identity = np.eye(observed.points.shape[1])
    start = Components(np.ones(1), np.zeros((1, len(identity))), identity[None], identity, dof)
    return refine(
        tile(observed.points, observed.weights), start, observed.min_variance, _SINGLE_STEPS
    ).components


def one_gaussian(observed: Observations) -> Components:
    """Fit one Gaussian, unmoved by extreme rows."""
    robust = single_component(observed)
    white = (observed.points - robust.means) @ robust.mixture.whiteners[0].T
    moderate = observed.take(np.mean(white**2, axis=1) < _OUTLYING)
    return single_component(moderate if len(moderate) else observed, GAUSSIAN_DOF)


def grow_mixture(
    observed: Observations,
    rng: np.random.Generator,
    max_components: int = MAX_COMPONENTS,
    patience: int = _PATIENCE,
    most_at_first: int | None = None,
) -> Components:
    """Fit a mixture with as many components as the rows support.

    It stops early if the first rows alone support ``most_at_first``.
    """
    staged = len(observed) > 2 * _FIRST_ROWS
    first = observed.take(slice(_FIRST_ROWS)) if staged else observed
    start = single_component(first)
    groups = isolated_groups(first.points) if patience or may_have_groups(first.points) else None
    most_at_first = most_at_first or max_components
    if groups is not None and groups.max() < most_at_first:
        # Splitting in two may gain nothing for many rounds, or never get down to tiny groups.
        starts = start, _components_of(first, groups, start.dof)
        fits = [_refine_all(first, components, rng) for components in starts]
        start = max(
            fits, key=lambda f: f.score - _penalty(f.components, first.weights.sum())
        ).components
    components = _grow(first, start, rng, most_at_first, patience)
    if not staged or len(components) >= most_at_first:
        return components
    return _grow(observed, components, rng, max_components, patience=0)


def is_full(components: Components) -> bool:
    return len(components) > _FULL * MAX_COMPONENTS


def _components_of(observed: Observations, groups: Array, dof: float) -> Components:
    shares = (groups == np.arange(groups.max() + 1)[:, None]) * observed.weights
    counts = shares.sum(axis=1)
    means = shares @ observed.points / counts[:, None]
    offsets = observed.points - means[groups]
    scatters = np.array([(own * offsets.T) @ offsets for own in shares])
    return shrink(counts, means, scatters, dof, observed.min_variance, None)


def polish(observed: Observations, components: Components) -> Components:
    """Refit ``components`` to other rows, or to other weights, without adding any."""
    tiles = tile(observed.points, observed.weights)
    return refine(tiles, components, observed.min_variance, _EM_STEPS).components


def _grow(
    observed: Observations,
    components: Components,
    rng: np.random.Generator,
    max_components: int,
    patience: int,
) -> Components:
    """Split in rounds. ``patience`` rounds may gain nothing, to get past a plateau."""
    n_rows, total = len(observed), observed.weights.sum()
    best, best_score, misses = components, -np.inf, 0
    trials: list[tuple[Components, float, Components | None]] = []
    order = np.arange(n_rows)
    for _ in range(_MAX_ROUNDS):
        fit = _refine_all(observed.take(order), components, rng)
        components, score = fit.components, fit.score - _penalty(fit.components, total)
        if score > best_score:
            best, best_score, misses = components, score, 0
        else:
            misses += 1
        if misses > max(patience, 1) or len(components) >= max_components:
            break
        owners = np.empty(n_rows, int)
        owners[order] = fit.owners[:n_rows]
        # Rows of one component side by side let a tile skip most of the others.
        order = np.argsort(owners, kind="stable")
        groups = np.split(order, np.cumsum(np.bincount(owners, minlength=len(components)))[:-1])
        earlier = trials if len(trials) == len(components) else [None] * len(components)
        trials = []
        for k, (rows, known) in enumerate(zip(groups, earlier, strict=True)):
            parent = components.take([k])
            if known is None or known[1] > 0 or _has_moved(known[0], parent):
                known = parent, *_try_split(observed.take(rows), parent, len(components) > 1, total)
            trials.append(known)
        gains = np.array([gain for _, gain, _ in trials])
        ranked = np.argsort(-gains, kind="stable")[: max_components - len(components)]
        chosen = ranked[gains[ranked] > max(0, _LEAST_GAIN * gains.max())]
        if not len(chosen):
            if misses >= patience or not np.isfinite(gains.max()):
                break
            chosen = ranked[:1]
        components, trials = _apply_splits(components, trials, chosen)
    return best


def _penalty(components: Components, total: float) -> float:
    """Charge for each component's place and shape.

    Leaving a row out does not undo its say in which split was chosen and who owns which rows,
    so the best of many splits still looks better than it is.
    """
    n_features = components.means.shape[1]
    place = (n_features + 1) * np.log(max(total, 2)) / 2
    shape = n_features * (n_features + 1) / 2 * own_share(components.counts, n_features) ** 2
    return float(np.sum(place + shape))


def _refine_all(
    observed: Observations, components: Components, rng: np.random.Generator
) -> ScoredMixture:
    tiles = tile(observed.points, observed.weights)
    draws = rng.random(tiles.weights.shape)
    fit = refine(tiles, components, observed.min_variance, _EM_STEPS, draws=draws)
    components = _fit_tails(fit, observed.weights)
    if components.dof == fit.components.dof:
        return fit
    return refine(tiles, components, observed.min_variance, _TOUCH_STEPS, draws=draws)


def _fit_tails(fit: ScoredMixture, weights: Array) -> Components:
    """Choose the degrees of freedom, with the common factor on the scales that goes with them."""
    n_features = fit.components.means.shape[1]
    logs = np.log(fit.distances[: len(weights)] + 1e-6)
    mass, edges = np.histogram(logs, _TAIL_BINS, weights=weights)
    distances, mass = np.exp((edges[1:] + edges[:-1]) / 2), mass / mass.sum()
    dofs, factors = _DOFS[:, None], np.ones((len(_DOFS), 1))
    for _ in range(_TAIL_STEPS):
        pulls = mass / (dofs + distances / factors)
        factors = (pulls @ distances / pulls.sum(axis=1) / n_features)[:, None]
    likelihood = gammaln((_DOFS + n_features) / 2) - gammaln(_DOFS / 2)
    likelihood -= n_features / 2 * np.log(_DOFS * factors[:, 0])
    likelihood -= (_DOFS + n_features) / 2 * (np.log1p(distances / (factors * dofs)) @ mass)
    best = likelihood.argmax()
    return replace(fit.components, dof=_DOFS[best], scales=fit.components.scales * factors[best, 0])


def _has_moved(before: Components, after: Components) -> bool:
    shift = after.mixture.whiteners[0] @ (after.means[0] - before.means[0])
    return bool(shift @ shift > _MOVED or abs(np.log(after.counts / before.counts)[0]) > _RESIZED)


def _try_split(
    rows: Observations, parent: Components, keep_shape: bool, total: float
) -> tuple[float, Components | None]:
    """Return the best components for the parent's rows, and what they gain beyond their penalty."""
    if len(rows) < 2 or rows.weights.sum() < 2 * MIN_ROWS:
        return -np.inf, None
    tiles = tile(rows.points, rows.weights)
    views = views_of(rows.points - parent.means[0], parent.scales[0])
    starts = _halves(rows, parent, views)
    fits = [
        refine(tiles, start, rows.min_variance, _PROPOSAL_STEPS, keep_shape=keep_shape)
        for start in starts
    ]
    fits = sorted((fit for fit in fits if len(fit.components) == 2), key=lambda fit: -fit.score)
    fits = [
        refine(tiles, fit.components, rows.min_variance, _SPLIT_STEPS, keep_shape=keep_shape)
        for fit in fits[:1]
    ]
    if (slices := slice_at_valleys(views, rows.weights)) is not None:
        fits.append(
            refine(tiles, _components_of(rows, slices, parent.dof), rows.min_variance, _SPLIT_STEPS)
        )
    if not (fits := [fit for fit in fits if len(fit.components) > 1]):
        return -np.inf, None
    one = refine(tiles, parent, rows.min_variance, _TOUCH_STEPS, keep_shape=keep_shape)
    scores = [fit.score - _penalty(fit.components, total) for fit in fits]
    return max(scores) - one.score + _penalty(parent, total), fits[np.argmax(scores)].components


def _halves(rows: Observations, parent: Components, views: Array) -> Iterator[Components]:
    size = len(parent.shape)
    pulls = rows.weights / (parent.dof + np.einsum("na,na->n", views[:, :size], views[:, :size]))
    for cut in propose_cuts(views, rows.weights):
        sides = np.stack([cut, ~cut])
        counts = sides @ rows.weights
        if counts.min() < MIN_ROWS / 2:
            continue
        means, scatters = np.empty((2, size)), np.empty((2, size, size))
        for k, side in enumerate(sides):
            own, own_pulls = rows.points.compress(side, axis=0), pulls[side]
            means[k] = (shares := own_pulls / own_pulls.sum()) @ own
            own -= means[k]
            own *= np.sqrt(shares)[:, None]
            scatters[k] = counts[k] * (own.T @ own)
        yield shrink(counts, means, scatters, parent.dof, rows.min_variance, parent.shape)


def _apply_splits(components: Components, trials: list, chosen: Array) -> tuple[Components, list]:
    kept = np.setdiff1d(np.arange(len(components)), chosen)
    parts = [components.take(kept), *(trials[k][2] for k in chosen)]
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in ("counts", "means", "scales")
    }
    untried = [None] * (len(joined["counts"]) - len(kept))
    return replace(components, **joined), [trials[k] for k in kept] + untried
