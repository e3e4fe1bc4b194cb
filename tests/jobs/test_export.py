"""Tables out: alone, joined to the input, and in one step."""

import errno
import os

import clouds
import dask
import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import writers
from numpy.testing import assert_array_equal

import dlsddr
from dlsddr import InputError
from dlsddr.cli import main

TABLE = writers.points()
NOTES = ["=1+1", "-2+3", "@cmd", 'a "b", c\nd', "-1.5", "", " =x", "plain"]


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = TABLE.assign(code=[f"{i:05}" for i in range(600)], label=NOTES * 75, **{"=w": 2})
    frame.loc[3, "y"] = -999
    frame.to_csv("in.csv", sep=";", index=False)
    with dask.config.set({"dlsddr.block-rows": 170}):
        job = ["cluster", "in.csv", "out", "--columns=x,y", "--missing=-999", "--weights==w"]
        assert main(job) == 0
    return frame


def test_rows_beside_the_inputs_own(source):
    result = dlsddr.open_result("out")
    assert main(["export", "out", "rows.csv"]) == 0
    rows = pd.read_csv("rows.csv")
    assert list(rows) == ["label", "membership", "status", "outlier_score"]
    assert rows["status"][3] == 4
    assert_array_equal(rows["label"], result["label"])
    for file in ("all.csv", "all.parquet"):
        assert main(["export", "out", file, "--join", "in.csv"]) == 0
    joined = pd.read_parquet("all.parquet")
    assert_array_equal(joined["dlsddr_label"], result["label"])
    for name in source:
        assert joined[name].tolist() == source[name].tolist()
    text = pd.read_csv("all.csv", dtype=str, keep_default_na=False)
    assert text["code"][42] == "00042" and text["y"][3] == "-999.0" and "'=w" in text
    assert text["label"][:8].tolist() == ["'=1+1", "'-2+3", "'@cmd", *NOTES[3:6], "' =x", "plain"]


@pytest.mark.long
@pytest.mark.parametrize(
    "change", [lambda f: f[::-1], lambda f: f[1:], lambda f: f.assign(x=f.x + 1e-9)]
)
def test_another_input_is_refused(change, source):
    change(source).to_csv("other.csv", index=False)
    with pytest.raises(InputError, match="not the job's input"):
        dlsddr.export("out", "all.csv", join="other.csv")
    with pytest.raises(InputError, match="own input"):
        dlsddr.export("out", "in.csv", join="in.csv")
    assert sorted(os.listdir()) == ["in.csv", "other.csv", "out"]


def test_types_and_nested_columns_stay(tmp_path):
    own = {
        "id": pa.array([2**63 + 1] * 600, pa.uint64()),
        "when": pa.array(range(600), pa.timestamp("ms")),
    }
    table = pa.table(own | {"geometry": writers.wkb(TABLE), "tags": [[1], None, [2, 3]] * 200})
    pq.write_table(table, tmp_path / "in.parquet")
    result = dlsddr.cluster(tmp_path / "in.parquet", tmp_path / "all.parquet")
    assert pq.read_table(tmp_path / "all.parquet").select(range(4)).equals(table)
    dlsddr.export(result, "memory://export/all.csv", join=table)
    with fsspec.open("memory://export/all.csv") as stream:
        text = pd.read_csv(stream, dtype=str)
    assert text["id"][0] == str(2**63 + 1) and text["tags"][2] == "[2, 3]"


@pytest.mark.long
def test_modes_and_vertices(source, rng, capsys):
    assert main(["export", "out", "modes.csv", "--table", "clusters"]) == 0
    modes, result = (
        pd.read_csv("modes.csv"),
        dlsddr.open_result("out"),
    )
    assert list(modes) == ["label", "size", "x", "y", "depth", "significance"]
    np.testing.assert_allclose(modes[["x", "y"]], result["mode"], rtol=1e-14)
    assert (
        main(["info", "out"]) == 0 and f"mode 0    {modes['x'][0]:.7g}" in capsys.readouterr().out
    )
    assert main(["export", "out", "none.csv", "--table", "filaments"]) == 1
    X = clouds.noisy(clouds.ring(1000, rng), 0.1, rng)
    result = dlsddr.ridge(X, "ring.csv")
    assert list(pd.read_csv("ring.csv")) == [
        "0",
        "1",
        "ridge_0",
        "ridge_1",
        "filament_id",
        "distance",
        "status",
        "nearest_id",
        "nearest_distance",
        "position",
    ]
    dlsddr.export(result, "curves.parquet", table="filaments")
    curves = pd.read_parquet("curves.parquet")
    assert_array_equal(curves[["0", "1"]], result["vertices"])
    assert (curves["length"] == result["length"].values[0]).all() and curves["closed"].all()


@pytest.mark.long
def test_one_step_replaces_only_its_own_file(source):
    job = ["cluster", "in.csv", "labels.csv", "--columns=x,z"]
    with open("labels.csv", "w") as stream:
        stream.write("mine")
    assert main(job) == 1 and not os.path.exists("labels.csv.zarr")
    assert main([*job, "--overwrite"]) == main(job) == 0
    assert_array_equal(
        pd.read_csv("labels.csv")["dlsddr_label"], dlsddr.open_result("labels.csv.zarr")["label"]
    )
    os.rename("labels.csv.zarr", "old.csv")  # as the first release would have made it
    assert main(["cluster", "in.csv", "old.csv", "--columns=x,z"]) == 0 and os.path.isdir("old.csv")


@pytest.mark.long
@pytest.mark.parametrize(
    "command",
    [["export", "out", "a.csv"], ["export", "out", "a.parquet"], ["plot", "out", "a.png"]],
)
def test_a_full_disk_leaves_the_earlier_file(command, source, monkeypatch, capsys):
    def full(self, data):
        raise OSError(errno.ENOSPC, "No space left on device")

    with open(command[2], "w") as stream:
        stream.write("earlier")
    monkeypatch.setattr(fsspec.implementations.local.LocalFileOpener, "write", full)
    assert main(command) == 1 and "no space left" in capsys.readouterr().err
    assert sorted(os.listdir()) == [command[2], "in.csv", "out"]
    assert os.path.getsize(command[2]) == len("earlier")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["t.fits.gz", "t.laz", "compound.h5"])
def test_on_workers(name, client, tmp_path):
    writers.WRITERS[name](TABLE, tmp_path / name)
    result = dlsddr.cluster(tmp_path / name, tmp_path / "out.csv")
    assert_array_equal(
        pd.read_csv(tmp_path / "out.csv")[["x", "y", "z", "label"]], np.c_[TABLE, result["label"]]
    )


@pytest.mark.slow
def test_through_an_object_store(server):
    result = dlsddr.cluster("s3://bucket/in.zarr", "s3://bucket/labels.parquet")
    assert_array_equal(
        dlsddr.open_points("s3://bucket/labels.parquet", columns="label")[:, 0], result["label"]
    )
