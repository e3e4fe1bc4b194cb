"""Paths as Windows spells them, on any system."""

import ntpath
import os
from types import SimpleNamespace

import pytest
from results import blobs

import dlsddr
from dlsddr import InputError
from dlsddr.core import cache
from dlsddr.io.storage import paths


@pytest.fixture
def backslashes(monkeypatch):
    """This system's paths, which come back with backslashes."""

    def spelt(function):
        return lambda path: function(os.fspath(path).replace("\\", os.sep)).replace("/", "\\")

    own = {name: spelt(getattr(os.path, name)) for name in ("abspath", "realpath", "expanduser")}
    monkeypatch.setattr(paths, "system", SimpleNamespace(**own, normcase=ntpath.normcase, sep="\\"))


def test_all_spellings_of_a_place_are_one(monkeypatch):
    monkeypatch.setattr(paths, "system", ntpath)
    assert paths.absolute(r"C:\Data\..\My Stars\in.csv") == "C:/My Stars/in.csv"
    assert paths.absolute(r"\\host\share\in.csv") == "//host/share/in.csv"
    assert paths.is_local(r"C:\in.csv") and not paths.is_local("s3://bucket/in.csv")
    assert {paths.last_name(p) for p in (r"C:\a\in.zarr", "s3://a/in.zarr/")} == {"in.zarr"}


@pytest.mark.long
def test_files_are_written_and_the_input_is_guarded(backslashes, tmp_path):
    (folder := tmp_path / "in").mkdir()
    (folder / "a.csv").write_text("x,y\n" + "\n".join(f"{x},{y}" for x, y in blobs()))
    result = dlsddr.cluster(folder, tmp_path / "out.csv")
    assert len((tmp_path / "out.csv").read_text().splitlines()) == 1 + len(blobs())
    with pytest.raises(InputError, match="part of the input"):
        dlsddr.cluster(folder, folder / "out.zarr")
    with pytest.raises(InputError, match="is the input"):
        dlsddr.cluster(folder / "a.csv", folder / "A.CSV", overwrite=True)
    with pytest.raises(InputError, match="own input"):
        dlsddr.export(result, folder / "a.csv")
    with pytest.raises(InputError, match="holds, the input"):
        dlsddr.cluster(tmp_path / "out.csv.zarr/label", tmp_path / "out.csv.zarr", overwrite=True)


def test_a_partition_of_a_lake_table_is_refused(backslashes, tmp_path):
    for name in "_delta_log", "year=2020":
        (tmp_path / name).mkdir()
    (tmp_path / "year=2020/a.csv").write_text("1,2\n3,4\n")
    with pytest.raises(InputError, match="Delta Lake"):
        dlsddr.open_points(tmp_path / "year=2020")


def test_compiled_code_goes_elsewhere_if_its_paths_would_be_too_long(monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "_LONGEST_FOLDER", len(str(tmp_path)) + 50)
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path / ("deep" * 10))
    monkeypatch.setattr(cache.numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.cache_folder("dlsddr.core.absent").startswith(str(tmp_path / "dlsddr"))
