import errno
import re
import shutil
import warnings

import cloudpickle
import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from results import BLOCK_ROWS, SIZES, assert_same_store, blobs, files, ring
from zarr.storage import LocalStore, MemoryStore, WrapperStore

from dlsddr import LSDRF, LSLDGC, cluster, load, ridge
from dlsddr.core.ascent.status import Status
from dlsddr.errors import DlsddrWarning, InputError, StoreError
from dlsddr.io.stored.result import open_result, read_overview
from dlsddr.jobs import tally
from dlsddr.jobs.inputs import open_inputs

pytestmark = pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")

X = blobs()
TRUTH = np.repeat([0, 1, 2], SIZES)


@pytest.fixture(scope="module", autouse=True)
def small_blocks():
    with dask.config.set({"dlsddr.block-rows": 4 * BLOCK_ROWS}):
        yield


@pytest.fixture(scope="module")
def whole(tmp_path_factory, small_blocks):
    path = tmp_path_factory.mktemp("whole") / "out.zarr"
    cluster(X, path)
    return path


@pytest.fixture(scope="module")
def model(whole):
    return load(whole)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "new" / "out.zarr"


@pytest.fixture
def copy(whole, out):
    return shutil.copytree(whole, out)


@pytest.fixture
def partial(out):
    with pytest.raises(StoreError, match="no space left"), dask.config.set(scheduler="sync"):
        cluster(X, FillsUp(LocalStore(out), at="status/c/1"))
    return out


class FillsUp(WrapperStore):
    """A disk that is full from the write of the key ``at``, or from the ``at``-th write."""

    def __init__(self, store, at=None):
        super().__init__(store)
        self.at, self.written = at, []

    async def set(self, key, value):
        if self.at in (key, len(self.written)):
            raise OSError(errno.ENOSPC, "No space left on device")
        self.written.append(key)
        await super().set(key, value)


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def test_plain_xarray_opens_the_clusters(whole, model):
    with warnings.catch_warnings(action="error"):
        result = xr.open_zarr(whole)
    assert (result.label.dtype, result.status.dtype) == (np.int32, np.int8)
    np.testing.assert_array_equal(result.label, model.predict(X))
    assert (result.label.values == TRUTH).mean() > 0.99
    np.testing.assert_array_equal(result["mode"], model.cluster_centers_)
    counts = [(result.label.values == label).sum() for label in range(3)]
    np.testing.assert_array_equal(result.cluster_size, counts)
    assert result.status.flag_meanings.split()[Status.MISSING_INPUT] == "missing_input"


def test_ridges_and_their_filaments(out):
    result = ridge(pd.DataFrame(ring(), columns=["x", "y"]), out)
    assert isinstance(result.ridge.data, da.Array)
    assert result.feature.values.tolist() == ["x", "y"]
    assert np.nanmedian(np.abs(np.hypot(*result.ridge.values.T) - 1)) < 0.05
    ids = result.filament_id.values
    counts = [(ids == k).sum() for k in range(result.sizes["filament"])]
    np.testing.assert_array_equal(result.filament_size, counts)
    np.testing.assert_array_equal(np.isnan(result.distance), ids == -1)
    assert result.length.values.sum() == pytest.approx(2 * np.pi, rel=0.15)
    assert "label" not in read_overview(out)


def test_missing_rows_keep_their_place_and_are_counted(model, out):
    holed = X.copy()
    holed[[5, 700], 0] = np.inf, -999
    with pytest.warns(DlsddrWarning, match="2 have a missing"):
        result = cluster(holed, out, model=model, missing=-999)
    assert np.flatnonzero(result.status.values == Status.MISSING_INPUT).tolist() == [5, 700]
    assert result.label.values[[5, 700]].tolist() == [-1, -1]


@pytest.mark.long
@pytest.mark.parametrize("form", ["column", "chosen column", "variable", "array", "lazy"])
def test_weights_are_summed(form, model, out):
    w = np.random.default_rng(1).uniform(0, 2, len(X))
    table = pd.DataFrame({"w": w, "x": X[:, 0], "y": X[:, 1]})
    source, options = {
        "column": (table, {"weights": "w"}),
        "chosen column": (table.assign(z=1.0), {"weights": "w", "columns": ["x", "y"]}),
        "variable": (xr.Dataset({"X": (("i", "feature"), X), "w": ("i", w)}), {"weights": "w"}),
        "array": (X, {"weights": w}),
        "lazy": (X, {"weights": da.from_array(w, 77)}),
    }[form]
    result = cluster(source, out, model=model, **options)
    sums = [w[result.label.values == label].sum() for label in range(3)]
    np.testing.assert_allclose(result.cluster_size, sums)


def test_weights_reach_the_fit(out):
    assert cluster(X, out, weights=(TRUTH < 2) * 1.0).sizes["cluster"] == 2


def test_a_grid_comes_back_with_its_coordinates(model, out):
    coords = {
        "time": pd.date_range("2020-01-01", periods=30),
        "point": [f"site {i}" for i in range(40)],
        "depth": (("time", "point"), da.arange(1200, chunks=280).reshape(30, 40), {"units": "m"}),
        "label": "a name that the result uses too",
    }
    image = xr.DataArray(X.T.reshape(2, 30, 40), coords, dims=("band", "time", "point"))
    weights = xr.DataArray(np.arange(40.0), dims="point")
    result = cluster(image, out, model=model, weights=weights)
    np.testing.assert_array_equal(result.label, model.predict(X).reshape(30, 40))
    assert result.label.dims == ("time", "point")
    assert result.grid_label.item() == coords["label"]
    assert result.depth.units == "m"
    for name in ("time", "point", "depth"):
        np.testing.assert_array_equal(result[name], image[name])
    assert xr.open_zarr(out).label.shape == (1200,)


def test_the_overview_draws_the_input(whole):
    picture = read_overview(whole)
    (left, right), (bottom, top) = picture.extent.values
    expected, *_ = np.histogram2d(X[:, 1], X[:, 0], 512, [[bottom, top], [left, right]])
    np.testing.assert_array_equal(picture.density, expected)
    y, x = np.nonzero(picture.label.values == 1)
    assert left + x.mean() / 512 * (right - left) == pytest.approx(12, abs=0.5)
    assert bottom + y.mean() / 512 * (top - bottom) == pytest.approx(0, abs=0.5)


def test_the_overview_of_a_large_input_is_sampled(model, out, monkeypatch):
    monkeypatch.setattr(tally, "OVERVIEW_ROWS", 120)
    cluster(X, out, model=model)
    density = read_overview(out).density.values
    assert np.count_nonzero(density) <= 120
    assert density.sum() == pytest.approx(len(X), rel=0.05)


def test_one_feature(out):
    assert cluster(X[:1000, :1], out).sizes["cluster"] == 2
    assert read_overview(out).density.sum() > 950


def test_a_model_finds_its_columns(tmp_path):
    table = pd.DataFrame(X, columns=["x", "y"])
    fitted = LSLDGC(random_state=0).fit(table)
    fitted.save(tmp_path / "model")
    result = cluster(table.assign(z=0.0)[["z", "y", "x"]], MemoryStore(), model=tmp_path / "model")
    np.testing.assert_array_equal(result.label, fitted.predict(table))
    with pytest.raises(InputError, match="fitted on the columns"):
        cluster(table.rename(columns={"x": "lon"}), MemoryStore(), model=fitted)


@pytest.mark.long
@pytest.mark.parametrize(
    ("job", "source", "options", "words"),
    [
        (cluster, X[:1], {}, "row|sample"),
        (cluster, X[:0], {}, "no rows"),
        (cluster, X, {"columns": ["z"]}, "no column 'z'"),
        (cluster, X, {"weights": "w"}, "no column 'w'"),
        (cluster, X, {"weights": "1", "columns": ["0", "1"]}, "both"),
        (cluster, X, {"weights": np.ones(3)}, "one number for each"),
        (cluster, X, {"weights": -np.ones(len(X)), "model": True}, "negative"),
        (cluster, X, {"random_state": np.random.default_rng()}, "whole number"),
        (cluster, X[:, :1], {"model": True}, "fitted on 2 features"),
        (cluster, X, {"model": True, "preset": "paper"}, "fitted with preset"),
        (cluster, X, {"model": LSLDGC()}, "not fitted"),
        (cluster, X, {"model": LSDRF()}, "needs an LSLDGC"),
        (ridge, X, {"ridge_dim": 2}, "ridge_dim"),
    ],
)
def test_bad_input_leaves_nothing_and_destroys_nothing(job, source, options, words, whole, out):
    options = {name: whole if value is True else value for name, value in options.items()}
    with pytest.raises(InputError, match=words):
        job(source, out, **options)
    assert not out.parent.exists()
    shutil.copytree(whole, out)
    with pytest.raises(InputError, match=words):
        job(source, out, overwrite=True, **options)
    assert files(out) == files(whole)


def test_a_misspelt_option_is_refused(out):
    with pytest.raises(TypeError, match="'seed'"):
        cluster(X, out, seed=1)


@pytest.mark.slow
def test_a_job_stopped_at_any_write_resumes_to_the_same_bytes(model, tmp_path):
    with dask.config.set(scheduler="sync"):
        cluster(X, store := FillsUp(LocalStore(tmp_path / "undisturbed")), model=model)
        # The arrays of one group are written alike, so the first and last writes stand for all.
        groups = [key.rpartition("/c/")[0] or key for key in store.written]
        groups = [
            re.sub(r"^(model|overview/rows|peak|mode|cluster).*", r"\1", key) for key in groups
        ]
        ends = {at for key in groups for at in np.flatnonzero(np.equal(groups, key))[[0, -1]]}
        for stop in sorted(map(int, ends)):
            with pytest.raises(StoreError, match="no space left"):
                cluster(X, FillsUp(LocalStore(tmp_path / str(stop)), at=stop), model=model)
            cluster(X, tmp_path / str(stop), model=model)
            assert_same_store(files(tmp_path / str(stop)), files(tmp_path / "undisturbed"))


@pytest.mark.long
def test_a_resumed_job_keeps_its_model_and_blocks(partial, whole, monkeypatch):
    with pytest.raises(InputError, match="partial"):
        open_result(partial)
    done = [path.name for path in (partial / "progress/done/c").iterdir()]
    assert 0 < len(done) < 3
    assert (xr.open_zarr(partial, consolidated=False).status[400:800] == -1).all()
    monkeypatch.setattr(LSLDGC, "fit", None)
    with dask.config.set({"dlsddr.block-rows": 7}):
        cluster(da.from_array(X, chunks=(333, 1)), store := FillsUp(LocalStore(partial)))
    assert not {f"label/c/{block}" for block in done} & set(store.written)
    assert_same_store(files(partial), files(whole))
    cluster(X, store := FillsUp(LocalStore(partial)))
    assert store.written == []


def test_other_input_or_settings_are_refused(partial, model):
    nudged = X.copy()
    nudged[500, 1] += 1e-9
    before = files(partial)
    for job, source, options, words in [
        (cluster, nudged, {}, "values differ"),
        (cluster, np.roll(X, 400, axis=0), {}, "values differ"),
        (cluster, X[:-1], {}, "rows: 1200, not 1199"),
        (cluster, X, {"weights": np.ones(len(X))}, "weights"),
        (cluster, X, {"random_state": 1}, "random_state=0 and not 1"),
        (cluster, X, {"model": model}, "another model"),
        (ridge, X, {}, "by the cluster job"),
    ]:
        with pytest.raises(InputError, match=f"{words}.*--overwrite"):
            job(source, partial, **options)
    assert files(partial) == before


def test_input_that_changes_during_the_job_is_noticed(model, out):
    fickle = da.from_array(X).map_blocks(lambda x: x + (out / "label").exists(), meta=X[:0])
    with (
        dask.config.set({"dlsddr.hold-input": False}),
        pytest.raises(InputError, match="changed while"),
    ):
        cluster(fickle, out, model=model)
    np.testing.assert_array_equal(cluster(X, out, model=model).label, model.predict(X))


def test_a_flipped_bit_is_an_error(partial, whole, tmp_path):
    block = next((partial / "progress/done/c").iterdir()).name
    flip_a_bit(partial / "label/c" / block)
    with pytest.raises(StoreError, match=r"out\.zarr.* is damaged"):
        cluster(X, partial)

    flip_a_bit(shutil.copytree(whole, tmp_path / "whole") / "label/c/0")
    with pytest.raises(ValueError, match="checksum"):
        xr.open_zarr(tmp_path / "whole").label.compute()
    with pytest.raises(StoreError, match="is damaged"):
        cluster(X, tmp_path / "whole")

    zarr.create_array(tmp_path / "in.zarr", data=X, compressors=zarr.codecs.Crc32cCodec())
    flip_a_bit(tmp_path / "in.zarr/c/0/0")
    with pytest.raises(StoreError, match=r"in\.zarr is damaged"):
        cluster(tmp_path / "in.zarr", tmp_path / "other")


@pytest.mark.long
def test_a_lost_chunk_is_written_again(partial, whole):
    (partial / "label/c" / next((partial / "progress/done/c").iterdir()).name).unlink()
    (partial / "label/c/1.0123abcd.partial").write_bytes(b"a write that was killed")
    cluster(X, partial)
    assert_same_store(files(partial), files(whole))


@pytest.mark.filterwarnings("ignore:Object at notes.txt")
def test_overwrite_replaces_the_result_alone(copy):
    (copy / "notes.txt").write_text("mine")
    assert "label" not in ridge(ring(), copy, overwrite=True)
    assert (copy / "notes.txt").read_text() == "mine"


def test_overwrite_spares_the_input_and_other_folders(copy, tmp_path):
    np.save(copy / "in.npy", X)
    (tmp_path / "link").symlink_to(copy)
    before = files(copy)
    lazy = xr.open_zarr(copy).label
    for source in (copy, copy / "in.npy", tmp_path / "link/mode", LocalStore(copy), lazy):
        with pytest.raises(InputError, match="is, or holds, the input"):
            cluster(source, copy, overwrite=True)
    for other in (tmp_path, copy / "model", copy / "in.npy"):
        with pytest.raises(InputError, match="never replaced"):
            cluster(X, other, overwrite=True)
    assert files(copy) == before


@pytest.mark.long
def test_a_cluster_writes_the_same_bytes(client, whole, out):
    cluster(X, out)
    assert_same_store(files(out), files(whole))


@pytest.mark.long
def test_a_store_that_workers_do_not_share_is_noticed(client, model, out):
    with pytest.raises(StoreError, match="share"):
        cluster(X, MemoryStore(), model=model)
    with pytest.raises(StoreError, match="share"):
        cluster(X, f"memory://{out}", model=model)


@pytest.mark.long
def test_the_graph_of_ten_billion_rows_holds_the_model_once():
    class Step:
        pickled = 0

        def __reduce__(self):
            Step.pickled += 1
            return dict, ()

    source = zarr.create_array(MemoryStore(), shape=(10**10, 3), chunks=(10**6, 3), dtype="f8")
    graph, answers = open_inputs(source, None, {}).rows(10**6).each_block("map", Step())
    graph.reduce("merge-map", tally.merge_tallies, answers)
    tasks = graph.tasks
    assert 10_000 < len(tasks) < 25_000
    assert all("dlsddr" in dask.utils.key_split(key) for key in tasks if isinstance(key, tuple))
    Step.pickled = 0
    cloudpickle.dumps(tasks)
    assert Step.pickled == 1
