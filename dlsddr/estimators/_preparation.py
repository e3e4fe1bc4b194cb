"""The stages that come before any route: sample the rows, scale them, and undo their ties."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import Array
from dlsddr.core.sample.directions import is_wide, wide_scaler
from dlsddr.core.sample.geometry import Geometry
from dlsddr.core.sample.observations import (
    Observations,
    dequantized_observations,
    distinct_rows,
    plain_observations,
)
from dlsddr.core.sample.piles import merge_copies
from dlsddr.core.sample.sampling import MOST_COLUMNS, Sample
from dlsddr.core.sample.scaling import Scaler, fit_curved_scaler, fit_scaler
from dlsddr.core.sample.stream import Stream, find_piles, weight_of_one
from dlsddr.engine.passes import add_exceptions, draw_sample
from dlsddr.engine.sweep import LazyRows
from dlsddr.errors import InputError, warn
from dlsddr.estimators._bandwidth import bandwidth_scaler, most_blurred_rows
from dlsddr.estimators._findings import warn_of_copies, warn_of_piles
from dlsddr.estimators._geometry import chart_layout, charted, fit_geometry
from dlsddr.estimators._lattice import balanced_scaler
from dlsddr.estimators._request import FitRequest
from dlsddr.estimators._routes import Route, choose_route
from dlsddr.estimators._search import Search
from dlsddr.estimators._training import Training

# With fewer rows, five folds would not each have one.
_LEAST_ROWS = 5
# The rows, and of a wide table the values, that the client holds. More show rarer structure in
# the sample, and cost its memory and time.
_SAMPLE_ROWS, _SAMPLE_VALUES = 100_000, 2**24


class _Scaled(NamedTuple):
    sample: Sample
    points: Array  # (n, D) its distinct rows, laid out flat
    counts: Array  # (n,)
    scaler: Scaler
    needs_graph: bool = False


def prepare(
    request: FitRequest, rows: LazyRows, names: list[str] | None, search: Search, seed: int
) -> tuple[Training, Route]:
    """Return what a fit starts from, and the route that it is to take."""
    layout, rng = (request.geometry, request.period, names), np.random.default_rng(seed)
    if request.metric == "cosine":
        rows, layout = charted(rows), chart_layout(request.n_features)
    sample = _draw(request, rows, seed)
    geometry = fit_geometry(*layout, sample)
    scaled = _scale(request, rows, sample, geometry, seed, rng)
    training = _start_training(request, rows, scaled, search, seed, rng)
    route = choose_route(training)
    if route is Route.LATTICE and (balanced := balanced_scaler(training)):
        scaled = scaled._replace(scaler=balanced)
        training = _start_training(request, rows, scaled, search, seed, rng)
    if _counts_piles(request):
        warn_of_piles(training, scaled.counts, names)
    return training, route


def require_rows(count: int, kind: str = "", repeats: float = 0) -> None:
    if count < _LEAST_ROWS and (count < 2 or repeats < _LEAST_ROWS):
        raise InputError(
            f"Too few rows: found {count} sample(s){kind}, and a fit needs at least {_LEAST_ROWS}."
        )


def _most_rows(request: FitRequest) -> int | None:
    """Return the most rows that the fit may see; None for all."""
    if request.sample_size or request.bandwidths is None:
        return request.sample_size
    return most_blurred_rows(request.n_features)


def _sample_size(request: FitRequest) -> int:
    size, width = _most_rows(request) or _SAMPLE_ROWS, request.n_features
    return min(size, _SAMPLE_VALUES // width) if width > MOST_COLUMNS else size


def _counts_piles(request: FitRequest) -> bool:
    """The paper's preset and a blur take the rows as they are."""
    return not (request.is_paper or request.blurs)


def _draw(request: FitRequest, rows: LazyRows, seed: int) -> Sample:
    sample = draw_sample(rows, size := _sample_size(request), seed)
    unusable = "missing values" if rows.weights is None else "missing values or zero weight"
    unusable += ", or zeros alone" * (request.metric == "cosine")
    require_rows(sample.n_usable, f" without {unusable}", sample.counts.sum())
    if _most_rows(request) and not (request.sample_size or sample.is_whole):
        warn(
            f"In {request.n_features} columns the bandwidth blurs a sample of {size:,} rows, as "
            "the time grows with their square: raise sample_size for more."
        )
    return sample


def _distinct(
    request: FitRequest, sample: Sample, geometry: Geometry | None
) -> tuple[Array, Array]:
    """Return the distinct rows, laid out flat, and their counts."""
    flat = geometry.flatten(sample.points) if geometry else sample.points
    points, counts = distinct_rows(flat, sample.counts)
    if (n_rows := len(points)) < 2:
        raise InputError("All rows are the same, so they have no density: check the columns.")
    if _counts_piles(request):
        points, counts = merge_copies(points, counts)
        warn_of_copies(n_rows, len(points))
    return points, counts


def _scale(
    request: FitRequest,
    rows: LazyRows,
    sample: Sample,
    geometry: Geometry | None,
    seed: int,
    rng: np.random.Generator,
) -> _Scaled:
    points, counts = _distinct(request, sample, geometry)
    scaling, robust, needs_graph = request.scaling, not request.is_paper, False
    if request.bandwidths is not None:
        lengths = request.bandwidths[: points.shape[1]]
        scaler = bandwidth_scaler(points, counts, lengths, geometry, rng)
    elif geometry:
        scaler = fit_curved_scaler(points, counts, scaling, geometry, robust=robust)
    elif request.is_paper or request.task != "modes":
        scaler = fit_scaler(points, counts, scaling, robust=robust)
    elif is_wide(*points.shape):
        may_link = request.n_centers is None
        scaler, needs_graph = wide_scaler(points, counts, scaling, rng, may_link=may_link)
    else:
        return _without_redundant_columns(request, rows, sample, (points, counts), seed)
    if request.blurs and request.bandwidths is None and scaling == "common":
        scaler = scaler.rounded(np.ones(request.n_features))
    return _Scaled(sample, points, counts, scaler, needs_graph)


def _without_redundant_columns(
    request: FitRequest, rows: LazyRows, sample: Sample, distinct: tuple[Array, Array], seed: int
) -> _Scaled:
    """Rows that need a column which the sample does without join it, and so keep that column."""
    for _ in range(request.n_features + 1):
        scaler = fit_scaler(*distinct, request.scaling, robust=True, drop_redundant=True)
        if request.sample_size or not (larger := add_exceptions(rows, sample, scaler, seed)):
            break
        distinct = _distinct(request, sample := larger, None)
    return _Scaled(sample, *distinct, scaler)


def _start_training(
    request: FitRequest,
    rows: LazyRows,
    scaled: _Scaled,
    search: Search,
    seed: int,
    rng: np.random.Generator,
) -> Training:
    sample, points, counts, scaler, needs_graph = scaled
    working, space = scaler._replace(geometry=None).enter(points), scaler.space
    if request.is_paper or needs_graph:
        observed = plain_observations(working, counts, rng)
    else:
        observed = dequantized_observations(working, counts, rng, _sample_size(request))
    observed = replace(observed, curvature=space.curvature)
    weights = counts * (observed.weights.sum() / counts.sum() / observed.counted_share(counts))
    stream, source = Stream(space, seed % 2**62), None
    if not (request.is_paper or sample.is_whole or _most_rows(request)):
        shares = np.ones(len(counts)) if observed.shares is None else observed.shares
        unit = weight_of_one(sample, counts * shares, observed)
        found = observed.roundings, observed.is_histogram, observed.atoms
        piles = find_piles(sample, working, shares, stream.seed)
        stream, source = Stream(space, stream.seed, scaler, unit, *found, piles), rows
    distinct = Observations(working, weights, observed.min_variance)
    views = distinct, observed, source, stream
    left_out = scaler.left_out(points, working)
    return Training(request, sample, scaler, needs_graph, *views, search, rng, left_out)
