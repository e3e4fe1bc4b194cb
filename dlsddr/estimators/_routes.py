"""The routes by which a density or its ratios are fitted, and the choice among them."""

from enum import Enum

import numpy as np

from dlsddr.core.mixture.splits import LINKED_ROWS
from dlsddr.core.modes.manifolds import has_close_curves
from dlsddr.core.sample.observations import Observations
from dlsddr.core.sample.piles import has_tiny_groups
from dlsddr.core.spline.basis import MAX_FEATURES
from dlsddr.errors import warn
from dlsddr.estimators._training import Training

# Tuned on generated blobs. Fewer rows show no misfit on a lattice, though they may lie in clear
# groups. A higher number gives more tables to the mixture, which cuts bent figures.
_FEWEST_LATTICE_ROWS = 100
# Curves that the spline blurs have few rows, and are lost in a smaller share of them than this.
_LEAST_SAMPLED_SHARE = 0.25
# Enough rows to show the rank of three columns.
_RANKED_ROWS = 4096
# That of a cubic spline along one axis.
_HIGHEST_DERIVATIVE = 3


class Route(Enum):
    """See "Routes" in docs/method.md."""

    PAPER = "the published method"
    BANDWIDTH = "a kernel density estimate of the user's bandwidth"
    BLUR = "a kernel density estimate whose kernels adapt to the ridges"
    LATTICE = "a least-squares spline"
    KERNEL = "least-squares kernels on top of a mixture"
    GRAPH = "a graph of nearest neighbours"


def choose_route(training: Training) -> Route:
    request = training.request
    if request.is_paper:
        return Route.PAPER
    if request.bandwidths is not None:
        return Route.BANDWIDTH
    if request.blurs:
        return Route.BLUR
    if training.needs_graph:
        return Route.GRAPH
    if request.n_centers is not None or not _suits_lattice(training):
        return Route.KERNEL
    if request.task == "modes" and _are_tiny_groups(training):
        return Route.KERNEL
    if request.task == "modes" and request.cluster_all and _are_close_curves(training):
        return Route.BLUR
    return Route.LATTICE


def _suits_lattice(training: Training) -> bool:
    observed, size = training.observed, len(training.scaler.kept)
    if size > MAX_FEATURES or max(training.request.index or [0]) > _HIGHEST_DERIVATIVE:
        return False
    if training.scaler.space.periods.any():  # kernels cannot wrap
        return True
    # Rows in a plane have no density in space, and categories have no shape.
    has_categories = any(each and not each.is_lattice for each in observed.roundings)
    is_enough = observed.weights.sum() >= _FEWEST_LATTICE_ROWS
    return is_enough and not has_categories and _rank(observed) == size


def _rank(observed: Observations) -> int:
    points = observed.points[:_RANKED_ROWS]
    middle = np.abs(points - np.median(points, axis=0)).max(axis=1).argmin()
    centred = points - points[middle]  # a row lies in their plane, and the median may not
    centred /= 1 + np.abs(centred).max(axis=1, keepdims=True)
    return int(np.linalg.matrix_rank(np.atleast_2d(np.cov(centred.T)), rtol=1e-14))


def _are_tiny_groups(training: Training) -> bool:
    """Tell whether the rows lie in groups too small to show on a lattice, but far apart."""
    points = training.distinct.points
    is_few = training.is_held and len(points) <= LINKED_ROWS
    return is_few and not training.scaler.geometry and has_tiny_groups(points)


def _are_close_curves(training: Training) -> bool:
    points = training.observed.points
    is_seen = len(points) > _LEAST_SAMPLED_SHARE * len(training.rows.points)
    is_seen &= not (training.scaler.is_sphere and points.shape[1] > 2)  # no blur is round there
    return is_seen and has_close_curves(training.scaler.space, points)


def warn_of_seam(training: Training) -> None:
    if training.scaler.space.periods.any():
        warn(
            "Rows lie all round a period, and this model has an edge where they are fewest: "
            "leave out preset and n_centers for one that has none."
        )
