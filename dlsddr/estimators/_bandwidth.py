"""The parameter ``bandwidth``: the rows, blurred by a round Gaussian that the user names."""

from functools import partial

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
from dlsddr.estimators._training import Refittable, Training

# A limit of time: in many columns each row is a kernel, which every other row may meet.
_BLURRED_VALUES = 100_000
# Of the columns' spread. Finer cells than this could not be told apart in double precision.
_FINEST = 1e-12
# In bandwidths. Two rows that lie further apart have a gap between them, where the density is 2% of
# their peaks'. Less would cut the tails off clusters.
_GAP = 6.0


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
        scaler, _ = wide_scaler(points / lengths, counts, "common", rng, may_link=False)
        return scaler._replace(origin=scaler.origin * lengths, scales=scaler.scales * lengths)
    if geometry:  # a blur reaches across a gap at the seam
        crossed = 1.0 * (geometry.periods > 0)
        crossed[0] *= geometry.turn is None
        geometry = geometry._replace(crossed=crossed)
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


def fit_with_bandwidth(training: Training, side: float = 1.0) -> Refittable:
    """Blur the rows in cells of a ``side`` in bandwidths, or in at most ``n_centers`` cells."""
    compile_beside("blur")
    scaler, lengths = training.scaler, training.request.bandwidths
    assert lengths is not None
    width = lengths[0] / scaler.scales[0]
    if scaler.directions is not None:
        width *= np.linalg.norm(scaler.directions[:, 0])
    refit = partial(_blurred, Widths.even(width), side)
    return Refittable(refit(training), refit)


def _blurred(widths: Widths, side: float, training: Training) -> Fit:
    size, n_centers = len(training.scaler.kept), training.request.n_centers
    most = n_centers or most_cells(size)
    cells, steps = gather_cells(*training.recorded, widths, side, most)
    if steps and not n_centers:
        warn_of_limit(f"{len(cells.weights):,} kernels")
    space, kernels = training.scaler.space, round_kernels(cells, np.zeros(size))
    if space.curvature:  # Only longitude and latitude are stretched.
        others = np.arange(2, size)
        kernels[:, others, others] = cells.covariances[:, others, others] + widths.values[-1] ** 2
    fit = blurred_fit(space, cells, kernels)
    row, width = min(np.median(cells.weights), 1), widths.values[-1]
    return fit._replace(
        gap_height=np.log(2 * row) - size * np.log(np.sqrt(2 * np.pi) * width) - _GAP**2 / 8
    )
