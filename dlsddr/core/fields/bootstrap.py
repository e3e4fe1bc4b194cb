"""What bootstrap replicates make of the modes."""

import numpy as np

from dlsddr.core.ascent.field import Motion
from dlsddr.core.jit import Array
from dlsddr.core.modes.clusters import Asked, Clustering


def match_modes(model: Clustering, twin: Clustering, motion: Motion) -> Array:
    """Return where each mode lies in the ``twin``, (C, R), with NaN for those that it lacks.

    A mode is found again if it and a mode of the twin climb to each other.
    """
    there, back = (
        one.mapper(motion, Asked(shortcuts=False))(model.scaler.leave(other.modes))["label"]
        for one, other in ((twin, model), (model, twin))
    )
    mutual = (there >= 0) & (back[there] == np.arange(len(there)))
    return np.where(mutual[:, None], twin.modes[there], np.nan)


def summarize_modes(places: Array) -> tuple[Array, Array]:
    """Return the frequencies (C,) and covariances (C, D, D) of replicates' modes (B, C, D)."""
    found = np.isfinite(places[:, :, 0])
    size = places.shape[2]
    covariances = np.full((places.shape[1], size, size), np.nan)
    for cluster in np.flatnonzero(found.sum(axis=0) > 1):
        covariances[cluster] = np.cov(places[found[:, cluster], cluster].T)
    return found.mean(axis=0), covariances
