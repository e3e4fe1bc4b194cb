"""Input that is a Dask collection: computed once, with weights and columns on the right rows."""

import gc
import tracemalloc
from collections import Counter

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from processes import wait_until
from results import SIZES, assert_same_store, blobs, files
from zarr.storage import MemoryStore

import dlsddr
from dlsddr import LSLDGC
from dlsddr.errors import DlsddrWarning, InputError, StoreError
from dlsddr.io.table import held

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")]

# Only the smallest cluster has weight, so any weight on a wrong row shows.
TRUTH = np.repeat(range(3), SIZES)
TABLE = pd.DataFrame(blobs(), columns=["x", "y"]).assign(w=1.0 * (TRUTH == 2), truth=TRUTH)


def merged():
    table = TABLE.assign(key=range(len(TABLE)))
    left, right = table[["key", "x", "y"]], table[["key", "w", "truth"]]
    left, right = (dd.from_pandas(t.sample(frac=1, ignore_index=True), 8) for t in (left, right))
    return left.merge(right)


def mixed_anew():
    return dd.from_pandas(TABLE, 2).map_partitions(lambda part: part.sample(frac=1))


@pytest.fixture(params=["threads", "workers"])
def anywhere(request):
    if request.param == "workers":
        request.getfixturevalue("client")


@pytest.fixture
def on_disk(monkeypatch, tmp_path):
    monkeypatch.setattr(held, "_MEMORY_BYTES", 0)
    (tmp_path / "scratch").mkdir()
    with dask.config.set({"temporary-directory": str(tmp_path / "scratch")}):
        yield tmp_path / "scratch"


@pytest.mark.parametrize("make", [merged, mixed_anew])
def test_weights_stay_on_their_rows(make, anywhere, tmp_path):
    frame, mean = make(), TABLE.query("w > 0")[["x", "y"]].mean()
    model = LSLDGC(random_state=0).fit(frame[["x", "y"]], sample_weight=frame["w"])
    result = dlsddr.cluster(frame[["x", "y"]], tmp_path / "out", weights=frame["w"])
    assert_allclose(model.cluster_centers_, [mean], atol=0.5)
    assert_allclose(result["mode"], [mean], atol=0.5)
    assert result["cluster_size"].values.tolist() == [SIZES[2]]


@pytest.mark.parametrize("make", [merged, mixed_anew])
@pytest.mark.parametrize("kind", ["frame", "array"])
def test_labels_are_joined_to_their_rows(make, kind, anywhere, on_disk, tmp_path):
    frame = make()[["x", "y", "truth"]]
    source = frame if kind == "frame" else frame.to_dask_array()
    dlsddr.cluster(source, tmp_path / "out.parquet", columns=[0, 1])
    found = pd.read_parquet(tmp_path / "out.parquet")
    assert len(found) == len(TABLE)
    assert_array_equal(found["label"], found.iloc[:, 2])


def test_weights_from_another_shuffle_are_refused():
    frame = merged()
    arrays = frame[["x", "y"]].to_dask_array(), frame["w"].to_dask_array()
    for points, weights in arrays, (frame[["x", "y"]], frame["w"].compute()):
        with pytest.raises(InputError, match=r"wrong rows.*persist"):
            LSLDGC().fit(points, sample_weight=weights)
        with pytest.raises(InputError, match=r"wrong rows.*persist"):
            dlsddr.cluster(points, MemoryStore(), weights=weights)


def test_one_shuffled_array_or_a_sorted_frame_may_give_the_weights():
    array, frame = merged()[["x", "y", "w"]].to_dask_array(), merged().sort_values("key")
    assert LSLDGC().fit(array[:, :2], sample_weight=array[:, 2]).n_clusters_ == 1
    with pytest.warns(DlsddrWarning, match="no ties"):
        assert LSLDGC().fit(frame[["x", "y"]], sample_weight=TABLE["w"]).n_clusters_ == 1


def test_answers_by_position_come_with_a_warning_unless_the_order_is_fixed(recwarn):
    frame = merged()[["x", "y"]]
    model = LSLDGC().fit(kept := frame.persist())
    assert DlsddrWarning not in [each.category for each in recwarn]
    assert_array_equal(model.labels_, model.predict(kept.compute()))
    for call in model.predict, LSLDGC().fit, lambda X: dlsddr.cluster(X, MemoryStore()):
        with pytest.warns(DlsddrWarning, match="by position"):
            call(frame)


def counted(kind, folder):
    """Return lazy rows that leave a file for each computation of each of their four blocks."""

    def mark(block):
        if len(block) > 1:
            number = len(list(folder.glob(f"{np.asarray(block)[0, 0]}_*")))
            (folder / f"{np.asarray(block)[0, 0]}_{number}").touch()
        return block

    folder.mkdir()
    if kind == "frame":
        return dd.from_pandas(TABLE[["x", "y"]], 4).map_partitions(mark, meta=TABLE[["x", "y"]])
    array = da.from_array(blobs(), (300, 2)).map_blocks(mark, meta=blobs()[:0])
    return array if kind == "array" else xr.DataArray(array, dims=("point", "feature"))


def computations(folder):
    return set(Counter(path.name.partition("_")[0] for path in folder.iterdir()).values())


@pytest.mark.parametrize("kind", ["frame", "array", "xarray"])
def test_input_is_computed_once(kind, anywhere, on_disk, tmp_path):
    dlsddr.cluster(counted(kind, tmp_path / "a"), tmp_path / "out.zarr")
    dlsddr.cluster(counted(kind, tmp_path / "b"), tmp_path / "out.csv")
    model = LSLDGC().fit(counted(kind, tmp_path / "c"))
    assert [computations(tmp_path / name) for name in "abc"] == [{1}] * 3
    gc.collect()
    assert not list(on_disk.glob("dlsddr-*"))
    assert_array_equal(model.labels_, TRUTH)


def test_workers_hold_nothing_once_a_fit_has_ended(client, tmp_path):
    model = LSLDGC().fit(counted("frame", tmp_path / "a"))
    gc.collect()
    wait_until(lambda: not client.futures)  # The client's own thread releases them.
    assert_array_equal(model.labels_.compute(scheduler="sync"), TRUTH)


@pytest.mark.parametrize("kind", ["frame", "array"])
def test_without_room_each_pass_reads_the_input(kind, anywhere, on_disk, monkeypatch, tmp_path):
    dlsddr.cluster(counted(kind, tmp_path / "a"), tmp_path / "held")
    monkeypatch.setattr("dlsddr.io.storage.temporary.TemporaryFile.append", lambda *_: None)
    monkeypatch.setattr(held, "_worker_room", lambda: (1000, 1000))
    dlsddr.cluster(counted(kind, tmp_path / "b"), tmp_path / "read")
    assert min(computations(tmp_path / "b")) >= 3
    assert_same_store(files(tmp_path / "held"), files(tmp_path / "read"))


def test_shuffled_rows_that_cannot_be_held_are_refused(on_disk, monkeypatch):
    monkeypatch.setattr("dlsddr.io.storage.temporary.TemporaryFile.append", lambda *_: None)
    with pytest.raises(StoreError, match="temporary-directory"):
        LSLDGC().fit(merged()[["x", "y"]])


def test_too_many_columns_are_refused_before_any_is_read():
    wide = da.zeros((100, 5000)).map_blocks(lambda _: 1 / 0, meta=np.empty((0, 0)))
    for call in LSLDGC().fit, lambda X: dlsddr.cluster(X, MemoryStore()):
        with pytest.raises(InputError, match=r"5,?000"):
            call(wide)


def test_a_fit_keeps_no_copy_of_its_rows_and_notices_if_they_change():
    X = np.tile(blobs(), (50, 4)) + np.random.default_rng(1).normal(size=(60_000, 8))
    LSLDGC(sample_size=500).fit(X)
    tracemalloc.start()
    model = LSLDGC(sample_size=500).fit(X)
    gc.collect()
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < X.nbytes / 4
    assert set(model.cut(n_clusters=2).labels_) == {0, 1}
    X[-1, 0] += 1
    with pytest.warns(DlsddrWarning, match="X has changed"):
        assert not hasattr(model.cut(n_clusters=2), "labels_")
