"""Sweeps of so many blocks that each task takes several."""

import gc
import pickle
import weakref

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from dask.task_spec import Task, TaskRef
from distributed import get_worker
from numpy.testing import assert_array_equal
from zarr.storage import MemoryStore

from dlsddr.engine.passes import add_up
from dlsddr.engine.runs import Run
from dlsddr.engine.sweep import LazyRows
from dlsddr.io.table.held import hold

ROWS = np.arange(998.0).reshape(-1, 2)


@pytest.fixture(autouse=True)
def _few_tasks(monkeypatch):
    monkeypatch.setattr("dlsddr.engine.sweep._MANY_TASKS", 8)


def stored(chunk):
    return da.from_zarr(zarr.create_array(MemoryStore(), data=ROWS, chunks=(chunk, 2)))


def listed(block):
    return [block]


def require_all_rows(points, expected=ROWS):
    source = LazyRows(points, da.arange(499, chunks=points.chunksize[0])).in_blocks(10)
    numbers, starts, blocks, weights = zip(*source.sweep("test", listed, add_up), strict=True)
    assert (numbers, starts) == (tuple(range(50)), tuple(range(0, 499, 10)))
    assert_array_equal(np.concatenate(blocks), expected)
    assert_array_equal(np.concatenate(weights), np.arange(499))


@pytest.mark.parametrize("chunk", [5, 10, 13, 40, 499])
def test_runs_see_each_row_once_and_in_order(chunk):
    require_all_rows(stored(chunk))


def test_what_all_blocks_need_stays_shared():
    require_all_rows((points := stored(40)) - points.max(axis=0), ROWS - ROWS[-1])


def test_workers_take_runs_of_stored_and_of_persisted_rows(client, tmp_path):
    points = da.from_zarr(zarr.create_array(tmp_path / "rows.zarr", data=ROWS, chunks=(40, 2)))
    for each in points, points.persist(), points.rechunk(10).persist(), da.from_array(ROWS, 10):
        require_all_rows(each)


@pytest.mark.parametrize(("chunk", "n_runs"), [(5, 8), (10, 8), (40, 7), (100, 5)])
def test_a_run_reads_its_own_chunks_and_each_once(chunk, n_runs):
    reads = []
    points = stored(chunk).map_blocks(lambda rows: reads.append(rows[0, 0]) or rows, meta=ROWS[:0])
    source = LazyRows(points).in_blocks(10)
    graph, answers = source.each_block("test", listed, add_up)
    assert len(answers) == n_runs and len(graph.tasks) <= n_runs + 2
    graph.run(answers, "test")
    assert sorted(reads) == ROWS[::chunk, 0].tolist()


def test_runs_that_read_storage_are_free_to_go_to_any_worker(client, tmp_path):
    points = da.from_zarr(zarr.create_array(tmp_path / "rows.zarr", data=ROWS, chunks=(10, 2)))
    for each, is_source in (points, True), (points.persist() + 1, False):
        graph, answers = LazyRows(each).each_block("test", listed, add_up)
        sent = pickle.loads(pickle.dumps([graph.tasks[answer.key] for answer in answers]))
        assert {task.data_producer for task in sent} == {is_source}


def test_sweeps_share_their_runs_and_nothing_else_keeps_those():
    one, two = (LazyRows(points) for points in [stored(10)] * 2)
    assert one._runs is two._runs is not LazyRows(one.points.persist())._runs
    runs = weakref.ref(one._runs)
    del one, two
    assert runs() is None


@pytest.mark.parametrize("chunk", [10, 100])
def test_a_block_is_freed_before_the_next_with_no_garbage_collection(chunk):
    seen = []

    def count_alive(block):
        seen.append(weakref.ref(block.points))
        return [sum(ref() is not None for ref in seen)]

    gc.disable()
    try:
        with dask.config.set(scheduler="sync"):
            assert set(LazyRows(stored(chunk)).sweep("test", count_alive, add_up)) == {1}
    finally:
        gc.enable()


def test_a_run_lets_go_of_a_chunk_after_its_last_block():
    tasks = {"chunk": Task("chunk", np.ones, TaskRef("length")), "c": Task("c", np.zeros, 1)}
    tasks |= {key: Task(key, np.sum, TaskRef("chunk")) for key in "ab"}
    run = pickle.loads(pickle.dumps(Run([["a"], ["b"], ["c"]], tasks)))
    assert run.needs == ["length"]
    blocks = run.read([3])
    assert next(blocks) == [3] and set(blocks.gi_frame.f_locals["values"]) == {"chunk"}
    assert next(blocks) == [3] and not blocks.gi_frame.f_locals["values"]


@pytest.mark.long
@pytest.mark.timeout(60)
def test_blocks_behind_a_peer_to_peer_rechunk(client):
    require_all_rows(da.from_array(ROWS, (499, 1)).rechunk((10, 2), method="p2p"))


@pytest.mark.long
@pytest.mark.parametrize("chunk", [10, 100])
@pytest.mark.parametrize("is_held", [False, True])
def test_the_scheduler_sees_the_annotations_of_the_input(client, chunk, is_held):
    for address in client.nthreads():

        def only_there(rows, address=address):
            return rows * (get_worker().address == address)

        points = da.from_array(ROWS, (chunk, 2))
        with dask.annotate(workers=[address]):
            points = points.map_blocks(only_there, meta=ROWS[:0])
        (points,) = hold(points + 0) if is_held else [points + 0]
        found = LazyRows(points).sweep("test", listed, add_up)
        assert_array_equal(np.concatenate([block.points for block in found]), ROWS)
