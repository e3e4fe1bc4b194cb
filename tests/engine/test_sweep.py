import dask.array as da
import numpy as np
import pytest

from dlsddr.engine.passes import add_up
from dlsddr.engine.sweep import LazyRows, choose_block_rows


def test_a_sweep_sees_each_row_once_and_in_order():
    rows = np.arange(2000.0).reshape(1000, 2)
    points = da.from_array(rows, chunks=((3, 500, 497), 1))
    weights = da.arange(1000, chunks=111)
    source = LazyRows(points, weights).in_blocks(13)
    seen = source.sweep("test", lambda block: [block], add_up)
    indices, starts, blocks, masses = zip(*seen, strict=True)
    assert (indices, starts) == (tuple(range(77)), tuple(range(0, 1000, 13)))
    assert {len(block) for block in blocks[:-1]} == {13}
    np.testing.assert_array_equal(np.concatenate(blocks), rows)
    np.testing.assert_array_equal(np.concatenate(masses), np.arange(1000))


@pytest.mark.parametrize(
    ("rows", "chunk", "expected"),
    [(100, 100, 100), (10**8, 10**6, 10**6), (2 * 10**6, 10**6, 250_000), (10**8, 5000, 2**20)],
)
def test_blocks_follow_the_source_where_they_can(rows, chunk, expected):
    assert choose_block_rows(da.empty((rows, 3), chunks=(chunk, 3))) == expected
