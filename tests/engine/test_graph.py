import dask.array as da
import numpy as np
import pytest
import zarr
from zarr.storage import MemoryStore

from dlsddr.engine.graph import Graph, journaled
from dlsddr.engine.passes import add_up
from dlsddr.engine.sweep import LazyRows


def add_items(*parts):
    return list(map(add_up, *parts))


def shuffled(n_parts, count):
    graph = Graph()
    parts = [graph.hold("part", [[(k, item)] for item in range(count)]) for k in range(n_parts)]
    return graph, graph.shuffle("merge", add_items, parts, count, 4)


@pytest.mark.parametrize(("n_parts", "count"), [(1, 1), (1, 5), (9, 1), (17, 3), (5, 70), (66, 66)])
def test_a_shuffle_gives_each_item_all_its_parts_in_order(n_parts, count):
    graph, places = shuffled(n_parts, count)
    found = [item for (item,) in graph.run(places, "test")]
    assert found == [[(k, item) for k in range(n_parts)] for item in range(count)]


@pytest.mark.parametrize("n_parts", [256, 700, 2500])
def test_a_shuffles_tasks_are_in_proportion_to_its_parts(n_parts):
    graph = Graph()
    graph.shuffle("merge", add_items, [graph.hold("part", None) for _ in range(n_parts)], 256, 4)
    assert 6 * n_parts <= len(graph.tasks) < 7 * n_parts


@pytest.mark.parametrize("chunk", [5, 10, 40])
def test_runs_of_blocks_see_each_row_once_and_in_order(chunk, monkeypatch):
    monkeypatch.setattr("dlsddr.engine.sweep._MANY_TASKS", 8)
    rows = np.arange(998.0).reshape(-1, 2)
    points = da.from_zarr(zarr.create_array(MemoryStore(), data=rows, chunks=(chunk, 2)))
    source = LazyRows(points, da.arange(499, chunks=chunk)).in_blocks(10)
    assert len(source.each_block("test", list, add_up)[1]) == 13
    _, starts, blocks, weights = zip(*source.sweep("test", lambda b: [b], add_up), strict=True)
    assert starts == tuple(range(0, 499, 10))
    np.testing.assert_array_equal(np.concatenate(blocks), rows)
    np.testing.assert_array_equal(np.concatenate(weights), np.arange(499))


def test_a_journal_may_answer_for_a_graph():
    graph = Graph()
    one = graph.call("one", abs, -1)
    with journaled(lambda stage, run: (stage, run())):
        assert graph.run([one], "test") == ("test", (1,))
    assert graph.run([one], "test") == (1,)
