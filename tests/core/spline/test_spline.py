"""Bins, bricks, levels and patches, against plain readings of each."""

from functools import reduce

import numpy as np
import pytest
import splines
from clouds import blobs, many_blobs, noisy, ring
from densities import differentiate
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dlsddr.core.fields.spline import SplineField, spline_fit
from dlsddr.core.hashing import find_keys
from dlsddr.core.sample.geometry import Space, flat_space
from dlsddr.core.spline.anchor import (
    Counts,
    Thresholds,
    expected_counts,
    prior_variances,
    scale_to_counts,
)
from dlsddr.core.spline.basis import grid, subdivide
from dlsddr.core.spline.binning import bin_in_memory, share_bricks
from dlsddr.core.spline.bins import PLACE_BITS, gather_bricks, merge_bins, packed, sorted_bins
from dlsddr.core.spline.bricks import Bricks
from dlsddr.core.spline.cascade import _is_handed_over, fit_spline, refine_patch
from dlsddr.core.spline.evaluation import find_leaves, leaf_shares, spline_ratios
from dlsddr.core.spline.lattice import lay_out
from dlsddr.core.spline.octree import expand
from dlsddr.core.spline.patches import Patch, Region, root_patch, split_patch

SIZES = pytest.mark.parametrize("size", [1, 2, 3])


def field_of(points, space=None, **changes):
    return SplineField(splines.fit(points, space, **changes).spline, 0.0)


def test_keys_are_found_or_said_to_be_missing(rng):
    keys = rng.permutation(5000)[:1000] * 2**40
    assert_array_equal(find_keys(keys, np.r_[keys[::-1], 7]), np.r_[999:-1:-1, 1000])


@SIZES
def test_halves_hold_the_same_function(size, rng):
    cubes, nodes = rng.normal(size=(1, 7**size)).astype("f4"), grid(7, size) - 1
    places = 4 * rng.random((20, size))
    for half, finer in zip(
        grid(2, size), subdivide(cubes, np.ones((1, 2**size), bool)), strict=True
    ):
        expected = splines.design(places / 2 + 2 * half, nodes, [0] * size) @ cubes[0]
        assert_allclose(splines.design(places, nodes, [0] * size) @ finer, expected, atol=1e-5)


@SIZES
def test_a_node_is_whole_if_all_cells_under_it_are_there(size, rng):
    corners = grid(4, size)[rng.random(4**size) < 0.8]
    cells = {tuple(c) for c in (4 * corners[:, None] + grid(4, size)).reshape(-1, size)}
    expected = [
        all(tuple(cell) in cells for cell in node + grid(4, size) - 2)
        for node in splines.own_nodes(corners)
    ]
    assert_array_equal(Bricks.at(corners, np.zeros(size, int)).is_whole(), expected + [0] * 4**size)
    assert Bricks.at(grid(2, size), np.full(size, 2)).is_whole().sum() == 8**size


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    size=st.integers(1, 3),
    most=st.integers(1, 3000),
    cuts=st.lists(st.integers(0, 2000), max_size=4),
)
def test_bins_do_not_depend_on_the_blocks(size, most, cuts):
    rng = np.random.default_rng(0)
    rows = splines.prepared(rng.standard_t(3, (2000, size)), rng.integers(1, 9, 2000) / 4)
    lattice = splines.plan_for(rows.points).lattice
    binner, _ = share_bricks(lattice, [root_patch(lattice)], most)
    parts = [binner(rows.take(block))[0] for block in np.split(np.arange(2000), sorted(cuts))]
    merged = reduce(lambda a, b: merge_bins(size, most, b, a), parts)
    for found, expected in zip(merged, binner(rows)[0], strict=True):
        assert_array_equal(found, expected)
    assert merged.weights[:, 0].sum() == rows.weights.sum()


def test_scaling_brings_the_counts_near_only_where_they_are_off():
    bricks = Bricks.at(grid(6, 2), np.full(2, 6))
    cubes, zeros = np.full((36, 49), np.log(100), "f4"), np.zeros(bricks.length, "f4")
    expected, is_whole = expected_counts(bricks, cubes, zeros), bricks.is_whole()
    assert_allclose(expected[is_whole], 100, rtol=1e-5)
    squares = np.r_[((splines.own_nodes(grid(6, 2)) - 11) ** 2).sum(axis=1), np.zeros(16)]
    counts = expected_counts(bricks, cubes, np.exp(-squares / 4))
    sums = Counts(counts, zeros, expected)
    variances, _ = prior_variances(bricks, is_whole, sums, zeros, Thresholds(6, 6, np.inf))
    assert variances[is_whole & (squares < 4)].all() and not variances[squares > 72].any()
    precisions = (variances > 0) / (variances + 1e-30)
    correction = scale_to_counts(bricks, cubes, sums, precisions.astype("f4"))
    after = expected_counts(bricks, cubes, correction)
    assert np.abs(after - counts)[is_whole].max() < 0.15 * np.abs(expected - counts).max()


@SIZES
def test_values_match_a_sum_over_all_levels(size, rng):
    X = blobs(2000, rng, 3)[0][:, :size]
    field, points, unit = field_of(X), 1.5 * X[:60], np.eye(size, dtype=int)
    found, spline = field.at(points, 2), field.spline
    assert_allclose(found.height, splines.derivative(spline, points, 0 * unit[0]), atol=1e-4)
    assert_allclose(
        found.gradient.T, [splines.derivative(spline, points, a) for a in unit], atol=1e-3
    )
    second = [[splines.derivative(spline, points, a + b) for a in unit] for b in unit]
    assert_allclose(found.hessian.T, second, atol=2e-2)


@pytest.mark.parametrize("index", [(1, 0), (1, 1), (0, 2), (2, 1)])
def test_ratios_are_those_of_the_exponential(index, rng):
    X = blobs(2000, rng)[0]
    field = field_of(X)
    expected = differentiate(lambda x: np.exp(field.log_density(x)), X[:100], np.array(index), 1e-3)
    found = spline_ratios(field.tree, np.array([index]), X[:100])[:, 0]
    assert np.isclose(found, expected / np.exp(field.log_density(X[:100])), 1e-2, 1e-2).mean() > 0.9


def test_the_density_is_in_rows_and_knows_heights_across_a_gap(rng):
    X = np.vstack([noisy(ring(20_000, rng), 0.05, rng), 10 + noisy(ring(2000, rng), 0.05, rng)])
    field, on = field_of(X), ring(50, rng)
    crest = np.log(20_000 / (2 * np.pi) / (0.05 * np.sqrt(2 * np.pi)))
    assert field.log_density(on).mean() == pytest.approx(crest, abs=0.1)
    assert field.log_density(on + 10).mean() == pytest.approx(crest - np.log(10), abs=0.2)
    far = field.log_density(np.array([[5.0, 5], [0, 10], [100, 100], [1e9, 0]]))
    assert far[:2].max() < 1 and (np.diff(far[1:]) < 0).all()


def test_detail_goes_where_the_rows_ask_for_it(rng):
    points = rng.normal(size=(100_000, 2))
    assert len(splines.fit(points).weights) < 150
    points[:300] = [1, 0] + 1e-4 * points[:300]
    _, sides = find_leaves(expand(splines.fit(points).spline), np.array([[1.0, -1], [0, 0]]))
    assert sides[0] < sides[1] / 500


def test_a_grid_of_clumps_that_coarse_levels_cannot_see_is_found(rng):
    points = rng.integers(32, size=(60_000, 2)) + 0.1 * rng.normal(size=(60_000, 2))
    on, between = field_of(points).log_density(np.array([[16.0, 16], [16.5, 16.5]]))
    assert on > between + 3


@pytest.mark.long
@pytest.mark.parametrize(("size", "count"), [(1, 300), (2, 200), (3, 100)])
def test_patches_agree_with_one_whole_fit(size, count, rng):
    points, sweeps = many_blobs(count, 300, size, rng, background=0.2)[0], []
    plan, rows = splines.plan_for(points, most_bins=2000), splines.prepared(points)

    def sweep(patches):
        sweeps.append(len(patches))
        bins = bin_in_memory(plan.lattice, patches, plan.most_bins, rows)
        return [refine_patch(plan, *pair) for pair in zip(patches, bins, strict=True)]

    fitted, is_done = fit_spline(plan, sweep)
    gaps = SplineField(fitted.spline, 0.0).log_density(points) - field_of(points).log_density(
        points
    )
    assert is_done and max(sweeps) > 2 and fitted.spline.is_whole()
    assert np.quantile(np.abs(gaps), 0.99) < 0.03
    assert spline_fit(fitted, flat_space(size)).sites.weights.sum() == len(points)
    assert not fit_spline(plan._replace(most_bricks=3), sweep)[1]
    (first,), sweeps[:] = sweep([root_patch(plan.lattice)]), []
    reached = sum(layer.is_reached.sum() for layer in first.layers)
    assert not fit_spline(plan._replace(most_bricks=reached + 1), sweep)[1] and sweeps == [1]


def test_a_period_has_no_seam(rng):
    space = Space(np.array([-1.0, 0]), np.array([2.0, 0]), 0.0)
    points = space.wrap(np.c_[1 + 0.3 * rng.normal(size=20_000), 3 * rng.normal(size=20_000)])
    cell = lay_out(np.array([points.min(axis=0), points.max(axis=0)]), space).cell(0)
    found = field_of(points, space).at(np.array([[1 - 1e-9, 1], [-1, 1], [7, 1], [-0.7, 1]]), 2)
    assert cell[0] == pytest.approx(cell[1])
    for values in found.height, found.gradient, found.hessian:
        assert_allclose(values[1:3], values[[0, 0]], atol=1e-3)
    assert found.gradient[3] == pytest.approx([-0.3 / 0.09, -1 / 9], abs=0.3)


def test_a_tree_with_bricks_too_many_or_too_few_is_not_whole(rng):
    spline = splines.fit(blobs(1000, rng)[0]).spline
    assert spline.is_whole()
    for brick, value in (0, 0), (-1, 1):
        halves = spline.halves.copy()
        halves[brick] = value
        assert not spline._replace(halves=halves).is_whole()


@pytest.mark.long
@pytest.mark.parametrize(("size", "period"), [(1, 0), (2, 0), (3, 0), (2, 7)])
def test_bricks_without_a_cube_give_the_same_field(size, period, rng, monkeypatch):
    points = many_blobs(20, 300, size, rng, background=0.3 * bool(period))[0]
    space = Space(np.zeros(size), np.full(size, float(period)), 0.0)
    spline = splines.fit(points, space).spline
    whole = SplineField(spline, 0.0).at(points, 2)
    monkeypatch.setattr("dlsddr.core.spline.octree._MOST_CUBE_BYTES", 10 * 4 * 7**size)
    field = SplineField(spline, 0.0)
    assert len(field.tree.cubes) <= 10 < len(spline.halves) / 5
    assert_allclose(field.log_density(points), whole.height, atol=2e-5)
    assert_allclose(field.gradient(points), whole.gradient, atol=1e-4 * abs(whole.gradient).max())
    # What one point leaves behind has no say in the next.
    assert_array_equal(field.log_density(points[::-1])[::-1], field.log_density(points))


@SIZES
def test_a_points_share_does_not_depend_on_the_points_before_it(size, rng):
    X = blobs(3000, rng, 3)[0][:, :size]
    tree = field_of(X).tree
    groups = (np.arange(tree.children.size) % 7 == 0).astype(np.int32)
    together = leaf_shares(tree, groups, X.T.copy(), np.inf)[1]
    alone = [leaf_shares(tree, groups, x[:, None].copy(), np.inf)[1][0] for x in X[-400:]]
    assert_array_equal(together[-400:], alone)
    assert 0.05 < np.mean(together == 1) < 0.95


@SIZES
def test_marks_reach_the_halves_under_their_splines(size, rng):
    corners = grid(3, size)
    bricks, nodes = Bricks.at(corners, np.zeros(size, int)), splines.own_nodes(corners)
    marks = np.arange(bricks.length) == (marked := rng.integers(len(nodes)))
    middles = 4 * corners[:, None] + 2 * grid(2, size) + 1
    expected = (np.abs(middles - nodes[marked]) < 3).all(axis=2)
    assert_array_equal(bricks.reached_halves(marks), expected)


@pytest.mark.parametrize("size", [2, 3])
def test_a_region_waits_for_a_sweep_if_its_bins_are_or_would_be_too_coarse(size):
    plan = splines.plan_for(np.eye(size))
    region = root_patch(plan.lattice).region._replace(weights=np.full(10**4, 200.0))
    assert _is_handed_over(plan, region, 20, False) and _is_handed_over(plan, region, 1, True)
    assert not _is_handed_over(plan, region, 1, False)
    # Smaller patches could not finish a crowded brick either.
    assert not _is_handed_over(plan, region._replace(weights=np.full(4, 1e9)), 1, True)
    # In three columns, those that could finish these would be mostly halo.
    heavier = region._replace(weights=np.full(10**4, 3000.0))
    assert _is_handed_over(plan, heavier, 1, True) == (size == 2)


def test_crowded_bricks_are_not_cut_into_patches_that_are_nearly_all_halo():
    lattice, corners = splines.plan_for(np.eye(3)).lattice, grid(12, 3)
    weights = 10**5 * np.exp(-((corners - 5.5) ** 2).sum(axis=1) / 8)
    nothing = np.zeros((len(corners), 1))
    whole = Patch(5, Region(corners, nothing, nothing, weights, weights > 0))
    regions = [patch.region for patch in split_patch(whole, lattice, 2**20)]
    assert sum(region.is_own.sum() for region in regions) == len(corners)
    assert sum(region.weights.sum() for region in regions) < 3 * weights.sum()
    assert max(np.minimum(region.weights, 16**3).sum() for region in regions) <= 3 * 2**20


@SIZES
@pytest.mark.parametrize("most", [50, 700, 10**6])
def test_gathered_bricks_are_coarsened_as_if_merged_whole(size, most, rng):
    keys, signs = rng.integers(9 << PLACE_BITS, size=2000), rng.integers(2, size=2000)
    bricks, places = keys >> PLACE_BITS, keys & (1 << PLACE_BITS) - 1
    wanted = np.array([7, 0, 11, 4, 3, 8])  # the third is empty
    parts = [
        packed(merge_bins(size, 10**6, sorted_bins(keys[own], np.ones(own.sum()), signs[own])))
        for own in (bricks % 2 == 0, bricks % 2 == 1)
    ]
    rows, numbers = np.nonzero(bricks[:, None] == wanted)
    plain_bins = sorted_bins(numbers << PLACE_BITS | places[rows], np.ones(len(rows)), signs[rows])
    gathered = gather_bricks(size, most, parts, wanted % 2, wanted)
    for found, expected in zip(gathered, merge_bins(size, most, plain_bins), strict=True):
        assert_array_equal(found, expected)


@pytest.mark.parametrize("room", [2**20, 64])
def test_each_row_is_binned_once_and_each_patch_gets_all_of_its_own(room, rng, monkeypatch):
    monkeypatch.setattr("dlsddr.core.spline.binning._MOST_BRICKS", room)
    rows = splines.prepared(rng.random((5000, 2)))
    lattice, corners = splines.plan_for(rows.points).lattice, grid(32, 2)
    nothing, every = np.zeros((len(corners), 1)), np.ones(len(corners))
    whole = Patch(5, Region(corners, nothing, nothing, every, every > 0))
    patches = list(split_patch(whole, lattice, 100))
    binner, _ = share_bricks(lattice, patches, 10**6)
    assert len(patches) > 10 and (len(binner.groups) > 1) == (room == 64)
    assert sum(bins.weights[:, 0].sum() for bins in binner(rows)) == 5000
    # Some are left out, so that there are bricks which no patch owns.
    for patch, bins in zip(
        patches[3:], bin_in_memory(lattice, patches[3:], 10**6, rows), strict=True
    ):
        for found, expected in zip(
            bins, *bin_in_memory(lattice, [patch], 10**6, rows), strict=True
        ):
            assert_array_equal(found, expected)
