import numpy as np
import pytest
from numpy.testing import assert_allclose

from dlsddr.core.catalogue.cells import merge_cell_sums, sum_cells
from dlsddr.core.catalogue.centres import Centred, distances_to_modes, merge_centred
from dlsddr.core.catalogue.metric import Metric
from dlsddr.core.catalogue.pieces import curve_pieces
from dlsddr.core.catalogue.statistics import statistics_of
from dlsddr.core.catalogue.widths import count_distances, fit_widths, merge_distances


def summed(values, weights, n_parts):
    parts = []
    for own in np.array_split(np.arange(len(values)), n_parts):
        given = np.zeros(len(own), int), np.full(len(own), weights.sum()), weights[own]
        parts.append(sum_cells(*given, np.empty((len(own), 0)), [values[own]]))
    return merge_cell_sums(merge_cell_sums(*parts[:3]), *parts[3:]).columns[0]


@pytest.mark.parametrize("n_parts", [1, 40])
@pytest.mark.parametrize("kind", ["normal", "offset", "outliers first", "two values", "constant"])
def test_moments_are_exact_and_the_median_is_within_its_error(kind, n_parts, rng):
    values, weights = rng.normal(size=40_000), rng.integers(1, 4, 40_000) * 1.0
    values = {
        "offset": 4e9 + values,
        "outliers first": values * np.where(np.arange(40_000) < 1000, 30, 1),
        "two values": np.arange(40_000.0) // 20_000,
        "constant": np.full(40_000, 0.1),
    }.get(kind, values)
    weights = weights**0 if kind == "two values" else weights
    binned, rows = summed(values, weights, n_parts), values.repeat(weights.astype(int))
    (mean,), (median,), (deviation,) = statistics_of(binned)
    assert mean == pytest.approx(rows.mean(), abs=1e-4 * deviation + 1e-15)
    assert deviation == pytest.approx(rows.std(ddof=1), rel=1e-5, abs=1e-15)
    assert abs(median - np.median(rows)) <= 0.01 * deviation
    assert len(binned.values) < 2000


def test_small_weights_are_no_counts():
    deviation = statistics_of(summed(np.array([1.0, 2, 6]), np.full(3, 0.01), 1))[2]
    assert deviation == pytest.approx(np.std([1, 2, 6], ddof=1))


@pytest.mark.parametrize("far", [2, 10**9])
def test_the_typical_row_is_the_densest_then_the_nearest_then_the_first(far):
    cells, scores = np.array([far, 0, far, far, far]), np.float32([0.1, 0.5, 0, 0, 0])
    rows = Centred(cells, np.ones(5), scores, np.array([0, 1, 3, 2, 2.0]), np.arange(5))
    found = merge_centred(rows)
    assert [found.cells.tolist(), found.squares.tolist(), found.rows.tolist()] == [
        [0, far],
        [1, 4],
        [1, 3],
    ]


@pytest.mark.parametrize(
    ("metric", "mode", "row", "distance"),
    [
        (Metric(np.array([10.0, 0])), [9, 0], [2, 4], 5),
        (Metric(np.array([360.0, 0]), is_sphere=True), [0, 80], [180, 70], 30),
        (Metric(np.zeros(2), is_cosine=True), [1, 0], [7, 7], 45),
    ],
)
def test_distances(metric, mode, row, distance):
    found = distances_to_modes(metric, np.array([mode]), np.zeros(1, int), np.array([row]))
    assert found == pytest.approx(distance)


@pytest.mark.parametrize("size", [2, 3, 6])
def test_widths_leave_out_the_background(size, rng):
    vertices = np.outer(np.arange(60.0), np.arange(size) == 0)
    pieces = curve_pieces(Metric(np.zeros(size)), vertices, np.arange(60) // 30)
    true, at = np.linspace(0.2, 1, 30), rng.integers(30, size=60_000)
    ways = true[at, None] * rng.normal(size=(60_000, size - 1))
    ways[::2] = rng.uniform(-6, 6, ways[::2].shape)
    halves = np.split(np.c_[at, np.linalg.norm(ways, axis=1)], 2)
    counts = [count_distances(half[:, 0].astype(int), half[:, 1], None) for half in halves]
    found = fit_widths(pieces, merge_distances(*counts), 60)
    assert_allclose(found[:30], true, rtol=0.1)
    assert np.isnan(found[30:]).all()
