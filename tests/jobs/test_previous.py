import shutil

import numpy as np
import pandas as pd
import pytest
import sequences
from numpy.testing import assert_array_equal
from processes import ROOT
from results import blobs
from zarr.storage import MemoryStore

import dlsddr
from dlsddr import InputError, cluster
from dlsddr.cli import main
from dlsddr.io.stored.chunks import RowWriter
from dlsddr.io.stored.result import store_behind

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")]


@pytest.mark.parametrize(("size", "background"), [(2, 0), (2, 0.2), (6, 0)])
def test_events_are_told_right(size, background, rng):
    *days, events = sequences.two_days(24, size, rng, background)
    first = cluster(days[0], MemoryStore())
    second = cluster(days[1], MemoryStore(), previous=first)
    verdicts = sequences.are_told_right(
        events, first, second, lambda r: dlsddr.load(store_behind(r))
    )
    assert verdicts.mean() >= 0.95


def test_an_id_is_never_used_again_and_labels_stay_by_size(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    X = pd.DataFrame(blobs(), columns=["x", "y"])
    for day, rows in enumerate([X, X[450:1000], X[::-1][["y", "x"]]]):
        rows.to_csv("day.csv", index=False)
        earlier = [f"--previous={day - 1}.zarr"] * bool(day)
        assert main(["cluster", "day.csv", f"{day}.zarr", *earlier]) == 0
    second, third = dlsddr.open_result("1.zarr"), dlsddr.open_result("2.zarr")
    assert second["cluster_stable_id"].values.tolist() == [1, 0]
    assert_array_equal(third["stable_id"][::-1], np.repeat([0, 1, 3], [600, 400, 200]))
    assert_array_equal(third["label"][::-1], np.repeat([0, 1, 2], [600, 400, 200]))
    said = capsys.readouterr().out
    assert "gone      1, with stable_id 2" in said and "new       1, with stable_id 3" in said
    assert dlsddr.describe(third, "day.csv")["change"].tolist() == ["continued", "continued", "new"]


def test_a_stopped_job_keeps_its_ids_and_other_days_are_refused(tmp_path, monkeypatch):
    first, out = cluster(blobs()[600:], tmp_path / "first"), tmp_path / "out"
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(RowWriter, "write", lambda *_: 1 / 0)
        cluster(blobs(), out, previous=first)
    assert cluster(blobs(), out, previous=first)["stable_id"].values[[0, 600, -1]].tolist() == [
        2,
        0,
        1,
    ]
    for options, words in [
        ({}, "another previous result"),
        ({"previous": out, "overwrite": True}, "is the previous result"),
        ({"previous": first, "overwrite": True, "columns": [0]}, "give the same `columns`"),
    ]:
        with pytest.raises(InputError, match=words):
            cluster(blobs(), out, **options)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_released_result_has_its_labels_as_its_ids(version, tmp_path, rng):
    shutil.unpack_archive(ROOT / f"tests/fixtures/format-{version}.zip", tmp_path)
    old = dlsddr.open_result(tmp_path / "cluster")
    modes = old["mode"].values
    rows = modes.repeat(100 * np.arange(1, len(modes) + 1), axis=0)
    frame = pd.DataFrame(rows + rng.normal(0, 0.1, rows.shape), columns=old["feature"].values)
    found = cluster(frame, MemoryStore(), previous=old)
    assert_array_equal(found["cluster_stable_id"], np.arange(len(modes))[::-1])
