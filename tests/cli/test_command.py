import logging
import re
import signal
import sys

import numpy as np
import pytest
import xarray as xr
from dask.base import get_scheduler
from processes import Child
from results import blobs, ring

import dlsddr
from dlsddr.cli import main
from dlsddr.cli.arguments import parse


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [f"a;{x:.4f};{y:.4f};2".replace(".", ",") for x, y in blobs()]
    rows[3] = "a;-999;1,0;2"
    (tmp_path / "in.csv").write_text("\n".join(["site;x;y;n", *rows]))

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_help_needs_nothing_heavy():
    with Child([sys.executable, "-X", "importtime", "-m", "dlsddr", "ridge", "--help"]) as child:
        child.succeeds()
        assert "--memory-limit" in child.output
        assert not re.search(r"\| +(numpy|numba|dask|zarr)$", child.output, re.MULTILINE)


def test_version(run):
    assert run("--version") == (0, f"dlsddr {dlsddr.__version__}\n", "")


@pytest.mark.long
def test_cluster_then_info(run):
    job = "cluster in.csv out.zarr --weights n --missing -999 --seed 3 --separator ; --decimal ,"
    handlers = signal.getsignal(signal.SIGTERM), list(logging.getLogger("dlsddr").handlers)
    status, summary, notes = run(job)
    assert status == 0
    assert (signal.getsignal(signal.SIGTERM), logging.getLogger("dlsddr").handlers) == handlers
    assert "'x', 'y'" in notes
    for words in ("complete", "columns +x, y", "random_state=3", "clusters +3, of size 1,"):
        assert re.search(words, summary)
    assert (summary + notes).count("1 have a missing") == 1

    status, info, _ = run("info out.zarr")
    assert status == 0
    assert summary.startswith(info)

    status, summary, notes = run(f"{job} --quiet")
    assert (status, summary) == (0, "")
    assert re.fullmatch(r"dlsddr: warning: Of 1,200 points, .*\n", notes)

    dlsddr.load("out.zarr").save("model")
    assert "LSLDGC model, complete" in run("info model")[1]
    assert run("cluster in.csv again.zarr --model model --missing -999")[0] == 0
    xr.testing.assert_equal(xr.open_zarr("again.zarr").label, xr.open_zarr("out.zarr").label)


def test_ridge(run):
    np.save("ring.npy", ring())
    status, summary, _ = run("ridge ring.npy out.zarr --dim 1 --no-standardize")
    assert status == 0
    assert re.search(r"filaments +\d+, of length", summary)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("cluster absent.csv out.zarr", "absent.csv"),
        ("cluster in.csv out.zarr --columns x,why", "no column 'why'"),
        ("cluster in.csv out.zarr --columns x,site", "site"),
        ("ridge in.csv out.zarr --columns x,y --dim 2", "ridge_dim"),
        ("cluster in.csv in.csv --overwrite", "the input"),
        ("cluster in.csv in.csv/out.zarr", "in.csv/out.zarr"),
        ("cluster in.csv out.zarr --model in.csv", "no dlsddr model"),
        ("cluster in.csv out.zarr --workers 0", "1 or more"),
        ("cluster in.csv out.zarr --workers 1 --scheduler here", "not allowed"),
        ("cluster in.csv out.zarr --memory-limit 1GiB", "needs --workers"),
        ("cluster in.csv out.zarr --workers 1 --memory-limit lots", "such as 1GiB"),
        ("cluster in.csv out.zarr --workers 1 --memory-limit 1MB", "at least"),
        ("cluster in.csv out.zarr --workers 1 --dashboard-address here", "HOST:PORT"),
        ("cluster in.csv out.zarr --scheduler nonsense://127.0.0.1:1", "cannot be reached"),
        ("cluster in.csv out.zarr --storage-option hunter2", "KEY=VALUE"),
        ("cluster in.csv out.zarr --storage-options secret=hunter2", "unrecognized"),
        ("info out.zarr", "no file or store"),
    ],
)
def test_a_mistake_gets_one_line_and_no_output(run, tmp_path, line, words):
    status, summary, notes = run(line)
    assert status in (1, 2)
    assert summary == ""
    assert re.fullmatch(f"dlsddr: error: .*{words}.*", notes.splitlines()[-1])
    assert "Traceback" not in notes
    assert "hunter2" not in notes
    assert get_scheduler() is None
    assert [path.name for path in tmp_path.iterdir()] == ["in.csv"]


def test_storage_options_have_types_but_secrets_stay_text():
    given = ["anon=True", "secret=12345", "url=http://a/?b=c", 'config_kwargs={"read_timeout": 5}']
    assert parse(["info", "x", *(f"--storage-option={o}" for o in given)]).storage_options == {
        "anon": True,
        "secret": "12345",
        "url": "http://a/?b=c",
        "config_kwargs": {"read_timeout": 5},
    }
