"""The parameter ``bandwidth``: the rows, blurred by a round Gaussian that the user names."""

from functools import partial
from typing import Any

import numpy as np

from dlsddr.core.ascent.field import Fit
from dlsddr.core.blur.steering import round_kernels
from dlsddr.core.blur.widths import Widths
from dlsddr.core.fields.blurred import blurred_fit
from dlsddr.core.jit import Array
from dlsddr.core.sample.directions import wide_scaler
from dlsddr.core.sample.geometry import Geometry
from dlsddr.core.sample.sampling import MOST_COLUMNS
from dlsddr.core.sample.scaling import Scaler, fit_curved_scaler, fit_scaler
from dlsddr.engine.blur import gather_cells, most_cells
from dlsddr.engine.helper import compile_beside
from dlsddr.engine.limits import warn_of_limit
from dlsddr.errors import InputError
from dlsddr.estimators._routes import Fitting
from dlsddr.estimators._training import Training

# In many columns each row is a kernel, which every other row may meet.
_BLURRED_VALUES = 100_000
# Of the columns' spread. Finer cells than this could not be told apart in double precision.
_FINEST = 1e-12
# In bandwidths. Two rows that lie further apart than this have a gap between them.
_GAP = 6.0


def check_bandwidth(settings: dict[str, Any], n_features: int) -> Array | None:
    """Return the bandwidth of each column, in the units in which the model gets it."""
    if (bandwidth := settings["bandwidth"]) is None:
        return None
    if settings["preset"] == "paper":
        raise InputError(
            'preset="paper" chooses its own widths: leave out the preset or the bandwidth.'
        )
    if np.ndim(bandwidth) and len(bandwidth) != n_features:
        raise InputError(
            f"bandwidth has {len(bandwidth)} entries, but X has {n_features} feature(s): "
            "give one length for all, or one for each."
        )
    lengths, is_cosine = np.full(n_features, bandwidth, float), settings.get("metric") == "cosine"
    if (is_cosine or settings["geometry"] == "sphere") and np.ptp(lengths):
        raise InputError(
            "Between directions, a bandwidth is one angle in degrees of arc: give one number."
        )
    # In up to three columns directions are angles, and in more they are rows of length one.
    return np.radians(lengths) if is_cosine and n_features > 3 else lengths


def most_blurred_rows(size: int) -> int | None:
    """Return how many rows are blurred by default; None for all."""
    return _BLURRED_VALUES // min(size, MOST_COLUMNS) if size > 3 else None


def bandwidth_scaler(
    points: Array,
    counts: Array,
    lengths: Array,
    geometry: Geometry | None,
    rng: np.random.Generator,
) -> Scaler:
    """Return a scaler in whose coordinates the blur is round."""
    if len(lengths) > MOST_COLUMNS:
        scaler = wide_scaler(points / lengths, counts, "common", rng, for_kernels=True)
        return scaler._replace(origin=scaler.origin * lengths, scales=scaler.scales * lengths)
    if geometry:  # a blur reaches across a gap at the seam
        geometry = geometry._replace(crossed=1.0 * (geometry.periods > 0) * (geometry.turn is None))
        scaler = fit_curved_scaler(points, counts, "columns", geometry, robust=True)
    else:
        scaler = fit_scaler(points, counts, "columns", robust=True)
    spreads = np.where(np.ptp(points, axis=0) > 0, scaler.scales, 0)
    if (lengths < _FINEST * spreads).any():
        raise InputError(
            f"A bandwidth of {lengths.min():g} is lost in rounding, as the rows spread over "
            f"{spreads.max():g}: give it in the input's units, and name any missing-value code."
        )
    return scaler._replace(scales=np.maximum(spreads, lengths)).rounded(lengths)


def fit_with_bandwidth(
    training: Training, lengths: Array, n_centers: int | None, side: float = 1.0
) -> Fitting:
    """Blur the rows in cells of a ``side`` in bandwidths, or in at most ``n_centers`` cells."""
    compile_beside("blur")
    scaler = training.scaler
    width = lengths[0] / scaler.scales[0]
    if scaler.directions is not None:
        width *= np.linalg.norm(scaler.directions[:, 0])
    refit = partial(_blurred, Widths.even(width), side, n_centers)
    return Fitting(refit(training), refit)


def _blurred(widths: Widths, side: float, n_centers: int | None, training: Training) -> Fit:
    size = len(training.scaler.kept)
    most = n_centers or most_cells(size)
    cells, steps = gather_cells(*training.recorded, widths, side, most)
    if steps and not n_centers:
        warn_of_limit(f"{len(cells.weights):,} kernels")
    fit = blurred_fit(training.scaler.space, cells, round_kernels(cells, np.zeros(size)))
    row, width = min(np.median(cells.weights), 1), widths.values[-1]
    return fit._replace(
        gap_height=np.log(2 * row) - size * np.log(np.sqrt(2 * np.pi) * width) - _GAP**2 / 8
    )
