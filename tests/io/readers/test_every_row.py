"""Inputs whose rows or names were once lost or invented."""

import io
import os
import sys

import dask.dataframe as dd
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import writers
import xarray as xr
import zarr
from numpy.testing import assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import dlsddr
from dlsddr import LSDRF, LSLDGC, InputError, open_points
from dlsddr.cli import main

TABLE, NAN = writers.points(), np.nan


def parts(folder, *names):
    for name, rows in zip(names, np.array_split(np.arange(600), len(names)), strict=True):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        TABLE.iloc[rows].to_parquet(folder / name, index=False)
    return folder


def names_of(points):
    return points["feature"].values.tolist()


@pytest.mark.parametrize("pattern", ["", "*/*.parquet", "**/*.parquet", "**"])
def test_links_are_followed_and_work_in_progress_is_not(pattern, tmp_path):
    parts(tmp_path, "t/a=1/0.parquet", "elsewhere.parquet", "other/0.parquet")
    parts(tmp_path, "t/_temporary/0.parquet", "t/a=1/_temporary/0/0.parquet")
    (tmp_path / "t/a=1/1.parquet").symlink_to(tmp_path / "elsewhere.parquet")
    (tmp_path / "t/a=2").symlink_to(tmp_path / "other")
    (tmp_path / "t/loop").symlink_to(tmp_path / "t")
    assert_array_equal(open_points(tmp_path / "t" / pattern), TABLE)


def test_parts_of_any_name(tmp_path):
    (parts(tmp_path, "0.parquet", "1_0", "2.parquet.gzip") / "README").write_text("1,2\n")
    assert_array_equal(open_points(tmp_path), TABLE)


def test_a_delta_table_is_refused(tmp_path):
    (parts(tmp_path, "0.parquet") / "_delta_log").mkdir()
    for source in (tmp_path, tmp_path / "*.parquet"):
        with pytest.raises(InputError, match="Delta Lake"):
            open_points(source)


def test_a_column_that_is_null_at_first(tmp_path):
    pq.write_table(pa.table({"x": [1, 2], "y": [None, None]}), tmp_path / "0.parquet")
    pq.write_table(pa.table({"x": [3.5], "y": [4.0]}), tmp_path / "1.parquet")
    assert_array_equal(open_points(tmp_path), [[1, NAN], [2, NAN], [3.5, 4]])


def test_elements_are_features(tmp_path):
    frame = pd.DataFrame(
        {"m": [9.0, 8.0], "pos": [[1.0, 2, 3], [4.0, 5, 6]], "tags": [[1], [1, 2]]}
    )
    frame.to_parquet(tmp_path / "t.parquet")
    records = np.array([(9, [1, 2, 3]), (8, [4, 5, 6])], [("m", "f8"), ("pos", "f4", 3)])
    np.save(tmp_path / "t.npy", records)
    for source in (tmp_path / "t.parquet", tmp_path / "t.npy", frame, pa.table(frame), records):
        found = open_points(source)
        assert names_of(found) == ["m", "pos.0", "pos.1", "pos.2"]
        assert_array_equal(found, [[9, 1, 2, 3], [8, 4, 5, 6]])


def test_packed_zarr_is_as_in_xarray(tmp_path):
    packed = {"dtype": "u2", "scale_factor": 0.5, "add_offset": 100.0, "_FillValue": 0}
    given = xr.Dataset({"v": (("point", "feature"), [[101, NAN], [102.5, 103]])})
    given.to_zarr(tmp_path / "a", zarr_format=2, encoding={"v": packed}, consolidated=False)
    for source in (tmp_path / "a", tmp_path / "a/v"):
        assert_array_equal(open_points(source), given["v"])
        assert_array_equal(open_points(source, missing=6), [[101, NAN], [102.5, NAN]])
    zarr.create_array(
        tmp_path / "b", data=np.array([[-56, 3]], "i1"), attributes={"_Unsigned": "true"}
    )
    assert_array_equal(open_points(tmp_path / "b"), [[200, 3]])


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_is_as_in_its_own_library(form, tmp_path):
    attrs = [{"scale_factor": 0.5}, {"valid_range": np.int16([0, 50])}, {"valid_min": np.int16(7)}]
    attrs += [{"valid_max": np.int16(50), "add_offset": 1000.0}, {}]
    with netCDF4.Dataset(path := tmp_path / "t.nc", "w", format=form) as written:
        written.createDimension("point", 5)
        for number, own in enumerate(attrs):
            (variable := written.createVariable(f"v{number}", "i2", "point"))[:4] = [-9, 5, 40, 60]
            variable.setncatts(own)
    with netCDF4.Dataset(path) as read:
        expected = np.transpose([v[:].astype(float).filled(NAN) for v in read.variables.values()])
    assert np.isnan(expected).sum() == 10
    assert_array_equal(open_points(path), expected)
    assert_array_equal(open_points(path, columns="v0", missing=-9)[:2, 0], [NAN, 2.5])


ROWS = "1.5 2.25 3.5\n4.5 5.25 6.5\n7.5 8.25 9.5\n"
COMMAS = ROWS.replace(" ", ",")


@pytest.mark.parametrize(
    ("top", "rows", "names"),
    [
        ("# ra dec mag\n# sorted by time\n", ROWS, "ra dec mag"),
        ("# a b c\n# A comment line\n", ROWS, "a b c"),
        ("#X Y Z\n#a = 1.0\n#Om = 0.3; h = 0.7\n#Linking: 0.2\n#Units: Mpc / h\n", ROWS, "X Y Z"),
        ("% Model: a.mph\n% Nodes: 3\n% x y z\n", ROWS, "x y z"),
        ("//X,Y,Z\n", COMMAS, "X Y Z"),
        (
            "# 1 XWIN Position along x [pixel]\n# 2 FLUX Flux in apertures\n",
            ROWS,
            "XWIN FLUX FLUX_1",
        ),
        ('"x,""y[nm]"",""z"""\n', COMMAS, "x y[nm] z"),
        (
            "VERSION 0.7\nFIELDS x y z\nSIZE 4 4 4\nCOUNT 1 1 1\nPOINTS 3\nDATA ascii\n",
            ROWS,
            "x y z",
        ),
        ("3\n", ROWS, "0 1 2"),
    ],
)
def test_names_above_the_rows(top, rows, names, tmp_path):
    (tmp_path / "t.pts").write_text(top + rows)
    found = open_points(tmp_path / "t.pts")
    assert names_of(found) == names.split()
    assert_array_equal(found, np.loadtxt(io.StringIO(ROWS)))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time lat lon depth (km)\n" + "2024-01-02 03:04:05 2.2 150.1 18.1\n" * 5, "wrong columns"),
        ("2024-01-01 2.2 150.1 GULF OF X\n" + "2024-01-02 2.2 150.1 18.1 SEA\n" * 5, "skip_rows=1"),
        ("A B C D\n---- ---- ---- ----\n 1.2 hello 1 a\n 2.4 's worlds 2 2\n", "Line 3"),
        ("x,y\n", "no rows"),
    ],
)
def test_text_that_would_be_misread(text, words, tmp_path):
    (tmp_path / "t.txt").write_text(text)
    with pytest.raises(InputError, match=words):
        open_points(tmp_path / "t.txt")


@pytest.mark.parametrize(
    ("other", "rows", "kept"), [("v", [3, 4, 3], 2), ("col", [3, 4, 5], 2), ("v", [3, 4, 5], 1)]
)
def test_a_row_that_is_a_place_is_a_feature(other, rows, kept, tmp_path):
    frame = pd.DataFrame({"row": rows, other: [7, 9, 8]})
    frame.to_csv(tmp_path / "t.csv", index=False)
    frame.to_parquet(tmp_path / "t.parquet")
    for source in (frame, frame.to_xarray(), tmp_path / "t.csv", tmp_path / "t.parquet"):
        assert open_points(source).shape == (3, kept)


@pytest.mark.long
@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table])
def test_polars_and_arrow_are_as_pandas(convert, tmp_path):
    table, expected = convert(TABLE), LSLDGC(random_state=0).fit(TABLE)
    model = LSLDGC(random_state=0).fit(table, sample_weight=pl.Series([1] * 600))
    assert model.feature_names_in_.tolist() == list("xyz")
    assert_array_equal(model.predict(table), expected.labels_)
    result = dlsddr.cluster(convert(TABLE.assign(note="a", w=1)), tmp_path / "out", weights="w")
    assert_array_equal(result["label"], expected.labels_)
    with pytest.raises(InputError, match="'note' holds text"):
        LSLDGC().fit(convert(TABLE.assign(note="a")))


@pytest.mark.filterwarnings("ignore:Of .* points")
def test_a_pipeline_with_polars_output():
    pipeline = make_pipeline(StandardScaler(), LSDRF(n_centers=10)).set_output(transform="polars")
    assert pipeline.fit_transform(TABLE).columns == list("xyz")


def test_some_columns_of_many_small_files(tmp_path):
    for number in range(12):
        wide = TABLE[50 * number :][:50].assign(**{f"c{i}": 1.0 for i in range(9)})
        wide.to_parquet(tmp_path / f"{number:02}.parquet", index=False)
    frame = dd.read_parquet(tmp_path)
    model = LSLDGC(random_state=0).fit(frame[["x", "y"]], sample_weight=frame["c0"])
    assert_array_equal(model.labels_, LSLDGC(random_state=0).fit_predict(TABLE[["x", "y"]]))
    assert_array_equal(open_points(frame, columns=["x", "y"]), TABLE[["x", "y"]])


@pytest.mark.long
def test_wide_parquet(tmp_path):
    for width in (8000, 10_001):
        pq.write_table(pa.table({f"c{i}": [i, 0.5] for i in range(width)}), tmp_path / str(width))
    assert_array_equal(open_points(tmp_path / "8000")[0], np.arange(8000))
    with pytest.raises(InputError, match="over the limit"):
        open_points(tmp_path / "10001")


@pytest.mark.parametrize(
    ("source", "output"), [("", "out.zarr"), ("**", "a/out"), ("*.parquet", "out.parquet")]
)
def test_an_output_within_the_input_is_refused(source, output, tmp_path):
    with pytest.raises(InputError, match="part of the input"):
        dlsddr.cluster(parts(tmp_path, "0.parquet") / source, tmp_path / output)
    assert os.listdir(tmp_path) == ["0.parquet"]


@pytest.mark.parametrize(
    "output", ["ftp://127.0.0.1:1/out.zarr", "simplecache::s3://bucket/out.zarr"]
)
def test_an_output_that_is_not_safe_is_refused(output):
    with pytest.raises(InputError, match="cannot be an output"):
        dlsddr.cluster(TABLE, output)


@pytest.mark.long
@pytest.mark.parametrize("columns", ['"Depth, km",y', "Depth, km,y"])
def test_awkward_arguments_and_piped_input(columns, tmp_path, monkeypatch):
    frame = TABLE.rename(columns={"x": "Depth, km"})
    frame.loc[0, "y"] = -1e30
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(frame.to_csv().encode())))
    assert (
        main(["cluster", "-", str(tmp_path / "out"), "--columns", columns, "--missing", "-1e30"])
        == 0
    )
    result = dlsddr.open_result(tmp_path / "out")
    assert names_of(result) == ["Depth, km", "y"] and result["status"][0] == 4


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
def test_greek_fields(tmp_path):
    np.save(tmp_path / "t.npy", np.zeros(3, [("\u03b1", "f8"), ("\u03b4", "f8")]))
    assert names_of(open_points(tmp_path / "t.npy")) == ["\u03b1", "\u03b4"]
