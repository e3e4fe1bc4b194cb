"""Arrays, stores and typed tables as points."""

import decimal
import pickle

import dask
import dask.array as da
import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr
from fsspec.implementations.memory import MemoryFileSystem
from numpy import nan
from numpy.testing import assert_array_equal

from dlsddr.errors import InputError, StoreError
from dlsddr.io.readers.points import open_gridded, open_points
from dlsddr.io.table import blocks

X = np.arange(3000.0).reshape(1000, 3)
NAMES = ["a", "b", "c"]
FRAME = pd.DataFrame(X, columns=NAMES)
TABLE = xr.DataArray(X, dims=("point", "feature"), coords={"feature": np.array(NAMES, object)})
BLOCK_ROWS = 100


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", BLOCK_ROWS * 3 * 8)


def bare_zarr(path, **layout):
    zarr.create_array(str(path), data=X, **layout)


def group(path, **options):
    TABLE.to_dataset(name="v").to_zarr(path, consolidated=False, **options)


def parquet_folder(path):
    path.mkdir()
    for i in range(20):
        FRAME[50 * i : 50 * i + 50].to_parquet(path / f"part.{i}.parquet")
    (path / "_SUCCESS").touch()


def npy(path, values):
    with path.open("wb") as stream:
        np.save(stream, values)


WRITERS = {
    "zarr 3": lambda path: bare_zarr(path, chunks=(30, 2)),
    "zarr 2": lambda path: bare_zarr(path, chunks=(30, 3), zarr_format=2),
    "zarr in one chunk": lambda path: bare_zarr(path, chunks=(1000, 3)),
    "zarr in shards": lambda path: bare_zarr(path, chunks=(20, 3), shards=(40, 3)),
    "zarr 3 group": group,
    "zarr 2 group": lambda path: group(path, zarr_format=2),
    "zarr columns": lambda path: FRAME.to_xarray().to_zarr(path, consolidated=False),
    "netcdf 4": lambda path: TABLE.T.to_netcdf(path, engine="h5netcdf"),
    "netcdf 3": lambda path: TABLE.to_netcdf(path, engine="scipy"),
    "parquet": FRAME.to_parquet,
    "parquet in small groups": lambda path: FRAME.to_parquet(path, row_group_size=30),
    "parquet folder": parquet_folder,
    "npy": lambda path: npy(path, X),
    "npy by column": lambda path: npy(path, np.asfortranarray(X).astype(">i4")),
    "npy records": lambda path: npy(path, FRAME.to_records(index=False)),
}


def check(points):
    assert points.dims == ("point", "feature")
    assert list(points.coords) == ["feature"]
    assert points.feature.dtype == object
    assert points.dtype == np.float64
    assert points.data.name.startswith("dlsddr-read-")
    assert points.chunks[1] == (3,)
    assert BLOCK_ROWS / 2 <= min(points.chunks[0][:-1]) <= max(points.chunks[0]) <= BLOCK_ROWS
    assert_array_equal(pickle.loads(pickle.dumps(points)), X)


@pytest.mark.long
@pytest.mark.parametrize("kind", WRITERS)
def test_files_open_lazily_by_their_contents(tmp_path, small_blocks, kind):
    WRITERS[kind](path := tmp_path / "data")
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        points, grid = open_gridded(path)
    assert grid is None
    check(points)
    chosen = open_points(path, columns=[2, 0], missing=2)
    assert_array_equal(chosen, np.where(X == 2, nan, X)[:, [2, 0]])


@pytest.mark.parametrize("kind", ["zarr 3 group", "netcdf 4", "netcdf 3", "parquet folder", "npy"])
def test_urls(tmp_path, small_blocks, kind):
    WRITERS[kind](tmp_path / "data")
    url = f"memory://{tmp_path.name}/data"
    fsspec.filesystem("memory").put(str(tmp_path / "data"), url, recursive=True)
    assert_array_equal(open_points(url).compute(scheduler="sync"), X)


@pytest.mark.long
def test_workers_read_every_format(tmp_path, small_blocks, client):
    for kind in ("zarr in shards", "zarr 3 group", "netcdf 4", "netcdf 3", "parquet", "npy"):
        WRITERS[kind](tmp_path / kind)
        assert_array_equal(open_points(tmp_path / kind), X)


@pytest.mark.parametrize(
    "source",
    [
        X,
        X.astype("i2"),
        X.tolist(),
        FRAME.assign(site="here", never=nan).reset_index(),
        FRAME.convert_dtypes(),
        da.from_array(X, chunks=(7, 2)),
        da.from_array(X, chunks=(50, 3))[da.from_array(X[:, 0], chunks=50) >= 0],
        TABLE,
        TABLE.T.chunk(),
        TABLE.to_dataset("feature"),
        zarr.array(X),
        zarr.array(X).store,
    ],
    ids=lambda source: type(source).__name__,
)
def test_objects_in_memory(small_blocks, source):
    points = open_points(source)
    assert max(points.chunks[0]) <= BLOCK_ROWS
    assert points.dtype == np.float64
    assert_array_equal(points, X)


def test_a_dask_data_frame(small_blocks):
    frames = pytest.importorskip("dask.dataframe")
    frame = frames.from_pandas(FRAME.assign(site="here"), npartitions=30)
    check(open_points(frame))
    assert_array_equal(open_points(frame[frame.a >= 300], columns="c"), X[100:, 2:])


def test_what_is_missing_becomes_nan_and_the_source_is_untouched():
    values = np.array([[1, np.inf], [-999.9, 2], [3, 4]], "f4")
    points = open_points(np.ma.masked_equal(values, 4), missing=-999.9)
    assert points.dtype == np.float32
    assert_array_equal(points, [[1, nan], [nan, 2], [3, nan]])
    assert np.isinf(values[0, 1])


def test_ten_billion_rows_open_as_a_small_graph(tmp_path):
    array = zarr.create_array(tmp_path, shape=(10**10, 3), chunks=(1000, 3), dtype="f8")
    array[-1] = [1, 2, 3]
    points = open_points(tmp_path)
    rows = points.chunks[0][0]
    assert rows % 1000 == 0
    assert 16 * 2**20 <= rows * 24 <= 32 * 2**20
    assert len(points.data.dask) < 3 * points.data.npartitions


@pytest.mark.parametrize("write", [bare_zarr, group])
@pytest.mark.parametrize(("shard", "block"), [(40, 80), (1000, 100)])
def test_blocks_are_whole_shards_unless_those_are_huge(tmp_path, small_blocks, write, shard, block):
    layout = {"chunks": (10, 3), "shards": (shard, 3)}
    write(tmp_path / "z", **(layout if write is bare_zarr else {"encoding": {"v": layout}}))
    assert open_points(tmp_path / "z").chunks[0][0] == block


def test_features_along_the_first_axis_are_still_read_in_blocks(tmp_path):
    zarr.create_array(tmp_path, shape=(3, 10**9), chunks=(1, 10**5), dtype="f8")
    with pytest.raises(InputError, match="`feature_dim` from 'dim_0'"):
        open_points(tmp_path)
    points = open_points(tmp_path, feature_dim="dim_0")
    assert points.shape == (10**9, 3)
    assert points.chunks[0][0] == 1_300_000


def test_rewritten_data_gets_another_name(tmp_path):
    bare_zarr(tmp_path)
    before = open_points(tmp_path).data.name
    zarr.open_array(tmp_path)[0, 0] = 7
    assert open_points(tmp_path).data.name != before


def test_zero_is_a_value_in_format_2(tmp_path):
    root = zarr.open_group(tmp_path, zarr_format=2)
    root.create_array("v", data=X, fill_value=0, attributes={"_ARRAY_DIMENSIONS": ["n", "d"]})
    assert_array_equal(open_points(tmp_path), X)
    assert_array_equal(open_points(tmp_path / "v"), X)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_packed_values_are_unpacked(tmp_path, zarr_format, dtype):
    packing = {"dtype": dtype, "scale_factor": 0.5, "_FillValue": -1}
    TABLE.where(X != 5).to_dataset(name="v").to_zarr(
        tmp_path, consolidated=False, zarr_format=zarr_format, encoding={"v": packing}
    )
    for source in (tmp_path, tmp_path / "v"):
        assert_array_equal(open_points(source), np.where(X == 5, nan, X))


def test_variables_of_a_group(tmp_path):
    root = zarr.open_group(tmp_path)
    for name in ("first", "second", "run/third"):
        root.create_array(name, data=X + len(name))
    assert_array_equal(open_points(tmp_path, variable="second"), X + 6)
    assert_array_equal(open_points(root, variable="run/third"), X + 9)
    with pytest.raises(InputError, match="`variable` from 'first', 'second'"):
        open_points(tmp_path)
    with pytest.raises(InputError, match=r"no variable 'third'.*'run/third'"):
        open_points(tmp_path, variable="third")


@pytest.mark.parametrize("kind", ["zarr", "netcdf", "npy"])
def test_a_stored_image_comes_with_its_grid(tmp_path, small_blocks, kind):
    image = xr.DataArray(X.reshape(20, 50, 3), dims=("y", "x", "band"), name="v")
    image = image.assign_coords(y=np.arange(20) / 2)
    path = tmp_path / "image"
    if kind == "zarr":
        image.transpose("band", ...).chunk(y=7, x=11, band=1).to_zarr(path, consolidated=False)
    elif kind == "netcdf":
        image.to_netcdf(path, engine="h5netcdf")
    else:
        npy(path, np.asfortranarray(image))
    points, grid = open_gridded(path)
    assert_array_equal(points, X)
    restored = pickle.loads(pickle.dumps(grid)).restore(points.data[:, 0])
    assert_array_equal(restored, image[..., 0])
    if kind != "npy":
        assert_array_equal(restored.sel(y=1.5), image.sel(y=1.5)[:, 0])


def test_parquet_types(tmp_path):
    frame = pd.DataFrame(
        {"site": ["a", "b"], "n": pd.array([1, None]), "never": nan, "x": np.float32([0.5, 2])},
        index=[4, 9],
    )
    frame["price"] = [decimal.Decimal("1.25"), decimal.Decimal("2.50")]
    frame.to_parquet(path := tmp_path / "t.parquet")
    points = open_points(tmp_path / "*.parquet")
    assert points.feature.values.tolist() == ["n", "x", "price"]
    assert_array_equal(points, [[1, 0.5, 1.25], [nan, 2, 2.5]])
    assert open_points(path, columns="x").dtype == np.float32
    with pytest.raises(InputError, match=r"'site' holds .*string"):
        open_points(path, columns=["site", "x"])
    pq.write_table(pa.table({"n": [1]}), tmp_path / "u.parquet")
    with pytest.raises(InputError, match=r"u\.parquet has no single column '(x|never)'"):
        open_points(tmp_path)


@pytest.mark.parametrize("kind", ["parquet", "npy", "netcdf 4", "netcdf 3"])
@pytest.mark.filterwarnings("ignore")
def test_a_file_cut_short_is_refused(tmp_path, kind):
    WRITERS[kind](path := tmp_path / "data")
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(InputError, match=r"cannot be read|cut short"):
        open_points(path)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("absent.csv", {}, "no file or store at absent.csv"),
        ("absent-*.parquet", {}, "No file matches"),
        (".", {}, "holds no data files"),
        (object(), {}, "cannot be read from a object"),
        ([[1, 2], [3]], {}, "one length"),
        (np.array([["a"]]), {}, "real numbers"),
        (np.ones((2, 2), complex), {}, "real numbers"),
        (np.ones((2, 10_001)), {}, "`feature_dim`"),
        (FRAME.assign(site="here"), {"columns": ["site"]}, "'site' holds text"),
        (FRAME, {"columns": []}, "one or more"),
        (FRAME, {"columns": [3]}, "no column '3'"),
        (FRAME, {"separator": ";"}, "`separator` applies only"),
        (TABLE.to_dataset(name="v"), {"variable": "w"}, "no variable 'w'"),
        (xr.Dataset({"u": TABLE, "v": TABLE}), {}, "`variable` from 'u', 'v'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(tmp_path, monkeypatch, source, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        open_points(source, **options)


class Guarded(MemoryFileSystem):
    """A store in memory that takes a secret, and raises the faults that a test lines up."""

    protocol = "guarded"
    faults = ()

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.replace("guarded://", "memory://"))

    def _fail(self):
        if fault := next(iter(Guarded.faults), None):
            raise fault

    def cat_file(self, *args, **kwargs):
        self._fail()
        return super().cat_file(*args, **kwargs)

    def _open(self, *args, **kwargs):
        self._fail()
        return super()._open(*args, **kwargs)


@pytest.mark.parametrize("write", [FRAME.to_csv, WRITERS["parquet"], WRITERS["npy"]])
@pytest.mark.usefixtures("far_workers")
def test_passing_faults_are_retried_and_no_secret_is_shown(tmp_path, monkeypatch, caplog, write):
    fsspec.register_implementation("guarded", Guarded, clobber=True)
    write(tmp_path / "data")
    Guarded().pipe_file(url := "guarded://bucket/data", (tmp_path / "data").read_bytes())
    with caplog.at_level("INFO", "dlsddr"):
        points = open_points(url, storage_options={"secret": "swordfish"})
    monkeypatch.setattr(Guarded, "faults", iter([ConnectionResetError()] * 2))
    assert_array_equal(points, X)
    monkeypatch.setattr(Guarded, "faults", [PermissionError("swordfish is wrong")])
    with pytest.raises(StoreError, match="refused") as error:
        points.compute()
    assert "swordfish" not in f"{error.value} {points!r} {dict(points.data.dask)} {caplog.text}"
