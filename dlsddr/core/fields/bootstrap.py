"""What one bootstrap replicate makes of the modes, or of the curves."""

import numpy as np

from dlsddr.core.ascent.field import Motion, Recipe
from dlsddr.core.jit import Array
from dlsddr.core.modes.clusters import Clustering, find_clusters, label_block
from dlsddr.core.modes.tree import Level
from dlsddr.core.sample.observations import Observations

_CLIMBED_ROWS = 5000


def replicate_modes(
    model: Clustering,
    recipe: Recipe,
    observed: Observations,
    motion: Motion,
    min_size: float,
    level: Level,
    rng: np.random.Generator,
) -> Array:
    """Return where each mode lies in a replicate, (C, R), with NaN for those that it lacks."""
    resampled = observed.resample(rng)
    rows = resampled.take(slice(_CLIMBED_ROWS))
    scale = resampled.weights.sum() / rows.weights.sum()
    rows = Observations(rows.points, rows.weights * scale, rows.floor)
    field = recipe.refit(resampled)
    twin = find_clusters(model.scaler, field, rows, resampled, motion, min_size, level).model
    return match_modes(model, twin, motion)


def match_modes(model: Clustering, twin: Clustering, motion: Motion) -> Array:
    """A mode is found again if it and a mode of the ``twin`` climb to each other."""
    there = label_block(twin, motion, model.scaler.leave(model.modes), shortcuts=False)["label"]
    back = label_block(model, motion, model.scaler.leave(twin.modes), shortcuts=False)["label"]
    mutual = (there >= 0) & (back[there] == np.arange(len(there)))
    return np.where(mutual[:, None], twin.modes[there], np.nan)


def replicate_shifts(
    recipe: Recipe,
    observed: Observations,
    motion: Motion,
    vertices: Array,
    rng: np.random.Generator,
) -> Array:
    """Return the way from each of ``vertices`` (V, D) to a replicate's ridge."""
    return recipe.refit(observed.resample(rng)).move(vertices, motion).ends - vertices


def summarize_modes(places: Array) -> tuple[Array, Array]:
    """Return the frequencies (C,) and covariances (C, D, D) of replicates' modes (B, C, D)."""
    found = np.isfinite(places[:, :, 0])
    size = places.shape[2]
    covariances = np.full((places.shape[1], size, size), np.nan)
    for cluster in np.flatnonzero(found.sum(axis=0) > 1):
        covariances[cluster] = np.cov(places[found[:, cluster], cluster].T)
    return found.mean(axis=0), covariances
