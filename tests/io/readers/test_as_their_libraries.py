"""The points are what each format's own library gives, or the file is refused with a cure."""

import gzip
import os
import struct
import subprocess
import sys
import threading
import time

import flowio
import fsspec
import h5py
import laspy
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import writers
import xarray as xr
from astropy.io import fits, votable
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from plyfile import PlyData, PlyElement
from scipy.sparse import csr_array

from dlsddr import DlsddrWarning, InputError, open_points
from dlsddr.io.readers.points import open_source
from dlsddr.io.table.columns import longitude_and_latitude
from dlsddr.jobs.joining import batches_of

TABLE, SEEDS = writers.points(), range(8)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("dlsddr.io.table.blocks.BLOCK_BYTES", 2**13)
    monkeypatch.setattr("dlsddr.io.table.lazy._BATCH_BYTES", 2**12)


def names_of(points):
    return points["feature"].values.tolist()


def columns_of(source, **options):
    return pa.Table.from_batches(batches_of(open_source(source, **options).all_columns(), False))


@pytest.mark.long
@pytest.mark.parametrize("seed", range(12))
def test_las_is_as_in_laspy(seed, tmp_path, small_blocks):
    rng, path = np.random.default_rng(seed), tmp_path / ("t.laz" if seed % 3 else "t.las")
    header = laspy.LasHeader(point_format=int(rng.choice([0, 1, 3, 6, 7, 8])), version="1.4")
    header.scales, header.offsets = 10.0 ** rng.integers(-3, 0, 3), rng.uniform(0, 1e6, 3)
    extra = {"scales": [0.01], "offsets": [5], "no_data": [-99]}
    header.add_extra_dim(laspy.ExtraBytesParams("height", "i2", **extra))
    cloud = laspy.LasData(header, laspy.ScaleAwarePointRecord.zeros(n := 900, header=header))
    for name in ("X", "Y", "Z", "intensity", "height"):
        cloud.points.array[name] = rng.integers(-100, 100, n)
    cloud.withheld = rng.random(n) < 0.05
    if seed % 3 == 2:
        writers.copc_like(cloud, path, np.unique(rng.integers(1, n, 9)))
    else:
        cloud.write(path)
    read, names = laspy.read(path), ["x", "y", "z", "intensity", "height"]
    expected = np.column_stack([read[name] for name in names])
    expected[read.points.array["height"] == -99, 4] = np.nan
    assert_array_equal(columns_of(path).select(names).to_pandas(), expected)
    expected[np.asarray(read.withheld) > 0] = np.nan
    assert_array_equal(open_points(path, columns=names), expected)


@pytest.mark.long
@pytest.mark.parametrize("seed", SEEDS)
def test_fits_is_as_in_astropy(seed, tmp_path, small_blocks):
    rng, n = np.random.default_rng(seed), 500
    forms = {"B": "u1", "I": "i2", "J": "i4", "K": "i8", "E": "f4", "D": "f8"}
    columns = [
        fits.Column(f"c{k}", form, array=rng.uniform(0, 200, n).astype(forms[form]))
        for k, form in enumerate(rng.choice(list(forms), 4))
    ]
    words = ["ab"[: k % 3] + "x" * k for k in rng.integers(1, 9, n)]
    lists = np.array([rng.normal(size=k) for k in rng.integers(0, 4, n)], object)
    columns += [
        fits.Column("words", "PA()", array=np.array(words, object)),
        fits.Column("big", "J", bzero=2**31, array=rng.integers(2**32, size=n, dtype="u4")),
        fits.Column("lists", "PQ"[seed % 2] + "D()", array=lists),
        fits.Column("pair", "2E", array=rng.random((n, 2))),
    ]
    fits.BinTableHDU.from_columns(columns).writeto(path := tmp_path / "t.fits")
    with fits.open(path, mode="update") as written:
        written[1].header.update(TSCAL1=0.5, TZERO1=3)
    read, names = fits.getdata(path), ["c0", "c1", "c2", "c3", "big", "pair"]
    assert_array_equal(open_points(path), np.column_stack([read[name] for name in names]))
    found = columns_of(path)
    assert found["words"].to_pylist() == words
    assert found["lists"].to_pylist() == [row.tolist() for row in lists]


@pytest.mark.parametrize("seed", SEEDS)
def test_ply_is_as_in_plyfile(seed, tmp_path, small_blocks):
    rng = np.random.default_rng(seed)
    kinds = rng.choice(["i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"], 5)
    rows = np.rec.fromarrays(rng.uniform(0, 100, (5, 900)), list(zip("axzby", kinds, strict=True)))
    style = {"text": seed % 4 == 0, "byte_order": "<>"[seed % 2], "comments": ["end"]}
    PlyData([PlyElement.describe(rows, "vertex")], **style).write(path := tmp_path / "t.ply")
    read = PlyData.read(path)["vertex"]
    assert_array_equal(open_points(path, columns=list("xyz")).T, [read[name] for name in "xyz"])


def fcs_bytes(rows, datatype="F", follows=0, **keywords):
    """Write a structured array as one data set. ``follows`` says that another comes after it."""
    text = {"PAR": len(rows.dtype), "TOT": len(rows), "MODE": "L", "DATATYPE": datatype}
    text["BYTEORD"] = "4,3,2,1" if rows.dtype[0].byteorder == ">" else "1,2,3,4"
    for n, name in enumerate(rows.dtype.names, 1):
        bits = 8 * rows.dtype[name].itemsize
        text |= {f"P{n}N": name, f"P{n}B": bits, f"P{n}E": "0,0", f"P{n}R": 2 ** min(bits, 18)}
    end = 1000 + rows.nbytes
    text |= {"BEGINDATA": 1000, "ENDDATA": end - 1, "NEXTDATA": end * follows} | keywords
    body = "|" + "".join(f"${key}|{value}|" for key, value in text.items())
    top = "FCS3.1    " + "".join(f"{x:8}" for x in (58, 57 + len(body), 1000, end - 1, 0, 0))
    return (top + body).ljust(1000).encode() + rows.tobytes()


@pytest.mark.parametrize("seed", SEEDS)
def test_fcs_is_as_in_flowio(seed, tmp_path, small_blocks):
    datatype, kind = [("F", "f4"), ("D", "f8"), ("I", "u2"), ("I", "u4")][seed % 4]
    values = np.random.default_rng(seed).uniform(0, 60_000, (3, 900))
    rows = np.rec.fromarrays(values, [(name, "<>"[seed // 4] + kind) for name in "abc"])
    (path := tmp_path / "t.fcs").write_bytes(fcs_bytes(rows, datatype))
    (tmp_path / "t.fcs.gz").write_bytes(gzip.compress(path.read_bytes()))
    for source in (path, tmp_path / "t.fcs.gz"):
        assert_array_equal(open_points(source), flowio.FlowData(path).as_array(preprocess=False))


def test_fcs_channels_and_data_sets(tmp_path):
    rows = np.array([(0.5, 1000), (1.5, 1001)], [("FSC", "<f4"), ("Time", "<u4")])
    first = fcs_bytes(rows, follows=1, P2DATATYPE="I")
    (path := tmp_path / "t.fcs").write_bytes(
        first + fcs_bytes(rows[["FSC"]].astype([("FSC", "<f4")]), P1E="4,1")
    )
    with pytest.raises(InputError, match="2 tables: choose the `variable` from '0', '1'"):
        open_points(path)
    with pytest.warns(DlsddrWarning, match="'Time' .* is a feature"):
        assert_array_equal(open_points(path, variable="0"), rows.tolist())
    with pytest.warns(DlsddrWarning, match="PnE is not applied"):
        assert_array_equal(open_points(path, variable="1"), [[0.5], [1.5]])


@pytest.mark.parametrize("seed", SEEDS)
def test_npy_is_as_in_numpy(seed, tmp_path, small_blocks):
    rng = np.random.default_rng(seed)
    values = rng.uniform(0, 100, (30, 40, 3)[seed % 2 :]).astype(rng.choice([">f4", "<i2", "f8"]))
    np.save(path := tmp_path / "t.npy", np.asarray(values, order="CF"[seed // 4]))
    assert_array_equal(open_points(path), np.load(path).reshape(-1, 3))


@pytest.mark.long
@pytest.mark.parametrize("seed", range(12))
def test_netcdf_is_as_in_xarray(seed, tmp_path, small_blocks):
    rng, dim = np.random.default_rng(seed), ["obs", "time"][seed % 2]
    group, count = [None, "PRODUCT", "a/b", None][seed % 4], 1 + seed // 4
    style = {"format": "NETCDF3_64BIT"} if seed % 4 == 3 else {"group": group}
    for number in range(count):
        values = np.where(rng.random((2, 700)) < 0.1, np.nan, rng.uniform(270, 290, (2, 700)))
        packing = {
            "dtype": "i2",
            "scale_factor": 0.01,
            "add_offset": 275 + number,
            "_FillValue": -9999,
        }
        given = xr.Dataset({"t": (dim, values[0]), "s": (dim, values[1])})
        encoding = {"t": packing, "s": {"_FillValue": -999.0}}
        given.to_netcdf(tmp_path / f"{number}.nc", engine="netcdf4", encoding=encoding, **style)
    read = [xr.load_dataset(tmp_path / f"{k}.nc", group=group) for k in range(count)]
    expected = xr.concat(read, dim)[["s", "t"]].to_dataframe()
    for options in {}, {"variable": group}:
        assert_allclose(open_points(tmp_path, columns=["s", "t"], **options), expected)
    assert_allclose(open_points(tmp_path, variable="t")[:, 0], expected["t"])
    assert_allclose(columns_of(tmp_path).select(["s", "t"]).to_pandas(), expected)


@pytest.mark.parametrize("block", [0, 512, 1024, 4096])
@pytest.mark.parametrize("name", ["points", "scan/points"])
def test_hdf5_is_as_in_h5py(block, name, tmp_path, small_blocks):
    with h5py.File(path := tmp_path / "t.h5", "w", userblock_size=block) as root:
        root.create_dataset(name, data=TABLE, chunks=(70, 2), compression="gzip")
    assert_array_equal(open_points(path), TABLE)
    fsspec.filesystem("memory").pipe(remote := f"memory://{block}/{name}", path.read_bytes())
    assert_array_equal(open_points(remote), TABLE)


@pytest.mark.long
@pytest.mark.parametrize("style", ["nullable", "0.7", "0.6"])
def test_anndata_of_any_age(style, tmp_path, small_blocks):
    genes, codes = [f"g{k}" for k in range(20_000)], np.int8([1, -1, 0, 1])
    counts = csr_array(([1.0, 2, 3], ([0, 1, 3], [7, 19_999, 7])), (4, 20_000))
    with h5py.File(path := tmp_path / "t.h5ad", "w") as root:
        root.update({f"X/{name}": getattr(counts, name) for name in ("data", "indices", "indptr")})
        root["X"].attrs["h5sparse_shape" if style == "0.6" else "shape"] = counts.shape
        if style == "0.6":
            root["var"] = np.array([(gene,) for gene in genes], [("index", "S6")])
            root["obs"] = np.array([("T",), ("",), ("B",), ("T",)], [("kind", "S1")])
        elif style == "0.7":
            root.update(
                {"var/_index": genes, "obs/kind": codes, "obs/__categories/kind": ["B", "T"]}
            )
            root["obs/kind"].attrs["categories"] = root["obs/__categories/kind"].ref
        else:
            root.update({"var/_index/values": genes, "var/_index/mask": np.zeros(20_000, bool)})
            root.update({"obs/kind/codes": codes, "obs/kind/categories": ["B", "T"]})
    opened = open_source(path, variable="X", columns=["g19999", "g7"])
    assert_array_equal(opened.points, [[0, 1], [2, 0], [0, 0], [0, 3]])
    assert [x or None for x in opened.table.head(["kind"])[0].to_pylist()] == ["T", None, "B", "T"]
    with pytest.raises(InputError, match=r"over the limit .* `columns`"):
        open_points(path, variable="X")


@pytest.mark.parametrize("name", ["t.fits", "t.fits.gz", "big.ply", "t.las", "t.laz", "t.fcs"])
def test_a_file_that_is_cut_short_is_refused_on_opening(name, tmp_path):
    writers.WRITERS[name](writers.points(3000), path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match=name):
        open_points(path)


@pytest.mark.parametrize("style", ["ascii", "binary_little_endian"])
def test_a_count_beyond_the_file_is_refused(style, tmp_path):
    top = f"ply\nformat {style} 1.0\nelement vertex {10**14}\nproperty float x\nend_header\n1\n"
    (tmp_path / "t.ply").write_text(top)
    with pytest.raises(InputError, match="cut short"):
        open_points(tmp_path / "t.ply")


@pytest.mark.parametrize(
    ("log", "source"),
    [
        ("_delta_log/0.json", "data/g=a"),
        ("_delta_log/0.json", "data/g=a/*.parquet"),
        ("metadata/00001-ab.metadata.json", ""),
        ("metadata/v2.metadata.json", "data"),
    ],
)
def test_no_part_of_a_lake_table_is_read(log, source, tmp_path):
    for name in (log, "data/g=a/0.parquet"):
        (tmp_path / name).parent.mkdir(parents=True)
        TABLE.to_parquet(tmp_path / name)
    with pytest.raises(InputError, match="deleted rows"):
        open_points(tmp_path / source)


def test_files_of_two_formats_are_refused(tmp_path):
    TABLE.to_csv(tmp_path / "part0.csv", index=False)
    TABLE[:10].to_parquet(tmp_path / "sample.parquet")
    with pytest.raises(InputError, match=r"part0\.csv.* give a pattern"):
        open_points(tmp_path)


def test_a_points_axes_keep_their_names(tmp_path):
    measured = pa.list_(pa.field("xym", pa.float64()), 3)
    postgis = [
        struct.pack(">BIIddd", 0, 0x60000001, 4326, 1, 2, 9),
        struct.pack("<BIdd", 1, 1, 1, 2),
    ]
    for names, geometry in [
        ("x y", pa.array([{"x": 1.0, "y": 2.0, "m": 9.0}])),
        ("lat lon", pa.array([{"lat": 1.0, "lon": 2.0}])),
        ("x y", pa.array([[1.0, 2, 9]], measured)),
        ("x y", pa.array(postgis)),
    ]:
        pq.write_table(
            pa.table({"geometry": geometry}), tmp_path / "t", use_compliant_nested_type=False
        )
        found = open_points(tmp_path / "t")
        assert names_of(found) == names.split()
        assert_array_equal(found, [[1, 2]] * len(geometry))
    assert longitude_and_latitude(["decimalLatitude", "decimalLongitude"]) == (1, 0)
    assert longitude_and_latitude(["decimalPlaces", "startLon"]) is None


@pytest.mark.parametrize("name", ["t.fits", "t.feather", "t.parquet", "t.vot", "big.ply"])
def test_only_a_column_with_no_value_at_all_is_left_out(name, tmp_path, small_blocks):
    late = np.r_[np.full(599, np.nan), 1]
    frame = pd.DataFrame({"a": TABLE["x"], "empty": np.nan, "late": late})
    writers.WRITERS[name](frame, tmp_path / name)
    assert names_of(open_points(tmp_path / name))[:2] == ["a", "late"]


def test_limits_apply_to_the_chosen_columns(tmp_path):
    columns = [fits.Column(name, "D", array=[1.0, 2]) for name in "xy"] + [
        fits.Column("none", "0E")
    ]
    columns.append(fits.Column("flux", "10001B", array=np.ones((2, 10_001))))
    fits.BinTableHDU.from_columns(columns).writeto(path := tmp_path / "t.fits")
    assert_array_equal(open_points(path, columns=["x", "flux.3"]), [[1, 1], [2, 1]])
    with pytest.raises(InputError, match="over the limit"):
        open_points(path)


def test_the_tables_of_a_votable_are_chosen_by_variable(tmp_path):
    both = votable.from_table(Table.from_pandas(TABLE), table_id="first")
    other = votable.tree.TableElement.from_table(both, Table.from_pandas(TABLE[:5]))
    both.resources[0].tables.append(other)
    both.to_xml(str(path := tmp_path / "t.vot"))
    with pytest.raises(InputError, match="choose the `variable` from 'first', '1'"):
        open_points(path)
    assert [len(open_points(path, variable=name)) for name in ("first", "1")] == [600, 5]


def test_polars_views_of_strings(tmp_path):
    frame = pl.from_pandas(TABLE).with_columns(s=pl.lit("a"), c=pl.lit("b").cast(pl.Categorical))
    frame.write_ipc_stream(tmp_path / "t.arrows")
    frame.write_ipc(tmp_path / "t.arrow")
    for name in ("t.arrows", "t.arrow"):
        assert_array_equal(open_points(tmp_path / name), TABLE)
        assert columns_of(tmp_path / name)[:1].select(["s", "c"]).to_pylist() == [
            {"s": "a", "c": "b"}
        ]


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1251", "\u0434\u0443\u0431"), ("gbk", "\u6811")]
)
@pytest.mark.parametrize("before", [0, 150_000])
def test_an_encoding_that_is_guessed_gets_a_warning(encoding, word, before, tmp_path):
    text = "name,x,y\n" + "oak,1.5,2.5\n" * before + f"{word},1.5,2.5\n" * 3
    (path := tmp_path / "t.csv").write_text(text, encoding)
    with pytest.warns(DlsddrWarning, match="--encoding"):
        open_points(path)
    assert columns_of(path, encoding=encoding)["name"][-1].as_py() == word


def test_a_named_pipe_is_read_anew(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    for value in (1.5, 2.5):
        writer = threading.Thread(target=pipe.write_text, args=[f"x,y\n{value},0.5\n"], daemon=True)
        writer.start()
        assert open_points(pipe)[0, 0] == value
        writer.join()


@pytest.mark.long
def test_the_copy_of_piped_input_goes_with_a_terminated_job(tmp_path):
    command = [sys.executable, "-m", "dlsddr", "cluster", "-", tmp_path / "out"]
    (scratch := tmp_path / "scratch").mkdir()
    environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(scratch)}
    with subprocess.Popen(command, stdin=subprocess.PIPE, env=environment) as job:
        while not os.listdir(scratch) and job.poll() is None:
            time.sleep(0.1)
        time.sleep(0.2)
        job.terminate()
        assert job.wait() == 130
    assert not os.listdir(scratch)
