"""The sample that a result keeps for its map."""

import numpy as np
import pytest
import xarray as xr

from dlsddr.core.sample.sampling import Block
from dlsddr.jobs.kept_rows import Keeper, merge_kept

SIZES = np.array([99_000, 900, 100])
LABELS = np.repeat(np.arange(3, dtype=np.int32), SIZES)
POINTS = np.c_[np.arange(100_000.0), LABELS]


@pytest.fixture(autouse=True)
def little_room(monkeypatch):
    monkeypatch.setattr("dlsddr.jobs.kept_rows._MOST_ROWS", 1200)


def keep(shares, block_rows=100_000, points=POINTS, weights=None):
    keeper, parts = Keeper(len(points), shares), []
    for start in range(0, len(points), block_rows):
        run = slice(start, start + block_rows)
        block = Block(0, start, points[run], None if weights is None else weights[run])
        parts.append(keeper.keep(block, LABELS[run], None))
    return merge_kept(*parts).as_dataset()


def test_small_clusters_have_their_rows_and_the_weights_undo_that():
    kept = keep(SIZES / SIZES.sum())
    np.testing.assert_allclose(np.bincount(kept["member"]), [794, 205, 100], rtol=0.15)
    np.testing.assert_allclose(np.bincount(kept["member"], kept["weight"]), SIZES, rtol=0.15)
    np.testing.assert_array_equal(kept["place"][:, 1], kept["member"])


@pytest.mark.parametrize("shares", [[], [0.99, 0.009, 0.001], [1e-4, 0.5, 0.5]])
def test_the_blocks_do_not_matter_and_wrong_shares_cannot_fill_the_memory(shares):
    whole = keep(np.array(shares))
    xr.testing.assert_identical(whole, keep(np.array(shares), 7001))
    assert 1000 < whole.sizes["row"] <= 1200


def test_few_rows_are_all_kept_but_for_the_missing_and_the_weightless():
    points = np.array([[0, 1], [np.nan, 1], [2, 3], [4, 5.0]])
    kept = keep(np.empty(0), 4, points, np.array([2.0, 1, 0, 3])).sortby("weight")
    assert kept["place"].values.tolist() == [[0, 1], [4, 5]]
    assert kept["weight"].values.tolist() == [2, 3]
