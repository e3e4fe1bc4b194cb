"""The README's commands, the guards and a resume, as a user runs them. `make windows` runs this."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import pytest
import zarr
from astropy.table import Table
from results import assert_same_store, files

import dlsddr

COMMAND = sys.executable, "-m", "dlsddr"
pytestmark = pytest.mark.timeout(900)


@pytest.fixture(autouse=True)
def _in_a_users_folder(tmp_path, monkeypatch):
    (folder := tmp_path / "Mes données").mkdir()
    monkeypatch.chdir(folder)


def run(words, *more, status=0):
    done = subprocess.run([*COMMAND, *words.split(), *more], capture_output=True, input=b"")
    output = (done.stdout + done.stderr).decode(errors="replace")
    assert done.returncode == status and "Traceback" not in output, output
    return output


def test_the_readmes_commands():
    X, truth = dlsddr.datasets.three_blobs(3000, random_state=0)
    Table({"ra": X[:, 0] + 80, "dec": X[:, 1], "kind": truth}).write("stars.fits")
    run("cluster stars.fits labels.csv --columns ra,dec --sphere")
    assert pd.read_csv("labels.csv")["label"].nunique() == 3
    run("describe labels.csv.zarr stars.fits clusters.csv")
    assert len(pd.read_csv("clusters.csv")) == 3
    run("cluster stars.fits kinds.parquet --columns ra,dec --by kind")
    assert len(pd.read_parquet("kinds.parquet")) == len(X)

    ring = dlsddr.datasets.noisy_curve("circle", 2000, random_state=0)
    quakes = pd.DataFrame(ring, columns=["longitude", "latitude"]).assign(**{"\u6df1\u3055": 1.0})
    quakes.to_csv("quakes.csv", index=False)
    assert "latitude" in run("info quakes.csv")
    run("ridge quakes.csv faults.zarr --columns longitude,latitude --sphere")
    run("plot faults.zarr faults.html")
    assert "</html>" in Path("faults.html").read_text("utf-8")[-100:]
    run("export faults.zarr faults.geojson")
    run("export faults.zarr faults.gpkg")
    assert len(pyogrio.read_bounds("faults.gpkg", "filaments")[0]) == 1
    run("export faults.zarr rows.parquet --join", os.path.abspath("quakes.csv"))
    assert len(pd.read_parquet("rows.parquet")) == len(ring)
    assert "own input" in run("export faults.zarr", os.path.abspath("quakes.csv"), status=1)


def test_folders_and_patterns_are_read_and_guarded():
    os.mkdir("parts")
    for number, rows in enumerate(np.split(dlsddr.datasets.three_blobs(900, random_state=0)[0], 3)):
        pd.DataFrame(rows, columns=["x", "y"]).to_parquet(f"parts/{number}.parquet")
    for source in "parts", os.path.join("parts", "*.parquet"), os.path.abspath("parts"):
        assert len(dlsddr.open_points(source)) == 900
    with pytest.raises(dlsddr.InputError, match="part of the input"):
        dlsddr.cluster("parts", os.path.join("parts", "out.zarr"))


def test_a_killed_job_resumes_on_workers():
    zarr.create_array("in.zarr", data=dlsddr.datasets.three_blobs(600_000, random_state=0)[0])
    quiet = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
    with subprocess.Popen([*COMMAND, "cluster", "in.zarr", "out.zarr"], **quiet) as job:
        while job.poll() is None and not any(Path("out.zarr").glob("unfinished-work/*/*-select")):
            time.sleep(0.01)
        job.kill()
    assert "PARTIAL" in run("info out.zarr", status=3)
    assert "Resuming" in run("cluster in.zarr out.zarr --workers 2 --dashboard-address 0")
    run("cluster in.zarr whole.zarr")
    assert_same_store(files("out.zarr"), files("whole.zarr"))
