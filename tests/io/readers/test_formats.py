"""Each field's own formats, written by their own libraries."""

import pickle
import struct
import sys

import dask
import fsspec
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import writers
from astropy.io import fits
from numpy.testing import assert_array_equal
from writers import WRITERS

import dlsddr
from dlsddr import DlsddrWarning, InputError, open_points
from dlsddr.cli import main
from dlsddr.io.readers import content
from dlsddr.io.table import blocks, lazy

TABLE = writers.points()


def write(name, folder, frame=TABLE):
    WRITERS[name](frame, folder / name)
    return folder / name


@pytest.fixture(scope="module")
def labels():
    return dlsddr.LSLDGC(random_state=0).fit_predict(TABLE)


@pytest.mark.long
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_rows_and_labels(name, labels, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 24 * 200)
    monkeypatch.setattr(lazy, "_BATCH_BYTES", 2000)
    path, remote = write(name, tmp_path), f"memory://formats/{tmp_path.name}/no-suffix"
    fsspec.filesystem("memory").pipe_file(remote, path.read_bytes())
    for source in (path, remote):
        found = pickle.loads(pickle.dumps(open_points(source)))
        assert_array_equal(found, TABLE)
    assert found["feature"].values.tolist() in (list("xyz"), list("012"))
    assert main(["info", str(path)]) == 0 and "600" in capsys.readouterr().out
    dlsddr.cluster(path, tmp_path / "out.parquet")
    assert_array_equal(pd.read_parquet(tmp_path / "out.parquet")["label"], labels)


@pytest.mark.parametrize(
    "name", ["t.fits", "t.las", "t.laz", "big.ply", "t.fcs", "t.feather", "compound.h5", "t.npz"]
)
def test_a_file_that_is_cut_short_is_refused(name, tmp_path):
    path = write(name, tmp_path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 5])
    with pytest.raises(InputError, match=name):
        open_points(path).compute()


@pytest.mark.parametrize(
    ("name", "module"),
    [
        ("t.fits", "astropy.io.fits"),
        ("t.las", "laspy"),
        ("t.fcs", "flowio"),
        ("big.ply", "plyfile"),
        ("t.nc", "h5py"),
    ],
)
def test_a_missing_library_is_named(name, module, tmp_path, monkeypatch):
    path = write(name, tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match="'formats' extra"):
        open_points(path)


@pytest.mark.parametrize("name", ["t.vot", "t.tbl", "text.ply", "packed.npz", "t.arrows"])
def test_what_is_read_whole_has_a_limit(name, tmp_path, monkeypatch):
    monkeypatch.setattr(content, "MAX_WHOLE_BYTES", 5000)
    with pytest.raises(InputError, match="over the limit"):
        open_points(write(name, tmp_path))


@pytest.mark.parametrize(
    ("start", "words"),
    [
        (b"MATLAB 5.0 MAT-file" + b" " * 200, "-v7.3"),
        (b"SQLite format 3\0", "GeoPackage"),
        (b"VERSION 0.7\nFIELDS x y\nDATA binary\n1 2\n", "binary PCD"),
        (b"# mesh\nvn 0 1 0\nv 0.5 0 0.5\nvn 1 0 0\nv 0 1 0\n", "OBJ"),
        (b"v 0.5 0 0.5\nv 0 1 0\nv 1 1 0\n\nf 1 2 3\n", "OBJ"),
        (b"1 2 3\n" * 1000 + bytes(range(256)) * 400, "binary data"),
    ],
    ids=range(6),
)
def test_what_is_not_read_is_named(start, words, tmp_path):
    (tmp_path / "file").write_bytes(start)
    with pytest.raises(InputError, match=words):
        open_points(tmp_path / "file")


def test_fits_scales_nulls_vectors_and_extensions(tmp_path):
    first = fits.BinTableHDU.from_columns([fits.Column("a", "E", array=[1.0])], name="META")
    columns = [
        fits.Column("count", "J", null=-9, array=[3, -9]),
        fits.Column("flux", "I", bzero=32768, array=np.array([40000, 1], "u2")),
        fits.Column("pos", "2D", array=[[1, 2], [3, 4]]),
        fits.Column("ragged", "PJ()", array=[[1], [2, 3]]),
        fits.Column("name", "5A", array=["a", "b"]),
    ]
    text = fits.TableHDU.from_columns([fits.Column("t", "F6.2", array=[1.25, 2.5])])
    image = fits.PrimaryHDU(np.ones((50, 70)))
    fits.HDUList([image, first, fits.BinTableHDU.from_columns(columns, name="CAT"), text]).writeto(
        path := tmp_path / "t.fits"
    )
    assert_array_equal(open_points(path), [[1]])
    found = open_points(path, variable="cat")
    assert found["feature"].values.tolist() == ["count", "flux", "pos.0", "pos.1"]
    assert_array_equal(found, [[3, 40000, 1, 2], [np.nan, 1, 3, 4]])
    assert_array_equal(open_points(path, variable="2", columns="pos"), [[1, 2], [3, 4]])
    assert_array_equal(open_points(path, variable="3"), [[1.25], [2.5]])
    with pytest.raises(InputError, match="'META', 'CAT'"):
        open_points(path, variable="other")
    image.writeto(tmp_path / "image.fits")
    with pytest.raises(InputError, match="no table"):
        open_points(tmp_path / "image.fits")


def test_lidar_has_its_other_dimensions(tmp_path):
    found = open_points(write("t.laz", tmp_path), columns=["z", "intensity", "classification"])
    assert_array_equal(found, np.c_[TABLE["z"], np.zeros((600, 2))])


@pytest.mark.long
def test_a_snapshot_in_several_files(tmp_path):
    for number, rows in {0: TABLE[:100], 1: None, 2: TABLE[100:350], 10: TABLE[350:]}.items():
        with h5py.File(tmp_path / f"snap.{number}.hdf5", "w") as root:
            root.create_group("Header").attrs["NumFilesPerSnapshot"] = 4
            if rows is not None:
                root["PartType1/Coordinates"], root["PartType1/Masses"] = (
                    rows,
                    np.full(len(rows), 2.0),
                )
    assert_array_equal(open_points(tmp_path / "snap.*.hdf5"), TABLE)
    result = dlsddr.cluster(
        tmp_path / "snap.*.hdf5",
        tmp_path / "out",
        variable="PartType1/Coordinates",
        weights="Masses",
    )
    assert result["cluster_size"].sum() == 1200
    with pytest.warns(DlsddrWarning, match="has 4 files"):
        open_points(tmp_path / "snap.0.hdf5")


@pytest.mark.long
def test_anndata_by_variable(tmp_path, capsys):
    writers.anndata(TABLE, path := tmp_path / "t.h5ad")
    with pytest.raises(InputError, match="'X', 'obsm/X_pca'"):
        open_points(path)
    assert main(["info", str(path)]) == 0 and "obsm/X_pca" in capsys.readouterr().out
    for variable in ("X", "obsm/X_pca", "X_pca"):
        assert_array_equal(open_points(path, variable=variable), TABLE)
    assert_array_equal(open_points(path, variable="X", columns="y"), TABLE[["y"]])
    dlsddr.cluster(path, tmp_path / "out.csv", variable="X_pca")
    assert pd.read_csv(tmp_path / "out.csv")["_index"][5] == "cell5"


def test_geometries_that_are_missing_or_no_points(tmp_path):
    point, line = struct.pack("<BIdd", 1, 1, 30, 10), struct.pack("<BIIdddd", 1, 2, 2, 0, 0, 1, 1)
    for name, shapes in {"a": [point, None], "b": [line], "c": [point, line]}.items():
        pq.write_table(pa.table({"x": [1] * len(shapes), "geometry": shapes}), tmp_path / name)
    found = open_points(tmp_path / "a")
    assert found["feature"].values.tolist() == ["geometry.x", "geometry.y"]
    assert_array_equal(found, [[30, 10], [np.nan, np.nan]])
    for name in "bc":
        with pytest.raises(InputError, match="points"):
            open_points(tmp_path / name).compute()


@pytest.mark.parametrize("name", ["t.fits", "t.laz", "big.ply", "t.fcs", "compound.h5"])
def test_opening_reads_no_rows(name, tmp_path):
    path = write(name, tmp_path)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        found = open_points(path)
    path.unlink()
    write(name, tmp_path, TABLE * 2)
    assert_array_equal(found, TABLE * 2)
