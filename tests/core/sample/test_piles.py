import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from dlsddr.core.sample.piles import capped_counts, has_tiny_groups, merge_copies
from dlsddr.core.sample.rounding import find_atoms, find_rounding, undo_rounding
from dlsddr.core.sample.scaling import fit_scaler


@pytest.mark.parametrize("size", [1, 3, 30])
def test_a_pile_is_capped_among_other_rows_and_not_far_from_them(size, rng):
    points, counts = rng.normal(size=(500, size)), np.ones(500)
    points[0], points[1], counts[:2] = 0, 100, 70
    assert capped_counts(points, counts).tolist() == [4, 70] + [1] * 498


def test_weights_that_follow_the_place_are_left_alone(rng):
    points = rng.random((3000, 2))
    counts = np.exp(8 * points[:, 0])
    assert_array_equal(capped_counts(points, counts), counts)


@pytest.mark.parametrize("size", [2, 50])
def test_near_copies_become_one_row(size, rng):
    rows, copies = rng.normal(size=(200, size)), rng.integers(1, 6, 200)
    points = rng.normal(rows.repeat(copies, axis=0), 1e-7)
    merged, counts = merge_copies(points, np.ones(len(points)))
    assert_allclose(merged, rows, atol=1e-6)
    assert_array_equal(counts, copies)


@pytest.mark.parametrize(("n_groups", "spread"), [(20, 1e-7), (200, 1e-2), (2000, 1)])
def test_few_locations_and_small_clusters_are_no_copies(n_groups, spread, rng):
    points = rng.normal(rng.normal(size=(n_groups, 3)).repeat(8, axis=0), spread)
    assert len(merge_copies(points, np.ones(len(points)))[0]) == len(points)


@pytest.mark.parametrize(
    ("each", "spread", "is_tiny"), [(7, 0.01, True), (60, 0.01, False), (7, 1, False)]
)
def test_tiny_groups(each, spread, is_tiny, rng):
    centres = np.indices((4, 4)).reshape(2, -1).T
    assert has_tiny_groups(rng.normal(centres.repeat(each, axis=0), spread)) == is_tiny


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [5, 20, 21])
def test_a_few_rows_alone_are_no_tiny_group(count):
    assert not has_tiny_groups(np.arange(count, dtype=float)[:, None])


def test_sparse_rows_that_differ_in_rare_columns_are_no_copies(rng):
    points = np.unique(1.0 * (rng.random((2000, 300)) < 0.01), axis=0)
    assert len(merge_copies(points, np.ones(len(points)))[0]) == len(points)


def atoms_of(column):
    return find_atoms(column, find_rounding(column))


@pytest.mark.parametrize("sign", [1, -1])
def test_clipped_values_become_a_tail_that_is_lower_than_the_edge(sign, rng):
    column = sign * rng.normal(1.3, 1, 50_000).clip(0)
    undo_rounding(column, atoms_of(column), rng)
    tail = -sign * column[sign * column < 0]
    assert len(tail) / len(column) == pytest.approx(norm.cdf(-1.3), rel=0.05)
    assert 0.5 < len(tail) / len(column) / tail.max() / norm.pdf(1.3) < 1


def test_rows_of_a_coarser_rounding_are_spread_over_its_step(rng):
    column = np.r_[rng.normal(size=1000).round(), rng.normal(size=4000).round(3)]
    atoms = atoms_of(column)
    assert {-2, -1, 0, 1, 2} <= set(atoms.values) <= set(range(-4, 5))
    assert_allclose([atoms.below, atoms.above], 1)


def test_counts_categories_and_an_inner_spike_have_no_atoms(rng):
    spiked = np.r_[np.zeros(300), rng.normal(size=2000)]
    for column in rng.geometric(0.2, 5000), rng.random(5000) < 0.05, spiked:
        assert atoms_of(column.astype(float)) is None


@pytest.mark.parametrize(("far", "share"), [(1e4, 0.5), (-9999, 0.02), (1e30, 0.02), (1e30, 0.7)])
def test_a_wide_gap_has_no_say_in_the_scale(far, share, rng):
    column = rng.normal(5, 2, 4000)
    is_far = rng.random(4000) < share
    column[is_far] = far + column[is_far] * (share == 0.5)
    scaler = fit_scaler(column[:, None], np.ones(4000), "columns", robust=True)
    assert 0.9 < scaler.scales[0] < 2.1
    assert abs(scaler.origin[0]) < 2e4


def test_two_values_keep_their_standard_deviation():
    column = 7.0 * (np.arange(100) % 2)
    assert_allclose(fit_scaler(column[:, None], np.ones(100), "columns", robust=True).scales, 3.5)
