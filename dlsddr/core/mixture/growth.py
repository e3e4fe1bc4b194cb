"""Choose how many kernels the pilot has, by splitting them while that predicts rows better."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import gammaln

from dlsddr.core.jit import Array
from dlsddr.core.mixture.em import MIN_ROWS, Fit, Kernels, own_share, refine, shrink, tile
from dlsddr.core.mixture.splits import (
    isolated_groups,
    may_have_groups,
    propose_cuts,
    slice_at_valleys,
    views_of,
)
from dlsddr.core.mixture.student import GAUSSIAN_DOF
from dlsddr.core.sample.observations import Observations

MAX_KERNELS = 512
_DOFS = np.array([2, 3, 4, 6, 8, 12, 16, 32, 64, 256, GAUSSIAN_DOF])
# Coarse structure is found on this many rows, before all of them are looked at.
_FIRST_ROWS = 12_000
_MAX_ROUNDS = 40
_EM_STEPS = 20


def single_kernel(observed: Observations, dof: float = 8.0) -> Kernels:
    """Fit one kernel, starting from the scaler's robust origin and scale."""
    identity = np.eye(observed.points.shape[1])
    start = Kernels(np.ones(1), np.zeros((1, len(identity))), identity[None], identity, dof)
    return refine(tile(observed.points, observed.weights), start, observed.floor, 10).kernels


def one_gaussian(observed: Observations) -> Kernels:
    """Fit one Gaussian, unmoved by wild rows."""
    robust = single_kernel(observed)
    white = (observed.points - robust.means) @ robust.mixture.whiteners[0].T
    tame = observed.take(np.mean(white**2, axis=1) < 100)
    return single_kernel(tame if len(tame) else observed, GAUSSIAN_DOF)


def grow_mixture(
    observed: Observations,
    rng: np.random.Generator,
    max_kernels: int = MAX_KERNELS,
    patience: int = 2,
    most_at_first: int | None = None,
) -> Kernels:
    """Fit a mixture with as many kernels as the rows support.

    It stops early if the first rows alone support ``most_at_first``.
    """
    staged = len(observed) > 2 * _FIRST_ROWS
    first = observed.take(slice(_FIRST_ROWS)) if staged else observed
    start = single_kernel(first)
    groups = isolated_groups(first.points) if patience or may_have_groups(first.points) else None
    most_at_first = most_at_first or max_kernels
    if groups is not None and groups.max() < most_at_first:
        # Splitting in two may gain nothing for many rounds, or never get down to tiny groups.
        starts = start, _kernels_of(first, groups, start.dof)
        fits = [_refine_all(first, kernels, rng) for kernels in starts]
        start = max(fits, key=lambda f: f.score - _penalty(f.kernels, first.weights.sum())).kernels
    kernels = _grow(first, start, rng, most_at_first, patience)
    if not staged or len(kernels) >= most_at_first:
        return kernels
    return _grow(observed, kernels, rng, max_kernels, patience=0)


def is_full(kernels: Kernels) -> bool:
    # Some kernels die or lose their last split, so a full mixture may be short of its limit.
    return len(kernels) > 0.9 * MAX_KERNELS


def _kernels_of(observed: Observations, groups: Array, dof: float) -> Kernels:
    shares = (groups == np.arange(groups.max() + 1)[:, None]) * observed.weights
    counts = shares.sum(axis=1)
    means = shares @ observed.points / counts[:, None]
    offsets = observed.points - means[groups]
    scatters = np.array([(own * offsets.T) @ offsets for own in shares])
    return shrink(counts, means, scatters, dof, observed.floor, None)


def polish(observed: Observations, kernels: Kernels) -> Kernels:
    """Refit ``kernels`` to other rows, or to other weights, without adding any."""
    tiles = tile(observed.points, observed.weights)
    return refine(tiles, kernels, observed.floor, _EM_STEPS).kernels


def _grow(
    observed: Observations,
    kernels: Kernels,
    rng: np.random.Generator,
    max_kernels: int,
    patience: int,
) -> Kernels:
    """Split in rounds. ``patience`` rounds may gain nothing, to get past a plateau."""
    n_rows, total = len(observed), observed.weights.sum()
    best, best_score, misses = kernels, -np.inf, 0
    trials: list[tuple[Kernels, float, Kernels | None]] = []
    order = np.arange(n_rows)
    for _ in range(_MAX_ROUNDS):
        fit = _refine_all(observed.take(order), kernels, rng)
        kernels, score = fit.kernels, fit.score - _penalty(fit.kernels, total)
        if score > best_score:
            best, best_score, misses = kernels, score, 0
        else:
            misses += 1
        if misses > max(patience, 1) or len(kernels) >= max_kernels:
            break
        owners = np.empty(n_rows, int)
        owners[order] = fit.owners[:n_rows]
        # Rows of one kernel side by side let a tile skip most of the others.
        order = np.argsort(owners, kind="stable")
        groups = np.split(order, np.cumsum(np.bincount(owners, minlength=len(kernels)))[:-1])
        earlier = trials if len(trials) == len(kernels) else [None] * len(kernels)
        trials = []
        for k, (rows, known) in enumerate(zip(groups, earlier, strict=True)):
            parent = kernels.take([k])
            if known is None or known[1] > 0 or _has_moved(known[0], parent):
                known = parent, *_try_split(observed.take(rows), parent, len(kernels) > 1, total)
            trials.append(known)
        gains = np.array([gain for _, gain, _ in trials])
        ranked = np.argsort(-gains, kind="stable")[: max_kernels - len(kernels)]
        chosen = ranked[gains[ranked] > max(0, 0.02 * gains.max())]
        if not len(chosen):
            if misses >= patience or not np.isfinite(gains.max()):
                break
            chosen = ranked[:1]
        kernels, trials = _apply_splits(kernels, trials, chosen)
    return best


def _penalty(kernels: Kernels, total: float) -> float:
    """Charge for each kernel's place and shape.

    Leaving a row out does not undo its say in which split was chosen and who owns which rows,
    so the best of many splits still looks better than it is.
    """
    n_features = kernels.means.shape[1]
    place = (n_features + 1) * np.log(max(total, 2)) / 2
    shape = n_features * (n_features + 1) / 2 * own_share(kernels.counts, n_features) ** 2
    return float(np.sum(place + shape))


def _refine_all(observed: Observations, kernels: Kernels, rng: np.random.Generator) -> Fit:
    tiles = tile(observed.points, observed.weights)
    draws = rng.random(tiles.weights.shape)
    fit = refine(tiles, kernels, observed.floor, _EM_STEPS, draws=draws)
    kernels = _fit_tails(fit, observed.weights)
    if kernels.dof == fit.kernels.dof:
        return fit
    return refine(tiles, kernels, observed.floor, 3, draws=draws)


def _fit_tails(fit: Fit, weights: Array) -> Kernels:
    """Choose the degrees of freedom, with the common factor on the scales that goes with them."""
    n_features = fit.kernels.means.shape[1]
    logs = np.log(fit.distances[: len(weights)] + 1e-6)
    mass, edges = np.histogram(logs, 512, weights=weights)
    distances, mass = np.exp((edges[1:] + edges[:-1]) / 2), mass / mass.sum()
    dofs, factors = _DOFS[:, None], np.ones((len(_DOFS), 1))
    for _ in range(10):
        pulls = mass / (dofs + distances / factors)
        factors = (pulls @ distances / pulls.sum(axis=1) / n_features)[:, None]
    likelihood = gammaln((_DOFS + n_features) / 2) - gammaln(_DOFS / 2)
    likelihood -= n_features / 2 * np.log(_DOFS * factors[:, 0])
    likelihood -= (_DOFS + n_features) / 2 * (np.log1p(distances / (factors * dofs)) @ mass)
    best = likelihood.argmax()
    return replace(fit.kernels, dof=_DOFS[best], scales=fit.kernels.scales * factors[best, 0])


def _has_moved(before: Kernels, after: Kernels) -> bool:
    shift = after.mixture.whiteners[0] @ (after.means[0] - before.means[0])
    return bool(shift @ shift > 0.1 or abs(np.log(after.counts[0] / before.counts[0])) > 0.2)


def _try_split(
    rows: Observations, parent: Kernels, keep_shape: bool, total: float
) -> tuple[float, Kernels | None]:
    """Return the best kernels for the parent's rows, and what they gain beyond their penalty."""
    if len(rows) < 2 or rows.weights.sum() < 2 * MIN_ROWS:
        return -np.inf, None
    tiles = tile(rows.points, rows.weights)
    views = views_of(rows.points - parent.means[0], parent.scales[0])
    starts = _halves(rows, parent, views)
    fits = [refine(tiles, start, rows.floor, 2, keep_shape=keep_shape) for start in starts]
    fits = sorted((fit for fit in fits if len(fit.kernels) == 2), key=lambda fit: -fit.score)
    fits = [refine(tiles, fit.kernels, rows.floor, 8, keep_shape=keep_shape) for fit in fits[:1]]
    if (slices := slice_at_valleys(views, rows.weights)) is not None:
        fits.append(refine(tiles, _kernels_of(rows, slices, parent.dof), rows.floor, 8))
    if not (fits := [fit for fit in fits if len(fit.kernels) > 1]):
        return -np.inf, None
    one = refine(tiles, parent, rows.floor, 3, keep_shape=keep_shape)
    scores = [fit.score - _penalty(fit.kernels, total) for fit in fits]
    return max(scores) - one.score + _penalty(parent, total), fits[np.argmax(scores)].kernels


def _halves(rows: Observations, parent: Kernels, views: Array) -> Iterator[Kernels]:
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
        yield shrink(counts, means, scatters, parent.dof, rows.floor, parent.shape)


def _apply_splits(kernels: Kernels, trials: list, chosen: Array) -> tuple[Kernels, list]:
    kept = np.setdiff1d(np.arange(len(kernels)), chosen)
    parts = [kernels.take(kept), *(trials[k][2] for k in chosen)]
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in ("counts", "means", "scales")
    }
    untried = [None] * (len(joined["counts"]) - len(kept))
    return replace(kernels, **joined), [trials[k] for k in kept] + untried
