"""What bootstrap replicates make of the modes."""

import numpy as np

from dlsddr.core.ascent.field import AscentOptions
from dlsddr.core.jit import Array
from dlsddr.core.modes.clusters import Clustering, Outputs


def match_modes(model: Clustering, twin: Clustering, options: AscentOptions) -> Array:
    """Return where each mode lies in the ``twin``, (C, R), with NaN for those that it lacks.

    A mode is found again if it and a mode of the twin climb to each other.
    """
    there, back = (
        one.mapper(options, Outputs(shortcuts=False))(model.scaler.leave(other.modes))["label"]
        for one, other in ((twin, model), (model, twin))
    )
    mutual = (there >= 0) & (back[there] == np.arange(len(there)))
    return np.where(mutual[:, None], twin.modes[there], np.nan)


def summarize_modes(ways: Array) -> tuple[Array, Array]:
    """Return the frequencies (C,) and covariances (C, D, D) of replicates' modes.

    ``ways`` (B, C, D) lead to them from the fit's. The moments are about those, so bias counts.
    """
    found, ways = np.isfinite(ways[:, :, 0]), np.nan_to_num(ways)
    counts = np.where(found.sum(axis=0) > 1, found.sum(axis=0), np.nan)
    return found.mean(axis=0), ways.transpose(1, 2, 0) @ ways.swapaxes(0, 1) / counts[:, None, None]
