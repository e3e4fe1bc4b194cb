"""What the routes of the default preset share, and which of them suits the input."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dlsddr.core.ascent.field import Fit
from dlsddr.core.jit import Array
from dlsddr.core.mixture.splits import LINKED_ROWS
from dlsddr.core.sample.piles import has_tiny_groups
from dlsddr.core.sample.scaling import Scaler
from dlsddr.core.spline.basis import MAX_FEATURES
from dlsddr.errors import warn
from dlsddr.estimators._training import Training

# Fewer rows than this show no misfit on any lattice, though they may lie in clear groups.
_FEWEST_ROWS = 100


class Fitting(NamedTuple):
    """A fit, and how to repeat it on reweighted rows with all that was chosen held fixed."""

    fit: Fit
    refit: Callable[[Training], Fit]
    seeds: Array | None = None  # (n, D) from which to look for ridges, in place of the fit's sites


def suits_graph(scaler: Scaler) -> bool:
    """Tell whether this is a `neighbour_scaler`, whose rows take the graph route."""
    return scaler.directions is not None and scaler.directions.dtype == np.float32


def suits_lattice(training: Training, n_centers: int | None) -> bool:
    """Tell whether the rows take the lattice route, or else the kernel route."""
    observed, size = training.observed, len(training.scaler.kept)
    if n_centers is not None or size > MAX_FEATURES:
        return False
    if training.scaler.space.periods.any():
        return True
    if observed.weights.sum() < _FEWEST_ROWS:
        return False
    # Rows in a plane have no density in space, and categories have no shape.
    centred = observed.points[:4096] - np.median(observed.points[:4096], axis=0)
    centred /= 1 + np.abs(centred).max(axis=1, keepdims=True)
    is_flat = np.linalg.matrix_rank(np.atleast_2d(np.cov(centred.T)), rtol=1e-14) < size
    return not is_flat and all(r is None or r.is_lattice for r in observed.roundings)


def are_tiny_groups(training: Training) -> bool:
    """Tell whether the rows lie in groups too small to show on a lattice, but far apart."""
    points = training.distinct.points
    is_few = training.is_held and len(points) <= LINKED_ROWS
    return is_few and not training.scaler.geometry and has_tiny_groups(points)


def warn_of_seam(training: Training) -> None:
    if training.scaler.space.periods.any():
        warn(
            "Rows lie all round a period, and this model has an edge where they are fewest: "
            "leave out preset and n_centers for one that has none."
        )
